import io
from pathlib import Path

import pytest

from nmr_hbac.formats.acqus import read_acqus
from nmr_hbac.formats.molecule_file import load_spectrometer

SAMPLES = Path(__file__).parents[3] / "shared" / "samples"
ACQUS = """##TITLE= Parameter file
##$NUC1= <1H>
##$NUC2= <13C>
##$NUC3= <off>
##$P= (0..5)
11 11 22
9.5 19 0
##$PL= (0..3)
120 120 120 120
##$PLW= (0..3)
0 20 70 3
##$PROBHD= <5 mm "µ" probe
>
##END=
"""


@pytest.fixture
def acqus(tmp_path):
    (tmp_path / "acqus").write_text(ACQUS, encoding="utf-8")
    return tmp_path / "acqus"


def calibrations(path):
    return {isotope: (channel.p90, channel.p90_power) for isotope, channel in load_spectrometer(path).channels.items()}


def test_pairs_are_echoed_and_not_written_unconfirmed(cli, acqus, tmp_path):
    run = cli("acqus", acqus, "--out", tmp_path / "s.toml")
    assert "13C (f2): P3 = 9.5 us at PLW2 = 70 W" in run.out
    assert run.out.count("not confirmed") == 2
    assert calibrations(tmp_path / "s.toml") == {"1H": (None, None), "13C": (None, None)}
    assert "--force" in cli("acqus", acqus, "--out", tmp_path / "s.toml").err


def test_yes_confirms_and_pair_corrects(cli, tmp_path, acqus):
    result = cli("acqus", tmp_path, "--out", tmp_path / "s.toml", "--yes", "--pair", "C13=P4,PLW3", "--json").json
    assert [pair["confirmed"] for pair in result["pairs"]] == [True, True]
    assert calibrations(tmp_path / "s.toml") == {"1H": (11e-6, 20), "13C": (19e-6, 3)}


def test_a_terminal_is_asked_for_each_pair(cli, acqus, tmp_path, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})
    monkeypatch.setattr("sys.stdin", terminal("n\ny\n"))
    assert cli("acqus", acqus, "--out", tmp_path / "s.toml").status == 0
    assert calibrations(tmp_path / "s.toml") == {"1H": (None, None), "13C": (9.5e-6, 70)}


def test_channels_match_by_nucleus_and_keep_their_limits(cli, acqus, tmp_path):
    acqus.write_text(ACQUS.replace("<1H>", "<X>").replace("<13C>", "<1H>").replace("<X>", "<13C>"), encoding="utf-8")
    (tmp_path / "old.toml").write_text('[channels.1H]\nmax_rf = "9 kHz"\nmax_power = "30 W"\np90_level = 55')
    cli("acqus", acqus, "--spectrometer", tmp_path / "old.toml", "--out", tmp_path / "s.toml", "--yes")
    proton = load_spectrometer(tmp_path / "s.toml").channel("1H")
    assert (proton.p90, proton.p90_power, proton.p90_level) == (9.5e-6, 70, None)
    assert (proton.max_rf, proton.max_power) == (9e3, 30)


@pytest.mark.parametrize("length", ["0.1", "80000"])
def test_a_pulse_that_cannot_be_90_degrees_is_written_only_if_it_is_named(cli, acqus, tmp_path, length):
    acqus.write_text(ACQUS.replace("11 11 22", f"11 {length} 22"), encoding="utf-8")
    run = cli("acqus", acqus, "--yes", "--out", tmp_path / "s.toml", "--json")
    assert f"P1 = {length} us cannot be the 90° pulse of 1H" in run.json["warnings"][0] and "cannot be" in run.err
    assert calibrations(tmp_path / "s.toml") == {"1H": (None, None), "13C": (9.5e-6, 70)}
    assert "cannot be" in cli("acqus", acqus, "--pair", "1H=P1,PLW1", "--out", tmp_path / "named.toml").err
    assert calibrations(tmp_path / "named.toml")["1H"] == (float(f"{length}e-6"), 20)


def test_a_rare_nucleus_is_read_and_an_unknown_one_is_named(cli, acqus, tmp_path):
    acqus.write_text(ACQUS.replace("<1H>", "<119Sn>").replace("<13C>", "<8Li>"), encoding="utf-8")
    run = cli("acqus", acqus, "--yes", "--out", tmp_path / "s.toml", "--json")
    assert calibrations(tmp_path / "s.toml") == {"119Sn": (11e-6, 20)}
    (warning,) = run.json["warnings"]
    assert 'f2 is left out: NUC2 is "8Li"' in warning and "8Li" in run.err


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_any_encoding(acqus, encoding):
    acqus.write_bytes(ACQUS.replace("\n", "\r\n").encode(encoding))
    assert (read_acqus(acqus).probe, read_acqus(acqus).pair("13C").watts) == ('5 mm "µ" probe', 70)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ACQUS[:90], (), "cut short"),
        (ACQUS.replace("9.5 19 0\n", ""), (), "line 5: P does not hold"),
        (ACQUS.replace("11 11 22", "11 1 1 22"), (), "line 5: P does not hold"),
        (ACQUS.replace("\n>", ""), (), "line 12: PROBHD"),
        (ACQUS.replace("9.5", "9,5"), (), "P3 is not a finite number"),
        ("1 2\n", (), "no Bruker acqus"),
        (ACQUS, ("--pair", "15N=P1,PLW1"), "no channel carries 15N"),
        (ACQUS, ("--pair", "1H=P9,PLW1"), "no P9"),
        (ACQUS, ("--pair", "1H=P1,PLW0"), "no power"),
        (ACQUS, ("--pair", "1H"), "as in 13C=P3,PLW2"),
    ],
)
def test_bad_input(cli, acqus, text, options, message):
    acqus.write_text(text, encoding="utf-8")
    run = cli("acqus", acqus, *options)
    assert run.status == 2
    assert message in run.err


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="no vendor samples")
def test_real_files(cli, tmp_path):
    cli("acqus", SAMPLES / "acqus_topspin362", "--yes", "--out", tmp_path / "new.toml")
    assert calibrations(tmp_path / "new.toml") == {"1H": (12e-6, 24), "13C": (10e-6, 64)}
    run = cli("acqus", SAMPLES / "acqus_xwinnmr31", "--yes", "--out", tmp_path / "old.toml")
    assert "PL1 = 3 dB, with no watts" in run.out
    assert calibrations(tmp_path / "old.toml") == {"1H": (8e-6, None), "13C": (None, None), "15N": (None, None)}
