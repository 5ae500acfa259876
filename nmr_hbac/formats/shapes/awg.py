"""CSV files for an arbitrary waveform generator: time, I and Q."""

import csv
import re
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nmr_hbac.formats.shapes._rows import (
    Line,
    cells,
    check_count,
    check_rows,
    iq_waveform,
    is_number,
    number,
    row_remedy,
    table,
)
from nmr_hbac.formats.shapes._shape import Shape, Source, polar, within_full_scale
from nmr_hbac.model.waveform import check_positive

_TITLE_LINES = 50
# A column's name, then perhaps a unit: I, time_s, t (ns), Q/a.u.
_NAME = re.compile(r"(time|t|i|q)(?![a-z0-9])", re.IGNORECASE)
_DELIMITERS = ";\t, "
# An empty row or a comment, but not a spreadsheet's #N/A or #VALUE!.
_NO_ROW = re.compile(r'[;,"\s]*|#(?![A-Z]{3}|N/A).*')
# Marks a row of units under the header.
_UNIT = re.compile(r"\b([mnpuµμ]?s|sec|m?V)\b|-")


def recognizes(source: Source) -> bool:
    """A header names I and Q, or else commas or semicolons separate three numbers."""
    if _header(source.lines):
        return True
    if not source.body:
        return False
    first = cells(source.body[0])
    return len(first) == 3 and all(map(is_number, first)) and first != source.body[0].text.split()


def read(source: Source) -> Shape:
    if header := _header(source.lines):
        line, delimiter, names = header
        rows = [row for row in source.lines if row.number > line.number and not _NO_ROW.fullmatch(row.text)]
        if rows and not any(letter.isdigit() for letter in rows[0].text) and _UNIT.search(rows[0].text):
            del rows[0]
        check_count(rows[-1] if rows else line, len(rows))
        columns = _columns(line, rows, delimiter, names)
    else:
        rows = source.body
        columns = dict(zip("tiq", table(rows, ("time", "I", "Q")), strict=True))
    if "t" in columns:
        _check_spacing(rows, columns["t"])
    return Shape("awg", *polar(iq_waveform(rows, columns["i"], columns["q"])))


def _split(text: str, delimiter: str) -> list[str]:
    found = text.split() if delimiter == " " else next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in found]


def _header(lines: list[Line]) -> tuple[Line, str, list[str]] | None:
    """The header's line, its delimiter, and for each column t, i, q or nothing."""
    for line in reversed(lines[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            labels = _split(line.text[:1000].lstrip("# "), delimiter)
            names = [name[0][0].lower() if (name := _NAME.match(label)) else "" for label in labels]
            # In prose that mentions I and Q, most words name no column.
            if "i" in names and "q" in names and (all(names) or (delimiter != " " and line.text[0] != "#")):
                return line, delimiter, names
    return None


def _columns(header: Line, rows: list[Line], delimiter: str, names: list[str]) -> dict[str, NDArray[np.float64]]:
    places = {name: index for index, name in enumerate(names) if name}
    if len(places) < sum(map(bool, names)):
        raise header.unexpected("names a column twice. Keep one each of time, I and Q.")
    check_rows(rows)
    values: list[float] = []
    for row in rows:
        found = _split(row.text, delimiter)
        if len(found) <= max(places.values()) or any(found[len(names) :]):
            remedy = row_remedy(row, len(found) > len(names))
            raise row.unexpected(f"does not have the {len(names)} columns of the header. {remedy}")
        values.extend(number(row, found[index]) for index in places.values())
    return dict(zip(places, np.array(values).reshape(len(rows), -1).T, strict=True))


def _check_spacing(rows: list[Line], time: NDArray[np.float64]) -> None:
    """Times must rise in equal steps, to within the 1 % that rounding may leave."""
    if len(time) < 2:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.diff(time)
        even = (steps > 0) & (np.abs(steps - steps[0]) <= 0.01 * steps[0])
    if not even.all():
        first = int(even.argmin())
        raise rows[first + 1].error(
            f"the time goes from {time[first]:g} to {time[first + 1]:g}, but it must rise in equal steps. "
            "Restore any missing rows, repeat rows for longer slices, or write the times with more digits."
        )


def sample_time(path: Path) -> float:
    """How long a sample lasts in a file that `write` made; 0 if it has only one."""
    with path.open(encoding="utf-8") as stream:
        return float(next(islice(stream, 2, None), "0").partition(",")[0])


def write(waveform: ArrayLike, *, sample_rate: float) -> str:
    """The text of a CSV of samples at `sample_rate` hertz; a row's time is the start of its sample, in seconds.

    `model.waveform.resample_at_rate` makes such samples from slices, and pads them.
    """
    check_positive(sample_rate=sample_rate)
    samples = enumerate(within_full_scale(waveform))
    rows = (f"{index / sample_rate:.12g},{sample.real:.7f},{sample.imag:.7f}" for index, sample in samples)
    return "\n".join(["time_s,I,Q", *rows, ""])
