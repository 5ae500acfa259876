"""The gates of a sequence, and its controls. Each function adds to `omitted` what it leaves out."""

import math
from typing import NamedTuple

import numpy as np

from nmr_hbac.exporting.events import Play
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import LADDER
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Pulse, Rotate, Step, Wait, describe


class Control(NamedTuple):
    """An experiment that lacks what makes the cooling work."""

    name: str
    purpose: str
    sequence: Sequence


def gates(realizer: Realizer, omitted: list[str]) -> list[tuple[str, str, Step]]:
    """The shaped pulses, or else the rotations, each with its name for files and its name for people."""
    steps: list[Step] = [*realizer.job.sequence.pulses] or [*dict.fromkeys(realizer.job.rotations)]
    if len(steps) > LADDER.most_gates:
        omitted.append(f"Only the first {LADDER.most_gates} of the {len(steps)} gates have a test of their own.")
    return [
        (realizer.names[step], realizer.names[step], step)
        if isinstance(step, Pulse)
        else (str(n), describe(step), step)
        for n, step in enumerate(steps[: LADDER.most_gates], 1)
    ]


def without_compression(realizer: Realizer, simulator: Simulator, omitted: list[str]) -> Control | None:
    """The sequence with a wait for each pulse that compresses; if none does, for those named so, or for the last."""
    sequence = realizer.job.sequence

    def compresses(pulse: Pulse) -> bool:
        slopes = simulator.few().response(lambda engine, state: engine.system.polarizations(engine.run([pulse])(state)))
        return bool(np.abs(slopes).sum(axis=0).max() > LADDER.compresses)

    if not sequence.pulses:
        omitted.append("There is no control without compression, because the sequence has no shaped pulse.")
        return None
    found = list(filter(compresses, sequence.pulses[: LADDER.most_gates]))
    last = [step for step in (*sequence.steps, *sequence.round) if isinstance(step, Pulse)][-1:]
    dropped = found or [pulse for pulse in sequence.pulses if "compress" in pulse.name.lower()] or last
    purpose = f"control without compression: a wait in place of {', '.join(map(realizer.names.__getitem__, dropped))}"
    return Control("hbac_no_compression", purpose, sequence.replacing({p: Wait(p.duration) for p in dropped}))


def overhauser(realizer: Realizer, omitted: list[str]) -> Control | None:
    """A train of 90° pulses, twenty in each T1, for as long as the cooling takes. It needs next to no power."""
    job, system = realizer.job, realizer.job.system
    free = {i for i, channel in system.channels.items() if channel.rotating} - {system.spins[system.target].isotope}
    resets = [s for s in system.spins.values() if s.role == "reset" and s.isotope in free and math.inf > s.t1]
    if not resets:
        omitted.append(
            "There is no Overhauser control, because hard pulses cannot saturate a reset spin and spare the target."
        )
        return None
    fastest = min(spin.t1 for spin in resets)
    period = max(fastest / 20, LADDER.shortest_gradient_period * realizer.gradients)
    pulses = [Rotate(isotope, math.pi / 2) for isotope in dict.fromkeys(spin.isotope for spin in resets)]
    play = next(event for event in realizer.events(pulses) if isinstance(event, Play))
    for isotope, tone in play.tones.items():
        channel, hard = job.channel(isotope), job.hard_field(isotope)
        length = tone.duration if play.composite else 0.25 / hard
        period = max(period, 1.2 * channel.min_period(length, rf=hard), 2 * (channel.gate_lead or 0) + 4 * length)
    rounds = min(math.ceil(max(job.sequence.duration(system), 5 * fastest) / period), LADDER.most_saturation_pulses)
    purpose = "control with Overhauser saturation alone: 90° pulses on the reset spins"
    return Control("hbac_overhauser", purpose, Sequence((Crush(), Wait(float(f"{period:.3g}")), *pulses), rounds))
