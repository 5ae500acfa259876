"""The estimate of a design's time and memory, the refusal of one that will not fit, and the countdown."""

import json
import subprocess
import sys

import pytest

import nmr_hbac as hbac
from nmr_hbac.runtime import machine, progress
from nmr_hbac.runtime.progress import Countdown, roughly


@pytest.fixture(autouse=True)
def usual_speed(monkeypatch):
    monkeypatch.setattr(machine, "speed", lambda: 1.0)


def test_it_grows_with_the_effort_and_the_molecule_and_falls_with_the_machines_speed(monkeypatch):
    sketch, whole = (hbac.estimate_design("trichloroethylene", effort=effort) for effort in (0.2, 0.8))
    assert whole.optimizing == pytest.approx(4 * sketch.optimizing)
    larger = hbac.estimate_design("acetate", effort=0.8)
    assert larger.seconds > whole.seconds
    assert larger.memory > whole.memory
    monkeypatch.setattr(machine, "speed", lambda: 2.0)
    assert hbac.estimate_design("acetate", effort=0.8).seconds == pytest.approx(larger.seconds / 2)


@pytest.mark.parametrize("molecule", ["chloroform", "malonyl-endor"])
def test_the_command_compiles_and_writes_nothing(tmp_path, monkeypatch, molecule):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    command = sys.executable, "-m", "nmr_hbac", "design", molecule, "--estimate", "--out", tmp_path / "out", "--json"
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert found["seconds"] > found["compiling"] > 0
    assert 1e8 < found["memory"] < 2e9
    assert not [path for path in tmp_path.rglob("*") if path.is_file() or path.name == "out"]


def test_a_design_that_will_not_fit_is_refused_before_any_pulse(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 2e8)
    stages = []
    with pytest.raises(hbac.InputError, match=r"needs about 0\.\d+ GB of memory, but 0\.2 GB are available"):
        hbac.design_experiment("chloroform", tmp_path / "out", effort=0.1, progress=lambda text, _: stages.append(text))
    assert stages == ["planning the cycle"]
    assert not list(tmp_path.iterdir())
    assert "Only 0.2 GB are available" in repr(hbac.estimate_design("chloroform"))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not report this limit")
def test_a_limit_on_the_address_space_counts():
    script = (
        "import resource, psutil; from nmr_hbac.runtime.machine import available_memory;"
        "own = psutil.Process().memory_info(); resource.setrlimit(resource.RLIMIT_AS, (own.vms + 10**8,) * 2);"
        "print(available_memory() - own.rss)"
    )
    left = float(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)
    assert left == pytest.approx(1e8, rel=0.1)


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
def test_a_long_design_says_so_first_and_then_shows_its_gain_and_the_time_left(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "speed", lambda: 0.01)
    reports = []
    design = hbac.design_experiment("chloroform", tmp_path / "out", effort=0.02, progress=lambda *a: reports.append(a))
    texts, fractions = zip(*reports, strict=True)
    assert texts[1].startswith("The design will take about")
    assert all(text.endswith(" left") for text in texts[2:])
    assert list(fractions) == sorted(fractions)
    gains = [float(text.split("best gain so far ")[1].split(";")[0]) for text in texts if "best gain" in text]
    assert gains == sorted(gains)
    assert gains[-1] == pytest.approx(design.simulation.gain, rel=0.02)


def test_the_countdown_follows_the_real_pace(monkeypatch):
    texts, now = [], [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    countdown = Countdown(lambda text, _: texts.append(text), seconds=100, _began=0.0)
    countdown.report("a", 0.0)
    now[0] = 50.0
    countdown.report("on time", 0.5)
    now[0] = 230.0
    countdown.report("late", 0.5)
    now[0] = 290.0
    countdown.count()
    assert texts == [
        "a; about 2 min left",
        "on time; about 50 s left",
        "late; about 3 min left",
        "late; about 2 min left",
    ]
    assert list(map(roughly, (0.2, 12.4, 44, 600, 9000))) == ["1 s", "12 s", "40 s", "10 min", "2.5 h"]
