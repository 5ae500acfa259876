"""Text and tables as plain data, which the terminal and the page each lay out in their own way."""

from typing import NamedTuple


class Section(NamedTuple):
    """One table. A header of empty strings marks pairs of a label and a value."""

    title: str
    header: list[str]
    rows: list[list[str]]

    @classmethod
    def of_columns(cls, title: str, columns: dict[str, list[str]]) -> "Section":
        return cls(title, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])

    @classmethod
    def of_pairs(cls, title: str, values: dict[str, str]) -> "Section":
        """Each label beside its value. One with an empty value is left out."""
        return cls(title, ["", ""], [[label, text] for label, text in values.items() if text])


Text = list[Section | str]
"""What a command prints of a result: lines and tables, from top to bottom."""
