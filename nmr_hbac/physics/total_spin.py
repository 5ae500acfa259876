"""n equivalent spins 1/2 in blocks of total spin J = n/2, n/2 − 1, ...

Each J occurs in d_J copies, which a state that is symmetric under exchanges fills alike. One level stands for all its
copies, and its population is their sum.
"""

import math
from functools import cache

import numpy as np
from scipy.linalg import null_space

from nmr_hbac.model.interactions import embedded
from nmr_hbac.model.one_spin import spin_matrices


def multiplets(count: int) -> tuple[int, ...]:
    """The levels 2J + 1 of each block."""
    return tuple(range(count + 1, 0, -2))


def copies(count: int, size: int) -> int:
    """d_J of the block with `size` levels; zero if there is none."""
    lowered = (count + 1 - size) // 2
    return math.comb(count, lowered) * size // (count + 1 - lowered) if lowered >= 0 else 0


def _coupled(rest: int, size: int) -> np.ndarray:
    """As columns, the multiplet of `size` levels in a spin 1/2 times a multiplet of `rest` levels."""
    m, sign = (size - 1) / 2 - np.arange(size), size - rest
    up, down = sign * np.sqrt(0.5 + sign * m / rest), np.sqrt(0.5 - sign * m / rest)
    shift = (1 - sign) // 2
    return np.vstack([np.eye(rest, size, -shift) * up, np.eye(rest, size, 1 - shift) * down])


def one_spin_jumps(count: int, operator: np.ndarray) -> list[np.ndarray]:
    """Three Lindblad operators, for J → J − 1, J and J + 1, that act as this traceless one on each spin in turn.

    One spin is singled out, beside the others' total spin j. From J that way has the weight n d_j(n − 1)/d_J(n). The
    two ways that keep J differ only by a factor, so they join into one operator.
    """
    sizes = multiplets(count)
    jumps = []
    for change in (-2, 0, 2):
        blocks = [[np.zeros((new, old)) for old in sizes] for new in sizes]
        for column, old in enumerate(sizes):
            new, ways = old + change, []
            for rest in (rest for rest in (old - 1, old + 1) if 0 < rest <= count and abs(new - rest) == 1 and new > 0):
                weight = count * copies(count - 1, rest) / copies(count, old)
                element = _coupled(rest, new).T @ np.kron(operator, np.eye(rest)) @ _coupled(rest, old)
                ways.append(math.sqrt(weight) * element)
            if ways:
                blocks[sizes.index(new)][column] = np.copysign(np.linalg.norm(ways, axis=0), ways[0])
        jumps.append(np.block(blocks))
    return jumps


@cache
def product_states(count: int) -> np.ndarray:
    """Each copy of each level in the product basis, and zero where there is no such copy: (copy, state, level)."""
    sizes, (x, _, z) = multiplets(count), spin_matrices(2).real
    down = np.sum([embedded((2,) * count, {site: 2 * np.tril(x)}) for site in range(count)], axis=0)
    m = sum(embedded((2,) * count, {site: z}).diagonal() for site in range(count))
    states = np.zeros((max(copies(count, size) for size in sizes), 2**count, sum(sizes)))
    for block, size in enumerate(sizes):
        top = np.eye(2**count)[:, m == (size - 1) / 2]
        vectors = top @ null_space(down.T @ top)
        for step in range(size):
            vectors = vectors / np.linalg.norm(vectors, axis=0)
            states[: vectors.shape[1], :, sum(sizes[:block]) + step], vectors = vectors.T, down @ vectors
    return states
