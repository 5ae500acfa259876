"""The closed forms and a run of PPA, as text."""

from typing import Any

from nmr_hbac.report.sections import Section, Text
from nmr_hbac.report.thermodynamics_tables import thermodynamics_section
from nmr_hbac.theory.pairing import PpaResult
from nmr_hbac.theory.survey import MEANINGS, Answers

_SHOWN_VALUES = 16
_SHOWN_ITERATIONS = 200


def survey_text(answers: Answers) -> Text:
    rows = [[label, _value(answers[key])] for key, label in MEANINGS.items() if answers.get(key) is not None]
    note = "\nε∞ is what perfect gates and instant resets reach from the fully mixed state."
    return [Section("", ["", ""], rows), *[note] * ("limit" in answers)]


def _value(value: Any) -> str:
    if isinstance(value, str | int):
        return str(value)
    if isinstance(value, float):
        return f"{value:.12g}"
    more = f", … ({len(value)} in --json)" if len(value) > _SHOWN_VALUES else ""
    return ", ".join(map(_value, value[:_SHOWN_VALUES])) + more


def iterations_text(result: PpaResult, most: int = _SHOWN_ITERATIONS) -> Text:
    """A row for each iteration, or for evenly spaced ones of a long run."""
    count, limit = result.target.size, result.register.limit
    shown = sorted({row * (count - 1) // (most - 1) for row in range(most)})
    columns = {
        "iteration": [str(row) for row in shown],
        "target": [f"{value:.12g}" for value in result.target[shown]],
        "(ε∞ − ε)/ε∞": [f"{1 - value / limit:.3g}" for value in result.target[shown]],
    }
    for name, values in ("bits removed", result.entropy_removed), ("bits to resets", result.reset_entropy_gain):
        if values is not None:
            columns[name] = [f"{value:.6g}" for value in values[shown]]
    if result.permutations is not None:
        rows = result.permutations[shown, :65]
        columns["permutation"] = [" ".join(map(str, row[:64])) + " … (all in --json)" * (row.size > 64) for row in rows]
    note = f"These are {len(shown)} of the {count:,} iterations; --json or to_dict() gives them all."
    cost = (
        [thermodynamics_section(result.thermodynamics, counted="iteration", first=0)] if result.thermodynamics else []
    )
    return [Section.of_columns("", columns), *[note] * (count > len(shown)), *cost, ""]
