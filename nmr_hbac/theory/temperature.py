"""Polarization and temperature. Frequencies are in hertz, temperatures in kelvin; all arguments broadcast."""

import numpy as np
from numpy.typing import ArrayLike

from nmr_hbac.theory.checks import Real, fraction, positive, whole

# h/2k, from the two constants that the SI fixes exactly.
_KELVIN_PER_HERTZ = 6.62607015e-34 / (2 * 1.380649e-23)


def thermal_exponent(frequency: ArrayLike, temperature: ArrayLike) -> Real:
    """x = hν/2kT."""
    return _KELVIN_PER_HERTZ * positive("frequency", frequency) / positive("temperature", temperature)


def polarization_at(frequency: ArrayLike, temperature: ArrayLike) -> Real:
    """tanh(hν/2kT), the thermal polarization of a qubit at the `frequency` ν in Hz and the `temperature` T in K.

    >>> print(f"{hbac.theory.polarization_at(500e6, 298):.4e}")
    4.0262e-05
    """
    return np.tanh(thermal_exponent(frequency, temperature))


def temperature_at(frequency: ArrayLike, polarization: ArrayLike) -> Real:
    """hν/(2k artanh ε), the temperature in K of a qubit with the `frequency` ν in Hz and the `polarization` ε.

    >>> print(hbac.theory.temperature_at(500e6, 1e-3).round(2))
    12.0
    """
    return _KELVIN_PER_HERTZ * positive("frequency", frequency) / np.arctanh(fraction("polarization", polarization))


def steady_temperature(d: ArrayLike, m: ArrayLike, temperature: ArrayLike, *, gap_ratio: ArrayLike = 1.0) -> Real:
    """T_b (ΔE_t/ΔE_r)/(m d), the target's temperature at the limit; `gap_ratio` is its gap over a reset qubit's.

    >>> print(hbac.theory.steady_temperature(2, 3, 300, gap_ratio=0.25))
    12.5
    """
    return positive("temperature", temperature) * positive("gap_ratio", gap_ratio) / (whole("d", d) * whole("m", m))
