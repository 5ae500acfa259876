"""Calls that find what perfect gates make of a molecule."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nmr_hbac.formats.folders import claimed_if_given, output_folder
from nmr_hbac.formats.inputs import guarding_inputs
from nmr_hbac.formats.molecule_file import (
    MoleculeSource,
    SpectrometerSource,
    as_molecule,
    spectrometer_for,
)
from nmr_hbac.formats.output import json_text, write_file
from nmr_hbac.formats.results import COMPARISON, PREDICTION
from nmr_hbac.runtime.status_line import shows_progress

if TYPE_CHECKING:
    from nmr_hbac.runtime.progress import ProgressCallback
    from nmr_hbac.scheduling.prediction import Prediction
    from nmr_hbac.studies.comparison import Comparison


@shows_progress
@guarding_inputs()
def predict(
    molecule: MoleculeSource,
    *,
    spectrometer: SpectrometerSource | None = None,
    roles: str = "given",
    rounds: int | None = None,
    time: float | str | None = None,
    snr: bool = False,
    cool: Iterable[str] | str = (),
    max_gates: int | None = None,
    out: str | Path | None = None,
    force: bool = False,
    use_relaxation: bool = False,
) -> "Prediction":
    """Search periodic schedules of perfect gates and waits under the molecule's real relaxation.

    The goal is the steady state, unless `rounds`, a `time` budget, or `snr` (signal-to-noise per unit time) is given.
    `cool` names several spins to cool. With `roles="auto"` every role but the target's is chosen. The result is never
    below what one gate, or none, makes of the thermal state. With `out`, it is written to that folder. With
    `use_relaxation` the search also tries saturation during waits, and gates on singlet and triplet levels.

    >>> round(hbac.predict("chloroform", time="20 s").simulation.gain, 1)
    4.0
    """
    goal: dict[str, Any] = {"rounds": rounds, "time": time, "snr": snr, "cool": cool, "use_relaxation": use_relaxation}
    return ranked_predictions([molecule], spectrometer, out, force=force, roles=roles, max_gates=max_gates, **goal)[0]


def ranked_predictions(
    molecules: Iterable[MoleculeSource],
    spectrometer: SpectrometerSource | None,
    out: str | Path | None,
    *,
    force: bool,
    importing: Callable[[], AbstractContextManager[None]] = nullcontext,
    **options: Any,
) -> list["Prediction"]:
    """A prediction for each molecule, the best first. In `out`, the others stand in rank-2/ and so on.

    The numerical code is imported within `importing`.
    """
    loaded = [as_molecule(source) for source in molecules]
    consoles = [spectrometer_for(molecule, spectrometer) for molecule in loaded]
    for molecule in loaded:
        molecule.check_size()
    with claimed_if_given(out, PREDICTION, force=force):
        with importing():
            from nmr_hbac.scheduling import prediction

        pairs = zip(loaded, consoles, strict=True)
        results = [prediction.predict(molecule, spectrometer=console, **options) for molecule, console in pairs]
        results.sort(key=lambda result: -result.reached)
        if out is not None:
            from nmr_hbac.report.figures import write_prediction_figures

            with output_folder(Path(out), PREDICTION, force=force) as folder:
                for rank, result in enumerate(results, 1):
                    place = folder if rank == 1 else folder / f"rank-{rank}"
                    result.write(place)
                    write_prediction_figures(result, place)
    return results


@shows_progress
@guarding_inputs()
def compare(
    molecule: MoleculeSource,
    *,
    progress: "ProgressCallback | None" = None,
    out: str | Path | None = None,
    force: bool = False,
    thermodynamics: bool = False,
) -> "Comparison":
    """Run every protocol that fits, from the thermal state, with instant resets and with its best wait.

    Gates are perfect. With `out`, the figure and result.json are written to that folder. Each run has its
    `thermodynamics`, which that option also writes there.

    >>> round(hbac.compare("chloroform").protocols["swap"].instant.reached * 1e5, 2)
    4.03
    """
    molecule = as_molecule(molecule)
    molecule.check_size()
    with claimed_if_given(out, COMPARISON, force=force):
        from nmr_hbac.studies import comparison

        result = comparison.compare(molecule, progress=progress)
        if out is not None:
            from nmr_hbac.report.comparison_plot import comparison_plot
            from nmr_hbac.report.course_plots import thermodynamics_plot

            with output_folder(Path(out), COMPARISON, force=force) as folder:
                comparison_plot(result).save(folder / "comparison")
                if thermodynamics:
                    runs = {name: entry.waits or entry.instant for name, entry in result.protocols.items()}
                    costs = {name: run.thermodynamics for name, run in runs.items() if run}
                    thermodynamics_plot(costs).save(folder / "comparison-costs")
                write_file(folder / "result.json", json_text(result.to_dict(thermodynamics=thermodynamics)))
    return result
