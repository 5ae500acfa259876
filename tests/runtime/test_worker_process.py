"""Worker processes that die, cannot start, or lose their parent."""

import math
import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import loky
import psutil
import pytest

from nmr_hbac.errors import HbacWarning
from nmr_hbac.runtime import jobs
from nmr_hbac.runtime.jobs import KERNEL_THREADS, map_jobs
from nmr_hbac.runtime.processes import Processes, helpers

posix = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")

# It has no `__main__` guard, and its job is defined in the script, as in a notebook.
SCRIPT = """
import os, sys, time
from nmr_hbac.runtime.processes import Processes
print("started")
def job(seconds):
    print("a worker's chatter")
    time.sleep(seconds)
    return os.getpid()
try:
    for index, pid in Processes(2).outcomes(job, [0, 0, float(sys.argv[1]), float(sys.argv[1])]):
        print(pid, flush=True)
except KeyboardInterrupt:
    sys.exit(130)
print(sys.stdin.read())
"""


def start_script(folder, seconds):
    (folder / "script.py").write_text(SCRIPT)
    # The working folder is not the script's, and must not be imported from.
    (elsewhere := folder / "elsewhere").mkdir()
    (elsewhere / "random.py").write_text("raise SystemExit('imported from the working folder')")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, folder / "script.py", str(seconds)]
    return subprocess.Popen(command, cwd=elsewhere, env=environment, text=True, start_new_session=True, **pipes)


def test_a_script_runs_once_and_keeps_its_input_and_output(tmp_path):
    out, err = start_script(tmp_path, 0).communicate("typed", timeout=120)
    first, *pids, last = out.splitlines()
    assert (first, len(pids), len(set(pids)), last) == ("started", 4, 2, "typed")
    assert err.replace("a worker's chatter", "").strip() == ""


@posix
@pytest.mark.parametrize("how", ["killed", "Ctrl-C"])
def test_no_process_outlives_its_parent(tmp_path, how):
    with start_script(tmp_path, 3600) as script:
        for _ in range(3):
            script.stdout.readline()
        children = psutil.Process(script.pid).children(recursive=True)
        script.kill() if how == "killed" else os.killpg(script.pid, signal.SIGINT)
        # The children hold these pipes too, so they close only when all have ended.
        err = script.communicate(timeout=60)[1]
    assert len(children) >= 2 and script.returncode == (-signal.SIGKILL if how == "killed" else 130)
    assert err.replace("a worker's chatter", "").strip() == ""


def test_a_death_costs_only_its_own_job():
    def job(number):
        return os._exit(1) if number in (1, 4) else number

    results = dict(Processes(2).outcomes(job, range(7)))
    assert {index for index, result in results.items() if isinstance(result, ChildProcessError)} == {1, 4}
    assert [results[index] for index in (0, 2, 3, 5, 6)] == [0, 2, 3, 5, 6]


@posix
def test_a_death_in_the_middle_of_an_answer():
    def job(dies):
        from multiprocessing.connection import Connection

        def send_half(connection, content):
            os.write(connection.fileno(), bytes(content)[: len(content) // 2])
            os._exit(1)

        if dies:
            Connection._send = send_half
        return "answer"

    results = dict(Processes(1).outcomes(job, [True, False]))
    assert (type(results[0]), results[1]) == (ChildProcessError, "answer")


def test_a_warning_comes_home():
    with pytest.warns(HbacWarning, match="take care"):
        assert dict(Processes(1).outcomes(warnings.warn, [HbacWarning("take care")])) == {0: None}


def test_where_no_process_can_start_the_jobs_run_here(monkeypatch):
    def refuse(*_, **__):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(loky, "ProcessPoolExecutor", refuse)
    with helpers(2, "math") as workers:
        assert map_jobs(abs, [-1, -2], workers) == [1, 2]
    with pytest.warns(HbacWarning, match="no worker process can be started"):
        results = dict(Processes(2).outcomes(math.sqrt, [4, -1]))
    assert (results[0], type(results[1])) == (2, ValueError)


def test_this_thread_never_waits_without_a_time_limit(monkeypatch):
    limits, wait = [], threading.Condition.wait

    def watched(condition, timeout=None):
        # Starting a thread waits for it to come up, which is at once.
        if threading.current_thread() is threading.main_thread() and sys._getframe(2).f_code.co_name != "start":
            limits.append(timeout)
        return wait(condition, timeout)

    monkeypatch.setattr(threading.Condition, "wait", watched)
    monkeypatch.setattr(jobs, "thread_count", lambda: 2)
    map_jobs(time.sleep, [0.05, 0.05])
    map_jobs(time.sleep, [0.02, 0.1], KERNEL_THREADS)
    list(Processes(1).outcomes(time.sleep, [0.05]))
    assert limits and all(limit is not None and limit < 1 for limit in limits)
