"""The time between scans: how long each experiment waits, and what its repeated scans then show."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.dynamics.evaluation import evaluate, round_decay
from nmr_hbac.dynamics.rounds import repeat
from nmr_hbac.exporting.events import THERMAL, Trial, as_steps
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.readout import Readout
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.safety import shortest_recovery
from nmr_hbac.exporting.settings import RECOVERY
from nmr_hbac.model.sequence import Crush, Saturate, Sequence, Wait
from nmr_hbac.scheduling.populations import PopulationModel


class Scans(NamedTuple):
    """The signals of repeated scans, each as a `Readout` orders them."""

    first: np.ndarray
    """Of a scan of the sample at rest."""
    recorded: np.ndarray
    """The mean of the scans that the console adds up."""
    lasting: np.ndarray
    """In an endless run; NaN if that never settles, or was not asked for."""


class Repetition(NamedTuple):
    """The target's signal in a long run of scans, as a share of that after a full recovery.

    `recovery` and `scan_time` are the cooling experiment's. The reference, `thermal`, has a recovery of its own.
    """

    recovery: float
    scan_time: float
    cooled: float
    thermal: float

    @property
    def rate(self) -> float:
        """Proportional to the signal-to-noise that the cooling reaches in a given time."""
        return self.cooled / math.sqrt(self.scan_time)


def slowest_time(job: Job) -> float:
    """The time constant of recovery: the register's longest T1, or else the slowest decay of the level populations.

    The second counts a user's own terms, and the electron's flips, which relax a nucleus with a pseudo-secular
    coupling. If it is a thousand times the longest finite T1, the model does not describe the recovery, and that T1
    stands in.
    """
    system, times = job.system, [job.system.spins[name].T1 for name in job.system.register]
    if max(times) < math.inf and not system.reads_eigenstates and not job.molecule.terms:
        return max(times)
    decays = -np.linalg.eigvals(PopulationModel(system).rates).real
    decays = decays[decays > 1e-9 * decays.max()]
    longest = max((time for time in times if time < math.inf), default=1.0)
    return 1 / float(decays.min()) if decays.size and decays.min() * longest * 1000 > 1 else longest


class Recovery:
    """Gives each of the `trials` its recovery, and simulates scans on four members of the sample.

    The default is five times the `slowest` time constant, or as long as the limits need. `--recovery` replaces it, but
    not by a shorter one in an experiment that `needs_rest`. Those wait for `rest`, which is longer still if a
    simulation of the reference asks for it. `relaxes` is False if no recovery is long enough.
    """

    def __init__(self, readout: Readout, simulator: Simulator, trials: list[Trial]) -> None:
        self.readout, self.job, self.simulator = readout, readout.job, simulator.few(4)
        self.slowest = slowest_time(self.job)
        default = _rounded_up(max(RECOVERY.time_constants * self.slowest, 1.01 * shortest_recovery(self.job, *trials)))
        chosen, reference = self.job.recovery or default, next(trial for trial in trials if trial.name == THERMAL)
        least = max(chosen, default)
        longer = (least if factor == 1 else _rounded_up(least * factor) for factor in RECOVERY.extensions)
        enough = next((time for time in longer if self._is_relaxed(replace(reference, recovery=time))), None)
        self.rest, self.relaxes = enough or least, enough is not None
        self.trials = {t.name: t.recovering(self.rest if t.needs_rest else chosen) for t in trials}
        if readout.single_scan_reference and not self.relaxes:
            self.trials[THERMAL] = replace(self.trials[THERMAL], scans=1, dummy_scans=0)

    def _is_relaxed(self, reference: Trial) -> bool:
        (scans,) = self.repeated(reference, endless=True)
        allowed = RECOVERY.relaxed * np.abs(scans.first) + 1e-9 / self.simulator.system.scale
        return bool((np.abs(scans.lasting - scans.first) <= allowed)[self.readout.watched].all())

    def repetitions(self, cooling: Trial, cooled: Scans, reference: Scans) -> list[Repetition]:
        """The chosen recovery, whose scans are given, and then others that the limits allow."""
        system, least, found = self.simulator.system, shortest_recovery(self.job, cooling), [(cooling, cooled)]
        for time in (share * self.slowest for share in (0.1, 1, 2, 5) if system.size <= RECOVERY.largest_survey):
            if time >= least and not math.isclose(time, cooling.recovery, rel_tol=0.06):
                other = replace(cooling, recovery=time, scans=1, dummy_scans=0)
                found.append((other, self.repeated(other, endless=True, echoes=False)[0]))

        def kept(scans: Scans, signal: int = 0) -> float:
            full = scans.first[signal]
            return float((scans.lasting[signal] / full).real) if abs(full) * system.scale > 1e-9 else math.nan

        thermal = kept(reference, self.readout.watched[0])
        return [Repetition(trial.recovery, trial.scan_time, kept(scans), thermal) for trial, scans in found]

    def repeated(self, trial: Trial, *, endless: bool = False, echoes: bool = True) -> list[Scans]:
        """The scans of an experiment that starts on a sample at rest: one entry, or a build-up's first rows.

        The phase cycle cancels whatever coherence one scan leaves to the next, so a crusher stands for it.
        """
        system, acquire, idle = self.simulator.system, trial.acquire, trial.recovery + trial.overhead
        held = tuple(system.with_isotope(*acquire.decoupling))
        pause = [Saturate(held, acquire.duration), Wait(idle)] if held else [Wait(acquire.duration + idle)]
        between = [*as_steps(trial.read[:-1]), Crush(), *pause]
        counts = range(1, min(self.readout.simulated_rows, trial.rounds) + 1) if trial.build_up else [trial.rounds]
        recorded, dummy_scans = (min(count, RECOVERY.most_scans) for count in (trial.scans, trial.dummy_scans))

        def signals(engine: Engine) -> np.ndarray:
            def read(state: np.ndarray) -> np.ndarray:
                """With each real part beside its imaginary one, since `repeat` takes real readings."""
                echo = self.readout.echo(engine, state, trial.read) if echoes else 0j
                return np.append(system.polarizations(state), echo).view(float)

            rest, decay, found, state = engine.run(between), round_decay(engine, between), [], None
            decay = decay._replace(tolerance=RECOVERY.coarser * decay.tolerance, noise=RECOVERY.coarser * decay.noise)
            for rounds in counts:
                sequence = replace(trial.sequence, rounds=rounds)

                def scan(state: np.ndarray, sequence: Sequence = sequence) -> np.ndarray:
                    return evaluate(engine, sequence, rest(state)).state

                first = evaluate(engine, sequence).state
                start, dummies = (first, dummy_scans) if state is None else (scan(state), 0)
                path = repeat(scan, start, max(dummies + recorded - 1, 1), read, steady=endless, decay=decay)
                table, state = np.vstack([read(start), path.readings]), path.final if dummies + recorded > 1 else start
                at_rest, lasting = read(first), table[0] * math.nan
                if path.steady is not None:
                    swing = sum(np.abs(read(part)) for part in path.swings)
                    lasting = np.where(swing > RECOVERY.settled * np.abs(at_rest).max(), math.nan, read(path.steady))
                found.append([at_rest, table[dummies : dummies + recorded].mean(axis=0), lasting])
            return np.array(found)

        return [Scans(*row) for row in self.simulator.mean(signals).view(complex)]


def _rounded_up(time: float) -> float:
    step = 10.0 ** (math.floor(math.log10(time)) - 2)
    return float(f"{math.ceil(time / step - 1e-9) * step:.3g}")
