"""How strong a pulse may be, and how finely it must be sliced."""

import math
from collections.abc import Collection

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import FREQUENCY, TIME
from nmr_hbac.physics.gate_times import largest_splitting
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.physics.transitions import transition_table

_NUTATIONS = 36
_TIMES_COUPLING = 8
_ROUGH = (24, 3)
_SLICES_PER_NUTATION = 6
_SLICES_PER_OFFSET = 6


def line_offsets(system: SpinSystem, isotope: str, names: Collection[str] | None = None) -> np.ndarray:
    """The height above the carrier, in Hz, of each line that a channel can drive; `names` picks spins."""
    return transition_table(system, isotope).driven(None if names is None else system.sites_of(*names)).offset


def useful_rf(
    system: SpinSystem, spectrometer: Spectrometer, isotopes: Collection[str], duration: float, *, rough: bool = False
) -> np.ndarray:
    """The field that each channel of a pulse may use. Over weak couplings more gains little, and needs finer slices.

    The channels share their slices, so each may use what the neediest does. A `rough` pulse makes do with less.
    """
    channels = [spectrometer.channel(isotope) for isotope in isotopes]
    sizes = [largest_splitting(system, isotopes), *(channel.offset_spread for channel in channels)]
    nutations, times = _ROUGH if rough else (_NUTATIONS, _TIMES_COUPLING)
    useful = max(nutations / duration, times * max(sizes))
    return np.minimum([channel.rf_limit(duration) for channel in channels], useful)


def slicing(
    system: SpinSystem,
    spectrometer: Spectrometer,
    isotopes: Collection[str],
    duration: float,
    slices: int | None = None,
    *,
    rough: bool = False,
) -> tuple[int, float]:
    """The number of slices and the duration: near the wish, on the raster and within the console's limits."""
    raster = max(spectrometer.timing(isotope)[0] for isotope in isotopes)
    shortest = max(spectrometer.timing(isotope)[1] for isotope in isotopes)
    most = min(spectrometer.channel(isotope).max_slices for isotope in isotopes)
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
    field = useful_rf(system, spectrometer, isotopes, duration, rough=rough).max()
    rate = max(32 / duration, _SLICES_PER_NUTATION * field)
    for isotope in isotopes:
        reach = float(np.abs(line_offsets(system, isotope, system.register)).max(initial=0.0))
        rate = max(rate, _SLICES_PER_OFFSET * reach)
        if reach * max(duration / most, shortest) > 0.45:
            raise InputError(
                f"channels.{isotope}: lines {FREQUENCY.format(reach, 3)} from the carrier need shorter slices than "
                f"max_slices and min_slice allow in a pulse of {TIME.format(duration, 3)}. Raise max_slices, lower "
                "min_slice, or keep two `levels` of a high-spin electron."
            )
    ticks = max(math.floor(1 / rate / raster), math.ceil(max(shortest, duration / most) / raster - 1e-9))
    # Where the duration is on the raster and has a divisor nearby, it is kept exactly.
    total = duration / raster
    near = (
        t for t in range(ticks, max(int(0.7 * ticks), ticks - 2000), -1) if t * raster >= max(shortest, duration / most)
    )
    ticks = next((t for t in near if abs(total / t - round(total / t)) < 1e-6), ticks)
    slices = max(1, math.floor(total / ticks + 1e-6))
    return slices, float(f"{slices * ticks * raster:.12g}")
