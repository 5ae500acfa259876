"""The dense simulator of oracle.py against closed forms. Of the package, only the steps are used."""

import numpy as np
import pytest
from oracle import ISOTOPES, Oracle, spin_matrices, system
from scipy.constants import h, k
from scipy.linalg import expm

from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Compress, Crush, Rotate, Saturate, Swap, TwoSort, Wait

X, Y, Z = spin_matrices(0.5)


def lone(isotope, T1, temperature=298.0, **keys):
    return system({"I": (isotope, "target", T1, keys)}, {}, temperature=temperature)


def pair(first, second, coupling, count=1):
    return system({"I": (first, "target", 2.0), "S": (second, "reset", 0.5, {"count": count})}, {"I S": coupling})


def gamma(isotope):
    return ISOTOPES[isotope][0]


def decay(oracle, operator, time):
    """What is left of an operator after a wait."""
    return np.vdot(operator, oracle.map(Wait(time))(operator)) / np.vdot(operator, operator)


@pytest.mark.parametrize(("first", "second"), [("13C", "1H"), ("15N", "1H"), ("15N", "e")])
def test_cross_relaxation_follows_solomons_equations(first, second):
    w0, w2, time = 0.03, 0.17, 0.7
    oracle = Oracle(pair(first, second, {"W0": w0, "W2": w2}) | {"temperature": 3e4 if second == "e" else 298})
    thermal, signs = oracle.read(oracle.start()), np.sign([gamma(first), gamma(second)])
    physical = expm(-np.array([[1 / 2.0, w2 - w0], [w2 - w0, 1 / 0.5]]) * time) @ (signs * thermal * [0, -2])
    reached = oracle.run(Sequence([Rotate(second, np.pi), Wait(time)]))[-1]
    assert reached - thermal == pytest.approx(signs * physical, rel=1e-5)


@pytest.mark.parametrize(("isotope", "expected"), [("13C", 2.988), ("15N", -3.931)])
def test_purely_dipolar_relaxation_gives_the_full_overhauser_effect(isotope, expected):
    oracle = Oracle(pair(isotope, "1H", {"J": 90, "W0": 0.05, "W2": 0.3}))
    gain = oracle.run(Sequence([Saturate(("S",), 60.0)]))[-1] / oracle.read(oracle.start())
    assert gain == pytest.approx([expected, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("isotope", "noe", "count"), [("13C", 1.2, 1), ("13C", 1.2, 2), ("15N", -3.0, 1), ("1H", -0.4, 1)]
)
def test_saturation_builds_up_the_stated_noe_with_the_stated_t1(isotope, noe, count):
    oracle = Oracle(pair(isotope, "1H", {"noe": noe}, count))
    gain = oracle.run(Sequence([Saturate(("S",), 1.5)]))[-1, 0] / oracle.read(oracle.start())[0]
    assert gain == pytest.approx(1 + noe * (1 - np.exp(-1.5 / 2.0)), rel=1e-6)


@pytest.mark.parametrize("isotope", ["2H", "23Na"])
@pytest.mark.parametrize("relaxation", ["random-field", "quadrupolar"])
def test_t1_and_t2_are_as_stated_above_spin_one_half(isotope, relaxation):
    oracle = Oracle(lone(isotope, 2.0, T2=0.8, relaxation=relaxation))
    x, _, z = oracle.total(isotope)
    assert [decay(oracle, z, 1.0), decay(oracle, x, 1.0)] == pytest.approx(np.exp([-1 / 2.0, -1 / 0.8]), rel=1e-6)


@pytest.mark.parametrize(("relaxation", "lifetime"), [("quadrupolar", 5 / 3), ("random-field", 1 / 3)])
def test_the_lifetime_of_quadrupolar_order(relaxation, lifetime):
    oracle = Oracle(lone("2H", 1.0, relaxation=relaxation))
    assert decay(oracle, np.diag([1.0, -2.0, 1.0]), 0.4) == pytest.approx(np.exp(-0.4 / lifetime), rel=1e-6)


def test_a_quadrupole_splits_the_line_of_a_spin_one_by_twice_its_constant():
    oracle = Oracle(lone("2H", np.inf, quadrupole=700.0))
    assert decay(oracle, oracle.total("2H")[0], 3e-4) == pytest.approx(np.cos(2 * np.pi * 700 * 3e-4))


@pytest.mark.parametrize("relaxation", ["random-field", "quadrupolar"])
def test_a_split_spin_relaxes_to_boltzmanns_populations(relaxation):
    oracle = Oracle(lone("14N", 1.0, temperature=2e-3, quadrupole=9e6, relaxation=relaxation))
    larmor = gamma("14N") * 11.74
    weights = np.exp(-h * np.array([-larmor + 9e6, 0, larmor + 9e6]) / (k * 2e-3))
    assert oracle.map(Wait(80.0))(oracle.start("mixed")) == pytest.approx(np.diag(weights / weights.sum()))


def test_cross_relaxation_leaves_a_cold_thermal_state_alone():
    oracle = Oracle(pair("15N", "1H", {"J": 90, "W0": 0.1, "W2": 0.3}) | {"temperature": 0.01})
    assert oracle.map(Wait(1.0))(oracle.start()) == pytest.approx(oracle.start())


@pytest.mark.parametrize("phase", [0, np.pi / 2, 2.0])
def test_a_transverse_term_leads_to_blochs_steady_state(phase):
    t1, t2, nutation, offset = 2.0, 0.3, 4.0, 5.0
    term = nutation * (np.cos(phase) * X + np.sin(phase) * Y) + offset * Z
    oracle = Oracle(lone("1H", t1, T2=t2, polarization=0.4), hamiltonian=term)
    rho = oracle.map(Wait(100.0))(oracle.start())
    denominator = 1 + (offset * t2) ** 2 + nutation**2 * t1 * t2
    transverse = 0.4 * nutation * t2 * (offset * t2 - 1j) * np.exp(1j * phase) / denominator
    assert 2 * np.trace((X + 1j * Y) @ rho) == pytest.approx(transverse)
    assert oracle.steady_state(Sequence([Wait(0.1)])) == pytest.approx([0.4 * (1 + (offset * t2) ** 2) / denominator])


def test_a_complex_jump_pumps_into_its_own_state():
    along, against = np.array([1, 1j]) / np.sqrt(2), np.array([1, -1j]) / np.sqrt(2)
    oracle = Oracle(lone("1H", np.inf), jumps=[np.sqrt(3.0) * np.outer(along, against.conj())])
    rho = oracle.map(Wait(0.5))(oracle.start("mixed"))
    assert 2 * np.trace(Y @ rho) == pytest.approx(1 - np.exp(-1.5))


def test_complex_eigenstates_are_the_real_ones_turned_about_z():
    """Sz Iy is the pseudo-secular coupling Sz Ix, turned by 90° about the nucleus's Z."""
    # A user's term does not move the thermal state, so that is stated.
    spins = {"C": ("13C", "target", 1e-3, {"polarization": 0}), "e": ("e", "reset", 3e-5, {"polarization": 1e-3})}
    real = Oracle(system(spins, {"e C": {"A": 29e6, "B": 18e6}}, field=0.35))
    term = 2 * np.pi * 18e6 * np.kron(Y, -Z)
    turned = Oracle(system(spins, {"e C": {"A": 29e6}}, field=0.35), hamiltonian=term)
    turn = np.kron(expm(-0.5j * np.pi * Z), np.eye(2))
    assert turned.basis == pytest.approx(turn @ real.basis @ turn.conj().T)
    sequence = Sequence([Swap(("C", "e")), Crush(), Rotate("e", 1.0), Wait(1e-4), Crush()], 3)
    assert turned.run(sequence) == pytest.approx(real.run(sequence), rel=1e-6)


def test_named_gates_are_the_stated_permutations():
    oracle = Oracle(system({"A": ("13C", "target", 1), "B": ("13C", "scratch", 1), "H": ("1H", "reset", 1)}, {}))
    assert oracle.order(Compress(("A", "B", "H"))) == [0, 1, 2, 4, 3, 5, 6, 7]
    assert oracle.order(Swap(("B", "H"))) == [0, 2, 1, 3, 4, 6, 5, 7]
    assert oracle.order(TwoSort()) == [0, 2, 1, 4, 3, 6, 5, 7]
