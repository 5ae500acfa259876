"""The folders that come back from a console: which data sets they hold, and the manifest that planned them."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.bruker_data import Experiment, Header, is_experiment, read_experiment, read_header
from nmr_hbac.formats.data_file import THERMAL
from nmr_hbac.formats.manifest import MANIFEST, PlannedExperiment, load_manifest
from nmr_hbac.model.sequence import MAX_ROUNDS

MAX_DATA_SETS = 1000


@dataclass(frozen=True, eq=False)
class BuildUp:
    """A raw build-up, with the round of each row, and perhaps a `thermal` data set as its reference."""

    data: Experiment
    rounds: np.ndarray
    """`THERMAL` for a row without any pulse but the read."""
    thermal: Experiment | None
    plans: list[PlannedExperiment]
    """Those of the package that it belongs to, if that was found."""


@dataclass(frozen=True, eq=False)
class ReturnedPackage:
    """The `data` of some of the `plans`, by name."""

    folder: Path
    plans: list[PlannedExperiment]
    data: dict[str, Experiment]


def is_raw(path: Path) -> bool:
    """Whether this names raw data, and not a table of integrals."""
    return os.path.isdir(path) or path.name in ("acqus", "fid", "ser", MANIFEST)


def read_returned(path: Path, thermal: Path | None, design: Path | None, rounds: int) -> BuildUp | ReturnedPackage:
    """One build-up, or a folder of data sets. `design` is the folder that was exported, and `rounds` its sequence's."""
    if not is_raw(path):
        problem = (
            "--thermal goes with a raw folder, but this is a file"
            if os.path.exists(path)
            else "there is no such folder"
        )
        raise InputError(f"{path}: {problem}. Name the numbered folder of the build-up.")
    folder = path if os.path.isdir(path) else path.parent
    if thermal is not None or is_experiment(folder):
        header = read_header(folder)
        plans = _plans([folder.parent, *([design / "bruker"] if design else [])])
        plans = plans if header.program in (plan.name for plan in plans) else []
        if thermal is None and plans:
            return _package(folder, plans, _with_reference(header, plans))
        return _build_up(read_experiment(header), None if thermal is None else read_experiment(thermal), plans, rounds)
    headers = _headers(folder)
    if not headers:
        raise InputError(
            f"{folder}: there is no acqus here or in the folders below. Name a raw build-up, the folder that holds the "
            "numbered data sets of a package, or a CSV file."
        )
    places = [
        folder,
        *dict.fromkeys(header.folder.parent for header in headers),
        *([design / "bruker"] if design else []),
    ]
    if not (plans := _plans(places)):
        raise InputError(
            f"{folder}: there is no {MANIFEST}, which says what each data set played. Copy it here from the exported "
            "package, or name one build-up and give its reference with --thermal."
        )
    return _package(folder, plans, headers)


def _plans(folders: Iterable[Path]) -> list[PlannedExperiment]:
    found = next((folder / MANIFEST for folder in folders if os.path.isfile(folder / MANIFEST)), None)
    return load_manifest(found) if found else []


def _headers(folder: Path) -> list[Header]:
    """Of the data sets in a folder, or else one level down, by rising number."""
    found = [path.parent for path in folder.glob("*/acqus")] or [path.parent for path in folder.glob("*/*/acqus")]
    if len(found) > MAX_DATA_SETS:
        raise InputError(f"{folder}: {len(found)} data sets are past the limit of {MAX_DATA_SETS}. Name one package's.")
    if len(parents := sorted({path.parent.name for path in found})) > 1:
        raise InputError(f"{folder}: it holds the data of several samples. Name one of {', '.join(parents[:12])}.")
    recorded = (path for path in found if any(os.path.isfile(path / name) for name in ("fid", "ser")))
    return [read_header(path) for path in sorted(recorded, key=lambda path: (len(path.name), path.name))]


def _with_reference(header: Header, plans: list[PlannedExperiment]) -> list[Header]:
    name = next(plan.reference[0] for plan in plans if plan.name == header.program)
    beside = _headers(header.folder.parent) if name != header.program else []
    return [*(other for other in beside if other.program == name), header]


def _package(folder: Path, plans: list[PlannedExperiment], headers: list[Header]) -> ReturnedPackage:
    data = {}
    for plan in plans:
        if not (runs := [header for header in headers if header.program == plan.name]):
            continue
        *earlier, latest = runs
        if earlier:
            warn(f"{folder}: {plan.name} was recorded {len(earlier) + 1} times. Only {latest.folder.name} is used.")
        data[plan.name] = found = read_experiment(latest)
        if found.nucleus != plan.observes or len(found.fids) > len(plan.rows):
            raise InputError(
                f"{found.folder}: it holds {len(found.fids)} rows of {found.nucleus}, but the manifest plans "
                f"{len(plan.rows)} of {plan.observes} for {plan.name}. Use the manifest of the package that was run."
            )
        planned = [row.round or 0 for row in plan.rows]
        listed = found.read_list("vclist") if any(planned) and len(planned) > 1 else None
        if listed is not None and listed[: len(found.fids)].tolist() != planned[: len(found.fids)]:
            raise InputError(
                f"{found.list_path('vclist')}: its rounds are not those of the manifest. Use the manifest of the "
                "package that was run, or name this build-up alone and give its reference with --thermal."
            )
    if not data:
        programs = ", ".join(dict.fromkeys(header.program for header in headers))
        raise InputError(
            f"{folder}: its data sets ran {programs}, and none a program of the package. Check the folder."
        )
    for plan in plans:
        name, row = plan.reference
        if plan.name in data and (name not in data or row >= len(data[name].fids)):
            warn(f"{data.pop(plan.name).folder}: {plan.name} is left out, since its reference, {name}, is missing.")
    if not data:
        raise InputError(f"{folder}: no data set has its reference here. Copy those too.")
    return ReturnedPackage(folder, plans, data)


def _build_up(data: Experiment, thermal: Experiment | None, plans: list[PlannedExperiment], rounds: int) -> BuildUp:
    count, listed = len(data.fids), data.read_list("vclist")
    if data.list_path("vdlist") and data.program.lower().startswith(("t1", "satrec", "cpmg", "ir")):
        raise InputError(f"{data.folder}: {data.program} is a relaxation series, and no build-up. Use `measure` on it.")
    if listed is not None:
        if len(listed) < count or listed.max() > MAX_ROUNDS:
            raise InputError(
                f"{data.list_path('vclist')}: it lists {len(listed)} rounds up to {listed.max():g}, but there must be "
                f"one for each of the {count} rows, and none above {MAX_ROUNDS}. Copy the list that was run."
            )
        numbers = np.where(listed[:count] == 0, THERMAL, listed[:count]).astype(int)
    elif os.path.isfile(data.folder / "ser"):
        numbers = np.arange(1, count + 1)
    else:
        warn(f"{data.folder}: this is a single spectrum, so it is taken to follow all {rounds} rounds of the sequence.")
        numbers = np.array([rounds])
    if thermal is None and THERMAL not in numbers:
        raise InputError(f"{data.folder}: it has no thermal row to be the unit. Give its reference with --thermal.")
    if (numbers == THERMAL).all():
        raise InputError(f"{data.folder}: it holds only thermal rows. Name a build-up.")
    if thermal is not None and thermal.nucleus != data.nucleus:
        raise InputError(
            f"{thermal.folder}: this reference observes {thermal.nucleus}, but {data.folder} observes {data.nucleus}. "
            "Give a reference on the same nucleus."
        )
    return BuildUp(data, numbers, thermal, plans)
