import gc

import pytest

from nmr_hbac.runtime.importing import lasting_imports
from nmr_hbac.runtime.threads import split_map


@pytest.mark.parametrize("count", [1, 2, 17])
def test_split_jobs_each_run_once_and_come_back_in_order(count):
    ran = []
    assert split_map(lambda k: ran.append(k) or k * k, list(range(count))) == [k * k for k in range(count)]
    assert sorted(ran) == list(range(count))


@pytest.mark.parametrize("failing", [0, 1, 7])
def test_a_split_job_that_fails_is_raised(failing):
    with pytest.raises(ZeroDivisionError):
        split_map(lambda k: 1 / (k - failing), list(range(8)))


def test_the_collector_comes_back_after_a_failed_import():
    with pytest.raises(ImportError), lasting_imports():
        __import__("no_such_module")
    assert gc.isenabled()
