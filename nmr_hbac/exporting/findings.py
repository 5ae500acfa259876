"""Everything that the sheet and the record of a package say, found by simulating its experiments."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nmr_hbac.exporting.events import BUILD_UP, COOLING, SENSE, THERMAL, Trial
from nmr_hbac.exporting.readout import TrialResult
from nmr_hbac.exporting.recovery import Recovery, Scans
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import RECOVERY
from nmr_hbac.exporting.text import percent, seconds
from nmr_hbac.physics.assembly import spin_system


class Findings:
    """By the experiments' names: `results` on a sample at rest, and the sense tests played with the `wrong_sense`.

    `scans` holds the repeated scans of the reference, the cooling, and whatever else may not start from rest.
    `cautions` are those given, and then its own.
    """

    def __init__(self, recovery: Recovery, simulator: Simulator, cooled: TrialResult, cautions: list[str]) -> None:
        self.recovery, self.trials, self.points = recovery, recovery.trials, len(simulator.engines)
        self.readout, self.molecule, cooling = recovery.readout, recovery.job.molecule, recovery.trials[COOLING]
        self.backend = self.readout.realizer.backend
        self.results: dict[str, TrialResult] = {}
        self.wrong_sense: dict[str, TrialResult] = {}
        self.scans: dict[str, list[Scans]] = {}
        for name, trial in self.trials.items():
            if name.startswith(SENSE):
                moved = Simulator.of(recovery.job, spin_system(self.molecule, trial.carriers))
                mirrored = trial.playing({p: p.reshaped(lambda tone: tone.waveform.conj()) for p in trial.plays})
                self.results[name] = self.readout.simulate(moved, trial)
                self.wrong_sense[name] = self.readout.simulate(moved, mirrored)
                continue
            same = name == COOLING or (trial.build_up and not cooling.after)
            self.results[name] = cooled if same else self.readout.simulate(simulator, trial)
            if name in (THERMAL, COOLING) or trial.recovery < recovery.rest or not recovery.relaxes:
                self.scans[name] = recovery.repeated(trial, endless=name in (THERMAL, COOLING))
        self.repetitions = recovery.repetitions(cooling, self.scans[COOLING][0], self.scans[THERMAL][0])
        self.cautions = [*cautions, *self.readout.calibrate(simulator, cooling, self.results), *self._cautions()]

    def times_thermal(self, polarizations: np.ndarray) -> dict[str, float]:
        pairs = zip(self.molecule.thermal.items(), polarizations, strict=True)
        return {name: float(value / thermal) if thermal else math.nan for (name, thermal), value in pairs}

    def readings(self, name: str) -> list[dict[str, float]]:
        """What the operator will read off, for each row that was simulated scan by scan."""
        return [self.readout.reading(row, self._recorded(THERMAL)[0]) for row in self._recorded(name)]

    def _recorded(self, name: str) -> list[np.ndarray]:
        """Scans are simulated on few members, so where the whole sample's signal is known, only their change counts."""
        result, rows = self.results[name], self.scans[name]
        whole = [np.append(result.final, result.echo)]
        if name == BUILD_UP:
            whole = [np.append(known, scans.first[-1]) for known, scans in zip(result.rounds, rows, strict=False)]
        return [signals + scans.recorded - scans.first for signals, scans in zip(whole, rows, strict=True)]

    def summary(self, trial: Trial) -> dict[str, Any]:
        """An experiment's entry in the package's record."""

        def predicted(result: TrialResult) -> dict[str, Any]:
            figures = self.readout.figures(result, magnitude=trial.name in self.wrong_sense)
            return {"times_thermal": self.times_thermal(result.final), "echo": None, **figures}

        entry = {"name": trial.name, "purpose": trial.purpose, "observes": trial.observe, "time": trial.total_time}
        entry |= {"recovery": trial.recovery, "scans": trial.scans, "dummy_scans": trial.dummy_scans}
        if trial.name in self.wrong_sense:
            entry["wrong_sense"] = predicted(self.wrong_sense[trial.name])
        if trial.name in self.scans:
            entry["reads"] = self.readings(trial.name)
        return entry | predicted(self.results[trial.name])

    def _cautions(self) -> Iterator[str]:
        """What a user must know about the recovery, to get a right number from this package."""
        reference, relaxes = self.trials[THERMAL], self.recovery.relaxes
        if not relaxes:
            single = f"So {THERMAL} is one single scan: run it first, on a sample at equilibrium, with no pulse before."
            remedy = single if self.readout.single_scan_reference else "Correct for that, as the sheet's readings do."
            yield (
                "With the molecule's relaxation times, no recovery relaxes the sample: repeated scans of the reference "
                f"would give {percent(self.repetitions[0].thermal)} of its full signal. {remedy}"
            )
        elif reference.recovery > self.trials[COOLING].recovery and reference.total_time > RECOVERY.long_reference:
            yield (
                f"A relaxed reference needs a recovery of {seconds(reference.recovery)}, whatever --recovery says, and "
                f"takes {seconds(reference.total_time)}. It needs no dummy scans, and fewer scans shorten it."
            )
        rows = self.scans.get(BUILD_UP, [])
        moved = max((abs(row.recorded[0] - row.first[0]) / max(abs(row.first[0]), 1e-300) for row in rows), default=0)
        if moved > RECOVERY.noticeable:
            remedy = " To fit them, export with the default --recovery." * relaxes
            yield (
                f"With a recovery of {seconds(self.trials[BUILD_UP].recovery)}, rows of the build-up differ by up to "
                f"{percent(moved)} from predictions.csv and from the model of `fit`, which both start from a relaxed "
                f"sample. The sheet lists what the rows will read.{remedy}"
            )
