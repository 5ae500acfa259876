"""Everything that the sheet and the record of a package say, found by simulating its experiments."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from nmr_hbac.exporting import outcomes, recovery
from nmr_hbac.exporting.backend import Job
from nmr_hbac.exporting.events import Trial
from nmr_hbac.exporting.ladder import BUILD_UP, COOLING, ECHO, SENSE, THERMAL, Ladder
from nmr_hbac.exporting.outcomes import Outcome
from nmr_hbac.exporting.readout import echo
from nmr_hbac.exporting.recovery import Repetition, Rest, Scans
from nmr_hbac.exporting.replay import Bench
from nmr_hbac.exporting.text import percent, seconds
from nmr_hbac.model.molecule import Molecule

_WEAK_READOUT = 0.02
_NOTICEABLE = 0.02
_LONG_REFERENCE = 12 * 3600
# Each row of a build-up needs its own scans simulated, so larger systems and echoes get fewer.
_ROWS, _FEW_ROWS, _SMALL = 32, 3, 8


@dataclass(frozen=True)
class Findings:
    """`outcomes` are of a sample at rest, and `mirrored` holds the sense tests as the wrong sense plays them.

    `scans` holds the repeated scans of the reference, the cooling, and whatever else may not start from rest.
    `slopes` is the echo, in units of the plain thermal one, for a unit of each spin's polarization.
    """

    molecule: Molecule
    ladder: Ladder
    rest: Rest
    points: int
    outcomes: Mapping[str, Outcome]
    mirrored: Mapping[str, Outcome]
    scans: Mapping[str, list[Scans]]
    repetitions: list[Repetition]
    slopes: np.ndarray | None

    def trial(self, name: str) -> Trial:
        return next(trial for trial in self.ladder.trials if trial.name == name)

    def echo(self, signal: complex, *, magnitude: bool = False) -> float:
        """An echo in units of the plain thermal one, along its phase."""
        unit = self.outcomes[ECHO].echo
        return math.nan if not unit else abs(signal / unit) if magnitude else (signal / unit).real

    def recorded(self, name: str, row: int = 0) -> np.ndarray:
        """The polarizations and the echo as the console adds them up, scan for scan.

        Repeated scans are simulated on few members of the sample, so only their change from the first is taken.
        """
        outcome, scans = self.outcomes[name], self.scans[name][row]
        whole = np.append(outcome.table[row if name == BUILD_UP else -1], outcome.echo)
        return (
            scans.recorded if name == BUILD_UP and self.molecule.has_electron else whole + scans.recorded - scans.first
        )

    def reading(self, name: str, row: int = 0) -> dict[str, float]:
        """Each observed line's integral over the reference's, or the echo in units of the plain thermal one."""
        signals, spins = self.recorded(name, row), self.molecule.spins
        if self.molecule.has_electron:
            return {"echo": self.echo(signals[-1])}
        observed = self.trial(name).observe
        return {
            spin: float(signal / unit) if unit else math.nan
            for spin, signal, unit in zip(spins, signals.real, self.recorded(THERMAL).real, strict=False)
            if spins[spin].isotope == observed
        }

    def cautions(self, total_time: Callable[[Trial], float]) -> Iterator[str]:
        """What a user must know, to get a right number from this package."""
        molecule, reference = self.molecule, self.trial(THERMAL)
        if (
            self.slopes is not None
            and not abs(self.slopes[0]) * max(map(abs, molecule.thermal.values())) >= _WEAK_READOUT
        ):
            yield f"The echo hardly depends on {molecule.target}: no pulse was found that brings it onto the electron."
        if not self.rest.relaxes:
            remedy = "Correct for that, as the sheet's readings do."
            if not molecule.has_electron:
                remedy = (
                    f"So {THERMAL} is one single scan: run it first, on a sample at equilibrium, with no pulse before."
                )
            yield (
                "With the molecule's relaxation times, no recovery relaxes the sample: repeated scans of the reference "
                f"would give {percent(self.repetitions[0].thermal)} of its full signal. {remedy}"
            )
        elif reference.recovery > self.trial(COOLING).recovery and total_time(reference) > _LONG_REFERENCE:
            yield (
                f"A relaxed reference needs a recovery of {seconds(reference.recovery)}, whatever --recovery says, and "
                f"takes {seconds(total_time(reference))}. It needs no dummy scans, and fewer scans shorten it."
            )
        rows = self.scans.get(BUILD_UP, [])
        moved = max((abs(row.recorded[0] - row.first[0]) / max(abs(row.first[0]), 1e-300) for row in rows), default=0)
        if moved > _NOTICEABLE:
            yield (
                f"With a recovery of {seconds(self.trial(BUILD_UP).recovery)}, rows of the build-up differ by up to "
                f"{percent(moved)} from predictions.csv and from the model of `fit`, which both start from a relaxed "
                "sample. The sheet lists what the rows will read."
                + " To fit them, export with the default --recovery."
                * self.rest.relaxes
            )


def simulated(
    job: Job,
    ladder: Ladder,
    rest: Rest,
    cooled: Outcome,
    bench: Bench,
    bench_for: Callable[[Mapping[str, float]], Bench],
) -> Findings:
    """`cooled` is the cooling's outcome, `bench` is at the sequence's carriers, and `bench_for` makes one at others."""
    trials, few = {trial.name: trial for trial in ladder.trials}, bench.few(4)
    found, mirrored, scans = {COOLING: cooled}, {}, {}
    for name, trial in trials.items():
        if name.startswith(SENSE):
            own = bench_for(trial.carriers)
            found[name], mirrored[name] = outcomes.outcome(own, trial), outcomes.outcome(own, outcomes.mirrored(trial))
            continue
        same = name == COOLING or (trial.build_up and not trials[COOLING].after)
        found[name] = cooled if same else outcomes.outcome(bench, trial)
        if name in (THERMAL, COOLING):
            scans[name] = recovery.repeated(few, trial, endless=True)
        elif trial.recovery < rest.recovery or not rest.relaxes:
            quick = bench.system.size <= _SMALL and not job.molecule.has_electron
            scans[name] = recovery.repeated(few, trial, rows=_ROWS if quick else _FEW_ROWS)
    signal, reference = -1 if job.molecule.has_electron else 0, scans[THERMAL][0]
    thermal = recovery.share(bench, reference.lasting[signal], reference.first[signal])
    costs = recovery.repetitions(job, few, trials[COOLING], scans[COOLING][0], thermal)
    slopes = None
    if job.molecule.has_electron:
        response = bench.response(lambda player, state: echo(bench, player, state, trials[COOLING].read))
        slopes = (response / (found[ECHO].echo or math.nan)).real
    return Findings(job.molecule, ladder, rest, len(bench.players), found, mirrored, scans, costs, slopes)


def in_thermal_units(molecule: Molecule, polarizations: np.ndarray) -> dict[str, float]:
    pairs = zip(molecule.thermal.items(), polarizations, strict=True)
    return {name: float(value / thermal) if thermal else math.nan for (name, thermal), value in pairs}
