"""The steady state of a round so short that its relaxation would be lost in the rounding of the state.

The round's map is kept in two parts, Φ = Φ₀ + δ. Φ₀ holds its instant steps alone. δ is what its waits add, and is
computed as exp(Lt) − 1, so that it keeps all its digits however small it is. Where Φ₀ moves the state, Φ₀ decides the
steady state. Where it does not, the equations are those of δ alone, scaled up.
"""

from collections.abc import Callable, Hashable, Iterable

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from nmr_hbac.dynamics.engine import Chain, Engine
from nmr_hbac.dynamics.rounds import as_state, as_vector, solve_conserving
from nmr_hbac.errors import InputError
from nmr_hbac.model.steps import Step
from nmr_hbac.physics.maps import Map
from nmr_hbac.physics.operators import blocks, commutator

_MAX_TERMS = 2500
# An instant step moves a state either by far more than this, or only by rounding.
_UNMOVED = 1e-13
# Of the fastest motion in a wait: what is slower still counts as conserved.
_CONSERVED = 2e-14


class _Change:
    """exp(Lt) − 1 of a constant Liouvillian, block by block."""

    def __init__(self, exponent: sparse.csr_array) -> None:
        self._exponent, self._blocks = exponent, blocks(exponent)
        self._matrices: dict[int, np.ndarray] = {}

    @property
    def largest(self) -> float:
        """The largest entry of the blocks used so far, which sets the size of the rounding."""
        return max((float(np.abs(matrix).max()) for matrix in self._matrices.values()), default=0.0)

    def _block_matrix(self, index: int) -> np.ndarray:
        block = self._blocks[index]
        part = self._exponent[block][:, block].toarray()
        # The exponential of [[M, 1], [0, 0]] holds (exp(M) − 1)/M in its corner.
        corner = expm(np.block([[part, np.eye(len(part))], [np.zeros((len(part), 2 * len(part)))]]))
        return part @ corner[: len(part), len(part) :]

    def __call__(self, state: np.ndarray) -> np.ndarray:
        vector, change = state.ravel(), np.zeros(state.size, complex)
        for index, block in enumerate(self._blocks):
            if vector[block].any():
                if index not in self._matrices:
                    self._matrices[index] = self._block_matrix(index)
                change[block] = self._matrices[index] @ vector[block]
        return change.reshape(state.shape)


class ShortRoundEngine(Engine):
    """For rounds without shaped pulses. The map of a wait gives the change of the state, not the new state."""

    def segment(
        self, key: Hashable, generator: Callable[[], sparse.csr_array], time: float, offsets: np.ndarray
    ) -> Map:
        return _Change(sparse.csr_array((generator() + commutator(np.diag(offsets))) * time))

    def steady_state(self, steps: Iterable[Step], start: np.ndarray) -> np.ndarray:
        """The mean state that very many rounds of these steps lead to."""
        chain = self.run(steps)
        first = _parts(chain, start)
        terms, instant, timed = _matrices(chain, start.size, first)
        left, values, _ = np.linalg.svd(instant)
        moved, largest = values > _UNMOVED, sum(step.largest for step in chain.maps if isinstance(step, _Change))
        weights = np.where(moved, 1.0, 1 / (largest or 1.0))

        def equations(instant: np.ndarray, timed: np.ndarray) -> np.ndarray:
            return (weights * (moved * (left.T @ instant).T + (left.T @ timed).T)).T

        # The unknowns are in the basis of the equations, which keeps the conserved quantities in that basis too.
        matrix, wanted = equations(instant, timed) @ left, -equations(*(part[terms] for part in first))
        way = np.zeros(start.size)
        way[terms] = left @ solve_conserving(matrix, wanted, _CONSERVED, weights)
        return start + as_state(as_vector(as_state(way)))


def _parts(chain: Chain, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(Φ₀ − 1) ρ and δ ρ, as vectors."""
    instant, timed = state, np.zeros_like(state)
    for step in chain.maps:
        if isinstance(step, _Change):
            timed = timed + step(instant + timed)
        else:
            instant, timed = step(instant), step(timed)
    return as_vector(instant - state), as_vector(timed)


def _matrices(chain: Chain, size: int, first: Iterable[np.ndarray]) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The elements of the state that the rounds can reach from these changes, and Φ₀ − 1 and δ on those."""
    diagonal = np.eye(len(as_state(np.zeros(size)))).ravel()
    terms = np.flatnonzero(np.any([diagonal, *first], axis=0)).tolist()
    columns = []
    for term in terms:
        if len(terms) > _MAX_TERMS:
            raise InputError(
                f"the round is so short that its steady state needs a matrix of over {_MAX_TERMS} terms. "
                "Lengthen its waits, add a crusher, or ask for no steady state."
            )
        unit = np.zeros(size)
        unit[term] = 1.0
        traceless = as_vector(as_state(unit))
        instant, timed = _parts(chain, as_state(traceless))
        # The trace is no unknown. Letting it decay keeps it out of the solution.
        columns.append(sparse.csr_array(np.array([instant - (unit - traceless), timed])))
        terms += sorted(set(columns[-1].indices.tolist()) - set(terms))
    instant, timed = np.stack([column[:, terms].toarray() for column in columns], axis=-1)
    return terms, instant, timed
