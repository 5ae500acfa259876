"""The search for a gate's first pulse: starts of several lengths race each other for the cycle's own result.

A start converges on the nominal system without relaxation, and then on a widening ensemble with it. So the lengths
are chosen by what decoherence and pulse error really cost. Later starts go to the lengths that do best, and the
leaders get more iterations. A gate among many levels, or one that passes through a third spin, also has compiled
starts, which do their transfer from the outset. They run alone where random starts would hardly succeed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.resolution import Resolution
from nmr_hbac.control.search import polish
from nmr_hbac.design.compiling.starts import compiled_starts
from nmr_hbac.design.pulse_problem import Candidate, PulseProblem
from nmr_hbac.design.refinement import Refinement, note_gain
from nmr_hbac.design.settings import PULSES
from nmr_hbac.design.sizing import wave_size
from nmr_hbac.model.steps import Gate, Pulse
from nmr_hbac.model.units import TIME
from nmr_hbac.runtime.jobs import THREADS, Workers, map_jobs
from nmr_hbac.runtime.processes import HELPERS
from nmr_hbac.runtime.progress import Progress


@dataclass(frozen=True)
class Effort:
    """How a design's optimizations run. `scale` multiplies their work, and `workers` run the starts."""

    scale: float = 1.0
    seed: int = 0
    workers: Workers = THREADS
    progress: Progress = field(default_factory=Progress)


class Contender(NamedTuple):
    """A candidate in the race."""

    score: float
    """The cycle's result, as a share of that with the gate as planned."""
    candidate: Candidate
    duration_index: int = 0
    compiled: Gate | None = None
    """The permutation that a compiled start began as."""

    @property
    def promise(self) -> float:
        """The score, less a handicap for length."""
        return self.score - PULSES.handicap * self.duration_index


class _Job(NamedTuple):
    """Iterations on one candidate. They become fewer if a finer resolution raises the `price` of a gradient."""

    candidate: Candidate
    iterations: int
    price: float
    slack: float = PULSES.slack
    guide: int | None = None
    """Set for a random start."""


def _advance(problem: PulseProblem, progress: Progress | None, job: _Job) -> Contender:
    candidate, iterations, price, slack, guide = job
    spec = problem.spec(candidate.parametrization, guide)
    widths: tuple[float, ...] = (1.0,)
    if guide is not None:
        run = Minimizer(candidate.point)
        run.run(spec.problem(0.0, progress), 2 * iterations, PULSES.rough_error)
        candidate = replace(candidate, point=run.point)
        widths = spec.widths if len(spec.widths) > 1 or not problem.cycle else (0.3, 1.0)
    each = max(iterations // 2, 1) if len(widths) > 1 else iterations
    if not problem.cycle:
        run = Minimizer(candidate.point)
        for width in widths:
            control = spec.problem(width, progress, candidate.resolution)
            polish(control, run, each, enough=PULSES.rough_error / 10)
            candidate = replace(candidate, point=run.point, resolution=control.resolution)
        shares = problem.shares(candidate.transfers(control.ensemble))
        return Contender(float(control.weights @ shares) / problem.planned, candidate)
    candidates, blocks = {problem.gate: candidate}, math.ceil(each / PULSES.block)
    refinement: Refinement | None = None
    for width in widths:
        cycle = problem.cycle.over(problem.ensemble(candidate.parametrization, width))
        bounds, counter = problem.wait_bounds, progress or Progress()
        refinement = refinement.over(cycle) if refinement else Refinement(cycle, candidates, bounds, counter)
        for block in range(blocks):
            # A start keeps the planned waits: a poor pulse would lengthen them, and settle for a plain transfer.
            if guide is None and block % 3 == 0:
                cycle.retime(problem.wait_bounds)
            checked = width == 1 and block % 6 == 0
            refinement.improve_pulses(each / blocks, slack=slack if checked else None, most=price * each / blocks)
    return Contender(cycle.retime(problem.wait_bounds) / problem.planned, candidates[problem.gate])


class PulseSearch:
    """The race for one gate. It spends so much `work`, in vector operations."""

    def __init__(
        self, problem: PulseProblem, effort: Effort, work: float, report: Callable[[str, float], None]
    ) -> None:
        self._problem, self._effort, self._report, self._spent = problem, effort, report, 0.0
        self._prices: dict[tuple[float, int, Resolution], float] = {}
        self.work, self._most_iterations = work, PULSES.start_iterations[1] * math.sqrt(problem.need)

    def fresh(self) -> Contender:
        """The winner among compiled and random starts."""
        problem = self._problem
        levels, relayed = _levels(problem), _is_relayed(problem)
        starved = self.work < PULSES.random_gradients * levels**3 * problem.usual_price
        compiled = self._compiled(PULSES.least_compiled[starved]) if relayed or levels >= PULSES.compiled_levels else []
        if compiled and (starved or (relayed and problem.cost < PULSES.small_cost)):
            self._report("improving the compiled pulses", 0.0)
            return _best(self._improved(compiled, self.work, last=True))
        compiled = [_best(self._improved(compiled, PULSES.compiled_share * self.work))] if compiled else []
        contenders = self._starts()
        starts = len(contenders)
        for kept, share in PULSES.heats:
            contenders = sorted(contenders, key=lambda one: -one.promise)[: 2 * max(1, round(kept * starts / 2))]
            # The last two are refined at full field and full time resolution. A compiled start would have led the
            # earlier heats without being the better, so it joins only now.
            if not kept:
                contenders = sorted(contenders + compiled, key=lambda one: -one.score)[:2]
                contenders = [one._replace(score=-math.inf, candidate=self._full(one.candidate)) for one in contenders]
            self._report(f"improving the best {len(contenders)}", self._spent / self.work)
            contenders = self._improved(contenders, share * self.work, last=not kept)
        return _best(contenders)

    def _compiled(self, least: float) -> list[Contender]:
        """The compiled starts that promise the share `least` of the planned result."""
        self._report("compiling it into one-spin pulses", 0.0)
        starts = compiled_starts(self._problem, PULSES.compiled_starts, self._effort.seed, least)
        return [Contender(-math.inf, start.candidate, compiled=start.gate) for start in starts]

    def continued(self, pulse: Pulse, *, trusted: bool) -> Candidate:
        """From an earlier pulse. Unless `trusted` it is improved, and if it stays poor it competes with fresh ones."""
        parametrization = self._problem.parametrization(pulse.duration)
        candidate = Candidate(parametrization, parametrization.continue_from(pulse))
        if trusted:
            return candidate
        self._report("adapting the earlier pulse", 0.0)
        (best,) = self._improved([Contender(-math.inf, candidate)], 0.15 * self.work, last=True)
        return (best if best.score > PULSES.usable else _best([best, self.fresh()])).candidate

    def _starts(self) -> list[Contender]:
        """Waves of random starts, until their share of the work is spent."""
        found: list[Contender] = []
        wave, fewest = wave_size(self._effort.scale), PULSES.start_iterations[0]
        budget, price = PULSES.start_share * self.work, self._start_price(self._start(1, 0))
        iterations = int(np.clip(budget / (3 * wave * price), fewest, self._most_iterations))
        while not found or self._spent + 0.5 * wave * price * iterations < budget:
            indices = sorted(_next_durations(found) * (wave // 4), reverse=True)
            # Each place in a wave sees every kind of start in turn.
            numbers = [len(found) + (k + len(found) // wave) % wave for k in range(wave)]
            starts = list(map(self._start, indices, numbers))
            longest, shortest = (TIME.format(starts[k].parametrization.duration, 2) for k in (0, -1))
            self._report(f"trying {shortest} to {longest}", self._spent / self.work)
            price = sum(map(self._start_price, starts)) / wave
            count = int(np.clip((1.2 * budget - self._spent) / price / wave, fewest, iterations))
            self._spent += price * wave * count
            guided = zip(starts, (number + number // 4 for number in numbers), strict=True)
            results = self._run([_Job(start, count, self._price(start), guide=guide) for start, guide in guided])
            found += [one._replace(duration_index=index) for one, index in zip(results, indices, strict=True)]
        return found

    def _improved(self, contenders: list[Contender], work: float, *, last: bool = False) -> list[Contender]:
        """Equal work for each, so that the threads end together. The `last` heat gets the full resolution."""
        jobs = []
        for candidate in (one.candidate.loosened() for one in contenders):
            count = max(PULSES.fewest_iterations, int(work / len(contenders) / (price := self._price(candidate))))
            jobs.append(_Job(candidate, count, price, 1.0 if last else PULSES.slack))
        self._spent += work
        pairs = zip(self._run(jobs), contenders, strict=True)
        return [
            old._replace(score=new.score, candidate=new.candidate) if new.score > old.score else old
            for new, old in pairs
        ]

    def _run(self, jobs: list[_Job]) -> list[Contender]:
        # A lone job stays here, where the threads share its gradients.
        long = self._effort.workers is HELPERS and self._problem.usual_price > PULSES.threaded_price
        workers = self._effort.workers if len(jobs) > 1 and not long else THREADS
        progress = self._effort.progress if workers.shares_memory else None
        results = map_jobs(partial(_advance, self._problem, progress), jobs, workers)
        if cycle := self._problem.cycle:
            note_gain(self._effort.progress, cycle, max(one.score for one in results) * self._problem.planned)
        # A candidate that was in another process holds a copy of the system.
        return [
            new._replace(candidate=replace(new.candidate, parametrization=job.candidate.parametrization))
            for new, job in zip(results, jobs, strict=True)
        ]

    def _start(self, duration_index: int, number: int) -> Candidate:
        rough = self._problem.parametrization(self._problem.duration(duration_index), rough=True)
        return Candidate(rough, self._problem.spec(rough).start(self._effort.seed, number, PULSES.start_nutations))

    def _full(self, candidate: Candidate) -> Candidate:
        """The same pulse, free to use all the field that helps."""
        rough, full = candidate.parametrization, self._problem.parametrization(candidate.parametrization.duration)
        if (full.limits <= rough.limits).all():
            return candidate
        return Candidate(full, full.fitted(rough.fields(candidate.point)[0]))

    def _price(self, candidate: Candidate) -> float:
        """The work of one gradient over the ensemble."""
        own, resolution = candidate.parametrization, candidate.resolution
        if (key := (own.duration, own.slices, resolution)) not in self._prices:
            self._prices[key] = self._problem.gradient_work(own, resolution)
        return self._prices[key]

    def _start_price(self, candidate: Candidate) -> float:
        """The work of a start, for each of its iterations."""
        return self._price(candidate) * (0.6 + max(sum(self._problem.spec(candidate.parametrization).widths) / 2, 1))


def _best(contenders: list[Contender]) -> Contender:
    return max(contenders, key=lambda one: one.score)


def _levels(problem: PulseProblem) -> int:
    """The most that the gate's pulse has to steer among: those of its spins, with each group at its largest spin."""
    gates = problem.gates
    sites = gates.times.with_routes(gates.estimate(problem.gate).sites)
    return math.prod(factor.multiplets[0] for factor in gates.system.space.factors if sites.intersection(factor.sites))


def _is_relayed(problem: PulseProblem) -> bool:
    """Whether the gate passes through a spin that it leaves as it was. Random starts settle for a nearer partner."""
    sites = problem.gates.estimate(problem.gate).sites
    return problem.gates.times.with_routes(sites) != sites


def _next_durations(found: list[Contender]) -> list[int]:
    """Four values of `duration_index`, around the best so far."""
    if not found:
        return [2, 1, 0, -1]
    best, tried = max(found, key=lambda one: one.promise), [one.duration_index for one in found]
    index, highest = best.duration_index, max(tried)
    # Where no length works yet the scores say nothing, and a longer pulse is the remedy.
    if best.score < PULSES.usable and highest < 3:
        return [highest + 2, highest + 1, highest + 1, highest]
    steps = (2, 1, 1, 0) if index == highest else (0, 0, -1, -2) if index == min(tried) else (1, 0, 0, -1)
    return [int(np.clip(index + step, *PULSES.duration_indices)) for step in steps]
