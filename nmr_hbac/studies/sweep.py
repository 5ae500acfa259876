"""`predict`, `simulate` or `design` over grids of values and lists of molecules."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.inputs import guarding_inputs
from nmr_hbac.formats.molecule_file import MoleculeSource, SpectrometerSource, as_molecule, spectrometer_for
from nmr_hbac.formats.output import csv_text, json_text, write_file
from nmr_hbac.formats.sequence_file import SequenceSource, as_sequence
from nmr_hbac.model.cautions import cautions
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import FORMAT_VERSION, find_word
from nmr_hbac.model.sequence import MAX_ROUNDS
from nmr_hbac.model.sequence import Sequence as PulseSequence
from nmr_hbac.runtime.jobs import Workers
from nmr_hbac.runtime.notebook import Summarized
from nmr_hbac.runtime.progress import Progress, ProgressCallback
from nmr_hbac.runtime.status_line import shows_progress
from nmr_hbac.studies.batch import check_workers, workers_for
from nmr_hbac.studies.sweep_grid import Grid, Setup, applied, in_si, make_grid, of_spectrometer
from nmr_hbac.studies.sweep_point import PointJob, PointResult, SweepFolder, design_folder, run_point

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
    real_gates: float | None = None
    """Of a prediction: an estimate of what gates of realistic length would reach."""


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Summarized):
    """The `points` in the order of the grid: molecule by molecule, with the last key moving fastest."""

    grid: Grid
    points: tuple[Point, ...]
    run: str
    """What each point is: "predict", "simulate" or "design"."""
    reused: int
    """How many points were already in the folder."""

    @property
    def design(self) -> bool:
        return self.run == "design"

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
        fields += ["error", "warnings", *["real_gates"] * (self.run == "predict")]
        cells: list[dict[str, Any]] = [vars(point) | {"warnings": " ".join(point.warnings)} for point in self.points]
        rows = [[one["molecule"], *one["values"].values(), *(one[name] for name in fields)] for one in cells]
        return ["molecule", *self.grid.keys, *fields], rows

    def to_dict(self) -> dict[str, Any]:
        return {
            "run": self.run,
            "keys": self.grid.keys,
            "points": [vars(point) | {"warnings": list(point.warnings)} for point in self.points],
            "reused": self.reused,
            "failed": len(self.failed),
        }

    def __repr__(self) -> str:
        count = len(self.points)
        text = f"{count} point{'s' * (count != 1)}: {self.reused} reused, {len(self.failed)} failed."
        if best := self.best:
            text += f" The best is {self.grid.describe(self.points.index(best))}, which reaches {best.reached:.4e}."
            if (real := max(self.points, key=lambda point: point.real_gates or 0)).real_gates and real is not best:
                place = self.grid.describe(self.points.index(real))
                text += f" With gates of realistic length, the best is {place}, at about {real.real_gates:.3e}."
        return text


@shows_progress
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
    progress: ProgressCallback | None = None,
    report: Callable[[Sweep, Path], object] | None = None,
    sequence: SequenceSource | None = None,
    wait: float | str | None = None,
) -> Sweep:
    """Run `predict`, or a full `design`, for each molecule at every combination of values.

    `vary` maps dotted keys of the molecule or the spectrometer to lists, of text as in a file or of numbers in SI
    units; or to text such as "2s,4s" or "2s:8s:4:log". The keys in each group of `together` move in step.

    A `sequence` is simulated at each point, or with `design` given pulses. `wait` plays its resets as waits. A name, a
    file or a dict is read anew for each point's molecule. The spreads of a spectrometer count if it is given or varied.

    Results are saved in `out` as they arrive, and a rerun computes only those that are missing, unless `force` is
    set. The points run in `workers` processes (by default one a core), or on the dask cluster of `scheduler`. `report`
    is called with the result and `out`, before result.json is written.

    >>> result = hbac.sweep("chloroform", {"field": ["5 T", "10 T"]}, rounds=1, workers=1)
    >>> result.best.values, round(result.best.reached / result.points[0].reached, 2)
    ({'field': 10.0}, 2.0)
    """
    options = _options(design, roles, rounds, seed)
    check_workers(workers, scheduler)
    if sequence is None and wait is not None:
        raise InputError("wait says how a sequence's resets are played, and there is none. Give one, or leave it out.")
    if sequence is not None and options.get("roles") == "auto":
        raise InputError("roles is auto, but a sequence is written for the roles as they are. Leave one of them out.")
    groups = [together] if isinstance(together, str) else together
    keys = [[key.strip() for key in group.split(",")] if isinstance(group, str) else group for group in groups]
    grid = make_grid(_setups(molecules, spectrometer), vary or {}, keys)
    run = "design" if design else "predict" if sequence is None else "simulate"
    if run == "simulate":
        options = {"spreads": spectrometer is not None or any(map(of_spectrometer, grid.keys))}

    def job_for(setup: Setup) -> PointJob:
        played = None if sequence is None else _played(sequence, setup.molecule, wait, rounds)
        return PointJob(*setup, design, options, played)

    folder, status = None if out is None else SweepFolder(Path(out), force=force), Progress(progress)
    with folder.claimed() if folder else nullcontext():
        _warn_of_idle_keys(grid, run)
        plan = _Plan(grid, job_for, status, keeps_designs=design and bool(folder))
        if folder:
            plan.reuse(folder)
        reused = sum(point.reached is not None for point in plan.points)
        # In this process, Ctrl-C would end a design with its best pulse so far, which must not pass for its result.
        with workers_for(len(plan.waiting), workers, scheduler, apart=design) as running:
            plan.run(running, folder)
        result = Sweep(grid, points := tuple(plan.points), run, reused)
        if folder:
            write_file(folder.path / "sweep.csv", csv_text(*result.table()))
            if report:
                report(result, folder.path)
            write_file(folder.path / "result.json", json_text({"format": FORMAT_VERSION} | result.to_dict()))
    for line in _failures(grid, points):
        warn(f"no result for {line}")
    for caution in list(dict.fromkeys(text for point in points for text in point.warnings))[:_SHOWN_PROBLEMS]:
        warn(f"at {sum(caution in point.warnings for point in points)} of {len(points)} points: {caution}")
    return result


class _Plan:
    """The `points` of a grid, and by fingerprint the jobs whose results they still lack. Equal points share a job."""

    def __init__(
        self, grid: Grid, job_for: Callable[[Setup], PointJob], progress: Progress, *, keeps_designs: bool
    ) -> None:
        self.points: list[Point] = []
        self.waiting: dict[str, PointJob] = {}
        self._indices: dict[str, list[int]] = {}
        self._progress, self._keeps_designs = progress, keeps_designs
        for index in range(len(grid)):
            if index % 1000 == 999:
                progress.report("checking the points", index / len(grid))
            base, values = grid.at(index)
            try:
                job = job_for(applied(base, values))
            except InputError as error:
                point = Point(base.molecule.name, in_si(base.molecule, values), error=PointResult.failure(error).error)
            else:
                point = Point(job.molecule.name, in_si(job.molecule, values), warnings=tuple(cautions(job.molecule)))
                self.waiting[name := job.fingerprint()] = job
                self._indices.setdefault(name, []).append(index)
            self.points.append(point)
        if not self.waiting:
            raise InputError(*_failures(grid, self.points))

    def reuse(self, folder: SweepFolder) -> None:
        for name, job in list(self.waiting.items()):
            if saved := folder.load(name, job):
                self._fill_in(name, saved)

    def run(self, workers: Workers, folder: SweepFolder | None) -> None:
        """Run the jobs that wait, and save each result as it arrives."""
        names = list(self.waiting)
        if folder:
            folder.begin(["sweep.csv", "sweep.png", "sweep.pdf"])
        self._report()
        with closing(workers.outcomes(run_point, list(self.waiting.values()))) as outcomes:
            for index, outcome in outcomes:
                result = PointResult.failure(outcome) if isinstance(outcome, Exception) else outcome
                if folder:
                    first = self.points[self._indices[names[index]][0]]
                    folder.save(names[index], result, {"molecule": first.molecule, "values": first.values})
                self._fill_in(names[index], result)
                self._report()

    def _fill_in(self, name: str, result: PointResult) -> None:
        del self.waiting[name]
        folder = design_folder(name) if self._keeps_designs and not result.error else None
        for index in self._indices[name]:
            point = replace(self.points[index], **result.numbers, error=result.error, folder=folder)
            self.points[index] = replace(point, warnings=point.warnings + result.warnings)

    def _report(self) -> None:
        done, count = len(self._indices) - len(self.waiting), len(self._indices)
        self._progress.report(f"sweep: {done} of {count} points", done / count)


def _played(source: SequenceSource, molecule: Molecule, wait: float | str | None, rounds: int | None) -> PulseSequence:
    sequence = as_sequence(source, molecule, wait=wait)
    return sequence if rounds is None else replace(sequence, rounds=rounds)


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


def _warn_of_idle_keys(grid: Grid, run: str) -> None:
    moving = [key for axis in grid.axes for key, values in axis.items() if len(set(map(str, values))) > 1]
    conditions = [key for key in moving if find_word(key, ("field", "microwave_frequency", "temperature"))]
    molecules, name, key = [setup.molecule for setup in grid.setups], "T1", "spins.reset.T1"
    if all(spin.T1 is None for molecule in molecules for spin in molecule.spins.values()):
        # Computed times follow the field by themselves.
        conditions = [key for key in conditions if find_word(key, ["temperature"])]
        name, key = "correlation_time", "motion.correlation_time"
    if conditions and not any(find_word(other.rpartition(".")[2], [name]) for other in moving):
        warn(
            f"{name} stands still while {' and '.join(conditions)} move{'s' * (len(conditions) == 1)}, though a real "
            f"{name} would follow. Vary it in step: --vary {key}=... --together {conditions[0]},{key}"
        )
    idle = [key for key in moving if of_spectrometer(key) and not find_word(key, ["gradients"])]
    if idle and run == "predict":
        warn(f"{', '.join(idle)} cannot change a prediction, whose gates are perfect. Add --design for real pulses.")


def _failures(grid: Grid, points: Sequence[Point]) -> list[str]:
    failed = [index for index, point in enumerate(points) if point.error]
    lines = [f"{grid.describe(index)}: {points[index].error}" for index in failed[:_SHOWN_PROBLEMS]]
    return lines + [f"{len(failed) - _SHOWN_PROBLEMS} more points."] * (len(failed) > _SHOWN_PROBLEMS)
