"""The steady-state NOE, η = I/I₀ − 1, from a spectrum with saturation and one without."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.formats.bruker_data import Experiment
from nmr_hbac.lab.measuring.regions import Region, integral
from nmr_hbac.lab.measuring.results import Line
from nmr_hbac.lab.spectra import Spectra, process
from nmr_hbac.model.isotopes import ISOTOPES

_SAME_PHASE = 15.0
"""A receiver repeats its phase from one data set to the next within so many degrees."""
_REPEATABILITY = 0.003
"""Assumed: two rows or data sets cannot be compared more closely, however small their noise."""


class Row(NamedTuple):
    spectra: Spectra
    row: int

    def integral(self, region: Region) -> tuple[float, float]:
        values, noise = integral(self.spectra, region.ranges)
        return float(values[self.row]), noise


def saturated_isotope(experiment: Experiment) -> str:
    """NUC2, or else protons."""
    second = experiment.parameters.text("NUC2")
    return second if second in ISOTOPES else "1H"


def largest_noe(experiment: Experiment) -> float | None:
    """γ_S/2γ_I, which dipolar relaxation alone gives in a small molecule."""
    own = ISOTOPES.get(experiment.nucleus)
    return own and ISOTOPES[saturated_isotope(experiment)].gamma / own.gamma / 2


def rows_of_pair(spectra: Spectra, regions: Sequence[Region], thermal_row: int | None) -> tuple[Row, Row, list[str]]:
    """The saturated row, the thermal one, and cautions. The first is thermal, unless that gives an impossible NOE."""
    if thermal_row:
        return Row(spectra, 2 - thermal_row), Row(spectra, thermal_row - 1), []
    pairs, limit = [integral(spectra, region.ranges) for region in regions], largest_noe(spectra.experiment)
    # Between unlike nuclei η has the sign of the limit. Between like ones slow tumbling makes it negative.
    low, high = (-math.inf, math.inf) if limit is None else sorted((limit, 0.0 if abs(limit) > 0.6 else -1.05))

    def is_possible(saturated: float, thermal: float, noise: float) -> bool:
        slack = 0.05 + 5 * noise / max(abs(saturated), abs(thermal), noise)
        return bool(thermal) and (1 + slack) * low - slack < saturated / thermal - 1 < (1 + slack) * high + slack

    in_order = all(is_possible(second, first, noise) for (first, second), noise in pairs)
    in_reverse = all(is_possible(first, second, noise) for (first, second), noise in pairs)
    if in_reverse and not in_order:
        caution = "row 2 is taken as the one without saturation, as the other order gives an impossible NOE."
        return Row(spectra, 0), Row(spectra, 1), [caution]
    caution = "row 1 is taken as the one without saturation. If it is row 2, give --thermal-row 2."
    return Row(spectra, 1), Row(spectra, 0), [caution] if in_reverse else []


def beside_reference(data: Experiment, reference: Spectra, regions: Sequence[Region]) -> tuple[Row, list[str]]:
    """The saturated spectrum of another folder, with its sign against the reference, and cautions."""
    thermal, spectra, cautions = reference.experiment, process(data), []
    places = np.array([region.shift for region in regions]) * reference.hertz_per_ppm - thermal.carrier
    turn = np.angle(np.sum(spectra.phase.correction(places) / reference.phase.correction(places)), deg=True)
    is_negative = (largest_noe(data) or 0.0) < 0
    if is_negative and min(abs(turn), 180 - abs(turn)) > _SAME_PHASE:
        raise InputError(
            f"{data.folder}: its phase is not that of {thermal.folder}, so the sign of its lines cannot be told. "
            "Record both with the same receiver settings."
        )
    if is_negative and abs(turn) > 90:
        spectra = spectra.inverted()
    curves = [np.interp(reference.ppm, one.ppm, one.outline().heights, 0, 0) for one in (spectra, reference)]
    tallest = max((one for region in regions for one in region.multiplets), key=lambda one: one.height)
    inside = (reference.ppm > tallest.span[0]) & (reference.ppm < tallest.span[1])
    top = reference.ppm[inside][curves[0][inside].argmax()]
    is_there = min(abs(top - peak.shift) for peak in tallest.peaks) < max(tallest.width, np.ptp(tallest.span) / 5)
    if not is_negative and not (is_there and curves[0][inside].max() > 0.3 * curves[1][inside].max() > 0):
        raise InputError(
            f"{data.folder}: its lines are not those of {thermal.folder}. Record both with the same lock and the same "
            "decoupling during the acquisition, as with zgpg and zgig."
        )
    if data.gain != thermal.gain:
        cautions.append(f"RG is {data.gain:g}, but {thermal.gain:g} in the reference. The receiver is taken as linear.")
    for name in ("P 1", "PLW 1"):
        own, other = (one.parameters.number(name) for one in (data, thermal))
        if own and other and not math.isclose(own, other, rel_tol=0.02):
            cautions.append(f"{name} is {own:g}, but {other:g} in the reference. That is not corrected.")
    if data.program.endswith("30") != thermal.program.endswith("30"):
        raise InputError(
            f"{data.folder}: only one of {data.program} and {thermal.program} reads with a 30° pulse, so their signals "
            "cannot be compared. Record both with the same flip angle."
        )
    return Row(spectra, 0), cautions


def enhancement(saturated: Row, thermal: Row, region: Region) -> Line | None:
    """None if the thermal line is lost in its noise."""
    (value, error), (unit, unit_error) = saturated.integral(region), thermal.integral(region)
    if abs(unit) < 4 * unit_error:
        return None
    ratio = value / unit
    error = math.hypot(error / unit, ratio * unit_error / unit, ratio * _REPEATABILITY)
    return Line(region.shift, ratio - 1, error, region.ranges, region.spin, {"ratio": ratio})
