"""The readings with which a test passes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nmr_hbac.exporting.events import Trial
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import PULSES, SELECTIVE, TESTS

Bands = dict[str, tuple[float, float]]


class Verdict(NamedTuple):
    """What a test reads if its pulse works, and if none is played."""

    success: float
    no_pulse: float

    @property
    def contrast(self) -> float:
        return abs(self.success - self.no_pulse)

    def band(self, reading: float) -> tuple[float, float]:
        """The readings that pass, in a row that should give this one."""
        margin = SELECTIVE.margin * self.contrast
        return round(reading - margin, 4) + 0.0, round(reading + margin, 4) + 0.0


def verdict_of(trial: Trial, readings: list[float]) -> Verdict:
    """Of a test with rows. The last row without `after` events is the one with no pulse."""
    idle = max(index for index, row in enumerate(trial.rows) if not row.after)
    return Verdict(max(readings[idle + 1 :], key=lambda value: abs(value - readings[idle])), readings[idle])


def pass_bands(job: Job, simulator: Simulator, trial: Trial, readings: list[dict[str, float]]) -> list[Bands]:
    """For each row of a test, and each of its `lines`, the lowest and highest reading that pass. Row 0 has none.

    `readings` are the predicted ones, and `simulator` is at the test's carriers.
    """
    places = [list(job.molecule.spins).index(name) for name in trial.lines]
    sequences = [row.sequence for row in trial.by_row]
    tables = (console.finals(sequences)[:, places] for console in _consoles(job, simulator, trial.isotopes))
    ratios = np.array([table[1:] / table[0] for table in tables])
    predicted = np.array([[reading[name] for name in trial.lines] for reading in readings[1:]])
    # Every field and every carrier may err at once, and each in the direction that moves a reading most.
    reach = np.abs(ratios[1:] - ratios[0]).sum(axis=0)
    # A row that happens to read near 1, amid large effects, is no more certain than its neighbours.
    effects = np.abs(predicted - 1)
    margins = TESTS.margin + TESTS.relative_margin * np.maximum(effects, effects.max(axis=0) / 2)
    rows = zip(margins, predicted - reach, predicted + reach, strict=True)
    return [{}, *(dict(zip(trial.lines, map(_band, *row), strict=True)) for row in rows)]


def _consoles(job: Job, simulator: Simulator, isotopes: list[str]) -> Iterator[Simulator]:
    """One member of the sample as it is, and then with each field and each offset in turn at the end of its spread."""
    yield (single := simulator.rough())
    for isotope in isotopes:
        channel = job.channel(isotope)
        yield single.fresh({isotope: 1 + max(channel.b1_spread, PULSES.least_b1_spread)})
        if channel.offset_spread:
            yield single.shifted({isotope: channel.offset_spread})


def _band(margin: float, low: float, high: float) -> tuple[float, float]:
    """What an allowed console gives, with a margin. That reaches at most half of the way to 1, which is no pulse."""
    below = min(margin, (low - 1) / 2) if low - 1 > TESTS.margin else margin
    above = min(margin, (1 - high) / 2) if 1 - high > TESTS.margin else margin
    return round(float(low - below), 2) + 0.0, round(float(high + above), 2) + 0.0
