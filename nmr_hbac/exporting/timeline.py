"""A scan as events at their times: what a reader makes of a console's files, and what that is held against."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from itertools import zip_longest
from typing import NamedTuple, TypeVar

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.events import Acquire, Count, Delay, Event, Events, Play, Trial, as_steps, span
from nmr_hbac.exporting.text import seconds
from nmr_hbac.model.sequence import Sequence

RECOVERY, SHOT = "recovery", "shot"
# The files round times to a picosecond, and samples to seven digits.
INSTANT, _SAME_FIELD = 1e-11, 1e-4

_Entry = TypeVar("_Entry")


class Timed(NamedTuple):
    """An event other than a wait. In one scan, a pulse or the receiver has a phase of `turn` times 90°."""

    start: float
    event: Event
    turn: int = 0

    @property
    def end(self) -> float:
        return self.start + self.event.duration


class Stretch(NamedTuple):
    """The recovery, a part as `Trial.parts` names them, or a whole shot. Times count from its start."""

    name: str
    length: float
    events: tuple[Timed, ...] = ()
    repeats: int = 1


Scan = tuple[Stretch, ...]
Scans = list[tuple[Scan, int]]
"""The distinct scans of one row, each with how often it is played."""


def timeline(row: Trial) -> Scan:
    """The scan of an experiment without rows, with its phase cycles."""
    parts = (Stretch(name, span(events), tuple(_timed(events)), repeats) for name, repeats, events in row.parts())
    return (Stretch(RECOVERY, row.recovery), *parts)


def _timed(events: Events) -> Iterator[Timed]:
    start = 0.0
    for event in events:
        if event.duration and not isinstance(event, Delay):
            yield Timed(start, event)
        start += event.duration


def cycle_length(scans: Iterable[Scan]) -> int:
    """After how many scans all phases, and all pulses that only some scans play, repeat."""
    events = {item.event for scan in scans for part in scan for item in part.events if isinstance(item.event, Play)}
    receivers = (item.event for scan in scans for item in scan[-1].events if isinstance(item.event, Acquire))
    lists = [*(play.cycle for play in events), *(play.on for play in events), *(r.cycle for r in receivers)]
    return math.lcm(*(len(entries) or 1 for entries in lists))


def entry(entries: tuple[_Entry, ...], step: int, default: _Entry) -> _Entry:
    """What a list that repeats from scan to scan holds in one of them."""
    return entries[step % len(entries)] if entries else default


def at_step(scan: Scan, step: int) -> Scan:
    """One step of the cycle: with its phases, and without the pulses that it leaves out."""

    def played(events: tuple[Timed, ...]) -> Iterator[Timed]:
        for item in events:
            if entry(getattr(item.event, "on", ()), step, default=True):
                yield item._replace(turn=entry(getattr(item.event, "cycle", ()), step, 0))

    return tuple(part._replace(events=tuple(played(part.events))) for part in scan)


def cycled(scan: Scan, count: int) -> Scans:
    """So many scans, by the steps of their cycle."""
    steps = cycle_length([scan])
    return [(at_step(scan, step), len(range(step, count, steps))) for step in range(min(steps, count))]


def length(scan: Scan) -> float:
    return sum(part.length * part.repeats for part in scan)


def placed(scan: Scan) -> Iterator[tuple[float, Stretch]]:
    """Each stretch, with the time of its first start."""
    start = 0.0
    for part in scan:
        yield start, part
        start += part.length * part.repeats


def written_out(scan: Scan) -> Scan:
    """The recovery and one shot, in which every round stands on its own."""
    events = (
        item._replace(start=start + index * part.length + item.start)
        for start, part in placed(scan[1:])
        for index in range(part.repeats if part.events else 0)
        for item in part.events
    )
    return scan[0], Stretch(SHOT, length(scan[1:]), tuple(events))


def together(events: Iterable[Timed]) -> tuple[Timed, ...]:
    """The events in order, with the pulses that start at once on several channels as one. No others may overlap."""
    found: list[Timed] = []
    for item in sorted(events, key=lambda item: item.start):
        if not found or item.start > found[-1].end - INSTANT:
            found.append(item)
            continue
        earlier, event = found[-1].event, item.event
        if not (
            isinstance(earlier, Play)
            and isinstance(event, Play)
            and max(abs(item.start - found[-1].start), abs(item.end - found[-1].end)) < INSTANT
            and not earlier.tones.keys() & event.tones.keys()
            and (earlier.cycle, earlier.on) == (event.cycle, event.on)
        ):
            raise InputError(f"{_named(event)} starts {seconds(found[-1].end - item.start)} before its place is free.")
        found[-1] = found[-1]._replace(event=replace(earlier, tones={**earlier.tones, **event.tones}))
    return tuple(found)


def as_sequence(scan: Scan, trial: Trial) -> Sequence:
    """What a scan that was read back plays before the readout of `trial` is due.

    A pulse that equals one of the experiment's is replaced by it, so that it is not simulated twice.
    """

    @cache
    def known(play: Play, turn: int) -> Play:
        same = (own for own in trial.plays if _same_pulse(play, own, turn, 1e-12))
        return next(same, None) or play.reshaped(lambda tone: tone.waveform * 1j**turn)

    def events(part: Stretch, end: float) -> Iterator[Event]:
        now = 0.0
        for item in (*(item for item in part.events if item.start < end - INSTANT), Timed(end, Delay(0.0))):
            if item.start - now > INSTANT:
                yield Delay(round(item.start - now, 12))
            if item.event.duration:
                yield known(item.event, item.turn) if isinstance(item.event, Play) else item.event
            now = item.end

    steps = {p.name: as_steps(tuple(events(p, p.length - span(trial.read) * (p.name == SHOT)))) for p in scan[1:]}
    rounds = sum(part.repeats for part in scan if part.name == "round")
    return Sequence(steps.get("round", ()), rounds, steps.get(SHOT) or steps.get("before", ()), steps.get("after", ()))


def check_scans(found: Scans, row: Trial, *, tick: float, slack: float = 0.0) -> None:
    """Refuse scans that are not those of this row.

    A laser or a counter may be one `tick` off in its length, and a recovery may be `slack` too long.
    """
    whole, same = timeline(row), cache(_same_pulse)
    whole = written_out(whole) if found and found[0][0][-1].name == SHOT else whole
    left = [count for _, count in found]
    for step, (wanted, needed) in enumerate(cycled(whole, row.scans)):
        problems = []
        for index in range(len(found)):
            if needed and left[index]:
                if problem := next(_differences(found[index][0], wanted, same, tick, slack), None):
                    problems.append(problem)
                else:
                    taken = min(needed, left[index])
                    needed, left[index] = needed - taken, left[index] - taken
        if needed:
            raise InputError(f"in step {step + 1} of the cycle, {next(iter(problems), 'scans are missing')}.")
    if any(left):
        raise InputError(f"there are {row.scans + sum(left)} scans, in place of {row.scans}.")


def _differences(found: Scan, wanted: Scan, same: Callable[..., bool], tick: float, slack: float) -> Iterator[str]:
    """Times count back from the end of a stretch, since a shot may begin early to send a trigger."""
    if [(part.name, part.repeats) for part in found] != [(part.name, part.repeats) for part in wanted]:
        yield "the parts or their repeats are others"
        return
    rounding = INSTANT + 1e-13 * length(wanted)
    for part, own in zip(found[1:], wanted[1:], strict=True):
        if part.name != SHOT and abs(part.length - own.length) > rounding:
            yield f"the part `{part.name}` lasts {seconds(part.length, 10)}, in place of {seconds(own.length, 10)}"
        for item, due in zip_longest(part.events[::-1], own.events[::-1]):
            if not item or not due:
                yield f"{_named((item or due).event)} is {'one too many' if item else 'missing'}"
                return
            if not _same_event(item, due, same, tick):
                yield f"{_named(due.event)} is played otherwise, or not at all"
            if abs(late := (item.start - part.length) - (due.start - own.length)) > rounding:
                yield f"{_named(due.event)} comes {seconds(abs(late))} {'late' if late > 0 else 'early'}"
    extra = length(found) - length(wanted) if slack else found[0].length - wanted[0].length
    if not -rounding <= extra <= slack + rounding:
        yield f"the recovery is {seconds(abs(extra))} too {'long' if extra > 0 else 'short'}"


def _same_event(item: Timed, due: Timed, same: Callable[..., bool], tick: float) -> bool:
    event, own, turn = item.event, due.event, (item.turn - due.turn) % 4
    if isinstance(event, Play) and isinstance(own, Play):
        return same(event, own, turn)
    times, own_times = ([e.duration, *(t for gate in getattr(e, "gates", ()) for t in gate[1:])] for e in (event, own))
    if event.kind != own.kind or turn or len(times) != len(own_times):
        return False
    allowed = tick * (isinstance(event, Count) or event.kind == "pump") + INSTANT
    return all(abs(time - other) < allowed for time, other in zip(times, own_times, strict=True))


def _same_pulse(play: Play, own: Play, turn: int, tolerance: float = _SAME_FIELD) -> bool:
    """Whether the first, turned by so many times 90°, is the second. One slice stands for any number of equal ones."""
    if play.tones.keys() != own.tones.keys():
        return False
    for isotope, tone in play.tones.items():
        other = own.tones[isotope]
        counts = {len(tone.waveform), len(other.waveform)} - {1}
        if len(counts) > 1 or abs(tone.duration - other.duration) > INSTANT:
            return False
        if abs((tone.frequency or 0.0) - (other.frequency or 0.0)) > 1e-3:
            return False
        difference = tone.peak * tone.waveform * 1j**turn - other.peak * other.waveform
        if np.abs(difference).max() > tolerance * other.strongest:
            return False
    return True


def _named(event: Event) -> str:
    if isinstance(event, Play):
        return f"the pulse {event.name}"
    return {"acquire": "the receiver's gate", "count": "the reading laser"}.get(event.kind, f"the {event.kind}")
