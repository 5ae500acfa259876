"""What a prediction never falls below, and what it says beside its figure."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from oracle import Oracle, system
from support import INPUTS, molecule, spin

from nmr_hbac.design.designer import design_experiment
from nmr_hbac.formats.molecule_file import load_molecule, molecule_text
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.scheduling.prediction import predict

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

TCE = load_molecule("trichloroethylene")


def cautioned(prediction):
    return [caution for caution in prediction.cautions if "realistic length" in caution]


@pytest.mark.parametrize(("name", "least"), [("negative-target", 0.2), ("cold-target", 0.9)])
def test_a_polarized_target_loses_nothing_and_the_files_agree(cli, tmp_path, name, least):
    said = cli("predict", INPUTS / f"{name}.toml", "--out", tmp_path / "p", "--json").json
    assert said["reached"] >= least * (1 - 1e-9)
    again = cli("simulate", tmp_path / "p", tmp_path / "p", "--engine", "qutip", "--json").json
    assert again["reached"] == pytest.approx(said["reached"], rel=1e-9)


@pytest.mark.parametrize("goal", [{}, {"rounds": 2}, {"time": 1e-3}, {"roles": "auto"}, {"max_gates": 1}])
@pytest.mark.parametrize("frozen", [["H"], ["C1", "C2", "H"]])
def test_spins_that_never_relax_still_give_one_swap(frozen, goal):
    result = predict(TCE.with_values({f"spins.{name}.T1": "inf s" for name in frozen}), **goal)
    assert result.simulation.gain == pytest.approx(42.57748 / 10.7084, rel=1e-6)
    assert result.sequence.rounds == goal.get("rounds", 1)
    assert result.by_gates == {1: pytest.approx(result.reached)}


def test_a_transfer_between_equivalent_spins_comes_with_a_caution():
    spins = {"A": spin("13C", "target"), "B": spin("13C", "reset", polarization=0.3, count=2)}
    result = predict(molecule(spins, {"A B": "50 Hz"}))
    assert result.reached >= 0.3 * (1 - 1e-9)
    assert any("tell apart A, B" in caution for caution in result.cautions)


def test_a_weak_pump_is_repeated_before_a_single_transfer():
    pump = {"method": "optical", "duration": "1 us", "polarization": -0.8, "efficiency": 0.3}
    spins = {"C": spin("13C", "target", "1 ms"), "P": spin("31P", "reset", "inf s", pump=pump)}
    assert predict(molecule(spins, {"C P": "50 Hz"})).reached == pytest.approx(0.8, rel=1e-4)


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def systems(draw, steps=(0, 900)):
    roles = ["target", *draw(st.lists(st.sampled_from(["scratch", "reset", "spectator"]), max_size=1)), "reset"]
    radical, spins = draw(st.booleans()), {}
    for k, role in enumerate(roles):
        isotope = draw(st.sampled_from(["13C", "15N", "1H", *["2H"] * (k > 0 and not radical)]))
        isotope = "e" if radical and k == len(roles) - 1 else isotope
        t1 = draw((decades(-6, -2) if isotope == "e" else decades(-3, 4)) | st.just(np.inf))
        keys = {"T2": t1 * draw(decades(-3, 0)), "shift": k * draw(st.sampled_from(steps))}
        if isotope != "2H" and draw(st.booleans()):
            keys["polarization"] = draw(st.floats(-0.95, 0.95).filter(lambda value: abs(value) > 1e-6))
        spins[f"S{k}"] = (isotope, role, t1, keys)
    last = len(roles) - 1
    couplings = {
        f"S{last} S{k}": {"A": 1e6 + 5e7 * k, "B": 1e5} if radical else {"J": draw(st.floats(5, 200)) * (-1) ** k}
        for k in range(last)
    }
    return system(spins, couplings, 0.35 if radical else draw(decades(-2, 1.3)), draw(decades(-2, 2.5)))


@given(systems(), st.sampled_from([{}, {}, {"rounds": 3}, {"time": 0.5}]))
def test_never_below_doing_nothing_or_a_plain_transfer(data, goal):
    result, oracle = predict(Molecule.model_validate(data), **goal), Oracle(data)
    target, *others = oracle.sites
    for reset in (site for site in others if site["role"] == "reset"):
        smaller, larger = np.sort(np.kron(target["thermal"], reset["thermal"])).reshape(2, -1)
        assert result.reached >= (larger - smaller).sum() * (1 - 1e-6)
    assert result.reached >= abs(np.diff(target["thermal"])[0]) * (1 - 1e-6)
    assert result.real_gates.reached + abs(result.molecule.thermal["S0"]) * (1 + 1e-6) >= 0
    assert result.real_gates.reached <= result.reached


@settings(max_examples=12, phases=[Phase.generate])
@given(systems(steps=[9000]))
def test_signal_to_noise_is_never_below_a_plain_scan_or_transfer(data):
    against = predict(Molecule.model_validate(data), snr=True).to_dict()["snr"]["against"]
    assert all(against[name] is None or against[name] > 0.98 for name in ("pulse", "transfer"))


@pytest.mark.parametrize("field", ["6.5 mT", "1 mT"])
def test_sensitivities_do_not_depend_on_the_size_of_the_polarization(field):
    cold, warm, hot = (
        predict(TCE.with_values({"field": field, "temperature": kelvin})).sensitivity for kelvin in (0.03, 298, 1e4)
    )
    assert warm == pytest.approx(cold, abs=2e-3)
    assert hot == pytest.approx(cold, abs=2e-3)
    assert warm["spins.H.T2"] == pytest.approx(0, abs=1e-6)
    assert warm["spins.H.T1"] == pytest.approx(-0.15, abs=0.01)


def test_the_verdict_separates_the_bath_from_one_unitary():
    fluorines = predict(load_molecule(INPUTS / "c2f3i.toml"))
    assert fluorines.reached == pytest.approx(1.5 * fluorines.molecule.thermal["F1"], rel=1e-6)
    assert "by 50%, but the bath adds nothing" in fluorines.verdict
    assert "by 37%, all of it from the bath" in predict(TCE).verdict
    spins = {"C": spin("13C", "target", "inf s"), **{f"H{k}": spin("1H", "reset", shift=f"{k} kHz") for k in (1, 2, 3)}}
    both = predict(
        molecule(spins | {"N": spin("15N", "scratch", "inf s")}, {f"C {n}": "90 Hz" for n in [*spins, "N"][1:]})
    )
    assert (
        f"could give 50% (the Sørensen bound), and the bath adds {both.reached / both.bounds['sorensen'] - 1:.0%}"
        in (both.verdict)
    )


def test_gates_far_longer_than_t2_get_a_caution():
    result = predict(TCE.with_values({"couplings.C1-C2.J": "0.001 Hz", "couplings.C1-H.J": "0 Hz"}))
    assert "500 s to 1000 s, and T2 is 1.1 s for C1" in cautioned(result)[0]
    assert "Caution" in result.verdict
    assert result.to_dict()["real_gates"]["reached"] == pytest.approx(TCE.thermal["C1"], rel=1e-3)


def test_the_estimate_for_real_gates_is_near_a_design(small_design):
    assert small_design.prediction.real_gates.reached == pytest.approx(small_design.reached, rel=0.03)
    assert not cautioned(small_design.prediction)
    assert not cautioned(predict(TCE))


def test_signal_to_noise_is_compared_with_a_transfer_and_the_noe():
    spins = {"C": spin("13C", "target", "20 s"), "H": spin("1H", "reset", "2 s")}
    result = predict(molecule(spins, {"C H": {"J": "150 Hz", "noe": 1.5}}), snr=True)
    snr, ratio = result.to_dict()["snr"], 42.57748 / 10.7084
    # Held saturated, the protons raise the carbon's goal to 1 + η and leave its rate alone.
    assert snr["gain"] / snr["against"]["noe"] == pytest.approx(2.5, rel=1e-4)
    assert snr["gain"] / snr["against"]["transfer"] == pytest.approx(ratio * 10**0.5, rel=0.02)
    assert "does not beat a plain transfer" in result.verdict


def test_a_design_plays_one_gate_where_rounds_would_lose(tmp_path):
    design = design_experiment(TCE.with_values({"spins.H.T1": "inf s"}), tmp_path / "design", effort=0.03)
    # One perfect swap gives the proton's 3.976, and rounds of gates only half of it.
    assert 3.7 < design.simulation.gain < 3.976
    assert not design.problems


def test_a_pure_reset_has_no_gap_and_no_temperature(cli, tmp_path):
    (tmp_path / "pure.toml").write_text(molecule_text(TCE.with_values({"spins.H.polarization": 1})))
    said = cli("limit", tmp_path / "pure.toml", "--json").json
    assert [said[key] for key in ("limit", "gap", "log_gap", "steady_temperature")] == [1, 0, None, 0]
    assert cli("limit", tmp_path / "pure.toml").status == 0
