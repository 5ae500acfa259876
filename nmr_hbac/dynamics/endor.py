"""RF on nuclei with a hyperfine coupling, in a rotating-wave approximation on each transition."""

import numpy as np
from scipy import sparse

from nmr_hbac.physics.system import SpinSystem, commutator, sealed


def quanta(system: SpinSystem, isotope: str) -> np.ndarray:
    """For each eigenstate, how many RF quanta it holds: one more for each of the isotope's transitions climbed."""
    energies, total = system.energies.reshape(system.dims), np.zeros(system.dims)
    for site in system.sites(isotope):
        rises = np.where(np.diff(energies, axis=site) >= 0, 1.0, -1.0)
        total += np.insert(np.cumsum(rises, axis=site), 0, 0.0, axis=site)
    return total.ravel()


def rotating_hamiltonian(system: SpinSystem, isotope: str, frequency: float, field: complex) -> np.ndarray:
    """In the eigenbasis and in Hz, for the drive 2ν₁ cos(2πft − φ) X with `field` = ν₁ exp(iφ)."""
    held = quanta(system, isotope)
    raising = system.eigenbasis.T @ system.total_x(isotope) @ system.eigenbasis * (np.subtract.outer(held, held) == 1)
    return np.diag(system.energies - frequency * held) + field * raising + np.conj(field) * raising.T


def rotating_liouvillian(system: SpinSystem, isotope: str, frequency: float, field: complex) -> sparse.csr_array:
    """The same with relaxation, less the terms that oscillate at multiples of the frequency."""
    if ("endor", isotope) not in system.cache:
        change = sparse.kron(*[sparse.csr_array(system.eigenbasis)] * 2, format="csr")
        matrix = (change.T @ system.relaxation @ change).tocoo()
        held = quanta(system, isotope)
        order = np.subtract.outer(held, held).ravel()
        matrix.data *= order[matrix.row] == order[matrix.col]
        system.cache["endor", isotope] = sealed(matrix)
    return commutator(rotating_hamiltonian(system, isotope, frequency, field)) + system.cache["endor", isotope]
