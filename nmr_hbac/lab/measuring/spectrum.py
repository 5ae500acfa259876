"""The lines of a plain spectrum: shifts, integrals and resolved splittings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nmr_hbac.lab.measuring.line_shapes import fitted_peaks
from nmr_hbac.lab.measuring.patterns import Peaks, simplest_pattern
from nmr_hbac.lab.measuring.regions import Region, integral
from nmr_hbac.lab.measuring.results import Line
from nmr_hbac.lab.measuring.settings import LISTING
from nmr_hbac.lab.spectra import Spectra

_BASELINE = 0.03
"""Assumed: the share of an integral that its cut tails and the baseline leave uncertain."""


def spectrum_lines(spectra: Spectra, regions: Sequence[Region], *, keep_all: bool) -> list[Line]:
    """Integrals are shares of the largest. Unless all are to be kept, bends of the baseline are left out."""
    integrals = [(float(values[0]), noise) for values, noise in (integral(spectra, one.ranges) for one in regions)]
    unit = max(abs(value) for value, _ in integrals) or 1.0
    lines = []
    for region, (value, noise) in zip(regions, integrals, strict=True):
        if keep_all or abs(value) == unit or value > 3 * noise or -value > max(3 * noise, 0.05 * unit):
            shift, details = _analysed(spectra, region)
            error = math.hypot(noise, _BASELINE * value) / unit
            lines.append(Line(shift, value / unit, error, region.ranges, region.spin, details))
    return lines


def _analysed(spectra: Spectra, region: Region) -> tuple[float, dict[str, Any]]:
    """A multiplet that is not of first order has the multiplicity "m", and its centre of gravity as its shift."""
    each = [fitted_peaks(spectra, multiplet) for multiplet in region.multiplets]
    peaks, hertz = Peaks(*(np.concatenate(column) for column in zip(*each, strict=True))), spectra.hertz_per_ppm
    details: dict[str, Any] = {"multiplicity": "m", "splittings": [], "splitting_errors": []}
    centre, error = float(np.average(peaks.places, weights=peaks.heights)), float(peaks.widths.mean())
    pattern = simplest_pattern(peaks) if len(peaks.places) <= LISTING.most_peaks else None
    if pattern is not None:
        (centre, *splittings), (error, *errors) = (part.tolist() for part in pattern.solved(peaks))
        details["multiplicity"] = "".join(pattern.groups[::-1]) or "s"
        details |= {"splittings": splittings[::-1], "splitting_errors": errors[::-1]}
    details |= {"shift_error": error / hertz, "peaks": (peaks.places[::-1] / hertz).tolist()}
    return centre / hertz, details | {"height": max(multiplet.height for multiplet in region.multiplets)}
