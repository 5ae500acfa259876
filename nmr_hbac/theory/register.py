"""One register with its closed forms, for resets that may differ in polarization and in spin."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nmr_hbac.errors import InputError
from nmr_hbac.theory import limits
from nmr_hbac.theory.checks import Array, fraction, half_integer, positive, single, whole


class Reset(NamedTuple):
    """`copies` equal reset spins of size `spin`, each with x = hν/2kT.

    >>> round(hbac.theory.Register(2, (hbac.theory.Reset(0.01, spin=1),)).limit, 6)
    0.039979
    """

    x: float
    spin: float = 0.5
    copies: int = 1


@dataclass(frozen=True)
class Register:
    """A target qubit, a scratch of dimension d, and reset spins.

    >>> register = hbac.theory.Register.of(3, 2, [0.01, 0.04])
    >>> round(register.limit, 6), register.steady_state().shape
    (0.148949, (6,))
    """

    d: int
    resets: tuple[Reset, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "d", int(single("d", whole("d", self.d))))
        if not self.resets:
            raise InputError("The register has no reset spin. Give at least one.")
        for x, spin, copies in self.resets:
            positive("A reset's hν/2kT", x)
            half_integer("The reset spin", spin)
            whole("m", copies)

    @classmethod
    def of(cls, d: int, m: int, bath: ArrayLike, *, spin: ArrayLike = 0.5) -> "Register":
        """m resets; `bath` and `spin` are each one number, or a list of m.

        For a reset of any spin, `bath` is tanh(hν/2kT): the polarization of a spin 1/2 of the same frequency.
        """
        count = int(single("m", whole("m", m)))
        xs, spins = np.arctanh(fraction("bath", bath)).ravel(), half_integer("The reset spin", spin).ravel()
        for name, values in ("bath", xs), ("The reset spin", spins):
            if values.size not in (1, count):
                raise InputError(f"{name} has {values.size} values, but m is {count}. Give one, or one for each reset.")
        xs, spins = np.broadcast_arrays(xs, spins)
        return cls(d, tuple(Reset(float(x), float(size), count // xs.size) for x, size in zip(xs, spins, strict=True)))

    @property
    def m(self) -> int:
        """The number of reset spins."""
        return sum(reset.copies for reset in self.resets)

    @property
    def exponent(self) -> float:
        """Σ 2 l x over the resets, which stands for m x in every closed form."""
        return math.fsum(2 * spin * x * copies for x, spin, copies in self.resets)

    @property
    def scratch_qubits(self) -> int | None:
        """n', if d = 2^n'."""
        return self.d.bit_length() - 1 if self.d.bit_count() == 1 else None

    @property
    def limit(self) -> float:
        """ε∞ = tanh(d Σ 2 l x)."""
        return math.tanh(self.d * self.exponent)

    @property
    def gap(self) -> float:
        """1 − ε∞."""
        return float(limits.gap_at(self.d * self.exponent))

    @property
    def log_gap(self) -> float:
        """ln(1 − ε∞)."""
        return float(limits.log_gap_at(self.d * self.exponent))

    @property
    def p_max(self) -> float:
        """The steady probability of the register's lowest state."""
        ground = math.fsum(copies * limits.log_ground_population(x, spin) for x, spin, copies in self.resets)
        return float(limits.first_population(self.d, self.exponent) * math.exp(ground))

    @property
    def transition(self) -> float:
        """1/(d Σ 2 l x/x₁), which is 1/(m d) for equal qubits: the first reset's ε_b where ε∞ stops being linear."""
        return self.resets[0].x / (self.d * self.exponent)

    def steady_state(self) -> Array:
        """The 2d steady populations of target and scratch."""
        return limits.steady_state_at(self.d, self.exponent)

    def qubit_limits(self) -> Array:
        """The limits of qubits j = 1 … n' + 1 of a string, from the one next to the resets to the target."""
        if self.scratch_qubits is None:
            raise InputError(f"d is {self.d}, but the dimension of a string of qubits is a power of 2.")
        return np.tanh(self.exponent * 2.0 ** np.arange(self.scratch_qubits + 1))

    def steady_temperature(self, temperature: float, *, gap_ratio: float = 1.0) -> float:
        """In kelvin, the target's at the limit; `gap_ratio` is its energy gap over the first reset's."""
        return float(positive("temperature", temperature) * positive("gap_ratio", gap_ratio) * self.transition)

    def __str__(self) -> str:
        return f"d = {self.d}, m = {self.m}: limit {self.limit:.12g}, gap {self.gap:.12g}, p_max {self.p_max:.12g}"
