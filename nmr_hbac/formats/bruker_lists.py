"""Bruker's lists of one value a row: `vdlist` (delays), `vclist` (counts) and `vplist` (pulse lengths)."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.formats.text import read_text
from nmr_hbac.model.units import quoted

_MAX_BYTES = 2**20
_SECONDS = {"s": 1.0, "m": 1e-3, "ms": 1e-3, "u": 1e-6, "us": 1e-6, "μs": 1e-6, "n": 1e-9, "ns": 1e-9}
_TIME = re.compile(r"\+?((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?)\s*([mnuμ]?s?)")
# No pulse is as short as this many microseconds, so a list that stays below it is in seconds.
_BARE_PULSE_SECONDS = 0.05


def seconds(text: str, bare: float = 1.0) -> float | None:
    """A time as TopSpin writes it: 2s, 20m, 5u, or a bare number in units of `bare` seconds. None for other text."""
    found = _TIME.fullmatch(unicodedata.normalize("NFKC", text).strip().lower()[:60])
    return float(found[1]) * _SECONDS.get(found[2], bare) if found else None


def read_list(path: Path, kind: str) -> np.ndarray:
    """The entries of a list of that kind, as seconds or counts. Blank lines and comments are skipped."""
    lines = [re.split("[;#]", line)[0].strip() for line in read_text(path, _MAX_BYTES).split("\n")]
    entries = {number: line for number, line in enumerate(lines, 1) if line}
    if not entries:
        raise InputError(f"{path}: the list is empty. Copy the {kind} that the experiment used into its folder.")
    values = []
    for number, entry in entries.items():
        value = seconds(entry)
        if value is None or (kind == "vclist" and (value % 1 or entry[-1].isalpha())):
            form = "a whole number" if kind == "vclist" else "a time such as 2.5, 2.5s, 20m or 5u, with a decimal point"
            raise InputError(f"{path}: line {number}: cannot read {quoted(entry)}. Write on each line {form}.")
        values.append(value)
    bare = np.array([not entry[-1].isalpha() for entry in entries.values()])
    result = np.array(values)
    if kind == "vplist" and result[bare].max(initial=0) > _BARE_PULSE_SECONDS:
        result[bare] *= 1e-6
    return result
