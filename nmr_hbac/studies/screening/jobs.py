"""The jobs of a screen, which need no file from the caller, and their saved results."""

import json
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ValidationError

from nmr_hbac.formats.output import json_text
from nmr_hbac.model.cautions import cautions
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.runtime.progress import Progress
from nmr_hbac.studies.batch import BatchFolder, attempted, error_text, fingerprint, workers_for

Key = TypeVar("Key")
Task = Literal["estimated", "predicted", "predicted_scans"]
"""A function of figures.py."""


@dataclass(frozen=True)
class Job:
    """One task for the molecule whose file holds this `table`."""

    table: dict[str, Any]
    task: Task

    def fingerprint(self) -> str:
        return fingerprint(self.table, self.task)


class JobResult(BaseModel):
    """A job's `figures`, or its `error`."""

    figures: dict[str, Any] = {}
    warnings: tuple[str, ...] = ()
    error: str | None = None


def run_job(job: Job) -> JobResult:
    from nmr_hbac.studies.screening import figures

    def work() -> tuple[Molecule, dict[str, Any]]:
        molecule = Molecule.from_file(job.table)
        return molecule, getattr(figures, job.task)(molecule)

    outcome, caught = attempted(work)
    if isinstance(outcome, Exception):
        return JobResult(error=error_text(outcome))
    molecule, found = outcome
    # Through JSON, so that a fresh result is the same as a saved one.
    return JobResult(figures=json.loads(json_text(found)), warnings=tuple(dict.fromkeys(cautions(molecule) + caught)))


class JobRunner:
    """Runs the jobs whose results the folder lacks, on local processes or a cluster, and saves each as it arrives."""

    def __init__(
        self, folder: BatchFolder | None, workers: int | None, scheduler: str | None, progress: Progress
    ) -> None:
        self._folder, self._workers, self._scheduler, self._progress = folder, workers, scheduler, progress
        self.reused = 0
        """How many results came from the folder."""

    def run(self, jobs: Mapping[Key, Job], stage: str, span: tuple[float, float]) -> dict[Key, JobResult]:
        """`span` is the part of the whole screen that these jobs stand for."""
        names = {key: job.fingerprint() for key, job in jobs.items()}
        unique = {names[key]: job for key, job in jobs.items()}
        results = {name: saved for name in unique if (saved := self._saved(name))}
        self.reused += len(results)

        def report() -> None:
            fraction = span[0] + (span[1] - span[0]) * len(results) / len(unique)
            self._progress.report(f"{stage}: {len(results)} of {len(unique)}", fraction)

        if waiting := [name for name in unique if name not in results]:
            with workers_for(len(waiting), self._workers, self._scheduler) as workers:
                report()
                with closing(workers.outcomes(run_job, [unique[name] for name in waiting])) as outcomes:
                    for index, outcome in outcomes:
                        result = JobResult(error=error_text(outcome)) if isinstance(outcome, Exception) else outcome
                        results[waiting[index]] = result
                        self._save(waiting[index], result)
                        report()
        return {key: results[name] for key, name in names.items()}

    def _save(self, name: str, result: JobResult) -> None:
        """A failure is not kept, so a rerun tries it again."""
        if self._folder and not result.error:
            self._folder.write(name, result.model_dump() | {"check": fingerprint(name, result.figures)})

    def _saved(self, name: str) -> JobResult | None:
        record = self._folder.read(name) if self._folder else {}
        try:
            intact = record.get("check") == fingerprint(name, record.get("figures"))
            return JobResult.model_validate(record) if intact else None
        except ValidationError:
            return None
