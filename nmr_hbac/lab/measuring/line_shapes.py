"""The true places of a multiplet's peaks. Where lines overlap, their maxima lie closer together than they do."""

import math

import numpy as np
from scipy import optimize, special

from nmr_hbac.lab.lines import Multiplet
from nmr_hbac.lab.measuring.exponentials import standard_errors
from nmr_hbac.lab.measuring.patterns import Peaks
from nmr_hbac.lab.measuring.settings import LISTING
from nmr_hbac.lab.spectra import Spectra


def maxima(spectra: Spectra, multiplet: Multiplet) -> Peaks:
    """The peaks as they were found, in Hz above 0 ppm."""
    shifts, heights, widths = np.array(multiplet.peaks).T
    hertz = spectra.hertz_per_ppm
    return Peaks(shifts * hertz, heights, widths * hertz, 0.2 * widths * hertz)


def fitted_peaks(spectra: Spectra, multiplet: Multiplet) -> Peaks:
    """The peaks of a single spectrum as Voigt lines of one shape, on a sloping baseline."""
    found, hertz = maxima(spectra, multiplet), spectra.ppm * spectra.hertz_per_ppm
    width, transform = float(found.widths[found.heights.argmax()]), spectra.transform
    low, high = np.multiply(multiplet.span, spectra.hertz_per_ppm)
    near = np.flatnonzero(
        (hertz >= max(low, found.places[0] - 3 * width)) & (hertz <= min(high, found.places[-1] + 3 * width))
    )
    count, stride = len(found.places), max(1, int(width / transform.step / 8))
    if count > LISTING.most_peaks or len(near) < 2 * count + 6:
        return found
    taper = transform.taper(transform.smoothing)
    places, values = (hertz[near[::stride]] - found.places[0]) / width, spectra.windowed(taper)[0, near[::stride]]
    scale, start = float(np.abs(values).max()), (found.places - found.places[0]) / width

    def residuals(x: np.ndarray) -> np.ndarray:
        lines = special.voigt_profile(places[:, None] - x[2:], x[0], x[1])
        basis = np.column_stack([lines, np.ones(len(places)), places])
        return values / scale - basis @ np.linalg.lstsq(basis, values / scale, rcond=None)[0]

    room = np.minimum(0.5, 0.45 * np.diff(start).min(initial=np.inf))
    bounds = [0.01, 0.0, *(start - room)], [2.0, 2.0, *(start + room)]
    fit = optimize.least_squares(residuals, [0.2, 0.3, *start], bounds=bounds, max_nfev=25, ftol=1e-5)
    noise = float(transform.noise[0]) * transform.noise_of(taper) / scale
    # Zero filling and the taper make so many neighbouring points share their noise.
    alike = max(1.0, transform.size * float(np.sum(taper**4) / np.sum(taper**2) ** 2) / 2 / stride)
    errors = standard_errors(fit.jac, fit.fun, noise)[2:] * math.sqrt(alike)
    # A phase that is off by two degrees moves a line by a hundredth of its width.
    errors = np.hypot(np.minimum(errors, 0.5), 0.01)
    return found._replace(places=found.places[0] + width * fit.x[2:], errors=width * errors)
