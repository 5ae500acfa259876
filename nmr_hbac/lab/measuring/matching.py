"""Which lines are which spin's, for a molecule whose shifts and couplings may be rough or not known at all."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.formats.skeleton import Skeleton
from nmr_hbac.lab.lines import Multiplet
from nmr_hbac.lab.measuring.line_shapes import fitted_peaks, maxima
from nmr_hbac.lab.measuring.patterns import Peaks, find_patterns, intensities
from nmr_hbac.lab.measuring.regions import Region, listing, part_of, prominent, reach, widest_coupling
from nmr_hbac.lab.measuring.settings import LISTING
from nmr_hbac.lab.settings import LINES
from nmr_hbac.lab.spectra import Spectra
from nmr_hbac.model.molecule import Molecule

# Costs are in units of one splitting that agrees with the molecule's coupling.
_ABSENT = 4.0
_TIE = 0.3
_KEPT = 150
_SEARCHED_PEAKS = 24
# In Hz: spins this close may share a multiplet, and a stated shift this close vouches for a centre.
_NEIGHBOURS = 40.0
_VOUCHED = 10.0


class Match(NamedTuple):
    """One spin's lines as a first-order multiplet. Each value is in Hz, and stands beside its error."""

    peaks: frozenset[int]
    centre: tuple[float, float]
    """Above 0 ppm."""
    splittings: dict[str, tuple[float, float]]
    """By the spin that causes it."""
    cost: float


@dataclass(frozen=True)
class Matched:
    matches: dict[str, Match]
    regions: list[Region]
    ambiguous: set[frozenset[str]]
    """The pairs of spins whose splitting might as well be another pair's."""
    unsure: set[str]
    """The spins whose lines may be only a part of their multiplet."""
    cautions: list[str]


def match_spins(
    spectra: Spectra, multiplets: Sequence[Multiplet], skeleton: Skeleton, at: Mapping[str, float], order: Sequence[str]
) -> Matched:
    """A spin is sought near its shift in `at` or in the molecule. Those without take the strongest multiplets.

    `order` lists spins by falling shift, and overrides the molecule's shifts.
    """
    molecule, folder, hertz = skeleton.molecule, spectra.experiment.folder, spectra.hertz_per_ppm
    isotope = spectra.experiment.nucleus
    names = list(molecule.with_isotope(isotope))
    stated = {name for name in names if skeleton.has(f"spins.{name}.shift") and name not in order}
    expected = {name: molecule.shift(name) / molecule.reference(isotope) * 1e6 for name in stated} | dict(at)
    free = [name for name in names if name not in expected]
    if len(free) > 1 and not set(free) <= set(order):
        raise InputError(
            f"{folder}: which lines are which spin's cannot be told, as {', '.join(free)} have no shift yet. List them "
            f"from left to right, as in --spins {','.join(free)}, or give rough shifts, as in --at {free[0]}=PPM. "
            f"{listing(prominent(multiplets))}"
        )
    search = _Search(spectra, multiplets, molecule, {name: shift * hertz for name, shift in expected.items()})
    solutions: list[tuple[float, dict[str, Match]]] = [(0.0, {})]
    for name in names:
        options = search.candidates(name)
        grown = [(cost + _ABSENT, found) for cost, found in solutions]
        grown += [
            (cost + option.cost + search.clash(name, option, found, order), found | {name: option})
            for cost, found in solutions
            for option in options
        ]
        solutions = sorted((one for one in grown if one[0] < math.inf), key=lambda one: one[0])[:_KEPT]
    least, best = solutions[0]
    if not best or not set(free) <= set(best):
        lacking = ", ".join(name for name in names if name not in best)
        raise InputError(
            f"{folder}: no lines were found for {lacking}. {listing(prominent(multiplets))} Correct the shifts, or "
            f"name the lines, as in --at {names[0]}=PPM."
        )
    absent = [name for name in names if name not in best]
    cautions = [f"no line of its own shows for {name} near {expected[name]:.3f} ppm." for name in absent]
    search.check_rivals(best)
    cautions += search.doubts(best)
    ambiguous = {
        frozenset((name, partner))
        for cost, other in solutions[1:]
        if cost < least + _TIE and {n: m.peaks for n, m in other.items()} == {n: m.peaks for n, m in best.items()}
        for name, match in best.items()
        for partner, splitting in match.splittings.items()
        if other[name].splittings.keys() and not _alike(splitting, other[name].splittings.get(partner))
        if len(other[name].splittings) == len(match.splittings)
    }
    regions = [Region(search.parts(match), match.centre[0] / hertz, name) for name, match in best.items()]
    unsure = {name for name in best if search.may_be_half(name, best)}
    return Matched(best, sorted(regions, key=lambda region: -region.shift), ambiguous, unsure, cautions)


def _alike(one: tuple[float, float], other: tuple[float, float] | None) -> bool:
    return other is not None and abs(one[0] - other[0]) < 3 * math.hypot(one[1], other[1]) + 0.01 * one[0]


class _Search:
    """The peaks of all multiplets, numbered by rising shift."""

    def __init__(
        self, spectra: Spectra, multiplets: Sequence[Multiplet], molecule: Molecule, expected: Mapping[str, float]
    ) -> None:
        self.spectra, self.multiplets, self.molecule = spectra, multiplets, molecule
        self.expected, clear = expected, prominent(multiplets)
        is_single = len(spectra.rows) == 1
        each = [(fitted_peaks if is_single and one in clear else maxima)(spectra, one) for one in multiplets]
        self.peaks = Peaks(*(np.concatenate(column) for column in zip(*each, strict=True)))
        self.owners = np.repeat(np.arange(len(each)), [len(one.places) for one in each])
        self.areas = self.peaks.heights * np.array([one.width for one in multiplets])[self.owners]
        self.areas /= self.areas.sum()
        # A coupling that the molecule leaves out splits each line further. Whole multiplets then stand for the lines.
        self.wholes = Peaks(*np.array([_as_one(one) for one in each]).T)

    def candidates(self, name: str) -> list[Match]:
        molecule, isotope, expected = self.molecule, self.spectra.experiment.nucleus, self.expected.get(name)
        couplings = {next(iter(set(c.spins) - {name})): c for c in molecule.couplings if name in c.spins}
        partners = {key: molecule.spins[key] for key in couplings}
        groups = {key: intensities(spin.size, spin.count) for key, spin in partners.items()}
        stated = {key: round(abs(c.J + 2 * molecule.constants(c).D), 3) for key, c in couplings.items()}
        protons = {key: LINES.widest_splitting for key in groups if isotope == partners[key].isotope == "1H"}
        usual = {key: widest_coupling(isotope, partners[key].isotope) for key in groups} | protons
        widest = {key: max(usual[key], 1.5 * stated[key]) for key in groups}
        distance = reach(isotope) * self.spectra.hertz_per_ppm
        window = distance + sum((1.5 * stated[key] or widest[key]) * (len(groups[key]) - 1) for key in groups) / 2
        rivals = (abs(place - (expected or 0)) for other, place in self.expected.items() if other != name)
        may_share = expected is not None and min(rivals, default=math.inf) < sum(stated.values()) + _NEIGHBOURS
        found: dict[object, Match] = {}
        for peaks, owners in ((self.peaks, np.arange(len(self.owners))), (self.wholes, self.owners)):
            near = np.flatnonzero(np.abs(peaks.places - (expected or 0)) < (math.inf if expected is None else window))
            chosen = np.sort(near[np.argsort(-peaks.heights[near])[:_SEARCHED_PEAKS]])
            few = Peaks(*(column[chosen] for column in peaks))
            for pattern in itertools.islice(find_patterns(few, groups, widest), 3000):
                centre, *values = zip(*(part.tolist() for part in pattern.solved(few)), strict=True)
                members = np.flatnonzero(np.isin(owners, chosen[pattern.members]))
                splittings, area = dict(zip(pattern.groups, values, strict=True)), float(self.areas[members].sum())
                cost = 0.5 * math.log(pattern.tilt(few)) + sum(
                    min(1.0, 4 * abs(math.log(max(value, 1e-9) / stated[key])) - 1)
                    if stated[key]
                    else value / 1e4 - 0.4
                    for key, (value, _) in splittings.items()
                )
                if expected is None:
                    cost += -1.5 * math.log(area) - 6
                elif abs(centre[0] - expected) < distance:
                    cost += 2 * abs(centre[0] - expected) / distance - 0.3 * math.log(area)
                else:
                    continue
                # Half of a multiplet has the wrong centre.
                share = area / self.areas[np.isin(self.owners, self.owners[members])].sum()
                cost += (1 - share) * (1 if may_share else 2 * _ABSENT)
                key = tuple(members), tuple((key, round(value, 1)) for key, (value, _) in splittings.items())
                found.setdefault(key, Match(frozenset(members.tolist()), centre, splittings, cost))
        return sorted(found.values(), key=lambda match: match.cost)[:_KEPT]

    def clash(self, name: str, match: Match, found: Mapping[str, Match], order: Sequence[str]) -> float:
        """What it costs beside the spins already found. Coupled spins share a splitting, as others hardly do."""
        cost = 0.0
        for other, theirs in found.items():
            is_ordered = name in order and other in order
            if match.peaks & theirs.peaks or (
                is_ordered and (order.index(name) < order.index(other)) != (match.centre > theirs.centre)
            ):
                return math.inf
            own, back = match.splittings.get(other), theirs.splittings.get(name)
            if own and back:
                cost += -2.0 if _alike(own, back) else 3.0
            elif own or back:
                cost += 1.5
        return cost

    def check_rivals(self, best: Mapping[str, Match]) -> None:
        """Where the lines that are left over could be those of a spin without a shift, nothing is guessed."""
        clear = prominent(self.multiplets)
        leftover = self.areas[
            self._left(best) & np.isin(self.owners, [self.multiplets.index(one) for one in clear])
        ].sum()
        for name, match in best.items():
            # A singlet might be the solvent, however tall it is.
            allowed = LISTING.rival * self.areas[list(match.peaks)].sum() if match.splittings else 0.0
            if name not in self.expected and leftover > allowed:
                raise InputError(
                    f"{self.spectra.experiment.folder}: there are more lines than the spins explain, so those of "
                    f"{name} cannot be told. {listing(clear)} Give the rough centre of each spin's, as in "
                    f"--at {name}=PPM."
                )

    def doubts(self, best: Mapping[str, Match]) -> Iterator[str]:
        for name, match in best.items():
            if self.may_be_half(name, best):
                yield (
                    f"lines like those of {name} lie beside them and are no spin's, so its shift and couplings are "
                    f"left out. Add any coupling that the molecule lacks, or give its centre: --at {name}=PPM."
                )
            for partner in self._unseen(name, match):
                yield f"{name} shows no splitting by {partner}, though the molecule couples them."

    def may_be_half(self, name: str, best: Mapping[str, Match]) -> bool:
        """Whether a spectrum has as many lines of like height nearby, and no stated shift vouches for the centre."""
        own, centre = list(best[name].peaks), best[name].centre[0]
        if len(self.spectra.rows) > 1 or abs(centre - self.expected.get(name, math.inf)) < _VOUCHED:
            return False
        near = np.abs(self.peaks.places - centre) < LISTING.widest_coupling
        alike = np.abs(np.log(self.peaks.heights / self.peaks.heights[own].mean())) < math.log(LISTING.roof)
        return bool(self.areas[self._left(best) & near & alike].sum() > 0.6 * self.areas[own].sum())

    def _left(self, best: Mapping[str, Match]) -> np.ndarray:
        return ~np.isin(np.arange(len(self.owners)), [peak for match in best.values() for peak in match.peaks])

    def parts(self, match: Match) -> tuple[Multiplet, ...]:
        """The multiplets, or the runs of peaks in them, that hold its peaks."""
        found = []
        for index, multiplet in enumerate(self.multiplets):
            own = [peak in match.peaks for peak in np.flatnonzero(self.owners == index)]
            for is_own, run in itertools.groupby(zip(own, multiplet.peaks, strict=True), lambda pair: pair[0]):
                found += [part_of(multiplet, [peak for _, peak in run])] if is_own else []
        return tuple(found)

    def _unseen(self, name: str, match: Match) -> Iterator[str]:
        """The spins of its own isotope, which cannot be decoupled, whose stated coupling should be resolved."""
        width, spins = self.peaks.widths[list(match.peaks)].max(), self.molecule.spins
        for coupling in (one for one in self.molecule.couplings if name in one.spins and abs(one.J) > 2 * width):
            partner = next(iter(set(coupling.spins) - {name}))
            is_alike = spins[partner].isotope == spins[name].isotope
            if is_alike and partner not in match.splittings and len(self.spectra.rows) == 1:
                yield partner


def _as_one(peaks: Peaks) -> tuple[float, float, float, float]:
    """A multiplet's centre, height, width and error. Its centre of gravity and its middle should agree."""
    centre = float(np.average(peaks.places, weights=peaks.heights))
    middle = float(peaks.places[0] + peaks.places[-1]) / 2
    return (
        middle,
        float(peaks.heights.sum()),
        float(peaks.widths.max()),
        math.hypot(peaks.errors.max(), centre - middle),
    )
