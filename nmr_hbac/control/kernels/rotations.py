"""What both compiled loops share: each qubit's exact rotation in one step, and the way from a torque to the gradient.

Arrays are indexed in groups of eight lanes. A loop's `setting` holds, in this order:
`fields` (channel, slice); the `substeps` of a slice; `qubits`, with a row (channel, stride) for each driven qubit;
`angles`, for each chunk and qubit the half-angle per Hz of field and that of the offset, which stay below π/2;
and as scratch space, `records` of each qubit's rotation exp(−i v·σ) and `work` for states.
"""

import math
from typing import Any

import numba
import numpy as np

from nmr_hbac.control.kernels.lanes import across, load, spread, store

inlined: Any = numba.njit(forceinline=True, _nrt=False, error_model="numpy")  # type: ignore[call-overload]
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, 0, -1))
_SINC_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1))
# A record: cos|v|; v sinc|v|; sinc|v|; (1 − cos|v| sinc|v|)/|v|²; v; the gathered torque; and its length.
_COSINE, _AXIS, _SINC, _BEND, _VECTOR, _TORQUE, RECORD = 0, 1, 4, 5, 6, 9, 12


@inlined
def _load_three(array: np.ndarray, at: int) -> Any:
    return load(array, at), load(array, at + 1), load(array, at + 2)


@inlined
def _store_three(array: np.ndarray, at: int, x: Any, y: Any, z: Any) -> None:
    store(array, at, x)
    store(array, at + 1, y)
    store(array, at + 2, z)


@inlined
def prepare(setting: Any, chunk: int, piece: int) -> None:
    """Fill the records for the slice `piece`."""
    fields, _, qubits, angles, records, _ = setting
    for qubit in range(len(qubits)):
        at = 2 * (chunk * len(qubits) + qubit)
        gain, z = load(angles, at), load(angles, at + 1)
        field = fields[qubits[qubit, 0], piece]
        x, y = gain * field.real, gain * field.imag
        square = x * x + y * y + z * z
        cosine, sinc = spread(0.0), spread(0.0)
        for k in range(len(_COSINE_SERIES)):
            cosine, sinc = cosine * square + _COSINE_SERIES[k], sinc * square + _SINC_SERIES[k]
        bend = 0.0 - (cosine + sinc + square * cosine * sinc)
        cosine, sinc = cosine * square + 1.0, sinc * square + 1.0
        at = RECORD * qubit
        store(records, at + _COSINE, cosine)
        _store_three(records, at + _AXIS, sinc * x, sinc * y, sinc * z)
        store(records, at + _SINC, sinc)
        store(records, at + _BEND, bend)
        _store_three(records, at + _VECTOR, x, y, z)
        _store_three(records, at + _TORQUE, spread(0.0), spread(0.0), spread(0.0))


@inlined
def quaternion(records: np.ndarray, qubit: int, way: float) -> Any:
    """(c, x, y, z) of exp(−i v·σ) = c − i (x, y, z)·σ, or of its inverse if `way` is −1."""
    x, y, z = _load_three(records, RECORD * qubit + _AXIS)
    return load(records, RECORD * qubit + _COSINE), x * way, y * way, z * way


@inlined
def add_torque(records: np.ndarray, qubit: int, x: Any, y: Any, z: Any) -> None:
    """The loss changes by δ·torque when a further exp(−i δ·σ) follows the rotation."""
    gx, gy, gz = _load_three(records, RECORD * qubit + _TORQUE)
    _store_three(records, RECORD * qubit + _TORQUE, gx + x, gy + y, gz + z)


@inlined
def add_gradient(setting: Any, chunk: int, piece: int, gradient: np.ndarray) -> None:
    """Take each qubit's torque through the derivative of the exponential on SU(2)."""
    fields, _, qubits, angles, records, _ = setting
    for qubit in range(len(qubits)):
        at, gain = RECORD * qubit, load(angles, 2 * (chunk * len(qubits) + qubit))
        sinc, (x, y, z) = load(records, at + _SINC), _load_three(records, at + _VECTOR)
        gx, gy, gz = _load_three(records, at + _TORQUE)
        direct, cross = sinc * load(records, at + _COSINE), sinc * sinc
        axial = load(records, at + _BEND) * (x * gx + y * gy + z * gz)
        at = 2 * (qubits[qubit, 0] * fields.shape[1] + piece)
        gradient[np.uintp(at)] += across(gain * (direct * gx + cross * (gy * z - gz * y) + axial * x))
        gradient[np.uintp(at + 1)] += across(gain * (direct * gy + cross * (gz * x - gx * z) + axial * y))


@inlined
def copy(source: np.ndarray, start: int, target: np.ndarray, place: int, count: int) -> None:
    for k in range(count):
        store(target, place + k, load(source, start + k))
