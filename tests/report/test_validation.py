import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from nmr_hbac.design import designer
from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.formats.molecule_file import molecule_text, spectrometer_for, spectrometer_text
from nmr_hbac.formats.sequence_file import write_sequence
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Drive, Pulse, Wait
from nmr_hbac.report.validation_page import write_validation
from nmr_hbac.studies import literature as validation
from nmr_hbac.studies import published_samples
from nmr_hbac.studies.published import Figure, Group

STAND_IN = Sequence([Wait(3e-3), Pulse(2e-8, {"e": Drive(np.ones(2), 1e6)})] * 3, 2)


@pytest.fixture(scope="module")
def result():
    return validation.validate()


def find(result, words):
    (figure,) = (figure for figure in result.figures if figure.what.endswith(words))
    return figure


def write_stand_in(molecule, folder, **_):
    """A folder like a design's, whose weak pulse cools nothing."""
    write_sequence(STAND_IN, folder / "sequence.toml")
    (folder / "molecule.toml").write_text(molecule_text(molecule), "utf-8")
    (folder / "spectrometer.toml").write_text(
        spectrometer_text(spectrometer_for(molecule).completed(molecule)), "utf-8"
    )
    (folder / "result.json").write_text('{"reached": 1.0}')


@pytest.fixture
def designed(monkeypatch):
    """The calls of `design`, which only writes a stand-in. The comparisons that need no design are left out."""
    calls = []

    def design(molecule, folder, *, rounds, **_):
        calls.append((molecule.name, rounds))
        write_stand_in(molecule, folder)

    monkeypatch.setattr(designer, "design_experiment", design)
    for module, name in (
        (validation, "theory_group"),
        *((published_samples, f"{kind}_group") for kind in ("gates", "measurements")),
    ):
        monkeypatch.setattr(module, name, lambda: Group("left out", "", "", []))
    return calls


def test_our_values_match_independent_ones(result):
    assert find(result, "d = 3, m = 1, ε_b = 0.05").ours == pytest.approx(0.149007444168735, rel=1e-9)
    assert find(result, "p_max at n = 4, ε_b = 0.1").ours == pytest.approx(0.125127650599934, rel=1e-9)
    assert find(result, "electron T1 only").ours == pytest.approx(1.389, abs=5e-4)
    assert find(result, "every B set to zero").ours == pytest.approx(15 / 8, abs=2e-4)
    assert [figure.what for figure in result.figures if figure.failed] == ["five spins, one ideal round"]


def test_tests_are_counted_by_kind_and_each_case_once(result):
    counted = {kind: (n["agree"], n["tests"]) for kind, n in result.to_dict()["tests_by_kind"].items()}
    assert counted == {"measurement": (0, 0), "simulation": (1, 2), "calculation": (16, 16), "closed form": (20, 20)}
    assert "1 of 2 simulations" in repr(result) and "37" not in repr(result)


def test_nothing_is_judged_on_other_inputs_or_without_a_value(result):
    measured = [figure for figure in result.figures if figure.kind == "measurement"]
    assert {figure.published for figure in measured} == {4.61, 2.5, 1.69, None}
    assert {(figure.status, figure.authors_inputs) for figure in measured} == {("context", "no")}
    assert {(figure.status, figure.ours) for figure in result.groups[3].figures} == {("not run", None)}


@pytest.mark.parametrize(
    ("test", "low", "near", "high"),
    [
        ("equal", "disagrees", "agrees", "disagrees"),
        ("below", "agrees", "agrees", "disagrees"),
        ("above", "disagrees", "disagrees", "agrees"),
        ("aim", "falls short", "falls short", "reaches"),
        ("context", "context", "context", "context"),
    ],
)
def test_the_rules_of_judging(test, low, near, high):
    figures = [Figure("x", 1.0, ours, "simulation", "yes", test, 0.01) for ours in (0.9, 0.995, 1.1, np.nan)]
    assert [figure.status for figure in figures[:3]] == [low, near, high]
    assert figures[3].failed == (test != "context")


def test_every_format_holds_every_row_and_the_disagreement(result, tmp_path):
    write_validation(result, tmp_path)
    data = json.loads((tmp_path / "validation.json").read_text("utf-8"))
    assert [row["ours"] for group in data["groups"] for row in group["figures"]] == [f.ours for f in result.figures]
    markdown, page = ((tmp_path / f"validation.{kind}").read_text("utf-8") for kind in ("md", "html"))
    assert all(f"| {figure.what} |" in markdown for figure in result.figures)
    assert "**disagrees**" in markdown and str(tmp_path) not in markdown
    assert all("one ideal round: 1.846 ε_b against 1.875 ε_b" in text for text in (markdown, page))


def test_a_browser_shows_the_page(result, browser, tmp_path):
    write_validation(result, tmp_path)
    assert browser.open(tmp_path / "validation.html", 360) == []
    assert browser.value("document.querySelectorAll('section tbody tr').length") == len(result.figures)
    assert browser.value("[...document.querySelectorAll('.bad')].map(cell => cell.textContent)") == ["disagrees"]
    assert browser.value("document.documentElement.scrollWidth") <= 360


def test_a_finished_design_is_simulated_afresh_and_a_missing_one_designed(cli, designed, tmp_path):
    molecule = published_samples.library("malonyl")
    write_stand_in(molecule, tmp_path / "malonyl")
    data = cli("validate", "--out", tmp_path, "--designs", "--json").json
    assert designed == [("malonyl-endor", 9)]
    rows = {row["what"]: row for row in data["groups"][3]["figures"]}
    nine, bath = simulate(molecule, replace(STAND_IN, rounds=9)), molecule.thermal["e"]
    expected = {"9 rounds": nine.reached, "9 rounds, whole line": nine.line.whole}
    for what, value in (expected | {"at most 18 resets": nine.rounds["Cm"][5]}).items():
        row = rows[f"microwaves alone, {what}"]
        assert (row["ours"], row["status"]) == (pytest.approx(value / bath, rel=1e-4), "falls short")
    assert "not run" not in data["counts"]


def test_other_work_in_the_folder_is_refused_before_any_design(cli, designed, small_design_folder, tmp_path):
    def refusal():
        run = cli("validate", "--out", tmp_path, "--designs", "--force")
        assert (run.status, designed) == (2, [])
        return run.err

    (folder := tmp_path / "malonyl-endor").mkdir()
    (folder / "notes.txt").write_text("mine")
    assert "no finished design" in refusal()
    shutil.copytree(small_design_folder, folder, dirs_exist_ok=True)
    assert "not for the library's malonyl-endor" in refusal()
    write_stand_in(published_samples.library("malonyl-endor"), folder)
    (folder / "spectrometer.toml").write_text('[channels.e]\nmax_rf = "250 MHz"\n')
    assert "not for the spectrometer" in refusal()


def test_an_earlier_page_needs_force(cli, designed, tmp_path):
    (tmp_path / "validation.md").write_text("mine")
    run = cli("validate", "--out", tmp_path)
    assert run.status == 2 and "--force" in run.err and (tmp_path / "validation.md").read_text() == "mine"
    run = cli("validate", "--out", tmp_path, "--force")
    assert run.status == 0 and "need --designs" in run.out and not designed
    assert (tmp_path / "validation.md").read_text("utf-8").startswith("# Validation")
