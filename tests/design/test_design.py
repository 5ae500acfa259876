import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from oracle import Oracle, system
from support import REFERENCE, molecule, spin

from nmr_hbac.design.designer import design_experiment
from nmr_hbac.design.pulse_problem import regret
from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Crush, Swap, Wait

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

PAIR = molecule({"C": spin("13C", "target", "40 s", T2="2 s"), "H": spin("1H", "reset", "1 s")}, {"C H": "150 Hz"})
QUICK = {"effort": 0.05}


def test_trichloroethylene_by_an_independent_simulation_of_the_files(cli, tmp_path):
    out = tmp_path / "tce"
    said = cli("design", REFERENCE / "trichloroethylene.toml", "--effort", 0.3, "--out", out, "--json").json
    assert json.loads((out / "result.json").read_text()) == {"format": 1} | said
    steps = tomllib.loads((out / "sequence.toml").read_text())["round"]
    assert {key for step in steps for key in step} == {"wait", "crush", "duration", "shapes"}

    spins = load_molecule(out)
    sequence, thermal = load_sequence(out, spins), said["thermal"]["C1"]
    table = {n: (s.isotope, s.role, s.T1, {"T2": s.T2, "shift": spins.shift(n)}) for n, s in spins.spins.items()}
    data = system(table, {" ".join(c.spins): {"J": c.J} for c in spins.couplings}, field=spins.field)
    low, nominal, high = (Oracle(data, sequence.carriers(spins), b1=b1).run(sequence)[-1, 0] for b1 in (0.95, 1, 1.05))
    assert said["reached"] == pytest.approx(nominal, rel=1e-5)
    assert nominal > 5.14 * thermal
    assert min(low, high) >= said["worst"] * (1 - 1e-5) > 5.10 * thermal
    assert said["reached"] == pytest.approx(said["steady_state"]["C1"], rel=0.002)
    assert sum(entry["loss"] for entry in said["budget"]) == pytest.approx(said["limit"] - said["worst"])
    assert said["success"]
    assert said["qutip"]["difference"] < 1e-5
    longer = sequence.mapped(lambda step: Wait(step.duration * 1.0001) if isinstance(step, Wait) else step)
    assert simulate(spins, longer).reached == pytest.approx(nominal, rel=0.005)


def test_a_spin_one_scratch_beats_a_plain_transfer(tmp_path):
    spins = molecule(
        {
            "C": spin("13C", "target", "99 s", T2="9 s"),
            "D": spin("2H", "scratch", "60 s", T2="9 s"),
            "H": spin("1H", "reset", "2 s"),
        },
        {"C D": "300 Hz", "C H": "400 Hz"},
    )
    steady = Spectrometer.from_dict({"channels": {name: {"max_rf": "3 kHz"} for name in ("13C", "2H", "1H")}})
    result = design_experiment(spins, tmp_path / "d", spectrometer=steady, max_pulses=1, effort=0.1)
    assert len(result.sequence.pulses) == 1
    assert result.reached > 0.9 * result.prediction.reached > 2 * spins.thermal["H"]


def test_endor_circuit_cools_past_the_electron(tmp_path):
    spins = load_molecule("malonyl-endor").with_values({"spins.e.T2star": "5 us", "orientation.spread": "0 deg"})
    result = design_experiment(spins, tmp_path / "d", rounds=9, **QUICK)
    assert any(pulse.frequency for pulse in result.sequence.pulses)
    assert result.reached > 1.8 * spins.thermal["e"]
    assert simulate(load_molecule(tmp_path / "d"), load_sequence(tmp_path / "d", spins)).reached == pytest.approx(
        result.reached
    )


def test_a_register_that_saturates_still_gets_its_circuit(tmp_path):
    spins = load_molecule("nv-centre").with_values({"spins.e.T2star": "400 us"})
    result = design_experiment(spins, tmp_path / "d", **QUICK)
    assert result.reached > 0.95 > result.prediction.bounds["transfer"]


def test_console_limits_and_no_gradients(tmp_path):
    channel = {"max_rf": "2 kHz", "raster": "7 us", "max_slices": 90}
    console = Spectrometer.from_dict({"gradients": False, "channels": {"1H": channel, "13C": channel}})
    result = design_experiment(PAIR, tmp_path / "d", spectrometer=console, time=3.0, **QUICK)
    assert Crush() not in result.sequence.steps
    assert result.sequence.duration(PAIR) <= 3
    assert result.reached == pytest.approx(PAIR.thermal["H"], rel=0.02)
    for pulse in result.sequence.pulses:
        for drive in pulse.shapes.values():
            ticks = pulse.duration / len(drive.field) / 7e-6
            assert ticks == pytest.approx(round(ticks))
            assert len(drive.field) <= 90
            assert np.abs(drive.field).max() <= 2e3


def test_a_users_protocol_keeps_its_waits_and_gates(tmp_path):
    protocol = Sequence(before=(Swap(("C", "H")),), round=(Wait(0.7), Swap(("C", "H"))), rounds=3)
    result = design_experiment(PAIR, tmp_path / "d", sequence=protocol, effort=0.2)
    assert (result.sequence.rounds, result.sequence.round[0], len(result.sequence.pulses)) == (3, Wait(0.7), 1)
    for name, values in simulate(PAIR, protocol).rounds.items():
        assert result.simulation.rounds[name] == pytest.approx(values, rel=0.03)
    with pytest.raises(InputError, match="sort"):
        design_experiment(PAIR, tmp_path / "e", sequence=load_sequence("ppa", PAIR, reset="waits"))


def test_interrupted_design_resumes_and_a_moved_shift_is_redesigned(tmp_path):
    stages = []

    def interrupt(what, fraction):
        if what.startswith("refining"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        design_experiment(PAIR, tmp_path / "d", progress=interrupt, **QUICK)
    assert not (tmp_path / "d").exists()
    first = design_experiment(PAIR, tmp_path / "d", progress=lambda what, _: stages.append(what), **QUICK)
    assert any("resuming" in what for what in stages)
    assert [path.name for path in tmp_path.iterdir()] == ["d"]

    moved = PAIR.with_values({"spins.C.shift": "900 Hz"})
    assert simulate(moved, first.sequence).reached < 0.8 * first.reached
    second = design_experiment(
        moved, tmp_path / "e", earlier=tmp_path / "d", progress=lambda what, _: stages.append(what), **QUICK
    )
    assert second.reached > 0.99 * first.reached
    assert not any("trying" in what for what in stages)


def test_a_failed_design_says_so(tmp_path):
    brief = Spectrometer.from_dict({"channels": {"1H": {"max_rf": "5 kHz", "max_duration": "1 ms"}}})
    with pytest.warns(HbacWarning, match="falls short"):
        result = design_experiment(PAIR, tmp_path / "d", spectrometer=brief, rounds=1, **QUICK)
    assert not result.to_dict()["success"]
    assert "max_duration" in result.verdict
    assert "NOT" in replace(result, confirmation=result.confirmation._replace(difference=0.1)).confirmed


def test_a_folder_with_content_is_left_alone(cli, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    run = cli("design", "trichloroethylene", "--out", tmp_path)
    assert (run.status, "--force" in run.err, [path.name for path in tmp_path.iterdir()]) == (2, True, ["notes.txt"])


def test_regret_is_the_worth_less_a_constant_and_never_negative():
    random = np.random.default_rng(0)
    worth = random.normal(size=(6, 6))
    costs = regret(worth)
    totals = [(worth + costs)[range(6), random.permutation(6)].sum() for _ in range(20)]
    assert np.ptp(totals) < 1e-12
    assert costs.min() >= 0
    assert costs.min(axis=0) == pytest.approx(0, abs=1e-12)


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
def test_a_design_of_one_gate_stays_one_when_it_is_continued(tmp_path):
    frozen = load_molecule("chloroform").with_values({"spins.H.T1": "inf s"})
    first = design_experiment(frozen, tmp_path / "first", effort=0.02)
    again = design_experiment(frozen, tmp_path / "again", effort=0.02, earlier=tmp_path / "first")
    assert again.sequence.rounds == first.sequence.rounds == 1
    assert again.reached == pytest.approx(frozen.thermal["H"], rel=0.03)
