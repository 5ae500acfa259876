"""From free parameters to waveforms that are smooth, start and end near zero, and stay within the RF limit.

On each channel the parameters are Fourier coefficients, weighted towards the spins' lines. Their sum z becomes
envelope · z/√(1 + |z|²), so the limit on the modulus holds in every slice without a constraint.
"""

import copy
import math
from collections.abc import Callable, Collection, Sequence

import numpy as np
from scipy import fft

from nmr_hbac.control.settings import KERNEL, WAVEFORM
from nmr_hbac.errors import InputError
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Drive, Pulse
from nmr_hbac.model.units import FREQUENCY, TIME
from nmr_hbac.model.waveform import resample
from nmr_hbac.physics.assembly import written_carrier
from nmr_hbac.physics.gate_times import largest_splitting
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.physics.transitions import transition_table
from nmr_hbac.runtime.compiled import compiled


@compiled
def _scatter(parameters: np.ndarray, modes: np.ndarray, weights: np.ndarray, spectrum: np.ndarray) -> None:
    """Each weighted pair of parameters to its mode of the spectra (channel, mode), which are otherwise zero."""
    flat = spectrum.reshape(-1)
    for k in range(len(flat)):
        flat[k] = 0
    for k in range(len(modes)):
        flat[modes[k]] = complex(weights[k] * parameters[2 * k], weights[k] * parameters[2 * k + 1])


@compiled
def _gather(spectrum: np.ndarray, modes: np.ndarray, weights: np.ndarray, gradient: np.ndarray) -> None:
    """The transpose of `_scatter`."""
    flat = spectrum.reshape(-1)
    for k in range(len(modes)):
        gradient[2 * k], gradient[2 * k + 1] = weights[k] * flat[modes[k]].real, weights[k] * flat[modes[k]].imag


@compiled
def _saturate(
    free: np.ndarray, base: np.ndarray, height: np.ndarray, sine: bool, fields: np.ndarray, gains: np.ndarray
) -> None:
    """Add the base to `free`, and take each sum z into the circle of radius `height`.

    `gains` gets the factor on z, and that factor's derivative by |z|, over |z|.
    """
    for row in range(fields.shape[0]):
        for k in range(fields.shape[1]):
            free[row, k] += base[row, k]
        if sine:
            for k in range(fields.shape[1]):
                size = math.sqrt(free[row, k].real ** 2 + free[row, k].imag ** 2) + 1e-7
                gain = math.sin(size) / size
                gains[0, row, k] = height[row, k] * gain
                gains[1, row, k] = height[row, k] * (math.cos(size) - gain) / (size * size)
        else:
            for k in range(fields.shape[1]):
                gain = 1 / math.sqrt(1 + free[row, k].real ** 2 + free[row, k].imag ** 2)
                gains[0, row, k] = height[row, k] * gain
                gains[1, row, k] = -height[row, k] * gain * gain * gain
        for k in range(fields.shape[1]):
            fields[row, k] = complex(gains[0, row, k] * free[row, k].real, gains[0, row, k] * free[row, k].imag)


@compiled
def _through_saturation(gradient: np.ndarray, free: np.ndarray, gains: np.ndarray, result: np.ndarray) -> None:
    """The gradient by `free`, which may be longer than the pulse."""
    for row in range(gradient.shape[0]):
        for k in range(gradient.shape[1]):
            z, slope, gain = free[row, k], gradient[row, k], gains[0, row, k]
            along = gains[1, row, k] * (z.real * slope.real + z.imag * slope.imag)
            result[row, k] = complex(gain * slope.real + along * z.real, gain * slope.imag + along * z.imag)
        for k in range(gradient.shape[1], result.shape[1]):
            result[row, k] = 0


def _distances(frequencies: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """From each frequency to the nearest of these rising lines."""
    ends = np.concatenate([[-1e300], lines, [1e300]])
    above = np.searchsorted(ends, frequencies)
    return np.minimum(ends[above] - frequencies, frequencies - ends[above - 1])


def _weights(distances: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Of the modes at these distances from a line."""
    return 1 / np.hypot(1, np.minimum(distances / bands, 1e6) ** 3)


class Parametrization:
    """The waveforms of one pulse, as a function of `size` real numbers. `limits` has each channel's RF limit in Hz.

    Its duration is near the one given, on the console's raster. A `rough` one has a weaker field, and so fewer slices.
    The modes lie around the lines of `spins`, which the slices resolve. By default those are the register.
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
        spins: Collection[str] | None = None,
    ) -> None:
        self.system, self.isotopes, self._spectrometer, self._rough = system, list(isotopes), spectrometer, rough
        self.spins = list(system.register if spins is None else spins)
        if unknown := [name for name in self.spins if name not in system.spins]:
            raise InputError(f"spins: there is no spin {unknown[0]!r}. Choose from {', '.join(system.spins)}.")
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
        self._distances = np.array([_distances(frequencies, self._lines(i, self.spins)) for i in isotopes])
        weights = _weights(self._distances, self._bands(self.duration)[:, None])
        self._modes = np.flatnonzero(weights > WAVEFORM.weakest_mode)
        # A unit of any parameter turns a spin by about a radian.
        self._weights = (weights / (2 * np.pi * self.duration * self.limits[:, None])).ravel()[self._modes]
        self._base = np.zeros((len(channels), self.slices), dtype=complex)
        self._sine = False
        self.size = 2 * len(self._modes)

    def _lines(self, isotope: str, names: Sequence[str]) -> np.ndarray:
        """The rising heights above the carrier, in Hz, of the lines of these spins that a channel can drive."""
        return np.unique(transition_table(self.system, isotope).driven(self.system.sites_of(*names)).offset.round(3))

    def _bands(self, duration: float) -> np.ndarray:
        """How far to each side of a line a channel's modes keep their weight, in Hz."""
        widths = [
            self._spectrometer.channel(isotope).offset_spread
            + max(s.half_width * min(s.line_cut, 5) for s in self.system.spins.values() if s.isotope == isotope)
            for isotope in self.isotopes
        ]
        return np.maximum(np.maximum(WAVEFORM.band * self._useful_rf(duration), 3 / duration), 2.4 * np.array(widths))

    def _images(self, duration: float, rates: np.ndarray) -> np.ndarray:
        """At each of these slice rates, the largest share of a band's field that reaches a line of the other spins.

        Slices of constant field repeat a mode f at each f + k · rate, where it is weaker by |f / (f + k · rate)|.
        """
        others, largest = [name for name in self.system.spins if name not in self.spins], np.zeros(len(rates))
        for isotope, band in zip(self.isotopes, self._bands(duration), strict=True):
            lines = self._lines(isotope, others)[:, None]
            multiples = np.round(lines / rates)
            modes = lines - multiples * rates
            # A band at the carrier has images too, from its edges.
            shares = np.where(multiples, np.hypot(modes, band) / np.maximum(np.abs(lines), rates / 2), 0)
            shares *= _weights(_distances(modes, self._lines(isotope, self.spins)), band)
            largest = np.maximum(largest, shares.max(axis=0, initial=0.0))
        return largest

    def _useful_rf(self, duration: float) -> np.ndarray:
        """The field that each channel may use. They share their slices, so each may use what the neediest does."""
        channels, rough = [self._spectrometer.channel(isotope) for isotope in self.isotopes], self._rough
        sizes = [largest_splitting(self.system, self.isotopes), *(channel.offset_spread for channel in channels)]
        useful = max(WAVEFORM.nutations[rough] / duration, WAVEFORM.times_splitting[rough] * max(sizes))
        limits = np.minimum([channel.rf_limit(duration) for channel in channels], useful)
        least = max(WAVEFORM.fewest_nutations / duration, WAVEFORM.times_splitting[rough] * max(sizes))
        return np.minimum(limits, [self._sparing_rf(isotope, least) for isotope in self.isotopes]) if rough else limits

    def _sparing_rf(self, isotope: str, least: float) -> float:
        """The field that just lets the nearest other spins rest, of those that allow the `least` field."""
        system = self.system
        heights = {site: system.heights[site] for site in system.channels[isotope].sites}
        aimed = np.array([height for site, height in heights.items() if system.sites[site] in self.spins])
        gaps = (np.abs(aimed - height).min(initial=math.inf) for height in heights.values())
        return min((rf for gap in gaps if (rf := 0.99 * gap / KERNEL.field_reach) >= least), default=math.inf)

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
            reach = float(np.abs(self._lines(isotope, self.spins)).max(initial=0.0))
            rate = max(rate, WAVEFORM.slices_per_cycle * reach)
            if reach * finest > 0.45:
                raise InputError(
                    f"channels.{isotope}: lines {FREQUENCY.format(reach, 3)} from the carrier need shorter slices "
                    f"than max_slices and min_slice allow in a pulse of {TIME.format(duration, 3)}. Raise "
                    "max_slices, lower min_slice, or keep two `levels` of a high-spin electron."
                )
        ticks = max(math.floor(1 / rate / raster), math.ceil(finest / raster - 1e-9))
        total = duration / raster
        near = np.arange(ticks, max(min(int(0.7 * ticks), ticks - 1), ticks - 2000), -1)
        near = near[(near * raster >= finest) | (near == ticks)]
        # Those that divide the duration keep it exactly, and come first. The first whose images spare other spins wins.
        near = near[np.argsort(np.abs(total / near - np.round(total / near)) >= 1e-6, kind="stable")]
        images = self._images(duration, 1 / (near * raster))
        ticks = int(near[np.argmax(images <= max(WAVEFORM.weakest_image, 2 * images.min()))])
        slices = max(1, math.floor(total / ticks + 1e-6))
        return slices, float(f"{slices * ticks * raster:.12g}")

    def random(self, generator: np.random.Generator, nutations: float) -> np.ndarray:
        """A start near the lines, whose typical field would make this many turns during the pulse."""
        near = 1 / np.hypot(1, (self._distances.ravel()[self._modes] * self.duration / (2 * nutations)) ** 2)
        channel = self._modes // self._length
        sizes = np.minimum(nutations, 0.4 * self.limits * self.duration)[channel]
        sizes = sizes / np.sqrt(np.bincount(channel, near**2))[channel]
        return generator.normal(size=self.size) * np.repeat(near * sizes, 2) * 2 * np.pi / math.sqrt(2)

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
        if parameters.shape != (self.size,):
            raise ValueError(f"This pulse has {self.size} parameters, not {parameters.shape}.")
        shape = self._base.shape
        free, fields, gains = (
            np.empty((shape[0], self._length), complex),
            np.empty(shape, complex),
            np.empty((2, *shape)),
        )
        _scatter(parameters, self._modes, self._weights, free)
        free = fft.ifft(free, norm="forward", overwrite_x=True)
        _saturate(free, self._base, self._height, self._sine, fields, gains)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            slopes, result = np.empty(free.shape, complex), np.empty(self.size)
            _through_saturation(gradient, free, gains, slopes)
            _gather(fft.fft(slopes, overwrite_x=True), self._modes, self._weights, result)
            return result

        return fields, pull_back

    def pulse(self, parameters: np.ndarray, name: str) -> Pulse:
        """Each channel's shape reaches full scale, at a peak rounded up to six digits."""
        shapes = {}
        for isotope, values, limit in zip(self.isotopes, self.fields(parameters)[0], self.limits, strict=True):
            top = max(float(np.abs(values).max()), 1e-6 * limit)
            peak = min(float(f"{top * (1 + 6e-6):.6g}"), float(limit))
            shapes[isotope] = Drive(values / peak, peak, written_carrier(self.system, isotope))
        return Pulse(self.duration, shapes, name)
