"""Nearly equivalent pairs of spins 1/2, whose eigenstates are a singlet and a triplet.

A pair's two digits in a level's index then stand for T+ (00), T0 (01), S (10) and T− (11), with T+ lowest in energy.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from nmr_hbac.model.eigenstates import named_eigenvectors
from nmr_hbac.model.steps import Gate, Pairs
from nmr_hbac.physics.gate_times import involved_sites
from nmr_hbac.physics.symmetry import told_apart
from nmr_hbac.physics.system import SpinSystem


def _central_levels(system: SpinSystem, pair: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The levels in which the pair's digits are 01, and those in which they are 10, for each state of the others."""
    first, second = system.digits[system.sites_of(*pair)]
    return np.flatnonzero(first < second), np.flatnonzero(first > second)


def asymmetry(system: SpinSystem, pair: tuple[str, ...]) -> float:
    """In Hz, the most by which the two spins' frequencies differ, through their shifts and their other couplings.

    It is all that a pulse has to pass between the singlet and the triplet. For equivalent spins it is zero.
    """
    if tuple(system.sites_of(*pair)) in system.equivalent_sites:
        return 0.0
    (one, other), energies = _central_levels(system, pair), system.drift.diagonal().real
    return float(np.abs(energies[one] - energies[other]).max())


def mixings(system: SpinSystem) -> dict[tuple[str, ...], float]:
    """For each two like spins 1/2 of the register, their coupling over their `asymmetry`: infinite if it is zero.

    A spin that is equivalent to a third one is in no pair, and with a hyperfine coupling none is.
    """
    found = {}
    for sites in itertools.combinations(range(len(system.register_dims)), 2) if not system.reads_eigenstates else ():
        pair = tuple(dict.fromkeys(system.sites[site] for site in sites))
        like = len({system.spins[name].isotope for name in pair}) == 1 and {system.dims[k] for k in sites} == {2}
        if like and all(group == sites for group in system.equivalent_sites if set(group) & set(sites)):
            coupling, gap = 2 * np.abs(system.drift[_central_levels(system, pair)]).min(), asymmetry(system, pair)
            found[pair] = float(coupling / gap) if gap else math.inf
    return found


def near_pairs(system: SpinSystem) -> Pairs:
    """The register's pairs that are equivalent, or whose coupling passes their `asymmetry`. No spin is in two."""
    pairs: list[tuple[str, ...]] = []
    for pair, mixing in sorted(mixings(system).items(), key=lambda item: -item[1]):
        if mixing > 1 and not any(set(pair) & set(taken) for taken in pairs):
            pairs.append(pair)
    return tuple(pairs)


def gate_basis(system: SpinSystem, pairs: Pairs) -> np.ndarray:
    """As columns, the eigenstates of these pairs for each product state of the other spins.

    Each stands at the singlet or triplet state that it overlaps most, so a gate between them makes no coherence
    within a pair. Without pairs, this is the system's own basis.
    """
    if not pairs:
        return system.basis
    if ("pairs", pairs) not in system.cache:
        coupled, splitting = np.eye(system.size), np.zeros(system.size)
        for number, pair in enumerate(pairs):
            one, other = _central_levels(system, pair)
            triplet, singlet = coupled[:, one] + coupled[:, other], coupled[:, one] - coupled[:, other]
            coupled[:, one], coupled[:, other] = triplet / 2**0.5, singlet / 2**0.5
            if not asymmetry(system, pair):
                # Equivalent spins keep their total spin, even where no coupling between them is stated.
                splitting[other] += (number + 1) * 1e3 * max(np.abs(system.drift).max(), 1.0)
        others = np.delete(system.digits, system.sites_of(*itertools.chain(*pairs)), axis=0)
        matrix = coupled.T @ (system.static_drift * (others[:, :, None] == others[:, None]).all(axis=0)) @ coupled
        matrix[np.abs(matrix) < 1e-13 * np.abs(matrix).max()] = 0
        system.cache["pairs", pairs] = coupled @ named_eigenvectors(matrix + np.diag(splitting), system.z)
    return system.cache["pairs", pairs]


def in_singlet(system: SpinSystem, pair: tuple[str, ...]) -> np.ndarray:
    """For each product state of the register, whether the pair is in its singlet."""
    first, second = np.indices(system.register_dims).reshape(len(system.register_dims), -1)[system.sites_of(*pair)]
    return first > second


def moves_singlet(system: SpinSystem, pair: tuple[str, ...], order: np.ndarray) -> bool:
    """Whether this permutation of the register takes the pair between its singlet and its triplet."""
    singlet = in_singlet(system, pair)
    return bool((singlet[order] != singlet).any())


def gate_sites(system: SpinSystem, order: np.ndarray, pairs: Pairs) -> frozenset[int]:
    """The register's sites that a permutation changes or depends on. A pair is involved as a whole, or not at all."""
    sites = involved_sites(system, order)
    return sites.union(*(own for own in (set(system.sites_of(*pair)) for pair in pairs) if sites & own))


def without_equivalence(system: SpinSystem, pairs: Pairs) -> SpinSystem:
    """The system for questions about its other equivalent spins, whose digits stand for product states."""
    own = [tuple(system.sites_of(*pair)) for pair in pairs]
    return replace(system, equivalent_sites=tuple(sites for sites in system.equivalent_sites if sites not in own))


def told_apart_by(system: SpinSystem, gate: Gate) -> list[str]:
    """The names of the equivalent spins that a gate treats differently, which no pulse can do."""
    order = gate.permutation(system)
    crossed = (pair for pair in gate.pairs if not asymmetry(system, pair) and moves_singlet(system, pair, order))
    return [*itertools.chain(*crossed), *told_apart(without_equivalence(system, gate.pairs), order)]


def singlet_protection(system: SpinSystem, pair: tuple[str, ...]) -> float:
    """In 1/s, how much more slowly singlet order starts to decay than between independent spins; else zero.

    Singlet order is the singlet's population less the mean of the triplet's three. It goes as I₁·I₂, whose three
    terms would each decay at the sum of the two spins' rates.
    """
    one, other = _central_levels(system, pair)
    order = -np.eye(system.size) / 4
    order[one, one] = order[other, other] = 1 / 4
    order[one, other] = order[other, one] = -1 / 2
    state = order * system.space.copies
    rate = -float(np.vdot(order, system.dissipator @ state.ravel()).real / np.vdot(order, state))
    spins = [system.lifetimes[system.sites[site]] for site in system.sites_of(*pair)]
    independent = sum(1 / spin.t1 + 2 / spin.t2 for spin in spins) / 3
    return independent - rate if rate < 0.99 * independent else 0.0


def long_lived_pairs(system: SpinSystem) -> Pairs:
    """The `near_pairs` whose singlet outlives that of independent spins."""
    if "long-lived pairs" not in system.cache:
        system.cache["long-lived pairs"] = tuple(
            pair for pair in near_pairs(system) if singlet_protection(system, pair)
        )
    return system.cache["long-lived pairs"]


def pooled(system: SpinSystem, polarizations: np.ndarray) -> np.ndarray:
    """Each spin's, as a spectrum shows it. The lines of a long-lived pair nearly coincide, and show the pair's mean."""
    shown = np.array(polarizations)
    for places in map(system.indices, long_lived_pairs(system)):
        shown[places] = shown[places].mean()
    return shown
