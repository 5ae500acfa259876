"""One pool of threads for independent jobs, with BLAS held to one thread inside it."""

import os
import threading
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

POLL_SECONDS = 0.2
"""The longest that any wait lasts. On Windows, Ctrl-C is noticed only when a wait ends."""

_local = threading.local()


def wait_for(futures: Collection[Future]) -> None:
    """Until all are done, or Ctrl-C."""
    while wait(futures, POLL_SECONDS).not_done:
        pass


def thread_count() -> int:
    """The cores that this process may use, or fewer if NUMBA_NUM_THREADS or OMP_NUM_THREADS says so."""
    if getattr(_local, "inside", False):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    stated = [os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")]
    return min([cores, *(int(text) for text in stated if text.isdecimal() and int(text))])


def pool(count: int) -> ThreadPoolExecutor:
    """The lasting pool of this many threads. A forked process gets its own, as threads do not survive a fork."""
    return _pool(count, os.getpid())


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, initializer=lambda: setattr(_local, "inside", True))


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def serial_blas(wanted: bool = True) -> Iterator[None]:
    """Small matrices are faster on one thread, and our own threads should not fight BLAS's."""
    if not wanted or getattr(_local, "inside", False) or getattr(_local, "limited", False):
        yield
        return
    _local.limited = True
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _local.limited = False


@contextmanager
def one_thread() -> Iterator[None]:
    """For a job that runs beside others: its own jobs and BLAS stay on this thread."""
    with serial_blas():
        before, _local.inside = getattr(_local, "inside", False), True
        try:
            yield
        finally:
            _local.inside = before
