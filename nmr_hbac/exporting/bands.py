"""The readings with which a test passes."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from nmr_hbac.exporting.events import Trial
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import PULSES, TESTS

Bands = dict[str, tuple[float, float]]


def pass_bands(job: Job, simulator: Simulator, trial: Trial, readings: list[dict[str, float]]) -> list[Bands]:
    """For each row of a test, and each of its `lines`, the lowest and highest reading that pass. Row 0 has none.

    `readings` are the predicted ones, and `simulator` is at the test's carriers.
    """
    places = [list(job.molecule.spins).index(name) for name in trial.lines]
    sequences = [row.sequence for row in trial.by_row]
    tables = (console.finals(sequences)[:, places] for console in _consoles(job, simulator, trial.isotopes))
    ratios = np.array([table[1:] / table[0] for table in tables])
    predicted = np.array([[reading[name] for name in trial.lines] for reading in readings[1:]])
    ends = predicted + ratios - ratios[0]
    rows = zip(predicted, ends.min(axis=0), ends.max(axis=0), strict=True)
    return [{}, *(dict(zip(trial.lines, map(_band, *row), strict=True)) for row in rows)]


def _consoles(job: Job, simulator: Simulator, isotopes: list[str]) -> Iterator[Simulator]:
    """One member of the sample as it is, and then with the field and offset of each channel at an end of its spread.

    The channels err together, and then against their neighbours, with the offsets against the fields.
    """
    yield (single := simulator.rough())
    for sign, turn in product((-1, 1), (1, -1)[: len(isotopes)]):
        ends = {isotope: (sign * turn**place, job.channel(isotope)) for place, isotope in enumerate(isotopes)}
        b1 = {i: 1 + end * max(channel.b1_spread, PULSES.least_b1_spread) for i, (end, channel) in ends.items()}
        yield single.fresh(b1).shifted({i: turn * end * channel.offset_spread for i, (end, channel) in ends.items()})


def _band(predicted: float, low: float, high: float) -> tuple[float, float]:
    """What an allowed console gives, with a margin. That reaches at most half of the way to 1, which is no pulse."""
    margin = TESTS.margin + TESTS.relative_margin * abs(predicted - 1)
    below = min(margin, (low - 1) / 2) if low - 1 > TESTS.margin else margin
    above = min(margin, (1 - high) / 2) if 1 - high > TESTS.margin else margin
    return round(float(low - below), 2) + 0.0, round(float(high + above), 2) + 0.0
