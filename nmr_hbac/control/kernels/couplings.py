"""The part of the Hamiltonian that acts between the rotations, and its split into terms on one or two factors."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nmr_hbac.control.settings import KERNEL
from nmr_hbac.model.matrices import on_factors
from nmr_hbac.physics.space import Space
from nmr_hbac.physics.system import SpinSystem

_ROUNDING = 1e-13

Pairs = frozenset[tuple[int, int]]


def without_offsets(system: SpinSystem, sites: Iterable[int]) -> np.ndarray:
    """The drift without these sites' offsets, which act with the fields."""
    return sum((np.diag(system.heights[site] * system.z[site]) for site in sites), system.drift)


def changes_z(space: Space, factor: int) -> np.ndarray:
    """True for the elements of a matrix that change this factor's Z."""
    z = space.factors[factor].vector[2].diagonal().real[np.indices(space.dims)[factor].ravel()]
    return np.not_equal.outer(z, z)


def like_pairs(system: SpinSystem) -> dict[tuple[int, int], float]:
    """The pairs of factors whose flip-flops turn at the difference of their shifts, with that difference in Hz."""
    sites = [factor.sites[0] for factor in system.space.factors]
    isotopes = [system.spins[system.sites[site]].isotope for site in sites]
    return {
        (a, b): abs(float(system.heights[sites[a]] - system.heights[sites[b]]))
        for a, b in itertools.combinations(range(len(sites)), 2)
        if isotopes[a] == isotopes[b] in system.covariant and system.channels[isotopes[a]].rotating
    }


def secular_pairs(system: SpinSystem, turned: tuple[int, ...], resting: frozenset[int], time: float) -> Pairs:
    """The pairs whose flip-flops are left out.

    They are those with a `resting` site, and those that turn too fast for one drift in this `time`. Sampled so seldom,
    they could seem to stand still.
    """
    return frozenset(
        pair
        for pair, gap in like_pairs(system).items()
        if any(system.space.factors[k].sites[0] in resting for k in pair)
        or (set(pair) & set(turned) and gap * time > KERNEL.flip_flop_cycles)
    )


def without_flip_flops(system: SpinSystem, couplings: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
    """These couplings with a pair's flip-flops replaced by the shifts that they give the levels in second order."""
    flips = couplings * (changes_z(system.space, pair[0]) & changes_z(system.space, pair[1]))
    energies = -system.heights @ system.z
    gaps = np.subtract.outer(energies, energies)
    weak = np.abs(gaps) > 4 * np.abs(flips)
    return couplings - flips + np.diag((np.abs(flips) ** 2 * weak / np.where(weak, gaps, 1)).sum(axis=1))


class Term(NamedTuple):
    """A Hamiltonian in Hz on some factors."""

    factors: tuple[int, ...]
    matrix: np.ndarray

    def whole(self, dims: tuple[int, ...]) -> np.ndarray:
        """On the space of all factors."""
        return on_factors(self.matrix, dims, self.factors)


def _traced(matrix: np.ndarray, dims: tuple[int, ...], factors: tuple[int, ...]) -> Term:
    """The mean over all other factors."""
    count = len(dims)
    rows, columns = list(range(count)), [count + k if k in factors else k for k in range(count)]
    own = np.einsum(matrix.reshape(dims + dims), rows + columns, [*factors, *(count + k for k in factors)])
    size = int(np.prod([dims[k] for k in factors]))
    return Term(factors, own.reshape(size, size) * size / len(matrix))


def _commutator_size(one: np.ndarray, other: np.ndarray) -> float:
    product = one @ other
    return float(np.abs(product - product.conj().T).max())


class Split(NamedTuple):
    """A Hamiltonian as a sum of `terms`, up to a constant."""

    terms: list[Term]
    rest: np.ndarray
    """What acts on more factors at once."""
    clash: float
    """In Hz², the largest commutator of one of these with all the others."""


def split(hamiltonian: np.ndarray, dims: tuple[int, ...]) -> Split:
    """A term on one factor joins the pair that it commutes with least, as a Larmor term joins a hyperfine one."""
    smallest = _ROUNDING * np.abs(hamiltonian).max()
    rest = hamiltonian - np.eye(len(hamiltonian)) * hamiltonian.trace().real / len(hamiltonian)
    found: dict[tuple[int, ...], np.ndarray] = {}
    for factors in (own for count in (1, 2) for own in itertools.combinations(range(len(dims)), count)):
        if np.abs((term := _traced(rest, dims, factors)).matrix).max() > smallest:
            found[factors] = term.whole(dims)
            rest = rest - found[factors]
    for single in [factors for factors in found if len(factors) == 1]:
        pairs = [factors for factors in found if len(factors) == 2 and single[0] in factors]
        sizes = {pair: _commutator_size(found[single], found[pair]) for pair in pairs}
        if sizes and max(sizes.values()) > smallest * np.abs(hamiltonian).max():
            found[max(sizes, key=sizes.__getitem__)] += found.pop(single)
    rest = np.where(np.abs(rest) > smallest, rest, 0)
    clash = max(_commutator_size(matrix, hamiltonian) for matrix in [*found.values(), rest])
    terms = [_traced(np.where(np.abs(matrix) > smallest, matrix, 0), dims, own) for own, matrix in found.items()]
    return Split(terms, rest, clash)
