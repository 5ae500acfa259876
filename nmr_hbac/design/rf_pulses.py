"""RF pulses that invert one ENDOR line in the whole sample, and are no longer than relaxation makes worthwhile.

A rectangle is the quickest, and serves a narrow line. For a wider one, chirps of rising length are improved by GRAPE,
until the relaxation during a longer pulse would cost more than its accuracy gains.
"""

import math
from typing import NamedTuple

import numpy as np

from nmr_hbac.control.inversion import Inversion, TwoLevels
from nmr_hbac.design.settings import RF
from nmr_hbac.model.isotopes import ISOTOPES
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Drive, Pulse
from nmr_hbac.physics.endor import Band, EndorLine, electron_site, line_bands
from nmr_hbac.physics.system import SpinSystem


class RfPulse(NamedTuple):
    """A pulse on one line, with the share that it misses at worst, and its `cost`, which adds that of its length."""

    pulse: Pulse
    error: float
    cost: float


def best_inversion(system: SpinSystem, spectrometer: Spectrometer, line: EndorLine) -> RfPulse | None:
    """The pulse that inverts this line and spares the others at the least cost, or None if it is not resolved."""
    key = "inversion", line.name, repr(spectrometer)
    if key not in system.cache:
        system.cache[key] = _LineSearch(system, spectrometer, line).best()
    return system.cache[key]


def inversion_pulse(system: SpinSystem, spectrometer: Spectrometer, line: EndorLine) -> Pulse | None:
    found = best_inversion(system, spectrometer, line)
    return found.pulse if found else None


class _LineSearch:
    def __init__(self, system: SpinSystem, spectrometer: Spectrometer, line: EndorLine) -> None:
        bands, gamma = line_bands(system, spectrometer), ISOTOPES[line.isotope].gamma
        self._line, self._channel = line, spectrometer.channel(line.isotope)
        self._band = band = bands[line.name]
        self._timing = spectrometer.timing(line.isotope)
        electron, nucleus = (system.lifetimes[system.sites[site]] for site in (electron_site(system), line.site))
        self._loss = 0.5 / electron.t1 + 0.25 / nucleus.t2
        """In 1/s, about what relaxation takes during RF: by flips of the electron, and by the nucleus's dephasing."""
        # The coil's field drives the lines of other isotopes too.
        self._rivals = [b.scaled(abs(ISOTOPES[b.isotope].gamma / gamma)) for b in bands.values() if b is not band]
        gaps = [abs(rival.centre - band.centre) - rival.half_width - band.half_width for rival in self._rivals]
        self._room = min(band.centre - band.half_width, *gaps)
        """From the edge of the band to the nearest other line, in Hz."""

    def best(self) -> RfPulse | None:
        band, moment = self._band, self._line.moment
        if self._room <= RF.least_room * band.half_width + 1e-7 * band.centre or moment < RF.least_moment:
            return None
        options = [rectangle] if (rectangle := self._rectangle()) else []
        nutation = min(self._channel.max_rf * moment, self._room / RF.shaped_selectivity)
        # A band that is far wider than the nutation frequency takes a time that grows with its width.
        duration = max(RF.duration_ratio / (2 * nutation), 0.4 * band.half_width / nutation**2)
        for _ in range(RF.most_durations):
            least = min((option.cost for option in options), default=math.inf)
            if self._time_cost(duration) >= least or not (option := self._shaped(duration, nutation / moment)):
                break
            options.append(option)
            duration = RF.duration_ratio * max(duration, option.pulse.duration)
        return min(options, key=lambda option: option.cost, default=None)

    def _time_cost(self, duration: float) -> float:
        quickest = 1 / (2 * self._channel.max_rf * self._line.moment)
        return -math.expm1(-self._loss * duration) + RF.doubling_cost * math.log2(duration / quickest)

    def _rectangle(self) -> RfPulse | None:
        """As short as the amplifier and the neighbouring lines allow."""
        channel, moment, (raster, shortest) = self._channel, self._line.moment, self._timing
        duration = max(1 / (2 * moment * channel.max_rf), RF.selectivity / (2 * self._room), shortest)
        while duration <= channel.longest_pulse and channel.rf_limit(duration) * 2 * moment * duration < 1 - 1e-9:
            duration *= 1.05
        ticks = math.ceil(duration / raster - 1e-9)
        if (duration := ticks * raster) > channel.longest_pulse:
            return None
        slices = next(n for n in range(RF.slices[0], 0, -1) if ticks % n == 0 and duration / n >= shortest * (1 - 1e-9))
        envelope = np.full(slices, min(1 / (2 * moment * duration), channel.max_rf))
        return self._option(envelope, np.zeros(slices), duration)

    def _shaped(self, duration: float, field: float) -> RfPulse | None:
        """Of about this duration, with ramps at its ends and at most this field in between."""
        band, channel, (raster, shortest) = self._band, self._channel, self._timing
        nutation, most = field * self._line.moment, min(RF.slices[1], channel.max_slices)
        wish = np.clip(RF.slices_per_cycle * (band.half_width + nutation) * duration, RF.slices[0], most)
        step = raster * math.ceil(max(duration / wish, shortest) / raster - 1e-9)
        count = max(math.floor(min(duration + step / 2, channel.longest_pulse) / step + 1e-9), 1)
        if duration > RF.duration_ratio * channel.longest_pulse or count * step > channel.longest_pulse * (1 + 1e-9):
            return None
        inside = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
        ramp = np.clip(round(0.25 / (nutation * step)), 1, max(min(RF.longest_ramp, count // 8), 1))
        envelope = min(field, channel.rf_limit(count * step)) * np.sin(np.pi / 2 * np.minimum(inside / ramp, 1)) ** 2
        problem = Inversion(self._members(envelope, count * step, RF.members_per_feature), envelope, step)
        return self._option(envelope, problem.best_phases(band.half_width, nutation), count * step)

    def _option(self, envelope: np.ndarray, phases: np.ndarray, duration: float) -> RfPulse:
        """Judged on more points than it was optimized on."""
        members = self._members(envelope, duration, 2.3 * RF.members_per_feature)
        error, peak = Inversion(members, envelope, duration / len(envelope)).error(phases), float(envelope.max())
        drive = Drive(envelope / peak * np.exp(1j * phases), peak, frequency=round(self._band.centre, 1))
        cost = error + RF.failure_cost * max(error - RF.allowed_error, 0) + self._time_cost(duration)
        return RfPulse(Pulse(float(f"{duration:.12g}"), {self._line.isotope: drive}, self._line.name), error, cost)

    def _members(self, envelope: np.ndarray, duration: float, density: float) -> TwoLevels:
        """A grid over the band, and over each rival that is near enough to feel the pulse."""
        own, rows = self._band, []
        near = RF.far_rival * (own.half_width + own.strongest * envelope.max())
        for band in (own, *(b for b in self._rivals if abs(b.centre - own.centre) - b.half_width < near)):
            count = 1 + min(math.ceil(2 * band.half_width * duration * density + 1), RF.most_offsets)
            offsets = band.centre - own.centre + band.half_width * np.linspace(-1, 1, count)
            rows += [(offset, moment, band is own) for offset in offsets for moment in _moments(band, band is own)]
        return TwoLevels(*map(np.array, zip(*rows, strict=True)))


def _moments(band: Band, wanted: bool) -> np.ndarray:
    """A rival is flipped most where it is strongest."""
    if not wanted:
        return np.array([band.strongest])
    return np.linspace(band.weakest, band.strongest, 2 + int(6 * (1 - band.weakest / band.strongest)))
