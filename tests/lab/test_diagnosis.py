"""Faults that the oracle plays, found again from raw folders and from tables."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from faulty_console import KINDS, Console, Fault, random_fault
from oracle import Oracle

import nmr_hbac as hbac
from nmr_hbac.dynamics.evaluation import evaluate
from nmr_hbac.dynamics.quick_engine import QuickEngine
from nmr_hbac.formats.data_file import Measurements
from nmr_hbac.lab.signals import BuildUpModel
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.sample import Member

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

INPUTS = Path(__file__).parents[1] / "inputs"
ACETATE, DESIGN = INPUTS / "dichloroacetate-design", INPUTS / "trichloroethylene-design"
MOLECULE = hbac.load_molecule(DESIGN)
SEQUENCE = hbac.load_sequence(DESIGN, MOLECULE)
_SIMULATED = {}


@pytest.fixture(autouse=True)
def _simulate_once(monkeypatch):
    """Every diagnosis of one design tries the same values first, whatever its data."""
    simulated = BuildUpModel._simulated

    def remembered(model, conditions, sampling):
        key = conditions.molecule.model_dump_json(), str(conditions.setup), model.sequence.rounds, sampling
        if key not in _SIMULATED:
            _SIMULATED[key] = simulated(model, conditions, sampling)
        return _SIMULATED[key]

    monkeypatch.setattr(BuildUpModel, "_simulated", remembered)


def test_nine_in_ten_seeded_faults_are_named(tmp_path):
    found = []
    for seed in range(4 * len(KINDS)):
        fault = random_fault(KINDS[seed % len(KINDS)], MOLECULE, np.random.default_rng(seed))
        data, thermal, _ = Console(MOLECULE, fault, seed).build_up(tmp_path / str(seed), SEQUENCE)
        causes = hbac.fit(MOLECULE, DESIGN, data, thermal=thermal, diagnose=True).to_dict()["causes"]
        found.append((fault.key, [causes[0]["key"], *(one["key"] for one in causes[1:] if one["inseparable"])]))
    assert np.mean([key in named for key, named in found]) >= 0.9, found
    # Naming every cause would pass that too.
    assert np.median([len(named) for _, named in found]) <= 3, found
    assert np.mean([key == named[0] for key, named in found]) >= 0.6, found


def test_a_console_without_a_fault_is_not_blamed(tmp_path):
    for seed in range(4):
        data, thermal, _ = Console(MOLECULE, seed=seed).build_up(tmp_path / str(seed), SEQUENCE)
        result = hbac.fit(MOLECULE, DESIGN, data, thermal=thermal, diagnose=True)
        assert result.diagnosis.causes[0].key == "none"
        assert result.molecule == MOLECULE


@pytest.mark.parametrize(("name", "key", "value"), [("low12", "loss", 0.12), ("carrier-15Hz", "carrier.13C", 15)])
def test_a_loss_and_a_carrier_are_not_blamed_on_t2(name, key, value, cli, tmp_path):
    run = cli("fit", ACETATE, ACETATE, ACETATE / f"{name}.csv", "--free", "spins.CA.T2", "--out", tmp_path, "--json")
    assert "another cause fits as well" in run.err
    assert run.json["rivals"][0]["key"] == key
    assert abs(run.json["rivals"][0]["value"]) == pytest.approx(value, rel=0.1)
    assert re.search("Assumed.*spins.CA.T2", hbac.load_molecule(tmp_path).source)


def test_causes_that_the_data_cannot_tell_apart_get_an_experiment(cli):
    found = cli("fit", ACETATE, ACETATE, ACETATE / "low12.csv", "--diagnose", "--json").json
    named = [one["key"] for one in found["causes"] if one["inseparable"]]
    assert named[0] == "loss"
    assert len(named) > 1
    assert list(found["next_experiment"]["outcomes"]) == named
    assert len(set(found["next_experiment"]["outcomes"].values())) > 1


def exact_data(console, kept=1.0):
    carriers, states = SEQUENCE.carriers(MOLECULE), [None]
    for _ in range(SEQUENCE.rounds):
        states.append(console.play(carriers, SEQUENCE.round, states[-1]))
    rows = [
        (n, i, kept * gain) for i, rho in enumerate(states[1:], 1) for n, gain in console.gains(carriers, rho).items()
    ]
    spins, rounds, values = map(np.array, zip(*rows, strict=True))
    return Measurements(spins, rounds, values, np.full(len(rows), 0.01))


def test_two_faults_are_not_passed_off_as_one():
    data = exact_data(Console(MOLECULE, Fault("spins.H.T1", 1.5)), kept=0.8)
    result = hbac.fit(MOLECULE, DESIGN, data, diagnose=True)
    assert result.to_dict()["together"] == pytest.approx({"loss": 0.2, "spins.H.T1": 1.5}, rel=0.05)
    assert not result.to_dict()["explained"]
    assert result.molecule == MOLECULE


@pytest.mark.parametrize(
    ("fault", "read"),
    [
        (Fault("spins.H.T1", 1.5), lambda out: hbac.load_molecule(out).spins["H"].T1),
        (Fault("phase_sense.13C", -1), lambda out: hbac.load_spectrometer(out).channel("13C").phase_sense),
    ],
)
def test_the_folder_holds_the_corrected_files_and_a_page(fault, read, tmp_path):
    molecule = MOLECULE.model_copy(update={"name": "<script>$x$"})
    hbac.fit(molecule, DESIGN, exact_data(Console(MOLECULE, fault)), diagnose=True, out=tmp_path)
    assert read(tmp_path) == pytest.approx(fault.value, rel=0.01)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert fault.key in page
    assert "<script>" not in page
    assert all((tmp_path / name).is_file() for name in json.loads((tmp_path / "result.json").read_text())["files"])


def test_the_quick_engine_agrees_with_the_oracle_to_four_digits():
    carriers = SEQUENCE.carriers(MOLECULE)
    engine = QuickEngine(spin_system(MOLECULE, carriers), Member({"13C": 0.9, "1H": 0.9}, {}), {}, {})
    expected = Oracle(Console(MOLECULE).data, carriers, b1=0.9).run(SEQUENCE)[:-1]
    assert np.abs(evaluate(engine, SEQUENCE).rounds - expected).max() < 3e-4 * expected.max()
