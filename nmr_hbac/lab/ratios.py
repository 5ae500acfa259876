"""Each spin's integral in the rows of a data set, over that in a reference. No model of the experiment enters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.formats.bruker_data import Experiment
from nmr_hbac.lab.assignment import Assigned
from nmr_hbac.lab.integration import Integrals, Pattern
from nmr_hbac.lab.spectra import Phase, Spectra, Transform, process


@dataclass(frozen=True)
class RatioSettings:
    """A ratio is the weighted mean, over integrals of several widths, that has the least error."""

    reach: float = 40.0
    """In line widths, of the baseline on each side of a line."""
    most_tails: int = 2
    taller: float = 2.5
    least_bend: float = 2e-3
    """The tails of so many other peaks join the baseline, if they are that much taller and would add this share.

    They add noise too.
    """
    width_change: float = 0.3
    """The share by which a line's width may differ between two data sets. It is assumed."""
    other_shape: float = 0.03
    """And the share of its tails that a change of width does not describe."""
    faint: float = 5.0
    """A signal of fewer errors than this says little about its phase or its place."""
    phase_error: float = 0.04
    """In radians. A multiplet shows its own phase only if strong coupling cannot have turned it by more."""
    drift: float = 400.0
    """The lines may have moved by so many Hz between two data sets,"""
    usual_drift: float = 60.0
    """but beyond so many a match must be clearly better."""
    same_phase: float = 1.0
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


class Compared(NamedTuple):
    """A data set against its reference."""

    spectra: Spectra
    ratios: dict[str, Ratio]
    """By spin."""
    sign: Sign
    drift: float
    """By how many Hz the frequencies of its lines are higher."""


def of_rows(data: Experiment, rows: list[int]) -> Spectra:
    """The mean of rows without pulses, upright. Other rows may have lines that are missing or dispersive."""
    return process(replace(data, fids=data.fids[rows].mean(axis=0, keepdims=True)))


def compare(data: Experiment, reference: Reference, idle_rows: list[int], *, alike: bool) -> Compared:
    """`idle_rows` have no pulse but the read. Data sets that were set up `alike` have nearly one receiver phase."""
    thermal = reference.spectra
    transform = thermal.transform if data is thermal.experiment else Transform(data)
    same_frequency = thermal.experiment.carrier_frequency - data.carrier_frequency
    shift = 0.0 if data is thermal.experiment else _shift(data, transform, reference, same_frequency)
    # A shorter FID has other lines, so the longer one is cut to it.
    duration = min(transform.times[-1], thermal.transform.times[-1])
    patterns = {name: _pattern(name, data, reference, shift, duration) for name in reference.lines}
    units = {name: Integrals(thermal.transform, thermal.phase, one, duration) for name, one in patterns.items()}
    moved = {name: one.moved(shift) for name, one in patterns.items()}
    own = {name: Integrals(transform, thermal.phase, one, duration) for name, one in moved.items()}
    upright = {name: float(np.angle(one.amplitudes[reference.rows].sum())) for name, one in units.items()}
    if idle_rows:
        turns = {name: float(np.angle(one.amplitudes[idle_rows].sum())) - upright[name] for name, one in own.items()}
    else:
        gaps = np.diff(sorted(one.centre for one in reference.lines.values()))
        widest = max(np.ptp(one.lines) for one in patterns.values())
        turns = _turns(own, upright, widest / gaps.min(initial=np.inf))

    def ratio(name: str) -> Ratio:
        values, unit = own[name].absorptive(upright[name] + turns[name]), units[name].absorptive(upright[name])
        return _ratio(values, own[name], unit[reference.rows], units[name], reference.rows, data, moved[name])

    first, sign = next(iter(own)), Sign.PROVED if idle_rows else Sign.UPRIGHT
    if not (idle_rows or alike):
        is_opposite, sign = _sign(ratio(first), turns[first], same_gain=data.gain == thermal.experiment.gain)
        turns = {name: turn + np.pi * is_opposite for name, turn in turns.items()}
    phase = Phase(thermal.phase.zero + float(np.degrees(turns[first])), thermal.phase.first)
    spectra = thermal if data is thermal.experiment else process(data, phase)
    return Compared(spectra, {name: ratio(name) for name in own}, sign, shift - same_frequency)


def _pattern(name: str, data: Experiment, reference: Reference, shift: float, duration: float) -> Pattern:
    own = reference.lines[name]
    windows = (reference.spectra.experiment, own.lines), (data, own.lines + shift)
    edge = min(0.49 * experiment.spectral_width - np.abs(lines).max() for experiment, lines in windows)
    width = max(own.width, 1.2 / duration)
    if edge < width:
        raise InputError(
            f"{data.folder}: the lines of {name} lie at or beyond the edge of its spectrum. Check SW and O1."
        )
    reach = min(RATIOS.reach * width, own.distances.min(initial=np.inf) / 2, edge)
    # About the share of an integral that the curvature of each other peak's dispersive tail would add.
    bends = own.heights * (own.heights > RATIOS.taller) * (reach / own.distances) ** 2 * width / own.distances
    worst = np.argsort(-bends)[: RATIOS.most_tails]
    return Pattern(own.lines, width, reach, own.others[worst[bends[worst] > RATIOS.least_bend]])


def _turns(own: Mapping[str, Integrals], upright: Mapping[str, float], mixing: float) -> dict[str, float]:
    """By how many radians each spin's phase differs from the reference's. All may be wrong by π together.

    The dispersive parts cancel in the sum of all lines. Within one multiplet, up to the share `mixing` of them is left.
    """
    amplitudes = {name: one.amplitudes * np.exp(-1j * upright[name]) for name, one in own.items()}
    noise = {name: RATIOS.faint**2 * one.covariance[0, 0] * np.sum(one.noise**2) for name, one in own.items()}

    def square(names: list[str], left: float) -> complex:
        """That of the sum of these spins' lines, over all rows, or 0 if it does not show a phase."""
        lines = np.hstack([amplitudes[name] for name in names])
        total = np.sum(lines.sum(axis=1) ** 2)
        dispersive = np.abs((lines * np.exp(-0.5j * np.angle(total))).imag).sum(axis=1)
        doubt = sum(noise[name] for name in names) + np.sum((left * dispersive / RATIOS.phase_error) ** 2)
        return complex(total) if abs(total) > doubt else 0j

    squares = {name: square([name], mixing) for name in own}
    common = float(np.angle(max(squares.values(), key=abs) or square(list(own), 0.0))) / 2
    return {name: common + float(np.angle(one * np.exp(-2j * common) or 1)) / 2 for name, one in squares.items()}


def _ratio(
    values: np.ndarray,
    own: Integrals,
    unit: np.ndarray,
    units: Integrals,
    rows: list[int],
    data: Experiment,
    at: Pattern,
) -> Ratio:
    """`values` and `unit` are (row, margin), and the latter has only the reference's `rows`."""
    values, scales = values / unit.mean(axis=0), np.outer(unit.mean(axis=0), unit.mean(axis=0))
    of_rows = own.covariance / scales
    shape = RATIOS.width_change**2 * np.outer(own.slopes, own.slopes) + np.diag((RATIOS.other_shape * own.slopes) ** 2)
    shared = units.covariance / scales * np.sum(units.noise[rows] ** 2) / len(rows) ** 2 + shape
    # The noise of all rows together counts as a share of the signals that the quietest integrals show.
    sizes = values[:, 0] ** 2 + of_rows[0, 0] * own.noise**2
    weights = np.linalg.solve(shared + of_rows * (sizes @ own.noise**2) / sizes.sum() ** 2, np.ones(len(shape)))
    weights /= weights.sum()
    ranges = [(low, high) for low, high in data.ppm(at.spans(at.margins[weights.argmax()])).tolist()]
    errors = own.noise * np.sqrt(weights @ of_rows @ weights)
    return Ratio(values @ weights, errors, float(np.sqrt(weights @ shared @ weights)), ranges)


def _shift(data: Experiment, transform: Transform, reference: Reference, same_frequency: float) -> float:
    """How much higher above their carrier the lines lie in the data than in the reference, in Hz."""
    # The size of the spectrum's slope peaks on a line of any phase, and has short tails.
    window = transform.taper(transform.smoothing) * np.clip(transform.times, 0, None)
    noise = float(transform.noise.mean()) * transform.noise_of(window)
    heights = np.linalg.norm(transform(transform.components * window), axis=0) / (RATIOS.faint * noise)

    def best(shifts: np.ndarray, places: np.ndarray, weights: np.ndarray | float, unseen: float) -> float:
        found = np.interp(places + shifts[:, None], transform.offsets, heights, 0, 0)
        index = int((np.log1p(found).sum(axis=1) * weights).argmax())
        return float(shifts[index]) if found[index].max() > 1 else unseen

    # The lines keep their frequencies, or their shifts if the lock was set anew.
    first = next(iter(reference.lines.values()))
    thermal, step = reference.spectra.experiment, transform.step / 2
    usual = np.array([same_frequency, thermal.carrier - data.carrier])
    shifts = np.add.outer(usual, np.arange(-RATIOS.drift, RATIOS.drift, step)).ravel()
    # One line of a doublet may have vanished, so that a drift by its splitting would fit as well. The smaller wins.
    drifts = np.abs(shifts[:, None] - usual).min(axis=1)
    coarse = best(
        shifts, np.append(first.lines, first.others), 1 - 0.3 * drifts / (drifts + RATIOS.usual_drift), same_frequency
    )
    lines = np.concatenate([own.lines for own in reference.lines.values()])
    width = min(own.width for own in reference.lines.values())
    fine = best(coarse + np.linspace(-width, width, 41), lines, 1.0, coarse)
    # Less than a point of the spectrum is no evidence of a drift.
    return next((float(shift) for shift in usual if abs(fine - shift) < 1.5 * step), fine)


def _sign(ratio: Ratio, turn: float, *, same_gain: bool) -> tuple[bool, Sign]:
    """Whether all ratios are to be negated, and what shows their sign then. `turn` is in radians.

    The first spin's largest signal is positive, unless the receiver's phase is then just opposite to the reference's.
    """
    is_negative = bool(ratio.values[np.abs(ratio.values).argmax()] < 0)
    degrees = abs(np.angle(np.exp(1j * (turn + np.pi * is_negative)), deg=True))
    if same_gain and 180 - degrees < RATIOS.same_phase + np.degrees(2 * ratio.reference_error):
        return not is_negative, Sign.INVERTED
    return is_negative, Sign.UNKNOWN if degrees > RATIOS.like_phase else Sign.UPRIGHT
