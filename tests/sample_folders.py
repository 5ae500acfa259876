"""The raw folders that characterize a molecule of spins 1/2, from closed forms and a Hamiltonian of their own."""

from functools import reduce

import numpy as np
from raw_folders import Line, write_folder

XI = {"1H": 1.0, "13C": 0.25145020, "15N": 0.10136767, "19F": 0.94094011}
CALIBRATIONS = {"13C": (12.0, 80.0), "1H": (10.0, 12.0)}
"""The 90° pulse in microseconds, and its watts."""
B1_SPREAD = 0.05


def thermal_lines(molecule, isotope, decoupled=False):
    """For each line its spin, its shift in ppm, and its share of that spin's signal. Strong coupling is included."""
    sites = [name for name in molecule.sites if not decoupled or molecule.spins[name].isotope == isotope]
    isotopes, megahertz = [molecule.spins[name].isotope for name in sites], megahertz_of(molecule, isotope)

    def on(site, matrix):
        return reduce(np.kron, [np.array(matrix) if index == site else np.eye(2) for index in range(len(sites))])

    z = [on(site, [[0.5, 0], [0, -0.5]]) for site in range(len(sites))]
    up = [on(site, [[0, 1], [0, 0]]) for site in range(len(sites))]
    # The large offsets keep the sectors of each isotope's total Z apart, and are taken off again below.
    offsets = {kind: 1e6 * 1.7**index for index, kind in enumerate(dict.fromkeys(isotopes))}
    energy = sum((molecule.shift(name) + offsets[isotopes[i]]) * z[i] for i, name in enumerate(sites))
    for coupling in molecule.couplings:
        for i, j in np.argwhere(np.outer(*(np.array(sites) == name for name in coupling.spins))):
            flips = (up[i] @ up[j].T + up[i].T @ up[j]) / 2 * (isotopes[i] == isotopes[j])
            energy = energy + coupling.J * (z[i] @ z[j] + flips)
    levels, vectors = np.linalg.eigh(energy)
    parts = np.array([vectors.T @ up[i] @ vectors * (kind == isotope) for i, kind in enumerate(isotopes)])
    strengths = parts.sum(axis=0) ** 2 / 2 ** (len(sites) - 1)
    return [
        (sites[abs(parts[:, a, b]).argmax()], (levels[a] - levels[b] - offsets[isotope]) / megahertz, strengths[a, b])
        for a, b in np.argwhere(strengths > 1e-5)
    ]


def megahertz_of(molecule, isotope):
    return molecule.field * 42.57748 * XI[isotope]


def write_series(folder, molecule, isotope, signal=lambda name: 1.0, *, decoupled=False, others=(), **options):
    """`signal` gives a spin's magnetization, as a number or by row. `others` are lines of a solvent."""
    found = thermal_lines(molecule, isotope, decoupled)
    lines = [Line(shift, share * np.asarray(signal(name)), 1.0) for name, shift, share in found] + list(others)
    p90, watts = CALIBRATIONS.get(isotope, (20.0, 50.0))
    parameters = {"P 1": p90, "PLW 1": watts, "TE": molecule.temperature} | options.pop("parameters", {})
    options = {"noise": 0.004, "phase": 73, "first_order": 25, "width": 2000.0, "points": 4096, "scans": 4} | options
    return write_folder(
        folder, lines, nucleus=isotope, megahertz=megahertz_of(molecule, isotope), parameters=parameters, **options
    )


def write_sample_folders(parent, molecule):
    """For 13C and then 1H: spectra (1, 2), inversion recoveries (3, 4), echo trains (5, 6) and nutations (9, 10).

    7 and 8 are decoupled 13C spectra with and without the NOE.
    """
    spins = molecule.spins
    for number, isotope in enumerate(("13C", "1H"), 1):
        own = [spin for spin in spins.values() if spin.isotope == isotope]

        def write(offset, signal, number=number, isotope=isotope, **options):
            write_series(parent / str(number + offset), molecule, isotope, signal, seed=number + offset, **options)

        write(0, lambda name: 1.0)
        delays = (max(spin.T1 for spin in own) * np.geomspace(0.01, 5, 10)).round(3)
        recovery = {name: 1 - 1.94 * np.exp(-delays / spin.T1) for name, spin in spins.items()}
        write(2, recovery.get, program="t1ir", lists={"vdlist": delays})
        loop = 2 * 1e-3 + 2e-6 * CALIBRATIONS[isotope][0]
        counts = 2 * np.round(max(spin.t2 for spin in own) * np.linspace(0.02, 2, 8) / loop / 2).astype(int)
        decay = {name: np.exp(-counts * loop / spin.t2) for name, spin in spins.items()}
        write(4, decay.get, program="cpmg", lists={"vclist": counts}, parameters={"D 20": 1e-3})
        step = 0.9 * CALIBRATIONS[isotope][0]
        angles = np.pi / 2 * step * np.arange(1, 33) / CALIBRATIONS[isotope][0]
        nutation = np.sin(np.outer(angles, 1 + B1_SPREAD * np.linspace(-0.995, 0.995, 200))).mean(axis=1)
        lengths = {"vplist": [f"{step * row:g}u" for row in range(1, 33)]}
        write(8, dict.fromkeys(spins, nutation).get, program="nutation", lists=lengths, decoupled=True, points=1024)
    noe = {coupling.spins[0]: coupling.noe for coupling in molecule.couplings if coupling.noe}
    pair = {"decoupled": True, "parameters": {"NUC2": "1H", "D 1": 8 * max(spin.T1 for spin in spins.values())}}
    write_series(parent / "7", molecule, "13C", lambda name: 1 + noe.get(name, 0), program="zgpg", seed=7, **pair)
    write_series(parent / "8", molecule, "13C", program="zgig", seed=8, **pair)
    return parent
