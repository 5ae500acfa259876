"""What cooling costs, as text."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from nmr_hbac.report.sections import Section
from nmr_hbac.theory.thermodynamics import Thermodynamics

if TYPE_CHECKING:
    from nmr_hbac.studies.comparison import Comparison

_SHOWN_ROUNDS = 8
_ROUNDING = 1e-10
_ALIKE = (("work", "heat"), ("entropy_removed", "entropy_production"))


def _labels(unit: str) -> dict[str, str]:
    return {
        "work": f"work ({unit})",
        "heat": f"heat ({unit})",
        "entropy_removed": "bits removed",
        "entropy_production": "bits produced",
        "cop": "COP",
        "landauer_ratio": "Landauer ratio",
    }


def _cells(cost: Thermodynamics, keys: Iterable[str], index: int | None = None) -> list[str]:
    """Of one round, or of the whole sequence. An energy or an entropy that is only rounding reads 0."""
    cells = []
    for key in keys:
        value = cost.total[key] if index is None else getattr(cost, key)[index]
        alike = next((pair for pair in _ALIKE if key in pair), ())
        size = max((abs(getattr(cost, name)).max(initial=0) for name in alike), default=0)
        cells.append("-" if math.isnan(value) else "0" if abs(value) <= _ROUNDING * size else f"{value:.4g}")
    return cells


def thermodynamics_section(cost: Thermodynamics, *, counted: str = "round", first: int = 1) -> Section:
    """The first rounds, the last, and the whole sequence. A round is called `counted`, and numbered from `first`."""
    count, labels = len(cost.work), _labels(cost.unit)
    shown = sorted({*range(min(count, _SHOWN_ROUNDS)), *range(count)[-1:]})
    rows = [*([str(k + first), *_cells(cost, labels, k)] for k in shown), ["in all", *_cells(cost, labels)]]
    title = "\nFor each molecule. The coefficient of performance (COP) and the Landauer ratio count from the start."
    return Section(title, [counted, *labels.values()], rows)


def protocol_costs_section(result: "Comparison") -> Section:
    """Each run's totals. They grow with its rounds."""
    labels = {key: label for key, label in _labels("J").items() if "entropy" not in key}
    rows = [
        [name, kind, str(run.rounds), *_cells(run.thermodynamics, labels)]
        for name, entry in result.protocols.items()
        for kind, run in entry.runs.items()
        if run
    ]
    return Section("\nWhat each costs over all its rounds", ["protocol", "resets", "rounds", *labels.values()], rows)
