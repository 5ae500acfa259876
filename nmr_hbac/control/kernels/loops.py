"""The compiled loops: a chunk of states through a pulse, one in each lane, and back again for the gradient.

Drift 0, rotation 0, drift 1, ..., rotation n − 1, drift n: the first and the last drift are the shorter edges.
The way back undoes each of them, and so stores no trajectory. But undoing a decay amplifies rounding, so the state is
taken from a checkpoint after every `interval` rotations.
"""

from typing import Any, NamedTuple

import numpy as np

from nmr_hbac.control.kernels.lanes import inlined, load, spread, store
from nmr_hbac.control.kernels.passes import SIZE, copy, multiply, relax, turn_back
from nmr_hbac.control.kernels.rotations import RECORD, add_gradient, compose, store_basic_matrix
from nmr_hbac.runtime.compiled import compiled

FORWARD, INVERSE, ADJOINT = range(3)
# The columns of `Turns.spins`.
CHANNEL, BASIC, FIRST_PASS, END_OF_PASSES, FIRST_ENTRY, END_OF_ENTRIES = range(6)


class Clock(NamedTuple):
    """When things happen in a pulse."""

    steps: int
    substeps: int
    span: int
    """Steps from one drift to the next. The first rotation has `lead` of them."""
    lead: int
    rotations: int
    every: int
    """Relaxation acts with one drift in so many, of which `first` is the first after the edge."""
    first: int
    interval: int


class Turns(NamedTuple):
    """The passes that rotate each turned spin. Their matrices differ between lanes, and are made for each rotation."""

    spins: np.ndarray
    basic_size: int
    passes: np.ndarray
    indices: np.ndarray
    ends: np.ndarray
    """For each entry of the larger matrices, its place and the end of its `terms`."""
    terms: np.ndarray
    """The places of two entries that are known already. Their product counts with one of the `weights`."""
    weights: np.ndarray
    pair_offsets: np.ndarray
    pair_values: np.ndarray


class Drift(NamedTuple):
    """The passes of the couplings, and the arguments of `relax`. Numbers are (inner or edge, direction, number)."""

    passes: np.ndarray
    indices: np.ndarray
    matrices: np.ndarray
    scales: np.ndarray
    links: np.ndarray
    """The targets, and the sources."""
    shares: np.ndarray


@inlined
def _drift(work: np.ndarray, state: int, drift: Drift, clock: Clock, number: int, direction: int) -> None:
    """Successive drifts take their factors in opposite orders, which cancels the error of splitting to first order."""
    edge, back = int(number == 0 or number == clock.rotations), direction != FORWARD
    count, late = (number, 0) if clock.every == 1 else divmod(number - clock.first + clock.every, clock.every)
    reverse, matrices = (number % 2 == 1) != back, drift.matrices[edge, direction]
    for stage in range(2):
        if (stage == 0) != reverse:
            for k in range(len(drift.passes)):
                row = drift.passes[len(drift.passes) - 1 - k if reverse else k]
                multiply(row[SIZE], (work, state, row, drift.indices, matrices))
        elif edge or not late:
            swapped = int(direction == ADJOINT)
            targets, sources = drift.links[swapped], drift.links[1 - swapped]
            scales, shares = drift.scales[edge, direction], drift.shares[edge, direction]
            relax(work, state, scales, targets, sources, shares, (count % 2 == 1) != back)


@inlined
def _steps(clock: Clock, rotation: int) -> range:
    end = clock.lead + rotation * clock.span
    return range(max(end - clock.span, 0), min(end, clock.steps))


@inlined
def _make_matrices(turns: Turns, spin: int, matrices: np.ndarray, c: Any, x: Any, y: Any, z: Any) -> None:
    store_basic_matrix(matrices, turns.spins[spin, BASIC], turns.basic_size, c, x, y, z)
    for k in range(turns.spins[spin, FIRST_ENTRY], turns.spins[spin, END_OF_ENTRIES]):
        total = spread(0.0)
        for term in range(np.uintp(turns.ends[k - 1, 1]), np.uintp(turns.ends[k, 1])):
            left, right = load(matrices, turns.terms[term, 0]), load(matrices, turns.terms[term, 1])
            total = total + left * right * turns.weights[term]
        store(matrices, turns.ends[k, 0], total)


@compiled
def forward(setting: Any, start: np.ndarray, final: np.ndarray, checkpoints: np.ndarray) -> None:
    """Carry `start` (chunk, number, lane) to `final`. `checkpoints` (chunk, stretch, number, lane) may have none.

    The `setting` holds the fields (channel, slice); each turned spin's half-angles in a step (chunk, spin, 2, lane),
    for a field of 1 Hz and by its offset; a `Clock`, `Turns` and a `Drift`; and scratch space for the steps' records,
    for the rotations' matrices, and for a block with two states.
    """
    fields, angles, _, _, _, records, matrices, work = setting
    clock, turns, drift = Clock(*setting[2]), Turns(*setting[3]), Drift(*setting[4])
    size, stretches, spins = start.shape[1], checkpoints.shape[1], len(turns.spins)
    for chunk in range(len(start)):
        copy(start, size * chunk, work, size, size)
        for number in range(clock.rotations + 1):
            _drift(work, size, drift, clock, number, FORWARD)
            if number == clock.rotations:
                break
            for spin in range(spins):
                at, field = 2 * (chunk * spins + spin), fields[turns.spins[spin, CHANNEL]]
                gain, offset = load(angles, at), load(angles, at + 1)
                c, x, y, z = compose(field, clock.substeps, _steps(clock, number), gain, offset, records, 0)
                _make_matrices(turns, spin, matrices, c, x, y, z)
            for row in turns.passes:
                multiply(row[SIZE], (work, size, row, turns.indices, matrices))
            stretch, late = divmod(clock.rotations - 1 - number, clock.interval)
            if not late and stretches:
                copy(work, size, checkpoints, size * (chunk * stretches + stretch), size)
        copy(work, size, final, size * chunk, size)


@compiled
def backward(setting: Any, costates: np.ndarray, checkpoints: np.ndarray, gradient: Any) -> None:
    """Carry `costates` to the start. `gradient` (channel, x and y of each slice) gains that of Σ costate·final."""
    fields, angles, _, _, _, records, matrices, work = setting
    clock, turns, drift = Clock(*setting[2]), Turns(*setting[3]), Drift(*setting[4])
    size, stretches, spins = costates.shape[1], checkpoints.shape[1], len(turns.spins)
    # The odd distance keeps the two out of each other's sets of the cache.
    state, costate, pairs = size, 2 * size + 1, (turns.pair_offsets, turns.pair_values)
    for chunk in range(len(costates)):
        copy(costates, size * chunk, work, costate, size)
        for number in range(clock.rotations, -1, -1):
            stretch, late = divmod(clock.rotations - number, clock.interval)
            for direction in range(INVERSE if late else ADJOINT, ADJOINT + 1):
                _drift(work, state if direction == INVERSE else costate, drift, clock, number, direction)
            if not number:
                break
            if not late:
                copy(checkpoints, size * (chunk * stretches + stretch), work, state, size)
            steps = _steps(clock, number - 1)
            for spin in range(spins):
                at, field = 2 * (chunk * spins + spin), fields[turns.spins[spin, CHANNEL]]
                gain, offset = load(angles, at), load(angles, at + 1)
                c, x, y, z = compose(field, clock.substeps, steps, gain, offset, records, spin * clock.span * RECORD)
                _make_matrices(turns, spin, matrices, c, 0.0 - x, 0.0 - y, 0.0 - z)
            for spin in range(spins):
                x, y, z = spread(0.0), spread(0.0), spread(0.0)
                for row in turns.passes[turns.spins[spin, FIRST_PASS] : turns.spins[spin, END_OF_PASSES]]:
                    u, v, w = turn_back(row[SIZE], (work, (state, costate), row, turns.indices, matrices, pairs))
                    x, y, z = x + u, y + v, z + w
                at, own = 2 * (chunk * spins + spin), gradient[turns.spins[spin, CHANNEL]]
                gain, offset = load(angles, at), load(angles, at + 1)
                add_gradient(own, clock.substeps, steps, gain, offset, records, spin * clock.span * RECORD, (x, y, z))
        copy(work, costate, costates, size * chunk, size)
