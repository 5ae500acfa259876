"""The tuning values of a diagnosis."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DiagnosisSettings:
    """A scatter is one standard deviation of an integral from row to row, as a share of its size."""

    usual_scatter: float = 0.01
    """Assumed of any spectrometer, through drifts of gain, phase and shims that the spectrum's noise does not show."""
    usual_points: float = 2.0
    """A few points can look quiet by chance, so the scatter that they show is mixed with so many of the usual one."""
    least_scatter: float = 0.002
    """The model itself is no better, whatever errors are stated."""
    tolerated_scatter: float = 0.025
    """A cause that leaves more than this does not explain data without stated errors."""
    unit_error: float = 0.01
    """Assumed of every reference, beside its noise: its line is never quite that of the other spectra."""
    line_error: float = 1.5
    """Assumed of a line's position, in Hz."""
    confidence: float = 0.99
    """That the true cause is among those named as inseparable, if the errors are Gaussian."""
    false_alarm: float = 1e-3
    """How often noise alone may be called unexplained, or be blamed on one of the causes."""
    wrong_sign: float = 20.0
    """The χ² against the opposite of a sign that the receiver's phase supports: more than a false alarm's."""
    grid: int = 1201
    """Values of a cause at which its interpolated signals are compared with the data."""
    passes: int = 5
    """Of simulating each cause again where its interpolation fits best."""
    contention: float = 10.0
    """A cause is refined further while its χ² is within so many thresholds of the best."""
    averaged_causes: int = 4
    """So many of the best causes get a mean over the sample of their own. The others borrow the nominal one."""
    separation: float = 4.0
    """A further experiment tells two causes apart if their predictions differ by so many of its errors."""
    largest_unasked: int = 16
    """Up to this many levels, a plain fit of shaped pulses tries every cause. Above, that would take minutes."""


DIAGNOSIS = DiagnosisSettings()
