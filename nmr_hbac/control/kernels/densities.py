"""The compiled loops with relaxation: eight density matrices at a time, as real coefficients of product operators.

Each driven qubit is a digit in base 4, for 1, X, Y and Z, so its rotation is a 3 × 3 matrix. That takes a seventh of
the arithmetic of rotating a complex matrix from both sides. The drift is a stack of sparse factors. It stands between
the rotations: the half steps before the first and after the last are the encoding's.

Relaxation cannot be undone, for what has decayed is lost in rounding. So `forward` keeps a checkpoint every `interval`
steps, and `backward` plays each stretch again from its checkpoint, onto a tape.
"""

from typing import Any

import numpy as np

from nmr_hbac.control.kernels.lanes import load, spread, store
from nmr_hbac.control.kernels.rotations import add_gradient, add_torque, copy, inlined, prepare, quaternion
from nmr_hbac.runtime.compiled import compiled


@inlined
def _matrix(rotation: Any) -> Any:
    c, x, y, z = rotation
    u, v, w = x * 2.0, y * 2.0, z * 2.0
    return (
        (1.0 - v * y - w * z, u * y - w * c, u * z + v * c),
        (u * y + w * c, 1.0 - u * x - w * z, v * z - u * c),
        (u * z - v * c, v * z + u * c, 1.0 - u * x - v * y),
    )


@inlined
def _rotate(work: np.ndarray, state: int, size: int, qubits: np.ndarray, records: np.ndarray, way: float) -> None:
    """Rotate every driven qubit of a state in place, or rotate it back if `way` is −1."""
    for qubit in range(len(qubits)):
        (one, two, three), stride = _matrix(quaternion(records, qubit, way)), qubits[qubit, 1]
        for triple in range(size // 4):
            at = state + triple + 3 * (triple & -stride)
            x, y, z = load(work, at + stride), load(work, at + 2 * stride), load(work, at + 3 * stride)
            store(work, at + stride, one[0] * x + one[1] * y + one[2] * z)
            store(work, at + 2 * stride, two[0] * x + two[1] * y + two[2] * z)
            store(work, at + 3 * stride, three[0] * x + three[1] * y + three[2] * z)


@inlined
def _torques(work: np.ndarray, state: int, costate: int, size: int, qubits: np.ndarray, records: np.ndarray) -> None:
    """Gather each qubit's torque, from the state and the costate just after a rotation."""
    for qubit in range(len(qubits)):
        stride = qubits[qubit, 1]
        yz, zy, zx, xz, xy, yx = spread(0.0), spread(0.0), spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        for triple in range(size // 4):
            at = state + triple + 3 * (triple & -stride)
            rx, ry, rz = load(work, at + stride), load(work, at + 2 * stride), load(work, at + 3 * stride)
            at += costate - state
            lx, ly, lz = load(work, at + stride), load(work, at + 2 * stride), load(work, at + 3 * stride)
            yz, zx, xy = yz + ry * lz, zx + rz * lx, xy + rx * ly
            zy, xz, yx = zy + rz * ly, xz + rx * lz, yx + ry * lx
        add_torque(records, qubit, (yz - zy) * 2.0, (zx - xz) * 2.0, (xy - yx) * 2.0)


@inlined
def _drift(work: np.ndarray, source: int, target: int, size: int, factors: Any) -> None:
    """Apply one factor or two; the start of `work` holds the state between two.

    Rows come sorted by length, each with its place, so that the processor foresees where they end.
    """
    values, columns, rows, places = factors
    entry = rows[0]
    for first in range(0, len(places), size):
        into = target if first + size == len(places) else 0
        for row in range(first, first + size):
            total, end = spread(0.0), rows[np.uintp(row + 1)]
            while entry < end:
                total = total + load(work, source + columns[np.uintp(entry)]) * values[np.uintp(entry)]
                entry += 1
            store(work, into + places[np.uintp(row)], total)
        source = into


@compiled
def forward(setting: Any, drift: Any, start: np.ndarray, final: np.ndarray, checkpoints: Any, interval: int) -> None:
    """Carry `start` to `final`. `checkpoints` (chunk, stretch, element, lane) may have no stretches, to keep none."""
    fields, substeps, qubits, _, records, work = setting
    size, stretches = start.shape[1], checkpoints.shape[1]
    for chunk in range(len(start)):
        state, spare, step, kept = size + 1, 2 * size + 2, 0, 0
        copy(start, size * chunk, work, state, size)
        for piece in range(fields.shape[1]):
            prepare(setting, chunk, piece)
            for _ in range(substeps):
                if step:
                    _drift(work, state, spare, size, drift)
                    state, spare = spare, state
                _rotate(work, state, size, qubits, records, 1.0)
                if step == kept * interval and kept < stretches:
                    copy(work, state, checkpoints, size * (chunk * stretches + kept), size)
                    kept += 1
                step += 1
        copy(work, state, final, size * chunk, size)


@compiled
def backward(setting: Any, drifts: Any, costates: np.ndarray, checkpoints: Any, interval: int, gradient: Any) -> None:
    """Add to `gradient`, and carry `costates` to the start. `work` holds three states, and then the tape."""
    (fields, substeps, qubits, _, records, work), (drift, transposed) = setting, drifts
    size, slices, stretches = costates.shape[1], fields.shape[1], checkpoints.shape[1]
    room = size + 1
    for chunk in range(len(costates)):
        costate, spare = room, 2 * room
        copy(costates, size * chunk, work, costate, size)
        for stretch in range(stretches - 1, -1, -1):
            first, end, state = stretch * interval, min((stretch + 1) * interval, slices * substeps), 3 * room
            pieces = range(first // substeps, (end - 1) // substeps + 1)
            copy(checkpoints, size * (chunk * stretches + stretch), work, state, size)
            for piece in pieces:
                prepare(setting, chunk, piece)
                for _ in range(max(piece * substeps, first + 1), min((piece + 1) * substeps, end)):
                    _drift(work, state, state + room, size, drift)
                    state += room
                    _rotate(work, state, size, qubits, records, 1.0)
            for piece in range(pieces.stop - 1, pieces.start - 1, -1):
                prepare(setting, chunk, piece)
                for step in range(min((piece + 1) * substeps, end) - 1, max(piece * substeps, first) - 1, -1):
                    _torques(work, state, costate, size, qubits, records)
                    state -= room
                    _rotate(work, costate, size, qubits, records, -1.0)
                    if step:
                        _drift(work, costate, spare, size, transposed)
                        costate, spare = spare, costate
                add_gradient(setting, chunk, piece, gradient)
        copy(work, costate, costates, size * chunk, size)
