"""A user's own terms of the Hamiltonian and jump operators, as plain data."""

import math
from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import Field, WrapValidator

from nmr_hbac.errors import InputError
from nmr_hbac.model.matrices import read_operator
from nmr_hbac.model.schema import IsotopeName, Position, Table, isotope_table, number
from nmr_hbac.model.spin_set import SpinSet
from nmr_hbac.model.units import prefixed

MAX_ENTRIES = 15_000
"""Of all the matrices together. More would not fit in a molecule file."""
MAX_JUMPS = 256
_LARGEST = 1e12
_ROUNDING = 1e-14

_Index = Annotated[int, number(0, 1e6, whole=True)]
_Part = Annotated[float, number(-_LARGEST, _LARGEST)]
Entries = tuple[tuple[_Index, _Index, _Part, _Part], ...]
"""The row, the column, the real part and the imaginary part of each entry of a matrix that is not zero."""


class Terms(Table):
    """A `hamiltonian` in Hz and `collapse_operators` in the root of 1/s, on sites with these names and levels.

    `carriers` holds the frame of each channel whose rotation about Z would change them.
    """

    sites: tuple[str, ...]
    dims: tuple[_Index, ...]
    carriers: Annotated[dict[IsotopeName, Position], WrapValidator(isotope_table)] = Field(default_factory=dict)
    hamiltonian: Entries = ()
    collapse_operators: tuple[Entries, ...] = ()

    def conflicts(self) -> Iterator[str]:
        matrices, size = (self.hamiltonian, *self.collapse_operators), math.prod(self.dims)
        places = ([entry[:2] for entry in entries] for entries in matrices)
        if (count := sum(map(len, matrices))) > MAX_ENTRIES or len(self.collapse_operators) > MAX_JUMPS:
            yield (
                f"holds {count} entries that are not zero and {len(self.collapse_operators)} collapse_operators, but "
                f"the limits are {MAX_ENTRIES} and {MAX_JUMPS}. Use fewer terms."
            )
        elif any(len(set(filled)) < len(filled) or np.max(filled, initial=-1) >= size for filled in places):
            yield f"has an entry twice, or beyond row or column {size - 1}. Correct it."

    def matrices(self, spins: SpinSet) -> list[np.ndarray]:
        """The Hamiltonian and then each jump operator, with the sites in the order that `spins` has them now."""
        present = sorted(zip(spins.sites, spins.dims, strict=True))
        if len(self.sites) != len(self.dims) or sorted(zip(self.sites, self.dims, strict=True)) != present:
            raise InputError(
                f"terms is for the spins {', '.join(self.sites)} with {self.dims} levels, but the molecule has "
                f"{', '.join(spins.sites)} with {spins.dims}. Change the spins first, and add the terms afterwards."
            )
        order = sorted(range(len(self.sites)), key=lambda site: spins.sites.index(self.sites[site]))
        levels = np.arange(spins.dimension).reshape(self.dims).transpose(order).ravel()
        matrices = np.zeros((1 + len(self.collapse_operators), len(levels), len(levels)), complex)
        for matrix, entries in zip(matrices, (self.hamiltonian, *self.collapse_operators), strict=True):
            for row, column, real, imaginary in entries:
                matrix[row, column] = complex(real, imaginary)
        _check_hermitian(matrices[0], "terms.hamiltonian")
        matrices[0] = (matrices[0] + matrices[0].conj().T) / 2
        return [matrix[np.ix_(levels, levels)] for matrix in matrices]


def given_matrices(spins: SpinSet, hamiltonian: Any, collapse_operators: Any) -> list[np.ndarray]:
    """The arguments of `with_terms`, checked: the Hamiltonian in Hz, and then each jump operator."""
    if not isinstance(collapse_operators, Iterable) or len(getattr(collapse_operators, "shape", ())) == 2:
        raise InputError("collapse_operators must be a list of operators. Put a single one in brackets.")
    drift = np.zeros((spins.dimension,) * 2) if hamiltonian is None else _matrix(hamiltonian, spins, "hamiltonian")
    _check_hermitian(drift, "hamiltonian")
    jumps = [_matrix(jump, spins, f"collapse_operators[{k}]") for k, jump in enumerate(collapse_operators)]
    return [drift / (2 * math.pi), *jumps]


def _matrix(operator: Any, spins: SpinSet, key: str) -> np.ndarray:
    """Of a Qobj or an array. Entries that are only the rounding of the largest are dropped."""
    with prefixed(key):
        matrix = read_operator(operator, spins.dims, list(spins.spins))
        if np.abs(matrix).max() > _LARGEST:
            raise InputError(f"has an entry above {_LARGEST:g}. Check it and its unit.")
    smallest = _ROUNDING * np.abs(matrix).max()
    return matrix.real * (np.abs(matrix.real) > smallest) + 1j * matrix.imag * (np.abs(matrix.imag) > smallest)


def _check_hermitian(matrix: np.ndarray, key: str) -> None:
    if np.abs(matrix - matrix.conj().T).max() > 1e-9 * np.abs(matrix).max():
        raise InputError(f"{key} is not Hermitian. Add its adjoint, or give a decay as one of the collapse_operators.")


def entries_of(matrix: np.ndarray) -> list[tuple[int, int, float, float]]:
    rows, columns = np.nonzero(matrix)
    values = matrix[rows, columns]
    return list(zip(rows.tolist(), columns.tolist(), values.real.tolist(), values.imag.tolist(), strict=True))


def without_traces(hamiltonian: np.ndarray, *jumps: np.ndarray) -> list[np.ndarray]:
    """The same Lindblad equation with traceless jumps: L + c acts as L does beside the term i(c* L − c L†)/4π in Hz."""
    means = [jump.trace() / len(jump) for jump in jumps]
    traceless = [jump - mean * np.eye(len(jump)) for jump, mean in zip(jumps, means, strict=True)]
    half = sum((0.25j / math.pi * np.conj(c) * jump for jump, c in zip(traceless, means, strict=True)), 0 * hamiltonian)
    whole = hamiltonian + half + half.conj().T
    return [whole * (np.abs(whole) >= 1e-12 * np.abs(half).max()), *traceless]


def is_covariant(z: np.ndarray, hamiltonian: np.ndarray, jumps: Iterable[np.ndarray]) -> bool:
    """Whether a rotation exp(−iφ diag(z)) leaves this Lindblad equation as it is, for every φ.

    The Hamiltonian must have coherence order zero. A jump operator may mix orders if the sum over all of them
    has no cross terms between orders, as with X and Y at equal rates.
    """
    orders = np.subtract.outer(z, z)
    if hamiltonian[orders != 0].any():
        return False
    mixed = np.array([jump for jump in jumps if np.ptp(orders[jump != 0].tolist() or 0)]).reshape(-1, *orders.shape)
    parts = [mixed[:, orders == order] for order in np.unique(orders)]
    # The cross terms between the parts A and B of two orders are A†B, and R of A† = QR has the same products' norms.
    factors: list[Any] = [np.linalg.qr(part.conj().T, mode="r") for part in parts if part.any()]
    return all(
        np.linalg.norm(one @ other.conj().T) <= 1e-12 * np.linalg.norm(one) * np.linalg.norm(other)
        for index, one in enumerate(factors)
        for other in factors[:index]
    )


def coupling_between(hamiltonian: np.ndarray, dims: tuple[int, ...], sites: Iterable[int]) -> float:
    """The size of the part of a Hamiltonian that acts on both of two sites: J for a term J IzSz."""
    part = hamiltonian.reshape(dims + dims)
    for site in sites:
        axes = site, site + len(dims)
        mean = np.multiply.outer(np.eye(dims[site]), part.trace(0, *axes)) / dims[site]
        part = part - np.moveaxis(mean, (0, 1), axes)
    size = 4 * float(np.linalg.norm(part.reshape(hamiltonian.shape), 2))
    return size if size > 1e-12 * np.abs(hamiltonian).max() else 0.0
