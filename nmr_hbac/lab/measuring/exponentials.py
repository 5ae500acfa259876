"""Recoveries, a − b·exp(−t/T1), and decays, a·exp(−t/T2), fitted to one line's integrals."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from nmr_hbac.lab.measuring.results import Curve
from nmr_hbac.lab.measuring.settings import CURVES

_EARLY = np.geomspace(1e-5, 1, 80)
"""Shares of the longest delay at which the curve is drawn too, for a logarithmic axis."""


class Unfit(Exception):
    """A line's integrals give no value. The message completes "the signal ..." and has a remedy."""


class Exponential(NamedTuple):
    time: float
    error: float
    start: float
    """The signal at time zero, over that at equilibrium if there is one."""
    curve: Curve
    is_noise_limited: bool


def standard_errors(jacobian: np.ndarray, residuals: np.ndarray, noise: float) -> np.ndarray:
    """Of least-squares parameters: from the noise, or from the residuals where those are larger.

    Residuals beyond the noise may differ from row to row, so the larger of the plain and the sandwich estimate counts,
    widened by Student's t for the few points that it rests on.
    """
    sizes = np.linalg.norm(jacobian, axis=0)
    sizes[sizes == 0] = 1e-300
    left, singular, right = np.linalg.svd(jacobian / sizes, full_matrices=False)
    influence = (right.T / np.maximum(singular, 1e-12)) @ left.T
    freedom = max(1, len(residuals) - jacobian.shape[1])
    scatter = math.sqrt(residuals @ residuals / freedom)
    errors = max(noise, scatter) * np.linalg.norm(influence, axis=1)
    if scatter > CURVES.noise_limited * noise:
        own = residuals / np.sqrt(np.clip(1 - (left**2).sum(axis=1), 0.05, 1))
        errors = np.maximum(errors, np.linalg.norm(influence * own, axis=1)) * special.stdtrit(freedom, 0.8413)
    with np.errstate(over="ignore"):
        return errors / sizes


def fit_exponential(times: np.ndarray, values: np.ndarray, noise: float, *, with_offset: bool) -> Exponential:
    """The amplitudes are linear, so the time constant alone is searched, over its whole range."""
    scale, first = float(np.abs(values).max()) or 1.0, float(times.min())
    values, noise, elapsed = values / scale, noise / scale, times - first

    def basis(log_time: float, at: np.ndarray = elapsed) -> np.ndarray:
        return np.column_stack([np.exp(-at / math.exp(log_time)), np.ones(len(at))][: 1 + with_offset])

    def amplitudes(log_time: float) -> np.ndarray:
        return np.linalg.lstsq(basis(log_time), values, rcond=None)[0]

    def cost(log_time: float) -> float:
        return float(np.sum((basis(log_time) @ amplitudes(log_time) - values) ** 2))

    grid = np.linspace(math.log(elapsed[elapsed > 0].min() / 8), math.log(100 * elapsed.max()), 60)
    best = int(np.argmin([cost(log_time) for log_time in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    log_time = optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-8}).x
    time, found, columns = math.exp(log_time), amplitudes(log_time), basis(log_time)
    residuals = values - columns @ found
    jacobian = np.column_stack([found[0] * columns[:, 0] * elapsed / time, columns])
    error = time * float(standard_errors(jacobian, residuals, noise)[0]) if 0 < best < len(grid) - 1 else math.inf
    sign = math.copysign(1, found[-1])
    smooth_times = np.unique(np.append(np.linspace(first, times.max(), 120), first + elapsed.max() * _EARLY))
    smooth = sign * basis(log_time, smooth_times - first) @ found
    curve = Curve(times, sign * values, sign * columns @ found, noise, smooth_times, smooth)
    start = sign * float(found[0] * math.exp(min(first / time, 50)) + found[1:].sum())
    scatter = math.sqrt(residuals @ residuals / max(1, len(times) - jacobian.shape[1]))
    return Exponential(time, error, start / (abs(found[-1]) or 1.0), curve, scatter < CURVES.noise_limited * noise)


def is_decay(times: np.ndarray, values: np.ndarray, noise: float) -> bool:
    """Whether the signal heads for zero, and not for an equilibrium."""
    free = fit_exponential(times, values, noise, with_offset=True)
    if free.error < free.time and abs(free.start) > 1 / CURVES.decayed:
        return True
    decay = fit_exponential(times, values, noise, with_offset=False)
    misfits = [np.linalg.norm(fit.curve.values - fit.curve.fitted) for fit in (decay, free)]
    return bool(decay.error < decay.time and misfits[0] < 1.5 * misfits[1] + decay.curve.noise)


def fit_relaxation(kind: str, times: np.ndarray, values: np.ndarray, noise: float) -> Exponential:
    """A recovery for "T1" and a decay for any other kind, if the integrals follow one."""
    fit = fit_exponential(times, values, noise, with_offset=kind == "T1")
    curve = fit.curve
    if np.ptp(curve.values) < 5 * curve.noise:
        raise Unfit("changes by no more than its noise. Record more scans, or a wider range of delays.")
    if curve.misfit > CURVES.wrong_misfit * min(1.0, np.ptp(curve.values)):
        raise Unfit("follows no exponential. Check the kind of experiment, and that the list is its own.")
    if not fit.error < fit.time:
        side = "longer" if fit.time > np.median(times) else "shorter"
        raise Unfit(f"leaves the time constant open. Record more scans, and {side} delays.")
    return fit
