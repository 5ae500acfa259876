"""ENDOR pulses, played here on two levels at a time, and what a design says of the bench."""

from functools import reduce

import numpy as np
import pytest
from oracle import spin_matrices
from scipy.linalg import expm
from support import molecule, spin

import nmr_hbac as hbac
from nmr_hbac.control.inversion import Inversion, TwoLevels
from nmr_hbac.design.drafts import with_pauses
from nmr_hbac.design.rf_pulses import inversion_pulse
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Drive, Pulse, Swap, Wait
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.endor import endor_lines
from nmr_hbac.physics.sample import served_line_axes

X, Y, Z = spin_matrices(0.5)


def console(**channels):
    return hbac.Spectrometer(channels={"e": {"max_rf": 25e6}} | {key[1:]: value for key, value in channels.items()})


def flipped(pulse, line, moment):
    """The share of a line at this frequency that the pulse flips."""
    (drive,) = pulse.shapes.values()
    step = -2j * np.pi * pulse.duration / len(drive.waveform)
    slices = [(drive.frequency - line) * Z + moment * (f.real * X + f.imag * Y) for f in drive.field]
    return abs(reduce(np.matmul, expm(step * np.array(slices[::-1])))[1, 0]) ** 2


def radical(t1="5 ms", a="20 MHz", **keys):
    spins = {"F": spin("19F", "target"), "e": spin("e", "reset", t1)}
    return spin_system(molecule(spins, {"e F": {"A": a, **keys}}, "0.35 T", "20 K"))


def test_the_gradient_by_the_phases_is_that_of_finite_differences():
    random = np.random.default_rng(0)
    lines = TwoLevels(np.array([-3e4, 1e4, 4e5]), np.array([0.9, 1.2, 2.0]), np.array([True, True, False]))
    problem, (phases, way) = Inversion(lines, 2e4 * random.random(12), 4e-6), random.normal(size=(2, 12))
    slope = (problem(phases + 1e-6 * way)[0] - problem(phases - 1e-6 * way)[0]) / 2e-6
    assert problem(phases)[1] @ way == pytest.approx(slope, rel=1e-5)


def test_a_narrow_line_gets_the_rectangle():
    system = radical()
    pulse = inversion_pulse(system, console(_19F={"max_rf": 25e3}), endor_lines(system)[0])
    assert (pulse.duration, set(pulse.shapes["19F"].field)) == (pytest.approx(2e-5), {25e3})


def test_each_pulse_inverts_its_line_across_the_spreads_within_the_limit():
    system, bridge = radical(spread="80 kHz"), console(_19F={"max_rf": 15e3, "b1_spread": 0.1})
    for line, m in zip(endor_lines(system), (-0.5, 0.5), strict=True):
        pulse = inversion_pulse(system, bridge, line)
        assert np.abs(pulse.shapes["19F"].field).max() <= 15e3 * (1 + 1e-12)
        lines = np.abs(40.07757e6 * 0.35 - m * (20e6 + np.linspace(-8e4, 8e4, 23)))
        assert min(flipped(pulse, frequency, b1) for frequency in lines for b1 in (0.9, 0.97, 1.1)) > 0.97


def test_a_shorter_t1_buys_a_shorter_pulse():
    bridge = console(_19F={"max_rf": 25e3, "offset_spread": 3e4})
    slow, fast = (inversion_pulse(own, bridge, endor_lines(own)[0]) for own in (radical("1 s"), radical("0.3 ms")))
    assert fast.duration < 0.8 * slow.duration


def test_a_near_line_is_spared_and_an_overlapping_one_gets_no_pulse():
    bridge, system = console(_19F={"max_rf": 50e3, "offset_spread": 3e4}), radical(a="150 kHz")
    own, other = endor_lines(system)
    pulse, offsets = inversion_pulse(system, bridge, own), np.linspace(-3e4, 3e4, 13)
    assert min(flipped(pulse, own.frequency + offset, 1) for offset in offsets) > 0.95
    assert max(flipped(pulse, other.frequency + offset, 1) for offset in offsets) < 0.03
    overlapping = radical(a="50 kHz")
    assert inversion_pulse(overlapping, bridge, endor_lines(overlapping)[0]) is None


def test_rf_and_microwaves_keep_their_leads_and_dead_times():
    bridge = console(
        _e={"max_rf": 25e6, "gate_lead": 2e-7, "dead_time": 1e-7},
        _1H={"max_rf": 3e4, "gate_lead": 2e-6, "dead_time": 3e-6},
    )
    rf, flip = Pulse(1e-5, {"1H": Drive([1], 1e4, frequency=4e7)}), Pulse(1e-7, {"e": Drive([1], 5e6)})
    paused = with_pauses(Sequence([flip, rf, rf, Wait(1e-6), flip, Wait(1e-3), rf], before=[flip]), bridge)
    assert paused.before == (flip,)
    assert paused.round == (flip, Wait(2.1e-6), rf, rf, Wait(2.2e-6), Wait(1e-6), flip, Wait(1e-3), rf, Wait(3.2e-6))


def test_measured_lines_save_a_design_that_a_degree_would_ruin(tmp_path):
    hyperfine = {"values": ["20 MHz", "24 MHz", "30 MHz"]}
    spins = {"C": spin("13C", "target", "inf s"), "e": spin("e", "reset", "10 ms", T2="20 us")}
    crystal = molecule(spins, {"e C": {"A": hyperfine}}, "0.35 T", "20 K", orientation={"theta": "45 deg"})
    bridge = console(_13C={"max_rf": 8e3, "gate_lead": 2e-6})
    options = {"spectrometer": bridge, "sequence": Sequence([Swap(("C", "e"))]), "effort": 0.02}
    with pytest.warns(HbacWarning, match="must be aligned to .* measure the ENDOR lines on the mounted crystal to"):
        blind = hbac.design_experiment(crystal, tmp_path / "blind", **options)
    assert not blind.to_dict()["success"]
    assert Wait(2e-6) in blind.sequence.steps

    # The stated tolerances hold, and twice as much does not.
    def kept(changes):
        return hbac.simulate(crystal.with_values(changes), blind.sequence).reached / blind.reached

    angle, line, _ = blind.tolerances
    for key, nominal, size in (("orientation.theta", np.pi / 4, angle), ("spins.C.shift", 0, line)):
        near, far = (min(kept({key: nominal + way * times * size}) for way in (1, -1)) for times in (1, 2))
        assert near > 0.85 > far

    lines = [line.frequency + 2e4 for line in endor_lines(spin_system(crystal))]
    measured = crystal.with_values({"spins.C.endor": lines, "orientation.chi": 1e-9})
    seeing = hbac.design_experiment(measured, tmp_path / "seeing", **options)
    assert seeing.problems == []
    assert all(min(abs(check.frequency - np.array(lines))) < 1 for check in seeing.rf_pulses)
    assert min(check.inversion for check in seeing.rf_pulses) > 0.99


def test_a_design_for_the_whole_line_says_so(tmp_path):
    chloroform = hbac.load_molecule("chloroform")
    with pytest.raises(InputError, match="no spin has a T2star"):
        hbac.design_experiment(chloroform, tmp_path / "none", whole_line=True)
    wide = chloroform.with_values({"spins.H.T2star": "10 ms"})
    cut = hbac.simulate(wide, Sequence([Wait(1.0)]))
    assert (cut.to_dict()["line"]["covers"], "holds 80%" in cut.coverage) == ("cut", True)
    whole = wide.with_values({"spins.H.line_cut": 1000})
    assert hbac.simulate(whole, Sequence([Wait(1.0)])).to_dict()["line"]["covers"] == "whole"
    (axis,) = served_line_axes(whole, hbac.Spectrometer())
    assert axis.quantile(1) == pytest.approx(12 * whole.spins["H"].half_width)
