"""The nutation frequency and the distribution of B1, from a line's complex integral against the pulse length."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from nmr_hbac.lab.measuring.exponentials import Unfit, standard_errors
from nmr_hbac.lab.measuring.results import Curve
from nmr_hbac.lab.measuring.settings import CURVES

# The decay that each shape of distribution gives, against its standard deviation times the flip angle. An exponential
# one has no standard deviation, and counts as the Gaussian that falls to 1/e at the same angle.
_ENVELOPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaussian": lambda x: np.exp(-(x**2) / 2),
    "uniform": lambda x: np.sinc(math.sqrt(3) * x / np.pi),
    "exponential": lambda x: np.exp(-x / math.sqrt(2)),
}
_POINTS = 5


class _Parameters(NamedTuple):
    frequency: float
    variance: float = 0.03**2
    """Of the main part of the distribution, as a share of the field."""
    phase: float = 0.0
    """The flip angle at a length of zero: an amplifier's rise time makes it negative."""
    tail: float = 0.0
    """The share of the signal that comes from the ends of the coil, where the field is lower."""
    depth: float = 0.5
    """The most by which it is lower there, as a share. All values in between count alike."""


_BOUNDS = {"frequency": (0, np.inf), "variance": (0, 0.2), "phase": (-7, 7), "tail": (0, 0.6), "depth": (0.05, 1)}


class _Model(NamedTuple):
    envelope: str
    offset: float
    """Of the line from the pulse's frequency, in Hz."""
    free: tuple[str, ...]
    has_background: bool = False
    """Whether all rows share a constant, from the probe or from the baseline."""

    @property
    def size(self) -> int:
        return len(self.free) + 2 * self.has_background

    def signal(self, parameters: _Parameters, times: np.ndarray) -> np.ndarray:
        """A rotation about the effective field, averaged over B1."""
        effective = math.hypot(parameters.frequency, self.offset) or 1.0
        angles = 2 * np.pi * times * parameters.frequency**2 / effective
        mean = _ENVELOPES[self.envelope](math.sqrt(parameters.variance) * angles)
        lag = parameters.depth * angles / 2
        mean = mean * (1 - parameters.tail + parameters.tail * np.sinc(lag / np.pi) * np.exp(-1j * lag))
        turned = mean * np.exp(1j * (2 * np.pi * effective * times + parameters.phase))
        return turned.imag + 1j * self.offset / effective * (1 - turned.real)


class _Solution(NamedTuple):
    model: _Model
    parameters: _Parameters
    errors: dict[str, float]
    amplitude: complex
    background: complex
    squares: float


class Nutation(NamedTuple):
    frequency: float
    """In Hz, at the centre of the main part of the distribution."""
    error: float
    spread: float
    """The half-width of the uniform distribution that has the variance of the main part."""
    spread_error: float
    tail: float
    distribution: list[dict[str, float]]
    """As `b1_distribution` in a spectrometer file."""
    delay: float
    """The seconds of a pulse that turn nothing."""
    curve: Curve


def fit_nutation(times: np.ndarray, values: np.ndarray, noise: float, offset: float) -> Nutation:
    """Of several models, the simplest that the data allow. The error includes those that fit nearly as well.

    `offset` is the line's height above the carrier. Whether the pulse was that far off shows in the signal's phase.
    """
    scale = float(np.abs(values).max()) or 1.0
    values, noise = values / scale, noise / scale
    if noise > 0.25:
        raise Unfit("hardly rises above its noise. Record more scans.")
    solutions = _solutions(times, values, noise, offset)
    freedom = 2 * len(times) - 2 - 3
    variance = max(noise**2, CURVES.least_scatter**2, min(one.squares for one in solutions) / freedom)
    costs = np.array([one.squares / variance + CURVES.extra_parameter * one.model.size for one in solutions])
    model, found, errors, amplitude, background, _ = solutions[int(costs.argmin())]
    rivals = [one.parameters for one, cost in zip(solutions, costs, strict=True) if cost < costs.min() + 4]
    smooth_times = np.linspace(0, times.max(), 400)
    turn = abs(amplitude) / (amplitude or 1)
    fitted, smooth = ((turn * (amplitude * model.signal(found, at) + background)).real for at in (times, smooth_times))
    curve = Curve(times, (turn * values).real, fitted, noise, smooth_times, smooth)
    error = math.hypot(errors["frequency"], max(abs(one.frequency - found.frequency) for one in rivals))
    if found.tail:
        # Where the main part ends and the tail begins is a matter of the model.
        symmetric = min((one for one in solutions if not one.parameters.tail), key=lambda one: one.squares)
        error = math.hypot(error, (symmetric.parameters.frequency - found.frequency) / 2)
    if curve.misfit > CURVES.wrong_misfit or not error < found.frequency:
        raise Unfit("does not oscillate as in a nutation. Check its kind and pulse lengths, and that D1 is 5 T1.")
    if found.frequency * np.ptp(times) < 0.35:
        raise Unfit("does not oscillate: it stays far from a 180° pulse. Record longer pulses, to 720° or more.")
    spread = math.sqrt(3 * found.variance)
    others = max(abs(math.sqrt(3 * one.variance) - spread) for one in rivals)
    spread_error = min(1.0, math.hypot(math.sqrt(3 * (found.variance + errors["variance"])) - spread, others))
    delay = -((found.phase + np.pi / 2) % np.pi - np.pi / 2) / (2 * np.pi * found.frequency)
    distribution = _distribution(model.envelope, found)
    return Nutation(found.frequency, error, spread, spread_error, found.tail, distribution, delay, curve)


def _solutions(times: np.ndarray, values: np.ndarray, noise: float, offset: float) -> list[_Solution]:
    def solve(model: _Model, start: _Parameters) -> _Solution:
        return _solve(model, start, times, values, noise)

    plain, (frequency, phase) = ("frequency", "variance"), _strongest_oscillation(times, values)
    starts = [(0.0, _Parameters(frequency, phase=phase))]
    if 0.02 * frequency < abs(offset) < frequency:
        starts += [(side * offset, _Parameters(math.sqrt(frequency**2 - offset**2))) for side in (1, -1)]
    first = min((solve(_Model("gaussian", off, (*plain, "phase")), p) for off, p in starts), key=lambda s: s.squares)
    found = []
    for phased, has_background in itertools.product(((), ("phase",)), (False, True)):
        start = _Parameters(first.parameters.frequency, phase=first.parameters.phase if phased else 0.0)
        found += [
            solve(_Model(envelope, first.model.offset, plain + phased, has_background), start)
            for envelope in _ENVELOPES
        ]
        if len(times) >= 10:
            model = _Model("gaussian", first.model.offset, (*plain, *phased, "tail", "depth"), has_background)
            tries = (solve(model, start._replace(tail=0.2, depth=depth)) for depth in (0.25, 0.7))
            found.append(min(tries, key=lambda one: one.squares))
    return found


def _strongest_oscillation(times: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Its frequency, below the limit of the sampling, and its phase."""
    cycles = np.arange(0.1, min(2000, 0.49 * np.ptp(times) / np.median(np.diff(np.unique(times)))), 0.05)
    best = (math.inf, 0.0, 0.0)
    for frequency in cycles / np.ptp(times):
        angles = 2 * np.pi * frequency * times
        basis = np.column_stack([np.sin(angles), np.cos(angles), np.ones(len(times))])
        sine, cosine, _ = found = np.linalg.lstsq(basis, values, rcond=None)[0]
        phase = math.atan2(2 * (sine * cosine.conjugate()).real, abs(sine) ** 2 - abs(cosine) ** 2) / 2
        best = min(best, (float(np.linalg.norm(basis @ found - values)), float(frequency), phase))
    return best[1], best[2]


def _solve(model: _Model, start: _Parameters, times: np.ndarray, values: np.ndarray, noise: float) -> _Solution:
    def parameters(x: np.ndarray) -> _Parameters:
        return start._replace(**dict(zip(model.free, x.tolist(), strict=True)))

    def linear(signal: np.ndarray) -> tuple[complex, complex]:
        varying = signal - signal.mean() * model.has_background
        amplitude = complex(np.vdot(varying, values) / (np.vdot(varying, varying) or 1))
        return amplitude, complex(np.mean(values - amplitude * signal)) * model.has_background

    def residuals(x: np.ndarray) -> np.ndarray:
        signal = model.signal(parameters(x), times)
        amplitude, background = linear(signal)
        return (values - amplitude * signal - background).view(float)

    scales = [{"frequency": start.frequency, "variance": 1e-2}.get(name, 1.0) for name in model.free]
    x, bounds = [getattr(start, name) for name in model.free], np.array([_BOUNDS[name] for name in model.free]).T
    found = optimize.least_squares(residuals, x, bounds=bounds, x_scale=scales, max_nfev=60)
    errors = dict(zip(model.free, standard_errors(found.jac, found.fun, noise).tolist(), strict=True))
    best = parameters(found.x)
    return _Solution(model, best, errors, *linear(model.signal(best, times)), 2 * found.cost)


def _distribution(envelope: str, found: _Parameters) -> list[dict[str, float]]:
    """The mean field in each of a few equal shares of the signal."""
    shares = (np.arange(200) + 0.5) / 200
    main = math.sqrt(3) * (2 * shares - 1) if envelope == "uniform" else special.ndtri(shares)
    drops = found.depth * np.minimum(shares / max(found.tail, 1e-9) - 1, 0)
    scales = np.sort(np.add.outer(1 + math.sqrt(found.variance) * main, drops).clip(0.05, 3), axis=None)
    return [{"scale": round(float(part.mean()), 3), "weight": 1 / _POINTS} for part in np.split(scales, _POINTS)]
