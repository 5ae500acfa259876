"""What a finished design asks of the bench: how well its RF pulses invert, and how exact angles and lines must be."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nmr_hbac.dynamics.ensemble import extreme_members
from nmr_hbac.dynamics.fields import fields, unitary
from nmr_hbac.dynamics.simulation import Experiment
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.endor import as_measured, endor_lines, line_bands
from nmr_hbac.physics.frames import drive_frame
from nmr_hbac.physics.sample import Member, served_line_axes, spread_axes, tilted_members, turned_coil
from nmr_hbac.runtime.jobs import map_jobs

ENOUGH_OF_NOMINAL = 0.85
"""A design withstands an error that leaves it this share of its result."""
MISALIGNMENT = math.radians(1)
"""Assumed of a mounted crystal, unless its orientation states a `spread`."""
_LINE_ERROR = 2e6
_MEMBERS = 32
# Tolerances are found to a factor of √2, and no further down than 1/4000 of the largest that is tried.
_STEP, _STEPS = math.sqrt(2), 24


class RfCheck(NamedTuple):
    """One RF pulse on its ENDOR line. Frequencies are in Hz."""

    name: str
    frequency: float
    half_width: float
    """Of the line, with all its spreads."""
    enhancement: float
    """The line's nutation frequency over the pulse's field."""
    enhancement_across: float
    """The same with the RF coil turned by 90° about the magnet's field."""
    inversion: float
    """The least over the spreads, without relaxation: 1 if the populations are exchanged, and −1 if they stay."""


def rf_checks(experiment: Experiment, spectrometer: Spectrometer) -> list[RfCheck]:
    """Each pulse at an absolute frequency, played on the whole system."""
    system = experiment.system
    if not (pulses := [pulse for pulse in experiment.sequence.pulses if pulse.frequency]):
        return []
    driven = list(dict.fromkeys(isotope for pulse in pulses for isotope in pulse.shapes))
    axes = served_line_axes(system, spectrometer) + spread_axes(system, spectrometer, driven)
    members = [Member(), *extreme_members([axis for axis in axes if axis.isotope in (*driven, "")], _MEMBERS)]
    systems, bands, found = [member.system(system) for member in members], line_bands(system, spectrometer), []
    lines = list(zip(endor_lines(system), endor_lines(turned_coil(system)), strict=True))
    for pulse in pulses:
        (isotope,), frequency, played = pulse.shapes, pulse.frequency or 0.0, fields(system, pulse, {})
        own = (pair for pair in lines if pair[0].isotope == isotope)
        line, across = min(own, key=lambda pair: abs(bands[pair[0].name].centre - frequency))
        turns = (unitary(drive_frame(s, isotope, frequency), played, m) for s, m in zip(systems, members, strict=True))
        least = min(float(np.abs(turn[line.upper, line.lower]).min()) ** 2 for turn in turns)
        width = round(float(bands[line.name].half_width), 1)
        found.append(RfCheck(pulse.name, frequency, width, line.moment, across.moment, 2 * least - 1))
    return found


class Tolerances(NamedTuple):
    """The largest errors that a design withstands, at the centre of its T2* line. None where there is no such error."""

    angle: float | None
    """Of the crystal, in radians. It is sought up to `MISALIGNMENT`."""
    endor_line: float | None
    """Of the nuclei's frequencies, in Hz."""
    lines_suffice: bool = False
    """Whether it would withstand the whole misalignment if its ENDOR lines were measured."""


def tolerances(experiment: Experiment) -> Tolerances:
    system, pulses = experiment.system, [pulse for pulse in experiment.sequence.pulses if pulse.frequency]
    names = system.with_isotope(*(isotope for pulse in pulses for isotope in pulse.shapes))

    def shifted(hertz: float) -> list[Member]:
        return [Member(offsets=dict.fromkeys(names, way * hertz)) for way in (1, -1)]

    measured = [as_measured(system, member) for member in tilted_members(system, MISALIGNMENT)] if pulses else []
    return Tolerances(
        _withstood(experiment, lambda angle: tilted_members(system, angle), MISALIGNMENT),
        _withstood(experiment, shifted, _LINE_ERROR) if pulses else None,
        bool(measured) and _least(experiment, measured) >= ENOUGH_OF_NOMINAL * experiment.run().reached,
    )


def _least(experiment: Experiment, members: list[Member]) -> float:
    return min(map_jobs(lambda member: experiment.run(member).reached, members))


def _withstood(experiment: Experiment, members: Callable[[float], list[Member]], largest: float) -> float | None:
    """The size of an error, up to the `largest`, at which its members still keep enough. It is found by bisection."""
    if not members(largest):
        return None
    enough, failing, passing = ENOUGH_OF_NOMINAL * experiment.run().reached, -1, _STEPS
    while passing - failing > 1:
        middle = (failing + passing) // 2
        withstood = _least(experiment, members(largest / _STEP**middle)) >= enough
        failing, passing = (failing, middle) if withstood else (middle, passing)
    return largest / _STEP**passing
