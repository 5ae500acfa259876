"""What this machine has to offer just now: how fast it is, and how much memory is free."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

from nmr_hbac.runtime.jobs import THREADS, map_jobs

# Of one core of the machine in docs/performance.md.
_USUAL_PRODUCTS, _USUAL_CALLS = 9.7e4, 1.6e6
_SECONDS = 0.1
_GROUP_FILES = (
    ("memory.max", "memory.current", "memory.stat", "inactive_file"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat", "total_inactive_file"),
)


def _rate(function: Callable[[], object]) -> float:
    """Calls in a second."""
    began, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - began) < _SECONDS:
        for _ in range(10):
            function()
        count += 10
    return count / elapsed


def speed() -> float:
    """Of one core while all are busy, beside that of the machine in the manual.

    It is the geometric mean for arithmetic and for NumPy's calls, and needs nothing to be compiled.
    """
    large, small = np.ones((256, 256)), np.ones(8)
    products = 64 * np.mean(map_jobs(lambda _: _rate(lambda: large @ large), range(THREADS.count)))
    return math.sqrt(products / _USUAL_PRODUCTS * _rate(lambda: small * small + small) / _USUAL_CALLS)


def available_memory() -> float:
    """The bytes that this process and its helpers may hold, also in a container or under `ulimit -v`."""
    process = psutil.Process()
    own, free = process.memory_info(), [psutil.virtual_memory().available]
    for *names, cache in _GROUP_FILES:
        # The files exist only on Linux, and hold "max" where there is no limit.
        with contextlib.suppress(OSError, ValueError):
            limit, used, details = (Path("/sys/fs/cgroup", name).read_text().split() for name in names)
            free.append(int(limit[0]) - int(used[0]) + int(details[details.index(cache) + 1]))
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free.append(limit - own.vms)
    return own.rss + min(free)
