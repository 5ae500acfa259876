"""One look for every figure and its labels, and one way to save it with its data."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from nmr_hbac.errors import InputError
from nmr_hbac.formats.output import csv_text, write_file
from nmr_hbac.model.units import Kind

# Okabe and Ito's palette, which stays distinct in the common kinds of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


@dataclass(frozen=True)
class Plot:
    """A figure, and the numbers that it shows as a table."""

    figure: Figure
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def render(self, kind: str) -> bytes:
        """The figure as "png", "pdf" or "svg"."""
        stream = io.BytesIO()
        self.figure.savefig(stream, format=kind, dpi=130)
        return stream.getvalue()

    def write(self, path: str | Path) -> None:
        """Write one picture, of the kind that the name's suffix says."""
        kind = Path(path).suffix.lower().lstrip(".")
        if kind not in ("png", "pdf", "svg"):
            raise InputError(f"{path}: cannot tell which kind of picture to write. End the name in .png, .pdf or .svg.")
        write_file(Path(path), self.render(kind))

    def save(self, stem: str | Path) -> None:
        """Write STEM.png, STEM.pdf and STEM.csv."""
        for kind in ("png", "pdf"):
            self.write(f"{stem}.{kind}")
        write_file(Path(f"{stem}.csv"), csv_text(self.header, self.rows))

    def _repr_png_(self) -> bytes:
        return self.render("png")


def new_figure(rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (7, 4.2), **options: Any) -> Any:
    """A figure and its axes, made without pyplot, so that no window or global state is involved."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.set_prop_cycle(color=COLORS)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """A user's text as a label: one line, never read as mathematics."""
    return " ".join(text.split()).replace("$", r"\$")


def quantity(kind: Kind, value: float, digits: int = 4) -> str:
    return kind.format(value, digits).replace(" us", " µs")


def unit_for(kind: Kind, value: float) -> tuple[str, float]:
    """The unit that suits a value, and its size in SI units."""
    unit = kind.format(value, 3).split()[-1]
    return unit.replace("us", "µs"), kind.units[unit]


def clipped(text: str, most: int = 70) -> str:
    """One line of at most so many characters."""
    line = "".join(filter(str.isprintable, " ".join(text.split())))
    return line if len(line) <= most else line[: most - 1] + "…"
