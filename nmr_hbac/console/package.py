"""Write a console package, read it back, and keep it only if it is safe and does what the sequence does."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nmr_hbac.console import ladder, outcomes, safety
from nmr_hbac.console.backend import Backend, Job
from nmr_hbac.console.bruker import Bruker
from nmr_hbac.console.events import Trial
from nmr_hbac.console.readout import WEAKEST_DECOUPLING, echo
from nmr_hbac.console.realize import Realizer, check_playable
from nmr_hbac.console.replay import Bench, members
from nmr_hbac.console.sheet import Findings, in_thermal_units, sheet_text
from nmr_hbac.console.simpson import Simpson
from nmr_hbac.console.text import UNTRIED, one_line, seconds
from nmr_hbac.console.varian import Varian
from nmr_hbac.console.waveforms import Awg, Xepr
from nmr_hbac.errors import InputError, suggest, warn
from nmr_hbac.formats.molecule_file import load_molecule, spectrometer_for
from nmr_hbac.formats.output import check_folder, csv_text, json_text, output_folder, write_file
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.model.sequence import Crush, Rotate, Saturate, Wait
from nmr_hbac.model.spectrometer import Spectrometer

FORMATS: dict[str, type[Backend]] = {backend.name: backend for backend in (Bruker, Varian, Simpson, Xepr, Awg)}
TOLERANCE = 0.005
"""The largest share by which the files, read back, may move the target's polarization."""

_RECORD = "export.json"
_RECOVERY = 5
_WEAK_READOUT = 0.02
_RANGES = {
    "recovery": (1e-9, 1e7, "s"),
    "acquisition": (1e-9, 100, "s"),
    "sample_rate": (1, 1e12, "Hz"),
    "scans": (1, 1e9, ""),
    "dummy_scans": (0, 1e9, ""),
    "multiple": (1, 65536, ""),
}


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

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"watts": not self.missing and self.format != Simpson.name, "notice": UNTRIED}

    def __repr__(self) -> str:
        powers = f"no powers, for want of {', '.join(self.missing)}" if self.missing else "within the limits"
        return (
            f"{self.format} package in {self.folder}: {len(self.experiments)} experiments; read back, it reaches "
            f"{self.reached:.4g}, {self.change:.3%} from the design; {powers}"
        )


def export(
    folder: str | Path,
    format: str,
    *,
    spectrometer: str | Path | Spectrometer | None = None,
    recovery: float | None = None,
    scans: int = 8,
    dummy_scans: int = 2,
    acquisition: float | None = None,
    decouple: bool = True,
    sample_rate: float | None = None,
    multiple: int = 16,
    force: bool = False,
) -> Export:
    """Write `folder/format/` from the molecule.toml, sequence.toml and any spectrometer.toml in `folder`.

    Times are in seconds and `sample_rate` in Hz. Nothing is written if a step is no pulse, if any experiment passes a
    limit of the spectrometer, or if the files, read back, move the result by more than 0.5 %.
    """
    folder, name = Path(folder), format.strip().lower()
    if name not in FORMATS:
        raise InputError(f'--format is "{one_line(format)}", which is not known. {suggest(format, FORMATS)}')
    for file in ("molecule.toml", "sequence.toml"):
        if not (folder / file).is_file():
            raise InputError(f"{folder}: there is no {file} here. Name the folder that `design` or `pulse` wrote.")
    molecule = load_molecule(folder / "molecule.toml")
    molecule.check_size()
    sequence = load_sequence(folder / "sequence.toml", molecule)
    if spectrometer is None and (folder / "spectrometer.toml").is_file():
        spectrometer = folder / "spectrometer.toml"
    console = spectrometer_for(molecule, spectrometer)
    sequence = sequence if sequence.rounds else replace(sequence, round=())
    job = Job(molecule, sequence, console, recovery, scans, dummy_scans, acquisition, decouple, sample_rate, multiple)
    _check_options(job)
    backend, out = FORMATS[name](job), folder / name
    try:
        backend.check()
        check_playable(sequence, backend)
    except InputError as error:
        raise error.within(folder / "sequence.toml") from None
    check_folder(out, force=force)
    earlier = _recorded_files(out)
    with output_folder(out, force=force) as draft:
        try:
            result = _write(backend, draft, out, spectrometer if isinstance(spectrometer, str | Path) else folder)
        except InputError as error:
            raise InputError(str(error), f"Nothing was written to {out}.") from None
    # A program left by an earlier export would still carry that export's powers.
    for file in earlier - set(result.files):
        (out / file).unlink(missing_ok=True)
    return result


def _check_options(job: Job) -> None:
    for key, (low, high, unit) in _RANGES.items():
        if (value := getattr(job, key)) is not None and not low <= value <= high:
            wanted = f"from {low:g} to {high:g} {unit}".strip()
            raise InputError(f"--{key.replace('_', '-')} is {value:g}, but must be {wanted}. Correct it.")
    if job.scans % 8:
        warn(f"--scans is {job.scans}, but the phase cycle has 8 steps. A multiple of 8 completes it.")


def _recorded_files(out: Path) -> set[str]:
    """The files in `out` that its record says an export wrote."""
    try:
        listed = set(json.loads((out / _RECORD).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    return listed & set(_files(out))


def _files(folder: Path) -> list[str]:
    return sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())


def _write(backend: Backend, draft: Path, out: Path, limits_source: str | Path) -> Export:
    job, molecule = backend.job, backend.job.molecule
    longest = max((pulse.duration for pulse in job.sequence.pulses if not pulse.is_endor), default=0.0)
    sample = members(molecule, longest)

    def bench_for(carriers: Any) -> Bench:
        tuned = {i: channel.resonator for i, channel in job.spectrometer.channels.items() if channel.resonator}
        return Bench(molecule, carriers, {**job.sequence.resonators, **tuned}, sample)

    carriers, realizer = job.sequence.carriers(molecule), Realizer(backend)
    # The sequence's own pulses go first, so that they keep their names and are refused before any simulation.
    realizer.events(job.sequence.steps)
    bench = bench_for(carriers)
    rungs = ladder.build(realizer, bench)
    missing = safety.missing_keys(job, rungs.trials, backend.needed_keys)
    backend.watts = not missing
    cooling_first = sorted(rungs.trials, key=lambda trial: trial.name != ladder.COOLING)
    written = backend.write_shapes(draft, list(dict.fromkeys(play for t in cooling_first for play in t.plays)))
    slowest = outcomes.slowest_time(bench.system)
    played = [safety.with_pause(job, trial.playing(written)) for trial in rungs.trials]
    rungs.trials = _recovering(job, safety.with_bearable_decoupling(job, played, WEAKEST_DECOUPLING), slowest)
    trials = {trial.name: trial for trial in rungs.trials}
    try:
        safety.check_limits(job, rungs.trials, ladder.COOLING)
    except InputError as error:
        raise error.within(limits_source) from None
    sections = backend.write_programs(draft, rungs.trials)

    bench = bench.fresh()
    found = {ladder.COOLING: outcomes.outcome(bench, trials[ladder.COOLING])}
    designed, change = _compared(realizer, bench.fresh(), trials[ladder.COOLING], found[ladder.COOLING])
    mirrored = {}
    for name, trial in trials.items():
        if name.startswith(ladder.SENSE):
            own = bench_for(trial.carriers)
            found[name], mirrored[name] = outcomes.outcome(own, trial), outcomes.outcome(own, outcomes.mirrored(trial))
        elif name not in found:
            same = trial.build_up and not trials[ladder.COOLING].after
            found[name] = found[ladder.COOLING] if same else outcomes.outcome(bench, trial)
    costs = outcomes.repetitions(job, bench.few(4), trials[ladder.COOLING], trials[ladder.THERMAL], slowest)
    slopes = _slopes(bench, trials[ladder.COOLING], found[ladder.ECHO].echo) if molecule.has_electron else None
    findings = Findings(rungs, missing, designed, change, len(sample), found, mirrored, costs, slowest, slopes)
    write_file(draft / "setup.txt", sheet_text(backend, findings, sections))
    by_round = enumerate(found[ladder.COOLING].table[:-1], 1)
    rows = ([number, *in_thermal_units(molecule, row).values()] for number, row in by_round)
    write_file(draft / "predictions.csv", csv_text(["round", *molecule.spins], rows))
    result = Export(
        backend.name,
        out,
        sorted([*_files(draft), _RECORD]),
        float(found[ladder.COOLING].table[-1, 0]),
        designed,
        change,
        missing,
        [_summary(backend, findings, trial) for trial in rungs.trials],
        costs[0]._asdict(),
    )
    write_file(draft / _RECORD, json_text({key: value for key, value in result.to_dict().items() if key != "folder"}))
    return result


def _recovering(job: Job, trials: list[Trial], slowest: float) -> list[Trial]:
    """The experiments with one recovery: as asked, or five time constants, or as long as the limits need."""
    needed = max(_RECOVERY * slowest, 1.01 * safety.shortest_recovery(job, *trials))
    step = 10.0 ** (math.floor(math.log10(needed)) - 2)
    recovery = job.recovery or float(f"{math.ceil(needed / step - 1e-9) * step:.3g}")
    return [replace(trial, recovery=recovery) for trial in trials]


def _compared(realizer: Realizer, bench: Bench, cooling: Trial, played: outcomes.Outcome) -> tuple[float, float]:
    """The design's result when the readout starts, and the change as a share of it, or of thermal if that is more."""
    job, molecule = realizer.job, realizer.job.molecule
    sequence = replace(job.sequence, after=(*job.sequence.after, Wait(cooling.overrun)))
    designed = float(bench.mean(lambda player: bench.run(player, sequence)[0][-1, 0]))
    reached = float(played.table[-1, 0])
    change = abs(reached - designed) / max(abs(designed), abs(molecule.thermal[molecule.target]), 1e-300)
    if not change <= TOLERANCE:
        raise InputError(
            f"Read back, the files bring {molecule.target} to {reached:.5g}, and the sequence to {designed:.5g}: "
            f"a change of {change:.2%}, above the {TOLERANCE:.1%} allowed. The possible causes:",
            *(f"- {cause}" for cause in _causes(realizer)),
        )
    return designed, change


def _causes(realizer: Realizer) -> list[str]:
    job, backend = realizer.job, realizer.backend
    steps, causes = job.sequence.steps, list(backend.notes)
    for isotope in dict.fromkeys(step.isotope for step in steps if isinstance(step, Rotate)):
        length = seconds(0.25 / job.hard_field(isotope)) + (" (assumed)" if job.channel(isotope).p90 is None else "")
        causes.append(
            f"A hard 90° pulse on {isotope} takes {length}, and misses lines far from the carrier. State a shorter "
            "p90, or write the pulse as a rectangular shape, so that the sequence includes its length."
        )
    if any(isinstance(step, Saturate) for step in steps):
        causes.append(
            "Saturation is played as pulses and cw on the carrier, which act on every spin of the isotope. Saturate "
            "them all, raise saturation_rf, or write a selective shape."
        )
    if Crush() in steps:
        causes.append(
            f"A crusher takes {seconds(backend.gradient_time())}. Put a wait of that length beside each."
            if realizer.gradients
            else "The spectrometer has no gradients, so crushers are left out. Use waits, or set gradients = true."
        )
    if isinstance(backend, Varian) and backend.watts:
        causes.append("Fields are rounded to the fine attenuator's 4095 steps. Use pulses that tolerate a B1 error.")
    if isinstance(backend, Awg):
        causes.append("Pulses are resampled and padded. On an AWG, raise --sample-rate or lower --multiple.")
    return [*causes, f"Waits are rounded to {seconds(backend.tick())}. Design on the console's raster."]


def _slopes(bench: Bench, cooling: Trial, unit: complex) -> np.ndarray:
    """The echo, in units of the plain thermal one, for a unit of each spin's polarization."""
    molecule = bench.system.molecule
    slopes = (bench.response(lambda player, state: echo(bench, player, state, cooling.read)) / (unit or math.nan)).real
    if not abs(slopes[0]) * max(map(abs, molecule.thermal.values())) >= _WEAK_READOUT:
        warn(f"the echo hardly depends on {molecule.target}: no pulse was found that brings it onto the electron.")
    return slopes


def _summary(backend: Backend, found: Findings, trial: Trial) -> dict[str, Any]:
    molecule = backend.job.molecule

    def predicted(outcome: outcomes.Outcome) -> dict[str, Any]:
        signal = found.echo(outcome, magnitude=trial.name in found.mirrored) if molecule.has_electron else None
        return {"times_thermal": in_thermal_units(molecule, outcome.table[-1]), "echo": signal}

    entry = {"name": trial.name, "purpose": trial.purpose, "observes": trial.observe, "time": backend.total_time(trial)}
    wrong = {"wrong_sense": predicted(found.mirrored[trial.name])} if trial.name in found.mirrored else {}
    return entry | predicted(found.outcomes[trial.name]) | wrong
