"""The ends of ranges: what is allowed works, and what is refused gets a message that is true."""

import math

import pytest
from support import molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import InputError
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Wait
from nmr_hbac.scheduling.prediction import predict


def pair(**keys):
    return molecule({"C": spin("13C", "target", "inf s"), "H": spin("1H", "reset", "2 s", **keys)}, {"C H": "20 Hz"})


@pytest.mark.parametrize("engine", ["fast", "qutip"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_spin_relaxes_to_a_polarization_of_one(sign, engine):
    system = pair(polarization=sign)
    assert (system.thermal["H"], system.limit) == (sign, 1)
    result = simulate(system, Sequence((Wait(2.0),), start="mixed"), engine=engine)
    assert result.rounds["H"] == pytest.approx([sign * (1 - math.exp(-1))], rel=1e-6)


def test_a_pure_reset_spin_makes_a_pure_target():
    assert predict(pair(polarization=1)).reached == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"polarization": 1.0000001}, "is 1.0000001, but must be a number from -1 to 1"),
        ({"T2": "4.0000001 s"}, r"is 4.0000001 s, but T2 cannot exceed 2·T1 = 4 s"),
        ({"T2": "1 s", "T2star": "1.0000001 s"}, "is 1.0000001 s, but cannot exceed T2 = 1 s"),
    ],
)
def test_a_value_just_past_its_bound_does_not_read_as_the_bound(keys, message):
    with pytest.raises(InputError, match=message):
        pair(**keys)


def test_nor_does_a_number_given_in_python():
    with pytest.raises(InputError, match=r"is 1000.0001 T, but must be at most 1000 T"):
        pair().with_values({"field": 1000.0001})
