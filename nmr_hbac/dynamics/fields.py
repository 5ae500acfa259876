"""The field that the spins feel during a shaped pulse, slice by slice."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nmr_hbac.errors import InputError
from nmr_hbac.model.resonator import Resonator
from nmr_hbac.model.steps import Pulse
from nmr_hbac.model.waveform import MAX_SLICES
from nmr_hbac.physics.operators import adjoint, blocks
from nmr_hbac.physics.sample import NOMINAL, Member
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.physics.transitions import transition_table
from nmr_hbac.runtime.jobs import map_jobs

_SAMPLES_PER_CYCLE = 25
_SILENT = 1e-4
_BATCH_ENTRIES = 2**19


@dataclass(frozen=True)
class Fields:
    """The length of each slice, and on each channel its nutation frequency x + iy in Hz."""

    steps: np.ndarray
    channels: dict[str, np.ndarray]

    @property
    def edges(self) -> np.ndarray:
        """The times at which the slices begin, and at which the last ends."""
        return np.append(0, np.cumsum(self.steps))

    def hamiltonians(self, system: SpinSystem, member: Member, part: slice, levels: np.ndarray) -> np.ndarray:
        """Each slice's Hamiltonian in Hz is R H R†, with R of its `angles`. These are the H, among these `levels`."""
        block = np.ix_(levels, levels)
        terms = [system.drift[block] + np.diag(member.level_shifts(system)[levels])]
        weights = [np.ones(len(self.steps[part]))]
        for isotope, values in self.channels.items():
            channel, field = system.channels[isotope], member.b1.get(isotope, 1.0) * values[part]
            if isotope in system.covariant:
                terms.append(channel.x[block])
                weights.append(member.b1.get(isotope, 1.0) * np.abs(values[part]))
            else:
                terms += [channel.x[block], channel.y[block]]
                weights += [field.real, field.imag]
        return np.tensordot(np.transpose(weights), terms, 1)

    def angles(self, system: SpinSystem, part: slice) -> np.ndarray:
        """Of the diagonal R = exp(−i angle) in each slice: (slice, level).

        R carries the RF phase of each channel that commutes with the drift, so that a real system's H stays real.
        """
        angles = np.zeros((len(self.steps[part]), system.size))
        for isotope, values in self.channels.items():
            if isotope in system.covariant:
                angles += np.outer(np.angle(values[part]), system.channels[isotope].z)
        return angles

    def divided(self, count: int) -> list["Fields"]:
        """In so many parts of equal length, one after the other."""
        edges = self.edges
        cuts, parts = np.linspace(0, edges[-1], count + 1), []
        for start, end in itertools.pairwise(cuts):
            first, last = np.searchsorted(edges, [start + 1e-10 * edges[-1], end - 1e-10 * edges[-1]])
            steps = np.diff([start, *edges[first:last], end])
            parts.append(Fields(steps, {isotope: own[first - 1 : last] for isotope, own in self.channels.items()}))
        return parts

    def batches(self, system: SpinSystem) -> list[slice]:
        length = max(1, _BATCH_ENTRIES // system.size**2)
        return [slice(start, start + length) for start in range(0, len(self.steps), length)]


def joined_levels(system: SpinSystem, isotopes: Iterable[str]) -> np.ndarray:
    """True for the pairs of levels that the drift, or a field on these channels, connects directly."""
    return np.any([system.drift, *(system.channels[isotope].x for isotope in isotopes)], axis=0)


def fields(system: SpinSystem, pulse: Pulse, resonators: Mapping[str, Resonator]) -> Fields:
    """Channels with different numbers of slices are cut at the edges of all. A resonator adds its ring-down."""
    pieces = {}
    for isotope, drive in pulse.shapes.items():
        values, step = drive.field, pulse.duration / len(drive.waveform)
        if (resonator := resonators.get(isotope)) and not pulse.frequency:
            values, step = _filtered(system, isotope, resonator, values, step)
        pieces[isotope] = values, step
    edges = _union(np.arange(len(values) + 1) * step for values, step in pieces.values())
    middles = (edges[1:] + edges[:-1]) / 2
    channels = {
        isotope: np.append(values, 0)[np.minimum(middles // step, len(values)).astype(int)]
        for isotope, (values, step) in pieces.items()
    }
    return Fields(np.diff(edges), channels)


def overlaid(parts: list[tuple[float, Fields]]) -> Fields:
    """The sum of fields that start at these times, as when a pulse begins while the last still rings."""
    grids = [start + played.edges for start, played in parts]
    edges = _union(grids)
    channels: dict[str, np.ndarray] = {}
    for grid, (_, played) in zip(grids, parts, strict=True):
        index = np.searchsorted(grid, (edges[1:] + edges[:-1]) / 2)
        for isotope, values in played.channels.items():
            channels[isotope] = channels.get(isotope, 0) + np.pad(values, 1)[index]
    return Fields(np.diff(edges), channels)


def _union(grids: Iterable[np.ndarray]) -> np.ndarray:
    edges = np.unique(np.concatenate(list(grids)))
    return edges[np.append(True, np.diff(edges) > 1e-10 * edges[-1])]


def _filtered(
    system: SpinSystem, isotope: str, resonator: Resonator, values: np.ndarray, step: float
) -> tuple[np.ndarray, float]:
    carrier, reach = system.channels[isotope].frequency, np.abs(transition_table(system, isotope).driven().offset).max()
    fastest = min(resonator.bandwidth(carrier), 1 / step) / 2 + reach
    parts = math.ceil(step * fastest * _SAMPLES_PER_CYCLE)
    if (len(values) + resonator.ring_down(carrier) / step) * parts > MAX_SLICES:
        raise InputError(
            f"resonators.{isotope}: the pulse and its ring-down need more than {MAX_SLICES} steps. "
            "Check Q and the duration."
        )
    felt = convolve(np.repeat(values, parts), resonator.taps(carrier, step / parts))
    loud = np.flatnonzero(np.abs(felt) > _SILENT * np.abs(felt).max())
    return felt[: max(len(values) * parts, loud.max(initial=0) + 1)], step / parts


def convolve(signal: np.ndarray, taps: np.ndarray) -> np.ndarray:
    length = len(signal) + len(taps) - 1
    padded = 2 ** math.ceil(math.log2(length))
    return np.fft.ifft(np.fft.fft(signal, padded) * np.fft.fft(taps, padded))[:length]


def chained(energies: np.ndarray, vectors: np.ndarray, angles: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The propagator of slices of these lengths, from the eigensystems of their `hamiltonians` and their `angles`."""
    vectors = np.exp(-1j * angles)[:, :, None] * vectors
    factors = vectors * np.exp(-2j * np.pi * energies * steps[:, None])[:, None, :] @ adjoint(vectors)
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
    return factors[0]


def unitary(system: SpinSystem, played: Fields, member: Member = NOMINAL) -> np.ndarray:
    """The exact propagator of a pulse without relaxation, in the product basis."""
    total, apart = np.eye(system.size, dtype=complex), blocks(sparse.csr_array(joined_levels(system, played.channels)))

    def of_batch(part: slice) -> np.ndarray:
        result, angles = np.zeros_like(total), played.angles(system, part)
        for levels in apart:
            energies, vectors = np.linalg.eigh(played.hamiltonians(system, member, part, levels))
            result[np.ix_(levels, levels)] = chained(energies, vectors, angles[:, levels], played.steps[part])
        return result

    for factor in map_jobs(of_batch, played.batches(system)):
        total = factor @ total
    return total
