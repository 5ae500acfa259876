"""Bruker's SpinJet under Xepr: microwave shapes, PulseSPEL, and RF from the ENDOR unit or a triggered AWG."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.consoles.markers import has_laser
from nmr_hbac.exporting.consoles.pulsespel import PUMP_GATE, TRIGGER, UNVERIFIED, PulseSpel, Source, Wiring, step_groups
from nmr_hbac.exporting.consoles.pulsespel_reader import ShotReader
from nmr_hbac.exporting.consoles.waveforms import TABLES, Awg
from nmr_hbac.exporting.events import ECHO, Count, Play, Tone, Trial
from nmr_hbac.exporting.text import paragraph, rounded, seconds
from nmr_hbac.exporting.timeline import Scans
from nmr_hbac.formats import pulsespel
from nmr_hbac.formats.output import write_file
from nmr_hbac.formats.shapes import read_blocks, xepr
from nmr_hbac.formats.text import read_text
from nmr_hbac.model.waveform import Waveform
from nmr_hbac.physics.observation import is_microwave

_FIRST_BLOCK, _SHAPES = 10, "hbac.shp"
# 16 samples are 10 ns: the shortest shape that ends on the grid.
_SAMPLES_ON_THE_GRID = 16
_SOURCES = "RF 1", "RF 2"
# The share of a 180° pulse's effect that rounding its frequency to whole kHz may cost.
_DETUNING_LOSS = 1e-3
# Fields within this ratio share a source, at the lowest of them. A 180° pulse then loses under 0.05 %.
_SAME_POWER = 1.01


@dataclass
class Xepr(Awg):
    """Microwave shapes are numbered `blocks` of one file, at a fixed rate.

    `doubts` names the experiments in which each unverified statement occurs.
    """

    blocks: list[str] = field(default_factory=list)
    doubts: dict[str, list[str]] = field(default_factory=dict)
    _why_awg: str = ""
    _shapes: dict[int, Waveform] = field(default_factory=dict)

    name = "xepr"
    instructions = (
        f"Load {_SHAPES}, which holds every microwave shape; shapes/ has the same blocks, one a file. For each "
        "experiment, load its .def and its .exp from pulsespel/, and turn phase cycling on. Set the digitizer's time "
        f"base to {pulsespel.GRID} ns. Each row is recorded as a transient, which is the window to integrate."
    )
    slack = pulsespel.SRT_UNIT * 1e-9

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.job, self.files)

    def check(self) -> None:
        if not self.job.microwaves:
            longest = max((pulse.duration for pulse in self.job.sequence.pulses), default=0.0)
            samples = f" ({seconds(longest)} would be {longest * xepr.SAMPLE_RATE:,.0f} samples)" * bool(longest)
            raise InputError(
                f"the molecule has no electron, but Xepr plays microwaves, at 0.625 ns a sample{samples}. "
                "Use --format bruker, varian, simpson or awg."
            )

    def ignored_options(self) -> dict[str, str]:
        padded = "has no effect: Xepr's shapes are padded to a multiple of 10 ns, and RF waveforms not at all"
        ignored = {"multiple": padded} if self.job.multiple > 1 else {}
        if self.job.sample_rate and not math.isclose(self.job.sample_rate, xepr.SAMPLE_RATE):
            ignored["sample_rate"] = "has no effect on the microwaves, whose samples Xepr plays 0.625 ns apart"
        if self.job.scans % 8:
            ignored["scans"] = (
                f"is {self.job.scans}, but Xepr completes its phase cycle. The sheet has the number played"
            )
        return ignored

    def rounding(self) -> list[str]:
        return ["Shapes are padded to a multiple of 10 ns. Design pulses of such lengths."]

    def rate(self, isotopes: list[str]) -> float:
        return xepr.SAMPLE_RATE if any(map(is_microwave, isotopes)) else super().rate(isotopes)

    def multiple(self, isotopes: list[str]) -> int:
        return _SAMPLES_ON_THE_GRID if any(map(is_microwave, isotopes)) else 1

    def tick(self) -> float:
        return pulsespel.GRID * 1e-9

    def fit(self, play: Play) -> Play:
        """An RF rectangle is left unsampled, since the ENDOR unit may play it."""
        if not _is_rf_rectangle(play):
            return super().fit(play)
        length = rounded(max(round(play.length / self.tick()), 1) * self.tick(), 13)
        return play.reshaped(lambda tone: tone.waveform[:1], length)

    def write_shapes(self, folder: Path, plays: list[Play]) -> dict[Play, Play]:
        sampled = {play: Awg.fit(self, play) if _is_rf_rectangle(play) else play for play in plays}
        read = super().write_shapes(folder, list(sampled.values()))
        written = {play: read[sampled[play]] for play in plays} | self._on_the_endor_unit(plays)
        for play in plays:
            for isotope in filter(is_microwave, play.tones):
                for turn in sorted({turn % 4 for turn in play.cycle} - {0}):
                    turned = replace(play.tones[isotope], waveform=play.tones[isotope].waveform * 1j**turn)
                    self._write_block(folder, play.name, turn, self._sent(play, isotope, turned))
        write_file(folder / _SHAPES, "".join(self.blocks))
        return written

    def _write(self, folder: Path, play: Play, isotope: str, samples: Waveform) -> Path:
        if not is_microwave(isotope):
            return super()._write(folder, play, isotope, samples)
        if play.kind == "cw":
            self.wiring.levels[play.name] = 100 * abs(samples[0])
        return self._write_block(folder, play.name, 0, samples)

    def _write_block(self, folder: Path, name: str, turn: int, samples: Waveform) -> Path:
        block = self.wiring.blocks[name, turn] = _FIRST_BLOCK + len(self.blocks)
        title = name + f"_phase{90 * turn}" * bool(turn)
        self.blocks.append(xepr.write(samples, title=title, block=block))
        path = folder / "shapes" / f"shape{block}_{title}.shp"
        write_file(path, self.blocks[-1])
        return path

    def _stored(self, play: Play, isotope: str) -> int:
        """Each phase of a microwave pulse is a shape of its own."""
        return super()._stored(play, isotope) * (len(set(play.cycle)) or 1 if is_microwave(isotope) else 1)

    def _on_the_endor_unit(self, plays: list[Play]) -> dict[Play, Play]:
        """The RF pulses as the spectrometer's own unit plays them; or none, unless it can play them all."""
        job, radio = self.job, [play for play in plays if not all(map(is_microwave, play.tones))]
        tones = [(isotope, tone) for play in radio for isotope, tone in play.tones.items()]
        sources: dict[Tone, Source] = {}
        for isotope, tone in sorted(tones, key=lambda item: item[1].strongest):
            near = (s for s in sources.values() if s.isotope == isotope and tone.strongest < s.field * _SAME_POWER)
            sources[tone] = next(near, Source(isotope, rounded(tone.strongest, 6)))
        plain = all(_is_rf_rectangle(play) and not any(play.cycle) for play in radio)
        plain &= all(tone.frequency and abs(np.angle(tone.waveform[0])) < 1e-9 for _, tone in tones)
        detunings = (abs(p.frequency - round(p.frequency, -3)) * p.duration for p in job.sequence.pulses if p.frequency)
        obstacles = {
            "a sample rate is stated for it": job.sample_rate or any(job.channel(i).sample_rate for i, _ in tones),
            "some of it is shaped, or has a phase": not plain,
            "it has more powers than the ENDOR unit's two": len(set(sources.values())) > len(_SOURCES),
            "the ENDOR unit's whole kHz would miss its lines": (2 * max(detunings, default=0.0)) ** 2 > _DETUNING_LOSS,
        }
        self._why_awg = next((why for why, applies in obstacles.items() if applies and radio), "")
        if self._why_awg:
            return {}
        self.wiring.sources.update(zip(sorted(set(sources.values())), _SOURCES, strict=False))

        def rectangle(tone: Tone) -> Tone:
            return Tone(np.ones(1, complex), sources[tone].field, tone.duration, round(tone.frequency or 0, -3))

        return {play: replace(play, tones={i: rectangle(tone) for i, tone in play.tones.items()}) for play in radio}

    def scheduled(self, trial: Trial) -> Trial:
        """Xepr completes a phase cycle that it has begun."""
        if isinstance(trial.acquire, Count):
            raise InputError(
                "the readout is optical, but PulseSPEL has no gates for a photon counter. Use --format awg."
            )
        groups = step_groups(trial := super().scheduled(trial))
        width, cycle = len(groups[0]), sum(map(len, groups))
        scans, dummies = math.ceil(trial.scans / cycle) * cycle, math.ceil(trial.dummy_scans / width) * width
        return replace(trial, scans=scans, dummy_scans=dummies)

    def _write_control(self, folder: Path, trial: Trial) -> Iterator[str]:
        program, stem = PulseSpel(self.wiring, trial), f"pulsespel/{trial.name}"
        write_file(folder / f"{stem}.def", program.definitions())
        write_file(folder / f"{stem}.exp", program.program())
        if program.playlist:
            write_file(folder / "rf" / f"{trial.name}.csv", program.playlist_text())
        doubts = [key for key in UNVERIFIED if key in program.doubts]
        for key in doubts:
            self.doubts.setdefault(key, []).append(trial.name)
        self.markers.update(["sync"] * bool(program.playlist), ["laser"] * ("pump" in doubts and has_laser(self.job)))
        yield from paragraph(
            f"Load {stem}.def and {stem}.exp."
            + f" Load rf/{trial.name}.csv into the AWG, and restart it." * bool(program.playlist)
            + f" Discard row {program.height} of the data, which holds the dummy scans." * bool(program.dummies)
            + f" UNVERIFIED: {', '.join(doubts)}." * bool(doubts)
        )

    def write_programs(self, folder: Path, trials: list[Trial]) -> dict[str, list[str]]:
        sections = super().write_programs(folder, trials)
        if self.job.spectrometer.markers.d0 is None:
            self.cautions.append(
                "markers.d0 is not stated, so every .def has d0 = 0, and the window will miss the echo. Find the d0 "
                f"that centres the echo of {ECHO} in its transient, state it, and export again."
            )
        if self.doubts:
            self.cautions.append(
                f"The programs hold statements that are UNVERIFIED, for want of a public example: "
                f"{', '.join(self.doubts)}. The sheet explains each. Check them on an oscilloscope."
            )
        return sections

    def setting_up(self) -> list[str]:
        texts = [self.instructions]
        for (isotope, rf), name in self.wiring.sources.items():
            level = ", ".join(self._level(isotope, rf)[: 1 + self.watts])
            texts += [f"Set the attenuation of the ENDOR unit's {name} so that a bare {isotope} nutates at {level}."]
        if self._why_awg:
            texts += [
                f"The RF needs an external AWG, because {self._why_awg}. Connect {TRIGGER} to its trigger and to the "
                f"RF amplifier's gate: it rises gate_lead before the RF, or markers.sync_delay if that is longer. "
                "A playlist in rf/ says what each trigger of a shot starts: files of waveforms/, each `start_s` after "
                "the AWG has responded, on a carrier of `frequency_Hz` that starts with it at `phase_deg`. Play the "
                "lines of a `loop` for so many `shots`, and go on to the next. After the last, go back to the first "
                "that is not for dummy scans."
            ]
        texts += [f"{PUMP_GATE} is high while the pump is to run, less any markers.laser_delay."] * (
            "pump" in self.doubts
        )
        texts += [f"UNVERIFIED ({key}): {why}" for key, why in UNVERIFIED.items() if key in self.doubts]
        return [*texts, f"For reference: {TABLES}"]

    def check_files(self, folder: Path, trials: list[Trial]) -> None:
        self._shapes.clear()
        super().check_files(folder, trials)

    def _scans(self, folder: Path, trial: Trial) -> dict[int, Scans]:
        stem, playlist = folder / "pulsespel" / trial.name, folder / "rf" / f"{trial.name}.csv"
        shots = pulsespel.run(*(read_text(Path(f"{stem}.{suffix}")) for suffix in ("def", "exp")))
        lines = read_text(playlist) if playlist.is_file() else ""
        block, tone = partial(self._read_block, folder), partial(self._read_tone, folder, trial)
        rows = ShotReader(self.wiring, lines, block, tone).rows(shots)
        dummies = sum(count for _, count in rows.pop(len(trial.by_row) + 1, []))
        if dummies != trial.dummy_scans:
            raise InputError(f"there are {dummies} dummy scans, in place of {trial.dummy_scans}.")
        return rows

    def _read_block(self, folder: Path, number: int, amplitude: float, duration: float) -> Tone:
        """Shape 0 is Xepr's own rectangle."""
        (isotope,) = self.job.microwaves
        self._shapes = self._shapes or {block: s.waveform for block, s in read_blocks(folder / _SHAPES).items()}
        samples = self._shapes.get(number) if number else np.ones(1, complex)
        if samples is None or (number and not math.isclose(len(samples), duration * xepr.SAMPLE_RATE)):
            raise InputError(f"{_SHAPES} has no shape{number} that lasts {seconds(duration)}, as its pulse does.")
        return self._felt(isotope, samples * complex(amplitude), duration)


def _is_rf_rectangle(play: Play) -> bool:
    (isotope, tone), *others = play.tones.items()
    return not others and not is_microwave(isotope) and bool((tone.waveform == tone.waveform[0]).all())
