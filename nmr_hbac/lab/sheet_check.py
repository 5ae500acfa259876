"""Where the parameters of returned data sets differ from those that their package asked for."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nmr_hbac.formats.bruker_data import Header
from nmr_hbac.formats.manifest import PlannedExperiment

_ROUNDING = 1e-3
"""A console stores single precision, and rounds times to its clock."""
_POWER = 0.02
"""Of a power, which is 1 % of the field."""
_CARRIER = 1.0
"""In Hz."""
_CHANNELS = range(1, 5)


class Difference(NamedTuple):
    """One parameter of one data set, in TopSpin's units."""

    folder: str
    experiment: str
    parameter: str
    planned: float | str
    found: float | str

    def __str__(self) -> str:
        planned, found = (value if isinstance(value, str) else f"{value:.10g}" for value in self[3:])
        return f"{self.parameter} of {self.experiment} ({self.folder}) is {found}, but the sheet gives {planned}"


def differences(data_sets: Iterable[tuple[Header, PlannedExperiment]]) -> list[Difference]:
    """A parameter that an `acqus` does not hold is passed over."""
    data_sets = list(data_sets)
    return [*(found for pair in data_sets for found in _of_settings(*pair)), *_of_carriers(data_sets)]


def _of_settings(header: Header, plan: PlannedExperiment) -> Iterator[Difference]:
    acqus, place = header.parameters, (header.folder.name, plan.name)
    for name, planned in plan.settings.fixed.items():
        if isinstance(planned, str):
            if isinstance(text := acqus.get(name), str) and acqus.text(name) != planned:
                yield Difference(*place, name, planned, text)
        elif (found := acqus.number(name)) is not None and not math.isclose(found, planned, rel_tol=_ROUNDING):
            yield Difference(*place, name, planned, found)
    for name, power in plan.settings.powers.items():
        found, p90, watts = (acqus.number(key) for key in (name, power.pulse, power.power))
        if found is not None and p90 and watts:
            needed = watts * (4e-6 * p90 * power.field) ** 2
            if not math.isclose(found, needed, rel_tol=_POWER):
                yield Difference(*place, name, float(f"{needed:.4g}"), found)


def _of_carriers(data_sets: list[tuple[Header, PlannedExperiment]]) -> Iterator[Difference]:
    """The day's lines set each carrier, so only its steps from one data set to another are planned."""
    channels = [
        (header, plan, isotope, f"SFO{index}", 1e6 * megahertz)
        for header, plan in data_sets
        for index in _CHANNELS
        if (isotope := header.parameters.text(f"NUC{index}")) in plan.carriers
        and (megahertz := header.parameters.number(f"SFO{index}"))
    ]
    for header, plan, isotope, name, hertz in channels:
        zeros = sorted(found - other.carriers[isotope] for _, other, own, _, found in channels if own == isotope)
        planned = zeros[len(zeros) // 2] + plan.carriers[isotope]
        if abs(hertz - planned) > _CARRIER:
            yield Difference(header.folder.name, plan.name, name, *np.round([planned / 1e6, hertz / 1e6], 7).tolist())
