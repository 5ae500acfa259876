"""Spins that no pulse can tell apart, and the groups of them that a basis of total spin describes exactly."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from nmr_hbac.model.tumbling import Fluctuation, fluctuations

if TYPE_CHECKING:
    from nmr_hbac.model.molecule import Molecule

_LARGEST_TUMBLING_GROUP = 4
"""Relaxation from structure is built with a group written out. No more points than this are all alike."""
_ASYMMETRY = 1e-6
"""Relaxation counts as symmetric within this share. What is left out enters a polarization only by its square."""


def classes(items: Iterable[Any], alike: Callable[[Any, Any], bool]) -> list[list[Any]]:
    """The items in classes, of which every two members are `alike`."""
    found: list[list[Any]] = []
    for item in items:
        home = next((members for members in found if all(alike(item, other) for other in members)), None)
        if home is None:
            found.append([item])
        else:
            home.append(item)
    return found


def equivalent_names(molecule: "Molecule") -> list[list[str]]:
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

    return classes(molecule.spins, alike)


def tells_apart(order: np.ndarray, dims: tuple[int, ...], sites: Iterable[int]) -> bool:
    """Whether a permutation of the product states of sites with these `dims` treats any of `sites` differently."""
    states = np.arange(len(order)).reshape(dims)
    exchanges = (states.swapaxes(*pair).ravel() for pair in itertools.pairwise(sites))
    return any((order[exchange] != exchange[order]).any() for exchange in exchanges)


def reducible_groups(molecule: "Molecule", *, averaged: bool = False) -> frozenset[str]:
    """The names of three or more spins 1/2 whose Hamiltonian and relaxation no exchange among them changes.

    Two spins would save no level. A group that is equivalent to another spin is only a part of its class.
    With `averaged`, the relaxation may be any: blocks of total spin then hold its mean over the exchanges.
    """
    spins = molecule.spins
    names = [name for name, spin in spins.items() if spin.size == 2 and spin.count > 2]
    if not names or molecule.has_electron or molecule.terms or molecule.is_anisotropic:
        return frozenset()
    if any(spin.pump for spin in spins.values()):
        return frozenset()
    alone, moving = equivalent_names(molecule), fluctuations(molecule)
    return frozenset(
        name for name in names if [name] in alone and _relaxes_alike(moving, molecule.sites_of(name), averaged)
    )


def state_dims(molecule: "Molecule") -> tuple[int, ...]:
    """Of a state as users see it: the sites, or, if those are past the size limits, each reducible group as one."""
    groups = frozenset() if molecule.fits() else reducible_groups(molecule)
    spins = molecule.spins.items()
    sizes = ([(spin.count + 2) ** 2 // 4] if name in groups else [spin.size] * spin.count for name, spin in spins)
    return tuple(itertools.chain(*sizes))


def _relaxes_alike(moving: list[Fluctuation], sites: list[int], averaged: bool) -> bool:
    """Whether every exchange of these sites keeps the correlation between each two interactions.

    A methyl's jumps make its cyclic exchanges do so. An exchange of two also needs a mirror plane, or the like.
    """
    if not any(site in sites for one in moving for site in one.sites):
        return True
    if averaged or len(sites) > _LARGEST_TUMBLING_GROUP:
        return len(sites) <= _LARGEST_TUMBLING_GROUP
    # Interactions with different neighbours are not correlated.
    sources: dict[Any, list[Fluctuation]] = defaultdict(list)
    for one in moving:
        sources[one.partner[:2] if one.partner and one.partner.site is None else None].append(one)
    for members in sources.values():
        places = {(one.mechanism, frozenset(one.sites)): place for place, one in enumerate(members)}
        correlations = _correlations(members)
        for first, second in itertools.pairwise(sites):
            swap = {first: second, second: first}
            order = [places[kind, frozenset(swap.get(site, site) for site in own)] for kind, own in places]
            if np.abs(correlations[:, order][:, :, order] - correlations).max() > _ASYMMETRY:
                return False
    return True


def _correlations(members: list[Fluctuation]) -> np.ndarray:
    """Normalized, between each two interactions, for the parts that no, one and two methyls move: (3, one, other)."""
    correlations = np.zeros((3, len(members), len(members)))
    for mode in dict.fromkeys(mode for one in members for mode in one.modes):
        tensors = np.array([one.modes.get(mode, np.zeros((3, 3))).ravel() for one in members])
        correlations[len(mode)] += tensors @ tensors.T
    sizes = np.sqrt(correlations.sum(axis=0).diagonal())
    # Each is measured against the strongest of its kind, so that interactions of unequal size do not pass as alike.
    kinds = [(one.mechanism, one.spin.key, one.partner and one.partner.key) for one in members]
    scales = np.array([max(sizes[[other == kind for other in kinds]].max(), 1e-100) for kind in kinds])
    return correlations / np.outer(scales, scales)
