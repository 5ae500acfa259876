"""The pulses that the short tests add to those of the sequence."""

import math
from dataclasses import replace
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.settings import TESTS
from nmr_hbac.exporting.text import rounded
from nmr_hbac.model.sequence import Drive, Pulse
from nmr_hbac.physics.observation import line_centre, splitting


class SensePulse(NamedTuple):
    """It inverts `spin` from a carrier that lies `offset` Hz below it. Its mirror image finds no line."""

    pulse: Pulse
    spin: str
    offset: float


class Link(NamedTuple):
    """A reset spin, a spin of another isotope, and their coupling in Hz."""

    source: str
    receiver: str
    coupling: float


def sense_pulse(job: Job, isotope: str) -> SensePulse:
    """A half-sine inversion of the lowest multiplet."""
    name = min(job.molecule.with_isotope(isotope), key=partial(line_centre, job.molecule))
    reach = job.offset(name) - float(job.lines(isotope).min())
    channel, (raster, shortest) = job.channel(isotope), job.spectrometer.timing(isotope)
    slices = min(TESTS.sense_slices, channel.max_slices)
    duration = max(0.25 / max(reach, 50.0), shortest * slices)
    while math.pi / (4 * duration) > 0.99 * channel.rf_limit(duration) and duration < 1:
        duration *= 1.25
    grid = slices * max(raster, 1e-6 * (duration > 1e-3))
    duration = max(math.floor(min(duration + grid, channel.longest_pulse) / grid), 1) * grid
    times = (np.arange(slices) + 0.5) / slices
    offset = round(max(reach, 0.0) + 2 / duration, 2)
    waveform = np.sin(np.pi * times) * np.exp(-2j * np.pi * offset * duration * times)
    peak = min(math.pi / (4 * duration), channel.rf_limit(duration))
    return SensePulse(Pulse(duration, {isotope: Drive(waveform, peak)}, "sense"), name, offset)


def mirrored(pulse: Pulse) -> Pulse:
    """The pulse in the other phase sense."""
    shapes = {isotope: replace(drive, waveform=drive.waveform.conj()) for isotope, drive in pulse.shapes.items()}
    return Pulse(pulse.duration, shapes, f"{pulse.name}_mirror")


def soft_rectangle(job: Job, isotope: str, field: float, degrees: int) -> Pulse:
    """A rectangle at this field in Hz, as a shape: it then takes the path through the console that the gates take."""
    raster, shortest = job.spectrometer.timing(isotope)
    duration = degrees / 360 / field
    slices = max(min(TESTS.rectangle_slices, math.floor(duration / shortest)), 1)
    duration = slices * raster * max(round(duration / slices / raster), 1)
    return Pulse(duration, {isotope: Drive(np.ones(slices, complex), field)}, f"soft{degrees}")


def scaled(pulse: Pulse, isotope: str, scale: float, name: str) -> Pulse:
    """The pulse with one channel's field multiplied."""
    drive = pulse.shapes[isotope]
    return Pulse(pulse.duration, {**pulse.shapes, isotope: replace(drive, peak=scale * drive.peak)}, name)


def detuned(pulse: Pulse, isotope: str, hertz: float, name: str) -> Pulse:
    """The pulse with a ramp of phase, as if one channel's carrier lay so much higher."""
    drive = pulse.shapes[isotope]
    waveform = np.repeat(drive.waveform, math.ceil(TESTS.ramp_slices / len(drive.waveform)))
    times = (np.arange(len(waveform)) + 0.5) * pulse.duration / len(waveform)
    drive = replace(drive, waveform=waveform * np.exp(-2j * np.pi * hertz * times))
    return Pulse(pulse.duration, {**pulse.shapes, isotope: drive}, name)


def best_link(job: Job, isotopes: list[str]) -> Link | None:
    """The coupling for a plain transfer on these channels: to the target if that is strong, or else the strongest."""
    molecule = job.molecule
    spins = {name: spin for name, spin in molecule.spins.items() if spin.isotope in isotopes}
    links = (
        Link(source, receiver, rounded(splitting(molecule, source, receiver)))
        for (source, one), (receiver, other) in permutations(spins.items(), 2)
        if one.isotope != other.isotope and one.role == "reset" and other.role in ("target", "scratch")
    )

    def merit(link: Link) -> float:
        return link.coupling * (TESTS.target_preference if link.receiver == molecule.target else 1)

    return max((link for link in links if link.coupling >= TESTS.weakest_coupling), key=merit, default=None)
