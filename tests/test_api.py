"""The public API. A release may add to what is pinned here, and may change or remove nothing."""

import inspect
import json
import shutil
from pathlib import Path

import pytest

import nmr_hbac as hbac

FUNCTIONS = {
    "collapse_operators": "molecule",
    "compare": "molecule *progress=",
    "design_experiment": "molecule out= *spectrometer= *rounds= *time= *snr= *cool= *max_pulses= *sequence= *earlier="
    " *effort= *seed= *scheduler= *force= *progress= *report=",
    "design_pulse": "molecule gate duration out= *spectrometer= *objective= *slices= *iterations= *starts= "
    "*seed= *goal= *earlier= *force= *progress=",
    "estimate_design": "molecule options",
    "export": "folder format *spectrometer= *recovery= *scans= *dummy_scans= *acquisition= *decouple= "
    "*sample_rate= *multiple= *force=",
    "fit": "molecule sequence data *free= *spectrometer= *progress=",
    "fit_endor": "molecule lines= *free= *progress= *out= *force=",
    "fit_tumbling": "molecule *out= *force=",
    "hamiltonian": "molecule carriers= *frame=",
    "import_structure": "files spins target *field *temperature *correlation_time= *reference= *out= *force=",
    "load_molecule": "source",
    "load_sequence": "source molecule *reset= *wait=",
    "load_spectrometer": "source",
    "measure": "folder kind= *at= *into= *spins= *thermal= *thermal_row= *step= *power= *force=",
    "operators": "molecule sequence=",
    "plot": "result *ax=",
    "predict": "molecule *spectrometer= *roles= *rounds= *time= *snr= *cool= *max_gates=",
    "read_shape": "path *block=",
    "save": "what path *force=",
    "screen": "files labels most *field *temperature *correlation_time= *agent= *relaxivity= *reference= "
    "*slow_exchange= *max_levels= *keep= *workers= *scheduler= *out= *force= *progress=",
    "simulate": "molecule sequence *engine= *b1= *spectrometer= *steady_state= *whole_line=",
    "sweep": "molecules vary= *together= *out= *spectrometer= *design= *roles= *rounds= *seed= *workers="
    " *scheduler= *force= *progress=",
    "write_report": "design folder",
}
THEORY = {
    "bath_for": "polarization d m",
    "dimension_for": "polarization m bath",
    "gap": "d m bath",
    "iteration_within": "d m bath within *start= *spin= *max_iterations=",
    "limit": "d m bath",
    "limit_from_resets": "d exponents",
    "log_gap": "d m bath",
    "obeys_invariant": "d m bath start *spin=",
    "p_max": "d m bath",
    "polarization_at": "frequency temperature",
    "ppa": "d m bath *iterations *start= *spin= *permutations= *entropy= *report=",
    "qubit_limit": "j m bath",
    "resets_for": "polarization d bath",
    "schulman_bound": "n bath",
    "shannon": "populations",
    "sorensen": "populations",
    "steady_state": "d m bath",
    "steady_temperature": "d m temperature *gap_ratio=",
    "step_bound": "scratch_qubits bath delta",
    "temperature_at": "frequency polarization",
    "three_qubit_iteration": "delta bath",
    "three_qubit_polarization": "rounds bath",
    "three_qubit_round": "polarization bath",
    "three_qubit_steps": "delta bath",
    "transition": "d m",
}
ATTRIBUTES = {
    "Molecule": "name spins couplings target thermal limit from_dict with_values ideal to_dict",
    "Spectrometer": "channels from_dict",
    "Sequence": "before round after rounds pulses start from_dict to_dict",
    "Simulation": "reached gain rounds final steady_state state to_dict work heat thermodynamics history",
    "Prediction": "reached sequence simulation bounds by_gates sensitivity verdict to_dict",
    "Design": "reached worst sequence simulation prediction budget problems verdict to_dict",
}


def parameters(function):
    """`name`, or `name=` with a default, after a star if it must be given by keyword."""
    listed = inspect.signature(function).parameters.values()
    return ["*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty) for p in listed]


@pytest.mark.parametrize(("module", "pinned"), [(hbac, FUNCTIONS), (hbac.theory, THEORY)])
def test_functions_keep_their_parameters(module, pinned):
    assert {name for name in module.__all__ if inspect.isfunction(getattr(module, name))} == set(pinned)
    for name, text in pinned.items():
        now, then = parameters(getattr(module, name)), text.split()
        assert now[: len(then)] == then
        assert all(added.endswith("=") for added in now[len(then) :])


def test_classes_keep_their_attributes(small_design):
    made = small_design
    for own in (made, made.molecule, made.spectrometer, made.sequence, made.simulation, made.prediction):
        assert type(own) is getattr(hbac, type(own).__name__)
        assert [name for name in ATTRIBUTES[type(own).__name__].split() if not hasattr(own, name)] == []
    assert set(hbac.__all__) == {*FUNCTIONS, *ATTRIBUTES, "theory", "PulseScore", "InputError", "HbacWarning"}
    assert issubclass(hbac.InputError, ValueError)
    assert (Path(hbac.__file__).parent / "py.typed").is_file()


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
def test_a_design_folder_of_format_1_simulates_exports_and_redesigns(cli, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "frozen/v1/design", tmp_path / "design")
    then = json.loads((folder / "result.json").read_text())
    assert cli("simulate", folder, folder, "--json").json["reached"] == pytest.approx(then["reached"], rel=1e-5)
    assert cli("export", folder, "--format", "bruker").status == 0
    now = cli("design", folder, "--from", folder, "--effort", 0.02, "--out", tmp_path / "again", "--json").json
    assert now["reached"] > 0.995 * then["reached"]
    assert set(now) >= set(then) - {"format"}
