"""A molecule file that still lacks measured values: it names its spins and the pairs that are coupled."""

from dataclasses import dataclass
from typing import Any

from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.rules import check_counts
from nmr_hbac.model.schema import find_word

_FAINT = 1e-9
"""The J in Hz that stands in for a missing one. It splits no line, but still joins its spins."""


@dataclass(frozen=True)
class Skeleton:
    molecule: Molecule
    """With stand-ins for what is missing: no relaxation, a faint coupling, and a shift of 0."""
    missing: tuple[str, ...] = ()
    """Dotted keys, of those that `measure` can fill."""

    def has(self, key: str) -> bool:
        return key not in self.missing


def read_skeleton(data: dict[str, Any], field: str = "500 MHz") -> Skeleton:
    """From the tables of a file. Anything but a missing value is refused as in a molecule."""
    check_counts(data)
    filled, missing = dict(data), []
    for key, stand_in in (("field", field), ("temperature", "298 K")):
        if not find_word(key, data) and not (key == "field" and find_word("microwave_frequency", data)):
            filled[key] = stand_in
            missing.append(key)
    spins_key, couplings_key = (find_word(key, data) or key for key in ("spins", "couplings"))
    if isinstance(spins := data.get(spins_key), dict) and all(isinstance(spin, dict) for spin in spins.values()):
        lacking = [(name, key) for key in ("shift", "T1", "T2") for name in spins if not find_word(key, spins[name])]
        # A structure gives the times that are not stated.
        lacking = [(name, key) for name, key in lacking if key == "shift" or not find_word("motion", data)]
        missing += [f"spins.{name}.{key}" for name, key in lacking]
        filled[spins_key] = {
            name: spin | ({"T1": "inf s"} if (name, "T1") in lacking else {}) for name, spin in spins.items()
        }
        if any(key == "T1" for _, key in lacking) and isinstance(data.get(couplings_key), list):
            filled[couplings_key] = list(map(_without_cross_relaxation, data[couplings_key]))
    if isinstance(tables := filled.get(couplings_key), list) and all(isinstance(table, dict) for table in tables):
        stated = [_pair(table) for table in tables if any(find_word(key, ("J", "D", "A", "B")) for key in table)]
        filled[couplings_key] = [table | ({} if _pair(table) in stated else {"J": f"{_FAINT} Hz"}) for table in tables]
    molecule = Molecule.from_file(filled)
    unstated = (one for one in molecule.couplings if one.J == _FAINT)
    return Skeleton(molecule, (*missing, *(coupling_key(molecule, *one.spins) for one in unstated)))


def coupling_key(molecule: Molecule, one: str, other: str) -> str:
    """The dotted key of a pair's J, in the order of the molecule's spins."""
    return f"couplings.{'-'.join(name for name in molecule.spins if name in (one, other))}.J"


def _pair(coupling: dict[str, Any]) -> set[str]:
    names = coupling.get(find_word("spins", coupling) or "")
    return {str(name).lower() for name in names} if isinstance(names, list) else set()


def _without_cross_relaxation(coupling: Any) -> Any:
    """It cannot be held against a T1 that is not known yet."""
    if not isinstance(coupling, dict):
        return coupling
    return {key: value for key, value in coupling.items() if not find_word(key, ("noe", "W0", "W2"))}
