"""A spin system as the compiled loops see it: driven qubits, a sparse drift for one step, and states as real numbers.

A driven spin l is the symmetric subspace of 2l qubits, so the loops need to rotate qubits only.
"""

import itertools
import math
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from nmr_hbac.control.settings import KERNEL
from nmr_hbac.physics.operators import adjoint, blocks, commutator, sealed
from nmr_hbac.physics.system import SpinSystem

_NEGLIGIBLE = 1e-13


def couplings_of(system: SpinSystem, isotopes: tuple[str, ...]) -> np.ndarray:
    """The drift without the offsets of the driven spins, which act with the fields."""
    driven = sorted(site for isotope in isotopes for site in system.channels[isotope].sites)
    return sum((np.diag(system.heights[site] * system.z[site]) for site in driven), system.drift)


@lru_cache(maxsize=8)
def half_drift(system: SpinSystem, isotopes: tuple[str, ...], step: float, relaxing: bool) -> sparse.csr_array:
    """The propagator of half a step without fields or offsets, for flattened density matrices or for vectors."""
    couplings = couplings_of(system, isotopes)
    generator = commutator(couplings) + system.relaxation if relaxing else sparse.csr_array(-2j * math.pi * couplings)
    return sealed(_exponential(generator * (step / 2)))


def _symmetric_subspace(size: int) -> np.ndarray:
    ones = np.array([state.bit_count() for state in range(2 ** (size - 1))])
    members = ones[:, None] == np.arange(size)
    return members / np.sqrt(members.sum(axis=0))


def _thinned(matrix: Any, smallest: float) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[np.abs(matrix.data) < smallest] = 0
    matrix.eliminate_zeros()
    return matrix


class _Qubits:
    """What vectors and density matrices share. Each has `size` numbers, and takes `work` vector operations in a step.

    `encode` gives the numbers of states before the pulse, or of `costates` after it, and `decode` reads them at the
    other end. They apply the pulse's first and last half drift. The `adjoint` of the `drift` takes costates back.
    """

    def __init__(self, system: SpinSystem, isotopes: tuple[str, ...], step: float) -> None:
        driven = sorted(site for isotope in isotopes for site in system.channels[isotope].sites)
        self.qubits = [site for site in driven for _ in range(system.dims[site] - 1)]
        self.couplings = couplings = couplings_of(system, isotopes)
        self.half = np.zeros_like(couplings, dtype=complex)
        for block in blocks(sparse.csr_array(couplings)):
            energies, vectors = np.linalg.eigh(couplings[np.ix_(block, block)])
            self.half[np.ix_(block, block)] = vectors * np.exp(-1j * math.pi * step * energies) @ adjoint(vectors)
        # The driven qubits become the least significant digits, so that their strides are powers of two.
        self.resting = [size for site, size in enumerate(system.dims) if site not in driven]
        order = sorted(range(len(system.dims)), key=lambda site: site in driven)
        parts = [np.eye(size) for size in self.resting] + [_symmetric_subspace(system.dims[k]) for k in driven]
        places = np.arange(system.size).reshape(system.dims).transpose(order).ravel()
        self.embed = reduce(np.kron, parts)[:, np.argsort(places)]
        self.whole = sealed(self._embedded(self.half @ self.half))

    def _embedded(self, matrix: np.ndarray) -> sparse.csr_array:
        """Outside the symmetric subspace a matrix is free, and it is chosen to stay as sparse as it is within."""
        free = np.diag(matrix.diagonal()[self.embed.argmax(axis=1)])
        return _thinned(self.embed @ (matrix - np.diag(matrix.diagonal())) @ self.embed.T + free, _NEGLIGIBLE)


class _Vectors(_Qubits):
    """The kernel ends with a whole drift, of which `decode` takes half back. Being unitary, that is exact."""

    def __init__(self, system: SpinSystem, isotopes: tuple[str, ...], step: float) -> None:
        super().__init__(system, isotopes, step)
        self.size, self._enter = 2 * len(self.embed), self.embed @ self.half
        self.strides, self._leave = [2**k for k in range(len(self.qubits))][::-1], self._enter.conj()
        self.drift, self.adjoint = (
            (matrix.data.astype(complex), matrix.indices.astype(np.intp), matrix.indptr.astype(np.intp))
            for matrix in (self.whole, sparse.csr_array(self.whole.conj().T))
        )
        self.work = len(self.qubits) * (15 * self.size + 120) + 14 * self.whole.nnz

    def encode(self, states: np.ndarray, *, costates: bool = False) -> np.ndarray:
        return (states @ self._enter.T).view(float)

    def decode(self, numbers: np.ndarray, *, costates: bool = False) -> np.ndarray:
        return numbers.view(complex) @ self._leave


def _hermitian_basis(size: int) -> np.ndarray:
    """Orthonormal matrices: the identity, then those off the diagonal, then those on it. For a qubit, 1, X, Y, Z."""
    levels, matrices = np.eye(size), []
    for low, high in itertools.combinations(levels, 2):
        matrices += [phase * np.outer(low, high) + np.conj(phase) * np.outer(high, low) for phase in (1, -1j)]
    matrices += [np.diag(levels[:k].sum(axis=0) - k * levels[k]) for k in range(1, size)]
    return np.array([matrix / np.linalg.norm(matrix) for matrix in (levels, *matrices)], dtype=complex)


def _product_operators(dims: list[int]) -> sparse.csr_array:
    """Flattened products of each spin's Hermitian basis, as columns."""
    own = (sparse.csr_array(_hermitian_basis(size).reshape(size**2, -1).T) for size in dims)
    products = sparse.csr_array(reduce(lambda left, right: sparse.kron(left, right, format="csr"), own))
    rows = np.arange(products.shape[0]).reshape([size for size in dims for _ in "ij"])
    return products[rows.transpose([*range(0, rows.ndim, 2), *range(1, rows.ndim, 2)]).ravel()]


def _stacked(factors: list[Any]) -> tuple[np.ndarray, ...]:
    factors = [sparse.csr_array(factor) for factor in factors]
    places = [np.argsort(np.diff(factor.indptr), kind="stable") for factor in factors]
    matrix = sparse.vstack([factor[order] for factor, order in zip(factors, places, strict=True)], format="csr")
    return matrix.data, *(part.astype(np.intp) for part in (matrix.indices, matrix.indptr, np.concatenate(places)))


def _exponential(matrix: sparse.csr_array) -> sparse.csr_array:
    """Block by block, with all blocks of one size at once."""
    groups, dense = sorted(blocks(matrix), key=len), matrix.toarray()
    for _, alike in itertools.groupby(groups, len):
        indices = np.array(list(alike))
        places = indices[:, :, None], indices[:, None, :]
        dense[places] = expm(dense[places]) if indices.shape[1] > 1 else np.exp(dense[places])
    return sparse.csr_array(dense)


class _Densities(_Qubits):
    """Of the undriven spins' operators, it keeps only those that can be reached from populations."""

    def __init__(self, system: SpinSystem, isotopes: tuple[str, ...], step: float, steps: int) -> None:
        super().__init__(system, isotopes, step)
        dims, smallest, block = [*self.resting, *[2] * len(self.qubits)], KERNEL.dropped / steps, 4 ** len(self.qubits)
        basis, embed = _product_operators(dims), sparse.csr_array(self.embed)
        out = _thinned(sparse.kron(embed, embed).T @ basis, _NEGLIGIBLE)
        # In a basis of Hermitian operators, every superoperator that keeps states Hermitian is real.
        coupling = _thinned((basis.conj().T @ (sparse.kron(self.whole, self.whole.conj()) @ basis)).real, smallest)
        decay = _thinned((out.conj().T @ (system.relaxation * step) @ out).real, smallest)

        links = sparse.coo_array(abs(coupling) + abs(decay))
        count = basis.shape[0] // block
        graph = sparse.csr_array((links.data, (links.row // block, links.col // block)), shape=(count, count))
        populated = abs(basis[:: len(self.embed) + 1]).sum(axis=0).reshape(count, block).any(axis=1)
        # Eigenstates may hold coherence that no population reaches. That among equivalent spins is not followed.
        if not system.equivalent_sites:
            projectors = np.einsum("ik,jk->kij", system.eigenbasis.conj(), system.eigenbasis).reshape(system.size, -1)
            populated |= np.abs(projectors @ out).reshape(-1, count, block).max(axis=(0, 2)) > KERNEL.dropped
        reached = np.concatenate([group for group in blocks(graph) if populated[group].any()])
        kept = (block * reached[:, None] + np.arange(block)).ravel()
        coupling, decay, self._out = coupling[kept][:, kept], decay[kept][:, kept], sealed(out[:, kept])
        self._into = sealed(self._out.conj().T)

        # Couplings and relaxation are cheaper apart. But a spin that flips within a step averages its couplings away.
        if abs(coupling @ decay - decay @ coupling).max() * steps / 2 > KERNEL.splitting_error:
            coherent = (basis.conj().T @ commutator(self._embedded(self.couplings * step).toarray()) @ basis).real
            edge = _exponential((_thinned(coherent[kept][:, kept], _NEGLIGIBLE) + decay) / 2)
            self.half, factors = np.eye(system.size), [_thinned(edge @ edge, smallest)]
        else:
            edge = _exponential(decay / 2)
            factors = [coupling, _thinned(edge @ edge, smallest)]
            if (merged := _thinned(edge @ coupling @ edge, smallest)).nnz <= coupling.nnz + factors[1].nnz + len(kept):
                factors = [merged]
        self._edges = {False: sealed(_thinned(edge, _NEGLIGIBLE)), True: sealed(_thinned(edge.T, _NEGLIGIBLE))}
        self.drift, self.adjoint = _stacked(factors), _stacked([factor.T for factor in factors[::-1]])
        self.size, self.strides = len(kept), [4**k for k in range(len(self.qubits))][::-1]
        self.work = len(self.qubits) * (10 * self.size + 160) + 9 * len(self.drift[0]) + 3 * len(self.drift[3])

    @cached_property
    def _dense(self) -> dict[bool, np.ndarray]:
        """For a small system, `decode` of states and of costates as real matrices. Each transpose encodes the other."""
        kinds = (False, True) if self.size <= KERNEL.dense_size else ()
        return {costates: self._decoded(np.eye(self.size), costates).view(float) for costates in kinds}

    def _half_coupled(self, states: np.ndarray, costates: bool) -> np.ndarray:
        matrix = adjoint(self.half) if costates else self.half
        return (matrix @ states.reshape(-1, *matrix.shape) @ adjoint(matrix)).reshape(len(states), -1)

    def _decoded(self, numbers: np.ndarray, costates: bool) -> np.ndarray:
        return self._half_coupled((self._out @ (self._edges[costates] @ numbers.T)).T, costates)

    def encode(self, states: np.ndarray, *, costates: bool = False) -> np.ndarray:
        if self._dense:
            return np.ascontiguousarray(states, dtype=complex).view(float) @ self._dense[not costates].T
        return (self._edges[costates] @ (self._into @ self._half_coupled(states, costates).T).real).T

    def decode(self, numbers: np.ndarray, *, costates: bool = False) -> np.ndarray:
        return (numbers @ self._dense[costates]).view(complex) if self._dense else self._decoded(numbers, costates)


@lru_cache(maxsize=32)
def encoding(system: SpinSystem, isotopes: tuple, step: float, steps: int, relaxing: bool) -> _Vectors | _Densities:
    """For a pulse on these channels, of `steps` steps that last `step` each."""
    return _Densities(system, isotopes, step, steps) if relaxing else _Vectors(system, isotopes, step)
