"""How much work each of a plan's pulses gets, and how much their refinement. All of it is known before any is done."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nmr_hbac.design.cycle import Cycle
from nmr_hbac.design.planning import Plan, Planner
from nmr_hbac.design.pulse_problem import PulseProblem, channels_for
from nmr_hbac.design.settings import PULSES, REFINEMENT
from nmr_hbac.model.steps import Gate
from nmr_hbac.physics.sample import line_axes, served_share
from nmr_hbac.scheduling.gates import gate_name


@dataclass(frozen=True)
class Budget:
    """In the kernels' vector operations."""

    plan: Plan
    pulses: list[tuple[PulseProblem, float]]
    """In the order in which they are sought."""
    refinement: float

    @property
    def work(self) -> float:
        return sum(work for _, work in self.pulses) + self.refinement


def has_wings(planner: Planner) -> bool:
    """Whether a line's cut reaches past what the field can serve."""
    return served_share(planner.system, planner.spectrometer) < 0.98


def budget_for(planner: Planner, plan: Plan, effort: float) -> Budget:
    ideal, wings = plan.draft.ideal, has_wings(planner)
    cycle, fixed = planner.estimated_cycle(ideal, plan.rounds), planner.fixed_pulses(ideal)
    free = [gate for gate in ideal.gates if gate not in fixed]
    problems = [_problem(planner, plan, cycle, gate, number) for number, gate in enumerate(free, 1)]
    refined = 0.0 if plan.exact_gates else REFINEMENT.wings_share if wings else REFINEMENT.share
    effort *= PULSES.line_work if line_axes(planner.system) else 1
    most = effort * PULSES.work * planner.system.size**PULSES.work_power * (PULSES.wings_work if wings else 1)
    left, pulses = most * (1 - refined), []
    # The quick gates come first, and leave what they do not need to the others.
    problems.sort(key=lambda problem: problem.usual_time)
    for index, problem in enumerate(problems):
        offered = left * problem.usual_time**2 / sum(other.usual_time**2 for other in problems[index:])
        pulses.append((problem, min(offered, effort * problem.need * PULSES.gradients * problem.usual_price)))
        left -= pulses[-1][1]
    # Where the pulses cost the cycle little, there is little to refine.
    share = min(3 * sum(max(problem.cost, PULSES.small_cost) for problem in problems), refined)
    sought = sum(work for _, work in pulses)
    least = min(effort * REFINEMENT.least_work, 2 * refined * sought)
    return Budget(plan, pulses, max(sought * share / (1 - share), least))


def _problem(planner: Planner, plan: Plan, cycle: Cycle, gate: Gate, number: int) -> PulseProblem:
    system, gates = planner.system, planner.gates
    if planner.circuits:
        isotopes, usual_time = [planner.circuits.isotope], gates.times.selective_flip()
    else:
        isotopes, usual_time = channels_for(system, gates.times, gate), cycle.time(gate)
    sensitivity = planner.even_sensitivity(gate) if plan.exact_gates else cycle.sensitivity(gate)
    shares = partial(np.einsum, "ij,mij->m", sensitivity) if plan.exact_gates else partial(cycle.shares_with, gate)
    planned, name = float(shares(cycle.matrix(gate)[None])[0]), gate_name(system, gate, f"gate {number}")
    problem = PulseProblem(
        gates, planner.spectrometer, gate, name, isotopes, usual_time, sensitivity, shares, 1 - planned, planned
    )
    if plan.exact_gates:
        return problem
    score = abs(cycle.over(cycle.ensemble).retime(plan.wait_bounds))
    return replace(problem, planned=score, cycle=cycle, wait_bounds=plan.wait_bounds)
