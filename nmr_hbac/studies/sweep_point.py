"""One point of a sweep: its job, which needs no file from the caller, and its saved result."""

import hashlib
import json
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.folders import claimed, output_folder
from nmr_hbac.formats.output import json_text, write_file
from nmr_hbac.formats.results import DESIGN, SWEEP, read_record
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import FORMAT_VERSION
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import is_number, printable
from nmr_hbac.runtime.cluster import release

NUMBERS = ("reached", "gain", "thermal", "limit", "worst", "rounds", "duration")


@dataclass(frozen=True)
class PointJob:
    """A call of `predict`, or of `design`, with these keyword `options`."""

    molecule: Molecule
    spectrometer: Spectrometer
    design: bool
    options: dict[str, Any]

    def fingerprint(self) -> str:
        """Of everything that the result depends on, with the order of the spins, their terms and the release."""
        molecule = {k: v for k, v in self.molecule.to_dict().items() if k not in ("description", "spectrometer")}
        inputs = [release(), molecule, self.spectrometer.to_dict(), self.design, self.options]
        return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class PointResult:
    """What a `PointJob` gave: its NUMBERS, or its error. A design brings the files of its folder along."""

    numbers: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    warnings: tuple[str, ...] = ()
    files: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def failure(cls, error: Exception) -> "PointResult":
        cause = "" if isinstance(error, InputError | ChildProcessError) else f"{type(error).__name__}: "
        return cls(error=cause + printable(error, 1000))


def run_point(job: PointJob) -> PointResult:
    """Run `predict` or `design`. An error is the result, so that the other points go on; but not a missing package."""
    try:
        with _collected_warnings() as caught:
            result, files = _designed(job) if job.design else (_predicted(job), {})
    except ImportError:
        raise
    except Exception as error:
        return PointResult.failure(error)
    simulation = result.simulation
    molecule, sequence = simulation.molecule, simulation.sequence
    numbers = {
        "reached": float(result.reached),
        "gain": float(simulation.gain),
        "thermal": molecule.thermal[molecule.target],
        "limit": molecule.limit,
        "rounds": sequence.rounds,
        "duration": sequence.duration(molecule),
    }
    numbers |= {"worst": float(result.worst)} if job.design else {}
    return PointResult(numbers, None, tuple(dict.fromkeys(caught)), files)


def _predicted(job: PointJob) -> Any:
    from nmr_hbac.scheduling.prediction import predict

    return predict(job.molecule, spectrometer=job.spectrometer, **job.options)


def _designed(job: PointJob) -> tuple[Any, dict[str, bytes]]:
    from nmr_hbac.design.designer import design_experiment

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "design"
        result = design_experiment(job.molecule, folder, spectrometer=job.spectrometer, **job.options)
        return result, {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


_caught: dict[int, list[str]] = {}
_catching, _lock = ExitStack(), threading.Lock()


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """This thread's warnings. `catch_warnings` acts on the whole process, so a worker's threads share one."""

    def collect(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, HbacWarning):
            _caught.get(threading.get_ident(), []).append(str(message))

    with _lock:
        if not _caught:
            _catching.enter_context(warnings.catch_warnings(action="always", category=HbacWarning))
            warnings.showwarning = collect
        own = _caught[threading.get_ident()] = []
    try:
        yield own
    finally:
        with _lock:
            del _caught[threading.get_ident()]
            if not _caught:
                _catching.close()


class SweepFolder:
    """A sweep's folder. Each result has a file named by its fingerprint, so changed inputs never find an old one."""

    def __init__(self, folder: Path, *, force: bool) -> None:
        self.path, self._force = folder, force
        self._mark = folder / "points" / "format.json"
        version = read_record(self._mark).get("format")
        if is_number(version) and version > FORMAT_VERSION:  # type: ignore[operator]
            raise InputError(
                f"{self._mark}: format is {version}, newer than the {FORMAT_VERSION} that this release reads. "
                "Upgrade nmr-hbac, or choose another folder."
            )

    def claimed(self) -> AbstractContextManager[None]:
        """A sweep's own folder needs no `force`: the sweep goes on there."""
        return claimed(self.path, SWEEP, force=self._force or self._mark.is_file())

    def begin(self) -> None:
        """Mark the folder as a sweep's, and remove the summaries, so that an interrupted run never looks whole."""
        if not self._mark.is_file():
            with output_folder(self.path, SWEEP, force=self._force) as draft:
                write_file(draft / self._mark.relative_to(self.path), json_text({"format": FORMAT_VERSION}))
        for name in ("result.json", "sweep.csv", "sweep.png", "sweep.pdf"):
            (self.path / name).unlink(missing_ok=True)

    def load(self, name: str, job: PointJob) -> PointResult | None:
        """The saved result, or None if it is missing, damaged or a failure."""
        saved = {} if self._force else read_record(self.path / "points" / f"{name}.json")
        if saved.get("format") != FORMAT_VERSION or not is_number(saved.get("reached")):
            return None
        if job.design and not (self.path / design_folder(name) / "result.json").is_file():
            return None
        cautions = tuple(map(str, saved["warnings"])) if isinstance(saved.get("warnings"), list) else ()
        return PointResult({key: saved[key] for key in NUMBERS if is_number(saved.get(key))}, warnings=cautions)

    def save(self, name: str, result: PointResult, about: dict[str, Any]) -> None:
        if result.files:
            with output_folder(self.path / design_folder(name), DESIGN, force=True) as draft:
                for file, content in result.files.items():
                    write_file(draft / file, content)
        record = {"format": FORMAT_VERSION, **about, **result.numbers}
        record |= {"error": result.error, "warnings": result.warnings}
        write_file(self.path / "points" / f"{name}.json", json_text(record))


def design_folder(name: str) -> str:
    return f"designs/{name}"
