"""The spectrum of a state, line by line, beside the thermal one."""

import numpy as np
import qutip
from matplotlib.ticker import MaxNLocator

from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics.transitions import merged, transitions
from nmr_hbac.report.style import COLORS, Plot, literal, new_figure

_HEADER = ("isotope", "spin", "frequency_Hz", "shift_Hz", "shift_ppm", "strength", "thermal", "intensity")


def spectrum_plot(molecule: Molecule, state: qutip.Qobj | None = None) -> Plot:
    """One panel an isotope, as a pulse of small angle reads it. A lone spin 1/2's lines add up to its polarization.

    The axis is in ppm, falling to the right, or in MHz for a molecule with an electron. Where multiplets lie far
    apart, it leaves out the empty stretches between them.
    """
    thermal = merged(transitions(molecule))
    given = thermal if state is None else merged(transitions(molecule, state))
    rows = [
        (
            *(line.isotope, line.spin, line.frequency, line.shift),
            *(1e6 * line.shift / molecule.reference(line.isotope), line.strength, line.intensity, other.intensity),
        )
        for line, other in zip(thermal, given, strict=True)
    ]
    count = len(molecule.isotopes)
    figure, panels = new_figure(count, size=(8, 0.5 + 2.2 * count), squeeze=False)
    for isotope, panel in zip(molecule.isotopes, panels[:, 0], strict=True):
        own = [row for row in rows if row[0] == isotope]
        hertz, ppm, strength, before, after = np.array([(row[2], *row[4:]) for row in own]).T
        values, unit = (hertz / 1e6, "MHz") if molecule.has_electron else (ppm, "ppm")
        # Combination lines too weak to see would only stretch the axis.
        seen = strength > 0.003 * strength.max()
        names = np.array([row[1] for row in own])[seen]
        places, stretches = _closed_up(values[seen], len(set(names)))
        if state is not None:
            panel.vlines(places, 0, after[seen], color=COLORS[1], lw=1.2, label="this state", zorder=3)
        panel.vlines(places, 0, before[seen], color=COLORS[0], lw=1.2 if state is None else 4, label="thermal")
        panel.axhline(0, color="0.5", lw=0.6)
        ticks, labels = [], []
        for members in stretches:
            low, high = values[seen][members[[0, -1]]]
            room = max(1, round(10 * (high - low) / (places[-1] or 1)))
            marks = np.array(MaxNLocator(room, steps=[1, 2, 5, 10], min_n_ticks=1).tick_values(low, high))
            marks = marks[(low <= marks) & (marks <= high)] if high > low else np.array([low])
            ticks += list(marks - low + places[members[0]])
            labels += [f"{mark + 0.0:.{8 if high > low else 5}g}" for mark in marks.round(9)]
            if members[0]:
                panel.axvline(places[members[0] - 1 : members[0] + 1].mean(), color="0.8", lw=0.8, ls=":")
            panel.annotate(
                literal(", ".join(dict.fromkeys(names[members]))),
                (places[members[[0, -1]]].mean(), 1),
                xycoords=("data", "axes fraction"),
                ha="center",
                va="top",
            )
        panel.set_xticks(ticks, labels)
        panel.margins(x=0.1, y=0.2)
        panel.ticklabel_format(axis="y", scilimits=(-2, 3))
        panel.set(xlabel=f"{'electron' if isotope == ELECTRON else isotope} ({unit})", ylabel="intensity")
        panel.xaxis.set_inverted(not molecule.has_electron)
    panels[0, 0].set_title(literal(molecule.name), fontsize="medium")
    panels[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return Plot(figure, _HEADER, rows)


def _closed_up(values: np.ndarray, spins: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Places for rising values, with wide gaps between multiplets shortened, and the indices of each stretch."""
    gaps = np.diff(values)
    broken = np.zeros(len(gaps), bool)
    for width in np.sort(gaps)[::-1][: spins - 1]:
        if width > gaps[gaps < width].sum() > 0:
            broken = gaps >= width
    steps = np.where(broken, 0.6 * gaps[~broken].sum() / (broken.sum() + 1), gaps)
    return np.append(0, np.cumsum(steps)), np.split(np.arange(len(values)), np.flatnonzero(broken) + 1)
