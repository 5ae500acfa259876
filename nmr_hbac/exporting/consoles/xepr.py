"""Bruker's SpinJet under Xepr."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.consoles.waveforms import TABLES, Awg
from nmr_hbac.exporting.events import Play
from nmr_hbac.exporting.text import seconds
from nmr_hbac.formats.output import write_file
from nmr_hbac.formats.shapes import xepr
from nmr_hbac.model.waveform import Waveform
from nmr_hbac.physics.observation import is_microwave

_FIRST_BLOCK = 10


@dataclass
class Xepr(Awg):
    """Microwave shapes are numbered `blocks` of one file, at a fixed rate. RF goes to an AWG."""

    blocks: list[str] = field(default_factory=list)

    name = "xepr"
    instructions = (
        "Load hbac.shp, which holds every microwave shape; shapes/ has the same blocks, one a file. Samples are "
        f"0.625 ns apart. Any RF envelope is a CSV in waveforms/. {TABLES}"
    )

    def check(self) -> None:
        if not self.job.microwaves:
            longest = max((pulse.duration for pulse in self.job.sequence.pulses), default=0.0)
            samples = f" ({seconds(longest)} would be {longest * xepr.SAMPLE_RATE:,.0f} samples)" * bool(longest)
            raise InputError(
                f"the molecule has no electron, but Xepr plays microwaves, at 0.625 ns a sample{samples}. "
                "Use --format bruker, varian, simpson or awg."
            )

    def ignored_options(self) -> dict[str, str]:
        ignored = {"multiple": "has no effect: Xepr shapes are not padded"} if self.job.multiple > 1 else {}
        if self.job.sample_rate and not math.isclose(self.job.sample_rate, xepr.SAMPLE_RATE):
            ignored["sample_rate"] = "has no effect on the microwaves, whose samples Xepr plays 0.625 ns apart"
        return ignored

    def rate(self, isotopes: list[str]) -> float:
        return xepr.SAMPLE_RATE if any(map(is_microwave, isotopes)) else super().rate(isotopes)

    def multiple(self) -> int:
        return 1

    def write_shapes(self, folder: Path, plays: list[Play]) -> dict[Play, Play]:
        written = super().write_shapes(folder, plays)
        write_file(folder / "hbac.shp", "".join(self.blocks))
        return written

    def _write(self, folder: Path, play: Play, isotope: str, samples: Waveform) -> Path:
        if not is_microwave(isotope):
            return super()._write(folder, play, isotope, samples)
        block = _FIRST_BLOCK + len(self.blocks)
        self.blocks.append(xepr.write(samples, title=play.name, block=block))
        path = folder / "shapes" / f"shape{block}_{play.name}.shp"
        write_file(path, self.blocks[-1])
        return path
