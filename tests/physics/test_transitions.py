"""Lines and their strengths against the closed forms of the AB system and of an electron with one nucleus."""

import numpy as np
import pytest
from support import molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import InputError
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Rotate, Swap
from nmr_hbac.physics.transitions import merged, transitions
from nmr_hbac.report.spectrum_plot import spectrum_plot


def test_the_ab_quartet():
    spins = {"A": spin("13C", "target", shift="1040 Hz"), "B": spin("13C", "reset", shift="960 Hz")}
    system = molecule(spins, {"A B": "60 Hz"})
    lines = transitions(system)
    assert [line.shift for line in lines] == pytest.approx([920, 980, 1020, 1080], abs=1e-6)
    assert [line.strength for line in lines] == pytest.approx([0.4, 1.6, 1.6, 0.4])
    assert [line.spin for line in lines] == list("BBAA")
    assert sum(line.intensity for line in lines) == pytest.approx(2 * system.thermal["A"])


def test_allowed_and_forbidden_esr_lines():
    a, b, zeeman = 29e6, 18e6, 0.35 * 10.7084e6
    system = molecule(
        {"C": spin("13C", "target"), "e": spin("e", "reset")}, {"e C": {"A": "29 MHz", "B": "18 MHz"}}, "0.35 T"
    )
    low, high = np.hypot(zeeman - a / 2, b / 2), np.hypot(zeeman + a / 2, b / 2)
    inner = (zeeman**2 - (high - low) ** 2 / 4) / (low * high)
    lines = [line for line in transitions(system) if line.isotope == "e"]
    assert [line.shift for line in lines] == pytest.approx(
        np.array([-high - low, low - high, high - low, high + low]) / 2
    )
    assert [line.strength for line in lines] == pytest.approx([1 - inner, inner, inner, 1 - inner])
    assert [line.frequency for line in transitions(system) if line.spin == "C"] == pytest.approx([low, high])


def test_two_equivalent_protons_split_a_carbon_one_two_one():
    system = molecule({"C": spin("13C", "target"), "H": spin("1H", "reset", count=2)}, {"C H": "140 Hz"})
    lines = merged(transitions(system))
    assert [line.shift for line in lines] == pytest.approx([-140, 0, 140, -70, 70], abs=1e-5)
    assert [line.intensity / system.thermal["C"] for line in lines[:3]] == pytest.approx([0.25, 0.5, 0.25], rel=1e-3)


def test_the_spectrum_of_a_state_is_signed_and_adds_up_to_its_polarization():
    system = load_molecule("chloroform")
    state = simulate(system, Sequence([Swap(("C", "H")), Rotate("13C", np.pi)])).state
    plot = spectrum_plot(system, state)
    carbon = [dict(zip(plot.header, row, strict=True)) for row in plot.rows if row[0] == "13C"]
    assert sum(line["intensity"] for line in carbon) == pytest.approx(-system.thermal["H"])
    assert sum(line["thermal"] for line in carbon) == pytest.approx(system.thermal["C"])
    assert np.mean([line["shift_ppm"] for line in carbon]) == pytest.approx(77)
    assert [panel.get_xlabel() for panel in plot.figure.axes] == ["13C (ppm)", "1H (ppm)"]
    with pytest.raises(InputError, match="8 levels"):
        transitions(load_molecule("malonyl"), state)
