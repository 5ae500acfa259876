"""The experiments of a package: the cooling itself, and the short tests that lead up to it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from nmr_hbac.exporting import readout
from nmr_hbac.exporting.events import Events, Play, Trial
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Bench, lines
from nmr_hbac.exporting.text import hertz
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.sequence import Crush, Drive, Pulse, Rotate, Sequence, Step, Wait, describe

COOLING, BUILD_UP, THERMAL, ECHO, SENSE = "hbac", "hbac_buildup", "hbac_thermal", "hbac_echo", "hbac_sense_"
GATE = "hbac_gate_"
_FROM_REST = (THERMAL, ECHO, SENSE, GATE)

# A swap hands a spin the polarization of one other. Only a compression adds up several.
_COMPRESSES = 1.15
_SENSE_SLICES = 64
_MOST_GATES = 16
_MOST_SATURATION_PULSES = 10_000
_SHORTEST_GRADIENT_PERIOD = 0.05


@dataclass
class Ladder:
    """The experiments in the order to run them, why any is left out, and what the ESR readout is."""

    trials: list[Trial] = field(default_factory=list)
    omitted: list[str] = field(default_factory=list)
    transfer: str = ""


def build(realizer: Realizer, bench: Bench) -> Ladder:
    molecule, sequence = realizer.job.molecule, realizer.job.sequence
    carriers, ladder = sequence.carriers(molecule), Ladder()
    observe = ELECTRON if molecule.has_electron else molecule.spins[molecule.target].isotope

    def add(name: str, purpose: str, steps: Sequence, read: Events) -> None:
        ladder.trials.append(realizer.trial(Trial(name, purpose, observe, carriers, read=read), steps))

    if molecule.has_electron:
        plain = readout.hahn_echo(realizer, readout.echo_offset(realizer, carriers))
        read, ladder.transfer = readout.transfer(realizer, bench.few(), plain)
        add(ECHO, "the plain thermal echo, which is the unit of all others", Sequence(), plain)
    else:
        plain = read = readout.fid(realizer, observe)
    add(THERMAL, "the thermal reference: the readout alone", Sequence(), read)
    if molecule.has_electron:
        ladder.trials.append(_electron_sense(realizer, carriers))
    else:
        rotated = [step.isotope for step in sequence.steps if isinstance(step, Rotate)]
        for isotope in dict.fromkeys([*(i for i, _ in sequence.drives()), *rotated] or [observe]):
            shared = isotope == observe and not any(isinstance(event, Play) and event.composite for event in read)
            fid = read if shared else readout.fid(realizer, isotope, on_a_line=True)
            ladder.trials.append(_nuclear_sense(realizer, carriers, isotope, fid))
    gates: list[Step] = [*sequence.pulses] or list(dict.fromkeys(s for s in sequence.steps if isinstance(s, Rotate)))
    for index, gate in enumerate(gates[:_MOST_GATES], 1):
        name, what = (realizer.names[gate],) * 2 if isinstance(gate, Pulse) else (str(index), describe(gate))
        add(GATE + name, f"{what} alone, on the thermal state", Sequence(before=(gate,)), plain)
    if len(gates) > _MOST_GATES:
        ladder.omitted.append(f"Only the first {_MOST_GATES} of the {len(gates)} gates have a test of their own.")
    if dropped := _compressions(sequence, bench.few()):
        names = ", ".join(realizer.names[pulse] for pulse in dropped)
        control = sequence.mapped(lambda step: Wait(step.time(molecule)) if step in dropped else step)
        add("hbac_no_compression", f"control without compression: a wait in place of {names}", control, read)
    else:
        ladder.omitted.append("There is no control without compression, because the sequence has no shaped pulse.")
    if train := _overhauser(realizer):
        add("hbac_overhauser", "control with Overhauser saturation alone: 90° pulses on the reset spins", train, read)
    else:
        ladder.omitted.append(
            "There is no Overhauser control, because hard pulses cannot saturate a reset spin and spare the target."
        )
    add(COOLING, "the cooling experiment", sequence, read)
    if ladder.trials[-1].rounds:
        purpose = "the build-up: one row for each number of rounds from 1"
        ladder.trials.append(replace(ladder.trials[-1], name=BUILD_UP, purpose=purpose, after=(), build_up=True))
    job, overhead = realizer.job, realizer.backend.scan_overhead
    ladder.trials = [
        replace(
            trial,
            scans=job.scans,
            dummy_scans=job.dummy_scans,
            needs_rest=trial.name.startswith(_FROM_REST),
            overhead=overhead,
        )
        for trial in ladder.trials
    ]
    return ladder


def _compressions(sequence: Sequence, bench: Bench) -> list[Pulse]:
    """The pulses that compress; if none does, those named so, or else the round's last."""

    def compresses(pulse: Pulse) -> bool:
        slopes = bench.response(lambda player, state: bench.read(player.run([pulse])(state)))
        return bool(np.abs(slopes).sum(axis=0).max() > _COMPRESSES)

    found = [pulse for pulse in sequence.pulses[:_MOST_GATES] if compresses(pulse)]
    last = [step for step in (*sequence.steps, *sequence.round) if isinstance(step, Pulse)][-1:]
    return found or [pulse for pulse in sequence.pulses if "compress" in pulse.name.lower()] or last


def _overhauser(realizer: Realizer) -> Sequence | None:
    """A train of 90° pulses, twenty in each T1, for as long as the cooling takes. It needs next to no power."""
    job, molecule = realizer.job, realizer.job.molecule
    spared = {molecule.spins[molecule.target].isotope, *molecule.laboratory_isotopes}
    resets = [s for s in molecule.spins.values() if s.role == "reset" and s.isotope not in spared and math.inf > s.T1]
    if not resets:
        return None
    isotopes = dict.fromkeys(spin.isotope for spin in resets)
    period = max(min(spin.T1 for spin in resets) / 20, _SHORTEST_GRADIENT_PERIOD * realizer.gradients)
    pulses = [Rotate(isotope, math.pi / 2) for isotope in isotopes]
    play = next(event for event in realizer.events(pulses) if isinstance(event, Play))
    for isotope, tone in play.tones.items():
        channel, hard = job.channel(isotope), job.hard_field(isotope)
        length = tone.duration if play.composite else 0.25 / hard
        period = max(period, 1.2 * channel.min_period(length, rf=hard), 2 * (channel.gate_lead or 0) + 4 * length)
    total = max(job.sequence.duration(molecule), 5 * min(spin.T1 for spin in resets))
    wait = Wait(float(f"{period:.3g}"))
    return Sequence((Crush(), wait, *pulses), min(math.ceil(total / period), _MOST_SATURATION_PULSES))


def _nuclear_sense(realizer: Realizer, carriers: dict[str, float], isotope: str, read: Events) -> Trial:
    """A half-sine inversion of the lowest multiplet, from a carrier below it. The wrong sense finds no line there."""
    job, molecule = realizer.job, realizer.job.molecule
    name = min((name for name, spin in molecule.spins.items() if spin.isotope == isotope), key=molecule.shift)
    reach = molecule.shift(name) - carriers[isotope] - float(lines(molecule, carriers, isotope)[0].min())
    channel, (raster, shortest) = job.channel(isotope), job.spectrometer.timing(isotope)
    slices = min(_SENSE_SLICES, channel.max_slices)
    duration = max(0.25 / max(reach, 50.0), shortest * slices)
    while math.pi / (4 * duration) > 0.99 * channel.rf_limit(duration) and duration < 1:
        duration *= 1.25
    grid = slices * max(raster, 1e-6 * (duration > 1e-3))
    duration = max(math.floor(min(duration + grid, channel.longest_pulse) / grid), 1) * grid
    times = (np.arange(slices) + 0.5) / slices
    offset = round(max(reach, 0.0) + 2 / duration, 2)
    waveform = np.sin(np.pi * times) * np.exp(-2j * np.pi * offset * duration * times)
    peak = min(math.pi / (4 * duration), channel.rf_limit(duration))
    pulse = Pulse(duration, {isotope: Drive(waveform, peak)}, "sense")
    purpose = f"the phase sense of {isotope}: a 180° pulse on {name}, which lies {hertz(offset)} above this carrier"
    trial = Trial(SENSE + isotope, purpose, isotope, carriers | {isotope: molecule.shift(name) - offset}, read=read)
    return realizer.trial(trial, Sequence(before=(pulse,)))


def _electron_sense(realizer: Realizer, carriers: dict[str, float]) -> Trial:
    """An echo of the lowest line, from a carrier below it. The wrong sense finds no line there."""
    offset = 2 * realizer.job.hard_field(ELECTRON)
    lowest = carriers[ELECTRON] + float(lines(realizer.job.molecule, carriers, ELECTRON)[0].min())
    purpose = f"the phase sense of the microwaves: an echo of the lowest line, {hertz(offset)} above this carrier"
    read = readout.hahn_echo(realizer, offset, "sense")
    return Trial(SENSE + ELECTRON, purpose, ELECTRON, carriers | {ELECTRON: lowest - offset}, read=read)
