"""`predict` or `design` over grids of values and lists of molecules."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.inputs import guarding_inputs
from nmr_hbac.formats.molecule_file import MoleculeSource, SpectrometerSource, as_molecule, spectrometer_for
from nmr_hbac.formats.output import csv_text, json_text, write_file
from nmr_hbac.model.cautions import cautions
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import FORMAT_VERSION, find_word
from nmr_hbac.model.sequence import MAX_ROUNDS
from nmr_hbac.runtime.cluster import cluster_results, connected
from nmr_hbac.runtime.threads import thread_count
from nmr_hbac.runtime.workers import local_results
from nmr_hbac.studies.sweep_grid import Grid, Setup, applied, in_si, make_grid, of_spectrometer
from nmr_hbac.studies.sweep_point import Job, Outcome, Store, design_folder, run_point

MAX_WORKERS = 1024
_SHOWN_PROBLEMS = 5


@dataclass(frozen=True)
class Point:
    """One molecule at one set of `values`, in SI units. A point that failed has an `error`, and no numbers."""

    molecule: str
    values: dict[str, Any]
    reached: float | None = None
    gain: float | None = None
    thermal: float | None = None
    limit: float | None = None
    worst: float | None = None
    rounds: int | None = None
    duration: float | None = None
    folder: str | None = None
    """Of its design, inside the sweep's."""
    error: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The `points` in the order of the grid: molecule by molecule, with the last key moving fastest."""

    grid: Grid
    points: tuple[Point, ...]
    design: bool
    reused: int
    """How many points were already in the folder."""

    @property
    def failed(self) -> list[Point]:
        return [point for point in self.points if point.error]

    @property
    def best(self) -> Point | None:
        """The point that reaches the highest polarization."""
        return max((point for point in self.points if not point.error), key=lambda p: p.reached or 0, default=None)

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """A header, and one row for each point."""
        fields = ["reached", "gain", "thermal", "limit", "rounds", "duration", *["worst", "folder"] * self.design]
        rows = [
            [p.molecule, *p.values.values(), *(getattr(p, name) for name in fields), p.error, " ".join(p.warnings)]
            for p in self.points
        ]
        return ["molecule", *self.grid.keys, *fields, "error", "warnings"], rows

    def to_dict(self) -> dict[str, Any]:
        return {
            "run": "design" if self.design else "predict",
            "keys": self.grid.keys,
            "points": [vars(point) | {"warnings": list(point.warnings)} for point in self.points],
            "reused": self.reused,
            "failed": len(self.failed),
        }

    def __repr__(self) -> str:
        count = len(self.points)
        text = f"{count} point{'s' * (count != 1)}: {self.reused} reused, {len(self.failed)} failed."
        if best := self.best:
            text += f" The best is {describe(self.grid, self.points.index(best))}, which reaches {best.reached:.4e}."
        return text


def describe(grid: Grid, index: int) -> str:
    """A point in a few words."""
    setup, values = grid.at(index)
    return " with ".join(filter(None, [setup.molecule.name, ", ".join(f"{k} = {v}" for k, v in values.items())]))


@guarding_inputs()
def sweep(
    molecules: MoleculeSource | Sequence[MoleculeSource],
    vary: Mapping[str, Any] | None = None,
    *,
    together: Iterable[Sequence[str] | str] | str = (),
    out: str | Path | None = None,
    spectrometer: SpectrometerSource | None = None,
    design: bool = False,
    roles: str = "given",
    rounds: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Callable[[str, float], None] | None = None,
    report: Callable[[Sweep, Path], object] | None = None,
) -> Sweep:
    """Run `predict`, or a full `design`, for each molecule at every combination of values.

    `vary` maps dotted keys of the molecule or the spectrometer to lists, of text as in a file or of numbers in SI
    units; or to text such as "2s,4s" or "2s:8s:4:log". The keys in each group of `together` move in step.

    Results are saved in `out` as they arrive, and a rerun computes only those that are missing, unless `force` is
    set. The points run in `workers` processes (by default one a core), or on the dask cluster of `scheduler`. `report`
    is called with the result and `out`, before result.json is written.

        sweep("trichloroethylene", {"spins.H.T1": ["2 s", "4 s"]}, out="t1").best
    """
    options = _options(design, roles, rounds, seed)
    if workers is not None and (scheduler is not None or not 1 <= workers <= MAX_WORKERS):
        raise InputError(f"workers counts local processes, from 1 to {MAX_WORKERS}. Leave it out with a scheduler.")
    if design and out is None:
        raise InputError("out is missing, but a sweep of designs writes a folder for each. Name a folder.")
    groups = [together] if isinstance(together, str) else together
    keys = [[key.strip() for key in group.split(",")] if isinstance(group, str) else group for group in groups]
    grid = make_grid(_setups(molecules, spectrometer), vary or {}, keys)
    store = None if out is None else Store(Path(out), force=force)
    with store.claimed() if store else nullcontext():
        _warn_of_idle_keys(grid, design)
        result = _swept(grid, design, options, store, workers, scheduler, progress or (lambda what, fraction: None))
        if store:
            write_file(store.folder / "sweep.csv", csv_text(*result.table()))
            if report:
                report(result, store.folder)
            write_file(store.folder / "result.json", json_text({"format": FORMAT_VERSION} | result.to_dict()))
    points = result.points
    for line in _failures(grid, points):
        warn(f"no result for {line}")
    for caution in list(dict.fromkeys(text for point in points for text in point.warnings))[:_SHOWN_PROBLEMS]:
        warn(f"at {sum(caution in point.warnings for point in points)} of {len(points)} points: {caution}")
    return result


def _swept(
    grid: Grid,
    design: bool,
    options: dict[str, Any],
    store: Store | None,
    workers: int | None,
    scheduler: str | None,
    report: Callable[[str, float], None],
) -> Sweep:
    """Compute the points that the store lacks, and save each as it arrives."""
    points, names, jobs = _planned(grid, design, options, report)
    outcomes = {name: found for name, job in jobs.items() if store and (found := store.load(name, job))}
    reused = sum(name in outcomes for name in names)
    missing = [name for name in jobs if name not in outcomes]
    first = dict(zip(names[::-1], points[::-1], strict=True))
    with _running([jobs[name] for name in missing], workers, scheduler) as results:
        if store:
            store.begin()
        report(f"sweep: {len(outcomes)} of {len(jobs)} points", len(outcomes) / len(jobs))
        for index, result in results:
            name, outcome = missing[index], Outcome.failure(result) if isinstance(result, Exception) else result
            if store:
                store.save(name, outcome, {"molecule": first[name].molecule, "values": first[name].values})
            outcomes[name] = replace(outcome, files={})
            report(f"sweep: {len(outcomes)} of {len(jobs)} points", len(outcomes) / len(jobs))

    points = [_with_outcome(p, n, outcomes[n], design) if n else p for p, n in zip(points, names, strict=True)]
    return Sweep(grid, tuple(points), design, reused)


def _with_outcome(point: Point, name: str, outcome: Outcome, design: bool) -> Point:
    fields: dict[str, Any] = {**outcome.numbers, "error": outcome.error, "warnings": point.warnings + outcome.warnings}
    return replace(point, **fields, folder=design_folder(name) if design and not outcome.error else None)


def _options(design: bool, roles: str, rounds: int | None, seed: int) -> dict[str, Any]:
    if rounds is not None and not 1 <= rounds <= MAX_ROUNDS:
        raise InputError(f"rounds is {rounds}, but must be from 1 to {MAX_ROUNDS}. Correct it.")
    if (chosen := find_word(roles, ("given", "auto"))) is None or (design and chosen == "auto"):
        raise InputError(f'roles is "{roles}", but must be given, or auto for a sweep of predictions. Correct it.')
    if seed < 0:
        raise InputError(f"seed is {seed}, but must not be negative. Correct it.")
    return {"rounds": rounds} | ({"seed": seed} if design else {"roles": chosen})


def _setups(
    molecules: MoleculeSource | Sequence[MoleculeSource], spectrometer: SpectrometerSource | None
) -> list[Setup]:
    setups, problems = [], []
    for source in [molecules] if isinstance(molecules, Molecule | str | Path) else molecules:
        try:
            molecule = as_molecule(source)
            setups.append(Setup(molecule, spectrometer_for(molecule, spectrometer).completed(molecule)))
        except InputError as error:
            problems.append(str(error))
    if problems or not setups:
        raise InputError(*dict.fromkeys(problems) or ["molecules is empty. Name one or more."])
    return setups


def _warn_of_idle_keys(grid: Grid, design: bool) -> None:
    moving = [key for axis in grid.axes for key, values in axis.items() if len(set(map(str, values))) > 1]
    conditions = [key for key in moving if find_word(key, ("field", "temperature"))]
    if conditions and not any(find_word(key.rpartition(".")[2], ["T1"]) for key in moving):
        warn(
            f"T1 stands still while {' and '.join(conditions)} move{'s' * (len(conditions) == 1)}, though a real T1 "
            f"would follow. Vary it in step: --vary spins.reset.T1=... --together {conditions[0]},spins.reset.T1"
        )
    idle = [key for key in moving if of_spectrometer(key) and not find_word(key, ["gradients"])]
    if idle and not design:
        warn(f"{', '.join(idle)} cannot change a prediction, whose gates are perfect. Add --design for real pulses.")


def _planned(
    grid: Grid, design: bool, options: dict[str, Any], report: Callable[[str, float], None]
) -> tuple[list[Point], list[str | None], dict[str, Job]]:
    """The points without their results, the name of each one's job (None if it is invalid), and the distinct jobs."""
    points, jobs = [], {}
    names: list[str | None] = []
    for index in range(len(grid)):
        if index % 1000 == 999:
            report("checking the points", index / len(grid))
        base, values = grid.at(index)
        try:
            molecule, spectrometer = applied(base, values)
        except InputError as error:
            points.append(Point(base.molecule.name, in_si(base.molecule, values), error=Outcome.failure(error).error))
            names.append(None)
            continue
        job = Job(molecule, spectrometer, design, options)
        jobs[name := job.fingerprint()] = job
        points.append(Point(molecule.name, in_si(molecule, values), warnings=tuple(cautions(molecule))))
        names.append(name)
    if not jobs:
        raise InputError(*_failures(grid, points))
    return points, names, jobs


def _failures(grid: Grid, points: Sequence[Point]) -> list[str]:
    failed = [index for index, point in enumerate(points) if point.error]
    lines = [f"{describe(grid, index)}: {points[index].error}" for index in failed[:_SHOWN_PROBLEMS]]
    return lines + [f"{len(failed) - _SHOWN_PROBLEMS} more points."] * (len(failed) > _SHOWN_PROBLEMS)


@contextmanager
def _running(jobs: list[Job], workers: int | None, scheduler: str | None) -> Iterator[Iterable[tuple[int, Any]]]:
    count = min(workers or thread_count(), len(jobs))
    if scheduler is not None:
        with connected(scheduler) as client, closing(cluster_results(client, run_point, jobs)) as results:
            yield results
    # A design that is interrupted keeps its best pulse so far, which must not pass for the point's result.
    elif count > 1 or any(job.design for job in jobs):
        with closing(local_results(run_point, jobs, count)) as results:
            yield results
    else:
        yield enumerate(map(run_point, jobs))
