"""No command overwrites or moves a file that it reads, even with --force."""

import shutil
from pathlib import Path

import pytest

import nmr_hbac as hbac

FROZEN = Path(__file__).parents[1] / "frozen/v1/design"


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FROZEN, "run")
    Path("fit.csv").write_text(f"round,{hbac.load_molecule('run').target}\n1,3.1\n2,3.6\n")
    Path("link.toml").symlink_to("run/molecule.toml")
    shutil.copy("run/molecule.toml", "molecule.png")
    shutil.copy(next(Path("run/shapes").iterdir()), "shape.png")


@pytest.mark.parametrize(
    "command",
    [
        "fit run/molecule.toml swap fit.csv --out .",
        "fit run run fit.csv --out run",
        "predict run/molecule.toml --out run",
        "predict link.toml --out run/../run",
        "predict chloroform --spectrometer run --out run",
        "compare run --out run",
        "design run --out run",
        "design chloroform --from run --out run",
        "design chloroform --sequence run/schedule.toml --out run",
        "pulse chloroform --gate swap:C,H --duration 8ms --from run --out run",
        "sweep run --vary field=5T,6T --out run",
        "check molecule.png --plot molecule.png",
        "levels molecule.png --plot molecule.png",
        "simulate molecule.png swap --plot molecule.png",
        "shape shape.png --plot shape.png",
    ],
)
def test_commands_refuse(cli, command):
    before = snapshot()
    run = cli(*command.split(), "--force")
    assert run.status == 2
    assert "is an input of the command" in run.err
    assert "%]" not in run.err
    assert snapshot() == before


@pytest.mark.parametrize(
    "call",
    [
        lambda: hbac.predict("run", out="run", force=True),
        lambda: hbac.compare("run", out="run", force=True),
        lambda: hbac.fit("chloroform", "swap", "fit.csv", out=".", force=True),
        lambda: hbac.design_experiment("chloroform", "run", earlier="run", force=True),
        lambda: hbac.design_pulse("run", "swap:C,H", "8 ms", "run", force=True),
        lambda: hbac.sweep("run", {"field": "5T,6T"}, out="run", force=True),
    ],
)
def test_python_calls_refuse(call):
    before = snapshot()
    with pytest.raises(hbac.InputError, match="is an input"):
        call()
    assert snapshot() == before


def test_an_input_under_another_name_may_stand_beside_the_results(cli):
    mine = Path(shutil.copy("run/molecule.toml", "run/mine.toml"))
    run = cli("compare", mine, "--out", "run", "--force")
    assert run.status == 0
    assert "outdated" in run.err
    names = {"mine.toml", "outdated", "result.json", "comparison.png", "comparison.pdf", "comparison.csv"}
    assert {path.name for path in Path("run").iterdir()} == names
    assert cli("simulate", "run/outdated", "run/outdated").status == 0
