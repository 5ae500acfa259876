"""Find the peaks of a data set, and the multiplets that they form."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from nmr_hbac.lab.settings import LINES
from nmr_hbac.lab.spectra import Outline, Spectra


class Peak(NamedTuple):
    """A maximum of the outline. Its shift and its full width at half height are in ppm."""

    shift: float
    height: float
    width: float


@dataclass(frozen=True)
class Multiplet:
    """Peaks that are integrated together, by rising shift. A singlet is a multiplet of one peak."""

    peaks: tuple[Peak, ...]
    span: tuple[float, float]
    """The range of its integral, in ppm. It ends at its foot, or in the valley to the next multiplet."""

    @property
    def shift(self) -> float:
        return float(np.average([peak.shift for peak in self.peaks], weights=[peak.height for peak in self.peaks]))

    @property
    def height(self) -> float:
        return max(peak.height for peak in self.peaks)

    @property
    def width(self) -> float:
        """That of its tallest peak."""
        return max(self.peaks, key=lambda peak: peak.height).width


def find_multiplets(spectra: Spectra) -> list[Multiplet]:
    """By rising shift. Smoother outlines add the broad lines that the noise hides in the sharpest one.

    Lines that a one-bond coupling has split stay apart: only the molecule can say that they are one spin's.
    """
    multiplets = _Search(spectra, spectra.outline()).multiplets()
    for smoothing in (4, 16):
        if spectra.transform.smoothing / smoothing > 48 * spectra.transform.dwell:
            multiplets += [
                broad
                for broad in _Search(spectra, spectra.outline(smoothing)).multiplets()
                if not any(broad.span[0] < known.span[1] and known.span[0] < broad.span[1] for known in multiplets)
            ]
    return sorted(multiplets, key=lambda multiplet: multiplet.shift)


def in_step(spectra: Spectra, first: tuple[float, float], second: tuple[float, float]) -> bool:
    """Whether two integrals are proportional from row to row, to within their noise or a few percent."""
    if len(spectra.rows) == 1:
        return True
    values, errors = spectra.integrals([first, second])
    sizes = np.linalg.norm(values, axis=0)
    difference = np.linalg.norm(values[:, 0] / sizes[0] - values[:, 1] / sizes[1])
    return bool(difference < LINES.same_rows + 1.5 * np.linalg.norm(errors / sizes))


class _Search:
    """The peaks of one outline, numbered by rising shift, and grouped from the tallest down."""

    def __init__(self, spectra: Spectra, outline: Outline) -> None:
        self.spectra, self.curve = spectra, outline.heights
        self.spacing = spectra.ppm[1] - spectra.ppm[0]
        # Where the signal is strong, the baseline's own unevenness exceeds the noise.
        self.floor = max(outline.noise, float(np.median(self.curve[spectra.empty])) / 1.5)
        nearby = ndimage.maximum_filter1d(self.curve, 2 * round(12 * outline.resolution) + 1)
        least = np.maximum(max(LINES.height * self.floor, LINES.faintest * self.curve.max()), LINES.side_lobe * nearby)
        prominence = np.maximum(LINES.prominence * outline.noise, least / 2)
        tops, found = signal.find_peaks(self.curve, height=least, prominence=prominence)
        # The bend of the baseline at the edges is no line, but a tall peak there is one.
        real = spectra.transform.inner[tops] | (found["prominences"] > 0.2 * self.curve.max())
        self.tops, self.prominences = tops[real], found["prominences"][real]
        self.heights = self.curve[self.tops]
        self.widths = signal.peak_widths(self.curve, self.tops)[0]
        self.taken = np.zeros(len(self.tops), bool)

    def multiplets(self) -> list[Multiplet]:
        groups = []
        for seed in np.argsort(-self.heights):
            # A ripple on the skirt of a taller line starts no multiplet of its own.
            if not self.taken[seed] and self.prominences[seed] > LINES.own_share * self.heights[seed]:
                members = sorted([*self._grow(seed, -1), seed, *self._grow(seed, 1)])
                low, high = self._foot(members[0], -1, LINES.skirt), self._foot(members[-1], 1, LINES.skirt)
                small = self.heights < self.heights[seed] / LINES.multiplet_ratio
                self.taken |= small & (low <= self.tops) & (self.tops <= high)
                self.taken[members[0] : members[-1] + 1] = True
                groups.append(members)
        groups.sort()
        ends = [[self._foot(group[0], -1, LINES.foot), self._foot(group[-1], 1, LINES.foot)] for group in groups]
        for index in range(1, len(groups)):
            valley = self._valley(groups[index - 1][-1], groups[index][0])
            ends[index - 1][1], ends[index][0] = min(ends[index - 1][1], valley), max(ends[index][0], valley)
        ppm = self.spectra.ppm
        return [
            Multiplet(tuple(map(self._peak, group)), (float(ppm[low]), float(ppm[high])))
            for group, (low, high) in zip(groups, ends, strict=True)
        ]

    def _grow(self, seed: int, side: int) -> list[int]:
        """The peaks on one side that overlap their neighbour, or are near it and in step with the seed."""
        members, last, other = [], seed, seed + side
        while 0 <= other < len(self.tops) and not self.taken[other]:
            least = max(self.heights[last] / LINES.multiplet_ratio, LINES.outermost * self.heights[seed])
            if self.heights[other] >= least:
                apart = abs(self.tops[other] - self.tops[last])
                valley = self.curve[self._valley(last, other)] / self.heights[[last, other]].min()
                overlap = valley > LINES.valley and apart < 3 * self.widths[[last, other]].min()
                near = apart * self.spectra.transform.step <= LINES.widest_splitting
                if not (overlap or (near and in_step(self.spectra, self._core(last), self._core(other)))):
                    break
                members.append(last := other)
            other += side
        return members

    def _valley(self, one: int, other: int) -> int:
        left, right = sorted(self.tops[[one, other]])
        return int(left + self.curve[left:right].argmin())

    def _foot(self, peak: int, side: int, share: float) -> int:
        """The point on one side at which a peak has fallen to that share of its height, or into the noise."""
        nearest, furthest = (round(widths * self.widths[peak]) for widths in LINES.reach)
        points = np.clip(self.tops[peak] + side * np.arange(nearest, furthest + 1), 0, len(self.curve) - 1)
        low = self.curve[points] < max(share * self.heights[peak], 2 * self.floor)
        return int(points[low.argmax() if low.any() else -1])

    def _core(self, peak: int) -> tuple[float, float]:
        shift, _, width = self._peak(peak)
        return shift - width, shift + width

    def _peak(self, peak: int) -> Peak:
        top = self.tops[peak]
        before, at, after = np.log(np.maximum(self.curve[top - 1 : top + 2], 1e-3 * self.curve[top]))
        shift = self.spectra.ppm[top] + self.spacing * (before - after) / (2 * (before - 2 * at + after) or 1)
        return Peak(float(shift), float(self.curve[top]), float(self.widths[peak] * self.spacing))
