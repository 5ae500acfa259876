"""What a cycle asks of one gate's pulse: only the transfer that it needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from nmr_hbac.control.grape import Problem
from nmr_hbac.control.objectives import RelaxingTransfer, Transfer
from nmr_hbac.control.search import Task
from nmr_hbac.control.shaping import Shaping
from nmr_hbac.control.training import Training, training
from nmr_hbac.design.cycle import Cycle
from nmr_hbac.design.sizing import is_large
from nmr_hbac.model.sequence import Gate
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.operators import blocks
from nmr_hbac.physics.sample import Axis, felt_axes
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.scheduling.gates import PulsedGates

_PULL = 0.5
_ROUGH_SLICES = 0.8
_COSTLY = 0.05
# What a gradient costs outside the kernel, in vector operations.
OVERHEAD = 1e6


def regret(worth: np.ndarray) -> np.ndarray:
    """What each move (to, from) loses against the best permutation: the assignment problem's reduced costs.

    Any unitary's transfer matrix has rows and columns that sum to 1, so this differs from −`worth` by a constant.
    """
    sources = linear_sum_assignment(worth, maximize=True)[1]
    direct = worth[:, sources].diagonal()[:, None] - worth[:, sources]
    shortest = direct.copy()
    for k in range(len(worth)):
        shortest = np.minimum(shortest, shortest[:, k, None] + shortest[k])
    potential = (shortest.mean(axis=0) - shortest.mean(axis=1)) / 2
    costs = np.empty_like(worth)
    costs[:, sources] = direct + potential[:, None] - potential
    return np.maximum(costs, 0)


def costs_of(system: SpinSystem, isotopes: list[str], worth: np.ndarray) -> np.ndarray:
    """The regret of each move, among those that these channels can make. Large systems count the register alone."""
    vectors = system.eigenbasis
    links = sum(np.abs(vectors.T @ system.channels[isotope].x @ vectors) for isotope in isotopes) > 0.02
    if is_large(system.molecule):
        size = math.prod(system.molecule.register_dims)
        shape = (size, system.size // size) * 2
        worth, links = worth.reshape(shape).trace(axis1=1, axis2=3), np.reshape(links, shape).any(axis=(1, 3))
    costs = np.zeros_like(worth)
    for block in blocks(sparse.csr_array(links)):
        costs[np.ix_(block, block)] = regret(worth[np.ix_(block, block)])
    return costs


def transfer_objective(costs: np.ndarray, members: Training) -> Transfer:
    """`costs` are (to, from), alike for all members or with a leading axis over them.

    Where they cover the register alone, each register state enters once, with the spectators in a superposition whose
    phases are random and differ between members.
    """
    bases, costs = members.bases, costs.reshape(-1, *costs.shape[-2:]).swapaxes(1, 2)
    size, spectators = costs.shape[-1], bases.shape[-1] // costs.shape[-1]
    start = bases.swapaxes(1, 2)
    if spectators > 1:
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((len(members.weights), size, spectators, 1)))
        start = (start.reshape(len(start), size, spectators, -1) * phases).sum(axis=2) / math.sqrt(spectators)
    return Transfer(start, bases, np.repeat(costs, spectators, axis=2))


@dataclass
class Shape:
    """A pulse that is being optimized."""

    shaping: Shaping
    point: np.ndarray
    repeat: int = 1

    def transfers(self, gates: PulsedGates, members: Training) -> np.ndarray:
        """Each member's transfer matrix (to, from) between eigenstates. Relaxation in a large system is estimated."""
        system, bases = self.shaping.system, members.bases
        size, relaxing = system.size, not is_large(system.molecule)
        levels = np.eye(size)[None]
        probe = RelaxingTransfer(bases, levels, levels) if relaxing else Transfer(bases.swapaxes(1, 2), bases, levels)
        final = Problem(self.shaping, members, probe, repeat=self.repeat).final(self.point)
        if relaxing:
            matrices = (final.real.reshape(-1, size, size, size) @ bases[:, None] * bases[:, None]).sum(axis=2)
            # A steady state would amplify the little that the kernel loses of the trace.
            return (matrices + (1 - matrices.sum(axis=2, keepdims=True)) / size).swapaxes(1, 2)
        sites = [site for isotope in self.shaping.isotopes for site in system.channels[isotope].sites]
        loss = gates.loss(sites, self.shaping.duration / 2, excited=True)
        return loss @ (np.abs(final @ bases) ** 2).swapaxes(1, 2) @ loss


@dataclass(frozen=True)
class GateBrief:
    """What is known about a gate before it has a pulse. It travels to other processes, so it holds no closure."""

    gates: PulsedGates
    spectrometer: Spectrometer
    gate: Gate
    isotopes: list[str]
    worth: np.ndarray
    """Of each move (to, from), as a share of the cycle's result."""
    usual_time: float
    outcome: Callable[[np.ndarray], np.ndarray]
    """The cycle's result for each of several transfer matrices, as a share of that with a perfect gate."""
    cost: float
    """The share of the result that the plan expects the pulse to lose."""
    planned: float
    """The score that the plan expects: of `cycle` if there is one, else of `outcome`."""
    cycle: Cycle | None = None
    """The cycle to optimize the pulse in, through relaxation. Without one, the pulse keeps to `worth`."""
    bounds: tuple[float, float] | None = None

    @property
    def axes(self) -> list[Axis]:
        return felt_axes(self.gates.model.system, self.spectrometer, self.isotopes)

    @property
    def costly(self) -> bool:
        """Robustness takes time in a pulse. Where that is dear, the pulse serves the sample's mean, not its ends."""
        return self.cost > _COSTLY and not is_large(self.gates.molecule)

    def members(self, shaping: Shaping, width: float = 1.0) -> Training:
        """The few that starts are raced on."""
        return training(shaping.system, self.axes, shaping.duration, width=width, few=True, mean=self.costly)

    def task(self, shaping: Shaping, guide: int | None = None) -> Task:
        """The transfer that the cycle needs.

        Near the steady state a gate moves little, so that doing nothing scores almost as well. Starts are therefore
        guided: by costs that count every harmful move alike, or by a pull towards the planned permutation.
        """
        system, order = self.gates.model.system, self.gate.permutation(self.gates.molecule)
        costs = costs_of(system, self.isotopes, self.worth)
        planned = np.eye(len(order))[order] if len(costs) < system.size else self.gates.ideal(order)
        if guide is not None and guide % 2:
            costs = costs + _PULL * costs.mean() * (planned < 0.2)
        elif guide is not None:
            costs = costs.mean() * costs / (costs + max(costs.diagonal().max(), 1e-3 * costs.max()))
        return Task(shaping, self.axes, partial(transfer_objective, costs), copies=2 if len(costs) < system.size else 1)

    def shaping(self, duration: float, *, rough: bool = False) -> Shaping:
        """A `rough` one only where that saves enough slices."""
        longest = min(self.spectrometer.channel(isotope).longest_pulse for isotope in self.isotopes)
        shaping = partial(Shaping, self.gates.model.system, self.spectrometer, self.isotopes, min(duration, longest))
        full = shaping()
        return quick if rough and (quick := shaping(rough=True)).slices < _ROUGH_SLICES * full.slices else full

    def gradient_work(self, shaping: Shaping) -> float:
        if not self.cycle:
            return self.task(shaping).problem(1.0).work + OVERHEAD
        members, column = self.members(shaping), self.worth[None, :1]
        return Problem(shaping, members, RelaxingTransfer(members.bases, column, column)).work + OVERHEAD

    def result(self, shape: Shape, members: Training) -> float:
        return float(members.weights @ self.outcome(shape.transfers(self.gates, members)))
