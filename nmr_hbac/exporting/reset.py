"""The block that begins every shot with an electron, and makes the nuclei forget the shot before.

A nucleus is flipped in one level of the electron only. If both levels are equally full, that turns its polarization
into a correlation with the electron, which the next refresh of the electron destroys.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.exporting.electron import Electron
from nmr_hbac.exporting.events import Delay, Events, as_steps, span
from nmr_hbac.exporting.flips import Flips
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import RESET
from nmr_hbac.exporting.transfers import scrambler, turn_of_all_lines


class Reset(NamedTuple):
    """`method` is "rf" or "microwave", or "relaxation" if the `events` at most run the electron's pump."""

    method: str
    events: Events

    @property
    def is_designed(self) -> bool:
        return self.method != "relaxation"


class Mixer:
    """Builds blocks that even out the populations of nuclei. Each begins and ends with a refreshed electron."""

    def __init__(self, electron: Electron, flips: Flips, simulator: Simulator) -> None:
        self.electron, self.flips, self.simulator = electron, flips, simulator
        self._passes: dict[int, tuple[Events, float]] = {}

    @cached_property
    def _evening(self) -> Events:
        """A strongly polarized electron is first shared out between its levels."""
        return turn_of_all_lines(self.electron, 90, "even") if self.electron.polarization > RESET.polarized else ()

    def memory(self, events: Events, sites: Iterable[int], simulator: Simulator | None = None) -> float:
        """The largest share that these events leave of any order that involves one of these nuclei."""
        system, electron = self.simulator.system, self.electron

        def states(digits: np.ndarray) -> np.ndarray:
            index = np.unique(digits, axis=1, return_inverse=True)[1].ravel()
            return np.eye(index.max() + 1)[:, index]

        members = states(system.digits[electron.nuclei])
        starts = members * electron.populations / (members @ electron.populations)[:, None]
        # Differences of populations have no trace, so the scale of the state drops out.
        starts -= starts.mean(axis=0)

        def transfer(engine: Engine) -> np.ndarray:
            play = engine.run(as_steps(events))
            return members @ np.array([system.populations(play(system.diagonal_state(row))) for row in starts]).T

        spared = [site for site in electron.nuclei if site not in set(sites)]
        blind = states(system.digits[spared]) @ members.T if spared else np.ones((1, len(members)))
        involved = np.eye(len(members)) - np.linalg.pinv(blind) @ blind
        matrix = (simulator or self.simulator.few(1)).mean(transfer)
        return float(np.linalg.norm(involved @ matrix @ involved, 2))

    def evened(self, sites: Iterable[int], left: float) -> tuple[Events, list[int]]:
        """RF pulses and refreshes that leave at most this share of the order of these nuclei, and the sites missed."""
        parts, missed = list[Events](), []
        for site in sites:
            if site not in self._passes:
                cycle = self.flips.cycle(site)
                events = self.electron.spaced(self._evening, cycle, self.electron.refresh) if cycle else ()
                self._passes[site] = events, self.memory(events, [site]) if events else 1.0
            events, memory = self._passes[site]
            count = _repeats(memory, left)
            parts += [events] * count
            missed += [site] * (not count)
        return self.electron.spaced(*parts), missed

    def reset(self) -> Reset:
        """The RF block, or else a GRAPE pulse. Where the electron's own flips relax the nuclei sooner, neither."""
        electron, nuclei = self.electron, self.electron.nuclei
        waiting = Reset("relaxation", electron.refresh if any(spin.pump for spin in electron.spins) else ())

        def relaxes_within(time: float) -> bool:
            return self.memory((Delay(time),), nuclei) <= RESET.memory

        if not nuclei or relaxes_within(span(electron.refresh)):
            return waiting
        events, missed = self.evened(nuclei, RESET.memory)
        if not missed:
            # One nucleus's pulses may disturb the next, and coherences may carry order past a pass.
            blocks = [electron.spaced(electron.refresh, *[events] * (n + 1)) for n in range(RESET.most_blocks)]
            block = Reset("rf", next((b for b in blocks if self.memory(b, nuclei) <= RESET.memory), blocks[-1]))
        else:
            if relaxes_within(RESET.short_wait) or not (pulse := scrambler(electron)):
                return waiting
            events = electron.spaced(electron.realizer.events([pulse]), electron.refresh)
            if not (count := _repeats(self.memory(events, nuclei, self.simulator.few()), RESET.memory)):
                return waiting
            block = Reset("microwave", electron.spaced(electron.refresh, *[events] * (count + RESET.spare_passes)))
        return waiting if relaxes_within(span(block.events)) else block


def _repeats(memory: float, left: float) -> int:
    """How many passes of this memory leave no more than `left`, or 0 if too many are needed."""
    if memory >= left ** (1 / RESET.most_passes):
        return 0
    return math.ceil(math.log(left) / math.log(max(memory, RESET.pulse_error)) - 1e-9)
