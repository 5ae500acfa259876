"""The cooling limit and its steady state, in closed form. The package's docstring defines d, m, ε_b and x."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nmr_hbac.errors import InputError
from nmr_hbac.theory.checks import MAX_WHOLE, Array, Real, fraction, numbers, single, whole

MAX_POPULATIONS = 2**24
MAX_LISTED_D = 4096
"""Above this, the 2d populations of a state are too many for a command to print."""


def limit(d: ArrayLike, m: ArrayLike, bath: ArrayLike) -> Real:
    """ε∞ = tanh(m d x), the polarization that the target reaches from the fully mixed state.

    >>> print(hbac.theory.limit([2, 4, 8], 1, 0.1).round(6))
    [0.19802  0.381096 0.665534]
    """
    return np.tanh(whole("d", d) * _exponent(m, bath))


def limit_from_resets(d: ArrayLike, exponents: ArrayLike) -> Real:
    """ε∞ = tanh(d Σ exponents), for any reset spins: each has the exponent 2 l x, where x = hν/2kT.

    The last axis of `exponents` runs over the reset spins.

    >>> print(hbac.theory.limit_from_resets(2, [0.01, 0.04]).round(6))
    0.099668
    """
    each = numbers("exponents", exponents, "0 or above, and finite", lambda x: x >= 0)
    return np.tanh(whole("d", d) * np.atleast_1d(each).sum(axis=-1))


def gap(d: ArrayLike, m: ArrayLike, bath: ArrayLike) -> Real:
    """1 − ε∞ = 2/(exp(2 m d x) + 1), which keeps its digits where ε∞ rounds to 1.

    >>> print(f"{hbac.theory.gap(64, 1, 0.5):.4e}")
    5.8246e-31
    """
    return gap_at(whole("d", d) * _exponent(m, bath))


def log_gap(d: ArrayLike, m: ArrayLike, bath: ArrayLike) -> Real:
    """ln(1 − ε∞), which keeps its digits where 1 − ε∞ is too small for a double.

    >>> print(hbac.theory.log_gap(1024, 1, 0.5).round(2))
    -1124.29
    """
    return log_gap_at(whole("d", d) * _exponent(m, bath))


def steady_state(d: int, m: ArrayLike, bath: ArrayLike) -> Array:
    """The steady populations of target and scratch, Q^i (1 − Q)/(1 − Q^2d) with Q = exp(−2 m x), of shape (..., 2d).

    >>> print(hbac.theory.steady_state(2, 1, 0.5).round(6))
    [0.675 0.225 0.075 0.025]
    """
    return steady_state_at(int(single("d", whole("d", d))), _exponent(m, bath))


def qubit_limit(j: ArrayLike, m: ArrayLike, bath: ArrayLike) -> Real:
    """tanh(m 2^(j−1) x), the limit of qubit j of a string: j = 1 is next to the resets, and n' + 1 is the target.

    >>> print(hbac.theory.qubit_limit([1, 2, 3], 1, 0.1).round(6))
    [0.1      0.19802  0.381096]
    """
    return np.tanh(_times_power_of_two(_exponent(m, bath), whole("j", j) - 1))


def transition(d: ArrayLike, m: ArrayLike) -> Real:
    """1/(m d), the bath polarization below which ε∞ ≈ m d ε_b, and above which ε∞ nears 1.

    >>> print(hbac.theory.transition(4, 2))
    0.125
    """
    return 1 / (whole("d", d) * whole("m", m))


def p_max(d: ArrayLike, m: ArrayLike, bath: ArrayLike) -> Real:
    """The steady probability of |00…0⟩, ((1 + ε_b)/2)^m (1 − Q)/(1 − Q^2d). With n qubits and m = 1, d = 2^(n−2).

    >>> print(hbac.theory.p_max(2, 1, 0.1).round(4))
    0.1812
    """
    count, x = whole("m", m), np.arctanh(fraction("bath", bath))
    return first_population(whole("d", d), count * x) * np.exp(count * log_ground_population(x, 0.5))


def schulman_bound(n: ArrayLike, bath: ArrayLike) -> Real:
    """min(2^−n exp(2^(n−1) x), 1): Schulman's bound on the probability of a basis state of n qubits, one a reset.

    >>> print(hbac.theory.schulman_bound(3, 0.1).round(4))
    0.1867
    """
    qubits = whole("n", n, least=2)
    growth = _times_power_of_two(np.arctanh(fraction("bath", bath)), qubits - 1)
    return np.exp(np.minimum(growth - qubits * math.log(2), 0.0))


def dimension_for(polarization: ArrayLike, m: ArrayLike, bath: ArrayLike) -> Real:
    """⌈artanh(ε)/(m x)⌉, the smallest d whose limit is at least the `polarization` ε.

    >>> print(hbac.theory.dimension_for(0.99, 1, 1e-3))
    2647
    """
    return least_multiple("d", polarization, _exponent(m, bath))


def resets_for(polarization: ArrayLike, d: ArrayLike, bath: ArrayLike) -> Real:
    """⌈artanh(ε)/(d x)⌉, the smallest m whose limit is at least the `polarization` ε.

    >>> print(hbac.theory.resets_for(0.5, 2, 0.01))
    28
    """
    return least_multiple("m", polarization, whole("d", d) * _exponent(1, bath))


def bath_for(polarization: ArrayLike, d: ArrayLike, m: ArrayLike) -> Real:
    """tanh(artanh(ε)/(m d)), the bath polarization whose limit is `polarization`.

    >>> print(hbac.theory.bath_for(0.5, 2, 1).round(6))
    0.267949
    """
    return np.tanh(np.arctanh(fraction("polarization", polarization)) / (whole("d", d) * whole("m", m)))


def gap_at(y: Real) -> Real:
    """1 − tanh y."""
    ratio = np.exp(-2 * y)
    return 2 * ratio / (1 + ratio)


def log_gap_at(y: Real) -> Real:
    """ln(1 − tanh y)."""
    small = np.log1p(-np.tanh(np.minimum(y, 1.0)))
    return np.where(y < 1, small, math.log(2) - 2 * y - np.log1p(np.exp(-2 * y)))[()]


def first_population(d: Real, exponent: Real) -> Real:
    """(1 − Q)/(1 − Q^2d) with Q = exp(−2·exponent): the largest steady population of target and scratch."""
    return np.expm1(-2 * exponent) / np.expm1(-4 * d * exponent)


def steady_state_at(d: int, exponent: Real) -> Array:
    if (size := 2 * d * np.size(exponent)) > MAX_POPULATIONS:
        raise InputError(f"That steady state has {size:,} populations, but at most 2^24 can be listed. Lower d.")
    exponent = np.asarray(exponent)[..., None]
    return first_population(d, exponent) * np.exp(-2 * exponent * np.arange(2 * d))


def log_ground_population(x: Real, spin: float) -> Real:
    """The logarithm of the thermal population of a spin's lowest level."""
    return -np.log1p(np.exp(-2 * x) * (np.expm1(-4 * spin * x) / np.expm1(-2 * x)))


def least_multiple(name: str, polarization: ArrayLike, exponent: Real) -> Real:
    """The smallest whole k ≥ 1 with tanh(k·exponent) ≥ polarization."""
    wanted = fraction("polarization", polarization)
    with np.errstate(over="ignore"):
        k = np.maximum(np.ceil(np.arctanh(wanted) / exponent), 1)
    if np.any(k > MAX_WHOLE):
        raise InputError(f"That polarization needs {name} above 2^53. Ask for less, or raise the bath polarization.")
    # A polarization that is itself a rounded limit may lie a hair above the exact one.
    return (k - (np.tanh((k - 1) * exponent) >= wanted * (1 - 2e-16))).astype(np.int64)[()]


def _exponent(m: ArrayLike, bath: ArrayLike) -> Real:
    return whole("m", m) * np.arctanh(fraction("bath", bath))


def _times_power_of_two(value: Real, power: Array) -> Real:
    with np.errstate(over="ignore"):
        return np.ldexp(value, np.minimum(power, 4096).astype(np.int32))
