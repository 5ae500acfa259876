"""Closed forms, the partner pairing algorithm (PPA) and bounds, in NumPy alone.

A register is a target qubit, a scratch of dimension `d`, and `m` reset qubits at the polarization `bath`, which is
ε_b = tanh x with x = hν/2kT. Gates are perfect and resets instant. The arguments of a closed form broadcast.

>>> hbac.theory.limit([[2], [4]], 1, [1e-5, 1e-3, 0.1]).shape
(2, 3)
"""

from nmr_hbac.theory.bounds import shannon, sorensen
from nmr_hbac.theory.limits import (
    bath_for,
    dimension_for,
    gap,
    limit,
    limit_from_resets,
    log_gap,
    p_max,
    qubit_limit,
    resets_for,
    schulman_bound,
    steady_state,
    transition,
)
from nmr_hbac.theory.pairing import PpaResult, iteration_within, ppa
from nmr_hbac.theory.register import Register, Reset
from nmr_hbac.theory.states import obeys_invariant
from nmr_hbac.theory.steps import (
    StepBound,
    step_bound,
    three_qubit_iteration,
    three_qubit_polarization,
    three_qubit_round,
    three_qubit_steps,
)
from nmr_hbac.theory.temperature import polarization_at, steady_temperature, temperature_at

__all__ = [
    "PpaResult",
    "Register",
    "Reset",
    "StepBound",
    "bath_for",
    "dimension_for",
    "gap",
    "iteration_within",
    "limit",
    "limit_from_resets",
    "log_gap",
    "obeys_invariant",
    "p_max",
    "polarization_at",
    "ppa",
    "qubit_limit",
    "resets_for",
    "schulman_bound",
    "shannon",
    "sorensen",
    "steady_state",
    "steady_temperature",
    "step_bound",
    "temperature_at",
    "three_qubit_iteration",
    "three_qubit_polarization",
    "three_qubit_round",
    "three_qubit_steps",
    "transition",
]
