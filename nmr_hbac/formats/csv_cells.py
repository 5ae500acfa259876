"""Rows, cells and decimal marks of a table, as a spreadsheet, a script or a person saves it."""

import csv
import re

from nmr_hbac.errors import InputError

MAX_TITLE_LINES = 200
MAX_PROBLEMS = 20
DELIMITERS = (";", "\t", ",", "|", " ")
_QUOTED_CELL = re.compile(r'(?<![^;\t,| \n])"(?:[^"]++|"")*+"(?![^;\t,| \n])')
_NUMBER = re.compile(r"[+−-]?[\d.]+(?:[eE][+-]?\d+)?|thermal", re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! starts no comment.
_COMMENT = re.compile(r'[ "]*#(?!N/A|[A-Z/0]+[!?])')
_BREAK = "\0"
"""Marks a line break inside a cell. No text file holds this character."""

NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")
MISSING = ("", "-", "–", "—", "--", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "<na>", "nd", "n.d.", "none", "null")
ERROR = r"(?:errors?|err|sigma|σ|std|sd|uncertainty|±|\+/-)"
NUMERIC = re.compile(r"[+−-]?[.,]?\d")
GROUPED = r"[+−-]?[1-9]\d{{0,2}}[{0}]\d{{3}}"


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


def _decimal_mark(cell: str) -> str:
    """The last comma or point of a number, unless it recurs, as only a separator of thousands does."""
    marks = re.findall(r"[,.](?=\d)", cell)
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else ""


def decimal_marks(numbers: list[str]) -> set[str]:
    """Which decimal marks a file uses, by the numbers that can be read in one way only."""
    return {m for m in ",." for c in numbers if _decimal_mark(c) == m and not re.fullmatch(GROUPED.format(m), c)}


def with_decimal_point(number: str, marks: set[str], delimiter: str) -> str:
    """3,652 as 3.652, if the file's other `marks` or its delimiter show that this is meant."""
    # Semicolons are what a spreadsheet writes where the comma is the decimal mark.
    if re.fullmatch(GROUPED.format(","), number) and (marks == {","} or (not marks and delimiter == ";")):
        return number.replace(",", ".")
    if re.fullmatch(GROUPED.format("."), number) and marks == {","}:
        raise InputError(
            f"holds {number}, which is ambiguous beside decimal commas. "
            f"Write {number.replace('.', '')} or {number.replace('.', ',')}."
        )
    return number
