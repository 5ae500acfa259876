"""A sweep as bars, curves or heat maps, by how many things it varies."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, NullFormatter

from nmr_hbac.report.style import COLORS, Plot, literal, new_figure
from nmr_hbac.studies.sweep import Sweep
from nmr_hbac.studies.sweep_grid import Axis, Value

_LABEL = "polarization reached"
_MAX_PANELS = 12
_MAX_TICKS = 8


class _Scale(NamedTuple):
    """One direction of the grid."""

    keys: str
    labels: list[str]
    values: list[Value]


def sweep_plot(result: Sweep, ax: Axes | None = None) -> Plot:
    """Bars for molecules alone, a curve for each molecule against one key, and heat maps for two keys or more.

    Keys that move together count as one. A cross marks a point that failed.
    """
    grid = result.grid
    names = [literal(setup.molecule.name) for setup in grid.setups]
    scales = [_scale(axis) for axis, size in zip(grid.axes, grid.shape[1:], strict=True) if size > 1]
    shape = len(names), *(len(scale.labels) for scale in scales)
    reached, limit, real = (
        np.array([getattr(p, key) for p in result.points], float).reshape(shape)
        for key in ("reached", "limit", "real_gates")
    )
    if not scales:
        figure = _bars(names, reached, limit, ax)
    elif len(scales) == 1:
        figure = _curves(names, scales[0], reached, limit, real, ax)
    else:
        figure = _maps(names, scales, reached, ax)
    how = {"design": "designed pulses", "predict": "perfect gates", "simulate": "the given sequence"}[result.run]
    figure.suptitle(f"{names[0]}, with {how}" if len(names) == 1 else f"With {how}", fontsize="medium")
    return Plot(figure, *result.table())


def _scale(axis: Axis) -> _Scale:
    labels = [literal(", ".join(map(str, values))) for values in zip(*axis.values(), strict=True)]
    return _Scale(literal(", ".join(axis)), labels, next(iter(axis.values())))


def _spans_decades(values: np.ndarray, ratio: float) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.size and known.min() > 0 and known.max() >= ratio * known.min())


def _bars(names: list[str], reached: np.ndarray, limit: np.ndarray, ax: Axes | None) -> Any:
    figure, panel = new_figure(size=(7, min(1.8 + 0.3 * len(names), 40)), ax=ax)
    places = np.arange(len(names))
    panel.barh(places, reached, height=0.6, label="reached")
    panel.plot(limit, places, "|", color="black", markersize=14, label="limit ε∞")
    labels = [name + " (failed)" * math.isnan(value) for name, value in zip(names, reached, strict=True)]
    panel.set_yticks(places, labels)
    panel.set(xlabel="polarization", ylim=(len(names) - 0.5, -0.5))
    if _spans_decades(reached, 30):
        panel.set_xscale("log")
    else:
        panel.ticklabel_format(axis="x", scilimits=(-2, 3))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _curves(
    names: list[str], scale: _Scale, reached: np.ndarray, limit: np.ndarray, real: np.ndarray, ax: Axes | None
) -> Any:
    figure, panel = new_figure(ax=ax)
    numbers, kinds = np.array([value.number for value in scale.values], float), {value.kind for value in scale.values}
    if np.isfinite(numbers).all() and len(kinds) == 1 and np.ptp(numbers) and "," not in scale.keys:
        kind = kinds.pop()
        unit = kind.format(np.abs(numbers).max()).split()[-1] if kind else ""
        places = numbers / kind.units[unit] if kind else numbers
        panel.set_xlabel(f"{scale.keys} ({unit})" if unit else scale.keys)
        if _spans_decades(places, 16) and np.median(places) < 0.6 * np.mean([places.min(), places.max()]):
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
            panel.xaxis.set_minor_formatter(
                NullFormatter() if _spans_decades(places, 100) else LogFormatter(minor_thresholds=(2, 0.4))
            )
    else:
        places = np.arange(len(numbers))
        _label(panel.xaxis, scale)
    order = np.argsort(places)
    for name, values, limits, estimates, color in zip(names, reached, limit, real, itertools.cycle(COLORS)):
        label = name if len(names) > 1 else "reached"
        panel.plot(
            places[order], values[order], "o-", markersize=4 if len(places) < 40 else 0, color=color, label=label
        )
        panel.plot(places[order], limits[order], "--", lw=1, color=color)
        panel.plot(places[order], estimates[order], ":", color=color)
    neutral = "0.3" if len(names) > 1 else COLORS[0]
    panel.plot([], [], "--", lw=1, color=neutral, label="limit ε∞")
    if np.isfinite(real).any():
        panel.plot([], [], ":", color=neutral, label="real gates (estimate)")
    if (failed := places[np.isnan(reached).any(axis=0)]).size:
        panel.plot(failed, 0 * failed + 0.03, "x", color="black", transform=panel.get_xaxis_transform(), label="failed")
    if _spans_decades(reached, 30):
        panel.set_yscale("log")
    else:
        panel.ticklabel_format(axis="y", scilimits=(-2, 3))
    panel.set_ylabel(_LABEL)
    if len(names) <= len(COLORS):
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _label(axis: Any, scale: _Scale) -> None:
    step = math.ceil(len(scale.labels) / _MAX_TICKS)
    axis.set_ticks(range(0, len(scale.labels), step), [label.replace(", ", "\n") for label in scale.labels[::step]])
    axis.set_label_text(scale.keys)


def _maps(names: list[str], scales: list[_Scale], reached: np.ndarray, ax: Axes | None) -> Any:
    """The first two keys span each map. Molecules and further keys get panels or, if too many, only their best."""
    across, up, *rest = scales
    maps = np.moveaxis(reached, (2, 1), (-2, -1)).reshape(-1, len(up.labels), len(across.labels))
    choices = [names if len(names) > 1 else [""], *([f"{s.keys} = {text}" for text in s.labels] for s in rest)]
    titles = ["\n".join(filter(None, choice)) for choice in itertools.product(*choices)]
    if len(maps) > _MAX_PANELS:
        over = ["molecules"] * (len(names) > 1) + [scale.keys for scale in rest]
        maps, titles = np.fmax.reduce(maps, keepdims=True), [f"the best over {', '.join(over)}"]
    columns = 2 if len(maps) == 4 else min(len(maps), 3)
    rows = math.ceil(len(maps) / columns)
    figure, panels = new_figure(rows, columns, size=(1.5 + 5 * columns, 0.8 + 3.7 * rows), squeeze=False, ax=ax)
    for panel in panels.flat[len(maps) :]:
        panel.remove()
    for panel, values, title in zip(panels.flat, maps, titles, strict=False):
        image = panel.imshow(values, origin="lower", aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=panel, label=_LABEL, format="%.3g")
        panel.plot(*np.nonzero(np.isnan(values))[::-1], "x", color="black")
        _label(panel.xaxis, across)
        _label(panel.yaxis, up)
        panel.tick_params(labelsize="small")
        panel.set_title(title, fontsize="medium")
    return figure
