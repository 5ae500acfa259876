"""The fast engine for callers who know how often a pulse will be played. Its numbers stay the same."""

import copy
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np

from nmr_hbac.dynamics.engine import CoherentPulseEngine, FastEngine
from nmr_hbac.dynamics.fields import Fields
from nmr_hbac.dynamics.simulation import Experiment
from nmr_hbac.dynamics.slices import SlicedPulse
from nmr_hbac.model.steps import Step
from nmr_hbac.physics.maps import Map, conjugation
from nmr_hbac.physics.sample import NOMINAL

_REMEMBERED_BYTES = 50e6


class OnePassEngine(FastEngine):
    """For a single round. It keeps no diagonalized slices."""

    def shaped(self, pulse: Step, played: Fields) -> Map:
        return SlicedPulse(self.system, played, self.member, self._shared.get(("level", pulse)), once=True)


class _Remembered:
    """A pulse that is not played twice on the very same state."""

    def __init__(self, pulse: SlicedPulse) -> None:
        self.pulse, self._images = pulse, dict[bytes, np.ndarray]()

    def __call__(self, state: np.ndarray) -> np.ndarray:
        key = hashlib.sha256(state.tobytes()).digest()
        if key in self._images:
            return self._images[key].copy()
        image = self.pulse(state)
        if len(self._images) * image.nbytes < _REMEMBERED_BYTES:
            self._images[key] = image.copy()
        return image


@contextmanager
def remembering(experiment: Experiment) -> Iterator[tuple[Experiment, Experiment]]:
    """The experiment, and the same without relaxation in its pulses, for use on one thread.

    Their nominal runs share each pulse's diagonalized slices, and what it has made of each state. Arnoldi's method
    meets the same states for any number of rounds, so a second run costs next to nothing, and gives the same digits.
    """
    known: dict[Step, _Remembered] = {}

    class Relaxing(FastEngine):
        def shaped(self, pulse: Step, played: Fields) -> Map:
            if self.member is not NOMINAL:
                return super().shaped(pulse, played)
            if pulse not in known:
                known[pulse] = _Remembered(cast(SlicedPulse, super().shaped(pulse, played)))
            return known[pulse]

    class Coherent(CoherentPulseEngine):
        def shaped(self, pulse: Step, played: Fields) -> Map:
            if self.member is NOMINAL and pulse in known:
                return conjugation(known[pulse].pulse.unitary())
            return super().shaped(pulse, played)

    relaxing, coherent = copy.copy(experiment), copy.copy(experiment)
    relaxing.engine, coherent.engine = Relaxing, Coherent
    try:
        yield relaxing, coherent
    finally:
        known.clear()
