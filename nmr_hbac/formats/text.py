"""Read a user's text file, however it was saved."""

import math
import os
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from nmr_hbac.errors import InputError
from nmr_hbac.formats.inputs import note_input

MAX_FILE_BYTES = 64 * 2**20

# The library prefers whatever looks most like prose, and in a table of numbers that is "Â±" rather than "±". With a
# sample of one byte it goes only by which encodings the whole file is valid in. Text of one byte a letter holds no
# zero byte, and only wider text needs a real sample, for its byte order.
_NARROW: dict[str, Any] = {"cp_isolation": ["utf_8", "utf_16", "cp1252"], "chunk_size": 1}
_WIDE: dict[str, Any] = {"cp_isolation": ["utf_16", "utf_32", "utf_16_le", "utf_16_be"], "chunk_size": 512}


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or cp1252, with plain newlines and no byte-order mark."""
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder. Name the file inside it.")
    try:
        with path.open("rb") as stream:
            data = stream.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}). Check the path.") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MB. Check that it is the right file.")
    note_input(path)
    settings = _WIDE if b"\0" in data else _NARROW
    match = from_bytes(data, steps=1, threshold=math.inf, preemptive_behaviour=False, **settings).best()
    if match is None or "\0" in (text := str(match)):
        raise InputError(f"{path}: this is not a text file. Save it as plain text, in UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
