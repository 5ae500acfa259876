"""The search for the circuit that takes given states to where given costates value them most.

A random change to a circuit is followed by coordinate ascent, which gives each place in turn its best layer. The result
is kept by the Metropolis rule. Layers are numbered, and layer 0 is an empty place.
"""

import math
from typing import NamedTuple

import numpy as np

from nmr_hbac.runtime.compiled import compiled


class LayerTable(NamedTuple):
    """The layers on offer. Those from `first[s]` up to `first[s + 1]` turn the spin s."""

    first: np.ndarray
    turned: np.ndarray
    flips: np.ndarray
    """How often each layer inverts its spin on each line: (line, layer)."""
    line: np.ndarray
    """(spin, level)."""
    mirror: np.ndarray
    """(spin, level)."""
    simple: np.ndarray
    """The layers that random changes are made of."""


@compiled
def _play(table: LayerTable, layer: int, states: np.ndarray, result: np.ndarray) -> None:
    """A layer's matrix is symmetric, so this takes costates backwards too."""
    spin = table.turned[layer]
    for column in range(states.shape[0]):
        for level in range(states.shape[1]):
            here, there = states[column, level], states[column, table.mirror[spin, level]]
            result[column, level] = here + table.flips[table.line[spin, level], layer] * (there - here)


@compiled
def _best_layer(
    table: LayerTable, costs: np.ndarray, states: np.ndarray, costates: np.ndarray, work: np.ndarray
) -> int:
    gains, values = work[0], work[1]
    for layer in range(len(costs)):
        values[layer] = -costs[layer]
    for spin in range(len(table.first) - 1):
        lines = table.line[spin, -1] + 1
        for line in range(lines):
            gains[line] = 0.0
        for column in range(states.shape[0]):
            for level in range(states.shape[1]):
                change = states[column, table.mirror[spin, level]] - states[column, level]
                gains[table.line[spin, level]] += costates[column, level] * change
        own = values[table.first[spin] : table.first[spin + 1]]
        for line in range(lines):
            gain, flips = gains[line], table.flips[line, table.first[spin] : table.first[spin + 1]]
            for layer in range(len(own)):
                own[layer] += gain * flips[layer]
    best = 0
    for layer in range(len(costs)):
        if values[layer] > values[best]:
            best = layer
    return best


@compiled
def _sweep(
    table: LayerTable, costs: np.ndarray, circuit: np.ndarray, flow: np.ndarray, ends: np.ndarray, work: np.ndarray
) -> float:
    """Give each place its best layer, and return the circuit's value. `ends` holds the states and the costates."""
    length = len(circuit)
    _play(table, 0, ends[1], flow[length + 1])
    for place in range(length - 1, 0, -1):
        _play(table, circuit[place], flow[place + 2], flow[place + 1])
    _play(table, 0, ends[0], flow[0])
    value = 0.0
    for place in range(length):
        circuit[place] = _best_layer(table, costs, flow[place], flow[place + 2], work)
        _play(table, circuit[place], flow[place], flow[place + 1])
        value -= costs[circuit[place]]
    for column in range(ends.shape[1]):
        for level in range(ends.shape[2]):
            value += flow[length, column, level] * ends[1, column, level]
    return value


@compiled
def _insert(circuit: np.ndarray, length: int, place: int, layer: int) -> int:
    for k in range(length, place, -1):
        circuit[k] = circuit[k - 1]
    circuit[place] = layer
    return length + 1


@compiled
def _changed(table: LayerTable, circuit: np.ndarray, length: int, dice: np.ndarray) -> int:
    """Change a circuit at random, and return its new length, which is up to five more.

    One layer seldom gains anything alone. So most changes set an empty place between a layer and its undoing.
    """
    place = int(dice[1] * (length + 1))
    one, other = table.simple[int(dice[2] * len(table.simple))], table.simple[int(dice[3] * len(table.simple))]
    if dice[0] < 0.15 and length:
        circuit[min(place, length - 1)] = one if dice[4] < 0.5 else 0
        return _insert(circuit, length, int(dice[5] * (length + 1)), 0)
    if dice[0] < 0.3 and length > 1:
        # Empty a place, and the next that turns the same spin: the two may cancel.
        place = min(place, length - 2)
        for later in range(place + 1, length):
            if table.turned[circuit[later]] == table.turned[circuit[place]]:
                circuit[later] = 0
                break
        circuit[place] = 0
        return length
    if dice[0] < 0.4 and length > 1:
        place = min(place, length - 2)
        circuit[place], circuit[place + 1] = circuit[place + 1], circuit[place]
        return _insert(circuit, length, place + 1, 0)
    if dice[0] < 0.5:
        length = _insert(circuit, length, place, one)
        return _insert(circuit, length, int(dice[5] * (length + 1)), one)
    if dice[0] < 0.7:
        length = _insert(circuit, length, place, 0)
        length = _insert(circuit, length, place, one)
        return _insert(circuit, length, place + (dice[4] < 0.5), other if dice[5] < 0.5 else 0)
    length = _insert(circuit, length, place, one)
    length = _insert(circuit, length, place, 0)
    length = _insert(circuit, length, place, one)
    if dice[0] < 0.85:
        length = _insert(circuit, length, place + 3, other)
        length = _insert(circuit, length, place, other)
    return length


@compiled
def _copy(source: np.ndarray, length: int, result: np.ndarray) -> int:
    """Without the empty places."""
    count = 0
    for place in range(length):
        if source[place]:
            result[count] = source[place]
            count += 1
    return count


@compiled
def anneal(
    table: LayerTable, costs: np.ndarray, ends: np.ndarray, best: np.ndarray, dice: np.ndarray, temperature: float
) -> int:
    """Improve the circuit `best` in place, within its room, and return its length. A trial takes a row of 7 `dice`."""
    room = len(best) + 5
    flow, work = np.empty((room + 2, ends.shape[1], ends.shape[2])), np.empty((2, len(costs) + len(table.flips)))
    current, trial = np.empty(room, np.int64), np.empty(room, np.int64)
    length = best_length = _copy(best, len(best), current)
    value = best_value = -math.inf
    for step in range(len(dice)):
        count = _copy(current, length, trial)
        count = _changed(table, trial, count, dice[step]) if step else _insert(trial, count, count, 0)
        new = -math.inf
        for sweep in range(4):
            old, new = new, _sweep(table, costs, trial[: max(count, 1)], flow, ends, work)
            count = _copy(trial, max(count, 1), trial)
            if new < old + 1e-9 or abs(new - value) < 1e-9 or not count or (sweep and new < value - 10 * temperature):
                break
        if count <= len(best) and new > value + temperature * math.log(dice[step, 6] + 1e-300):
            value, length = new, _copy(trial, count, current)
            if value > best_value + 1e-9:
                best_value, best_length = value, _copy(current, length, best)
    return best_length
