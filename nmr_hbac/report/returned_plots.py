"""What came back from a console: its spectra, and its integrals beside what each cause predicts."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from nmr_hbac.formats.data_file import THERMAL
from nmr_hbac.lab.fitting import Fit
from nmr_hbac.lab.recorded import Recorded
from nmr_hbac.report.style import COLORS, Plot, clipped, literal, new_figure

_DRAWN_CAUSES = 3
_COLUMNS = 3
_MOST_PANELS = 36


class _Series(NamedTuple):
    """One spin in one experiment. `points` are its places among all the values."""

    experiment: str
    spin: str
    axis: str
    steps: np.ndarray
    points: np.ndarray


def _series(result: Fit) -> list[_Series]:
    recorded, data = result.recorded, result.data
    if not (recorded and recorded.is_package):
        spins, rounds = (column[data.rounds != THERMAL] for column in (data.spins, data.rounds))
        return [_Series("build-up", n, "round", rounds[spins == n], np.flatnonzero(spins == n)) for n in data.names]
    plans, places, found = {plan.name: plan for plan in recorded.plans}, list(recorded.points), []
    for name, spin in dict.fromkeys((place.experiment, place.spin) for place in places):
        own = [index for index, place in enumerate(places) if (place.experiment, place.spin) == (name, spin)]
        rounds = [plans[name].rows[places[index].row].round or 0 for index in own]
        steps = rounds if any(rounds) else [places[index].row + 1 for index in own]
        found.append(_Series(name, spin, "round" if any(rounds) else "row", np.array(steps), np.array(own)))
    return found


def causes_plot(result: Fit) -> Plot:
    """A panel for each experiment and spin: the data, the prediction, and the best causes."""
    assert result.diagnosis
    found, survey = result.diagnosis, result.diagnosis.ranking.survey
    evidence, series = survey.evidence, _series(result)[:_MOST_PANELS]
    curves = {str(found.pair): found.pair.signals} if found.pair else {}
    causes = (one for one in found.causes if one.cause and found.ranking.best.cause)
    for index, cause in enumerate(itertools.islice(causes, _DRAWN_CAUSES)):
        curves[str(cause) + " (fits worse)" * bool(index and not cause.inseparable)] = cause.signals
    columns = min(len(series), _COLUMNS)
    rows = math.ceil(len(series) / columns)
    size = (max(7.0, 3.2 * columns), (4.2 if rows == 1 else 2.3 * rows + 0.8))
    figure, panels = new_figure(rows, columns, size=size, squeeze=False)
    errors, table = evidence.errors.at(survey.scatter), []
    for one, panel in zip(series, panels.flat, strict=False):
        order = np.argsort(one.steps, kind="stable")
        steps, points = one.steps[order], one.points[order]
        mark = {"marker": "_" if len(steps) == 1 else "", "ms": 30, "lw": 1.2}
        panel.plot(steps, survey.predicted[points], "--", color="0.45", label="predicted", **mark)
        for (label, signals), color in zip(curves.items(), COLORS, strict=False):
            panel.plot(steps, signals[points], color=color, label=literal(clipped(label)), **mark)
        dots = {"fmt": "o", "ms": 3.5, "lw": 1, "color": "black", "zorder": 3, "label": "measured"}
        panel.errorbar(steps, evidence.values[points], errors[points], **dots)
        panel.set_title(literal(clipped(f"{one.experiment}: {one.spin}", 36)), fontsize="medium")
        panel.set_xlabel(one.axis)
        panel.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        low, high = panel.get_ylim()
        panel.set_ylim(min(low, (low + high) / 2 - 0.15), max(high, (low + high) / 2 + 0.15))
        values = np.array([evidence.values, errors, survey.predicted, *curves.values()])[:, points].T.tolist()
        table += [[one.experiment, one.spin, step, *row] for step, row in zip(steps.tolist(), values, strict=True)]
    for panel in panels.flat[len(series) :]:
        panel.remove()
    figure.supylabel("signal / its reference", fontsize="medium")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return Plot(figure, ["experiment", "spin", "round or row", "measured", "error", "predicted", *curves], table)


def spectra_plot(recorded: Recorded) -> Plot:
    """For each nucleus and spin, the strongest row beside its reference, with the ranges that were integrated."""
    sizes = [(spin, one, np.abs(ratio.values)) for one in recorded.data_sets for spin, ratio in one.ratios.items()]
    by_size = {spin: (one, int(own.argmax())) for spin, one, own in sorted(sizes, key=lambda entry: entry[2].max())}
    strongest = {spin: by_size[spin] for spin, *_ in sizes}
    columns = min(len(strongest), _COLUMNS)
    rows = math.ceil(len(strongest) / columns)
    figure, panels = new_figure(rows, columns, size=(max(7.0, 3.2 * columns), 3.2 * rows), squeeze=False)
    table = []
    for (spin, (one, row)), panel in zip(strongest.items(), panels.flat, strict=False):
        ranges, reference = one.ratios[spin].ranges, one.reference
        low, high = ranges[0][0], ranges[-1][1]
        low, high = low - 0.25 * (high - low), high + 0.25 * (high - low)
        unit = reference.spectra.rows[reference.rows].mean(axis=0)
        height = np.abs(unit[(low < reference.spectra.ppm) & (reference.spectra.ppm < high)]).max(initial=1e-300)
        traces = {
            f"{one.name}, row {row + 1}": (one.spectra.ppm, one.spectra.rows[row]),
            "reference": (reference.spectra.ppm, unit),
        }
        for (label, (ppm, values)), color in zip(traces.items(), (COLORS[0], "black"), strict=True):
            inside = (low < ppm) & (ppm < high)
            panel.plot(ppm[inside], values[inside] / height, color=color, lw=0.9, label=literal(clipped(label, 30)))
            table += [[spin, label, *pair] for pair in zip(ppm[inside], values[inside] / height, strict=True)]
        for span in ranges:
            panel.axvspan(*span, color=COLORS[4], alpha=0.18, lw=0)
        bottom, top = panel.get_ylim()
        panel.set(
            xlim=(high, low),
            ylim=(bottom, top + 0.3 * (top - bottom)),
            xlabel=f"{one.spectra.experiment.nucleus} shift (ppm)",
        )
        panel.set_title(literal(clipped(spin, 30)), fontsize="medium")
        panel.xaxis.set_major_locator(MaxNLocator(nbins=4))
        panel.ticklabel_format(axis="x", useOffset=False)
        panel.legend(frameon=False, fontsize="small", loc="upper right")
    for panel in panels.flat[len(strongest) :]:
        panel.remove()
    figure.supylabel("height / the reference's, scan for scan", fontsize="medium")
    return Plot(figure, ["spin", "spectrum", "ppm", "height"], table)
