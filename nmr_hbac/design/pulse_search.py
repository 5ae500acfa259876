"""The search for a gate's first pulse: starts of several lengths race each other for the cycle's own result.

A start converges on the nominal system without relaxation, and then on a widening ensemble with it. So the lengths
are chosen by what decoherence and pulse error really cost. Later starts go to the lengths that do best, and the
leaders get more iterations.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.search import polish
from nmr_hbac.design.gate_pulses import GateBrief, Shape
from nmr_hbac.design.refinement import Refinement
from nmr_hbac.design.sizing import wave_size
from nmr_hbac.model.sequence import Pulse
from nmr_hbac.model.units import TIME
from nmr_hbac.runtime.progress import Progress
from nmr_hbac.runtime.threads import parallel_map

_RUNG = 1.35
_RUNGS = range(-5, 8)
_FEWEST_ITERATIONS, _ITERATIONS = 50, 145
_TURN = 60
_ROUGH_ERROR = 0.002
_START_SHARE = 0.5
# A weak start fails more often, but ends in a pulse that keeps the spins along z for longer.
_TURNS = (3.0, 1.5, 2.0, 5.0)
# The leaders that go on, as a share of the starts, and their share of the work.
_HEATS = ((0.25, 0.18), (0.1, 0.14), (0.0, 0.18))
# Gradients for a gate that costs the cycle little, that cost, and the most that a costlier gate multiplies them by.
_GRADIENTS, _SMALL_COST, _MOST_TIMES = 4500, 0.01, 11
# A long pulse converges sooner but gains less later, so each rung is handicapped by this much.
_HANDICAP = 0.0025
_USABLE = 0.85


class Entry(NamedTuple):
    score: float
    """The cycle's result, as a share of that with the gate as planned."""
    shape: Shape
    rung: int = 0


def _promise(entry: Entry) -> float:
    return entry.score - _HANDICAP * entry.rung


class _Job(NamedTuple):
    brief: GateBrief
    shape: Shape
    iterations: int
    guide: int | None
    """Set for a random start."""
    progress: Progress | None


def _advance(job: _Job) -> Entry:
    brief, shape, iterations, guide, progress = job
    task = brief.task(shape.shaping, guide)
    if guide is not None:
        run = Minimizer(shape.point)
        run.run(task.problem(0.0, progress), 2 * iterations, _ROUGH_ERROR)
        shape = replace(shape, point=run.point)
    widths = (1.0,) if guide is None else task.widths if len(task.widths) > 1 or not brief.cycle else (0.3, 1.0)
    each = max(iterations // 2, 1) if len(widths) > 1 else iterations
    for width in widths:
        if brief.cycle:
            members = brief.members(shape.shaping, width)
            refinement = Refinement(
                brief.cycle.over(members), {brief.gate: shape}, brief.bounds, progress or Progress()
            )
            turns = math.ceil(each / _TURN)
            for turn in range(turns):
                # A start keeps the planned waits: a poor pulse would lengthen them, and settle for a plain transfer.
                if guide is None and turn % 3 == 0:
                    refinement.cycle.retime(brief.bounds)
                refinement.turn(each / turns, check=width == 1 and turn % 6 == 0)
            shape = refinement.shapes[brief.gate]
        else:
            problem, run = task.problem(width, progress, shape.repeat), Minimizer(shape.point)
            polish(problem, run, each, enough=_ROUGH_ERROR / 10)
            shape = Shape(shape.shaping, run.point, problem.repeat)
    if brief.cycle:
        return Entry(refinement.cycle.retime(brief.bounds) / brief.planned, shape)
    return Entry(brief.result(shape, problem.training) / brief.planned, shape)


class PulseSearch:
    """`work` is the most to spend, in vector operations; `effort` scales the need, and `mapper` runs the starts."""

    def __init__(
        self,
        brief: GateBrief,
        progress: Progress,
        report: Callable[[str, float], None],
        *,
        seed: int,
        work: float,
        effort: float,
        mapper: Callable | None,
    ) -> None:
        self.brief, self.progress, self.report, self.mapper, self.seed = brief, progress, report, mapper, seed
        self._prices: dict[tuple[float, int], float] = {}
        times = float(np.clip(brief.cost / _SMALL_COST, 1, _MOST_TIMES))
        self.work, self.spent = min(work, effort * times * _GRADIENTS * self._price(self._full(self._start(1, 0)))), 0.0
        self._wave, self._iterations = wave_size(effort), _ITERATIONS * math.sqrt(times)

    def _start(self, rung: int, number: int) -> Shape:
        shaping = self.brief.shaping(float(f"{self.brief.usual_time * _RUNG**rung:.2g}"), rough=True)
        return Shape(shaping, self.brief.task(shaping).start(self.seed, number, _TURNS))

    def _full(self, shape: Shape) -> Shape:
        """The same pulse, free to use all the field that helps."""
        shaping = self.brief.shaping(shape.shaping.duration)
        if (shaping.limits <= shape.shaping.limits).all():
            return shape
        return Shape(shaping, shaping.fitted(shape.shaping.fields(shape.point)[0]))

    def _price(self, shape: Shape) -> float:
        """The work of one gradient over the ensemble."""
        key = shape.shaping.duration, shape.shaping.slices
        if key not in self._prices:
            self._prices[key] = self.brief.gradient_work(shape.shaping)
        return self._prices[key]

    def _start_price(self, shape: Shape) -> float:
        """The work of a start, for each of its iterations."""
        widths = self.brief.task(shape.shaping).widths
        return self._price(shape) * (0.6 + max(sum(widths) / 2, 1))

    def _run(self, shapes: list[Shape], iterations: list[int], guides: list[int | None]) -> list[Entry]:
        progress = None if self.mapper else self.progress
        jobs = [_Job(self.brief, *own, progress) for own in zip(shapes, iterations, guides, strict=True)]
        entries = (self.mapper or parallel_map)(_advance, jobs)
        # A shape that was on a cluster holds a copy of the system.
        return [e._replace(shape=replace(e.shape, shaping=s.shaping)) for e, s in zip(entries, shapes, strict=True)]

    def _next_rungs(self, entries: list[Entry]) -> list[int]:
        if not entries:
            return [2, 1, 0, -1]
        best = max(entries, key=_promise)
        lowest, highest = min(entry.rung for entry in entries), max(entry.rung for entry in entries)
        # Where no length works yet the scores say nothing, and a longer pulse is the remedy.
        if best.score < _USABLE and highest < 3:
            return [highest + 2, highest + 1, highest + 1, highest]
        steps = (2, 1, 1, 0) if best.rung == highest else (0, 0, -1, -2) if best.rung == lowest else (1, 0, 0, -1)
        return [int(np.clip(best.rung + step, _RUNGS[0], _RUNGS[-1])) for step in steps]

    def _starts(self) -> list[Entry]:
        entries: list[Entry] = []
        budget, price = _START_SHARE * self.work, self._start_price(self._start(1, 0))
        iterations = int(np.clip(budget / (3 * self._wave * price), _FEWEST_ITERATIONS, self._iterations))
        while not entries or self.spent + 0.5 * self._wave * price * iterations < budget:
            rungs = sorted(self._next_rungs(entries) * (self._wave // 4), reverse=True)
            # Each place in a wave sees every kind of start in turn.
            numbers = [len(entries) + (k + len(entries) // self._wave) % self._wave for k in range(self._wave)]
            shapes = [self._start(rung, number) for rung, number in zip(rungs, numbers, strict=True)]
            longest, shortest = (TIME.format(shapes[k].shaping.duration, 2) for k in (0, -1))
            self.report(f"trying {shortest} to {longest}", self.spent / self.work)
            price = sum(map(self._start_price, shapes)) / len(shapes)
            count = int(np.clip((1.2 * budget - self.spent) / price / len(shapes), _FEWEST_ITERATIONS, iterations))
            self.spent += price * len(shapes) * count
            found = self._run(shapes, [count] * len(shapes), [number + number // 4 for number in numbers])
            entries += [entry._replace(rung=rung) for entry, rung in zip(found, rungs, strict=True)]
        return entries

    def _improved(self, entries: list[Entry], work: float) -> list[Entry]:
        """Equal work for each, so that the threads end together."""
        shapes = [entry.shape for entry in entries]
        counts = [max(20, int(work / len(shapes) / self._price(shape))) for shape in shapes]
        self.spent += work
        found = self._run(shapes, counts, [None] * len(shapes))
        return [
            new._replace(rung=old.rung) if new.score > old.score else old
            for new, old in zip(found, entries, strict=True)
        ]

    def first(self) -> Entry:
        entries = self._starts()
        starts = len(entries)
        for kept, share in _HEATS:
            entries.sort(key=_promise, reverse=True)
            entries = entries[: 2 * max(1, round(kept * starts / 2))]
            if not kept:
                entries = [Entry(-math.inf, self._full(entry.shape), entry.rung) for entry in entries]
            self.report(f"improving the best {len(entries)}", self.spent / self.work)
            entries = self._improved(entries, share * self.work)
        return max(entries, key=lambda entry: entry.score)

    def continued(self, pulse: Pulse, *, trusted: bool) -> Shape:
        """From an earlier pulse. Unless `trusted` it is improved, and if it stays poor it competes with fresh ones."""
        shaping = self.brief.shaping(pulse.duration)
        shape = Shape(shaping, shaping.continue_from(pulse))
        if trusted:
            return shape
        self.report("adapting the earlier pulse", 0.0)
        entry = self._improved([Entry(-math.inf, shape)], 0.15 * self.work)[0]
        return entry.shape if entry.score > _USABLE else max(entry, self.first(), key=lambda entry: entry.score).shape
