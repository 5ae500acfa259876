"""Starting states of the partner pairing algorithm, and the paper's invariant."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nmr_hbac.errors import InputError, suggest
from nmr_hbac.theory.checks import Array, Real, distribution
from nmr_hbac.theory.limits import MAX_POPULATIONS
from nmr_hbac.theory.register import Register, Reset


class State(NamedTuple):
    """N populations p in two forms: N p keeps the digits of small populations, N p − 1 those of small differences."""

    scaled: Array
    deviations: Array

    @classmethod
    def from_logs(cls, logs: Real) -> "State":
        """The populations that are proportional to exp(logs)."""
        logs = logs - logs.max()
        weights, less_one = np.exp(logs), np.expm1(logs)
        mean = weights.mean()
        return cls(weights / mean, (less_one - less_one.mean()) / mean)

    @classmethod
    def from_populations(cls, populations: Array) -> "State":
        mean = populations.mean()
        return cls(populations / mean, (populations - mean) / mean)

    def without_resets(self, d: int) -> "State":
        return State(*(form.reshape(2 * d, -1).mean(axis=1) for form in self))


def reset_levels(register: Register) -> int:
    """The joint dimension of the resets, of a register that is small enough to hold."""
    bits = math.fsum(copies * math.log2(2 * spin + 1) for _, spin, copies in register.resets)
    if (total := bits + math.log2(2 * register.d)) > math.log2(MAX_POPULATIONS):
        raise InputError(
            f"The register has 2^{total:.6g} states, but PPA can hold at most 2^24. "
            "Lower d or m, or use the closed forms (`limit`), which have no such bound."
        )
    return round(2**bits)


def equilibrium(spins: Iterable[Reset]) -> State:
    """Spins that are each in equilibrium at their own x, as the resets are just after a refresh."""
    return State.from_logs(-energies(spins))


def energies(spins: Iterable[Reset]) -> Array:
    """Of these spins' product states, in kT above the lowest."""
    ladders = [2 * x * np.arange(2 * spin + 1) for x, spin, copies in spins for _ in range(copies)]
    return reduce(np.add.outer, ladders).ravel()


def cooled_spins(register: Register) -> list[Reset]:
    """Target and scratch, at the first reset's hν/2kT. The scratch is a string of qubits if d allows, else one spin."""
    x, qubits = register.resets[0].x, register.scratch_qubits
    return [Reset(x), Reset(x, spin=(register.d - 1) / 2) if qubits is None else Reset(x, copies=qubits)]


def _steady(register: Register) -> State:
    return State.from_logs(-2 * register.exponent * np.arange(2 * register.d))


def _thermal(register: Register) -> State:
    return equilibrium([*cooled_spins(register), *register.resets])


def _overshoot(register: Register) -> State:
    """A state whose target starts below ε∞ and ends above it.

    The first population is above its steady value, and all others are equal. PPA never lowers the first, and settles
    the others into the steady ratio, so the lower half ends with less than its steady share.
    """
    if register.d == 1:
        raise InputError("start is overshoot, which needs a scratch. Give d of 2 or more.")
    size = 2 * register.d
    threshold = _steady(register).deviations[0] / (size - 1)
    polarization = min((threshold + register.limit) / 2, math.nextafter(1, 0))
    logs = np.zeros(size)
    logs[0] = math.log1p(size * polarization / (1 - polarization))
    return State.from_logs(logs)


STARTS: dict[str, Callable[[Register], State]] = {
    "mixed": lambda register: State.from_logs(np.zeros(2 * register.d)),
    "thermal": _thermal,
    "steady": _steady,
    "overshoot": _overshoot,
}


def starting_state(register: Register, start: str | ArrayLike) -> State:
    """A named state, or given populations: 2d for target and scratch beside fully mixed resets, or the register's."""
    size = 2 * register.d
    sizes = size, size * reset_levels(register)
    if isinstance(start, str):
        if start not in STARTS:
            raise InputError(f"start is {start!r}, which is not a known state. {suggest(start, STARTS)}")
        return STARTS[start](register)
    populations = distribution("start", start)
    if populations.size not in sizes:
        raise InputError(
            f"start has {populations.size} populations. "
            f"Give {sizes[0]} for the target and scratch, or {sizes[1]} for the whole register."
        )
    return State.from_populations(populations)


def obeys_invariant(d: int, m: int, bath: ArrayLike, start: str | ArrayLike, *, spin: ArrayLike = 0.5) -> bool:
    """Whether Q A_i ≤ A_(i+1) for all i, to within rounding. If so, PPA ends exactly at ε∞.

    The A_i are the populations of target and scratch, largest first: in another order the inequality promises nothing.

    >>> [hbac.theory.obeys_invariant(2, 1, 0.1, start) for start in ("mixed", [1, 0, 0, 0])]
    [True, False]
    """
    register = Register.of(d, m, bath, spin=spin)
    return invariant_holds(register, starting_state(register, start))


def invariant_holds(register: Register, state: State) -> bool:
    rising = np.sort(state.without_resets(register.d).scaled)
    ratio = math.exp(-2 * register.exponent * (1 + 1e-9))
    return bool(np.all(rising[1:] * ratio <= rising[:-1] * (1 + 2e-15) + 1e-300))
