"""A forced export leaves the earlier package whole or replaces it whole, and never passes it off as current."""

import shutil
from pathlib import Path

import pytest

import nmr_hbac as hbac

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

CHANNEL = 'p90 = "10 us"\np90_power = "20 W"\nmax_power = "50 W"\nmax_energy = "1 J"\nmax_duty_cycle = "10 %"\n'
LIMITS = f"[channels.1H]\n{CHANNEL}[channels.13C]\n{CHANNEL}".replace("p90 =", 'max_rf = "5 kHz"\np90 =')
FORCED = "export", "run", "--format", "bruker", "--force"


def package():
    return {path.as_posix(): path.read_bytes() for path in Path("run/bruker").rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def exported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(Path(__file__).parents[1] / "frozen/v1/design", "run")
    Path("run/spectrometer.toml").write_text(LIMITS)
    hbac.export("run", "bruker")


@pytest.mark.parametrize(("old", "new"), [("1 J", "0.01 mJ"), ("50 W", "0.001 W"), ("50 W", "fifty")])
def test_a_refusal_under_new_limits_marks_the_earlier_package(cli, old, new):
    before = package()
    Path("run/spectrometer.toml").write_text(LIMITS.replace(old, new))
    run = cli(*FORCED)
    assert run.status == 2
    assert "run/bruker is outdated" in run.err
    after = package()
    assert b"Do not run it" in after.pop("run/bruker/OUTDATED.txt")
    assert after == before
    Path("run/spectrometer.toml").write_text(LIMITS)
    assert cli(*FORCED).status == 0
    assert package() == before


@pytest.mark.parametrize("option", [("--scans", "0"), ("--spectrometer", "typo.toml"), ("--recovery", "1")])
def test_a_refused_option_outdates_nothing(cli, option):
    before, run = package(), cli(*FORCED, *option)
    assert run.status == 2
    assert "outdated" not in run.err
    assert package() == before


def test_a_failure_part_way_leaves_the_earlier_package(cli, monkeypatch):
    before, rename = package(), Path.rename

    def read_only_wave(source, target):
        if source.parent == Path("run/bruker/wave"):
            raise PermissionError(13, "Permission denied", str(source))
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", read_only_wave)
    Path("run/spectrometer.toml").write_text(LIMITS.replace("20 W", "30 W"))
    run = cli(*FORCED)
    assert run.status == 1
    assert "run/bruker is outdated" in run.err
    assert package() == before


def test_an_input_in_the_package_is_not_replaced(cli):
    Path("run/bruker/setup.txt").write_text(LIMITS)
    before, run = package(), cli(*FORCED, "--spectrometer", "run/bruker/setup.txt")
    assert "is an input" in run.err
    assert package() == before


def test_options_may_be_text():
    as_text = hbac.export("run", "awg", recovery="2 min", acquisition="100 ms", sample_rate="0.1 MS/s").to_dict()
    assert as_text == hbac.export("run", "awg", recovery=120, acquisition=0.1, sample_rate=1e5, force=True).to_dict()
