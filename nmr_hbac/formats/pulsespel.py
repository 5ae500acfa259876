"""Run a PulseSPEL program without a spectrometer, and say what each of its shots plays. Times are whole ns.

A pulse takes no time in the program: a delay counts from the start of the pulse before it.
"""

import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from nmr_hbac.errors import InputError
from nmr_hbac.model.units import prefixed

GRID = 2
SRT_UNIT = 1020
LONGEST_DELAY = 2_000_000_000
"""Near the most that a signed 32-bit number holds."""
RECEIVER = ("+a", "+b"), ("+b", "-a"), ("-a", "-b"), ("-b", "+a")
"""The entries of `asg` and `bsg` for receiver phases of 0°, 90°, 180° and 270°."""

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.floordiv}
_ASSIGNMENT = re.compile(r"(\w+) ?= ?(-?\w+)(?: ?([-+*/]) ?(\w+))?")
_LOOP = re.compile(r"(for|sweep|shot) (\w) ?= ?(\w+) to (\w+)")
_PULSE = re.compile(r'(p\d+) ?\[(?:"([^"]+)", ?(\w+)|(\w+))\]')
_ACQUISITION = re.compile(r"(acq|dig) ?\[(sg\d+)\]")


class Column(NamedTuple):
    """One step of an `awg` block: frequencies in MHz, degrees, percent, and the number of the shape."""

    start_frequency: float
    end_frequency: float
    phase: float
    amplitude: float
    shape: float


class Pulse(NamedTuple):
    """A microwave pulse has `columns`, one for each step of the phase cycle, and RF has a frequency."""

    start: int
    length: int
    channel: str
    columns: tuple[Column, ...] = ()
    kilohertz: int = 0


class Shot(NamedTuple):
    """What a `shot` loop plays `averages` times in each step of the phase cycle, a `period` apart, in each pass.

    `loop` counts the `shot` statements from 1. `point` is the x of an integral, or the y of a transient, whose points
    are taken to be GRID apart. The receiver opens at `acquisition`, less the instrument's own d0. `receiver` has its
    phase in each step, in units of 90°.
    """

    loop: int
    point: int
    period: int
    pulses: tuple[Pulse, ...]
    acquisition: int
    gate: int
    receiver: tuple[int, ...]
    averages: int
    passes: int = 1


class _Loop(NamedTuple):
    kind: str
    counter: str
    first: str
    last: str
    number: int
    body: list["str | _Loop"]


def run(definitions: str, program: str) -> list[Shot]:
    """The shots of the experiment `exp`, with the phase cycle `lists`."""
    with prefixed("the definitions:"):
        machine = _Machine(_blocks(program))
        for line in _block(_blocks(definitions), "defs"):
            machine.assign(line)
    for line in _block(machine.blocks, "defs"):
        if found := re.fullmatch(r"dim s\[(\d+)(?:, ?(\d+))?\]", line):
            machine.values |= {"sx": int(found[1]), "sy": int(found[2] or 1)}
    return list(machine.run(_nested(_block(machine.blocks, "exp"))))


def _blocks(text: str) -> dict[str, list[str]]:
    blocks: dict[str, list[str]] = {}
    inside = ""
    for line in filter(None, (" ".join(raw.partition(";")[0].lower().split()) for raw in text.splitlines())):
        if not inside and line.startswith("begin ") and line.split()[1] not in blocks:
            blocks[inside := line.split()[1]] = []
        elif not inside:
            raise InputError(f'"{line}" stands outside a block, or begins one for the second time.')
        elif line == f"end {inside}":
            inside = ""
        else:
            blocks[inside].append(line)
    if inside:
        raise InputError(f"the block {inside} has no end.")
    return blocks


def _block(blocks: dict[str, list[str]], name: str) -> list[str]:
    if name not in blocks:
        raise InputError(f"there is no block {name}.")
    return blocks[name]


def _nested(lines: list[str]) -> list[str | _Loop]:
    loops, shots = [_Loop("", "", "", "", 0, [])], 0
    for line in lines:
        if found := _LOOP.fullmatch(line):
            shots += found[1] == "shot"
            loops[-1].body.append(loop := _Loop(found[1], found[2], found[3], found[4], shots, []))
            loops.append(loop)
        elif line == f"next {loops[-1].counter}":
            loops.pop()
        else:
            loops[-1].body.append(line)
    if len(loops) > 1:
        raise InputError(f"the loop over {loops[-1].counter} has no end.")
    return loops[0].body


@dataclass
class _Machine:
    blocks: dict[str, list[str]]
    values: dict[str, int] = field(default_factory=lambda: {"srtu": SRT_UNIT, "y": 1})

    def value(self, word: str) -> int:
        if re.fullmatch(r"-?\d+", word):
            return int(word)
        if word not in self.values:
            raise InputError(f"{word} is used, but has no value.")
        return self.values[word]

    def time(self, name: str) -> int:
        if (time := self.value(name)) % GRID or not 0 <= time <= LONGEST_DELAY:
            raise InputError(f"{name} is {time} ns, which is off the grid of {GRID} ns or out of range.")
        return time

    def assign(self, line: str) -> None:
        if not (found := _ASSIGNMENT.fullmatch(line)):
            raise InputError(f'"{line}" is no statement that can stand here.')
        name, first, sign, second = found.groups()
        if sign == "/" and not self.value(second):
            raise InputError(f'"{line}" divides by zero.')
        self.values[name] = _OPERATORS[sign](self.value(first), self.value(second)) if sign else self.value(first)

    def run(self, body: list[str | _Loop]) -> Iterator[Shot]:
        for statement in body:
            if isinstance(statement, _Loop):
                yield from [self._shot(statement)] if statement.kind == "shot" else self._loop(statement)
            elif not statement.startswith(("totscans", "scansdone")):
                self.assign(statement)

    def _loop(self, loop: _Loop) -> Iterator[Shot]:
        """Once a pass changes nothing, it stands for all that remain."""
        last, earlier = self.value(loop.last), None
        for count in range(self.value(loop.first), last + 1):
            self.values[loop.counter] = count
            shots = list(self.run(loop.body))
            if (state := (shots, self.values | {loop.counter: 0})) == earlier:
                yield from (shot._replace(passes=shot.passes * (last + 1 - count)) for shot in shots)
                return
            yield from shots
            earlier = state

    def _shot(self, loop: _Loop) -> Shot:
        now, pulses, offsets, acquired = 0, [], 0, []
        columns: dict[str, tuple[Column, ...]] = {}
        for line in loop.body:
            if isinstance(line, _Loop):
                raise InputError("a loop stands inside a shot, for which no public example is known.")
            if line == "d0":
                offsets += 1
            elif re.fullmatch(r"d(\d+|x|y)", line):
                now += self.time(line)
            elif (found := _PULSE.fullmatch(line)) and not offsets:
                channel = found[2] or found[4]
                if channel not in columns:
                    columns[channel] = self._columns(channel) if channel.startswith("awg") else ()
                pulses.append(Pulse(now, self.time(found[1]), channel, columns[channel], self.value(found[3] or "0")))
            elif (found := _ACQUISITION.fullmatch(line)) and offsets == 1:
                acquired.append((now, found[1] == "dig", self._receiver(found[2])))
            else:
                raise InputError(f'"{line}" is no statement that can stand there in a shot.')
        if len(acquired) != 1:
            raise InputError(f"a shot has {len(acquired)} acquisitions, in place of one.")
        (opens, transient, receiver), period = acquired[0], self.value("srt")
        gate, axis = (GRID * self.value("sx"), "y") if transient else (self.time("pg"), "x")
        if period % SRT_UNIT or period < opens + gate:
            raise InputError(f"srt is {period} ns, which is no multiple of srtu or shorter than its shot.")
        if not 1 <= (point := self.value(axis)) <= self.value(f"s{axis}"):
            raise InputError(f"the point {point} lies outside dim.")
        count = self.value(loop.last) + 1 - self.value(loop.first)
        return Shot(loop.number, point, period, tuple(pulses), opens, gate, receiver, count)

    def _columns(self, name: str) -> tuple[Column, ...]:
        rows = [line.split() for line in _block(self.blocks, name)]
        if len(rows) != len(Column._fields) or len(set(map(len, rows))) != 1:
            raise InputError(f"the block {name} needs five rows of equal length.")
        numbers = ([float(w) if re.fullmatch(r"-?\d+\.\d*", w) else self.value(w) for w in row] for row in rows)
        return tuple(map(Column._make, zip(*numbers, strict=True)))

    def _receiver(self, name: str) -> tuple[int, ...]:
        lists = {words[0]: words[1:] for words in map(str.split, _block(self.blocks, "lists"))}
        real, imaginary = (lists.get(part + name, []) for part in "ab")
        steps = list(zip(real, imaginary, strict=False))
        if not steps or len(real) != len(imaginary) or not set(steps) <= set(RECEIVER):
            raise InputError(f"a{name} and b{name} do not give a phase for each step of the cycle.")
        return tuple(map(RECEIVER.index, steps))
