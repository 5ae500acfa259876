"""What to integrate: the lines that stand out, those at given shifts, or those of a molecule's spins."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.lab.lines import Multiplet, Peak, in_step
from nmr_hbac.lab.measuring.results import Ranges
from nmr_hbac.lab.measuring.settings import LISTING
from nmr_hbac.lab.spectra import Spectra


@dataclass(frozen=True)
class Region:
    """Multiplets that are integrated together, by rising shift."""

    multiplets: tuple[Multiplet, ...]
    shift: float
    spin: str | None = None

    @property
    def ranges(self) -> Ranges:
        return [multiplet.span for multiplet in self.multiplets]

    @property
    def cores(self) -> Ranges:
        """Narrow ranges about the peaks. They hold less noise and less of the neighbours, but feel a drift."""
        ranges: Ranges = []
        for multiplet in self.multiplets:
            for peak in multiplet.peaks:
                low, high = np.clip(peak.shift + np.array([-1, 1]) * multiplet.width, *multiplet.span).tolist()
                ranges.append((ranges.pop()[0] if ranges and low < ranges[-1][1] else low, high))
        return ranges


def integral(spectra: Spectra, ranges: Ranges) -> tuple[np.ndarray, float]:
    """By row, and the noise of one row."""
    values, errors = spectra.integrals(ranges)
    return values.sum(axis=1), float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


class Tails:
    """What the lines of a series put into each other's integrals, if they are Lorentzian."""

    def __init__(self, spectra: Spectra, regions: Sequence[Region], multiplets: Sequence[Multiplet]) -> None:
        parts = list(dict.fromkeys(part for region in regions for part in region.multiplets))
        peaks = {peak for part in parts for peak in part.peaks}
        self.spectra, self.sources = (
            spectra,
            parts + [one for one in prominent(multiplets) if peaks.isdisjoint(one.peaks)],
        )
        self.integrals = spectra.integrals(one.span for one in self.sources).values

    def within(self, region: Region, ranges: Ranges) -> np.ndarray:
        """By row, the other lines' part of an integral."""
        shares = [
            0.0 if one in region.multiplets else _area(one, ranges) / _area(one, [one.span]) for one in self.sources
        ]
        return self.integrals @ shares


def _area(multiplet: Multiplet, ranges: Ranges) -> float:
    shifts, heights, _ = np.array(multiplet.peaks).T
    angles = np.arctan(2 * (np.array(ranges)[:, :, None] - shifts) / multiplet.width)
    return float(np.sum(np.diff(angles, axis=1) * heights)) or 1e-300


def reach(isotope: str) -> float:
    """How far from a stated shift a spin's lines are looked for, in ppm."""
    return LISTING.proton_reach if isotope == "1H" else LISTING.reach


def widest_coupling(*isotopes: str) -> float:
    is_light = all(re.fullmatch(r"\d+[HCN]", isotope) for isotope in isotopes)
    return LISTING.widest_coupling if is_light else LISTING.widest_heavy_coupling


def prominent(multiplets: Sequence[Multiplet]) -> list[Multiplet]:
    """Without satellites and traces of impurities, by rising shift."""
    tallest = sorted(multiplets, key=lambda multiplet: -multiplet.height)[: LISTING.most_lines]
    least = LISTING.faint * min((multiplet.height for multiplet in tallest[:2]), default=0.0)
    return [multiplet for multiplet in multiplets if multiplet in tallest and multiplet.height >= least]


def listing(multiplets: Iterable[Multiplet]) -> str:
    """A sentence for messages."""
    tallest = sorted(multiplets, key=lambda multiplet: -multiplet.height)[:10]
    shifts = sorted((multiplet.shift for multiplet in tallest), reverse=True)
    return f"The tallest lines are at {', '.join(f'{shift:.3f}' for shift in shifts)} ppm."


def regions_at(spectra: Spectra, multiplets: Sequence[Multiplet], shifts: Sequence[float]) -> list[Region]:
    """For each shift the multiplet there, the lines of a wide multiplet about it, or else the nearest line.

    Shifts that name different peaks of one multiplet share it out.
    """
    spectra.integrals((shift, shift) for shift in shifts)
    chosen = [_named(spectra, multiplets, shift) for shift in shifts]
    regions = []
    for shift, own in zip(shifts, chosen, strict=True):
        if len(own) > 1:
            regions.append(Region(own, (own[0].shift + own[-1].shift) / 2))
            continue
        rivals = [other for other, theirs in zip(shifts, chosen, strict=True) if theirs == own]
        peaks = [peak for peak in own[0].peaks if min(rivals, key=lambda other: abs(other - peak.shift)) == shift]
        part = part_of(own[0], peaks) if peaks else own[0]
        places = [part.shift, *(peak.shift for peak in part.peaks)]
        regions.append(Region((part,), min(places, key=lambda place: abs(place - shift))))
    return regions


def part_of(multiplet: Multiplet, peaks: Sequence[Peak]) -> Multiplet:
    """Some neighbouring peaks of a multiplet. Their range ends halfway to the next."""
    below = [(peak.shift + peaks[0].shift) / 2 for peak in multiplet.peaks if peak.shift < peaks[0].shift]
    above = [(peak.shift + peaks[-1].shift) / 2 for peak in multiplet.peaks if peak.shift > peaks[-1].shift]
    return replace(
        multiplet, peaks=tuple(peaks), span=(max([multiplet.span[0], *below]), min([multiplet.span[1], *above]))
    )


def _named(spectra: Spectra, multiplets: Sequence[Multiplet], shift: float) -> tuple[Multiplet, ...]:
    def distance(multiplet: Multiplet) -> float:
        return max(0.0, multiplet.peaks[0].shift - shift, shift - multiplet.peaks[-1].shift)

    nucleus, hertz = spectra.experiment.nucleus, spectra.hertz_per_ppm
    clear, nearest = prominent(multiplets), min(multiplets, key=distance)
    # A shift that is typed to a few digits may miss its line by this much.
    slack = reach(nucleus) / 20
    if nearest in clear and distance(nearest) <= max(nearest.width, 2 / hertz):
        return (nearest,)
    near = [one for one in clear if abs(one.shift - shift) * hertz < 0.75 * widest_coupling(nucleus)]
    pairs = [
        (low, high)
        for low in near
        for high in near
        if low.shift < shift < high.shift
        and abs((low.shift + high.shift) / 2 - shift) < min(slack + 0.02 * (high.shift - low.shift), distance(low) / 4)
        and len(low.peaks) == len(high.peaks)
        and max(low.height, high.height) < LISTING.roof * min(low.height, high.height)
        and in_step(spectra, low.span, high.span)
    ]
    if pairs:
        # The pairs of one multiplet are alike in height. Others lie about the shift by chance.
        inner = min(pairs, key=lambda pair: pair[1].shift - pair[0].shift)[0].height
        alike = (one for pair in pairs if 1 / LISTING.roof < pair[0].height / inner < LISTING.roof for one in pair)
        return tuple(sorted(set(alike), key=lambda multiplet: multiplet.shift))
    if distance(nearest) > nearest.width:
        nearest = min(clear, key=distance)
    if distance(nearest) > max(reach(nucleus) / 2, nearest.width):
        raise InputError(
            f"{spectra.experiment.folder}: there is no line at {shift:g} ppm. {listing(clear)} Check --at."
        )
    return (nearest,)
