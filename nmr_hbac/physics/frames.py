"""Frames in a system's eigenbasis: that of RF at an absolute frequency, and that of a very long wait."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nmr_hbac.errors import InputError
from nmr_hbac.physics.operators import adjoint, narrowed, sealed
from nmr_hbac.physics.system import SpinSystem


@dataclass(frozen=True, eq=False, repr=False)
class FrameSystem(SpinSystem):
    """A system in its eigenbasis, with a diagonal drift, and without the relaxation that oscillates in its frame."""

    kept: sparse.csr_array
    mean_z: np.ndarray
    """Each site's ⟨Z⟩ in each eigenstate, by which an offset moves it."""

    dissipator = property(lambda self: self.kept)  # type: ignore[assignment]
    z = property(lambda self: self.mean_z)  # type: ignore[assignment]
    covariant = property(lambda self: frozenset(self.channels))  # type: ignore[assignment]


def _in_eigenbasis(system: SpinSystem) -> FrameSystem:
    if "eigenbasis" not in system.cache:
        vectors = system.eigenbasis
        change = sparse.kron(sparse.csr_array(vectors), sparse.csr_array(vectors.conj()), format="csr")
        values = {field.name: getattr(system, field.name) for field in fields(SpinSystem)}
        values |= {"drift": np.diag(system.energies), "source": adjoint(vectors) @ system.source @ vectors}
        values |= {"channels": {}, "jumps": ()}
        system.cache["eigenbasis"] = FrameSystem(
            **values,
            kept=sealed(change.conj().T @ system.dissipator @ change),
            mean_z=system.z @ np.abs(vectors) ** 2,
        )
    return system.cache["eigenbasis"]


def _secular(frame: FrameSystem, labels: np.ndarray) -> FrameSystem:
    """With relaxation only between the elements of a state that have equal labels."""
    matrix, flat = frame.kept.tocoo(copy=True), labels.ravel()
    matrix.data *= flat[matrix.row] == flat[matrix.col]
    matrix.eliminate_zeros()
    return replace(frame, kept=sealed(narrowed(matrix.tocsr())), source=frame.source * (labels == labels[0, 0]))


def _clusters(frame: FrameSystem, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Each element's frequency, and a label that changes wherever the next frequency is over `gap` Hz away."""
    energies = frame.drift.diagonal()
    frequencies = np.subtract.outer(energies, energies)
    rising = np.sort(frequencies, axis=None)
    return frequencies, np.searchsorted(rising[1:][np.diff(rising) > gap], frequencies, side="right")


def _fastest_exchange(frame: FrameSystem) -> float:
    """In 1/s, the fastest that relaxation turns one element of a state into another."""
    return float(abs(sparse.triu(frame.kept, 1)).max())


def _quanta(energies: np.ndarray, moments: np.ndarray, frequency: float) -> np.ndarray:
    """How many quanta lead from a nucleus's first level to each other, along the lines that a drive moves most."""
    gaps, quanta = energies - energies[:, None], np.append(0.0, np.full(len(energies) - 1, np.nan))
    effects = (moments + 1e-9) / (np.abs(np.abs(gaps) - frequency) + 1)
    while (unknown := np.isnan(quanta)).any():
        start, end = np.unravel_index((effects * np.outer(~unknown, unknown)).argmax(), gaps.shape)
        quanta[end] = quanta[start] + (1 if gaps[start, end] >= 0 else -1)
    return quanta


def drive_frame(system: SpinSystem, isotope: str, frequency: float) -> FrameSystem:
    """Where the drive 2ν₁ cos(2πft − φ) X is the field ν₁ exp(iφ) on an ordinary channel.

    That is a rotating-wave approximation on each line. The channel's Z falls by one with each quantum absorbed, and
    the drift becomes diag(energies + f Z).
    """
    if ("frame", isotope, frequency) not in system.cache:
        if not system.is_secular:
            raise InputError(
                f"{system.name}: RF at an absolute frequency on {isotope} would make the molecule's own terms "
                "time-dependent, because they fix a carrier. Leave out those terms, or the RF."
            )
        channel, vectors = system.channels[isotope], system.eigenbasis
        x, z = adjoint(vectors) @ channel.x @ vectors, np.zeros(system.size)
        index = np.arange(system.size).reshape(system.dims)
        for site in channel.sites:
            for levels in np.moveaxis(index, site, -1).reshape(-1, system.dims[site]):
                z[levels] -= _quanta(system.energies[levels], np.abs(x[np.ix_(levels, levels)]), frequency)
        orders = np.subtract.outer(z, z)
        system.cache["frame", isotope, frequency] = replace(
            _secular(_in_eigenbasis(system), orders),
            drift=np.diag(system.energies + frequency * z),
            channels={isotope: replace(channel, x=x * (np.abs(orders) == 1), z=z, rotating=True)},
        )
    return system.cache["frame", isotope, frequency]


def smoothed(frame: FrameSystem, field: float, error: float) -> FrameSystem:
    """A drive's frame without the relaxation that oscillates too fast to move a state by the share `error`.

    What oscillates not far above the nutation in this largest `field` stays, since the drive may bring it to rest.
    """
    if ("smoothed", field) not in frame.cache:
        nutation = 2 * field * max(np.abs(channel.x).max() for channel in frame.channels.values())
        gap = max(_fastest_exchange(frame) / (2 * np.pi * error), 20 * nutation)
        frame.cache["smoothed", field] = _secular(frame, _clusters(frame, gap)[1])
    return frame.cache["smoothed", field]


class SlowFrame(NamedTuple):
    """Each element of a state in the eigenbasis turns at its `frequencies`, and `generator` does the slow rest."""

    system: FrameSystem
    frequencies: np.ndarray
    generator: sparse.csr_array


def slow_frame(system: SpinSystem, time: float) -> SlowFrame:
    """For a wait of so many cycles that an exponential of the whole Liouvillian would lose its digits.

    Elements of far different frequencies are taken apart, which changes a rate by the square of rate/difference.
    """
    if ("slow frame", time) not in system.cache:
        frame = _in_eigenbasis(system)
        rate = _fastest_exchange(frame)
        # Apart, elements err by rate/difference. Together, they err by the rounding of difference × time.
        frequencies, labels = _clusters(frame, max(1e6 / time, min(1e6 * rate, 1e9 / time), 100 * rate))
        means = (np.bincount(labels.ravel(), frequencies.ravel()) / np.bincount(labels.ravel()))[labels]
        means, frame = (means - means.T) / 2, _secular(frame, labels)
        generator = frame.relaxation + sparse.diags_array(-2j * np.pi * (frequencies - means).ravel())
        system.cache["slow frame", time] = SlowFrame(frame, means, sealed(generator))
    return system.cache["slow frame", time]
