"""What a register can give its target without a bath."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nmr_hbac.errors import InputError
from nmr_hbac.theory.checks import Array, distribution

# (1 + u) ln(1 + u) − u = u² Σ (−u)^k / ((k + 1)(k + 2)), highest power first.
_SERIES = [(-1) ** k / ((k + 1) * (k + 2)) for k in reversed(range(8))]


def sorensen(populations: ArrayLike) -> float:
    """The best polarization that any unitary gives the target: the larger half of the populations minus the smaller.

    >>> round(hbac.theory.sorensen([0.1, 0.4, 0.125, 0.375]), 6)
    0.55
    """
    smaller, larger = np.sort(_register(populations)).reshape(2, -1)
    return min(float((larger - smaller).sum()), 1.0)


def shannon(populations: ArrayLike) -> float:
    """The polarization of a target that holds all the entropy the register lacks; 1 if it lacks a bit or more.

    Solves 1 − H((1 + ε)/2) = log₂ N − H(populations), with H in bits.

    >>> round(hbac.theory.shannon([0.1, 0.4, 0.125, 0.375]), 6)
    0.552893
    """
    register = _register(populations)
    mean = register.mean()
    missing = missing_entropy((register - mean) / mean)
    if missing >= math.log(2):
        return 1.0
    # A qubit lacks between ε²/2 and ε² ln 2.
    low, high = math.sqrt(missing / math.log(2)), min(math.sqrt(2 * missing), 1.0)
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if _missing_from_qubit(middle) < missing else (low, middle)
    return high


def _missing_from_qubit(polarization: float) -> float:
    """ln 2 − S in nats, in whichever form keeps its digits."""
    if polarization < 0.5:
        return polarization * math.atanh(polarization) + math.log1p(-polarization * polarization) / 2
    return sum((1 + u) * math.log1p(u) for u in (polarization, -polarization)) / 2


def missing_entropy(deviations: Array) -> float:
    """ln N − S in nats, for the N populations (1 + deviations)/N, accurate however small the deviations are."""
    return float(missing_entropies(deviations).mean())


def missing_entropies(deviations: Array) -> Array:
    """The terms whose mean that is."""
    u = deviations
    direct = (1 + u) * np.log1p(np.where(u > -1, u, 0.0)) - u
    return np.where(np.abs(u) < 0.01, u * u * np.polyval(_SERIES, u), direct)


def _register(populations: ArrayLike) -> Array:
    register = distribution("populations", populations)
    if register.size % 2:
        raise InputError(
            f"There are {register.size} populations, but a register with a target qubit has an even number."
        )
    return register
