"""From a random start to a robust pulse.

Doing nothing scores well on a wide ensemble, and traps the optimizer. So a start converges on the nominal system
first, and the ensemble then widens in steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nmr_hbac.control.grape import ControlProblem, race
from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.objectives import Objective
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.training import TrainingEnsemble, nominal_ensemble, training_ensemble
from nmr_hbac.physics.sample import Axis
from nmr_hbac.runtime.progress import Progress

_TURNS = (8.0, 3.0, 5.0, 2.0)
_CHUNK = 100
_FEATURES_PER_STEP = 3
_MOST_STEPS = 12


@dataclass(frozen=True)
class PulseSpec:
    """One pulse to find. `objective_for` builds the objective for an ensemble."""

    parametrization: Parametrization
    axes: list[Axis]
    objective_for: Callable[[TrainingEnsemble], Objective]
    copies: int = 1
    """Of the nominal member, for objectives that sample."""

    def problem(self, width: float, progress: Progress | None = None, substeps: int = 1) -> ControlProblem:
        system = self.parametrization.system
        members = nominal_ensemble(system, self.copies)
        if width and self.axes:
            members = training_ensemble(system, self.axes, self.parametrization.duration, width=width)
        return ControlProblem(self.parametrization, members, self.objective_for(members), progress, substeps)

    def start(self, seed: int, number: int, nutations: tuple[float, ...] = _TURNS) -> np.ndarray:
        return self.parametrization.random(np.random.default_rng([seed, number]), nutations[number % len(nutations)])

    @property
    def widths(self) -> tuple[float, ...]:
        """The shares of the spreads to pass through. Lines wider than the pulse's resolution take more steps."""
        if not self.axes:
            return (0.0,)
        features = max(axis.span for axis in self.axes) * self.parametrization.duration
        steps = min(math.ceil(features / _FEATURES_PER_STEP), _MOST_STEPS)
        return (0.4 / steps, *np.linspace(0, 1, steps + 1)[1:].tolist()) if features > 2 else (1.0,)


def polish(
    problem: ControlProblem,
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
        sharper = problem.refine_time_step(minimizer.point, lambda loss: 0.1 * max(abs(loss), enough, 1e-5))
        before = problem.loss(minimizer.point)
        if report:
            report(before)
        if not sharper and (finished or before <= enough):
            break
        # The minimizer's value includes the small cost of power, which `enough` does not count.
        aim = 0.85 * enough + problem.power_cost(minimizer.point)
        moving = minimizer.run(problem, min(_CHUNK, last - minimizer.iterations), aim)
        finished = (not moving and minimizer.value > aim) or before - problem.loss(minimizer.point) <= stall


def race_starts(
    make_problem: Callable[[], ControlProblem], starts: Sequence[Minimizer], iterations: int, enough: float
) -> Minimizer:
    return race([(make_problem(), start) for start in starts], iterations, enough)


Task = PulseSpec  # TRANSITIONAL
