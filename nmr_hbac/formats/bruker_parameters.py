"""Bruker parameter files (`acqus`, `acqu2s`, `procs`), looked up by TopSpin's names."""

import io
import math
import re
import warnings
from pathlib import Path
from typing import Any

from nmr_hbac.errors import InputError
from nmr_hbac.formats.text import read_text

_MAX_BYTES = 2**20


class _Lines(io.StringIO):
    """nmrglue reads on for ever if a file ends inside a list or a text. This stream stops it."""

    ended = 0

    def readline(self, size: int | None = -1, /) -> str:  # type: ignore[override]
        line = super().readline()
        self.ended += not line
        if self.ended > 1:
            raise EOFError
        return line


class Parameters:
    """The records of one file. Each is parsed alone and on demand, so that a broken one spoils no other."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = [line.strip() for line in read_text(path, _MAX_BYTES).replace("\u2212", "-").split("\n")]
        starts = [index for index, line in enumerate(self.lines) if line.startswith("##")]
        self._spans = {
            found[1]: (start, end)
            for start, end in zip(starts, [*starts[1:], len(self.lines)], strict=False)
            if (found := re.match(r"##\$(\w+)=", self.lines[start]))
        }

    @property
    def names(self) -> list[str]:
        return list(self._spans)

    def get(self, name: str) -> Any:
        """A value in TopSpin's units, by its name there: "NS", "D 1", "SPNAM 2". None if the file has none.

        The name of an array, such as "D", gives the whole list.
        """
        record, _, index = name.partition(" ")
        if not index:
            return self._record(name)
        values = self._record(record)
        if isinstance(values, list):
            return values[int(index)] if int(index) < len(values) else None
        # Older files give each name of a shape or a program a record of its own.
        return self._record(record + index)

    def number(self, name: str) -> float | None:
        value = self.get(name)
        if value is None:
            return None
        try:
            if math.isfinite(number := float(value)):
                return number
        except (TypeError, ValueError):
            pass
        raise InputError(f"{self.path}: {name} is not a finite number. Copy the file again.")

    def text(self, name: str) -> str:
        return " ".join(str(self.get(name) or "").split())

    def _record(self, name: str) -> Any:
        from nmrglue.fileio.bruker import parse_jcamp_line

        if name not in self._spans:
            return None
        start, end = self._spans[name]
        first = self.lines[start] if "<" in self.lines[start] else self.lines[start].partition("$$")[0].strip()
        rest = _Lines("".join(f"{line}\n" for line in self.lines[start + 1 : end] if not line.startswith("$$")))
        count = re.search(r"=\s*\(0\.\.(\d+)\)", first)
        try:
            # nmrglue splits a list at every space, though a text in it may hold some.
            if count and (texts := re.findall(r"<([^>]*)>", first + rest.getvalue())):
                return texts
            with warnings.catch_warnings(action="ignore"):
                _, value = parse_jcamp_line(first, rest)
            if count and (len(value) != int(count[1]) + 1 or rest.read().strip()):
                raise ValueError(name)
        except (EOFError, ValueError):
            raise InputError(
                f"{self.path}: line {start + 1}: {name} does not hold the values that it announces. "
                "Copy the file again."
            ) from None
        return value
