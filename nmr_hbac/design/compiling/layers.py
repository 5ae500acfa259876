"""The layers of a weakly coupled liquid: each inverts one spin on a chosen set of its multiplet's lines.

Equivalent spins count as one spin, and turn together. An inversion takes M to −M, whatever the size of the spin.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from nmr_hbac.design.compiling.settings import LAYERS
from nmr_hbac.model.steps import Permute
from nmr_hbac.physics.space import Space
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.physics.transitions import transition_table
from nmr_hbac.scheduling.populations import PopulationModel


class Layer(NamedTuple):
    """An inversion of the spin `turned`, on some of the lines into which its `controls` split it."""

    turned: int
    controls: tuple[int, ...]
    inverted: tuple[bool, ...]
    """For each line, in the order of `Multiplets.lines`."""
    time: float
    """What the couplings need for it, in seconds."""


Circuit = tuple[Layer, ...]


class Levels:
    """The levels of a space as the spins see them: each spin's M, and where its inversion leads. Both (spin, level)."""

    def __init__(self, space: Space, spins: list[tuple[int, ...]]) -> None:
        self.size, digits = space.size, np.indices(space.dims).reshape(len(space.dims), -1)
        self.z, self.mirror = np.zeros((len(spins), self.size)), np.zeros((len(spins), self.size), dtype=np.int64)
        for spin, sites in enumerate(spins):
            mirrored = digits.copy()
            for k in (k for k, factor in enumerate(space.factors) if factor.sites[0] in sites):
                z = np.concatenate([(size - 1) / 2 - np.arange(size) for size in space.factors[k].multiplets])
                self.z[spin] += z[digits[k]]
                mirrored[k] += (2 * z[digits[k]]).round().astype(int)
            self.mirror[spin] = np.ravel_multi_index(tuple(mirrored), space.dims)

    def line(self, controls: tuple[int, ...]) -> np.ndarray:
        """For each level, its line of a multiplet that these spins make."""
        index = np.zeros(self.size, dtype=np.int64)
        for z in self.z[list(controls)]:
            index = index * round(2 * z[0] + 1) + (z[0] - z).round().astype(int)
        return index

    def order(self, layer: Layer) -> np.ndarray:
        """The layer's permutation, which is its own inverse."""
        inverted = np.array(layer.inverted)[self.line(layer.controls)]
        return np.where(inverted, self.mirror[layer.turned], np.arange(self.size))


class Multiplets:
    """A system to first order in its couplings: the energy is Σ `shifts` M + ½ Σ `couplings` M M, in Hz.

    `spins` has the sites of each spin, and the first `count` of them are the register's. Pulses may use a
    `field` of so many Hz.
    """

    def __init__(self, system: SpinSystem, field: float) -> None:
        self.system, self._field, held = system, field, len(system.register_dims)
        classes = {site: sites for sites in system.equivalent_sites for site in sites}
        self.spins = list(dict.fromkeys(classes.get(f.sites[0], f.sites) for f in system.space.factors))
        self.count = sum(min(sites) < held for sites in self.spins)
        self.lifetimes = [system.lifetimes[system.sites[sites[0]]] for sites in self.spins]
        self.isotopes = [spin.isotope for spin in self.lifetimes]
        self.levels = Levels(system.space, self.spins)
        self.register = Levels(Space(tuple(f for f in system.space.factors if f.sites[0] < held)), self.spins)
        # The terms are orthogonal, so each is a projection.
        z, energies = self.levels.z, system.energies
        self.shifts = z @ energies / (z**2).sum(axis=1)
        self.couplings = (z * energies) @ z.T / (z**2 @ z.T**2) * (1 - np.eye(len(z)))

    @cached_property
    def weakest_link(self) -> float:
        """In Hz, of the strongest couplings that join the register's spins to the target."""
        sizes = np.abs(self.couplings[: self.count, : self.count])
        sizes = sizes * (sizes > max(1 / spin.t2 for spin in self.lifetimes[: self.count]))
        tree, parts = -minimum_spanning_tree(-sizes).toarray(), connected_components(sizes)[1]
        links = tree[parts == parts[0]]
        return float(links[links > 0].min()) if links.any() else 0.0

    @cached_property
    def weakly_coupled(self) -> bool:
        """Whether a field turns each spin alone, M is a good quantum number, and lines are at first-order places."""
        system, z, held = self.system, self.levels.z, len(self.system.register_dims)
        plain = all(channel.rotating for channel in system.channels.values()) and system.is_secular
        plain = plain and set(self.isotopes[: self.count]) <= system.spin_by_spin
        if not plain or any(min(sites) < held <= max(sites) for sites in self.spins) or not self.weakest_link:
            return False
        if np.abs(z @ np.abs(system.eigenbasis) ** 2 - z)[: self.count].max() > LAYERS.mixing:
            return False
        errors = system.energies - self.shifts @ z - (z * (self.couplings @ z)).sum(axis=0) / 2
        tables = (transition_table(system, isotope).driven(list(range(held))) for isotope in system.channels)
        worst = max(np.abs(errors[table.upper] - errors[table.lower]).max(initial=0) for table in tables)
        return bool(worst < LAYERS.misplaced_line * self.weakest_link)

    def lines(self, controls: tuple[int, ...]) -> np.ndarray:
        """The M of these spins in each line of the multiplet that they make: (line, control)."""
        tops = self.levels.z[list(controls), 0]
        return np.array(list(itertools.product(*(np.arange(top, -top - 1, -1) for top in tops))))

    def controls(self, spin: int) -> tuple[int, ...]:
        """The register's spins whose couplings to this one are strong enough to steer it."""
        sizes = np.abs(self.couplings[spin, : self.count])
        strong = [k for k in np.argsort(-sizes).tolist() if sizes[k] >= LAYERS.weakest_control * self.weakest_link]
        while len(self.lines(tuple(strong))) > LAYERS.most_lines:
            strong.pop()
        return tuple(sorted(strong))

    def layers(self, spin: int) -> Iterator[Layer]:
        """Those on this spin that are quick enough to be of use."""
        neighbours = self.controls(spin)
        yield Layer(spin, (), (True,), 0.0)
        for controls in (c for n in range(len(neighbours)) for c in itertools.combinations(neighbours, n + 1)):
            levels = self.lines(controls)
            places, shape = levels @ self.couplings[spin, list(controls)], (2 * levels[0] + 1).round().astype(int)
            periods = min(0.5 + LAYERS.periods_per_line * (len(places) - 2), 1.0)
            for inverted in _choices(places):
                table = inverted.reshape(shape)
                if all(np.diff(table, axis=axis).any() for axis in range(len(controls))):
                    gap = np.abs(np.subtract.outer(places[inverted], places[~inverted])).min()
                    if periods * self.weakest_link <= LAYERS.slowest * gap:
                        yield Layer(spin, controls, tuple(inverted.tolist()), float(periods / gap))

    def duration(self, layer: Layer) -> float:
        """In seconds, with the turns of its spin and of its controls."""
        return layer.time + LAYERS.turns[bool(layer.controls)] / self._field

    def error(self, layer: Layer) -> float:
        """How often the layer leaves its spin the wrong way up. Dephasing is the main cause."""
        transverse = layer.time + LAYERS.transverse_turns / self._field
        return (1 - math.exp(-transverse / self.lifetimes[layer.turned].t2)) / 2 + LAYERS.error

    def simplified(self, circuit: Circuit) -> Circuit:
        """The same permutation, with each inversion of a whole multiplet merged into another layer on its spin."""
        whole, layers = set[int](), []
        for layer in circuit:
            if layer.controls:
                layers.append(self._mirrored(layer, whole))
            else:
                whole ^= {layer.turned}
        for spin in sorted(whole):
            if places := [k for k, layer in enumerate(layers) if layer.turned == spin]:
                last = layers[places[-1]]
                later = [self._mirrored(layer, {spin}) for layer in layers[places[-1] + 1 :]]
                layers[places[-1] :] = [last._replace(inverted=tuple(not one for one in last.inverted)), *later]
            else:
                layers.append(Layer(spin, (), (True,), 0.0))
        return tuple(layers)

    def _mirrored(self, layer: Layer, spins: set[int]) -> Layer:
        """What does a layer's work while these spins are upside down."""
        shape = [round(2 * self.levels.z[control, 0] + 1) for control in layer.controls]
        axes = tuple(axis for axis, control in enumerate(layer.controls) if control in spins)
        return layer._replace(inverted=tuple(np.flip(np.reshape(layer.inverted, shape), axes).ravel().tolist()))

    def gate(self, circuit: Circuit) -> Permute:
        """The permutation that a circuit makes of the register's product states."""
        levels = Levels(Space.of_sites(self.system.register_dims), self.spins)
        order = np.arange(levels.size)
        for layer in circuit:
            order = order[levels.order(layer)]
        return Permute(tuple(order.tolist()))

    def transfer(self, circuit: Circuit, model: PopulationModel) -> np.ndarray:
        """The matrix (to, from) that is expected of a circuit's pulse, in which all spins go on relaxing."""
        matrix, times = np.eye(self.levels.size), [0.0, *map(self.duration, circuit), 0.0]
        for k, layer in enumerate(circuit):
            matrix, error = model.wait((times[k] + times[k + 1]) / 2) @ matrix, self.error(layer)
            matrix = matrix[self.levels.order(layer)]
            matrix = (1 - error) * matrix + error * matrix[self.levels.mirror[layer.turned]]
        return model.wait(times[-2] / 2) @ matrix


def _choices(places: np.ndarray) -> Iterator[np.ndarray]:
    """The sets of lines to invert."""
    if len(places) <= LAYERS.free_lines:
        yield from map(np.array, itertools.product((False, True), repeat=len(places)))
        return
    ranks = np.argsort(np.argsort(places))
    for low, high in itertools.combinations(range(len(places)), 2):
        yield (inside := (ranks >= low) & (ranks < high))
        yield ~inside
