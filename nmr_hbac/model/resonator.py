"""The linear filter between what the transmitter plays and what the spins feel."""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np

from nmr_hbac.model.schema import Angle, PositiveFrequency, Table, number

_RING_DOWN_LEVEL = 1e-4
"""The field has died away once it is this share of the pulse's."""
_ALIASES = 16
"""A slice's spectrum is followed over so many sampling bands: its weight falls as 1/f²."""


class ResponsePoint(Table):
    """The measured field at one frequency, in any unit."""

    frequency: PositiveFrequency
    amplitude: Annotated[float, number(0, 1e6)]
    phase: Angle | None = None


class Resonator(Table):
    """A loaded Q, tuned to `frequency` or else to the carrier; or a measured `response`, scaled to peak at 1."""

    Q: Annotated[float, number(1, 1e6)] | None = None
    frequency: PositiveFrequency | None = None
    response: tuple[ResponsePoint, ...] = ()

    def conflicts(self) -> Iterator[str]:
        points = self.response
        if (self.Q is None) == (not points):
            yield "needs either Q or a measured response. Give one of them."
        elif points and (len(points) < 3 or np.any(np.diff([point.frequency for point in points]) <= 0)):
            yield "needs a response of three or more points, in rising frequency. Sort or add points."
        elif points and not any(point.amplitude for point in points):
            yield "has a response of zero everywhere. Check the amplitudes."
        elif len({point.phase is None for point in points}) > 1:
            yield "has a phase at some points of its response only. Give it at all, or at none."
        elif points and points[0].phase is not None and self._delay() < 0.1 / (math.pi * self.bandwidth(0)):
            yield (
                "has a response whose phase does not fall through the resonance as a causal filter's does. "
                "Negate the phases, put back a delay that was taken out, or leave the phases out."
            )

    def bandwidth(self, carrier: float) -> float:
        """The full width in Hz at half power."""
        if self.Q:
            return (self.frequency or carrier) / self.Q
        power = np.array([point.amplitude for point in self.response]) ** 2
        steps = np.diff([point.frequency for point in self.response])
        return float((power[1:] + power[:-1]) @ steps / (math.pi * power.max()))

    def _delay(self) -> float:
        """The group delay of a measured response, weighted by power: 1/(2π bandwidth) for a bare resonator."""
        frequencies, power = np.array([(point.frequency, point.amplitude**2) for point in self.response]).T
        weights = power[1:] + power[:-1]
        falls = -np.diff(np.unwrap([point.phase or 0.0 for point in self.response]))
        return float(weights @ falls / (weights @ np.diff(frequencies)) / (2 * math.pi))

    def ring_down(self, carrier: float) -> float:
        """The time in which the field dies away after a pulse, with the delay that measured phases show."""
        delay = self._delay() if self.response else 0.0
        return delay - math.log(_RING_DOWN_LEVEL) / (math.pi * self.bandwidth(carrier))

    def taps(self, carrier: float, step: float) -> np.ndarray:
        """The mean field in each following slice, for a drive of 1 in one slice. `carrier` is absolute, in Hz."""
        count = math.ceil(self.ring_down(carrier) / step) + 1
        if self.Q:
            # A line above the carrier is excited by a falling phase, which sets the sign of the detuning.
            rate = (math.pi * self.bandwidth(carrier) + 2j * math.pi * ((self.frequency or carrier) - carrier)) * step
            gain, rise = rate.real / rate, -np.expm1(-rate)
            return gain * np.append(1 - rise / rate, rise**2 / rate * np.exp(-rate * np.arange(count - 1)))
        length = 2 ** math.ceil(math.log2(16 * count + 64))
        offsets = np.fft.fftfreq(length * _ALIASES, step / _ALIASES)
        spectrum = self._measured(carrier + offsets) * np.sinc(offsets * step) ** 2
        return np.fft.ifft(spectrum.reshape(_ALIASES, length).sum(axis=0))[:count].conj()

    def _measured(self, frequencies: np.ndarray) -> np.ndarray:
        """The response, falling as 1/f beyond its ends; without phases, the causal one of least delay."""
        known = np.array([point.frequency for point in self.response])
        heights = np.array([point.amplitude for point in self.response])
        centre, nearest = known[heights.argmax()], np.clip(frequencies, known[0], known[-1])
        width = self.bandwidth(centre) / 2
        tails = np.hypot(nearest - centre, width) / np.hypot(frequencies - centre, width)
        amplitude = np.interp(frequencies, known, heights / heights.max()) * tails
        if self.response[0].phase is not None:
            phases = np.unwrap([point.phase or 0 for point in self.response])
            return amplitude * np.exp(1j * np.interp(frequencies, known, phases))
        cepstrum = np.fft.ifft(np.log(np.maximum(amplitude, 1e-6)))
        cepstrum[1 : len(cepstrum) // 2] *= 2
        cepstrum[len(cepstrum) // 2 + 1 :] = 0
        return np.exp(np.fft.fft(cepstrum))
