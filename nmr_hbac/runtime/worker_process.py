"""One worker process of one thread, run by loky.

Each has an executor of its own, because a death breaks a whole executor. Loky never imports the caller's script, so
that needs no `__main__` guard, and it sends jobs through pipes of its own, not through standard input.
"""

import contextlib
import importlib
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import Any

from nmr_hbac.runtime.importing import lasting_imports
from nmr_hbac.runtime.threads import POLL_SECONDS, wait_for

_THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"
# Loky would take a job that needs 300 MB for a leak, and restart its worker.
_ENVIRONMENT = dict.fromkeys(_THREADS, "1") | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
_STOP_SECONDS = 5.0

_starting = threading.Lock()


class WorkerProcess:
    """It starts at once, and imports `modules` first. ChildProcessError means that no process can be started."""

    def __init__(self, *modules: str) -> None:
        try:
            from loky import ProcessPoolExecutor

            with _starting, _child_environment(), _ctrl_c_held_back():
                self._executor = ProcessPoolExecutor(1, initializer=_set_up, initargs=(os.getpid(),), env=_ENVIRONMENT)
                self.latest: Future = self._executor.submit(_load, modules)
                """The job that it was last given."""
        # No semaphores, no room for a process, or this is a daemon, which may have no children.
        except (OSError, ImportError, NotImplementedError, AssertionError) as error:
            raise ChildProcessError(f"no worker process can be started ({error})") from error
        self.latest.add_done_callback(self._close_far_ends)

    def _close_far_ends(self, _: Future) -> None:
        """Loky keeps the worker's ends of the pipes open here, and would wait for ever if it died in mid-message."""
        with contextlib.suppress(AttributeError):
            self._executor._result_queue._writer.close()
            self._executor._call_queue._reader.close()

    def submit(self, function: Callable[[Any], Any], item: Any) -> Future:
        """Start a job, whose `outcome` is an error if the process is dead or stopped."""
        try:
            future = self._executor.submit(_run, function, item)
        except RuntimeError as error:
            (future := Future()).set_exception(error)
        self.latest = future
        return future

    @property
    def dead(self) -> bool:
        """Whether its latest job has found it so."""
        return self.latest.done() and isinstance(self.latest.exception(), BrokenExecutor)

    def stop(self) -> None:
        """Kill it, whatever it is doing. Loky's own wait for that has no time limit."""
        stopping = threading.Thread(target=self._executor.shutdown, kwargs={"kill_workers": True}, daemon=True)
        stopping.start()
        stopping.join(_STOP_SECONDS)


def outcome(future: Future) -> Any:
    """A job's result, or the exception that ended it. Its warnings are given again here, where the user sees them."""
    wait_for([future])
    error = future.exception()
    if error is None:
        result, cautions = future.result()
        for caution in cautions:
            warnings.warn(caution, stacklevel=2)
        return result
    if isinstance(error, Exception) and not isinstance(error, BrokenExecutor):
        return error
    return ChildProcessError("its process ended abruptly. If memory ran out, use fewer --workers.")


@contextlib.contextmanager
def _child_environment() -> Iterator[None]:
    """For the worker and for loky's resource trackers, which take no `env`.

    They import from our path, not from the working folder, and the trackers tidy up after a killed run in silence.
    """
    wanted = {
        "PYTHONSAFEPATH": "1",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "PYTHONWARNINGS": ",".join(filter(None, [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker"])),
    }
    before = {name: os.environ[name] for name in wanted if name in os.environ}
    os.environ.update(wanted)
    try:
        yield
    finally:
        for name in wanted:
            del os.environ[name]
        os.environ.update(before)


@contextlib.contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """On POSIX a child inherits this, and so prints no traceback if Ctrl-C comes while it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # Loky would start this itself, and starting it lets Ctrl-C through again.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _set_up(parent: int) -> None:
    """In the worker: Ctrl-C is for the parent to handle, and standard output is for the parent's result."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """Loky's workers would outlive a parent that is killed."""
    import psutil

    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(POLL_SECONDS)
    os._exit(1)


def _load(modules: tuple[str, ...]) -> None:
    with lasting_imports():
        for module in modules:
            importlib.import_module(module)


def _run(function: Callable[[Any], Any], item: Any) -> tuple[Any, list[Any]]:
    with warnings.catch_warnings(record=True) as caught:
        return function(item), [caution.message for caution in caught]
