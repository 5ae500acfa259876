"""The short tables that a notebook shows of each result."""

from collections.abc import Callable
from typing import Any

from nmr_hbac.design.estimate import Estimate
from nmr_hbac.design.outcome import Design
from nmr_hbac.design.single_pulse import PulseDesign
from nmr_hbac.dynamics.history import History
from nmr_hbac.dynamics.simulation import Simulation
from nmr_hbac.exporting.package import Export
from nmr_hbac.formats.shapes import Shape
from nmr_hbac.lab.endor_fitting import EndorFit
from nmr_hbac.lab.fitting import Fit
from nmr_hbac.lab.measuring.results import MeasuredLines
from nmr_hbac.lab.tumbling_fit import TumblingFit
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Pulse, describe
from nmr_hbac.model.structures.isotopologue import Isotopologue
from nmr_hbac.model.units import CORRELATION_TIME, FREQUENCY, TIME
from nmr_hbac.report import cooling_tables, screen_tables
from nmr_hbac.report.echo import assumptions, spectrometer_sections
from nmr_hbac.report.endor_fit_tables import endor_fit_text
from nmr_hbac.report.fit_tables import fit_text
from nmr_hbac.report.import_tables import import_sections
from nmr_hbac.report.measured_tables import measured_text
from nmr_hbac.report.sections import Section, Text
from nmr_hbac.report.shape_table import shape_section
from nmr_hbac.report.study_tables import comparison_text, sweep_section
from nmr_hbac.report.templating import render
from nmr_hbac.report.theory_tables import iterations_text
from nmr_hbac.report.thermodynamics_tables import thermodynamics_section
from nmr_hbac.runtime.progress import roughly
from nmr_hbac.scheduling.prediction import Prediction
from nmr_hbac.studies.comparison import Comparison
from nmr_hbac.studies.screening.result import Screen
from nmr_hbac.studies.sweep import Sweep
from nmr_hbac.theory.pairing import PpaResult
from nmr_hbac.theory.thermodynamics import Thermodynamics

_MOST_ROWS = 14


def _molecule(molecule: Molecule) -> Text:
    thermal = molecule.thermal
    rows = [
        [name, spin.isotope, spin.role, str(spin.count), TIME.format(spin.t1, 4), f"{thermal[name]:.4g}"]
        for name, spin in molecule.spins.items()
    ]
    header = ["spin", "isotope", "role", "count", "T1", "thermal polarization"]
    return [Section(molecule.name, header, rows), f"The limit ε∞ is {molecule.limit:.4g}.", assumptions(molecule)]


def _sequence(sequence: Sequence) -> Text:
    parts = {"before": sequence.before, f"round, × {sequence.rounds}": sequence.round, "after": sequence.after}
    rows = [[part, describe(step)] for part, steps in parts.items() for step in steps]
    return [Section(sequence.name, ["part", "step"], [["start", str(sequence.start)], *rows])]


def _history(history: History) -> Text:
    values = history.polarizations | history.observables
    rows = [
        [f"{history.times[k]:.6g}", str(history.rounds[k]), history.steps[k], *(f"{v[k]:.4g}" for v in values.values())]
        for k in history.ends.nonzero()[0]
    ]
    return [Section(repr(history), ["time (s)", "round", "after", *values], rows)]


def _shapes(pulse: Pulse) -> Text:
    rows = [[key, str(len(own.waveform)), FREQUENCY.format(own.peak, 4)] for key, own in pulse.shapes.items()]
    return [Section(describe(pulse), ["channel", "slices", "peak"], rows)]


def _pulse(result: PulseDesign) -> Text:
    values = {"fidelity": result.fidelity, "worst over the spreads": result.worst, "score": result.score}
    if result.relaxation:
        values["score with relaxation"] = result.relaxed_score
    texts = {label: f"{value:.5f}" for label, value in values.items()}
    texts |= {f"{key} peak": FREQUENCY.format(drive.peak, 4) for key, drive in result.pulse.shapes.items()}
    note = [] if result.relaxation else ["These figures leave relaxation out: relaxed_score has it."]
    return [Section.of_pairs(describe(result.pulse), texts | {"stopped": result.stopped}), *note]


def _export(package: Export) -> Text:
    rows = [[one["name"], one["kind"], TIME.format(one["time"], 3)] for one in package.experiments]
    return [Section("", ["experiment", "kind", "time"], rows), repr(package), *package.cautions]


def _tumbling(fit: TumblingFit) -> Text:
    times = {"correlation time": fit.correlation_time} | ({"error": fit.error} if fit.error else {})
    texts = {label: CORRELATION_TIME.format(time, 4) for label, time in times.items()}
    return [Section.of_pairs(f"From T1 of {fit.spin}", texts), *fit.warnings]


def _estimate(estimate: Estimate) -> Text:
    texts = {"time": roughly(estimate.seconds), "memory": f"{estimate.memory / 1e9:.2g} GB"}
    return [Section.of_pairs("Estimate", texts)]


_VIEWS: dict[type, Callable[[Any], Text]] = {
    Molecule: _molecule,
    Sequence: _sequence,
    Spectrometer: lambda spectrometer: [*spectrometer_sections(spectrometer)],
    Shape: lambda shape: [shape_section(shape, str(shape), None)],
    Simulation: lambda result: [cooling_tables.summary_section(result), assumptions(result.molecule)],
    Prediction: lambda it: [cooling_tables.prediction_sections(it)[0], it.verdict, assumptions(it.molecule)],
    Design: lambda design: [*cooling_tables.result_sections(design), design.verdict, assumptions(design.molecule)],
    Pulse: _shapes,
    PulseDesign: _pulse,
    History: _history,
    Thermodynamics: lambda cost: [thermodynamics_section(cost)],
    PpaResult: lambda result: [*iterations_text(result, _MOST_ROWS - 2), repr(result)],
    Comparison: comparison_text,
    Sweep: lambda result: [sweep_section(result, len(result.points)), repr(result)],
    Screen: lambda result: [screen_tables.gain_section(result, _MOST_ROWS), " ".join(screen_tables.verdict(result))],
    Fit: fit_text,
    EndorFit: endor_fit_text,
    TumblingFit: _tumbling,
    MeasuredLines: measured_text,
    Isotopologue: lambda made: [*import_sections(made), *made.warnings],
    Export: _export,
    Estimate: _estimate,
}


def _shortened(section: Section) -> Section:
    if (left_out := len(section.rows) - _MOST_ROWS) <= 1:
        return section
    return section._replace(rows=[*section.rows[: _MOST_ROWS - 3], [f"… {left_out} more"], *section.rows[-3:]])


def notebook_view(result: object) -> str:
    """As HTML, in which users' text stays text."""
    view = next(view for kind, view in _VIEWS.items() if isinstance(result, kind))
    blocks = [_shortened(block) if isinstance(block, Section) else block.strip() for block in view(result)]
    return render("notebook.html", blocks=[block for block in blocks if block])
