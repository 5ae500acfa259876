"""The comparison of protocols, as a figure."""

from matplotlib.axes import Axes

from nmr_hbac.model.units import TIME
from nmr_hbac.report.cooling_plots import draw_levels
from nmr_hbac.report.cooling_tables import gain_label, gain_unit
from nmr_hbac.report.study_tables import comparison_bounds
from nmr_hbac.report.style import COLORS, Plot, literal, new_figure
from nmr_hbac.studies.comparison import Comparison


def comparison_plot(result: Comparison, ax: Axes | None = None) -> Plot:
    """Two bars for each protocol, beside the limit and the bounds without a bath. The table is absolute."""
    molecule, unit = result.molecule, gain_unit(result.molecule)
    figure, axes = new_figure(size=(8.5, 1.4 + 0.5 * len(result.protocols)), ax=ax)
    for kind, label, offset, color in (("instant", "instant resets", -0.2, 5), ("waits", "real resets", 0.2, 0)):
        outcomes = [getattr(entry, kind) for entry in result.protocols.values()]
        found = {place + offset: outcome for place, outcome in enumerate(outcomes) if outcome}
        gains = [outcome.reached / unit for outcome in found.values()]
        bars = axes.barh(list(found), gains, 0.38, color=COLORS[color], label=label, zorder=1)
        texts = [
            f"{gain:.4g}" + (f", waits of {TIME.format(outcome.wait)}" if outcome.wait else "")
            for gain, outcome in zip(gains, found.values(), strict=True)
        ]
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.9}
        axes.bar_label(bars, texts, padding=3, fontsize="x-small", bbox=backing)
    draw_levels(axes, molecule, comparison_bounds(result), upright=True)
    axes.set_yticks(range(len(result.protocols)), list(result.protocols))
    axes.set(xlabel=literal(gain_label(molecule)), ylim=(len(result.protocols) - 0.4, -0.6))
    axes.margins(x=0.3)
    axes.set_title(literal(f"{molecule.name}, with perfect gates"), fontsize="medium")
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")

    rows: list[list[object]] = []
    for name, entry in result.protocols.items():
        real = entry.waits.figures.values() if entry.waits else [None] * 4
        rows.append([name, entry.instant and entry.instant.reached, *real])
    levels = {"thermal": molecule.thermal[molecule.target], "limit": molecule.limit} | comparison_bounds(result)
    rows += [[label, value, *[None] * 4] for label, value in levels.items()]
    return Plot(figure, ("protocol", "instant resets", "real resets", "rounds", "duration (s)", "wait (s)"), rows)
