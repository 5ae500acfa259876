import json
import warnings
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from nmr_hbac.cli import main
from nmr_hbac.errors import HbacWarning

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """NumPy and SciPy each bring a pool of BLAS threads. Their fight for the cores slows the oracle fifteenfold."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

    with threadpool_limits(1):
        yield


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run the command in this process: `cli("limit", "--d", 2, "--json").json`."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def _small_run(tmp_path_factory):
    from nmr_hbac.design import designer
    from nmr_hbac.formats.molecule_file import load_molecule
    from nmr_hbac.report.page import write_report

    folder = tmp_path_factory.mktemp("small") / "chloroform"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HbacWarning)
        return designer.design_experiment(load_molecule("chloroform"), folder, effort=0.05, report=write_report), folder


@pytest.fixture(scope="session")
def small_design(_small_run):
    """The `Design` of chloroform at effort 0.05."""
    return _small_run[0]


@pytest.fixture(scope="session")
def small_design_folder(_small_run):
    """Its folder, report included. All tests share it: copy it before writing there."""
    return _small_run[1]
