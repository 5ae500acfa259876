"""Every closed form that the known parts of a register determine, by name."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from nmr_hbac.errors import InputError
from nmr_hbac.theory import limits, steps
from nmr_hbac.theory.checks import fraction
from nmr_hbac.theory.register import Register
from nmr_hbac.theory.temperature import temperature_at, thermal_exponent

Answers = dict[str, Any]
"""Values by their names in MEANINGS. What the inputs leave open is absent."""

MEANINGS = {
    "molecule": "molecule",
    "target": "target",
    "d": "scratch dimension d",
    "m": "reset spins m",
    "bath": "bath polarization ε_b",
    "temperature": "bath temperature / K",
    "limit": "limit ε∞",
    "gain": "ε∞ over the target's thermal polarization",
    "gap": "gap 1 − ε∞",
    "log_gap": "ln(1 − ε∞)",
    "steady_temperature": "target's temperature at the limit / K",
    "transition": "transition at ε_b",
    "p_max": "p_max",
    "schulman_bound": "Schulman's bound on p_max",
    "qubit_limits": "limits of a qubit string, target last",
    "steady_state": "steady state",
    "polarization_after_rounds": "target after those rounds",
    "steps": "steps to ε∞ − δ",
    "iteration": "first iteration within δ",
    "step_bound": "upper bound on steps",
    "step_bound_whole": "the same in whole rounds",
    "step_bound_polarization": "polarization that they reach",
    "step_bound_ceiling": "its ceiling ε_max",
    "reach": "polarization to reach",
    "d_needed": "least d, with these resets",
    "scratch_qubits_needed": "least scratch qubits, with these resets",
    "m_needed": "least m, with this d and ε_b",
    "bath_needed": "least ε_b, with this d and m",
}


class Questions(NamedTuple):
    """What to answer besides the limit."""

    reach: float | None = None
    """Which d, m or ε_b gives this polarization?"""
    rounds: int | None = None
    """What do three qubits reach in this many rounds?"""
    delta: Sequence[float] = ()
    """How many steps come this close to ε∞? One value, or one for each stage of the step bound."""


def survey(
    d: int | None,
    m: int,
    bath: Sequence[float],
    questions: Questions,
    *,
    spin: Sequence[float] | float = 0.5,
    frequency: float | None = None,
    temperature: float | None = None,
    gap_ratio: float = 1.0,
) -> Answers:
    """The answers for a register whose d may be None, or whose `bath` may be empty.

    The first reset's `frequency`, in Hz, turns the bath into a temperature, or else the `temperature` into a bath.
    """
    # d = 1 and ε_b = 1/2 stand in for what is not known.
    register = Register.of(1 if d is None else d, m, bath or 0.5, spin=spin)
    if bath and frequency is not None:
        temperature = float(temperature_at(frequency, bath[0]))
    known: Answers = {} if temperature is None else {"temperature": temperature}
    if bath:
        known["bath"] = bath[0] if len(bath) == 1 else bath
    elif frequency is not None and temperature is not None:
        # From x itself, as tanh x rounds to 1 in a cold bath.
        x = float(thermal_exponent(frequency, temperature))
        register = Register(register.d, tuple(reset._replace(x=x) for reset in register.resets))
        known["bath"] = math.tanh(x)
    known |= {"m": m} if d is None else {"d": d, "m": m}
    return survey_register(register, known, questions, gap_ratio)


def survey_register(register: Register, known: Answers, questions: Questions, gap_ratio: float) -> Answers:
    """`known`, and all that follows from it. The register's d and bath count only if `known` names them."""
    answers = dict(known)
    if "d" in known and "bath" in known:
        answers = _limits(register) | _steps(register, questions) | known
        if "temperature" in known:
            answers["steady_temperature"] = register.steady_temperature(known["temperature"], gap_ratio=gap_ratio)
    return answers if questions.reach is None else answers | _needed(register, known, questions.reach)


def _limits(register: Register) -> Answers:
    answers = {name: getattr(register, name) for name in ("limit", "gap", "log_gap", "p_max", "transition")}
    answers["steady_state"] = register.steady_state() if register.d <= limits.MAX_LISTED_D else None
    if register.scratch_qubits is not None:
        answers["qubit_limits"] = register.qubit_limits()
        if (bath := _lone_qubit_bath(register)) is not None:
            answers["schulman_bound"] = limits.schulman_bound(register.scratch_qubits + 2, bath)
    return answers


def _lone_qubit_bath(register: Register) -> float | None:
    """ε_b, if the register has one reset qubit and ε_b does not round to 1."""
    x, spin, _ = register.resets[0]
    return math.tanh(x) if (register.m, spin) == (1, 0.5) and math.tanh(x) < 1 else None


def _steps(register: Register, questions: Questions) -> Answers:
    rounds, delta = questions.rounds, questions.delta
    if rounds is None and not delta:
        return {}
    bath, qubits = _lone_qubit_bath(register), register.scratch_qubits
    if bath is None or not qubits:
        raise InputError(
            "--rounds and --delta have closed forms only for one reset qubit with ε_b below 1, and d = 2, 4, 8, …. "
            "For this register, use ppa --iterations or ppa --within."
        )
    answers = {}
    if rounds is not None:
        if qubits != 1:
            raise InputError(f"--rounds is for three qubits, but d is {register.d}. Use ppa --iterations.")
        answers["polarization_after_rounds"] = steps.three_qubit_polarization(rounds, bath)
    if delta and qubits == 1:
        if len(delta) > 1:
            raise InputError(f"--delta is given {len(delta)} times, but three qubits have one stage. Give it once.")
        answers["steps"] = steps.three_qubit_steps(delta[0], bath)
        answers["iteration"] = int(steps.three_qubit_iteration(delta[0], bath))
    elif delta:
        bound = steps.step_bound(qubits, bath, delta)
        answers["step_bound"], answers["step_bound_whole"] = bound.steps, bound.whole_steps
        answers["step_bound_polarization"], answers["step_bound_ceiling"] = bound.polarization, bound.ceiling
    return answers


def _needed(register: Register, known: Answers, reach: float) -> Answers:
    """Each of d, m and ε_b that the other two determine."""
    answers: Answers = {"reach": float(fraction("--reach", reach))}
    if "bath" in known:
        answers["d_needed"] = int(limits.least_multiple("d", reach, register.exponent))
        answers["scratch_qubits_needed"] = (answers["d_needed"] - 1).bit_length()
    if "d" in known and len({reset.x for reset in register.resets}) == 1:
        qubits = sum(2 * reset.spin * reset.copies for reset in register.resets)
        answers["bath_needed"] = limits.bath_for(reach, register.d, qubits)
        if "bath" in known and len({reset.spin for reset in register.resets}) == 1:
            answers["m_needed"] = int(limits.least_multiple("m", reach, register.d * register.exponent / register.m))
    return answers
