"""Composite hard pulses, computed for the lines at hand.

A composite pulse is a symmetric train of rectangles at the hard pulses' field, along +x and −x in turn. All is in
units of that field: a length is an angle of nutation in radians, negative along −x, and an offset is a share of the
nutation frequency. A train is held as its first half, which ends in the middle of the central rectangle.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

# The numbers of rectangles in half a train that are tried, simplest first.
_HALF_SIZES = (2, 3, 4, 5, 6, 8, 10, 12)
# For each size: random starts, steps of descent from each, and ways to round each of the best to the raster.
_STARTS, _ITERATIONS, _ROUNDINGS = 48, 50, 400
# A train this long, in radians, costs as much as an error of the whole accuracy: couplings go on acting during it.
_LENGTH = 15.0


@dataclass(frozen=True)
class Rotation:
    """What a pulse must do to every line: turn it about +x by `angle`, at the pulse's middle.

    Lines precess for as long as the pulse lasts, half before the turn and half after it. With `hidden`, they do not,
    and the pulse also undoes that much precession on each side. `accuracy` is the error in radians that will do,
    and `b1_error` the one that counts as much at the ends of the B1 spread.
    """

    angle: float
    offsets: tuple[float, ...]
    b1_spread: float
    accuracy: float
    b1_error: float
    hidden: float | None = None

    def errors(self, halves: np.ndarray, b1: float = 1.0) -> np.ndarray:
        """The errors in radians of these half trains: the last axis holds two components for each line.

        A field that is off may turn by an angle that is off in proportion, as a rectangle's is.
        """
        offsets = np.array(self.offsets)
        side = np.abs(halves).sum(axis=-1, keepdims=True) if self.hidden is None else np.array(-self.hidden)
        # The half train's propagator is [[a, -b*], [b, a*]], and the second half's is its transpose.
        a, b = np.exp(-0.5j * offsets * side), np.zeros(1)
        field = np.hypot(offsets, b1)
        for length in np.moveaxis(halves, -1, 0)[..., None]:
            turn = field * np.abs(length) / 2
            sine = np.sin(turn) / field
            along, across = np.cos(turn) + 1j * offsets * sine, -1j * b1 * np.sign(length) * sine
            a, b = along * a + across * b, across * a + along.conj() * b
        diagonal, x = a * a + b * b, -2 * (a.conj() * b).imag
        half = b1 * self.angle / 2
        return 2 * np.concatenate([x * math.cos(half) - diagonal.real * math.sin(half), diagonal.imag], axis=-1)

    def residuals(self, halves: np.ndarray) -> np.ndarray:
        """Everything that the search makes small, with the errors at the nominal field first."""
        ends = [self.accuracy / self.b1_error * self.errors(halves, 1 + sign * self.b1_spread) for sign in (-1, 1)]
        length = self.accuracy / _LENGTH * 2 * np.abs(halves).sum(axis=-1, keepdims=True)
        return np.concatenate([self.errors(halves), *ends, length * math.sqrt(len(self.offsets))], axis=-1)

    def cost(self, halves: np.ndarray) -> np.ndarray:
        """The root of the mean square of the residuals, for each line."""
        return np.sqrt((self.residuals(halves) ** 2).sum(axis=-1) / len(self.offsets))


@lru_cache(maxsize=256)
def best_train(goal: Rotation, tick: float, shortest: float, longest: float) -> tuple[int, ...]:
    """The whole train in ticks: one rectangle if that is good or nothing is better, or else the simplest good train.

    No rectangle is below `shortest`, and the train is not above `longest`.
    """
    best = np.array([goal.angle / 2])
    random, lowest = np.random.default_rng(0), float(goal.cost(best))
    for size in _HALF_SIZES if np.abs(goal.errors(best)).max() > goal.accuracy else ():
        reach = random.uniform(1.0, 3.5, (_STARTS, 1)) / max(1.0, *map(abs, goal.offsets))
        starts = reach * random.uniform(0.1, 1.2, (_STARTS, size)) * (-1.0) ** np.arange(size)
        found = _descend(goal, starts * random.choice([-1, 1], (_STARTS, 1)))
        for half in found[np.argsort(goal.cost(found))[:8]]:
            nearby = np.round(half / tick + random.uniform(-1, 1, (_ROUNDINGS, size))) * tick
            nearby = nearby[(np.abs(nearby).min(axis=1) >= shortest) & (2 * np.abs(nearby).sum(axis=1) <= longest)]
            if len(nearby) and (costs := goal.cost(nearby)).min() < lowest:
                best, lowest = nearby[costs.argmin()], float(costs.min())
        if lowest <= goal.accuracy:
            break
    *outer, middle = best / tick
    return (*map(round, outer), round(2 * middle), *map(round, outer[::-1]))


def _descend(goal: Rotation, halves: np.ndarray) -> np.ndarray:
    """Levenberg-Marquardt steps from many starts at once. The worse half of them is dropped twice on the way."""
    size, step = halves.shape[1], 1e-6
    damping = np.ones(len(halves))
    for iteration in range(1, _ITERATIONS + 1):
        values = goal.residuals(halves[:, None] + step * np.eye(size + 1, size, -1))
        here, slopes = values[:, 0], (values[:, 1:] - values[:, :1]) / step
        curvature = slopes @ slopes.swapaxes(1, 2) + damping[:, None, None] * np.eye(size)
        moved = halves - np.linalg.solve(curvature, slopes @ here[..., None])[..., 0]
        before, after = (here**2).sum(axis=1), (goal.residuals(moved) ** 2).sum(axis=1)
        halves = np.where((after < before)[:, None], moved, halves)
        damping = np.maximum(damping * np.where(after < before, 0.25, 5.0), 1e-9)
        if iteration in (12, 24):
            kept = np.argsort(np.minimum(before, after))[: len(halves) // 2]
            halves, damping = halves[kept], damping[kept]
    return halves
