"""The exponential of a constant Liouvillian, block by block, and only for the blocks that a state occupies."""

import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from nmr_hbac.physics.operators import blocks, sealed

_NEGLIGIBLE = 1e-15
_DEAD = -50.0
"""A block that decays by this exponent leaves nothing that any number of rounds could add up."""
_DIAGONALIZED = range(200, 1025)
"""Sizes of block that are worth diagonalizing. A smaller one is quick anyway, and a larger one fills memory."""
_MANY_RADIANS = 1e3
"""From here on, squaring takes half as long as diagonalizing does, and has lost as many digits."""
_ILL_CONDITIONED = 10.0
"""Modes serve only if rounding moves no eigenvalue by more than this many times what it moves the matrix."""

Action = Callable[[np.ndarray], np.ndarray]


class _Modes(NamedTuple):
    """Of a real matrix: its real eigenvalues, and one of each conjugate pair, whose left vector counts twice."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "_Modes | None":
        """None if they are ill-conditioned."""
        values, right = np.linalg.eig(matrix)
        try:
            left = np.linalg.inv(right)
        except np.linalg.LinAlgError:
            return None
        if not np.abs(left).max() < _ILL_CONDITIONED or np.linalg.norm(left, axis=1).max() > _ILL_CONDITIONED:
            return None
        kept = values.imag >= 0
        return cls(values[kept], right[:, kept], left[kept] * (1 + (values[kept, None].imag > 0)))

    def exponential(self, time: float) -> np.ndarray:
        moved = self.right * np.expm1(self.values * time)
        return np.eye(len(moved)) + np.hstack([moved.real, -moved.imag]) @ np.vstack([self.left.real, self.left.imag])


class Generator:
    """A Liouvillian in blocks. A Hermitian state needs only one of each pair of mirror-image blocks.

    A block that is its own mirror image holds the populations, and is a real map of Re ρ + Im ρ, which costs a quarter.
    A large one is diagonalized once, so that each further length of a wait costs one product of matrices.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix = sealed(matrix)
        size = round(matrix.shape[0] ** 0.5)
        pairs = ((block, block % size * size + block // size) for block in blocks(matrix))
        self.blocks = [(block, mirror) for block, mirror in pairs if block[0] <= mirror.min()]
        self._labels = np.full(size**2, len(self.blocks))
        for index, (block, _) in enumerate(self.blocks):
            self._labels[block] = index
        self._parts: dict[int, np.ndarray] = {}
        self._exponentials: dict[tuple[int, float], Action | None] = {}
        self._modes: dict[int, _Modes | None] = {}
        self._diagonalizing = threading.Lock()

    def occupied(self, vector: np.ndarray) -> list[int]:
        """The indices of the blocks in which a state has any element."""
        counts = np.bincount(self._labels[np.abs(vector) > _NEGLIGIBLE])
        return counts[: len(self.blocks)].nonzero()[0].tolist()

    def exponential(self, index: int, time: float, detuning: np.ndarray) -> tuple[Action | None, complex]:
        """exp((L + diag(detuning)) t) of one block, as a map and a factor. A uniform detuning is only the factor.

        The map is None if nothing of the block is left.
        """
        if np.ptp(detuning.imag) * time > 1e-9:
            return self._exponential(index, self._part(index) + np.diag(detuning), time, shared=False), 1.0
        if (index, time) not in self._exponentials:
            self._exponentials[index, time] = self._exponential(index, self._part(index), time, shared=True)
        return self._exponentials[index, time], np.exp(detuning[0] * time)

    def _exponential(self, index: int, matrix: np.ndarray, time: float, *, shared: bool) -> Action | None:
        block, mirror = self.blocks[index]
        if block[0] != mirror.min():
            if matrix.diagonal().real.max() * time < _DEAD and _growth(matrix) * time < _DEAD:
                return None
            matrix = matrix * time
            turn = 1j * matrix.diagonal().imag.mean()
            return partial(np.matmul, expm(matrix - turn * np.eye(len(matrix))) * np.exp(turn))
        flip = np.searchsorted(block, mirror)
        real = matrix.real + matrix.imag[:, flip]
        if shared and len(block) in _DIAGONALIZED and np.linalg.norm(real, 1) * time > _MANY_RADIANS:
            with self._diagonalizing:
                if index not in self._modes:
                    self._modes[index] = _Modes.of(real)
            if modes := self._modes[index]:
                return partial(_on_hermitian, modes.exponential(time), flip)
        return partial(_on_hermitian, expm(real * time), flip)

    def _part(self, index: int) -> np.ndarray:
        block = self.blocks[index][0]
        part = self._parts.get(index)
        if part is None:
            part = self._matrix[block][:, block].toarray()
            if len(block) <= 300:
                self._parts[index] = part
        return part


def _growth(matrix: np.ndarray) -> float:
    """No vector's length grows at a higher rate under exp(Mt): Gershgorin's bound on the Hermitian part of M."""
    sizes, diagonal = np.abs(matrix + matrix.conj().T) / 2, matrix.diagonal().real
    return float((diagonal - np.abs(diagonal) + sizes.sum(axis=1)).max())


def _on_hermitian(real: np.ndarray, flip: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Apply a map of Re ρ + Im ρ. `flip` transposes ρ."""
    moved = real @ (vector.real + vector.imag)
    return (0.5 + 0.5j) * moved + (0.5 - 0.5j) * moved[flip]


class Evolution:
    """exp(Lt) for one member of the sample, whose levels are moved by `energies` in Hz."""

    def __init__(self, generator: Generator, time: float, energies: np.ndarray) -> None:
        self._generator, self._time = generator, time
        self._detuning = -2j * np.pi * np.subtract.outer(energies, energies).ravel()
        self._known: dict[int, tuple[Action | None, complex]] = {}

    def __call__(self, state: np.ndarray) -> np.ndarray:
        vector = state.ravel()
        result = np.zeros(vector.shape, vector.dtype)
        for index in self._generator.occupied(vector):
            block, mirror = self._generator.blocks[index]
            if index not in self._known:
                self._known[index] = self._generator.exponential(index, self._time, self._detuning[block])
            act, factor = self._known[index]
            if act:
                moved = factor * act(vector[block])
                result[mirror] = moved.conj()
                result[block] = moved
        return result.reshape(state.shape)
