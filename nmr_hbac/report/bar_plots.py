"""The results that are a few numbers, as bars."""

from collections.abc import Mapping

from matplotlib.axes import Axes

from nmr_hbac.design.estimate import Estimate
from nmr_hbac.exporting.package import Export
from nmr_hbac.lab.tumbling_fit import TumblingFit
from nmr_hbac.report.style import COLORS, Plot, clipped, literal, new_figure


def _bars(values: Mapping[str, float], quantity: str, title: str, ax: Axes | None) -> Plot:
    figure, panel = new_figure(size=(7, 1.4 + 0.3 * len(values)), ax=ax)
    panel.bar_label(panel.barh(range(len(values)), list(values.values()), color=COLORS[0]), fmt="%.3g", padding=3)
    panel.set_yticks(range(len(values)), map(literal, values))
    panel.set(xlabel=quantity, ylim=(len(values) - 0.5, -0.5))
    panel.margins(x=0.12)
    panel.set_title(literal(clipped(title)), fontsize="medium")
    return Plot(figure, ("what", quantity), list(values.items()))


def export_plot(package: Export, ax: Axes | None = None) -> Plot:
    times = {experiment["name"]: experiment["time"] for experiment in package.experiments}
    return _bars(times, "time on the instrument (s)", f"The experiments of the {package.format} package", ax)


def estimate_plot(estimate: Estimate, ax: Axes | None = None) -> Plot:
    times = {"compiling, once": estimate.compiling, "search for pulses": estimate.optimizing}
    return _bars(times | {"in all": estimate.seconds}, "time (s)", "What the design will take", ax)


def tumbling_plot(fit: TumblingFit, ax: Axes | None = None) -> Plot:
    spins = fit.molecule.spins.items()
    shares = {name: spin.structure_rates.R1 * spin.T1 for name, spin in spins if spin.T1 and float("inf") > spin.T1}
    return _bars(shares, "share of the stated 1/T1 that the structure explains", repr(fit), ax)
