"""Energy levels, and the lines between them."""

import itertools
from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.operators import adjoint, diagonal_in
from nmr_hbac.physics.system import SpinSystem

if TYPE_CHECKING:
    from qutip import Qobj

_FORBIDDEN = 1e-8
_DRIVEN = 0.03
"""A line counts as driven if its moment is above this share of a lone spin 1/2's."""


class TransitionTable(NamedTuple):
    """One channel's lines between the eigenstates of the static Hamiltonian. Each array has an entry for each line."""

    lower: np.ndarray
    upper: np.ndarray
    offset: np.ndarray
    """In Hz above the carrier, or the whole frequency on a channel in the laboratory frame."""
    moment: np.ndarray
    """⟨upper| 2X |lower⟩, which may be complex. A field ν₁ drives the line at ν₁ |moment|."""
    by_site: np.ndarray
    """Each site's share of the moment: (line, site)."""

    def where(self, wanted: np.ndarray) -> "TransitionTable":
        return TransitionTable(*(column[wanted] for column in self))

    def as_matrix(self, size: int) -> np.ndarray:
        """|moment| between each two of so many levels."""
        matrix = np.zeros((size, size))
        matrix[self.upper, self.lower] = matrix[self.lower, self.upper] = np.abs(self.moment)
        return matrix

    def driven(self, sites: list[int] | None = None) -> "TransitionTable":
        """The lines that a pulse has to reckon with: all, or those of these sites."""
        return self.where(np.abs(self.moment if sites is None else self.by_site[:, sites].sum(axis=1)) > _DRIVEN)


def transition_table(system: SpinSystem, isotope: str) -> TransitionTable:
    """Every line of a channel that is not strictly forbidden."""
    if ("transitions", isotope) not in system.cache:
        channel, vectors, energies = system.channels[isotope], system.eigenbasis, system.energies
        parts = np.zeros((len(system.dims), system.size, system.size), vectors.dtype)
        for sites in (list(system.space.factors[index].sites) for index in system.space.indices(channel.sites)):
            parts[sites] = 2 * adjoint(vectors) @ system.space.total_x(sites) @ vectors / len(sites)
        moments = 2 * adjoint(vectors) @ channel.x @ vectors
        ranks = -channel.z if channel.rotating else np.argsort(np.argsort(energies, kind="stable"))
        allowed = np.maximum(np.abs(parts).max(axis=0), np.abs(moments)) > _FORBIDDEN
        lower, upper = np.nonzero(np.less.outer(ranks, ranks) & allowed)
        system.cache["transitions", isotope] = TransitionTable(
            lower, upper, energies[upper] - energies[lower], moments[upper, lower], parts[:, upper, lower].T
        )
    return system.cache["transitions", isotope]


class Level(NamedTuple):
    """An eigenstate of the static Hamiltonian."""

    name: str
    """The level of each spin in the product state that it overlaps most, as in "010"."""
    energy: float
    """In Hz, in the laboratory frame."""
    population: float
    overlap: float
    """The weight of the product state that names it."""


class Transition(NamedTuple):
    """A line of the spectrum."""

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


def levels(molecule: Molecule, state: "Qobj | None" = None) -> list[Level]:
    """The eigenstates in the order of their names, with their populations in `state` or at equilibrium."""
    molecule.check_written_out("its levels are named by product states")
    return _levels(spin_system(molecule, groups=()), state)


def _levels(system: SpinSystem, state: "Qobj | np.ndarray | None") -> list[Level]:
    vectors, matrix = system.eigenbasis, getattr(state, "full", lambda: state)()
    if state is None:
        matrix = system.density_array(system.start("thermal"))[0]
    if not isinstance(matrix, np.ndarray) or matrix.shape != (system.size, system.size):
        raise InputError(f"state must be a density matrix of {system.size} levels, as a Qobj. Use a result's `state`.")
    populations, energies = diagonal_in(vectors, matrix), system.energies.copy()
    for channel in (channel for channel in system.channels.values() if channel.rotating):
        energies -= channel.frequency * channel.z
    overlaps = np.abs(np.diag(vectors)) ** 2
    return list(map(Level, _names(system), energies.tolist(), populations.tolist(), overlaps.tolist()))


def _names(system: SpinSystem) -> list[str]:
    """A level in blocks of total spin has the digits of a product state of its Z, and then each group's J."""
    space = system.space
    # A spin of more than ten levels goes on with letters, so that each spin keeps one place in the name.
    parts = [[np.base_repr(digit, 36) for digit in row] for row in np.unravel_index(space.examples, system.dims)]
    for index, group in space.groups.items():
        parts.append([f" J={Fraction(group.multiplets[block] - 1, 2)}" for block in group.block[space.digits[index]]])
    return list(map("".join, zip(*parts, strict=True)))


def transitions(
    molecule: Molecule, state: "Qobj | np.ndarray | None" = None, *, weakest: float = 1e-4
) -> list[Transition]:
    """Every line of at least the `weakest` strength, by isotope and then by rising frequency.

    Intensities are those of `state`, or of equilibrium, as a pulse of small angle reads them once coherences between
    eigenstates have died away. Lines that coincide are listed one by one: `merged` joins them.
    If the molecule is too large to be written out, the copies of a line in blocks of total spin are joined already.
    """
    system = spin_system(molecule, groups=() if molecule.fits() else None)
    found, lines = _levels(system, state), []
    for isotope, channel in system.channels.items():
        table, own = transition_table(system, isotope), []
        for i, j, _, moment, by_site in zip(
            *table.where(np.abs(table.moment) ** 2 >= max(weakest, 1e-16)), strict=True
        ):
            (lower, upper), strength = sorted((found[i], found[j]), key=lambda level: level.energy), abs(moment) ** 2
            gap, intensity = upper.energy - lower.energy, strength * (lower.population - upper.population)
            numbers = map(float, (gap, gap - channel.reference, strength * system.space.copies[i], intensity))
            own.append(Transition(isotope, system.sites[np.abs(by_site).argmax()], lower.name, upper.name, *numbers))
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
