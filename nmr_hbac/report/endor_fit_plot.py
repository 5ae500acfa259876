"""Measured ENDOR lines beside the computed ones, as a rotation pattern."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from nmr_hbac.lab.endor_fitting import EndorFit
from nmr_hbac.report.endor_fit_tables import SETTING_KINDS
from nmr_hbac.report.style import COLORS, Plot, literal, new_figure, unit_for


def endor_fit_plot(result: EndorFit, ax: Axes | None = None) -> Plot:
    """The lines over the angle or field that varies most often, and below them what the fit leaves over."""
    points = result.to_dict()["points"]
    column = {key: np.array([point[key] for point in points]) for key in points[0]}
    varied = max(SETTING_KINDS, key=lambda name: len(set(column[name])))
    places, label = np.arange(1.0, len(points) + 1), "line"
    if len(set(column[varied])) > 1:
        unit, size = unit_for(SETTING_KINDS[varied], np.abs(column[varied]).max())
        places, label = column[varied] / size, f"{varied} ({unit})"
    figure, (top, bottom) = new_figure(2, 1, size=(7, 5.6), sharex=True, height_ratios=(3, 1), ax=ax)
    top.plot(places, result.predicted / 1e6, "x", color="0.6", ms=5, label="predicted")
    if result.fitted:
        top.plot(places, result.computed / 1e6, "_", color="black", ms=12, label="fitted")
    for name, color in zip(dict.fromkeys(column["spin"].tolist()), itertools.cycle(COLORS)):
        own = column["spin"] == name
        top.plot(places[own], column["measured"][own] / 1e6, "o", ms=4, color=color, label=literal(f"{name}, measured"))
        errors = None if result.misses else result.errors[own] / 1e3
        bottom.errorbar(places[own], result.residuals[own] / 1e3, errors, fmt="o", ms=4, lw=1, color=color)
    top.set_ylabel("frequency (MHz)")
    top.legend(frameon=False, fontsize="small")
    bottom.axhline(0, color="black", lw=0.8)
    bottom.set(xlabel=label, ylabel="residual (kHz)")
    figure.align_ylabels()
    figure.suptitle(literal(result.molecule.name) + ": the model misses the lines" * result.misses, fontsize="medium")
    return Plot(figure, list(points[0]), [list(point.values()) for point in points])
