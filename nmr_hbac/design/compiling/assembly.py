"""A circuit as one shaped pulse: the pulses of its layers, each at its spin's frequency and as early as it may be."""

from collections.abc import Callable

import numpy as np

from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.design.compiling.layer_pulses import LayerPulses
from nmr_hbac.design.compiling.layers import Circuit
from nmr_hbac.design.compiling.settings import ONE_SPIN
from nmr_hbac.model.steps import Drive, Pulse


def timeline(circuit: Circuit, pulses: LayerPulses) -> np.ndarray:
    """The field (spin, slice) in each spin's own frame. Spins that share no field or coupling overlap."""
    multiplets, isotopes = pulses.multiplets, np.array(pulses.multiplets.isotopes[: pulses.multiplets.count])
    clash = np.equal.outer(isotopes, isotopes)
    for spin in range(multiplets.count):
        clash[spin, list(multiplets.controls(spin))] = clash[list(multiplets.controls(spin)), spin] = True
    played = list(map(pulses.pulse, circuit))
    fields = np.zeros((multiplets.count, sum(pulse.slices for pulse in played) + 2 * ONE_SPIN.margin), complex)
    busy = np.full(multiplets.count, ONE_SPIN.margin)
    for pulse in played:
        start = busy[clash[list(pulse.fields)].any(axis=0)].max()
        for spin, field in pulse.fields.items():
            fields[spin, start : start + pulse.slices] += field
            busy[spin] = start + pulse.slices
    return fields[:, : busy.max() + ONE_SPIN.margin]


def assembled(
    circuit: Circuit, pulses: LayerPulses, parametrize: Callable[[float], Parametrization]
) -> tuple[Parametrization, np.ndarray] | None:
    """A parametrization and the circuit's parameters in it, unless the spectrometer allows no pulse so long."""
    fields, multiplets = timeline(circuit, pulses), pulses.multiplets
    duration = fields.shape[1] * pulses.slice_time
    own = parametrize(duration)
    if own.duration < duration - pulses.slice_time - own.slice_time:
        return None
    times = (np.arange(own.slices) + 0.5) * own.slice_time
    rows = {isotope: np.zeros(own.slices, complex) for isotope in own.isotopes}
    for spin in np.flatnonzero(fields.any(axis=1)):
        # Steps of constant phase drive a line off the carrier a little more weakly.
        shift = multiplets.shifts[spin]
        carrier = np.exp(2j * np.pi * shift * times) / np.sinc(shift * own.slice_time)
        rows[multiplets.isotopes[spin]] += _smooth(fields[spin], times / pulses.slice_time) * carrier
    peaks = {isotope: max(float(np.abs(row).max()), 1.0) for isotope, row in rows.items()}
    drives = {isotope: Drive(row / peaks[isotope], peaks[isotope]) for isotope, row in rows.items()}
    return own, own.continue_from(Pulse(own.duration, drives))


def _smooth(steps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """At these times in slices, the field that has the spectrum of these steps without its harmonics."""
    frequencies, finer = np.fft.fftfreq(len(steps)), np.zeros(8 * len(steps), complex)
    finer[(frequencies * len(steps)).round().astype(int)] = np.fft.fft(steps, norm="forward") * np.sinc(frequencies)
    return np.interp(times, np.arange(len(finer)) / 8 + 0.5, np.fft.ifft(finer, norm="forward"))
