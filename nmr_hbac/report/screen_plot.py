"""The leaders of a screen as bars, with perfect and real gates beside a plain transfer."""

from matplotlib.axes import Axes

from nmr_hbac.report.style import COLORS, Plot, literal, new_figure
from nmr_hbac.studies.screening.result import Screen

_SHOWN = 15


def screen_plot(result: Screen, ax: Axes | None = None) -> Plot:
    """Gain, polarization and gain per root of time, for the highest gains and for every molecule that is written."""
    shown = [one for rank, one in enumerate(result.candidates) if rank < _SHOWN or one.case in result.molecules]
    names = [f"{result.rank(one.case)}. {result.describe(one.case)}" for one in shown]
    panels = {
        "gain": [(one.gain, one.real_gain, one.transfer_gain) for one in shown],
        "polarization": [(one.reached, one.real_reached, one.transfer_gain * one.thermal) for one in shown],
        "gain per √s": [
            (one.gain_per_root_time, one.real_gain_per_root_time, one.transfer_gain_per_root_time) for one in shown
        ],
    }
    kinds = ("perfect gates", "real gates (estimate)", "plain transfer")
    figure, axes = new_figure(1, len(panels), size=(9.5, 1.4 + 0.28 * len(shown)), sharey=True, ax=ax)
    places = range(len(shown))
    for panel, (title, values) in zip(axes, panels.items(), strict=True):
        perfect, real, transfer = zip(*values, strict=True)
        marks = [panel.barh(places, perfect, color=COLORS[5]), panel.barh(places, real, 0.45, color=COLORS[0])]
        marks += panel.plot(transfer, places, "|", color=COLORS[1], markersize=15, markeredgewidth=2.5)
        panel.set_xlabel(title)
        panel.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    axes[0].set_yticks(places, map(literal, names), fontsize="small")
    axes[0].set_ylim(len(shown) - 0.4, -0.6)
    figure.legend(marks, kinds, loc="outside upper right", ncols=len(kinds), frameon=False)
    rows = [[name, *(v for values in panels.values() for v in values[place])] for place, name in enumerate(names)]
    return Plot(figure, ["candidate", *(f"{title}: {kind}" for title in panels for kind in kinds)], rows)
