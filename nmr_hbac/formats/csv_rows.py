"""Split a table's text into rows and cells, as spreadsheets, scripts and people write them."""

import csv
import re

from nmr_hbac.errors import InputError

DELIMITERS = (";", "\t", ",", "|", " ")

_QUOTED_CELL = re.compile(r'(?<![^;\t,| \n])"(?:[^"]++|"")*+"(?![^;\t,| \n])')
_NUMBER = re.compile(r"[+−-]?[\d.]+(?:[eE][+-]?\d+)?|thermal", re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! starts no comment.
_COMMENT = re.compile(r'[ "]*#(?!N/A|[A-Z/0]+[!?])')
_BREAK = "\0"
"""Marks a line break inside a cell. No text file holds this character."""


def numbered_rows(text: str) -> list[tuple[int, str]]:
    """Each row with the number of its first line. A cell in quotes may span lines, which are then joined."""

    def joined(cell: re.Match[str]) -> str:
        first, *others = cell[0].split("\n")
        if any(map(_looks_like_a_row, others)):
            line = text.count("\n", 0, cell.start()) + 1
            raise InputError(
                f"line {line}: a quote opens here and closes on line {line + len(others)}, and the lines in it could "
                "be rows of numbers or part of a note. Close the quote on its own line, or remove it."
            )
        return _BREAK.join([first, *others])

    rows, number = [], 1
    for row in _QUOTED_CELL.sub(joined, text).split("\n"):
        rows.append((number, row.replace(_BREAK, " ")))
        number += 1 + row.count(_BREAK)
    return rows


def _looks_like_a_row(line: str) -> bool:
    parts = re.split(r"[;\t,|]", line) if re.search(r"[;\t,|]", line) else line.split()[:2]
    return sum(bool(_NUMBER.fullmatch(part.strip(' "'))) for part in parts) > 1


def cells_of(row: str, delimiter: str) -> list[str]:
    """The cells, without their quotes and outer spaces."""
    row = " ".join(row.split()) if delimiter == " " else row
    try:
        cells = next(csv.reader([row], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [row]
    return [cell.replace("\u200b", "").strip().strip("“”").removeprefix("'").strip() for cell in cells]


def has_content(row: str) -> bool:
    """False for a comment, and for a row of nothing but separators."""
    return bool(row.strip(' \t;,|"\u00a0')) and not _COMMENT.match(row)
