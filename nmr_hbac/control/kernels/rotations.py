"""Each turned spin's exact rotation between two drifts, and the way from a torque back to the fields.

A step's rotation is exp(−i v·σ), and those of successive steps are multiplied as quaternions. That costs the same for
any number of spins in the state, so the slices of a pulse may be far shorter than the time between two drifts.
Arrays are indexed in vectors of lanes.
"""

import math
from typing import Any

import numpy as np

from nmr_hbac.control.kernels.lanes import across, inlined, load, spread, store

_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, 0, -1))
_SINC_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1))
# A step's record: cos|v|; sinc|v|; (1 − cos|v| sinc|v|)/|v|²; v_x; v_y; and its length.
_COSINE, _SINC, _BEND, _X, _Y, RECORD = range(6)


@inlined
def compose(field: np.ndarray, substeps: int, steps: range, gain: Any, z: Any, records: np.ndarray, at: int) -> Any:
    """(c, x, y, z) of the rotation c − i (x, y, z)·σ in these steps. Each leaves its record, from `at` on.

    `gain` is a step's half-angle for each Hz of the field, and `z` that of the offset. |v| stays below π/2.
    """
    c, p, q, r = spread(1.0), spread(0.0), spread(0.0), spread(0.0)
    for step in steps:
        value = field[np.uintp(step if substeps == 1 else step // substeps)]
        x, y = gain * value.real, gain * value.imag
        square = x * x + y * y + z * z
        cosine, sinc = spread(0.0), spread(0.0)
        for k in range(len(_COSINE_SERIES)):
            cosine, sinc = cosine * square + _COSINE_SERIES[k], sinc * square + _SINC_SERIES[k]
        store(records, at + _BEND, 0.0 - (cosine + sinc + square * cosine * sinc))
        cosine, sinc = cosine * square + 1.0, sinc * square + 1.0
        store(records, at + _COSINE, cosine)
        store(records, at + _SINC, sinc)
        store(records, at + _X, x)
        store(records, at + _Y, y)
        at += RECORD
        u, v, w = sinc * x, sinc * y, sinc * z
        c, p, q, r = (
            cosine * c - u * p - v * q - w * r,
            cosine * p + u * c + v * r - w * q,
            cosine * q + v * c + w * p - u * r,
            cosine * r + w * c + u * q - v * p,
        )
    return c, p, q, r


@inlined
def add_gradient(
    gradient: np.ndarray, substeps: int, steps: range, gain: Any, z: Any, records: np.ndarray, at: int, torque: Any
) -> None:
    """Add to a channel's `gradient`, for steps that `compose` has recorded.

    The loss changes by θ·`torque` when a further rotation by the angles θ follows the last step.
    """
    gx, gy, gz = torque
    gain, at = gain * 2.0, at + RECORD * len(steps)
    for step in range(steps.stop - 1, steps.start - 1, -1):
        at -= RECORD
        sinc, x, y = load(records, at + _SINC), load(records, at + _X), load(records, at + _Y)
        direct, cross = sinc * load(records, at + _COSINE), sinc * sinc
        axial = load(records, at + _BEND) * (x * gx + y * gy + z * gz)
        tx, ty, tz = gy * z - gz * y, gz * x - gx * z, gx * y - gy * x
        place = np.uintp(2 * (step if substeps == 1 else step // substeps))
        gradient[place] += across(gain * (direct * gx + cross * tx + axial * x))
        gradient[place + np.uintp(1)] += across(gain * (direct * gy + cross * ty + axial * y))
        # The torque before this step.
        direct, cross = direct * 2.0, cross * 2.0
        gx, gy, gz = (
            gx + direct * tx + cross * (ty * z - tz * y),
            gy + direct * ty + cross * (tz * x - tx * z),
            gz + direct * tz + cross * (tx * y - ty * x),
        )


@inlined
def store_basic_matrix(matrices: np.ndarray, at: int, size: int, c: Any, x: Any, y: Any, z: Any) -> None:
    """A rotation's matrix for a vector's components if `size` is 3, and else for the amplitudes of a spin 1/2."""
    if size == 3:
        u, v, w = x * 2.0, y * 2.0, z * 2.0
        _store_all(matrices, at, (1.0 - v * y - w * z, u * y - w * c, u * z + v * c))
        _store_all(matrices, at + 3, (u * y + w * c, 1.0 - u * x - w * z, v * z - u * c))
        _store_all(matrices, at + 6, (u * z - v * c, v * z + u * c, 1.0 - u * x - v * y))
    else:
        u, v, w = 0.0 - x, 0.0 - y, 0.0 - z
        _store_all(matrices, at, (c, z, v, x, w, c, u, v, y, x, c, w, u, y, z, c))


@inlined
def _store_all(array: np.ndarray, at: int, values: Any) -> None:
    for k in range(len(values)):
        store(array, at + k, values[k])
