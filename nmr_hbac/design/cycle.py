"""A plan of waits and gates over an ensemble, in which gates give way, one by one, to real pulses."""

import copy
from dataclasses import replace

import numpy as np

from nmr_hbac.control.training import Training
from nmr_hbac.model.sequence import Crush, Gate, Sequence, Step, Wait
from nmr_hbac.runtime.threads import parallel_map
from nmr_hbac.scheduling.gates import PulsedGates
from nmr_hbac.scheduling.goal import Goal, best_waits, counted
from nmr_hbac.scheduling.populations import Flow, PopulationModel, run_cycle
from nmr_hbac.scheduling.schedule import rounded


class Cycle:
    """`transfers` holds the matrices (member, level, level) of gates that have a pulse; others are estimated."""

    def __init__(self, plan: Sequence, gates: PulsedGates, members: Training, goal: Goal, rounds: int | None) -> None:
        self.plan, self.gates, self.members, self.goal, self.rounds = plan, gates, members, goal, rounds
        self.molecule = gates.molecule
        known = {gates.model.system: gates.model}
        known |= {system: PopulationModel(system) for system in set(members.systems) - set(known)}
        self._models = [known[system] for system in members.systems]
        self._distinct = self._models if len(set(members.systems)) > 1 else self._models[:1]
        self._start, self._observable = gates.model.start(goal.start), gates.model.observable(goal.spins(self.molecule))
        self.transfers: dict[Step, np.ndarray] = {}
        self.durations: dict[Step, float] = {}
        self.weights = members.weights

    def over(self, members: Training) -> "Cycle":
        """This cycle of one member, for an ensemble."""
        cycle = Cycle(self.plan, self.gates, members, self.goal, self.rounds)
        cycle.transfers, cycle.durations = dict(self.transfers), dict(self.durations)
        return cycle

    def exact_transfer(self, step: Step) -> np.ndarray:
        pairs = zip(self._models, self.members.members, strict=True)
        return np.array(parallel_map(lambda pair: pair[0].step(step, replace(pair[1], molecule=None)), pairs))

    def matrix(self, step: Step) -> np.ndarray:
        if isinstance(step, Wait):
            return np.array([model.wait(step.duration) for model in self._distinct])
        if step in self.transfers:
            return self.transfers[step]
        if isinstance(step, Gate):
            return self.gates.matrix(tuple(step.permutation(self.molecule).tolist()))
        self.transfers[step] = np.eye(self.gates.model.size) if isinstance(step, Crush) else self.exact_transfer(step)
        return self.transfers[step]

    def run(self, plan: Sequence | None = None) -> tuple[np.ndarray, list[Flow]]:
        """Each member's result, and the flow at each of the plan's steps."""
        plan = plan or self.plan
        before, middle, after = ([self.matrix(step) for step in part] for part in (plan.before, plan.round, plan.after))
        start = np.broadcast_to(self._start, (len(self.weights), len(self._start)))
        everyone = np.broadcast_to(np.eye(len(self._start)), (*start.shape, len(self._start)))
        values, flows = run_cycle(([everyone, *before], middle, after), start, self._observable, counted(self.rounds))
        return values, flows[1:]

    def flows_at(self, gate: Gate) -> tuple[float, Flow]:
        """The mean result, and every pass through one gate."""
        values, flows = self.run()
        own = [flow for step, flow in zip(self.plan.steps, flows, strict=True) if step == gate]
        return float(self.weights @ values), Flow(*(np.concatenate(parts, axis=-1) for parts in zip(*own, strict=True)))

    def outcome(self, gate: Gate, transfers: np.ndarray) -> np.ndarray:
        """The result for each of these transfer matrices of one gate, as a share of that with the perfect gate."""

        def results(matrices: np.ndarray) -> np.ndarray:
            trial = copy.copy(self)
            trial.transfers = self.transfers | {gate: matrices}
            return trial.run()[0]

        return results(transfers) / abs(results(self.gates.ideal(gate.permutation(self.molecule)))[0])

    def time(self, step: Step) -> float:
        if step not in self.durations and isinstance(step, Gate):
            return self.gates.time(tuple(step.permutation(self.molecule).tolist()))
        return self.durations.get(step, step.time(self.molecule))

    def _with_waits(self, waits: np.ndarray) -> Sequence:
        times = iter(waits)
        return self.plan.mapped(lambda step: Wait(float(next(times))) if isinstance(step, Wait) else step)

    def retime(self, bounds: tuple[float, float] | None) -> float:
        """Give the plan its best waits within the bounds, or keep them if there are none. Returns the goal's score."""
        places = [k for k, step in enumerate(self.plan.steps) if isinstance(step, Wait)]
        if bounds is None or not places:
            return float(self.weights @ self.run()[0])
        rates = np.array([model.rates for model in self._distinct])

        def value(waits: np.ndarray) -> tuple[float, np.ndarray]:
            values, flows = self.run(self._with_waits(waits))
            slopes = [(flows[k].costate * (rates @ flows[k].leaving)).sum(axis=(1, 2)) for k in places]
            return float(self.weights @ values), np.array(slopes) @ self.weights

        repeats = self.rounds or 1
        busy = repeats * sum(self.time(step) for step in self.plan.round if not isinstance(step, Wait))
        now = np.array([self.plan.steps[k].time(self.molecule) for k in places])
        waits, score = best_waits(value, now, bounds, self.goal, repeats=repeats, busy=busy, iterations=15)
        self.plan = self._with_waits(np.array([rounded(wait) for wait in waits]))
        return score
