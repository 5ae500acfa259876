"""The heat rule: in any stretch of length T, a channel's energy is at most one allowed pulse's plus T × mean power.

Call the energy of a stretch, less the allowed mean power times its length, its excess. The power is constant in each
slice, so the largest excess lies between two slice edges. Four numbers say all that matters about a piece of the
timeline, and those of two pieces give those of both. So the check is exact, and a repeat costs the same at any count.
"""

import math
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from nmr_hbac.exporting.events import Event, Events, Play, Trial, transmission
from nmr_hbac.model.spectrometer import Channel


class Heat(NamedTuple):
    """The excess of a piece of timeline, and the largest of any stretch that starts it, ends it, or lies in it.

    Each is the complex number (joules of excess) + i (seconds), so that a stretch's length is added up with its
    excess; NumPy orders complex numbers by their real parts. Arrays stand for as many pieces.
    """

    whole: Any = 0j
    head: Any = 0j
    tail: Any = 0j
    worst: Any = 0j

    @classmethod
    def steady(cls, watts_over: Any, duration: Any) -> "Heat":
        """Of a constant power, so many watts above the allowed mean."""
        whole = (watts_over + 1j) * duration
        return cls(whole, *[np.maximum(whole, 0j)] * 3)

    def then(self, later: "Heat") -> "Heat":
        return Heat(
            self.whole + later.whole,
            np.maximum(self.head, self.whole + later.head),
            np.maximum(later.tail, self.tail + later.whole),
            np.maximum(np.maximum(self.worst, later.worst), self.tail + later.head),
        )

    def repeated(self, count: Any) -> "Heat":
        """Played `count` times in a row."""
        growth, once = np.maximum(self.whole, 0j), count > 0
        across = np.where(count > 1, self.tail + (count - 2) * growth + self.head, 0j)
        head, tail = ((end + (count - 1) * growth) * once for end in (self.head, self.tail))
        return Heat(count * self.whole, head, tail, np.maximum(self.worst, across) * once)

    def joined(self) -> "Heat":
        """The pieces that the arrays hold, played in order."""
        # No stretch gains by crossing a pause this deep. Counting it as no deeper keeps the running sum precise.
        deepest = np.maximum(self.whole.real, 0).sum() + self.head.real.max() + self.tail.real.max() + 1e-9
        ends = np.cumsum(np.maximum(self.whole.real, -2 * deepest) + 1j * self.whole.imag)
        tails = np.maximum.accumulate(self.tail - ends) + ends
        heads = np.append(0j, ends[:-1]) + self.head
        worst = np.maximum(self.worst, np.append(0j, tails[:-1]) + self.head)
        return Heat(self.whole.sum(), heads.max(), tails[-1], worst.max())


def is_counted(channel: Channel) -> bool:
    """Whether the spectrometer file says enough about this channel for the rule to apply."""
    return channel.calibrated and channel.pulse_energy < math.inf and channel.mean_power < math.inf


class Load:
    """What experiments put into one channel, for which the rule `is_counted`."""

    def __init__(self, isotope: str, channel: Channel) -> None:
        self._isotope, self._channel = isotope, channel
        self._known: dict[Play, Heat] = {}

    def scan(self, row: Trial) -> Heat:
        """One scan of an experiment without rows, without its recovery."""
        rounds = self._of_events(row.round).repeated(row.rounds)
        return self._of_events(row.before).then(rounds).then(self._of_events((*row.after, *row.read)))

    def experiment(self, trial: Trial) -> Heat:
        """The dummy scans, and all scans of all rows, each with its recovery."""
        rows = (self._silence(r.recovery).then(self.scan(r)).repeated(r.dummy_scans + r.scans) for r in trial.by_row)
        return reduce(Heat.then, rows)

    def _silence(self, duration: float) -> Heat:
        return Heat.steady(-self._channel.mean_power, duration)

    def _of_events(self, events: Events) -> Heat:
        self._known |= {e: self._of_event(e) for e in events if isinstance(e, Play) and e not in self._known}
        heats = [self._known[event] if isinstance(event, Play) else self._of_event(event) for event in events]
        return Heat(*np.array(heats).T).joined() if events else Heat()

    def _of_event(self, event: Event) -> Heat:
        if not (sent := transmission(event, self._isotope)):
            return self._silence(event.duration)
        start, tone = sent
        watts = self._channel.power(tone.peak) * np.abs(tone.waveform) ** 2
        slices = Heat.steady(watts - self._channel.mean_power, tone.duration / len(watts)).joined()
        pieces = self._silence(start), slices, self._silence(event.duration - start - tone.duration)
        return reduce(Heat.then, pieces)


def cooling_time(trials: Iterable[Trial], isotope: str, channel: Channel) -> float:
    """A recovery after which any scan of these experiments may follow any other, if each keeps the rule alone."""
    load = Load(isotope, channel)
    whole, head, tail, _ = np.array([load.scan(row) for trial in trials for row in trial.by_row]).real.max(axis=0)
    return max(0.0, whole, tail + head - channel.pulse_energy) / channel.mean_power
