"""Compiled passes over a state, which change it in place.

A pass multiplies small blocks of the state by their matrices. A block's numbers lie at `offsets` from a base, and each
block is repeated at many bases: once for each operator of the spins that the pass leaves alone. A row of a table of
passes holds the columns named below. Offsets and bases are both in `indices`.
"""

from typing import Any

import numpy as np

from nmr_hbac.control.kernels.lanes import (
    entry,
    gather,
    inlined,
    load,
    spread,
    square,
    store,
    store_product,
    take,
    torque,
)

SIZE, BLOCKS, OFFSETS, MATRICES, FIRST_BASE, END_OF_BASES, FIRST_PAIR, END_OF_PAIRS = range(8)
LARGEST_UNROLLED = 8


def _by_size(unrolled: Any, general: Any) -> Any:
    """A function that gives `unrolled` a tuple as long as a small block, so that each size has code of its own."""

    @inlined
    def chosen(size: int, arguments: Any) -> Any:
        if size == 2:
            return unrolled((0, 0), *arguments)
        if size == 3:
            return unrolled((0, 0, 0), *arguments)
        if size == 4:
            return unrolled((0, 0, 0, 0), *arguments)
        if size == 5:
            return unrolled((0, 0, 0, 0, 0), *arguments)
        if size == 6:
            return unrolled((0, 0, 0, 0, 0, 0), *arguments)
        if size == 7:
            return unrolled((0, 0, 0, 0, 0, 0, 0), *arguments)
        if size == LARGEST_UNROLLED:
            return unrolled((0, 0, 0, 0, 0, 0, 0, 0), *arguments)
        return general(*arguments)

    return chosen


@inlined
def _multiply_small(like: Any, work: np.ndarray, state: int, row: Any, indices: np.ndarray, matrices: Any) -> None:
    first, end, offsets_at, matrices_at = row[FIRST_BASE], row[END_OF_BASES], row[OFFSETS], row[MATRICES]
    for block in range(row[BLOCKS]):
        offsets = take(indices, offsets_at + block * len(like), like)
        matrix = square(matrices, matrices_at + block * len(like) ** 2, like)
        for k in range(first, end):
            base = state + indices[np.uintp(k)]
            store_product(work, base, offsets, matrix, gather(work, base, offsets))


@inlined
def _multiply_large(work: np.ndarray, state: int, row: Any, indices: np.ndarray, matrices: Any) -> None:
    """The start of `work` holds a copy of the block. Four rows share each load, and the last may come repeatedly."""
    size = row[SIZE]
    for block in range(row[BLOCKS]):
        offsets, matrix = indices[row[OFFSETS] + block * size :], row[MATRICES] + block * size * size
        for k in range(row[FIRST_BASE], row[END_OF_BASES]):
            base = state + indices[np.uintp(k)]
            for j in range(size):
                store(work, j, load(work, base + offsets[j]))
            for a in range(0, size, 4):
                b, c, d = min(a + 1, size - 1), min(a + 2, size - 1), min(a + 3, size - 1)
                p, q, r, s = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
                for j in range(size):
                    x, at = load(work, j), matrix + j
                    p, q = p + entry(matrices, at + a * size) * x, q + entry(matrices, at + b * size) * x
                    r, s = r + entry(matrices, at + c * size) * x, s + entry(matrices, at + d * size) * x
                for i, value in ((a, p), (b, q), (c, r), (d, s)):
                    store(work, base + offsets[np.uintp(i)], value)


multiply = _by_size(_multiply_small, _multiply_large)
"""One pass over the state that begins at `state` in `work`."""


@inlined
def _turn_back_small(
    like: Any, work: np.ndarray, states: Any, row: Any, indices: np.ndarray, matrices: Any, _: Any
) -> Any:
    offsets, matrix = take(indices, row[OFFSETS], like), square(matrices, row[MATRICES], like)
    x, y, z = spread(0.0), spread(0.0), spread(0.0)
    for k in range(row[FIRST_BASE], row[END_OF_BASES]):
        one, other = states[0] + indices[np.uintp(k)], states[1] + indices[np.uintp(k)]
        state, costate = gather(work, one, offsets), gather(work, other, offsets)
        u, v, w = torque(costate, state)
        x, y, z = x + u, y + v, z + w
        store_product(work, one, offsets, matrix, state)
        store_product(work, other, offsets, matrix, costate)
    return x, y, z


@inlined
def _turn_back_large(work: np.ndarray, states: Any, row: Any, indices: np.ndarray, matrices: Any, pairs: Any) -> Any:
    """`pairs` lists the entries of the generators above the diagonal: their two offsets, and their three values."""
    (state, costate), (offsets, values) = states, pairs
    x, y, z = spread(0.0), spread(0.0), spread(0.0)
    for pair in range(row[FIRST_PAIR], row[END_OF_PAIRS]):
        i, j, total = offsets[pair, 0], offsets[pair, 1], spread(0.0)
        for k in range(row[FIRST_BASE], row[END_OF_BASES]):
            one, other = state + indices[np.uintp(k)], costate + indices[np.uintp(k)]
            total = total + (load(work, other + i) * load(work, one + j) - load(work, other + j) * load(work, one + i))
        x, y, z = x + total * values[pair, 0], y + total * values[pair, 1], z + total * values[pair, 2]
    for own in states:
        _multiply_large(work, own, row, indices, matrices)
    return x, y, z


turn_back = _by_size(_turn_back_small, _turn_back_large)
"""One pass of a rotation over a state and its costate. It returns the torque between them."""


@inlined
def relax(work: np.ndarray, state: int, scales: Any, targets: Any, sources: Any, shares: Any, reverse: bool) -> None:
    """Scale each number, and then add a share of each source to its target, one after the other; or the `reverse`.

    Each of these is undone exactly by its opposite, and the two orders in turn are right to second order.
    """
    for stage in range(2):
        if (stage == 0) != reverse:
            for k in range(len(scales)):
                store(work, state + k, load(work, state + k) * scales[k])
        else:
            at, way = (len(shares) - 1, -1) if reverse else (0, 1)
            for _ in range(len(shares)):
                target, source = state + targets[np.uintp(at)], state + sources[np.uintp(at)]
                store(work, target, load(work, target) + load(work, source) * shares[np.uintp(at)])
                at += way


@inlined
def copy(source: np.ndarray, start: int, target: np.ndarray, place: int, count: int) -> None:
    for k in range(count):
        store(target, place + k, load(source, start + k))
