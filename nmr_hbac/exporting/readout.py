"""How the target is observed. The rest of an export asks a `Readout`; `fid.py` and `echo.py` hold the two kinds."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.dynamics.evaluation import evaluate
from nmr_hbac.exporting.events import THERMAL, Events, Trial
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import RECOVERY


class TrialResult(NamedTuple):
    """What one experiment shows on a sample at rest. Polarizations are absolute, with the target's first."""

    rounds: np.ndarray
    """After each round: (round, spin)."""
    final: np.ndarray
    """Just before the readout."""
    echo: complex


class Readout:
    """The events that read a state, and what their signal means.

    An array of `signals` holds each spin's polarization before the readout, and last the echo, or 0 if there is none.
    """

    observe: str
    read: Events
    """Reads the target."""
    plain: Events
    """Reads the observed spins themselves, for the tests of single pulses."""
    watched: list[int]
    """The signals that a relaxed reference must keep. The first stands for the target."""
    meaning: str
    """Of a `reading`, for the sheet."""
    no_decoupling: str
    """Why no protons are decoupled, or nothing if they can be."""
    scans: int
    """Of the cooling and its reference, by default."""
    test_scans: int
    """Of each test, by default."""
    always_dummy_scans = False
    """Whether experiments that start from rest have dummy scans too, by default."""
    needs_decoupling = False
    """Whether protons that the molecule does not list could split the signal."""
    single_scan_reference = False
    """Whether a reference that never relaxes is recorded as one scan."""
    thermal_rate = 0.0
    """The most signal in the root of a second that plain pulses get from the thermal target, if they see it."""
    simulated_rows = RECOVERY.few_rows
    """How many rows of a build-up are simulated scan by scan."""

    def __init__(self, realizer: Realizer, simulator: Simulator) -> None:
        self.realizer, self.job, self.carriers = realizer, realizer.job, simulator.system.carriers

    def references(self) -> list[Trial]:
        purpose = "the thermal reference: the readout alone"
        return [Trial(THERMAL, purpose, self.observe, self.carriers, read=self.read, kind="reference")]

    def echo(self, engine: Engine, state: np.ndarray, read: Events) -> complex:
        return 0j

    def simulate(self, simulator: Simulator, trial: Trial) -> TrialResult:
        sequence = trial.sequence

        def measured(engine: Engine) -> np.ndarray:
            run = evaluate(engine, sequence)
            return np.append(np.vstack([run.rounds, run.final]), self.echo(engine, run.state, trial.read))

        values = simulator.mean(measured)
        table = values[:-1].real.reshape(-1, len(simulator.system.spins))
        return TrialResult(table[:-1], table[-1], complex(values[-1]))

    def calibrate(self, simulator: Simulator, cooling: Trial, results: Mapping[str, TrialResult]) -> list[str]:
        """Find how well the written readout sees the target, and return cautions. The methods below need this."""
        raise NotImplementedError

    def reading(self, signals: np.ndarray, reference: np.ndarray, observe: str) -> dict[str, float]:
        """What the operator reads off, by name, from these signals and the reference's."""
        raise NotImplementedError

    def figures(self, result: TrialResult, *, magnitude: bool = False) -> dict[str, float]:
        """What is predicted beside the polarizations, by name."""
        return {}

    def section(self, results: Mapping[str, TrialResult]) -> Iterable[str]:
        """The sheet's lines on how the signal follows from the polarizations."""
        return ()
