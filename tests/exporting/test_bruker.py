"""The Bruker package, run by an interpreter that knows only the pulse program, setup.csv and the shapes."""

import math
import re

import jcamp
import numpy as np
import pytest
from bruker_console import HERTZ, Sample, interpret, liquid, sheet
from console_support import COMPRESS, LIQUID, SWAP, TCE, calibrated, folder, rows, smooth

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.exporting.package import export
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.formats.shapes import read_shape
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Drive, Pulse, Wait
from nmr_hbac.model.units import Shift


def as_sequence(package, name, timeline):
    """What lies between the recovery and the read pulse."""
    values = sheet(package, name)
    carriers = {values[f"nuc{n}"]: Shift(values[f"o{n}p"], True) for n in (1, 2) if f"nuc{n}" in values}
    steps = []
    for _, kind, length, tones in timeline[1:-2]:
        drives = {isotope: Drive(field, 1.0, carriers[isotope]) for isotope, (field, _) in tones.items()}
        steps += [Pulse(length, drives)] if tones else [Crush()] * (kind == "gradient") + [Wait(length)]
    return Sequence(before=tuple(steps), rounds=0)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return export(folder(tmp_path_factory.mktemp("liquid"), spectrometer=calibrated()), "bruker", recovery=100.0)


def test_the_program_plays_the_designed_timeline(result):
    timeline, decoupled = interpret(result.folder, "hbac")
    assert timeline[0][1:3] == ("delay", 100)
    *shaped, read = (entry for entry in timeline if entry[1] == "pulse")
    starts = [100 + 8.11 * n + start for n in range(3) for start in (4.3, 8.104)]
    assert [start for start, *_ in shaped] == pytest.approx(starts, abs=1e-9)
    for (_, _, length, tones), pulse in zip(shaped, [SWAP, COMPRESS] * 3, strict=True):
        assert length == pytest.approx(pulse.duration, rel=1e-12)
        assert tones.keys() == pulse.shapes.keys()
        for isotope, drive in pulse.shapes.items():
            assert tones[isotope][0] == pytest.approx(drive.field, abs=0.02)
    kinds = [kind for _, kind, *_ in timeline if kind != "delay"]
    assert kinds == ["gradient", "pulse"] * 6 + ["pulse"]
    assert read[0] == pytest.approx(100 + 3 * 8.11 + 4e-6, abs=1e-9)
    assert abs(read[3]["13C"][0][0]) * read[2] == pytest.approx(0.25)
    assert decoupled == {"1H": pytest.approx((2500 / HERTZ["1H"]) ** 2, rel=1e-5)}


def test_decoupling_runs_during_acquisition_only(result):
    text = (result.folder / "pp" / "hbac").read_text()
    assert re.findall(r".*cpd2:f.*", text) == ["  go=2 ph31 cpd2:f2"]
    assert "\n2 30m do:f2\n" in text
    assert "\n  30m do:f2 mc #0 to 2 F0(zd)\nexit\n" in text
    assert re.search(r"^ph1=(.*)", text, re.M)[1] == re.search(r"^ph31=(.*)", text, re.M)[1] == "0 2 2 0 1 3 3 1"


def test_every_program_gives_its_predicted_outcome(result):
    """The tests' rows are played in test_short_tests.py."""
    others = [entry for entry in result.experiments if entry["kind"] != "test"]
    assert [entry["name"] for entry in others] == ["hbac_thermal", "hbac", "hbac_buildup"]
    for entry in others:
        timeline, _ = interpret(result.folder, entry["name"], row=4)
        final = simulate(TCE, as_sequence(result.folder, entry["name"], timeline)).final
        found = {name: value / TCE.thermal[name] for name, value in final.items()}
        assert found == pytest.approx(entry["times_thermal"], abs=1e-4), entry["name"]
    assert result.reached == pytest.approx(simulate(TCE, LIQUID).reached, rel=1e-4)


def test_the_sense_test_tells_the_senses_apart(result):
    for entry, spin in zip(result.experiments[1:3], ("C2", "H"), strict=True):
        assert entry["times_thermal"][spin] < -0.7
        assert entry["wrong_sense"]["times_thermal"][spin] > 0.98
    phase = np.unwrap(np.radians(read_shape(result.folder / "wave" / "hbac_sense_1H").phase))
    assert (np.diff(phase) < 0).all()
    assert sheet(result.folder, "hbac_sense_1H")["o1p"] < 6.5


def test_the_build_up_adds_a_round_in_each_row(result):
    assert "F1QF(calclc(l0, 1))" in (result.folder / "pp" / "hbac_buildup").read_text()
    assert sheet(result.folder, "hbac_buildup")["td1"] == "4"
    for row, predicted in enumerate(rows(result.folder / "predictions.csv"), 2):
        timeline, _ = interpret(result.folder, "hbac_buildup", row)
        gain = simulate(TCE, as_sequence(result.folder, "hbac_buildup", timeline)).gain
        assert gain == pytest.approx(float(predicted["C1"]), abs=1e-4)


def test_the_sheet_gives_powers_carriers_and_times(result):
    values, text = sheet(result.folder, "hbac"), (result.folder / "setup.txt").read_text(encoding="utf-8")
    assert values["spw1"] == pytest.approx(64 * (4 * 10e-6 * 2000) ** 2, rel=1e-5)
    assert values["spdb1"] == pytest.approx(-10 * math.log10(values["spw1"]), abs=1e-3)
    assert "-415.00 Hz from the centre of the lines of C1" in text
    assert "not been tried on hardware" in text
    assert result.experiments[-2]["time"] == pytest.approx(4 * (100 + 3 * 8.11 + 1 + 0.03), abs=1e-3)


def test_a_short_recovery_costs_what_the_bloch_equation_says(tmp_path):
    lone = TCE.with_values({f"couplings.{n}.J": 1e-3 for n in (1, 2, 3)})
    cost = export(folder(tmp_path, lone, Sequence((Wait(7.0),))), "bruker", recovery=20.0, acquisition=2.0).repetition
    assert cost["thermal"] == pytest.approx(1 - math.exp(-(5 * 43 + 2.03) / 43), rel=1e-4)
    assert cost["cooled"] == pytest.approx(1 - math.exp(-29.03 / 43), rel=1e-4)


def test_jcamp_reads_every_shape(result):
    for path in (result.folder / "wave").iterdir():
        with path.open("rb") as stream:
            outside = (getattr(jcamp, "read", None) or jcamp.jcamp_read)(stream)
        ours = read_shape(path)
        assert outside["x"] == pytest.approx(100 * ours.amplitude)
        assert outside["y"] == pytest.approx(ours.phase)


@pytest.mark.parametrize("sense", [1, -1])
def test_hard_pulses_and_saturation(tmp_path, sense):
    text = """rounds = 2
    before = [{ saturate = "13C" }, { wait = "20 s" }]
    round = [{ saturate = "1H", duration = "50 ms" }, { wait = "1 s" }]
    after = [{ rotate = "13C", angle = "60 deg", phase = "33.3 deg" }, { wait = "1 ms" },
             { rotate = "13C", angle = "-180 deg" }, { wait = "1 ms" }, { rotate = "13C", angle = "90 deg" }]"""
    console = calibrated({"13C": {"phase_sense": sense}, "1H": {"phase_sense": sense}})
    result = export(folder(tmp_path, sequence=text, spectrometer=console), "bruker")
    timeline, _ = interpret(result.folder, "hbac")
    assert sum(kind == "cw" for _, kind, *_ in timeline) == 2
    sixty, inversion = [tones["13C"] for _, kind, _, tones in timeline if kind == "pulse" and "13C" in tones][2:4]
    assert sixty[0][0] * sixty[1] * 360 == pytest.approx(60 * np.exp(1j * sense * math.radians(33.3)), rel=1e-6)
    assert inversion[0][0] * inversion[1] * 360 == pytest.approx(-180)
    played = simulate(TCE, as_sequence(result.folder, "hbac", timeline)).gain
    designed = simulate(TCE, load_sequence(tmp_path, TCE)).gain
    assert (played == pytest.approx(designed, abs=0.005)) == (sense == 1)


@pytest.mark.parametrize(("second", "gap"), [(2500, 0.0), (2400, 4e-6)])
def test_shapes_of_different_power_have_a_switching_delay_which_is_simulated(tmp_path, second, gap):
    """In that delay, a spin 700 Hz off the carrier turns by 1°."""
    spins = {"C": ("13C", "target", 9.0, {"T2": 1.0, "shift": 700.0}), "H": ("1H", "reset", 2.0, {"T2": 1.0})}
    molecule, data = liquid(spins, {"C H": 140.0})
    pulses = [
        Pulse(30e-6, {"13C": Drive(np.full(2, phase, complex), peak, Shift(0.0, False))}, name)
        for name, peak, phase in (("one", 2500, 1), ("other", second, 1j))
    ]
    result = export(folder(tmp_path, molecule, Sequence((), 0, tuple(pulses)), calibrated()), "bruker")
    (start, *_), (later, *_), _ = (entry for entry in interpret(result.folder, "hbac")[0] if entry[1] == "pulse")
    assert later - start == pytest.approx(30e-6 + gap, abs=1e-10)
    played = Sample(result.folder, "hbac", molecule, data).before_readout()[0]
    assert result.reached == pytest.approx(played, rel=1e-5)
    assert (abs(result.reached / result.designed - 1) > 1e-3) == bool(gap)


def test_hard_pulses_on_two_channels_are_centred_on_each_other(tmp_path):
    text = 'round = [{ rotate = "13C", angle = "180 deg" }, { rotate = "1H", angle = "180 deg" }]'
    result = export(folder(tmp_path, sequence=text), "bruker")
    assert "(center (p11 ph0):f1 (p12 ph0):f2 )" in (result.folder / "pp" / "hbac").read_text()
    assert result.reached == pytest.approx(-TCE.thermal["C1"], rel=2e-3)


@pytest.mark.parametrize(("duration", "slices", "written"), [(13e-3, 300, 300), (101e-6, 100, 202), (20e-6, 100, 40)])
def test_shapes_are_put_on_the_raster(tmp_path, duration, slices, written):
    sequence = Sequence((Wait(1.0), smooth("odd", duration, ["13C"], 300, slices)))
    result = export(folder(tmp_path, TCE, sequence, calibrated()), "bruker")
    assert len(read_shape(result.folder / "wave" / "hbac_odd_13C").phase) == written
    ticks = sheet(result.folder, "hbac")["p11"] / written / 50e-9
    assert ticks == pytest.approx(round(ticks), abs=1e-6)
    assert ticks > 9.99
