"""A finished sequence over the spreads: a map of B1 and offset, and the worst case."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nmr_hbac.control.resolution import Resolution
from nmr_hbac.design.check_costs import exact_work, survey_work
from nmr_hbac.design.settings import CHECKS
from nmr_hbac.design.survey import Survey, size_of
from nmr_hbac.dynamics.ensemble import extreme_members
from nmr_hbac.dynamics.simulation import Experiment, Simulation
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.sample import NOMINAL, Member, line_axes, member_at, spread_axes

_LINE_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
_MOST_POINTS = 400
_SETTLED_ROUNDS = 200
_PROBES = (
    *itertools.product((0, 1), repeat=2),
    (0, 0.5),
    (1, 0.5),
    (0.5, 0),
    (0.5, 1),
    *itertools.product((0.2, 0.8), repeat=2),
)


def _affordable(survey: Survey, fewest: int, most: int, members_each: int = 1) -> int:
    """How many points a check may take, if each is a mean over `members_each`."""
    size = size_of(survey.experiment)
    exact = CHECKS.exact_members_work / exact_work(*size, members_each)
    return int(np.clip(max(exact, survey_work(*size) / survey.work if survey.resolutions else 0), fewest, most))


@dataclass(frozen=True, eq=False)
class RobustnessMap:
    """The target's polarization in single molecules, with one B1 scale (rows) and offset (columns) on all channels."""

    b1: np.ndarray
    offsets: np.ndarray
    reached: np.ndarray
    error: float = 0.0
    """The largest that was found at a few of its points, as a share of the result. 0 by the exact engine."""


def _grid(
    experiment: Experiment, spectrometer: Spectrometer, points: int
) -> tuple[np.ndarray, np.ndarray, list[Member]]:
    """Over twice the spreads, or a little more than the T2* line within its cut. Without pulses, one point."""
    system, driven = experiment.system, experiment.sequence.channels
    if not driven:
        return np.ones(1), np.zeros(1), [Member()]
    shaped = [isotope for isotope in driven if system.channels[isotope].rotating] or driven
    names = system.with_isotope(*shaped)
    field = max(2 * spectrometer.channel(isotope).b1_spread for isotope in shaped) or 0.1
    reach = max(2 * spectrometer.channel(isotope).offset_spread for isotope in shaped)
    line = max(1.2 * system.spins[name].half_width * min(system.spins[name].line_cut, 5) for name in names)
    reach = max(reach, line) or 0.05 / max(pulse.duration for pulse in experiment.sequence.pulses)
    rows, columns = (5, 61) if line and points >= 305 else (9, 7) if points >= 63 else (5, 5) if points >= 8 else (5, 2)
    b1, offsets = 1 + min(field, 0.95) * np.linspace(-1, 1, rows), reach * np.linspace(-1, 1, columns)
    members = [
        Member(dict.fromkeys(experiment.sequence.channels, s), dict.fromkeys(names, o)) for s in b1 for o in offsets
    ]
    return b1, offsets, members


def _worst_on_lines(survey: Survey, members: list[Member]) -> float:
    """A mean over a line is costly, so only those members get one that do worst on a sample of it."""
    lines, count = line_axes(survey.experiment.system), _affordable(survey, 3, CHECKS.suspects, 100)
    if len(members) > count:
        samples = [member_at(lines, [share] * len(lines), member) for member in members for share in _LINE_SHARES]
        results = survey.reached(samples).reshape(len(members), -1).mean(axis=1)
        members = [members[index] for index in np.argsort(results, kind="stable")[:count]]
    return float(survey.experiment.reached(members).min())


def _suspects(survey: Survey, spectrometer: Spectrometer) -> list[Member]:
    """The members among which the worst is sought."""
    system, driven = survey.experiment.system, survey.experiment.sequence.channels
    count = _affordable(survey, 6, CHECKS.suspects, len(_LINE_SHARES) if line_axes(system) else 1)
    return extreme_members(spread_axes(system, spectrometer, driven), count)


class Scan(NamedTuple):
    """The results of the members of the map and of the suspects."""

    robustness: RobustnessMap
    suspects: np.ndarray
    """Empty where each needs a mean over a line."""
    nominal: float


def _scan(survey: Survey, spectrometer: Spectrometer) -> Scan:
    experiment = survey.experiment
    b1, offsets, mapped = _grid(experiment, spectrometer, _affordable(survey, 0, _MOST_POINTS))
    suspects = [] if line_axes(experiment.system) else _suspects(survey, spectrometer)
    found = survey.reached([*mapped, *suspects, NOMINAL])
    robustness = RobustnessMap(b1, offsets, found[: len(mapped)].reshape(len(b1), -1), survey.error)
    return Scan(robustness, found[len(mapped) : -1], float(found[-1]))


def _calibrated(experiment: Experiment, spectrometer: Spectrometer) -> Survey:
    """On the map's corners, and for a small system also between them and within."""
    b1, offsets, mapped = _grid(experiment, spectrometer, _MOST_POINTS)
    places = _PROBES[: len(_PROBES) if experiment.system.size <= CHECKS.small_levels else 4]
    probes = [mapped[round(y * (len(b1) - 1)) * len(offsets) + round(x * (len(offsets) - 1))] for y, x in places]
    return Survey.calibrated(experiment, probes, len(mapped) + CHECKS.suspects)


class Calibration(NamedTuple):
    """What a `Survey` has learnt, in a form that can be pickled."""

    resolutions: list[Resolution]
    """The kernel's for each pulse. There are none if the exact engine has to do its work."""
    error: float


def early_calibration(experiment: Experiment, spectrometer: Spectrometer, *, settled: bool) -> Calibration | None:
    """That of a large system. It is made while the exact engine still finds the rounds of a `settled` sequence."""
    if experiment.system.size <= CHECKS.small_levels:
        return None
    rounds = _SETTLED_ROUNDS if settled else experiment.sequence.rounds
    survey = _calibrated(experiment.with_sequence(replace(experiment.sequence, rounds=rounds)), spectrometer)
    return Calibration(list((survey.resolutions or {}).values()), survey.error)


def trusted_scan(
    experiment: Experiment, spectrometer: Spectrometer, result: Simulation, early: Calibration | None
) -> tuple[Survey, Scan]:
    """By the kernel if it agrees with the nominal `result`, and else by the exact engine."""
    if early:
        resolutions = dict(zip(experiment.sequence.pulses, early.resolutions, strict=False))
        survey = Survey(experiment, resolutions or None, early.error)
    else:
        survey = _calibrated(experiment, spectrometer)
    scan = _scan(survey, spectrometer)
    if not survey.resolutions:
        return survey, scan
    if abs(scan.nominal - result.reached) >= CHECKS.least_agreement * abs(result.reached):
        return Survey(experiment), _scan(Survey(experiment), spectrometer)
    error = max(survey.error, abs(scan.nominal / result.reached - 1))
    return replace(survey, error=error), scan._replace(robustness=replace(scan.robustness, error=error))


def worst_case(survey: Survey, spectrometer: Spectrometer, result: Simulation, found: np.ndarray) -> float:
    """Over the spreads. Of the suspects `found`, the exact engine confirms those that may be the worst."""
    if not (members := _suspects(survey, spectrometer)):
        return result.reached
    if result.line:
        return min(result.reached, _worst_on_lines(survey, members))
    if survey.resolutions:
        few, many = CHECKS.confirmed
        lowest = np.argsort(found, kind="stable")[
            : few if survey.experiment.system.size > CHECKS.small_levels else many
        ]
        doubt = 2 * max(survey.error, CHECKS.rounds_tolerance) * abs(result.reached)
        found = np.array(survey.confirmed([members[k] for k in lowest if found[k] <= found.min() + doubt]))
    return min(result.reached, float(found.min()))
