"""GRAPE: a loss over an ensemble, and its exact gradient by a pulse's parameters."""

from collections.abc import Callable, Sequence

import numpy as np

from nmr_hbac.control.kernels.dense import DenseKernel
from nmr_hbac.control.kernels.factored import FactoredKernel
from nmr_hbac.control.kernels.interface import Kernel, Propagation
from nmr_hbac.control.lbfgs import Evaluation
from nmr_hbac.control.objectives import Objective
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.resolution import COARSEST, Resolution, coarsest, most_shaken
from nmr_hbac.control.settings import KERNEL, WAVEFORM
from nmr_hbac.control.training import TrainingEnsemble
from nmr_hbac.dynamics.fields import convolve
from nmr_hbac.runtime.progress import Progress

KERNELS: tuple[type[Kernel], ...] = (FactoredKernel, DenseKernel)  # The fastest first. The last supports everything.


class ControlProblem:
    """The weighted mean of an objective's losses over an ensemble, plus a cost of power, as a function of parameters.

    Its `resolution` is at least as fine as the one given. `work` counts a gradient's vector operations. Threads cannot
    share it.
    """

    def __init__(
        self,
        parametrization: Parametrization,
        ensemble: TrainingEnsemble,
        objective: Objective,
        progress: Progress | None = None,
        resolution: Resolution = COARSEST,
    ) -> None:
        self.parametrization, self.ensemble, self.objective = parametrization, ensemble, objective
        self.progress, self.weights, limits = progress or Progress(), ensemble.weights, parametrization.limits
        self._power = WAVEFORM.power_cost / (parametrization.slices * len(limits) * limits[:, None] ** 2) + 0j
        self._shares = self.weights[:, None, None] + 0j
        self._prepare(resolution)

    def _start(self) -> np.ndarray:
        start = self.objective.start
        return np.broadcast_to(start, (len(self.weights), *start.shape[1:]))

    def _prepare(self, asked: Resolution) -> None:
        pulse, relaxing = self.parametrization, self.objective.relaxing
        substeps, span, resting = self.resolution = coarsest(pulse, self.ensemble, asked, relaxing=relaxing)
        # A resonator changes the field within a slice, so then the kernel takes every step as a slice of its own.
        self._parts = substeps if pulse.resonators else 1
        slices, time, isotopes = pulse.slices * self._parts, pulse.slice_time / self._parts, tuple(pulse.isotopes)
        self._taps = {
            isotopes.index(isotope): resonator.taps(pulse.system.channels[isotope].frequency, time)
            for isotope, resonator in pulse.resonators.items()
        }
        within = substeps // self._parts
        timing = time / within, slices * within, within
        coherent = getattr(self.objective, "coherent", False)
        task = Propagation(self.ensemble, isotopes, *timing, relaxing, int(span), resting or frozenset(), coherent)
        self.kernel = next(kind for kind in KERNELS if kind.supports(task))(task, self._start())
        self.work = self.kernel.work

    def set_objective(self, objective: Objective) -> None:
        """Change to another objective that is `relaxing` if the present one is."""
        same = objective.start.shape[1:] == self.objective.start.shape[1:]
        self.objective = objective
        if same:
            self.kernel.restart(self._start())
        else:
            self._prepare(self.resolution)

    def _felt(self, waveforms: Sequence[np.ndarray]) -> np.ndarray:
        """The fields (waveform, channel, slice) behind the resonators."""
        fields = np.repeat(waveforms, self._parts, axis=2) if self._taps else np.array(waveforms)
        for row, taps in self._taps.items():
            fields[:, row] = [convolve(own, taps)[: len(own)] for own in fields[:, row]]
        return fields

    def final(self, parameters: np.ndarray) -> np.ndarray:
        """The objective's states after the pulse: (member, column, element)."""
        return self.kernel.forward(self._felt([self.parametrization.fields(parameters)[0]]))[0]

    def costates_before(self, parameters: np.ndarray, costates: np.ndarray) -> np.ndarray:
        """What these costates after the pulse are before it."""
        self.kernel.backward(self._felt([self.parametrization.fields(parameters)[0]]), costates[None])
        return self.kernel.first_costates()[0]

    def loss(self, parameters: np.ndarray) -> float:
        """Without the cost of power."""
        return float(self.weights @ self.objective.score(self.final(parameters))[0])

    def power_cost(self, parameters: np.ndarray) -> float:
        fields = self.parametrization.fields(parameters)[0]
        return float(np.vdot(self._power * fields, fields).real)

    def __call__(self, parameters: np.ndarray) -> Evaluation:
        return self.evaluate([parameters])[0]

    def evaluate(self, points: Sequence[np.ndarray]) -> list[Evaluation]:
        """The value and its gradient for each set of parameters, from one batch of the kernel."""
        waveforms = [self.parametrization.fields(point) for point in points]
        felt, losses, results = self._felt([fields for fields, _ in waveforms]), [], []
        states = self.kernel.forward(felt)
        for index in range(len(points)):
            self.progress.count()
            own, costates = self.objective.score(states[index])
            losses.append(float(self.weights @ own))
            # A waveform's costates take the place of its final states.
            np.multiply(costates, self._shares, out=states[index])
        gradients = self.kernel.backward(felt, states)
        for row, taps in self._taps.items():
            gradients[:, row, ::-1] = [convolve(own, taps.conj())[: len(own)] for own in gradients[:, row, ::-1]]
        if self._parts > 1:
            gradients = gradients.reshape(*felt.shape[:2], -1, self._parts).sum(axis=3)
        for index, (fields, pull_back) in enumerate(waveforms):
            power = self._power * fields
            cost = float(np.vdot(power, fields).real)
            results.append((losses[index] + cost, pull_back(gradients[index] + 2 * power)))
        return results

    def refine_resolution(self, parameters: np.ndarray, tolerance: Callable[[float], float]) -> bool:
        """Go to a finer resolution if the error of this one is beyond `tolerance(loss)`; say whether it was."""

        def loss_at(resolution: Resolution) -> float:
            return ControlProblem(self.parametrization, self.ensemble, self.objective, None, resolution).loss(
                parameters
            )

        now = self.resolution
        all_turned = now._replace(resting=frozenset())
        coarse, exact = self.loss(parameters), loss_at(all_turned.finer(3))
        if (error := abs(exact - coarse)) <= tolerance(min(exact, coarse)) or now.substeps >= KERNEL.most_substeps:
            return False
        if now.resting and abs(loss_at(now.finer(3)) - exact) > error / 2:
            shaken = most_shaken(self.parametrization, self.parametrization.fields(parameters)[0], now.resting)
            self._prepare(now._replace(resting=now.resting - shaken))
        else:
            self._prepare(now.finer(1.5))
        return True
