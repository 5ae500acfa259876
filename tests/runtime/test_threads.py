import gc
import threading

import pytest

from nmr_hbac.runtime.importing import lasting_imports
from nmr_hbac.runtime.jobs import KERNEL_THREADS, SERIAL, THREADS, map_jobs

each_kind = pytest.mark.parametrize("workers", [SERIAL, THREADS, KERNEL_THREADS])


@each_kind
@pytest.mark.parametrize("count", [1, 2, 17])
def test_jobs_each_run_once_and_come_back_in_order(count, workers):
    ran = []
    assert map_jobs(lambda k: ran.append(k) or k * k, range(count), workers) == [k * k for k in range(count)]
    assert sorted(ran) == list(range(count))


@each_kind
@pytest.mark.parametrize("failing", [0, 1, 7])
def test_a_job_that_fails_is_raised(failing, workers):
    with pytest.raises(ZeroDivisionError):
        map_jobs(lambda k: 1 / (k - failing), range(8), workers)
    outcomes = dict(workers.outcomes(lambda k: 1 / (k - failing), range(8)))
    assert [index for index in range(8) if isinstance(outcomes[index], ZeroDivisionError)] == [failing]


def test_the_jobs_of_a_job_stay_on_its_thread():
    def job(_):
        return set(map_jobs(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}

    assert all(map_jobs(job, range(3)))


def test_the_collector_comes_back_after_a_failed_import():
    with pytest.raises(ImportError), lasting_imports():
        __import__("no_such_module")
    assert gc.isenabled()
