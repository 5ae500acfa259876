"""One spin alone in the field, with all its levels: its Hamiltonian, and its spin and magnetic moment."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nmr_hbac.model.isotopes import ELECTRON, FREE_ELECTRON_G, ISOTOPES
from nmr_hbac.model.spins import Spin
from nmr_hbac.model.tensors import Orientation, Tensor, frame_along


def spin_matrices(size: int) -> np.ndarray:
    """X, Y and Z of a spin with so many levels, with Z = diag(l, ..., −l)."""
    m = (size - 1) / 2 - np.arange(size)
    up = np.diag(np.sqrt(m[0] * (m[0] + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


def g_matrix(spin: Spin) -> np.ndarray:
    """The g tensor over the free electron's g, in the crystal's frame. For a nucleus, the identity."""
    if isinstance(spin.g, Tensor):
        return spin.g.matrix() / FREE_ELECTRON_G
    return np.eye(3) * (spin.g or FREE_ELECTRON_G) / FREE_ELECTRON_G


class OneSpin(NamedTuple):
    """Matrices between a spin's levels, of which those that the molecule keeps come first, the lowest at 0.

    An electron's levels are its eigenstates. A nucleus's are its Zeeman states, as a hyperfine field may outweigh all.
    """

    m: np.ndarray
    """The physical m that names each level."""
    hamiltonian: np.ndarray
    """In Hz: the Zeeman energy, and the quadrupole or zero-field splitting."""
    vector: np.ndarray
    """The spin's three components in the crystal's frame."""
    moment: np.ndarray
    """The magnetic moment along the driving field, in Hz/T. For a lone nucleus it is γ X."""

    @property
    def energies(self) -> np.ndarray:
        return self.hamiltonian.diagonal().real


@lru_cache(maxsize=256)
def one_spin(spin: Spin, zeeman: float, orientation: Orientation) -> OneSpin:
    """With a Zeeman splitting of `zeeman` Hz. An electron is quantized along g·B."""
    size, gamma, g = round(2 * spin.total_spin + 1), ISOTOPES[spin.isotope].gamma, g_matrix(spin)
    (x, y, z), sign, (across, _, direction) = spin_matrices(size), np.sign(gamma), orientation.frame
    vector = np.tensordot(frame_along(g @ direction, across), [x, sign * y, sign * z], (0, 0))
    m, splitting = sign * z.diagonal().real, spin.quadrupole or spin.zero_field or 0.0
    if isinstance(splitting, Tensor):
        hamiltonian = np.einsum("ab,aij,bjk->ik", splitting.matrix(), vector, vector)
    else:
        hamiltonian = splitting * z @ z
    hamiltonian = hamiltonian - np.eye(size) * hamiltonian.trace() / size - zeeman * z
    moment, basis = gamma * np.tensordot(across @ g, vector, 1), np.eye(size)
    if spin.isotope == ELECTRON:
        if isinstance(splitting, Tensor):
            basis = _named_states(hamiltonian, vector, g @ direction, splitting)
        energies = np.einsum("ij,ij->j", basis.conj(), hamiltonian @ basis).real
        kept = sorted(np.flatnonzero(np.isin(m, spin.levels or ())), key=energies.__getitem__)
        order = np.array([*kept, *(level for level in range(size) if level not in kept)])
        m, basis = m[order], basis[:, order]
        # These phases make the drive between neighbouring levels real, so that it is X.
        steps = np.diag(basis.conj().T @ moment @ basis, -1) / gamma
        basis = basis * np.exp(1j * np.append(0, np.cumsum(np.angle(steps))))
    return OneSpin(m, *(basis.conj().T @ matrix @ basis for matrix in (hamiltonian, vector, moment)))


def _named_states(hamiltonian: np.ndarray, vector: np.ndarray, field: np.ndarray, splitting: Tensor) -> np.ndarray:
    """The eigenstates by rising m: along the field, or along the splitting's own axis if they lie closer to that."""
    from scipy.optimize import linear_sum_assignment

    states, (values, axes) = np.linalg.eigh(hamiltonian)[1], np.linalg.eigh(splitting.matrix())
    unique, options = axes[:, np.abs(values - values.mean()).argmax()], []
    for axis in (field, unique * np.copysign(1, unique @ field)):
        overlaps = np.abs(np.linalg.eigh(np.tensordot(axis, vector, 1))[1].conj().T @ states) ** 2
        named = linear_sum_assignment(overlaps, maximize=True)
        options.append((overlaps[named].sum(), named[1]))
    return states[:, max(options, key=lambda option: option[0])[1]]
