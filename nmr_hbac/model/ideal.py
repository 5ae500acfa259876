"""The register of the theory as a molecule: a target qubit, a scratch of dimension d, and m reset qubits."""

import itertools
import math
from typing import Any

from nmr_hbac.errors import InputError
from nmr_hbac.model.isotopes import GENERIC
from nmr_hbac.model.rules import MAX_DIMENSION
from nmr_hbac.model.units import PLANCK_OVER_BOLTZMANN, PROTON_GAMMA
from nmr_hbac.theory.register import Register

_FREQUENCY = 500e6
_LEAST_BATH = 2e-7
"""A lower polarization would need a lattice above the highest temperature that a molecule may have."""
_SHIFT, _COUPLING = 1000.0, 100.0
"""In Hz, between neighbours: enough for pulses to tell the spins apart, and a few millionths of their energy."""


def too_large(d: int, m: int) -> InputError:
    return InputError(
        f"d is {d} and m is {m}, which is past the size limits, of about seven qubits. "
        "Lower them, or use theory.ppa, which holds populations alone."
    )


def ideal_table(d: int, m: int, bath: float) -> dict[str, Any]:
    """The keys of its file. All spins have one Zeeman splitting, and the temperature gives them the `bath`."""
    register = Register.of(d, m, bath)
    if len(register.resets) > 1:
        raise InputError("bath must be one number. Give a reset another with with_values, as spins.R2.polarization.")
    if math.log2(2 * register.d) + register.m > math.log2(MAX_DIMENSION):
        raise too_large(register.d, register.m)
    if (polarization := math.tanh(x := register.resets[0].x)) < _LEAST_BATH:
        raise InputError(
            f"bath is {polarization:g}, but must be at least {_LEAST_BATH:g}. Raise it: gains stay the same."
        )
    qubits = register.scratch_qubits
    scratch = [{"spin": (register.d - 1) / 2}] if qubits is None else [{}] * qubits
    spins: dict[str, dict[str, Any]] = {"T": {"role": "target", "T1": math.inf}}
    spins |= {f"S{n}": {"role": "scratch", "T1": math.inf, **keys} for n, keys in enumerate(scratch, 1)}
    spins |= {f"R{n}": {"role": "reset", "T1": 1.0} for n in range(1, register.m + 1)}
    for place, spin in enumerate(spins.values()):
        spin |= {"isotope": GENERIC, "shift": _SHIFT * (place - (len(spins) - 1) / 2)}
    return {
        "name": f"d = {register.d}, m = {register.m}, ε_b = {polarization:.6g}",
        "field": _FREQUENCY / PROTON_GAMMA,
        "temperature": PLANCK_OVER_BOLTZMANN * _FREQUENCY / (2 * x),
        "spins": spins,
        # With J = D the flip-flop cancels, so that a wait moves no polarization between the spins.
        "couplings": [{"spins": pair, "J": _COUPLING / 3, "D": _COUPLING / 3} for pair in itertools.pairwise(spins)],
    }
