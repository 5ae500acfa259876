"""From a random start to a robust pulse.

Doing nothing scores well on a wide ensemble, and traps the optimizer. So a start converges on the nominal system
first, and the ensemble then widens in steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nmr_hbac.control.grape import Problem
from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.objectives import Objective
from nmr_hbac.control.shaping import Shaping
from nmr_hbac.control.training import Training, nominal_training, training
from nmr_hbac.physics.sample import Axis
from nmr_hbac.runtime.progress import Progress

_TURNS = (8.0, 3.0, 5.0, 2.0)
_CHUNK = 100
_FEATURES_PER_STEP = 3
_MOST_STEPS = 12


@dataclass(frozen=True)
class Task:
    """One pulse to find. `aim` builds the objective for an ensemble."""

    shaping: Shaping
    axes: list[Axis]
    aim: Callable[[Training], Objective]
    copies: int = 1
    """Of the nominal member, for objectives that sample."""

    def problem(self, width: float, progress: Progress | None = None, repeat: int = 1) -> Problem:
        system = self.shaping.system
        members = nominal_training(system, self.copies)
        if width and self.axes:
            members = training(system, self.axes, self.shaping.duration, width=width)
        return Problem(self.shaping, members, self.aim(members), progress, repeat)

    def start(self, seed: int, number: int, turns: tuple[float, ...] = _TURNS) -> np.ndarray:
        return self.shaping.random(np.random.default_rng([seed, number]), turns[number % len(turns)])

    @property
    def widths(self) -> tuple[float, ...]:
        """The shares of the spreads to pass through. Lines wider than the pulse's resolution take more steps."""
        if not self.axes:
            return (0.0,)
        features = max(axis.span for axis in self.axes) * self.shaping.duration
        steps = min(math.ceil(features / _FEATURES_PER_STEP), _MOST_STEPS)
        return (0.4 / steps, *np.linspace(0, 1, steps + 1)[1:].tolist()) if features > 2 else (1.0,)


def polish(
    problem: Problem,
    minimizer: Minimizer,
    iterations: int,
    *,
    enough: float = 0.0,
    stall: float = 0.0,
    report: Callable[[float], None] | None = None,
) -> None:
    """Run on, with more steps in a slice as the loss falls, until it is `enough` or a chunk gains less than `stall`."""
    last, finished = minimizer.iterations + iterations, False
    while minimizer.iterations < last:
        sharper = problem.sharpen(minimizer.point, lambda loss: 0.1 * max(abs(loss), enough, 1e-5))
        before = problem.loss(minimizer.point)
        if report:
            report(before)
        if not sharper and (finished or before <= enough):
            break
        # The minimizer's value includes the small cost of power, which `enough` does not count.
        aim = 0.85 * enough + problem.power_cost(minimizer.point)
        moving = minimizer.run(problem, min(_CHUNK, last - minimizer.iterations), aim)
        finished = (not moving and minimizer.value > aim) or before - problem.loss(minimizer.point) <= stall
