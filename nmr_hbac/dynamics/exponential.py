"""The exponential of a constant Liouvillian, block by block, and only for the blocks that a state occupies."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from nmr_hbac.physics.operators import blocks, sealed

_NEGLIGIBLE = 1e-15

Action = Callable[[np.ndarray], np.ndarray]


class Generator:
    """A Liouvillian in blocks. A Hermitian state needs only one of each pair of mirror-image blocks."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix = sealed(matrix)
        size = round(matrix.shape[0] ** 0.5)
        pairs = ((block, block % size * size + block // size) for block in blocks(matrix))
        self.blocks = [(block, mirror) for block, mirror in pairs if block[0] <= mirror.min()]
        self._parts: dict[int, np.ndarray] = {}
        self._exponentials: dict[tuple[int, float], Action] = {}

    def exponential(self, index: int, time: float, detuning: np.ndarray) -> tuple[Action, complex]:
        """exp((L + diag(detuning)) t) of one block, as a map and a factor. A uniform detuning is only the factor."""
        if np.ptp(detuning.imag) * time > 1e-9:
            return _expm((self._part(index) + np.diag(detuning)) * time, *self.blocks[index]), 1.0
        if (index, time) not in self._exponentials:
            self._exponentials[index, time] = _expm(self._part(index) * time, *self.blocks[index])
        return self._exponentials[index, time], np.exp(detuning[0] * time)

    def _part(self, index: int) -> np.ndarray:
        block = self.blocks[index][0]
        part = self._parts.get(index)
        if part is None:
            part = self._matrix[block][:, block].toarray()
            if len(block) <= 300:
                self._parts[index] = part
        return part


def _expm(matrix: np.ndarray, block: np.ndarray, mirror: np.ndarray) -> Action:
    if block[0] != mirror.min():
        turn = 1j * matrix.diagonal().imag.mean()
        return partial(np.matmul, expm(matrix - turn * np.eye(len(matrix))) * np.exp(turn))
    # A block that is its own mirror image is a real map of Re ρ + Im ρ, which costs a quarter.
    flip = np.searchsorted(block, mirror)
    real = expm(matrix.real + matrix.imag[:, flip])

    def act(vector: np.ndarray) -> np.ndarray:
        moved = real @ (vector.real + vector.imag)
        return (moved + moved[flip]) / 2 + 0.5j * (moved - moved[flip])

    return act


class Evolution:
    """exp(Lt) for one member of the sample, whose levels are moved by `energies` in Hz."""

    def __init__(self, generator: Generator, time: float, energies: np.ndarray) -> None:
        self._generator, self._time = generator, time
        self._detuning = -2j * np.pi * np.subtract.outer(energies, energies).ravel()
        self._known: dict[int, tuple[Action, complex]] = {}

    def __call__(self, state: np.ndarray) -> np.ndarray:
        vector = state.ravel()
        result = np.zeros_like(vector)
        occupied = np.abs(vector) > _NEGLIGIBLE
        for index, (block, mirror) in enumerate(self._generator.blocks):
            if occupied[block].any():
                if index not in self._known:
                    self._known[index] = self._generator.exponential(index, self._time, self._detuning[block])
                act, factor = self._known[index]
                moved = factor * act(vector[block])
                result[mirror] = moved.conj()
                result[block] = moved
        return result.reshape(state.shape)
