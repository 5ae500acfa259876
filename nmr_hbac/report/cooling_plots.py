"""Polarization round by round."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nmr_hbac.dynamics.simulation import Simulation
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.report.cooling_tables import covered, gain_label, gain_unit
from nmr_hbac.report.style import COLORS, Plot, literal, new_figure

_MOST_POINTS = 2000
_DASHES = ((0, (6, 2, 1, 2)), (0, (2, 2)), (0, (8, 4)), (0, (4, 1, 1, 1, 1, 1)))


def rounds_plot(
    simulation: Simulation,
    *,
    band: np.ndarray | None = None,
    bounds: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Plot:
    """Each spin's polarization after each round, beside the target's thermal value and the limit ε∞.

    `band` is the half-width of the target's uncertainty after each round and at the end, and `bounds` holds further
    polarizations, by label, to draw as horizontal lines. The table holds absolute polarizations.
    """
    molecule, count = simulation.molecule, simulation.sequence.rounds
    shown = thinned(count)
    numbers: list[Any] = (shown + 1).tolist()
    curves = {name: values[shown] for name, values in simulation.rounds.items()}
    widths = None if band is None else band[shown]
    unit = gain_unit(molecule)

    figure, axes = new_figure(size=(8, 4.4), ax=ax)
    for (name, values), color in zip(curves.items(), itertools.cycle(COLORS)):
        target = name == molecule.target
        style = {"color": color, "lw": 2 if target else 1, "ms": 5 if target else 3, "zorder": 4 if target else 3}
        label = literal(f"{name} ({molecule.spins[name].role})")
        axes.plot(numbers, values / unit, marker="o" if count <= 60 else "", label=label, **style)
    if widths is not None:
        low, high = ((curves[molecule.target] + sign * widths) / unit for sign in (-1, 1))
        if count > 1:
            axes.fill_between(numbers, low, high, color=COLORS[0], alpha=0.25, lw=0, label="± 1σ from the error bars")
        else:
            axes.vlines(numbers, low, high, color=COLORS[0], alpha=0.25, lw=10, label="± 1σ from the error bars")
    if simulation.sequence.after or not count:
        end = {"yerr": None if band is None else band[-1] / unit, "fmt": "D", "color": COLORS[0], "mfc": "white"}
        axes.errorbar(count, simulation.reached / unit, label="at the very end", zorder=5, **end)
    draw_levels(axes, molecule, bounds or {})

    axes.set(xlabel="round", ylabel=literal(gain_label(molecule)), xlim=(0, max(count, 1) * 1.03 + 0.2))
    axes.set_title(literal(molecule.name) + covered(simulation), fontsize="medium")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.update_datalim([(0, 0)])
    axes.autoscale_view(scalex=False)
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")

    columns = [numbers, *(values.tolist() for values in curves.values())]
    header = ["round", *curves]
    if widths is not None:
        header, columns = [*header, f"{molecule.target} error"], [*columns, widths.tolist()]
    return Plot(figure, header, list(zip(*columns, strict=True)))


def thinned(count: int) -> np.ndarray:
    """The indices of a long curve that are worth drawing: dense at the start, and with the last."""
    if count <= _MOST_POINTS:
        return np.arange(count)
    rounds = [spaced(1, count, _MOST_POINTS // 2) for spaced in (np.geomspace, np.linspace)]
    return np.unique(np.round(rounds)).astype(int) - 1


def draw_levels(axes: Any, molecule: Molecule, bounds: Mapping[str, float], *, upright: bool = False) -> None:
    """Lines at the limit, at these bounds and at the target's thermal polarization, with the highest listed first."""
    levels: list[tuple[str, float, Any, str]] = [
        ("limit ε∞", molecule.limit, "--", "black"),
        ("thermal", molecule.thermal[molecule.target], ":", "0.45"),
    ]
    levels += [(*bound, dashes, "0.45") for bound, dashes in zip(bounds.items(), itertools.cycle(_DASHES))]
    for label, value, dashes, color in sorted(levels, key=lambda level: -level[1]):
        height = value / gain_unit(molecule)
        line = axes.axvline if upright else axes.axhline
        line(height, linestyle=dashes, color=color, lw=1, zorder=2, label=literal(f"{label}: {height:.4g}"))
