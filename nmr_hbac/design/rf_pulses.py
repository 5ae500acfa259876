"""RF pulses that invert one ENDOR line."""

import math

import numpy as np

from nmr_hbac.design.settings import PLAN
from nmr_hbac.model.sequence import Drive, Pulse
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.endor import EndorLine, endor_lines
from nmr_hbac.physics.system import SpinSystem

_SLICES = 16


def inversion_pulse(system: SpinSystem, spectrometer: Spectrometer, line: EndorLine) -> Pulse | None:
    """The best pulse that inverts this line and spares the others, or None if the line is not resolved."""
    channel, (raster, shortest) = spectrometer.channel(line.isotope), spectrometer.timing(line.isotope)
    rivals = (other for other in endor_lines(system) if other.isotope == line.isotope and other.name != line.name)
    gap = min(line.frequency, *(abs(other.frequency - line.frequency) for other in rivals))
    if gap <= 2 * PLAN.selectivity * line.splitting + 1e-7 * line.frequency:
        return None
    duration = max(1 / (2 * line.moment * channel.max_rf), PLAN.selectivity / (2 * gap), shortest)
    while duration <= channel.longest_pulse and channel.rf_limit(duration) * 2 * line.moment * duration < 1 - 1e-9:
        duration *= 1.05
    duration = float(f"{math.ceil(duration / raster - 1e-9) * raster:.12g}")
    if duration > channel.longest_pulse:
        return None
    ticks = round(duration / raster)
    slices = next(n for n in range(_SLICES, 0, -1) if ticks % n == 0 and duration / n >= shortest * (1 - 1e-9))
    peak = min(1 / (2 * line.moment * duration), channel.max_rf)
    return Pulse(duration, {line.isotope: Drive(np.ones(slices), peak, frequency=round(line.frequency, 1))}, line.name)
