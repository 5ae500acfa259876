"""Bruker `acqus` files: the nuclei, and the pulses and powers that may be their 90° calibrations."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.bruker_parameters import Parameters
from nmr_hbac.model.isotopes import isotope_name
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import FREQUENCY

_NEEDED = r"NUC\d|P|PL|PLW|PROBHD|PULPROG"
# Bruker's own pulse programs use these for the 90° pulses of f1, f2 and f3, at the powers 1, 2 and 3.
_CONVENTION = {1: 1, 2: 3, 3: 21}
_OFF_DB = 120
# A hard 90° pulse nutates at 250 Hz to 500 kHz. Operators also set P1 to a tiny flip, or to a long soft pulse.
_SHORTEST_P90, _LONGEST_P90 = 0.5e-6, 1e-3


@dataclass(frozen=True)
class Pair:
    """P`pulse` at PLW`power`, taken for a nucleus's 90° pulse. Seconds and watts; None where the file has none."""

    isotope: str
    channel: int
    pulse: int | None
    power: int
    p90: float | None
    watts: float | None
    decibels: float | None
    """The level in an old file, relative to an amplifier whose watts it does not give."""

    @property
    def complete(self) -> bool:
        """Whether the pulse and its power are both set."""
        return bool(self.p90) and (self.watts is not None or self.decibels is not None)

    @property
    def doubt(self) -> str | None:
        """Why this pulse cannot be a hard 90° pulse, if its length shows that."""
        if not self.p90 or _SHORTEST_P90 <= self.p90 <= _LONGEST_P90:
            return None
        return (
            f"P{self.pulse} = {self.p90 * 1e6:g} us cannot be the 90° pulse of {self.isotope} on an ordinary probe: it "
            f"would take a field of {FREQUENCY.format(0.25 / self.p90, 3)}."
        )

    def __str__(self) -> str:
        pulse = f"P{self.pulse} = {self.p90 * 1e6:g} us" if self.p90 else "no pulse"
        if self.watts:
            return f"{self.isotope} (f{self.channel}): {pulse} at PLW{self.power} = {self.watts:g} W"
        level = "no power" if self.decibels is None else f"PL{self.power} = {self.decibels:g} dB, with no watts"
        return f"{self.isotope} (f{self.channel}): {pulse} at {level}"


@dataclass(frozen=True)
class Acqus:
    """What an `acqus` file says of its console. `channels` maps each nucleus to the first channel that carries it."""

    path: Path
    probe: str
    program: str
    channels: dict[str, int]
    parameters: dict[str, Any]
    warnings: tuple[str, ...] = ()
    """One for each channel that was left out."""

    def pair(self, isotope: str, pulse: int | None = None, power: int | None = None) -> Pair:
        """A nucleus's pulse and power by their numbers, or else by convention. The file cannot confirm either."""
        if isotope not in self.channels:
            raise InputError(f"{self.path}: no channel carries {isotope}. Choose from {', '.join(self.channels)}.")
        channel = self.channels[isotope]
        pulse, power = _CONVENTION.get(channel) if pulse is None else pulse, channel if power is None else power
        length, watts, level = self._entry("P", pulse), self._entry("PLW", power), self._entry("PL", power)
        return Pair(
            isotope,
            channel,
            pulse,
            power,
            p90=float(f"{length:.12g}e-6") if length and 1e-4 <= length <= 1e6 else None,
            watts=watts if watts and watts > 0 else None,
            decibels=level if level is not None and level < _OFF_DB else None,
        )

    def _entry(self, name: str, index: int | None) -> float | None:
        values = self.parameters.get(name)
        if index is None or values is None:
            return None
        if not isinstance(values, list) or not 0 <= index < len(values):
            raise InputError(f"{self.path}: there is no {name}{index}. Check the number.")
        if not isinstance(values[index], int | float) or not math.isfinite(values[index]):
            raise InputError(f"{self.path}: {name}{index} is not a finite number. Copy the file again.")
        return float(values[index])

    def spectrometer(self, pairs: list[Pair], base: Spectrometer | None = None) -> Spectrometer:
        """`base` with a channel for each nucleus, and these pairs as calibrations. An acqus holds no probe limits."""
        base = base or Spectrometer()
        channels = base.channels | {isotope: base.channel(isotope) for isotope in self.channels}
        filled = base.model_copy(update={"name": base.name or self.probe, "channels": channels})
        values: dict[str, float | None] = {}
        for pair in (pair for pair in pairs if pair.complete):
            # A new pulse must never meet the power of an old one.
            keys = {"p90": pair.p90, "p90_power": pair.watts, "p90_level": None}
            values |= {f"channels.{pair.isotope}.{key}": value for key, value in keys.items()}
        return filled.with_values(values)


def read_acqus(path: str | Path) -> Acqus:
    """Read an `acqus` file, or the one in an experiment's folder."""
    path = Path(path) / "acqus" if Path(path).is_dir() else Path(path)
    records = Parameters(path)
    lines = records.lines
    if not any(line.startswith("##$NUC1=") for line in lines):
        raise InputError(f"{path}: line 1: this is no Bruker acqus, for it has no ##$NUC1. Give an experiment's acqus.")
    if not any(line.startswith("##END") for line in lines):
        raise InputError(f"{path}: line {len(lines)}: the file ends with no ##END, so it is cut short. Copy it again.")
    parameters = {name: records.get(name) for name in records.names if re.fullmatch(_NEEDED, name)}
    channels: dict[str, int] = {}
    unknown = []
    for index in range(1, 9):
        nucleus = str(parameters.get(f"NUC{index}") or "off").strip()
        try:
            if nucleus.lower() != "off":
                channels.setdefault(isotope_name(nucleus), index)
        except InputError as error:
            unknown.append(f"{path}: channel f{index} is left out: NUC{index} {error}")
    if not channels:
        raise InputError(*unknown, f"{path}: no channel carries a known isotope. Give the acqus of another experiment.")
    for problem in unknown:
        warn(problem)
    probe, program = (" ".join(str(parameters.get(key) or "").split()) for key in ("PROBHD", "PULPROG"))
    return Acqus(path, probe, program, channels, parameters, tuple(unknown))
