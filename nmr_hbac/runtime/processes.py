"""Workers that are processes on this machine, of one thread each. One that dies costs only its own job."""

import contextlib
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

from nmr_hbac.errors import warn
from nmr_hbac.runtime.jobs import Job, Outcomes, Workers, attempt, gathered
from nmr_hbac.runtime.threads import POLL_SECONDS, one_thread, wait_for
from nmr_hbac.runtime.worker_process import WorkerProcess, outcome

_helpers: ContextVar[tuple[WorkerProcess, ...]] = ContextVar("helpers", default=())


@dataclass(frozen=True)
class Processes(Workers):
    """For long jobs: `count` processes that start with the jobs and end with them, while the caller only waits."""

    count: int = 1
    shares_memory = False

    def outcomes(self, function: Job, items: Iterable[Any]) -> Outcomes:
        waiting = deque(enumerate(items))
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
                index, item = waiting.popleft()
                running[worker.submit(function, item)] = index, worker

            for _ in range(min(self.count, len(waiting))):
                give_next_job(None)
            while running:
                for future in wait(running, POLL_SECONDS, FIRST_COMPLETED).done:
                    index, worker = running.pop(future)
                    give_next_job(worker)
                    yield index, outcome(future)
        # Jobs are left only if no process could be started.
        for index, item in waiting:
            yield index, attempt(function, item)


class _Helpers(Workers):
    """This process and those that `helpers` has started, for jobs that spend too long in Python to gain from threads.

    Whatever a helper fails to do is done here. Without helpers, the jobs run one after the other.
    """

    shares_memory = False

    @property
    def count(self) -> int:
        return 1 + len(_helpers.get())

    def outcomes(self, function: Job, items: Iterable[Any]) -> Outcomes:
        items = list(items)
        if len(items) < 2 or self.count == 1:
            yield from super().outcomes(function, items)
        else:
            yield from self.shared(function, items)

    def shared(self, function: Job, items: list[Any], first: Callable[[], Any] | None = None) -> Outcomes:
        """The helpers start on the items. This process joins them after `first`, whose outcome has the index −1."""
        waiting = iter(range(len(items)))
        # For each job that a helper takes, this is given the job's own future.
        taken: dict[int, Future] = {index: Future() for index in range(len(items))}

        def give_next_job(helper: WorkerProcess, _: Future) -> None:
            """Called when a helper is free, in a thread of loky's: the caller's may be busy with a job."""
            if not helper.dead and (index := next(waiting, None)) is not None:
                taken[index].set_result(future := helper.submit(function, items[index]))
                future.add_done_callback(lambda done: None if done.exception() else give_next_job(helper, done))

        for helper in _helpers.get():
            helper.latest.add_done_callback(partial(give_next_job, helper))
        try:
            if first:
                yield -1, attempt(operator.call, first)
            with one_thread() if self.count > 1 else contextlib.nullcontext():
                for index in waiting:
                    del taken[index]
                    yield index, attempt(function, items[index])
        finally:
            # After an error, the helpers start nothing more.
            deque(waiting, maxlen=0)
        with one_thread():
            for index, handed_over in taken.items():
                wait_for([handed_over])
                result = outcome(handed_over.result())
                yield index, attempt(function, items[index]) if isinstance(result, Exception) else result


HELPERS = _Helpers()


def meanwhile(own: Callable[[], Any], *others: Callable[[], Any]) -> list[Any]:
    """The results of all. `own` runs here, with all threads, while the helpers take the `others`, which must pickle."""
    results = gathered(HELPERS.shared(operator.call, list(others), own))
    return [results[index] for index in range(-1, len(others))]


@contextlib.contextmanager
def helpers(count: int, *modules: str) -> Iterator[Workers]:
    """Within this, HELPERS has `count` helpers or more, if they can be started. New ones import `modules` first."""
    with contextlib.ExitStack() as started:
        crew = list(_helpers.get())
        with contextlib.suppress(ChildProcessError):
            while len(crew) < count:
                crew.append(WorkerProcess(*modules))
                started.callback(crew[-1].stop)
        started.callback(_helpers.reset, _helpers.set(tuple(crew)))
        yield HELPERS
