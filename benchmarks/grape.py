"""Our GRAPE beside qutip-qtrl's, on the same fields and the nominal molecule."""

import itertools
import statistics
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import qutip
from measuring import BY_SPINS, Row, best_time
from qutip_qtrl import pulseoptim
from scipy.optimize import minimize

from nmr_hbac import Spectrometer, load_molecule
from nmr_hbac.control.kernels.factored import FactoredKernel
from nmr_hbac.control.kernels.interface import Propagation
from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.objectives import FullGate, permutation_transfer
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.search import PulseSpec, polish
from nmr_hbac.control.training import nominal_ensemble
from nmr_hbac.model.steps import Compress
from nmr_hbac.physics.assembly import centred_system
from nmr_hbac.physics.system import SpinSystem

CHANNELS = ["13C", "1H"]
_PATIENCE = 600


def _qtrl(system: SpinSystem, target: np.ndarray, slices: int, duration: float) -> Any:
    """Dense arrays, exact gradients by diagonalization, and amplitudes in Hz."""
    drift = qutip.Qobj(2 * np.pi * system.drift, dims=[list(system.dims)] * 2)
    operators = [getattr(system.channels[isotope], axis) for isotope in CHANNELS for axis in "xy"]
    controls = [2 * np.pi * qutip.Qobj(operator, dims=drift.dims) for operator in operators]
    dynamics = pulseoptim.create_pulse_optimizer(
        drift,
        controls,
        qutip.qeye(drift.dims[0]),
        qutip.Qobj(target, dims=drift.dims),
        num_tslots=slices,
        evo_time=duration,
        dyn_type="UNIT",
        dyn_params={"oper_dtype": np.ndarray},
        fid_params={"phase_option": "PSU"},
    ).dynamics
    dynamics.initialize_controls(np.zeros((slices, len(controls))))
    return dynamics


def _amplitudes(fields: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(fields.T).view(float)


def _kernel(system: SpinSystem, slices: int, step: float, substeps: int) -> FactoredKernel:
    task = Propagation(nominal_ensemble(system), tuple(CHANNELS), step / substeps, slices * substeps, substeps)
    return FactoredKernel(task, np.eye(system.size)[None])


def _ours(kernel: FactoredKernel, gate: FullGate, fields: np.ndarray) -> tuple[float, np.ndarray]:
    losses, costates = gate.score(kernel.forward(fields[None])[0])
    return 1 - losses[0], -_amplitudes(kernel.backward(fields[None], costates[None])[0])


def _theirs(dynamics: Any, fields: np.ndarray) -> tuple[float, np.ndarray]:
    """Squared, as ours is."""
    dynamics.update_ctrl_amps(_amplitudes(fields))
    dynamics.flag_system_changed()
    fidelity = dynamics.fid_computer.get_fidelity()
    return fidelity**2, -2 * fidelity * dynamics.fid_computer.get_fid_err_gradient()


def _fields(slices: int, seed: int = 0) -> np.ndarray:
    return 1500 * np.random.default_rng(seed).normal(size=(len(CHANNELS), 2 * slices)).view(complex)


def gradient() -> Iterator[Row]:
    for spins, slices, step, goal in ((3, 500, 26e-6, 150), (5, 500, 26e-6, 20), (7, 100, 5e-6, 20)):
        system, fields = centred_system(load_molecule(BY_SPINS[spins])), _fields(slices)
        # A target near the pulse, so that the fidelity is of order 1.
        target = _kernel(system, slices, step, substeps=8).forward(fields[None] + 0.1 * _fields(slices, 1))[0, 0].T
        theirs = partial(_theirs, _qtrl(system, target, slices, slices * step), fields)
        exact, exact_slope = theirs()
        # Our kernel takes as many steps in a slice as it needs to agree.
        for substeps in itertools.count(1):
            ours = partial(_ours, _kernel(system, slices, step, substeps=substeps), FullGate(target[None]), fields)
            fidelity, slope = ours()
            error = np.linalg.norm(slope - exact_slope) / np.linalg.norm(exact_slope)
            if error < 5e-3 and abs(fidelity - exact) < 1e-3:
                break
            assert substeps < 8, "the answers differ"
        fast, slow = best_time(ours), best_time(theirs)
        note = (
            f"{1e3 * fast:.3g} ms against {1e3 * slow:.3g} ms; gradients within {error:.0e} at {substeps} steps a slice"
        )
        yield Row(f"gradient, {spins} spins, {slices} slices", slow / fast, "× qutip-qtrl", goal, note=note)


def _population_loss(amplitudes: np.ndarray, dynamics: Any, unit: float) -> tuple[float, np.ndarray]:
    """qutip-qtrl has no population fidelity, so this builds one from its propagators and their derivatives."""
    dynamics.update_ctrl_amps(unit * amplitudes.reshape(dynamics.num_tslots, -1))
    dynamics.tslot_computer.flag_all_calc_now()
    dynamics.compute_evolution()
    before, after = np.array(dynamics._fwd_evo), np.array(dynamics._onto_evo[1:])
    overlaps = (after[-1] @ before[-1]).diagonal()
    around = before[:-1] * overlaps.conj() @ after
    slopes = [[dynamics._get_prop_grad(k, j) for j in range(dynamics.num_ctrls)] for k in range(dynamics.num_tslots)]
    slope = np.einsum("kba,kjab->kj", around, np.array(slopes)).real
    return 1 - np.mean(np.abs(overlaps) ** 2), -2 * unit / len(overlaps) * slope.ravel()


def compression() -> Iterator[Row]:
    """Both take the same starts, and a new one when they stall."""
    system = centred_system(load_molecule(BY_SPINS[3]))
    order = Compress(("C1", "C2", "H")).permutation(system)
    parametrization = Parametrization(system, Spectrometer(), CHANNELS, 13e-3)
    task = PulseSpec(parametrization, [], lambda _: permutation_transfer(system.basis[None], order))
    dynamics = _qtrl(system, np.eye(system.size)[order], parametrization.slices, parametrization.duration)
    # As in ours, a unit of any parameter turns a spin by about a radian over the pulse.
    unit = parametrization.slices**0.5 / (2 * np.pi * parametrization.duration)

    def ours(start: np.ndarray) -> np.ndarray | None:
        problem, run = task.problem(0.0), Minimizer(start)
        polish(problem, run, _PATIENCE, enough=1e-3)
        return parametrization.fields(run.point)[0] if problem.loss(run.point) <= 1e-3 else None

    def theirs(start: np.ndarray) -> np.ndarray | None:
        def stop(intermediate_result: Any) -> None:
            if intermediate_result.fun <= 1e-3:
                raise StopIteration

        first = _amplitudes(parametrization.fields(start)[0]).ravel() / unit
        options = {"maxiter": _PATIENCE, "maxcor": 48}
        settings = {"bounds": [(-5e3 / unit, 5e3 / unit)] * len(first), "callback": stop, "options": options}
        found = minimize(_population_loss, first, (dynamics, unit), "L-BFGS-B", jac=True, **settings)
        return (unit * found.x).view(complex).reshape(parametrization.slices, -1).T if found.fun <= 1e-3 else None

    def seconds(optimize: Any, seed: int) -> float:
        began = time.perf_counter()
        fields = next(found for k in range(20) if (found := optimize(task.start(seed, k))) is not None)
        taken = time.perf_counter() - began
        assert (exact := _population_loss(_amplitudes(fields), dynamics, 1.0)[0]) <= 1e-3, exact
        return taken

    seconds(ours, 5)
    fast, slow = ([seconds(optimize, seed) for seed in range(5)] for optimize in (ours, theirs))
    note = f"{statistics.median(fast):.3g} s against {statistics.median(slow):.3g} s; {parametrization.slices} slices"
    what, ratios = "time to a compression of 0.999", np.divide(slow, fast)
    yield Row(f"{what}, medians", statistics.median(slow) / statistics.median(fast), "× qutip-qtrl", 100, note=note)
    yield Row(f"{what}, worst of 5 seeds", ratios.min(), "× qutip-qtrl", 100, note=f"the best: {ratios.max():.0f}")
