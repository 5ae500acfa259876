"""Many rounds from few: the trajectory and the steady state of a repeated map.

What one round leaves out adds up over the rounds, until relaxation forgets it. So every tolerance here is divided by
the number of rounds that the slowest mode lasts, which `Decay` bounds from the system's relaxation rates.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig

from nmr_hbac.errors import InputError
from nmr_hbac.physics.maps import Map
from nmr_hbac.runtime.status_line import note

MAX_SEARCHED_ROUNDS = 100_000
"""A round that is not linear is repeated this often, at most, in search of its steady state."""

_ROUNDING = 1e-15
_MAX_VECTORS = 1100
_LONGEST_PERIOD = 12


class Decay(NamedTuple):
    """How much one round relaxes the state, and how small an error matters, as shares of the scaled state."""

    least: float = 0.0
    """Every mode decays by this much or more. It is zero if some mode might never decay."""
    slowest: float = math.inf
    """By the longest relaxation time that is finite."""
    noise: float = 1e-12
    """The error that rounding leaves in the eigenvalues of the round."""
    tolerance: float = 1e-9
    """The error that the state may have after any number of rounds."""

    @property
    def resolution(self) -> float:
        """A mode that decays by less in one round counts as undamped."""
        return float(np.clip(self.slowest / 10, 10 * _ROUNDING, self.noise))

    @property
    def allowed_change(self) -> float:
        """A state that one round changes by less than this is steady."""
        return max(self.tolerance * self.least, float(np.clip(1e-6 * self.slowest, _ROUNDING, 1e-13)))


class Trajectory(NamedTuple):
    """Where repeated rounds lead."""

    readings: np.ndarray
    """One row after each round."""
    final: np.ndarray
    steady: np.ndarray | None = None
    """The mean state after very many rounds, if it was asked for and found."""
    swings: tuple[np.ndarray, ...] = ()
    """The deviations from `steady` that never die away."""


def as_state(vector: np.ndarray) -> np.ndarray:
    """The Hermitian matrix ρ whose Re ρ + Im ρ is this vector."""
    real = vector.reshape(math.isqrt(len(vector)), -1)
    return (real + real.T) / 2 + 0.5j * (real - real.T)


def as_vector(state: np.ndarray) -> np.ndarray:
    """Re ρ + Im ρ of the traceless part of a Hermitian matrix."""
    return (state.real + state.imag - np.eye(len(state)) * state.real.trace() / len(state)).ravel()


def repeat(
    step: Map, start: np.ndarray, rounds: int, read: Map, *, steady: bool, decay: Decay, linear: bool = True
) -> Trajectory:
    """Apply `step` for so many rounds, `read` the state after each, and with `steady` solve for where they lead."""
    return (_by_arnoldi if linear else _one_by_one)(step, start, rounds, read, steady, decay)


def _by_arnoldi(step: Map, start: np.ndarray, rounds: int, read: Map, steady: bool, decay: Decay) -> Trajectory:
    """Arnoldi's method on the change per round.

    After k applications of the round, k rounds are known exactly. Once the changes span a closed subspace, a small
    matrix gives all later rounds and their limit. That limit is the one this start leads to, also where conserved
    quantities leave it open.
    """
    size = len(start)
    change = as_vector(step(start) - start)
    length = float(np.linalg.norm(change))
    if length < _ROUNDING:
        return Trajectory(np.tile(read(start), (rounds, 1)), start, start if steady else None)
    # A state that is pumped far above the system's scale is judged against its own size.
    moved = min(length, 1.0)
    remembered = max(min(rounds, 1 / decay.least if decay.least else rounds), 1)
    allowed = max(decay.tolerance / remembered, _ROUNDING)
    vectors, small, next_check = change[None, :] / length, np.zeros((1, 1)), 1
    while steady or len(vectors) < rounds:
        new = as_vector(step(as_state(vectors[-1])))
        for _ in range(2):
            overlaps = vectors @ new
            new -= overlaps @ vectors
            small[:, -1] += overlaps
            # Each division by a small leak would magnify what rounding leaves of the trace.
            new[:: size + 1] -= new[:: size + 1].mean()
        leak = float(np.linalg.norm(new))
        if leak < 3 * _ROUNDING or len(vectors) == size**2 - 1:
            break
        if len(vectors) >= min(next_check, _MAX_VECTORS):
            # A check costs the cube of the subspace's size, so it comes ever more seldom.
            next_check = len(vectors) + 1 + len(vectors) ** 2 // 1500
            if (not steady or _holds_limit(small, moved, leak, decay)) and (
                len(vectors) >= rounds or moved * leak * _largest_last_sum(small, rounds) < allowed
            ):
                break
        if len(vectors) >= _MAX_VECTORS:
            raise InputError(
                f"rounds: the sequence keeps over {_MAX_VECTORS} independent terms alive. Add a crusher or a wait, "
                f"or ask for at most {_MAX_VECTORS} rounds and no steady state."
            )
        grown = np.zeros((len(small) + 1,) * 2)
        grown[:-1, :-1], grown[-1, -2] = small, leak
        vectors, small = np.vstack([vectors, new / leak]), grown

    def state(coefficients: np.ndarray) -> np.ndarray:
        return as_state(length * coefficients @ vectors)

    seen = length * np.array([read(as_state(vector)) for vector in vectors])
    readings, total = _summed_powers(small, rounds, seen)
    path = Trajectory(read(start) + readings, start + state(total))
    if not steady:
        return path
    limit = _limit(small, decay)
    swings = _undamped_parts(small, limit, decay.resolution) if decay.least < decay.resolution else []
    return path._replace(steady=start + state(limit), swings=tuple(map(state, swings)))


def solve_conserving(
    matrix: np.ndarray, wanted: np.ndarray, resolution: float, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """The x with `matrix` x = `wanted` that leaves every conserved quantity as it was.

    The conserved quantities are the left null vectors of `matrix`, times the `weights` that its rows were scaled by.
    """
    left, values, right = np.linalg.svd(matrix)
    free = values < resolution
    solution = right[~free].T @ (left[:, ~free].T @ wanted / values[~free])
    if not free.any():
        return solution
    conserved = np.linalg.qr((left[:, free].T * weights).T)[0].T
    return solution - right[free].T @ np.linalg.lstsq(conserved @ right[free].T, conserved @ solution, rcond=1e-8)[0]


def _limit(small: np.ndarray, decay: Decay) -> np.ndarray:
    """The sum of e₁, H e₁, H² e₁, ..., or its mean if it goes on swinging."""
    identity = np.eye(len(small))
    return solve_conserving(identity - small, identity[0], decay.resolution)


def _holds_limit(small: np.ndarray, length: float, leak: float, decay: Decay) -> bool:
    """Whether a further round would leave the subspace's limit where it is."""
    limit = _limit(small, decay)
    unsolved = np.linalg.norm(limit - small @ limit - np.eye(len(small))[0])
    return bool(length * leak * abs(limit[-1]) < decay.allowed_change and length * unsolved < 10 * decay.resolution)


def _largest_last_sum(small: np.ndarray, rounds: int) -> float:
    """How much of the subspace's last vector the state holds: at most, over the first rounds and then each doubling."""
    with np.errstate(all="ignore"):
        sums, stride = np.eye(len(small))[:1], small.T
        for _ in range((rounds - 1).bit_length()):
            later = sums[-1] + sums @ stride
            sums, stride = np.vstack([sums, later if len(sums) < 64 else later[-1:]]), stride @ stride
        return float(np.abs(sums[:, -1]).max())


def _undamped_parts(small: np.ndarray, limit: np.ndarray, resolution: float) -> list[np.ndarray]:
    """The parts of the way to the limit that lie in modes which turn without decaying."""
    values, left, right = eig(small, left=True)
    undamped = (np.abs(values) > 1 - resolution) & (np.abs(values - 1) > 2 * resolution)
    left, right = left[:, undamped].conj().T, right[:, undamped]
    parts = right * np.linalg.lstsq(left @ right, left @ limit, rcond=None)[0] if undamped.any() else right
    return [*parts.real.T, *parts.imag.T]


def _summed_powers(small: np.ndarray, count: int, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The partial sums of e₁, H e₁, H² e₁, ...: all as `seen` shows them, and the last one whole."""
    powers, stride = np.eye(len(small))[:1], small.T
    while len(powers) < min(count, 1024):
        powers = np.vstack([powers, powers @ stride])
        stride = stride @ stride
    readings, total = np.empty((count, seen.shape[1])), np.zeros(len(small))
    for first in range(0, count, len(powers)):
        sums = total + np.cumsum(powers[: count - first], axis=0)
        readings[first : first + len(sums)], total = sums @ seen, sums[-1]
        powers = powers @ stride if first + len(powers) < count else powers
    return readings, total


def _one_by_one(step: Map, start: np.ndarray, rounds: int, read: Map, steady: bool, decay: Decay) -> Trajectory:
    """Round after round, for maps that are not linear, until the states repeat."""
    readings, final = np.empty((rounds, len(read(start)))), start
    recent = deque([start], maxlen=_LONGEST_PERIOD)
    # A state that stands still cannot be told from one that drifts by less than the rounding of a round.
    steady = steady and decay.slowest > 1e-11
    for done in range(1, max(rounds, MAX_SEARCHED_ROUNDS * steady) + 1):
        if not done % 256:
            note(f"round {done}")
        state = step(recent[-1])
        state = state / state.trace().real
        if done <= rounds:
            readings[done - 1], final = read(state), state
        allowed = decay.allowed_change * max(1.0, np.abs(state).max())
        period = next((k for k in range(1, len(recent) + 1) if np.abs(recent[-k] - state).max() < allowed), 0)
        recent.append(state)
        if period:
            cycle = list(recent)[-period:]
            if done < rounds:
                readings[done:] = np.array([read(state) for state in cycle])[np.arange(rounds - done) % period]
                final = cycle[(rounds - done - 1) % period]
            mean = np.mean(cycle, axis=0)
            return Trajectory(readings, final, mean if steady else None, tuple(state - mean for state in cycle))
    return Trajectory(readings, final)
