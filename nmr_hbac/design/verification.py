"""Checks of a finished sequence, by the Lindblad equation: spreads, waits, QuTiP, and where polarization is lost."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nmr_hbac.design.check_costs import exact_work, survey_work
from nmr_hbac.design.settings import CHECKS
from nmr_hbac.design.survey import Survey, size_of
from nmr_hbac.design.tolerances import MISALIGNMENT, RfCheck, Tolerances, rf_checks, tolerances
from nmr_hbac.dynamics.ensemble import extreme_members
from nmr_hbac.dynamics.nominal import remembering
from nmr_hbac.dynamics.simulation import FEW_POINTS, Experiment, Simulation, not_settled
from nmr_hbac.dynamics.uncertainty import band, band_of
from nmr_hbac.errors import HbacWarning, warn
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.sample import NOMINAL, Member, line_axes, member_at, spread_axes, tilted_members
from nmr_hbac.runtime.jobs import map_jobs
from nmr_hbac.scheduling.attribution import Mechanisms, mechanisms
from nmr_hbac.scheduling.goal import Goal
from nmr_hbac.scheduling.prediction import Prediction

# The most levels for which QuTiP's solver repeats all rounds, and the first.
_WHOLE_BY_QUTIP = 8
_START_BY_QUTIP = 32
_LARGEST_WITH_STEADY_STATE = 32
_LINE_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
_MOST_POINTS = 400
_LONGER = (1.0, 1.0001, 1.00023, 1.00057)


def settle(experiment: Experiment) -> None:
    """Give it enough rounds to come near the steady state."""
    if not experiment.settle():
        warn(not_settled(experiment.sequence))


class Nominal(NamedTuple):
    """A plain simulation, and what it would reach with fewer imperfections."""

    result: Simulation
    coherent: float
    """Without relaxation during the pulses."""
    perfect: float
    """With perfect gates."""
    steady: float
    """With those, in the steady state."""


def nominal(experiment: Experiment, ideal: Sequence, *, settled: bool) -> Nominal:
    """With the sequence's own rounds, or with so many that it has `settled`. `ideal` has a gate for each pulse.

    All runs share the exponentials of the waits, and each pulse meets each state only once.
    """
    with remembering(experiment) as (own, without_relaxation):
        if settled:
            settle(own)
        result = own.simulate(steady=experiment.system.size <= _LARGEST_WITH_STEADY_STATE)
        coherent = without_relaxation.with_sequence(own.sequence).simulate(whole_line=False).reached
    gates = experiment.with_sequence(replace(ideal, rounds=result.sequence.rounds))
    gates.longest_pulse = 0.0
    perfect = gates.simulate(steady=True, whole_line=False)
    steady = perfect.steady_state[result.molecule.target] if perfect.steady_state else perfect.reached
    return Nominal(result, coherent, perfect.reached, steady)


def _affordable(survey: Survey, fewest: int, most: int, members_each: int = 1) -> int:
    """How many points a check may take, if each is a mean over `members_each`."""
    size = size_of(survey.experiment)
    exact = CHECKS.exact_members_work / exact_work(*size, members_each)
    return int(np.clip(max(exact, survey_work(*size) / survey.work if survey.resolutions else 0), fewest, most))


def _with_longer_waits(survey: Survey, factors: tuple[float, ...]) -> np.ndarray:
    runs = survey.runs([NOMINAL] * len(factors), factors, CHECKS.fine_tolerance)
    return np.array([run.reached for run in runs])


def wait_sensitivity(survey: Survey, result: Simulation) -> float:
    """The share by which the `result` changes when every wait is 0.01 % longer."""

    def reached(own: Experiment) -> float:
        return own.averaged(line_axes(own.system), most=FEW_POINTS).run.reached

    if survey.for_only(1).resolutions:
        plain, longer = _with_longer_waits(survey, _LONGER[:2])
    else:
        plain = reached(survey.experiment) if result.line and result.line.points > FEW_POINTS else result.reached
        longer = reached(survey.experiment.with_longer_delays(_LONGER[1]))
    return float(abs(longer / plain - 1)) if plain else 0.0


def wait_ripple(molecule: Molecule, sequence: Sequence) -> float:
    """The largest such change over several small steps, on a fixed sample of the T2* lines."""
    experiment, lines = Experiment(molecule, sequence), line_axes(molecule)
    members = [member_at(lines, [share] * len(lines)) for share in (np.arange(48 if lines else 1) + 0.5) / 48]

    def reached(factor: float) -> float:
        return float(np.mean([experiment.with_longer_delays(factor).run(member).reached for member in members]))

    survey = Survey.rough(experiment).for_only(len(_LONGER))
    values = _with_longer_waits(survey, _LONGER) if survey.resolutions else np.array(map_jobs(reached, _LONGER))
    return float(np.ptp(values) / abs(values[0])) if values[0] else 0.0


class Confirmation(NamedTuple):
    """QuTiP's solver beside our own, over so many rounds."""

    rounds: int
    difference: float
    """Between the engines, as a share of the largest polarization."""


def confirm_with_qutip(molecule: Molecule, sequence: Sequence) -> Confirmation | None:
    """Both engines on the nominal molecule: all rounds of a small system, the first of a middling one, else nothing."""
    if (levels := (experiment := Experiment(molecule, sequence)).system.size) > _START_BY_QUTIP:
        return None
    from nmr_hbac.dynamics.qutip_engine import QutipEngine

    if levels > _WHOLE_BY_QUTIP:
        sequence = replace(sequence, rounds=min(sequence.rounds, 1))
    runs = experiment.with_sequence(sequence).run(), Experiment(molecule, sequence, QutipEngine).run()
    fast, slow = (np.vstack([run.rounds, run.final]) for run in runs)
    return Confirmation(sequence.rounds, float(np.abs(fast - slow).max() / np.abs(slow).max()))


def loss_budget(played: Nominal, worst: float) -> dict[str, float]:
    """What each cause takes on the way from ε∞ to the worst case. The entries add up, and depend on their order."""
    result, coherent, perfect, steady = played
    return {
        "finite reset and leakage": result.molecule.limit - steady,
        "finite rounds": steady - perfect,
        "decoherence in the pulses": coherent - result.reached,
        "pulse error": perfect - coherent,
        "B1 and offset spread": result.reached - worst,
    }


@dataclass(frozen=True, eq=False)
class RobustnessMap:
    """The target's polarization in single molecules, with one B1 scale (rows) and offset (columns) on all channels."""

    b1: np.ndarray
    offsets: np.ndarray
    reached: np.ndarray
    error: float = 0.0
    """The largest at its centre and two opposite corners, as a share of the nominal result. 0 by the exact engine."""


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


def _worst(survey: Survey, spectrometer: Spectrometer, result: Simulation) -> float:
    """Over the spreads. The exact engine confirms the members that the kernel cannot tell from the worst."""
    system, lines = survey.experiment.system, bool(result.line)
    count = _affordable(survey, 6, CHECKS.suspects, len(_LINE_SHARES) if lines else 1)
    members = extreme_members(spread_axes(system, spectrometer, result.sequence.channels), count)
    if not members or lines:
        return min(result.reached, _worst_on_lines(survey, members)) if members else result.reached
    found = survey.reached(members)
    if survey.resolutions:
        few, many = CHECKS.confirmed
        lowest = np.argsort(found, kind="stable")[: few if survey.for_only(many).resolutions else many]
        doubt = 2 * max(survey.error, CHECKS.rounds_tolerance) * abs(result.reached)
        found = np.array(survey.confirmed([members[k] for k in lowest if found[k] <= found.min() + doubt]))
    return min(result.reached, float(found.min()))


def _band(survey: Survey, original: Molecule) -> np.ndarray | None:
    sequence = survey.experiment.sequence

    def curve(molecule: Molecule) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=HbacWarning):
            run = survey.on(molecule, sequence)
        return np.append(run.rounds[:, 0], run.reached)

    return band_of(original, curve) if survey.for_only(3).resolutions else band(original, sequence)


def _mechanisms(survey: Survey, result: Simulation, prediction: Prediction) -> Mechanisms | None:
    """The kernel gives what other models of relaxation change in the exact result."""
    molecule, sequence, goal = result.molecule, result.sequence, prediction.goal
    if not prediction.baseline or not survey.for_only(3).resolutions or sequence.start != goal.start:
        return mechanisms(molecule, sequence, goal, prediction.baseline)
    missed = np.array(list(result.final.values())) - survey.on(molecule, sequence).final

    def quick_merit(model: Molecule, sequence: Sequence, goal: Goal) -> float:
        final = survey.on(model, sequence).final + missed
        return goal.merit(float(final[model.indices(goal.cooled(model))].mean()), sequence.duration(model))

    return mechanisms(molecule, sequence, goal, prediction.baseline, quick_merit)


class Checks(NamedTuple):
    """The checks that play the sequence on further members and molecules. Its fields are those of `Design`."""

    robustness: RobustnessMap
    worst: float
    wait_sensitivity: float
    one_degree: list[float] | None
    rf_pulses: list[RfCheck]
    tolerances: Tolerances
    band: np.ndarray | None
    mechanisms: Mechanisms | None


def checks(experiment: Experiment, spectrometer: Spectrometer, result: Simulation, prediction: Prediction) -> Checks:
    """For an experiment with this nominal `result`. The error bars are those of the predicted molecule."""
    *_, finest = _grid(experiment, spectrometer, _MOST_POINTS)
    survey = Survey.calibrated(experiment, result.reached, [finest[0], finest[-1]], len(finest) + CHECKS.suspects)
    b1, offsets, members = _grid(experiment, spectrometer, _affordable(survey, 0, _MOST_POINTS))
    return Checks(
        robustness=RobustnessMap(b1, offsets, survey.reached(members).reshape(len(b1), -1), survey.error),
        worst=_worst(survey, spectrometer, result),
        wait_sensitivity=wait_sensitivity(survey, result),
        one_degree=experiment.reached(tilted_members(experiment.system, MISALIGNMENT), tolerance=0.005).tolist()
        or None,
        rf_pulses=rf_checks(experiment, spectrometer),
        tolerances=tolerances(experiment),
        band=_band(survey, prediction.molecule),
        mechanisms=_mechanisms(survey, result, prediction),
    )
