"""How finely a kernel follows a pulse. It starts as coarse as the rates allow, and is refined by measured errors."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from nmr_hbac.control.caching import per_system
from nmr_hbac.control.kernels.couplings import changes_z, like_pairs
from nmr_hbac.control.settings import KERNEL
from nmr_hbac.control.training import TrainingEnsemble
from nmr_hbac.errors import InputError
from nmr_hbac.model.units import TIME
from nmr_hbac.physics.system import SpinSystem


class PulseOutline(Protocol):
    """What is known of a pulse before its waveform, as a `Parametrization` has it."""

    system: SpinSystem
    isotopes: list[str]
    limits: np.ndarray
    duration: float
    slices: int
    slice_time: float
    spins: list[str]


class Resolution(NamedTuple):
    """The least that is asked of a kernel. The default asks nothing."""

    substeps: int = 1
    """Steps in a slice."""
    span: float = math.inf
    """Steps from one drift to the next."""
    resting: frozenset[int] | None = None
    """The only sites that may be taken to stay along z. None allows any."""

    def finer(self, factor: float) -> "Resolution":
        """With about so many times the drifts."""
        if self.span > 1:
            return self._replace(span=max(1, min(self.span - 1, round(self.span / factor))))
        return self._replace(substeps=math.ceil(self.substeps * factor))


COARSEST, EVERY_STEP = Resolution(), Resolution(1, 1, frozenset())


@per_system
def _coupling_rate(system: SpinSystem, isotopes: tuple[str, ...]) -> float:
    """In Hz, how fast the drift without the offsets moves or mixes the driven lines."""
    channels = [system.channels[isotope] for isotope in isotopes]
    driven = [site for channel in channels for site in channel.sites]
    diagonal = system.drift.diagonal().real + system.heights[driven] @ system.z[driven]
    moving = np.abs(np.subtract.outer(diagonal, diagonal))[sum(channel.x for channel in channels) != 0].max()
    rest = system.drift - np.diag(system.drift.diagonal())
    mixing = max(np.abs(rest @ axis - axis @ rest).max() / np.abs(axis).max() for c in channels for axis in (c.x, c.y))
    return max(moving, mixing)


@per_system
def _shortest_lifetime(system: SpinSystem, isotopes: tuple[str, ...]) -> tuple[float, str, str]:
    """Of the driven spins, in s, with what causes it and what to check. Other relaxation commutes with the fields."""
    time, name = min((min(s.t1, s.t2), name) for name, s in system.spins.items() if s.isotope in isotopes)
    axes = [axis.ravel() for isotope in isotopes for axis in (system.channels[isotope].x, system.channels[isotope].y)]
    rate = max(np.abs(axis.conj() @ system.dissipator).max() / np.abs(axis).max() for axis in axes)
    # The stated times give about this rate, unless further jump operators are at work.
    if rate > 2 / time:
        return 1 / rate, "collapse_operators: a spin", "their rates"
    return time, f"spins.{name}", "its T1 and T2"


@per_system
def _strong_pairs(system: SpinSystem) -> dict[tuple[int, int], float]:
    """Those of the `like_pairs` whose flip-flop is not small beside the difference of their shifts."""

    def coupling(one: int, other: int) -> float:
        return 2 * np.abs(system.drift[changes_z(system.space, one) & changes_z(system.space, other)]).max()

    return {pair: gap for pair, gap in like_pairs(system).items() if coupling(*pair) > KERNEL.weak_mixing * gap}


@per_system
def _weakly_mixed(system: SpinSystem) -> frozenset[int]:
    """The sites that have a rotating frame, and whose Z only weak flip-flops change."""
    space, weak, sites = system.space, like_pairs(system).keys() - _strong_pairs(system), list[int]()
    for k, factor in enumerate(space.factors):
        isotope, moves = system.spins[system.sites[factor.sites[0]]].isotope, np.abs(system.drift) * changes_z(space, k)
        for other in (sum(pair) - k for pair in weak if k in pair):
            moves[changes_z(space, other)] = 0
        if isotope in system.covariant and system.channels[isotope].rotating and not moves.any():
            sites += factor.sites
    return frozenset(sites)


def far_sites(pulse: PulseOutline) -> frozenset[int]:
    """The sites that lie further from the spins that the pulse aims at than its field reaches."""
    system, near = pulse.system, set[int]()
    for isotope, limit in zip(pulse.isotopes, pulse.limits, strict=True):
        sites = system.channels[isotope].sites
        aimed = system.heights[[site for site in sites if system.sites[site] in pulse.spins] or sites]
        near |= {site for site in sites if np.abs(aimed - system.heights[site]).min() <= KERNEL.field_reach * limit}
    return _weakly_mixed(system) - near


def _aliases(pulse: PulseOutline, turned: list[int], time: float) -> bool:
    """Whether drifts this far apart would miss a strong flip-flop, or take a spin's shaking for a slow motion.

    A spin is shaken by the field that is meant for another, at the difference of their shifts.
    """
    for (one, _), gap in _strong_pairs(pulse.system).items():
        if gap * time > KERNEL.flip_flop_cycles and pulse.system.space.factors[one].sites[0] in turned:
            return True
    for isotope, limit in zip(pulse.isotopes, pulse.limits, strict=True):
        heights = pulse.system.heights[[site for site in pulse.system.channels[isotope].sites if site in turned]]
        gaps = np.subtract.outer(heights, heights)
        gaps = gaps[gaps * time > 0.5]
        seen = np.abs(gaps - np.round(gaps * time) / time)
        if (seen < limit * np.minimum(1, KERNEL.alias_reach * limit / gaps)).any():
            return True
    return False


def coarsest(pulse: PulseOutline, ensemble: TrainingEnsemble, asked: Resolution, *, relaxing: bool) -> Resolution:
    """At least as fine as `asked`, and enough for the rotations, the couplings and, if `relaxing`, the decay."""
    system, isotopes, slice_time = pulse.system, tuple(pulse.isotopes), pulse.slice_time
    resting = far_sites(pulse) if asked.resting is None else far_sites(pulse) & asked.resting
    turned = [site for isotope in isotopes for site in system.channels[isotope].sites if site not in resting]
    spread = max(max(map(abs, member.offsets.values()), default=0) for member in ensemble.members)
    rf = pulse.limits.max() * max(max(member.b1.values(), default=1.0) for member in ensemble.members)
    drift_rate = _coupling_rate(system, isotopes) / KERNEL.coupling_phase
    if relaxing:
        time, cause, culprit = _shortest_lifetime(system, isotopes)
        if pulse.duration / time / KERNEL.step_decay > KERNEL.most_relaxing_steps:
            raise InputError(
                f"{cause} relaxes in {TIME.format(time, 3)}, too fast to follow through a pulse of "
                f"{TIME.format(pulse.duration, 3)} on its channel. Check the units of {culprit}, or leave it out."
            )
        drift_rate = max(drift_rate, 1 / time / KERNEL.step_decay)
    turning = math.hypot(rf, np.abs(system.heights[turned]).max() + spread) / KERNEL.step_rotation
    substeps = max(asked.substeps, math.ceil(slice_time * max(turning, drift_rate)))
    drift_rate = max(drift_rate, KERNEL.drifts_per_nutation * math.hypot(rf, spread))
    # Where an undriven spin relaxes quickly, more drifts are cheaper than those that hold its relaxation.
    drift_rate = max(drift_rate, relaxing * system.rates.fastest / KERNEL.step_decay)
    span = max(1, int(min(asked.span, substeps / slice_time / drift_rate, pulse.slices * substeps)))
    while span > 1 and _aliases(pulse, turned, span * slice_time / substeps):
        span -= 1
    return Resolution(substeps, span, resting)


def most_shaken(pulse: PulseOutline, fields: np.ndarray, sites: frozenset[int]) -> frozenset[int]:
    """Of these sites, those that the fields (channel, slice) tilt furthest, to first order and within a factor of 2."""
    system, times, tilts = pulse.system, np.arange(pulse.slices) * pulse.slice_time, dict.fromkeys(sites, 0.0)
    for isotope, field in zip(pulse.isotopes, fields, strict=True):
        for site in sites.intersection(system.channels[isotope].sites):
            height = system.heights[site]
            path = np.cumsum(field * np.exp(2j * np.pi * height * times)) * np.sinc(height * pulse.slice_time)
            tilts[site] = float(np.linalg.norm(path))
    return frozenset(site for site, tilt in tilts.items() if tilt >= max(tilts.values()) / 2)
