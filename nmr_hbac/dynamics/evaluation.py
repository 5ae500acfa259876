"""The evaluator on density matrices: a whole sequence for one member of the sample, and its steady state."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.dynamics.rounds import Decay, Trajectory, repeat
from nmr_hbac.dynamics.short_rounds import ShortRoundEngine
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Step
from nmr_hbac.runtime.threads import serial_blas

# A polarization that swings for ever by less than this share of its size has settled.
_SWING = 1e-5
# A round that relaxes its slowest spin by less than this share would lose its steady state in rounding.
_SHORT = 1e-9


class Run(NamedTuple):
    """Absolute polarizations, with the spins along the last axis and the target first."""

    rounds: np.ndarray
    """After each round: (round, spin)."""
    final: np.ndarray
    steady: np.ndarray
    """At the end of infinitely many rounds. It is NaN unless it was asked for, and for a spin that never settles."""
    state: np.ndarray
    """The scaled state at the end."""

    @property
    def reached(self) -> float:
        """The target's final polarization."""
        return float(self.final[0])


def evaluate(engine: Engine, sequence: Sequence, start: np.ndarray | None = None, *, steady: bool = False) -> Run:
    """Run a sequence from its own start, or from the scaled state `start`."""
    system, read = engine.system, engine.system.polarizations
    with serial_blas(system.size < 64):
        start = engine.run(sequence.before)(system.start(sequence.start) if start is None else start)
        path, finish = _rounds(engine, sequence.round, sequence.rounds, start, steady), engine.run(sequence.after)
        final, limit = finish(path.final), np.full(len(system.spins), np.nan)
        if path.steady is not None:
            limit, least = read(finish(path.steady)), system.least_signal
            sizes = np.maximum(np.abs(limit), np.abs(system.thermal_polarizations)) + _SWING * least / system.scale
            for swing in (swing for swing in path.swings if np.linalg.norm(swing) > _SWING**2 / system.size):
                moves = np.maximum(np.abs(read(swing)), np.abs(read(finish(path.steady + swing)) - limit))
                limit[moves > _SWING * sizes] = np.nan
    return Run(path.readings, read(final), limit, final)


def _rounds(engine: Engine, steps: Collection[Step], count: int, start: np.ndarray, steady: bool) -> Trajectory:
    system, decay, linear = engine.system, round_decay(engine, steps), all(step.linear for step in steps)
    brief = not any(step.drives for step in steps) and sum(s.time(system) for s in steps) * system.rates.fastest < 0.1
    short = steady and linear and brief and decay.slowest < _SHORT
    plain = not linear or (not steady and count <= engine.plain_rounds(steps))
    read = system.polarizations
    path = repeat(engine.run(steps), start, count, read, steady=steady and not short, decay=decay, linear=not plain)
    if not short:
        return path
    if not decay.least:
        # Whether a mode decays at all does not depend on the length of the waits, and longer ones show it.
        longer = [_stretched(step, 1e3 * _SHORT / decay.slowest) for step in steps]
        slower = repeat(engine.run(longer), start, 1, read, steady=True, decay=round_decay(engine, longer))
        path = path._replace(swings=slower.swings)
    return path._replace(steady=ShortRoundEngine(system, engine.member).steady_state(steps, start))


def _stretched(step: Any, factor: float) -> Step:
    return replace(step, duration=step.duration * factor) if hasattr(step, "duration") else step


def round_decay(engine: Engine, steps: Collection[Step]) -> Decay:
    """What the system's rates promise of a round of these steps."""
    system, time = engine.system, sum(step.time(engine.system) for step in steps)
    # An exponential loses a digit for each factor of ten in the radians that it turns through.
    cycles = time * (np.abs(system.drift).max() + np.abs(engine.offsets).max())
    radians = 4 * math.pi * min(cycles, 10 * engine.most_cycles * max(len(steps), 1)) + time * system.rates.fastest
    # A weakly polarized spin beside a strongly polarized one is a very small share of the state.
    weakest = system.scale * np.abs(system.thermal_polarizations).min()
    return Decay(
        least=system.rates.least * time,
        slowest=system.rates.slowest * time if time else math.inf,
        noise=(engine.pulse_noise if any(step.drives for step in steps) else 1e-12) + 1e-15 * radians,
        tolerance=float(np.clip(1e-5 * weakest, 1e-12, 1e-8)) / math.sqrt(system.size),
    )
