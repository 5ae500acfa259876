"""The levels that a system's matrices refer to: a product of factors, each a site or a group of equivalent spins."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
from scipy.linalg import block_diag

from nmr_hbac.model.interactions import embedded
from nmr_hbac.model.one_spin import spin_matrices
from nmr_hbac.model.spin_set import SpinSet
from nmr_hbac.physics import total_spin


@dataclass(frozen=True)
class Factor:
    """One site, or equivalent sites in blocks of total spin. No state has coherence between two blocks."""

    sites: tuple[int, ...]
    multiplets: tuple[int, ...]
    """The levels 2J + 1 of each block, the largest first. Within a block, Z falls from J to −J."""

    @property
    def size(self) -> int:
        return sum(self.multiplets)

    @property
    def is_group(self) -> bool:
        return len(self.sites) > 1

    @property
    def states(self) -> int:
        """The number of product states that its levels stand for."""
        return 2 ** len(self.sites) if self.is_group else self.size

    @cached_property
    def vector(self) -> np.ndarray:
        """X, Y and Z, summed over its sites."""
        return np.array([block_diag(*parts) for parts in zip(*map(spin_matrices, self.multiplets), strict=True)])

    @cached_property
    def block(self) -> np.ndarray:
        """The index of each level's block."""
        return np.repeat(np.arange(len(self.multiplets)), self.multiplets)

    @cached_property
    def lowered(self) -> np.ndarray:
        """How far each level's Z lies below the highest, which is the index of that Z in the first block."""
        return self.block + np.concatenate([np.arange(size) for size in self.multiplets])

    @cached_property
    def z(self) -> np.ndarray:
        return (self.multiplets[0] - 1) / 2 - self.lowered

    @cached_property
    def copies(self) -> np.ndarray:
        """How many states each level stands for."""
        counts = [total_spin.copies(len(self.sites), size) if self.is_group else 1 for size in self.multiplets]
        return np.repeat(counts, self.multiplets)

    def populations(self, each: np.ndarray) -> np.ndarray:
        """Of its levels, if each site has these populations independently."""
        if not self.is_group:
            return each
        return self.copies * each[0] ** (len(self.sites) - self.lowered) * each[1] ** self.lowered

    def jumps(self, axis: str) -> list[np.ndarray]:
        """Lindblad operators that act as Z, Z₊ or Z₋ ("z", "+", "-") on each of its sites independently."""
        x, y, z = spin_matrices(2 if self.is_group else self.size)
        operator = {"z": z, "+": x + 1j * y, "-": x - 1j * y}[axis].real
        return list(_group_jumps(len(self.sites), tuple(operator.flat))) if self.is_group else [operator]

    def depolarization(self, kept: float) -> np.ndarray:
        """The transfer matrix of populations if each site keeps this share of its state, and is otherwise mixed."""
        if not self.is_group:
            return kept * np.eye(self.size) + (1 - kept) / self.size
        orders, right, left = self._spin_orders
        return right * kept**orders @ left

    @cached_property
    def _spin_orders(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The modes of depolarization: how many spins each correlates, and its right and left vectors."""
        flips = sum(rate * jump**2 for axis, rate in (("+", 0.5), ("-", 0.5), ("z", 1)) for jump in self.jumps(axis))
        root = np.sqrt(self.copies)
        rates, vectors = np.linalg.eigh((np.diag(np.sum(flips, axis=0)) - flips) * root / root[:, None])
        return np.abs(rates.round()), root[:, None] * vectors, vectors.T / root


@cache
def _group_jumps(count: int, operator: tuple[float, ...]) -> list[np.ndarray]:
    return total_spin.one_spin_jumps(count, np.reshape(operator, (2, 2)))


@dataclass(frozen=True)
class Space:
    """The first factor is the most significant digit of a level's index.

    A level's population is the sum over its `copies`, so traces are plain, but the fully mixed state is `mixed`.
    """

    factors: tuple[Factor, ...]

    @classmethod
    def of_sites(cls, dims: tuple[int, ...]) -> "Space":
        """The product basis of sites with so many levels."""
        return cls(tuple(Factor((site,), (size,)) for site, size in enumerate(dims)))

    @classmethod
    def of(cls, spins: SpinSet, groups: Collection[str] = ()) -> "Space":
        """With a factor for each of these groups, and one for each other site."""
        factors = []
        for name, spin in spins.spins.items():
            if name in groups:
                factors.append(Factor(tuple(spins.sites_of(name)), total_spin.multiplets(spin.count)))
            else:
                factors += [Factor((site,), (spin.size,)) for site in spins.sites_of(name)]
        return cls(tuple(factors))

    @property
    def dims(self) -> tuple[int, ...]:
        """The levels of each factor."""
        return tuple(factor.size for factor in self.factors)

    @property
    def size(self) -> int:
        return math.prod(self.dims)

    @property
    def groups(self) -> dict[int, Factor]:
        """The factors of several sites, by their index."""
        return {index: factor for index, factor in enumerate(self.factors) if factor.is_group}

    def indices(self, sites: Collection[int]) -> list[int]:
        """Of the factors that hold any of these sites."""
        return [index for index, factor in enumerate(self.factors) if any(site in sites for site in factor.sites)]

    @cached_property
    def digits(self) -> np.ndarray:
        """Each factor's own level in each level of the space: (factor, level)."""
        return np.indices(self.dims).reshape(len(self.dims), -1)

    @cached_property
    def copies(self) -> np.ndarray:
        """How many states of the sites each level stands for."""
        return reduce(np.kron, (factor.copies for factor in self.factors))

    @cached_property
    def mixed(self) -> np.ndarray:
        """The populations of the fully mixed state."""
        return self.copies / self.copies.sum()

    @cached_property
    def within_blocks(self) -> np.ndarray:
        """True for the elements that a state can occupy: those between levels of the same total spin in each group."""
        return reduce(np.kron, (np.equal.outer(factor.block, factor.block) for factor in self.factors))

    @cached_property
    def examples(self) -> np.ndarray:
        """For each level, the index of a product state in which each factor has that level's Z."""
        pairs = zip(self.factors, self.digits, strict=True)
        own = [2 ** factor.lowered[digits] - 1 if factor.is_group else digits for factor, digits in pairs]
        return np.ravel_multi_index(own, [factor.states for factor in self.factors])

    def embedded(self, matrices: Mapping[int, np.ndarray]) -> np.ndarray:
        """The product of these operators, each on the factor of its index."""
        return embedded(self.dims, matrices)

    def total_x(self, sites: Collection[int]) -> np.ndarray:
        """X, summed over the factors of these sites."""
        parts = (self.embedded({index: self.factors[index].vector[0].real}) for index in self.indices(sites))
        return sum(parts, np.zeros((self.size, self.size)))

    def total_z(self, sites: Collection[int]) -> np.ndarray:
        """The diagonal of Z, summed over the factors of these sites. It is exact, and so may be compared."""
        return sum((self.factors[index].z[self.digits[index]] for index in self.indices(sites)), np.zeros(self.size))

    def copy_maps(self, indices: Collection[int]) -> Iterator[np.ndarray]:
        """For each copy, the matrix that takes levels to that copy's states, with these groups written out."""
        own = [
            total_spin.product_states(len(factor.sites)) if index in indices else np.eye(factor.size)[None]
            for index, factor in enumerate(self.factors)
        ]
        return (reduce(np.kron, parts) for parts in itertools.product(*own))

    def written_out(self, state: np.ndarray) -> np.ndarray:
        """The same density matrix in the product basis."""
        if not self.groups:
            return state
        each = state * self.within_blocks / self.copies
        return np.sum([states @ each @ states.T for states in self.copy_maps(self.groups)], axis=0)
