"""A cooling cycle on populations alone: one matrix for each step, a state forwards and a costate backwards.

Populations are those of the drift's eigenstates, scaled as the engines scale them. Leaving the coherences out is the
same as averaging over their phases, so an optimizer cannot lean on them; the exchange that dephasing drives between
strongly coupled spins stays in.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.model.sequence import Step
from nmr_hbac.physics.sample import NOMINAL, Member
from nmr_hbac.physics.system import SpinSystem

# The steady state is taken as a mean over about 1e5 rounds, which also defines it where conserved quantities exist.
_FORGETTING = 1e-5


class PopulationModel:
    def __init__(self, system: SpinSystem) -> None:
        self.system, self.size = system, system.size
        self.vectors = system.eigenbasis
        self._into_basis = system.basis.T @ self.vectors
        self.overlaps = self._into_basis**2
        """The population of each basis state (rows) in each eigenstate."""
        jumps = sum(((self.vectors.T @ jump @ self.vectors) ** 2 for jump in system.jumps), np.zeros((1, 1)))
        rates = jumps - np.diag(np.broadcast_to(jumps.sum(axis=0), self.size))
        self.rates = rates + (system.source.diagonal() @ self.vectors**2)[:, None]

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        values, right = np.linalg.eig(self.rates)
        if not np.linalg.cond(right) < 1e4:
            return None
        return np.where(np.abs(values) < 1e-12 * np.abs(values).max(), 0, values), right, np.linalg.inv(right)

    def wait(self, time: float) -> np.ndarray:
        if self._modes is None:
            return expm(self.rates * time)
        values, right, left = self._modes
        return ((right * np.exp(values * time)) @ left).real

    def gate(self, order: np.ndarray) -> np.ndarray:
        """The transfer matrix of a perfect permutation of the register."""
        return (self._into_basis.T @ self._into_basis[self.system.whole_order(order)]) ** 2

    def step(self, step: Step, member: Member = NOMINAL) -> np.ndarray:
        """The transfer matrix of any linear step, from the Lindblad engine."""
        apply = FastEngine(self.system, member).run([step])
        states = (apply(np.outer(vector, vector).astype(complex)) for vector in self.vectors.T)
        return np.array([np.einsum("ij,ij->j", self.vectors, state.real @ self.vectors) for state in states]).T

    @cached_property
    def coherence_rates(self) -> np.ndarray:
        """How fast the coherence between each two eigenstates decays, in 1/s."""
        rates = np.zeros((self.size, self.size))
        for jump in self.system.jumps:
            matrix = self.vectors.T @ jump @ self.vectors
            leaving = (matrix**2).sum(axis=0)
            rates += np.add.outer(leaving, leaving) / 2 - np.outer(matrix.diagonal(), matrix.diagonal())
        return rates

    def start(self, start: str = "thermal") -> np.ndarray:
        return self.system.start_populations(start) @ self.overlaps

    def observable(self, names: Sequence[str]) -> np.ndarray:
        """The mean polarization of these spins, times the system's scale."""
        spins = list(self.system.molecule.spins)
        return (
            self.system.readout[[spins.index(name) for name in names]].mean(axis=0) @ self.overlaps * self.system.scale
        )


class Flow(NamedTuple):
    """At one step: the states that enter and leave it and the costates after it, with a column for each pass.

    A change dT of the step's matrix changes the result by Σ costate · dT state.
    """

    state: np.ndarray
    leaving: np.ndarray
    costate: np.ndarray

    @property
    def worth(self) -> np.ndarray:
        """What each entry of the step's matrix is worth."""
        return self.costate @ self.state.swapaxes(-1, -2)


Parts = tuple[Sequence[np.ndarray], Sequence[np.ndarray], Sequence[np.ndarray]]


def run_cycle(
    parts: Parts, start: np.ndarray, observable: np.ndarray, rounds: int | None
) -> tuple[np.ndarray, list[Flow]]:
    """The result of (before, round, after), in the steady state if `rounds` is None, and the flow at each step.

    Matrices may carry a leading axis over the members of an ensemble.
    """
    before, middle, after = parts
    size = start.shape[-1]
    shape = (*np.broadcast_shapes((), *(matrix.shape[:-2] for part in parts for matrix in part)), size, 1)
    whole = np.broadcast_to(np.eye(size), (*shape[:-1], size))
    for matrix in middle:
        whole = matrix @ whole
    entering = _through(before, np.broadcast_to(start[..., None], shape), lambda matrix: matrix)
    leaving = _through(after[::-1], np.broadcast_to(observable[..., None], shape), _transposed)
    if rounds is None:
        resolvent = np.linalg.inv(np.eye(size) - (1 - _FORGETTING) * whole)
        states, costates = _FORGETTING * resolvent @ entering[-1], _transposed(resolvent) @ leaving[-1]
        costates = costates - costates.mean(axis=-2, keepdims=True)
        end, first = whole @ states, _FORGETTING * _transposed(whole) @ costates
    else:
        forwards = _through([whole] * rounds, entering[-1], lambda matrix: matrix)
        backwards = _through([whole] * rounds, leaving[-1], _transposed)
        states, costates = (
            np.concatenate(forwards, axis=-1)[..., :-1],
            np.concatenate(backwards[::-1], axis=-1)[..., 1:],
        )
        end, first = forwards[-1], backwards[-1]
    flows = [*_flows(before, entering[0], first), *_flows(middle, states, costates), *_flows(after, end, leaving[0])]
    return (leaving[-1] * end).sum(axis=(-1, -2)), flows


def _transposed(matrix: np.ndarray) -> np.ndarray:
    return matrix.swapaxes(-1, -2)


def _through(matrices: Sequence[np.ndarray], first: np.ndarray, form: Callable) -> list[np.ndarray]:
    return list(itertools.accumulate(matrices, lambda vector, matrix: form(matrix) @ vector, initial=first))


def _flows(matrices: Sequence[np.ndarray], state: np.ndarray, costate: np.ndarray) -> Iterator[Flow]:
    states = _through(matrices, state, lambda matrix: matrix)
    costates = _through(matrices[:0:-1], costate, _transposed)[::-1]
    return map(Flow, states[:-1], states[1:], costates)
