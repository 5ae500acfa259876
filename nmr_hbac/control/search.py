"""From a random start to a robust pulse.

Doing nothing scores well on a wide ensemble, and traps the optimizer. So a start converges on the nominal system
first, and the ensemble then widens in steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nmr_hbac.control.grape import ControlProblem
from nmr_hbac.control.lbfgs import Minimizer, descend_together
from nmr_hbac.control.objectives import Objective
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.resolution import COARSEST, Resolution
from nmr_hbac.control.settings import SEARCH
from nmr_hbac.control.training import TrainingEnsemble, nominal_ensemble, training_ensemble
from nmr_hbac.physics.sample import Axis
from nmr_hbac.runtime.jobs import THREADS, map_jobs
from nmr_hbac.runtime.progress import Progress


@dataclass(frozen=True)
class PulseSpec:
    """One pulse to find. It must withstand the spreads `axes`, and `objective_for` gives an ensemble's objective."""

    parametrization: Parametrization
    axes: list[Axis]
    objective_for: Callable[[TrainingEnsemble], Objective]

    def problem(
        self, width: float, progress: Progress | None = None, resolution: Resolution = COARSEST
    ) -> ControlProblem:
        """On an ensemble that covers this share of the spreads. A `width` of 0 gives the nominal system."""
        system, members = self.parametrization.system, nominal_ensemble(self.parametrization.system)
        if width and self.axes:
            members = training_ensemble(system, self.axes, self.parametrization.duration, width=width)
        return ControlProblem(self.parametrization, members, self.objective_for(members), progress, resolution)

    def start(self, seed: int, number: int, nutations: tuple[float, ...] = SEARCH.start_nutations) -> np.ndarray:
        """Random parameters. Successive numbers take the strengths of `nutations` in turn."""
        return self.parametrization.random(np.random.default_rng([seed, number]), nutations[number % len(nutations)])

    @property
    def widths(self) -> tuple[float, ...]:
        """The shares of the spreads to pass through. Lines wider than the pulse's resolution take more steps."""
        if not self.axes:
            return (0.0,)
        features = max(axis.span for axis in self.axes) * self.parametrization.duration
        steps = min(math.ceil(features / SEARCH.features_per_width), SEARCH.most_widths)
        return (0.4 / steps, *np.linspace(0, 1, steps + 1)[1:].tolist()) if features > 2 else (1.0,)


def polish(
    problem: ControlProblem,
    minimizer: Minimizer,
    iterations: int,
    *,
    enough: float = 0.0,
    report: Callable[[float], None] | None = None,
) -> None:
    """Descend, and refine the resolution as the loss falls, until it is `enough` or stops falling."""
    last, finished = minimizer.iterations + iterations, False
    while minimizer.iterations < last:
        refined = problem.refine_resolution(minimizer.point, lambda loss: 0.1 * max(abs(loss), enough, 1e-5))
        before = problem.loss(minimizer.point)
        if report:
            report(before)
        if not refined and (finished or before <= enough):
            break
        # The minimizer's value includes the small cost of power, which `enough` does not count.
        target = 0.85 * enough + problem.power_cost(minimizer.point)
        moving = minimizer.run(problem, min(SEARCH.check_interval, last - minimizer.iterations), target)
        finished = (not moving and minimizer.value > target) or before <= problem.loss(minimizer.point)


def race_starts(
    make_problem: Callable[[], ControlProblem], starts: Sequence[Minimizer], iterations: int, enough: float
) -> Minimizer:
    """The best start, by successive halving: all get a share of the iterations, and then the weaker half is dropped.

    Each thread advances a batch of starts together, on a problem of its own.
    """
    alive, heats = list(starts), math.ceil(math.log2(len(starts))) + 1
    for heat in range(heats):
        count = min(THREADS.count * math.ceil(len(alive) / THREADS.count / SEARCH.largest_batch), len(alive))
        share = iterations // heats + (heat < iterations % heats)
        batches = [(alive[first::count], share) for first in range(count)]
        map_jobs(lambda job: descend_together(make_problem().evaluate, *job, enough), batches)
        alive = sorted(alive, key=lambda start: start.value)[: (len(alive) + 1) // 2]
        if alive[0].value <= enough:
            break
    return alive[0]
