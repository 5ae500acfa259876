"""Permutations of product states, and those of a space's levels that they amount to.

A permutation that commutes with the exchanges of a group either leaves the group's pattern of up and down alone, or
flips every spin of it. That flip takes |J, M⟩ to (−1)^(n/2 − J) |J, −M⟩. New entry i is old entry `order[i]`.
"""

from typing import NamedTuple

import numpy as np

from nmr_hbac.physics.operators import adjoint
from nmr_hbac.physics.space import Space


class SignedOrder(NamedTuple):
    """New amplitude i is old amplitude `order[i]`, times `signs[i]`."""

    order: np.ndarray
    signs: np.ndarray

    def extended(self, size: int) -> "SignedOrder":
        """Over so many levels, of which the further factors are left alone."""
        rest = size // len(self.order)
        return SignedOrder((self.order[:, None] * rest + np.arange(rest)).ravel(), np.repeat(self.signs, rest))

    def applied(self, amplitudes: np.ndarray) -> np.ndarray:
        """P times a matrix."""
        return self.signs[:, None] * amplitudes[self.order]

    def matrix(self, basis: np.ndarray) -> np.ndarray:
        """The unitary that moves the columns of `basis` in this way."""
        return basis @ self.applied(adjoint(basis))


def _patterns(space: Space, states: np.ndarray) -> np.ndarray:
    """Each factor's own product state within these: (factor, state)."""
    return np.array(np.unravel_index(states, [factor.states for factor in space.factors]))


def first_levels(space: Space) -> np.ndarray:
    """For each product state, the level with the same Z in each factor and the largest total spins."""
    digits = _patterns(space, np.arange(space.copies.sum()))
    for index, group in space.groups.items():
        digits[index] = sum(digits[index] >> bit & 1 for bit in range(len(group.sites)))
    return np.ravel_multi_index(tuple(digits), space.dims)


def level_means(space: Space, values: np.ndarray) -> np.ndarray:
    """For each level, the expectation of the diagonal operator with these values on product states."""
    first = first_levels(space)
    own = first[space.examples]
    return np.bincount(first, values)[own] / np.bincount(first)[own]


def on_levels(space: Space, order: np.ndarray) -> SignedOrder:
    """Of a permutation of product states that tells no group's spins apart."""
    sources, signs = _patterns(space, order[space.examples]), np.ones(space.size)
    for index, group in space.groups.items():
        levels = space.digits[index]
        flipped = sources[index] != 2 ** group.lowered[levels] - 1
        sources[index] = levels + flipped * (2 * group.z[levels]).astype(int)
        signs[flipped & (group.block[levels] % 2 == 1)] *= -1
    return SignedOrder(np.ravel_multi_index(tuple(sources), space.dims), signs)


def with_signs(space: Space, order: np.ndarray) -> SignedOrder:
    """A permutation of levels as `on_states` plays it."""
    signs = np.ones(space.size)
    for index, group in space.groups.items():
        levels = space.digits[index]
        signs[(levels[order] != levels) & (group.block[levels] % 2 == 1)] *= -1
    return SignedOrder(order, signs)


def on_states(space: Space, order: np.ndarray) -> np.ndarray:
    """Of a permutation of levels that keeps each group's J and |M|, and is the same for every J."""
    if not space.groups:
        return order
    first = first_levels(space)
    own, sources = _patterns(space, np.arange(len(first))), space.digits[:, order[first]]
    for index, group in space.groups.items():
        flipped = sources[index] != space.digits[index, first]
        sources[index] = np.where(flipped, group.states - 1 - own[index], own[index])
    return np.ravel_multi_index(tuple(sources), [factor.states for factor in space.factors])


def symmetric_moves(space: Space, order: np.ndarray) -> np.ndarray:
    """How many moves of any permutation of product states `on_states` could make too, between `first_levels`."""
    first = first_levels(space)
    own, sources, possible = _patterns(space, np.arange(len(order))), _patterns(space, order), np.ones(len(order))
    for index, group in space.groups.items():
        flipped = (own[index] + sources[index] == group.states - 1) & (group.z[space.digits[index, first]] != 0)
        possible *= flipped | (own[index] == sources[index])
    moves = np.zeros((space.size, space.size))
    np.add.at(moves, (first, first[order]), possible)
    return moves
