"""A molecule: its spins in their order, and the frequencies and populations that follow from them."""

import math
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import field_validator, model_validator

from nmr_hbac.errors import InputError
from nmr_hbac.model import rules, units
from nmr_hbac.model.assumptions import assumed_in
from nmr_hbac.model.isotopes import ELECTRON, FREE_ELECTRON_G, ISOTOPES
from nmr_hbac.model.schema import FORMAT_VERSION, Quantity, Table, Version
from nmr_hbac.model.spins import ROLES, Coupling, Spin
from nmr_hbac.model.tensors import Orientation, Tensor, along
from nmr_hbac.theory.limits import limit_from_resets

PLANCK_OVER_BOLTZMANN = 6.62607015e-34 / 1.380649e-23
_PURE_EXPONENT = 400.0
"""Stands for artanh(1): in double precision it leaves the upper level exactly empty, yet sums of it stay finite."""


class Constants(NamedTuple):
    """A coupling in Hz, at the molecule's orientation."""

    J: float
    D: float
    A: float
    B: float


class Molecule(Table):
    """A spin system in a field. Its `spins` are ordered target, scratch, reset, spectator."""

    format: Version = FORMAT_VERSION
    name: str = "molecule"
    description: str = ""
    source: str = ""
    spectrometer: str | None = None
    field: Annotated[float, Quantity(units.FIELD, 1e-6, 1e3)]
    temperature: Annotated[float, Quantity(units.TEMPERATURE, 1e-6, 1e5)]
    orientation: Orientation | None = None
    spins: dict[str, Spin]
    couplings: tuple[Coupling, ...] = ()

    @field_validator("spins")
    @classmethod
    def _order(cls, spins: dict[str, Spin]) -> dict[str, Spin]:
        return dict(sorted(spins.items(), key=lambda item: ROLES.index(item[1].role)))

    @field_validator("couplings")
    @classmethod
    def _name_spins(cls, couplings: tuple[Coupling, ...], info: Any) -> tuple[Coupling, ...]:
        return rules.merged_couplings(couplings, info.data.get("spins", {}))

    @model_validator(mode="after")
    def _check(self) -> Self:
        roles = {name: spin.role for name, spin in self.spins.items()}
        problems = rules.structure_problems(roles, [coupling.spins for coupling in self.couplings])
        if problems := problems or rules.physics_problems(self):
            raise InputError(*problems)
        return self

    @classmethod
    def from_dict(cls, data: Any, *, place: str = "") -> Self:
        try:
            return super().from_dict(data, place=place)
        except InputError as error:
            raise InputError(*dict.fromkeys([*str(error).splitlines(), *rules.raw_structure_problems(data)])) from None

    def check_size(self) -> None:
        """Refuse, before anything is allocated, a molecule whose Liouvillian would not fit."""
        rules.check_size(self)

    def with_role(self, role: str) -> list[str]:
        return [name for name, spin in self.spins.items() if spin.role == role]

    def resolve(self, word: str) -> str:
        """The name of the spin that a name or a role word stands for."""
        return rules.resolve(word, {name: spin.role for name, spin in self.spins.items()})

    @property
    def target(self) -> str:
        return next(iter(self.spins))

    @property
    def sites(self) -> tuple[str, ...]:
        """The name of each factor of the Hilbert space: a group's name stands `count` times."""
        return tuple(name for name, spin in self.spins.items() for _ in range(spin.count))

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(self.spins[name].size for name in self.sites)

    @property
    def register_dims(self) -> tuple[int, ...]:
        return tuple(self.spins[name].size for name in self.sites if self.spins[name].role != "spectator")

    @property
    def dimension(self) -> int:
        return math.prod(self.dims)

    def dimension_of(self, role: str) -> int:
        return math.prod(spin.size**spin.count for spin in self.spins.values() if spin.role == role)

    @property
    def scratch_dimension(self) -> int:
        return self.dimension_of("scratch")

    @property
    def isotopes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(spin.isotope for spin in self.spins.values()))

    @property
    def laboratory_isotopes(self) -> frozenset[str]:
        """Isotopes with a hyperfine coupling, which stay in the laboratory frame."""
        return frozenset(self.spins[coupling.spins[1]].isotope for coupling in self.couplings if coupling.hyperfine)

    @property
    def direction(self) -> np.ndarray:
        return (self.orientation or Orientation()).direction

    def reference(self, isotope: str) -> float:
        """The frequency of 0 ppm in Hz, as a console has it."""
        return self.field * units.PROTON_GAMMA * ISOTOPES[isotope].xi

    def larmor(self, name: str) -> float:
        """|γ|B/2π in Hz, which sets the spin's polarization; an electron's follows its g value."""
        spin = self.spins[name]
        scale = 1.0 if spin.g is None else float(np.linalg.norm(self._g_vector(spin))) / FREE_ELECTRON_G
        return abs(ISOTOPES[spin.isotope].gamma) * self.field * scale

    def _g_vector(self, spin: Spin) -> np.ndarray:
        return spin.g.matrix() @ self.direction if isinstance(spin.g, Tensor) else (spin.g or 1.0) * self.direction

    def gamma_sign(self, name: str) -> int:
        """+1 if level 0 has the largest physical m, and −1 if the smallest."""
        return 1 if ISOTOPES[self.spins[name].isotope].gamma * self._signed_gap(name) > 0 else -1

    def _signed_gap(self, name: str) -> float:
        """Between neighbouring levels, in Hz. Negative where a zero-field splitting reverses the two `levels`."""
        return self.larmor(name) + self.splitting(name) * sum(self.spins[name].levels or ())

    def splitting(self, name: str) -> float:
        """P in Hz of the term P (Iz² − l(l + 1)/3): the secular part of a quadrupole or zero-field splitting."""
        spin = self.spins[name]
        value = spin.quadrupole or spin.zero_field or 0.0
        if isinstance(value, Tensor):
            return 1.5 * (along(value, self.direction) - sum(value.values) / 3)
        return value

    def shift(self, name: str) -> float:
        """The height of a spin's line above 0 ppm, in Hz. An electron's 0 ppm is the free electron's frequency."""
        spin = self.spins[name]
        reference = self.reference(spin.isotope)
        height = along(spin.shift, self.direction, lambda shift: shift.hertz(reference))
        if spin.g is None and not spin.levels:
            return height
        gap = self._signed_gap(name)
        return math.copysign(1, gap) * (gap + height) - reference

    def mean_shift(self, isotope: str) -> float:
        return float(np.mean([self.shift(name) for name in self.sites if self.spins[name].isotope == isotope]))

    def constants(self, coupling: Coupling) -> Constants:
        """A tensor D means I·D·S, whose isotropic part acts as J. A tensor A means S·A·I, with S along g·B."""
        scalar, dipolar = coupling.J, along(coupling.D, self.direction)
        if isinstance(coupling.D, Tensor):
            isotropic = sum(coupling.D.values) / 3
            scalar, dipolar = scalar + isotropic, (dipolar - isotropic) / 2
        if not isinstance(coupling.A, Tensor):
            return Constants(scalar, dipolar, coupling.A, coupling.B)
        axis = self._g_vector(self.spins[coupling.spins[0]])
        vector = coupling.A.matrix() @ axis / np.linalg.norm(axis)
        secular = float(vector @ self.direction)
        return Constants(scalar, dipolar, secular, float(np.linalg.norm(vector - secular * self.direction)))

    def solomon_rates(self, coupling: Coupling) -> tuple[float, float]:
        """W0 and W2 in 1/s, for one pair of spins.

        A measured NOE η of the first spin gives σ = W2 − W0 = η γ₁/(γ₂ T1), shared among the second's `count`.
        A positive σ is split 1 : 6, as in extreme narrowing; a negative one is W0 alone, as in slow tumbling.
        """
        if coupling.noe is None:
            return coupling.W0, coupling.W2
        seen, saturated = (self.spins[name] for name in coupling.spins)
        sigma = coupling.noe * ISOTOPES[seen.isotope].gamma / ISOTOPES[saturated.isotope].gamma
        sigma /= seen.T1 * saturated.count
        return (0.2 * sigma, 1.2 * sigma) if sigma > 0 else (-sigma, 0.0)

    def cross_rate(self, name: str) -> float:
        """The part of a spin's 1/T1 that its cross-relaxation accounts for."""
        return sum(
            sum(self.solomon_rates(coupling)) * self.spins[other].count
            for coupling in self.couplings
            if name in coupling.spins
            for other in set(coupling.spins) - {name}
        )

    def exponent(self, name: str) -> float:
        """x = hν/2kT, or artanh of the stated polarization: neighbouring levels stand in the ratio exp(2x)."""
        spin = self.spins[name]
        if spin.polarization is not None:
            return spin.polarization * _PURE_EXPONENT if abs(spin.polarization) == 1 else math.atanh(spin.polarization)
        return PLANCK_OVER_BOLTZMANN * abs(self._signed_gap(name)) / (2 * self.temperature)

    def level_exponents(self, name: str) -> np.ndarray:
        """E/2kT of each level of one spin: its Zeeman energy, and its quadrupole or zero-field splitting."""
        size = self.spins[name].size
        z = (size - 1) / 2 - np.arange(size)
        splitting = PLANCK_OVER_BOLTZMANN * self.splitting(name) / (2 * self.temperature) if size > 2 else 0.0
        return splitting * z**2 - self.exponent(name) * z

    def populations(self, name: str) -> np.ndarray:
        """The thermal populations of one spin's levels."""
        logs = -2 * self.level_exponents(name)
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    def reset_populations(self, name: str) -> np.ndarray:
        """What a complete reset leaves: the thermal populations, or those of the spin's pump.

        Cross-polarization defaults to the protons' polarization. Light fills m = 0, whichever level that is.
        """
        spin = self.spins[name]
        if spin.pump is None:
            return self.populations(name)
        proton = PLANCK_OVER_BOLTZMANN * units.PROTON_GAMMA * self.field / (2 * self.temperature)
        value = math.tanh(proton) if spin.pump.polarization is None else spin.pump.polarization
        if spin.pump.method == "optical" and spin.levels and 0 in spin.levels:
            value *= -self.gamma_sign(name) * sum(spin.levels)
        if spin.size == 2:
            return np.array([1 + value, 1 - value]) / 2
        return (1 - value) / 3 + value * np.array([0.0, 1.0, 0.0])

    @property
    def thermal(self) -> dict[str, float]:
        """Each spin's polarization at equilibrium."""
        return {
            name: math.tanh(self.exponent(name))
            if spin.size == 2
            else float(np.linspace(1, -1, spin.size) @ self.populations(name))
            for name, spin in self.spins.items()
        }

    @property
    def reset_exponents(self) -> tuple[float, ...]:
        """For each reset spin, half the logarithm of its largest population over its smallest: 2lx if thermal."""
        return tuple(
            float(np.ptp(np.log(np.maximum(self.reset_populations(name), 1e-300)))) / 2
            if self.spins[name].pump
            else float(np.ptp(self.level_exponents(name)))
            for name in self.sites
            if self.spins[name].role == "reset"
        )

    @property
    def limit(self) -> float:
        """ε∞: what partner pairing with perfect resets reaches from the fully mixed state."""
        return float(limit_from_resets(self.scratch_dimension, self.reset_exponents))

    def limit_of(self, name: str) -> float:
        """A register spin's own polarization in the state that gives the target ε∞."""
        if self.spins[name].role in ("reset", "spectator"):
            return float(np.linspace(1, -1, self.spins[name].size) @ self.reset_populations(name))
        cooled = [site for site in self.sites if self.spins[site].role in ("target", "scratch")]
        sizes = self.dims[: len(cooled)]
        values = []
        for index in (index for index, site in enumerate(cooled) if site == name):
            weights = np.exp(-2 * sum(self.reset_exponents) * math.prod(sizes[index + 1 :]) * np.arange(sizes[index]))
            values.append(np.linspace(1, -1, sizes[index]) @ weights / weights.sum())
        return float(np.mean(values))

    def spin_temperature(self, name: str, polarization: float) -> float:
        """In kelvin, of a spin 1/2 at this polarization."""
        if abs(polarization) >= 1:
            return 0.0
        return PLANCK_OVER_BOLTZMANN * self.larmor(name) / (2 * math.atanh(polarization)) if polarization else math.inf

    @property
    def has_electron(self) -> bool:
        return ELECTRON in self.isotopes

    @property
    def assumed(self) -> str:
        """What `source` says from its first sentence about assumed values on, or nothing."""
        return assumed_in(self.source)

    def __str__(self) -> str:
        spins = ", ".join(f"{name} ({spin.isotope} {spin.role})" for name, spin in self.spins.items())
        return f"{self.name} at {units.FIELD.format(self.field, 5)} and {self.temperature:g} K: {spins}"
