"""Energy levels, and the lines between them."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import qutip

from nmr_hbac.errors import InputError
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics.operators import site_operator
from nmr_hbac.physics.system import SpinSystem, spin_system


class Level(NamedTuple):
    name: str
    """The level of each spin in the product state that it overlaps most, as in "010"."""
    energy: float
    """In Hz, in the laboratory frame."""
    population: float
    overlap: float
    """The weight of the product state that names it."""


class Transition(NamedTuple):
    isotope: str
    spin: str
    """The spin that contributes most."""
    lower: str
    upper: str
    frequency: float
    """In Hz, in the laboratory frame."""
    shift: float
    """The same in Hz above the isotope's 0 ppm."""
    strength: float
    """|⟨upper| 2X |lower⟩|², which is 1 for a lone spin 1/2. A field ν₁ drives the line at ν₁ √strength."""
    intensity: float
    """The strength times the lower level's excess population. A lone spin 1/2's lines add up to its polarization."""


def levels(molecule: Molecule, state: qutip.Qobj | None = None) -> list[Level]:
    """The eigenstates in the order of their names, with their populations in `state` or at equilibrium."""
    return _levels(spin_system(molecule), state)


def _levels(system: SpinSystem, state: qutip.Qobj | None) -> list[Level]:
    molecule, vectors = system.molecule, system.eigenbasis
    if state is None:
        state = system.density_matrix(system.start("thermal"))
    if not isinstance(state, qutip.Qobj) or state.shape != (system.size, system.size):
        raise InputError(f"state must be a density matrix of {system.size} levels, as a Qobj. Use a result's `state`.")
    populations = np.einsum("ij,ij->j", vectors, state.full().real @ vectors)
    energies = system.energies.copy()
    for isotope in set(molecule.isotopes) - molecule.laboratory_isotopes:
        energies -= system.absolute_carrier(isotope) * system.total_z(isotope)
    # A spin of more than ten levels goes on with letters, so that each spin keeps one place in the name.
    names = ["".join(np.base_repr(digit, 36) for digit in digits) for digits in system.levels.T]
    return list(map(Level, names, energies.tolist(), populations.tolist(), (np.diag(vectors) ** 2).tolist()))


def transitions(molecule: Molecule, state: qutip.Qobj | None = None, *, weakest: float = 1e-4) -> list[Transition]:
    """Every line of at least the `weakest` strength, by isotope and then by rising frequency.

    Intensities are those of `state`, or of equilibrium, as a pulse of small angle reads them once coherences between
    eigenstates have died away. Lines that coincide are listed one by one: `merged` joins them.
    """
    system = spin_system(molecule)
    found, vectors, lines = _levels(system, state), system.eigenbasis, []
    energies = np.array([level.energy for level in found])
    for isotope in molecule.isotopes:
        sites = system.sites(isotope)
        parts = np.array([vectors.T @ site_operator(system.dims, site, "x").full().real @ vectors for site in sites])
        strengths, reference = (2 * parts.sum(axis=0)) ** 2, molecule.reference(isotope)
        own = []
        for pair in np.argwhere(np.triu(strengths, 1) >= max(weakest, 1e-16)):
            i, j = pair[np.argsort(energies[pair], kind="stable")]
            lower, upper, strength = found[i], found[j], float(strengths[i, j])
            name = molecule.sites[sites[np.abs(parts[:, i, j]).argmax()]]
            gap, intensity = upper.energy - lower.energy, strength * (lower.population - upper.population)
            own.append(Transition(isotope, name, lower.name, upper.name, gap, gap - reference, strength, intensity))
        lines += sorted(own, key=lambda line: line.frequency)
    return lines


def merged(lines: Iterable[Transition], *, resolution: float = 0.01) -> list[Transition]:
    """Lines within `resolution` Hz of each other as one, which has the place and levels of the strongest."""
    joined = []
    for _, same in itertools.groupby(lines, key=lambda line: line.isotope):
        groups: list[list[Transition]] = []
        for line in same:
            if not groups or abs(line.frequency - groups[-1][0].frequency) > resolution:
                groups.append([])
            groups[-1].append(line)
        joined += [
            max(group, key=lambda line: line.strength)._replace(
                strength=sum(line.strength for line in group), intensity=sum(line.intensity for line in group)
            )
            for group in groups
        ]
    return joined
