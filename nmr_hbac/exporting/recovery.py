"""The time between scans: how long each experiment waits, and what its repeated scans then show."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nmr_hbac.dynamics.evaluation import round_decay
from nmr_hbac.dynamics.rounds import repeat
from nmr_hbac.exporting.backend import Job
from nmr_hbac.exporting.events import Trial
from nmr_hbac.exporting.readout import echo
from nmr_hbac.exporting.replay import Bench, Player
from nmr_hbac.exporting.safety import shortest_recovery
from nmr_hbac.model.sequence import Crush, Saturate, Sequence, Wait
from nmr_hbac.physics.system import SpinSystem

RELAXED = 0.01
"""A reference is relaxed if its repeated scans are within this share of the first."""
MOST_SCANS = 1_000_000
"""Later scans are left out of the mean."""

_TIME_CONSTANTS = 5
_EXTENSIONS = (1, 1.5, 2, 3, 5)
_NEVER = 1000
_SETTLED = 1e-6
_LARGEST_SURVEY = 32
# A scan is itself the result of an iteration over its rounds, so scans are followed less exactly than rounds are.
_COARSER = 100


class Scans(NamedTuple):
    """The signals of repeated scans. Each holds every spin's polarization before the readout, and last the echo."""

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


@dataclass(frozen=True)
class Rest:
    """What the experiments that need a relaxed sample wait for. `relaxes` is False if no recovery is long enough."""

    slowest: float
    recovery: float
    relaxes: bool


def slowest_time(system: SpinSystem) -> float:
    """The time constant of recovery: the register's longest T1, or else the slowest decay of the level populations.

    The second counts the electron's flips, which relax a nucleus with a pseudo-secular coupling. If even that takes
    a thousand times the longest finite T1, the model does not describe the recovery, and that T1 stands in.
    """
    molecule = system.molecule
    times = [spin.T1 for spin in molecule.spins.values() if spin.role != "spectator"]
    if max(times) < math.inf and not molecule.laboratory_isotopes:
        return max(times)
    vectors, rates = system.eigenbasis, np.zeros((system.size, system.size))
    for jump in system.jumps:
        rates += np.abs(vectors.T @ jump @ vectors) ** 2
    decays = -np.linalg.eigvals(rates - np.diag(rates.sum(axis=0))).real
    decays = decays[decays > 1e-9 * decays.max()]
    longest = max((time for time in times if time < math.inf), default=1.0)
    return 1 / float(decays.min()) if decays.size and decays.min() * longest * _NEVER > 1 else longest


def with_recoveries(job: Job, bench: Bench, trials: list[Trial], reference: str) -> tuple[list[Trial], Rest]:
    """The experiments, each with its recovery.

    The default is five time constants, or as long as the limits need. `--recovery` replaces it, but not by a shorter
    one in an experiment that `needs_rest`. Those wait longer still if a simulation of the reference asks for it.
    An FID that no recovery brings back is referred to one single scan.
    """
    slowest = slowest_time(bench.system)
    default = _rounded_up(max(_TIME_CONSTANTS * slowest, 1.01 * shortest_recovery(job, *trials)))
    chosen, thermal = job.recovery or default, next(trial for trial in trials if trial.name == reference)
    least = max(chosen, default)
    longer = (least if factor == 1 else _rounded_up(least * factor) for factor in _EXTENSIONS)
    enough = next((time for time in longer if _is_relaxed(bench, replace(thermal, recovery=time))), None)
    rest = Rest(slowest, enough or least, enough is not None)

    def timed(trial: Trial) -> Trial:
        if trial is thermal and not rest.relaxes and not job.molecule.has_electron:
            trial = replace(trial, scans=1, dummy_scans=0)
        return replace(trial, recovery=rest.recovery if trial.needs_rest else chosen)

    return [timed(trial) for trial in trials], rest


def _rounded_up(time: float) -> float:
    step = 10.0 ** (math.floor(math.log10(time)) - 2)
    return float(f"{math.ceil(time / step - 1e-9) * step:.3g}")


def _is_relaxed(bench: Bench, reference: Trial) -> bool:
    """Whether the reference keeps its echo, or the lines of the register's spins that it observes."""
    molecule, (scans,) = bench.system.molecule, repeated(bench, reference, endless=True)
    seen = [spin.isotope == reference.observe and spin.role != "spectator" for spin in molecule.spins.values()]
    signals = [-1] if molecule.has_electron else np.flatnonzero(seen)
    allowed = RELAXED * np.abs(scans.first) + 1e-9 / bench.system.scale
    return bool((np.abs(scans.lasting - scans.first) <= allowed)[signals].all())


def repetitions(job: Job, bench: Bench, cooling: Trial, chosen: Scans, thermal: float) -> list[Repetition]:
    """The chosen recovery, whose scans are given, and then others that the limits allow."""
    slowest, least = slowest_time(bench.system), shortest_recovery(job, cooling)
    others = [share * slowest for share in (0.1, 1, 2, 5)] if bench.system.size <= _LARGEST_SURVEY else []
    found = [(cooling, chosen)]
    for time in others:
        if time >= least and not math.isclose(time, cooling.recovery, rel_tol=0.06):
            other = replace(cooling, recovery=time, scans=1, dummy_scans=0)
            found.append((other, repeated(bench, other, endless=True, echoes=False)[0]))
    return [
        Repetition(trial.recovery, trial.scan_time, share(bench, scans.lasting[0], scans.first[0]), thermal)
        for trial, scans in found
    ]


def share(bench: Bench, signal: complex, full: complex) -> float:
    """A signal along the phase of the full one and in its units; NaN if there is no full one."""
    return float((signal / full).real) if abs(full) * bench.system.scale > 1e-9 else math.nan


def repeated(bench: Bench, trial: Trial, *, endless: bool = False, echoes: bool = True, rows: int = 1) -> list[Scans]:
    """The scans of an experiment that starts on a sample at rest: one entry, or a build-up's first `rows`.

    The phase cycle cancels whatever coherence one scan leaves to the next, so a crusher stands for it.
    """
    molecule, acquire = bench.system.molecule, trial.acquire
    held = tuple(name for name, spin in molecule.spins.items() if spin.isotope in acquire.decoupling)
    idle = trial.recovery + trial.overhead
    pause = [Saturate(held, acquire.duration), Wait(idle)] if held else [Wait(acquire.duration + idle)]
    between = [*bench.steps(trial.read[:-1]), Crush(), *pause]
    counts = range(1, min(rows, trial.rounds) + 1) if trial.build_up else [trial.rounds]
    recorded = min(trial.scans, MOST_SCANS)

    def signals(player: Player) -> np.ndarray:
        def read(state: np.ndarray) -> np.ndarray:
            signal = echo(bench, player, state, trial.read) if echoes and molecule.has_electron else 0j
            return np.append(bench.read(state), [signal.real, signal.imag])

        rest, found, state = player.run(between), [], None
        decay = round_decay(player, between)
        decay = decay._replace(tolerance=_COARSER * decay.tolerance, noise=_COARSER * decay.noise)
        for rounds in counts:
            sequence = replace(bench.sequence(trial), rounds=rounds)

            def scan(state: np.ndarray, sequence: Sequence = sequence) -> np.ndarray:
                return bench.run(player, sequence, rest(state))[1]

            first = bench.run(player, sequence)[1]
            start, dummies = (first, min(trial.dummy_scans, MOST_SCANS)) if state is None else (scan(state), 0)
            path = repeat(scan, start, max(dummies + recorded - 1, 1), read, steady=endless, decay=decay)
            table, state = np.vstack([read(start), path.readings]), path.final if dummies + recorded > 1 else start
            lasting = table[0] * math.nan
            if path.steady is not None:
                swing = sum(np.abs(read(part)) for part in path.swings)
                lasting = np.where(swing > _SETTLED * np.abs(read(first)).max(), math.nan, read(path.steady))
            found.append([read(first), table[dummies : dummies + recorded].mean(axis=0), lasting])
        return np.array(found)

    values = bench.mean(signals)
    joined = np.concatenate([values[..., :-2], values[..., -2:-1] + 1j * values[..., -1:]], axis=-1)
    return [Scans(*row) for row in joined]
