"""Measured integrals with the prediction and the fit laid over them."""

import itertools

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nmr_hbac.formats.data_file import THERMAL
from nmr_hbac.lab.fitting import Fit
from nmr_hbac.report.cooling_plots import thinned
from nmr_hbac.report.style import COLORS, Plot, literal, new_figure


def fit_plot(result: Fit, ax: Axes | None = None) -> Plot:
    """A column for each spin: the data with both curves, and below them what the fit leaves over."""
    data, count = result.data, len(result.data.names)
    size = (max(6.0, 3.6 * count), 5.2)
    figure, panels = new_figure(2, count, size=size, sharex=True, squeeze=False, height_ratios=(3, 1), ax=ax)
    for name, (top, bottom), color in zip(data.names, panels.T, itertools.cycle(COLORS)):
        own = (data.spins == name) & (data.rounds != THERMAL)
        shown = thinned(len(result.curves[name]))
        errors = None if data.errors is None else data.errors[own]
        points = {"yerr": errors, "fmt": "o", "ms": 4, "lw": 1, "color": color, "zorder": 3}
        top.plot(shown, result.predicted[name][shown], "--", color="0.45", lw=1.2, label="predicted")
        if result.fitted:
            top.plot(shown, result.curves[name][shown], color="black", lw=1.2, label="fitted")
        top.errorbar(data.rounds[own], data.values[own], label="measured", **points)
        top.set_title(
            literal(name if data.detected else f"{name} ({result.molecule.spins[name].role})"), fontsize="medium"
        )
        bottom.axhline(0, color="black", lw=0.8)
        bottom.errorbar(data.rounds[own], result.residuals[own], **points)
        bottom.set_xlabel("round")
        bottom.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, steps=[1, 2, 5, 10]))
    panels[0, 0].set_ylabel(data.names[0] if data.detected else "signal / the spin's thermal signal")
    panels[0, 0].legend(frameon=False, fontsize="small")
    panels[1, 0].set_ylabel("residual")
    figure.align_ylabels()
    values = [literal(f"{key} = {result.shown(key)}") for key in result.fitted]
    across = max(2, count)
    lines = [",   ".join(values[first : first + across]) for first in range(0, min(len(values), 4 * across), across)]
    if result.rivals and not result.misses:
        lines.append("Another cause fits as well")
    if result.misses:
        lines.insert(0, "The model misses the data" + ": these values cannot be trusted" * bool(values))
    figure.suptitle("\n".join([literal(result.molecule.name), *lines]), fontsize="medium")
    rows = result.to_dict()["points"]
    return Plot(figure, list(rows[0]), [list(row.values()) for row in rows])
