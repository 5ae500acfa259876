"""The gallery's scripts are short, use public names only, and show what its page says."""

import ast
import runpy
from pathlib import Path

import pytest
from matplotlib.image import imread

import nmr_hbac as hbac

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

ROOT = Path(__file__).parents[2]
CLAIMS = {
    "limit": lambda n: all(run.reached == pytest.approx(run.molecule.limit, rel=1e-3) for run in n["runs"].values()),
    "work_cost": lambda n: all(0.9 < cost.work[-1] / cost.heat[-1] < 1.1 for cost in n["costs"].values()),
    "overhauser": lambda n: [round(run.reached / n["pair"].limit, 2) for run in n["runs"].values()] == [1, 2, 3],
    "own_protocol": lambda n: hbac.simulate(n["molecule"], "own_protocol.toml").reached == n["result"].reached > 0.19,
    "cnot": lambda n: (
        abs((n["wanted"].dag() * n["played"]).tr() / 8) ** 2 > 0.99 and Path("cnot/bruker/setup.txt").is_file()
    ),
}


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_is_short_public_and_right(script, tmp_path, monkeypatch):
    text = script.read_text(encoding="utf-8")
    assert len(text.splitlines()) < 30
    assert text.count("nmr_hbac") == text.count("import nmr_hbac as hbac") == 1
    for node in (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)):
        assert not node.attr.startswith("_")
        assert ast.unparse(node.value) != "hbac" or node.attr in hbac.__all__
    monkeypatch.chdir(tmp_path)
    assert CLAIMS[script.stem](runpy.run_path(str(script)))
    assert imread(f"{script.stem}.png").shape == imread(ROOT / f"docs/gallery/{script.stem}.png").shape
    assert f"(gallery/{script.stem}.png)" in (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
