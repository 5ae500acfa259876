"""The level diagram, and the map of a crystal's orientations."""

import numpy as np
from matplotlib.collections import LineCollection

from nmr_hbac.model.units import FREQUENCY
from nmr_hbac.physics.conventions import conventions
from nmr_hbac.physics.transitions import Transition
from nmr_hbac.report.style import COLORS, Plot, literal, new_figure
from nmr_hbac.studies.inspection import LevelScheme
from nmr_hbac.studies.orientation import OrientationSearch

_MOST_NAMED = 36
_METHODS = {"microwaves": "microwaves alone", "endor": "ENDOR", "rf": "RF"}


def levels_plot(scheme: LevelScheme) -> Plot:
    """The levels in groups of equal Zeeman energy, joined by lines that are the heavier the stronger they are.

    Within the groups, heights are to one scale. The gaps between groups are not.
    """
    molecule, found, lines = scheme
    isotopes, rotating = [molecule.spins[name].isotope for name in molecule.sites], conventions(molecule).rotating
    groups: dict[tuple, list] = {}
    for level in found:
        digits = list(zip(isotopes, (int(digit, 36) for digit in level.name), strict=True))
        groups.setdefault(tuple(sum(d for i, d in digits if i == one) for one in rotating), []).append(level)
    ordered = sorted(groups.values(), key=lambda group: np.mean([level.energy for level in group]))
    centres = [float(np.mean([level.energy for level in group])) for group in ordered]
    span = max(np.ptp([level.energy for level in group]) for group in ordered)
    named = len(found) <= _MOST_NAMED
    # A stagger keeps lines that skip a group from lying on top of each other.
    stagger = 0.0 if len(ordered) == 2 else 0.05
    places = {
        level.name: (
            column - (len(group) - 1) / 2 + stagger * (row * 3 % 7),
            row + 0.55 * (level.energy - centre) / max(span, 1.0),
        )
        for row, (group, centre) in enumerate(zip(ordered, centres, strict=True))
        for column, level in enumerate(group)
    }

    figure, panel = new_figure(size=(8, min(max(5, 0.8 * len(ordered)), 10)))
    for isotope, color in zip(molecule.isotopes, COLORS * 2, strict=False):
        if own := [line for line in lines if line.isotope == isotope]:
            weights = np.sqrt(np.minimum([line.strength for line in own], 1))
            segments = [(places[line.lower], places[line.upper]) for line in own]
            widths = (0.2 + 1.8 * weights) * (1 if named else 0.3)
            panel.add_collection(LineCollection(segments, colors=color, linewidths=widths, alpha=0.25 + 0.6 * weights))
            panel.plot([], [], color=color, label=isotope)
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}
    for name, (x, y) in places.items():
        panel.plot([x - 0.25, x + 0.25], [y, y], color="black", lw=2 if named else 1)
        if named:
            panel.annotate(name, (x, y), (0, 4), textcoords="offset points", ha="center", fontsize="small", bbox=box)
    panel.set_yticks(range(len(ordered)), [f"{(centre - centres[0]) / 1e6:.1f}" for centre in centres])
    panel.set(xticks=[], ylabel="mean energy of the group (MHz)")
    scale = f"; the widest group spans {FREQUENCY.format(span, 3)}" if span > 1 else ""
    panel.set_xlabel(literal(f"Digits: {', '.join(molecule.sites)}{scale}"))
    panel.spines["bottom"].set_visible(False)
    panel.set_title(literal(molecule.name), fontsize="medium")
    figure.legend(loc="outside right upper", frameon=False)
    return Plot(figure, Transition._fields, lines)


def orientation_plot(search: OrientationSearch) -> Plot:
    """Three maps over the field's direction: cooling with perfect gates, control, and their product."""
    theta, phi, ideal, control = np.moveaxis(np.array(search.grid), 2, 0)
    maps = {
        "perfect gates (ε_b)": ideal / search.bath,
        f"control by {_METHODS[search.method]}": control,
        "score: their product (ε_b)": ideal * control / search.bath,
    }
    figure, panels = new_figure(3, size=(8, 7.5), sharex=True)
    marks = {"best": (search.best, "*", 15), "in the file": (search.given, "o", 7)}
    for panel, (label, values) in zip(panels, maps.items(), strict=True):
        figure.colorbar(panel.pcolormesh(phi, theta, np.ma.masked_where(ideal == 0, values)), label=label, pad=0.02)
        for name, (point, marker, size) in marks.items():
            panel.plot(point.phi, point.theta, marker, ms=size, mfc="white", mec="black", label=name, clip_on=False)
        panel.set(ylabel="θ (°)", yticks=range(0, 91, 30), xticks=range(0, 361, 45), xlim=(0, 360), ylim=(90, 0))
    panels[-1].set_xlabel("φ (°)")
    panels[0].set_title(literal(search.molecule.name), fontsize="medium", loc="left")
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0.3)
    rows = [(*point, point.score) for row in search.grid for point in row]
    return Plot(figure, ("theta_deg", "phi_deg", "ideal", "control", "score"), rows)
