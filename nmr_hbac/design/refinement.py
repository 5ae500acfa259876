"""All pulses and waits together, for the polarization reached: through relaxation, and over the ensemble.

It is policy iteration. The cycle gives the state that enters each pulse and the costate that leaves it, which make
the result linear in that pulse's map; GRAPE improves each pulse against them; then the cycle is solved again.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from nmr_hbac.control.grape import ControlProblem
from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.objectives import RelaxingTransfer
from nmr_hbac.design.cycle import Cycle
from nmr_hbac.design.pulse_problem import Candidate
from nmr_hbac.design.settings import PULSES, REFINEMENT
from nmr_hbac.model.steps import Crush, Gate, Step
from nmr_hbac.physics.sample import line_axes
from nmr_hbac.runtime.jobs import SERIAL, THREADS, map_jobs
from nmr_hbac.runtime.progress import Progress


def note_gain(progress: Progress, cycle: Cycle, score: float) -> None:
    """Pass on a score of the cycle as a gain, if it is a polarization and the cooled spins have a thermal one."""
    system = cycle.system
    thermal = system.thermal_polarizations[system.indices(cycle.goal.cooled(system))].mean()
    if thermal > 0 and not cycle.goal.snr:
        progress.found(score / system.scale / thermal)


class Refinement:
    """Improves the `candidates` and the waits of the `cycle` in place."""

    def __init__(
        self, cycle: Cycle, candidates: dict[Gate, Candidate], bounds: tuple[float, float] | None, progress: Progress
    ) -> None:
        self._cycle, self._candidates, self._bounds, self._progress = cycle, candidates, bounds, progress
        self._system, self._ensemble, self.ripple_scale = cycle.system, cycle.ensemble, REFINEMENT.ripple_scale
        self._minimizers = {gate: Minimizer(candidate.point) for gate, candidate in candidates.items()}
        self._problems: dict[Gate, ControlProblem] = {}
        for gate, candidate in candidates.items():
            self._adopt(gate, candidate)

    def over(self, cycle: Cycle) -> "Refinement":
        """For the same pulses in another cycle, as over a wider ensemble. The minimizers keep what they have learnt."""
        other = Refinement(cycle, self._candidates, self._bounds, self._progress)
        other._minimizers = self._minimizers
        return other

    def run(self, work: float, report: Callable[[float], None], effort: float) -> None:
        """Spend up to `work` vector operations, and keep the best. `report` gets the part that is done."""
        cycle, scores = self._cycle, [self._cycle.retime(self._bounds)]
        best, best_candidates, best_ideal = -np.inf, dict(self._candidates), cycle.ideal
        spent, blocks = 0.0, max(2, round(effort * REFINEMENT.iterations / REFINEMENT.block))
        for block in range(blocks):
            note_gain(self._progress, cycle, scores[-1])
            report(max(block / blocks, spent / work))
            spent += self.improve_pulses(REFINEMENT.block, slack=None if block % 4 else 1.0, most=work / 6)
            scores.append(score := cycle.retime(self._bounds))
            # A small loss is accepted, because the score does not show the cost of coherence that was removed.
            if score > best - 2e-3 * abs(score):
                best, best_candidates, best_ideal = max(score, best), dict(self._candidates), cycle.ideal
            stalled = block >= 3 and max(scores[-3:]) - max(scores[1:-3]) < REFINEMENT.stalled / effort * abs(score)
            if spent > work or stalled:
                break
        cycle.ideal = best_ideal
        for gate, candidate in best_candidates.items():
            if candidate is not self._candidates[gate]:
                self._minimizers[gate] = Minimizer(candidate.point)
                self._adopt(gate, candidate)

    def improve_pulses(self, iterations: float, *, slack: float | None, most: float) -> float:
        """One block of iterations on every pulse, within the work `most`. Returns the work spent.

        With a `slack`, the resolution is first checked, against so many times the allowed error.
        """
        objectives = self._update_objectives()
        if slack:
            least, part = REFINEMENT.kernel_error
            for gate, problem in self._problems.items():
                problem.refine_resolution(self._minimizers[gate].point, lambda loss: slack * max(least, part * loss))
        works = {gate: problem.work + PULSES.overhead for gate, problem in self._problems.items()}
        # Equal work for each pulse keeps the threads evenly loaded.
        each = min(iterations * sum(works.values()), most) / len(works)

        def advance(gate: Gate) -> float:
            problem, minimizer = self._problems[gate], self._minimizers[gate]
            count = int(np.clip(each / works[gate], 6, 3 * iterations))
            minimizer.run(problem, count)
            moved = replace(self._candidates[gate], point=minimizer.point, resolution=problem.resolution)
            self._adopt(gate, moved, objectives[gate].populations)
            return 1.15 * count * works[gate]

        side_by_side = len(works) % 2 == 0 and len(self._ensemble.weights) <= 16
        return sum(map_jobs(advance, works, THREADS if side_by_side else SERIAL))

    def _adopt(self, gate: Gate, candidate: Candidate, states: np.ndarray | None = None) -> None:
        """Put this pulse into the cycle. Threads must give the `states` that enter it, as others change the cycle."""
        self._candidates[gate], self._cycle.durations[gate] = candidate, candidate.parametrization.duration
        if self._system.size <= REFINEMENT.whole_transfers:
            self._cycle.transfers[gate] = candidate.transfers(self._ensemble)
            return
        # An estimate is corrected on the few states that the cycle brings to the pulse, which makes the result right.
        self._cycle.transfers[gate] = estimate = candidate.estimated_transfers(self._cycle.gates, self._ensemble)
        states = self._objective(gate).populations if states is None else states
        missed = candidate.images(self._ensemble, states).swapaxes(1, 2) - estimate @ states.swapaxes(1, 2)
        self._cycle.transfers[gate] = estimate + missed @ np.linalg.pinv(states).swapaxes(1, 2)

    def _update_objectives(self) -> dict[Gate, RelaxingTransfer]:
        """Point each pulse at the cycle as it now stands, with a cost for coherence that the next pulse would read."""
        problems, ensemble = self._problems, self._ensemble
        objectives = {gate: self._objective(gate) for gate in self._candidates}
        for gate, own in self._candidates.items():
            objective = objectives[gate]
            if gate in problems:
                problems[gate].set_objective(objective)
            else:
                felt = ensemble.felt_by(own.parametrization.isotopes)
                problems[gate] = ControlProblem(own.parametrization, felt, objective, self._progress, own.resolution)
        survivals, entering = {gate: self._survivals(gate) for gate in objectives}, {}
        for gate in (gate for gate in objectives if any(gate in shares for shares in survivals.values())):
            costates = problems[gate].costates_before(self._candidates[gate].point, objectives[gate].observables)
            entering[gate] = ensemble.in_eigenbasis(costates[:, 0])
        for gate in (gate for gate in objectives if survivals[gate]):
            ripple = np.stack([entering[later] * left for later, left in survivals[gate].items()], axis=1)
            pooled = ensemble.weights if line_axes(self._system) else None
            problems[gate].set_objective(
                replace(objectives[gate], ripple=ripple / self.ripple_scale**0.5, pooled=pooled)
            )
        return objectives

    def _objective(self, gate: Gate) -> RelaxingTransfer:
        """The cycle's result to first order in this gate's map."""
        value, flow = self._cycle.flow_at(gate)
        costate = (flow.costate - flow.costate.mean(axis=1, keepdims=True)) / abs(value)
        sensitivity = flow._replace(costate=costate).sensitivity
        # A pulse that is played on many states needs only their principal components.
        left, sizes, right = np.linalg.svd(sensitivity)
        rank = min(int((sizes > REFINEMENT.minor * sizes[:, :1]).sum(axis=1).max()), REFINEMENT.most_states)
        signs = np.where(right[:, :rank].sum(axis=2, keepdims=True) < 0, -1, 1)
        norms = np.linalg.norm(flow.state, axis=1).mean() * signs
        states, costates = right[:, :rank] * norms, (left * sizes[:, None]).swapaxes(1, 2)[:, :rank] / norms
        ceiling = (np.sort(states) * np.sort(costates)).sum(axis=(1, 2))
        return RelaxingTransfer(self._ensemble.bases, states, costates, ceiling)

    def _survivals(self, gate: Gate) -> dict[Any, np.ndarray]:
        """For each pulse that follows this gate's across a wait, the part of each coherence that lasts until then."""
        ideal, model = self._cycle.ideal, self._cycle.gates.model
        steps, gates = [*ideal.before, *ideal.round, *ideal.round, *ideal.after], set(ideal.gates)
        shares: dict[Step, np.ndarray] = {}
        for place, until in itertools.pairwise(k for k, step in enumerate(steps) if step in gates):
            if steps[place] == gate and steps[until] in self._candidates:
                between = steps[place + 1 : until]
                left = np.exp(-model.coherence_rates * sum(map(self._cycle.time, between))) * (1 - np.eye(model.size))
                left = left * self._system.crush_mask if Crush() in between else left
                shares[steps[until]] = np.maximum(shares.get(steps[until], 0), left)
        return {step: left for step, left in shares.items() if left.max() > REFINEMENT.gone}
