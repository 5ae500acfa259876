"""Which peaks of a reference spectrum are which spin's, among those of solvents and impurities."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from nmr_hbac.lab.lines import Multiplet
from nmr_hbac.lab.spectra import Spectra
from nmr_hbac.model.molecule import Molecule


@dataclass(frozen=True)
class AssignmentSettings:
    """Frequencies are in Hz."""

    proton_reach: float = 0.15
    reach: float = 2.0
    """How far from its stated shift a line is looked for, in ppm: solvent, pH and referencing move it by less."""
    least_reach: float = 50.0
    coupling_error: float = 0.32
    """The share by which a splitting may differ from the stated one: more than a diagnosis tries."""
    slack: float = 5.0
    """What couplings that the molecule leaves out, and strong coupling, may add to a line's place."""
    roof: float = 3.0
    """The outermost lines of a thermal multiplet differ in height by less than this factor."""


ASSIGNMENT = AssignmentSettings()


@dataclass(frozen=True, eq=False)
class Assigned:
    """One spin's lines, in Hz above the carrier."""

    centre: float
    lines: np.ndarray
    width: float
    """Of the tallest, at half height, as the smoothed spectrum shows it."""
    others: np.ndarray
    """The places of all other peaks."""
    heights: np.ndarray
    """Theirs, over that of its tallest."""

    @property
    def distances(self) -> np.ndarray:
        """From each other peak to the nearest of its lines."""
        return np.abs(self.others[:, None] - self.lines).min(axis=1)


def assign(
    spectra: Spectra, multiplets: list[Multiplet], molecule: Molecule, expected: Mapping[str, float]
) -> dict[str, Assigned]:
    """The spins that are found near their `expected` heights above the carrier. Any that share a peak are left out."""
    hertz, experiment = spectra.hertz_per_ppm, spectra.experiment
    owners = np.array([index for index, multiplet in enumerate(multiplets) for _ in multiplet.peaks], int)
    peaks = [peak for multiplet in multiplets for peak in multiplet.peaks]
    places = np.array([peak.shift * hertz - experiment.carrier for peak in peaks])
    heights = np.array([peak.height for peak in peaks])
    found: dict[str, tuple[float, np.ndarray, np.ndarray]] = {}
    for name, place in expected.items():
        usual = ASSIGNMENT.proton_reach if molecule.spins[name].isotope == "1H" else ASSIGNMENT.reach
        others = (abs(place - other) / 2 for key, other in expected.items() if key != name)
        reach = min([max(usual * hertz, ASSIGNMENT.least_reach), *others])
        lines = _best_pattern(list(_patterns(molecule, name)), place, reach, places, heights)
        if lines is not None:
            near = np.abs(places[:, None] - lines).min(axis=1) <= ASSIGNMENT.slack + 0.03 * np.ptp(lines)
            own = np.isin(owners, owners[near])
            found[name] = (lines.min() + lines.max()) / 2, lines, own
    claims = sum(own.astype(int) for _, _, own in found.values())
    return {
        name: _assigned(centre, lines, own, places, heights, [multiplets[index] for index in set(owners[own])], hertz)
        for name, (centre, lines, own) in found.items()
        if np.max(claims * own) == 1
    }


def _assigned(
    centre: float,
    lines: np.ndarray,
    own: np.ndarray,
    places: np.ndarray,
    heights: np.ndarray,
    multiplets: list[Multiplet],
    hertz: float,
) -> Assigned:
    """A line of the pattern that shows no peak still counts: cooling may bring it out of the noise."""
    tallest = max(multiplets, key=lambda multiplet: multiplet.height)
    unseen = np.abs(lines[:, None] - places[own]).min(axis=1) > ASSIGNMENT.slack
    lines = np.sort(np.append(places[own], lines[unseen]))
    centre = float(lines[0] + lines[-1]) / 2 if len(multiplets) == 1 else centre
    return Assigned(centre, lines, tallest.width * hertz, places[~own], heights[~own] / tallest.height)


def _patterns(molecule: Molecule, name: str) -> Iterator[np.ndarray]:
    """A spin's first-order lines about its shift: fully coupled, and then with ever more isotopes decoupled."""
    foreign = set(molecule.isotopes) - {molecule.spins[name].isotope}
    for decoupled in (set(), foreign & {"1H"}, foreign, set(molecule.isotopes)):
        yield _pattern(molecule, name, decoupled)


def _pattern(molecule: Molecule, name: str, decoupled: Collection[str]) -> np.ndarray:
    lines = np.zeros(1)
    for coupling in (coupling for coupling in molecule.couplings if name in coupling.spins):
        partner = molecule.spins[next(other for other in coupling.spins if other != name)]
        constants, steps = molecule.constants(coupling), (partner.size - 1) * partner.count
        if partner.isotope not in decoupled:
            splitting = (constants.J + 2 * constants.D) * (np.arange(steps + 1) - steps / 2)
            lines = np.unique(np.add.outer(lines, splitting).round(1))
    return lines


def _is_neighbour(pair: np.ndarray, expected: float, span: float) -> bool:
    """Whether one of two peaks lies just at the expected centre, and the other not at the expected distance."""
    return bool(np.abs(pair - expected).min() < ASSIGNMENT.slack < abs(np.ptp(pair) - span))


def _best_pattern(
    patterns: list[np.ndarray], expected: float, reach: float, places: np.ndarray, heights: np.ndarray
) -> np.ndarray | None:
    """The widest pattern whose outermost lines are two peaks of like height, stretched between the nearest such two.

    Failing that, the nearest peak.
    """
    for pattern in patterns:
        if (span := float(np.ptp(pattern))) < 2 * ASSIGNMENT.slack:
            break
        near = np.flatnonzero(np.abs(places - expected) <= reach + span)
        pairs = [
            (abs((places[low] + places[high]) / 2 - expected) + abs(places[high] - places[low] - span), low, high)
            for low, high in itertools.combinations(near, 2)
            if abs(places[high] - places[low] - span) <= ASSIGNMENT.coupling_error * span
            and abs((places[low] + places[high]) / 2 - expected) <= reach
            and not _is_neighbour(places[[low, high]], expected, span)
            and heights[[low, high]].max() <= ASSIGNMENT.roof * heights[[low, high]].min()
        ]
        if pairs:
            _, low, high = min(pairs)
            # A small coupling that was decoupled leaves a pattern of nearly the same span.
            pattern = min(patterns, key=lambda other: abs(np.ptp(other) - (places[high] - places[low])))
            return np.interp(pattern, [pattern.min(), pattern.max()], places[[low, high]])
    distances = np.abs(places - expected)
    if not len(places) or distances.min() > reach:
        return None
    nearest = int(distances.argmin())
    # A coupling that the molecule leaves out puts a twin as far away on the other side.
    twins = np.abs(places + places[nearest] - 2 * expected) < 2 * ASSIGNMENT.slack
    twins &= np.abs(np.log(heights / heights[nearest])) < np.log(ASSIGNMENT.roof)
    return np.unique(np.append(places[twins], places[nearest]))
