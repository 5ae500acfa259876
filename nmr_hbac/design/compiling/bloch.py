"""GRAPE for one spin: a pulse that inverts some lines and leaves others, each with its own B1 and moving offset.

The lines are Bloch vectors that dephase. Their turns are the same for a spin of any size.
"""

import math
from dataclasses import dataclass

import numpy as np

from nmr_hbac.control.lbfgs import Evaluation
from nmr_hbac.runtime.compiled import compiled


@compiled
def _turned(hx: float, hy: float, hz: float, x: float, y: float, z: float) -> tuple[float, float, float]:
    """(x, y, z) after a turn about h by 2|h|, as a Cayley transform."""
    tangent = _tangent(hx * hx + hy * hy + hz * hz)[0]
    wx, wy, wz = tangent * hx, tangent * hy, tangent * hz
    cx, cy, cz = wy * z - wz * y, wz * x - wx * z, wx * y - wy * x
    gain = 2 / (1 + wx * wx + wy * wy + wz * wz)
    return x + gain * (cx + wy * cz - wz * cy), y + gain * (cy + wz * cx - wx * cz), z + gain * (cz + wx * cy - wy * cx)


@compiled
def _tangent(square: float) -> tuple[float, float]:
    """tan|h|/|h| by a Padé approximant that holds up to |h| = π/2, and its derivative by |h|²."""
    above, below = 945 + square * (square - 105), 1 / (945 + square * (15 * square - 420))
    return above * below, (2 * square - 105 - above * below * (30 * square - 420)) * below


@compiled
def _forwards(fields: np.ndarray, scales: np.ndarray, offsets: np.ndarray, kept: float, path: np.ndarray) -> None:
    for k in range(len(fields)):
        fx, fy, own = fields[k].real, fields[k].imag, offsets[k]
        x, y, z, new_x, new_y, new_z = (
            path[k, 0],
            path[k, 1],
            path[k, 2],
            path[k + 1, 0],
            path[k + 1, 1],
            path[k + 1, 2],
        )
        for m in range(len(scales)):
            new_x[m], new_y[m], new_z[m] = _turned(
                fx * scales[m], fy * scales[m], own[m], kept * x[m], kept * y[m], z[m]
            )


@compiled
def _backwards(
    fields: np.ndarray, scales: np.ndarray, offsets: np.ndarray, kept: float, path: np.ndarray, costate: np.ndarray
) -> np.ndarray:
    gradient, lx, ly, lz = np.empty_like(fields), costate[0], costate[1], costate[2]
    for k in range(len(fields) - 1, -1, -1):
        fx, fy, own, by_x, by_y = fields[k].real, fields[k].imag, offsets[k], 0.0, 0.0
        x, y, z, new_x, new_y, new_z = (
            path[k, 0],
            path[k, 1],
            path[k, 2],
            path[k + 1, 0],
            path[k + 1, 1],
            path[k + 1, 2],
        )
        for m in range(len(scales)):
            hx, hy, hz = fx * scales[m], fy * scales[m], own[m]
            ax, ay, az = _turned(-hx, -hy, -hz, lx[m], ly[m], lz[m])
            # The derivative by the Cayley vector is the cross product of the mean state and the mean costate.
            sx, sy, sz = kept * x[m] + new_x[m], kept * y[m] + new_y[m], z[m] + new_z[m]
            mx, my, mz = (ax + lx[m]) / 2, (ay + ly[m]) / 2, (az + lz[m]) / 2
            gx, gy, gz = sy * mz - sz * my, sz * mx - sx * mz, sx * my - sy * mx
            tangent, slope = _tangent(hx * hx + hy * hy + hz * hz)
            along = 2 * slope * (gx * hx + gy * hy + gz * hz)
            by_x += scales[m] * (tangent * gx + along * hx)
            by_y += scales[m] * (tangent * gy + along * hy)
            lx[m], ly[m], lz[m] = kept * ax, kept * ay, az
        gradient[k] = complex(by_x, by_y)
    return gradient


def _smoothed(values: np.ndarray) -> np.ndarray:
    return np.convolve(values, (0.25, 0.5, 0.25), "same")


@dataclass
class LinePulse:
    """How often a line ends the wrong way up, as a function of a smooth pulse's parameters: a complex one a slice.

    Fields and offsets are half the angle that they turn a spin by in one slice.
    """

    limit: float
    sounding: np.ndarray
    """1 for each slice whose parameter counts, else 0. A parameter reaches into the slices on both sides."""
    offsets: np.ndarray
    """(slice, line)."""
    scales: np.ndarray
    """Of the field, for each line."""
    inverted: np.ndarray
    weights: np.ndarray
    dephasing: float
    """A slice over T2."""

    def __post_init__(self) -> None:
        self.path = np.zeros((len(self.offsets) + 1, 3, len(self.scales)))
        """The Bloch vectors (time, axis, line) under the parameters last given."""
        self.path[0, 2] = 1
        self._end = np.zeros((3, len(self.scales)))
        self._end[2] = np.where(self.inverted, 0.5, -0.5) * self.weights

    def fields(self, parameters: np.ndarray) -> np.ndarray:
        free = parameters.view(complex)
        return _smoothed(self.limit * self.sounding * free / np.sqrt(1 + np.abs(free) ** 2))

    def __call__(self, parameters: np.ndarray) -> Evaluation:
        free, played = parameters.view(complex), (self.scales, self.offsets, math.exp(-self.dephasing), self.path)
        gain = 1 / np.sqrt(1 + free.real**2 + free.imag**2)
        height = self.limit * self.sounding * gain
        _forwards(fields := _smoothed(height * free), *played)
        slope = height * _smoothed(_backwards(fields, *played, self._end.copy()))
        slope -= free * (gain**2 * (slope * free.conj()).real)
        return float(self.weights.sum() / 2 + self._end[2] @ self.path[-1, 2]), slope.view(float)
