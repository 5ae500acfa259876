"""The levels that a system's matrices refer to: a product of factors, each a site or a group of equivalent spins."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from nmr_hbac.model.interactions import embedded
from nmr_hbac.model.one_spin import spin_matrices


@dataclass(frozen=True)
class Factor:
    """One site, or equivalent sites in blocks of total spin. No state has coherence between two blocks."""

    sites: tuple[int, ...]
    multiplets: tuple[int, ...]
    """The levels 2J + 1 of each block, the largest first. Within a block, Z falls from J to −J."""

    @property
    def size(self) -> int:
        return sum(self.multiplets)

    @cached_property
    def vector(self) -> np.ndarray:
        """X, Y and Z, summed over its sites."""
        return np.array([block_diag(*parts) for parts in zip(*map(spin_matrices, self.multiplets), strict=True)])


@dataclass(frozen=True)
class Space:
    """The first factor is the most significant digit of a level's index."""

    factors: tuple[Factor, ...]

    @classmethod
    def of_sites(cls, dims: tuple[int, ...]) -> "Space":
        """The product basis of sites with so many levels."""
        return cls(tuple(Factor((site,), (size,)) for site, size in enumerate(dims)))

    @property
    def dims(self) -> tuple[int, ...]:
        """The levels of each factor."""
        return tuple(factor.size for factor in self.factors)

    @property
    def size(self) -> int:
        return math.prod(self.dims)

    def embedded(self, matrices: Mapping[int, np.ndarray]) -> np.ndarray:
        """The product of these operators, each on the factor of its index."""
        return embedded(self.dims, matrices)
