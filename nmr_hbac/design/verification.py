"""Checks of a finished sequence, by the Lindblad equation: spreads, waits, QuTiP, and where polarization is lost."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nmr_hbac.dynamics.engine import CoherentPulseEngine
from nmr_hbac.dynamics.ensemble import extreme_members
from nmr_hbac.dynamics.qutip_engine import QutipEngine
from nmr_hbac.dynamics.simulation import Experiment, Simulation
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence, Wait
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.sample import Member, line_axes, member_at, spread_axes
from nmr_hbac.runtime.threads import parallel_map

_WHOLE_BY_QUTIP = 8
_START_BY_QUTIP = 32
# Slices times levels cubed that the members of one check may add up to.
_CHECK_WORK = 2e9


def _affordable(experiment: Experiment, fewest: int, most: int, members_each: int = 1) -> int:
    slices = sum(len(next(iter(pulse.shapes.values())).waveform) for pulse in experiment.sequence.pulses)
    return int(
        np.clip(_CHECK_WORK / (max(slices, 1) * (experiment.system.size**3 + 4000) * members_each), fewest, most)
    )


def _ends(experiment: Experiment, spectrometer: Spectrometer) -> list[Member]:
    molecule = experiment.molecule
    axes = spread_axes(experiment.system, spectrometer, experiment.sequence.channels)
    return extreme_members(axes, _affordable(experiment, 6, 48, 100 if line_axes(molecule) else 1))


def at_one_degree(experiment: Experiment) -> list[float] | None:
    """The result with the crystal turned by 1°, in four directions."""
    molecule = experiment.molecule
    if molecule.orientation is None:
        return None
    turned = [molecule.model_copy(update={"orientation": way}) for way in molecule.orientation.tilted(np.radians(1))]
    return experiment.reached([Member(molecule=one) for one in turned], tolerance=0.005).tolist()


def wait_sensitivity(
    molecule: Molecule, sequence: Sequence, *, single: bool = False, base: float | None = None
) -> float:
    """The share by which the result changes when every wait is 0.01 % longer.

    With `single`, it is the largest change over several such steps, for a fixed sample of the line.
    """

    def reached(factor: float) -> float:
        experiment = Experiment(
            molecule, sequence.mapped(lambda s: Wait(s.duration * factor) if isinstance(s, Wait) else s)
        )
        if not single:
            return experiment.simulate(whole_line=False).reached
        lines = line_axes(molecule)
        members = [member_at(lines, [share] * len(lines)) for share in (np.arange(48 if lines else 1) + 0.5) / 48]
        return float(np.mean([experiment.run(member).reached for member in members]))

    values = (
        parallel_map(reached, [1.0, 1.0001, 1.00023, 1.00057]) if single else [base or reached(1.0), reached(1.0001)]
    )
    return float(np.ptp(values) / abs(values[0])) if values[0] else 0.0


class Confirmation(NamedTuple):
    rounds: int
    difference: float
    """Between the engines, as a share of the largest polarization."""


def confirm_with_qutip(molecule: Molecule, sequence: Sequence) -> Confirmation | None:
    """Both engines on the nominal molecule: all rounds of a small system, the first of a middling one, else nothing."""
    if molecule.dimension > _START_BY_QUTIP:
        return None
    if molecule.dimension > _WHOLE_BY_QUTIP:
        sequence = replace(sequence, rounds=min(sequence.rounds, 1))
    fast, slow = (
        np.vstack(run.run()[:2])
        for run in (Experiment(molecule, sequence), Experiment(molecule, sequence, QutipEngine))
    )
    return Confirmation(sequence.rounds, float(np.abs(fast - slow).max() / np.abs(slow).max()))


def loss_budget(result: Simulation, plan: Sequence, worst: float) -> dict[str, float]:
    """What each cause takes on the way from ε∞ to the worst case. The entries add up, and depend on their order."""
    molecule, sequence = result.molecule, result.sequence
    perfect = Experiment(molecule, replace(plan, rounds=sequence.rounds)).simulate(steady=True, whole_line=False)
    coherent = Experiment(molecule, sequence, CoherentPulseEngine).simulate(whole_line=False).reached
    steady = perfect.steady_state[molecule.target] if perfect.steady_state else perfect.reached
    return {
        "finite reset and leakage": molecule.limit - steady,
        "finite rounds": steady - perfect.reached,
        "decoherence in the pulses": coherent - result.reached,
        "pulse error": perfect.reached - coherent,
        "B1 and offset spread": result.reached - worst,
    }


@dataclass(frozen=True, eq=False)
class RobustnessMap:
    """The target's polarization in single molecules, with one B1 scale (rows) and offset (columns) on all channels."""

    b1: np.ndarray
    offsets: np.ndarray
    reached: np.ndarray


def _grid(experiment: Experiment, spectrometer: Spectrometer) -> tuple[np.ndarray, np.ndarray, list[Member]]:
    """Over twice the spreads, or a little more than the T2* line within its cut."""
    molecule = experiment.molecule
    shaped = [
        isotope for isotope in experiment.sequence.channels if isotope not in molecule.laboratory_isotopes
    ] or experiment.sequence.channels
    names = [name for name, spin in molecule.spins.items() if spin.isotope in shaped]
    field = max(2 * spectrometer.channel(isotope).b1_spread for isotope in shaped) or 0.1
    reach = max(2 * spectrometer.channel(isotope).offset_spread for isotope in shaped)
    line = max(1.2 * molecule.spins[name].half_width * min(molecule.spins[name].line_cut, 5) for name in names)
    reach = max(reach, line) or 0.05 / max(pulse.duration for pulse in experiment.sequence.pulses)
    points = _affordable(experiment, 0, 400)
    rows, columns = (5, 61) if line and points >= 305 else (9, 7) if points >= 63 else (5, 5) if points >= 8 else (5, 2)
    b1, offsets = 1 + min(field, 0.95) * np.linspace(-1, 1, rows), reach * np.linspace(-1, 1, columns)
    members = [
        Member(dict.fromkeys(experiment.sequence.channels, s), dict.fromkeys(names, o)) for s in b1 for o in offsets
    ]
    return b1, offsets, members


def _singly(experiment: Experiment, members: list[Member]) -> list[float]:
    return parallel_map(lambda member: experiment.run(member).reached, members)


class Checks(NamedTuple):
    robustness: RobustnessMap
    worst: float
    """The lowest result over the spreads."""
    confirmation: Confirmation | None
    wait_sensitivity: float


def checks(experiment: Experiment, spectrometer: Spectrometer, nominal: float, mapper: Callable, parts: int) -> Checks:
    """The costly checks, as jobs for `mapper`. Those over many members come in this many `parts`."""

    def jobs(function: Callable, members: list[Member]) -> list[Callable]:
        each = max(1, -(-len(members) // parts))
        return [partial(function, members[first : first + each]) for first in range(0, len(members), each)]

    molecule, sequence = experiment.molecule, experiment.sequence
    b1, offsets, members = _grid(experiment, spectrometer)
    mapping = jobs(partial(_singly, experiment), members)
    confirmation, *found, sensitivity = mapper(
        operator.call,
        [
            partial(confirm_with_qutip, molecule, sequence),
            *mapping,
            *jobs(experiment.reached, _ends(experiment, spectrometer)),
            partial(wait_sensitivity, molecule, sequence, base=nominal),
        ],
    )
    robustness = RobustnessMap(b1, offsets, np.concatenate(found[: len(mapping)]).reshape(len(b1), -1))
    worst = float(np.concatenate([[nominal], *found[len(mapping) :]]).min())
    return Checks(robustness, worst, confirmation, sensitivity)
