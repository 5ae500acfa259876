"""What the benchmarks share: a row of results, timers, and the molecules."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import psutil

MOLECULES = Path(__file__).parent / "molecules"
BY_SPINS = {3: "trichloroethylene", 5: str(MOLECULES / "five-spins.toml"), 7: "crotonic-acid"}
_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass
class Row:
    what: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    note: str = ""
    megabytes: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


def best_time(function: Callable[[], object], seconds: float = 2.0) -> float:
    """The shortest of as many calls as fit, and of two at least."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < seconds:
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


class Finished(NamedTuple):
    output: str
    seconds: float
    megabytes: float


def _watch_memory(process: psutil.Process, peak: list[float], ended: threading.Event) -> None:
    """Keep the largest sum of the resident memory of a process and its helpers. Shared libraries count in each."""
    while not ended.wait(0.25):
        with contextlib.suppress(psutil.Error):
            peak[0] = max(peak[0], sum(one.memory_info().rss for one in [process, *process.children(recursive=True)]))


def run_python(*arguments: object, threads: int = 2, folder: Path | None = None, **environment: str) -> Finished:
    """A process of its own, for its wall time and peak memory. A package in `folder` stands in for ours."""
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(threads)) | environment
    environment |= {"PYTHONPATH": str(folder)} if folder else {}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began, command, peak, ended = (
            time.perf_counter(),
            [sys.executable, *map(str, arguments)],
            [0.0],
            threading.Event(),
        )
        process = subprocess.Popen(command, stdout=output, stderr=errors, env=environment, cwd=folder)
        threading.Thread(target=_watch_memory, args=(psutil.Process(process.pid), peak, ended), daemon=True).start()
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        ended.set()
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{arguments} failed:\n{errors.read()}")
        largest = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Finished(output.read(), seconds, max(largest, peak[0]) / 1e6)


def run_command(*arguments: object, **settings: Any) -> Finished:
    return run_python("-m", "nmr_hbac", *arguments, **settings)


def written(*arguments: object, **settings: Any) -> tuple[Finished, dict[str, Any]]:
    """A command that writes a folder, and its JSON."""
    with tempfile.TemporaryDirectory() as folder:
        run = run_command(*arguments, "--out", Path(folder) / "out", "--json", **settings)
    return run, json.loads(run.output)


def gains(result: dict[str, Any]) -> str:
    return f"gain {result['gain']:.3f}, at worst {result['gain'] * result['worst'] / result['reached']:.3f}"
