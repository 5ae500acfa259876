"""The tones that play `rotate` steps and read pulses: rectangles, or composite pulses where lines lie far apart."""

import cmath
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation as BlochRotation

from nmr_hbac.exporting.composite import Rotation, best_train
from nmr_hbac.exporting.events import Tone
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.settings import PULSES
from nmr_hbac.model.steps import Rotate

# A spin's path through a pulse is followed in so many steps.
_PATH_POINTS = 400


class Style(NamedTuple):
    """How `rotate` steps are played: as rectangles, or as composite pulses with the errors of a `Rotation`.

    A composite pulse takes its time from the waits beside it. With `instant`, or if they are too short, it undoes the
    precession during its own length instead. With `instant_ends`, so do the pulses that begin or end `before`, `round`
    or `after`: a wait in a loop cannot pay for a pulse outside it. Pulses that refocus every shift take only the time
    for which the strongest coupling acts in them, or else `echo_share` of their length.
    """

    accuracy: float = 0.0
    b1_error: float = 0.3
    instant: bool = False
    instant_ends: bool = False
    echo_share: float | None = None


RECTANGLES = Style()
STYLES = (
    RECTANGLES,
    *(Style(accuracy) for accuracy in (0.03, 0.1, 0.01, 0.003)),
    *(Style(accuracy, instant_ends=True) for accuracy in (0.03, 0.01, 0.003)),
    *(Style(accuracy, b1_error) for b1_error in (0.15, 0.45) for accuracy in (0.1, 0.03, 0.01)),
    Style(0.003, instant=True),
)
"""In the order to try them. More accurate pulses are longer and disturb the couplings more, so none is always best."""

_READ_STYLE = Style(0.05, 0.15)


@dataclass(frozen=True)
class HardPulses:
    """Makes the hard pulses of one job, for the lines as they lie at the sequence's carriers."""

    job: Job

    def rectangle(self, step: Rotate) -> Tone:
        field = self.job.hard_field(step.isotope)
        waveform = np.array([math.copysign(1, step.angle) * cmath.exp(1j * step.phase)])
        return Tone(waveform, field, abs(step.angle) / (2 * math.pi * field))

    def composites(self, steps: Collection[Rotate], style: Style, hidden: float | None = None) -> dict[str, Tone]:
        """Tones of one length, on one raster, for simultaneous steps; or rectangles, if those will do for all.

        With `hidden`, each undoes the precession during its own length and during that many seconds on each side.
        """
        job, isotopes = self.job, [step.isotope for step in steps]
        raster = max(job.spectrometer.timing(isotope)[0] for isotope in isotopes)
        finest = 0.25 / max(map(job.hard_field, isotopes)) / PULSES.ticks_in_90_degrees
        tick = raster * max(math.floor(finest / raster), 1)
        trains = [self._train(step, style, hidden, tick) for step in steps]
        tones = {step.isotope: self.rectangle(step) for step in steps}
        if max(map(len, trains)) == 1:
            return tones
        rows = [np.repeat(np.sign(train), np.abs(train)) for train in trains]
        count = max(map(len, rows))
        for row, (isotope, tone) in zip(rows, tones.items(), strict=True):
            padded = np.pad(row, ((count - len(row)) // 2, (count - len(row) + 1) // 2))
            tones[isotope] = Tone(padded * tone.waveform, tone.peak, count * tick)
        return tones

    def _train(self, step: Rotate, style: Style, hidden: float | None, tick: float) -> tuple[int, ...]:
        channel, field = self.job.channel(step.isotope), self.job.hard_field(step.isotope)
        widths = (spin.half_width for spin in self.job.molecule.spins.values() if spin.isotope == step.isotope)
        margin = channel.offset_spread + max(widths)
        # These trains act alike above and below the carrier.
        heights = np.abs(np.add.outer(self.job.lines(step.isotope), [-margin, margin])).ravel() / field
        bands = [heights[heights // PULSES.band == band] for band in np.unique(heights // PULSES.band)]
        offsets = tuple(float(end(band)) for band in bands for end in (min, max))
        scales = [abs(point.scale - 1) for point in channel.b1_distribution]
        spread = max(channel.b1_spread, PULSES.least_b1_spread, float(np.median(scales or 0)))
        rate, shortest = 2 * math.pi * field, self.job.spectrometer.timing(step.isotope)[1]
        goal = Rotation(abs(step.angle), offsets, spread, style.accuracy, style.b1_error, hidden and hidden * rate)
        return best_train(goal, tick * rate, shortest * rate, channel.longest_at(field) * rate)

    def read_tone(self, isotope: str) -> Tone:
        """A 90° rectangle, or a composite pulse if the rectangle would miss some line and that does better."""
        step = Rotate(isotope, math.pi / 2)
        plain = self.rectangle(step)
        if (weakest := min(self.excitation(isotope, plain).values())) >= PULSES.excited:
            return plain
        composite = self.composites([step], _READ_STYLE)[isotope]
        return composite if min(self.excitation(isotope, composite).values()) > weakest else plain

    def excitation(self, isotope: str, tone: Tone) -> dict[str, float]:
        """By spin, the share of its polarization that a tone turns into signal."""
        names = self.job.molecule.with_isotope(isotope)
        return {name: math.sqrt(max(1 - self._along_z(name, tone, tone.duration)[-1] ** 2, 0)) for name in names}

    def echo_time(self, steps: Collection[Rotate], tones: Mapping[str, Tone], style: Style) -> float | None:
        """For how long the strongest coupling acts during 180° pulses on every channel in use; None for other pulses.

        Such pulses refocus every shift, so the waits beside them need give only this much of their time.
        """
        molecule, used = self.job.molecule, set(self.job.sequence.channels)
        pulsed = [c for c in molecule.couplings if all(molecule.spins[name].isotope in tones for name in c.spins)]
        if not pulsed or used - tones.keys() or not all(math.isclose(abs(step.angle), math.pi) for step in steps):
            return None
        length = max(tone.duration for tone in tones.values())
        if style.echo_share:
            return length * style.echo_share
        strongest = max(pulsed, key=lambda c: abs(molecule.constants(c).J + 2 * molecule.constants(c).D))
        one, other = (self._along_z(name, tones[molecule.spins[name].isotope], length) for name in strongest.spins)
        return length * float(np.mean(one * other))

    def _along_z(self, name: str, tone: Tone, length: float) -> np.ndarray:
        """The z of a lone spin that starts along z, at even times through `length`, in whose middle the tone plays."""
        times = np.linspace(-length / 2, length / 2, _PATH_POINTS + 1)
        edges = np.linspace(-tone.duration / 2, tone.duration / 2, len(tone.waveform) + 1)
        areas = np.diff(np.interp(times, edges, np.append(0, np.cumsum(tone.waveform * tone.peak * np.diff(edges)))))
        vectors = 2 * np.pi * np.column_stack([areas.real, areas.imag, -self.job.offset(name) * np.diff(times)])
        spin, path = np.array([0.0, 0.0, 1.0]), []
        for matrix in BlochRotation.from_rotvec(vectors).as_matrix():
            spin = matrix @ spin
            path.append(spin[2])
        return np.array(path)
