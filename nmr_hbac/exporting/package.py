"""Write a console package, read it back, and keep it only if it is safe and does what the sequence does."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nmr_hbac.errors import InputError, suggest, warn
from nmr_hbac.exporting import findings, ladder, options, outcomes, readback, readout, safety
from nmr_hbac.exporting.backend import Backend, Job
from nmr_hbac.exporting.bruker import Bruker
from nmr_hbac.exporting.coverage import coverage
from nmr_hbac.exporting.events import Trial
from nmr_hbac.exporting.findings import Findings, in_thermal_units
from nmr_hbac.exporting.outdated import inputs_digest, naming_outdated
from nmr_hbac.exporting.realize import Realizer, check_playable
from nmr_hbac.exporting.recovery import with_recoveries
from nmr_hbac.exporting.replay import Bench, members
from nmr_hbac.exporting.sheet import Sheet
from nmr_hbac.exporting.simpson import Simpson
from nmr_hbac.exporting.text import UNTRIED, one_line
from nmr_hbac.exporting.varian import Varian
from nmr_hbac.exporting.waveforms import Awg, Xepr
from nmr_hbac.formats.folders import check_folder, claimed, output_folder
from nmr_hbac.formats.inputs import guarding_inputs
from nmr_hbac.formats.library import locate
from nmr_hbac.formats.molecule_file import SpectrometerSource, load_molecule, spectrometer_for
from nmr_hbac.formats.output import csv_text, json_text, write_file
from nmr_hbac.formats.results import PACKAGE, PACKAGE_RECORD
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.model.units import SAMPLE_RATE, TIME

FORMATS: dict[str, type[Backend]] = {backend.name: backend for backend in (Bruker, Varian, Simpson, Xepr, Awg)}


@dataclass(frozen=True, repr=False)
class Export:
    """A written package. `reached` is the target's polarization from the files, and `designed` from the sequence."""

    format: str
    folder: Path
    files: list[str]
    reached: float
    designed: float
    change: float
    missing: list[str]
    """The keys of the spectrometer file without which no powers were written."""
    experiments: list[dict[str, Any]]
    repetition: dict[str, float]
    within_limits: bool
    """Whether all that the experiments transmit was counted, against a full set of limits."""
    cautions: list[str]
    """What was not counted, options that were not honoured, and whatever else the sheet puts first."""
    inputs: str
    """A hash of the molecule, the sequence and the spectrometer."""

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"watts": not self.missing and FORMATS[self.format].transmits, "notice": UNTRIED}

    def __repr__(self) -> str:
        powers = "within the limits" if self.within_limits else "not all that it transmits was counted: see setup.txt"
        if not FORMATS[self.format].transmits:
            powers = "for simulation only"
        elif self.missing:
            powers = f"no powers, for want of {', '.join(self.missing)}"
        return (
            f"{self.format} package in {self.folder}: {len(self.experiments)} experiments; read back, it reaches "
            f"{self.reached:.4g}, {self.change:.3%} from the design; {powers}"
        )


@guarding_inputs()
def export(
    folder: str | Path,
    format: str,
    *,
    spectrometer: SpectrometerSource | None = None,
    recovery: float | str | None = None,
    scans: int | None = None,
    dummy_scans: int | None = None,
    acquisition: float | str | None = None,
    decouple: bool | None = None,
    sample_rate: float | str | None = None,
    multiple: int | None = None,
    force: bool = False,
) -> Export:
    """Write `folder/format/` from the molecule.toml, sequence.toml and any spectrometer.toml in `folder`.

    By default there are 8 scans and 2 dummy scans, protons are decoupled, and `multiple` is 16. An option that is
    given, and that the format cannot honour, gets a warning. Nothing is written if a step is no pulse, if any
    experiment passes a limit of the spectrometer, or if the files, read back, move the result by more than 0.5 %.
    """
    folder, name = Path(folder), format.strip().lower()
    if name not in FORMATS:
        raise InputError(f'--format is "{one_line(format)}", which is not known. {suggest(format, FORMATS)}')
    for file in ("molecule.toml", "sequence.toml"):
        if not (folder / file).is_file():
            raise InputError(f"{folder}: there is no {file} here. Name the folder that `design` or `pulse` wrote.")
    given = {
        "recovery": TIME.argument("recovery", recovery),
        "scans": scans,
        "dummy_scans": dummy_scans,
        "acquisition": TIME.argument("acquisition", acquisition),
        "decouple": decouple,
        "sample_rate": SAMPLE_RATE.argument("sample_rate", sample_rate),
        "multiple": multiple,
    }
    if spectrometer is None and (folder / "spectrometer.toml").is_file():
        spectrometer = folder / "spectrometer.toml"
    # A misspelt name is refused here, because it outdates no package.
    limits = locate(spectrometer, "spectrometer") if spectrometer and isinstance(spectrometer, str | Path) else folder
    out = folder / name
    with claimed(out, force=force):
        with naming_outdated(out, None):
            job = _read_job(folder, spectrometer)
        backend, digest = FORMATS[name](options.chosen(job, **given)), inputs_digest(job, folder / "sequence.toml")
        check_folder(out, PACKAGE, force=force)
        with naming_outdated(out, digest), output_folder(out, PACKAGE, force=force) as draft:
            try:
                backend.check()
                check_playable(job.sequence, backend)
            except InputError as error:
                raise error.within(folder / "sequence.toml") from None
            try:
                return _write(backend, draft, out, limits, digest)
            except InputError as error:
                raise InputError(str(error), f"Nothing was written to {out}.") from None


def _read_job(folder: Path, spectrometer: SpectrometerSource | None) -> Job:
    molecule = load_molecule(folder / "molecule.toml")
    molecule.check_size()
    sequence = load_sequence(folder / "sequence.toml", molecule)
    sequence = sequence if sequence.rounds else replace(sequence, round=())
    return Job(molecule, sequence, spectrometer_for(molecule, spectrometer))


def _files(folder: Path) -> list[str]:
    return sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())


def _write(backend: Backend, draft: Path, out: Path, limits_source: str | Path, digest: str) -> Export:
    job, molecule = backend.job, backend.job.molecule
    longest = max((pulse.duration for pulse in job.sequence.pulses if not pulse.is_endor), default=0.0)
    sample = members(molecule, longest)

    def bench_for(carriers: Mapping[str, float]) -> Bench:
        tuned = {i: channel.resonator for i, channel in job.spectrometer.channels.items() if channel.resonator}
        return Bench(molecule, carriers, {**job.sequence.resonators, **tuned}, sample)

    bench = bench_for(job.sequence.carriers(molecule))
    realizer = Realizer(backend, readback.best_style(backend, bench))
    # The sequence's own pulses go first, so that they keep their names and are refused before any simulation.
    realizer.events(job.sequence.steps)
    rungs = ladder.build(realizer, bench)
    counted = coverage(backend, rungs.trials)
    backend.watts = not counted.missing
    cooling_first = sorted(rungs.trials, key=lambda trial: trial.name != ladder.COOLING)
    written = backend.write_shapes(draft, list(dict.fromkeys(play for t in cooling_first for play in t.plays)))
    played = [safety.with_pause(job, trial.playing(written)) for trial in rungs.trials]
    played = safety.with_bearable_decoupling(job, played, readout.WEAKEST_DECOUPLING)
    rungs.trials, rest = with_recoveries(job, bench.few(4), played, ladder.THERMAL)
    try:
        safety.check_limits(job, rungs.trials, ladder.COOLING)
    except InputError as error:
        raise error.within(limits_source) from None
    sections = backend.write_programs(draft, rungs.trials)

    bench, cooling = bench.fresh(), next(trial for trial in rungs.trials if trial.name == ladder.COOLING)
    cooled = outcomes.outcome(bench, cooling)
    comparison = readback.compared(realizer, bench.fresh(), cooling, cooled.table[-1])
    weak_lines = readout.weak_lines(realizer, cooling)
    found = findings.simulated(job, rungs, rest, cooled, bench, bench_for)
    cautions = [*counted.uncounted, *options.unhonoured(backend), *weak_lines]
    cautions += found.cautions(backend.total_time)
    write_file(draft / "setup.txt", Sheet(backend, found, counted, comparison, cautions).text(sections))
    rows = ([number, *in_thermal_units(molecule, row).values()] for number, row in enumerate(cooled.table[:-1], 1))
    write_file(draft / "predictions.csv", csv_text(["round", *molecule.spins], rows))
    result = Export(
        backend.name,
        out,
        sorted([*_files(draft), PACKAGE_RECORD]),
        float(cooled.table[-1, 0]),
        comparison.designed,
        comparison.change,
        counted.missing,
        [_summary(backend, found, trial) for trial in rungs.trials],
        found.repetitions[0]._asdict(),
        counted.complete,
        cautions,
        digest,
    )
    record = {key: value for key, value in result.to_dict().items() if key != "folder"}
    write_file(draft / PACKAGE_RECORD, json_text(record))
    for caution in cautions:
        warn(caution)
    return result


def _summary(backend: Backend, found: Findings, trial: Trial) -> dict[str, Any]:
    molecule = backend.job.molecule

    def predicted(outcome: outcomes.Outcome) -> dict[str, Any]:
        signal = found.echo(outcome.echo, magnitude=trial.name in found.mirrored) if molecule.has_electron else None
        return {"times_thermal": in_thermal_units(molecule, outcome.table[-1]), "echo": signal}

    entry = {"name": trial.name, "purpose": trial.purpose, "observes": trial.observe, "time": backend.total_time(trial)}
    entry |= {"recovery": trial.recovery, "scans": trial.scans, "dummy_scans": trial.dummy_scans}
    if trial.name in found.mirrored:
        entry["wrong_sense"] = predicted(found.mirrored[trial.name])
    if trial.name in found.scans:
        entry["reads"] = [found.reading(trial.name, row) for row in range(len(found.scans[trial.name]))]
    return entry | predicted(found.outcomes[trial.name])
