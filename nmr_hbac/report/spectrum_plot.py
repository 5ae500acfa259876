"""The spectrum of a state, line by line, beside the thermal one."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics.conventions import conventions
from nmr_hbac.physics.transitions import merged, transitions
from nmr_hbac.report.echo import ppm
from nmr_hbac.report.style import COLORS, Plot, literal, new_figure

if TYPE_CHECKING:
    from qutip import Qobj

VISIBLE = 0.003
"""Lines below this share of the strongest are too weak to see, and would only stretch an axis."""


class Line(NamedTuple):
    """A row of the figure's table: a `Transition`, with its intensity at equilibrium and in the state."""

    isotope: str
    spin: str
    frequency_Hz: float
    shift_Hz: float
    shift_ppm: float
    strength: float
    thermal: float
    intensity: float


def spectrum_plot(molecule: Molecule, state: "Qobj | np.ndarray | None" = None, ax: Axes | None = None) -> Plot:
    """One panel an isotope, as a pulse of small angle reads it. A lone spin 1/2's lines add up to its polarization.

    The axis is in ppm, falling to the right, or in MHz, as is the custom for the sample. Where multiplets lie far
    apart, it leaves out the empty stretches between them.
    """
    thermal, custom, rows = merged(transitions(molecule)), conventions(molecule), []
    for line, given in zip(thermal, thermal if state is None else merged(transitions(molecule, state)), strict=True):
        place = line.frequency, line.shift, ppm(molecule, line.isotope, line.shift)
        rows.append(Line(line.isotope, line.spin, *place, line.strength, line.intensity, given.intensity))
    count = len(molecule.isotopes)
    figure, panels = new_figure(count, size=(8, 0.5 + 2.2 * count), squeeze=False, ax=ax)
    for isotope, panel in zip(molecule.isotopes, panels[:, 0], strict=True):
        own = [line for line in rows if line.isotope == isotope]
        weakest = VISIBLE * max(line.strength for line in own)
        seen = [line for line in own if line.strength > weakest]
        values = np.array([line.shift_ppm if custom.spectra_in_ppm else line.frequency_Hz / 1e6 for line in seen])
        before, after = np.array([(line.thermal, line.intensity) for line in seen]).T
        places, stretches = _closed_up(values, len({line.spin for line in seen}))
        if state is not None:
            panel.vlines(places, 0, after, color=COLORS[1], lw=1.2, label="this state", zorder=3)
        panel.vlines(places, 0, before, color=COLORS[0], lw=1.2 if state is None else 4, label="thermal")
        panel.axhline(0, color="0.5", lw=0.6)
        ticks, labels = [], []
        for members in stretches:
            low, high = values[members[[0, -1]]]
            room = max(1, round(10 * (high - low) / (places[-1] or 1)))
            marks = np.array(MaxNLocator(room, steps=[1, 2, 5, 10], min_n_ticks=1).tick_values(low, high))
            marks = marks[(low <= marks) & (marks <= high)] if high > low else np.array([low])
            ticks += list(marks - low + places[members[0]])
            labels += [f"{mark + 0.0:.{8 if high > low else 5}g}" for mark in marks.round(9)]
            if members[0]:
                panel.axvline(places[members[0] - 1 : members[0] + 1].mean(), color="0.8", lw=0.8, ls=":")
            panel.annotate(
                literal(", ".join(dict.fromkeys(seen[member].spin for member in members))),
                (places[members[[0, -1]]].mean(), 1),
                xycoords=("data", "axes fraction"),
                ha="center",
                va="top",
            )
        panel.set_xticks(ticks, labels)
        panel.margins(x=0.1, y=0.2)
        panel.ticklabel_format(axis="y", scilimits=(-2, 3))
        panel.set(xlabel=f"{custom.names[isotope]} ({'ppm' if custom.spectra_in_ppm else 'MHz'})", ylabel="intensity")
        panel.xaxis.set_inverted(custom.spectra_in_ppm)
    panels[0, 0].set_title(literal(molecule.name), fontsize="medium")
    panels[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return Plot(figure, Line._fields, rows)


def _closed_up(values: np.ndarray, spins: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Places for rising values, with wide gaps between multiplets shortened, and the indices of each stretch."""
    gaps = np.diff(values)
    broken = np.zeros(len(gaps), bool)
    for width in np.sort(gaps)[::-1][: spins - 1]:
        if width > gaps[gaps < width].sum() > 0:
            broken = gaps >= width
    steps = np.where(broken, 0.6 * gaps[~broken].sum() / (broken.sum() + 1), gaps)
    return np.append(0, np.cumsum(steps)), np.split(np.arange(len(values)), np.flatnonzero(broken) + 1)
