"""Measured ENDOR lines: a table of them at several orientations, or a molecule's own."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from nmr_hbac.errors import InputError, suggest
from nmr_hbac.formats import csv_cells
from nmr_hbac.formats.csv_cells import MAX_PROBLEMS, NUMERIC, cells_of, has_content
from nmr_hbac.formats.text import read_text
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.tensors import Tensor
from nmr_hbac.model.units import ANGLE, FIELD, FREQUENCY, Kind, parse_number, prefixed, quoted

MAX_TABLE_BYTES = 2**20
MAX_LINES = 2000
SETTING_KEYS = {"theta": "orientation.theta", "phi": "orientation.phi", "field": "field"}
"""The molecule's key that each of these columns replaces."""

_TESLA = Kind("345 mT", {unit: size for unit, size in FIELD.units.items() if "Hz" not in unit}, FIELD.written)
_KINDS = {"frequency": FREQUENCY, "error": FREQUENCY, "theta": ANGLE, "phi": ANGLE, "field": _TESLA}
_TITLES = {
    "spin": "spins?|nucleus",
    "frequency": "frequency|freq|ν|nu",
    "error": rf"(?:freq(?:uency)?[\s_.-]*)?{csv_cells.ERROR}",
    "theta": "theta|θ",
    "phi": "phi|φ",
    "field": "field|B0?",
}
_UNIT_IN_TITLE = r"(?:(?:[\s_]+in\s+|[\s_/(\[]+)(?P<unit>[^\s_/()\[\]]+)\s*[)\]]?)?"
_EXAMPLE = "spin,frequency (MHz),theta (deg),phi (deg)"


class EndorLine(NamedTuple):
    """One measured line, in SI units."""

    spin: str
    frequency: float
    error: float | None
    setting: tuple[tuple[str, float], ...] = ()
    """The molecule's keys that had other values while it was measured, with those values."""


@dataclass(frozen=True)
class EndorLines:
    """Lines that all have an error, or none."""

    lines: tuple[EndorLine, ...]
    source: str

    def __post_init__(self) -> None:
        if (bare := [line for line in self.lines if not line.error]) and len(bare) < len(self.lines):
            raise InputError(
                f"{self.source}: the line of {bare[0].spin} at {FREQUENCY.format(bare[0].frequency, 7)} has no error, "
                "but others have. Give all or none."
            )


def own_lines(molecule: Molecule, spins: Iterable[str]) -> EndorLines:
    """The `endor` frequencies of these spins, with any error bars."""
    lines = [EndorLine(n, float(f), getattr(f, "error", None)) for n in spins for f in molecule.spins[n].endor]
    return EndorLines(tuple(lines), f"the endor lines of {molecule.name}")


def load_lines(path: str | Path, molecule: Molecule) -> EndorLines:
    """Read a CSV with a row for each line: `spin` and `frequency`, and perhaps `error`, `theta`, `phi` and `field`."""
    text = read_text(Path(path), MAX_TABLE_BYTES)
    with prefixed(f"{path}:"):
        lines = _Reader(csv_cells.numbered_rows(text), molecule).lines()
        _check_orientations(lines, molecule)
    return EndorLines(lines, str(path))


def _check_orientations(lines: tuple[EndorLine, ...], molecule: Molecule) -> None:
    for coupling in molecule.couplings:
        own = [line.setting for line in lines if line.spin == coupling.spins[1]]
        directions = {tuple(pair for pair in setting if pair[0] != "field") for setting in own}
        if coupling.hyperfine and len(directions) > 1 and not isinstance(coupling.A, Tensor):
            raise InputError(
                f"{coupling.spins[1]} has lines at several orientations, but its bare A holds for one only. "
                "Give A as a tensor in the molecule file."
            )


def _meaning(title: str) -> tuple[str, str] | None:
    """What a column of this title holds, and the unit that the title names, if any."""
    for column, pattern in _TITLES.items() if len(title) < 100 else ():
        if match := re.fullmatch(rf"(?:{pattern})\.?{_UNIT_IN_TITLE}", " ".join(title.split()), re.IGNORECASE):
            return column, match["unit"] or ""
    return None


def _header(rows: list[tuple[int, str]]) -> tuple[int, str]:
    """The index and the delimiter of the first row that names the columns."""
    for index, (_, row) in enumerate(rows[: csv_cells.MAX_TITLE_LINES]):
        for delimiter in csv_cells.DELIMITERS if len(row) < 10_000 else ():
            meanings = filter(None, map(_meaning, _titles(row, delimiter)))
            if {"spin", "frequency"} <= {column for column, _ in meanings}:
                return index, delimiter
    raise InputError(
        f'line 1: no header names the columns "spin" and "frequency". Begin a table of ENDOR lines as in {_EXAMPLE}. '
        "A build-up needs its sequence too: fit MOLECULE SEQUENCE DATA."
    )


def _titles(row: str, delimiter: str) -> list[str]:
    row = row.lstrip(" #")
    return cells_of(re.sub(r"\s+(?=[(\[])", "", row) if delimiter == " " else row, delimiter)


class _Reader:
    """One file's table. A unit stands in a column's title, in a row under the titles, or in each cell."""

    def __init__(self, rows: list[tuple[int, str]], molecule: Molecule) -> None:
        self.molecule = molecule
        index, self.delimiter = _header(rows)
        self.line, self.titles = rows[index][0], _titles(rows[index][1], self.delimiter)
        body = [(number, cells_of(row, self.delimiter)) for number, row in rows[index + 1 :] if has_content(row)]
        self.rows = [(number, cells) for number, cells in body if cells != self.titles]
        if len(self.rows) > MAX_LINES:
            raise InputError(f"holds {len(self.rows)} rows, past the limit of {MAX_LINES}. List each line once.")
        self.columns: dict[str, int] = {}
        self.units: dict[str, str] = {}
        self._read_titles()
        self._read_units()
        numbers = [self._cell(cells, key) for _, cells in self.rows for key in self.columns if key != "spin"]
        self.marks = csv_cells.decimal_marks([part for cell in numbers for part in re.findall(r"[\d.,]+", cell)])

    def _read_titles(self) -> None:
        for index, title in enumerate(self.titles):
            if meaning := _meaning(title):
                if meaning[0] in self.columns:
                    raise InputError(f"line {self.line}: two columns hold the {meaning[0]}. Give each line a row.")
                self.columns[meaning[0]], self.units[meaning[0]] = index, meaning[1]
                continue
            numeric = any(NUMERIC.match(cells[index]) for _, cells in self.rows if index < len(cells))
            # Notes are passed over, and so is a first column without a title: the index that data frames write.
            if numeric and (index or title) and title.lower() not in csv_cells.NOTES:
                remedy = suggest(title, _TITLES)
                raise InputError(
                    f"line {self.line}: column {index + 1} is {quoted(title)}, which is not known. {remedy}"
                )

    def _read_units(self) -> None:
        first = {key: self._cell(self.rows[0][1], key) for key in self.columns if key != "spin"} if self.rows else {}
        if first.get("frequency", "").lower().strip("()[]").endswith("hz") and not NUMERIC.match(first["frequency"]):
            for key, unit in ((key, cell.strip("()[]")) for key, cell in first.items() if cell):
                if self.units[key] not in ("", unit):
                    raise InputError(f"line {self.rows[0][0]}: {key} has another unit than in its title. Keep one.")
                self.units[key] = unit
            del self.rows[0]
        if "error" in self.columns:
            self.units["error"] = self.units["error"] or self.units["frequency"]

    def _cell(self, cells: list[str], column: str) -> str:
        index = self.columns.get(column, len(cells))
        return cells[index] if index < len(cells) and cells[index].lower() not in csv_cells.MISSING else ""

    def _quantity(self, cells: list[str], column: str) -> float:
        kind, cell = _KINDS[column], self._cell(cells, column)
        with prefixed(column):
            if not cell:
                raise InputError("is empty. Fill it in every row that has a line.")
            cell = re.sub(r"[\d.,]+", lambda n: csv_cells.with_decimal_point(n[0], self.marks, self.delimiter), cell)
            if cell[-1].isdigit() or cell[-1] in ".)":
                if not self.units[column] and not (kind is ANGLE and not parse_number(cell)):
                    unit = kind.example.split()[-1] if kind is not FREQUENCY else "MHz"
                    raise InputError(f'has no unit. Add it to the title, as in "{column} ({unit})".')
                cell = f"{cell} {self.units[column] or 'deg'}"
            value = kind.parse(cell)
            if not math.isfinite(value) or (value <= 0 and kind is not ANGLE):
                raise InputError(f"is {quoted(cell)}, but must be finite{' and above zero' * (kind is not ANGLE)}.")
        return value

    def _line(self, cells: list[str]) -> EndorLine | None:
        """None for a row without a frequency."""
        if any(cells[len(self.titles) :]) or len(cells) <= max(self.columns.values()):
            commas = self.delimiter == "," and len(cells) > len(self.titles)
            remedy = "With decimal commas, separate the cells by semicolons" if commas else "Give each column a cell"
            raise InputError(f"the header has {len(self.titles)} cells, but this row has {len(cells)}. {remedy}.")
        if not self._cell(cells, "frequency"):
            return None
        with prefixed("spin"):
            name = self.molecule.resolve(cells[self.columns["spin"]])
        if not any(coupling.hyperfine and coupling.spins[1] == name for coupling in self.molecule.couplings):
            raise InputError(f"{name} is no nucleus with a hyperfine coupling. Add its A to the molecule file.")
        frequency = self._quantity(cells, "frequency")
        error = self._quantity(cells, "error") if self._cell(cells, "error") else getattr(frequency, "error", None)
        setting = [(key, self._quantity(cells, title)) for title, key in SETTING_KEYS.items() if title in self.columns]
        return EndorLine(name, float(frequency), error, tuple((key, float(value)) for key, value in setting))

    def lines(self) -> tuple[EndorLine, ...]:
        lines = []
        problems: dict[str, int] = {}
        for number, cells in self.rows:
            try:
                lines.append(self._line(cells))
            except InputError as error:
                problems.setdefault(str(error), number)
        if problems:
            raise InputError(*[f"line {number}: {problem}" for problem, number in problems.items()][:MAX_PROBLEMS])
        if not any(lines):
            raise InputError(f"line {self.line}: no measured line follows the header. Add a row for each.")
        return tuple(filter(None, lines))
