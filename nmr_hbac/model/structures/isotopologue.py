"""From a structure, the spins chosen in it and the conditions to the tables of a molecule file."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model import units
from nmr_hbac.model.isotopes import ISOTOPES
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.rules import MAX_NEIGHBOURS
from nmr_hbac.model.structures import typical
from nmr_hbac.model.structures.cautions import import_cautions, scalar_relaxation_cautions
from nmr_hbac.model.structures.elements import natural_isotope
from nmr_hbac.model.structures.entries import (
    Entry,
    coupling_entry,
    parse_references,
    position_entry,
    quadrupole_entry,
    shift_entry,
)
from nmr_hbac.model.structures.sites import Site, chosen_sites, target_site
from nmr_hbac.model.structures.structure import ASSUMED, GIVEN, MISSING, Structure
from nmr_hbac.runtime.notebook import Summarized


@dataclass(frozen=True)
class Isotopologue(Summarized):
    """A molecule file before it is written: its tables, with an `Entry` for each value."""

    entries: dict[str, Any]
    sites: tuple[Site, ...]
    structure: Structure

    @property
    def table(self) -> dict[str, Any]:
        """What the written file holds, without the values that are missing."""
        return dict(_values(self.entries))

    @property
    def molecule(self) -> Molecule:
        """Refused as its file would be, if it lacks a value that a molecule needs."""
        return Molecule.from_file(self.table)

    @property
    def values(self) -> dict[str, Entry]:
        """Those that came from somewhere or are missing, by dotted key. The neighbours' positions are left out."""
        return dict(_dotted(self.entries))

    @property
    def missing(self) -> list[str]:
        return [key for key, entry in self.values.items() if entry.standing == MISSING]

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Where a plausible but wrong number could follow."""
        outside = _neighbours(self.structure, self.sites)
        found = list(import_cautions(self.structure, self.sites, outside))
        if motion := self.table.get("motion"):
            time = units.CORRELATION_TIME.parse(motion["correlation_time"])
            found += scalar_relaxation_cautions(self.structure, self.sites, outside, time)
        for key, entry in self.values.items():
            if key == "motion.correlation_time" and entry.standing == ASSUMED:
                found.append(
                    f"the tumbling time of {entry.value} is only estimated from the molecule's size. It may be three "
                    "times off, and every T1 with it. Give --correlation-time, or find it from one T1 with `fit`."
                )
            elif key.endswith(".quadrupole") and entry.standing in (ASSUMED, MISSING):
                found.append(
                    f"{key} is {entry.standing}, as the structure has no field gradient for it, and it sets that "
                    "spin's T1. State a measured T1, or compute the field gradient."
                )
        return tuple(found)

    @cached_property
    def refusal(self) -> str:
        """Why `predict` could not use the file as it stands. Empty if it could."""
        try:
            self.molecule.check_size()
        except InputError as error:
            return " ".join(str(error).splitlines()[:1])
        return ""

    def to_dict(self) -> dict[str, Any]:
        return {
            "spins": list(map(str, self.sites)),
            "target": next(name for name, spin in self.table["spins"].items() if spin["role"] == "target"),
            "molecule": self.table,
            "origins": {key: entry.standing for key, entry in self.values.items()},
            "missing": self.missing,
            "usable": not self.refusal,
            "warnings": [*self.structure.doubts, *self.warnings],
        }

    def __str__(self) -> str:
        return f"{self.entries['name'].value}. {self.entries['source'].value}"


def _values(entries: Any) -> Any:
    if isinstance(entries, Entry):
        return entries.value
    if isinstance(entries, list):
        return list(map(_values, entries))
    return {key: _values(one) for key, one in entries.items() if getattr(one, "standing", "") != MISSING}


def _dotted(entries: dict[str, Any]) -> Iterator[tuple[str, Entry]]:
    tables = {"motion": entries.get("motion", {})} | {f"spins.{name}": spin for name, spin in entries["spins"].items()}
    tables |= {f"couplings.{'-'.join(table['spins'].value)}": table for table in entries["couplings"]}
    for place, table in tables.items():
        yield from ((f"{place}.{key}", entry) for key, entry in table.items() if entry.standing)


def isotopologue(
    structure: Structure,
    spins: str | Iterable[str],
    target: str,
    *,
    field: float | str,
    temperature: float | str,
    correlation_time: float | str | None = None,
    references: Mapping[str, float] | str | None = None,
) -> Isotopologue:
    """The molecule that has these `spins`, such as "13C1,13C4,1H5", and natural isotopes on all other atoms.

    Quantities are in SI units, or text with a unit. `references` are absolute shieldings in ppm, by element.
    """
    sites = chosen_sites(structure, spins)
    roles, shieldings = _roles(sites, target_site(sites, target)), parse_references(references)
    tesla = _condition("--field", field, units.FIELD, 1e-3, 1e2)
    kelvin = _condition("--temperature", temperature, units.TEMPERATURE, 1e-3, 1e4)
    time = None
    if correlation_time is not None:
        time = _condition("--correlation-time", correlation_time, units.CORRELATION_TIME, 1e-14, 1e-3)
    tables: dict[str, Any] = {
        "spins": {site.name: dict(_spin(structure, site, roles[site], shieldings)) for site in sites},
        "couplings": [
            {"spins": Entry([one.name, other.name]), "J": coupling_entry(structure, one, other)}
            for one, other in itertools.combinations(sites, 2)
        ],
    }
    if structure.has_geometry:
        outside = _nearest(structure, _neighbours(structure, sites), sites)
        tables = {"motion": dict(_motion(structure, [*sites, *outside], kelvin, time))} | tables
        if outside:
            tables["neighbours"] = {site.name: dict(_neighbour(structure, site)) for site in outside}
    top = {
        "name": Entry(f"{structure.name} {','.join(map(str, sites))}"),
        "source": Entry(_source(dict(_dotted(tables)))),
        "field": Entry(units.FIELD.format(tesla, 10), note=f"{tesla * units.PROTON_GAMMA / 1e6:.2f} MHz for 1H"),
        "temperature": Entry(units.TEMPERATURE.format(kelvin, 10)),
    }
    return Isotopologue(top | tables, tuple(sites), structure)


def _condition(option: str, value: float | str, kind: units.Kind, low: float, high: float) -> float:
    number = kind.argument(option, value)
    if number is None or not low <= number <= high:
        limits = f"from {kind.format(low)} to {kind.format(high)}"
        raise InputError(f"{option} is {units.quoted(value)}, but must be {limits}. Check the number and its unit.")
    return number


def _roles(sites: list[Site], target: Site) -> dict[Site, str]:
    """The isotope of largest γ beside the target is reset, as it has the most polarization to give."""
    sizes = {site: abs(ISOTOPES[site.isotope].gamma) for site in sites if site != target}
    return {site: "reset" if sizes[site] == max(sizes.values()) else "scratch" for site in sizes} | {target: "target"}


def _motion(structure: Structure, sites: list[Site], kelvin: float, time: float | None) -> Iterator[tuple[str, Entry]]:
    if time:
        yield "correlation_time", Entry(units.CORRELATION_TIME.format(time, 10), GIVEN, "by you")
    else:
        estimate = units.CORRELATION_TIME.format(typical.tumbling_time(structure, kelvin), 2)
        yield "correlation_time", Entry(estimate, ASSUMED, "from the molecule's size, in a solvent as viscous as water")
    if any(len(site.atoms) == 3 for site in sites):
        usual = units.CORRELATION_TIME.format(typical.METHYL_TIME)
        yield "methyl_time", Entry(usual, ASSUMED, "typical of a methyl that turns freely")


def _spin(structure: Structure, site: Site, role: str, references: Mapping[str, float]) -> Iterator[tuple[str, Entry]]:
    yield "isotope", Entry(site.isotope)
    yield "role", Entry(role)
    if len(site.atoms) > 1:
        yield "count", Entry(len(site.atoms), note=", ".join(site.atoms))
    yield "shift", shift_entry(structure, site, references)
    if not structure.has_geometry:
        yield "T1", Entry("... s", MISSING, "measure it, or import a 3D geometry as well")
        yield "T2", Entry("... s", MISSING, "until it is given it counts as T1")
        return
    yield "position", position_entry(structure, site)
    if ISOTOPES[site.isotope].spin > 0.5:
        yield "quadrupole", quadrupole_entry(structure, site)


def _neighbour(structure: Structure, site: Site) -> Iterator[tuple[str, Entry]]:
    exchanges = structure.exchanges(site.atoms[0])
    yield "isotope", Entry(site.isotope, note='it exchanges: in D2O or CD3OD, write "2H"' * exchanges)
    yield "position", position_entry(structure, site)


def _neighbours(structure: Structure, sites: Iterable[Site]) -> list[Site]:
    """The magnetic nuclei that every molecule has, but that were not chosen. A rotor is one of them."""
    chosen = {name for site in sites for name in site.atoms}
    rotors = {name: rotor for rotor in structure.rotors if not chosen & set(rotor) for name in rotor}
    groups = dict.fromkeys(rotors.get(name, (name,)) for name in structure.atoms if name not in chosen)
    isotopes = {group: natural_isotope(structure.atoms[group[0]].element) for group in groups}
    # Three hydrogens that are not drawn, H7a to H7c, are chosen together as H7.
    names = {group: group[0].removesuffix("a") if len(group) > 1 else group[0] for group in groups}
    return [Site(isotope, names[group], group) for group, isotope in isotopes.items() if isotope]


def _nearest(structure: Structure, outside: list[Site], sites: list[Site]) -> list[Site]:
    """As many as a molecule file takes, in their own order."""
    chosen = np.array([structure.positions[name] for site in sites for name in site.atoms])
    distances = [np.linalg.norm(chosen - structure.positions[site.atoms[0]], axis=1).min() for site in outside]
    return [outside[index] for index in sorted(np.argsort(distances)[:MAX_NEIGHBOURS])]


_KINDS = {
    "correlation_time": "the tumbling time",
    "methyl_time": "the methyl time",
    "position": "positions",
    "shift": "shifts",
    "quadrupole": "quadrupole tensors",
    "J": "couplings",
}


def _source(values: dict[str, Entry]) -> str:
    """The text of `source`. What is assumed comes last, as every report repeats it from there on."""
    stated: dict[str, dict[str, None]] = {}
    assumed, missing = [], []
    for key, entry in values.items():
        kind = key.rpartition(".")[2]
        for origin in entry.origins:
            if origin.standing != ASSUMED:
                stated.setdefault(f"{origin.standing.capitalize()} in {origin.source}", {})[_KINDS[kind]] = None
        if ASSUMED in entry.standing or entry.assumes:
            assumed.append(entry.assumes or _KINDS[kind])
        if entry.standing == MISSING and kind in _KINDS:
            missing.append(_KINDS[kind])
    sentences = [f"{origin}: {', '.join(kinds)}." for origin, kinds in stated.items()]
    if missing:
        assumed.append(f"zero for any {' and '.join(dict.fromkeys(missing))} that are still marked as missing")
    return " ".join(sentences + [f"Assumed: {', '.join(dict.fromkeys(assumed))}."] * bool(assumed))
