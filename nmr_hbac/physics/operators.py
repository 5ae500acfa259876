"""Helpers for matrices, and the sparse superoperators that act on `matrix.ravel()`."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

if TYPE_CHECKING:
    from qutip import Qobj

_CANCELLED = 1e-16
"""Of the fastest rate: a smaller entry is what rounding leaves of terms that cancel."""


def y_component(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Y = −i [Z, X], from X and the diagonal of Z."""
    return -1j * np.subtract.outer(z, z) * x


def narrowed(matrix: Any) -> Any:
    """The same matrix, dense or sparse, with a real type if no entry has an imaginary part."""
    return matrix if (matrix.data if sparse.issparse(matrix) else matrix).imag.any() else matrix.real.copy()


def as_qobj(matrix: np.ndarray, dims: Sequence[int]) -> "Qobj":
    """An operator on factors of these sizes. QuTiP is imported only now, as that takes most of a second."""
    from qutip import Qobj

    return Qobj(matrix, dims=[list(dims)] * 2)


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


def dissipator(jumps: Sequence[np.ndarray], occupied: np.ndarray) -> sparse.csr_array:
    """The superoperator Σ (L ρ L† − ½{L†L, ρ}), for states that only have the `occupied` elements and keep to them."""
    size = len(occupied)
    if not jumps:
        return sparse.csr_array((size**2, size**2))
    rows = sparse.vstack([sparse.csr_array(jump.reshape(1, -1)) for jump in jumps], format="csr")
    # One product sums L[a, b] L*[c, d] over the jumps. It moves the element (b, d) of a state to (a, c).
    pairs = (rows.T @ rows.conj()).tocoo()
    (a, b), (c, d) = np.divmod(pairs.row, size), np.divmod(pairs.col, size)
    gains = sparse.csr_array((pairs.data, (a * size + c, b * size + d)), shape=(size**2, size**2))
    stacked, identity = rows.reshape((-1, size)).tocsr(), sparse.eye_array(size)
    loss = stacked.conj().T @ stacked / 2
    whole = gains - sparse.kron(loss, identity) - sparse.kron(identity, loss.T)
    matrix = sparse.csr_array(whole @ sparse.diags_array(occupied.ravel().astype(float)))
    matrix.data[np.abs(matrix.data) < _CANCELLED * np.abs(loss.data).max(initial=0)] = 0
    matrix.eliminate_zeros()
    return matrix


def blocks(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The sets of indices that a matrix connects."""
    count, labels = connected_components(matrix != 0, directed=False)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])
