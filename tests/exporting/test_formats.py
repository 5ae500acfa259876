"""Varian, SIMPSON, Xepr and AWG packages, and what all formats share."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from console_support import ESR, LIQUID, MALONYL, MICROWAVES, SWAP, TCE, calibrated, folder, rows, smooth
from support import molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import InputError
from nmr_hbac.exporting.package import export
from nmr_hbac.formats.shapes import read_shape
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Drive, Pulse, Repolarize, Wait
from nmr_hbac.physics.assembly import spin_system

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

SHAPES = {
    "bruker": "wave/hbac_swap_13C",
    "varian": "shapelib/hbac_swap_13C.RF",
    "simpson": "hbac_swap_13C.dat",
    "awg": "waveforms/hbac_swap_13C.csv",
    "xepr": "shapes/shape10_mix.shp",
}
HOSTILE = "=cmd \"q\" 's' <script>\n##END= $x [exit 3] {b */ #include <x> \\"
HOSTILE_SPIN = '="<script>" ## $x [exit 3] } */ \\'


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("format", SHAPES)
def test_phases_follow_the_vendor_and_the_channel(cli, tmp_path, format, sense):
    spins, sequence, drive = TCE, LIQUID, SWAP.shapes["13C"]
    if format == "xepr":
        spins, sequence, drive = MALONYL, ESR, MICROWAVES.shapes["e"]
    console = calibrated({"13C": {"phase_sense": sense}, "e": {"phase_sense": sense}})
    result = cli("export", folder(tmp_path, spins, sequence, console), "--format", format, "--json").json
    assert result["reached"] == pytest.approx(simulate(spins, sequence).reached, abs=5e-4 * spins.thermal[spins.target])
    assert result["missing"] == []
    shape = cli("shape", tmp_path / format / SHAPES[format], "--json").json
    written = np.multiply(shape["amplitude"], np.exp(1j * np.radians(shape["phase"])))[:: len(shape["phase"]) // 40]
    expected = drive.waveform if sense * (-1 if format == "varian" else 1) > 0 else drive.waveform.conj()
    assert shape["format"] == format
    assert written / np.abs(written).max() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("format", SHAPES)
def test_without_limits_no_watts_are_written(cli, tmp_path, format):
    spins, sequence, isotope = (MALONYL, ESR, "e") if format == "xepr" else (TCE, LIQUID, "1H")
    console = calibrated({isotope: {"max_power": None}})
    run = cli("export", folder(tmp_path, spins, sequence, console), "--format", format)
    assert run.status == 0
    assert f"channels.{isotope}.max_power" in run.err
    assert f"channels.{isotope}.max_power" in (tmp_path / format / "setup.txt").read_text(encoding="utf-8")
    for path in (tmp_path / format).rglob("*"):
        assert path.is_dir() or not re.search(r"\d[ ,](W|dBm?)\b", path.read_text(encoding="utf-8")), path


@pytest.mark.parametrize(
    ("format", "spins", "sequence", "reason"),
    [
        ("xepr", TCE, LIQUID, "no electron"),
        *((format, MALONYL, ESR, "no microwave channel") for format in ("bruker", "varian", "simpson")),
        ("bruker", TCE, 'round = [{ wait = "1 s" }, { swap = ["C2", "H"] }]', r"round\[2\] .* perfect"),
        ("awg", TCE, "round = [{ refresh = true }]", "perfect"),
        ("varian", TCE, 'start = "mixed"\nround = [{ wait = "1 s" }]', 'start is "mixed"'),
        ("xepr", MALONYL, 'round = [{ rotate = "1H", angle = "90 deg" }]', "ENDOR"),
        ("bruker", TCE, 'round = [{ saturate = "C2" }]', "every spin of the isotope"),
        ("brucker", TCE, LIQUID, "Did you mean bruker"),
    ],
)
def test_what_cannot_be_played_is_refused(cli, tmp_path, format, spins, sequence, reason):
    run = cli("export", folder(tmp_path, spins, sequence), "--format", format)
    assert run.status == 2
    assert re.search(reason, run.err)
    assert {path.name for path in tmp_path.iterdir()} <= {"molecule.toml", "sequence.toml", "shapes"}


@pytest.mark.parametrize(
    "option", ["--scans=0", "--recovery=-1s", "--recovery=5", "--sample-rate=infHz", "--multiple=0", "--acquisition=0s"]
)
def test_bad_options_are_named(cli, tmp_path, option):
    run = cli("export", folder(tmp_path), "--format", "awg", option)
    assert run.status == 2
    assert option.partition("=")[0] in run.err


def test_coarse_sampling_is_refused_by_the_read_back(cli, tmp_path):
    run = cli("export", folder(tmp_path), "--format", "awg", "--sample-rate", "3 kS/s")
    assert run.status == 2
    assert "above the 0.5% allowed" in run.err
    assert not (tmp_path / "awg").exists()


def test_awg_samples_at_the_stated_rate_and_pads(cli, tmp_path):
    assert cli("export", folder(tmp_path), "--format=awg", "--sample-rate=333kHz", "--multiple=64").status == 0
    table = np.loadtxt(tmp_path / "awg" / SHAPES["awg"], delimiter=",", skiprows=1)
    assert len(table) == 1344
    assert np.diff(table[:, 0]) == pytest.approx(1 / 333e3)
    assert not table[1332:, 1:].any()
    pulses = [row for row in rows(tmp_path / "awg/timing/hbac.csv") if row["event"] == "pulse"]
    assert float(pulses[2]["start_s"]) - float(pulses[0]["start_s"]) == pytest.approx(3.804, abs=1 / 333e3)


def test_force_replaces_an_export_and_keeps_the_users_files(cli, tmp_path):
    assert cli("export", folder(tmp_path, spectrometer=calibrated()), "--format", "bruker").status == 0
    (tmp_path / "bruker" / "notes.txt").write_text("mine")
    folder(tmp_path, sequence='rounds = 0\nbefore = [{ wait = "1 s" }]\nround = [{ sort = true }]')
    assert "--force" in cli("export", tmp_path, "--format", "bruker").err
    result = cli("export", tmp_path, "--format", "bruker", "--spectrometer", "liquid", "--force", "--json").json
    assert not result["watts"]
    found = {
        path.relative_to(tmp_path / "bruker").as_posix() for path in tmp_path.glob("bruker/**/*") if path.is_file()
    }
    assert found == {*result["files"], "notes.txt"}
    assert "lo to" not in (tmp_path / "bruker/pp/hbac").read_text()


def test_varian_levels_give_the_designed_field(tmp_path):
    package = export(folder(tmp_path, spectrometer=calibrated()), "varian").folder
    macro = dict(re.findall(r"^(\w+) = (.*)", (package / "maclib/hbac").read_text(), re.MULTILINE))
    source = (package / "psglib/hbac.c").read_text()
    coarse, fine = re.search(r"loop.*\n *obspower\((\w+)\); obspwrf\((\w+)\);", source).groups()
    assert 2000 * 0.9995 < 25e3 * 10 ** ((int(macro[coarse]) - 60) / 20) * int(macro[fine]) / 4095 <= 2000
    assert set(re.findall(r'getval\("(\w+)"\)', source)) <= set(macro)
    assert np.loadtxt(package / SHAPES["varian"])[:, 1].max() == 1023
    loop = source[source.index("loop(v1") : source.index("endloop")]
    times = re.findall(r"delay\(([\d.]+)\)|zgradpulse\(\w+, ([\d.]+)\)|\", ([\d.e-]+),", loop)
    assert sum(float("".join(found)) for found in times) == pytest.approx(8.11, abs=1e-9)


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    spins = {HOSTILE_SPIN: spin("13C", "target"), "H": spin("1H", "reset", "1 s")}
    couplings = {"": {"spins": list(spins), "J": "140 Hz"}}
    named = molecule(spins, couplings, name=HOSTILE, description=HOSTILE)
    sequence = Sequence((Wait(1.0), replace(SWAP, name=HOSTILE)), 2, name=HOSTILE)
    path = folder(tmp_path_factory.mktemp("hostile"), named, sequence, calibrated())
    for format in ("bruker", "varian", "simpson", "awg"):
        export(path, format)
    return path


def test_hostile_names_stay_text(hostile):
    for path in (hostile / "bruker/pp").iterdir():
        for line in path.read_text(encoding="ascii").splitlines():
            assert "script" not in line or re.fullmatch(r" *;\w[\w .,:()+=-]*", line)
    for path in (hostile / "bruker/wave").iterdir():
        assert sum(line.startswith("##END") for line in path.read_text().splitlines()) == 1
        assert read_shape(path).format == "bruker"
    for path in (hostile / "varian/maclib").iterdir():
        assert all(line.count('"') in (0, 2) and "exit 3]" not in line for line in path.read_text().splitlines())
    for path in hostile.glob("*/**/*.csv"):
        for row in rows(path):
            assert not any(cell.startswith(("=", "@", "+")) for cell in (*row, *row.values()))
    assert HOSTILE_SPIN in json.loads((hostile / "awg/export.json").read_text())["experiments"][0]["times_thermal"]


@needs("tclsh")
def test_simpson_inputs_run_in_tcl(hostile, tmp_path):
    stubs = """
    proc spinsys body {}; proc par body {}; proc acq {} {}; proc delay time {}; proc funload fid {}
    proc load_shape file { return [split [string trim [read [open $file]]] \\n] }
    proc shape2list shape { return $shape }; proc list2shape rows { return [llength $rows] }
    proc pulse_shaped args { puts "played $args" }; proc fsimpson {} pulseq; proc findex args { return 1.0 }
    source [lindex $argv 0]; main"""
    (tmp_path / "run.tcl").write_text(stubs)
    for path in (hostile / "simpson").glob("*.in"):
        run = subprocess.run(["tclsh", tmp_path / "run.tcl", path], cwd=path.parent, capture_output=True, text=True)
        assert (run.returncode, run.stderr) == (0, "")
        assert run.stdout.count("expected") == 2
        assert ("played 4000 40 40" in run.stdout) == ("gate" in path.name)


@needs("gcc")
def test_varian_sequences_are_valid_c(hostile, tmp_path):
    one = ["delay", "status", "obspower", "obspwrf", "decpower", "decpwrf", "endloop", "setreceiver"]
    header = [f"void {name}(double);" for name in one] + [
        "void obsunblank(void), obsblank(void), decunblank(void), decblank(void);",
        "enum { A, B, C, t1, v1, v2, zero }; extern double d1, rof1, rof2; double getval(const char *);",
        "void settable(int, int, int *), initval(double, int), loop(int, int), zgradpulse(double, double);",
        "void rgpulse(double, int, double, double), shaped_pulse(const char *, double, int, double, double);",
        "void decshaped_pulse(const char *, double, int, double, double);",
        "void simshaped_pulse(const char *, const char *, double, double, int, int, double, double);",
    ]
    (tmp_path / "standard.h").write_text("\n".join(header))
    command = ["gcc", "-fsyntax-only", "-Wall", "-Werror", "-I", tmp_path, *(hostile / "varian/psglib").iterdir()]
    assert subprocess.run(command, capture_output=True, text=True).stderr == ""


@needs("simpson")
@pytest.mark.parametrize("sense", [1, -1])
def test_simpson_itself_finds_our_values(tmp_path, sense):
    spins = {
        "N": spin("15N", "target", shift="300 Hz"),
        "N2": spin("15N", "scratch", shift="-200 Hz"),
        "D": spin("2H", "scratch", quadrupole="150 Hz"),
        "H": spin("1H", "reset", count=2, shift="90 Hz"),
    }
    couplings = {"N N2": {"J": "40 Hz", "D": "25 Hz"}, "N H": {"J": "-90 Hz", "D": "30 Hz"}, "N2 D": "35 Hz"}
    console = Spectrometer.from_dict({"channels": {"1H": {"max_rf": "5 kHz", "phase_sense": sense}}})
    sequence = Sequence((smooth("mix", 8e-3, ["15N", "2H", "1H"], 500),))
    package = export(folder(tmp_path, molecule(spins, couplings), sequence, console), "simpson").folder
    for path in package.glob("*.in"):
        printed = subprocess.run(["simpson", path.name], cwd=package, capture_output=True, text=True).stdout
        pairs = np.array(re.findall(r": (\S+), expected (\S+)", printed), dtype=float)
        assert pairs.shape == (4, 2)
        assert pairs[:, 0] == pytest.approx(pairs[:, 1], abs=1e-5)


def test_xepr_blocks_share_one_scale_and_undo_the_amplifier(tmp_path):
    curve = [{"input": 0.5, "rf": "18 MHz"}, {"input": 1, "rf": "26 MHz"}]
    package = export(folder(tmp_path, MALONYL, ESR, calibrated({"e": {"amplitude_curve": curve}})), "xepr").folder
    shape = read_shape(package / "hbac.shp", block=10)
    field = np.repeat(np.abs(MICROWAVES.shapes["e"].field), 8)
    assert np.interp(shape.amplitude, [0, 0.5, 1], [0, 18e6, 26e6]) == pytest.approx(field, rel=1e-5)
    sent = next(row for row in rows(package / "timing/hbac_echo.csv") if row["event"] == "pulse")
    assert read_shape(package / sent["waveform"]).amplitude.max() == pytest.approx(float(sent["field_Hz"]) / 36e6, 1e-4)
    assert len(shape.blocks) == len(list(package.glob("shapes/*")))


def test_gates_cover_every_pulse_and_the_receiver_opens_after_the_dead_time(tmp_path):
    package = export(folder(tmp_path, MALONYL, ESR, calibrated()), "xepr").folder
    for path in (package / "timing").iterdir():
        spans = {}
        for row in rows(path):
            start = float(row["start_s"]) * 1e9
            spans.setdefault((row["part"], row["event"]), []).append((start, start + float(row["duration_s"]) * 1e9))
        for part in {part for part, event in spans if event == "pulse"}:
            for start, end in spans[part, "pulse"]:
                for gate, after in (("amplifier gate", 0), ("receiver protection", 300)):
                    assert any(a < start - 149.99 and b > end + after - 0.01 for a, b in spans[part, gate])
        assert spans["read", "receiver gate"][0][0] > spans["read", "receiver protection"][-1][1] - 0.01


@pytest.mark.parametrize("format", ["xepr", "awg"])
def test_endor_pulses_and_pumps_have_rows_and_the_readout_sees_the_nucleus(tmp_path, format):
    pump = {"method": "optical", "duration": "3 us", "polarization": 0.5}
    spins = {"H": spin("1H", "target", "1 s"), "e": spin("e", "reset", "10 ms", T2="100 us", pump=pump)}
    radical = molecule(spins, {"e H": {"A": "10 MHz"}}, field="350 mT")
    energies = spin_system(radical).energies
    line = np.exp(-2j * np.pi * (energies[3] - energies[2]) * (np.arange(1600) + 0.5) / 1.6e9)
    flip = Pulse(1e-6, {"e": Drive(line, 0.5e6)}, "flip")
    rf = Pulse(100e-6, {"1H": Drive([1], 5e3, frequency=abs(energies[2] - energies[0]))}, "rf")
    result = export(folder(tmp_path, radical, Sequence((Repolarize(), flip, rf))), format)
    events = {row["event"]: row for row in rows(result.folder / "timing/hbac.csv") if row["part"] == "round"}
    assert float(events["pump"]["duration_s"]) == 3e-6
    assert float(events["ENDOR pulse"]["frequency_Hz"]) == pytest.approx(
        round(rf.shapes["1H"].frequency, -3 if format == "xepr" else 3)
    )
    assert abs(result.reached) == pytest.approx(0.5, rel=0.03)
    # RF moves the target's 0.5 in the level that has 0.75 of the electrons. The unit is the electron's 0.5.
    assert abs(result.experiments[-2]["echo"]) == pytest.approx(0.75 * 0.5 / 0.5, rel=0.05)


def test_a_pump_has_no_place_in_a_pulse_program(tmp_path):
    pump = {"method": "cross-polarization", "duration": "2 ms"}
    solid = molecule({"A": spin("13C", "target"), "B": spin("13C", "reset", pump=pump)}, {"A B": "50 Hz"})
    with pytest.raises(InputError, match="runs a pump"):
        export(folder(tmp_path, solid, Sequence((Repolarize(),))), "bruker")


def test_the_line_is_averaged(tmp_path):
    broad = MALONYL.with_values({"spins.e.T2star": "28 ns"})
    result = export(folder(tmp_path, broad, replace(ESR, rounds=1)), "awg")
    whole = simulate(broad, replace(ESR, rounds=1), whole_line=False).reached
    assert result.reached == pytest.approx(whole, abs=0.01 * broad.thermal["e"])
    assert result.change < 1e-3
