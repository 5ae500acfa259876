"""What every export format is given, and what it must do."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.events import Play, Tone, Trial
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Channel, Spectrometer
from nmr_hbac.model.waveform import Waveform, resample, resample_at_rate

ASSUMED_P90 = 10e-6
_STRETCH = 1e-3


@dataclass(frozen=True)
class Job:
    """The inputs of an export. Options that are None take their defaults. `given` names those that the user set."""

    molecule: Molecule
    sequence: Sequence
    spectrometer: Spectrometer
    recovery: float | None = None
    scans: int = 8
    dummy_scans: int = 2
    acquisition: float | None = None
    decouple: bool = True
    sample_rate: float | None = None
    multiple: int = 16
    given: frozenset[str] = frozenset()

    def channel(self, isotope: str) -> Channel:
        return self.spectrometer.channel(isotope)

    def hard_field(self, isotope: str) -> float:
        """The nutation frequency of hard pulses: the calibrated one, or that of an assumed 90° pulse."""
        channel = self.channel(isotope)
        if isotope == ELECTRON:
            return channel.rf_limit(1 / channel.max_rf) or channel.max_rf
        return 0.25 / (channel.p90 or ASSUMED_P90)


@dataclass
class Backend:
    """One format. `watts` says whether the spectrometer file is complete enough for powers to be written."""

    job: Job
    watts: bool = False
    notes: list[str] = field(default_factory=list)
    """What the reader of the sheet should know about the changes made."""

    name: ClassVar[str]
    instructions: ClassVar[str]
    needed_keys: ClassVar[tuple[str, ...]] = ()
    vendor_sense: ClassVar[int] = 1
    switching: ClassVar[float] = 0.0
    """The time in which the power changes, before a hard pulse and around cw."""
    scan_overhead: ClassVar[float] = 0.0
    pumps: ClassVar[bool] = False
    transmits: ClassVar[bool] = True
    """Whether the files drive a probe, and not a simulation."""

    def check(self) -> None:
        """Refuse a molecule that this format cannot serve."""
        if self.job.molecule.has_electron:
            raise InputError(
                f"the molecule has an electron, but the {self.name} format has no microwave channel and no hyperfine "
                "readout. Use --format xepr or awg."
            )

    def ignored_options(self) -> dict[str, str]:
        """By option, what this format does in place of honouring it."""
        reason = f"has no effect: the {self.name} format holds slices, not samples. It serves --format awg"
        return dict.fromkeys(("sample_rate", "multiple"), reason)

    def gradient_time(self) -> float:
        return self.job.spectrometer.gradient_length + self.job.spectrometer.gradient_recovery

    def tick(self) -> float:
        """The raster of delays."""
        return max(self.job.spectrometer.timing(isotope)[0] for isotope in self.job.molecule.isotopes)

    def padding(self, isotopes: list[str]) -> float:
        """The most time that `fit` adds to a hard pulse on these channels."""
        return 0.0

    def fit(self, play: Play) -> Play:
        """The pulse on this console's time grid. It may come out a little longer or shorter."""
        if play.kind != "shape":
            return play
        rasters, shortest = zip(*map(self.job.spectrometer.timing, play.tones), strict=True)
        raster = math.lcm(*(max(round(value * 1e12), 1) for value in rasters)) * 1e-12
        most = min(self.job.channel(isotope).max_slices for isotope in play.tones)
        count = math.lcm(*(len(tone.waveform) for tone in play.tones.values()))
        step = round(play.length / count / raster) * raster
        if count <= most and step >= max(shortest) * (1 - 1e-9) and abs(step * count / play.length - 1) <= _STRETCH:
            waveforms = {isotope: resample(tone.waveform, count) for isotope, tone in play.tones.items()}
        else:
            step = math.ceil(max(*shortest, play.length / most, play.length / count / 16) / raster - 1e-9) * raster
            waveforms = {isotope: sampled(tone, 1 / step) for isotope, tone in play.tones.items()}
        tones = {i: replace(play.tones[i], waveform=w, duration=len(w) * step) for i, w in waveforms.items()}
        fitted, slices = replace(play, tones=tones), len(next(iter(waveforms.values())))
        if slices != count or not math.isclose(fitted.length, play.length, rel_tol=1e-9):
            self.notes.append(
                f"To fit the raster, min_slice and max_slices, {play.name} ({count} slices in {play.length * 1e6:.9g} "
                f"us) is played as {slices} slices in {fitted.length * 1e6:.9g} us."
            )
        return fitted

    def sensed(self, isotope: str, waveform: Waveform) -> Waveform:
        """A waveform in the console's phase sense. Applied twice, it gives the model's again."""
        return waveform if self.vendor_sense * self.job.channel(isotope).phase_sense > 0 else waveform.conj()

    def write_shapes(self, folder: Path, plays: list[Play]) -> dict[Play, Play]:
        """Write the shapes, and return each pulse as the files and the rounded settings give it."""
        return {
            play: replace(play, tones={isotope: self._written(folder, play, isotope) for isotope in play.tones})
            for play in plays
        }

    def _written(self, folder: Path, play: Play, isotope: str) -> Tone:
        raise NotImplementedError

    def write_programs(self, folder: Path, trials: list[Trial]) -> dict[str, list[str]]:
        """Write what runs each experiment, and return the lines of its section on the setup sheet."""
        raise NotImplementedError

    def total_time(self, trial: Trial) -> float:
        """Of all scans, and of all rows of a build-up."""
        first = replace(trial, rounds=1) if trial.build_up else trial
        mean = (first.scan_time + trial.scan_time) / 2 + trial.overhead
        rows = trial.rounds if trial.build_up else 1
        return trial.scans * rows * mean + trial.dummy_scans * (first.scan_time + trial.overhead)


def sampled(tone: Tone, rate: float, multiple: int = 1) -> Waveform:
    """The tone as samples at this rate, with zeros up to a count that `multiple` divides."""
    if tone.duration * rate < 1 - 1e-9:
        return np.pad(np.array([tone.waveform.mean() * tone.duration * rate]), (0, multiple - 1))
    whole = round(tone.duration * rate)
    duration = whole / rate if math.isclose(whole, tone.duration * rate, rel_tol=1e-9) else tone.duration
    return resample_at_rate(tone.waveform, duration=duration, sample_rate=rate, multiple=multiple)


def shape_name(play: Play, isotope: str) -> str:
    return f"hbac_{play.name}_{isotope}"
