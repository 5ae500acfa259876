"""One point of a sweep: its job, which needs no file from the caller, and its saved result."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nmr_hbac.formats.folders import Contents, output_folder
from nmr_hbac.formats.results import DESIGN, SWEEP
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import is_number
from nmr_hbac.studies.batch import BatchFolder, attempted, error_text, fingerprint

NUMBERS = ("reached", "gain", "thermal", "limit", "worst", "rounds", "duration", "real_gates")


@dataclass(frozen=True)
class PointJob:
    """A call of `predict`, or of `design`, with these keyword `options`; or with a `sequence` alone, of `simulate`."""

    molecule: Molecule
    spectrometer: Spectrometer
    design: bool
    options: dict[str, Any]
    sequence: Sequence | None = None

    def fingerprint(self) -> str:
        """Of everything that the result depends on, with the order of the spins, their terms and the release."""
        molecule = {k: v for k, v in self.molecule.to_dict().items() if k not in ("description", "spectrometer")}
        played = [self.sequence.to_dict()] if self.sequence else []
        return fingerprint(molecule, self.spectrometer.to_dict(), self.design, self.options, *played)


@dataclass(frozen=True)
class PointResult:
    """What a `PointJob` gave: its NUMBERS, or its error. A design brings the files of its folder along."""

    numbers: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    warnings: tuple[str, ...] = ()
    files: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def failure(cls, error: Exception) -> "PointResult":
        return cls(error=error_text(error))


def run_point(job: PointJob) -> PointResult:
    """Run `predict`, `simulate` or `design`."""
    outcome, caught = attempted(lambda: (_designed if job.design else _simulated if job.sequence else _predicted)(job))
    if isinstance(outcome, Exception):
        return PointResult.failure(outcome)
    result, simulation = outcome, getattr(outcome, "simulation", outcome)
    molecule, sequence = simulation.molecule, simulation.sequence
    numbers = {
        "reached": float(result.reached),
        "gain": float(simulation.gain),
        "thermal": molecule.thermal[molecule.target],
        "limit": molecule.limit,
        "rounds": sequence.rounds,
        "duration": sequence.duration(molecule),
    }
    if job.design:
        numbers["worst"] = float(result.worst)
    elif not job.sequence:
        numbers["real_gates"] = float(result.real_gates.reached)
    return PointResult(numbers, None, tuple(dict.fromkeys(caught)), result.contents.files if job.design else {})


def _predicted(job: PointJob) -> Any:
    from nmr_hbac.scheduling.prediction import predict

    return predict(job.molecule, spectrometer=job.spectrometer, **job.options)


def _simulated(job: PointJob) -> Any:
    from nmr_hbac.dynamics.simulation import simulate

    assert job.sequence
    spectrometer = job.spectrometer if job.options["spreads"] else None
    return simulate(job.molecule, job.sequence, spectrometer=spectrometer, whole_line=False)


def _designed(job: PointJob) -> Any:
    from nmr_hbac.design.designer import design_experiment

    return design_experiment(job.molecule, spectrometer=job.spectrometer, sequence=job.sequence, **job.options)


class SweepFolder(BatchFolder):
    """A sweep's folder: a record for each point in points/, and the folder of each design in designs/."""

    def __init__(self, folder: Path, *, force: bool) -> None:
        super().__init__(folder, SWEEP, "points", force=force)

    def load(self, name: str, job: PointJob) -> PointResult | None:
        """The saved result, or None if it is missing, damaged or a failure."""
        saved = self.read(name)
        if not is_number(saved.get("reached")):
            return None
        if job.design and not (self.path / design_folder(name) / "result.json").is_file():
            return None
        cautions = tuple(map(str, saved["warnings"])) if isinstance(saved.get("warnings"), list) else ()
        return PointResult({key: saved[key] for key in NUMBERS if is_number(saved.get(key))}, warnings=cautions)

    def save(self, name: str, result: PointResult, about: dict[str, Any]) -> None:
        if result.files:
            with output_folder(self.path / design_folder(name), DESIGN, force=True) as draft:
                Contents(DESIGN, result.files).write(draft)
        self.write(name, about | result.numbers | {"error": result.error, "warnings": result.warnings})


def design_folder(name: str) -> str:
    return f"designs/{name}"
