"""Cross-relaxation and saturation, against Solomon's equations."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from support import molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import InputError
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Rotate, Saturate, Wait

GAMMA = {"1H": 42.57748, "13C": 10.70840, "15N": -4.31727, "29Si": -8.46545}
PAIRS = [("13C", "1H", 1), ("15N", "1H", 1), ("13C", "1H", 2), ("15N", "1H", 3), ("15N", "29Si", 1)]


def pair(seen, given, count, coupling, T1="10 s", **keys):
    spins = {"S": spin(seen, "target", T1), "I": spin(given, "reset", "2 s", count=count)}
    return molecule(spins, {"S I": {"J": "90 Hz", **coupling}}, **keys)


@pytest.mark.parametrize("temperature", ["298 K", "0.02 K"])
@pytest.mark.parametrize(("seen", "given", "count"), PAIRS)
def test_the_thermal_state_stays_still(seen, given, count, temperature):
    system = pair(seen, given, count, {"W0": "0.005 1/s", "W2": "0.02 1/s"}, temperature=temperature)
    assert simulate(system, Sequence((Wait(7.0),))).final == pytest.approx(system.thermal, rel=1e-8)


@pytest.mark.parametrize(("seen", "given", "count"), PAIRS)
def test_both_spins_follow_solomons_equations_with_the_stated_t1(seen, given, count):
    system = pair(seen, given, count, {"W0": "0.005 1/s", "W2": "0.02 1/s"})
    result = simulate(system, Sequence((Wait(1.5),), rounds=6, before=(Rotate(given, math.pi),)))
    sigma, ratio = 0.015, GAMMA[given] / GAMMA[seen]
    rates = np.array([[1 / 10, count * sigma * ratio], [sigma / ratio, 1 / 2]])
    expected = np.array([1 + expm(-rates * 1.5 * k) @ [0, -2] for k in range(1, 7)])
    for name, column in zip("SI", expected.T, strict=True):
        assert result.rounds[name] / system.thermal[name] == pytest.approx(column, abs=1e-7)


@pytest.mark.parametrize("engine", ["fast", "qutip"])
@pytest.mark.parametrize(("seen", "given", "count"), PAIRS[:3])
def test_purely_dipolar_relaxation_gives_the_full_overhauser_enhancement(seen, given, count, engine):
    # In extreme narrowing W0 : W1 : W2 = 2 : 3 : 12, and 1/T1 = count (W0 + 2 W1 + W2).
    unit = 0.1 / 20 / count
    system = pair(seen, given, count, {"W0": f"{2 * unit} 1/s", "W2": f"{12 * unit} 1/s"})
    result = simulate(system, Sequence((Saturate(("I",), 10.0),), rounds=20), engine=engine)
    eta = GAMMA[given] / (2 * GAMMA[seen])
    built_up = 1 + eta * (1 - np.exp(-np.arange(1, 21)))
    assert result.rounds["S"] / system.thermal["S"] == pytest.approx(built_up, rel=1e-6)
    assert result.final["I"] == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize(
    ("seen", "count", "noe"), [("13C", 1, 1.988), ("13C", 3, 1.2), ("15N", 2, -4.9), ("15N", 1, 0.8), ("13C", 1, -0.3)]
)
def test_a_measured_noe_comes_back(seen, count, noe):
    result = simulate(pair(seen, "1H", count, {"noe": noe}), Sequence((Saturate(("I",), 200.0),)))
    assert result.gain == pytest.approx(1 + noe, rel=1e-6)


def test_cross_relaxation_leaves_t2_as_stated():
    spins = {"S": spin("13C", "target", T2="0.5 s"), "I": spin("1H", "reset", "2 s")}
    steps = Rotate("13C", math.pi / 2), Wait(0.4), Rotate("13C", -math.pi / 2)
    result = simulate(molecule(spins, {"S I": {"noe": 1.9}}), Sequence(steps))
    assert result.gain == pytest.approx(math.exp(-0.4 / 0.5), rel=1e-6)


def test_more_cross_relaxation_than_t1_allows_is_refused():
    with pytest.raises(InputError, match="cross-relaxation alone"):
        pair("13C", "1H", 1, {"noe": 3.5})
