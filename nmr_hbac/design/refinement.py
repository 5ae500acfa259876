"""All pulses and waits together, for the polarization reached: through relaxation, and over the ensemble.

It is policy iteration. The cycle gives the state that enters each pulse and the costate that leaves it, which make
the result linear in that pulse's map; GRAPE improves each pulse against them; then the cycle is solved again.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nmr_hbac.control.grape import Problem
from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.objectives import Objective, RelaxingTransfer
from nmr_hbac.design.cycle import Cycle
from nmr_hbac.design.gate_pulses import OVERHEAD, Shape, costs_of, transfer_objective
from nmr_hbac.design.sizing import is_large
from nmr_hbac.model.sequence import Crush, Gate, Step
from nmr_hbac.physics.sample import line_axes
from nmr_hbac.runtime.progress import Progress
from nmr_hbac.runtime.threads import parallel_map

_MOST_COLUMNS = 3
_MINOR = 5e-3
_GONE = 0.003
_RIPPLE_SCALE = 0.01
_ITERATIONS = 12000
_TURN = 50
_STALLED = 1e-4


class Refinement:
    def __init__(
        self, cycle: Cycle, shapes: dict[Gate, Shape], bounds: tuple[float, float] | None, progress: Progress
    ) -> None:
        self.cycle, self.shapes, self.bounds, self.progress = cycle, shapes, bounds, progress
        self.system, self.members = cycle.gates.model.system, cycle.members
        self.ripple_scale = _RIPPLE_SCALE
        """A ripple of this share of the result, as the waits vary, costs as much as losing that share."""
        self._runs = {gate: Minimizer(shape.point) for gate, shape in shapes.items()}
        self._problems: dict[Gate, Problem] = {}
        for gate in shapes:
            self._measure(gate)

    def _measure(self, gate: Gate) -> None:
        """Put the gate's present pulse into the cycle."""
        shape = self.shapes[gate]
        self.cycle.transfers[gate] = shape.transfers(self.cycle.gates, self.members)
        self.cycle.durations[gate] = shape.shaping.duration

    def _survivals(self, gate: Gate) -> dict[Step, np.ndarray]:
        """For each pulse that follows this gate's across a wait, the share of each coherence that lasts until then."""
        plan, model = self.cycle.plan, self.cycle.gates.model
        steps = [*plan.before, *plan.round, *plan.round, *plan.after]
        shares: dict[Step, np.ndarray] = {}
        for place in (k for k, step in enumerate(steps) if step == gate):
            until = next((k for k in range(place + 1, len(steps)) if isinstance(steps[k], Gate)), place)
            if steps[until] in self.shapes and until > place:
                between = steps[place + 1 : until]
                left = np.exp(-model.coherence_rates * sum(map(self.cycle.time, between))) * (1 - np.eye(model.size))
                left = left * self.system.crush_mask if Crush() in between else left
                shares[steps[until]] = np.maximum(shares.get(steps[until], 0), left)
        return {step: left for step, left in shares.items() if left.max() > _GONE}

    def _objective(self, gate: Gate) -> Objective:
        value, flow = self.cycle.flows_at(gate)
        worth = flow._replace(costate=(flow.costate - flow.costate.mean(axis=1, keepdims=True)) / abs(value)).worth
        if is_large(self.system.molecule):
            isotopes = self.shapes[gate].shaping.isotopes
            return transfer_objective(np.array([costs_of(self.system, isotopes, own) for own in worth]), self.members)
        # A pulse that is played on many states needs only their principal components.
        left, sizes, right = np.linalg.svd(worth)
        rank = min(int((sizes > _MINOR * sizes[:, :1]).sum(axis=1).max()), _MOST_COLUMNS)
        norms = np.linalg.norm(flow.state, axis=1).mean() * np.where(
            right[:, :rank].sum(axis=2, keepdims=True) < 0, -1, 1
        )
        states, costates = right[:, :rank] * norms, (left * sizes[:, None]).swapaxes(1, 2)[:, :rank] / norms
        return RelaxingTransfer(
            self.members.bases, states, costates, (np.sort(states) * np.sort(costates)).sum(axis=(1, 2))
        )

    def _aim(self) -> None:
        """Point each pulse at the cycle as it now stands."""
        problems, bases, size = self._problems, self.members.bases, self.system.size
        for gate, shape in self.shapes.items():
            if gate in problems:
                problems[gate].aim(self._objective(gate))
            else:
                problems[gate] = Problem(
                    shape.shaping, self.members, self._objective(gate), self.progress, shape.repeat
                )
        survivals = {gate: self._survivals(gate) for gate in self.shapes}
        aims = {gate: p.objective for gate, p in problems.items() if isinstance(p.objective, RelaxingTransfer)}
        entering: dict[Step, np.ndarray] = {}
        for gate in (gate for gate in aims if any(gate in shares for shares in survivals.values())):
            costates = problems[gate].carried_back(self.shapes[gate].point, aims[gate].observables)
            entering[gate] = bases.swapaxes(1, 2) @ costates[:, 0].reshape(-1, size, size) @ bases
        for gate in (gate for gate in aims if survivals[gate]):
            ripple = np.stack([entering[step] * left for step, left in survivals[gate].items()], axis=1)
            pooled = self.members.weights if line_axes(self.system.molecule) else None
            problems[gate].aim(replace(aims[gate], ripple=ripple / self.ripple_scale**0.5, pooled=pooled))

    def turn(self, iterations: float, *, check: bool, most: float = np.inf) -> float:
        """Improve every pulse once, within the work `most`, and return the work. `check` tests the splitting error."""
        self._aim()
        works = {gate: problem.work + OVERHEAD for gate, problem in self._problems.items()}
        # Equal work for each pulse keeps the threads evenly loaded.
        each = min(iterations * sum(works.values()), most) / len(works)

        def advance(gate: Gate) -> float:
            problem, run = self._problems[gate], self._runs[gate]
            if check:
                problem.sharpen(run.point, lambda loss: max(3e-4, 0.02 * loss))
            count = int(np.clip(each / works[gate], 6, 3 * iterations))
            run.run(problem, count)
            self.shapes[gate] = replace(self.shapes[gate], point=run.point, repeat=problem.repeat)
            self._measure(gate)
            return 1.15 * count * works[gate]

        side_by_side = len(works) % 2 == 0 and len(self.members.weights) <= 16 and not is_large(self.system.molecule)
        return sum(parallel_map(advance, works) if side_by_side else map(advance, works))

    def run(self, work: float, report: Callable[[float, float], None], share: float = 1.0) -> None:
        """Spend up to `work` vector operations, and leave the best pulses and waits in `shapes` and the cycle."""
        gates, scores = list(self.shapes), [self.cycle.retime(self.bounds)]
        best = (-np.inf, dict(self.shapes), self.cycle.plan)
        spent, turns = 0.0, max(2, round(share * _ITERATIONS / _TURN))
        for turn in range(turns):
            report(float(self.cycle.weights @ self.cycle.run()[0]) / self.system.scale, max(turn / turns, spent / work))
            spent += self.turn(_TURN, check=turn % 4 == 0, most=work / 6)
            scores.append(self.cycle.retime(self.bounds))
            # A small loss is accepted, because the score does not show the cost of coherence that was removed.
            if scores[-1] > best[0] - 2e-3 * abs(scores[-1]):
                best = (max(scores[-1], best[0]), dict(self.shapes), self.cycle.plan)
            if spent > work or (
                turn >= 3 and max(scores[-3:]) - max(scores[1:-3]) < _STALLED / share * abs(scores[-1])
            ):
                break
        self.cycle.plan = best[2]
        for gate in (gate for gate in gates if self.shapes[gate] is not best[1][gate]):
            self.shapes[gate] = best[1][gate]
            self._runs[gate] = Minimizer(self.shapes[gate].point)
            self._measure(gate)
