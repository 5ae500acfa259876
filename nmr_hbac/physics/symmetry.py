"""Spins that no pulse can tell apart, and the permutations that respect them."""

import numpy as np

from nmr_hbac.model.equivalence import classes, equivalent_names, tells_apart
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics.system import SpinSystem


def equivalent_sites(molecule: Molecule) -> tuple[tuple[int, ...], ...]:
    """The `equivalent_names` as sites, without single ones, and split where the user's own term tells them apart."""
    term = molecule.terms.matrices(molecule)[0] if molecule.terms else None

    def alike(one: int, other: int) -> bool:
        if term is None:
            return True
        exchange = np.arange(len(term)).reshape(molecule.dims).swapaxes(one, other).ravel()
        return bool(np.abs(term[np.ix_(exchange, exchange)] - term).max() <= 1e-9 * np.abs(term).max())

    groups = (group for names in equivalent_names(molecule) for group in classes(molecule.sites_of(*names), alike))
    return tuple(tuple(sites) for sites in groups if len(sites) > 1)


def told_apart(system: SpinSystem, order: np.ndarray) -> list[str]:
    """The names of equivalent spins that this permutation of the register treats differently."""
    whole = system.whole_order(order)
    apart = (sites for sites in system.equivalent_sites if tells_apart(whole, system.dims, sites))
    return list(dict.fromkeys(system.sites[site] for sites in apart for site in sites))


def sectors(system: SpinSystem, frozen: frozenset[int] = frozenset()) -> list[np.ndarray]:
    """Tables of the register's levels. Permuting a table's rows, whole, respects every equivalence.

    A row holds states that differ only by exchanges of equivalent spins, and a column states with one pattern of
    equal levels among those spins. The `frozen` sites, and those equivalent to a spectator, keep their levels.
    In blocks of total spin, the same gates have a table for each |M|, a row for its sign and a column for each J.
    """
    count = len(system.register_dims)
    frozen |= {
        site
        for sites in system.equivalent_sites
        if max(sites) >= count or frozen & set(sites)
        for site in sites
        if site < count
    }
    space = system.register_space
    frozen_factors = space.indices(frozen)
    free = [space.indices(sites) for sites in system.equivalent_sites if max(sites) < count and not frozen & set(sites)]
    tables: dict[tuple, dict[tuple, dict[tuple, int]]] = {}
    for state, levels in enumerate(np.ndindex(*space.dims)):
        row, column, shape = list(levels), list[tuple](), list[tuple]()
        for indices in free:
            if (group := space.factors[indices[0]]).is_group:
                level = levels[indices[0]]
                row[indices[0]] = group.lowered[level]
                column.append((group.block[level],))
                shape.append((abs(group.z[level]),))
                continue
            values = [levels[index] for index in indices]
            ranked = sorted(set(values), key=lambda level: (-values.count(level), level))
            column.append(tuple(map(ranked.index, values)))
            shape.append(tuple(map(values.count, ranked)))
            for index, level in zip(indices, sorted(values, key=ranked.index), strict=True):
                row[index] = level
        kind = (*shape, *(levels[index] for index in frozen_factors))
        tables.setdefault(kind, {}).setdefault(tuple(row), {})[tuple(column)] = state
    return [np.array([[row[key] for key in sorted(row)] for row in table.values()]) for table in tables.values()]
