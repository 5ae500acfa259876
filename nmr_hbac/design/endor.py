"""Gates as ENDOR circuits: RF π pulses on single nuclear transitions, between layers of selective electron flips."""

import math
from dataclasses import dataclass

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.sequence import Drive, Gate, Permute, Pulse
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.scheduling.populations import PopulationModel

_SLICES = 16
# The nearest other transition lies at least this many nutation frequencies away.
_SELECTIVITY = 8
_LONGEST_CIRCUIT = 7
_TRIES = 1500
# Rough shares of the result that one more pulse costs; they only choose between circuits.
_LAYER_COST = 0.004
_RF_COST = 0.002


@dataclass(frozen=True)
class _Line:
    gate: Permute
    isotope: str
    frequency: float
    spread: float
    element: float
    name: str


class Circuits:
    """The RF pulses that a molecule offers, and the search for a circuit of them."""

    def __init__(self, model: PopulationModel, spectrometer: Spectrometer) -> None:
        self._system = system = model.system
        molecule, dims = system.molecule, system.molecule.register_dims
        electrons = [site for site in system.channels[ELECTRON].sites if site < len(dims)]
        if len(electrons) != 1 or dims[electrons[0]] != 2:
            raise InputError(
                f"{molecule.name}: an ENDOR design needs one electron of two levels in the register. Set its `levels`."
            )
        self.electron, self._size = electrons[0], math.prod(dims)
        self._pairs = np.moveaxis(np.arange(self._size).reshape(dims), self.electron, 0).reshape(2, -1)
        lines = [line for isotope in sorted(molecule.laboratory_isotopes) for line in self._lines(isotope)]
        self.pulses: dict[Gate, Pulse] = {}
        for line in (line for line in lines if line.gate.order):
            others = (abs(o.frequency - line.frequency) for o in lines if o is not line and o.isotope == line.isotope)
            if pulse := _pi_pulse(line, min(line.frequency, *others), spectrometer):
                self.pulses[line.gate] = pulse
        if not self.pulses:
            raise InputError(f"{molecule.name}: no nuclear transition is resolved for ENDOR. Change the orientation.")
        relaxation = molecule.spins[molecule.sites[self.electron]].T1
        self._costs = np.array([_RF_COST + pulse.duration / relaxation / 2 for pulse in self.pulses.values()])

    def _lines(self, isotope: str) -> list[_Line]:
        system, lines = self._system, []
        drive = system.eigenbasis.T @ system.channels[isotope].x @ system.eigenbasis
        spectators = system.size // self._size
        for site in system.channels[isotope].sites:
            for level, manifold in np.ndindex(system.dims[site] - 1, 2):
                lower = np.flatnonzero((system.digits[site] == level) & (system.digits[self.electron] == manifold))
                upper = lower + math.prod(system.dims[site + 1 :])
                gaps, order = np.abs(system.energies[upper] - system.energies[lower]), np.arange(system.size)
                order[lower], order[upper] = upper, lower
                in_register = site < len(system.molecule.register_dims)
                gate = Permute(tuple((order[::spectators] // spectators).tolist()) if in_register else ())
                name = f"rf {system.molecule.sites[site]} {level}{level + 1} e{manifold}"
                element = float(np.abs(drive[upper, lower]).mean())
                lines.append(_Line(gate, isotope, float(gaps.mean()), float(np.ptp(gaps)), element, name))
        return lines

    def ranked(self, worth: np.ndarray) -> list[tuple[Gate, ...]]:
        """A circuit for each number of RF pulses, ranked by the `worth` (to, from) that it collects, less its cost."""
        spectators = len(worth) // self._size
        worth = worth.reshape((self._size, spectators) * 2).trace(axis1=1, axis2=3)
        random = np.random.default_rng(0)
        found = [self._search(worth, length, random) for length in range(_LONGEST_CIRCUIT + 1)]
        return [tuple(circuit) for _, circuit in sorted(found, key=lambda pair: -pair[0])]

    def _search(self, worth: np.ndarray, length: int, random: np.random.Generator) -> tuple[float, list[Gate]]:
        """Coordinate ascent on the layers of many random circuits at once. Every stage is its own inverse."""
        gates, (up, down) = list(self.pulses), self._pairs
        words = random.integers(len(gates), size=(length, _TRIES))
        identity = np.tile(np.arange(self._size), (_TRIES, 1))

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
            layer(random.random((_TRIES, len(up))) < 0.5 * random.random((_TRIES, 1))) for _ in range(2 * length + 1)
        ]
        stages[1::2] = np.array([gate.permutation(self._system.molecule) for gate in gates])[words]
        for place in [*range(2 * length, -1, -2)] * 5:
            source, end = through(stages[:place]), through(stages[:place:-1])
            kept, crossed = (
                worth[end[:, up], source[:, one]] + worth[end[:, down], source[:, other]]
                for one, other in ((up, down), (down, up))
            )
            gains = np.maximum(crossed - kept, 0)
            stages[place] = layer((gains > 1e-9) & (gains.sum(axis=1, keepdims=True) > _LAYER_COST))
        scores = worth[identity, through(stages)].sum(axis=1) - self._costs[words].sum(axis=0)
        scores -= _LAYER_COST * sum((stage != identity).any(axis=1) for stage in stages[::2])
        best = int(scores.argmax())
        return float(scores[best]), [Permute(tuple(s[best].tolist())) for s in stages if (s[best] != identity[0]).any()]


def _pi_pulse(line: _Line, gap: float, spectrometer: Spectrometer) -> Pulse | None:
    """A rectangular π pulse, as short as the amplifier and the neighbouring transitions allow."""
    channel, (raster, shortest) = spectrometer.channel(line.isotope), spectrometer.timing(line.isotope)
    if gap <= 2 * _SELECTIVITY * line.spread + 1e-7 * line.frequency:
        return None
    duration = max(1 / (4 * line.element * channel.max_rf), _SELECTIVITY / (2 * gap), shortest)
    while duration <= channel.longest_pulse and channel.rf_limit(duration) * 4 * line.element * duration < 1 - 1e-9:
        duration *= 1.05
    duration = float(f"{math.ceil(duration / raster - 1e-9) * raster:.12g}")
    if duration > channel.longest_pulse:
        return None
    ticks = round(duration / raster)
    slices = next(n for n in range(_SLICES, 0, -1) if ticks % n == 0 and duration / n >= shortest * (1 - 1e-9))
    peak = min(1 / (4 * line.element * duration), channel.max_rf)
    return Pulse(duration, {line.isotope: Drive(np.ones(slices), peak, frequency=round(line.frequency, 1))}, line.name)
