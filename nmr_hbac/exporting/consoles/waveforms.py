"""Any console that plays samples. Each experiment is a timing table."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.consoles.backend import Backend, sampled, shape_name
from nmr_hbac.exporting.consoles.timing import TimingTable
from nmr_hbac.exporting.events import Play, Tone, Trial
from nmr_hbac.exporting.text import NOT_SET, columns, hertz, paragraph, rounded_down, seconds
from nmr_hbac.formats.output import write_file
from nmr_hbac.formats.shapes import awg, read_shape
from nmr_hbac.model.waveform import MAX_SLICES, Waveform
from nmr_hbac.physics.observation import is_microwave

_RF_RATES = (1e6, 2e6, 1e7, 2e7, 1e8)
_SAMPLES_IN_A_SLICE = 8
_SAMPLES_IN_A_TURN = 1000
_MOST_DEFAULT_SAMPLES = 200_000
TABLES = (
    "Each experiment is a table in timing/. A part runs `repeats` times, and times count from its start. If there are "
    "several spectra, `rows` names those that a line belongs to, and `repeats` has a number for each. Phase cycles "
    "are in degrees, one entry a scan. All waveforms of a channel share one scale: set the gain once, so that "
    "amplitude 1 gives the field that its table names."
)


@dataclass
class Awg(Backend):
    """Any arbitrary waveform generator. `files` holds the path of each pulse's waveform on each channel."""

    files: dict[tuple[str, str], str] = field(default_factory=dict)
    scales: dict[str, float] = field(default_factory=dict)
    """The nutation frequency at full scale, by channel."""

    name = "awg"
    instructions = f"waveforms/ holds time, I and Q for each pulse and channel. {TABLES}"
    timing_tables = True

    def check(self) -> None:
        """Any molecule will do."""

    def ignored_options(self) -> dict[str, str]:
        return {}

    def rounding(self) -> list[str]:
        return ["Pulses are resampled and padded. On an AWG, raise --sample-rate or lower --multiple."]

    def rate(self, isotopes: list[str]) -> float:
        """The sample rate: the one asked for, the channels', or else one that suits the sequence's slices."""
        job = self.job
        if stated := job.sample_rate or max(job.channel(isotope).sample_rate or 0 for isotope in isotopes):
            return stated
        if any(map(is_microwave, isotopes)):
            return 1 / job.spectrometer.timing(*job.microwaves)[0]
        pulses = [pulse for pulse in job.sequence.pulses if not any(map(is_microwave, pulse.channels))]
        slices = np.array([pulse.duration / len(drive.waveform) for pulse in pulses for drive in pulse.shapes.values()])
        for rate in _RF_RATES:
            samples = slices * rate
            resolved = (samples >= _SAMPLES_IN_A_SLICE) | np.isclose(samples, np.maximum(samples.round(), 1))
            if resolved.all() and rate >= _SAMPLES_IN_A_TURN * self._furthest_rotated:
                break
        while rate * max((pulse.duration for pulse in pulses), default=0) > _MOST_DEFAULT_SAMPLES:
            rate /= 10
        return rate

    @cached_property
    def _furthest_rotated(self) -> float:
        """The largest offset, in Hz, of a nucleus that gets hard pulses. The waits must keep its phase."""
        rotated = (step.isotope for step in self.job.rotations if not is_microwave(step.isotope))
        return max((abs(self.job.offset(name)) for name in self.job.molecule.with_isotope(*rotated)), default=0.0)

    def multiple(self) -> int:
        return self.job.multiple

    def padding(self, isotopes: list[str]) -> float:
        return self.multiple() / self.rate(isotopes)

    def tick(self) -> float:
        return 1 / self.rate(self.job.microwaves or list(self.job.molecule.isotopes))

    def fit(self, play: Play) -> Play:
        """Samples, centred and padded. Continuous irradiation is one block of samples, looped."""
        rate, multiple = self.rate(list(play.tones)), self.multiple()
        if play.kind == "cw":
            return play.reshaped(lambda tone: np.repeat(tone.waveform, multiple))
        if play.length * rate > MAX_SLICES:
            raise InputError(
                f"{play.name} lasts {seconds(play.length)}, which at {hertz(rate)} is {play.length * rate:,.0f} "
                f"samples, past the limit of {MAX_SLICES:,}. Use --format awg with a lower --sample-rate."
            )
        rows = {
            tone: np.pad(sampled(tone, rate), (math.floor((play.length - tone.duration) * rate / 2 + 1e-6), 0))
            for tone in play.tones.values()
        }
        count = math.ceil(max(map(len, rows.values())) / multiple) * multiple
        return play.reshaped(lambda tone: np.pad(rows[tone], (0, count - len(rows[tone]))), 1 / rate)

    def write_shapes(self, folder: Path, plays: list[Play]) -> dict[Play, Play]:
        for isotope, tone in (item for play in plays for item in play.tones.items()):
            self.scales[isotope] = max(self.scales.get(isotope, 0.0), tone.strongest)
        return super().write_shapes(folder, plays)

    def _curve(self, isotope: str) -> tuple[list[float], list[float]]:
        """AWG amplitudes and the fields that they give: as measured, or linear up to the strongest pulse."""
        points = self.job.channel(isotope).amplitude_curve
        if not points:
            return [0.0, 1.0], [0.0, self.scales[isotope]]
        return [0.0, *(point.input for point in points)], [0.0, *(point.rf for point in points)]

    def _written(self, folder: Path, play: Play, isotope: str) -> Tone:
        tone, (inputs, fields) = play.tones[isotope], self._curve(isotope)
        if tone.strongest > fields[-1] * (1 + 1e-5):
            raise InputError(
                f"channels.{isotope}.amplitude_curve ends at {hertz(fields[-1])}, but {play.name} reaches "
                f"{hertz(tone.strongest)}. Extend the curve, or design for this spectrometer."
            )
        sent = self.sensed(isotope, _bent(tone.waveform * tone.peak, fields, inputs))
        path = self._write(folder, play, isotope, sent)
        self.files[play.name, isotope] = path.relative_to(folder).as_posix()
        felt = _bent(self.sensed(isotope, read_shape(path).waveform), inputs, fields)
        return replace(tone, waveform=felt / tone.peak).normalized()

    def _write(self, folder: Path, play: Play, isotope: str, samples: Waveform) -> Path:
        path = folder / "waveforms" / f"{shape_name(play, isotope)}.csv"
        write_file(path, awg.write(samples, sample_rate=self.rate(list(play.tones))))
        return path

    def _write_program(self, folder: Path, trial: Trial) -> Iterator[str]:
        self._check_memory(trial)
        write_file(folder / "timing" / f"{trial.name}.csv", TimingTable(self.job, trial, self.files).text())
        rows = []
        for play in trial.plays:
            rate = hertz(self.rate(list(play.tones)))
            for i, tone in play.tones.items():
                rows.append((self.files[play.name, i], len(tone.waveform), rate, *self._level(i, tone.strongest)))
        yield from columns(("waveform", "samples", "rate", "largest field", "peak power"), rows)
        for isotope in (isotope for isotope in trial.isotopes if isotope in self.scales):
            (inputs, fields), measured = self._curve(isotope), self.job.channel(isotope).amplitude_curve
            curved = " The waveforms undo the measured amplitude_curve." if measured else ""
            yield from paragraph(f"On {isotope}, amplitude {inputs[-1]:g} must give {hertz(fields[-1], 9)}.{curved}")
        for isotope, rf in trial.acquire.decoupling.items():
            level = ", ".join(self._level(isotope, rf)[: 1 + self.watts])
            yield from paragraph(f"Set up WALTZ-16 on {isotope} yourself, at {level}. It has no file.")

    def _level(self, isotope: str, rf: float) -> tuple[str, str]:
        """A nutation frequency and its power, as text."""
        if not self.watts:
            return hertz(rf), NOT_SET
        watts = rounded_down(self.job.channel(isotope).power(rf))
        return hertz(rf), f"{watts:.6g} W, {10 * math.log10(watts) + 30:.2f} dBm"

    def _check_memory(self, trial: Trial) -> None:
        for isotope in trial.isotopes:
            samples = sum(len(play.tones[isotope].waveform) for play in trial.plays if isotope in play.tones)
            if (memory := self.job.channel(isotope).awg_memory) and samples > memory:
                raise InputError(
                    f"channels.{isotope}.awg_memory is exceeded: the experiment {trial.name} needs {samples:,} "
                    f"samples, above {memory:,}. Use shorter pulses, or a lower sample rate."
                )


def _bent(values: Waveform, given: list[float], wanted: list[float]) -> Waveform:
    """The values with their moduli taken through a curve, and their phases kept."""
    return np.interp(np.abs(values), given, wanted) * np.exp(1j * np.angle(values))
