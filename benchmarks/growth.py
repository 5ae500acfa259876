"""The relaxing kernel beside the machine's limit, and how time and memory grow with the number of spins."""

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from measuring import Row, best_time, run_command, written

from nmr_hbac import Spectrometer, load_molecule
from nmr_hbac.control.grape import ControlProblem
from nmr_hbac.control.kernels import passes
from nmr_hbac.control.kernels.multiplets import generators
from nmr_hbac.control.kernels.programs import Program
from nmr_hbac.control.objectives import RelaxingTransfer
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.resolution import COARSEST, EVERY_STEP, Resolution
from nmr_hbac.control.training import nominal_ensemble
from nmr_hbac.physics.assembly import centred_system

_CHANNELS, _MEMBERS, _DURATION = ("13C", "1H"), 8, 0.02
_STEP_PRODUCTS = 130
"""The multiplications in `rotations.py`, for one spin in one step of a gradient."""
_SKETCH = 0.05


def _chain(folder: str, spins: int, protons: int = 1) -> Path:
    """A made-up chain of so many `spins` in all: carbons, with equivalent protons on the last one."""
    names = [f"C{k}" for k in range(1, spins - protons + 1)]
    text = f'name = "chain"\nfield = "11.74 T"\ntemperature = "298 K"\n[spins.H]\nisotope = "1H"\ncount = {protons}\n'
    text += 'role = "reset"\nshift = "0 Hz"\nT1 = "2 s"\nT2 = "1.5 s"\n'
    for k, (name, neighbour) in enumerate(zip(names, [*names[1:], "H"], strict=True)):
        text += f'[spins.{name}]\nisotope = "13C"\nrole = "{"scratch" if k else "target"}"\nshift = "{900 * k} Hz"\n'
        text += f'T1 = "40 s"\nT2 = "1.5 s"\n[[couplings]]\nspins = ["{name}", "{neighbour}"]\n'
        text += f'J = "{140 if neighbour == "H" else 60 + 5 * k} Hz"\n'
    (path := Path(folder) / "chain.toml").write_text(text)
    return path


def _problem(molecule: Path, resolution: Resolution, members: int = _MEMBERS, slices: int = 500) -> ControlProblem:
    """One state through a pulse with relaxation, as a design carries it."""
    system = centred_system(load_molecule(molecule))
    pulse = Parametrization(system, Spectrometer(), _CHANNELS, _DURATION * slices / 500, slices)
    ensemble, state = nominal_ensemble(system, members), np.linspace(-1, 1, system.size)[None, None]
    return ControlProblem(pulse, ensemble, RelaxingTransfer(ensemble.bases, state, state), None, resolution)


def _seconds(problem: ControlProblem) -> float:
    """Of a whole gradient, with the objective and the waveform's filter."""
    return best_time(partial(problem, problem.parametrization.random(np.random.default_rng(0), 3)), 1.0)


def _products(problem: ControlProblem) -> float:
    """The multiplications that the kernel's tables ask for in a gradient. Each comes with an addition."""
    pulse, (substeps, span, resting) = problem.parametrization, problem.resolution
    timing = pulse.slice_time / substeps, pulse.slices * substeps, substeps, int(span)
    own = Program(pulse.system, _CHANNELS, timing, resting or frozenset(), relaxing=True)
    each = 3 * (own.drift.scales.shape[2] + own.drift.shares.shape[2]) / own.clock.every
    for table, torques in ((own.turns.passes, True), (own.drift.passes, False)):
        for row in table:
            size, count = row[passes.SIZE], row[passes.BLOCKS] * (row[passes.END_OF_BASES] - row[passes.FIRST_BASE])
            each += count * (3 * size**2 + (np.count_nonzero(generators(size)) if torques else 0))
    return _MEMBERS * (each * own.clock.rotations + _STEP_PRODUCTS * own.clock.steps * len(own.turned))


def kernel() -> Iterator[Row]:
    square = np.random.default_rng(0).normal(size=(1500, 1500))
    rate = 2 * len(square) ** 3 / best_time(lambda: square @ square)
    with tempfile.TemporaryDirectory() as folder:
        for spins, protons in (*((n, 1) for n in range(3, 8)), *((n + 2, n) for n in (3, 6, 9))):
            problem = _problem(_chain(folder, spins, protons), COARSEST)
            seconds, what = _seconds(problem), f"relaxing gradient, {spins} spins, {protons} of them protons"
            note = f"{1e3 * seconds:.3g} ms, {problem.resolution.span} slices a drift; matmul: {rate / 1e9:.0f} GFLOP/s"
            yield Row(what, 200 * _products(problem) / seconds / rate, "% of matmul", note=note)
        make = partial(_problem, _chain(folder, 4), EVERY_STEP)
        usual = _seconds(make())
        yield Row("gradient with 10 × the slices", _seconds(make(slices=5000)) / usual, "× the cost", at_most=12)
        yield Row("gradient with 10 × the members", _seconds(make(members=80)) / usual, "× the cost", at_most=12)


def sketches() -> Iterator[Row]:
    """At a low effort a design's time is what its planning and its checks cost."""
    written("design", "trichloroethylene", "--effort", 0.02)
    with tempfile.TemporaryDirectory() as folder:
        for spins in range(3, 7):
            arguments = "design", _chain(folder, spins), "--effort", _SKETCH
            estimate, (run, _) = json.loads(run_command(*arguments, "--estimate", "--json").output), written(*arguments)
            note = f"estimated: {estimate['seconds']:.0f} s, {estimate['memory'] / 1e6:.0f} MB"
            yield Row(f"design at effort {_SKETCH}, {spins} spins", run.seconds, "s", None, None, note, run.megabytes)
