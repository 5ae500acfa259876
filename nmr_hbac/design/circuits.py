"""Gates as ENDOR circuits: RF π pulses on single nuclear transitions, between layers of selective electron flips."""

import math
from functools import partial

import numpy as np

from nmr_hbac.design.rf_pulses import RfPulse, best_inversion
from nmr_hbac.design.settings import PLAN
from nmr_hbac.errors import InputError
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Gate, Permute
from nmr_hbac.physics.endor import EndorLine, electron_site, endor_lines
from nmr_hbac.physics.system import SpinSystem


class Circuits:
    """The RF pulses that a molecule offers, and the search for a circuit of them."""

    def __init__(self, system: SpinSystem, spectrometer: Spectrometer) -> None:
        self._system, dims, electron = system, system.register_dims, electron_site(system)
        self.isotope = system.spins[system.sites[electron]].isotope
        """The channel of the layers of selective flips."""
        self._size = math.prod(dims)
        self._pairs = np.moveaxis(np.arange(self._size).reshape(dims), electron, 0).reshape(2, -1)
        lines = [line for line in endor_lines(system) if line.site < len(dims)]
        found = zip(lines, map(partial(best_inversion, system, spectrometer), lines), strict=True)
        self.pulses: dict[Gate, RfPulse] = {self._gate(line): own for line, own in found if own}
        if not self.pulses:
            raise InputError(f"{system.name}: no ENDOR line is resolved. Change the orientation, or the spreads.")
        self._costs = PLAN.rf_cost + np.array([own.cost for own in self.pulses.values()])

    def _gate(self, line: EndorLine) -> Permute:
        order, spectators = np.arange(self._system.size), self._system.size // self._size
        order[line.lower], order[line.upper] = line.upper, line.lower
        return Permute(tuple((order[::spectators] // spectators).tolist()))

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
