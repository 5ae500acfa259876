"""How many iterations cooling takes: exactly for three qubits, and at most for a longer string.

Iteration 0 brings the target to ε_b. Each round of the three-qubit circuit is two more iterations.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nmr_hbac.errors import InputError, warn
from nmr_hbac.theory.checks import Real, fraction, numbers, single, whole
from nmr_hbac.theory.limits import qubit_limit


def three_qubit_round(polarization: ArrayLike, bath: ArrayLike) -> Real:
    """q ε + ε_b with q = (1 − ε_b²)/2: the target's polarization one round after it was ε.

    >>> print(hbac.theory.three_qubit_round(0.1, 0.1).round(6))
    0.1495
    """
    before = numbers("polarization", polarization, "from -1 to 1", lambda x: np.abs(x) <= 1)
    b = fraction("bath", bath)
    return (1 - b) * (1 + b) / 2 * before + b


def three_qubit_polarization(rounds: ArrayLike, bath: ArrayLike) -> Real:
    """ε∞ − q^j (ε∞ − ε_b): the target's polarization after j rounds, which is at iteration 2j.

    >>> print(hbac.theory.three_qubit_polarization([0, 1, 3], 0.1).round(6))
    [0.1      0.1495   0.186131]
    """
    b = fraction("bath", bath)
    return b - _gain(b, 1 - b) * np.expm1(whole("rounds", rounds, least=0) * _log_q(b, 1 - b))


def three_qubit_steps(delta: ArrayLike, bath: ArrayLike) -> Real:
    """N(δ, ε_b) = 2 ln(δ/(ε∞ − ε_b))/ln q: the steps to ε∞ − δ, as a real number; 0 if ε_b is already that close.

    >>> print(hbac.theory.three_qubit_steps(0.002, 0.1).round(2))
    11.07
    """
    b = fraction("bath", bath)
    return _steps(fraction("delta", delta), b, 1 - b)


def three_qubit_iteration(delta: ArrayLike, bath: ArrayLike) -> Real:
    """The first iteration, counted from 0, at which the target is within δ of ε∞: N rounded up to whole rounds.

    >>> print(hbac.theory.three_qubit_iteration(0.002, 0.1))
    12
    """
    return _whole_rounds(three_qubit_steps(delta, bath)).astype(np.int64)[()]


@dataclass(frozen=True)
class StepBound:
    """PPA brings the target to `polarization` in at most `steps` iterations.

    >>> bound = hbac.theory.step_bound(2, 0.01, 1e-4)
    >>> print(bound.whole_steps, bound.polarization.round(5))
    14.0 0.0199
    """

    steps: Real
    whole_steps: Real
    """The same product with each factor rounded up to whole rounds."""
    polarization: Real
    ceiling: Real
    """The paper's ε_max = tanh(d x/2), above any polarization that the bound speaks of."""


def step_bound(scratch_qubits: int, bath: ArrayLike, delta: ArrayLike) -> StepBound:
    """Π N(δ_k, ε_(k−1)) over k = 1 … ⌊n'/2⌋, where ε_0 = ε_b, ε_k = f(ε_(k−1)) − δ_k and f(ε) = 2ε/(1 + ε²).

    For n' scratch qubits and one reset qubit. `delta` is one number for all stages, or has a last axis that runs
    over them; its other axes broadcast against `bath`.

    >>> print(hbac.theory.step_bound(2, 0.01, 1e-4).steps.round(2))
    13.29
    """
    rule = "a whole number from 2 to 53"
    qubits = single(
        "scratch_qubits", numbers("scratch_qubits", scratch_qubits, rule, lambda n: np.isin(n, range(2, 54)))
    )
    stages = int(qubits) // 2
    deltas = np.atleast_1d(fraction("delta", delta))
    if deltas.shape[-1] not in (1, stages):
        raise InputError(
            f"delta has {deltas.shape[-1]} values, but there are {stages} stages. Give one, or one a stage."
        )
    reached: Real = fraction("bath", bath)
    rest = 1 - reached
    steps: Real = 1.0
    whole_steps: Real = 1.0
    partial = False
    for stage in range(stages):
        short = deltas[..., stage % deltas.shape[-1]]
        if np.any(short >= (gain := _gain(reached, rest))):
            raise InputError(
                f"delta is too large: stage {stage + 1} of the step bound can gain only {np.min(gain):.3g}. "
                "Give a delta below that, or fewer scratch qubits."
            )
        factor = _steps(short, reached, rest)
        partial |= bool(np.any(factor < 2))
        steps, whole_steps = steps * factor, whole_steps * _whole_rounds(factor)
        reached, rest = reached + gain - short, rest**2 / (1 + reached**2) + short
        # Whichever of ε and 1 − ε is the smaller holds the digits.
        reached, rest = np.where(rest < 0.5, 1 - rest, reached)[()], np.where(rest < 0.5, rest, 1 - reached)
    if partial:
        warn("A stage of the step bound takes less than one round, so the product may be too low. Use its whole steps.")
    return StepBound(steps, whole_steps, reached, qubit_limit(qubits, 1, bath))


def _gain(b: Real, rest: Real) -> Real:
    """f(b) − b, the most that three qubits gain over the bath b. `rest` is 1 − b, with its own digits."""
    return b * rest * (1 + b) / (1 + b * b)


def _log_q(b: Real, rest: Real) -> Real:
    return np.log(rest * (1 + b)) - math.log(2)


def _steps(delta: Real, b: Real, rest: Real) -> Real:
    gain = _gain(b, rest)
    return np.abs(2 * np.log(np.minimum(delta, gain) / gain) / _log_q(b, rest))


def _whole_rounds(steps: Real) -> Real:
    return 2 * np.ceil(steps / 2)
