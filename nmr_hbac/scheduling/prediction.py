"""What a molecule will really give with perfect gates, and why."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from nmr_hbac.dynamics.simulation import Experiment, Simulation
from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.molecule_file import molecule_text, spectrometer_for
from nmr_hbac.formats.output import json_text, write_file
from nmr_hbac.formats.sequence_file import write_sequence
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import FORMAT_VERSION
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.gate_times import uncoupled
from nmr_hbac.runtime.jobs import map_jobs
from nmr_hbac.scheduling import advice
from nmr_hbac.scheduling.gates import PerfectGates
from nmr_hbac.scheduling.goal import Goal
from nmr_hbac.scheduling.one_gate import best_single_gate
from nmr_hbac.scheduling.populations import PopulationModel
from nmr_hbac.scheduling.real_gates import RealGates, with_real_gates
from nmr_hbac.scheduling.roles import best_roles
from nmr_hbac.scheduling.schedule import Schedule, Search, fewest_gates, perfect_search
from nmr_hbac.scheduling.settings import SCHEDULE
from nmr_hbac.scheduling.signal_to_noise import signal_to_noise

MAX_GATES = 8


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The best schedule of perfect gates, simulated with the Lindblad equation.

    >>> prediction = hbac.predict("trichloroethylene", max_gates=2)
    >>> round(prediction.simulation.gain, 1), prediction.reached > prediction.bounds["sorensen"]
    (5.4, True)
    """

    simulation: Simulation
    goal: Goal
    bounds: dict[str, float]
    """The target's polarization by plain `transfer`, and at the `sorensen` and `shannon` bounds."""
    by_gates: dict[int, float]
    """What is reached with so many distinct gates, where a further gate helps."""
    sensitivity: dict[str, float]
    """The percent gained for each percent that a relaxation time grows."""
    verdict: str
    cautions: tuple[str, ...]
    real_gates: RealGates
    """An estimate of what gates of realistic length would leave."""
    goal_fields: dict[str, Any]

    @property
    def molecule(self) -> Molecule:
        return self.simulation.molecule

    @property
    def sequence(self) -> Sequence:
        return self.simulation.sequence

    @property
    def reached(self) -> float:
        return self.simulation.reached

    def to_dict(self, *, lazy: bool = False) -> dict[str, Any]:
        return self.simulation.to_dict(lazy=lazy) | {
            "name": self.molecule.name,
            "roles": {name: spin.role for name, spin in self.molecule.spins.items()},
            "bounds": self.bounds,
            "by_gates": [{"gates": count, "reached": value} for count, value in self.by_gates.items()],
            "sensitivity": self.sensitivity,
            "verdict": self.verdict,
            "warnings": list(self.cautions),
            "real_gates": {key: getattr(self.real_gates, key) for key in ("reached", "share", "gate_time")},
            **self.goal_fields,
        }

    def write(self, folder: Path) -> None:
        """Write molecule.toml, sequence.toml and result.json."""
        write_file(folder / "molecule.toml", molecule_text(self.molecule))
        write_sequence(self.sequence, folder / "sequence.toml")
        write_file(folder / "result.json", json_text({"format": FORMAT_VERSION} | self.to_dict(lazy=True)))

    def __repr__(self) -> str:
        return f"{self.simulation!r}. {self.verdict}"


def goal_fields(result: Simulation, goal: Goal) -> dict[str, Any]:
    """Each cooled spin beside its own limit and, for that goal, the signal-to-noise of repeated scans."""
    molecule = result.molecule
    cooled = {name: {"reached": result.final[name], "limit": molecule.limit_of(name)} for name in goal.cooled(molecule)}
    return {"cooled": cooled} | ({"snr": signal_to_noise(molecule, result.sequence)} if goal.snr else {})


def check_gate_count(count: int | None, key: str) -> None:
    if count is not None and not 1 <= count <= MAX_GATES:
        raise InputError(f"{key} is {count}, but must be from 1 to {MAX_GATES}. Correct it.")


def predict(
    molecule: Molecule,
    *,
    spectrometer: Spectrometer | None = None,
    roles: str = "given",
    rounds: int | None = None,
    time: float | str | None = None,
    snr: bool = False,
    cool: Iterable[str] | str = (),
    max_gates: int | None = None,
) -> Prediction:
    """The best periodic schedule of perfect gates and waits, and never less than one gate, or none, gives.

    It depends on the spectrometer only through its gradients; the estimate in `real_gates` also takes its fields.
    """
    goal = Goal.from_arguments(rounds, time, snr, cool)
    check_gate_count(max_gates, "max_gates")
    if roles.lower() not in ("given", "auto"):
        raise InputError(f'roles is "{roles}", but must be auto or given. Correct it.')
    molecule.check_size()
    spectrometer = spectrometer_for(molecule, spectrometer)
    options = [molecule]
    if roles.lower() == "auto":
        chosen = best_roles(molecule, goal)
        valid = all(molecule.spins[name].role == "spectator" for name in uncoupled(molecule))
        options = [chosen, molecule] if valid and chosen.spins != molecule.spins else [chosen]
    thorough = molecule.dimension <= SCHEDULE.thorough_levels
    searches = [_Option(option, goal, spectrometer) for option in options]
    most = max_gates or (MAX_GATES if thorough else 3)
    frontiers = {option: option.search.run(most, thorough=thorough) for option in searches}
    scores = {option: frontier[-1].score / option.search.system.scale for option, frontier in frontiers.items()}
    # The given roles must win by more than rounding.
    best = max(scores, key=lambda option: scores[option] + 1e-6 * abs(scores[option]) * (option is searches[0]))
    singles = [] if goal.snr else [option.single_gate() for option in frontiers]
    prediction = _explained(_at_least(best.rounds(frontiers[best], thorough), singles), spectrometer)
    for caution in prediction.cautions:
        warn(caution)
    return prediction


@dataclass(frozen=True)
class _Choice:
    """The best sequence for one set of roles, with its result by the Lindblad equation."""

    search: Search
    result: Simulation
    by_gates: dict[int, float]
    schedule: Schedule | None
    """None if no rounds do better than a single gate."""

    @property
    def polarization(self) -> float:
        """What the goal counts: the mean of the cooled spins, from the goal's start."""
        if self.schedule and self.search.goal.snr:
            return self.search.polarization(self.schedule)
        return float(np.mean([self.result.final[name] for name in self.search.goal.cooled(self.result.molecule)]))


class _Option:
    """One assignment of roles, whose schedules are found on populations and judged by the Lindblad equation."""

    def __init__(self, molecule: Molecule, goal: Goal, spectrometer: Spectrometer) -> None:
        self.experiment, self.crush = Experiment(molecule, Sequence()), spectrometer.uses_gradients(molecule)
        self.search = Search(PerfectGates(PopulationModel(self.experiment.system)), goal)

    def rounds(self, frontier: list[Schedule], thorough: bool) -> _Choice | None:
        """The best of the search's schedules, or None if none of them settles."""
        search = self.search
        if search.goal.snr:
            frontier = _improving([search.plain_scan(), *frontier])
        if thorough and not search.goal.timed:
            frontier = self._confirmed(frontier)
            by_gates = {schedule.distinct: float(schedule.score) for schedule in frontier}
        else:
            by_gates = {schedule.distinct: search.polarization(schedule) for schedule in frontier}
        if not frontier:
            return None
        best = fewest_gates(frontier, SCHEDULE.least_gain_per_gate)
        experiment = self.experiment.with_sequence(search.sequence(best, crush=self.crush))
        if best.rounds is None:
            experiment.settle()
        return _Choice(search, experiment.simulate(steady=thorough or best.rounds is None), by_gates, best)

    def single_gate(self) -> _Choice:
        sequence = best_single_gate(self.search.gates, self.search.goal, crush=self.crush)
        return _Choice(self.search, self.experiment.with_sequence(sequence).simulate(steady=True), {}, None)

    def _scored(self, schedule: Schedule) -> Schedule:
        """By the Lindblad equation, which also sees the coherences that gates carry. −∞ if it never settles."""
        search, steady = self.search, schedule.rounds is None
        run = self.experiment.with_sequence(search.sequence(schedule, crush=self.crush)).run(steady=steady)
        value = (run.steady if steady else run.final)[search.system.indices(search.goal.cooled(search.system))].mean()
        return replace(schedule, score=-math.inf if np.isnan(value) else value)

    def _confirmed(self, frontier: list[Schedule]) -> list[Schedule]:
        """The schedules that still improve on each other once scored, with two-sort at its truly best wait."""
        *frontier, two_sort = map_jobs(self._scored, [*frontier, self.search.standard(self.search.goal.rounds)[0]])
        shortest, longest = self.search.bounds

        def at(logarithm: float) -> Schedule:
            return self._scored(replace(two_sort, waits=np.exp([logarithm])))

        if two_sort.score > 0.9 * max(schedule.score for schedule in frontier) and shortest < longest:
            span = np.log(np.clip(two_sort.waits[0] * np.array([0.5, 2]), shortest, longest))
            found = minimize_scalar(lambda x: -at(x).score, bounds=span, method="bounded", options={"xatol": 0.02})
            two_sort = max(two_sort, at(found.x), key=lambda schedule: schedule.score)
        return _improving([two_sort, *frontier])


def _at_least(rounds: _Choice | None, singles: list[_Choice]) -> _Choice:
    """The rounds, unless a single gate gives more."""
    if rounds and not singles:
        return rounds
    single = max(singles, key=lambda choice: choice.polarization)
    floor = single.polarization
    if not rounds or rounds.polarization < floor - 1e-9 * abs(floor):
        return replace(single, by_gates={1: floor})
    return replace(rounds, by_gates={1: floor} | {n: value for n, value in rounds.by_gates.items() if value > floor})


def _improving(schedules: list[Schedule]) -> list[Schedule]:
    """By their number of distinct gates, those that do better than all before them."""
    ranked = sorted((s for s in schedules if math.isfinite(s.score)), key=lambda s: (s.distinct, -s.score))
    return [s for k, s in enumerate(ranked) if all(s.score > earlier.score for earlier in ranked[:k])]


def _explained(choice: _Choice, spectrometer: Spectrometer) -> Prediction:
    result, goal = choice.result, choice.search.goal
    molecule = result.molecule

    def polarization(changed: Molecule) -> float:
        if choice.schedule:
            return perfect_search(changed, goal).polarization(choice.schedule)
        names = molecule.indices(goal.cooled(molecule))
        return float(Experiment(changed, replace(result.sequence, rounds=0)).run().final[names].mean())

    effects, fields = advice.sensitivities(molecule, polarization), goal_fields(result, goal)
    real = with_real_gates(choice.search.model, spectrometer, goal, result.sequence, choice.polarization)
    return Prediction(
        simulation=result,
        goal=goal,
        bounds=advice.bounds(molecule),
        by_gates=choice.by_gates,
        sensitivity=effects,
        verdict=advice.verdict(result, effects, goal, real, fields.get("snr")),
        cautions=(
            *advice.cautions(molecule, spectrometer),
            *advice.schedule_cautions(choice.search.system, result, real, goal),
        ),
        real_gates=real,
        goal_fields=fields,
    )
