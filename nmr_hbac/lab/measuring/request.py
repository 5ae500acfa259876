"""The options of one measurement, checked before any data are read."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nmr_hbac.errors import InputError, suggest
from nmr_hbac.lab.measuring.kinds import kind_named
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import find_word
from nmr_hbac.model.units import POWER, TIME, is_number, parse_number, prefixed, printable, quoted

Shifts = str | float | Iterable[float | str] | Mapping[str, float | str]


@dataclass(frozen=True)
class Request:
    kind: str | None = None
    at: tuple[float, ...] = ()
    """In ppm."""
    named: dict[str, float] = field(default_factory=dict)
    """The same shifts by spin, if they were given so."""
    spins: tuple[str, ...] = ()
    """By falling shift."""
    thermal: Path | None = None
    thermal_row: int | None = None
    step: float | None = None
    power: float | None = None

    @classmethod
    def of(cls, kind: str | None, at: Shifts, spins: str | Iterable[str], **others: Any) -> "Request":
        """From arguments as a user gives them."""
        items = _items(at)
        with prefixed("--at"):
            shifts = [_shift(item.rpartition("=")[2]) for item in items]
        names = [item.rpartition("=")[0].strip() for item in items]
        if any(names) and (not all(names) or len(set(names)) < len(names)):
            raise InputError("--at must name each spin once, as in C1=124.1,C2=117.5, or none at all.")
        step, power = TIME.argument("--step", others["step"]), POWER.argument("--power", others["power"])
        for name, value in (("--step", step), ("--power", power)):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} is {value:g}, but must be above zero and finite. Correct it.")
        if others["thermal_row"] not in (None, 1, 2):
            raise InputError(f"--thermal-row is {others['thermal_row']}, but a pair has the rows 1 and 2. Correct it.")
        kind, thermal = kind_named(kind) if kind else None, others["thermal"] and Path(others["thermal"])
        if thermal or others["thermal_row"]:
            if kind not in (None, "noe") or (thermal and others["thermal_row"]):
                raise InputError(
                    "--thermal or --thermal-row names the reference of an NOE pair. Give one, for that only."
                )
            kind = "noe"
        order = tuple(name.strip() for name in (spins.split(",") if isinstance(spins, str) else spins) if name.strip())
        named = dict(zip(names, shifts, strict=True)) if any(names) else {}
        return cls(kind, tuple(shifts), named, order, thermal, others["thermal_row"], step, power)

    def for_molecule(self, molecule: Molecule, isotope: str) -> "Request":
        """With the names as the molecule spells them. They must be of that isotope, unless it is empty."""
        known = [name for name, spin in molecule.spins.items() if isotope in ("", spin.isotope)]

        def spelled(name: str) -> str:
            if found := find_word(name, known):
                return found
            raise InputError(f"{quoted(name)} is no {isotope} spin of the molecule. {suggest(printable(name), known)}")

        named = {spelled(name): shift for name, shift in self.named.items()}
        if self.at and not named:
            if len(self.at) != len(names := self.spins or known) or (len(names) > 1 and not self.spins):
                raise InputError(
                    f"with --into, --at must say whose each shift is, as in --at {known[0]}={self.at[0]:g}."
                )
            named = dict(zip(map(spelled, names), sorted(self.at, reverse=True), strict=True))
        return replace(self, named=named, spins=tuple(dict.fromkeys(map(spelled, self.spins))))


def _items(at: Any) -> list[str]:
    if isinstance(at, Mapping):
        return [f"{name}={shift}" for name, shift in at.items()]
    parts = re.split("[,;]", at) if isinstance(at, str) else [at] if is_number(at) else () if at is None else at
    return [item for part in parts if (item := str(part).strip())]


def _shift(text: str) -> float:
    shift = parse_number(text.lower().strip().removesuffix("ppm"))
    if not math.isfinite(shift):
        raise InputError(f"holds {quoted(text)}, but a shift must be finite. Correct it.")
    return shift
