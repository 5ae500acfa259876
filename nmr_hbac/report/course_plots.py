"""The course of a run: several results side by side, the inside of a sequence, and what cooling costs."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nmr_hbac.dynamics.history import History
from nmr_hbac.errors import InputError
from nmr_hbac.model.units import TIME
from nmr_hbac.report.cooling_plots import thinned
from nmr_hbac.report.style import COLORS, Plot, clipped, literal, new_figure, unit_for
from nmr_hbac.theory.thermodynamics import Thermodynamics

_MOST_MARKED = 60
_MOST_NAMED_STEPS = 16


class BuildUp(NamedTuple):
    """The target's polarization after each round, and the limit ε∞."""

    target: np.ndarray
    limit: float
    end: float | None = None
    """After the last steps, if there are any."""


def _looks() -> Iterator[tuple[str, str]]:
    """A marker and a colour for each result."""
    return itertools.cycle(itertools.product("os^", COLORS))


def _by_round(panel: Axes, values: np.ndarray, marker: str, **style: Any) -> None:
    shown = thinned(len(values))
    panel.plot(shown + 1, values[shown], marker=marker if len(values) <= _MOST_MARKED else "", ms=3, **style)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def build_ups_plot(curves: Mapping[str, BuildUp], ax: Axes | None = None) -> Plot:
    """The targets' polarizations by round, each with its limit as a dashed line."""
    figure, panel = new_figure(size=(8, 4.4), ax=ax)
    limits, rows = {curve.limit for curve in curves.values()}, list[tuple[Any, ...]]()
    for (name, curve), (marker, color) in zip(curves.items(), _looks(), strict=False):
        _by_round(panel, curve.target, marker, color=color, label=literal(clipped(name, 40)))
        panel.axhline(curve.limit, ls="--", lw=1, color=color if len(limits) > 1 else "black")
        rows += [(name, int(k) + 1, float(curve.target[k])) for k in thinned(len(curve.target))]
        if curve.end is not None:
            panel.plot(len(curve.target), curve.end, "D", color=color, mfc="white")
            rows.append((name, "end", curve.end))
    panel.plot([], [], "--", lw=1, color="black", label="limit ε∞")
    if any(curve.end is not None for curve in curves.values()):
        panel.plot([], [], "D", color="black", mfc="white", label="at the very end")
    panel.set(xlabel="round", ylabel="polarization of the target")
    panel.ticklabel_format(axis="y", scilimits=(-2, 3))
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    return Plot(figure, ("result", "round", "polarization"), rows)


def thermodynamics_plot(costs: Mapping[str, Thermodynamics], ax: Axes | None = None) -> Plot:
    """Work and heat, the two entropies, the coefficient of performance and the ratio to Landauer's bound, by round."""
    if len(units := {cost.unit for cost in costs.values()}) > 1:
        raise InputError("plot is given energies in J and in kT, which cannot share an axis. Draw them apart.")
    figure, panels = new_figure(2, 2, size=(9, 6), sharex=True, ax=ax)
    (energy, entropy), (cop, ratio) = panels
    drawn = {"work": energy, "heat": energy, "entropy_removed": entropy, "entropy_production": entropy}
    drawn |= {"cop": cop, "landauer_ratio": ratio}
    rows: list[tuple[Any, ...]] = []
    for (name, cost), (marker, color) in zip(costs.items(), _looks(), strict=False):
        for key, panel in drawn.items():
            second = key in ("heat", "entropy_production")
            style = {"ls": "--", "mfc": "white"} if second else {}
            _by_round(
                panel, getattr(cost, key), marker, color=color, label=literal(name) if panel is cop else None, **style
            )
        rows += [(name, int(k) + 1, *(float(getattr(cost, key)[k]) for key in drawn)) for k in thinned(len(cost.work))]
    neutral = "0.3" if len(costs) > 1 else COLORS[0]
    for panel, names in ((energy, ("work", "heat")), (entropy, ("removed", "produced"))):
        panel.axhline(0, color="0.7", lw=0.6, zorder=0)
        for label, dashes in zip(names, ("-", "--"), strict=True):
            panel.plot([], [], dashes, color=neutral, label=label)
        panel.legend(frameon=False, fontsize="small")
        panel.ticklabel_format(axis="y", scilimits=(-2, 3))
    ratio.axhline(1, color="black", ls=":", lw=1, label="Landauer's bound")
    ratio.legend(frameon=False, fontsize="small")
    if len(costs) > 1:
        cop.legend(frameon=False, fontsize="small")
    energy.set_ylabel(f"energy in the round ({units.pop()})")
    entropy.set_ylabel("entropy in the round (bits)")
    cop.set(xlabel="round", ylabel="coefficient of performance")
    ratio.set(xlabel="round", ylabel="ratio to Landauer's bound")
    return Plot(figure, ("result", "round", *drawn), rows)


def history_plot(history: History, ax: Axes | None = None) -> Plot:
    """Polarizations, and below them any observables. Each step is equally wide, since their lengths differ so much."""
    ends = np.flatnonzero(history.ends)
    places = np.interp(np.arange(len(history.times)), ends, np.arange(len(ends)))
    groups = {"polarization": history.polarizations} | (
        {"expectation": history.observables} if history.observables else {}
    )
    figure, panels = new_figure(len(groups), size=(9, 1.6 + 2.8 * len(groups)), sharex=True, squeeze=False, ax=ax)
    columns: dict[str, np.ndarray] = {}
    for (quantity, curves), panel in zip(groups.items(), panels[:, 0], strict=True):
        for name, values in curves.items():
            parts = (
                {f"Re {name}": values.real, f"Im {name}": values.imag} if np.iscomplexobj(values) else {name: values}
            )
            for label, part in parts.items():
                panel.plot(places, part, label=literal(clipped(label, 30)))
                columns[f"{quantity} {label}"] = part
        panel.set_ylabel(quantity)
        panel.ticklabel_format(axis="y", scilimits=(-2, 3))
        panel.legend(frameon=False, fontsize="small", **({} if ax else {"loc": "upper left", "bbox_to_anchor": (1, 1)}))
        for edge in range(len(ends)) if len(ends) <= _MOST_NAMED_STEPS + 1 else ():
            panel.axvline(edge, color="0.85", lw=0.6, zorder=0)
    if 1 < len(ends) <= _MOST_NAMED_STEPS + 1:
        names = [literal(clipped(history.steps[end], 24)) for end in ends[1:]]
        panel.set_xticks(
            np.arange(len(names)) + 0.5, names, rotation=30, ha="right", rotation_mode="anchor", fontsize="small"
        )
        panel.tick_params(axis="x", length=0)
    else:
        unit, size = unit_for(TIME, history.times[-1])
        marks = np.unique(np.linspace(0, len(ends) - 1, 8).round().astype(int))
        panel.set_xticks(marks, [f"{history.times[ends[mark]] / size:.4g}" for mark in marks])
        panel.set_xlabel(f"time ({unit}), with each step equally wide")
    panels[0, 0].set_title(literal(clipped(history.molecule.name)), fontsize="medium")
    table = [
        history.times.tolist(),
        history.rounds.tolist(),
        history.steps,
        *(own.tolist() for own in columns.values()),
    ]
    return Plot(figure, ("time_s", "round", "step", *columns), list(zip(*table, strict=True)))
