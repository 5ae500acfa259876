"""Hard-pulse sequences across wide offsets: the written programs, played on the oracle's spins."""

import math
import re
from itertools import groupby

import numpy as np
import pytest
from bruker_console import HERTZ, Sample, interpret, liquid
from console_support import CALIBRATED, calibrated, folder, rows
from oracle import ISOTOPES, Oracle

from nmr_hbac.dynamics.evaluation import evaluate
from nmr_hbac.errors import InputError
from nmr_hbac.exporting.composite import Rotation, best_train
from nmr_hbac.exporting.package import export
from nmr_hbac.exporting.replay import SplittingEngine
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Crush, Drive, Pulse, Rotate, Wait
from nmr_hbac.physics.assembly import spin_system

INEPT = 'protocol = "inept"\nwait = "10 s"'
RIGHT = math.pi / 2


def two_carbons(apart, near=150.0, far=4.0):
    """The target A lies `apart` Hz above B. The proton's couplings to them are `near` and `far`."""
    spins = {
        "A": ("13C", "target", 20.0, {"T2": 1.5, "shift": 5000.0 + apart}),
        "B": ("13C", "scratch", 5.0, {"T2": 1.0, "shift": 5000.0}),
        "H": ("1H", "reset", 3.0, {"T2": 1.5, "shift": 2000.0}),
    }
    return liquid(spins, {"A B": 55.0, "A H": near, "B H": far})


def ideal(path, molecule, data, b1=1.0):
    """Where instant rotations bring the target, in units of its thermal polarization."""
    sequence = load_sequence(path / "sequence.toml", molecule)
    return Oracle(data, sequence.carriers(molecule), b1=b1).run(sequence)[-1, 0] / molecule.thermal[molecule.target]


def played(result, molecule, data, b1=1.0):
    return Sample(result.folder, "hbac", molecule, data, b1).before_readout()[0] / molecule.thermal[molecule.target]


@pytest.mark.parametrize(("apart", "near", "far"), [(15.4e3, 1.5, 181), (9e3, 150, 4), (27e3, 140, 5)])
def test_inept_transfers_across_the_carbon_range(tmp_path, apart, near, far):
    molecule, data = two_carbons(apart, near, far)
    result = export(folder(tmp_path, molecule, INEPT, calibrated()), "bruker")
    gain = played(result, molecule, data)
    assert gain > 2
    assert gain == pytest.approx(ideal(tmp_path, molecule, data), rel=0.006)
    assert gain == pytest.approx(result.reached / molecule.thermal["A"], rel=1e-4)
    assert played(result, molecule, data, 0.95) == pytest.approx(ideal(tmp_path, molecule, data, 0.95), rel=0.03)
    assert "these hard pulses are composite" in " ".join((result.folder / "setup.txt").read_text("utf-8").split())


def test_hard_pulses_that_just_miss_the_read_back_are_refused_with_the_remedy(tmp_path):
    molecule, data = two_carbons(9e3)
    steps = load_sequence(folder(tmp_path, molecule, INEPT) / "sequence.toml", molecule).round
    # No wait of the round can pay for the length of a pulse outside it.
    split = Sequence(before=steps[:5], round=steps[5:9], after=steps[9:])
    with pytest.raises(InputError, match=r"(?s)above the 0\.5% allowed.*within the same list of steps"):
        export(folder(tmp_path, molecule, split, calibrated()), "bruker")
    assert not (tmp_path / "bruker").exists()
    result = export(folder(tmp_path, molecule, Sequence(steps), calibrated()), "bruker")
    assert played(result, molecule, data) == pytest.approx(ideal(tmp_path, molecule, data), rel=0.005)


def test_inept_from_three_fluorines_that_lie_23_khz_apart(tmp_path, monkeypatch):
    monkeypatch.setitem(ISOTOPES, "19F", (40.0776e6, 0.5))
    monkeypatch.setitem(HERTZ, "19F", HERTZ["1H"])
    spins = {"C": ("13C", "target", 21.0, {"T2": 7.9})}
    spins |= {f"F{n}": ("19F", "reset", 12.5, {"T2": 5.0, "shift": hz}) for n, hz in enumerate((23.2e3, 13.7e3, 0.0))}
    couplings = {"C F0": -297.7, "C F1": -275.7, "C F2": 39.1, "F0 F1": 64.6, "F0 F2": 51.5, "F1 F2": -129.0}
    molecule, data = liquid(spins, couplings)
    channels = {"13C": CALIBRATED["13C"], "19F": CALIBRATED["1H"]}
    console = Spectrometer.from_dict({"channels": {i: keys | {"b1_spread": "5 %"} for i, keys in channels.items()}})
    result = export(folder(tmp_path, molecule, INEPT, console), "bruker")
    assert played(result, molecule, data) == pytest.approx(ideal(tmp_path, molecule, data), rel=0.006)


def carbon(degrees, phase=0):
    return Rotate("13C", math.radians(degrees), math.radians(phase))


_HALF = Wait(1 / 300)
_DEPT = Rotate("1H", RIGHT), _HALF, Rotate("1H", math.pi), carbon(90), _HALF, Rotate("1H", RIGHT, RIGHT), carbon(180)
OTHERS = {
    "inversion recovery": Sequence((carbon(180), Wait(2.0))),
    "echo": Sequence((carbon(90), Wait(1e-3), carbon(180, 90), Wait(1e-3), carbon(90, 180), Crush(), Wait(0.1))),
    "shift-selective pair": Sequence((carbon(90), Wait(1 / 30e3), carbon(90, 90), Crush(), Wait(0.1))),
    "small flips": Sequence((carbon(30), Crush(), Wait(1.0)), 10),
    "echo train": Sequence((Wait(2e-3), carbon(180, 90), Wait(2e-3)), 4, (carbon(90),), (carbon(90, 180), Crush())),
    "rounds that begin with a pulse": Sequence(
        (carbon(180, 90), Wait(4e-3)),
        3,
        (carbon(90), Wait(2e-3)),
        (carbon(180, 90), Wait(2e-3), carbon(90, 180), Crush()),
    ),
    "dept": Sequence((*_DEPT, _HALF, carbon(90, 90), Crush(), Wait(0.01))),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_hard_pulse_sequences(tmp_path, name):
    molecule, data = two_carbons(15e3)
    result = export(folder(tmp_path, molecule, OTHERS[name], calibrated()), "bruker")
    assert played(result, molecule, data) == pytest.approx(ideal(tmp_path, molecule, data), rel=0.005, abs=0.005)


def runs(isotopes, fields, step):
    """Rows of simultaneous samples, as one pulse for each run of equal rows."""
    for values, run in groupby(zip(*fields, strict=True)):
        drives = {isotope: Drive(np.array([value]), 1.0) for isotope, value in zip(isotopes, values, strict=True)}
        yield Pulse(step * len(list(run)), drives)


def varian_round(package):
    macro = dict(re.findall(r"^(\w+) = ([-\d.]+)$", (package / "maclib/hbac").read_text(), re.MULTILINE))
    source = (package / "psglib/hbac.c").read_text()
    for line in source[source.index("loop(v1") : source.index("endloop")].splitlines():
        if wait := re.search(r"(?:delay\(|zgradpulse\(\w+, )([\d.e-]+)\)", line):
            yield from [*[Crush()] * ("zgrad" in line), Wait(float(wait[1]))]
        elif names := re.findall(r'"(\w+)"', line):
            widths = [float(n) * float(macro[p]) * 1e-6 for n, p in re.findall(r"([\d.]+) \* (\w+)", line)]
            fields = []
            for name, width in zip(names, widths, strict=True):
                phase, amplitude, length = np.loadtxt(package / f"shapelib/{name}.RF", ndmin=2).T[:3]
                ticks = np.repeat(amplitude / 1023 * np.exp(-1j * np.radians(phase)), length.astype(int))
                ticks = np.repeat(ticks, round(width / 25e-9 / len(ticks)))
                margin = round((max(widths) - width) / 50e-9)
                fields.append(np.pad(ticks, margin) * 0.25e6 / float(macro[f"hb_pw90_{name.split('_')[-1]}"]))
            yield from runs([name.split("_")[-1] for name in names], fields, 25e-9)


def awg_round(package):
    table = [row for row in rows(package / "timing/hbac.csv") if row["part"] == "round" and "gate" not in row["event"]]
    for _, group in groupby((row for row in table if "receiver" not in row["event"]), lambda row: row["start_s"]):
        first, *_ = together = list(group)
        if first["event"] != "pulse":
            yield from [*[Crush()] * (first["event"] == "gradient"), Wait(float(first["duration_s"]))]
            continue
        samples = [np.loadtxt(package / row["waveform"], delimiter=",", skiprows=1) @ [0, 1, 1j] for row in together]
        fields = [s * float(row["field_Hz"]) / np.abs(s).max() for s, row in zip(samples, together, strict=True)]
        yield from runs([row["channel"] for row in together], fields, float(first["duration_s"]) / len(fields[0]))


@pytest.mark.parametrize(("format", "steps"), [("varian", varian_round), ("awg", awg_round)])
def test_inept_on_other_consoles(tmp_path, format, steps):
    molecule, data = two_carbons(15e3)
    result = export(folder(tmp_path, molecule, INEPT, calibrated()), format)
    gain = Oracle(data).run(Sequence(tuple(steps(result.folder))))[-1, 0] / molecule.thermal["A"]
    assert gain == pytest.approx(ideal(tmp_path, molecule, data), rel=0.006)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_read_pulse_excites_a_line_that_a_rectangle_misses(tmp_path, sense):
    """A rectangle of 25 kHz would give 0.90 of a line that lies 30 kHz away."""
    molecule, data = two_carbons(60e3)
    console = calibrated({"13C": {"phase_sense": sense}})
    result = export(folder(tmp_path, molecule, Sequence((Wait(1.0),)), console), "bruker", decouple=False)
    signal, _ = Sample(result.folder, "hbac_thermal", molecule, data).signal()
    assert abs(signal) / molecule.thermal["A"] > 0.98
    for cycle in re.findall(r"^ph\d+=(\d \d.*)", (result.folder / "pp/hbac_thermal").read_text(), re.MULTILINE):
        steps = np.array(cycle.split(), int)
        assert list((steps - steps[0]) % 4) == [0, 2, 2, 0, 1, 3, 3, 1]


def test_rectangles_stay_where_they_serve(tmp_path):
    molecule, _ = two_carbons(800.0)
    result = export(folder(tmp_path, molecule, OTHERS["inversion recovery"], calibrated()), "bruker")
    lengths = [length for _, kind, length, _ in interpret(result.folder, "hbac")[0] if kind == "pulse"]
    assert lengths == pytest.approx([20e-6, 10e-6])


def test_a_composite_pulse_keeps_to_the_longest_pulse_allowed():
    goal = Rotation(math.pi, (0.5, 0.52), 0.05, 0.01, 0.3)
    free, held = (np.abs(best_train(goal, 0.01, 0.05, longest)) * 0.01 for longest in (math.inf, 6.0))
    assert held.sum() <= 6.0 < free.sum()
    assert min(free.min(), held.min()) >= 0.05


def test_composite_pulses_count_towards_the_limits(tmp_path):
    """Rectangles would transmit for 0.4 % of the round."""
    console = calibrated({"13C": {"max_duty_cycle": "0.5 %"}})
    path = folder(tmp_path, two_carbons(20e3)[0], Sequence((carbon(180), Wait(5e-3)), 3), console)
    with pytest.raises(InputError, match=r"(?s)max_duty_cycle is exceeded.*hard pulses are composite"):
        export(path, "bruker")


def test_the_splitting_for_a_large_system_follows_the_oracle():
    molecule, data = two_carbons(15e3)
    pulse = Pulse(10e-6, {"13C": Drive(np.array([1, 1j]), 25e3), "1H": Drive(np.ones(2), 20e3)})
    sequence = Sequence((pulse, Wait(3e-3), pulse, Wait(2e-3), pulse, Crush(), Wait(2.0)), 3)
    run = evaluate(SplittingEngine(spin_system(molecule, sequence.carriers(molecule))), sequence)
    table = np.vstack([run.rounds, run.final])
    assert table == pytest.approx(Oracle(data).run(sequence), abs=2e-3 * molecule.thermal["A"])
