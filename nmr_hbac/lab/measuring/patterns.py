"""First-order multiplets among a set of peaks: which peaks, which centre and which splittings. All in Hz."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nmr_hbac.lab.measuring.settings import LISTING

Intensities = tuple[float, ...]
"""Of the equally spaced lines into which one group of equivalent spins splits a line."""


class Peaks(NamedTuple):
    """By rising place."""

    places: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    errors: np.ndarray
    """Of the places."""


class Pattern(NamedTuple):
    """Each of its lines lies on a peak, and several may share one."""

    groups: tuple[str, ...]
    """What causes each splitting."""
    steps: np.ndarray
    """Lines × splittings: how many of each lie between the line and the lowest."""
    intensities: np.ndarray
    members: np.ndarray
    """The peak of each line."""
    splittings: tuple[float, ...]

    def tilt(self, peaks: Peaks) -> float:
        """The factor by which the heights stray from the pattern's."""
        expected = np.bincount(self.members, self.intensities)
        ratios = peaks.heights[: len(expected)][expected > 0] / expected[expected > 0]
        return float(ratios.max() / ratios.min())

    def solved(self, peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the splittings by least squares, and their errors."""
        design = np.column_stack([np.ones(len(self.steps)), self.steps - self.steps.max(axis=0) / 2])
        inverse, places = np.linalg.pinv(design), peaks.places[self.members]
        residuals = places - design @ inverse @ places
        scatter = math.sqrt(residuals @ residuals / max(1, len(places) - design.shape[1]))
        errors = np.linalg.norm(inverse * np.hypot(peaks.errors[self.members], scatter), axis=1)
        if len(set(self.members)) < len(places):
            # Lines that share a peak may lie apart by a good part of its width.
            errors[1:] = np.hypot(errors[1:], 0.25 * peaks.widths[self.members].mean())
        return inverse @ places, errors


def intensities(levels: int, count: int) -> Intensities:
    """For so many equivalent spins, each with so many levels."""
    return tuple(np.polynomial.polynomial.polypow(np.ones(levels), count).real.tolist())


def find_patterns(peaks: Peaks, groups: Mapping[str, Intensities], widest: Mapping[str, float]) -> Iterator[Pattern]:
    """Every pattern that some of the groups make, each with a splitting up to its `widest`."""

    def grow(pattern: Pattern, names: Sequence[str]) -> Iterator[Pattern]:
        if pattern.tilt(peaks) < LISTING.assigned_roof:
            yield pattern
        for index, name in enumerate(names):
            gaps = peaks.places - peaks.places[pattern.members[0]]
            for gap in gaps[(gaps > 0) & (gaps <= widest[name])]:
                if wider := _split(pattern, peaks, name, groups[name], float(gap)):
                    yield from grow(wider, names[index + 1 :])

    for lowest in range(len(peaks.places)):
        yield from grow(_singlet(lowest), list(groups))


_MULTIPLICITIES = [
    *((name, intensities(2, count)) for count, name in enumerate(("d", "t", "q", "quint", "sext", "sept"), 1)),
    ("t", intensities(3, 1)),
    ("quint", intensities(3, 2)),
]


def simplest_pattern(peaks: Peaks) -> Pattern | None:
    """The one of at most three splittings that accounts for all the peaks. Its groups are "d", "t", "q" and so on."""
    patterns = [_singlet(0)]
    for _ in range(4):
        whole = [one for one in patterns if len(set(one.members)) == len(peaks.places)]
        if whole := [one for one in whole if one.tilt(peaks) < LISTING.roof]:
            return min(whole, key=lambda one: one.tilt(peaks))
        patterns = [
            wider
            for one in patterns
            for gap in _next_gaps(one, peaks)
            for name, group in _MULTIPLICITIES
            if (wider := _split(one, peaks, name, group, gap))
        ]
    return None


def _next_gaps(pattern: Pattern, peaks: Peaks) -> list[float]:
    """The next larger splitting leads to the first peak that is left over, or to one below it that is too tall."""
    left = sorted(set(range(len(peaks.places))) - set(pattern.members))
    gaps = peaks.places[1 : left[0] + 1] - peaks.places[0] if left else ()
    return [float(gap) for gap in gaps if gap > max(pattern.splittings, default=0.0)]


def _singlet(peak: int) -> Pattern:
    return Pattern((), np.zeros((1, 0)), np.ones(1), np.array([peak]), ())


def _split(pattern: Pattern, peaks: Peaks, name: str, group: Intensities, splitting: float) -> Pattern | None:
    """The pattern with one more splitting, upwards from its lines, if there is a peak for each new line."""
    counts = np.arange(len(group))
    places = np.add.outer(splitting * counts, peaks.places[pattern.members]).ravel()
    members = np.abs(places[:, None] - peaks.places).argmin(axis=1)
    slack = np.minimum(0.5 * peaks.widths[members] + 0.05 * min(splitting, 20.0), 0.35 * splitting)
    if (np.abs(places - peaks.places[members]) > slack).any():
        return None
    steps = np.column_stack([np.tile(pattern.steps, (len(group), 1)), np.repeat(counts, len(pattern.steps))])
    weights = np.outer(group, pattern.intensities).ravel()
    return Pattern((*pattern.groups, name), steps, weights, members, (*pattern.splittings, splitting))
