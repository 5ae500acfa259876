"""Which files of a folder belong to a command's result, and which are the user's own."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

RESULT_RECORD = "result.json"
PACKAGE_RECORD = "export.json"
OUTDATED_NOTE = "OUTDATED.txt"

_FIGURE_SUFFIXES = (".png", ".pdf", ".csv")
_EXPERIMENT = ("molecule.toml", "sequence.toml", "shapes/*", "figures/*")


@dataclass(frozen=True)
class ResultKind:
    """What one command writes into a folder.

    `field` is a JSON field that only this kind's `record` has. `patterns` are globs of its other files.
    """

    command: str
    field: str
    patterns: tuple[str, ...] = ()
    record: str = RESULT_RECORD

    def at_risk(self, folder: Path) -> set[Path]:
        """The files in `folder` that have names such as this kind writes."""
        return {file for pattern in (self.record, *self.patterns) for file in folder.glob(pattern) if not file.is_dir()}


DESIGN = ResultKind("design", "budget", (*_EXPERIMENT, "spectrometer.toml", "schedule.toml", "report.html"))
PREDICTION = ResultKind(
    "predict", "by_gates", (*_EXPERIMENT, *(f"rank-*/{name}" for name in (*_EXPERIMENT, RESULT_RECORD)))
)
PULSE = ResultKind("pulse", "fidelity", (*_EXPERIMENT, "spectrometer.toml"))
FIT = ResultKind("fit", "fitted", ("molecule.toml", *(f"fit{suffix}" for suffix in _FIGURE_SUFFIXES)))
COMPARISON = ResultKind(
    "compare",
    "protocols",
    tuple(stem + suffix for stem in ("comparison", "comparison-costs") for suffix in _FIGURE_SUFFIXES),
)
SWEEP = ResultKind(
    "sweep", "reused", (*(f"sweep{suffix}" for suffix in _FIGURE_SUFFIXES), "points/*.json", "designs/*/**/*")
)
SCREEN = ResultKind("screen", "candidates", ("jobs/*.json",))
PACKAGE = ResultKind("export", "files", (OUTDATED_NOTE,), PACKAGE_RECORD)
_KINDS = (DESIGN, PREDICTION, PULSE, FIT, COMPARISON, SCREEN, SWEEP, PACKAGE)


def read_record(path: Path) -> dict[str, Any]:
    """A JSON record that we wrote, or nothing if it is missing or damaged."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def earlier_result(folder: Path) -> tuple[ResultKind | None, set[Path]]:
    """The kind of result that a folder holds, if any, and its files."""
    records = {name: read_record(folder / name) for name in (RESULT_RECORD, PACKAGE_RECORD)}
    kind = next((kind for kind in _KINDS if kind.field in records[kind.record]), None)
    if kind is None:
        return None, set()
    listed = records[kind.record].get("files")
    names = set(map(str, listed)) if isinstance(listed, list) else set()
    # The list picks among the folder's own files, so that no entry can lead out of it.
    recorded = {file for file in folder.rglob("*") if file.relative_to(folder).as_posix() in names} if names else set()
    return kind, {file for file in kind.at_risk(folder) | recorded if not file.is_dir() and not _is_users(file)}


def _is_users(file: Path) -> bool:
    """Whether this is a shape that the result's sequence does not play, or a figure that is not one of a full set."""
    sequence = file.parent.with_name("sequence.toml") if file.parent.name == "shapes" else None
    if sequence and sequence.is_file():
        return f'"shapes/{file.name}"'.encode(errors="replace") not in sequence.read_bytes()
    if file.parent.name == "figures":
        return file.suffix not in _FIGURE_SUFFIXES or not all(file.with_suffix(s).exists() for s in _FIGURE_SUFFIXES)
    return False


def packages(folder: Path) -> list[Path]:
    """The packages that were exported from the experiment in a folder."""
    records = sorted(folder.glob(f"*/{PACKAGE_RECORD}"))
    return [record.parent for record in records if read_record(record).get("format") == record.parent.name]
