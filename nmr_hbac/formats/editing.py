"""Change single values in a user's molecule or spectrometer file, and keep its comments and layout."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit import TOMLDocument
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, InlineTable, Item, Table, Whitespace

from nmr_hbac.errors import InputError
from nmr_hbac.formats.inputs import reading_to_update
from nmr_hbac.formats.output import write_file
from nmr_hbac.formats.text import read_text
from nmr_hbac.formats.toml_io import MAX_TOML_BYTES, read_toml, repaired
from nmr_hbac.model.schema import find_word

KeyPath = Sequence[str | int]
"""Names of tables and keys, in any spelling that the file's reader takes, and indices into lists."""

_OUR_COMMENT = re.compile(r"\s*# measured in .*")


class EditedFile:
    """A file of that kind, or an empty one if there is none yet. Nothing is written until `save`."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self.newline, text = path, "\n", ""
        if os.path.exists(path):
            with reading_to_update():
                read_toml(path, kind)
                text = read_text(path, MAX_TOML_BYTES).removesuffix("\n") + "\n"
            self.newline = "\r\n" if b"\r\n" in path.read_bytes() else "\n"
        try:
            self.document = tomlkit.parse(text)
        except TOMLKitError:
            self.document = tomlkit.parse(repaired(text))

    @property
    def data(self) -> dict[str, Any]:
        return self.document.unwrap()

    def get(self, keys: KeyPath) -> Any:
        """None if the file has no such key."""
        value: Any = self.data
        for key in keys:
            if not isinstance(key, int) and not (isinstance(value, dict) and find_word(key, value)):
                return None
            value = value[_spelled(key, value)]
        return value

    def set(self, keys: KeyPath, value: Any, comment: str = "") -> None:
        """Missing tables are made. The comment follows the user's own, and replaces one of ours."""
        table: Any = self.document
        is_inline = False
        for depth, key in enumerate(keys[:-1], 2):
            if isinstance(key := _spelled(key, table), str) and key not in table:
                table[key] = tomlkit.inline_table() if is_inline else tomlkit.table(is_super_table=depth < len(keys))
            table = table[key]
            is_inline |= isinstance(table, InlineTable)
        key = _spelled(keys[-1], table)
        if isinstance(value, list):
            value = _one_table_a_line(value, is_inline)
        item = (
            tomlkit.string(value, multiline=True) if isinstance(value, str) and "\n" in value else tomlkit.item(value)
        )
        if key in table or not isinstance(table, Table | TOMLDocument) or getattr(table, "is_super_table", bool)():
            table[key] = item
        else:
            _add_key(table.value.body if isinstance(table, Table) else table.body, str(key), item)
        if comment and not is_inline:
            item.trivia.comment = f"{_OUR_COMMENT.sub('', item.trivia.comment)}  # {comment}".strip()
            item.trivia.comment_ws = item.trivia.comment_ws or "  "
        try:
            self.document = tomlkit.parse(self.document.as_string())
        except TOMLKitError:
            raise InputError(
                f"{self.path}: its layout cannot be kept. Write each spin or channel as a [table]."
            ) from None

    def save(self) -> None:
        text = self.document.as_string()
        mode = self.path.stat().st_mode if self.path.exists() else None
        if mode is not None and not os.access(self.path, os.W_OK):
            raise InputError(f"{self.path}: this file is read-only. Name a copy of it.")
        write_file(self.path, text.replace("\n", self.newline))
        if mode is not None:
            self.path.chmod(mode)


def _spelled(key: str | int, table: Any) -> str | int:
    return key if isinstance(key, int) else find_word(key, table) or key


def _add_key(body: list[Any], key: str, item: Item) -> None:
    """Before the first blank line after the last key. tomlkit would add it below the comments on the next table."""
    end = next((index for index, (_, one) in enumerate(body) if isinstance(one, Table | AoT)), len(body))
    last = max((index for index in range(end) if body[index][0] is not None), default=-1)
    blank = next((index for index in range(last + 1, end) if isinstance(body[index][1], Whitespace)), end)
    body.insert(blank, (tomlkit.key(key), item))


def _one_table_a_line(items: list[Any], is_inline: bool) -> Any:
    if not all(isinstance(item, dict) for item in items):
        return items
    array = tomlkit.array()
    for item in items:
        array.append(row := tomlkit.inline_table())
        row.update(item)
    return array.multiline(not is_inline)
