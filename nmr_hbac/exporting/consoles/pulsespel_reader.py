"""Read an experiment's PulseSPEL, its shapes and its RF playlist back into the scans of each row."""

import csv
import io
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.consoles.pulsespel import PUMP_GATE, TRIGGER, Wiring
from nmr_hbac.exporting.consoles.timing_reader import ToneReader, quarter_turns
from nmr_hbac.exporting.events import Acquire, Play, Pump, Tone
from nmr_hbac.exporting.timeline import INSTANT, RECOVERY, SHOT, Scans, Stretch, Timed, entry, together
from nmr_hbac.formats.pulsespel import Column, Pulse, Shot

BlockReader = Callable[[int, float, float], Tone]
"""The field that the electron feels, from the number of a shape, its share of full scale and its duration."""


class ShotReader:
    """Turns the shots of a program into scans, with the pulses of each step of the phase cycle."""

    def __init__(self, wiring: Wiring, playlist: str, block: BlockReader, tone: ToneReader) -> None:
        self.wiring, self._block, self._tone = wiring, block, tone
        self._microwaves, self._waveform = cache(self._microwave_play), cache(self._waveform_play)
        self._playlist: dict[tuple[int, int], list[dict[str, str]]] = {}
        for line in csv.DictReader(io.StringIO(playlist)):
            self._playlist.setdefault((int(line["loop"]), int(line["trigger"])), []).append(line)

    def rows(self, shots: list[Shot]) -> dict[int, Scans]:
        """By row, counted from 1."""
        found: dict[int, Scans] = {}
        triggers: set[tuple[int, int]] = set()
        for shot in shots:
            steady = list(self._steady(shot, triggers))
            width = max([len(shot.receiver), *(len(pulse.columns) for pulse in shot.pulses)])
            end = shot.acquisition + shot.gate
            for step in range(width):
                events = [
                    Timed(start * 1e-9, self._microwaves(columns[step % len(columns)], length))
                    for start, length, _, columns, _ in shot.pulses
                    if columns
                ]
                turn = entry(shot.receiver, step, 0) * self.wiring.receiver_sense
                events += [*steady, Timed(shot.acquisition * 1e-9, Acquire(shot.gate * 1e-9, ()), turn)]
                scan = Stretch(RECOVERY, (shot.period - end) * 1e-9), Stretch(SHOT, end * 1e-9, together(events))
                found.setdefault(shot.point, []).append((scan, shot.averages * shot.passes))
        if triggers != self._playlist.keys():
            raise InputError("the triggers are not those of the RF playlist.")
        return found

    def _steady(self, shot: Shot, triggers: set[tuple[int, int]]) -> Iterator[Timed]:
        """RF and pumps, which no step of the phase cycle changes."""
        sources, count = {name.lower(): source for source, name in self.wiring.sources.items()}, 0
        for pulse in shot.pulses:
            if pulse.channel == PUMP_GATE.lower():
                yield Timed((pulse.start + self.wiring.pump_delay) * 1e-9, Pump(pulse.length * 1e-9))
            elif pulse.channel == TRIGGER.lower():
                triggers.add(key := (shot.loop, count := count + 1))
                yield from (self._triggered(shot, pulse, line) for line in self._playlist.get(key, ()))
            elif source := sources.get(pulse.channel):
                tone = Tone(np.ones(1, complex), source.field, pulse.length * 1e-9, pulse.kilohertz * 1e3)
                yield Timed(pulse.start * 1e-9, Play(f"on {pulse.channel.upper()}", "shape", {source.isotope: tone}))
            elif not pulse.columns:
                raise InputError(f"nothing is connected to the channel {pulse.channel}.")

    def _triggered(self, shot: Shot, gate: Pulse, line: dict[str, str]) -> Timed:
        play = self._waveform(line["waveform"], line["channel"], line["duration_s"], line["frequency_Hz"])
        start = self.wiring.sync_delay + float(line["start_s"])
        lead = self.wiring.job.channel(line["channel"]).gate_lead or 0.0
        if not lead - INSTANT < start < gate.length * 1e-9 - play.length + INSTANT:
            raise InputError(f"the gate on {TRIGGER} does not cover {play.name} and its gate_lead.")
        if int(line["shots"]) != shot.averages * len(shot.receiver):
            raise InputError(f"the RF playlist has another number of shots for loop {shot.loop}.")
        return Timed(gate.start * 1e-9 + start, play, *quarter_turns(line["phase_deg"]))

    def _waveform_play(self, file: str, isotope: str, duration: str, frequency: str) -> Play:
        return Play(file, "shape", {isotope: self._tone(file, isotope, float(duration), float(frequency))})

    def _microwave_play(self, column: Column, length: int) -> Play:
        if column.start_frequency or column.end_frequency or column.phase:
            raise InputError("an awg block has a frequency or a phase, which belong in the shapes.")
        tone = self._block(int(column.shape), column.amplitude / 100, length * 1e-9)
        return Play(f"shape{column.shape:g}", "shape", dict.fromkeys(self.wiring.job.microwaves, tone))
