"""One pool of threads for independent jobs, with BLAS held to one thread inside it."""

import os
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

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
    """For a job that runs beside others: parallel_map and BLAS stay on this thread."""
    with serial_blas():
        before, _local.inside = getattr(_local, "inside", False), True
        try:
            yield
        finally:
            _local.inside = before


def split_map(function: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    """For short jobs without BLAS: this thread works too, and each takes the next job when it is free."""
    threads, waiting, results = thread_count(), iter(range(len(items))), {}

    def run() -> None:
        for index in waiting:
            results[index] = function(items[index])

    others = [_pool(threads, os.getpid()).submit(run) for _ in range(min(threads, len(items)) - 1)]
    try:
        run()
    finally:
        # Also after Ctrl-C, no job may still be writing.
        started = [other for other in others if not other.cancel()]
        wait_for(started)
    for other in started:
        other.result()
    return [results[index] for index in range(len(items))]


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in order. Inside another parallel_map, the jobs run one after the other."""
    items = list(items)
    if len(items) < 2 or (count := thread_count()) == 1:
        return [function(item) for item in items]
    with serial_blas():
        futures, results = [_pool(count, os.getpid()).submit(function, item) for item in items], []
        try:
            for future in futures:
                wait_for([future])
                results.append(future.result())
        finally:
            for future in futures:
                future.cancel()
        return results
