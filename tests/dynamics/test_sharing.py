"""What threads share must not change under them. A race is too rare to wait for, so its causes are tested."""

import numpy as np
import pytest
from scipy import sparse
from support import random_pulse

from nmr_hbac.control.kernels.programs import program
from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.dynamics.qutip_engine import QutipEngine
from nmr_hbac.dynamics.simulation import Experiment
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Saturate, Wait
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.frames import drive_frame


def shared_matrices(holder):
    table = holder._asdict() if isinstance(holder, tuple) else holder if isinstance(holder, dict) else vars(holder)
    for value in table.values():
        if sparse.issparse(value):
            yield value
        elif isinstance(value, list):
            yield from filter(sparse.issparse, value)
        elif isinstance(value, dict) or type(value).__name__ in ("Generator", "DriveFrame"):
            yield from shared_matrices(value)


@pytest.mark.parametrize("engine", [FastEngine, QutipEngine])
def test_a_run_leaves_the_shared_matrices_as_they_were(engine):
    steps = (Wait(1.0), Saturate(("H",), 0.5), random_pulse(["13C"], 1e-3, 1e3, 5))
    experiment = Experiment(load_molecule("trichloroethylene"), Sequence(round=steps), engine)
    matrices = [experiment.system.liouvillian, experiment.system.relaxation, experiment.system.dissipator]
    before = [(matrix.data.copy(), matrix.indices.copy()) for matrix in matrices]
    experiment.run()
    for matrix, (data, indices) in zip(matrices, before, strict=True):
        assert np.array_equal(matrix.indices, indices)
        assert np.array_equal(matrix.data, data)


def test_every_cached_matrix_is_sorted_and_read_only():
    system = spin_system(load_molecule("malonyl-endor"))
    FastEngine(system).run([Wait(1e-6)])
    drive_frame(system, "1H", 43e6)
    basis = program(system, ("e",), (1e-9, 10, 1, 1), frozenset(), True).basis
    basis.decode(np.ones((1, basis.size)))
    matrices = [*shared_matrices(system), *shared_matrices(basis)]
    assert len(matrices) >= 7
    for matrix in matrices:
        assert sparse.csr_array((matrix.data, matrix.indices, matrix.indptr)).has_canonical_format
        assert not matrix.data.flags.writeable
