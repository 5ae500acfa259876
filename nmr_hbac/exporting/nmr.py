"""What the Bruker and Varian packages share."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from nmr_hbac.exporting.backend import Job
from nmr_hbac.exporting.events import Trial
from nmr_hbac.exporting.replay import lines
from nmr_hbac.exporting.text import columns

# Primes, so that no crusher refocuses what another has spread.
GRADIENT_PERCENTS = (31, 23, 41, 17, 37, 13, 43, 19)


class Parameter(NamedTuple):
    name: str
    value: float | str
    unit: str
    meaning: str


def parameter_lines(parameters: Iterable[Parameter]) -> list[str]:
    rows = (
        (name, value if isinstance(value, str) else f"{value:.10g} {unit}", meaning)
        for name, value, unit, meaning in parameters
    )
    return columns(("parameter", "value", "meaning"), rows)


def spectral_window(job: Job, trial: Trial) -> tuple[int, int]:
    """A spectral width in Hz that holds every observed line, and the real points that fit the acquisition time."""
    reach = float(abs(lines(job.molecule, trial.carriers, trial.observe)[0]).max())
    width = 1000 * max(2, math.ceil(2.5 * reach / 1000))
    return width, 2 * max(math.floor(width * trial.acquire.duration), 1)
