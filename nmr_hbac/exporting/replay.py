"""Simulate what a console plays, on one fixed set of the sample's molecules."""

import math
from collections.abc import Callable, Hashable, Mapping
from copy import copy
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.dynamics.ensemble import sobol
from nmr_hbac.dynamics.fields import Fields, unitary
from nmr_hbac.dynamics.rounds import Decay, repeat
from nmr_hbac.errors import InputError
from nmr_hbac.exporting.events import Delay, Event, Events, Gradient, Play, Pump, Trial
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.resonator import Resonator
from nmr_hbac.model.sequence import Crush, Drive, Pulse, Repolarize, Sequence, Step, Wait
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.maps import Map
from nmr_hbac.physics.operators import commutator
from nmr_hbac.physics.sample import NOMINAL, Member, line_axes, member_at
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.runtime.threads import parallel_map, serial_blas

_MANY_TURNS = 200
_LARGEST_CW = 64
_SMALL = 32


class Player(FastEngine):
    """The fast engine, which joins equal samples and takes a long rectangle in one exponential."""

    def segment(
        self, key: Hashable, generator: Callable[[], sparse.csr_array], time: float, offsets: np.ndarray
    ) -> Map:
        """In a large system, a console's switching delays are too short to be worth an exponential each."""
        system = self.system
        if key != "free" or system.size <= _SMALL or offsets.any() or not 0 < time * np.ptp(system.energies) < 5:
            return super().segment(key, generator, time, offsets)
        return lambda state: expm_multiply(generator() * time, state.ravel()).reshape(state.shape)

    def shaped(self, pulse: Step, played: Fields) -> Map:
        system, played = self.system, _joined(played)
        if not _is_long_rectangle(played):
            return super().shaped(pulse, played)
        if system.size > _LARGEST_CW:
            raise InputError(
                f"continuous irradiation can be checked on {_LARGEST_CW} levels at most, and the molecule has "
                f"{system.size}. Drop spectators, or saturate with hard pulses and crushers."
            )
        matrices, angles = played.hamiltonians(system, Member(b1=self.member.b1), slice(None))
        turn = np.exp(-1j * angles[0])
        hamiltonian = turn[:, None] * matrices[0] * turn.conj()
        key = pulse, *self.member.b1.items()
        return self.segment(key, lambda: commutator(hamiltonian) + system.relaxation, played.steps[0], self.offsets)


class Sketch(Player):
    """A quick stand-in for a large system: half of a step's relaxation, its coherent evolution, and the other half.

    It serves to compare two sequences whose times hardly differ. No reported figure comes from it.
    """

    def segment(
        self, key: Hashable, generator: Callable[[], sparse.csr_array], time: float, offsets: np.ndarray
    ) -> Map:
        if key != "free":
            return super().segment(key, generator, time, offsets)
        energies, vectors = np.linalg.eigh(self.system.drift + np.diag(offsets))
        return self._relaxing((vectors * np.exp(-2j * np.pi * energies * time)) @ vectors.conj().T, time)

    def shaped(self, pulse: Step, played: Fields) -> Map:
        played = _joined(played)
        if _is_long_rectangle(played):
            return super().shaped(pulse, played)
        return self._relaxing(unitary(self.system, played, self.member), float(played.steps.sum()))

    def _relaxing(self, turn: np.ndarray, time: float) -> Map:
        half = FastEngine.segment(self, "relaxation", lambda: self.system.relaxation, time / 2, 0 * self.offsets)
        return lambda state: half(turn @ half(state) @ turn.conj().T)


def _joined(played: Fields) -> Fields:
    """The same fields, with each run of equal samples as one."""
    table = np.array(list(played.channels.values()))
    starts = np.flatnonzero(np.append(True, (table[:, 1:] != table[:, :-1]).any(axis=0)))
    return Fields(np.add.reduceat(played.steps, starts), {i: v[starts] for i, v in played.channels.items()})


def _is_long_rectangle(played: Fields) -> bool:
    strongest = max(np.abs(field).max() for field in played.channels.values())
    return len(played.steps) == 1 and strongest * played.steps[0] >= _MANY_TURNS


def members(molecule: Molecule, longest_pulse: float) -> list[Member]:
    """Up to 32 points of the T2* lines, in an order in which the first 8 already cover them."""
    axes = line_axes(molecule)
    if not axes:
        return [NOMINAL]
    count = 32 if longest_pulse * max(axis.span for axis in axes) > 8 and molecule.dimension <= 16 else 16
    if len(axes) > 1:
        return [member_at(axes, point) for point in sobol(len(axes), count)]
    stride = count // 8
    order = sorted(range(count), key=lambda index: (index + stride // 2) % stride)
    return [member_at(axes, [(index + 0.5) / count]) for index in order]


def lines(molecule: Molecule, carriers: Mapping[str, float], isotope: str) -> tuple[np.ndarray, np.ndarray]:
    """The heights in Hz above the carrier of an isotope's strong lines, and their matrix elements."""
    heights, elements, _ = transitions(spin_system(molecule, carriers), isotope)
    strong = elements >= 0.3 * elements.max()
    return heights[strong], elements[strong]


def transitions(system: SpinSystem, isotope: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The height, the element of X, and the lower and upper level of every transition that a channel drives."""
    elements = np.abs(system.eigenbasis.T @ system.channels[isotope].x @ system.eigenbasis)
    z = system.channels[isotope].z
    low, high = np.nonzero((np.subtract.outer(z, z) == 1) & (elements > 1e-3))
    return system.energies[high] - system.energies[low], elements[low, high], np.array([low, high])


class Bench:
    """A molecule at fixed carriers. Two sequences run on the same members, so their difference is free of noise."""

    def __init__(
        self,
        molecule: Molecule,
        carriers: Mapping[str, float],
        resonators: Mapping[str, Resonator],
        sample: list[Member],
    ) -> None:
        self.system = spin_system(molecule, carriers)
        self.players = [Player(self.system, member, resonators) for member in sample]
        self._pulses = cache(_pulses)

    def fresh(self, b1: Mapping[str, float] | None = None) -> "Bench":
        """The same bench, which shares the exponentials of waits but holds no pulse in memory. `b1` scales fields."""
        bench = copy(self)
        bench.players = [
            type(player)(self.system, replace(player.member, b1=b1 or {}), player.resonators) for player in self.players
        ]
        return bench

    def quick(self) -> "Bench":
        """A bench for choosing among many candidates: this one, or for a large system of nuclei, its `Sketch`."""
        bench = copy(self)
        if self.system.size > _SMALL and not self.system.molecule.has_electron:
            bench.players = [Sketch(self.system, player.member, player.resonators) for player in self.players]
        return bench

    def few(self, count: int = 8) -> "Bench":
        """The same bench with 8, 4 or 2 members, for choices and ratios."""
        bench = copy(self)
        bench.players = self.players[: 8 : 8 // count]
        return bench

    def steps(self, events: Events) -> tuple[Step, ...]:
        """A crusher's time rejoins the wait that paid for it, which then shares the design's exponential."""
        steps: list[Step] = []
        for earlier, event in zip((None, *events), events, strict=False):
            if isinstance(earlier, Gradient) and isinstance(event, Delay):
                steps[-1] = Wait(float(f"{earlier.duration + event.duration:.13g}"))
            else:
                steps += self._steps(event)
        return tuple(steps)

    def _steps(self, event: Event) -> list[Step]:
        if isinstance(event, Play):
            return [
                *[Wait(event.lead)] * bool(event.lead),
                *self._pulses(event),
                *[Wait(event.tail)] * bool(event.tail),
            ]
        if isinstance(event, Gradient):
            return [Crush(), Wait(event.duration)]
        return [Repolarize() if isinstance(event, Pump) else Wait(event.duration)]

    def sequence(self, trial: Trial) -> Sequence:
        """Everything between the recovery and the readout."""
        return Sequence(self.steps(trial.round), trial.rounds, self.steps(trial.before), self.steps(trial.after))

    def read(self, state: np.ndarray) -> np.ndarray:
        return self.system.readout @ self.system.populations(state)

    def run(self, player: Player, sequence: Sequence, state: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The polarizations after each round and at the end, one row each; and the final state."""
        state = player.run(sequence.before)(self.system.start(sequence.start) if state is None else state)
        rows = np.empty((0, len(self.system.molecule.spins)))
        if sequence.rounds:
            rows, state, *_ = repeat(
                player.run(sequence.round), state, sequence.rounds, self.read, steady=False, decay=Decay()
            )
        state = player.run(sequence.after)(state)
        return np.vstack([rows, self.read(state)]), state

    def mean(self, value: Callable[[Player], Any]) -> Any:
        """The mean over the members. The first goes alone, and fills the caches that the others share."""
        with serial_blas(self.system.size < 64):
            total = value(self.players[0])
            for first in range(1, len(self.players), 8):
                total = total + sum(parallel_map(value, self.players[first : first + 8]))
        return total / len(self.players)

    def response(self, value: Callable[[Player, np.ndarray], Any]) -> np.ndarray:
        """The slope of `value(player, state)` in the polarization of each spin of the state, one row each."""
        system = self.system
        mixed = system.start("mixed")
        probes = [(system.basis * row) @ system.basis.T / (row @ row * system.scale) for row in system.readout]
        values = self.mean(lambda player: np.array([value(player, mixed + probe) for probe in (0, *probes)]))
        return (values[1:] - values[0]) * system.scale


def _pulses(play: Play) -> list[Step]:
    """Rectangles of unequal length are cut where one starts or ends."""
    tones, length = play.tones, play.length
    if all(math.isclose(tone.duration, length, rel_tol=1e-9) for tone in tones.values()):
        return [Pulse(length, {i: Drive(t.waveform, t.peak, frequency=t.frequency) for i, t in tones.items()})]
    edges = sorted({side * tone.duration / 2 for tone in tones.values() for side in (-1, 1)})
    return [
        Pulse(end - start, {i: Drive(t.waveform, t.peak) for i, t in tones.items() if t.duration > abs(start + end)})
        for start, end in pairwise(edges)
    ]
