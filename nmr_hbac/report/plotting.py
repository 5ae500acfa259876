"""The main figure of any result."""

from collections.abc import Callable, Mapping
from typing import Any

from matplotlib.axes import Axes

from nmr_hbac.design.estimate import Estimate
from nmr_hbac.design.outcome import Design
from nmr_hbac.design.single_pulse import PulseDesign
from nmr_hbac.dynamics.history import History
from nmr_hbac.dynamics.simulation import Simulation
from nmr_hbac.errors import InputError
from nmr_hbac.exporting.package import Export
from nmr_hbac.formats.shapes import Shape
from nmr_hbac.lab.endor_fitting import EndorFit
from nmr_hbac.lab.fitting import Fit
from nmr_hbac.lab.measuring.results import MeasuredLines
from nmr_hbac.lab.tumbling_fit import TumblingFit
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Pulse
from nmr_hbac.model.structures.isotopologue import Isotopologue
from nmr_hbac.report.bar_plots import estimate_plot, export_plot, tumbling_plot
from nmr_hbac.report.comparison_plot import comparison_plot
from nmr_hbac.report.cooling_plots import rounds_plot
from nmr_hbac.report.cooling_tables import named_bounds
from nmr_hbac.report.course_plots import BuildUp, build_ups_plot, history_plot, thermodynamics_plot
from nmr_hbac.report.endor_fit_plot import endor_fit_plot
from nmr_hbac.report.fit_plot import fit_plot
from nmr_hbac.report.measured_plots import measured_plot
from nmr_hbac.report.pulse_plots import pulses_plot, sequence_plot
from nmr_hbac.report.screen_plot import screen_plot
from nmr_hbac.report.shape_plot import plot_shape
from nmr_hbac.report.spectrum_plot import spectrum_plot
from nmr_hbac.report.style import Plot, new_figure
from nmr_hbac.report.sweep_plot import sweep_plot
from nmr_hbac.scheduling.prediction import Prediction
from nmr_hbac.studies.comparison import Comparison
from nmr_hbac.studies.screening.result import Screen
from nmr_hbac.studies.sweep import Sweep
from nmr_hbac.theory.pairing import PpaResult
from nmr_hbac.theory.thermodynamics import Thermodynamics

_MOST_PANELS = 12

_PLOTS: dict[type, Callable[..., Plot]] = {
    Simulation: rounds_plot,
    Prediction: lambda result, ax: rounds_plot(result.simulation, bounds=named_bounds(result), ax=ax),
    Design: lambda it, ax: rounds_plot(it.simulation, band=it.band, bounds=named_bounds(it.prediction), ax=ax),
    PpaResult: lambda result, ax: build_ups_plot({_name(result): _build_up(result)}, ax),
    Thermodynamics: lambda result, ax: thermodynamics_plot({"": result}, ax),
    History: history_plot,
    PulseDesign: lambda result, ax: pulses_plot(result.sequence, ax),
    Pulse: lambda pulse, ax: pulses_plot(Sequence((pulse,)), ax),
    Sequence: sequence_plot,
    Comparison: comparison_plot,
    Fit: fit_plot,
    EndorFit: endor_fit_plot,
    TumblingFit: tumbling_plot,
    Sweep: sweep_plot,
    Screen: screen_plot,
    MeasuredLines: measured_plot,
    Export: export_plot,
    Estimate: estimate_plot,
    Molecule: spectrum_plot,
    Isotopologue: lambda made, ax: spectrum_plot(made.molecule, ax=ax),
    Shape: plot_shape,
}


def plot(result: object, *, ax: Axes | None = None) -> Plot:
    """Draw a result, a sequence, a pulse, a shape or a molecule's spectrum. A notebook shows it.

    Results in a list, or in a dict by their labels, share one figure. With `ax` it is drawn into those Matplotlib axes.
    `.figure` is the figure, `.write("x.png")` saves it, and `.save(stem)` writes PNG, PDF and the data as CSV.

    >>> drawn = hbac.plot(hbac.simulate("trichloroethylene", "three-qubit", rounds=3))
    >>> drawn.write("rounds.png")
    >>> drawn.header
    ['round', 'C1', 'C2', 'H']
    """
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}, but must be one Matplotlib Axes. Pick one, as in ax=axes[0].")
    if isinstance(result, list | tuple | Mapping):
        return _several(result if isinstance(result, Mapping) else _labelled(result), ax)
    if type(result) not in _PLOTS:
        raise InputError(f"plot cannot draw a {type(result).__name__}. Give a {', '.join(k.__name__ for k in _PLOTS)}.")
    return _PLOTS[type(result)](result, ax=ax)


def _name(result: Any) -> str:
    if isinstance(result, PpaResult):
        return f"PPA, d = {result.register.d}, m = {result.register.m}"
    run = getattr(result, "simulation", result)
    return ", ".join(filter(None, (run.molecule.name, run.sequence.name))) if isinstance(run, Simulation) else ""


def _labelled(results: list[Any] | tuple[Any, ...]) -> dict[str, Any]:
    """By their names, or with their numbers where those do not tell them apart."""
    names = list(map(_name, results))
    if len(set(names)) < len(names):
        names = [f"{number}. {name}".rstrip(". ") for number, name in enumerate(names, 1)]
    return dict(zip(names, results, strict=True))


def _build_up(result: Any) -> BuildUp:
    if isinstance(result, PpaResult):
        return BuildUp(result.target, result.register.limit)
    run = getattr(result, "simulation", result)
    return BuildUp(run.rounds[run.molecule.target], run.molecule.limit, run.reached if run.sequence.after else None)


def _several(results: Mapping[Any, Any], ax: Axes | None) -> Plot:
    """Build-ups, or costs, are laid over each other. Any other results get a panel each."""
    named = {str(label): result for label, result in results.items()}
    if named and all(isinstance(one, Simulation | Prediction | Design | PpaResult) for one in named.values()):
        return build_ups_plot({label: _build_up(result) for label, result in named.items()}, ax)
    if named and all(isinstance(one, Thermodynamics) for one in named.values()):
        return thermodynamics_plot(named, ax)
    if not 1 <= len(named) <= _MOST_PANELS:
        raise InputError(f"plot is given {len(named)} results, but draws 1 to {_MOST_PANELS} of these kinds at once.")
    figure, panels = new_figure(len(named), size=(8, 4.2 * len(named)), squeeze=False, ax=ax)
    drawn = {label: plot(result, ax=panel) for (label, result), panel in zip(named.items(), panels[:, 0], strict=True)}
    rows = [(label, *row) for label, one in drawn.items() for row in (one.header, *one.rows)]
    return Plot(figure, ["result"], rows)
