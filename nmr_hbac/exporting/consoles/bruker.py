"""Bruker TopSpin: shapes, one pulse program for each experiment, and its parameters."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.consoles.backend import Backend, shape_name
from nmr_hbac.exporting.consoles.programs import Parameter, Program
from nmr_hbac.exporting.events import Acquire, Gradient, Play, Tone, Trial
from nmr_hbac.exporting.text import NOT_SET, UNTRIED, comment, hertz, rounded, rounded_down
from nmr_hbac.formats.output import csv_text, write_file
from nmr_hbac.formats.shapes import bruker, read_shape

_P90 = (1, 3, 21, 23)
_PHASE_STEPS = 3600
_UNBLANK, _BLANK = 50e-6, 4e-6
_SLOTS = {
    "P": [n for n in range(11, 64) if n not in (16, *_P90)],
    "D": [n for n in range(2, 64) if n != 16],
    "SP": list(range(1, 64)),
    "PLW": list(range(30, 64)),
    "PH": list(range(2, 31)),
}


class Bruker(Backend):
    """Hard pulses are statements of the program, and only shaped ones have files."""

    name = "bruker"
    instructions = (
        "Copy pp/* to exp/stan/nmr/lists/pp/user and wave/* to exp/stan/nmr/lists/wave/user. Make one data set for "
        "each experiment, and set every parameter of its table: a power left over from another experiment is played "
        "as it stands. Do not run getprosol afterwards. setup.csv holds the same tables. Bruker's dB are attenuation, "
        "-10 log10(watts). Gradient strengths are assumed values."
    )
    switching = 4e-6
    scan_overhead = 0.03

    def gradient_time(self) -> float:
        return _UNBLANK + super().gradient_time() + _BLANK

    def _written(self, folder: Path, play: Play, isotope: str) -> Tone:
        tone, channel = play.tones[isotope], self.job.channel(isotope)
        tone = replace(tone, duration=rounded(tone.duration))
        if play.kind == "hard":
            turned = np.exp(2j * math.pi * self.phase_steps(isotope, tone) / _PHASE_STEPS) * (tone.waveform != 0)
            return replace(tone, waveform=self.sensed(isotope, turned))
        if play.kind == "shape":
            path, waveform = folder / "wave" / shape_name(play, isotope), self.sensed(isotope, tone.waveform)
            title = f"{self.job.molecule.name}: {play.name} {isotope}"
            write_file(path, bruker.write(waveform, title=title, duration=tone.duration, peak=tone.peak))
            tone = replace(tone, waveform=self.sensed(isotope, read_shape(path).waveform))
        if self.watts:
            return replace(tone, peak=math.sqrt(rounded_down(channel.power(tone.peak)) / channel.power(1.0)))
        return tone

    def phase_steps(self, isotope: str, tone: Tone) -> np.ndarray:
        """The phase of each slice as the program gives it."""
        turns = np.angle(self.sensed(isotope, tone.waveform)) / (2 * math.pi)
        return np.round(turns * _PHASE_STEPS).astype(int) % _PHASE_STEPS

    def write_programs(self, folder: Path, trials: list[Trial]) -> dict[str, list[str]]:
        programs = {trial.name: _Program(self, trial) for trial in trials}
        for name, program in programs.items():
            write_file(folder / "pp" / name, program.text)
        rows = ((name, *row) for name, program in programs.items() for row in program.parameters.values())
        write_file(folder / "setup.csv", csv_text(("experiment", *Parameter._fields), rows))
        return {name: program.table() for name, program in programs.items()}


class _Program(Program):
    """The text and the parameters of one experiment. The observed nucleus is on f1, and a decoupled one on f2."""

    def __init__(self, console: Bruker, trial: Trial) -> None:
        super().__init__(console.job, trial, len(_P90))
        self.console = console
        self.channels = {isotope: index for index, isotope in enumerate(trial.isotopes, 1)}
        self._free = {kind: iter(numbers) for kind, numbers in _SLOTS.items()}
        self._slots: dict[tuple[str, object], int] = {}
        self._relations = ['"l1=1"'] if trial.build_up else []
        self._phases = ["ph0=0"]
        self._describe_acquisition()
        self.text = "\n".join([*self._lines(), ""])

    def _power(self, name: str, isotope: str, field: float, meaning: str) -> None:
        meaning = f"{meaning}: {hertz(field, 9)} on {isotope}"
        if not self.console.watts:
            return self._set(name, NOT_SET, "", meaning)
        watts = rounded_down(self.job.channel(isotope).power(field))
        self._set(name, watts, "W", meaning)
        self._set(name.replace("W", "dB"), round(-10 * math.log10(watts), 3) + 0.0, "dB", f"the same as {name}")

    def _slot(self, kind: str, key: object) -> int:
        if (kind, key) not in self._slots:
            if (number := next(self._free[kind], None)) is None:
                raise InputError(
                    f"{self.trial.name} needs more than the {len(_SLOTS[kind])} free {kind} parameters of TopSpin. "
                    "Use fewer distinct waits, pulses and phases. A composite pulse takes a P for each of its lengths."
                )
            self._slots[kind, key] = number
        return self._slots[kind, key]

    def _describe_acquisition(self) -> None:
        job, trial = self.job, self.trial
        self._set("PULPROG", trial.name, "", "pulse program")
        for isotope, index in self.channels.items():
            self._set(f"NUC{index}", isotope, "", f"nucleus of f{index}")
            ppm = trial.carriers[isotope] / job.molecule.reference(isotope) * 1e6
            self._set(f"O{index}P", round(ppm, 6), "ppm", f"carrier of {isotope}; better, set it from the line above")
        width, points = self._spectral_window()
        self._set("SWH", width, "Hz", "spectral width")
        self._set("TD", points, "", "points of the FID")
        self._set("AQ", trial.acquire.duration, "s", "acquisition time: no longer than this")
        self._set("NS", trial.scans, "", "scans")
        self._set("DS", trial.dummy_scans, "", "dummy scans")
        self._set("D1", trial.recovery, "s", "recovery")
        if trial.build_up:
            self._set("PARMODE", "2D", "", "one row for each number of rounds")
            self._set("FnMODE", "QF", "", "the rows are not transformed")
            self._set("TD1", trial.rounds, "", "rows: TD in F1")
        elif trial.rounds:
            self._set("L1", trial.rounds, "", "rounds")

    def _lines(self) -> list[str]:
        trial, stop = self.trial, " do:f2" * bool(self.trial.acquire.decoupling)
        statements: dict[str, Callable] = {"shape": self._shape, "hard": self._hard, "cw": self._cw}
        statements |= {"gradient": self._gradient, "acquire": self._acquire}
        statements["wait"] = lambda wait: [self._delay(wait.duration, "wait")]
        body = ["1 ze", f"2 30m{stop}", "  d1"]
        for part, _, events in trial.parts():
            lines = [f"  {line}" for event in events for line in statements[event.kind](event)]
            if part == "round":
                lines = [f"3{lines[0][1:]}", *lines[1:], "  lo to 3 times l1"]
            body += ["", f"  ;{part}", *lines]
        body += [f"  30m{stop} mc #0 to 2 {'F1QF(iu1)' if trial.build_up else 'F0(zd)'}", "exit"]
        includes = ["#include <Avance.incl>", *["#include <Grad.incl>"] * ("P16" in self.parameters)]
        title = [trial.name, f"molecule: {self.job.molecule.name}", trial.purpose, UNTRIED]
        keys = [";$CLASS=HighRes", f";$DIM={1 + trial.build_up}D", ";$TYPE=", ";$SUBTYPE=", ";$COMMENT="]
        legend = [
            f";{name.lower().replace('plw', 'pl').replace('spw', 'sp')}: {comment(meaning)}"
            for name, _, _, meaning in self.parameters.values()
            if name.rstrip("0123456789") in ("P", "D", "L", "PLW", "SPW", "PCPD", "GPZ")
        ]
        blocks = [[f";{comment(line)}" for line in title] + keys, includes, self._relations, body, self._phases, legend]
        return [line for block in blocks if block for line in (*block, "")][:-1]

    def _acquire(self, acquire: Acquire) -> list[str]:
        self._phases.append(f"ph31={' '.join(map(str, acquire.cycle))}")
        return ["go=2 ph31" + " cpd2:f2" * bool(acquire.decoupling)]

    def _delay(self, duration: float, meaning: str) -> str:
        number = self._slot("D", (duration, meaning))
        self._set(f"D{number}", float(duration), "s", meaning)
        return f"d{number}"

    def _gradient(self, gradient: Gradient) -> list[str]:
        spectrometer, (number, strength) = self.job.spectrometer, next(self._gradients)
        self._set("P16", spectrometer.gradient_length * 1e6, "us", "crusher gradient")
        self._set("D16", spectrometer.gradient_recovery, "s", "gradient recovery")
        self._set(f"GPNAM{number}", "SMSQ10.100", "", "gradient shape")
        self._set(f"GPZ{number}", strength, "%", "gradient strength")
        return ["50u UNBLKGRAD", f"p16:gp{number}", "d16", "4u BLKGRAD"]

    def _shape(self, play: Play) -> Iterator[str]:
        length, parts = self._slot("P", play), []
        self._set(f"P{length}", play.length * 1e6, "us", f"length of {play.name}")
        for isotope, tone in play.tones.items():
            slot = self._slot("SP", (play, isotope))
            self._set(f"SPNAM{slot}", shape_name(play, isotope), "", f"{len(tone.waveform)} slices")
            self._power(f"SPW{slot}", isotope, tone.peak, f"full scale of {play.name}")
            self._set(f"SPOFFS{slot}", 0, "Hz", "no offset")
            self._set(f"SPOAL{slot}", 0.5, "", "has no effect without an offset")
            parts.append(f"(p{length}:sp{slot} ph0):f{self.channels[isotope]}")
        yield _together(parts)

    def _hard(self, play: Play) -> Iterator[str]:
        powers = []
        for isotope in play.tones:
            index, field, p90 = self.channels[isotope], self.job.hard_field(isotope), self.job.channel(isotope).p90
            self._set_p90(f"P{_P90[index - 1]}", isotope)
            self._power(f"PLW{index}", isotope, field, "hard pulses" if p90 else "hard pulses, assumed")
            powers.append(f"pl{index}:f{index}")
        for isotope, field in self.trial.acquire.decoupling.items() if play.cycle else ():
            self._set("CPDPRG2", "waltz16", "", "decoupling, during acquisition only")
            self._set("PCPD2", 0.25e6 / field, "us", "90 degree pulse of the decoupling")
            self._power("PLW12", isotope, field, "decoupling")
            powers.append("pl12:f2")
        yield f"4u {' '.join(powers)}"
        for tones in play.pieces() if play.composite else [play.tones]:
            yield _together([self._rectangle(isotope, tone, play.cycle) for isotope, tone in tones.items()])

    def _rectangle(self, isotope: str, tone: Tone, cycle: tuple[int, ...]) -> str:
        """Its length is a multiple of the channel's 90° pulse, and follows a new calibration."""
        index = self.channels[isotope]
        length = _P90[index - 1]
        if (quarters := rounded(4 * self.job.hard_field(isotope) * tone.duration, 8)) != 1:
            p90, length = length, self._slot("P", (isotope, quarters))
            relation = f'"p{length}=p{p90}*{quarters:.8f}'.rstrip("0").rstrip(".")
            self._relations += [f'{relation}"'] * (f'{relation}"' not in self._relations)
        return f"(p{length} ph{self._phase(int(self.console.phase_steps(isotope, tone)[0]), cycle)}):f{index}"

    def _phase(self, steps: int, cycle: tuple[int, ...]) -> int:
        """The number of a phase list. A pulse with a cycle lies along +x or −x."""
        quadrant, rest = divmod(steps, _PHASE_STEPS // 4)
        number = self._slot("PH", (steps, cycle)) if steps else int(bool(cycle))
        values = f"({_PHASE_STEPS}) {steps}" if rest else " ".join(str((quadrant + step) % 4) for step in cycle or [0])
        if (line := f"ph{number}={values}") not in self._phases:
            self._phases.append(line)
        return number

    def _cw(self, play: Play) -> Iterator[str]:
        levels = {self.channels[isotope]: self._slot("PLW", (play, isotope)) for isotope in play.tones}
        for isotope, tone in play.tones.items():
            self._power(f"PLW{levels[self.channels[isotope]]}", isotope, tone.peak, "saturation")
        yield "4u " + " ".join(f"pl{level}:f{index}" for index, level in levels.items())
        yield " ".join([self._delay(play.length, "saturation"), *(f"cw:f{index}" for index in levels)])
        yield "4u " + " ".join(f"do:f{index}" for index in levels)


def _together(parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"(center {' '.join(parts)} )"
