"""The table of isotopes, against values from elsewhere and against itself."""

import math

import numpy as np
import pytest
from support import molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.model.isotopes import ISOTOPES, isotope_name
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Wait

NUCLEI = {name: isotope for name, isotope in ISOTOPES.items() if name not in ("e", "generic")}
NUCLEAR_MAGNETON = 7.6225932e6  # over h, in Hz/T


def mass(name):
    return int("".join(filter(str.isdigit, name)))


def test_the_first_release_keeps_its_values():
    names = ["e", "1H", "2H", "7Li", "13C", "14N", "15N", "17O", "19F", "23Na", "29Si", "31P"]
    gammas = [-28024.9514, 42.57748, 6.5359, 16.54846, 10.7084, 3.07771, -4.31727, -5.77427, 40.07757, 11.26952]
    assert [ISOTOPES[name].gamma / 1e6 for name in names] == pytest.approx([*gammas, -8.46545, 17.25144], rel=1e-14)
    assert (ISOTOPES["13C"].xi, ISOTOPES["15N"].xi) == (0.2514502, 0.10136767)


@pytest.mark.parametrize(
    ("name", "spin_number", "g"),
    [
        ("3He", 0.5, -4.25499544),
        ("10B", 3, 0.600215),
        ("27Al", 2.5, 1.4566028),
        ("40K", 4, -0.324525),
        ("50V", 6, 0.5576148),
        ("63Cu", 1.5, 1.4824),
        ("73Ge", 4.5, -0.1954373),
        ("119Sn", 0.5, -2.09456),
        ("129Xe", 0.5, -1.55595),
        ("207Pb", 0.5, 1.18512),
    ],
)
def test_gamma_agrees_with_stones_nuclear_g_factors(name, spin_number, g):
    assert ISOTOPES[name][:2] == pytest.approx((g * NUCLEAR_MAGNETON, spin_number), rel=2e-3)


def test_xi_is_gamma_less_a_shielding_that_grows_with_the_atom():
    assert len(NUCLEI) == 120
    for name, (gamma, spin_number, xi) in NUCLEI.items():
        # The moments of iridium and uranium are known to a few percent only.
        shielding = 0.06 if name in ("191Ir", "193Ir", "235U") else 1.2e-4 * mass(name)
        assert xi == pytest.approx(abs(gamma) / ISOTOPES["1H"].gamma, rel=shielding), name
        assert 2 * spin_number % 2 == mass(name) % 2, name


def test_every_name_has_its_spellings():
    for name in NUCLEI:
        symbol = name.lstrip("0123456789")
        assert {isotope_name(text) for text in (name.upper(), f"{symbol}{mass(name)}", f"{symbol}-{mass(name)}")} == {
            name
        }


@pytest.mark.parametrize("isotope", ["119Sn", "10B", "73Ge", "176Lu"])
def test_any_spin_recovers_to_curies_law(isotope):
    system = molecule({"C": spin("13C", "target"), "X": spin(isotope, "reset", "2 s")}, {"C X": "50 Hz"})
    gamma, size, _ = ISOTOPES[isotope]
    curie = (size + 1) * 6.62607015e-34 * abs(gamma) * 11.74 / (3 * 1.380649e-23 * 298)
    result = simulate(system, Sequence((Wait(2.0),), start="mixed"))
    assert np.ravel(result.rounds["X"]) == pytest.approx([curie * (1 - math.exp(-1))], rel=1e-6)
