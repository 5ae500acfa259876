"""What `import` prints: each value with its standing, and the next step."""

from pathlib import Path
from typing import Any

from nmr_hbac.model.structures.entries import Entry
from nmr_hbac.model.structures.isotopologue import Isotopologue
from nmr_hbac.model.structures.structure import MISSING
from nmr_hbac.model.units import SHIFT
from nmr_hbac.report.sections import Section


def _cells(entry: Entry) -> list[str]:
    """A shift or a J, and its standing. A tensor is shown by its mean."""
    if entry.standing == MISSING:
        return ["", MISSING]
    if isinstance(entry.value, dict):
        return [f"{sum(map(SHIFT.parse, entry.value['values'])) / 3:.3f} ppm", entry.standing]
    return [entry.value, entry.standing]


def import_sections(made: Isotopologue) -> list[Any]:
    spins = [
        [name, spin["isotope"].value, ", ".join(site.atoms), spin["role"].value, *_cells(spin["shift"])]
        for site, (name, spin) in zip(made.sites, made.entries["spins"].items(), strict=True)
    ]
    couplings = [["–".join(table["spins"].value), *_cells(table["J"])] for table in made.entries["couplings"]]
    blocks: list[Any] = [Section("", ["spin", "isotope", "atoms", "role", "shift", ""], spins), ""]
    return blocks + [Section("", ["coupling", "J", ""], couplings), ""] * bool(couplings)


def import_text(made: Isotopologue, path: Path) -> list[Any]:
    name = f'"{path}"' if " " in str(path) else path
    step = f"{'Fill in what it marks as missing, then' if made.missing else 'Next,'} run: nmr-hbac check {name}"
    if made.refusal:
        step = f"It cannot be used as it stands: {made.refusal}\n{step}"
    return [*import_sections(made), made.entries["source"].value, f"Wrote {path}. {step}"]
