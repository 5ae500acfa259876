"""Sets of real numbers that a spin's rotation mixes among themselves, and the matrices by which it does.

A set's size says what it is. An odd one, 2k + 1, holds the coefficients of a density matrix's operators of rank k. An
even one, 2(2J + 1), holds the amplitudes of a spin J, each as its real and imaginary part.
"""

import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np

from nmr_hbac.model.one_spin import spin_matrices

_ZERO = 1e-12


def clebsch(j1: float, j2: float, j: float, m1: float, m2: float, m: float) -> float:
    """⟨j₁ m₁ j₂ m₂|j m⟩ by Racah's sum, in exact fractions. QuTiP's would cost every design the import of QuTiP."""

    def factorials(*values: float) -> int:
        return math.prod(math.factorial(round(value)) for value in values)

    if m1 + m2 != m or min(j1 + j2 - j, j + j1 - j2, j - j1 + j2, j1 - abs(m1), j2 - abs(m2), j - abs(m)) < 0:
        return 0.0
    falling, rising = np.array([j1 + j2 - j, j1 - m1, j2 + m2]), np.array([0, j - j2 + m1, j - j1 - m2])
    orders = range(round(-rising.min()), round(falling.min()) + 1)
    total = sum(Fraction((-1) ** k, factorials(*(falling - k), *(rising + k))) for k in orders)
    size = factorials(j1 + j2 - j, j + j1 - j2, j - j1 + j2, j1 + m1, j1 - m1, j2 + m2, j2 - m2, j + m, j - m)
    return math.copysign(math.sqrt(total**2 * Fraction(round(2 * j + 1) * size, factorials(j1 + j2 + j + 1))), total)


def real_form(matrix: np.ndarray) -> np.ndarray:
    """The same map of a complex vector's `view(float)`."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def _cosines_and_sines(rank: int) -> np.ndarray:
    """As columns, the real combinations of the components q = k ... −k. For rank 1 they are x, y and z."""
    unit = np.eye(2 * rank + 1)
    pairs = [((-1) ** q * unit[rank - q], unit[rank + q]) for q in range(rank, 0, -1)]
    columns = [part / 2**0.5 for up, down in pairs for part in (down + up, 1j * (down - up))]
    return np.array([*columns, unit[rank]]).T


def multipoles(levels: int, rank: int) -> np.ndarray:
    """The 2k + 1 orthonormal Hermitian operators of this rank on a spin. The last is the diagonal one."""
    spin, tensors = (levels - 1) / 2, np.zeros((2 * rank + 1, levels, levels))
    for row, column in np.ndindex(levels, levels):
        if abs(q := column - row) <= rank:
            tensors[rank - q, row, column] = clebsch(spin, rank, spin, spin - column, q, spin - row)
    return np.tensordot(_cosines_and_sines(rank).T, tensors, 1) / np.linalg.norm(tensors[rank])


@cache
def generators(size: int) -> np.ndarray:
    """The antisymmetric matrices L with which a rotation by the angles θ is exp(θ·L): (axis, size, size)."""
    if size % 2:
        basis = _cosines_and_sines(size // 2)
        matrices = (basis.conj().T @ (-1j * spin_matrices(size)) @ basis).real
    else:
        matrices = np.array([real_form(-1j * axis) for axis in spin_matrices(size // 2)])
    return np.where(np.abs(matrices) > _ZERO, matrices, 0.0)


@cache
def recursion(size: int) -> list[list[tuple[int, int, float]]]:
    """How a rotation's matrix follows from that of `size` − 2 and the basic one, whose size is 3 or 4.

    Each entry, row by row, is a sum of terms: an entry of the first, times an entry of the second, times a weight.
    """
    parts, basic = (1, 3) if size % 2 else (2, 2)
    levels, added = size // parts, (basic - 1) / 2
    spin, fewer = (levels - 1) / 2, levels - basic + 1
    coupling = np.zeros((fewer, basic, levels))
    for one, other in np.ndindex(fewer, basic):
        m, n = spin - added - one, added - other
        coupling[one, other, one + other] = clebsch(spin - added, added, spin, m, n, m + n)
    if size % 2:
        smaller, vector, whole = (_cosines_and_sines(count // 2) for count in (fewer, basic, levels))
        coupling = np.einsum("ai,bj,abc,ck->ijk", smaller.conj(), vector.conj(), coupling, whole, optimize=True).real
    used = np.abs(coupling) > _ZERO
    rows = [[(a, b, coupling[a, b, level]) for a, b in np.argwhere(used[..., level])] for level in range(levels)]
    # Any right inverse of the coupling gives the columns. Mostly there is one with a single term.
    alone = [[(a, b, 1 / weight) for a, b, weight in row if used[a, b].sum() == 1] for row in rows]
    columns = [sorted(own, key=lambda term: abs(term[2]))[:1] or row for own, row in zip(alone, rows, strict=True)]
    return [
        [
            ((parts * a + r) * (size - 2) + parts * c + t, (parts * b + t) * parts * basic + parts * d + s, u * v)
            for (a, b, u), (c, d, v), t in itertools.product(row, column, range(parts))
        ]
        for row, r, column, s in itertools.product(rows, range(parts), columns, range(parts))
    ]
