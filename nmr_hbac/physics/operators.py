"""The Hamiltonian and the relaxation, as QuTiP objects. Every engine and optimizer takes its matrices from here."""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np
import qutip
from qutip import Qobj
from scipy import sparse

from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.spins import Spin


def site_operator(dims: tuple[int, ...], site: int, axis: str) -> Qobj:
    """X, Y, Z, Z₊ or Z₋ ("x", "y", "z", "+", "-") of one site, with Z = diag(l, ..., −l) over its levels."""
    # Threads cannot share a Qobj: the first conversion to SciPy hands over its memory, and two would both free it.
    return _site_operator(dims, site, axis).copy()


@lru_cache(maxsize=512)
def _site_operator(dims: tuple[int, ...], site: int, axis: str) -> Qobj:
    factors = [qutip.qeye(size) for size in dims]
    factors[site] = qutip.jmat((dims[site] - 1) / 2, axis)
    return qutip.tensor([factor.to("csr") for factor in factors])


def _sites(molecule: Molecule, name: str) -> list[int]:
    return [index for index, site in enumerate(molecule.sites) if site == name]


def channel_operator(molecule: Molecule, isotope: str, axis: str) -> Qobj:
    """The sum of X, Y or Z over every spin of an isotope."""
    sites = [index for index, name in enumerate(molecule.sites) if molecule.spins[name].isotope == isotope]
    return sum(
        (site_operator(molecule.dims, site, axis) for site in sites[1:]), site_operator(molecule.dims, sites[0], axis)
    )


def line_heights(molecule: Molecule, carriers: Mapping[str, float]) -> list[float]:
    """Each site's ν in Hz: above its carrier, or its whole Larmor frequency in the laboratory frame."""
    heights = []
    for name in molecule.sites:
        isotope = molecule.spins[name].isotope
        frame = -molecule.larmor(name) if isotope in molecule.laboratory_isotopes else carriers[isotope]
        heights.append(molecule.shift(name) - frame)
    return heights


def hamiltonian(molecule: Molecule, carriers: Mapping[str, float] | None = None) -> Qobj:
    """The drift H/ħ in rad/s, as QuTiP's solvers take it: H/h = −Σ ν Z + couplings.

    `carriers` are in Hz above 0 ppm, by isotope, and default to the mean of the shifts.
    """
    molecule.check_size()
    dims = molecule.dims
    carriers = {isotope: molecule.mean_shift(isotope) for isotope in molecule.isotopes} | dict(carriers or {})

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
        for one, other in _pairs(molecule, coupling.spins):
            total += (j + 2 * d + a) * physical_z(one) * physical_z(other)
            if b:
                total += b * physical_z(one) * site_operator(dims, other, "x")
            if alike and molecule.gamma_sign(coupling.spins[0]) == molecule.gamma_sign(coupling.spins[1]):
                flip_flop = site_operator(dims, one, "+") * site_operator(dims, other, "-")
                element = math.prod(_ladder_element(molecule.spins[name]) for name in coupling.spins)
                total += (j - d) / 2 * element * (flip_flop + flip_flop.dag())
    return 2 * math.pi * total


def _ladder_element(spin: Spin) -> float:
    """The physical S₊ over Z₊, which differ where two `levels` stand for a larger spin."""
    return math.sqrt(spin.total_spin * (spin.total_spin + 1) - math.prod(spin.levels)) if spin.levels else 1.0


def _pairs(molecule: Molecule, names: tuple[str, str]) -> Iterator[tuple[int, int]]:
    return ((one, other) for one in _sites(molecule, names[0]) for other in _sites(molecule, names[1]))


def collapse_operators(molecule: Molecule) -> list[Qobj]:
    """The Lindblad operators, each scaled by the root of its rate in 1/s.

    A spin has Z₊ at (1 + b)/2T1, Z₋ at (1 − b)/2T1 and Z at 2(1/T2 − 1/2T1). Cross-relaxation adds two-spin flips,
    and takes their share out of the one-spin rates, so that T1 stays as stated. Every pair of opposite jumps is in
    detailed balance with the thermal state: under a quadrupole or zero-field splitting, each transition has its own b.
    """
    molecule.check_size()
    dims, jumps = molecule.dims, []

    levels = np.indices(dims).reshape(len(dims), -1)
    energies = np.sum([molecule.level_exponents(name)[levels[site]] for site, name in enumerate(molecule.sites)], 0)

    def both_ways(flip: Qobj, rate: float) -> None:
        for operator in (flip, flip.dag()):
            matrix = operator.to("csr").data_as("csr_matrix").tocoo()
            matrix.data = matrix.data * np.sqrt(1 + np.tanh(energies[matrix.col] - energies[matrix.row]))
            jumps.append((Qobj(sparse.csr_matrix(matrix), dims=operator.dims), rate))

    for site, name in enumerate(molecule.sites):
        spin, z = molecule.spins[name], site_operator(dims, site, "z")
        if spin.relaxation == "quadrupolar":
            static, *flips = _rank_two(dims, site)
            jumps += [(static, 1 / spin.T1), (z, 2 * (1 / spin.t2 - 1 / spin.T1))]
            for flip in flips:
                both_ways(flip, 1 / spin.T1)
        else:
            both_ways(site_operator(dims, site, "+"), (1 / spin.T1 - molecule.cross_rate(name)) / 2)
            jumps.append((z, 2 / spin.t2 - 1 / spin.T1))
    for coupling in molecule.couplings:
        rates = molecule.solomon_rates(coupling)
        first, second = coupling.spins
        # W0 and W2 are named by the change in physical m; with opposite γ, W0 moves both spins the same way in energy.
        opposed, together = rates[:: molecule.gamma_sign(first) * molecule.gamma_sign(second)]
        for one, other in _pairs(molecule, coupling.spins) if coupling.cross_relaxes else ():
            for axis, rate in (("-", opposed), ("+", together)):
                both_ways(site_operator(dims, one, "+") * site_operator(dims, other, axis), rate)
    return [math.sqrt(rate) * operator for operator, rate in jumps if rate > 0]


def _rank_two(dims: tuple[int, ...], site: int) -> list[Qobj]:
    """T₂₀, T₂₁ and T₂₂, scaled so that the five components at unit rate relax Z at unit rate."""
    z, up = site_operator(dims, site, "z"), site_operator(dims, site, "+")
    parts = [z * z - (dims[site] ** 2 - 1) / 12, z * up + up * z, up * up]
    # T₂q changes Z by q, so the rate of Z is Σ q² ‖T₂q‖² / 2‖Z‖² = 5 ‖T₂q‖² / ‖Z‖².
    return [part * (z.norm("fro") / part.norm("fro") / math.sqrt(5)) for part in parts]
