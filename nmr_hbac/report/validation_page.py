"""The validation as a page, in HTML and in Markdown."""

from pathlib import Path

from nmr_hbac.formats.output import json_text, write_file
from nmr_hbac.model.schema import FORMAT_VERSION
from nmr_hbac.report.sections import Section, Text
from nmr_hbac.report.templating import render
from nmr_hbac.studies.literature import LiteratureCheck
from nmr_hbac.studies.published import Figure, Group

_HEADER = ["figure", "published", "ours", "result", "published as", "authors' inputs", "note"]
_TERMS = {
    "published as": "What the authors' figure is: a measurement, a simulation, a calculation from other published "
    "values, or a closed form. Ours is always computed. No design of ours has been tried on hardware.",
    "authors' inputs": "Whether ours comes from the authors' own inputs: yes, in part, or no.",
    "what each kind tests": "A closed form tests sorts and refreshes, with no relaxation and no pulses. A calculation "
    "tests the geometry of tensors, with no dynamics. Only a simulation tests cooling in a real spin system.",
    "agrees, disagrees": "A test of our model, by the rule that stands above its table. A bound is marked < or >.",
    "reaches, falls short": "Our design against the authors' design.",
    "context": "The settings differ, rest on assumed values, or repeat another row's case, so the row tests nothing.",
}


def _amount(figure: Figure, value: float | None) -> str:
    """A published value keeps its printed digits, and ours its trailing zeros."""
    if value is None:
        return "–"
    zeros = "#" * (value != figure.published and figure.kind != "closed form")
    return f"{value + 0.0:{zeros}.{figure.digits}g} {figure.unit}".strip()


def _group_section(group: Group) -> Section:
    """A group's table, without the column of notes if it has none."""
    rows = [
        [
            figure.what,
            {"below": "< ", "above": "> "}.get(figure.test, "") + _amount(figure, figure.published),
            _amount(figure, figure.ours),
            *(figure.status, figure.kind, figure.authors_inputs, figure.note),
        ]
        for figure in group.figures
    ]
    columns = len(_HEADER) - (not any(figure.note for figure in group.figures))
    return Section(group.title, _HEADER[:columns], [row[:columns] for row in rows])


def validation_text(validation: LiteratureCheck) -> Text:
    """The tables without their notes, and the tally."""
    tables = map(_group_section, validation.groups)
    return [*(Section(f"\n{t.title}", t.header[:6], [row[:6] for row in t.rows]) for t in tables), f"\n{validation}"]


def write_validation(validation: LiteratureCheck, folder: str | Path) -> None:
    """Write validation.html, validation.md and validation.json."""
    values = {
        "validation": validation,
        "command": "nmr-hbac validate --out DIR" + " --designs" * validation.designs,
        "versions": ", ".join(f"{name} {number}" for name, number in validation.versions.items()),
        "failures": [
            f"{figure.what}: {_amount(figure, figure.ours)} against {_amount(figure, figure.published)}"
            for figure in validation.figures
            if figure.failed
        ],
        "terms": _TERMS,
        "tables": [(group, _group_section(group)) for group in validation.groups],
    }
    files = {name: render(name, **values) for name in ("validation.html", "validation.md")}
    files["validation.json"] = json_text({"format": FORMAT_VERSION} | validation.to_dict())
    for name, text in files.items():
        write_file(Path(folder) / name, text)
