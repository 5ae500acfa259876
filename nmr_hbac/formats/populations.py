"""A list of populations, as typed on a command line or saved as a row or a column of a text file."""

import math
import re
from pathlib import Path

from nmr_hbac.errors import InputError
from nmr_hbac.formats.text import read_text
from nmr_hbac.model.units import prefixed

_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_NOT_CONTENT = str.maketrans({"−": "-", **dict.fromkeys("[]()\"'“”", " ")})
_STARTS_A_ROW = re.compile(
    r"[\s,;]*(?:(?:about|ca\.?|[~≈<>])?\s*[-+]?[.,]?\d|(?:[-+]?(?:nan|inf|infinity)|n/?a|#.*)\s*(?:[,;\d]|$))",
    re.IGNORECASE,
)
"""A value that is missing or spoiled starts the numbers too, so that it is refused and not taken for a title."""
# A spreadsheet's #N/A or #DIV/0! starts no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")


def read_populations(path: Path) -> list[float]:
    """The numbers of a file, after any title lines and without `#` comments."""
    lines = [_COMMENT.sub("", line) for line in read_text(path).splitlines()]
    first = next((n for n, line in enumerate(lines) if _STARTS_A_ROW.match(line.translate(_NOT_CONTENT))), 0)
    with prefixed(f"{path}:"):
        return parse_populations("\n" * first + "\n".join(lines[first:]))


def parse_populations(text: str) -> list[float]:
    """Numbers or fractions between commas, semicolons or white space.

    A comma is a decimal comma if other separators divide the text into numbers that hold one at most.
    """
    text = text.translate(_NOT_CONTENT)
    words = [word.strip(",") for word in text.replace(";", " ").split() if word.strip(",")]
    if len(words) > 1 and all(map(_DECIMAL_COMMA.fullmatch, words)):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    values = []
    for number, line in enumerate(lines := text.splitlines(), start=1):
        place = f"line {number}: " if len(lines) > 1 else ""
        if re.search(r"\d\s*([,;])\s*\1[\s,;]*[-+.\d]", line):
            raise InputError(f"{place}a cell between two numbers is empty. Write 0 if that is its population.")
        for word in re.findall(r"[^\s,;]+", line):
            values.append(_number(word))
            if not math.isfinite(values[-1]):
                raise InputError(f"{place}{word[:40]!r} is not a number. Write a population as 0.25 or 1/4.")
    if not values:
        raise InputError("There are no populations. Give them as one row or one column of numbers.")
    return values


def _number(word: str) -> float:
    """A number or a fraction; NaN if it is neither."""
    top, slash, bottom = word.partition("/")
    try:
        return float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        return math.nan
