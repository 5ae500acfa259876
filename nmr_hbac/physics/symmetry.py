"""Spins that no pulse can tell apart, and the permutations that respect them."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics.system import SpinSystem


def equivalent_names(molecule: Molecule) -> list[list[str]]:
    """The spins in classes whose shifts and couplings differ by less than their line width, 1/πT2."""
    constants = {frozenset(c.spins): np.array(molecule.constants(c)) for c in molecule.couplings}

    def alike(one: str, other: str) -> bool:
        first, second = molecule.spins[one], molecule.spins[other]
        if (first.isotope, first.size) != (second.isotope, second.size):
            return False
        gap = abs(molecule.shift(one) - molecule.shift(other)) + abs(
            molecule.splitting(one) - molecule.splitting(other)
        )
        for third in set(molecule.spins) - {one, other}:
            gap += np.sum(
                np.abs(constants.get(frozenset((one, third)), 0) - constants.get(frozenset((other, third)), 0))
            )
        return bool(gap <= 1 / (math.pi * min(first.t2, second.t2)))

    return _classes(molecule.spins, alike)


def equivalent_sites(molecule: Molecule) -> tuple[tuple[int, ...], ...]:
    """The same classes as sites, split where the user's own Hamiltonian tells them apart, and without single ones."""
    term = molecule.terms.matrices(molecule)[0] if molecule.terms else None

    def alike(one: int, other: int) -> bool:
        if term is None:
            return True
        exchange = np.arange(len(term)).reshape(molecule.dims).swapaxes(one, other).ravel()
        return bool(np.abs(term[np.ix_(exchange, exchange)] - term).max() <= 1e-9 * np.abs(term).max())

    groups = (group for names in equivalent_names(molecule) for group in _classes(molecule.sites_of(*names), alike))
    return tuple(tuple(sites) for sites in groups if len(sites) > 1)


def _classes(items: Iterable[Any], alike: Callable[[Any, Any], bool]) -> list[list[Any]]:
    classes: list[list[Any]] = []
    for item in items:
        home = next((members for members in classes if all(alike(item, other) for other in members)), None)
        if home is None:
            classes.append([item])
        else:
            home.append(item)
    return classes


def told_apart(system: SpinSystem, order: np.ndarray) -> list[str]:
    """The names of equivalent spins that this permutation of the register treats differently."""
    whole = system.whole_order(order)
    states = np.arange(system.dimension).reshape(system.dims)
    names = []
    for sites in system.equivalent_sites:
        exchanges = (states.swapaxes(*pair).ravel() for pair in itertools.pairwise(sites))
        if any((whole[exchange] != exchange[whole]).any() for exchange in exchanges):
            names += [system.sites[site] for site in sites]
    return list(dict.fromkeys(names))


def sectors(system: SpinSystem, frozen: frozenset[int] = frozenset()) -> list[np.ndarray]:
    """Tables of register states. Permuting a table's rows, whole, respects every equivalence.

    A row holds states that differ only by exchanges of equivalent spins, and a column states with one pattern of
    equal levels among those spins. The `frozen` sites, and those equivalent to a spectator, keep their levels.
    """
    count = len(system.register_dims)
    frozen |= {
        site
        for sites in system.equivalent_sites
        if max(sites) >= count or frozen & set(sites)
        for site in sites
        if site < count
    }
    classes = [sites for sites in system.equivalent_sites if max(sites) < count]
    tables: dict[tuple, dict[tuple, dict[tuple, int]]] = {}
    for state, levels in enumerate(np.ndindex(*system.register_dims)):
        row, column, shape = list(levels), [], []
        for sites in (sites for sites in classes if not frozen & set(sites)):
            values = [levels[site] for site in sites]
            ranked = sorted(set(values), key=lambda level: (-values.count(level), level))
            column.append(tuple(map(ranked.index, values)))
            shape.append(tuple(map(values.count, ranked)))
            for site, level in zip(sites, sorted(values, key=ranked.index), strict=True):
                row[site] = level
        kind = (*shape, *(levels[site] for site in sorted(frozen)))
        tables.setdefault(kind, {}).setdefault(tuple(row), {})[tuple(column)] = state
    return [np.array([[row[key] for key in sorted(row)] for row in table.values()]) for table in tables.values()]
