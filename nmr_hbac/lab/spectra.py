"""From FIDs to phased spectra with a flat baseline, and their integrals.

A spectrum is scaled so that the integral of a line over Hz is the amplitude of its FID at time zero, for one scan at
unit gain. Integrals of different data sets can then be divided, whatever their TD, SW, NS, RG and NC.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, special

from nmr_hbac.errors import InputError
from nmr_hbac.formats.bruker_data import Experiment
from nmr_hbac.lab.settings import PROCESSING


class Phase(NamedTuple):
    """The phase of a positive line, in degrees: `zero` at the carrier, and `first` more for each Hz above it."""

    zero: float = 0.0
    first: float = 0.0

    def correction(self, offsets: np.ndarray) -> np.ndarray:
        return np.exp(-1j * np.radians(self.zero + self.first * offsets))


class Integrals(NamedTuple):
    """Rows × ranges."""

    values: np.ndarray
    errors: np.ndarray
    """One standard deviation, from the noise alone."""


class Outline(NamedTuple):
    """One curve that shows the lines of all rows as positive peaks."""

    heights: np.ndarray
    noise: float
    resolution: float
    """The width that smoothing gives to a sharp line, in points."""


class Transform:
    """The Fourier transform of one experiment, on a grid that is zero-filled at least twice."""

    def __init__(self, experiment: Experiment) -> None:
        self.fids = experiment.fids / (experiment.scans * experiment.gain)
        self.dwell = 1 / experiment.spectral_width
        points = self.fids.shape[1]
        self.size = 2 * fft.next_fast_len(max(points, 1024))
        self.times = (np.arange(points) - experiment.group_delay) * self.dwell
        self.offsets = fft.fftshift(fft.fftfreq(self.size, self.dwell))
        self.step = experiment.spectral_width / self.size
        self.undelay = 2 * self.dwell * np.exp(-2j * np.pi * self.offsets * self.times[0])
        self.inner = np.abs(self.offsets) * self.dwell < 0.5 - PROCESSING.edge

    def __call__(self, fids: np.ndarray) -> np.ndarray:
        return fft.fftshift(fft.fft(fids, self.size), axes=-1) * self.undelay

    def taper(self, length: float) -> np.ndarray:
        """It starts flat, so that it moves no area from a line's centre to its tails."""
        share = np.clip(self.times / length, 0, None)
        kaiser = special.i0(PROCESSING.taper * np.sqrt(np.clip(1 - share**2, 0, 1))) / special.i0(PROCESSING.taper)
        return np.where(share <= 1, kaiser, 0.0)

    def noise_of(self, window: np.ndarray) -> float:
        """The standard deviation of the real spectrum, where that of each real number in the FID is 1."""
        return 2 * self.dwell * float(np.linalg.norm(window))

    @cached_property
    def noise(self) -> np.ndarray:
        """That of each real number in each row: the median level in the spectrum of the FID's second half."""
        late = self.fids[:, -int((self.times > 0).sum()) // 2 :]
        window = np.hanning(late.shape[1])
        power = np.abs(fft.fft(late * window))[:, np.abs(fft.fftfreq(late.shape[1])) < 0.4] ** 2
        level = np.sqrt(np.median(power, axis=1) / (2 * np.log(2) * (window @ window)))
        return np.maximum(level, 1e-9 * np.abs(self.fids).max())

    @cached_property
    def components(self) -> np.ndarray:
        """A few real, orthonormal mixtures of the rows that hold nearly all their signal, strongest first."""
        weighted = self.fids * self.taper(self.times[-1] / 2)
        _, vectors = np.linalg.eigh((weighted @ weighted.conj().T).real)
        return vectors[:, ::-1][:, : PROCESSING.components].T @ self.fids

    @cached_property
    def smoothing(self) -> float:
        """The longest taper, in seconds, that shows the tallest line nearly as clearly as any."""
        lengths = self.times[-1] / 2.0 ** np.arange(max(1, np.log2(self.times[-1] / self.dwell / 48)))
        clarity = np.array(
            [
                np.abs(self(self.components[0] * taper)).max() / self.noise_of(taper)
                for taper in map(self.taper, lengths)
            ]
        )
        return float(lengths[clarity >= min(0.7 * clarity.max(), PROCESSING.ample_signal * self.noise.mean())][0])

    @cached_property
    def polynomials(self) -> np.ndarray:
        return np.polynomial.legendre.legvander(2 * self.offsets * self.dwell, PROCESSING.baseline_degree)

    def baseline(self, spectra: np.ndarray, empty: np.ndarray) -> np.ndarray:
        """The polynomial that fits each row at the empty points."""
        return spectra[..., empty] @ np.linalg.pinv(self.polynomials[empty]).T @ self.polynomials.T

    def outline(self, phase: Phase, empty: np.ndarray, length: float) -> Outline:
        taper = self.taper(length)
        real = (self(self.components * taper) * phase.correction(self.offsets)).real
        heights = np.linalg.norm(real - self.baseline(real, empty), axis=0)
        return Outline(heights, float(self.noise.mean()) * self.noise_of(taper), 1.2 / (length * self.step))


@dataclass(frozen=True, eq=False)
class Spectra:
    """The rows of one experiment as absorption spectra, with one phase for all."""

    experiment: Experiment
    phase: Phase
    empty: np.ndarray
    """Which points hold no line. The baseline is fitted to them."""
    transform: Transform

    @cached_property
    def ppm(self) -> np.ndarray:
        """Rising."""
        return self.experiment.ppm(self.transform.offsets)

    @cached_property
    def rows(self) -> np.ndarray:
        """Real, rows × points."""
        return self.windowed(self._taper)

    @cached_property
    def _fitter(self) -> np.ndarray:
        return np.linalg.pinv(self.transform.polynomials[self.empty])

    @cached_property
    def _taper(self) -> np.ndarray:
        return self.transform.taper(self.transform.times[-1])

    @property
    def hertz_per_ppm(self) -> float:
        return self.experiment.zero_frequency / 1e6

    def windowed(self, window: np.ndarray) -> np.ndarray:
        """The rows, with the FIDs multiplied by another window."""
        transform = self.transform
        real = (transform(transform.fids * window) * self.phase.correction(transform.offsets)).real
        return real - transform.baseline(real, self.empty)

    def outline(self, smoothing: float = 1.0) -> Outline:
        """The curve in which to look for lines, smoothed by this factor more than suits the tallest one."""
        return self.transform.outline(self.phase, self.empty, self.transform.smoothing / smoothing)

    def inverted(self) -> "Spectra":
        return replace(self, phase=Phase((self.phase.zero + 180) % 360, self.phase.first))

    def integrals(self, ranges: Iterable[tuple[float, float]]) -> Integrals:
        """The integral of each row between each pair of shifts, which may come in either order."""
        transform, values, errors = self.transform, [], []
        spacing, taper = self.ppm[1] - self.ppm[0], self._taper
        for low, high in map(sorted, ranges):
            if high <= self.ppm[0] or low >= self.ppm[-1]:
                raise InputError(
                    f"{self.experiment.folder}: {(low + high) / 2:.6g} ppm is outside the spectrum, which runs from "
                    f"{self.ppm[0]:.6g} to {self.ppm[-1]:.6g} ppm. Check the shift and the nucleus."
                )
            inside = np.minimum(self.ppm + spacing / 2, high) - np.maximum(self.ppm - spacing / 2, low)
            weights = transform.step * np.clip(inside / spacing, 0, 1)
            values.append(self.rows @ weights)
            # The integral is linear in the FID, baseline and all, so its noise is the norm of these coefficients.
            weights[self.empty] -= weights @ transform.polynomials @ self._fitter
            turned = weights * transform.undelay * self.phase.correction(transform.offsets)
            errors.append(transform.noise * np.linalg.norm(fft.fft(fft.ifftshift(turned))[: len(taper)] * taper))
        shape = (-1, len(self.rows))
        return Integrals(np.reshape(values, shape).T, np.reshape(errors, shape).T)


def process(experiment: Experiment, phase: Phase | None = None, positive_row: int | None = None) -> Spectra:
    """Remove the digital filter's delay, transform, phase and flatten every row.

    The phase is found from the data unless it is given. The data cannot tell it from its opposite: of the two, take
    the one that makes the lines of `positive_row` mostly positive, or by default those of the strongest row.
    """
    transform = Transform(experiment)
    found, empty = phase or Phase(), _without_slopes(transform)
    for _ in range(2):
        found = phase or _best_phase(transform, empty)
        outline = transform.outline(found, empty, transform.smoothing)
        empty = _below(transform, outline, max(PROCESSING.line_floor * outline.heights.max(), 4.5 * outline.noise))
    for _ in range(3):
        outline = transform.outline(found, empty, transform.smoothing)
        empty = _below(transform, outline, 4.5 * max(outline.noise, float(np.median(outline.heights[empty]))))
    spectra = Spectra(experiment, found, empty, transform)
    if phase is None:
        lines = spectra.rows[:, ~empty & transform.inner]
        row = lines[np.argmax(np.abs(lines).sum(axis=1)) if positive_row is None else positive_row]
        if row.sum() < 0:
            return spectra.inverted()
    return spectra


def _below(transform: Transform, outline: Outline, level: float) -> np.ndarray:
    """The points well away from anything above that level. At least a tenth of the spectrum counts as empty."""
    occupied = outline.heights > level
    labels, _ = ndimage.label(occupied)
    for (span,) in ndimage.find_objects(labels):
        margin = round(0.3 * (span.stop - span.start) + 2 * outline.resolution)
        occupied[max(0, span.start - margin) : span.stop + margin] = True
    empty = transform.inner & ~occupied
    if empty.mean() < 0.1:
        empty = transform.inner & (outline.heights <= np.quantile(outline.heights[transform.inner], 0.2))
    # A polynomial that is held on one side only swings wildly on the other.
    for end in np.array_split(np.flatnonzero(transform.inner), 5)[::4]:
        if not empty[end].any():
            empty[end] = outline.heights[end] <= np.quantile(outline.heights[end], 0.2)
    return empty


def _without_slopes(transform: Transform) -> np.ndarray:
    """The points that are empty whatever the phase: the derivative of the complex spectrum is small there."""
    window = transform.taper(transform.smoothing) * np.clip(transform.times, 0, None)
    slopes = np.linalg.norm(transform(transform.components * window), axis=0)
    noise = float(transform.noise.mean()) * transform.noise_of(window)
    outline = Outline(slopes, noise, 1.2 / (transform.smoothing * transform.step))
    return _below(transform, outline, max(PROCESSING.line_floor * slopes.max(), 6 * noise))


def _best_phase(transform: Transform, empty: np.ndarray) -> Phase:
    """The phase that leaves the least beside the lines, in all rows and apart from a smooth baseline.

    Dispersion falls off as 1/f and absorption as 1/f², so this holds for lines of either sign. For each first-order
    phase the residue is a quadratic form in the cosine and sine of the zero-order one.
    """
    taper = transform.taper(transform.smoothing)
    # Smoothing makes neighbouring points alike, so that a few of them say all.
    stride = max(1, int(0.5 / (transform.smoothing * transform.step)))
    points = np.flatnonzero(empty)[:: min(stride, max(1, int(empty.sum()) // 64))]
    spectra, places = transform(transform.components * taper)[:, points], transform.offsets[points] * transform.dwell
    basis, _ = np.linalg.qr(transform.polynomials[points])

    def residue(first: float) -> tuple[float, float]:
        turned = spectra * np.exp(-1j * np.radians(first) * places)
        smooth = turned.real @ basis + 1j * (turned.imag @ basis)
        square = np.sum(turned**2) - np.sum(smooth**2)
        power = np.vdot(turned, turned).real - np.vdot(smooth, smooth).real
        return (power - abs(square)) / 2, np.degrees(np.angle(-square)) / 2

    coarse = np.linspace(-PROCESSING.first_order, PROCESSING.first_order, 37)
    residues = np.array([residue(first)[0] for first in coarse])
    variance = (float(transform.noise.mean()) * transform.noise_of(taper)) ** 2

    def refined(start: float, penalty: float) -> tuple[float, float]:
        def cost(first: float) -> float:
            return residue(first)[0] + penalty * (first / PROCESSING.usual_first_order) ** 2

        reach = coarse[1] - coarse[0]
        best = optimize.minimize_scalar(cost, bounds=(start - reach, start + reach), options={"xatol": 0.02})
        return best.fun, best.x

    # What noise or a crooked baseline could gain is no evidence for a first-order phase.
    unexplained = max(0.0, refined(coarse[residues.argmin()], 0)[0] - spectra.size * variance)
    penalty = 8 * variance + 0.05 * unexplained
    costs = residues + penalty * (coarse / PROCESSING.usual_first_order) ** 2
    dips = np.flatnonzero(costs <= ndimage.minimum_filter1d(costs, 3))
    found = [refined(coarse[dip], penalty) for dip in dips[np.argsort(costs[dips])][:4]]
    # Distant dips, which turn one line against another, see other noise. That alone makes their costs differ by this.
    chance = variance * np.sqrt(4 * spectra.size)
    _, first = min(found, key=lambda dip: dip[0] + chance * (dip[1] / PROCESSING.usual_first_order) ** 2)
    return Phase(float(residue(first)[1] % 360), float(first * transform.dwell))
