"""What each experiment should show on a sample at rest."""

from dataclasses import dataclass, replace

import numpy as np

from nmr_hbac.exporting.events import Trial
from nmr_hbac.exporting.readout import echo
from nmr_hbac.exporting.replay import Bench, Player


@dataclass(frozen=True)
class Outcome:
    """Absolute polarizations before the readout, a row for each round and one for the end; and the echo, if any."""

    table: np.ndarray
    echo: complex


def outcome(bench: Bench, trial: Trial) -> Outcome:
    sequence = bench.sequence(trial)

    def measured(player: Player) -> np.ndarray:
        table, state = bench.run(player, sequence)
        return np.append(table, echo(bench, player, state, trial.read) if bench.system.molecule.has_electron else 0)

    values = bench.mean(measured)
    return Outcome(values[:-1].real.reshape(-1, len(bench.system.molecule.spins)), complex(values[-1]))


def mirrored(trial: Trial) -> Trial:
    """The experiment as a console of the other phase sense plays it."""
    return trial.playing(
        {
            play: replace(play, tones={i: replace(t, waveform=t.waveform.conj()) for i, t in play.tones.items()})
            for play in trial.plays
        }
    )
