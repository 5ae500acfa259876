"""The steps that a theorist writes: any unitary, any channel, and a partial swap. They take no time."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.matrices import Matrix, named_sites, read_operator
from nmr_hbac.model.spin_set import SpinSet
from nmr_hbac.model.steps import Step, Swap
from nmr_hbac.model.units import prefixed

MAX_KRAUS = 1024
_ROUNDING = 1e-13
"""A channel that moves the mixed state by less is taken to leave it alone."""


@dataclass(frozen=True)
class KrausChannel(Step):
    """ρ → Σ K ρ K†, with `operators` on the product states of these `spins`, in their order."""

    operators: tuple[Matrix, ...]
    spins: tuple[str, ...]

    on_populations = False
    tolerance: ClassVar[float] = 1e-9
    """Of Σ K†K = 1. An error in the operators polarizes a spin as much, and polarizations may be as low as 1e-6."""

    def __post_init__(self) -> None:
        if not 1 <= len(self.operators) <= MAX_KRAUS:
            raise InputError(f"holds {len(self.operators)} Kraus operators. Give from 1 to {MAX_KRAUS}.")
        total = self._completeness()
        if (error := np.abs(total - np.eye(len(total))).max()) > self.tolerance:
            raise InputError(self._fault(error))

    def _fault(self, error: float) -> str:
        return (
            f"is not trace-preserving: Σ K†K differs from the identity by {error:.2g}, and may by {self.tolerance:g}. "
            "Add the missing Kraus operators, or give more digits."
        )

    def _completeness(self) -> np.ndarray:
        return np.sum([own.array.conj().T @ own.array for own in self.operators], axis=0)

    @cached_property
    def kraus(self) -> np.ndarray:
        """The operators (operator, row, column), moved by the little that makes them keep the trace exactly."""
        stated = np.array([own.array for own in self.operators])
        values, vectors = np.linalg.eigh(self._completeness())
        return stated if np.abs(values - 1).max() < 1e-15 else stated @ (vectors / np.sqrt(values) @ vectors.conj().T)

    @cached_property
    def polarization(self) -> float:
        if len(self.operators) == 1:
            return 0.0
        image = np.sum([own @ own.conj().T for own in self.kraus], axis=0)
        moved = float(np.linalg.norm(image - np.eye(len(image)), 2))
        return min(moved, 1.0) if moved > _ROUNDING else 0.0

    @property
    def is_driven(self) -> bool:
        """A channel that leaves the mixed state alone is noise, and needs no bath."""
        return not self.polarization

    @property
    def label(self) -> str:
        return f"channel {','.join(self.spins)}"

    def sites(self, spins: SpinSet) -> list[int]:
        """Those that it acts on, in order. A molecule that it does not fit is refused."""
        with prefixed(f"the step {self.label}"):
            sites = named_sites(spins, self.spins)
            read_operator(self.operators[0], [spins.dims[site] for site in sites], self.spins)
        return sites

    def told_apart(self, spins: SpinSet, groups: frozenset[str]) -> frozenset[str]:
        return groups.intersection(self.spins)


@dataclass(frozen=True)
class Unitary(KrausChannel):
    """ρ → U ρ U†: the channel whose one operator is U."""

    tolerance = 1e-7
    """Of U†U = 1. A solver's propagator passes, and is replaced by the nearest unitary."""

    def _fault(self, error: float) -> str:
        return (
            f"is not unitary: U†U differs from the identity by {error:.2g}, and may by {self.tolerance:g}. "
            "Correct it, give more digits, or use a channel."
        )

    @property
    def label(self) -> str:
        return f"unitary {','.join(self.spins)}"


@dataclass(frozen=True)
class PartialSwap(Step):
    """cos θ + i sin θ SWAP, which exchanges the share sin²θ of two uncorrelated spins' polarizations."""

    spins: tuple[str, ...]
    angle: float

    on_populations = False

    @property
    def whole(self) -> Swap:
        return Swap(self.spins)

    @property
    def label(self) -> str:
        return f"partial {self.whole.label} {math.degrees(self.angle):.4g}°"

    def told_apart(self, spins: SpinSet, groups: frozenset[str]) -> frozenset[str]:
        return self.whole.told_apart(spins, groups)
