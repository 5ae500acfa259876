"""TopSpin's own tables: `integrals.txt`, and of its relaxation module `ct1t2.txt`, `t1ints.txt` and `t1peaks.txt`."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from nmr_hbac.errors import InputError
from nmr_hbac.formats.bruker_lists import seconds
from nmr_hbac.formats.bruker_parameters import Parameters
from nmr_hbac.formats.text import read_text
from nmr_hbac.model.units import printable, quoted

_MAX_BYTES = 4 * 2**20
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_HEADING = re.compile(
    rf"(\d+) points for (?:Peak|Integral) \d+, (?:Peak Point (?:at|=)|Integral Region from) ({_NUMBER})"
    rf"(?: to ({_NUMBER}))?",
    re.IGNORECASE,
)
_EXPORT_AGAIN = "Export the table again, and leave it as TopSpin wrote it."


class Entry(NamedTuple):
    """One peak or integral of a table."""

    span: tuple[float, float] | None
    """In ppm, rising. A peak's ends are equal. None if the table has only positions in points."""
    stated: float | None
    """TopSpin's own result: an integral, or a time in seconds."""
    times: tuple[float, ...] = ()
    values: tuple[float, ...] = ()


@dataclass(frozen=True)
class TopSpinTable:
    path: Path
    kind: str | None
    """As `measure --as` has it, or None if the table does not say."""
    entries: list[Entry]


def read_table(path: Path) -> TopSpinTable:
    """The layout is recognized by the content."""
    text = read_text(path, _MAX_BYTES).replace("\u2212", "-")
    lines = [" ".join(line.split()) for line in text.split("\n")]
    numbered = {number: line for number, line in enumerate(lines, 1) if line}
    if not numbered:
        raise InputError(f"{path}: the table is empty: TopSpin has saved no fit. Measure the experiment's folder.")
    if any(re.search(r"(AREA|INTENSITY) fit", line, re.IGNORECASE) for line in lines):
        return _fits(path, numbered)
    if start := next((number for number, line in numbered.items() if "integrated region" in line.lower()), None):
        return _integrals(path, {number: line for number, line in numbered.items() if number > start})
    if re.match(rf"\s*\d+\s+{_NUMBER}\s+0\s+0\s+0\s+0\s+\d+\s", text):
        return _points(path, numbered)
    raise InputError(
        f"{path}: this is none of TopSpin's tables (integrals.txt, ct1t2.txt, t1ints.txt, t1peaks.txt). Name one of "
        "those, or the folder of a raw experiment."
    )


def _numbers(path: Path, number: int, line: str, count: int) -> list[float]:
    words = line.split()
    if len(words) != count or not all(re.fullmatch(_NUMBER, word) and abs(float(word)) < 1e60 for word in words):
        raise InputError(f"{path}: line {number}: cannot read {quoted(line)} as {count} numbers. {_EXPORT_AGAIN}")
    return [float(word) for word in words]


def _integrals(path: Path, lines: dict[int, str]) -> TopSpinTable:
    rows = [_numbers(path, number, line, 4) for number, line in lines.items() if re.match(r"[-+.\d]", line)]
    if not rows:
        raise InputError(f"{path}: it lists no integral. {_EXPORT_AGAIN}")
    return TopSpinTable(path, "spectrum", [Entry((min(ends), max(ends)), value) for _, *ends, value in rows])


def _fits(path: Path, lines: dict[int, str]) -> TopSpinTable:
    starts = [number for number, line in lines.items() if _HEADING.search(line)]
    first = next(number for number, line in lines.items() if re.search("(AREA|INTENSITY) fit", line, re.IGNORECASE))
    model = " ".join(line for number, line in lines.items() if first <= number < min(starts, default=first + 3))
    kinds = set(re.findall(r"exp ?\(-t ?/ ?(T[12])\)", model, re.IGNORECASE))
    if len(kinds) != 1 or re.search("rho|diffusion|cross", model, re.IGNORECASE):
        what = "a diffusion fit" if "diffusion" in model.lower() else f"a fit of another kind ({printable(model)})"
        raise InputError(f"{path}: this is {what}, and holds no T1 or T2. Name the table of a relaxation experiment.")
    if not starts:
        raise InputError(f"{path}: it holds no fitted peak or integral. {_EXPORT_AGAIN}")
    kind, by_area = kinds.pop().upper(), "area fit" in model.lower()
    blocks = zip(starts, [*starts[1:], max(lines) + 1], strict=True)
    entries = [_fit(path, {n: lines[n] for n in range(*block) if n in lines}, kind, by_area) for block in blocks]
    return TopSpinTable(path, kind, entries)


def _fit(path: Path, lines: dict[int, str], kind: str, by_area: bool) -> Entry:
    """A fit of several components states no single time."""
    start, title = next(iter(lines.items()))
    count, one, other = _HEADING.findall(title)[0]
    stated, columns, rows, points = None, None, 0, []
    for number, line in lines.items():
        words = line.split()
        if found := re.fullmatch(rf"{kind} ?= ?(\S+)", line, re.IGNORECASE):
            stated = seconds(found[1])
        elif words[0].lower() in ("tau", "point"):
            if columns:
                raise InputError(f"{path}: line {number}: these points have no heading. {_EXPORT_AGAIN}")
            columns = (1, 2) if words[0].lower() == "point" else (0, 2 if by_area else 3)
        elif columns and re.match(r"[\d.]", line):
            time = seconds(words[columns[0]]) if len(words) >= 4 else None
            if time is None:
                raise InputError(f"{path}: line {number}: cannot read the point {quoted(line)}. {_EXPORT_AGAIN}")
            rows += 1
            if words[columns[1]].lower() != "eliminated":
                points.append((time, _numbers(path, number, words[columns[1]], 1)[0]))
    if rows < int(count) or not points:
        raise InputError(
            f"{path}: line {start}: {count} points are announced, but {len(points)} follow. {_EXPORT_AGAIN}"
        )
    low, high = sorted((float(one), float(other or one)))
    times, values = zip(*points, strict=True)
    return Entry((low, high), stated, times, values)


def _points(path: Path, lines: dict[int, str]) -> TopSpinTable:
    """For each delay: a row with it, a row with the number of peaks, and a row for each peak. A delay of -1 ends it."""
    rows = [_numbers(path, number, line, 3) for number, line in list(lines.items())[1:]]
    count = round(rows[1][2]) if len(rows) > 1 else 0
    rows, ended = (rows[:-1], True) if rows and rows[-1][0] < 0 else (rows, False)
    blocks = [rows[start : start + count + 2] for start in range(0, len(rows), max(count, 0) + 2)]
    if count < 1 or not ended or any(len(block) != count + 2 or block[1] != [0, 0, count] for block in blocks):
        raise InputError(f"{path}: it is cut short, or its delays have different numbers of peaks. {_EXPORT_AGAIN}")
    times = tuple(block[0][0] for block in blocks)
    peaks = [[block[2 + index] for block in blocks] for index in range(count)]
    entries = [Entry(_place(path, peak[0][0]), None, times, tuple(row[1] for row in peak)) for peak in peaks]
    return TopSpinTable(path, None, entries)


def _place(path: Path, point: float) -> tuple[float, float] | None:
    """A position in points as a shift, if the `procs` beside the table gives the axis."""
    if not os.path.isfile(path.with_name("procs")):
        return None
    procs = Parameters(path.with_name("procs"))
    left, width, megahertz, size = (procs.number(name) for name in ("OFFSET", "SW_p", "SF", "SI"))
    if left is None or not (width and megahertz and size):
        return None
    shift = left - point / size * width / megahertz
    return shift, shift
