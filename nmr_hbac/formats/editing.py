"""Change single values in a user's molecule or spectrometer file, and keep its comments and layout."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable, Table, Whitespace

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
        """The tables as they would now be read."""
        return tomlkit.parse(self.document.as_string()).unwrap()

    def get(self, keys: KeyPath) -> Any:
        """None if the file has no such key."""
        value: Any = self.document.unwrap()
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
        following = _take_following(table) if isinstance(table, Table) and key not in table else []
        table[key] = tomlkit.string(value, multiline=True) if isinstance(value, str) and "\n" in value else value
        if following:
            table.value.body.extend(following)
        if comment and not is_inline:
            trivia = table[key].trivia
            trivia.comment = f"{_OUR_COMMENT.sub('', trivia.comment)}  # {comment}".strip()
            trivia.comment_ws = trivia.comment_ws or "  "

    def save(self) -> None:
        text = self.document.as_string()
        try:
            is_sound = self.data == self.document.unwrap()
        except TOMLKitError:
            is_sound = False
        if not is_sound:
            raise InputError(f"{self.path}: its layout cannot be kept. Write each spin or channel as a [table].")
        mode = self.path.stat().st_mode if self.path.exists() else None
        if mode is not None and not os.access(self.path, os.W_OK):
            raise InputError(f"{self.path}: this file is read-only. Name a copy of it.")
        write_file(self.path, text.replace("\n", self.newline))
        if mode is not None:
            self.path.chmod(mode)


def _spelled(key: str | int, table: Any) -> str | int:
    return key if isinstance(key, int) else find_word(key, table) or key


def _take_following(table: Table) -> list[Any]:
    """Remove what follows the first blank line after a table's last key: comments there belong to the next table."""
    body = table.value.body
    last = max((index for index, (key, _) in enumerate(body) if key is not None), default=-1)
    blank = next((index for index in range(last + 1, len(body)) if isinstance(body[index][1], Whitespace)), len(body))
    following, body[blank:] = body[blank:], []
    return following


def _one_table_a_line(items: list[Any], is_inline: bool) -> Any:
    if not all(isinstance(item, dict) for item in items):
        return items
    array = tomlkit.array()
    for item in items:
        array.append(row := tomlkit.inline_table())
        row.update(item)
    return array.multiline(not is_inline)
