"""A shaped pulse with relaxation: exact unitary pieces, with the dissipator applied at Gauss-Lobatto points between.

The number of points rises until a probe state no longer changes. A Hermitian ρ travels as the real matrix Re ρ + Im ρ.
The fast kernel takes real systems that commute with the RF phase: with its phase turned away a slice's Hamiltonian is
real too, so a piece costs four real matrix products. The general kernel takes the rest, with complex unitaries.
Both work block by block, where the Hamiltonian, the relaxation and the state leave sets of levels apart.
"""

import itertools
import math
import threading
import weakref
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nmr_hbac.dynamics.fields import Fields, chained, joined_levels
from nmr_hbac.dynamics.rounds import as_state
from nmr_hbac.errors import InputError
from nmr_hbac.physics.operators import blocks, sealed
from nmr_hbac.physics.sample import Member
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.runtime.compiled import compiled
from nmr_hbac.runtime.jobs import map_jobs

# Of one pulse. Errors add up over the rounds, so small systems, which can afford it, get a margin.
_TOLERANCE = 1e-6
_SMALL_TOLERANCE, _SMALL = 2e-7, 16
# Of all the relaxation within a pulse: many pulses that each relax a little must add up to the right decay.
_RELATIVE_TOLERANCE = 1e-4
# The rounding error of one piece, or of one radian of precession.
_ROUNDING = 1e-14
_NEGLIGIBLE = 1e-15
# Of diagonalized slices, for all the living pulses that one thread has made.
_KEPT_BYTES = 650e6
_BATCHES_AT_ONCE = 4
_MAX_PIECES = 5e7

_local = threading.local()


@compiled
def _turn(source: np.ndarray, cos: np.ndarray, sin: np.ndarray, target: np.ndarray) -> None:
    """R ρ R† for the diagonal R = cos − i sin."""
    size = len(source)
    for i in range(size):
        for j in range(size):
            target[i, j] = source[j, i]
    for i in range(size):
        own_cos, own_sin = cos[i], sin[i]
        for j in range(size):
            real, imaginary = own_cos * cos[j] + own_sin * sin[j], own_sin * cos[j] - own_cos * sin[j]
            target[i, j] = real * source[i, j] - imaginary * target[i, j]


@compiled
def _relax(state: np.ndarray, matrix: tuple, time: float, terms: int, old: np.ndarray, new: np.ndarray) -> None:
    """So many terms of the series of exp(matrix × time), by Horner's rule."""
    diagonal, values, rows, columns = matrix
    for order in range(terms, 0, -1):
        source, target = state if order == terms else old, state if order == 1 else old
        for i in range(len(state)):
            new[i] = diagonal[i] * source[i]
        for entry in range(len(values)):
            new[rows[entry]] += values[entry] * source[columns[entry]]
        share = time / order
        for i in range(len(state)):
            new[i] = state[i] + share * new[i]
        for i in range(len(state)):
            target[i] = new[i]


@compiled
def _product(left: np.ndarray, right: np.ndarray, result: np.ndarray) -> None:
    """BLAS takes a lock in each call, which for three qubits makes two threads slower than one."""
    size = len(left)
    if size > 8:
        np.dot(left, right, result)
    elif size == 8:
        for i in range(8):
            for j in range(8):
                total = 0.0
                for k in range(8):
                    total += left[i, k] * right[k, j]
                result[i, j] = total
    else:
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += left[i, k] * right[k, j]
                result[i, j] = total


@compiled
def _play_real(
    state: np.ndarray,
    sizes: np.ndarray,
    slices: tuple,
    steps: np.ndarray,
    gaps: np.ndarray,
    weights: np.ndarray,
    matrix: tuple,
    terms: int,
) -> None:
    """The `state`, and the eigenvectors of each slice, are blocks of these `sizes`, one after the other.

    The state may go on past its blocks, with tallies that only `matrix` changes.
    """
    energies, vectors, angles = slices
    count, levels = angles.shape
    first, second = np.empty_like(state), np.empty_like(state)
    cos, sin = np.empty(levels), np.empty(levels)
    for index in range(count + 1):
        # The dissipator commutes with the turn, so one application serves the end of a slice and the next one's start.
        edge = (steps[index - 1] if index else 0.0) + (steps[index] if index < count else 0.0)
        _relax(state, matrix, weights[0] * edge, terms, first, second)
        for i in range(levels):
            angle = (angles[index - 1, i] if index else 0.0) - (angles[index, i] if index < count else 0.0)
            cos[i], sin[i] = math.cos(angle), math.sin(angle)
        level = at = 0
        for size in sizes:
            shape, end = (size, size), at + size * size
            _turn(state[at:end].reshape(shape), cos[level:], sin[level:], first[at:end].reshape(shape))
            level, at = level + size, end
        for i in range(at):
            state[i] = first[i]
        for piece in range(len(gaps) if index < count else 0):
            if piece:
                _relax(state, matrix, weights[piece] * steps[index], terms, first, second)
            if not piece or gaps[piece] != gaps[piece - 1]:
                for i in range(levels):
                    angle = 2 * math.pi * energies[index, i] * gaps[piece] * steps[index]
                    cos[i], sin[i] = math.cos(angle), math.sin(angle)
            level = at = 0
            for size in sizes:
                shape, end = (size, size), at + size * size
                own, basis = state[at:end].reshape(shape), vectors[index, at:end].reshape(shape)
                one, other = first[at:end].reshape(shape), second[at:end].reshape(shape)
                _product(basis.T, own, one)
                _product(one, basis, own)
                _turn(own, cos[level:], sin[level:], other)
                _product(basis, other, one)
                _product(one, basis.T, own)
                level, at = level + size, end


@compiled
def _play_general(
    state: np.ndarray,
    sizes: np.ndarray,
    slices: tuple,
    steps: np.ndarray,
    gaps: np.ndarray,
    weights: np.ndarray,
    matrix: tuple,
    terms: int,
) -> None:
    energies, vectors, angles = slices
    one, other = np.empty_like(state), np.empty_like(state)
    for index in range(len(steps)):
        phases = np.exp(-1j * angles[index])
        for piece in range(len(gaps)):
            earlier = steps[index - 1] if index and not piece else 0.0
            _relax(state, matrix, weights[piece] * (earlier + steps[index]), terms, one, other)
            turns = np.exp(-2j * math.pi * energies[index] * gaps[piece] * steps[index])
            level = at = 0
            for size in sizes:
                shape, end = (size, size), at + size * size
                own = state[at:end].reshape(shape)
                columns = phases[level : level + size].reshape(-1, 1) * vectors[index, at:end].reshape(shape)
                turn = (columns * turns[level : level + size]) @ columns.conj().T
                turned = turn @ (own + 0j) @ turn.conj().T
                own[:] = turned.real - turned.imag.T
                level, at = level + size, end
    _relax(state, matrix, weights[0] * steps[-1], terms, one, other)


@cache
def _rule(level: int) -> tuple[np.ndarray, np.ndarray]:
    """The gaps between the points in a slice of length 1, and the weight of the point before each gap."""
    order, repeats = min(level, 4), 2 ** max(level - 4, 0)
    legendre = np.polynomial.Legendre.basis(order)
    points = np.concatenate([[-1.0], np.sort(legendre.deriv().roots().real), [1.0]])
    weights = np.tile(1 / (order * (order + 1) * legendre(points[:-1]) ** 2), repeats) / repeats
    weights[order::order] *= 2
    return np.tile(np.diff(points) / 2, repeats) / repeats, weights


def _felt_relaxation(system: SpinSystem, negligible: float) -> sparse.csr_array:
    """The relaxation as a real map of Re ρ + Im ρ, less entries that add up to a `negligible` rate in their column.

    Between eigenstates it has very many tiny entries. Those that reach a population stay, and with them the trace.
    """
    if ("felt relaxation", negligible) not in system.cache:
        matrix, size = system.relaxation, system.size
        if np.iscomplexobj(matrix):
            # On Re ρ + Im ρ, a superoperator M is Re M, plus Im M after a transposition.
            matrix = sealed(matrix.real + matrix.imag[:, np.arange(size**2).reshape(size, -1).T.ravel()])
        entries = matrix.tocoo(copy=True)
        sizes = np.where(entries.row % (size + 1) == 0, np.inf, np.abs(entries.data))
        for least in negligible / 3.0 ** np.arange(8):
            if np.bincount(entries.col, np.where(sizes < least, sizes, 0) ** 2).max(initial=0) <= negligible**2:
                entries.data[sizes < least] = 0
                break
        entries.eliminate_zeros()
        system.cache["felt relaxation", negligible] = sealed(entries)
    return system.cache["felt relaxation", negligible]


class _Blocks(NamedTuple):
    """Sets of levels between which a state gains no coherence. Only the matrix elements within them are carried."""

    levels: list[np.ndarray]
    elements: np.ndarray
    """Their places in the flattened matrix, block after block."""
    within: np.ndarray
    """True at these places."""
    relaxation: tuple[np.ndarray, ...]
    """Among the elements: its diagonal, and the values, rows and columns of the rest."""


def _blocks_of(joined: np.ndarray, relaxation: sparse.csr_array) -> _Blocks:
    """The smallest that hold the `joined` pairs of levels, and all coherences that relaxation makes of those."""
    size = len(joined)
    while True:
        levels = blocks(sparse.csr_array(joined))
        elements = np.concatenate([(size * own[:, None] + own).ravel() for own in levels])
        within = np.isin(np.arange(size**2), elements)
        joined = (within | (abs(relaxation) @ within > 0)).reshape(size, size)
        if joined.sum() == len(elements):
            break
    part = relaxation[elements][:, elements]
    rest = part.tocoo()
    # Diagonal by diagonal, no addition waits for the one before it.
    order = np.lexsort((rest.row, rest.col - rest.row))
    order = order[rest.row[order] != rest.col[order]]
    entries = rest.data[order], rest.row[order].astype(np.uint32), rest.col[order].astype(np.uint32)
    return _Blocks(levels, elements, joined, (part.diagonal(), *entries))


def _with_tallies(relaxation: tuple[np.ndarray, ...], rates: np.ndarray) -> tuple[np.ndarray, ...]:
    """With a further element for each row of `rates`, which grows at that rate and acts on nothing."""
    (diagonal, *entries), (rows, columns) = relaxation, np.nonzero(rates)
    further = rates[rows, columns], rows + len(diagonal), columns
    joined = (np.append(old, new.astype(old.dtype)) for old, new in zip(entries, further, strict=True))
    return np.pad(diagonal, (0, len(rates))), *joined


class SlicedPulse:
    """The map of one pulse for one member of the sample. A `tolerance` replaces the usual, stricter one.

    It diagonalizes the slices once and keeps as many as fit in memory, unless it is to be applied just `once`.
    """

    def __init__(
        self,
        system: SpinSystem,
        played: Fields,
        member: Member,
        level: int | None = None,
        *,
        tolerance: float = 0.0,
        once: bool = False,
    ) -> None:
        self._system, self._played, self._member, self._once = system, played, member, once
        self._real = system.is_real and set(played.channels) <= system.covariant
        if "fastest relaxation" not in system.cache:
            dissipator = abs(system.dissipator)
            system.cache["fastest relaxation"] = max(2 * dissipator.diagonal().max(), dissipator.sum(axis=1).max())
        self._rate = float(system.cache["fastest relaxation"])
        self._loosest = tolerance or (_SMALL_TOLERANCE if system.size <= _SMALL else _TOLERANCE)
        self._tolerance = tolerance or min(self._loosest, _RELATIVE_TOLERANCE * self._rate * float(played.steps.sum()))
        self._tolerance *= system.least_signal
        negligible = min(_TOLERANCE / float(played.steps.sum()), 0.1 * _RELATIVE_TOLERANCE * self._rate)
        self._negligible = negligible * system.least_signal
        self._blocks = self._holding(joined_levels(system, played.channels))
        self._kept: list[tuple] = []
        self._neighbours: weakref.WeakSet[SlicedPulse] = vars(_local).setdefault("pulses", weakref.WeakSet())
        self._neighbours.add(self)
        self.level = level or self._converged_level()

    def __call__(self, state: np.ndarray) -> np.ndarray:
        return as_state(self._propagate(state.real + state.imag, self.level))

    def with_relaxed_change(self, state: np.ndarray, observables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state after the pulse, and ∫ Tr(O R[ρ]) dt for observables O that commute with the RF phases."""
        rows = (observables.real + observables.imag).reshape(len(observables), -1)
        rates = rows @ _felt_relaxation(self._system, self._negligible)
        result = self._propagate(state.real + state.imag, self.level, rates)
        return as_state(result[: state.size]), result[state.size :]

    def unitary(self) -> np.ndarray:
        """The propagator without relaxation, from the same diagonalizations."""
        total = np.eye(self._system.size, dtype=complex)
        for part, (energies, vectors, angles) in zip(self._played.batches(self._system), self._slices(), strict=True):
            level = at = 0
            for levels in self._blocks.levels:
                size, steps = len(levels), self._played.steps[part]
                own, basis = slice(level, level + size), vectors[:, at : at + size**2].reshape(-1, size, size)
                total[levels] = chained(energies[:, own], basis, angles[:, own], steps) @ total[levels]
                level, at = level + size, at + size**2
        return total

    def _holding(self, joined: np.ndarray) -> _Blocks:
        cache, key = self._system.cache, ("blocks", self._negligible, np.packbits(joined).tobytes())
        if key not in cache:
            cache[key] = _blocks_of(joined, _felt_relaxation(self._system, self._negligible))
        return cache[key]

    def _propagate(self, real: np.ndarray, level: int, rates: np.ndarray | None = None) -> np.ndarray:
        """Re ρ + Im ρ after the pulse, flattened, from that before it. Blocks grow to hold the state's coherences.

        The integral over the pulse of each row of `rates` times that vector follows it.
        """
        if (beyond := (np.abs(real) > _NEGLIGIBLE) & ~self._blocks.within).any():
            self._blocks, self._kept = self._holding(self._blocks.within | beyond), []
        gaps, weights = _rule(level)
        steps, (levels, elements, _, relaxation) = self._played.steps, self._blocks
        # The series for relaxation is cut by its longest application. That at a slice's edge has twice its weight.
        small, terms = self._rate * steps.max() * max(weights.max(), 2 * weights[0]), 1
        while small ** (terms + 1) / math.factorial(terms + 1) * len(steps) * len(gaps) > self._tolerance / 3:
            terms += 1
        play, state = _play_real if self._real else _play_general, real.ravel()[elements]
        sizes, result = np.array([len(own) for own in levels]), np.zeros(real.size)
        if rates is not None:
            state, relaxation = np.pad(state, (0, len(rates))), _with_tallies(relaxation, rates[:, elements])
        for part, slices in zip(self._played.batches(self._system), self._slices(), strict=True):
            play(state, sizes, slices, steps[part], gaps, weights, relaxation, terms)
        result[elements] = state[: len(elements)]
        return np.append(result, state[len(elements) :])

    def _slices(self) -> Iterator[tuple]:
        """For each batch of slices, their energies, eigenvectors and angles."""
        batches = self._played.batches(self._system)
        if not self._kept and not self._once:
            room = _KEPT_BYTES - sum(vectors.nbytes for pulse in self._neighbours for _, vectors, _ in pulse._kept)
            each = len(self._played.steps[batches[0]]) * len(self._blocks.elements) * (8 if self._real else 16)
            self._kept = map_jobs(self._diagonalized, batches[: max(0, int(room / each))])
        yield from self._kept
        for first in range(len(self._kept), len(batches), _BATCHES_AT_ONCE):
            yield from map_jobs(self._diagonalized, batches[first : first + _BATCHES_AT_ONCE])

    def _diagonalized(self, part: slice) -> tuple:
        system, played, levels = self._system, self._played, self._blocks.levels
        found = [np.linalg.eigh(played.hamiltonians(system, self._member, part, own)) for own in levels]
        vectors = np.hstack([own.eigenvectors.reshape(len(own.eigenvectors), -1) for own in found])
        angles = np.ascontiguousarray(played.angles(system, part)[:, np.concatenate(levels)])
        return np.hstack([own.eigenvalues for own in found]), np.ascontiguousarray(vectors), angles

    def _converged_level(self) -> int:
        size, random = self._system.size, np.random.default_rng(0)
        probe = np.diag(random.normal(size=size)) + random.normal(size=(size, size)) / size
        # The probe has every coherence that other pulses could make, but this pulse may never meet them.
        own, wide = self._blocks, self._holding(joined_levels(self._system, self._system.channels))
        probe = probe * wide.within - np.eye(size) * probe.trace() / size
        probe = np.eye(size) / size + probe / np.linalg.norm(probe) / math.sqrt(size)
        self._blocks = wide
        level = self._level_for(probe)
        if len(own.elements) < len(wide.elements):
            self._blocks, self._kept = own, []
        return level

    def _level_for(self, probe: np.ndarray) -> int:
        steps = self._played.steps
        radians = 2 * math.pi * float(np.abs(next(self._slices())[0]).max() * steps.sum())

        def played(level: int) -> np.ndarray | None:
            gaps, affordable = _rule(level)[0], len(steps) * 2 ** (level - 2) <= _MAX_PIECES
            return self._propagate(probe, level) if affordable and self._rate * steps.max() * gaps.max() < 0.5 else None

        # The first three are always needed. The costliest starts first.
        first, results = map_jobs(played, (3, 2, 1))[::-1], dict[int, np.ndarray]()
        for level in itertools.count(1):
            if len(steps) * 2 ** (level - 2) > _MAX_PIECES:
                break
            if (result := first[level - 1] if level <= len(first) else played(level)) is not None:
                pieces = len(steps) * len(_rule(level)[0])
                tolerance = min(max(self._tolerance, _ROUNDING * (pieces + radians)), self._loosest)
                # The points of levels 1 and 2 can all fall on whole turns and agree by chance, so level 3 judges both.
                for earlier, found in results.items() if level > 2 else ():
                    if np.linalg.norm(result - found) < tolerance:
                        return earlier
                results = (results if level == 2 else {}) | {level: result}
        raise InputError(self._why_too_many_steps())

    def _why_too_many_steps(self) -> str:
        duration, spins = float(self._played.steps.sum()), self._system.lifetimes
        problem = f"A pulse of {duration:g} s needs more than {_MAX_PIECES:g} steps to simulate"
        if self._rate * duration < _MAX_PIECES / 100:
            return f"{problem}. Check the unit of its duration, or use a saturate step."
        time, name = min((min(spin.t1, spin.t2), name) for name, spin in spins.items())
        return (
            f"{problem}, because spins.{name} relaxes in {time:g} s. Check the units of both, or use a saturate step. "
            "A spin that flips so fast averages its couplings away, and can be left out."
        )
