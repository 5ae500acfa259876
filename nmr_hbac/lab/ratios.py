"""Each spin's integral in the rows of a data set, over that in a reference. No model of the experiment enters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from nmr_hbac.formats.bruker_data import Experiment
from nmr_hbac.lab.assignment import Assigned
from nmr_hbac.lab.integration import Pattern, squared_up
from nmr_hbac.lab.spectra import Spectra, process


@dataclass(frozen=True)
class RatioSettings:
    """An integral reaches a margin beyond each line, which is the same in the data and in the reference.

    The ratio is the weighted mean over several margins that has the least error.
    """

    margins: tuple[float, ...] = (60.0, 25.0, 10.0, 5.0, 2.5, 1.3, 0.8)
    """In line widths. A wide one does not care if the lines' widths differ, and a narrow one holds less noise."""
    width_change: float = 0.3
    """The share by which a line's width may differ between two data sets. It is assumed."""
    other_shape: float = 0.03
    """And the share of its tails that a change of width does not describe."""
    own_noise: float = 0.1
    """The share of an integral's variance that is taken to be its baseline's, and not shared with the others."""
    baseline: float = 0.0004
    """The share of an integral that a crooked baseline adds, for each line width of its margin."""
    drift: float = 60.0
    """The lines may have moved by so many Hz between two data sets."""
    like_first_order: float = 120.0
    """Two data sets differ in first-order phase by less than so many degrees across the spectrum."""
    same_phase: float = 1.5
    """A signal counts as inverted only if its phase is opposite within so many degrees, beside the noise,"""
    like_phase: float = 10.0
    """but as upright within so many. Both are assumed of a receiver."""


RATIOS = RatioSettings()


class Sign(Enum):
    """What shows the sign that all ratios of a data set share."""

    PROVED = "a thermal row of its own"
    UPRIGHT = "its receiver phase is that of the reference"
    INVERTED = "its receiver phase is opposite to the reference's, so {name} is taken to be inverted"
    UNKNOWN = "its receiver phase is not the reference's, so the largest signal of {name} is taken to be positive"


class Ratio(NamedTuple):
    """One spin's. Errors are one standard deviation."""

    values: np.ndarray
    """By row."""
    errors: np.ndarray
    """From the noise of each row."""
    reference_error: float
    """What all rows share, as a share of their values: the reference's noise, and a difference in line shape."""
    ranges: list[tuple[float, float]]
    """Of the integral that weighs most, in ppm of the data set."""


@dataclass(frozen=True, eq=False)
class Reference:
    """The `rows` of some spectra whose mean is the unit, and the lines of each spin in them."""

    spectra: Spectra
    rows: list[int]
    lines: Mapping[str, Assigned]


def of_rows(data: Experiment, rows: list[int]) -> Spectra:
    """The mean of rows without pulses, upright. Only they show the receiver's phase for certain.

    Other rows may have dispersive lines, from coherences that no crusher removes.
    """
    return process(replace(data, fids=data.fids[rows].mean(axis=0, keepdims=True)))


def phased_like(data: Experiment, reference: Reference, idle_rows: list[int], *, alike: bool) -> Spectra:
    """With the phase that its `idle_rows` show, or else all rows, from the reference's if the two were set up `alike`.

    Distant lines leave the first order open by half a turn between them, so one far from the reference's is not taken.
    """
    own = of_rows(data, idle_rows) if idle_rows else process(data, reference.spectra.phase if alike else None)
    first_order = reference.spectra.phase.first
    if abs(own.phase.first - first_order) * data.spectral_width > RATIOS.like_first_order:
        own = process(own.experiment, first_order=first_order)
    if not idle_rows:
        drift = _drift(own, reference)
        own = squared_up(own, (Pattern(spin.lines + drift, spin.width) for spin in reference.lines.values()))
    return process(data, own.phase)


def ratios(spectra: Spectra, reference: Reference) -> dict[str, Ratio]:
    """By spin. If the spectra are not the reference's own, their common sign is still open: see `sign`."""
    drift = 0.0 if spectra is reference.spectra else _drift(spectra, reference)
    return {name: _ratio(spectra, reference, lines, drift) for name, lines in reference.lines.items()}


def _ratio(spectra: Spectra, reference: Reference, own: Assigned, drift: float) -> Ratio:
    edges = (one.experiment.spectral_width / 2 - np.abs(own.lines).max() for one in (spectra, reference.spectra))
    widest = min(own.room, 0.5 * min(edges))
    margins = np.unique(np.minimum(np.array(RATIOS.margins) * own.width, widest))
    pattern, moved = Pattern(own.lines, own.width), Pattern(own.lines + drift, own.width)
    values, errors = moved.integrals(spectra, margins)
    units, unit_errors = (part[:, reference.rows] for part in pattern.integrals(reference.spectra, margins))
    unit = units.mean(axis=1, keepdims=True)
    values, errors = values / unit, errors / np.abs(unit)
    reference_errors = np.linalg.norm(unit_errors, axis=1) / np.abs(units.sum(axis=1))
    # The noise of all rows together, as a share of the signals that the quietest integrals show.
    size = values[0] @ values[0] + errors[0] @ errors[0]
    noise = np.hypot(reference_errors, np.linalg.norm(errors * values[0], axis=1) / size)
    slopes = np.array([pattern.tail_slope(margin) for margin in margins])
    unsure = np.hypot(RATIOS.other_shape * slopes, RATIOS.baseline * (1 + margins / own.width))
    systematic = np.outer(slopes, slopes) * RATIOS.width_change**2 + np.diag(unsure**2)
    weights = np.linalg.solve(_nested(noise) + systematic, np.ones(len(margins)))
    weights /= weights.sum()
    return Ratio(
        weights @ values,
        np.sqrt([weights @ _nested(row) @ weights for row in errors.T]),
        float(np.sqrt(weights @ (_nested(reference_errors) + systematic) @ weights)),
        moved.ranges(spectra, margins[weights.argmax()]),
    )


def _nested(errors: np.ndarray) -> np.ndarray:
    """The covariance of ever wider integrals: two share the noise of the narrower, but for their baselines'."""
    variances = np.maximum.accumulate(errors) ** 2
    return (1 - RATIOS.own_noise) * np.minimum.outer(variances, variances) + RATIOS.own_noise * np.diag(variances)


def _drift(spectra: Spectra, reference: Reference) -> float:
    """How much higher above their carrier the lines lie in the spectra than in the reference, in Hz."""
    own, other = spectra.experiment, reference.spectra.experiment
    same_frequency = other.carrier_frequency - own.carrier_frequency
    lines = np.concatenate([assigned.lines for assigned in reference.lines.values()])
    lags = np.arange(-RATIOS.drift, RATIOS.drift, spectra.transform.step / 2)
    # A dispersive line has no height at its own place, but its magnitude has.
    transform = spectra.transform
    taper = transform.taper(transform.smoothing)
    heights = np.linalg.norm(transform(transform.components * taper), axis=0)
    noise = float(transform.noise.mean()) * transform.noise_of(taper)

    def scores(shifts: np.ndarray) -> np.ndarray:
        return np.interp(lines + shifts[:, None], transform.offsets, heights, 0, 0).mean(axis=1)

    # One line of a doublet may have vanished, so that a drift by its splitting would fit as well. The smaller wins.
    found = scores(same_frequency + lags) * (1 - 0.2 * np.abs(lags) / RATIOS.drift)
    is_clear = found.max() > 1.3 * scores(np.array([same_frequency]))[0] and found.max() > 5 * noise
    close = np.abs(lags) < min(assigned.width for assigned in reference.lines.values()) / 2
    best = lags[found.argmax()] if is_clear else lags[close][found[close].argmax()] if close.any() else 0.0
    return same_frequency + float(best)


def sign(spectra: Spectra, reference: Reference, found: Mapping[str, Ratio]) -> tuple[int, Sign]:
    """The factor ±1 that the ratios of a separate data set still need, and what shows it.

    The first spin's largest signal is positive, unless the receiver's phase is then just opposite to the reference's.
    """
    name, ratio = next(iter(found.items()))
    factor = 1 if ratio.values[np.abs(ratio.values).argmax()] >= 0 else -1
    place = np.array([reference.lines[name].centre])
    turn = abs(
        np.angle(factor * spectra.phase.correction(place) / reference.spectra.phase.correction(place), deg=True)[0]
    )
    is_opposite = 180 - turn < RATIOS.same_phase + np.degrees(2 * ratio.reference_error)
    if is_opposite and spectra.experiment.gain == reference.spectra.experiment.gain:
        return -factor, Sign.INVERTED
    return factor, Sign.UNKNOWN if turn > RATIOS.like_phase else Sign.UPRIGHT
