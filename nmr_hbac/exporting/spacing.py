"""The times between an experiment's events: on the console's grid, and long enough to change channels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, permutations

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.events import Acquire, Delay, Event, Events, Play, Pump, Row, Tone, Trial
from nmr_hbac.exporting.text import rounded, seconds
from nmr_hbac.exporting.timeline import INSTANT, Scan, length, written_out
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.spin_set import SpinSet
from nmr_hbac.model.steps import Step, Wait

# A wait gives at most this share of itself to one pause. A shorter one may be there for a coupling or an echo.
_SPARE = 0.1


def ticks(time: float, tick: float) -> int:
    """The fewest ticks that last as long."""
    return math.ceil(time / tick - 0.02)


@dataclass(frozen=True)
class Spacing:
    """Puts every event of an experiment on a grid of `tick` seconds, and keeps `Spectrometer.pause` between pulses.

    A pause that is lacking comes out of the next long wait of its part, or else the last, or else it is added. In the
    readout it is always added.
    """

    spectrometer: Spectrometer
    tick: float

    def trial(self, trial: Trial) -> Trial:
        own = Row("", trial.before, trial.rounds, trial.after, trial.recovery)
        body, (own, *rows) = self._paused(self._on_grid(trial.round), [*map(self._row_on_grid, (own, *trial.rows))])
        ends = [row.before + body * bool(row.rounds) + row.after for row in rows or [own]]
        read = self._spaced(self._on_grid(trial.read), ends, spare=0.0)
        parts: dict = {"before": own.before, "round": body, "after": own.after, "read": read}
        return replace(trial, recovery=own.recovery, rows=tuple(rows), **parts)

    def sequence(self, sequence: Sequence, spins: SpinSet) -> Sequence:
        """The sequence with its pauses, and otherwise as it is."""
        steps: dict[int, Step] = {}

        def stand_in(step: Step) -> Event:
            if isinstance(step, Wait):
                return Delay(step.duration)
            tones = dict.fromkeys(step.channels, Tone(np.ones(1, complex), 0.0, step.time(spins)))
            steps[id(event := Play("", "shape", tones) if tones else Pump(step.time(spins)))] = step
            return event

        before, body, after = (tuple(map(stand_in, part)) for part in (sequence.before, sequence.round, sequence.after))
        body, (row,) = self._paused(body, [Row("", before, sequence.rounds, after)])
        parts = {"before": row.before, "round": body, "after": row.after}
        paused: dict = {name: [steps.get(id(e), Wait(e.duration)) for e in events] for name, events in parts.items()}
        return replace(sequence, **paused)

    def _paused(self, body: Events, rows: list[Row]) -> tuple[Events, list[Row]]:
        """The round, and the rows that share it."""
        rows, body = [replace(row, before=self._spaced(row.before, [()])) for row in rows], self._spaced(body, [()])
        earlier = [row.before for row in rows if row.rounds] + [body] * any(row.rounds > 1 for row in rows)
        body = self._spaced(body, earlier or [()])
        return body, [replace(r, after=self._spaced(r.after, [r.before + body * bool(r.rounds)])) for r in rows]

    def _row_on_grid(self, row: Row) -> Row:
        recovery = self._time(ticks(row.recovery, self.tick), row.recovery)
        return replace(row, before=self._on_grid(row.before), after=self._on_grid(row.after), recovery=recovery)

    def _time(self, count: int, given: float = math.nan) -> float:
        """So many ticks in seconds: as `given`, if that is the same."""
        return given if abs(given / self.tick - count) < 0.02 else rounded(count * self.tick, 13)

    def _on_grid(self, events: Events) -> Events:
        """An event that ends between two ticks is filled up, at the cost of the next wait."""
        found: list[Event] = []
        filled = 0.0
        for event in events:
            if isinstance(event, Delay):
                count, filled = round((event.duration - filled) / self.tick), 0.0
                found += [Delay(self._time(count, event.duration))] * (count > 0)
            elif (whole := self._time(ticks(event.duration, self.tick), event.duration)) == event.duration:
                found.append(event)
            elif isinstance(event, Acquire):
                found.append(replace(event, duration=whole))
            else:
                found += [event, Delay(rest := max(whole - event.duration, 0.0))]
                filled += rest
        return tuple(found)

    @cached_property
    def _longest_pause(self) -> float:
        pairs = permutations([*self.spectrometer.channels, ""], 2)
        return max((self.spectrometer.pause([first], [second]) for first, second in pairs), default=0.0)

    def _spaced(self, events: Events, earlier: list[Events], spare: float = _SPARE) -> Events:
        """The events, such that they may follow any of the `earlier` ones."""
        found, index = list(events), 0
        while index < len(found) and self._longest_pause:
            if isinstance(play := found[index], Play):
                lacking = max(self._lacking(play, _backwards(found, index, history)) for history in earlier)
                if (count := ticks(lacking, self.tick)) > 0:
                    if not (index and isinstance(found[index - 1], Delay)):
                        found.insert(index, Delay(0.0))
                        index += 1
                    self._move(found, index - 1, count * self.tick, spare)
            index += 1
        return tuple(found)

    def _lacking(self, play: Play, backwards: Iterator[Event]) -> float:
        idle = 0.0
        for event in backwards:
            if isinstance(event, Play):
                return self.spectrometer.pause(event.tones, play.tones) - idle
            idle += event.duration
        return 0.0

    def _move(self, events: list[Event], place: int, time: float, spare: float) -> None:
        """Lengthen the wait at this place, at the cost of another if one can spare the time."""
        events[place] = Delay(rounded(events[place].duration + time, 13))
        for index in (*range(place + 1, len(events)), *reversed(range(place))):
            held = events[index].duration * isinstance(events[index], Delay)
            if time <= min(spare * held, held - self._longest_pause):
                events[index] = Delay(rounded(held - time, 13))
                break


def _backwards(events: list[Event], end: int, history: Events) -> Iterator[Event]:
    yield from (events[index] for index in reversed(range(end)))
    yield from reversed(history)


def check_pauses(scan: Scan, spectrometer: Spectrometer) -> None:
    """Refuse a scan in which a channel is switched on too soon after another, also from round to round."""
    scan = tuple(part._replace(repeats=min(part.repeats, 2)) for part in scan)
    plays = [(item.start, item.event) for item in written_out(scan)[1].events if isinstance(item.event, Play)]
    plays += [(start + length(scan), play) for start, play in plays[:1]]
    for (start, first), (later, second) in pairwise(plays):
        gap, pause = later - start - first.duration, spectrometer.pause(first.tones, second.tones)
        if gap < pause - INSTANT - 1e-13 * later:
            raise InputError(
                f"{second.name} follows {first.name} after {seconds(max(gap, 0.0))}, but dead_time and gate_lead "
                f"need {seconds(pause)}."
            )
