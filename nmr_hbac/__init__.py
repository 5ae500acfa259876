"""Heat-bath algorithmic cooling for NMR and ESR.

The names in `__all__`, and those in `nmr_hbac.theory.__all__`, are the public API. Each is imported on first use, so
that the command starts quickly. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nmr_hbac import theory as theory
    from nmr_hbac.api import collapse_operators as collapse_operators
    from nmr_hbac.api import compare as compare
    from nmr_hbac.api import fit as fit
    from nmr_hbac.api import hamiltonian as hamiltonian
    from nmr_hbac.api import predict as predict
    from nmr_hbac.api import simulate as simulate
    from nmr_hbac.design.designer import design_experiment as design_experiment
    from nmr_hbac.design.outcome import Design as Design
    from nmr_hbac.design.single_pulse import design_pulse as design_pulse
    from nmr_hbac.dynamics.simulation import Simulation as Simulation
    from nmr_hbac.errors import HbacWarning as HbacWarning
    from nmr_hbac.errors import InputError as InputError
    from nmr_hbac.exporting.package import export as export
    from nmr_hbac.formats.molecule_file import load_molecule as load_molecule
    from nmr_hbac.formats.molecule_file import load_spectrometer as load_spectrometer
    from nmr_hbac.formats.sequence_file import load_sequence as load_sequence
    from nmr_hbac.formats.shapes import read_shape as read_shape
    from nmr_hbac.model.molecule import Molecule as Molecule
    from nmr_hbac.model.sequence import Sequence as Sequence
    from nmr_hbac.model.spectrometer import Spectrometer as Spectrometer
    from nmr_hbac.report.page import write_report as write_report
    from nmr_hbac.report.plotting import plot as plot
    from nmr_hbac.scheduling.prediction import Prediction as Prediction
    from nmr_hbac.studies.sweep import sweep as sweep

_HOMES = {
    "api": ("collapse_operators", "compare", "fit", "hamiltonian", "predict", "simulate"),
    "exporting.package": ("export",),
    "design.designer": ("design_experiment",),
    "design.outcome": ("Design",),
    "scheduling.prediction": ("Prediction",),
    "design.single_pulse": ("design_pulse",),
    "studies.sweep": ("sweep",),
    "dynamics.simulation": ("Simulation",),
    "errors": ("HbacWarning", "InputError"),
    "formats.molecule_file": ("load_molecule", "load_spectrometer"),
    "formats.sequence_file": ("load_sequence",),
    "formats.shapes": ("read_shape",),
    "model.molecule": ("Molecule",),
    "model.sequence": ("Sequence",),
    "model.spectrometer": ("Spectrometer",),
    "report.page": ("write_report",),
    "report.plotting": ("plot",),
}
__all__ = sorted(["theory", *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("nmr-hbac")
    if name == "theory":
        return importlib.import_module(f"{__name__}.theory")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
