"""GRAPE for one line: a pulse of fixed envelope whose phases invert some two-level systems, and leave others alone."""

import math
from typing import NamedTuple

import numpy as np

from nmr_hbac.control.kernels.factored import FactoredKernel
from nmr_hbac.control.kernels.interface import Propagation
from nmr_hbac.control.lbfgs import Evaluation, Minimizer
from nmr_hbac.control.settings import INVERSION, KERNEL
from nmr_hbac.control.training import TrainingEnsemble
from nmr_hbac.physics.assembly import lone_spin
from nmr_hbac.physics.sample import Member


class TwoLevels(NamedTuple):
    """Lines that lie `offsets` Hz above a pulse, nutate `moments` times as fast as its field, and may be `wanted`."""

    offsets: np.ndarray
    moments: np.ndarray
    wanted: np.ndarray


class Inversion:
    """The error of a pulse with the amplitudes `envelope`, in Hz, as a function of the phases of its slices."""

    def __init__(self, lines: TwoLevels, envelope: np.ndarray, slice_time: float) -> None:
        system, count = lone_spin(), len(lines.offsets)
        (name,), (isotope,) = system.spins, system.channels
        members = [Member({isotope: moment}, {name: offset}) for offset, moment, _ in zip(*lines, strict=True)]
        fastest = np.hypot(lines.offsets, lines.moments * envelope.max()).max()
        parts = math.ceil(fastest * slice_time / KERNEL.step_rotation)
        ensemble = TrainingEnsemble(members, np.full(count, 1 / count), [system] * count)
        task = Propagation(ensemble, (isotope,), slice_time / parts, parts * len(envelope), parts)
        self._kernel = FactoredKernel(task, np.tile([[[1.0, 0.0]]], (count, 1, 1)))
        self._envelope, self._slice_time, self._wanted = envelope, slice_time, lines.wanted
        self._wrong = np.where(lines.wanted[:, None], [1.0, 0.0], [0.0, 1.0])

    def _play(self, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fields, and each line's amplitude in the level where it should not end."""
        fields = (self._envelope * np.exp(1j * phases))[None, None]
        return fields, self._kernel.forward(fields)[0, :, 0] * self._wrong

    def error(self, phases: np.ndarray) -> float:
        """The largest share of a wanted line that stays, plus the largest of another that flips."""
        errors = (np.abs(self._play(phases)[1]) ** 2).sum(axis=1)
        return float(errors[self._wanted].max() + errors[~self._wanted].max(initial=0.0))

    def __call__(self, phases: np.ndarray) -> Evaluation:
        """The root mean square of the errors, which weighs the worst most, and a small cost of jumps in phase."""
        fields, wrong = self._play(phases)
        errors, jumps = (np.abs(wrong) ** 2).sum(axis=1), np.diff(phases)
        value = math.sqrt(np.mean(errors**2)) + 1e-12
        slopes = self._kernel.backward(fields, (2 * errors[:, None] * wrong / (value * len(errors)))[None, :, None])
        pull = INVERSION.jump_cost * jumps / len(phases)
        gradient = (slopes * fields.conj()).imag[0, 0] - 2 * np.diff(pull, prepend=0, append=0)
        return value + float(pull @ jumps), gradient

    def best_phases(self, half_width: float, nutation: float) -> np.ndarray:
        """From chirps over a band of this half-width, at this nutation frequency, and from a composite pulse."""
        count = len(self._envelope)
        times, duration = (np.arange(count) + 0.5) / count - 0.5, count * self._slice_time
        starts = [2 * np.pi * (half_width + over * nutation) * duration * times**2 for over in INVERSION.overshoots]
        starts.append(np.where(np.abs(times) < 0.25, 2.0, 0.0))
        runs = [Minimizer(start) for start in starts]
        for run in runs:
            run.run(self, INVERSION.iterations // 4, INVERSION.enough)
        best = min(runs, key=lambda run: run.value)
        best.run(self, INVERSION.iterations, INVERSION.enough)
        return best.point
