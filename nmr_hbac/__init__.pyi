from nmr_hbac import theory as theory
from nmr_hbac.api import collapse_operators as collapse_operators
from nmr_hbac.api import compare as compare
from nmr_hbac.api import fit as fit
from nmr_hbac.api import hamiltonian as hamiltonian
from nmr_hbac.api import measure as measure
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

__version__: str
