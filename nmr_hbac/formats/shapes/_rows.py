"""Rows of numbers as people save them, with errors that name the line."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmr_hbac.errors import InputError
from nmr_hbac.model.units import prefixed
from nmr_hbac.model.waveform import MAX_SLICES, check_slices

# Headers, comments and blank lines may add this many lines to the rows.
_OTHER_LINES = 10_000
_LONGEST_ROW = 1000
# Real files overshoot a little: 100.003 % from Bruker, 1024 for Varian's 1023.
_OVERSHOOT = 1.01

_MINUSES = "\u2212\u2010\u2011\u2012\u2013"
_GAP = re.compile(r"\s*,\s+|\s+,?")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}", re.ASCII)


class Line(NamedTuple):
    """A line of a file, counted from 1."""

    number: int
    text: str

    def error(self, problem: str) -> InputError:
        return InputError(f"line {self.number}: {problem}")

    def unexpected(self, problem: str) -> InputError:
        """An error whose sentence starts with the line's own text."""
        return self.error(f"{_quoted(self.text)} {problem}")


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 50 else text[:47] + "...")


def numbered_lines(text: str) -> list[Line]:
    """The lines that are not blank, stripped, and with every kind of minus sign made plain."""
    if (count := text.count("\n")) > MAX_SLICES + _OTHER_LINES:
        raise InputError(
            f"{count:,} lines are more than the limit of {MAX_SLICES:,} slices allows. Use fewer, longer slices."
        )
    for minus in _MINUSES:
        text = text.replace(minus, "-")
    return [Line(number, line) for number, line in enumerate(map(str.strip, text.split("\n")), 1) if line]


def uncommented(lines: Sequence[Line], mark: str) -> list[Line]:
    return [
        Line(line.number, line.text.partition(mark)[0].rstrip()) if mark in line.text else line
        for line in lines
        if not line.text.startswith(mark)
    ]


def cells(line: Line, columns: int | None = None) -> list[str]:
    """A row's cells. A comma between digits is a decimal comma if something else separates the cells.

    Where commas do both jobs, the row can be read only if each of the `columns` expected has one.
    """
    text = line.text[:_LONGEST_ROW].rstrip(",; \t")
    if ";" in text:
        return [cell.strip() for cell in text.split(";")]
    if len(parts := _GAP.split(text)) > 1:
        return parts
    parts = text.split(",")
    if columns and len(parts) == 2 * columns and "." not in text:
        return [",".join(parts[start : start + 2]) for start in range(0, len(parts), 2)]
    return parts


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def number(line: Line, cell: str) -> float:
    if is_number(cell) and math.isfinite(value := float(cell.replace(",", "."))):
        return value
    raise line.error(f"{_quoted(cell)} is not a finite number. Correct it; write numbers like 1234.5 or 1.2345e3.")


def check_rows(rows: Sequence[Line]) -> None:
    """Refuse too many rows, or one too long, before any is parsed."""
    if len(rows) > MAX_SLICES:
        check_count(rows[MAX_SLICES], len(rows))
    for row in rows:
        if len(row.text) > _LONGEST_ROW:
            raise row.unexpected(f"is longer than {_LONGEST_ROW} characters. Write one slice on each line.")


def check_count(line: Line, slices: int) -> None:
    with prefixed(f"line {line.number}:"):
        check_slices(slices)


def table(
    rows: Sequence[Line], names: Sequence[str], *, last: float | None = None, largest: float = 0
) -> NDArray[np.float64]:
    """The columns `names` of the rows, as an array of shape (columns, rows).

    `last` is the value of the last column in rows that leave it out. `largest` is the largest value that makes
    sense, which decides whether 1,023 could be a thousand and twenty-three.
    """
    check_rows(rows)
    values: list[float] = []
    doubtful: tuple[Line, str] | None = None
    decimal_comma = False
    for row in rows:
        found = cells(row, len(names) if last is None else None)
        if len(found) not in (len(names), len(names) - (last is not None)):
            raise row.unexpected(f"is not a row of {', '.join(names)}. {row_remedy(row, len(found) > len(names))}")
        for cell in found:
            values.append(number(row, cell))
            if "," in cell and not decimal_comma:
                decimal_comma = not (_THOUSANDS.fullmatch(cell) and abs(values[-1]) * 1000 <= largest)
                doubtful = doubtful or (row, cell)
        if last is not None and len(found) < len(names):
            values.append(last)
    if doubtful and not decimal_comma:
        row, cell = doubtful
        raise row.error(f"{cell} could be {cell.replace(',', '.')} or {cell.replace(',', '')}. Write one of those.")
    return np.array(values).reshape(-1, len(names)).T


def row_remedy(row: Line, too_many: bool) -> str:
    """What to do about a row that has too many cells, or too few."""
    if too_many and "," in row.text:
        return "Check that commas do not serve both as separators and as decimal marks."
    return "Check that the file is whole, and that every row has the same columns."


def check_scale(rows: Sequence[Line], values: NDArray[np.float64], full: float, name: str, remedy: str) -> None:
    """Refuse the first of the values, one a row, that lies beyond full scale."""
    if (beyond := np.abs(values) / _OVERSHOOT > full).any():
        first = int(beyond.argmax())
        raise rows[first].error(f"{name} is {values[first]:g}, but full scale is {full:g}. {remedy}")


def iq_waveform(rows: Sequence[Line], i: NDArray[np.float64], q: NDArray[np.float64]) -> NDArray[np.complex128]:
    for name, values in (("I", i), ("Q", q)):
        check_scale(rows, values, 1, name, "Divide I and Q by one common factor.")
    return i + 1j * q
