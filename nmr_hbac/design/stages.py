"""The two stages that optimize: a first pulse for each gate of a plan, and then all pulses and waits together."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import permutations

import numpy as np

from nmr_hbac.control.settings import SEARCH
from nmr_hbac.control.training import training_ensemble
from nmr_hbac.design.cycle import Cycle
from nmr_hbac.design.drafts import Draft
from nmr_hbac.design.planning import Plan, Planner
from nmr_hbac.design.pulse_problem import Candidate, PulseProblem, channels_for
from nmr_hbac.design.pulse_search import Effort, PulseSearch
from nmr_hbac.design.refinement import Refinement
from nmr_hbac.design.settings import PULSES, REFINEMENT
from nmr_hbac.model.sequence import Gate, Sequence, Wait
from nmr_hbac.physics.sample import felt_axes, served_share
from nmr_hbac.scheduling.gates import gate_name

Save = Callable[[Draft], None]


@dataclass
class Pulses:
    """A plan's pulses while they are optimized, and the `work` that finding them has taken."""

    plan: Plan
    problems: dict[Gate, PulseProblem]
    candidates: dict[Gate, Candidate] = field(default_factory=dict)
    work: float = 0.0

    def rename(self, planned: Gate, done: Gate, planner: Planner) -> Gate:
        """The gate that stands for a pulse from now on: the permutation that it does, where the plan can take that."""
        ideal = self.plan.draft.ideal
        if self.plan.exact_gates or done in ideal.gates:
            return planned
        self.plan = replace(self.plan, draft=replace(self.plan.draft, ideal=ideal.replacing({planned: [done]})))
        name = gate_name(planner.system, done, f"gate {ideal.gates.index(planned) + 1}")
        self.problems[done] = replace(self.problems.pop(planned), gate=done, name=name)
        return done

    def draft(self, ideal: Sequence | None = None) -> Draft:
        """With the pulses as they now stand, and the waits of `ideal` if it is given."""
        made = {gate: own.pulse(self.problems[gate].name) for gate, own in self.candidates.items()}
        channels = {key: own.spectrometer.channel(key) for own in self.problems.values() for key in own.isotopes}
        resonators = {key: channel.resonator for key, channel in channels.items() if channel.resonator}
        return Draft(replace(ideal or self.plan.draft.ideal, resonators=resonators), self.plan.draft.pulses | made)


def find_pulses(planner: Planner, plan: Plan, effort: Effort, save: Save, *, resumed: bool = False) -> Pulses:
    """Give every gate a pulse. One that the plan has already is polished first, unless the run is `resumed`."""
    ideal, earlier = plan.draft.ideal, plan.draft.pulses
    cycle, fixed = planner.estimated_cycle(ideal, plan.rounds), planner.fixed_pulses(ideal)
    free = [gate for gate in ideal.gates if gate not in fixed]
    problems = {gate: _problem(planner, plan, cycle, gate, number) for number, gate in enumerate(free, 1)}
    pulses = Pulses(replace(plan, draft=Draft(ideal, earlier | fixed)), problems)
    left = effort.scale * PULSES.work
    left *= PULSES.wings_work if _has_wings(planner) else 1
    left *= 1 if plan.exact_gates else 1 - _refinement_share(planner)
    # The quick gates come first, and leave what they do not need to the others.
    queue = sorted(problems.values(), key=lambda problem: problem.usual_time)

    def report(index: int, what: str, share: float) -> None:
        effort.progress.report(
            f"pulse for {queue[index].name}: {what}", 0.05 + 0.45 * (index + min(share, 1)) / len(queue)
        )

    for index, problem in enumerate(queue):
        gate, work = problem.gate, left * problem.usual_time**2 / sum(other.usual_time**2 for other in queue[index:])
        search = PulseSearch(problem, effort, work, partial(report, index))
        if gate in earlier:
            found = search.continued(earlier[gate], trusted=resumed)
        else:
            found = (winner := search.fresh()).candidate
            gate = pulses.rename(gate, winner.compiled or gate, planner)
        pulses.candidates[gate], pulses.work, left = found, pulses.work + search.work, left - search.work
        save(pulses.draft())
    return pulses


def _has_wings(planner: Planner) -> bool:
    return served_share(planner.system, planner.spectrometer) < 0.98


def _refinement_share(planner: Planner) -> float:
    return REFINEMENT.wings_share if _has_wings(planner) else REFINEMENT.share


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


def refine(planner: Planner, pulses: Pulses, effort: Effort, save: Save, ripple: Callable[[Sequence], float]) -> Draft:
    """Optimize the whole cycle over the sample. `ripple` gives the share by which a result hangs on its exact waits."""
    system, plan, played, problems = planner.system, pulses.plan, pulses.draft().sequence, pulses.problems.values()
    longest = max((own.parametrization.duration for own in pulses.candidates.values()), default=0.0)
    # Members fill the kernels' lanes, and with an odd number of pulses also a second thread.
    multiple = 16 if len(problems) % 2 and system.size <= 16 else 8
    axes = felt_axes(system, planner.spectrometer, played.channels, REFINEMENT.reach)
    most, costly = (
        REFINEMENT.wings_members if _has_wings(planner) else SEARCH.most_members,
        any(p.costly for p in problems),
    )
    ensemble = training_ensemble(system, axes, longest, multiple=multiple, seed=1, mean=costly, most=most)
    cycle = Cycle(plan.draft.ideal, planner.gates, ensemble, planner.goal, plan.rounds)
    for gate, pulse in planner.fixed_pulses(cycle.ideal).items():
        pauses = (planner.spectrometer.pause(*pair) for pair in permutations([pulse.channels, played.channels]))
        cycle.transfers[gate], cycle.durations[gate] = cycle.exact_transfer(pulse), pulse.duration + sum(pauses)
    bounds = _within_duty_cycles(plan.wait_bounds, played, planner)
    pulses.candidates = {gate: candidate.loosened() for gate, candidate in pulses.candidates.items()}
    refinement = Refinement(cycle, pulses.candidates, bounds, effort.progress)
    if plan.exact_gates or not problems:
        cycle.retime(bounds)
        return pulses.draft(cycle.ideal)

    def report(polarization: float, done: float) -> None:
        effort.progress.report(f"refining the whole cycle: {polarization:.4e}", 0.5 + 0.35 * done)
        save(pulses.draft(cycle.ideal))

    # Where the pulses cost the cycle little, there is little to refine.
    costs = (max(own.cost, PULSES.small_cost) for own in sorted(problems, key=lambda own: own.usual_time))
    share = min(3 * sum(costs), _refinement_share(planner))
    work = pulses.work * share / (1 - share)
    refinement.run(work, report, effort.scale)
    for _ in range(3):
        if ripple(replace(pulses.draft(cycle.ideal).sequence, rounds=plan.rounds or 200)) < REFINEMENT.allowed_ripple:
            break
        refinement.ripple_scale /= 5
        refinement.run(0.2 * work, lambda value, _: report(value, 1.0), 0.25 * effort.scale)
    return pulses.draft(cycle.ideal)


def _within_duty_cycles(
    bounds: tuple[float, float] | None, sequence: Sequence, planner: Planner
) -> tuple[float, float] | None:
    """The bounds on a wait, raised to leave each channel the rest that it needs."""
    waits, rest = sum(isinstance(step, Wait) for step in sequence.round), 0.0
    if bounds is None or not waits:
        return bounds
    for isotope in sequence.channels:
        lengths = [step.time(planner.system) for step in sequence.round if isotope in step.drives]
        rest = max(rest, 1.001 * (planner.spectrometer.channel(isotope).min_period(*lengths) - sum(lengths)) / waits)
    return max(bounds[0], rest), max(bounds[1], rest)
