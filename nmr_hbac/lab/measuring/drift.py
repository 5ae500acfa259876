"""Bring the rows of a series back to one frequency, where the field drifted for want of a lock."""

from dataclasses import replace

import numpy as np
from scipy import signal

from nmr_hbac.formats.bruker_data import Experiment
from nmr_hbac.lab.spectra import Transform

_FURTHEST = 80.0
"""In Hz, or else five line widths."""
_CLEAR = 8.0
"""A row shows its place if its tallest line is so many times the noise."""
_IN_PLACE = 0.3
"""In line widths."""
_ALIKE = 0.85
"""The correlation between two rows that show the same lines."""


def without_drift(data: Experiment) -> tuple[Experiment, float]:
    """The rows at the frequency of the strongest, and the range in Hz over which they were moved.

    One line may vanish while its neighbour stays. So rows count as moved only if their tallest line lies where the
    strongest row has none, and if moving them makes them alike.
    """
    transform = Transform(data)
    taper = transform.taper(transform.smoothing)
    power = np.abs(transform(transform.fids * taper)) ** 2 * transform.inner
    least = (_CLEAR * transform.noise.mean() * transform.noise_of(taper)) ** 2
    template, clear = power[power.max(axis=1).argmax()], np.flatnonzero(power.max(axis=1) > least)
    tops, _ = signal.find_peaks(template, height=max(least / 2, 1e-4 * template.max()), prominence=least / 2)
    if not len(tops):
        return data, 0.0
    width = float(signal.peak_widths(template, tops[[template[tops].argmax()]])[0][0])
    lags = signal.correlation_lags(len(template), len(template), "same")
    allowed = np.abs(lags) <= max(_FURTHEST / transform.step, 5 * width)
    found, moved = [], 0
    for row in power[clear]:
        scores = signal.correlate(row, template, "same")[allowed] / np.linalg.norm(row) / np.linalg.norm(template)
        found.append(lag := lags[allowed][scores.argmax()])
        is_off = min(abs(lag), np.abs(tops - row.argmax()).min()) > max(1.0, _IN_PLACE * width)
        unmoved = scores[lags[allowed] == 0][0]
        moved += bool(is_off and scores.max() > max(_ALIKE, unmoved / _ALIKE))
    if moved < max(1, min(2, len(power) - 1), len(clear) / 4):
        return data, 0.0
    hertz = transform.step * np.interp(np.arange(len(power)), clear, found)
    return replace(data, fids=data.fids * np.exp(-2j * np.pi * np.outer(hertz, transform.times))), float(np.ptp(hertz))
