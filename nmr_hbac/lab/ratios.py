"""Each spin's integral in the rows of a data set, over that in a reference. No model of the experiment enters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmr_hbac.lab.assignment import Assigned
from nmr_hbac.lab.spectra import Spectra


@dataclass(frozen=True)
class RatioSettings:
    """An integral reaches a margin beyond each line, which is the same in the data and in the reference."""

    margins: tuple[float, ...] = (60.0, 25.0, 10.0, 5.0, 2.5, 1.3, 0.8)
    """In line widths. A wide one does not care if the lines' widths differ, and a narrow one holds less noise."""
    ample: float = 0.004
    """A margin is narrowed only while its noise is above this share of the ratio,"""
    agreement: float = 2.5
    """and while the ratio stays within so many errors of that with every wider one."""
    drift: float = 60.0
    """The lines may have moved by so many Hz between two data sets."""
    same_phase: float = 6.0
    """At one gain, a receiver repeats its phase from one data set to the next within so many degrees."""


RATIOS = RatioSettings()


class Ratio(NamedTuple):
    """One spin's. Errors are one standard deviation, from the noise alone."""

    values: np.ndarray
    """By row."""
    errors: np.ndarray
    reference_error: float
    """As a share of the reference."""
    ranges: list[tuple[float, float]]
    """Of the integral, in ppm of the data set."""


@dataclass(frozen=True, eq=False)
class Reference:
    """The `rows` of some spectra whose mean is the unit, and the lines of each spin in them."""

    spectra: Spectra
    rows: list[int]
    lines: Mapping[str, Assigned]


def ratios(spectra: Spectra, reference: Reference) -> dict[str, Ratio]:
    """By spin. If the spectra are not the reference's own, their common sign is still open: see `sign`."""
    drift = 0.0 if spectra is reference.spectra else _drift(spectra, reference)
    return {name: _ratio(spectra, reference, lines, drift) for name, lines in reference.lines.items()}


def _ranges(spectra: Spectra, lines: np.ndarray, margin: float) -> list[tuple[float, float]]:
    """In ppm, around lines that are given in Hz above the carrier. Ranges that would overlap are joined."""
    runs = np.split(lines, np.flatnonzero(np.diff(lines) > 2 * margin) + 1)
    ends = spectra.experiment.ppm(np.array([(run[0] - margin, run[-1] + margin) for run in runs]))
    return [(low, high) for low, high in ends.tolist()]


def _ratio(spectra: Spectra, reference: Reference, own: Assigned, drift: float) -> Ratio:
    def with_margin(margin: float) -> Ratio:
        ranges = _ranges(spectra, own.lines + drift, margin)
        values, errors = spectra.integrals(ranges)
        units, unit_errors = reference.spectra.integrals(_ranges(reference.spectra, own.lines, margin))
        unit = float(units[reference.rows].sum(axis=1).mean())
        error = float(np.linalg.norm(unit_errors[reference.rows])) / len(reference.rows) / abs(unit)
        return Ratio(values.sum(axis=1) / unit, np.linalg.norm(errors, axis=1) / abs(unit), error, ranges)

    edges = (one.experiment.spectral_width / 2 - np.abs(own.lines).max() for one in (spectra, reference.spectra))
    widest = min(own.room, 0.5 * min(edges))
    margins = dict.fromkeys(min(widths * own.width, widest) for widths in RATIOS.margins)
    found = [with_margin(margin) for margin in margins]
    # All rows together, along the pattern that the quietest integrals show.
    pattern = found[-1].values / (np.linalg.norm(found[-1].values) or 1.0)
    sizes = np.array([ratio.values @ pattern for ratio in found])
    errors = [np.hypot(np.linalg.norm(r.errors * pattern), r.reference_error * sizes[-1]) for r in found]
    chosen = 0
    for index in range(1, len(found)):
        agrees = (np.abs(sizes[:index] - sizes[index]) <= RATIOS.agreement * np.array(errors[:index])).all()
        if errors[chosen] <= RATIOS.ample * abs(sizes[-1]) or not agrees or errors[index] > errors[chosen]:
            break
        chosen = index
    return found[chosen]


def _drift(spectra: Spectra, reference: Reference) -> float:
    """How much higher above their carrier the lines lie in the spectra than in the reference, in Hz."""
    own, other = spectra.experiment, reference.spectra.experiment
    same_frequency = other.carrier_frequency - own.carrier_frequency
    lines = np.concatenate([assigned.lines for assigned in reference.lines.values()])
    lags = np.arange(-RATIOS.drift, RATIOS.drift, spectra.transform.step / 2)
    outline = spectra.outline()

    def scores(shifts: np.ndarray) -> np.ndarray:
        return np.interp(lines + shifts[:, None], spectra.transform.offsets, outline.heights, 0, 0).mean(axis=1)

    # One line of a doublet may have vanished, so that a drift by its splitting would fit as well. The smaller wins.
    found = scores(same_frequency + lags) * (1 - 0.2 * np.abs(lags) / RATIOS.drift)
    is_clear = found.max() > 1.3 * scores(np.array([same_frequency]))[0] and found.max() > 5 * outline.noise
    close = np.abs(lags) < min(assigned.width for assigned in reference.lines.values()) / 2
    best = lags[found.argmax()] if is_clear else lags[close][found[close].argmax()] if close.any() else 0.0
    return same_frequency + float(best)


def sign(spectra: Spectra, reference: Reference, name: str, ratio: Ratio) -> tuple[int, bool]:
    """The factor ±1 that the ratios of a separate data set still need, and whether the receiver's phase proves it.

    If not, the largest signal of the spin with this name and ratio is taken to be positive.
    """
    place, other = np.array([reference.lines[name].centre]), reference.spectra
    turn = np.angle(spectra.phase.correction(place) / other.phase.correction(place), deg=True)[0]
    if spectra.experiment.gain == other.experiment.gain and min(abs(turn), 180 - abs(turn)) < RATIOS.same_phase:
        return 1 if abs(turn) < 90 else -1, True
    return 1 if ratio.values[np.abs(ratio.values).argmax()] >= 0 else -1, False
