"""L-BFGS that asks for values and is told them, can be paused, and keeps its curvature when the objective shifts.

SciPy's version does none of these, and its bookkeeping costs more than a three-spin gradient.

A pulse's loss has a few stiff directions and many flat ones. A long memory learns the stiff ones, so the others can
take far longer steps than the usual scale s·y/y·y allows, which the stiffest set. The scale here is a running mean of
|s|/|y|, raised until some steps overshoot, and a step that does is kept as one more pair.

The pairs are held in single precision, which halves the time to read them. That only bends the direction a little:
points, values and the tests of a step are all in double precision.
"""

import math
from collections.abc import Callable, Generator, Sequence

import numpy as np

from nmr_hbac.control.settings import SEARCH
from nmr_hbac.runtime.compiled import compiled

Evaluation = tuple[float, np.ndarray]
"""A function's value and its gradient."""


_GROUP = 32
"""Rows are padded to a multiple of this many numbers, so that a vectorized loop over them leaves no remainder."""


@compiled
def _direction(
    point: np.ndarray,
    gradient: np.ndarray,
    pairs: np.ndarray,
    products: np.ndarray,
    count: int,
    scale: float,
    direction: np.ndarray,
    trial: np.ndarray,
) -> float:
    """Fill in the quasi-Newton direction and the point a whole step along it, and return the slope along it.

    This is the two-loop recursion over a ring of the latest `count` pairs, from `scale` times the identity. Each pass
    adds one row and multiplies by the next, and the last column of `products` is its scratch space.
    Without pairs, the direction is the steepest, and of length 1.
    """
    memory, square = len(products), 0.0
    for i in range(len(gradient)):
        square += gradient[i] * gradient[i]
    if not square > 0:
        return 0.0
    work, norm, kept = 2 * memory, math.sqrt(square), min(count, memory)
    for i in range(len(gradient)):
        pairs[work, i] = gradient[i] * (-1 / norm)
    added, factor = 0, np.float32(0)
    for k in range(2 * kept):
        back = k >= kept
        slot = (count - 2 * kept + k if back else count - 1 - k) % memory
        along, total = 2 * slot + back, np.float32(0)
        for i in range(pairs.shape[1]):
            value = pairs[work, i] + factor * pairs[added, i]
            total += value * pairs[along, i]
            pairs[work, i] = value
        share = total * products[slot, 0]
        added = 2 * slot + 1 - back
        factor = np.float32(products[slot, 2] / scale - share if back else -share)
        products[slot, 2] = share * products[slot, 1]
    slope, length = 0.0, scale * norm if count else 1.0
    for i in range(len(gradient)):
        direction[i] = length * (pairs[work, i] + factor * pairs[added, i])
        trial[i] = point[i] + direction[i]
        slope += gradient[i] * direction[i]
    return slope


@compiled
def _remember(
    direction: np.ndarray,
    length: float,
    old: np.ndarray,
    new: np.ndarray,
    pairs: np.ndarray,
    products: np.ndarray,
    slot: int,
) -> float:
    """Keep a move s and the gradient's change y in this slot, and return |s|/|y|; or only return 0, unless s·y > 0.

    Both are kept as unit vectors, with 1/cos of their angle and |s|/|y| in `products`.
    """
    moved = changed = curvature = 0.0
    for i in range(len(old)):
        change = new[i] - old[i]
        moved += direction[i] * direction[i]
        changed += change * change
        curvature += direction[i] * change
    if not (curvature > 0 and 0 < changed < math.inf):
        return 0.0
    by_move, by_change = 1 / math.sqrt(moved), 1 / math.sqrt(changed)
    for i in range(len(old)):
        pairs[2 * slot, i] = direction[i] * by_move
        pairs[2 * slot + 1, i] = (new[i] - old[i]) * by_change
    products[slot, 0], products[slot, 1] = 1 / (curvature * by_move * by_change), length * by_change / by_move
    return products[slot, 1]


def _aligned_rows(rows: int, size: int) -> np.ndarray:
    """Zeros in single precision, each row of at least `size` of them and at the start of a cache line."""
    width = -(-size // _GROUP) * _GROUP
    room = np.zeros(rows * width + 16, dtype=np.float32)
    first = -room.ctypes.data % 64 // 4
    return room[first : first + rows * width].reshape(rows, width)


class Minimizer:
    """One descent. `point` is always the best so far, and `value` its value, for the function last given."""

    def __init__(self, point: np.ndarray) -> None:
        self.point, self.value, self.iterations = point, math.inf, 0
        fitting = int(SEARCH.curvature_bytes / 8 / max(len(point), 1))
        memory = min(max(fitting, SEARCH.curvature_pairs[0]), SEARCH.curvature_pairs[1])
        # A move and a change of the gradient in turn, and a last row for the recursion to work in.
        self._pairs, self._products = _aligned_rows(2 * memory + 1, len(point)), np.ones((memory, 3))
        self._direction, self._count, self._scale, self._boldness = np.zeros(len(point)), 0, 1.0, 1.0

    def run(self, function: Callable[[np.ndarray], Evaluation], iterations: int, enough: float = -math.inf) -> bool:
        """`descend` on a function. False means that the value is `enough`, or that no step helps any more."""
        return descend_together(lambda points: [function(points[0])], [self], iterations, enough)[0]

    def descend(self, iterations: int, enough: float) -> Generator[np.ndarray, Evaluation, bool]:
        """Take up to this many steps, or until the value is `enough`. It yields points, and is sent their results."""
        self.value, gradient = yield self.point
        if gradient.shape != self.point.shape:
            raise ValueError(f"The gradient has the shape {gradient.shape}, but the point has {self.point.shape}.")
        for _ in range(iterations):
            if self.value <= enough:
                return False
            found = yield from self._step(gradient)
            if found is None and self._count and gradient.any():
                self._count, self._boldness = 0, 1.0
                found = yield from self._step(gradient)
            if found is None:
                return False
            gradient = found
            self.iterations += 1
        return self.value > enough

    def _aim(self, gradient: np.ndarray) -> tuple[float, np.ndarray]:
        """Set the direction, and return the slope along it and the point after a whole step."""
        trial, scale = np.empty(len(gradient)), self._scale * self._boldness
        pairs, products = self._pairs, self._products
        return _direction(self.point, gradient, pairs, products, self._count, scale, self._direction, trial), trial

    def _learn(self, length: float, old: np.ndarray, new: np.ndarray) -> bool:
        """Keep the curvature between the gradients at the ends of a step of this length, if it is positive."""
        slot = self._count % len(self._products)
        if ratio := _remember(self._direction, length, old, new, self._pairs, self._products, slot):
            self._count += 1
            self._scale *= (ratio / self._scale) ** (1 / min(self._count, SEARCH.scale_pairs))
        return ratio > 0

    def _step(self, gradient: np.ndarray) -> Generator[np.ndarray, Evaluation, np.ndarray | None]:
        """One search along the quasi-Newton direction, for the weak Wolfe conditions. Returns the new gradient."""
        (slope, trial), direction = self._aim(gradient), self._direction
        length, overshot, accepted = 1.0, False, None
        for attempt in range(SEARCH.line_search_trials):
            if not slope < 0:
                break
            value, new = yield trial
            fell = value <= self.value + 1e-4 * length * slope
            if attempt == 0 and self._count:
                self._boldness *= SEARCH.bolder if fell else SEARCH.less_bold
                self._boldness = min(max(self._boldness, SEARCH.boldness[0]), SEARCH.boldness[1])
                if not fell and math.isfinite(value) and self._learn(length, gradient, new):
                    slope, trial = self._aim(gradient)
                    continue
            if fell:
                accepted = length, value, new, trial
                if overshot or new.dot(direction) >= 0.9 * slope:
                    break
                length *= 3
            elif accepted:
                break
            else:
                overshot, vertex = True, -slope * length**2 / (2 * (value - self.value - slope * length))
                length = min(max(vertex if math.isfinite(vertex) else 0.0, 0.1 * length), 0.6 * length)
            trial = self.point + length * direction
        if accepted is None or accepted[1] >= self.value:
            return None
        length, self.value, new, self.point = accepted
        self._learn(length, gradient, new)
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
