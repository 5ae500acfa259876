"""What cooling costs, as text."""

import math
from typing import TYPE_CHECKING

from nmr_hbac.report.sections import Section
from nmr_hbac.theory.thermodynamics import Thermodynamics

if TYPE_CHECKING:
    from nmr_hbac.studies.comparison import Comparison

_SHOWN_ROUNDS = 8
_ROUNDING = 1e-10
"""An energy or entropy below this share of its column's largest is shown as 0."""


def _labels(unit: str) -> dict[str, str]:
    return {
        "work": f"work ({unit})",
        "heat": f"heat ({unit})",
        "entropy_removed": "bits removed",
        "entropy_production": "bits produced",
        "cop": "COP",
        "landauer_ratio": "Landauer ratio",
    }


def _cell(value: float, rounding: float = 0.0) -> str:
    return "-" if math.isnan(value) else "0" if abs(value) <= rounding else f"{value:.4g}"


def thermodynamics_section(cost: Thermodynamics, *, counted: str = "round", first: int = 1) -> Section:
    """The first rounds, the last, and the whole sequence. A round is called `counted`, and numbered from `first`."""
    count, labels = len(cost.work), _labels(cost.unit)
    shown = sorted({*range(min(count, _SHOWN_ROUNDS)), *range(count)[-1:]})
    noise = {key: _ROUNDING * abs(getattr(cost, key)).max(initial=0) for key in list(labels)[:4]}
    rows = [[str(k + first), *(_cell(getattr(cost, key)[k], noise.get(key, 0)) for key in labels)] for k in shown]
    rows.append(["in all", *(_cell(cost.total[key]) for key in labels)])
    title = "\nFor each molecule. The coefficient of performance (COP) and the Landauer ratio count from the start."
    return Section(title, [counted, *labels.values()], rows)


def protocol_costs_section(result: "Comparison") -> Section:
    """Each run's totals. They grow with its rounds."""
    labels = {key: label for key, label in _labels("J").items() if "entropy" not in key}
    rows = [
        [name, kind, str(run.rounds), *(_cell(run.thermodynamics.total[key]) for key in labels)]
        for name, entry in result.protocols.items()
        for kind, run in entry.runs.items()
        if run
    ]
    return Section("\nWhat each costs over all its rounds", ["protocol", "resets", "rounds", *labels.values()], rows)
