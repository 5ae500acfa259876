"""One look for every figure and its labels, and one way to save it with its data."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmr_hbac.errors import InputError
from nmr_hbac.formats.output import csv_text, write_file
from nmr_hbac.model.units import Kind
from nmr_hbac.report.within import Within

# Okabe and Ito's palette, which stays distinct in the common kinds of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


class Plot:
    """A figure, and the numbers that it shows as a table."""

    def __init__(self, figure: Figure | Within, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        self._is_users = isinstance(figure, Within)
        self.figure: Figure = figure.root if isinstance(figure, Within) else figure
        self.header, self.rows = header, rows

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

    def _repr_png_(self) -> bytes | None:
        """A notebook shows a user's own figure by itself."""
        return None if self._is_users else self.render("png")

    def __repr__(self) -> str:
        return f"Plot of {len(self.rows)} rows"


def blank_figure(size: tuple[float, float], ax: Axes | None, *, one_panel: bool, layout: str | None = None) -> Any:
    """A figure made without pyplot, so that no window or global state is involved; or a stand-in within `ax`."""
    return Figure(figsize=size, layout=layout) if ax is None else Within(ax, one_panel=one_panel)  # type: ignore[arg-type]


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (7, 4.2), ax: Axes | None = None, **options: Any
) -> Any:
    """Such a figure, and its grid of axes. A user's own axes keep their look."""
    figure = blank_figure(size, ax, one_panel=rows * columns == 1, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in (panel for panel in figure.axes if panel is not ax):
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
