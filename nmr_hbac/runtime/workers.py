"""Independent jobs on this machine's cores, in processes of one thread each. One that dies costs only its own job."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextvars import ContextVar
from functools import partial
from typing import Any

from nmr_hbac.errors import warn
from nmr_hbac.runtime.threads import POLL_SECONDS, one_thread, wait_for
from nmr_hbac.runtime.worker_process import WorkerProcess, outcome

_helpers: ContextVar[tuple[WorkerProcess, ...]] = ContextVar("helpers", default=())


def local_results(
    function: Callable[[Any], Any], items: Sequence[Any], workers: int
) -> Generator[tuple[int, Any], None, None]:
    """Each item's index with its result, or with the exception that ended it, in the order of arrival."""
    waiting = deque(range(len(items)))
    running: dict[Future, tuple[int, WorkerProcess]] = {}
    with contextlib.ExitStack() as started:

        def give_next_job(worker: WorkerProcess | None) -> None:
            """A new process takes the place of a dead one."""
            if not waiting:
                return
            if worker is None or worker.dead:
                try:
                    worker = WorkerProcess()
                except ChildProcessError as error:
                    warn(f"{error}, so fewer jobs run side by side.")
                    return
                started.callback(worker.stop)
            index = waiting.popleft()
            running[worker.submit(function, items[index])] = index, worker

        for _ in range(min(workers, len(items))):
            give_next_job(None)
        while running:
            for future in wait(running, POLL_SECONDS, FIRST_COMPLETED).done:
                index, worker = running.pop(future)
                give_next_job(worker)
                yield index, outcome(future)
    # Jobs are left only if no process could be started.
    for index in waiting:
        try:
            result = function(items[index])
        except Exception as error:
            result = error
        yield index, result


@contextlib.contextmanager
def helpers(count: int, module: str) -> Iterator[None]:
    """Within this, `shared_map` has `count` helpers or more, if they can be started. New ones import `module` first."""
    with contextlib.ExitStack() as started:
        crew = list(_helpers.get())
        with contextlib.suppress(ChildProcessError):
            while len(crew) < count:
                crew.append(WorkerProcess(module))
                started.callback(crew[-1].stop)
        started.callback(_helpers.reset, _helpers.set(tuple(crew)))
        yield


def shared_map(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """The results in order, of jobs that this process shares with its `helpers`, if it has any.

    It is for jobs that spend too much time in Python to gain from threads. Whatever a helper fails to do is done here.
    """
    if not _helpers.get() or len(items) < 2:
        return [function(item) for item in items]
    waiting, results = iter(range(len(items))), {}
    # For each job that a helper takes, this is given the job's own future.
    taken: list[Future] = [Future() for _ in items]

    def give_next_job(helper: WorkerProcess, _: Future) -> None:
        """Called when a helper is free, in a thread of loky's: the caller's may be busy with a job."""
        if not helper.dead and (index := next(waiting, None)) is not None:
            taken[index].set_result(future := helper.submit(function, items[index]))
            future.add_done_callback(lambda done: None if done.exception() else give_next_job(helper, done))

    for helper in _helpers.get():
        helper.latest.add_done_callback(partial(give_next_job, helper))
    with one_thread():
        try:
            for index in waiting:
                results[index] = function(items[index])
        finally:
            # After an error, the helpers start nothing more.
            deque(waiting, maxlen=0)
        for index in sorted(set(range(len(items))) - set(results)):
            wait_for([taken[index]])
            result = outcome(taken[index].result())
            results[index] = function(items[index]) if isinstance(result, Exception) else result
    return [results[index] for index in range(len(items))]
