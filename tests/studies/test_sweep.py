import csv
import json
import math
import os
import shutil
import sys
import time
import types

import numpy as np
import pytest
from support import REFERENCE, molecule, spin

from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.molecule_file import load_molecule, molecule_text
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.report.sweep_plot import sweep_plot
from nmr_hbac.runtime.jobs import SERIAL
from nmr_hbac.runtime.processes import Processes
from nmr_hbac.scheduling.prediction import predict
from nmr_hbac.studies import batch, sweep_point
from nmr_hbac.studies import sweep as sweeping
from nmr_hbac.studies.sweep import sweep

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

PAIR = molecule({"C": spin("13C", "target", "30 s"), "H": spin("1H", "reset", "2 s", T2="1 s")}, {"C H": "200 Hz"})
TCE = load_molecule(REFERENCE / "trichloroethylene.toml")


@pytest.fixture
def pair(tmp_path):
    (tmp_path / "pair.toml").write_text(molecule_text(PAIR))
    return tmp_path / "pair.toml"


@pytest.fixture
def jobs(monkeypatch):
    """The jobs that were run, with a formula in place of the search, for tests of the bookkeeping alone."""
    done = []

    def run(job):
        done.append(job)
        reached = job.molecule.limit / (1 + job.molecule.value_at("spins.reset.T1"))
        return sweep_point.PointResult({"reached": reached, "gain": 1.0, "limit": job.molecule.limit})

    monkeypatch.setattr(sweeping, "run_point", run)
    monkeypatch.setattr(batch, "thread_count", lambda: 1)
    return done


def test_each_point_is_what_predict_gives(cli, tmp_path):
    vary = "spins.H.T1=1s,2s,4s"
    run = cli(
        "sweep", REFERENCE / "trichloroethylene.toml", "--vary", vary, "--workers", 2, "--out", tmp_path, "--json"
    )
    failed, *points = run.json["points"]
    assert [point["values"] for point in run.json["points"]] == [{"spins.H.T1": t} for t in (1, 2, 4)]
    for point in points:
        assert point["reached"] == pytest.approx(predict(TCE.with_values(point["values"])).reached, rel=1e-9)
    assert failed["reached"] is None
    assert "T2 cannot exceed" in failed["error"]
    assert "no result for trichloroethylene with spins.H.T1 = 1 s" in run.err
    with (tmp_path / "sweep.csv").open(encoding="utf-8") as stream:
        assert [row["reached"] for row in csv.DictReader(stream)] == ["", *(repr(p["reached"]) for p in points)]
    assert json.loads((tmp_path / "result.json").read_text()) == run.json | {"format": 1}
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_grids_keys_in_step_and_lists_of_molecules(jobs):
    vary = {"temperature": "300K,43K", "field": [5, 10, 20], "spins.reset.T1": ["2 s", "9 s"]}
    result = sweep([PAIR, TCE], vary, together=[["Temperature", "spins.reset.t1"]])
    expected = [(m.name, k, t, b) for m in (PAIR, TCE) for k, t in ((300, 2), (43, 9)) for b in (5, 10, 20)]
    assert [(point.molecule, *point.values.values()) for point in result.points] == expected
    assert [
        (j.molecule.name, j.molecule.temperature, j.molecule.spins["H"].T1, j.molecule.field) for j in jobs
    ] == expected


@pytest.mark.parametrize(
    ("key", "text", "values"),
    [
        ("spins.H.T1", "1,5 s; 2500ms;", [1.5, 2.5]),
        ("spins.H.T1", "1s:4s:4,infs", [1, 2, 3, 4, math.inf]),
        ("spins.H.T1", "1s:100s:3:log", [1, 10, 100]),
        ("spins.C.T2", "0.1s:0.3s:3", [0.1, 0.2, 0.3]),
        ("temperature", "25°C", [298.15]),
        ("spins.H.shift", "-1ppm:1ppm:3,7Hz", pytest.approx([-499.8596, 0, 499.8596, 7])),
        ("spins.H.count", "1:3:3", [1, 2, 3]),
        ("spins.H.isotope", "1H,19F", ["1H", "19F"]),
        ("couplings.H-C.D", "1kHz:3kHz:2", [1000, 3000]),
        ("channels.C13.b1_spread", "2%,4%", [0.02, 0.04]),
    ],
)
def test_values_as_typed(jobs, key, text, values):
    result = sweep(PAIR, {key: text})
    assert [point.values[key] for point in result.points] == values
    assert len({job.fingerprint() for job in jobs}) == len(result.points)
    assert not result.failed


def test_a_rerun_does_only_what_is_missing(jobs, tmp_path):
    def interrupt(what, fraction):
        if len(jobs) == 3:
            raise KeyboardInterrupt

    vary = {"spins.H.T1": "1s:5s:5"}
    sweep(PAIR, {"spins.H.T1": "1000ms"}, out=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        sweep(PAIR, vary, out=tmp_path, progress=interrupt)
    assert [path.name for path in tmp_path.iterdir()] == ["points"]
    (tmp_path / f"points/{jobs[1].fingerprint()}.json").write_text('{"format": 1, "reac')
    result = sweep(PAIR, vary, out=tmp_path)
    assert ([job.molecule.spins["H"].T1 for job in jobs], result.reused) == ([1, 2, 3, 2, 4, 5], 2)
    assert result.points == sweep(PAIR, vary).points
    assert sweep(PAIR, vary, out=tmp_path).reused == 5
    assert sweep(PAIR, vary, out=tmp_path, force=True).reused == 0


def test_changed_inputs_never_find_an_old_result(jobs, tmp_path, monkeypatch):
    def reused(spins=PAIR, **options):
        return sweep(spins, {"spins.H.T1": [3]}, out=tmp_path, **options).reused

    assert (reused(), reused()) == (0, 1)
    assert not reused(PAIR.with_values({"spins.C.T1": 30.000001}))
    assert not reused(rounds=3)
    assert not reused(roles="auto")
    assert not reused(spectrometer=Spectrometer(gradients=False))
    monkeypatch.setattr(batch, "release", lambda: "next")
    assert not reused()


def test_a_point_that_fails_is_recorded_and_tried_again(tmp_path, monkeypatch):
    def flaky(job):
        if job.molecule.spins["H"].T1 == 2:
            raise np.linalg.LinAlgError("singular")
        return predict(job.molecule)

    with monkeypatch.context() as patch:
        patch.setattr(sweep_point, "_predicted", flaky)
        result = sweep(PAIR, {"spins.H.T1": [2, 3]}, out=tmp_path, workers=1)
    assert [point.error for point in result.points] == ["LinAlgError: singular", None]
    again = sweep(PAIR, {"spins.H.T1": [2, 3]}, out=tmp_path, workers=1)
    assert (again.reused, again.failed, again.points[1]) == (1, [], result.points[1])


def test_a_design_comes_home_with_its_files(tmp_path, monkeypatch):
    def design(molecule, *, spectrometer, sequence, rounds, seed):
        files = {"shapes/swap": f"{spectrometer.channel('1H').max_rf} {seed}".encode(), "result.json": b"{}"}
        found = {"reached": 2e-5, "worst": 1e-5, "contents": types.SimpleNamespace(files=files)}
        return types.SimpleNamespace(simulation=predict(molecule).simulation, **found)

    monkeypatch.setitem(sys.modules, "nmr_hbac.design.designer", types.SimpleNamespace(design_experiment=design))
    monkeypatch.setattr(batch, "Processes", lambda count: SERIAL)
    options = {"vary": {"channels.1H.max_rf": "2kHz,4kHz"}, "out": tmp_path, "design": True, "seed": 7}
    points = sweep(PAIR, **options).points
    assert [(tmp_path / point.folder / "shapes/swap").read_text() for point in points] == ["2000.0 7", "4000.0 7"]
    assert points[0].worst == 1e-5
    shutil.rmtree(tmp_path / points[0].folder)
    assert sweep(PAIR, **options).reused == 1


def test_keys_that_cannot_act_alone_are_warned_of(jobs, recwarn):
    sweep(PAIR, {"field": [5, 10], "spins.H.T1": [1, 2]}, together=[["field", "spins.H.T1"]])
    assert not recwarn
    with pytest.warns(HbacWarning, match="T1 stands still while temperature moves"):
        sweep(PAIR, {"temperature": [77, 300]})
    with pytest.warns(HbacWarning, match="cannot change a prediction"):
        sweep(PAIR, {"channels.1H.max_rf": [1e3, 2e3]})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "sweep needs --vary"),
        ("--vary field", "needs KEY=VALUES"),
        ("--vary field=", "field has no values"),
        ("--vary feild=1T", "Did you mean field?"),
        ("--vary spins.HH.T1=1s", "Did you mean H?"),
        ("--vary spins.H=1s", "is a table"),
        ("--vary orientation.theta=1deg", "Check that the file has the table orientation"),
        ("--vary spins.H.T1=1,2,4s", "Each value needs its unit"),
        ("--vary spins.H.T1=1Hz", "not a unit for it"),
        ("--vary spins.H.T1=0s,-1s", "must be at least"),
        ("--vary spins.H.T1=1s:2s", "FIRST:LAST:COUNT"),
        ("--vary spins.H.T1=0s:2s:3:log", "of one sign"),
        ("--vary spins.H.T1=1s --vary spins.reset.t1=2s", "varied twice"),
        ("--vary spins.H.T1=1s:2s:1000000000000", "past the limit of 100,000"),
        ("--vary spins.H.T1=1s:2s:1000 --vary field=1T:2T:1000", "1,000,000 points, past the limit"),
        ("--vary spins.H.T1=1s,2s --vary field=1T --together field,spins.H.T1", "equally many values"),
        ("--vary spins.H.T1=1s,2s --together field,spins.H.T1", "two or more keys that are varied"),
        ("--vary field=1T --workers 0", "from 1 to"),
        ("--vary field=1T --rounds 0", "from 1 to"),
        ("--vary field=1T --roles best", "must be given, or auto"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, jobs, pair, tmp_path, options, cause):
    run = cli("sweep", pair, "--out", tmp_path / "out", *options.split())
    assert (run.status, run.out, jobs, (tmp_path / "out").exists()) == (2, "", [], False)
    assert cause in run.err


def test_a_folder_of_other_work_is_left_alone(cli, jobs, pair, tmp_path):
    options = "sweep", pair, "--vary", "spins.H.T1=1s,2s", "--out", tmp_path
    assert "not empty" in cli(*options).err
    assert "The best is molecule with spins.H.T1 = 1 s" in cli(*options, "--force").out
    assert pair.exists()
    (tmp_path / "points/format.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        sweep(PAIR, {"field": [1]}, out=tmp_path)


def test_the_figure_follows_what_is_varied(jobs):
    def panels(molecules, vary):
        result = sweep(molecules, vary)
        return [point.reached for point in result.points], sweep_plot(result).figure.axes

    reached, (bars,) = panels([PAIR, TCE], {})
    assert [bar.get_width() for bar in bars.patches] == reached
    reached, (curve,) = panels(PAIR, {"spins.H.T1": "900ms,600ms", "field": "9T"})
    assert curve.get_xlabel() == "spins.H.T1 (ms)"
    assert curve.lines[0].get_xydata() == pytest.approx(np.array([[600, reached[1]], [900, reached[0]]]))
    reached, (heat, _) = panels(PAIR, {"spins.H.T1": "0.1s,2s,3s", "field": "9T,18T"})
    assert (heat.get_xlabel(), heat.get_ylabel()) == ("spins.H.T1", "field")
    assert heat.images[0].get_array().T.ravel().tolist() == reached
    assert len(panels([PAIR, TCE], {"spins.H.T1": "2s,3s", "field": "9T,18T"})[1]) == 4


def test_local_workers_have_one_thread_and_outlive_a_death(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    assert dict(Processes(2).outcomes(os.getenv, ["OMP_NUM_THREADS"])) == {0: "1"}
    results = dict(Processes(1).outcomes(sys.exit, [1, 2]))
    assert [type(results[index]) for index in (0, 1)] == [ChildProcessError] * 2
    results = dict(Processes(2).outcomes(math.sqrt, [4, -1, 9]))
    assert (results[0], type(results[1]), results[2]) == (2, ValueError, 3)
    running = Processes(2).outcomes(time.sleep, [0, 3600])
    assert next(running) == (0, None)
    running.close()
