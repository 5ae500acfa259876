"""Singlet pumping, `predict --use-relaxation` and the mechanisms that it names, against closed forms and QuTiP."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import qutip
from support import REFERENCE, bonded

import nmr_hbac as hbac
from nmr_hbac.errors import InputError
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Permute, PermuteEigenstates, Saturate, Wait
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.pairs import near_pairs, told_apart_by
from nmr_hbac.scheduling.populations import Flow, PopulationModel

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
METHYLENE = REFERENCE / "methylene.toml"
GAMMA_RATIO = 42.57748 / 10.70840


def pumped_by_rates(dipolar, leak, wait):
    """The steady gain from the textbook rates between T+, T0, S and T−, in extreme narrowing.

    `dipolar` is 1/T1 of the pair's magnetization. Random fields join the singlet to each triplet level at `leak`/2.
    """
    single, double = dipolar / 5 + leak / 2, 2 * dipolar / 5
    flips = np.array([[0, single, leak / 2, double], [0, 0, leak / 2, single], [0, 0, 0, leak / 2], [0, 0, 0, 0]])
    values, vectors = np.linalg.eigh(flips + flips.T - np.diag((flips + flips.T).sum(axis=0)))
    relax, thermal = vectors * np.exp(values * wait) @ vectors.T, np.array([1.0, 0, 0, -1])
    state = thermal
    for _ in range(300):
        plus, zero, singlet, minus = thermal + relax @ (state - thermal)
        plus, zero, singlet, minus = thermal + relax @ (np.array([singlet, plus, minus, zero]) - thermal)
        state = np.array([zero, minus, plus, singlet])
    plus, zero, singlet, minus = thermal + relax @ (state - thermal)
    return (singlet - minus) / 2


def test_singlet_pumping_tends_to_three_halves_as_the_singlet_lives_longer():
    dipolar, gains = 1.5 / bonded(tumbling="1 ps").spins["A"].t1, []
    for share in (0.1, 0.01, 0.001, 0.0):
        result = hbac.simulate(bonded(tumbling="1 ps", leak=share * dipolar), "singlet-pumping")
        assert result.gain == pytest.approx(pumped_by_rates(dipolar, share * dipolar, result.sequence.waits[0]), 2e-4)
        gains.append(result.gain)
    assert gains == sorted(gains) and gains[0] < 1.2
    assert gains[-1] == pytest.approx(1.5, rel=1e-4)


@pytest.mark.parametrize("engine", ["fast", "qutip"])
def test_each_complete_wait_closes_two_thirds_of_the_gap(engine):
    """The singlet holds (3/2)(1 − 3⁻ⁿ) spacings after n gates, and T− then −1 less a third of that."""
    pair = bonded()
    sequence = hbac.load_sequence("singlet-pumping", pair).with_waits([5000.0] * 2)
    for rounds in (1, 2):
        singlet = 1.5 * (1 - 9.0**-rounds)
        result = hbac.simulate(pair, sequence, engine=engine, rounds=rounds, steady=True)
        assert result.gain == pytest.approx((1 + 4 * singlet / 3) / 2, rel=1e-4)
        assert result.steady_state["A"] == pytest.approx(1.5 * pair.thermal["A"], rel=1e-4)


@pytest.mark.parametrize("gap", [0.0, 3.0])
def test_predict_finds_singlet_pumping_and_its_files_repeat_it(gap, tmp_path):
    pair = bonded(gap=gap, leak=1e-5)
    found = hbac.predict(pair, use_relaxation=True, out=tmp_path / "out")
    assert found.reached > hbac.simulate(pair, "singlet-pumping").reached > 1.48 * pair.thermal["A"]
    for engine in ("fast", "qutip"):
        assert hbac.simulate(tmp_path / "out", tmp_path / "out", engine=engine).reached == pytest.approx(found.reached)
    longer = found.sequence.with_waits(1.0001 * wait for wait in found.sequence.waits)
    assert hbac.simulate(pair, longer).reached == pytest.approx(found.reached, rel=1e-4)
    named = json.loads((tmp_path / "out" / "result.json").read_text())["mechanisms"]
    assert [one["mechanism"] for one in named["by"]] == ["long-lived singlet order"]
    assert named["independent"] == pytest.approx(pair.thermal["A"], rel=0.03)
    # Without a difference between the spins, no pulse reaches the singlet.
    assert any("no pulse can do" in caution for caution in found.cautions) == (not gap)
    assert (found.real_gates.reached > 1.2 * pair.thermal["A"]) == bool(gap)


def test_a_gain_above_three_halves_stands_in_qutip_alone():
    """The gates are built here from the Hamiltonian's own eigenstates, which J > 0 orders as S, then the triplet."""
    pair = bonded(gap=3.0)
    found = hbac.predict(pair, use_relaxation=True, max_gates=2)
    drift, jumps = hbac.hamiltonian(pair), hbac.collapse_operators(pair)
    singlet, zero = (np.r_[0, vector, 0] for vector in np.linalg.eigh(drift.full()[1:3, 1:3])[1].T)
    basis, generator = np.column_stack([np.eye(4)[0], zero, singlet, np.eye(4)[3]]), qutip.liouvillian(drift, jumps)
    maps = {step: (generator * step.duration).expm() for step in found.sequence.steps if isinstance(step, Wait)}
    for gate in found.sequence.gates:
        maps[gate] = qutip.to_super(qutip.Qobj(basis @ basis.conj().T[list(gate.order)], dims=drift.dims))
    state = qutip.tensor(*(qutip.qdiags(pair.populations(name), 0) for name in "AB"))
    for step in (*found.sequence.round * found.sequence.rounds, *found.sequence.after):
        state = maps[step](state) if step != Crush() else state
    reached = qutip.expect(qutip.tensor(qutip.sigmaz(), qutip.qeye(2)), state).real
    assert reached == pytest.approx(found.reached, rel=1e-4) and found.simulation.gain > 1.6


def test_without_the_option_there_are_only_the_old_steps_and_an_offer():
    plain = hbac.predict("carbon-pair")
    assert {type(step) for step in plain.sequence.steps} <= {Wait, Crush, Permute} and not plain.sequence.after
    gain = hbac.predict("carbon-pair", use_relaxation=True).reached / plain.reached - 1
    assert plain.to_dict()["relaxation_would_add"] == pytest.approx(gain, abs=0.01)
    assert "--use-relaxation would add about" in plain.verdict
    longer = plain.sequence.with_waits(1.0001 * wait for wait in plain.sequence.waits)
    assert hbac.simulate("carbon-pair", longer).reached == pytest.approx(plain.reached, rel=0.005)


def test_independent_spins_get_no_offer_and_no_mechanism():
    plain, wider = (hbac.predict("chloroform", use_relaxation=option) for option in (False, True))
    assert (plain.offer, plain.baseline, wider.mechanisms, wider.sequence) == (None, None, None, plain.sequence)


def test_saturating_the_carbon_raises_its_proton_before_the_transfer():
    """Solomon: the proton gains γC/2γH, and the swap passes that on."""
    found = hbac.predict(bonded("13C", "1H", tumbling="1 ps", length=1.09, J=140), use_relaxation=True)
    assert found.simulation.gain == pytest.approx(GAMMA_RATIO + 0.5, rel=2e-3)
    assert [step.spins for step in found.sequence.steps if isinstance(step, Saturate)] == [("A",)]
    assert list(found.mechanisms.shares) == ["the NOE"]
    assert found.mechanisms.excess == pytest.approx(0.5 / GAMMA_RATIO, rel=0.02)


@pytest.mark.parametrize("tumbling", ["10 ps", "8 ns"])
def test_the_negative_noe_of_nitrogen_is_left_alone(tumbling):
    amide = bonded("15N", "1H", tumbling=tumbling, length=1.02, J=-92)
    found = hbac.predict(amide, use_relaxation=True)
    assert found.reached == pytest.approx(amide.thermal["B"], rel=1e-4) and not found.mechanisms


@pytest.mark.parametrize("goal", [{"time": "20 s"}, {"rounds": 3}, {"snr": True}])
def test_the_option_keeps_to_the_goal_and_never_loses(goal):
    plain, wider = (hbac.predict("carbon-pair", use_relaxation=option, max_gates=3, **goal) for option in (False, True))
    if "snr" in goal:
        assert wider.goal_fields["snr"]["gain"] >= plain.goal_fields["snr"]["gain"]
        return
    assert wider.reached > 1.1 * plain.reached
    assert wider.sequence.duration(wider.molecule) <= 20 if "time" in goal else wider.sequence.rounds == 3


def test_methylene_gains_by_the_noe_and_cross_correlation_and_keeps_its_protons_alike():
    plain, wider = (hbac.predict(METHYLENE, use_relaxation=option, max_gates=2) for option in (False, True))
    thermal, shares = plain.molecule.thermal["CO"], plain.mechanisms.shares
    assert plain.mechanisms.independent / thermal == pytest.approx(7.48, abs=0.03)
    assert list(shares)[:2] == ["the NOE", "cross-correlation"]
    assert plain.mechanisms.independent * (1 + shares["the NOE"]) / thermal == pytest.approx(8.12, abs=0.05)
    assert wider.reached > plain.reached
    assert not any(told_apart_by(spin_system(wider.molecule), gate) for gate in wider.sequence.gates)


def test_a_saturated_wait_on_populations_is_that_of_the_lindblad_engine():
    model, held = PopulationModel(spin_system(hbac.load_molecule(METHYLENE))), ("H1", "H2")
    state, costate = model.start()[:, None], model.observable(["CO"])[:, None]
    assert model.wait(2.0, held) @ state == pytest.approx(model.step(Saturate(held, 2.0)) @ state, abs=1e-5)
    slope = costate.T @ (model.wait(2.001, held) - model.wait(1.999, held)) @ state / 0.002
    assert costate.T @ model.velocity(2.0, Flow(state, state, costate), held) == pytest.approx(slope, rel=1e-4)


def test_in_slow_tumbling_the_waits_follow_the_pairs_sum_and_not_its_flip_flops():
    """Each proton's own T1 is then over a hundred times shorter than that of the pair's magnetization."""
    pair = bonded("1H", "1H", tumbling="10 ns", length=1.78, J=-15)
    assert hbac.simulate(pair, "singlet-pumping").gain == pytest.approx(1.5, rel=2e-4)
    found = hbac.predict(pair, use_relaxation=True, max_gates=2)
    assert found.simulation.gain > 1.495 and max(found.sequence.waits) > 100 * pair.spins["B"].t1


def test_gates_on_a_pair_make_no_coherence_beside_a_spectator():
    spectator = {"isotope": "1H", "role": "spectator", "T1": "inf s"}
    data = bonded(gap=5.0).to_dict()
    couplings = [*data["couplings"], {"spins": ["A", "X"], "J": "8 Hz"}]
    three = Molecule.from_dict(data | {"spins": data["spins"] | {"X": spectator}, "couplings": couplings})
    assert near_pairs(spin_system(three)) == (("A", "B"),)
    state = hbac.simulate(three, Sequence((PermuteEigenstates((2, 1, 0, 3), (("A", "B"),)),))).state
    drift = hbac.hamiltonian(three)
    assert qutip.commutator(drift, state).norm() < 1e-4 * drift.norm() * three.thermal["A"]
    assert not math.isclose(
        state[0, 0].real, np.prod([three.populations(name)[0] for name in three.spins]), rel_tol=1e-7
    )


@pytest.mark.parametrize(
    ("molecule", "pairs", "message"),
    [
        ("trichloroethylene", '[["C1", "H"]]', "two spins 1/2 of one isotope"),
        ("trichloroethylene", '[["C1"]]', "two spins 1/2 of one isotope"),
        ("trichloroethylene", '[["C1", "C1"]]', "no spin named twice"),
        ("trichloroethylene", "[]", "needs pairs"),
        ("trichloroethylene", '[["C1", "C3"]]', "not a spin"),
        ("malonyl", '[["H", "Cm"]]', "Use permute"),
    ],
)
def test_a_bad_pair_is_refused(molecule, pairs, message, tmp_path):
    (tmp_path / "s.toml").write_text(f"round = [{{ permute_eigenstates = {list(range(8))}, pairs = {pairs} }}]")
    with pytest.raises(InputError, match=message):
        hbac.load_sequence(tmp_path / "s.toml", molecule)


def test_singlet_pumping_needs_a_pair_and_is_compared_by_its_last_gate():
    with pytest.raises(InputError, match="nearly equivalent pair"):
        hbac.load_sequence("singlet-pumping", "trichloroethylene")
    result = hbac.simulate("carbon-pair", "singlet-pumping")
    assert hbac.compare("carbon-pair").protocols["singlet-pumping"].waits.reached == pytest.approx(result.reached)
    assert hbac.simulate("carbon-pair", replace(result.sequence, after=())).gain < 1.2 < 1.45 < result.gain
