"""States as the real numbers that the compiled loops carry: amplitudes, or coefficients of product operators.

Either way a state is a tensor with an axis for each factor of the system's space, so that an operation on one or two
factors is a small matrix, repeated over the other axes.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from nmr_hbac.control.kernels.multiplets import multipoles
from nmr_hbac.control.settings import KERNEL
from nmr_hbac.physics.operators import commutator, sealed
from nmr_hbac.physics.space import Factor

_ROUNDING = 1e-14


def thinned(matrix: Any, smallest: float) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[np.abs(matrix.data) < smallest] = 0
    matrix.eliminate_zeros()
    return matrix


class _Tensor:
    """The places of a state's `size` numbers. `multiplets` has, for each factor, the indices that a rotation mixes."""

    shape: tuple[int, ...]
    multiplets: list[list[np.ndarray]]
    shared: tuple[int, ...] = ()
    """The axes that every operation acts on."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def places(self, factors: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
        """For an operation on these factors: the offset of each of its own numbers, and the bases to repeat it at."""
        axes, places = [*factors, *self.shared], np.arange(self.size).reshape(self.shape)
        table = np.moveaxis(places, axes, range(len(axes))).reshape(math.prod(self.shape[k] for k in axes), -1)
        return table[:, 0], table[0]


class Amplitudes(_Tensor):
    """Of state vectors. The last axis holds the real and the imaginary part."""

    basic_size = 4

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.shape, self.shared = (*(factor.size for factor in factors), 2), (len(factors),)
        blocks = (np.split(np.arange(2 * one.size), 2 * np.cumsum(one.multiplets)[:-1]) for one in factors)
        self.multiplets = [[block for block in own if len(block) > 2] for own in blocks]

    def generator(self, factors: Sequence[int], hamiltonian: np.ndarray) -> sparse.csr_array:
        """Of the evolution under a Hamiltonian in Hz on these factors, for their own numbers."""
        real, imaginary = (sparse.csr_array(2 * math.pi * part) for part in (hamiltonian.real, hamiltonian.imag))
        return thinned(sparse.kron(imaginary, np.eye(2)) + sparse.kron(real, [[0, 1], [-1, 0]]), 1e-300)

    def encode(self, states: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(states, dtype=complex).view(float)

    def decode(self, numbers: np.ndarray) -> np.ndarray:
        return numbers.view(complex)


@cache
def _operators(multiplets: tuple[int, ...], diagonal: bool) -> tuple[sparse.csr_array, list[np.ndarray]]:
    """A factor's orthonormal Hermitian operators as flattened columns, the identity first; and those of each rank.

    None joins two blocks of total spin. That leaves 20 for three equivalent spins 1/2.
    """

    def within(block: int, matrix: np.ndarray) -> np.ndarray:
        return block_diag(*(matrix if k == block else np.zeros((n, n)) for k, n in enumerate(multiplets))).ravel()

    identities = np.array([within(block, np.eye(levels)) for block, levels in enumerate(multiplets)])
    identities[0] = identities.sum(axis=0)
    columns, ranks = list(np.linalg.qr(identities.T)[0].T), []
    for block, levels in enumerate(multiplets):
        for rank in range(1, levels):
            own = multipoles(levels, rank)[-1 if diagonal else 0 :]
            ranks.append(len(columns) + np.arange(len(own)))
            columns += [within(block, matrix) for matrix in own]
    return sealed(thinned(np.array(columns, dtype=complex).T, _ROUNDING)), ranks


class Operators(_Tensor):
    """Of density matrices. A factor in `diagonal` has its populations alone.

    A rotation of a spin 1/2 is then a 3 × 3 matrix, and every map that keeps states Hermitian is real.
    """

    basic_size = 3

    def __init__(self, factors: Sequence[Factor], diagonal: Sequence[bool]) -> None:
        self._factors, self._diagonal = factors, diagonal
        own = [_operators(factor.multiplets, flag) for factor, flag in zip(factors, diagonal, strict=True)]
        self._columns, self.multiplets = [columns for columns, _ in own], [ranks for _, ranks in own]
        self.shape = tuple(columns.shape[1] for columns in self._columns)

    @cached_property
    def _changes(self) -> list[sparse.csr_array]:
        """Their product takes a flattened matrix to its coefficients. Whole, it would be far less sparse."""
        dims = [factor.size for factor in self._factors]
        by_factor = np.arange(2 * len(dims)).reshape(2, -1).T.ravel()
        order = np.arange(math.prod(dims) ** 2).reshape(dims + dims).transpose(by_factor).ravel()
        changes, lengths = [sparse.eye_array(len(order), format="csr")[order]], [size**2 for size in dims]
        for k in sorted(range(len(dims)), key=lambda k: self.shape[k] / lengths[k]):
            before, after = (sparse.eye_array(math.prod(part)) for part in (lengths[:k], lengths[k + 1 :]))
            change = sparse.kron(sparse.kron(before, self._columns[k].conj().T, format="csr"), after, format="csr")
            change, lengths[k] = thinned(change, _ROUNDING), self.shape[k]
            if (joined := change @ changes[-1]).nnz < change.nnz + changes[-1].nnz + KERNEL.call_entries:
                changes[-1] = joined
            else:
                changes.append(change)
        return [sealed(change) for change in changes]

    @cached_property
    def _changes_back(self) -> list[sparse.csr_array]:
        return [sealed(change.conj().T) for change in self._changes[::-1]]

    def real_map(self, superoperator: sparse.csr_array) -> sparse.csr_array:
        """A superoperator of flattened matrices, as the map of the coefficients."""
        smallest = _ROUNDING * abs(superoperator).max()
        for change, back in zip(self._changes, self._changes_back[::-1], strict=True):
            superoperator = thinned(change @ superoperator @ back, smallest)
        return thinned(superoperator.real, smallest)

    def generator(self, factors: Sequence[int], hamiltonian: np.ndarray) -> sparse.csr_array:
        """Of the evolution under a Hamiltonian in Hz on these factors, for their own numbers."""
        own = Operators([self._factors[k] for k in factors], [self._diagonal[k] for k in factors])
        return own.real_map(commutator(hamiltonian))

    @cached_property
    def _dense(self) -> np.ndarray | None:
        """For a small system, `decode` as one real matrix. Its transpose encodes."""
        return self._decoded(np.eye(self.size)).view(float) if self.size <= KERNEL.dense_size else None

    def _decoded(self, numbers: np.ndarray) -> np.ndarray:
        columns = numbers.T
        for change in self._changes_back:
            columns = change @ columns
        return np.ascontiguousarray(columns.T, dtype=complex)

    def encode(self, states: np.ndarray) -> np.ndarray:
        if self._dense is not None:
            return np.ascontiguousarray(states, dtype=complex).view(float) @ self._dense.T
        columns = states.T
        for change in self._changes:
            columns = change @ columns
        return columns.real.T

    def decode(self, numbers: np.ndarray) -> np.ndarray:
        return self._decoded(numbers) if self._dense is None else (numbers @ self._dense).view(complex)


Basis = Amplitudes | Operators
