"""What a console plays: events that take time, and the experiments made of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from nmr_hbac.model.waveform import Waveform


@dataclass(frozen=True, eq=False)
class Tone:
    """One channel's part of a pulse: slices in the model's phase sense, as fractions of `peak` in Hz."""

    waveform: Waveform
    peak: float
    duration: float
    frequency: float | None = None

    @property
    def strongest(self) -> float:
        """The largest nutation frequency of any slice."""
        return self.peak * float(np.abs(self.waveform).max())

    def normalized(self) -> "Tone":
        """The same field, with its largest slice at full scale."""
        top = float(np.abs(self.waveform).max())
        return replace(self, waveform=self.waveform / top, peak=self.peak * top) if top else self


@dataclass(frozen=True, eq=False)
class Play:
    """Tones by isotope, centred on each other. `kind` is "shape", "hard" or "cw".

    A `composite` hard pulse is rectangles along its phase and against it, held as slices on the raster.
    The console needs `lead` seconds before it and `tail` after it to switch. `cycle` is a phase cycle, in 90° steps.
    """

    name: str
    kind: str
    tones: Mapping[str, Tone]
    lead: float = 0.0
    tail: float = 0.0
    cycle: tuple[int, ...] = ()
    composite: bool = False

    @property
    def length(self) -> float:
        return max(tone.duration for tone in self.tones.values())

    @property
    def duration(self) -> float:
        return self.lead + self.length + self.tail

    def pieces(self) -> Iterator[dict[str, Tone]]:
        """A composite pulse, cut into rectangles wherever one of its tones changes. Silent ones are left out."""
        table = np.array([tone.waveform for tone in self.tones.values()])
        edges = np.flatnonzero(np.r_[True, (table[:, 1:] != table[:, :-1]).any(axis=0), True])
        for start, end in pairwise(edges):
            share = float(end - start) / table.shape[1]
            yield {
                isotope: Tone(tone.waveform[start : start + 1], tone.peak, share * tone.duration)
                for isotope, tone in self.tones.items()
                if tone.waveform[start]
            }


@dataclass(frozen=True)
class Delay:
    duration: float


@dataclass(frozen=True)
class Gradient:
    """A crusher, with its recovery."""

    duration: float


@dataclass(frozen=True)
class Pump:
    """The time in which the reset spins' pumps run."""

    duration: float


@dataclass(frozen=True)
class Acquire:
    """The open receiver, with its phase cycle and the field in Hz of each decoupled isotope."""

    duration: float
    cycle: tuple[int, ...]
    decoupling: Mapping[str, float] = field(default_factory=dict)


Event = Play | Delay | Gradient | Pump | Acquire
Events = tuple[Event, ...]


def span(events: Events) -> float:
    return sum(event.duration for event in events)


def transmission(event: Event, isotope: str) -> tuple[float, Tone] | None:
    """What an event sends on one channel, and how long after its start; or None."""
    if isinstance(event, Play) and (tone := event.tones.get(isotope)):
        return event.lead + (event.length - tone.duration) / 2, tone
    if isinstance(event, Acquire) and isotope in event.decoupling:
        return 0.0, Tone(np.ones(1, complex), event.decoupling[isotope], event.duration)
    return None


@dataclass(frozen=True, eq=False)
class Trial:
    """One experiment. A scan is the recovery, `before`, `round` so many times, `after` and `read`.

    `carriers` are in Hz above 0 ppm. With `build_up`, it is recorded once for each number of rounds from 1.
    `overrun` is how long after the sequence's ideal end its last event ends. The dummy scans are played once, first.
    With `needs_rest`, it means nothing unless the sample has relaxed before each scan. `overhead` is the time
    that the console adds between scans: spins relax in it, but the limits do not rely on it.
    """

    name: str
    purpose: str
    observe: str
    carriers: Mapping[str, float]
    before: Events = ()
    round: Events = ()
    after: Events = ()
    read: Events = ()
    rounds: int = 0
    recovery: float = 0.0
    build_up: bool = False
    overrun: float = 0.0
    scans: int = 1
    dummy_scans: int = 0
    needs_rest: bool = False
    overhead: float = 0.0

    @property
    def events(self) -> Events:
        return (*self.before, *self.round, *self.after, *self.read)

    @property
    def plays(self) -> list[Play]:
        return list(dict.fromkeys(event for event in self.events if isinstance(event, Play)))

    @property
    def acquire(self) -> Acquire:
        return next(event for event in self.read if isinstance(event, Acquire))

    @property
    def isotopes(self) -> list[str]:
        """Its channels: the observed one, the decoupled one, and the rest."""
        driven = (isotope for play in self.plays for isotope in play.tones)
        return list(dict.fromkeys([self.observe, *self.acquire.decoupling, *driven]))

    @property
    def scan_time(self) -> float:
        return self.recovery + span(self.before) + self.rounds * span(self.round) + span(self.after) + span(self.read)

    def parts(self) -> Iterator[tuple[str, int, Events]]:
        """The name, the number of repeats and the events of each part that has any."""
        for name in ("before", "round", "after", "read"):
            if events := getattr(self, name):
                yield name, self.rounds if name == "round" else 1, events

    def decoupled_at(self, field: float) -> "Trial":
        """A copy whose decoupling, if it has any, has this field in Hz; or none for zero."""
        decoupling = dict.fromkeys(self.acquire.decoupling, field) if field else {}
        return replace(self, read=(*self.read[:-1], replace(self.acquire, decoupling=decoupling)))

    def playing(self, others: Mapping[Play, Play]) -> "Trial":
        """A copy with these pulses replaced."""

        def changed(events: Events) -> Events:
            return tuple(others.get(event, event) if isinstance(event, Play) else event for event in events)

        return replace(
            self,
            before=changed(self.before),
            round=changed(self.round),
            after=changed(self.after),
            read=changed(self.read),
        )
