"""The pulse of one layer: 90°, a coupling delay and 90° on its spin, polished on that spin's lines.

While the spin is transverse, its controls may be inverted and brought back. That makes echoes of its couplings to all
other spins, and leaves only those to the controls.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.design.compiling.bloch import LinePulse
from nmr_hbac.design.compiling.layers import Layer, Multiplets
from nmr_hbac.design.compiling.settings import ONE_SPIN
from nmr_hbac.model.spectrometer import Spectrometer


class LayerPulse(NamedTuple):
    """The field in Hz on each spin that it drives, in that spin's own frame, and how often a spin ends wrong."""

    fields: dict[int, np.ndarray]
    error: float

    @property
    def slices(self) -> int:
        return len(next(iter(self.fields.values())))


class _Inversion(NamedTuple):
    """Of a whole multiplet. `z` is the spin's mean Z in each slice, as a share of that before."""

    field: np.ndarray
    z: np.ndarray
    error: float


class _Trial(NamedTuple):
    """A layer's pulse in the making, beside the inversions of its controls and what these and its length cost."""

    problem: LinePulse
    run: Minimizer
    others: dict[int, np.ndarray]
    cost: float


class LayerPulses:
    """Within each isotope's RF limit in Hz, where a second costs as much as the error `price`."""

    def __init__(
        self, multiplets: Multiplets, spectrometer: Spectrometer, limits: Mapping[str, float], price: float
    ) -> None:
        self.multiplets, self._spectrometer, self._price = multiplets, spectrometer, price
        self._limits = {isotope: ONE_SPIN.field_share * limit for isotope, limit in limits.items()}
        self.slice_time = 1 / (ONE_SPIN.slices_per_turn * max(self._limits.values()))
        self._pulses: dict[Layer, LayerPulse] = {}
        self._inversions: dict[int, _Inversion] = {}

    def pulse(self, layer: Layer) -> LayerPulse:
        if not layer.controls:
            inversion = self._inversion(layer.turned)
            return LayerPulse({layer.turned: inversion.field}, inversion.error)
        if layer not in self._pulses:
            self._pulses[layer] = self._raced(layer)
        return self._pulses[layer]

    def _raced(self, layer: Layer) -> LayerPulse:
        """The best of several lengths and numbers of echoes."""
        random = np.random.default_rng(0)
        trials = [
            self._trial(layer, echoes, stretch, random)
            for echoes in ONE_SPIN.echoes
            for stretch in ONE_SPIN.stretches
            for _ in range(ONE_SPIN.starts)
        ]
        for iterations, kept in ONE_SPIN.heats:
            for trial in trials:
                trial.run.run(trial.problem, iterations)
            trials = sorted(trials, key=lambda trial: trial.run.value + trial.cost)[:kept]
        problem, run, others, _ = trials[0]
        return LayerPulse({layer.turned: problem.fields(run.point) / (np.pi * self.slice_time)} | others, run.value)

    def _trial(self, layer: Layer, echoes: int, stretch: float, random: np.random.Generator) -> _Trial:
        spin, multiplets, turn = layer.turned, self.multiplets, self._turning_slices(layer.turned)
        # Controls of one isotope share its field, and so are inverted one after the other.
        queues: dict[str, int] = {}
        places = {}
        for control in layer.controls if echoes else ():
            places[control] = queues.get(multiplets.isotopes[control], 0)
            queues[multiplets.isotopes[control]] = places[control] + len(self._inversion(control).field)
        pause = max(queues.values(), default=0)
        free = math.ceil(stretch * layer.time / self.slice_time) + turn
        length = free + echoes * math.ceil(0.7 * (pause + turn))
        length = max(length, echoes * (pause + 3 * turn))
        starts = [round((k + 0.5) * length / echoes - (pause + turn) / 2) for k in range(echoes)]
        total, sounding, guess = (
            length + echoes % 2 * pause,
            np.zeros(length + pause),
            np.zeros(length + pause, complex),
        )
        sounding[1 : length - 1] = 1
        for start, size in [(1, turn // 2), (length - 1 - turn // 2, turn // 2), *((k + pause, turn) for k in starts)]:
            guess[start : start + size] = np.exp(2j * np.pi * random.random())
        others, z = {k: np.zeros(total, complex) for k in places}, np.ones((total, len(layer.controls)))
        for start in [*starts, *[length] * (echoes % 2)]:
            sounding[start : start + pause] = 0
            for column, (control, place) in enumerate(places.items()):
                inversion = self._inversion(control)
                end = start + place + len(inversion.field)
                others[control][start + place : end] = inversion.field
                z[start + place : end, column] *= inversion.z
                z[end:, column] *= -1
        centres = (z * multiplets.couplings[spin, list(layer.controls)]) @ multiplets.lines(layer.controls).T
        for control, field in others.items():
            if multiplets.isotopes[control] == multiplets.isotopes[spin]:
                # The Bloch-Siegert shift.
                gap = multiplets.shifts[spin] - multiplets.shifts[control]
                centres += (np.sign(gap) * np.hypot(gap, np.abs(field)) - gap)[:, None]
        problem = self._problem(spin, layer.controls, np.array(layer.inverted), centres, sounding[:total])
        start = guess[:total] + 0.1 * random.normal(size=2 * total).view(complex)
        cost = (echoes + echoes % 2) * sum(self._inversion(control).error for control in places)
        return _Trial(problem, Minimizer(start.view(float)), others, cost + self._price * total * self.slice_time)

    def _inversion(self, spin: int) -> _Inversion:
        """The shortest that is good enough, or else the best."""
        if spin not in self._inversions:
            random, found = np.random.default_rng(spin), []
            controls, stretch = self.multiplets.controls(spin), self._turning_slices(spin) / ONE_SPIN.turning_slices
            places = self.multiplets.lines(controls) @ self.multiplets.couplings[spin, list(controls)]
            for length in (round(stretch * slices) for slices in ONE_SPIN.inversion_slices):
                sounding, centres = np.pad(np.ones(length - 2), 1), np.tile(places, (length, 1))
                problem = self._problem(spin, controls, np.ones(len(places), bool), centres, sounding)
                runs = [Minimizer(random.normal(size=2 * length) + np.tile([1, 0], length)) for _ in range(3)]
                for run in runs:
                    run.run(problem, ONE_SPIN.heats[1][0])
                best = min(runs, key=lambda run: run.value)
                problem(best.point)
                z = problem.path[:, 2, problem.inverted].mean(axis=1)
                field = problem.fields(best.point) / (np.pi * self.slice_time)
                found.append(_Inversion(field, (z[1:] + z[:-1]) / 2, best.value))
                if best.value < ONE_SPIN.inversion_error + length * problem.dephasing / 2:
                    break
            self._inversions[spin] = min(found, key=lambda inversion: inversion.error)
        return self._inversions[spin]

    def _turning_slices(self, spin: int) -> int:
        return round(
            ONE_SPIN.turning_slices * max(self._limits.values()) / self._limits[self.multiplets.isotopes[spin]]
        )

    def _problem(
        self, spin: int, controls: tuple[int, ...], inverted: np.ndarray, centres: np.ndarray, sounding: np.ndarray
    ) -> LinePulse:
        """For lines at these `centres` (slice, line) in Hz, each spread by the other neighbours and over the sample."""
        multiplets, isotope = self.multiplets, self.multiplets.isotopes[spin]
        count = len(spread := self._spread(spin, controls, ONE_SPIN.offsets * max(1, 4 // len(inverted))))
        offsets = np.repeat(centres, count, axis=1) + np.tile(spread, len(inverted))
        inverted, weights = np.repeat(inverted, count), np.full(offsets.shape[1], 1 / offsets.shape[1])
        for other in (k for k in range(multiplets.count) if k != spin and multiplets.isotopes[k] == isotope):
            places = multiplets.shifts[other] - multiplets.shifts[spin] + self._spread(other, (), ONE_SPIN.offsets)
            weight = 1 / len(places)
            places = places[np.abs(places) * self.slice_time < ONE_SPIN.spared]
            offsets = np.hstack([offsets, np.tile(places, (len(offsets), 1))])
            inverted = np.append(inverted, np.zeros(len(places), bool))
            weights = np.append(weights, np.full(len(places), weight))
        # Neighbouring offsets, and the same one in neighbouring lines, take opposite ends of the spread of B1.
        index = np.arange(len(weights))
        scales = 1 + ONE_SPIN.b1_share * self._spectrometer.channel(isotope).b1_spread * (-1.0) ** (
            index + index // count
        )
        half_angle, dephasing = np.pi * self.slice_time, self.slice_time / multiplets.lifetimes[spin].t2
        limit = half_angle * self._limits[isotope]
        return LinePulse(limit, sounding, half_angle * offsets, scales, inverted, weights, dephasing)

    def _spread(self, spin: int, controls: tuple[int, ...], count: int) -> np.ndarray:
        """So many offsets in Hz or more, which stand for what all but these `controls` do to a spin's lines.

        Each resolved line has offsets of its own: a pulse that is made for those between the lines would miss them.
        """
        multiplets = self.multiplets
        couplings = multiplets.couplings[spin] * ~np.isin(np.arange(len(multiplets.spins)), controls)
        width = (
            self._spectrometer.channel(multiplets.isotopes[spin]).offset_spread + multiplets.lifetimes[spin].half_width
        )
        places = np.sort(couplings @ multiplets.levels.z)
        lines = np.split(places, 1 + np.flatnonzero(np.diff(places) > ONE_SPIN.resolved * multiplets.weakest_link))
        each = max(math.ceil(count / len(lines)), ONE_SPIN.fewest_offsets)
        offsets = (np.sort(np.add.outer(line, np.linspace(-width, width, each)), axis=None) for line in lines)
        return np.concatenate([own.reshape(each, -1).mean(axis=1) for own in offsets])
