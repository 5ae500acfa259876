"""From free parameters to waveforms that are smooth, start and end near zero, and stay within the RF limit.

On each channel the parameters are Fourier coefficients, weighted towards the spins' lines. Their sum z becomes
envelope · z/√(1 + |z|²), so the limit on the modulus holds in every slice without a constraint.
"""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from nmr_hbac.control.settings import WAVEFORM
from nmr_hbac.errors import InputError
from nmr_hbac.model.sequence import Drive, Pulse
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import FREQUENCY, TIME
from nmr_hbac.model.waveform import resample
from nmr_hbac.physics.assembly import written_carrier
from nmr_hbac.physics.gate_times import largest_splitting
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.physics.transitions import transition_table
from nmr_hbac.runtime.compiled import compiled


@compiled
def _gain(z: complex, sine: bool) -> tuple[float, float]:
    """The factor that takes z into the unit circle, and its derivative by |z|, over |z|."""
    square = z.real**2 + z.imag**2
    if not sine:
        gain = 1 / math.sqrt(1 + square)
        return gain, -(gain**3)
    size = math.sqrt(square) + 1e-7
    gain = math.sin(size) / size
    return gain, (math.cos(size) - gain) / size**2


@compiled
def _saturate(free: np.ndarray, base: np.ndarray, height: np.ndarray, sine: bool, fields: np.ndarray) -> None:
    for row in range(fields.shape[0]):
        for k in range(fields.shape[1]):
            z = free[row, k] = free[row, k] + base[row, k]
            fields[row, k] = z * (height[row, k] * _gain(z, sine)[0])


@compiled
def _through_saturation(
    gradient: np.ndarray, free: np.ndarray, height: np.ndarray, sine: bool, result: np.ndarray
) -> None:
    for row in range(gradient.shape[0]):
        for k in range(gradient.shape[1]):
            z, slope = free[row, k], gradient[row, k]
            gain, change = _gain(z, sine)
            along = change * (z.real * slope.real + z.imag * slope.imag)
            result[row, k] = (slope * gain + z * along) * height[row, k]


class Parametrization:
    """The waveforms of one pulse, as a function of `size` real numbers. `limits` has each channel's RF limit in Hz.

    Its duration is near the one given, on the console's raster. A `rough` one has a weaker field, and so fewer slices.
    """

    def __init__(
        self,
        system: SpinSystem,
        spectrometer: Spectrometer,
        isotopes: Sequence[str],
        duration: float,
        slices: int | None = None,
        *,
        rough: bool = False,
    ) -> None:
        self.system, self.isotopes, self._spectrometer, self._rough = system, list(isotopes), spectrometer, rough
        self.slices, self.duration = self._slicing(duration, slices)
        self.slice_time = self.duration / self.slices
        channels = [spectrometer.channel(isotope) for isotope in isotopes]
        for isotope, channel in zip(isotopes, channels, strict=True):
            if self.duration > channel.longest_pulse * (1 + 1e-9):
                raise InputError(
                    f"duration is {TIME.format(duration, 4)}, but channels.{isotope} allows pulses of at most "
                    f"{TIME.format(channel.longest_pulse, 4)}. Shorten it."
                )
        self.limits = self._useful_rf(self.duration)
        self.resonators = {i: c.resonator for i, c in zip(isotopes, channels, strict=True) if c.resonator}
        # The shape ends in silence while a resonator rings down.
        ringing = max((r.ring_down(system.channels[i].frequency) for i, r in self.resonators.items()), default=0.0)
        live = self.slices - math.ceil(ringing / self.slice_time)
        if live < 1:
            raise InputError(
                f"duration is shorter than the resonator's ring-down of {TIME.format(ringing, 3)}. Lengthen it."
            )
        ramps = np.minimum(np.maximum(0.7 / (self.limits * self.slice_time), 5), max(live / 6, 0.5))[:, None]
        inside = np.minimum(np.arange(self.slices) + 0.5, live - 0.5 - np.arange(self.slices))
        self._envelope = np.sin(np.pi / 2 * np.clip(inside / ramps, 0, 1)) ** 2
        self._height = self._envelope * self.limits[:, None]
        self._length = fft.next_fast_len(self.slices)
        # A line above the carrier is driven by a falling phase, that is by a negative frequency.
        frequencies = -fft.fftfreq(self._length, self.slice_time)
        self.spins = register = [name for name, spin in system.spins.items() if spin.role != "spectator"]
        lines = [np.unique(self._lines(isotope, register).round(3)) for isotope in isotopes]
        self._distances = np.array([np.abs(frequencies[:, None] - own).min(axis=1, initial=1e300) for own in lines])
        widths = [
            channel.offset_spread
            + max(s.half_width * min(s.line_cut, 5) for s in system.spins.values() if s.isotope == i)
            for i, channel in zip(isotopes, channels, strict=True)
        ]
        bands = np.maximum(np.maximum(WAVEFORM.band * self.limits, 3 / self.duration), 2.4 * np.array(widths))[:, None]
        weights = 1 / np.hypot(1, np.minimum(self._distances / bands, 1e6) ** 3)
        self._modes = np.flatnonzero(weights > WAVEFORM.weakest_mode)
        # A unit of any parameter turns a spin by about a radian.
        self._weights = (weights / (2 * np.pi * self.duration * self.limits[:, None])).ravel()[self._modes] + 0j
        self._base = np.zeros((len(channels), self.slices), dtype=complex)
        self._sine = False
        self.size = 2 * len(self._modes)

    def _lines(self, isotope: str, names: Sequence[str]) -> np.ndarray:
        """The height above the carrier, in Hz, of each line of these spins that a channel can drive."""
        return transition_table(self.system, isotope).driven(self.system.sites_of(*names)).offset

    def _useful_rf(self, duration: float) -> np.ndarray:
        """The field that each channel may use. They share their slices, so each may use what the neediest does."""
        channels, rough = [self._spectrometer.channel(isotope) for isotope in self.isotopes], self._rough
        sizes = [largest_splitting(self.system, self.isotopes), *(channel.offset_spread for channel in channels)]
        useful = max(WAVEFORM.nutations[rough] / duration, WAVEFORM.times_splitting[rough] * max(sizes))
        return np.minimum([channel.rf_limit(duration) for channel in channels], useful)

    def _slicing(self, duration: float, slices: int | None) -> tuple[int, float]:
        """The number of slices and the duration: near the wish, on the raster and within the console's limits."""
        raster, shortest = map(max, zip(*map(self._spectrometer.timing, self.isotopes), strict=True))
        most = min(self._spectrometer.channel(isotope).max_slices for isotope in self.isotopes)
        if slices is not None:
            if not 1 <= slices <= most:
                raise InputError(
                    f"slices is {slices}, but must be from 1 to the channel's max_slices of {most}. Correct it."
                )
            if duration / slices < shortest * (1 - 1e-9):
                raise InputError(
                    f"slices: {slices} in {TIME.format(duration, 4)} are shorter than the channel's min_slice of "
                    f"{TIME.format(shortest, 4)}. Use fewer, or a longer pulse."
                )
            return slices, duration
        field = self._useful_rf(duration).max()
        rate, finest = max(32 / duration, WAVEFORM.slices_per_cycle * field), max(shortest, duration / most)
        for isotope in self.isotopes:
            reach = float(np.abs(self._lines(isotope, self.system.register)).max(initial=0.0))
            rate = max(rate, WAVEFORM.slices_per_cycle * reach)
            if reach * finest > 0.45:
                raise InputError(
                    f"channels.{isotope}: lines {FREQUENCY.format(reach, 3)} from the carrier need shorter slices "
                    f"than max_slices and min_slice allow in a pulse of {TIME.format(duration, 3)}. Raise "
                    "max_slices, lower min_slice, or keep two `levels` of a high-spin electron."
                )
        ticks = max(math.floor(1 / rate / raster), math.ceil(finest / raster - 1e-9))
        # Where the duration is on the raster and has a divisor nearby, it is kept exactly.
        total = duration / raster
        near = (t for t in range(ticks, max(int(0.7 * ticks), ticks - 2000), -1) if t * raster >= finest)
        ticks = next((t for t in near if abs(total / t - round(total / t)) < 1e-6), ticks)
        slices = max(1, math.floor(total / ticks + 1e-6))
        return slices, float(f"{slices * ticks * raster:.12g}")

    def random(self, generator: np.random.Generator, nutations: float) -> np.ndarray:
        """A start near the lines, whose typical field would make this many turns during the pulse."""
        near = 1 / np.hypot(1, (self._distances.ravel()[self._modes] * self.duration / (2 * nutations)) ** 2)
        channel = self._modes // self._length
        sizes = np.minimum(nutations, 0.4 * self.limits * self.duration) / np.sqrt(np.bincount(channel, near**2))
        return generator.normal(size=self.size) * np.repeat(near * sizes[channel], 2) * 2 * np.pi / math.sqrt(2)

    def _unsaturated(self, fields: np.ndarray) -> np.ndarray:
        shapes = np.where(self._envelope > 0, fields / self.limits[:, None] / np.maximum(self._envelope, 1e-9), 0)
        shapes = shapes / np.maximum(np.abs(shapes) / 0.999, 1)
        return shapes / np.sqrt(1 - np.abs(shapes) ** 2)

    def fitted(self, fields: np.ndarray) -> np.ndarray:
        """The parameters that come closest to these fields (channel, slice) of a rougher parametrization."""
        free = self._unsaturated(np.array([resample(row, self.slices) for row in fields]))
        return (fft.fft(free, self._length, norm="forward").ravel()[self._modes] / self._weights).view(float)

    def continue_from(self, pulse: Pulse) -> np.ndarray:
        """The parameters of an earlier pulse, stretched to this duration. Channels that it lacks start silent."""
        rows = [pulse.shapes[isotope].field if isotope in pulse.shapes else [0] for isotope in self.isotopes]
        self._base = self._unsaturated(np.array([resample(row, self.slices) for row in rows]))
        return np.zeros(self.size)

    def at_the_limit(self, parameters: np.ndarray) -> "Parametrization | None":
        """For a pulse that is mostly at the RF limit, a copy that gives it at zero parameters, and converges faster.

        There z has grown large, so that a step hardly turns the field. The copy takes envelope · z sin|z|/|z|, which
        reaches the limit at |z| = π/2.
        """
        shapes = self.fields(parameters)[0] / np.where(self._height > 0, self._height, 1)
        if self._sine or np.median(np.abs(shapes), axis=1).max() < WAVEFORM.saturated:
            return None
        other = copy.copy(self)
        other._sine, other._base = True, np.arcsin(np.minimum(np.abs(shapes), 1)) * np.exp(1j * np.angle(shapes))
        return other

    def fields(self, parameters: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The fields (channel, slice) in Hz, and the function that takes a gradient by them back to the parameters."""
        spectrum = np.zeros((len(self.isotopes), self._length), dtype=complex)
        spectrum.ravel()[self._modes] = self._weights * parameters.view(complex)
        free, fields = np.fft.ifft(spectrum, norm="forward"), np.empty_like(self._base)
        _saturate(free, self._base, self._height, self._sine, fields)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            slopes = np.zeros(free.shape, dtype=complex)
            _through_saturation(gradient, free, self._height, self._sine, slopes)
            return (np.fft.fft(slopes).ravel()[self._modes] * self._weights).view(float)

        return fields, pull_back

    def pulse(self, parameters: np.ndarray, name: str) -> Pulse:
        """Each channel's shape reaches full scale, at a peak rounded up to six digits."""
        shapes = {}
        for isotope, values, limit in zip(self.isotopes, self.fields(parameters)[0], self.limits, strict=True):
            top = max(float(np.abs(values).max()), 1e-6 * limit)
            peak = min(float(f"{top * (1 + 6e-6):.6g}"), float(limit))
            shapes[isotope] = Drive(values / peak, peak, written_carrier(self.system, isotope))
        return Pulse(self.duration, shapes, name)
