"""The integral of one spin's lines, which may be in antiphase and partly dispersive.

Pulses leave antiphase terms. Between coupled spins of one isotope they also leave zero-quantum coherence, which no
crusher removes and which reads as dispersive lines. Their tails spill into the integrals of their neighbours.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from nmr_hbac.lab.spectra import Integrals, Phase, Spectra

_CORE = 1.3
"""The margin, in line widths, within which a line's own amplitude is measured."""
_FAINT = 5.0
"""A sum of amplitudes says little about its phase if it is below so many of its errors,"""
_CANCELLED = 0.15
"""or below this share of the sum of their sizes."""
_LEAST_TURN = 8.0
"""In degrees. The tails of other lines can feign less than this."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """Lorentzian `lines` of one `width` at half height. All is in Hz, and places are above the carrier."""

    lines: np.ndarray
    width: float

    def spans(self, margin: float) -> np.ndarray:
        """(span, end): the margin on each side of the lines. Spans that would overlap are joined."""
        runs = np.split(self.lines, np.flatnonzero(np.diff(self.lines) > 2 * margin) + 1)
        return np.array([(run[0] - margin, run[-1] + margin) for run in runs])

    def ranges(self, spectra: Spectra, margin: float) -> list[tuple[float, float]]:
        """The spans in ppm."""
        return [(low, high) for low, high in spectra.experiment.ppm(self.spans(margin)).tolist()]

    def tail_slope(self, margin: float) -> float:
        """d ln(integral) / d ln(width): what wider lines lose beyond this margin."""
        ends = (self.spans(margin)[..., None] - self.lines) / (self.width / 2)
        return float(-np.diff(ends / (1 + ends**2), axis=1).sum() / np.diff(np.arctan(ends), axis=1).sum())

    def integrals(self, spectra: Spectra, margins: np.ndarray) -> Integrals:
        """(margin, row): of the absorptive parts alone."""
        dispersive, found = self.amplitudes(spectra).values.imag, []
        for margin in margins:
            values, errors = spectra.integrals(self.ranges(spectra, margin))
            spills = -dispersive @ self._shares(margin).imag.sum(axis=0)
            found.append((values.sum(axis=1) - spills, np.linalg.norm(errors, axis=1)))
        return Integrals(*np.swapaxes(found, 0, 1))

    def _shares(self, margin: float) -> np.ndarray:
        """(span, line): the complex integral of a line of unit amplitude. Lines within one core count as one."""
        ends = self.spans(margin)[..., None] - self.spans(_CORE * self.width).mean(axis=1)
        return np.diff(np.log(self.width / 2 + 1j * ends), axis=1)[:, 0] / (1j * np.pi)

    def amplitudes(self, spectra: Spectra) -> Integrals:
        """(row, line), complex."""
        ranges = self.ranges(spectra, _CORE * self.width)
        (real, errors), imaginary = spectra.integrals(ranges), _turned(spectra, 90).integrals(ranges).values
        return Integrals(np.linalg.solve(self._shares(_CORE * self.width), (real + 1j * imaginary).T).T, errors)


def squared_up(spectra: Spectra, patterns: Iterable[Pattern]) -> Spectra:
    """Turned by less than 90°, so that the sum of all these lines is real. A faint sum does not turn them.

    The dispersive parts cancel in that sum, but under strong coupling not within each multiplet.
    """
    amplitudes, errors = (
        np.hstack(parts) for parts in zip(*(one.amplitudes(spectra) for one in patterns), strict=True)
    )
    doubt = np.sum((_FAINT * errors) ** 2) + np.sum((_CANCELLED * np.abs(amplitudes).sum(axis=1)) ** 2)
    squares = np.sum(amplitudes.sum(axis=1) ** 2)
    turn = float(np.angle(squares, deg=True)) / 2
    return _turned(spectra, turn) if abs(squares) > doubt and abs(turn) > _LEAST_TURN else spectra


def _turned(spectra: Spectra, degrees: float) -> Spectra:
    return replace(spectra, phase=Phase(spectra.phase.zero + degrees, spectra.phase.first))
