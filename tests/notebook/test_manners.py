"""Every result has a short view and a figure, sweeps take sequences, and long calls say that they are at work."""

import io
import sys
import threading
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
import qutip
from matplotlib.figure import Figure
from raw_folders import Line, write_folder
from structure_files import axial, gaussian

import nmr_hbac as hbac
from nmr_hbac.report import notebook, plotting
from nmr_hbac.runtime import status_line

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

NAME = "<b>$\\oops$ & co"
TCE = hbac.load_molecule("trichloroethylene").with_values({"name": NAME})


def all_results(folder, design):
    shieldings = [axial([0, 0, 1], 38, 24), axial([0, 0, 1], 278, -20), axial([0, 0, 1], 340, -60)]
    points = np.array([[0, 0, -1.065], [0, 0, 0], [0, 0, 1.153]])
    (log := folder / "hcn.log").write_text(gaussian("HCN", points, shieldings, {(1, 2): 267.0, (1, 3): 6, (2, 3): 13}))
    conditions = {"field": 11.74, "temperature": 298, "correlation_time": 1e-12}
    imported = hbac.import_structure(log, "13C2,1H1", "C2", **conditions)
    hbac.save(imported.molecule.with_values({"spins.C2.T1": "10 s"}), folder / "hcn.toml")
    (folder / "gains.csv").write_text("round,C1\n1,3.6\n2,4.1\n3,4.3\n")
    delays = np.geomspace(0.1, 12, 8)
    raw = write_folder(
        folder / "t1", [Line(3, 1 - 2 * np.exp(-delays / 2.5), 3)], program="t1ir", lists={"vdlist": delays}
    )
    radical = hbac.load_molecule("malonyl-endor").with_values({"spins.H.endor": ["12.847 MHz", "43.352 MHz"]})
    run, pulse = (
        hbac.simulate(TCE, "ppa", wait=3.0),
        hbac.design_pulse("chloroform", qutip.gates.cnot(), 4e-3, goal=0.99),
    )
    hbac.save(pulse, folder / "pulse")
    own = [
        {"saturate": "H", "duration": 1},
        {"unitary": qutip.sigmax(), "spins": "C1"},
        {"two_sort": True},
        {"wait": 2},
    ]
    return [
        *(TCE, hbac.Sequence.from_dict({"round": own, "name": NAME}, TCE), design.spectrometer, pulse.pulse),
        *(
            run,
            run.thermodynamics,
            run.history({NAME: hbac.operators(TCE).spins["H"].x}),
            design,
            design.prediction,
            pulse,
        ),
        hbac.read_shape(folder / "pulse/shapes/unitary_1H"),
        hbac.theory.ppa(2, 1, 0.1, iterations=500, thermodynamics=True),
        hbac.compare("chloroform"),
        hbac.sweep(TCE, {"spins.H.T1": "2s:9s:6", "field": "5T:9T:3"}, sequence="two-sort", wait=3, workers=1),
        hbac.screen(log, "13C", 1, workers=1, **conditions),
        hbac.fit(TCE, "three-qubit", folder / "gains.csv", wait="5 s", free="spins.H.T1"),
        hbac.fit_endor(radical, free="couplings.e-H.A.values.2"),
        *(imported, hbac.fit_tumbling(folder / "hcn.toml"), hbac.measure(raw)),
        *(hbac.export(folder / "pulse", "bruker"), hbac.estimate_design("chloroform")),
    ]


@pytest.fixture(scope="module")
def results(tmp_path_factory, small_design):
    with warnings.catch_warnings(action="ignore", category=hbac.HbacWarning):
        return {type(result): result for result in all_results(tmp_path_factory.mktemp("results"), small_design)}


def test_every_result_has_a_short_table_in_which_text_stays_text(results):
    for kind in notebook._VIEWS:
        view = ElementTree.fromstring(results[kind]._repr_html_())
        assert 1 <= len(view.findall(".//tr")) <= 30, kind
        assert view.find(".//b") is None
    text = "".join(ElementTree.fromstring(results[hbac.Simulation]._repr_html_()).itertext())
    assert NAME in text
    assert f"{results[hbac.Simulation].reached:.4e}" in text


def test_every_result_is_drawn_alone_and_into_a_users_axes(results):
    for kind in plotting._PLOTS:
        figure = Figure()
        ours, theirs = figure.subplots(2)
        within, alone = hbac.plot(results[kind], ax=ours), hbac.plot(results[kind])
        assert (within.figure, figure.axes, theirs.has_data()) == (figure, [ours, theirs], False), kind
        assert ours.has_data() or all(panel.has_data() for panel in ours.child_axes[:2] or [ours]), kind
        assert repr(within.rows) == repr(alone.rows)
        assert (within._repr_png_(), within.render("png")[:4], alone._repr_png_()[:4]) == (None, b"\x89PNG", b"\x89PNG")


def test_results_in_a_list_share_a_figure(results):
    runs = [hbac.simulate(TCE, "two-sort", wait=wait, rounds=3) for wait in (1, 5)]
    (panel,) = hbac.plot(runs).figure.axes
    curves = [line for line in panel.lines if "two-sort" in line.get_label()]
    assert [list(line.get_ydata()) for line in curves] == [list(run.rounds["C1"]) for run in runs]
    assert hbac.plot({"a": runs[0].thermodynamics}).rows[0][:3] == ("a", 1, runs[0].work[0])
    assert [panel.has_data() for panel in hbac.plot([runs[0], results[hbac.Sequence]]).figure.axes] == [True, True]
    for call, message in (
        (lambda: hbac.plot([]), "0 results"),
        (lambda: hbac.plot(runs, ax=Figure()), "one Matplotlib Axes"),
    ):
        with pytest.raises(hbac.InputError, match=message):
            call()


def test_a_sweep_simulates_a_sequence_and_reuses_only_its_own_points(tmp_path, cli):
    def steps(angle):
        turn = (-1j * angle * qutip.gates.swap()).expm()
        return {"round": [{"refresh": True}, {"unitary": turn, "spins": ["C1", "H"]}], "rounds": 3}

    def swept(angle):
        return hbac.sweep(TCE, {"spins.H.T1": [2, 8]}, sequence=steps(angle), wait=3, out=tmp_path / "s", workers=2)

    first = swept(0.5)
    wanted = [hbac.simulate(TCE.with_values({"spins.H.T1": t1}), steps(0.5), wait=3).reached for t1 in (2, 8)]
    assert [point.reached for point in first.points] == pytest.approx(wanted, rel=1e-9)
    assert (first.to_dict()["run"], swept(0.5).reused, swept(0.6).reused) == ("simulate", 2, 0)
    options = "--vary", "spins.H.T1=2s", "--sequence", "two-sort", "--wait", "3s", "--out", tmp_path / "c", "--json"
    (point,) = cli("sweep", "trichloroethylene", *options).json["points"]
    assert point["reached"] == pytest.approx(
        hbac.simulate(TCE.with_values({"spins.H.T1": 2}), "two-sort", wait=3).reached
    )


class Terminal(io.StringIO):
    def __init__(self, is_watched):
        super().__init__()
        self.isatty, self.noted = lambda: is_watched, threading.Event()

    def write(self, text):
        if "half" in text:
            self.noted.set()
        return super().write(text)


@pytest.mark.parametrize(
    ("is_watched", "options", "setting", "shown"),
    [(True, {}, "", True), (False, {}, "", False), (True, {"progress": print}, "", False), (True, {}, "0", False)],
)
def test_a_long_call_shows_a_line_only_where_someone_watches(is_watched, options, setting, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal(is_watched))
    monkeypatch.setattr(status_line, "FIRST_SECONDS", 0.0)
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    monkeypatch.setenv("NMR_HBAC_PROGRESS", setting)

    @status_line.shows_progress
    def work(progress=None):
        status_line.note("half\x1b", 0.5)
        terminal.noted.wait(30 if shown else 0.05)

    work(**options)
    text = terminal.getvalue()
    assert ("50%: half " in text and text.endswith(" \r")) if shown else not text
