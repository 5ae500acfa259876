"""The one way to run independent jobs: `map_jobs`, over `Workers`.

Threads are here. `processes.py` has processes on this machine, and `cluster.py` a dask cluster.
"""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from typing import Any, TypeVar

from nmr_hbac.runtime.threads import pool, serial_blas, thread_count, wait_for

Item = TypeVar("Item")
Result = TypeVar("Result")
Job = Callable[[Any], Any]
Outcomes = Generator[tuple[int, Any], None, None]


def attempt(function: Job, item: Any) -> Any:
    """A job's outcome: its result, or the exception that ended it."""
    try:
        return function(item)
    except Exception as error:
        return error


class Workers:
    """Where jobs run. This class runs them one after the other in the calling thread, and its subclasses at once."""

    shares_memory = True
    """If not, the function, the items and the results are pickled, and a job cannot change the caller's objects."""

    @property
    def count(self) -> int:
        """How many jobs run at once."""
        return 1

    def outcomes(self, function: Job, items: Iterable[Any]) -> Outcomes:
        """Each item's index with its result or its exception, in any order. Closing this drops the jobs that wait."""
        for index, item in enumerate(items):
            yield index, attempt(function, item)


class _Threads(Workers):
    """The pool's threads, each with BLAS on one thread. Inside such a job, further jobs run one after the other."""

    @property
    def count(self) -> int:
        return thread_count()

    def outcomes(self, function: Job, items: Iterable[Any]) -> Outcomes:
        items = list(items)
        if len(items) < 2 or (count := self.count) == 1:
            yield from super().outcomes(function, items)
            return
        with serial_blas():
            futures = [pool(count).submit(attempt, function, item) for item in items]
            try:
                for index, future in enumerate(futures):
                    wait_for([future])
                    yield index, future.result()
            finally:
                for future in futures:
                    future.cancel()


class _KernelThreads(_Threads):
    """For jobs of under a millisecond that call no BLAS. The calling thread works too, which saves waking it."""

    def outcomes(self, function: Job, items: Iterable[Any]) -> Outcomes:
        items, count = list(items), self.count
        waiting, done = iter(range(len(items))), [None] * len(items)

        def work() -> None:
            for index in waiting:
                done[index] = attempt(function, items[index])

        others = [pool(count).submit(work) for _ in range(min(count, len(items)) - 1)]
        try:
            work()
        finally:
            # Also after Ctrl-C, no job may still be writing.
            started = [other for other in others if not other.cancel()]
            wait_for(started)
        for other in started:
            other.result()
        yield from enumerate(done)


SERIAL = Workers()
THREADS = _Threads()
KERNEL_THREADS = _KernelThreads()


def gathered(outcomes: Outcomes) -> dict[int, Any]:
    """The results by their index. A job's exception is raised here, and the jobs that wait are dropped."""
    results = {}
    with closing(outcomes):
        for index, outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
            results[index] = outcome
    return results


def map_jobs(function: Callable[[Item], Result], items: Iterable[Item], workers: Workers = THREADS) -> list[Result]:
    """`function` of each item, in order. A job's exception is raised here, and the jobs that wait are dropped."""
    results = gathered(workers.outcomes(function, items))
    return [results[index] for index in range(len(results))]
