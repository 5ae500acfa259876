"""Spins that no pulse can tell apart, and the permutations that respect them."""

import itertools
import math

import numpy as np

from nmr_hbac.model.molecule import Molecule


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

    classes: list[list[str]] = []
    for name in molecule.spins:
        home = next((members for members in classes if all(alike(name, other) for other in members)), None)
        if home is None:
            classes.append([name])
        else:
            home.append(name)
    return classes


def equivalent_sites(molecule: Molecule) -> list[list[int]]:
    """The same classes as sites, leaving out those of one site."""
    classes = ([i for i, site in enumerate(molecule.sites) if site in names] for names in equivalent_names(molecule))
    return [sites for sites in classes if len(sites) > 1]


def told_apart(molecule: Molecule, order: np.ndarray) -> list[str]:
    """The names of equivalent spins that this permutation of the register treats differently."""
    spectators = molecule.dimension_of("spectator")
    whole = (order[:, None] * spectators + np.arange(spectators)).ravel()
    states = np.arange(molecule.dimension).reshape(molecule.dims)
    names = []
    for sites in equivalent_sites(molecule):
        exchanges = (states.swapaxes(*pair).ravel() for pair in itertools.pairwise(sites))
        if any((whole[exchange] != exchange[whole]).any() for exchange in exchanges):
            names += [molecule.sites[site] for site in sites]
    return list(dict.fromkeys(names))


def sectors(molecule: Molecule, frozen: frozenset[int] = frozenset()) -> list[np.ndarray]:
    """Tables of register states. Permuting a table's rows, whole, respects every equivalence.

    A row holds states that differ only by exchanges of equivalent spins, and a column states with one pattern of
    equal levels among those spins. The `frozen` sites, and those equivalent to a spectator, keep their levels.
    """
    count = len(molecule.register_dims)
    classes = equivalent_sites(molecule)
    frozen |= {
        site for sites in classes if max(sites) >= count or frozen & set(sites) for site in sites if site < count
    }
    classes = [sites for sites in classes if max(sites) < count]
    tables: dict[tuple, dict[tuple, dict[tuple, int]]] = {}
    for state, levels in enumerate(np.ndindex(*molecule.register_dims)):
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
