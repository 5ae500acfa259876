"""GRAPE: a loss over an ensemble, its exact gradient by a pulse's parameters, and the search for its minimum."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.objectives import Objective
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.propagation import Propagation
from nmr_hbac.control.training import TrainingEnsemble
from nmr_hbac.dynamics.fields import convolve
from nmr_hbac.errors import InputError
from nmr_hbac.model.units import TIME
from nmr_hbac.runtime.progress import Progress
from nmr_hbac.runtime.threads import parallel_map

# Among equally good pulses, the gentler wins: this is the loss for full power throughout.
_POWER_COST = 5e-4
_MAX_REPEAT = 64
# A line should move by less than this many cycles in a step through the couplings.
_COUPLING_PHASE = 0.2
# A driven spin should relax by less than this in a step. The rate at which RF saturates it is off by a twelfth of the
# square. An undriven spin needs no such limit, as its relaxation commutes with the turns.
_DECAY_IN_A_STEP = 0.1
_MOST_RELAXING_STEPS = 4e6


def fewest_repeats(parametrization: Parametrization, ensemble: TrainingEnsemble) -> int:
    """The fewest steps in a slice for which the kernel's series hold and the couplings are resolved."""
    system, heights = parametrization.system, parametrization.system.heights
    driven = [site for isotope in parametrization.isotopes for site in system.channels[isotope].sites]
    offset = np.abs(heights[driven]).max() + max(max(map(abs, m.offsets.values()), default=0) for m in ensemble.members)
    rf = parametrization.limits.max() * max(max(member.b1.values(), default=1.0) for member in ensemble.members)
    diagonal = system.drift.diagonal().real + heights[driven] @ system.z[driven]
    flips = sum(system.channels[isotope].x for isotope in parametrization.isotopes) != 0
    coupling = np.abs(np.subtract.outer(diagonal, diagonal))[flips].max()
    return math.ceil(parametrization.slice_time * max(math.hypot(rf, offset) / 0.5, coupling / _COUPLING_PHASE))


def _repeats_for_relaxation(parametrization: Parametrization) -> int:
    """The fewest steps in a slice that resolve the relaxation of the driven spins."""
    spins = parametrization.system.spins
    times = {name: min(spin.T1, spin.t2) for name, spin in spins.items() if spin.isotope in parametrization.isotopes}
    fastest = min(times, key=times.__getitem__)
    repeats = parametrization.slice_time / times[fastest] / _DECAY_IN_A_STEP
    if repeats * parametrization.slices > _MOST_RELAXING_STEPS:
        raise InputError(
            f"spins.{fastest} relaxes in {TIME.format(times[fastest], 3)}, too fast to follow through a pulse of "
            f"{TIME.format(parametrization.duration, 3)} on its channel. "
            "Check the units of its T1 and T2, or leave it out."
        )
    return math.ceil(repeats)


class ControlProblem:
    """The weighted mean of an objective's losses over a training ensemble, as a function of the parameters."""

    def __init__(
        self,
        parametrization: Parametrization,
        ensemble: TrainingEnsemble,
        objective: Objective,
        progress: Progress | None = None,
        substeps: int = 1,
    ) -> None:
        self.parametrization, self.ensemble, self.objective, self.progress = (
            parametrization,
            ensemble,
            objective,
            progress or Progress(),
        )
        self.weights = ensemble.weights
        self._power = (
            _POWER_COST / (parametrization.slices * len(parametrization.limits) * parametrization.limits[:, None] ** 2)
            + 0j
        )
        for_relaxation = _repeats_for_relaxation(parametrization) if objective.relaxing else 1
        self._prepare(max(substeps, fewest_repeats(parametrization, ensemble), for_relaxation))

    def _start(self) -> np.ndarray:
        start = self.objective.start
        return np.broadcast_to(start, (len(self.weights), *start.shape[1:]))

    def _prepare(self, substeps: int) -> None:
        parametrization, self.substeps = self.parametrization, substeps
        # A resonator changes the field within a slice, so then every step is a slice of its own.
        self._parts = substeps if parametrization.resonators else 1
        step = parametrization.slice_time / self._parts
        self._taps = {
            parametrization.isotopes.index(isotope): resonator.taps(
                parametrization.system.channels[isotope].frequency, step
            )
            for isotope, resonator in parametrization.resonators.items()
        }
        self._propagation = Propagation(
            self.ensemble.systems,
            self.ensemble.members,
            parametrization.isotopes,
            self._start(),
            slices=parametrization.slices * self._parts,
            slice_time=step,
            substeps=substeps // self._parts,
            relaxing=self.objective.relaxing,
        )

    @property
    def work(self) -> float:
        """Vector operations in one gradient."""
        return float(self._propagation.work)

    def set_objective(self, objective: Objective) -> None:
        """Change to an objective of the same kind."""
        same = objective.start.shape[1:] == self.objective.start.shape[1:]
        self.objective = objective
        if same:
            self._propagation.restart(self._start())
        else:
            self._prepare(self.substeps)

    def _felt(self, fields: np.ndarray) -> np.ndarray:
        fields = np.repeat(fields, self._parts, axis=1) if self._taps else fields
        for row, taps in self._taps.items():
            fields[row] = convolve(fields[row], taps)[: fields.shape[1]]
        return fields

    def final(self, parameters: np.ndarray) -> np.ndarray:
        return self._propagation.forward(self._felt(self.parametrization.fields(parameters)[0]))

    def costates_before(self, parameters: np.ndarray, costates: np.ndarray) -> np.ndarray:
        """What these costates after the pulse are before it."""
        felt = self._felt(self.parametrization.fields(parameters)[0])
        self._propagation.backward(felt, costates)
        return self._propagation.first_costates()

    def loss(self, parameters: np.ndarray) -> float:
        return float(self.weights @ self.objective.score(self.final(parameters))[0])

    def power_cost(self, parameters: np.ndarray) -> float:
        fields = self.parametrization.fields(parameters)[0]
        return float(np.vdot(self._power * fields, fields).real)

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        self.progress.count()
        fields, pull_back = self.parametrization.fields(parameters)
        felt = self._felt(fields)
        losses, costates = self.objective.score(self._propagation.forward(felt))
        gradient = self._propagation.backward(felt, costates * self.weights[:, None, None])
        for row, taps in self._taps.items():
            gradient[row] = convolve(gradient[row, ::-1], taps.conj())[: felt.shape[1]][::-1]
        if self._parts > 1:
            gradient = gradient.reshape(*fields.shape, -1).sum(axis=2)
        power = self._power * fields
        return float(self.weights @ losses + np.vdot(power, fields).real), pull_back(gradient + 2 * power)

    def refine_time_step(self, parameters: np.ndarray, tolerance: Callable[[float], float]) -> bool:
        """Take more steps in a slice if the splitting error is beyond `tolerance(loss)`; say whether it was."""
        coarse = self.loss(parameters)
        fine = ControlProblem(self.parametrization, self.ensemble, self.objective, substeps=3 * self.substeps)
        fine.weights = self.weights
        exact = fine.loss(parameters)
        if abs(exact - coarse) <= tolerance(min(exact, coarse)) or self.substeps >= _MAX_REPEAT:
            return False
        self._prepare(self.substeps + (self.substeps + 1) // 2)
        return True

    aim, sharpen, carried_back = set_objective, refine_time_step, costates_before  # TRANSITIONAL
    repeat = property(lambda self: self.substeps)  # TRANSITIONAL
    training = property(lambda self: self.ensemble)  # TRANSITIONAL


def _old(*arguments: Any, repeat: int = 0) -> ControlProblem:  # TRANSITIONAL
    return ControlProblem(*arguments, **({"substeps": repeat} if repeat else {}))  # type: ignore


if TYPE_CHECKING:  # TRANSITIONAL
    from transitional import Problem
else:
    Problem = _old


def race(runs: Sequence[tuple[ControlProblem, Minimizer]], iterations: int, enough: float) -> Minimizer:  # TRANSITIONAL
    """Successive halving: all runs get a share of the iterations, and the weaker half is dropped each time."""

    def advance(k: int, share: int) -> bool:
        return runs[k][1].run(runs[k][0], share, enough)

    alive = list(range(len(runs)))
    heats = math.ceil(math.log2(len(runs))) + 1
    for heat in range(heats):
        share = iterations // heats + (heat < iterations % heats)
        parallel_map(partial(advance, share=share), alive)
        alive.sort(key=lambda k: runs[k][1].value)
        alive = alive[: (len(alive) + 1) // 2]
        if runs[alive[0]][1].value <= enough:
            break
    return runs[alive[0]][1]
