"""Arnoldi's method for many members at once, to a few digits. `rounds.py` has it for one, to all digits.

Every member takes its next round at the same moment, so that a kernel can carry them side by side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nmr_hbac.dynamics.rounds import as_state

Maps = Callable[[np.ndarray], np.ndarray]
"""Takes states (member, D, D) to others, each by its member's own linear map."""

_MOST_VECTORS = 80
_CLOSED = 1e-12
"""A subspace is closed if a round takes less than this share of a vector out of it."""


class Course(NamedTuple):
    """One member's rounds: the state after n of them is `start` + (e₁ + H e₁ + ... + Hⁿ⁻¹ e₁) `changes`."""

    start: np.ndarray
    small: np.ndarray
    """H."""
    changes: np.ndarray
    """(vector, element), each as Re ρ + Im ρ."""

    def state(self, rounds: int) -> np.ndarray:
        return self.start + as_state(_summed_powers(self.small[None], rounds)[0] @ self.changes)

    def readings(self, read: Callable[[np.ndarray], np.ndarray], rounds: int) -> np.ndarray:
        """What a linear function of the state gives after each round."""
        powers, stride = np.eye(len(self.small))[:1], self.small.T
        while len(powers) < rounds:
            powers, stride = np.vstack([powers, powers @ stride]), stride @ stride
        seen = np.array([read(as_state(change)) for change in self.changes])
        return read(self.start) + np.cumsum(powers[:rounds] @ seen, axis=0)


def _summed_powers(small: np.ndarray, count: int) -> np.ndarray:
    """e₁ + H e₁ + ... of `count` terms, for each H of a stack."""
    affine = np.pad(small, [(0, 0), (0, 1), (0, 1)])
    affine[:, [0, -1], -1] = 1
    return np.linalg.matrix_power(affine, count)[:, :-1, -1]


def _flat(states: np.ndarray) -> np.ndarray:
    return (states.real + states.imag).reshape(len(states), -1)


def courses(step: Maps, starts: np.ndarray, rounds: int, tolerance: float) -> list[Course | None]:
    """The course of each member through so many rounds, or None if no small subspace holds it.

    A member is done when a further vector moves its last populations by less than `tolerance` of the way that they
    have come or of their spread, and the vector before by less than ten times that. So its result is independent of
    the other members.
    """
    count, size = starts.shape[:2]
    change = _flat(step(starts) - starts)
    lengths = np.linalg.norm(change, axis=1)
    vectors, small = (change / np.maximum(lengths, 1e-300)[:, None])[:, None], np.zeros((count, 0, 0))
    leaks, last, last_move = np.zeros(count), np.zeros((count, size)), np.full(count, np.inf)
    spread = np.linalg.norm(np.diagonal(starts, axis1=1, axis2=2).real - 1 / size, axis=1)
    found: list[Course | None] = [None] * count
    for known in range(1, _MOST_VECTORS + 1):
        real = vectors[:, -1].reshape(starts.shape)
        new = _flat(step((real + real.swapaxes(1, 2)) / 2 + 0.5j * (real - real.swapaxes(1, 2))))
        small = np.pad(small, [(0, 0), (0, 1), (0, 1)])
        small[:, -1, max(known - 2, 0)] = leaks
        for _ in range(2):
            overlaps = vectors @ new[:, :, None]
            new -= (overlaps.swapaxes(1, 2) @ vectors)[:, 0]
            small[:, :, -1:] += overlaps
        leaks = np.linalg.norm(new, axis=1)
        # A subspace that is too small may have a mode that grows.
        with np.errstate(all="ignore"):
            way = lengths[:, None] * np.einsum("mk,mki->mi", _summed_powers(small, rounds), vectors[:, :, :: size + 1])
            move = np.linalg.norm(way - last, axis=1) / np.maximum(np.linalg.norm(way, axis=1), spread)
        still = (move < tolerance) & (last_move < 10 * tolerance)
        for member in np.flatnonzero(still | (leaks < _CLOSED) | (known >= rounds)):
            if found[member] is None:
                found[member] = Course(starts[member], small[member], lengths[member] * vectors[member])
        if all(course is not None for course in found):
            break
        vectors = np.concatenate([vectors, (new / np.maximum(leaks, _CLOSED)[:, None])[:, None]], axis=1)
        last, last_move = way, move
    return found
