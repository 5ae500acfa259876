"""A molecule's matrices in the frame of its carriers, and the scaled state that the engines carry.

Polarizations near 1e-5 would drown in a solver's errors on the identity. So the state is σ = I/D + K (ρ − I/D), with K
about 1/polarization. A trace-preserving map Φ acts on it as Φ(σ) + (K − 1)(Φ(I/D) − I/D) Tr σ, which is exact.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import qutip
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nmr_hbac.errors import InputError, warn
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics import operators
from nmr_hbac.physics.symmetry import equivalent_sites


@dataclass(frozen=True, eq=False)
class Member:
    """One molecule of the sample. It keeps its errors through every round."""

    b1: Mapping[str, float] = field(default_factory=dict)
    """The scale of the field, by isotope."""
    offsets: Mapping[str, float] = field(default_factory=dict)
    """Added to the shift, in Hz, by spin."""
    molecule: Molecule | None = None
    """If its couplings or orientation differ from the nominal ones."""


NOMINAL = Member()


class SpinSystem:
    """Matrices are real, in the product basis, and energies are in Hz. Superoperators act on `matrix.ravel()`."""

    def __init__(self, molecule: Molecule, carriers: Mapping[str, float] | None = None) -> None:
        self.molecule = molecule
        self.carriers = {isotope: molecule.mean_shift(isotope) for isotope in molecule.isotopes} | dict(carriers or {})
        self.drift = operators.hamiltonian(molecule, self.carriers).full().real / (2 * math.pi)
        self.dims, self.size = molecule.dims, molecule.dimension
        self.levels = np.indices(self.dims).reshape(len(self.dims), -1)
        self.z = (np.array(self.dims)[:, None] - 1) / 2 - self.levels
        largest = max(*map(abs, molecule.thermal.values()), *map(math.tanh, molecule.reset_exponents))
        self.scale = 1 / max(largest, 1e-12)
        self.cache: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": {}}

    def of(self, member: Member) -> "SpinSystem":
        """The system whose couplings are the member's."""
        return self if member.molecule is None else spin_system(member.molecule, self.carriers)

    def sites(self, isotope: str) -> list[int]:
        return [i for i, name in enumerate(self.molecule.sites) if self.molecule.spins[name].isotope == isotope]

    def total_z(self, isotope: str) -> np.ndarray:
        return self.z[self.sites(isotope)].sum(axis=0)

    def total_x(self, isotope: str) -> np.ndarray:
        if ("x", isotope) not in self.cache:
            self.cache["x", isotope] = operators.channel_operator(self.molecule, isotope, "x").full().real
        return self.cache["x", isotope]

    def offset_energies(self, member: Member) -> np.ndarray:
        return -np.array([member.offsets.get(name, 0.0) for name in self.molecule.sites]) @ self.z

    def absolute_carrier(self, isotope: str) -> float:
        return self.molecule.reference(isotope) + self.carriers[isotope]

    @cached_property
    def jumps(self) -> list[qutip.Qobj]:
        return operators.collapse_operators(self.molecule)

    @cached_property
    def dissipator(self) -> sparse.csr_array:
        """The relaxation superoperator of ρ."""
        if not self.jumps:
            return sealed(sparse.csr_array((self.size**2, self.size**2)))
        return sealed(qutip.liouvillian(None, self.jumps).to("csr").data_as("csr_matrix").real)

    @cached_property
    def thermal_excess(self) -> np.ndarray:
        """K (p − 1/D) of the thermal populations p, with all its digits however small the polarization is."""
        total = np.zeros(1)
        for name in self.molecule.sites:
            exponents = self.molecule.level_exponents(name)
            weights = np.expm1(-2 * (exponents - exponents.min()))
            own = (weights - weights.mean()) / (1 + weights.mean())
            total = (np.add.outer(total, own) + np.outer(total, own)).ravel()
        return self.scale * total / self.size

    @cached_property
    def source(self) -> np.ndarray:
        """(K − 1) R(I/D): what the relaxation R adds to the scaled populations of the product states in a second.

        R leaves the thermal state alone, so this is −R on the thermal excess. Taken directly, it would be the tiny
        difference of the rates up and down, and K would multiply its rounding. Our jumps make no coherences of it.
        """
        rates = sum((jump.full().real ** 2 for jump in self.jumps), np.zeros((self.size, self.size)))
        np.fill_diagonal(rates, 0.0)
        return (1 / self.scale - 1) * (rates @ self.thermal_excess - rates.sum(axis=0) * self.thermal_excess)

    @cached_property
    def relaxation(self) -> sparse.csr_array:
        """The relaxation superoperator of the scaled state."""
        source, identity = np.diag(self.source).reshape(-1, 1), np.eye(self.size).reshape(1, -1)
        return sealed(self.dissipator + sparse.csr_array(source) @ sparse.csr_array(identity))

    @cached_property
    def liouvillian(self) -> sparse.csr_array:
        return sealed(commutator(self.drift) + self.relaxation)

    @cached_property
    def eigenbasis(self) -> np.ndarray:
        """The drift's eigenstates as columns, each in the place of the product state that it overlaps most.

        Among degenerate states it picks those of definite total spin of each group of equivalent spins.
        """
        from scipy.optimize import linear_sum_assignment

        size = max(float(np.abs(self.drift).max()), 1.0)
        matrix = self.drift + 1e-11 * size * np.diag(np.sqrt(np.arange(len(self.dims)) + 2) @ self.z)
        for index, sites in enumerate([] if self.molecule.laboratory_isotopes else equivalent_sites(self.molecule)):
            up = sum(operators.site_operator(self.dims, site, "+").full().real for site in sites)
            matrix = matrix + 1e-3 * size * math.sqrt(index + 2) * (up @ np.transpose(up))
        vectors = np.zeros_like(matrix)
        for block in blocks(sparse.csr_array(matrix)):
            part = np.linalg.eigh(matrix[np.ix_(block, block)])[1]
            part = part[:, linear_sum_assignment(part**2, maximize=True)[1]]
            vectors[np.ix_(block, block)] = part * np.where(np.diag(part) < 0, -1, 1)
        return vectors

    @cached_property
    def energies(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self.eigenbasis, self.drift @ self.eigenbasis)

    @cached_property
    def basis(self) -> np.ndarray:
        """The states that populations refer to: the eigenstates with a hyperfine coupling, else the product basis."""
        if not self.molecule.laboratory_isotopes:
            return np.eye(self.size)
        weights = self.eigenbasis**2
        rivals = (weights - np.diag(np.diag(weights))) / np.maximum(np.diag(weights), 1e-300)
        if rivals.max() > 0.9:
            one, other = np.unravel_index(rivals.argmax(), rivals.shape)
            mixed = np.flatnonzero(self.levels[:, one] != self.levels[:, other])
            names = " and ".join(dict.fromkeys(self.molecule.sites[site] for site in mixed))
            cause = (
                "its hyperfine coupling leaves it in a field that lies across the magnet's"
                if len(mixed) == 1
                else "a coupling between them mixes levels of nearly equal energy"
            )
            message = (
                f"{self.molecule.name}: the levels of {names} cannot be named unambiguously, because {cause}. "
                "Change the orientation or the field."
            )
            if rivals.max() > 1 - 1e-6:
                raise InputError(message)
            warn(message)
        return self.eigenbasis

    def start_populations(self, start: str) -> np.ndarray:
        return 1 / self.size + (start == "thermal") * self.thermal_excess

    def start(self, start: str) -> np.ndarray:
        return ((self.basis * self.start_populations(start)) @ self.basis.T).astype(complex)

    def populations(self, state: np.ndarray) -> np.ndarray:
        if not self.molecule.laboratory_isotopes:
            return state.diagonal().real
        return np.einsum("ij,ij->j", self.basis, state.real @ self.basis)

    @cached_property
    def readout(self) -> np.ndarray:
        """One row for each spin, which turns scaled populations into its polarization."""
        rows = self.z / self.z[:, :1] / self.scale
        return np.array([rows[np.equal(self.molecule.sites, name)].mean(axis=0) for name in self.molecule.spins])

    def density_matrix(self, state: np.ndarray) -> qutip.Qobj:
        mixed = np.eye(self.size) / self.size
        return qutip.Qobj(mixed + (state - mixed) / self.scale, dims=[list(self.dims)] * 2)

    @cached_property
    def crush_mask(self) -> np.ndarray:
        """True for the elements that survive an ideal gradient."""
        isotopes = [ELECTRON] if self.molecule.laboratory_isotopes else self.molecule.isotopes
        orders = np.array([self.total_z(isotope) for isotope in isotopes])
        return (orders[:, :, None] == orders[:, None, :]).all(axis=0)

    def whole_order(self, order: np.ndarray) -> np.ndarray:
        """A permutation of the register, extended over the spectators."""
        spectators = self.size // len(order)
        return (order[:, None] * spectators + np.arange(spectators)).ravel()


def sealed(matrix: Any) -> sparse.csr_array:
    """A sorted, read-only copy, which threads may share.

    SciPy sorts a matrix in place, without the GIL, even to compare it. Two threads that do so at once corrupt it.
    """
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    return matrix


def commutator(energies: np.ndarray) -> sparse.csr_array:
    """The superoperator −2πi [H, ·] of a Hamiltonian in Hz."""
    matrix, identity = sparse.csr_array(energies), sparse.eye_array(len(energies))
    return sparse.csr_array(-2j * math.pi * (sparse.kron(matrix, identity) - sparse.kron(identity, matrix.T)))


def blocks(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The sets of indices that a matrix connects."""
    count, labels = connected_components(matrix != 0, directed=False)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])


spin_system = SpinSystem
