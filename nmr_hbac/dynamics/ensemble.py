"""Which members of a sample to simulate: for a mean that has converged, and for the worst case."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from nmr_hbac.physics.sample import Axis, Member, member_at
from nmr_hbac.runtime.jobs import map_jobs
from nmr_hbac.runtime.status_line import note

MAX_POINTS = 1024


def sobol(dimensions: int, count: int) -> np.ndarray:
    """So many points of the unit cube, evenly spread and the same in every run."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, seed=0).random_base2(math.ceil(math.log2(count)))[:count]


def extreme_members(axes: list[Axis], most: int) -> list[Member]:
    """Where the worst result is looked for: corners of the spreads first, then edges and points within.

    Past `most` members, each family is thinned by a seeded draw.
    """
    if not axes:
        return []
    random, count = np.random.default_rng(0), len(axes)
    fields = np.array([axis.kind == "b1" for axis in axes])

    def grid(levels: tuple[float, ...], mask: np.ndarray, limit: int) -> list[tuple[float, ...]]:
        if len(levels) ** int(mask.sum()) <= limit:
            return list(itertools.product(*(levels if free else (0.5,) for free in mask)))
        return [tuple(np.where(mask, random.choice(levels, count), 0.5)) for _ in range(limit)]

    points = [(0.0,) * count, (1.0,) * count, *grid((0.0, 1.0), np.ones(count, bool), most // 2)]
    points += grid((0.0, 0.5, 1.0), fields, most // 2) + grid((0.0, 0.5, 1.0), ~fields, most // 4)
    points += [(share,) * count for share in (0.25, 0.75)] + grid((0.25, 0.75), fields, most // 8)
    return [member_at(axes, point) for point in list(dict.fromkeys(points))[:most]]


class Average(NamedTuple):
    """A `mean` over so many `points`."""

    mean: np.ndarray
    points: int
    change: float
    """How far the last doubling of the points moved the result, as a share of its scale."""


def _fejer(count: int) -> np.ndarray:
    """The weights of Fejér's second rule on 0..1, at the nodes sin²(πk/2n) for k = 1 to n − 1."""
    angles, odd = np.pi * np.arange(1, count) / count, np.arange(1, count, 2)
    return 2 / count * np.sin(angles) * (np.sin(np.outer(angles, odd)) @ (1 / odd))


@cache
def _nested_rules(dimensions: int) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Points in the unit cube, and for each power of two the weights of a rule on the first so many."""
    counts = [2**power for power in range(1, MAX_POINTS.bit_length())]
    if dimensions > 1:
        return sobol(dimensions, MAX_POINTS), {count: np.full(count, 1 / count) for count in counts}
    ranks = np.array(sorted(range(1, MAX_POINTS), key=lambda k: -math.gcd(k, MAX_POINTS)))
    weights = {count: _fejer(count)[ranks[: count - 1] * count // MAX_POINTS - 1] for count in counts}
    return np.sin(np.pi / 2 * ranks[:, None] / MAX_POINTS) ** 2, weights


def average(
    axes: list[Axis],
    value: Callable[[Member], np.ndarray],
    base: Member,
    *,
    longest_pulse: float,
    tolerance: float,
    scale: Callable[[np.ndarray], np.ndarray],
    most: int = MAX_POINTS,
) -> Average:
    """The mean of `value` over the axes, with the points doubled until it holds still against its `scale`.

    One axis takes Fejér's rule over its quantiles, whose uneven points cannot fall in step with a beat and which
    reaches into a line's wings. Several axes take Sobol points. The points start closer than 1/`longest_pulse`, the
    width of the finest feature that a pulse can have. Two rules can agree by chance, so the doubling before the last
    must have been small too. It ends at `most` points.
    """
    if not axes:
        return Average(value(base), 1, 0.0)

    def values(points: Iterable[Iterable[float]]) -> list[np.ndarray]:
        return map_jobs(lambda shares: value(member_at(axes, shares, base)), points)

    if len(axes) == 1 and axes[0].weights:
        shares = np.array(axes[0].weights) / sum(axes[0].weights)
        return Average(shares @ np.array(values((np.cumsum(shares) - shares / 2)[:, None])), len(shares), 0.0)

    fewest = 4 * longest_pulse * max(axis.span for axis in axes)
    fewest = min(max(fewest, 32 if longest_pulse else 8), MAX_POINTS)
    points, rules = _nested_rules(len(axes))
    sums: dict[int, Any] = dict.fromkeys(rules, 0.0)
    done, coarse, change = 0, None, math.inf
    for count, weights in rules.items():
        while done < len(weights):
            # One member goes first, alone, so that it fills the caches that the others share.
            note(f"{done} members of the sample")
            batch = slice(done, min(done + 16, len(weights)) if done else 1)
            found = np.array(values(points[batch]))
            sums, done = {n: total + np.tensordot(rules[n][batch], found, 1) for n, total in sums.items()}, batch.stop
        mean, earlier = sums.pop(count), change
        if coarse is not None:
            change = float(np.nanmax(np.abs(mean - coarse) / np.maximum(scale(mean), 1e-300)))
        if count >= most or (count >= fewest and change < tolerance and earlier < 10 * tolerance):
            break
        coarse = mean
    return Average(mean, done, change)
