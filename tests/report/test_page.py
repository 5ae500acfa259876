import base64
import csv
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Text

from nmr_hbac.design.robustness import RobustnessMap
from nmr_hbac.dynamics.simulation import Line
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.steps import Pulse
from nmr_hbac.report import figures
from nmr_hbac.report.figures import design_plots
from nmr_hbac.report.page import write_report

FIGURES = ("rounds", "budget", "sequence", "pulses", "robustness", "spectra")
NAME = "=1 \"a\" 'b'\n<script>ran=1</script> $x^$ ## [c"
DESCRIPTION = '=SUM(A1)\n</p><img src="missing.png" onerror="ran=1"> {{ 7*7 }} $\\frac$ ## [d ' + "w" * 200
PULSE = "=p $_$ <b>[##"
SPIN = "=C$^$<i>"


def table(folder, name):
    with (folder / "figures" / f"{name}.csv").open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def words(folder):
    return " ".join(re.sub("<[^>]*>", "", (folder / "report.html").read_text("utf-8")).split())


@pytest.fixture(scope="module")
def hostile(small_design, tmp_path_factory):
    """The same results under hostile names, as a failed design with a T2* line and a dense map."""
    design, data = small_design, small_design.molecule.to_dict()
    data |= {"name": NAME, "description": DESCRIPTION, "source": f"Assumed: {NAME}"}
    molecule = Molecule.from_dict(data)
    names = {"C": SPIN, "H": "H"}

    def renamed(values):
        return {names[key]: value for key, value in values.items()}

    couplings = tuple(c.model_copy(update={"spins": (SPIN, "H")}) for c in molecule.couplings)
    molecule = molecule.model_copy(update={"spins": renamed(molecule.spins), "couplings": couplings})
    pulses = {pulse: replace(pulse, name=PULSE) for pulse in design.sequence.pulses}
    sequence = design.sequence.mapped(lambda step: pulses[step] if isinstance(step, Pulse) else step)
    result = replace(
        design.simulation,
        molecule=molecule,
        sequence=replace(sequence, name=NAME, description=DESCRIPTION),
        rounds=renamed(design.simulation.rounds),
        final=renamed(design.simulation.final),
        steady_state=None,
        line=Line(kept=0.795, whole=1.2345e-5, points=48, change=0.001),
    )
    design = replace(
        design,
        simulation=result,
        prediction=replace(design.prediction, simulation=result),
        spectrometer=design.spectrometer.model_copy(update={"name": NAME}),
        goal_fields={"cooled": renamed(design.goal_fields["cooled"])},
        worst=0.5 * design.reached,
        band=np.full(sequence.rounds + 1, 1e-6),
        robustness=RobustnessMap(np.linspace(0.9, 1.1, 5), np.linspace(-4, 4, 61), np.full((5, 61), design.reached)),
    )
    folder = tmp_path_factory.mktemp("hostile")
    write_report(design, folder)
    return design, folder


def test_the_page_embeds_the_figures_that_are_written(small_design_folder):
    page = (small_design_folder / "report.html").read_text("utf-8")
    embedded = [base64.b64decode(data) for data in re.findall('src="data:image/png;base64,([^"]*)"', page)]
    assert embedded == [(small_design_folder / "figures" / f"{name}.png").read_bytes() for name in FIGURES]
    for name in FIGURES:
        assert (small_design_folder / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_the_page_says_what_the_numbers_rest_on(small_design, small_design_folder):
    text, prediction = words(small_design_folder), small_design.prediction
    assert prediction.cautions
    expected = [small_design.verdict, small_design.confirmed, prediction.verdict, *prediction.cautions]
    expected += [small_design.molecule.assumed, f"{small_design.reached:.4e}", *small_design.versions.values()]
    expected += ["depend on their order", "A step can be negative", "Sørensen", "Shannon", "215.1 Hz"]
    assert [phrase for phrase in expected if phrase not in text] == []
    assert "Failed" not in text and "T2* line" not in text


def test_the_budget_runs_from_the_limit_to_the_worst_case(small_design, small_design_folder):
    rows = table(small_design_folder, "budget")
    left = [float(row["left"]) for row in rows]
    assert (left[0], left[-1]) == (small_design.molecule.limit, small_design.worst)
    assert {row["step"]: float(row["left"]) for row in rows}["reached"] == small_design.reached
    assert -np.diff(left) == pytest.approx([float(row["loss"] or 0) for row in rows[1:]], abs=1e-15)


def test_the_tables_hold_the_designs_numbers(small_design, small_design_folder):
    design, folder = small_design, small_design_folder
    assert float(table(folder, "rounds")[-1]["C"]) == pytest.approx(design.reached, rel=1e-9)
    centre = [r for r in table(folder, "robustness") if float(r["b1"]) == 1 and abs(float(r["offset_Hz"])) < 1e-9]
    assert [float(row["reached"]) for row in centre] == [pytest.approx(design.reached, rel=1e-6)]
    lines = [row for row in table(folder, "spectra") if row["spin"] == "C"]
    assert sum(float(row["intensity"]) for row in lines) == pytest.approx(design.reached, rel=1e-6)
    assert sum(float(row["thermal"]) for row in lines) == pytest.approx(design.molecule.thermal["C"], rel=1e-6)
    slices = [row for row in table(folder, "pulses") if (row["pulse"], row["channel"]) == ("P1", "13C")]
    field = [complex(float(row["I_Hz"]), float(row["Q_Hz"])) for row in slices]
    assert field == pytest.approx(design.sequence.pulses[0].shapes["13C"].field, abs=1e-3)


def test_a_failure_and_the_cut_of_a_line_are_stated(hostile):
    text = words(hostile[1])
    assert text.startswith("FAILED") and "Failed design" in text and "At worst it keeps 50%" in text
    assert "passes its checks" not in text
    assert "central 79.5% of the T2* line" in text and "whole line the target reaches 1.2345e-05" in text


def test_hostile_text_stays_text_in_figures_and_tables(hostile):
    design, folder = hostile
    for name, plot in design_plots(design).items():
        texts = [text.get_text() for text in plot.figure.findobj(Text)]
        expected = PULSE if name == "pulses" else " ".join(NAME.split())
        assert any(expected in text.replace(r"\$", "$") for text in texts), name
        assert not [text for text in texts if re.search(r"(?<!\\)\$", text)], name
        cells = [cell for row in table(folder, name) for pair in row.items() for cell in pair]
        assert not [cell for cell in cells if cell.startswith("=")], name
    assert f"'{SPIN}" in table(folder, "rounds")[0]
    assert any(row["what"].startswith(f"'{PULSE}") for row in table(folder, "sequence"))


@pytest.mark.parametrize("width", [1000, 360])
def test_a_browser_shows_the_page_alone(browser, small_design_folder, tmp_path, width):
    (page := tmp_path / "report.html").write_bytes((small_design_folder / "report.html").read_bytes())
    assert browser.open(page, width) == []
    sizes = browser.value("Promise.all([...document.images].map(i => i.decode().then(() => i.naturalWidth)))")
    assert len(sizes) == len(FIGURES) and min(sizes) > 500
    assert browser.value("document.documentElement.scrollWidth") <= width
    assert browser.value("[...document.links].every(a => document.querySelector(a.getAttribute('href')))")


def test_a_browser_takes_hostile_text_for_text(browser, hostile):
    assert browser.open(hostile[1] / "report.html", 360) == []
    assert browser.value("typeof ran") == "undefined"
    assert browser.value("[document.scripts.length, document.images.length]") == [0, len(FIGURES)]
    assert browser.value("document.querySelectorAll('i, td b').length") == 0
    assert browser.value("document.querySelector('h1').textContent") == NAME
    assert browser.value("document.querySelector('.description').textContent") == DESCRIPTION
    assert browser.value("document.documentElement.scrollWidth") <= 360
    assert browser.value("document.querySelector('#verdict').getBoundingClientRect().top") < 800


def test_the_browser_would_notice_a_request(browser, tmp_path):
    (page := tmp_path / "leaky.html").write_text('<img src="missing.png"><script>ran = 1</script>')
    assert browser.open(page) == [(tmp_path / "missing.png").as_uri()]
    assert browser.value("ran") == 1


def test_figures_are_the_same_after_a_journey_to_a_helper(small_design, tmp_path, monkeypatch):
    def travelled(function, plots):
        return [pickle.loads(pickle.dumps(function))(pickle.loads(pickle.dumps(plot))) for plot in plots]

    at_home = figures.write_figures(design_plots(small_design), tmp_path / "home")
    monkeypatch.setattr(figures, "map_jobs", lambda function, items, _: travelled(function, items))
    assert figures.write_figures(design_plots(small_design), tmp_path / "away") == at_home
