import os
import pickle
import time

import pytest

from nmr_hbac.design.synthesis import Draft, Synthesis
from nmr_hbac.design.verification import checks
from nmr_hbac.dynamics.simulation import Experiment, simulate
from nmr_hbac.formats.molecule_file import load_molecule, spectrometer_for
from nmr_hbac.runtime.jobs import map_jobs
from nmr_hbac.runtime.processes import HELPERS, helpers
from nmr_hbac.runtime.progress import Progress
from nmr_hbac.scheduling.goal import Goal


class Call:
    """Gives its process's id. At home it waits until a helper has taken a job, which may then die."""

    def __init__(self, flag, *, deadly):
        self.home, self.flag, self.deadly = os.getpid(), flag, deadly

    def __reduce__(self):
        source = f"open({str(self.flag)!r}, 'w') and __import__('os').{'_exit(1)' if self.deadly else 'getpid()'}"
        return eval, (f"lambda item: (item, {source})",)

    def __call__(self, item):
        deadline = time.monotonic() + 120
        while not self.flag.exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return item, self.home


@pytest.mark.parametrize(("deadly", "processes"), [(False, 2), (True, 1)])
def test_jobs_are_shared_and_a_lost_one_is_done_at_home(tmp_path, deadly, processes):
    with helpers(1, "math"), helpers(1, "math"):
        items, ids = zip(*map_jobs(Call(tmp_path / "flag", deadly=deadly), range(5), HELPERS), strict=True)
    assert (tmp_path / "flag").exists()
    assert (items, len(set(ids))) == ((0, 1, 2, 3, 4), processes)


def test_starts_give_the_same_pulses_after_a_journey_to_another_process():
    molecule = load_molecule("chloroform")

    def travelled(function, jobs):
        return [pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(job))))) for job in jobs]

    def field(mapper):
        synthesis = Synthesis(molecule, spectrometer_for(molecule, None), Goal(), Progress(), seed=0, effort=0.02)
        draft = synthesis.pulses(Draft(synthesis.own_plan(1), {}), lambda draft: None, mapper=mapper)
        return draft.sequence.pulses[0].shapes["13C"].field

    assert field(travelled) == pytest.approx(field(None), abs=1e-6)


def test_without_helpers_the_jobs_run_here():
    assert map_jobs(lambda item: (item, os.getpid()), [1, 2], HELPERS) == [(1, os.getpid()), (2, os.getpid())]


def test_the_checks_do_not_depend_on_how_they_are_cut(small_design):
    experiment = Experiment(small_design.molecule, small_design.sequence)
    cut = checks(experiment, small_design.spectrometer, small_design.reached, map, 4)
    assert cut.worst == pytest.approx(small_design.worst, rel=1e-6)
    assert cut.robustness.reached == pytest.approx(small_design.robustness.reached, rel=1e-6)
    low = simulate(small_design.molecule, small_design.sequence, b1=cut.robustness.b1[0]).reached
    assert cut.robustness.reached[0, len(cut.robustness.offsets) // 2] == pytest.approx(low, rel=1e-5)
