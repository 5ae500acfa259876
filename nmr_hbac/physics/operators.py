"""Spin operators, and the sparse superoperators that act on `matrix.ravel()`."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import qutip
from qutip import Qobj
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def site_operator(dims: tuple[int, ...], site: int, axis: str) -> Qobj:
    """X, Y, Z, Z₊ or Z₋ ("x", "y", "z", "+", "-") of one site, with Z = diag(l, ..., −l) over its levels."""
    # Threads cannot share a Qobj: the first conversion to SciPy hands over its memory, and two would both free it.
    return _site_operator(dims, site, axis).copy()


@lru_cache(maxsize=512)
def _site_operator(dims: tuple[int, ...], site: int, axis: str) -> Qobj:
    factors = [qutip.qeye(size) for size in dims]
    factors[site] = qutip.jmat((dims[site] - 1) / 2, axis)
    return qutip.tensor([factor.to("csr") for factor in factors])


def total_operator(dims: tuple[int, ...], sites: Any, axis: str) -> np.ndarray:
    """The sum of `site_operator` over these sites, as an array."""
    return narrowed(sum(site_operator(dims, site, axis).full() for site in sites))


def narrowed(matrix: Any) -> Any:
    """The same matrix, dense or sparse, with a real type if no entry has an imaginary part."""
    return matrix if (matrix.data if sparse.issparse(matrix) else matrix).imag.any() else matrix.real.copy()


def adjoint(matrix: np.ndarray) -> np.ndarray:
    """A† of a matrix, or of each in a stack."""
    return matrix.conj().swapaxes(-1, -2)


def diagonal_in(basis: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """⟨i|M|i⟩ of a Hermitian matrix, for each column |i⟩ of `basis`."""
    # A real basis sees nothing of the imaginary part, which is antisymmetric.
    return np.einsum("ij,ij->j", basis.conj(), (matrix.real if np.isrealobj(basis) else matrix) @ basis).real


def sealed(matrix: Any) -> sparse.csr_array:
    """A sorted, read-only copy, which threads may share.

    SciPy sorts a matrix in place, without the GIL, even to compare it. Two threads that do so at once corrupt it.
    """
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    return matrix


def commutator(hamiltonian: np.ndarray) -> sparse.csr_array:
    """The superoperator −2πi [H, ·] of a Hamiltonian in Hz."""
    matrix, identity = sparse.csr_array(hamiltonian), sparse.eye_array(len(hamiltonian))
    return sparse.csr_array(-2j * math.pi * (sparse.kron(matrix, identity) - sparse.kron(identity, matrix.T)))


def blocks(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The sets of indices that a matrix connects."""
    count, labels = connected_components(matrix != 0, directed=False)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])
