"""Hold what is played against the sequence as designed, and choose hard pulses that pass."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.backend import Backend
from nmr_hbac.exporting.events import Trial
from nmr_hbac.exporting.hard_pulses import RECTANGLES, STYLES, Style
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Bench
from nmr_hbac.exporting.text import hertz, seconds
from nmr_hbac.exporting.varian import Varian
from nmr_hbac.exporting.waveforms import Awg
from nmr_hbac.model.sequence import Crush, Rotate, Saturate, Sequence, Wait

TOLERANCE = 0.005
"""The largest share by which the files, read back, may move the target's polarization."""

# Styles are tried before lengths and powers are rounded for the files.
_ROOM = 0.9
# The other spins' lines are in the spectrum too, so a style that leaves them further off than this is passed over,
# but only among the first few styles.
_OTHER_SPINS, _FIRST_STYLES = 0.05, 3
# Trimming the waits is tried if a style misses by no more than this.
_NEAR = 0.1
_ECHO_SHARES = (0.75, 0.5, 0.25, 1.25, 1.5)


class Comparison(NamedTuple):
    """The target's polarization as designed, and by what share the played one differs.

    With composite pulses, `off_field` holds the played one with every channel's field at the low end of its spread,
    and at the high end.
    """

    designed: float
    change: float
    off_field: list[float]


def _final(bench: Bench, sequence: Sequence) -> np.ndarray:
    return bench.mean(lambda player: bench.run(player, sequence)[0][-1])


def _changes(backend: Backend, bench: Bench, cooling: Trial, played: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each spin's designed polarization when the readout starts, and the change as a share of it, or of thermal."""
    job = backend.job
    designed = _final(bench, replace(job.sequence, after=(*job.sequence.after, Wait(cooling.overrun))))
    scales = np.maximum(np.abs(designed), np.abs(list(job.molecule.thermal.values())))
    return designed, (played - designed) / np.maximum(scales, 1e-300)


def best_style(backend: Backend, bench: Bench) -> Style:
    """The simplest style of hard pulses that passes with room to spare, or else the one that comes closest.

    Where a style comes near, the waits beside its 180° pulses are trimmed, as an operator would trim them.
    """
    sequence, bench = backend.job.sequence, bench.quick()
    rotations = [step for step in sequence.steps if isinstance(step, Rotate)]
    if not rotations and not any(isinstance(step, Saturate) for step in sequence.steps):
        return RECTANGLES
    inverts = any(math.isclose(abs(step.angle), math.pi) for step in rotations)
    misses: dict[Style, float] = {}

    def passes(style: Style) -> bool:
        trial = Realizer(replace(backend, notes=[]), style).trial(Trial("", "", "", {}), sequence)
        changes = _changes(backend, bench, trial, _final(bench.fresh(), bench.sequence(trial)))[1]
        misses[style] = changes[0]
        return abs(changes[0]) <= _ROOM * TOLERANCE and np.abs(changes).max() <= _OTHER_SPINS

    for index, style in enumerate(STYLES):
        if index >= _FIRST_STYLES and min(map(abs, misses.values())) <= _ROOM * TOLERANCE:
            break
        trims = _trimmed(style, misses) if inverts and style.accuracy and not style.instant else ()
        if passed := next(filter(passes, chain([style], trims)), None):
            return passed
    return min(misses, key=lambda style: abs(misses[style]))


def _trimmed(style: Style, misses: Mapping[Style, float]) -> Iterator[Style]:
    """The style with other waits beside its echoes. The caller adds each to `misses` before it asks for the next."""

    def miss(share: float | None) -> float:
        return misses[style._replace(echo_share=share)]

    yield style._replace(echo_share=1.0)
    if min(abs(miss(None)), abs(miss(1.0))) > _NEAR:
        return
    yield from (style._replace(echo_share=share) for share in _ECHO_SHARES)
    for low, high in pairwise(sorted((1.0, *_ECHO_SHARES))):
        if miss(low) * miss(high) < 0:
            yield style._replace(echo_share=low + (high - low) * miss(low) / (miss(low) - miss(high)))


def compared(realizer: Realizer, bench: Bench, cooling: Trial, played: np.ndarray) -> Comparison:
    """Refuse files whose final polarizations, `played`, leave the target too far from the design."""
    designed, changes = _changes(realizer.backend, bench, cooling, played)
    if not (change := abs(float(changes[0]))) <= TOLERANCE:
        raise InputError(
            f"Read back, the files bring {realizer.job.molecule.target} to {played[0]:.5g}, and the sequence to "
            f"{designed[0]:.5g}: a change of {change:.2%}, above the {TOLERANCE:.1%} allowed. The possible causes:",
            *(f"- {cause}" for cause in _causes(realizer, cooling)),
        )
    spreads = {isotope: realizer.job.channel(isotope).b1_spread for isotope in cooling.isotopes}
    signs = (-1, 1) if any(spreads.values()) and any(play.composite for play in cooling.plays) else ()
    ends = (bench.fresh({isotope: 1 + sign * spread for isotope, spread in spreads.items()}) for sign in signs)
    off_field = [float(_final(end, end.sequence(cooling))[0]) for end in ends]
    return Comparison(float(designed[0]), change, off_field)


def _hard_pulse_causes(realizer: Realizer, cooling: Trial) -> list[str]:
    job, molecule, causes = realizer.job, realizer.job.molecule, []
    rotated = dict.fromkeys(step.isotope for step in job.sequence.steps if isinstance(step, Rotate))
    for isotope in rotated:
        field, channel = job.hard_field(isotope), job.channel(isotope)
        names = [name for name, spin in molecule.spins.items() if spin.isotope == isotope]
        offset, name = max((abs(molecule.shift(name) - cooling.carriers[isotope]), name) for name in names)
        if offset > 0.01 * field:
            limit = channel.longest_at(field)
            short = f" The probe allows that field for only {seconds(limit)}." if limit < 8 / field else ""
            causes.append(
                f"{name} lies {hertz(offset, 3)} from the carrier, and hard pulses on {isotope} nutate at "
                f"{hertz(field, 3)}{'' if channel.p90 else ' (assumed)'}. No rectangle or composite pulse may be exact "
                f"enough there.{short} State a shorter p90, or make a shaped pulse with `pulse`."
            )
    if rotated:
        longest = max((play.length for play in cooling.plays if play.kind == "hard" and not play.cycle), default=0.0)
        causes.append(
            f"A `rotate` takes no time, but its pulse lasts up to {seconds(longest)}, in which couplings and the other "
            "channels' shifts act. Leave waits of that length between pulses, within the same list of steps, or write "
            "the pulses as shapes, so that the sequence includes their lengths."
        )
    return causes


def _causes(realizer: Realizer, cooling: Trial) -> list[str]:
    backend, steps = realizer.backend, realizer.job.sequence.steps
    causes = [*backend.notes, *_hard_pulse_causes(realizer, cooling)]
    if any(isinstance(step, Saturate) for step in steps):
        causes.append(
            "Saturation is played as pulses and cw on the carrier, which act on every spin of the isotope. Saturate "
            "them all, raise saturation_rf, or write a selective shape."
        )
    if Crush() in steps:
        causes.append(
            f"A crusher takes {seconds(backend.gradient_time())}. Put a wait of that length beside each."
            if realizer.gradients
            else "The spectrometer has no gradients, so crushers are left out. Use waits, or set gradients = true."
        )
    if isinstance(backend, Varian) and backend.watts:
        causes.append("Fields are rounded to the fine attenuator's 4095 steps. Use pulses that tolerate a B1 error.")
    if isinstance(backend, Awg):
        causes.append("Pulses are resampled and padded. On an AWG, raise --sample-rate or lower --multiple.")
    return [*causes, f"Waits are rounded to {seconds(backend.tick())}. Design on the console's raster."]
