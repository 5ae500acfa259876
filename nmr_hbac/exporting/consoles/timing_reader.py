"""Read a timing table back into the scan of each row."""

import csv
import io
from collections.abc import Callable
from functools import cache
from itertools import groupby

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.events import Acquire, Count, Event, Gradient, Play, Pump, Tone
from nmr_hbac.exporting.text import seconds
from nmr_hbac.exporting.timeline import INSTANT, Scan, Stretch, Timed, together

ToneReader = Callable[[str, str, float, float], Tone]
"""The field that the spins feel, from a waveform's file, its channel, its duration and its frequency."""

_PULSES = "pulse", "ENDOR pulse", "saturation"
_BESIDE = "amplifier gate", "receiver protection", "decoupling", "counter gate"

_Line = dict[str, str]


def read_table(text: str, tone: ToneReader) -> dict[int, Scan]:
    """By row, counted from 1. A reading laser has no gates here: those are the markers'."""

    @cache
    def play(file: str, channel: str, duration: str, frequency: str, cycle: str, on: str) -> Play:
        tones = {channel: tone(file, channel, float(duration), float(frequency))}
        return Play(file, "shape", tones, cycle=quarter_turns(cycle), on=tuple(word == "1" for word in on.split()))

    def event(line: _Line) -> Event | None:
        kind, duration, cycle = line["event"], float(line["duration_s"]), line["phase_cycle_deg"]
        if kind in _PULSES:
            return play(line["waveform"], line["channel"], line["duration_s"], line["frequency_Hz"], cycle, line["on"])
        if kind in ("receiver gate", "laser"):
            return (Count if kind == "laser" else Acquire)(duration, quarter_turns(cycle))
        return {"wait": None, "pump": Pump(duration), "gradient": Gradient(duration)}[kind]

    scans: dict[int, Scan] = {}
    lines = (line for line in csv.DictReader(io.StringIO(text)) if line["event"] not in _BESIDE)
    for (rows, name, repeats), part in groupby(lines, lambda line: (line["rows"], line["part"], line["repeats"])):
        stretch = _stretch(name, [(line, event(line)) for line in part])
        numbers, counts = rows.split() or ["1"], repeats.split()
        for number, count in zip(map(int, numbers), counts * len(numbers) if len(counts) == 1 else counts, strict=True):
            scans[number] = (*scans.get(number, ()), stretch._replace(repeats=int(count)))
    return scans


def _stretch(name: str, lines: list[tuple[_Line, Event | None]]) -> Stretch:
    """Each line starts where the last ended. Pulses on several channels, and several pumps, end together."""
    events: list[Timed] = []
    now = 0.0
    for line, event in lines:
        start, duration = float(line["start_s"]), float(line["duration_s"])
        rounding = INSTANT + 1e-13 * now
        beside = bool(event and events) and abs(start + duration - now) < rounding and start < now - rounding
        if not beside and abs(start - now) > rounding:
            raise InputError(
                f"in the part `{name}`, a {line['event']} starts at {seconds(start, 10)}, but the line before it "
                f"ends at {seconds(now, 10)}."
            )
        if line["note"] == "gradient recovery" and events:
            events[-1] = Timed(events[-1].start, Gradient(start + duration - events[-1].start))
        elif event and not (beside and isinstance(event, Pump)):
            events.append(Timed(start, event))
        now = start + duration
    return Stretch(name, now, together(events))


def quarter_turns(degrees: str) -> tuple[int, ...]:
    """Phases in units of 90°."""
    turns = [float(word) / 90 for word in degrees.split()]
    if not all(turn.is_integer() for turn in turns):
        raise InputError(f"the phase cycle {degrees} is not in steps of 90°.")
    return tuple(map(int, turns))
