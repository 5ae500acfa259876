"""`design --use-relaxation`: real pulses for singlet gates, saturation, and the folders that they make."""

import json
import tomllib

import pytest
from support import bonded, molecule, spin

import nmr_hbac as hbac
from nmr_hbac.errors import InputError
from nmr_hbac.model.steps import Crush, Pulse, Saturate, Wait

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")


def test_pulses_pump_the_singlet_and_the_console_reads_the_pairs_sum(cli, tmp_path):
    out = tmp_path / "pair"
    said = cli("design", "carbon-pair", "--use-relaxation", "--effort", 0.1, "--out", out, "--json").json
    thermal, written = said["thermal"]["C1"], tomllib.loads((out / "sequence.toml").read_text())
    steps = written["round"] + written["after"]
    assert {key for step in steps for key in step} == {"wait", "crush", "duration", "shapes"}
    assert said["success"] and said["worst"] > 1.35 * thermal and said["wait_sensitivity"] < 1e-3
    assert said["reached"] == pytest.approx(said["steady_state"]["C1"], rel=0.002)
    assert hbac.simulate(out, out, engine="qutip").reached == pytest.approx(said["reached"], rel=1e-5)
    # The gates of schedule.toml are those that the pulses do.
    assert abs({one["cause"]: one["loss"] for one in said["budget"]}["pulse error"]) < 0.05 * thermal
    assert said["mechanisms"]["by"][0]["mechanism"] == "long-lived singlet order"
    assert "long-lived singlet order" in said["verdict"]
    assert "long-lived singlet order" in (out / "report.html").read_text(encoding="utf-8")

    experiments = cli("export", out, "--format", "bruker", "--json").json["experiments"]
    (reads,) = next(one["reads"] for one in experiments if one["name"] == "hbac")
    assert reads["C1"] == reads["C2"] == pytest.approx(sum(said["final"].values()) / 2 / thermal, rel=0.01)


def test_without_the_option_a_pair_gets_no_singlet_gate(tmp_path):
    design = hbac.design_experiment("carbon-pair", tmp_path / "plain", effort=0.02)
    assert {type(step) for step in design.sequence.steps} == {Wait, Crush, Pulse}
    assert not hbac.load_sequence(tmp_path / "plain" / "schedule.toml", "carbon-pair").uses_relaxation
    assert "--use-relaxation would add" in design.prediction.verdict


def test_saturation_and_a_transfer_pass_the_limit_and_never_the_plain_design(tmp_path):
    """Solomon's gain of γH/γC + 1/2 needs the carbon saturated. The plain plan comes so near that both are designed."""
    pair = bonded("13C", "1H", tumbling="5 ps", length=1.09, J=140)
    plain, wider = (
        hbac.design_experiment(pair, tmp_path / str(option), effort=0.03, use_relaxation=option)
        for option in (False, True)
    )
    assert plain.reached <= wider.reached and wider.simulation.gain == pytest.approx(4.476, rel=0.01)
    assert [isinstance(design.sequence.round[0], Saturate) for design in (plain, wider)] == [False, True]
    assert list(wider.mechanisms.shares) == ["the NOE"]
    assert hbac.export(tmp_path / "True", "bruker").reached == pytest.approx(wider.reached, rel=0.002)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["False", "True"]


def test_saturation_alone_is_a_design_without_pulses(tmp_path):
    """Only the spectator has polarization to give, and no gate may touch it."""
    spins = {"C": spin("13C", "target", "10 s"), "N": spin("15N", "reset", "8 s"), "H": spin("1H", "spectator", "3 s")}
    amine = molecule(spins, {"C H": "140 Hz", "C N": "10 Hz"}).with_values({"couplings.C-H.noe": 1.9})
    with pytest.raises(InputError, match="no gate raises"):
        hbac.design_experiment(amine, tmp_path / "plain", effort=0.01)
    out = tmp_path / "noe"
    design = hbac.design_experiment(amine, out, use_relaxation=True, report=hbac.write_report)
    assert design.simulation.gain == pytest.approx(2.9, rel=0.003) and not design.sequence.pulses
    assert json.loads((out / "result.json").read_text())["success"]
    assert 'id="pulses"' not in (out / "report.html").read_text(encoding="utf-8")
    assert hbac.export(out, "bruker").reached == pytest.approx(design.reached, rel=0.005)


def test_no_design_reaches_the_singlet_of_equivalent_spins(tmp_path):
    for options in ({"use_relaxation": True}, {"sequence": "singlet-pumping"}):
        with pytest.raises(InputError, match="equivalent spins A, B"):
            hbac.design_experiment(bonded(), tmp_path / "none", **options)
