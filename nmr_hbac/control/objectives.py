"""What a pulse is asked to do. Each objective names the states to carry, and scores where they arrive."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from nmr_hbac.physics.operators import adjoint


class Objective(Protocol):
    """Arrays have the members of the ensemble along their first axis, or a length of 1 there if all are alike.

    One that is `relaxing` also sets `coherent`, unless its states start diagonal in the eigenbasis.
    """

    relaxing: ClassVar[bool]

    @property
    def start(self) -> np.ndarray:
        """Indexed (member, column, element)."""

    def score(self, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each member's loss, and the costates λ for which d(loss) = Re⟨λ|d(final)⟩."""


@dataclass(frozen=True)
class Transfer:
    """Population transfer: the loss is Σ cost[j, i] |⟨i|U|j⟩|², over columns j of `start` and columns i of `basis`."""

    start: np.ndarray
    basis: np.ndarray
    cost: np.ndarray
    relaxing: ClassVar[bool] = False

    def score(self, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        into, back = self._changes
        costates = (self.cost * (final @ into)) @ back
        return (costates.conj() * final).real.sum(axis=(1, 2)) / 2, costates

    @cached_property
    def _changes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.basis.conj().astype(complex), np.ascontiguousarray(2 * self.basis.swapaxes(1, 2), dtype=complex)


def permutation_transfer(bases: np.ndarray, order: np.ndarray) -> Transfer:
    """One minus the mean probability that basis state `order[i]` lands on state i."""
    return Transfer(bases.swapaxes(1, 2), bases, (1 - np.eye(len(order))[order].T[None]) / len(order))


def state_transfer(bases: np.ndarray, populations: np.ndarray, values: np.ndarray, most: float) -> Transfer:
    """How far Tr(O U ρ U†) falls short of `most`, as a share of that. In `bases`, ρ and O have these diagonals."""
    return Transfer(bases.swapaxes(1, 2), bases, 1 / len(values) - np.outer(populations, values)[None] / most)


@dataclass(frozen=True)
class FullGate:
    """The loss is 1 − |Tr(G†U)|²/D², so that every phase counts but the global one."""

    gate: np.ndarray
    relaxing: ClassVar[bool] = False

    @property
    def start(self) -> np.ndarray:
        return np.eye(self.gate.shape[-1])[None]

    def score(self, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wanted = self.gate.swapaxes(1, 2) / self.gate.shape[-1]
        overlaps = (wanted.conj() * final).sum(axis=(1, 2))
        return 1 - np.abs(overlaps) ** 2, -2 * overlaps[:, None, None] * wanted


@dataclass(frozen=True)
class RelaxingTransfer:
    """Through relaxation: the loss is `ceiling` − Σ sensitivity · final populations, plus a cost for ripple.

    `populations` (member, column, level) enter the pulse, in `bases`. `sensitivity` is the result's gradient by them
    when they leave it.
    `ripple` (member, kind, level, level) says what each coherence of the first column would add to a later result.
    The cost is the sum of their squares: of each member's, or of their mean with the weights `pooled`.
    """

    bases: np.ndarray
    populations: np.ndarray
    sensitivity: np.ndarray
    ceiling: np.ndarray | float = 0.0
    ripple: np.ndarray | None = None
    pooled: np.ndarray | None = None
    relaxing: ClassVar[bool] = True

    def _diagonal(self, values: np.ndarray) -> np.ndarray:
        """The flattened matrices (member, column, element) that have these values on their diagonal in `bases`."""
        matrices = self.bases[:, None] * values[:, :, None, :] @ adjoint(self.bases[:, None])
        return matrices.reshape(*matrices.shape[:2], -1)

    @property
    def start(self) -> np.ndarray:
        return self._diagonal(self.populations)

    @cached_property
    def observables(self) -> np.ndarray:
        return self._diagonal(self.sensitivity) + 0j

    def score(self, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        losses = self.ceiling - (self.observables.conj() * final).real.sum(axis=(1, 2))
        costates = np.zeros(final.shape, complex) - self.observables
        if self.ripple is not None:
            state = adjoint(self.bases) @ final[:, 0].reshape(len(final), self.bases.shape[-1], -1) @ self.bases
            terms = self.ripple.conj() * state[:, None]
            terms = terms if self.pooled is None else np.tensordot(self.pooled, terms, 1)[None]
            losses = losses + (np.abs(terms) ** 2).sum(axis=(1, 2, 3))
            pull = self.bases @ (2 * terms * self.ripple).sum(axis=1) @ adjoint(self.bases)
            costates[:, 0] += pull.reshape(len(final), -1)
        return losses, costates
