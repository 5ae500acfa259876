"""Bruker TopSpin: shapes, a pulse program for each experiment, and the script that sets them up."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from nmr_hbac.exporting.consoles.backend import Backend, shape_name
from nmr_hbac.exporting.consoles.bruker_program import PHASE_STEPS, BrukerProgram, phase_steps
from nmr_hbac.exporting.consoles.bruker_script import write_script
from nmr_hbac.exporting.consoles.programs import Parameter, lists_rounds
from nmr_hbac.exporting.events import Play, Tone, Trial
from nmr_hbac.exporting.text import rounded, rounded_down
from nmr_hbac.formats.manifest import Settings
from nmr_hbac.formats.output import csv_text, write_file
from nmr_hbac.formats.shapes import bruker, read_shape

_UNBLANK, _BLANK = 50e-6, 4e-6


class Bruker(Backend):
    """Hard pulses are statements of the program, and only shaped ones have files."""

    name = "bruker"
    instructions = (
        "Copy this folder to the spectrometer. Under one data set name, make a 1D and a 2D template that observe the "
        "target's nucleus, and a 2D one for each other nucleus that a test observes. Give each the nuclei of the "
        "tables below and today's 90° pulses, and run rga. Then open the 1D one and type: xpy /path/to/hbac_setup.py. "
        "The script makes a data set for each experiment, sets every value and reads it back, and starts nothing. Do "
        "not run getprosol or rga afterwards. The tables below, and setup.csv, are the record to check against: their "
        "powers hold for the 90° pulses of the spectrometer file, and the script's for the day's. Without the script, "
        "copy pp/, wave/ and vc/ into exp/stan/nmr/lists and set every parameter of each table. Bruker's dB are "
        "attenuation, -10 log10(watts). Gradient strengths are assumed values."
    )
    switching = 4e-6
    scan_overhead = 0.03

    def gradient_time(self) -> float:
        return _UNBLANK + super().gradient_time() + _BLANK

    def _written(self, folder: Path, play: Play, isotope: str) -> Tone:
        tone, channel = play.tones[isotope], self.job.channel(isotope)
        tone = replace(tone, duration=rounded(tone.duration))
        if play.kind == "hard":
            turned = np.exp(2j * math.pi * phase_steps(self, isotope, tone) / PHASE_STEPS) * (tone.waveform != 0)
            return replace(tone, waveform=self.sensed(isotope, turned))
        if play.kind == "shape":
            path, waveform = folder / "wave" / shape_name(play, isotope), self.sensed(isotope, tone.waveform)
            title = f"{self.job.molecule.name}: {play.name} {isotope}"
            if not path.exists():
                write_file(path, bruker.write(waveform, title=title, duration=tone.duration, peak=tone.peak))
            tone = replace(tone, waveform=self.sensed(isotope, read_shape(path).waveform))
        if self.watts:
            return replace(tone, peak=math.sqrt(rounded_down(channel.power(tone.peak)) / channel.power(1.0)))
        return tone

    def write_programs(self, folder: Path, trials: list[Trial]) -> dict[str, list[str]]:
        programs = {trial.name: BrukerProgram(self, trial) for trial in trials}
        for name, program in programs.items():
            write_file(folder / "pp" / name, program.text)
            if lists_rounds(program.trial):
                write_file(folder / "vc" / name, "".join(f"{row.rounds}\n" for row in program.trial.rows))
        rows = ((name, *row) for name, program in programs.items() for row in program.parameters.values())
        write_file(folder / "setup.csv", csv_text(("experiment", *Parameter._fields), rows))
        return {name: program.table() for name, program in programs.items()}

    def write_setup(self, folder: Path, trials: list[Trial], signals: Mapping[str, float]) -> None:
        write_script(folder, self, [BrukerProgram(self, trial) for trial in trials], signals)

    def settings(self, trial: Trial) -> Settings:
        return BrukerProgram(self, trial).settings()
