"""The general kernel, in NumPy: it diagonalizes the drive of each slice, and assumes nothing of the matrices."""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from nmr_hbac.control.kernels.couplings import without_offsets
from nmr_hbac.control.kernels.interface import Propagation
from nmr_hbac.physics.operators import adjoint, blocks, commutator, sealed
from nmr_hbac.physics.sample import Member
from nmr_hbac.physics.system import SpinSystem


def _couplings(system: SpinSystem, isotopes: tuple[str, ...]) -> np.ndarray:
    return without_offsets(system, (site for isotope in isotopes for site in system.channels[isotope].sites))


@lru_cache(maxsize=8)
def _half_drift(system: SpinSystem, isotopes: tuple[str, ...], step: float, relaxing: bool) -> sparse.csr_array:
    """The propagator of half a step without fields or offsets, for flattened density matrices or for vectors."""
    couplings = _couplings(system, isotopes)
    generator = commutator(couplings) + system.relaxation if relaxing else sparse.csr_array(-2j * math.pi * couplings)
    parts = blocks(generator)
    places = np.argsort(np.concatenate(parts))
    matrix = sparse.block_diag([expm(generator[part][:, part].toarray() * step / 2) for part in parts], format="csr")
    return sealed(matrix[places][:, places])


class _Trajectory:
    """One member under one waveform. States are matrices: (column, D, D) with relaxation, else (column, D, 1)."""

    def __init__(self, propagation: Propagation, system: SpinSystem, member: Member, fields: np.ndarray) -> None:
        isotopes, self.step, self.relaxing = propagation.isotopes, propagation.time_step, propagation.relaxing
        self.substeps, self.half = propagation.substeps, _half_drift(system, isotopes, self.step, self.relaxing)
        # A field f adds Re(f) X + Im(f) Y, which is the Hermitian part of conj(f) (X + iY).
        channels = [(member.b1.get(isotope, 1.0), system.channels[isotope]) for isotope in isotopes]
        self.raising = np.array([b1 * (channel.x + 1j * channel.y) for b1, channel in channels])
        drives = np.tensordot(fields.conj(), self.raising, (0, 0)) / 2
        offsets = system.drift - _couplings(system, isotopes) + np.diag(member.level_shifts(system))
        self.energies, self.bases = np.linalg.eigh(offsets + drives + adjoint(drives))
        self.rotations = self.bases * np.exp(-2j * math.pi * self.step * self.energies)[:, None] @ adjoint(self.bases)

    def play(self, states: np.ndarray, rotation: np.ndarray, *, back: bool = False) -> tuple[np.ndarray, list]:
        """The flattened states after one slice, or the costates before it, and what they are after each rotation."""
        half, rotation = (self.half.conj().T, adjoint(rotation)) if back else (self.half, rotation)
        tape = []
        for _ in range(self.substeps):
            before = (half @ states.T).T.reshape(len(states), len(rotation), -1)
            after = rotation @ before @ adjoint(rotation) if self.relaxing else rotation @ before
            tape.append(before if back else after)
            states = (half @ after.reshape(states.shape).T).T
        return states, tape

    def backward(self, start: np.ndarray, costates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the first costates. A change dU of a rotation changes the result by Re⟨torque|dU U†⟩."""
        entering, torques = [start], np.empty_like(self.rotations)
        for rotation in self.rotations[:-1]:
            entering.append(self.play(entering[-1], rotation)[0])
        for index, rotation in reversed(list(enumerate(self.rotations))):
            costates, tape = self.play(costates, rotation, back=True)
            left, right = np.concatenate(tape[::-1]), np.concatenate(self.play(entering[index], rotation)[1])
            torques[index] = (left @ adjoint(right) + (adjoint(left) @ right if self.relaxing else 0)).sum(axis=0)
        # In the eigenbasis of a slice, dU U† is dH times these factors, entry by entry.
        gaps = self.step * (self.energies[:, :, None] - self.energies[:, None])
        factors = -2j * math.pi * self.step * np.exp(-1j * math.pi * gaps) * np.sinc(gaps)
        slopes = self.bases @ (factors.conj() * (adjoint(self.bases) @ torques @ self.bases)) @ adjoint(self.bases)
        return np.einsum("sji,cij->cs", slopes + adjoint(slopes), self.raising) / 2, costates


class DenseKernel:
    """The `Kernel` for whatever no faster one supports. It drifts in every step, and turns every driven spin."""

    def __init__(self, propagation: Propagation, start: np.ndarray) -> None:
        self._propagation, self._start, size = propagation, start, propagation.ensemble.systems[0].size
        self._members = list(zip(propagation.ensemble.systems, propagation.ensemble.members, strict=True))
        # NumPy's calls take about as long as the first term.
        self.work = len(start) * propagation.steps * (1e6 + 40 * size**3 + 16 * start[0].size * start.shape[2])

    @staticmethod
    def supports(propagation: Propagation) -> bool:
        return True

    def restart(self, start: np.ndarray) -> None:
        self._start = start

    def forward(self, fields: np.ndarray) -> np.ndarray:
        final = np.array([self._start] * len(fields), dtype=complex)
        for waveform, member in np.ndindex(final.shape[:2]):
            trajectory = _Trajectory(self._propagation, *self._members[member], fields[waveform])
            for rotation in trajectory.rotations:
                final[waveform, member] = trajectory.play(final[waveform, member], rotation)[0]
        return final

    def backward(self, fields: np.ndarray, costates: np.ndarray) -> np.ndarray:
        gradient, self._first = np.zeros_like(fields), np.empty(costates.shape, dtype=complex)
        for waveform, member in np.ndindex(costates.shape[:2]):
            trajectory = _Trajectory(self._propagation, *self._members[member], fields[waveform])
            own, self._first[waveform, member] = trajectory.backward(self._start[member], costates[waveform, member])
            gradient[waveform] += own
        return gradient

    def first_costates(self) -> np.ndarray:
        return self._first
