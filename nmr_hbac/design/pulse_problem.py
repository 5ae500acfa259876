"""What a cycle asks of one gate's pulse: only the transfer that it needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from nmr_hbac.control.grape import ControlProblem
from nmr_hbac.control.objectives import Objective, RelaxingTransfer, Transfer
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.resolution import COARSEST, Resolution, far_sites
from nmr_hbac.control.search import PulseSpec
from nmr_hbac.control.training import TrainingEnsemble, training_ensemble
from nmr_hbac.design.cycle import Cycle
from nmr_hbac.design.settings import PULSES
from nmr_hbac.errors import InputError
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Gate, Pulse, describe
from nmr_hbac.physics.gate_times import GateTimes
from nmr_hbac.physics.operators import blocks
from nmr_hbac.physics.pairs import gate_sites, told_apart_by
from nmr_hbac.physics.sample import Axis, felt_axes
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.physics.transitions import transition_table
from nmr_hbac.scheduling.gates import PulsedGates


def channels_for(system: SpinSystem, times: GateTimes, gate: Gate) -> list[str]:
    """The channels that a pulse for this gate plays on. A gate that no pulse can do is refused."""
    if names := told_apart_by(system, gate):
        raise InputError(
            f"the gate {describe(gate)} tells apart the equivalent spins {', '.join(names)}, which no pulse can do. "
            "Choose a gate that treats them alike."
        )
    sites = gate_sites(system, gate.permutation(system), gate.pairs)
    if not sites:
        raise InputError(f"the gate {describe(gate)} changes nothing. Leave it out.")
    if times.time(sites) == math.inf:
        raise InputError(
            f"the gate {describe(gate)} joins spins that no usable coupling joins. Add the couplings or, for nuclei "
            "with no pseudo-secular term B, an RF channel for ENDOR."
        )
    return times.driven_isotopes(times.with_routes(sites))


def regret(sensitivity: np.ndarray) -> np.ndarray:
    """What each move (to, from) loses against the best permutation: the assignment problem's reduced costs.

    Any unitary's transfer matrix has rows and columns that sum to 1, so this differs from −`sensitivity` by a constant.
    """
    sources = linear_sum_assignment(sensitivity, maximize=True)[1]
    direct = sensitivity[:, sources].diagonal()[:, None] - sensitivity[:, sources]
    shortest = direct.copy()
    for k in range(len(sensitivity)):
        shortest = np.minimum(shortest, shortest[:, k, None] + shortest[k])
    potential = (shortest.mean(axis=0) - shortest.mean(axis=1)) / 2
    costs = np.empty_like(sensitivity)
    costs[:, sources] = direct + potential[:, None] - potential
    return np.maximum(costs, 0)


def joined_levels(pulse: Parametrization) -> list[np.ndarray]:
    """The sets of levels that a pulse moves population within. It keeps a group's total spin, and a far spin's Z."""
    system, far = pulse.system, far_sites(pulse)
    links = np.zeros((system.size, system.size))
    for isotope in pulse.isotopes:
        table, sites = transition_table(system, isotope), system.channels[isotope].sites
        links += table.driven(sorted(set(sites) - far) if far.intersection(sites) else None).as_matrix(system.size)
    return blocks(sparse.csr_array(links))


def transfer_objective(costs: np.ndarray, sets: list[np.ndarray], ensemble: TrainingEnsemble) -> Transfer:
    """For the `costs` (to, from) of the moves within these `sets` of levels.

    Sets do not mix, so one state vector carries a level of each.
    """
    chosen = np.zeros((max(map(len, sets)), len(costs)))
    by_column = np.zeros_like(chosen)
    for levels in sets:
        chosen[np.arange(len(levels)), levels] = 1
        by_column[: len(levels), levels] = costs[np.ix_(levels, levels)].T
    return Transfer(chosen @ ensemble.kets, ensemble.bases, by_column[None])


@dataclass(frozen=True)
class Candidate:
    """A pulse that is being optimized: its parameters `point`, and how finely the kernel has to follow it."""

    parametrization: Parametrization
    point: np.ndarray
    resolution: Resolution = COARSEST

    def pulse(self, name: str) -> Pulse:
        return self.parametrization.pulse(self.point, name)

    def loosened(self) -> "Candidate":
        """The same pulse, with parameters that still move it if it is at the RF limit."""
        other = self.parametrization.at_the_limit(self.point)
        return Candidate(other, np.zeros(other.size), self.resolution) if other else self

    def _played(self, ensemble: TrainingEnsemble, probe: Objective) -> np.ndarray:
        """The populations (member, column, level) in which the probe's states end."""
        felt = ensemble.felt_by(self.parametrization.isotopes)
        problem = ControlProblem(self.parametrization, felt, probe, None, self.resolution)
        return ensemble.populations(problem.final(self.point))

    def images(self, ensemble: TrainingEnsemble, populations: np.ndarray) -> np.ndarray:
        """What the pulse makes of these populations (member, column, level), with relaxation."""
        size = populations.shape[2]
        batches = math.ceil(16 * len(ensemble.weights) * populations.shape[1] * size**2 / PULSES.probe_bytes)
        parts = np.array_split(populations, min(batches, populations.shape[1]), axis=1)
        found = np.concatenate([self._played(ensemble, RelaxingTransfer(ensemble.bases, p, p)) for p in parts], axis=1)
        # A steady state would amplify the little that the kernel loses of the trace.
        return found + (populations - found).sum(axis=2, keepdims=True) / size

    def transfers(self, ensemble: TrainingEnsemble) -> np.ndarray:
        """Each member's transfer matrix (to, from) between eigenstates, with relaxation."""
        return self.images(ensemble, np.eye(self.parametrization.system.size)[None]).swapaxes(1, 2)

    def estimated_transfers(self, gates: PulsedGates, ensemble: TrainingEnsemble) -> np.ndarray:
        """The same from state vectors, at a small part of the cost, with an estimate of the relaxation."""
        own, system = self.parametrization, gates.system
        sets, matrices = joined_levels(own), np.zeros((len(ensemble.weights), system.size, system.size))
        reached = self._played(ensemble, transfer_objective(matrices[0], sets, ensemble))
        for levels in sets:
            matrices[:, levels[:, None], levels] = reached[:, : len(levels), levels].swapaxes(1, 2)
        loss = gates.loss(system.sites_of(*system.with_isotope(*own.isotopes)), own.duration / 4, excited=True)
        return loss @ (matrices / matrices.sum(axis=1, keepdims=True)) @ loss


@dataclass(frozen=True)
class PulseProblem:
    """What is known about a gate before it has a pulse. It travels to other processes, so it holds no closure."""

    gates: PulsedGates
    spectrometer: Spectrometer
    gate: Gate
    name: str
    isotopes: list[str]
    usual_time: float
    """What the couplings suggest for the gate, in seconds."""
    sensitivity: np.ndarray
    """Of the cycle's result to each move (to, from), as a share of that result."""
    shares: Callable[[np.ndarray], np.ndarray]
    """The cycle's result for each of several transfer matrices, as a share of that with a perfect gate."""
    cost: float
    """The share of the result that the plan expects the pulse to lose."""
    planned: float
    """The score that the plan expects: of `cycle` if there is one, else of `shares`."""
    cycle: Cycle | None = None
    """The cycle to optimize the pulse in, through relaxation. Without one, the pulse keeps to `sensitivity`."""
    wait_bounds: tuple[float, float] | None = None

    @property
    def axes(self) -> list[Axis]:
        return felt_axes(self.gates.system, self.spectrometer, self.isotopes)

    @property
    def costly(self) -> bool:
        """Whether the gate costs so much that its pulse serves the sample's mean, and not the ends of the spreads."""
        return self.cost > PULSES.costly

    @property
    def need(self) -> float:
        """How many times more gradients the gate deserves than a cheap one."""
        return float(min(max(self.cost / PULSES.small_cost, 1) ** PULSES.need_power, PULSES.most_gradients))

    def duration(self, index: int) -> float:
        """A length to try, which grows with the `duration_index`."""
        return float(f"{self.usual_time * PULSES.duration_ratio**index:.2g}")

    @property
    def usual_pulse(self) -> Parametrization:
        return self.parametrization(self.duration(1))

    @cached_property
    def usual_price(self) -> float:
        return self.gradient_work(self.usual_pulse)

    def ensemble(self, parametrization: Parametrization, width: float = 1.0) -> TrainingEnsemble:
        """The few members that starts are raced on."""
        system, duration = parametrization.system, parametrization.duration
        return training_ensemble(system, self.axes, duration, width=width, few=True, mean=self.costly)

    def spec(self, parametrization: Parametrization, guide: int | None = None) -> PulseSpec:
        """The transfer that the cycle needs.

        Near the steady state a gate moves little, so that doing nothing scores almost as well. Starts are therefore
        guided: by costs that count every harmful move alike, or by a pull towards the planned permutation.
        """
        sets, costs = joined_levels(parametrization), np.zeros_like(self.sensitivity)
        for levels in sets:
            costs[np.ix_(levels, levels)] = regret(self.sensitivity[np.ix_(levels, levels)])
        if guide is not None and guide % 2:
            costs = costs + PULSES.pull * costs.mean() * (self.gates.estimate(self.gate).ideal < 0.2)
        elif guide is not None:
            costs = costs.mean() * costs / (costs + max(costs.diagonal().max(), 1e-3 * costs.max()))
        return PulseSpec(parametrization, self.axes, partial(transfer_objective, costs, sets))

    def parametrization(self, duration: float, *, rough: bool = False) -> Parametrization:
        """For a pulse of about this duration. It is `rough`, if that is asked for, only where that saves work."""
        longest = min(self.spectrometer.channel(isotope).longest_pulse for isotope in self.isotopes)
        make = partial(Parametrization, self.gates.system, self.spectrometer, self.isotopes, min(duration, longest))
        full = make()
        if not rough:
            return full
        quick = make(rough=True)
        return quick if quick.slices < PULSES.rough_slices * full.slices or far_sites(quick) > far_sites(full) else full

    def gradient_work(self, parametrization: Parametrization, resolution: Resolution = COARSEST) -> float:
        """Vector operations in one gradient over the members that starts are raced on."""
        if not self.cycle:
            return self.spec(parametrization).problem(1.0, None, resolution).work + PULSES.overhead
        ensemble, column = self.ensemble(parametrization), self.sensitivity[None, :1]
        probe = RelaxingTransfer(ensemble.bases, column, column)
        return ControlProblem(parametrization, ensemble, probe, None, resolution).work + PULSES.overhead
