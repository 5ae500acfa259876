"""An engine for surveys against measured data, which need hundreds of simulations but only four digits."""

from collections.abc import Iterable, Mapping, MutableMapping

import numpy as np

from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.dynamics.fields import Fields
from nmr_hbac.dynamics.rounds import as_state
from nmr_hbac.model.resonator import Resonator
from nmr_hbac.model.steps import Step
from nmr_hbac.physics.maps import Map
from nmr_hbac.physics.sample import Member
from nmr_hbac.physics.system import SpinSystem

_TOLERANCE = 2e-5
"""Of one pulse. Thirty times the relaxation that it was set for still errs by less than any integral does."""
_SPANNED = 1e-6
"""A state counts as a combination of earlier ones if no more than this share of it is new."""
_PLAIN_ROUNDS = 200
"""Up to here, remembered pulses make a round cheaper than Arnoldi's bookkeeping."""


class QuickEngine(FastEngine):
    """The fast engine with coarser pulses, each of which remembers the states that it has met.

    The time resolution of each pulse is found once and kept in `levels`, which similar systems may share.
    """

    pulse_noise = _SPANNED

    def __init__(
        self, system: SpinSystem, member: Member, resonators: Mapping[str, Resonator], levels: MutableMapping[Step, int]
    ) -> None:
        super().__init__(system, member, resonators)
        self._levels = levels

    def plain_rounds(self, steps: Iterable[Step]) -> int:
        return _PLAIN_ROUNDS

    def shaped(self, pulse: Step, played: Fields) -> Map:
        from nmr_hbac.dynamics.slices import SlicedPulse

        sliced = SlicedPulse(self.system, played, self.member, self._levels.get(pulse), tolerance=_TOLERANCE)
        self._levels[pulse] = sliced.level
        return _Remembering(sliced, self.system.size)


class _Remembering:
    """A linear map that is only ever applied to the part of a state that it has not met.

    After a long wait few populations are left, so all the scans and rounds of an experiment need few applications.
    """

    def __init__(self, linear_map: Map, size: int) -> None:
        self._map = linear_map
        self._met, self._images = np.zeros((2, 0, size**2))

    def __call__(self, state: np.ndarray) -> np.ndarray:
        vector = (state.real + state.imag).ravel()
        shares = self._met @ vector
        new, image = vector - shares @ self._met, shares @ self._images
        if (length := np.linalg.norm(new)) > _SPANNED * np.linalg.norm(vector):
            new -= (self._met @ new) @ self._met
            mapped = self._map(as_state(new / length))
            self._met = np.vstack([self._met, new / length])
            self._images = np.vstack([self._images, (mapped.real + mapped.imag).ravel()])
            image = image + length * self._images[-1]
        return as_state(image)
