"""A molecule's Hamiltonian in the frame of its carriers."""

import itertools
import math
from collections.abc import Mapping

import qutip
from qutip import Qobj

from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.spins import Spin
from nmr_hbac.physics.operators import site_operator


def line_heights(molecule: Molecule, carriers: Mapping[str, float]) -> list[float]:
    """Each site's ν in Hz: above its carrier, or its whole Larmor frequency in the laboratory frame."""
    heights = []
    for name in molecule.sites:
        isotope = molecule.spins[name].isotope
        frame = -molecule.larmor(name) if isotope in molecule.laboratory_isotopes else carriers[isotope]
        heights.append(molecule.shift(name) - frame)
    return heights


def hamiltonian(molecule: Molecule, carriers: Mapping[str, float] | None = None) -> Qobj:
    """The drift H/ħ in rad/s, as QuTiP's solvers take it: H/h = −Σ ν Z + couplings + the user's own term.

    `carriers` are in Hz above 0 ppm, by isotope, and default to the molecule's own.
    """
    molecule.check_size()
    dims, carriers = molecule.dims, molecule.carriers(carriers)

    def physical_z(site: int) -> Qobj:
        name = molecule.sites[site]
        return molecule.gamma_sign(name) * site_operator(dims, site, "z") + sum(molecule.spins[name].levels or ()) / 2

    total = qutip.qzero(list(dims)).to("csr")
    for site, (name, height) in enumerate(zip(molecule.sites, line_heights(molecule, carriers), strict=True)):
        z = site_operator(dims, site, "z")
        total -= height * z
        if dims[site] > 2:
            total += molecule.splitting(name) * (z * z - (dims[site] ** 2 - 1) / 12)
    for coupling in molecule.couplings:
        j, d, a, b = molecule.constants(coupling)
        alike = len({molecule.spins[name].isotope for name in coupling.spins}) == 1
        for one, other in itertools.product(*map(molecule.sites_of, coupling.spins)):
            total += (j + 2 * d + a) * physical_z(one) * physical_z(other)
            if b:
                total += b * physical_z(one) * site_operator(dims, other, "x")
            if alike and molecule.gamma_sign(coupling.spins[0]) == molecule.gamma_sign(coupling.spins[1]):
                flip_flop = site_operator(dims, one, "+") * site_operator(dims, other, "-")
                element = math.prod(_ladder_element(molecule.spins[name]) for name in coupling.spins)
                total += (j - d) / 2 * element * (flip_flop + flip_flop.dag())
    if molecule.terms:
        total += Qobj(molecule.terms.matrices(molecule)[0], dims=total.dims).to("csr")
    return 2 * math.pi * total


def _ladder_element(spin: Spin) -> float:
    """The physical S₊ over Z₊, which differ where two `levels` stand for a larger spin."""
    return math.sqrt(spin.total_spin * (spin.total_spin + 1) - math.prod(spin.levels)) if spin.levels else 1.0
