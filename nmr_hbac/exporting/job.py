"""The inputs and options of an export."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.settings import LADDER, PULSES
from nmr_hbac.exporting.text import one_line
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.resonator import Resonator
from nmr_hbac.model.sequence import MAX_ROUNDS, Sequence
from nmr_hbac.model.spectrometer import Channel, Spectrometer
from nmr_hbac.model.steps import Rotate
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.observation import is_microwave, line_centre
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.physics.transitions import transition_table

_RANGES = {
    "recovery": (1e-9, 1e7, "s"),
    "acquisition": (1e-9, 100, "s"),
    "sample_rate": (1, 1e12, "Hz"),
    "scans": (1, 1e9, ""),
    "test_scans": (1, 1e9, ""),
    "dummy_scans": (0, 1e9, ""),
    "multiple": (1, 65536, ""),
}


@dataclass(frozen=True)
class Job:
    """What is to be exported. Options that are None take their defaults. `given` names those that the user set."""

    molecule: Molecule
    sequence: Sequence
    spectrometer: Spectrometer
    recovery: float | None = None
    scans: int = 0
    """Of the cooling and its reference. Here and in `test_scans`, 0 stands for the readout's default."""
    test_scans: int = 0
    dummy_scans: int | None = None
    rounds: tuple[int, ...] = ()
    """Of the build-up's rows, after the thermal one."""
    acquisition: float | None = None
    decouple: bool = True
    sample_rate: float | None = None
    multiple: int = 16
    given: frozenset[str] = frozenset()

    def with_options(self, **options: Any) -> "Job":
        """A copy with those of these options that are not None, each checked against its range."""
        given = {key: value for key, value in options.items() if value is not None}
        for key, (low, high, unit) in _RANGES.items():
            if not low <= given.get(key, low) <= high:
                wanted = f"from {low:g} to {high:g} {unit}".strip()
                raise InputError(f"{self.flag(key)} is {given[key]:g}, but must be {wanted}. Correct it.")
        if "rounds" in given:
            given["rounds"] = _listed_rounds(given["rounds"], self.sequence)
        return replace(self, given=frozenset(given), **given)

    def flag(self, option: str) -> str:
        return "--no-decouple" if option == "decouple" and not self.decouple else f"--{option.replace('_', '-')}"

    @cached_property
    def system(self) -> SpinSystem:
        """The molecule at the sequence's carriers."""
        return spin_system(self.molecule, self.sequence.carriers(self.molecule))

    @property
    def microwaves(self) -> list[str]:
        """The channels that carry microwaves: one or none."""
        return list(filter(is_microwave, self.molecule.isotopes))

    @property
    def resonators(self) -> dict[str, Resonator]:
        """By channel: the spectrometer's, or else the one that the sequence was designed for."""
        tuned = {isotope: keys.resonator for isotope, keys in self.spectrometer.channels.items() if keys.resonator}
        return {**self.sequence.resonators, **tuned}

    @property
    def rotations(self) -> list[Rotate]:
        return [step for step in self.sequence.steps if isinstance(step, Rotate)]

    def channel(self, isotope: str) -> Channel:
        return self.spectrometer.channel(isotope)

    def carrier(self, isotope: str, carriers: Mapping[str, float]) -> float:
        """The absolute frequency of a channel whose `carriers` are in Hz above 0 ppm."""
        return round(self.molecule.reference(isotope) + carriers[isotope], 3)

    def hard_field(self, isotope: str) -> float:
        """The nutation frequency of hard pulses: the calibrated one, or that of an assumed 90° pulse."""
        channel = self.channel(isotope)
        if is_microwave(isotope):
            return channel.rf_limit(1 / channel.max_rf) or channel.max_rf
        return 0.25 / (channel.p90 or PULSES.assumed_p90)

    def offset(self, name: str) -> float:
        """The centre of a spin's lines, in Hz above the sequence's carrier."""
        return line_centre(self.molecule, name) - self.system.carriers[self.molecule.spins[name].isotope]

    def lines(self, isotope: str) -> np.ndarray:
        """A channel's strong lines, in Hz above the sequence's carrier."""
        table = transition_table(self.system, isotope)
        return table.offset[np.abs(table.moment) >= 0.3 * np.abs(table.moment).max()]


def _listed_rounds(given: str | int | Iterable[int], sequence: Sequence) -> tuple[int, ...]:
    """The rising numbers of rounds in a list, or in text such as "1-4,8,16" or "all". A build-up always has row 0."""
    text = ",".join(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else str(given)
    if not sequence.rounds:
        raise InputError("--rounds is given, but the sequence has no round, and so no build-up. Leave it out.")
    counts, most = set[int](), LADDER.most_rows
    for item in re.split(r"\s*[,\s]\s*", text.strip().lower().replace("all", f"1-{sequence.rounds}")):
        found = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", item)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (1, 0)
        if not first <= last <= MAX_ROUNDS:
            raise InputError(
                f'--rounds holds "{one_line(item)}", but takes whole numbers up to {MAX_ROUNDS} and rising ranges. '
                "Write it as 1-4,8,16 or as all."
            )
        counts.update(range(max(first, 1), min(last, first + most + 1) + 1))
    if not 0 < len(counts) <= most:
        raise InputError(f"--rounds must name from 1 to {most} rounds above 0. Write a list such as 1-4,8,16.")
    return tuple(sorted(counts))
