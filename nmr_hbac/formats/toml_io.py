"""TOML in and out, with the format version that every stored file carries."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from nmr_hbac.errors import InputError
from nmr_hbac.formats.text import read_text
from nmr_hbac.model.schema import FORMAT_VERSION, MAX_PROBLEMS
from nmr_hbac.model.units import is_number, prefixed, printable

MAX_TOML_BYTES = 2**20
MAX_SEQUENCE_BYTES = 4 * 2**20
MAX_TOML_ITEMS = 400_000
_MAX_DEPTH = 12
_TOO_DEEP = f"tables or lists are nested more than {_MAX_DEPTH} deep. Check that it is the right file."
_TOO_LONG = "a whole number has more digits than any key allows. Check that it is the right file."

_KINDS = {
    "molecule": {"spins", "couplings", "field", "temperature"},
    "spectrometer": {"channels", "gradients"},
    "sequence": {"round", "rounds", "before", "after", "start", "protocol"},
}
# The parser's time and memory grow with the square of a dotted key's length.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){0,99}+"|'[^'\n]{0,99}+')[ \t]*+){40}""")
_QUOTE_IT = 'Put a value that has a unit, or is a word, in quotes, as in T1 = "43 s".'
_REMEDIES = (
    (r"Cannot (overwrite|declare|mutate|redefine)|Duplicate", "Give each key and each [table] once."),
    (r"Unescaped|Invalid hex", "Write a path with / in place of each backslash."),
    (r"Illegal character|Unterminated", 'Close the quotes on the same line, or put long text between """ and """.'),
    (r": .*\{[^}]*$", "Keep a { ... } on one line, or write the step as a [[round]] table."),
    (r": \w+\* *=", "Write T2* as T2star."),
    (r"Expected '\]' at the end of a table", 'Close the bracket, and put an unusual name in quotes: [spins."Cα"].'),
    (r"Unclosed array", f"Separate the items with commas, and close the bracket. {_QUOTE_IT}"),
    (r"Expected '=' after|Invalid statement", "Write each line as key = value, and start a comment with #."),
    (r"= *(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
)


def read_toml(path: Path, kind: str | None = None) -> dict[str, Any]:
    """The tables of a file, whose format is one that this release reads.

    A file of another `kind` is refused in one line, since its every key would be unknown.
    """
    text = read_text(path, MAX_SEQUENCE_BYTES if kind in (None, "sequence") else MAX_TOML_BYTES)
    with prefixed(f"{path}:"):
        data = _parse(text)
        _check_content(data, 0)
        version = next((value for key, value in data.items() if key.lower() == "format"), FORMAT_VERSION)
        if is_number(version) and version > FORMAT_VERSION:
            raise InputError(
                f"format is {version}, newer than the {FORMAT_VERSION} that this release reads. Upgrade nmr-hbac."
            )
        if kind and not _KINDS[kind] & set(map(str.lower, data)) and (found := kind_of(data)):
            raise InputError(f"this is a {found} file, where a {kind} is needed. Check the order of the arguments.")
    return data


def kind_of(data: dict[str, Any]) -> str | None:
    """Whether a file holds a molecule, a spectrometer or a sequence, by the keys at its top."""
    counts = {kind: len(keys & set(map(str.lower, data))) for kind, keys in _KINDS.items()}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def count_items(text: str) -> int:
    return text.count(",") + text.count("\n")


def _parse(text: str) -> dict[str, Any]:
    if (items := count_items(text)) > MAX_TOML_ITEMS:
        raise InputError(
            f"the file has {items} lines and list items, past the limit of {MAX_TOML_ITEMS}. "
            "Write what repeats once, with `rounds`."
        )
    if _ENDLESS_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            if (mended := repaired(text)) == text:
                raise
            return tomllib.loads(text := mended)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(*_syntax_problems(text, str(error))) from None
    except ValueError:
        raise InputError(_TOO_LONG) from None


def repaired(text: str) -> str:
    """Without the quotes, spaces and dashes that word processors put in, and with bare decimal commas quoted."""
    text = re.sub("\u2212(?=\\d)", "-", re.sub("[\u00a0\u2009\u202f]", " ", re.sub("[\u200b\ufeff]", "", text)))
    text = re.sub(r"([=\[,]\s*+)[“„]([^“„”\"\n]*+)[”“]", r'\1"\2"', text)
    return re.sub(r"(?m)^([ \t]*+\w++ *+= *+)([+-]?\d++,\d++(?:[eE][+-]?\d++)?)(?=[ \t]*+(?:#|$))", r'\1"\2"', text)


def _syntax_problems(text: str, error: str) -> list[str]:
    """The line at which the parser stopped, and every later one that has a quantity without quotes."""
    lines = text.rstrip().split("\n")
    found = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", error)
    number = min(int(found[1]), len(lines)) if found and found[1] else len(lines)
    cause, line = printable(error[: found.start() if found else None]), lines[number - 1]
    remedy = next((text for mark, text in _REMEDIES if re.search(mark, f"{cause}: {line[:300]}")), _QUOTE_IT)
    problems = [f"line {number} is not valid TOML ({cause[:1].lower()}{cause[1:]}): {printable(line)}. {remedy}"]
    for later, line in enumerate(lines[number:], number + 1):
        if re.match(r"\s*+\w++ *+= *+[+-]?[\d.,]++ ++[^\s#]", line) and len(problems) < MAX_PROBLEMS:
            problems.append(f"line {later} is not valid TOML: {printable(line)}. {_QUOTE_IT}")
    return problems


def _check_content(value: Any, depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    for item in value.values() if isinstance(value, dict) else value:
        if isinstance(item, dict | list):
            _check_content(item, depth + 1)
        elif isinstance(item, int) and item.bit_length() > 256:
            raise InputError(_TOO_LONG)


def toml_text(data: dict[str, Any], *, inline: tuple[str, ...] = ()) -> str:
    """A file's text, with the format version first. Lists under the `inline` keys get one table a line."""
    values = {key: value for key, value in data.items() if key not in inline}
    tables = {key: values.pop(key) for key in list(values) if isinstance(values[key], dict | list)}
    lists = [
        f"{key} = [\n" + "".join(f"  {inline_text(item)},\n" for item in data[key]) + "]\n"
        for key in inline
        if key in data
    ]
    parts = [_dumps({"format": FORMAT_VERSION} | values) + "".join(lists), _dumps(tables)]
    return "\n".join(filter(None, parts))


def dense_table_text(name: str, table: dict[str, Any]) -> str:
    """A table to append to a file. Rows of numbers get a line each but no spaces: 15,000 stay within MAX_TOML_BYTES."""
    lines = [f"\n[{name}]"]
    for key, value in table.items():
        rows = isinstance(value, list) and all(isinstance(row, list) for row in value)
        text = json.dumps(value, separators=(",", ":")).replace("],", "],\n") if rows else inline_text(value)
        lines.append(f"{key} = {text}")
    return "\n".join([*lines, ""])


def _dumps(data: dict[str, Any]) -> str:
    """TOML in which a list of plain values stays on one line."""
    import tomli_w

    def joined(match: re.Match[str]) -> str:
        return "[" + ", ".join(line.strip()[:-1] for line in match[1].split("\n")[:-1]) + "]"

    return re.sub(r"\[\n((?: +[^\s\[\]{].*,\n)+) *\]", joined, tomli_w.dumps(data))


def inline_text(value: Any) -> str:
    """A value, a list or a table on one line."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {inline_text(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline_text, value)) + "]"
    return _dumps({"v": value}).removeprefix("v = ").rstrip("\n")
