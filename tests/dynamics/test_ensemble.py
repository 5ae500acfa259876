"""Means over lines and spreads, against quadratures of closed forms and of the dense simulator."""

import numpy as np
import pytest
from oracle import Oracle, system
from scipy.integrate import quad
from support import random_pulse

from nmr_hbac.dynamics.ensemble import extreme_members
from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import HbacWarning
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Drive, Pulse, Rotate, Swap, Wait
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.sample import spread_axes

WIDTH = 100.0
STAR = 1 / (2 * np.pi * WIDTH)
SHAPES = {"lorentzian": lambda x: 1 / (1 + x**2), "gaussian": lambda x: np.exp2(-(x**2))}


def pair(coupling=None, proton=None, **keys):
    spins = {"C": ("13C", "target", np.inf, keys), "H": ("1H", "reset", np.inf, proton or {})}
    return Molecule.model_validate(system(spins, {"C H": coupling or {"J": 1e-6}}))


def over_line(function, shape, cut):
    nodes = np.linspace(-cut, cut, 400_001)
    return np.average(function(WIDTH * nodes), weights=SHAPES[shape](nodes))


def ramsey(isotope, time):
    return [Rotate(isotope, np.pi / 2), Wait(time), Rotate(isotope, -np.pi / 2)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("time", [0.3 * STAR, STAR, 4 * STAR])
def test_free_decay(shape, time):
    result = simulate(pair(T2star=STAR, line_shape=shape), Sequence(ramsey("13C", time)))
    whole = np.exp(-time / STAR) if shape == "lorentzian" else np.exp(-((time / STAR) ** 2) / (4 * np.log(2)))
    assert result.gain == pytest.approx(over_line(lambda f: np.cos(2 * np.pi * f * time), shape, 3), abs=0.005)
    assert result.line.whole / result.molecule.thermal["C"] == pytest.approx(whole, abs=0.005)
    assert result.line.kept == pytest.approx(quad(SHAPES[shape], 0, 3)[0] / quad(SHAPES[shape], 0, np.inf)[0])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("field", "cut"), [(20, 3), (150, 3), (400, 10)])
def test_inversion_by_a_rectangle(shape, field, cut):
    def rabi(offset):
        return 1 - 2 * field**2 / (field**2 + offset**2) * np.sin(np.pi * np.hypot(field, offset) / (2 * field)) ** 2

    molecule = pair(T2star=STAR, line_shape=shape, line_cut=cut)
    result = simulate(molecule, Sequence([Pulse(0.5 / field, {"13C": Drive([1], field)})]))
    assert result.gain == pytest.approx(over_line(rabi, shape, cut), abs=0.005)
    assert result.line.whole / molecule.thermal["C"] == pytest.approx(over_line(rabi, shape, 3000), abs=0.005)


def test_only_what_t2_leaves_over_is_static_and_an_echo_undoes_it():
    molecule, time = pair(T2=0.01, T2star=0.002), 0.003
    echo = [Rotate("13C", np.pi / 2), Wait(time), Rotate("13C", np.pi), Wait(time), Rotate("13C", np.pi / 2)]
    assert simulate(molecule, Sequence(echo)).gain == pytest.approx(np.exp(-2 * time / 0.01))
    decay = simulate(molecule, Sequence(ramsey("13C", time))).line.whole / molecule.thermal["C"]
    assert decay == pytest.approx(np.exp(-time / 0.002), abs=0.005)


def test_two_lines_are_independent():
    molecule = pair(T2star=STAR, proton={"T2star": STAR, "line_shape": "gaussian"})
    sequence = Sequence([*ramsey("1H", STAR), Swap(("C", "H")), *ramsey("13C", STAR)])
    result = simulate(molecule, sequence, whole_line=False)
    expected = np.prod([over_line(lambda f: np.cos(f / WIDTH), shape, 3) for shape in SHAPES])
    assert result.reached / molecule.thermal["H"] == pytest.approx(expected, rel=0.005)
    assert result.line.kept == pytest.approx(0.7952 * 0.9996, abs=1e-4)


def test_a_molecule_keeps_its_offset_through_every_round():
    spins = {"C": ("13C", "target", np.inf), "e": ("e", "reset", 27e-6, {"T2": 5e-6, "T2star": 28e-9})}
    data = system(spins, {"e C": {"A": 29.21e6, "B": 17.78e6}}, field=0.3568)
    sequence = Sequence([random_pulse(["e"], 4e-7, 25e6, 8), Wait(2e-5)], 6)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    width = (1 / 28e-9 - 1 / 5e-6) / (2 * np.pi)
    values = [Oracle(data, offsets={"e": 3 * width * x}).run(sequence)[-1, 0] for x in nodes]
    result = simulate(Molecule.model_validate(data), sequence, whole_line=False)
    assert result.reached == pytest.approx(np.average(values, weights=weights / (1 + 9 * nodes**2)), rel=0.005)
    assert result.line.change < 0.005


def test_a_mean_that_has_not_converged_warns():
    with pytest.warns(HbacWarning, match="still moved"):
        simulate(pair(), Sequence(ramsey("13C", 300.0)), spectrometer=console(offset_spread=10))


def console(**keys):
    return Spectrometer.model_validate({"channels": {"13C": {"max_rf": 5e3, **keys}}})


def test_spreads_count_only_with_a_spectrometer():
    sequence = Sequence([Pulse(1e-3, {"13C": Drive([1], 1e3)})], 3)
    assert simulate(pair(), sequence).gain == pytest.approx(1)
    assert simulate(pair(), sequence, spectrometer=console(b1_spread=0.1)).gain == pytest.approx(
        np.sinc(0.6), abs=0.005
    )


def test_a_measured_b1_distribution():
    points = [{"scale": 0.8, "weight": 3}, {"scale": 1.0, "weight": 6}, {"scale": 1.1, "weight": 1}]
    expected = sum(point["weight"] * np.cos(np.pi * point["scale"]) for point in points) / 10
    result = simulate(pair(), Sequence([Rotate("13C", np.pi)]), spectrometer=console(b1_distribution=points))
    assert result.gain == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("turns", [0.3, 4.0, 8.0])
def test_a_spread_of_offsets(turns):
    result = simulate(pair(), Sequence(ramsey("13C", turns / 10)), spectrometer=console(offset_spread=10))
    assert result.gain == pytest.approx(np.sinc(2 * turns), abs=0.005)


def test_a_spread_of_a_coupling():
    result = simulate(pair({"J": 200, "spread": 30}), Sequence(ramsey("13C", 0.01)), spectrometer=console())
    assert result.gain == pytest.approx(np.sinc(0.3), abs=0.005)


def test_a_spread_of_orientation_moves_malonyls_couplings_by_up_to_3_mhz():
    molecule = load_molecule("malonyl-5").with_values({"orientation.spread": "1 deg"})
    members = extreme_members(spread_axes(spin_system(molecule), Spectrometer(), []), 64)
    tilted = [member.molecule for member in members if member.molecule]
    angles = np.degrees([np.arccos(other.direction @ molecule.direction) for other in tilted])
    assert angles.max() == pytest.approx(2**0.5, abs=1e-3)
    secular = [
        other.constants(other.couplings[1]).A for other, a in zip(tilted, angles, strict=True) if abs(a - 1) < 1e-3
    ]
    assert 2e6 < np.abs(np.array(secular) - 121.23e6).max() < 3.2e6
