"""One experiment as PulseSPEL: its definitions, its program, and the playlist of an AWG that makes its RF.

Every row, and every set of scans that leaves out the same pulses, is a `shot` loop with its rounds written out.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.consoles.markers import has_laser
from nmr_hbac.exporting.consoles.programs import row_label
from nmr_hbac.exporting.events import Play, Pump, Trial
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.spacing import ticks
from nmr_hbac.exporting.text import UNTRIED, comment, rounded, seconds
from nmr_hbac.exporting.timeline import Scan, Timed, at_step, cycle_length, entry, timeline, written_out
from nmr_hbac.formats.output import csv_text
from nmr_hbac.formats.pulsespel import GRID, LONGEST_DELAY, RECEIVER, SRT_UNIT
from nmr_hbac.physics.observation import is_microwave

TRIGGER, PUMP_GATE = "U1", "U2"
PLAYLIST = "loop", "shots", "trigger", "start_s", "duration_s", "channel", "waveform", "frequency_Hz", "phase_deg"
UNVERIFIED = {
    "RF": "No public example was found of RF beside awg pulses, or at several frequencies in a shot. The statement "
    "sets neither the power nor the phase.",
    "trigger": f"Public examples use {TRIGGER} as a trigger, but none was found with an AWG that makes the RF.",
    "pump": f"No public example was found of a pulse on {PUMP_GATE}.",
    "order": "The RF playlist assumes that Xepr completes the phase cycle of one shot loop before it starts the next.",
    "sum": "No public example was found of several shot loops that add into one transient, only into one integral.",
    "receiver": "No public example was found that fixes the sense of a receiver phase of 90 degrees.",
    "length": "No public example was found of a shot that lasts over 41 ms.",
    "srt": "No public example was found of an srt over 41 ms.",
    "pulses": "No public example was found of over 32 pulses in a shot, or of over 10 awg blocks.",
}
"""By the word that marks it in a program, what no public example supports."""

_LONGEST_SEEN, _PULSES_SEEN, _BLOCKS_SEEN, _MOST_AVERAGES = 41_000_000, 32, 10, 1024
_MOST_EVENTS = 100_000
# Two triggers closer than this, in ns, are joined, since a gate that hardly falls gives no edge.
_REARM = 100
_NAMES = {
    "d": [f"d{number}" for number in range(1, 32) if number != 9],
    "p": [f"p{number}" for number in range(30)],
    "df": [f"df{number}" for number in range(1, 23)],
}
# Any delay is a sum of these, with none more than seven times.
_UNIT_DELAYS = [GRID * 8**power for power in reversed(range(10))]


class Source(NamedTuple):
    """What one of the ENDOR unit's two sources is set to."""

    isotope: str
    field: float


@dataclass
class Wiring:
    """What the programs of a package share.

    `blocks` has the shape of each microwave pulse by its name and its phase in units of 90°, and `levels` the percent
    of each that is a plain rectangle. RF comes from the ENDOR unit's `sources`, or if there are none from an AWG that
    plays `files`.
    """

    job: Job
    files: Mapping[tuple[str, str], str]
    blocks: dict[tuple[str, int], int] = field(default_factory=dict)
    levels: dict[str, float] = field(default_factory=dict)
    sources: dict[Source, str] = field(default_factory=dict)

    @property
    def sync_delay(self) -> float:
        return self.job.spectrometer.markers.sync_delay or 0.0

    @property
    def pump_delay(self) -> int:
        """In ns."""
        return nanoseconds(self.job.spectrometer.markers.laser_delay or 0.0) * has_laser(self.job)

    @property
    def receiver_sense(self) -> int:
        return self.job.channel(*self.job.microwaves).phase_sense


class _Output(NamedTuple):
    """One pulse statement, with its times in ns."""

    start: int
    length: int
    channel: str
    note: str
    doubt: str = ""
    kilohertz: int = 0


class _Loop(NamedTuple):
    """One shot loop. `waits` has the delays before each output, and last those before the acquisition."""

    row: int
    label: str
    averages: str
    outputs: list[_Output]
    waits: list[list[int]]
    receiver: str
    period: int

    def values(self) -> dict[str, list[int]]:
        """What its variables must hold, by their kind."""
        lengths, frequencies = [o.length for o in self.outputs], [o.kilohertz for o in self.outputs if o.kilohertz]
        return {"d": list(chain(*self.waits)), "p": lengths, "df": frequencies}


def nanoseconds(time: float) -> int:
    """On the grid."""
    return round(time * 1e9 / GRID) * GRID


def _lasting(time: float) -> int:
    return ticks(time, GRID * 1e-9) * GRID


def step_groups(trial: Trial) -> list[list[int]]:
    """The steps of the cycle, in groups of one size, in which only the phases of microwaves and receiver differ."""
    plays, groups = trial.plays, dict[tuple, list[int]]()
    radio = [play for play in plays if not all(map(is_microwave, play.tones))]
    for step in range(cycle_length(map(timeline, trial.by_row))):
        key = *(entry(play.on, step, default=True) for play in plays), *(entry(play.cycle, step, 0) for play in radio)
        groups.setdefault(key, []).append(step)
    width = math.gcd(*map(len, groups.values()))
    return [steps[first : first + width] for steps in groups.values() for first in range(0, len(steps), width)]


class PulseSpel:
    """Each row is recorded as a transient. Dummy scans go into one more row, which is to be discarded.

    A shot loop plays `averages` shots in each of the `width` steps of the phase cycle, and all is repeated `sweeps`
    times. `doubts` holds the keys of UNVERIFIED that apply, and `playlist` the lines for an AWG.
    """

    def __init__(self, wiring: Wiring, trial: Trial) -> None:
        self.wiring, self.job, self.trial, groups = wiring, wiring.job, trial, step_groups(trial)
        self.width, cycles = len(groups[0]), trial.scans // (len(groups) * len(groups[0]))
        most = _MOST_AVERAGES if len(groups) == 1 else 1
        self.averages = max(count for count in range(1, most + 1) if cycles % count == 0)
        self.sweeps, self.dummies = cycles // self.averages, trial.dummy_scans // self.width
        self.playlist: list[tuple] = []
        self.loops: list[_Loop] = []
        self._blocks: dict[tuple, str] = {}
        self._receivers: dict[tuple[int, ...], str] = {}
        rows, self._rest = trial.by_row, min(row.recovery for row in trial.by_row)
        labels = [f"row {n}: {row_label(row)}" for n, row in enumerate(trial.rows, 1)] or ["the experiment"]
        self.height = len(rows) + bool(self.dummies)
        if self.dummies:
            self._add(self.height, "dummy scans: discard this row", "c", rows[0], groups[0])
        for number, (row, label) in enumerate(zip(rows, labels, strict=True), 1):
            for steps in groups:
                scans = f", scans {' '.join(str(step + 1) for step in steps)} of the cycle" * (len(groups) > 1)
                self._add(number, label + scans, "a", row, steps)
        self._names = self._allotted()
        self.doubts = {output.doubt for loop in self.loops for output in loop.outputs}
        self.doubts.update(*(self._shot_doubts(loop) for loop in self.loops), self._program_doubts())
        self.doubts.discard("")

    def _add(self, number: int, label: str, count: str, row: Trial, steps: list[int]) -> None:
        """srt gives the shortest recovery. A row that needs more waits for the rest at the start of its shot."""
        whole = timeline(row)
        if (events := sum(len(part.events) * part.repeats for part in whole)) > _MOST_EVENTS:
            raise InputError(
                f"a shot of {row.name} has {events:,} pulses, and PulseSPEL needs each written out. Use fewer rounds, "
                "or --format awg, whose tables repeat a round."
            )
        whole = written_out(whole)
        scans: list[Scan] = [at_step(whole, step) for step in steps]
        columns = list(zip(*(scan[1].events for scan in scans), strict=True))
        shots = self.width * (self.dummies if count == "c" else self.averages)
        outputs = sorted([*self._direct(columns[:-1]), *self._radio(scans[0][1].events, shots)], key=lambda o: o.start)
        starts = [*(output.start for output in outputs), nanoseconds(columns[-1][0].start)]
        if (beyond := max(-starts[0], 0) * 1e-9 + (self.job.spectrometer.markers.d0 or 0.0)) > self._rest:
            raise InputError(
                f"early triggers and d0 make a shot of {row.name} {seconds(beyond)} longer, which is more than the "
                "recovery. Check the units of gate_lead and [markers], or give a longer --recovery."
            )
        first = min(starts[0], -nanoseconds(row.recovery - self._rest))
        waits = _split([later - earlier for earlier, later in zip([first, *starts], starts, strict=False)])
        turns = tuple(item.turn * self.wiring.receiver_sense % 4 for item in columns[-1])
        receiver = self._receivers.setdefault(turns, f"sg{len(self._receivers) + 1}")
        period = math.ceil(nanoseconds(row.scan_time) / SRT_UNIT)
        self.loops.append(_Loop(number, label, count, outputs, waits, receiver, period))

    def _direct(self, columns: list[tuple[Timed, ...]]) -> Iterator[_Output]:
        """The microwave pulses and the pumps, from each event in every step of the phase cycle."""
        for steps in columns:
            start, event = nanoseconds(steps[0].start), steps[0].event
            if isinstance(event, Pump):
                yield _Output(start - self.wiring.pump_delay, _lasting(event.duration), PUMP_GATE, "pump", "pump")
            elif isinstance(event, Play) and any(map(is_microwave, event.tones)):
                key = event.name, *(item.turn % 4 for item in steps)
                block = self._blocks.setdefault(key, f"awg{len(self._blocks)}")
                yield _Output(start, nanoseconds(event.length), block, event.name)
            elif not isinstance(event, Play):
                raise InputError(
                    f"{self.trial.name} has a {event.kind}, which PulseSPEL cannot play. Set gradients = false, or "
                    "use --format awg."
                )

    def _radio(self, events: Iterable[Timed], shots: int) -> list[_Output]:
        """RF from the ENDOR unit, or else the gates that open the RF amplifier and trigger the AWG."""
        wiring, outputs = self.wiring, list[_Output]()
        plays = ((item, item.event) for item in events if isinstance(item.event, Play))
        for item, play in plays:
            radio = {isotope: tone for isotope, tone in play.tones.items() if not is_microwave(isotope)}
            start, end = nanoseconds(item.start), nanoseconds(item.start) + _lasting(play.length)
            if wiring.sources:
                for isotope, tone in radio.items():
                    source, kilohertz = wiring.sources[Source(isotope, tone.peak)], round((tone.frequency or 0) / 1e3)
                    outputs.append(_Output(start, end - start, source, play.name, "RF", kilohertz))
            elif radio:
                opens = start - _lasting(max(wiring.sync_delay, *(self.job.channel(i).gate_lead or 0 for i in radio)))
                names = play.name
                if outputs and opens < outputs[-1].start + outputs[-1].length + _REARM:
                    opens, names = outputs[-1].start, f"{outputs.pop().note}, {names}"[:200]
                outputs.append(_Output(opens, end - opens, TRIGGER, names, "trigger"))
                place = len(self.loops) + 1, shots, len(outputs), round((start - opens) * 1e-9 - wiring.sync_delay, 12)
                for isotope, tone in radio.items():
                    frequency = tone.frequency or self.job.carrier(isotope, self.trial.carriers)
                    played = rounded(tone.duration, 12), isotope, wiring.files[play.name, isotope], frequency
                    self.playlist.append((*place, *played, 90 * item.turn))
        return outputs

    def _allotted(self) -> list[dict[tuple[str, int], str]]:
        """For each loop, the variable that holds each value. If there are too few for all, loops use them anew."""
        names: list[dict[tuple[str, int], str]] = [{} for _ in self.loops]
        values = [loop.values() for loop in self.loops]
        for kind, free in _NAMES.items():
            shared = dict.fromkeys(value for some in values for value in some[kind])
            for named, some in zip(names, values, strict=True):
                own = dict.fromkeys(some[kind])
                if len(own) > len(free):
                    what = "lengths of pulses" if kind == "p" else "RF frequencies"
                    raise InputError(
                        f"a shot of {self.trial.name} has {len(own)} different {what}, but PulseSPEL has only "
                        f"{len(free)} variables for them. Use fewer, or --format awg."
                    )
                pairs = zip(shared if len(shared) <= len(free) else own, free, strict=False)
                named.update(((kind, value), name) for value, name in pairs if value in own)
        return names

    def _shot_doubts(self, loop: _Loop) -> list[str]:
        found = {
            "length": sum(map(sum, loop.waits)) > _LONGEST_SEEN,
            "srt": loop.period * SRT_UNIT > _LONGEST_SEEN,
            "pulses": len(loop.outputs) > _PULSES_SEEN or len(self._blocks) > _BLOCKS_SEEN,
        }
        return [key for key, applies in found.items() if applies]

    def _program_doubts(self) -> list[str]:
        found = {
            "order": bool(self.playlist) and len(self.loops) > 1,
            "sum": len(self.loops) > self.height,
            "receiver": any(turn % 2 for turns in self._receivers for turn in turns),
        }
        return [key for key, applies in found.items() if applies]

    def _settings(self) -> list[dict[str, str]]:
        """What each loop needs its variables to hold."""
        return [
            {name: str(value) for (_, value), name in names.items()} | {"srt": f"{loop.period} * srtu"}
            for loop, names in zip(self.loops, self._names, strict=True)
        ]

    def _heading(self, what: str) -> list[str]:
        return [f"; {what} of {comment(self.trial.name)}", f"; {comment(self.trial.purpose)}", f"; {UNTRIED}"]

    def definitions(self) -> str:
        d0, values = self.job.spectrometer.markers.d0, dict[str, str]()
        for settings in self._settings():
            values = settings | values
        fixed = [
            ("d0", nanoseconds(d0 or 0.0), "the instrument's own delay" + ": MEASURE IT, and enter it" * (d0 is None)),
            ("d9", 0, "before the shot"),
            ("pg", nanoseconds(self.trial.acquire.duration), "the window to integrate"),
            ("a", self.averages, "shots in each step of the phase cycle"),
            ("c", self.dummies, "the same for dummy scans"),
            ("n", self.sweeps, "passes through all rows"),
            ("b", 1, "the row"),
        ]
        order = [*chain(*_NAMES.values()), "srt"]
        lines = [f"{name} = {values[name]}" for name in order if name in values]
        lines += [f"{f'{name} = {value}':<16}; {meaning}" for name, value, meaning in fixed]
        units = "; Pulses and delays are in ns, and RF frequencies in kHz. srtu is 1.02 us."
        return "\n".join([*self._heading("The definitions"), units, "", "begin defs", *lines, "end defs", ""])

    def program(self) -> str:
        points = nanoseconds(self.trial.acquire.duration) // GRID
        lines = self._heading("The program")
        lines += ["; A delay counts from the START of the pulse before it."]
        lines += [f"; UNVERIFIED ({key}): {why}" for key, why in UNVERIFIED.items() if key in self.doubts]
        lines += ["", "begin defs", f" dim s[{points}{f',{self.height}' * (self.height > 1)}]", "end defs", ""]
        for (name, *turns), block in self._blocks.items():
            lines += [*self._block(block, name, turns), ""]
        lines += ['begin lists "cycle"']
        for steps, name in self._receivers.items():
            for part, entries in zip("ab", zip(*(RECEIVER[turn] for turn in steps), strict=True), strict=True):
                lines += [_noted(f" {part}{name} {' '.join(entries)}", "", *["receiver"] * any(t % 2 for t in steps))]
        lines += ["end lists", "", f'begin exp "{comment(self.trial.name)}" [TRANS QUAD]']
        settings = self._settings()
        varying = {
            name for name, n in Counter(name for name, _ in {*chain(*map(dict.items, settings))}).items() if n > 1
        }
        for index, (loop, names, values) in enumerate(zip(self.loops, self._names, settings, strict=True)):
            if index == bool(self.dummies):
                lines += ["", "for k=1 to n", " totscans(n)"]
            lines += ["", f" ; loop {index + 1}, {loop.label}"]
            lines += [f" {name} = {value}" for name, value in values.items() if name in varying]
            shot = list(self._shot(loop, names))
            lines += [f" b = {loop.row}", " dy = b", " for y=b to b", *shot, " next y"] if self.height > 1 else shot
        return "\n".join([*lines, "", " scansdone(k)", "next k", "end exp", ""])

    def _block(self, block: str, name: str, turns: list[int]) -> Iterator[str]:
        """A shape of our own has a block of the shape file for each phase. Saturation is Xepr's own rectangle."""
        zeros, level = ["0"] * len(turns), self.wiring.levels.get(name)
        rows = dict.fromkeys(("start frequency, MHz", "end frequency, MHz", "phase, degrees"), zeros)
        rows["amplitude, percent"] = ["100" if level is None else f"{level:.6f}"] * len(turns)
        rows["shape"] = [str(self.wiring.blocks[name, turn]) for turn in turns] if level is None else zeros
        yield f"; {comment(name)}"
        yield f"begin {block}"
        yield from (" " + " ".join(f"{cell:>4}" for cell in row) + f"  ; {meaning}" for meaning, row in rows.items())
        yield f"end {block}"

    def _shot(self, loop: _Loop, names: Mapping[tuple[str, int], str]) -> Iterator[str]:
        ordered = ["order"] * ("order" in self.doubts)
        yield _noted(f"  shot i=1 to {loop.averages}", "", *self._shot_doubts(loop), *ordered)
        yield "   d9"
        for waits, output in zip(loop.waits, [*loop.outputs, None], strict=True):
            yield from (_noted(f"   {names['d', wait]}", f"{wait} ns") for wait in waits)
            if output:
                channel = f'"{output.channel}", {names["df", output.kilohertz]}' if output.kilohertz else output.channel
                yield _noted(f"   {names['p', output.length]} [{channel}]", comment(output.note), output.doubt)
        yield "   d0"
        yield _noted(f"   dig [{loop.receiver}]", "", "sum" * ("sum" in self.doubts))
        yield "  next i"

    def playlist_text(self) -> str:
        return csv_text(PLAYLIST, self.playlist)


def _noted(statement: str, note: str, *doubts: str) -> str:
    note = f"{note} {f'UNVERIFIED ({keys})' if (keys := ', '.join(filter(None, doubts))) else ''}".strip()
    return f"{statement:<26} ; {note}" if note else statement


def _split(delays: list[int]) -> list[list[int]]:
    """Each delay as statements. Where the variables are too few, the rarer delays become sums of a few units."""
    pieces = [[LONGEST_DELAY] * (delay // LONGEST_DELAY) + [delay % LONGEST_DELAY] for delay in delays]
    counts, room = Counter(piece for some in pieces for piece in some if piece), len(_NAMES["d"])
    kept = dict(counts.most_common(room if len(counts) <= room else room - len(_UNIT_DELAYS)))

    def statements(delay: int) -> Iterator[int]:
        for unit in [delay] if delay in kept else _UNIT_DELAYS:
            yield from [unit] * (delay // unit)
            delay %= unit

    return [[statement for piece in some for statement in statements(piece)] for some in pieces]
