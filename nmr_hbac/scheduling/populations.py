"""The evaluator on populations: one matrix for each step, a state forwards and a costate backwards.

Populations are those of the system's eigenstates, scaled as the engines scale them. Leaving the coherences out is the
same as averaging over their phases, so an optimizer cannot lean on them; the exchange that dephasing drives between
strongly coupled spins stays in. A transfer matrix is indexed (to, from).
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.model.sequence import Crush, Gate, Permute, Sequence, Step, Wait
from nmr_hbac.physics.operators import adjoint, blocks, diagonal_in
from nmr_hbac.physics.sample import NOMINAL, Member
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.scheduling.settings import SCHEDULE

# The steady state is taken as a mean over about 1e5 rounds, which also defines it where conserved quantities exist.
_FORGETTING = 1e-5


class PopulationModel:
    """The transfer matrices of a system's steps. In a wait, relaxation gives dp/dt = `rates` p."""

    def __init__(self, system: SpinSystem) -> None:
        self.system, self.size, self.vectors = system, system.size, system.eigenbasis
        self._into_basis = adjoint(system.basis) @ self.vectors
        self.overlaps = np.abs(self._into_basis) ** 2
        """The population of each of the system's basis states (rows) in each eigenstate."""
        flips = sum((np.abs(jump) ** 2 for jump in self._jumps()), np.zeros((self.size, self.size)))
        self.rates = flips - np.diag(flips.sum(axis=0)) + diagonal_in(self.vectors, system.source)[:, None]

    def _jumps(self) -> Iterator[np.ndarray]:
        return (adjoint(self.vectors) @ jump @ self.vectors for jump in self.system.jumps)

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The eigenvalues of a wait, with their right and left vectors on populations; None if ill-conditioned.

        A secular system has those of `rates`. Any other moves populations through coherences, and needs all its modes.
        """
        if self.system.is_secular:
            values, right = np.linalg.eig(self.rates)
            if not np.linalg.cond(right) < 1e4:
                return None
            return np.where(np.abs(values) < 1e-12 * np.abs(values).max(), 0, values), right, np.linalg.inv(right)
        levels = (self.vectors[:, None] * self.vectors.conj()).reshape(-1, self.size)
        reached = np.concatenate([block for block in blocks(self.system.liouvillian) if levels[block].any()])
        values, right = np.linalg.eig(self.system.liouvillian[reached][:, reached].toarray())
        values[np.abs(values) < 1e-14 * np.abs(values).max()] = 0
        return values, adjoint(levels[reached]) @ right, np.linalg.solve(right, levels[reached])

    def wait(self, time: float) -> np.ndarray:
        if self._modes is None:
            return expm(self.rates * time)
        values, right, left = self._modes
        return ((right * np.exp((values - self._fading * time / 2) * time)) @ left).real

    def velocity(self, time: float, flow: "Flow") -> np.ndarray:
        """The derivative by a wait's length of the states that leave it."""
        if self._modes is None or self.system.is_secular:
            return self.rates @ flow.leaving
        values, right, left = self._modes
        slopes = np.exp((values - self._fading * time / 2) * time) * (values - self._fading * time)
        return ((right * slopes) @ left).real @ flow.state

    @cached_property
    def _fading(self) -> np.ndarray | float:
        """A mean over slightly different waits damps each coherent mode by exp(−fading t²/2)."""
        return 0.0 if self._modes is None or self.system.is_secular else (SCHEDULE.wait_blur * self._modes[0].imag) ** 2

    def gate(self, order: np.ndarray) -> np.ndarray:
        """Of a perfect permutation of the register."""
        return np.abs(adjoint(self._into_basis) @ self._into_basis[self.system.whole_order(order)]) ** 2

    def step(self, step: Step, member: Member = NOMINAL) -> np.ndarray:
        """Of any linear step. Those without a closed form are played by the Lindblad engine."""
        match step:
            case Wait(duration):
                return self.wait(duration)
            case Gate():
                return self.gate(step.permutation(self.system))
            case Crush():
                return np.eye(self.size)
        play = FastEngine(self.system, member).run([step])
        states = (play(np.outer(vector, vector.conj()).astype(complex)) for vector in self.vectors.T)
        return np.array([diagonal_in(self.vectors, state) for state in states]).T

    @cached_property
    def coherence_rates(self) -> np.ndarray:
        """How fast the coherence between each two eigenstates decays, in 1/s."""
        rates = np.zeros((self.size, self.size))
        for jump in self._jumps():
            leaving = (np.abs(jump) ** 2).sum(axis=0)
            rates += np.add.outer(leaving, leaving) / 2 - np.outer(jump.diagonal(), jump.diagonal().conj()).real
        return rates

    def start(self, start: str = "thermal") -> np.ndarray:
        return self.system.start_populations(start) @ self.overlaps

    def observable(self, names: Iterable[str]) -> np.ndarray:
        """The row that gives the mean polarization of these spins, times the system's scale."""
        return self.system.readout[self.system.indices(names)].mean(axis=0) @ self.overlaps * self.system.scale

    def build_up(self, sequence: Sequence, observable: np.ndarray) -> np.ndarray:
        """The result of a sequence that stops after 0, 1, 2, ... of its rounds. It may hold `sort`."""
        known = self.system.cache.setdefault(self, lru_cache(maxsize=200)(self.step))

        def play(state: np.ndarray, step: Step) -> np.ndarray:
            if not step.linear:
                register = (self.overlaps @ state).reshape(math.prod(self.system.register_dims), -1).sum(axis=1)
                step = Permute(tuple(np.argsort(-register.round(10), kind="stable").tolist()))
            return known(step) @ state

        parts = [sequence.before, *[sequence.round] * sequence.rounds]
        _, *states = itertools.accumulate(
            parts, lambda s, steps: reduce(play, steps, s), initial=self.start(sequence.start)
        )
        return np.array([observable @ reduce(play, sequence.after, state) for state in states])


class Flow(NamedTuple):
    """At one step: the states that enter and leave it and the costates after it, with a column for each pass.

    A change dT of the step's matrix changes the result by Σ costate · dT state.
    """

    state: np.ndarray
    leaving: np.ndarray
    costate: np.ndarray

    @property
    def sensitivity(self) -> np.ndarray:
        """The derivative of the result by each entry of the step's matrix."""
        return self.costate @ self.state.swapaxes(-1, -2)


class CycleResult(NamedTuple):
    """The observable at the end, and the flow at each step in the order before, round, after."""

    value: np.ndarray
    flows: list[Flow]


Matrices = list[np.ndarray]


def run_cycle(
    parts: tuple[Matrices, Matrices, Matrices], start: np.ndarray, observable: np.ndarray, rounds: int | None
) -> CycleResult:
    """Play the transfer matrices (before, round, after), to the steady state if `rounds` is None or very many.

    The matrices and the start may carry a leading axis over the members of an ensemble.
    """
    before, middle, after = parts
    size = start.shape[-1]
    shape = (*np.broadcast_shapes(start.shape[:-1], *(matrix.shape[:-2] for part in parts for matrix in part)), size, 1)
    whole = _forwards(middle, np.broadcast_to(np.eye(size), (*shape[:-1], size)))[-1]
    entering = _forwards(before, np.broadcast_to(start[..., None], shape))[-1]
    end_costate = np.broadcast_to(observable[..., None], shape)
    leaving = _backwards(after, end_costate)[0]
    if rounds is None or rounds > SCHEDULE.counted_rounds:
        resolvent = np.linalg.inv(np.eye(size) - (1 - _FORGETTING) * whole)
        states, costates = _FORGETTING * resolvent @ entering, resolvent.swapaxes(-1, -2) @ leaving
        costates = costates - costates.mean(axis=-2, keepdims=True)
        end, first = whole @ states, _FORGETTING * whole.swapaxes(-1, -2) @ costates
    else:
        forwards, backwards = _forwards([whole] * rounds, entering), _backwards([whole] * rounds, leaving)
        states, costates = np.concatenate(forwards, axis=-1)[..., :-1], np.concatenate(backwards, axis=-1)[..., 1:]
        end, first = forwards[-1], backwards[0]
    flows = [
        *_flows(before, np.broadcast_to(start[..., None], shape), first),
        *_flows(middle, states, costates),
        *_flows(after, end, end_costate),
    ]
    return CycleResult((leaving * end).sum(axis=(-1, -2)), flows)


def _forwards(matrices: Matrices, state: np.ndarray) -> Matrices:
    """The state before each matrix, and after the last."""
    return list(itertools.accumulate(matrices, lambda vector, matrix: matrix @ vector, initial=state))


def _backwards(matrices: Matrices, costate: np.ndarray) -> Matrices:
    """The costate before each matrix, and after the last."""
    return _forwards([matrix.swapaxes(-1, -2) for matrix in matrices[::-1]], costate)[::-1]


def _flows(matrices: Matrices, state: np.ndarray, costate: np.ndarray) -> Iterator[Flow]:
    states = _forwards(matrices, state)
    return map(Flow, states[:-1], states[1:], _backwards(matrices[1:], costate))
