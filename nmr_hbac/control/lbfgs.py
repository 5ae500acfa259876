"""L-BFGS that can be paused, and that keeps its curvature when the objective shifts.

SciPy's version does neither, and its bookkeeping costs more than a three-spin gradient.
"""

import math
from collections.abc import Callable

import numpy as np

from nmr_hbac.runtime.compiled import compiled

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MEMORY = 160
_TRIALS = 14


@compiled
def _direction(result: np.ndarray, moves: np.ndarray, changes: np.ndarray, products: np.ndarray, count: int) -> None:
    """The two-loop recursion, in place, over a ring of the latest `count` pairs."""
    memory = len(moves)
    shares = np.empty(memory)
    for turn in range(2):
        for k in range(min(count, memory)):
            slot = (count - 1 - k if turn == 0 else count - min(count, memory) + k) % memory
            along, added = (moves[slot], changes[slot]) if turn == 0 else (changes[slot], moves[slot])
            total = 0.0
            for i in range(len(result)):
                total += along[i] * result[i]
            factor = (shares[slot] if turn else 0.0) - total / products[slot, 0]
            shares[slot] = total / products[slot, 0]
            for i in range(len(result)):
                result[i] += factor * added[i]
        if turn == 0:
            for i in range(len(result)):
                result[i] *= products[(count - 1) % memory, 1]


class Minimizer:
    """`point` is always the best so far for the function last given."""

    def __init__(self, point: np.ndarray) -> None:
        self.point, self.value, self.iterations = point, math.inf, 0
        self._moves, self._changes = np.zeros((2, _MEMORY, len(point)))
        self._products, self._count = np.ones((_MEMORY, 2)), 0

    def run(self, function: Function, iterations: int, enough: float = -math.inf) -> bool:
        """Take up to this many steps, or until the value is `enough`. False means that no step helps any more."""
        self.value, gradient = function(self.point)
        for _ in range(iterations):
            if self.value <= enough or not gradient.any():
                return False
            found = self._step(function, gradient)
            if found is None and self._count:
                self._count = 0
                found = self._step(function, gradient)
            if found is None:
                return False
            gradient = found
            self.iterations += 1
        return self.value > enough

    def _step(self, function: Function, gradient: np.ndarray) -> np.ndarray | None:
        """One search along the quasi-Newton direction, for the weak Wolfe conditions."""
        direction = -gradient
        if self._count:
            _direction(direction, self._moves, self._changes, self._products, self._count)
        else:
            direction /= np.linalg.norm(direction)
        slope, length, short, long = float(gradient @ direction), 1.0, 0.0, math.inf
        accepted = None
        for _ in range(_TRIALS if slope < 0 else 0):
            value, new = function(self.point + length * direction)
            if not value <= self.value + 1e-4 * length * slope:
                if accepted:
                    break
                long, vertex = length, -slope * length**2 / (2 * (value - self.value - slope * length))
                length = min(max(vertex if math.isfinite(vertex) else 0.0, 0.1 * length), 0.6 * length)
                continue
            accepted, short = (length, value, new), length
            if new @ direction >= 0.9 * slope or long < math.inf:
                break
            length = 3 * short
        if accepted is None or accepted[1] >= self.value:
            return None
        length, value, new = accepted
        move, change = length * direction, new - gradient
        if (curvature := float(move @ change)) > 0:
            slot = self._count % _MEMORY
            self._moves[slot], self._changes[slot] = move, change
            self._products[slot] = curvature, curvature / float(change @ change)
            self._count += 1
        self.point, self.value = self.point + move, value
        return new
