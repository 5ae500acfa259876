# TRANSITIONAL: this whole module. Use jobs.map_jobs and processes.
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nmr_hbac.runtime import processes
from nmr_hbac.runtime.jobs import Job, Outcomes, map_jobs


def local_results(function: Job, items: Any, workers: int) -> Outcomes:
    return processes.Processes(workers).outcomes(function, items)


@contextmanager
def helpers(count: int, module: str) -> Iterator[None]:
    with processes.helpers(count, module):
        yield


def shared_map(function: Job, items: Any) -> list[Any]:
    return map_jobs(function, items, processes.HELPERS)
