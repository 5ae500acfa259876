"""One value for each line of a series of rows: T1, T2 or a nutation frequency."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from nmr_hbac.errors import InputError
from nmr_hbac.lab.measuring.exponentials import Exponential, Unfit, fit_exponential, fit_relaxation, is_decay
from nmr_hbac.lab.measuring.kinds import KINDS
from nmr_hbac.lab.measuring.nutation import fit_nutation
from nmr_hbac.lab.measuring.regions import Region, Tails, integral
from nmr_hbac.lab.measuring.results import Line, Ranges
from nmr_hbac.lab.measuring.settings import CURVES
from nmr_hbac.lab.spectra import Phase, Spectra

FEWEST_TIMES = {"T1": 4, "T2": 3, "nutation": 5}
"""One more than the fit has parameters, so that a wrong curve can show."""


def check_times(source: object, kind: str, times: np.ndarray) -> None:
    if (count := len(np.unique(times))) < FEWEST_TIMES[kind]:
        raise InputError(
            f"{source}: it has only {count} different time{'s' * (count > 1)}, but {KINDS[kind]} needs at least "
            f"{FEWEST_TIMES[kind]}. Check the list, or record more rows."
        )


def relaxation_kind(source: object, kind: str | None, times: np.ndarray, values: np.ndarray, noise: float) -> str:
    """Whether the strongest line recovers or decays. A kind that was named must agree."""
    check_times(source, kind or "T1", times)
    seen = "T2" if is_decay(times, values, noise) else "T1"
    if kind in (None, seen):
        return seen
    try:
        fit_relaxation(seen, times, values, noise)
    except Unfit:
        return kind or seen
    what = "decays to zero" if seen == "T2" else "recovers to an equilibrium"
    raise InputError(
        f"{source}: this is the wrong kind of experiment for {kind}: its signal {what}, as in {KINDS[seen]}. "
        f"Give --as {seen}, or name another one."
    )


def relaxation_line(tails: Tails, region: Region, times: np.ndarray, curve_kind: str) -> Line:
    """From the whole integral, or from its core where that is quieter and says the same.

    Where they differ, a neighbour overlaps the line or its shape changes, and the difference joins the error.
    """
    fit, ranges = _without_tails(tails, region, region.ranges, times, curve_kind), region.ranges
    error = fit.error
    try:
        core = _without_tails(tails, region, region.cores, times, curve_kind)
    except Unfit:
        core = fit
    excess = (core.time - fit.time) ** 2 - (2 * fit.error) ** 2
    if excess > 0:
        error = math.sqrt(error**2 + max(0.0, excess - core.error**2))
    elif fit.is_noise_limited and core.is_noise_limited and core.error < fit.error:
        fit, ranges, error = core, region.cores, core.error
    if curve_kind != "T1" and not fit.is_noise_limited and len(times) > 4:
        # A decay that does not end at zero has a slower line beneath it.
        lifted = fit_exponential(times, fit.curve.values, fit.curve.noise, with_offset=True)
        if abs(lifted.time - fit.time) > 3 * lifted.error:
            error = math.hypot(error, lifted.time - fit.time)
    return as_line(fit._replace(error=error), curve_kind, Line(region.shift, 0, 0, ranges, region.spin))


def _without_tails(tails: Tails, region: Region, ranges: Ranges, times: np.ndarray, curve_kind: str) -> Exponential:
    """Real tails are shorter than Lorentzian ones. So their share is fitted, and kept if it explains the misfit."""
    (values, noise), foreign = integral(tails.spectra, ranges), tails.within(region, ranges)

    def less(share: float) -> Exponential:
        return fit_exponential(times, values - share * foreign, noise, with_offset=curve_kind == "T1")

    def misfit(share: float) -> float:
        curve = less(share).curve
        return float(np.linalg.norm(curve.values - curve.fitted)) * noise / curve.noise

    plain = less(0.0)
    if plain.is_noise_limited or np.abs(foreign).max() < 3 * noise or len(times) < FEWEST_TIMES[curve_kind] + 2:
        return fit_relaxation(curve_kind, times, values, noise)
    best = optimize.minimize_scalar(misfit, bounds=(0, CURVES.longest_tails), options={"xatol": 0.003})
    if best.fun > CURVES.explained * misfit(0.0):
        return fit_relaxation(curve_kind, times, values, noise)
    fit = fit_relaxation(curve_kind, times, values - best.x * foreign, noise)
    # The share is known as well as what is left of the misfit allows.
    return fit._replace(error=math.hypot(fit.error, (fit.time - plain.time) * best.fun / misfit(0.0)))


def as_line(fit: Exponential, curve_kind: str, place: Line) -> Line:
    details = {"start": fit.start} if curve_kind == "T1" else {}
    return replace(place, value=fit.time, error=fit.error, details=details, curve=fit.curve)


def nutation_line(spectra: Spectra, quadrature: Spectra, region: Region, times: np.ndarray) -> Line:
    """From the whole integral, or from its core if the whole holds too much noise."""
    real, noise = integral(spectra, ranges := region.ranges)
    if noise > CURVES.ample * np.abs(real).max():
        real, noise = integral(spectra, ranges := region.cores)
    imaginary, _ = integral(quadrature, ranges)
    offset = region.shift * spectra.hertz_per_ppm - spectra.experiment.carrier
    fit = fit_nutation(times, real + 1j * imaginary, noise, offset)
    details = {
        **{"p90": 0.25 / fit.frequency, "p90_error": 0.25 * fit.error / fit.frequency**2, "delay": fit.delay},
        **{"b1_spread": fit.spread, "b1_spread_error": fit.spread_error, "b1_tail": fit.tail},
        "b1_distribution": fit.distribution,
    }
    return Line(region.shift, fit.frequency, fit.error, ranges, region.spin, details, fit.curve)


def in_quadrature(spectra: Spectra) -> Spectra:
    return replace(spectra, phase=Phase(spectra.phase.zero + 90, spectra.phase.first))


def fit_each(
    source: object, fits: Sequence[tuple[str, Callable[[], Line]]], *, keep_all: bool
) -> tuple[list[Line], list[str]]:
    """The lines that give a value, and cautions. `fits` holds a label and a fit for each, the strongest first."""
    lines, failures = [], []
    for label, fit in fits:
        try:
            lines.append(fit())
        except Unfit as problem:
            failures.append((label, f"the signal of {label} {problem}"))
    sure = [line for line in lines if not line.is_uncertain]
    if not lines or (failures and failures[0][0] == fits[0][0] and not sure):
        raise InputError(f"{source}: {failures[0][1]}")
    if keep_all or not sure:
        return lines, [*(problem for _, problem in failures), *_doubts(lines)]
    dropped = [*(label for label, _ in failures), *(line.label for line in lines if line.is_uncertain)]
    cautions = [f"these lines give no clear value, and are left out: {_few(dropped)}."] if dropped else []
    return sure, [*cautions, *_doubts(sure)]


def _few(labels: Sequence[str]) -> str:
    return ", ".join(labels[:6]) + (f" and {len(labels) - 6} more" if len(labels) > 6 else "")


def _doubts(lines: Sequence[Line]) -> Iterator[str]:
    if uncertain := [line.label for line in lines if line.is_uncertain]:
        yield f"the error is above {CURVES.uncertain:.0%} for {_few(uncertain)}. Record more scans or more rows."
    curves = [(line, line.curve) for line in lines if line.curve]
    if bent := [line.label for line, curve in curves if curve.misfit > CURVES.doubtful_misfit]:
        yield f"the curve misses the points of {_few(bent)} by more than their noise. Look at --plot before you use it."
    if short := [
        line.label for line, curve in curves if "start" in line.details and curve.times.max() < 2 * line.value
    ]:
        yield f"the longest delay is below 2 T1 for {_few(short)}, so the equilibrium is extrapolated. Add one of 5 T1."
