"""Against a real scheduler and workers, which these tests start on the loopback address."""

import json
import math
import os
import socket
import subprocess
import sys
import time
from functools import partial

import pytest
from support import molecule, spin

from nmr_hbac.design import pulse_search
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.molecule_file import molecule_text
from nmr_hbac.runtime import cluster
from nmr_hbac.runtime.jobs import map_jobs
from nmr_hbac.studies.sweep import sweep
from nmr_hbac.studies.sweep_point import PointResult

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

PAIR = molecule({"C": spin("13C", "target", "30 s"), "H": spin("1H", "reset", "2 s")}, {"C H": "200 Hz"})


class Cluster:
    def __init__(self, folder, **environment):
        self.folder, self.processes, self.environment = folder, {}, environment
        self.start("scheduler", "scheduler", "--port", "0", "--scheduler-file", folder / "scheduler.json")

    def start(self, name, *arguments):
        (self.folder / name).mkdir()
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self.processes[name] = subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *local],
            cwd=self.folder / name,
            env=os.environ | {"OMP_NUM_THREADS": "4"} | self.environment,
            stderr=subprocess.DEVNULL,
        )

    @property
    def address(self):
        for _ in range(1200):
            try:
                return json.loads((self.folder / "scheduler.json").read_text())["address"]
            except (OSError, ValueError):
                time.sleep(0.05)
        raise TimeoutError("the scheduler did not start")

    def add_workers(self, *names):
        for name in names:
            self.start(name, "worker", self.address, "--no-nanny", "--nthreads", "2", "--name", name)
        with cluster.cluster(self.address) as workers:
            workers.client.wait_for_workers(len(names), timeout=60)


@pytest.fixture
def running(tmp_path, request):
    started = Cluster(tmp_path, **getattr(request, "param", {}))
    yield started
    for process in started.processes.values():
        process.kill()
        process.wait()


def test_the_results_are_the_local_ones_also_when_a_worker_is_killed(cli, running, tmp_path):
    running.add_workers("first", "second")
    vary, busy = {"spins.H.T1": "1s:8s:8"}, []

    with cluster.cluster(running.address) as workers:
        client = workers.client

        def kill_a_busy_worker(what, fraction):
            if 0 < fraction < 1 and not busy:
                names = client.run(lambda dask_worker: dask_worker.name)
                busy.extend(names[worker] for worker, tasks in client.processing().items() if tasks)
                running.processes[busy[0]].kill()

        remote = sweep(PAIR, vary, out=tmp_path / "out", scheduler=running.address, progress=kill_a_busy_worker)
    local = sweep(PAIR, vary, workers=1)
    assert running.processes[busy[0]].wait(10) != 0
    assert not remote.failed
    assert [p.reached for p in remote.points] == pytest.approx([p.reached for p in local.points], rel=1e-9)
    assert [p.warnings for p in remote.points] == [p.warnings for p in local.points]

    # The workers run in other folders, where these relative paths lead nowhere.
    (tmp_path / "probe.toml").write_text("gradients = true")
    (tmp_path / "pair.toml").write_text('spectrometer = "probe.toml"\n' + molecule_text(PAIR))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        options = "--vary", "spins.H.T1=1s,9s", "--scheduler", running.address, "--out", "out", "--json"
        run = cli("sweep", "pair.toml", *options).json
    assert (run["reused"], run["failed"]) == (1, 0)


def test_map_and_what_can_go_wrong_with_it(running, monkeypatch):
    with pytest.warns(HbacWarning, match="no workers yet"), cluster.cluster(running.address) as workers:
        running.add_workers("only")
        assert workers.count == 2
        mapped = partial(map_jobs, workers=workers)
        monkeypatch.setattr(cluster, "_IN_FLIGHT", 3)
        assert mapped(sum, [(n, 1) for n in range(10)]) == list(range(1, 11))
        assert mapped(os.getenv, ["OMP_NUM_THREADS"]) == ["1"]
        with pytest.raises(ValueError, match=r"domain|nonnegative"):
            mapped(math.sqrt, [1, -1])
        with monkeypatch.context() as patch, pytest.raises(InputError, match=r"Install nmr-hbac 0\.1 for"):
            patch.setattr(cluster, "release", lambda: "0.1")
            mapped(abs, [1])

        def items():
            yield 60
            running.processes["scheduler"].kill()

        with pytest.raises(InputError, match="connection was lost"):
            mapped(time.sleep, items())


GIVES_UP_AT_ONCE = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}


@pytest.mark.parametrize("running", [GIVES_UP_AT_ONCE], indirect=True)
def test_a_point_that_kills_workers_costs_only_itself(running, monkeypatch):
    def point(job):
        """The two jobs of the first worker die together. A second worker joins only then."""
        if job.molecule.spins["H"].T1 == 1:
            time.sleep(0.5)
            os._exit(1)
        time.sleep(1)
        return PointResult({"reached": job.molecule.spins["H"].T1})

    def another_worker(client):
        running.add_workers(f"worker {len(running.processes)}")
        return has_a_worker(client)

    has_a_worker = cluster._has_a_worker
    running.add_workers("first")
    monkeypatch.setattr(sys.modules[sweep.__module__], "run_point", point)
    monkeypatch.setattr(cluster, "_has_a_worker", another_worker)
    deadly, innocent = sweep(PAIR, {"spins.H.T1": [1, 2]}, scheduler=running.address).points
    assert deadly.error.startswith(f"--scheduler {running.address}: each worker that took this job died")
    assert (innocent.error, innocent.reached) == (None, 2)


@pytest.mark.parametrize("running", [GIVES_UP_AT_ONCE], indirect=True)
def test_a_design_whose_workers_die_ends_with_a_message(cli, running, tmp_path, monkeypatch):
    running.add_workers("only")
    monkeypatch.setattr(pulse_search, "_Job", lambda *_, **__: 1)
    monkeypatch.setattr(pulse_search, "partial", lambda *_: os._exit)
    run = cli("design", "chloroform", "--effort", 0.02, "--scheduler", running.address, "--out", tmp_path / "out")
    assert (run.status, (tmp_path / "out").exists()) == (2, False)
    assert "each worker that took this job died" in run.err and "Traceback" not in run.err


@pytest.mark.parametrize("listens", [False, True])
def test_an_unreachable_scheduler_is_a_clear_error(cli, tmp_path, monkeypatch, listens):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        run = cli("sweep", "malonyl", "--vary", "spins.e.T1=1ms", "--scheduler", address, "--out", tmp_path / "out")
    assert (run.status, run.err.count("\n"), (tmp_path / "out").exists()) == (2, 1, False)
    assert f"{address}: no dask scheduler answered" in run.err


@pytest.mark.parametrize("address", ["", "tcp://", "127.0.0.1:port", "127.0.0.1:99999"])
def test_a_malformed_address(address):
    with pytest.raises(InputError, match="no address"), cluster.cluster(address):
        pass


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"nmr-hbac\[cluster\]"), cluster.cluster(""):
        pass
