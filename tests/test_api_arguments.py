"""The Python calls take what the commands take: library names, paths, and quantities as text."""

import json
from pathlib import Path

import numpy as np
import pytest

import nmr_hbac as hbac

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

TCE = "trichloroethylene"
FROZEN = Path(__file__).parent / "frozen/v1/design"


@pytest.mark.parametrize(
    ("sequence", "keywords", "options"),
    [
        ("three-qubit", {"rounds": 3}, "--rounds 3"),
        ("three-qubit", {"rounds": 2, "wait": "5 s"}, "--rounds 2 --wait 5s"),
        ("three-qubit", {"rounds": 2, "wait": "best"}, "--rounds 2 --wait best"),
        ("three-qubit", {"reset": "waits"}, "--reset waits"),
        ("inept", {"b1": "90 %"}, "--b1 0.9"),
        ("inept", {"spectrometer": str(FROZEN / "spectrometer.toml")}, f"--spectrometer {FROZEN}"),
    ],
)
def test_simulate_takes_the_commands_options(cli, sequence, keywords, options):
    expected = cli("simulate", TCE, sequence, *options.split(maxsplit=3), "--json").json
    result = hbac.simulate(TCE, sequence, **keywords)
    assert result.reached == pytest.approx(expected["reached"], rel=1e-12)
    assert len(result.rounds["C1"]) == len(expected["rounds"])
    assert result.reached != pytest.approx(hbac.simulate(TCE, sequence).reached, rel=1e-6)


def test_options_apply_to_a_sequence_that_is_already_loaded():
    loaded = hbac.load_sequence("three-qubit", TCE, reset="instant")
    by_name = hbac.simulate(TCE, "three-qubit", rounds=4, wait="2 s", steady=True)
    by_object = hbac.simulate(hbac.load_molecule(TCE), loaded, rounds=4, wait=2.0, steady_state=True)
    assert by_object.reached == by_name.reached
    assert by_object.steady_state == by_name.steady_state is not None


def test_predict_takes_text_and_writes_a_folder(tmp_path):
    result = hbac.predict(TCE, time="0.5 min", cool="C1, C2", max_gates=2, spectrometer=FROZEN, out=tmp_path)
    assert result.reached == hbac.predict(hbac.load_molecule(TCE), time=30.0, cool=["C1", "C2"], max_gates=2).reached
    assert hbac.simulate(tmp_path, tmp_path).reached == pytest.approx(result.reached, rel=1e-9)


def test_fit_and_compare_take_names(tmp_path):
    truth = hbac.simulate(hbac.load_molecule(TCE).with_values({"spins.H.T1": "5 s"}), "three-qubit", wait=4, rounds=4)
    rows = (f"{k},{value / truth.molecule.thermal['C1']:.9f}" for k, value in enumerate(truth.rounds["C1"], 1))
    (tmp_path / "data.csv").write_text("\n".join(["round,C1", *rows]))
    result = hbac.fit(TCE, "three-qubit", str(tmp_path / "data.csv"), free="spins.H.T1", wait="4 s", out=tmp_path / "f")
    assert result.fitted["spins.H.T1"].value == pytest.approx(5, rel=1e-3)
    assert pytest.approx(5, rel=1e-3) == hbac.load_molecule(tmp_path / "f").spins["H"].T1
    compared = hbac.compare("chloroform", out=str(tmp_path / "c"))
    assert set(json.loads((tmp_path / "c/result.json").read_text())["protocols"]) == set(compared.protocols)


def test_pulses_and_designs_take_text(tmp_path):
    first = hbac.design_pulse("chloroform", "swap:C,H", "8 ms", tmp_path / "a", iterations=30, starts=1)
    second = hbac.design_pulse("chloroform", "swap:C,H", 8e-3, tmp_path / "b", iterations=30, earlier=tmp_path / "a")
    assert first.pulse.duration == 8e-3
    assert second.worst >= first.worst
    timed = hbac.design_experiment("chloroform", tmp_path / "c", time="2 s", effort=0.02, spectrometer=tmp_path / "a")
    assert timed.sequence.duration(timed.molecule) <= 2
    given = hbac.design_experiment("chloroform", tmp_path / "d", sequence="swap", effort=0.02)
    assert given.simulation.gain > 3


def test_sweep_takes_keys_between_commas():
    vary = {"spins.H.T1": "8s,9s", "spins.H.T2": "1s,2s"}
    result = hbac.sweep("chloroform", vary, together="spins.H.T1, spins.H.T2", workers=1)
    assert [list(point.values.values()) for point in result.points] == [[8, 1], [9, 2]]


def test_operators_take_names_and_carriers_as_text():
    molecule = hbac.load_molecule(TCE)
    carrier = 120e-6 * molecule.field * 42.57748e6 * 0.25145020
    difference = hbac.hamiltonian(TCE, {"C13": "120 ppm"}) - hbac.hamiltonian(molecule, {"13C": carrier})
    assert np.abs(difference.full()).max() < 1e-3
    assert hbac.collapse_operators(TCE) == hbac.collapse_operators(molecule)


def test_a_warning_names_the_callers_line():
    with pytest.warns(hbac.HbacWarning, match="no NOE") as caught:
        hbac.predict("chloroform")
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hbac.predict(TCE, time="20"), 'time is "20", with no unit'),
        (lambda: hbac.predict(TCE, time=[20]), "time must be a number with its unit"),
        (lambda: hbac.predict("trichlorethylene"), "Did you mean trichloroethylene"),
        (lambda: hbac.predict({"name": "x"}), "molecule is a dict"),
        (lambda: hbac.simulate(TCE, None), "sequence is a NoneType"),
        (lambda: hbac.simulate(TCE, "inept", spectrometer="absent.toml"), "absent.toml: there is no such file"),
        (lambda: hbac.simulate(TCE, "inept", rounds=-1), "rounds is -1"),
        (lambda: hbac.design_pulse(TCE, "two_sort", "13 Hz", "unused"), "duration is"),
        (lambda: hbac.hamiltonian(TCE, {"13C": "120"}), "carriers.13C is"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(hbac.InputError, match=message):
        call()
