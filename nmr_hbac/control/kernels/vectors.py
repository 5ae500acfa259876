"""The compiled loops without relaxation: eight state vectors at a time through a pulse, and back for the gradient.

A step rotates each qubit exactly, and then applies the couplings as a sparse matrix. The steps are unitary, so the
backward pass undoes them and stores no state. Element i has its real parts in group 2i, and imaginary ones in 2i + 1.
"""

from typing import Any

import numpy as np

from nmr_hbac.control.kernels.lanes import load, spread, store
from nmr_hbac.control.kernels.rotations import add_gradient, add_torque, copy, inlined, prepare, quaternion
from nmr_hbac.runtime.compiled import compiled


@inlined
def _rotate(work: np.ndarray, low: int, high: int, rotation: Any) -> Any:
    """Rotate one pair of elements, and return what they were."""
    c, x, y, z = rotation
    pr, pi, qr, qi = load(work, low), load(work, low + 1), load(work, high), load(work, high + 1)
    store(work, low, c * pr + z * pi - y * qr + x * qi)
    store(work, low + 1, c * pi - z * pr - y * qi - x * qr)
    store(work, high, c * qr - z * qi + y * pr + x * pi)
    store(work, high + 1, c * qi + z * qr + y * pi - x * pr)
    return pr, pi, qr, qi


@inlined
def _drift(work: np.ndarray, source: int, target: int, size: int, matrix: Any) -> None:
    values, columns, rows = matrix
    entry = rows[0]
    for row in range(size):
        rr, ii, ri, ir = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        end = rows[np.uintp(row + 1)]
        while entry < end:
            value, at = values[np.uintp(entry)], source + 2 * columns[np.uintp(entry)]
            real, imaginary = load(work, at), load(work, at + 1)
            rr, ii = rr + real * value.real, ii + imaginary * value.imag
            ri, ir = ri + real * value.imag, ir + imaginary * value.real
            entry += 1
        store(work, target + 2 * row, rr - ii)
        store(work, target + 2 * row + 1, ri + ir)


@compiled
def forward(setting: Any, drift: Any, start: np.ndarray, final: np.ndarray) -> None:
    """Carry each chunk of `start` to `final`."""
    fields, substeps, qubits, _, records, work = setting
    size = start.shape[1] // 2
    for chunk in range(len(start)):
        state, spare = 0, 2 * size + 1
        copy(start, 2 * size * chunk, work, state, 2 * size)
        for piece in range(fields.shape[1]):
            prepare(setting, chunk, piece)
            for _ in range(substeps):
                for qubit in range(len(qubits)):
                    rotation, stride = quaternion(records, qubit, 1.0), qubits[qubit, 1]
                    for pair in range(size // 2):
                        low = state + 2 * (pair + (pair & -stride))
                        _rotate(work, low, low + 2 * stride, rotation)
                _drift(work, state, spare, size, drift)
                state, spare = spare, state
        copy(work, state, final, 2 * size * chunk, 2 * size)


@compiled
def backward(setting: Any, adjoint: Any, final: np.ndarray, costates: np.ndarray, gradient: np.ndarray) -> None:
    """Add to `gradient` the derivative of Σ Re⟨costate|final⟩ by each slice's x and y, as real and imaginary parts.

    It leaves in `costates` what they are at the start of the pulse.
    """
    fields, substeps, qubits, _, records, work = setting
    size = final.shape[1] // 2
    apart = 4 * size + 2
    for chunk in range(len(final)):
        state, spare = 0, 2 * size + 1
        copy(final, 2 * size * chunk, work, state, 2 * size)
        copy(costates, 2 * size * chunk, work, state + apart, 2 * size)
        for piece in range(fields.shape[1] - 1, -1, -1):
            prepare(setting, chunk, piece)
            for _ in range(substeps):
                _drift(work, state, spare, size, adjoint)
                _drift(work, state + apart, spare + apart, size, adjoint)
                state, spare = spare, state
                for qubit in range(len(qubits)):
                    undo, stride = quaternion(records, qubit, -1.0), qubits[qubit, 1]
                    x, y, z = spread(0.0), spread(0.0), spread(0.0)
                    for pair in range(size // 2):
                        low = state + 2 * (pair + (pair & -stride))
                        pr, pi, qr, qi = _rotate(work, low, low + 2 * stride, undo)
                        lr, li, mr, mi = _rotate(work, low + apart, low + apart + 2 * stride, undo)
                        # Im⟨λ|σ|ψ⟩
                        x = x + lr * qi - li * qr + mr * pi - mi * pr
                        y = y + mr * pr + mi * pi - lr * qr - li * qi
                        z = z + lr * pi - li * pr - mr * qi + mi * qr
                    add_torque(records, qubit, x, y, z)
            add_gradient(setting, chunk, piece, gradient)
        copy(work, state + apart, costates, 2 * size * chunk, 2 * size)
