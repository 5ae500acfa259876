"""Microwave pulses that follow each other too closely for a console's padding and grid, made into one shape.

Nuclei precess by tens of degrees in a nanosecond, so such pulses must keep their distance exactly.
"""

import math
from collections.abc import Iterator

import numpy as np

from nmr_hbac.exporting.consoles.backend import Backend
from nmr_hbac.model.steps import Drive, Pulse, Step, Wait
from nmr_hbac.physics.observation import is_microwave

# An amplifier's gate stays open through a pause this short in any case.
_LONGEST_PAUSE = 200e-9
# Whole nanoseconds and samples of 0.625 ns are both multiples of it.
_SLICE = 0.125e-9


def runs(steps: list[Step], backend: Backend) -> Iterator[tuple[Step, ...]]:
    """The steps one by one, or together where they are to be one shape."""
    first = 0
    while first < len(steps):
        end = first + 1
        while _is_microwave_pulse(steps[first]) and (later := _next_pulse(steps, end)):
            played, start = (sum(s.time(backend.job.system) for s in steps[first:last]) for last in (end, later))
            padding, tick = backend.padding(list(steps[first].channels)), backend.tick()
            if (
                start / padding > math.ceil(played / padding - 1e-6) - 1e-6
                and abs(math.remainder(start / tick, 1)) < 1e-3
            ):
                break
            end = later + 1
        yield tuple(steps[first:end])
        first = end


def _is_microwave_pulse(step: Step) -> bool:
    return isinstance(step, Pulse) and all(map(is_microwave, step.channels))


def _next_pulse(steps: list[Step], place: int) -> int | None:
    """The place of a microwave pulse that comes here, or after a short wait."""
    pause = 0.0
    for index in range(place, len(steps)):
        if not isinstance(step := steps[index], Wait) or (pause := pause + step.duration) > _LONGEST_PAUSE:
            return index if _is_microwave_pulse(step) else None
    return None


def joined(steps: tuple[Step, ...], name: str) -> Pulse:
    """One pulse for these pulses and waits. It lasts up to a fraction of a nanosecond longer."""
    (isotope,), times, areas = steps[0].channels, [np.zeros(1)], [np.zeros(1, complex)]
    for step in steps:
        field = step.drives[isotope].field if step.drives else np.zeros(1)
        width = getattr(step, "duration", 0.0) / len(field)
        times.append(times[-1][-1] + width * np.arange(1, len(field) + 1))
        areas.append(areas[-1][-1] + width * np.cumsum(field))
    count = math.ceil(times[-1][-1] / _SLICE - 1e-6)
    area = np.interp(np.arange(count + 1) * _SLICE, np.concatenate(times), np.concatenate(areas))
    peak = max(drive.peak for step in steps for drive in step.drives.values()) or 1.0
    return Pulse(count * _SLICE, {isotope: Drive(np.diff(area) / (_SLICE * peak), peak)}, name)
