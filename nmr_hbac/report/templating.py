"""The templates inside the package. Every value is escaped on its way into HTML."""

import re
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

_NUMBER = re.compile(r"[+-]?[\d.]+(e[+-]?\d+)?%?")


def _numeric(rows: list[list[str]], column: int) -> bool:
    return all(not row[column] or _NUMBER.fullmatch(row[column]) for row in rows)


_ENVIRONMENT = Environment(
    loader=PackageLoader("nmr_hbac.report"),
    autoescape=select_autoescape(disabled_extensions=("md",), default=True),
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)


def render(template: str, **values: Any) -> str:
    return _ENVIRONMENT.get_template(template, globals={"numeric": _numeric}).render(**values)
