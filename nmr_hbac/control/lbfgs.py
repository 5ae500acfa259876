"""L-BFGS that asks for values and is told them, can be paused, and keeps its curvature when the objective shifts.

SciPy's version does none of these, and its bookkeeping costs more than a three-spin gradient.
"""

import math
from collections.abc import Callable, Generator, Sequence

import numpy as np

from nmr_hbac.control.settings import SEARCH
from nmr_hbac.runtime.compiled import compiled

Evaluation = tuple[float, np.ndarray]
"""A function's value and its gradient."""


@compiled
def _direction(result: np.ndarray, moves: np.ndarray, changes: np.ndarray, products: np.ndarray, count: int) -> None:
    """The two-loop recursion, in place, over a ring of the latest `count` pairs."""
    memory = len(moves)
    shares = np.empty(memory)
    for loop in range(2):
        for k in range(min(count, memory)):
            slot = (count - 1 - k if loop == 0 else count - min(count, memory) + k) % memory
            along, added = (moves[slot], changes[slot]) if loop == 0 else (changes[slot], moves[slot])
            total = 0.0
            for i in range(len(result)):
                total += along[i] * result[i]
            factor = (shares[slot] if loop else 0.0) - total / products[slot, 0]
            shares[slot] = total / products[slot, 0]
            for i in range(len(result)):
                result[i] += factor * added[i]
        if loop == 0:
            for i in range(len(result)):
                result[i] *= products[(count - 1) % memory, 1]


class Minimizer:
    """One descent. `point` is always the best so far, and `value` its value, for the function last given."""

    def __init__(self, point: np.ndarray) -> None:
        self.point, self.value, self.iterations = point, math.inf, 0
        self._moves, self._changes = np.zeros((2, SEARCH.curvature_pairs, len(point)))
        self._products, self._count = np.ones((SEARCH.curvature_pairs, 2)), 0

    def run(self, function: Callable[[np.ndarray], Evaluation], iterations: int, enough: float = -math.inf) -> bool:
        """`descend` on a function. False means that the value is `enough`, or that no step helps any more."""
        return descend_together(lambda points: [function(points[0])], [self], iterations, enough)[0]

    def descend(self, iterations: int, enough: float) -> Generator[np.ndarray, Evaluation, bool]:
        """Take up to this many steps, or until the value is `enough`. It yields points, and is sent their results."""
        self.value, gradient = yield self.point
        for _ in range(iterations):
            if self.value <= enough or not gradient.any():
                return False
            found = yield from self._step(gradient)
            if found is None and self._count:
                self._count = 0
                found = yield from self._step(gradient)
            if found is None:
                return False
            gradient = found
            self.iterations += 1
        return self.value > enough

    def _step(self, gradient: np.ndarray) -> Generator[np.ndarray, Evaluation, np.ndarray | None]:
        """One search along the quasi-Newton direction, for the weak Wolfe conditions. Returns the new gradient."""
        direction = -gradient
        if self._count:
            _direction(direction, self._moves, self._changes, self._products, self._count)
        else:
            direction /= np.linalg.norm(direction)
        slope, length, overshot, accepted = float(gradient @ direction), 1.0, False, None
        for _ in range(SEARCH.line_search_trials if slope < 0 else 0):
            value, new = yield self.point + length * direction
            if not value <= self.value + 1e-4 * length * slope:
                if accepted:
                    break
                overshot, vertex = True, -slope * length**2 / (2 * (value - self.value - slope * length))
                length = min(max(vertex if math.isfinite(vertex) else 0.0, 0.1 * length), 0.6 * length)
                continue
            accepted = length, value, new
            if new @ direction >= 0.9 * slope or overshot:
                break
            length *= 3
        if accepted is None or accepted[1] >= self.value:
            return None
        length, value, new = accepted
        move, change = length * direction, new - gradient
        if (curvature := float(move @ change)) > 0:
            slot = self._count % SEARCH.curvature_pairs
            self._moves[slot], self._changes[slot] = move, change
            self._products[slot] = curvature, curvature / float(change @ change)
            self._count += 1
        self.point, self.value = self.point + move, value
        return new


def descend_together(
    evaluate: Callable[[list], list[Evaluation]], minimizers: Sequence[Minimizer], iterations: int, enough: float
) -> list[bool]:
    """`run` each minimizer as if alone, but evaluate the points that they ask for in one batch."""
    descents = [minimizer.descend(iterations, enough) for minimizer in minimizers]
    asked, moving = dict(enumerate(map(next, descents))), [False] * len(descents)
    while asked:
        for index, evaluation in zip(list(asked), evaluate(list(asked.values())), strict=True):
            try:
                asked[index] = descents[index].send(evaluation)
            except StopIteration as end:
                moving[index] = end.value
                del asked[index]
    return moving
