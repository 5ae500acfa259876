"""A spin system under one pulse, as the tables that the compiled loops run through."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from nmr_hbac.control.caching import per_system
from nmr_hbac.control.kernels.bases import Amplitudes, Basis, Operators, thinned
from nmr_hbac.control.kernels.couplings import (
    Pairs,
    Term,
    changes_z,
    secular_pairs,
    split,
    without_flip_flops,
    without_offsets,
)
from nmr_hbac.control.kernels.loops import Clock, Drift, Turns
from nmr_hbac.control.kernels.multiplets import generators, recursion
from nmr_hbac.control.kernels.passes import LARGEST_UNROLLED
from nmr_hbac.control.settings import KERNEL
from nmr_hbac.physics.operators import blocks, sealed
from nmr_hbac.physics.system import SpinSystem


class _Blocks(NamedTuple):
    """Equally large blocks of a generator in 1/s, which one pass applies."""

    offsets: np.ndarray
    bases: np.ndarray
    generators: np.ndarray


def _blocks_of(generator: sparse.csr_array, offsets: np.ndarray, bases: np.ndarray) -> Iterator[_Blocks]:
    """Those that are not zero."""
    used = np.diff(generator.indptr) > 0
    for size, alike in itertools.groupby(sorted((b for b in blocks(generator) if used[b].any()), key=len), len):
        indices = np.array(list(alike))
        entries, matrices = generator[indices.ravel()][:, indices.ravel()].tocoo(), np.zeros((indices.size, size))
        matrices[entries.row, entries.col % size] = entries.data
        yield _Blocks(offsets[indices], bases, matrices.reshape(-1, size, size))


def _work(passes: Iterable[_Blocks]) -> float:
    """Vector operations to apply them once."""
    return sum(30 + (8 + len(own.bases)) * (own.generators.size + own.offsets.size) for own in passes)


def _stacked(stack: np.ndarray, places: np.ndarray) -> np.ndarray:
    """These places in each of the states that begin at `stack`."""
    return np.add.outer(stack, np.sort(places, axis=None)).ravel()


def _table(rows: list, columns: int, kind: type = np.intp) -> np.ndarray:
    return np.array(rows, dtype=kind).reshape(-1, columns)


def _turns(basis: Basis, channels: dict[int, int], stack: np.ndarray) -> tuple[Turns, int, float]:
    """For these factors on these channels. Also the vectors that their matrices fill, and a gradient's work on one."""
    spins, passes, indices, ends, terms, weights, pairs, values = [], [], [], [(0, 0)], [], [], [], []  # type: ignore[var-annotated]
    used, work, basic = 0, 0.0, basis.basic_size
    for factor, channel in channels.items():
        (offsets, bases), multiplets = basis.places([factor]), basis.multiplets[factor]
        places, first_pass, first_entry = {}, len(passes), len(ends)
        for size in range(basic, max(map(len, multiplets)) + 1, 2):
            places[size], used = used, used + size**2
            for k, entry in enumerate(recursion(size) if size > basic else ()):
                terms += [(places[size - 2] + left, places[basic] + right) for left, right, _ in entry]
                weights += [weight for *_, weight in entry]
                ends.append((places[size] + k, len(terms)))
            if not (alike := [offsets[own] for own in multiplets if len(own) == size]):
                continue
            own, starts = alike[0] - alike[0][0], _stacked(stack, np.add.outer([one[0] for one in alike], bases))
            above = np.argwhere(np.triu(generators(size).any(axis=0))) if size > LARGEST_UNROLLED else np.zeros((0, 2))
            at, end = len(indices), len(indices) + size + len(starts)
            passes.append((size, 1, at, places[size], at + size, end, len(pairs), len(pairs) + len(above)))
            indices += [*own, *starts]
            pairs += [(own[i], own[j]) for i, j in above]
            values += [generators(size)[:, i, j] for i, j in above]
            work += 80 + (len(starts) + 1) * size * (3 * size + 4)
        spins.append((channel, places[basic], first_pass, len(passes), first_entry, len(ends)))
    turns = Turns(
        _table(spins, 6),
        basic,
        _table(passes, 8),
        np.array(indices, dtype=np.intp),
        _table(ends, 2),
        _table(terms, 2),
        np.array(weights, dtype=float),
        _table(pairs, 2),
        _table(values, 3, float),
    )
    return turns, used, work + 8 * len(terms) + 100 * len(spins)


class _Generators:
    """All that does not depend on a pulse's length. `channels` has the channel of each factor that is turned."""

    def __init__(
        self, system: SpinSystem, channels: dict[int, int], secular: Pairs, relaxing: bool, coherent: bool
    ) -> None:
        space, self._all = system.space, tuple(range(len(system.space.factors)))
        self.couplings = without_offsets(system, (site for k in channels for site in space.factors[k].sites))
        for one, other in secular:
            self.couplings = without_flip_flops(system, self.couplings, (one, other))
        self.basis: Basis = Amplitudes(space.factors)
        self.decay = sparse.csr_array((self.basis.size,) * 2)
        if relaxing:
            diagonal = [not coherent and k not in channels and self._keeps_z(system, k) for k in self._all]
            self.basis = Operators(space.factors, diagonal)
            self.decay = sealed(self.basis.real_map(system.relaxation))
        self._split = split(self.couplings, space.dims)
        self.clash = self._split.clash

    def _keeps_z(self, system: SpinSystem, factor: int) -> bool:
        """Whether populations are all that a factor needs while no field turns it."""
        sites = system.space.factors[factor].sites
        entangled = any(sites[0] in group and group != sites for group in system.equivalent_sites)
        covariant = system.spins[system.sites[sites[0]]].isotope in system.covariant
        return covariant and not entangled and not self.couplings[changes_z(system.space, factor)].any()

    def _passes(self, terms: Iterable[Term]) -> list[_Blocks]:
        basis = self.basis
        return [own for term in terms for own in _blocks_of(basis.generator(*term), *basis.places(term.factors))]

    @cached_property
    def whole(self) -> list[_Blocks]:
        """The couplings and relaxation as one generator."""
        generator = self.basis.generator(self._all, self.couplings) + self.decay
        return list(_blocks_of(generator, *self.basis.places(self._all)))

    @cached_property
    def apart(self) -> tuple[list[_Blocks], sparse.csr_array]:
        """The passes of the terms on one and two factors; and the generator of what is left, with relaxation."""
        terms, rest, _ = self._split
        if isinstance(self.basis, Operators):
            return self._passes(terms), sealed(self.decay + self.basis.generator(self._all, rest))
        # Amplitudes take all that is diagonal in one pass.
        moves = [Term(factors, matrix - np.diag(matrix.diagonal())) for factors, matrix in terms]
        phases = Term(self._all, np.diag(self.couplings.diagonal()))
        passes = self._passes([phases, *moves, Term(self._all, rest - np.diag(rest.diagonal()))])
        return min(self.whole, passes, key=_work), self.decay


@per_system
def _generators(system: SpinSystem, channels: tuple, secular: Pairs, relaxing: bool, coherent: bool) -> _Generators:
    return _Generators(system, dict(channels), secular, relaxing, coherent)


def _grouped(count: int, span: int) -> tuple[int, int, float]:
    """So many steps in groups of `span`, between two shorter ones: the first group's length and the number of groups.

    Whatever acts between the groups stands for a whole span each time. Last comes what that leaves to each edge.
    """
    inner = -(-count // span) - 1
    return (count - (inner - 1) * span) // 2, inner + 1, (count - inner * span) / 2


def _largest_rate(generator: sparse.csr_array) -> float:
    """A bound on how fast anything decays. The first column is the identity's, which only feeds the others."""
    return float(abs(generator).sum(axis=0)[1:].max(initial=0.0))


class Program:
    """For `steps` steps that last `step` each, with one drift in each `span` of them. A lane holds `depth` states.

    `turned` lists the factors that the fields rotate, and `work` counts a gradient's vector operations.
    """

    def __init__(
        self,
        system: SpinSystem,
        isotopes: tuple[str, ...],
        timing: tuple[float, int, int, int],
        resting: frozenset[int],
        relaxing: bool,
        coherent: bool = False,
        depth: int = 1,
    ) -> None:
        step, steps, substeps, span = timing
        driven = {site: row for row, isotope in enumerate(isotopes) for site in system.channels[isotope].sites}
        first_sites = (factor.sites[0] for factor in system.space.factors)
        channels = {k: driven[site] for k, site in enumerate(first_sites) if site in driven and site not in resting}
        self.turned, time = tuple(channels), step * span
        secular = secular_pairs(system, self.turned, resting, time)
        own = _generators(system, tuple(channels.items()), secular, relaxing, coherent)
        self.basis, stack = own.basis, own.basis.size * np.arange(depth)
        self.turns, self.matrix_room, turning = _turns(self.basis, channels, stack)

        # Factors are cheaper apart. But a spin that flips between two drifts averages its couplings away.
        passes, slow = own.apart
        fast = _largest_rate(slow) * time > KERNEL.drift_decay
        if fast or own.clash * (2 * math.pi * time) ** 2 > KERNEL.splitting_error:
            passes, slow = own.whole, sparse.csr_array(slow.shape)
        passes = [one._replace(bases=_stacked(stack, one.bases)) for one in passes]
        slow = sparse.csr_array(sparse.block_diag([slow] * depth))
        rates = slow.diagonal() if slow.nnz else np.zeros(0)
        links = thinned(slow - sparse.diags_array(slow.diagonal()), KERNEL.dropped / (step * steps)).tocsc().tocoo()
        drifting, relaxing_work = _work(passes), 2 * len(rates) + 5 * links.nnz
        every = 1
        if span > 1:
            cheap = math.ceil(relaxing_work / KERNEL.relaxation_share / (drifting + turning / 3))
            safe = KERNEL.sampled_decay / max(_largest_rate(slow) * time, 1e-300)
            every = max(1, int(min(cheap, safe, KERNEL.most_drifts_per_decay)))

        lead, rotations, edge = _grouped(steps, span)
        first, decays, _ = _grouped(rotations, every)
        interval = int(np.clip(KERNEL.undone_decay / max(_largest_rate(own.decay) * time, 1e-300), 1, rotations))
        self.clock = Clock(steps, substeps, span, lead, rotations, every, first, interval)
        # With a checkpoint at every rotation nothing is undone, and the inverse might overflow.
        ways = np.array([1.0, -1.0 * (interval > 1), 1.0])
        times = np.outer([every * time, (step * steps - (decays - 1) * every * time) / 2], ways)[..., None]
        self.drift = Drift(
            *_pass_tables(passes, np.outer([time, edge * step], ways[:2])),
            scales=np.exp(times * rates),
            links=np.array([links.row, links.col], dtype=np.intp),
            shares=times * links.data,
        )
        self.work = rotations * (turning + 3 * (drifting + relaxing_work / every))
        self.work += KERNEL.step_work * steps * len(channels)


def _pass_tables(passes: list[_Blocks], times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Drift`'s first three arrays, for the `times` (inner or edge, forward or inverse)."""
    rows, indices, matrices = [], [np.zeros(0, np.intp)], [np.zeros((2, 3, 0))]
    for offsets, bases, generator in passes:
        at, first = sum(map(len, indices)), sum(one.shape[2] for one in matrices)
        rows.append((offsets.shape[1], len(offsets), at, first, at + offsets.size, at + offsets.size + len(bases)))
        indices += [offsets.ravel(), bases]
        both = expm(np.multiply.outer(times, generator))
        matrices.append(np.concatenate([both, both[:, :1].swapaxes(3, 4)], axis=1).reshape(2, 3, -1))
    return _table(rows, 6), np.concatenate(indices), np.concatenate(matrices, axis=2)


program = per_system(Program)
