"""Many rounds and their steady state, against closed forms and against the steps written out."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Oracle, system, table
from scipy.constants import h, k
from scipy.linalg import null_space
from support import INPUTS

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import HbacWarning
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Drive, Permute, Pulse, Refresh, Rotate, Saturate, Sort, Swap, Wait

ENGINES = pytest.mark.parametrize("engine", ["fast", "qutip"])


def pair(carbon=40.0, proton=3.0, **keys):
    spins = {"C": ("13C", "target", carbon, keys), "H": ("1H", "reset", proton)}
    return Molecule.model_validate(system(spins, {"C H": {"J": 200}}))


@ENGINES
def test_a_nucleus_recovers_beside_a_fully_polarized_electron(engine):
    centre = load_molecule("nv-centre")
    sequence = Sequence([Refresh(), Wait(1e-4)], 2000, before=[Saturate((centre.target,))])
    result = simulate(centre, sequence, engine=engine, steady_state=True, whole_line=False)
    # The carbon tends to the Boltzmann state of its splitting, which the hyperfine coupling widens in m = −1. The
    # pump leaves 5 % there, and the electron's T1 brings back 0.45 % on average.
    settled = np.tanh(h * (10.7084e6 * 0.54 + 0.0545 * 414e3) / (2 * k * 298))
    assert result.reached == pytest.approx(-np.expm1(-0.02) * settled, rel=1e-4)
    assert result.steady_state[centre.target] == pytest.approx(settled, rel=1e-4)


@ENGINES
def test_a_slow_nucleus_recovers_beside_fast_gates(engine):
    radical = load_molecule(INPUTS / "slow-nucleus.toml")
    sequence = Sequence([Wait(1e-4), Swap(("H", "e"))], 100_000, before=[Saturate(("C",))])
    result = simulate(radical, sequence, engine=engine, steady_state=True)
    assert result.gain == pytest.approx(-np.expm1(-1), rel=1e-5)
    assert result.steady_state["C"] == pytest.approx(radical.thermal["C"], rel=1e-5)


@ENGINES
@pytest.mark.parametrize("wait", [1e-3, 1e-6, 1e-8, 1e-10, 1e-12, 1e-15])
def test_the_steady_state_of_resets_is_thermal_however_short_the_round(engine, wait):
    molecule = load_molecule("trichloroethylene")
    sequence = Sequence([Refresh(), Wait(wait)], 200_000, start="mixed")
    result = simulate(molecule, sequence, engine=engine, steady_state=True)
    assert result.steady_state == pytest.approx(molecule.thermal, rel=1e-5)


@pytest.mark.parametrize("wait", [1e-6, 1e-9, 1e-14])
def test_a_fast_swap_settles_at_the_mean_that_the_rates_weigh(wait):
    molecule = pair()
    steady = simulate(molecule, Sequence([Swap(("C", "H")), Wait(wait)]), steady_state=True).steady_state
    mean = (molecule.thermal["C"] / 40 + molecule.thermal["H"] / 3) / (1 / 40 + 1 / 3)
    assert list(steady.values()) == pytest.approx([mean, mean], rel=1e-5)


@pytest.mark.parametrize("wait", [1e-7, 1e-13])
def test_a_short_round_keeps_what_is_conserved(wait):
    spins = {"A": ("13C", "target", np.inf), "B": ("1H", "scratch", 0.07), "e": ("e", "reset", 2e-4)}
    molecule = Molecule.model_validate(system(spins, {"e A": {"A": 3e7}, "e B": {"A": -5e7}}, 0.35, 5.0))
    sequence = Sequence([Wait(wait), Refresh()], before=[Swap(("A", "B"))])
    thermal, steady = molecule.thermal, simulate(molecule, sequence, steady_state=True).steady_state
    assert steady == pytest.approx(thermal | {"A": thermal["B"]}, rel=1e-5)


def test_a_short_round_with_coherences_against_the_dense_fixed_point():
    spins = {
        "C": ("13C", "target", 1.85, {"T2": 0.185, "shift": -450}),
        "R": ("13C", "reset", 0.27, {"T2": 0.0085, "shift": 431}),
    }
    data, steps = system(spins, {"C R": {"J": 95}}, temperature=0.06), [Wait(7e-8), Permute((2, 1, 0, 3))]
    oracle = Oracle(data)
    wait, gate = map(oracle.map, steps)
    matrix = np.array([gate(wait(unit.reshape(4, 4))).ravel() for unit in np.eye(16, dtype=complex)]).T
    state = null_space(matrix - np.eye(16), rcond=1e-12).reshape(4, 4)
    sequence = Sequence(steps, before=[Permute((2, 3, 1, 0))])
    steady = simulate(Molecule.model_validate(data), sequence, steady_state=True).steady_state
    assert list(steady.values()) == pytest.approx(oracle.read(state / state.trace()), rel=1e-6)


@pytest.mark.parametrize("turns", [1, 2, 8])
def test_relaxation_within_very_short_pulses_adds_up_rightly(turns):
    molecule = pair(carbon=400.0, proton=np.inf, T2=20.0).with_values({"couplings.C-H.J": 1e-6})
    turn = Pulse(1e-6, {"13C": Drive([1], turns * 1e6)})
    # Over a whole turn the spin spends half its time across the field, and what T1 brings back cancels.
    result = simulate(molecule, Sequence([turn], 2_000_000))
    assert result.gain == pytest.approx(np.exp(-2 * (1 / 400 + 1 / 20) / 2), rel=1e-4)


@ENGINES
@pytest.mark.parametrize(
    ("molecule", "steps"),
    [
        (pair(), [Swap(("C", "H"))]),
        (pair(), [Rotate("13C", 0.01)]),
        (pair(), [Permute((1, 2, 0, 3)), Crush()]),
        (pair(np.inf, np.inf), [Swap(("C", "H")), Wait(1.0)]),
        (pair(np.inf), [Permute((2, 3, 0, 1)), Wait(1.0)]),
        (pair(np.inf), [Permute((2, 3, 0, 1)), Wait(1e-13)]),
    ],
)
def test_rounds_that_never_settle_have_no_steady_state(engine, molecule, steps):
    with pytest.warns(HbacWarning, match="never settle"):
        result = simulate(molecule, Sequence(steps), engine=engine, steady_state=True)
    assert (result.steady_state, result.settles) == (None, False)


def test_one_relaxing_spin_damps_a_swap_of_very_short_rounds():
    molecule = pair(np.inf)
    steady = simulate(molecule, Sequence([Swap(("C", "H")), Wait(1e-13)]), steady_state=True).steady_state
    assert steady["C"] == pytest.approx(molecule.thermal["H"], rel=1e-5)


def test_a_lasting_coherence_that_no_polarization_shows_is_settled_until_it_is_read():
    molecule, tip = pair(np.inf, np.inf), Rotate("13C", 1.0)
    sequence = Sequence([Wait(0.0123)], before=[tip])
    assert simulate(molecule, sequence, steady_state=True).steady_state["C"] == pytest.approx(
        np.cos(1) * molecule.thermal["C"]
    )
    with pytest.warns(HbacWarning, match="never settle"):
        assert simulate(molecule, replace(sequence, after=[tip]), steady_state=True).steady_state is None


def test_a_sort_that_drifts_below_the_rounding_is_not_taken_for_steady():
    with pytest.warns(HbacWarning, match="no steady state was found"):
        assert simulate(pair(), Sequence([Sort(), Wait(1e-14)], start="mixed"), steady_state=True).steady_state is None


def test_a_slow_spectator_recovers_over_many_rounds_of_sort():
    spins = {"C": ("13C", "target", np.inf), "H": ("1H", "reset", np.inf), "N": ("15N", "spectator", 1e6)}
    molecule = Molecule.model_validate(system(spins, {"C H": {"J": 200}, "C N": {"J": 5}}))
    result = simulate(molecule, Sequence([Refresh(), Sort(), Wait(1e-5)], 2000, start="mixed"))
    assert result.final["N"] / molecule.thermal["N"] == pytest.approx(2e-8, rel=1e-2)


def test_the_command_says_that_a_swap_never_settles(cli, tmp_path):
    (tmp_path / "exchange.toml").write_text('round = [{ swap = ["C", "H"] }]')
    run = cli("simulate", "chloroform", tmp_path / "exchange.toml", "--steady", "--json")
    assert (run.json["steady_state"], run.json["settles"]) == (None, False)
    assert "never settle" in run.err
    assert "do not settle" in cli("simulate", "chloroform", tmp_path / "exchange.toml").out


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def experiments(draw):
    radical, spins = draw(st.booleans()), {}
    for name, role in ("A", "target"), ("B", "scratch"), ("R", "reset"):
        electron = radical and role == "reset"
        t1 = draw(decades(-6, -3) if electron else decades(-3, 4) | st.just(np.inf))
        keys = {"T2": t1 * draw(decades(-2, 0)), "shift": draw(st.floats(-2e3, 2e3))}
        keys |= draw(st.just({}) | st.floats(-0.95, 0.95).map(lambda value: {"polarization": value}))
        spins[name] = ("e" if electron else draw(st.sampled_from(["13C", "1H", "15N"])), role, t1, keys)
    hyperfine = {"R A": {"A": 2.9e7, "B": draw(st.sampled_from([0, 1.7e6]))}, "R B": {"A": -7.6e7}}
    couplings = hyperfine if radical else {"A B": {"J": 60}, "B R": {"J": -140}}
    data = system(spins, couplings, 0.35 if radical else 11.7, draw(decades(-2, 2.5)))
    gate = st.permutations(range(8)).map(lambda order: Permute(tuple(order)))
    wait = decades(-9, -4 if radical else 0).map(Wait)
    others = st.lists(gate | wait | st.sampled_from([Refresh(), Crush(), Rotate(spins["R"][0], 0.3)]), max_size=3)
    start = draw(st.sampled_from(["thermal", "mixed"]))
    return data, Sequence([draw(wait), *draw(others)], draw(st.integers(100, 1500)), [draw(gate)], start=start)


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
@given(experiments())
def test_many_rounds_equal_the_steps_written_out(experiment):
    data, sequence = experiment
    molecule = Molecule.model_validate(data)
    many = simulate(molecule, sequence)
    once = simulate(molecule, replace(sequence, before=sequence.before + sequence.round * sequence.rounds, rounds=0))
    largest = max(map(abs, molecule.thermal.values()))
    assert many.final == pytest.approx(once.final, rel=1e-5, abs=1e-8 * largest)
    assert np.abs(table(many) - Oracle(data).run(sequence)).max() < 1e-5 * largest + 1e-11
