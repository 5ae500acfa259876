"""A cooling sequence's signal-to-noise per unit time, beside that of the experiments that it would replace.

In each, scans follow one another at once and so start from saturated spins. The measure is the target's polarization
over the root of a scan's time. The other experiments get perfect pulses and their best repetition time.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.dynamics.simulation import Experiment
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Repolarize, Saturate, Step, Wait
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.runtime.threads import serial_blas
from nmr_hbac.scheduling.goal import finite_t1s
from nmr_hbac.scheduling.populations import PopulationModel

BASELINES = {"pulse": "plain 90° scans", "noe": "90° scans with the NOE", "transfer": "a plain transfer"}
_MOST_PUMPS = 20


def signal_to_noise(molecule: Molecule, sequence: Sequence) -> dict[str, Any]:
    """`reached` in repeated scans, and the ratio of signal-to-noise `against` each of the BASELINES.

    `gain` is the ratio to 90° scans of a lone spin with the target's T1, which neither exchange nor an NOE helps.
    A ratio is None where the other experiment gives no signal.
    """
    experiment = Experiment(molecule, replace(sequence, start="mixed"))
    repeated = experiment.simulate(whole_line=False).reached
    rate = repeated / math.sqrt(sequence.duration(molecule))
    against = {name: rate / other if other else None for name, other in baseline_rates(experiment.system).items()}
    # A lone spin does best at a repetition time of 1.2564 T1.
    recovery = 1.2564 * molecule.spins[molecule.target].t1
    lone = abs(molecule.thermal[molecule.target]) * -math.expm1(-1.2564) / math.sqrt(recovery)
    return {"reached": repeated, "gain": rate / lone if lone else None, "against": against}


def baseline_rates(system: SpinSystem) -> dict[str, float]:
    """Polarization per root of a second. The time is chosen on populations, and the Lindblad equation then run."""
    model, spins = PopulationModel(system), system.spins
    isotopes = {spins[name].isotope for name in system.with_role("reset")} - {spins[system.target].isotope}
    saturated = tuple(system.with_isotope(*isotopes))

    def own(populations: np.ndarray) -> float:
        return abs(float(system.readout[0] @ populations))

    def transferred(populations: np.ndarray) -> float:
        """What the best reset spin would give a saturated target: the larger half of their levels less the smaller."""
        values = []
        for site in (system.sites.index(name) for name in system.with_role("reset")):
            if system.sites[site] in system.groups:
                levels = (0.5 + np.outer([1, -1], system.z[site])) @ populations
            else:
                levels = np.bincount(system.digits[site], populations)
            smaller, larger = np.sort(np.repeat(levels / 2, 2)).reshape(2, -1)
            values.append(float((larger - smaller).sum()) / system.scale)
        return max(values)

    with serial_blas():
        pulse = _best_rate(model, own, ())
        return {
            "pulse": pulse,
            "noe": _best_rate(model, own, saturated) if saturated else pulse,
            "transfer": max(_best_rate(model, transferred, ()), _pumped_rate(system, transferred)),
        }


def _best_rate(model: PopulationModel, signal: Callable[[np.ndarray], float], saturated: tuple[str, ...]) -> float:
    """For one recovery, during which these spins are held saturated."""
    system, start = model.system, model.start("mixed")
    if not (times := finite_t1s(system)):
        return 0.0
    mixing = model.step(Saturate(saturated)) if saturated else np.eye(model.size)
    rates = mixing @ model.rates @ mixing

    def loss(logarithm: float) -> float:
        return -signal(model.overlaps @ expm(rates * math.exp(logarithm)) @ start) / math.exp(logarithm / 2)

    grid = np.arange(math.log(min(times)) - 2, math.log(max(times)) + 2, 0.5)
    near = min(grid, key=loss)
    time = math.exp(minimize_scalar(loss, bounds=(near - 0.5, near + 0.5), method="bounded").x)
    step: Step = Saturate(saturated, time) if saturated else Wait(time)
    rate = signal(system.populations(FastEngine(system).run([step])(system.start("mixed")))) / math.sqrt(time)
    # A spin that never recovers leaves only rounding.
    return rate if rate * math.sqrt(time) * system.scale > 1e-12 else 0.0


def _pumped_rate(system: SpinSystem, signal: Callable[[np.ndarray], float]) -> float:
    """For the best number of runs of the pumps, or 0 if there are none or they take no time."""
    time, state, best = Repolarize().time(system), system.start("mixed"), 0.0
    pump = FastEngine(system).run([Repolarize()])
    for count in range(1, _MOST_PUMPS + 1) if time else ():
        state = pump(state)
        best = max(best, signal(system.populations(state)) / math.sqrt(count * time))
    return best
