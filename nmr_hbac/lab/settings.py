"""The tuning constants for raw spectra, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ProcessingSettings:
    """How FIDs become phased spectra with a flat baseline."""

    taper: float = 8.0  # Kaiser's β. A truncated line then has side lobes of 0.1 %, and its integral is unchanged.
    edge: float = 0.04  # Of the spectral width, on each side: the digital filter bends the baseline there.
    baseline_degree: int = 4  # It follows a dead time of a few points, and is too stiff to follow a line.
    first_order: float = 360.0  # The degrees across the spectrum that are searched: a dead time of one point.
    usual_first_order: float = 90.0  # More than this needs clear evidence in the data.
    line_floor: float = 5e-3  # Of the tallest line. Below it the dispersive tails lie open, which fix the phase.
    components: int = 3  # The principal components of the rows in which lines are sought. Further ones hold noise.
    ample_signal: float = 300.0  # Above this signal-to-noise ratio, smoothing would only cost resolution.


@dataclass(frozen=True)
class LineSettings:
    """What counts as a peak, how far its integral reaches, and which peaks belong together."""

    height: float = 6.0  # In standard deviations of the noise, which reaches this once in 1e7 points.
    prominence: float = 5.0  # Likewise, above the valley to a taller peak.
    faintest: float = 2e-4  # Of the tallest peak: a receiver's own artefacts are of this size.
    side_lobe: float = 4e-3  # Of a taller peak nearby, whose truncation may give ripples up to this.
    foot: float = 0.01  # A peak's integral ends at this share of its height, which holds 94 % of a Lorentzian.
    reach: tuple[float, float] = (1.5, 12.0)  # But it is at least and at most so many widths from the top.
    skirt: float = 0.03  # Small peaks on a line's skirt above this share of its height are part of that line.
    own_share: float = 0.4  # A multiplet's tallest peak stands clear of its surroundings by this share of its height.
    valley: float = 0.5  # Peaks with a valley above this share of the lower one cannot be integrated apart.
    outermost: float = 0.04  # The least height in a multiplet, as a share of the tallest: 1/20 in a septet.
    widest_splitting: float = 18.0  # In Hz. Couplings between protons stay below it.
    multiplet_ratio: float = 8.0  # Neighbours in one multiplet differ in height by less: 6 in a septet.
    same_rows: float = 0.06  # And, from row to row, they keep in step to within this share.


PROCESSING = ProcessingSettings()
LINES = LineSettings()
