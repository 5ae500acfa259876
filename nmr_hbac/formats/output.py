"""Single files of results, as JSON, CSV or any text: whole or absent, and never over a user's work unasked."""

import csv
import io
import itertools
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nmr_hbac.errors import InputError
from nmr_hbac.formats.inputs import check_not_input

_CHUNK_ROWS = 10_000


def write_file(path: Path, content: str | bytes, *, force: bool = True) -> None:
    """Write a file atomically; text is UTF-8 with its newlines as given."""
    check_not_input([path])
    if not force:
        check_file(path, force=False)
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: this is not an ordinary file. Name a file to write.")
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[:40]}.{os.urandom(4).hex()}.partial")
    try:
        with draft.open("wb") as stream:
            stream.write(content.encode("utf-8", "replace") if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def check_file(path: Path, *, force: bool) -> None:
    """Refuse, before any long work, a file that may not be written."""
    check_not_input([path])
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file to write.")
    if path.exists() and not force:
        raise InputError(f"{path}: this file exists. Choose another name, or give --force to replace it.")


@dataclass(frozen=True)
class Records:
    """A long JSON list of objects, kept as one array of floats for each key until it is written."""

    columns: Mapping[str, Any]

    def tolist(self) -> list[dict[str, float]]:
        rows = zip(*(column.tolist() for column in self.columns.values()), strict=True)
        return [dict(zip(self.columns, row, strict=True)) for row in rows]

    def chunks(self, indent: str) -> Iterator[str]:
        """The JSON text in pieces, one object a line. A row that repeats the one before is formatted once."""
        keys = (json.dumps(key).replace("%", "%%") for key in self.columns)
        template = f"\n{indent} {{" + ", ".join(f"{key}: %s" for key in keys) + "}"
        yield "["
        for first in range(0, min(map(len, self.columns.values()), default=0), _CHUNK_ROWS):
            columns = [column[first : first + _CHUNK_ROWS].tolist() for column in self.columns.values()]
            if not all(math.isfinite(sum(column)) for column in columns):
                columns = [[value if math.isfinite(value) else "null" for value in column] for column in columns]
            runs = itertools.groupby(zip(*columns, strict=True))
            yield "," * bool(first) + ",".join(",".join([template % row] * len(list(run))) for row, run in runs)
        yield f"\n{indent}]"


def json_text(data: Any) -> str:
    """Strict JSON: arrays become lists, and infinities and NaN become null."""
    return "".join(json_chunks(data))


def json_chunks(data: Any) -> Iterator[str]:
    """The same text in pieces, so that a million `Records` are never all in memory."""
    yield from _chunks(data, "")
    yield "\n"


def _chunks(data: Any, indent: str) -> Iterator[str]:
    if isinstance(data, Records):
        yield from data.chunks(indent)
    elif isinstance(data, dict) and data:
        for index, (key, value) in enumerate(data.items()):
            yield f"{',' if index else '{'}\n{indent} {json.dumps(str(key))}: "
            yield from _chunks(value, indent + " ")
        yield f"\n{indent}}}"
    elif isinstance(data := _plain(data), list) and data:
        encode = json.JSONEncoder(allow_nan=False).encode
        yield f"[\n{indent} " + f",\n{indent} ".join(map(encode, data)) + f"\n{indent}]"
    else:
        yield json.dumps(data, allow_nan=False)


def _plain(data: Any) -> Any:
    if type(data) is float:
        return data if math.isfinite(data) else None
    if hasattr(data, "tolist"):
        data = data.tolist()
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(value) for value in data]
    if isinstance(data, Path):
        return str(data)
    return None if isinstance(data, float) and not math.isfinite(data) else data


def csv_text(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """A CSV in which text that a spreadsheet would run as a formula stays text."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return stream.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return "'" + value
    return _plain(value)
