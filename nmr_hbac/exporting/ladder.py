"""The experiments of a package: the cooling itself, and the short tests that lead up to it."""

import math
from dataclasses import replace

import numpy as np

from nmr_hbac.exporting.events import BUILD_UP, COOLING, GATE, Events, Play, Row, Trial
from nmr_hbac.exporting.readout import Readout
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import LADDER
from nmr_hbac.model.sequence import Crush, Pulse, Rotate, Sequence, Step, Wait, describe


def build_ladder(readout: Readout, simulator: Simulator) -> tuple[list[Trial], list[str]]:
    """The experiments in the order to run them, and a sentence for each that is left out."""
    realizer, job, sequence = readout.realizer, readout.job, readout.job.sequence
    trials, omitted = readout.first_trials(), []

    def add(name: str, purpose: str, steps: Sequence, read: Events = readout.read) -> None:
        trials.append(realizer.trial(Trial(name, purpose, readout.observe, readout.carriers, read=read), steps))

    gates: list[Step] = [*sequence.pulses] or [*dict.fromkeys(job.rotations)]
    for index, gate in enumerate(gates[: LADDER.most_gates], 1):
        name, what = (realizer.names[gate],) * 2 if isinstance(gate, Pulse) else (str(index), describe(gate))
        add(GATE + name, f"{what} alone, on the thermal state", Sequence(before=(gate,)), readout.plain)
    if len(gates) > LADDER.most_gates:
        omitted.append(f"Only the first {LADDER.most_gates} of the {len(gates)} gates have a test of their own.")
    if dropped := _compressions(sequence, simulator.few()):
        names = ", ".join(realizer.names[pulse] for pulse in dropped)
        control = sequence.replacing({pulse: Wait(pulse.duration) for pulse in dropped})
        add("hbac_no_compression", f"control without compression: a wait in place of {names}", control)
    else:
        omitted.append("There is no control without compression, because the sequence has no shaped pulse.")
    if train := _overhauser(realizer):
        add("hbac_overhauser", "control with Overhauser saturation alone: 90° pulses on the reset spins", train)
    else:
        omitted.append(
            "There is no Overhauser control, because hard pulses cannot saturate a reset spin and spare the target."
        )
    add(COOLING, "the cooling experiment", sequence)
    if trials[-1].rounds:
        purpose = "the build-up: one row for each number of rounds from 1"
        rows = tuple(Row(f"{n} rounds", trials[-1].before, n) for n in range(1, trials[-1].rounds + 1))
        trials.append(replace(trials[-1], name=BUILD_UP, purpose=purpose, after=(), rows=rows))
    overhead = realizer.backend.scan_overhead
    return [replace(t, scans=job.scans, dummy_scans=job.dummy_scans, overhead=overhead) for t in trials], omitted


def _compressions(sequence: Sequence, simulator: Simulator) -> list[Pulse]:
    """The pulses that compress; if none does, those named so, or else the round's last."""

    def compresses(pulse: Pulse) -> bool:
        slopes = simulator.response(lambda engine, state: engine.system.polarizations(engine.run([pulse])(state)))
        return bool(np.abs(slopes).sum(axis=0).max() > LADDER.compresses)

    found = list(filter(compresses, sequence.pulses[: LADDER.most_gates]))
    last = [step for step in (*sequence.steps, *sequence.round) if isinstance(step, Pulse)][-1:]
    return found or [pulse for pulse in sequence.pulses if "compress" in pulse.name.lower()] or last


def _overhauser(realizer: Realizer) -> Sequence | None:
    """A train of 90° pulses, twenty in each T1, for as long as the cooling takes. It needs next to no power."""
    job, system = realizer.job, realizer.job.system
    free = {i for i, channel in system.channels.items() if channel.rotating} - {system.spins[system.target].isotope}
    resets = [s for s in system.spins.values() if s.role == "reset" and s.isotope in free and math.inf > s.T1]
    if not resets:
        return None
    fastest = min(spin.T1 for spin in resets)
    period = max(fastest / 20, LADDER.shortest_gradient_period * realizer.gradients)
    pulses = [Rotate(isotope, math.pi / 2) for isotope in dict.fromkeys(spin.isotope for spin in resets)]
    play = next(event for event in realizer.events(pulses) if isinstance(event, Play))
    for isotope, tone in play.tones.items():
        channel, hard = job.channel(isotope), job.hard_field(isotope)
        length = tone.duration if play.composite else 0.25 / hard
        period = max(period, 1.2 * channel.min_period(length, rf=hard), 2 * (channel.gate_lead or 0) + 4 * length)
    rounds = min(math.ceil(max(job.sequence.duration(system), 5 * fastest) / period), LADDER.most_saturation_pulses)
    return Sequence((Crush(), Wait(float(f"{period:.3g}")), *pulses), rounds)
