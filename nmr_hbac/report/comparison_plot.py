"""The comparison of protocols, as a table and as a figure."""

from nmr_hbac.model.units import TIME
from nmr_hbac.report.cooling_plots import draw_levels, gain_label, gain_unit
from nmr_hbac.report.style import COLORS, Plot, literal, new_figure
from nmr_hbac.studies.comparison import Comparison, Outcome


def _bounds(result: Comparison) -> dict[str, float]:
    return {"Sørensen bound": result.bounds["sorensen"], "Shannon bound": result.bounds["shannon"]}


def comparison_table(result: Comparison) -> tuple[list[str], list[list[str]], str]:
    """A header, rows in units of the target's thermal polarization, and a caption that says so."""
    molecule, unit = result.molecule, gain_unit(result.molecule)

    def gain(outcome: Outcome | None) -> str:
        return f"{outcome.reached / unit:.4g}" if outcome else "-"

    rows = []
    for name, entry in result.protocols.items():
        row = [name, gain(entry.instant), gain(entry.waits)]
        if real := entry.waits:
            wait = TIME.format(real.wait) if real.wait else "-"
            row += [wait, str(real.rounds), TIME.format(real.duration, 3)]
        rows.append(row)
    rows += [
        [label, f"{value / unit:.4g}"] for label, value in ({"limit ε∞": molecule.limit} | _bounds(result)).items()
    ]
    header = ["protocol", "instant resets", "real resets", "best wait", "rounds", "duration"]
    return header, [row + [""] * (len(header) - len(row)) for row in rows], f"Perfect gates; {gain_label(molecule)}"


def comparison_plot(result: Comparison) -> Plot:
    """Two bars for each protocol, beside the limit and the bounds without a bath. The table is absolute."""
    molecule, unit = result.molecule, gain_unit(result.molecule)
    figure, axes = new_figure(size=(8.5, 1.4 + 0.5 * len(result.protocols)))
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
    draw_levels(axes, molecule, _bounds(result), upright=True)
    axes.set_yticks(range(len(result.protocols)), list(result.protocols))
    axes.set(xlabel=gain_label(molecule), ylim=(len(result.protocols) - 0.4, -0.6))
    axes.margins(x=0.3)
    axes.set_title(literal(f"{molecule.name}, with perfect gates"), fontsize="medium")
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")

    rows: list[list[object]] = []
    for name, entry in result.protocols.items():
        real = vars(entry.waits).values() if entry.waits else [None] * 4
        rows.append([name, entry.instant and entry.instant.reached, *real])
    levels = {"thermal": molecule.thermal[molecule.target], "limit": molecule.limit} | _bounds(result)
    rows += [[label, value, *[None] * 4] for label, value in levels.items()]
    return Plot(figure, ("protocol", "instant resets", "real resets", "rounds", "duration (s)", "wait (s)"), rows)
