"""Gates as ENDOR circuits: RF π pulses on single nuclear transitions, between layers of selective electron flips."""

import math
from dataclasses import dataclass

import numpy as np

from nmr_hbac.design.settings import PLAN
from nmr_hbac.errors import InputError
from nmr_hbac.model.sequence import Drive, Gate, Permute, Pulse
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.physics.transitions import transition_table

_SLICES = 16


@dataclass(frozen=True)
class _Line:
    """One flip of one nucleus, with the mean and the `spread` of its frequency over the other nuclei, and ⟨X⟩."""

    gate: Permute
    isotope: str
    frequency: float
    spread: float
    element: float
    name: str


class Circuits:
    """The RF pulses that a molecule offers, and the search for a circuit of them."""

    def __init__(self, system: SpinSystem, spectrometer: Spectrometer) -> None:
        self._system, dims = system, system.register_dims
        steered = sorted(key for key, channel in system.channels.items() if channel.steered_by != key)
        self.isotope = system.channels[steered[0]].steered_by
        """The channel of the layers of selective flips."""
        electrons = [site for site in system.channels[self.isotope].sites if site < len(dims)]
        if len(electrons) != 1 or dims[electrons[0]] != 2:
            raise InputError(
                f"{system.name}: an ENDOR design needs one electron of two levels in the register. Set its `levels`."
            )
        self._electron, self._size = electrons[0], math.prod(dims)
        self._pairs = np.moveaxis(np.arange(self._size).reshape(dims), self._electron, 0).reshape(2, -1)
        lines = [line for isotope in steered for line in self._lines(isotope)]
        self.pulses: dict[Gate, Pulse] = {}
        for line in (line for line in lines if line.gate.order):
            others = (abs(o.frequency - line.frequency) for o in lines if o is not line and o.isotope == line.isotope)
            if pulse := _pi_pulse(line, min(line.frequency, *others), spectrometer):
                self.pulses[line.gate] = pulse
        if not self.pulses:
            raise InputError(f"{system.name}: no nuclear transition is resolved for ENDOR. Change the orientation.")
        relaxation = system.lifetimes[system.sites[self._electron]].T1
        self._costs = np.array([PLAN.rf_cost + pulse.duration / relaxation / 2 for pulse in self.pulses.values()])

    def _lines(self, isotope: str) -> list[_Line]:
        system, lines = self._system, []
        moments = transition_table(system, isotope).as_matrix(system.size)
        spectators = system.size // self._size
        for site in system.channels[isotope].sites:
            for level, manifold in np.ndindex(system.dims[site] - 1, 2):
                lower = np.flatnonzero((system.digits[site] == level) & (system.digits[self._electron] == manifold))
                upper = lower + math.prod(system.dims[site + 1 :])
                gaps, order = np.abs(system.energies[upper] - system.energies[lower]), np.arange(system.size)
                order[lower], order[upper] = upper, lower
                in_register = site < len(system.register_dims)
                gate = Permute(tuple((order[::spectators] // spectators).tolist()) if in_register else ())
                name = f"rf {system.sites[site]} {level}{level + 1} e{manifold}"
                element = float(moments[upper, lower].mean()) / 2
                lines.append(_Line(gate, isotope, float(gaps.mean()), float(np.ptp(gaps)), element, name))
        return lines

    def ranked(self, sensitivity: np.ndarray) -> list[tuple[Gate, ...]]:
        """A circuit for each number of RF pulses, ranked by what it gains at this `sensitivity`, less its cost."""
        spectators = len(sensitivity) // self._size
        sensitivity = sensitivity.reshape((self._size, spectators) * 2).trace(axis1=1, axis2=3)
        random = np.random.default_rng(0)
        found = [self._search(sensitivity, length, random) for length in range(PLAN.longest_circuit + 1)]
        return [tuple(circuit) for _, circuit in sorted(found, key=lambda pair: -pair[0])]

    def _search(self, sensitivity: np.ndarray, length: int, random: np.random.Generator) -> tuple[float, list[Gate]]:
        """Coordinate ascent on the layers of many random circuits at once. Every stage is its own inverse."""
        gates, (up, down) = list(self.pulses), self._pairs
        choices = random.integers(len(gates), size=(length, PLAN.circuit_starts))
        identity = np.tile(np.arange(self._size), (PLAN.circuit_starts, 1))

        def layer(flips: np.ndarray) -> np.ndarray:
            order = identity.copy()
            order[:, up], order[:, down] = np.where(flips, down, up), np.where(flips, up, down)
            return order

        def through(stages: list[np.ndarray]) -> np.ndarray:
            order = identity
            for stage in stages:
                order = np.take_along_axis(order, stage, axis=1)
            return order

        stages = [
            layer(random.random((PLAN.circuit_starts, len(up))) < 0.5 * random.random((PLAN.circuit_starts, 1)))
            for _ in range(2 * length + 1)
        ]
        stages[1::2] = np.array([gate.permutation(self._system) for gate in gates])[choices]
        for place in [*range(2 * length, -1, -2)] * 5:
            source, end = through(stages[:place]), through(stages[:place:-1])
            kept, crossed = (
                sensitivity[end[:, up], source[:, one]] + sensitivity[end[:, down], source[:, other]]
                for one, other in ((up, down), (down, up))
            )
            gains = np.maximum(crossed - kept, 0)
            stages[place] = layer((gains > 1e-9) & (gains.sum(axis=1, keepdims=True) > PLAN.layer_cost))
        scores = sensitivity[identity, through(stages)].sum(axis=1) - self._costs[choices].sum(axis=0)
        scores -= PLAN.layer_cost * sum((stage != identity).any(axis=1) for stage in stages[::2])
        best = int(scores.argmax())
        return float(scores[best]), [Permute(tuple(s[best].tolist())) for s in stages if (s[best] != identity[0]).any()]


def _pi_pulse(line: _Line, gap: float, spectrometer: Spectrometer) -> Pulse | None:
    """A rectangular π pulse, as short as the amplifier and the neighbouring transitions allow."""
    channel, (raster, shortest) = spectrometer.channel(line.isotope), spectrometer.timing(line.isotope)
    if gap <= 2 * PLAN.selectivity * line.spread + 1e-7 * line.frequency:
        return None
    duration = max(1 / (4 * line.element * channel.max_rf), PLAN.selectivity / (2 * gap), shortest)
    while duration <= channel.longest_pulse and channel.rf_limit(duration) * 4 * line.element * duration < 1 - 1e-9:
        duration *= 1.05
    duration = float(f"{math.ceil(duration / raster - 1e-9) * raster:.12g}")
    if duration > channel.longest_pulse:
        return None
    ticks = round(duration / raster)
    slices = next(n for n in range(_SLICES, 0, -1) if ticks % n == 0 and duration / n >= shortest * (1 - 1e-9))
    peak = min(1 / (4 * line.element * duration), channel.max_rf)
    return Pulse(duration, {line.isotope: Drive(np.ones(slices), peak, frequency=round(line.frequency, 1))}, line.name)
