"""How the target is observed: a read pulse and an FID, or a transfer onto the electron and an echo."""

import math
from dataclasses import replace

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.events import Acquire, Delay, Events, Play, Tone, Trial
from nmr_hbac.exporting.hard_pulses import EXCITED
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Bench, Player, lines, transitions
from nmr_hbac.exporting.text import hertz
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.sequence import Drive, Pulse, Rotate, Step, Wait

_CYCLOPS = (0, 2, 2, 0, 1, 3, 3, 1)
# The 90° pulse, the 180° pulse and the receiver: only the Hahn echo of the populations adds up.
_ECHO_CYCLES = (0, 2, 0, 2, 0, 2, 0, 2), (0, 0, 1, 1, 2, 2, 3, 3), (0, 2, 2, 0, 0, 2, 2, 0)
_DECOUPLING = 2500.0
WEAKEST_DECOUPLING = 1000.0
_LEAST_EXCITATION = 0.5
_ECHO_DELAY = 200e-9
_ECHO_WINDOW = 40e-9
_MOST_CANDIDATES = 4


def fid(realizer: Realizer, isotope: str, *, on_a_line: bool = False) -> Events:
    """A 90° pulse and the acquisition, during which protons are decoupled from any other nucleus.

    With `on_a_line`, the carrier has been moved next to the one line of interest, so a rectangle will do.
    """
    job = realizer.job
    spins = [spin for spin in job.molecule.spins.values() if spin.isotope == isotope]
    time = job.acquisition or float(f"{min(1.0, 3 * max(spin.T2star or spin.t2 for spin in spins)):.2g}")
    decoupling = {}
    if job.decouple and isotope != "1H" and "1H" in job.molecule.isotopes:
        channel = job.channel("1H")
        allowed = min(channel.max_rf, max(channel.rf_limit(time), WEAKEST_DECOUPLING))
        decoupling["1H"] = channel.decoupling_rf or float(math.floor(min(_DECOUPLING, allowed)) or allowed)
    pulses = realizer.hard_pulses
    tone = pulses.rectangle(Rotate(isotope, math.pi / 2)) if on_a_line else pulses.read_tone(isotope)
    return realizer.hard_play("read", {isotope: tone}, _CYCLOPS), Acquire(time, _CYCLOPS, decoupling)


def weak_lines(realizer: Realizer, cooling: Trial) -> list[str]:
    """A caution for each line that the read pulse excites only in part. A target that it mostly misses is refused."""
    job, isotope, pulse = realizer.job, cooling.observe, cooling.read[0]
    if isotope == ELECTRON or not isinstance(pulse, Play) or not realizer.backend.transmits:
        return []
    shares = realizer.hard_pulses.excitation(isotope, pulse.tones[isotope])

    def problem(name: str) -> str:
        offset = hertz(abs(job.molecule.shift(name) - cooling.carriers[isotope]), 3)
        return f"The read pulse gives only {shares[name]:.0%} of the signal of {name}, {offset} from the carrier"

    if shares[job.molecule.target] < _LEAST_EXCITATION:
        raise InputError(
            f"{problem(job.molecule.target)}, and no composite pulse was found that does better. State a shorter "
            f"channels.{isotope}.p90, or design with the carrier nearer to the target."
        )
    return [f"{problem(name)}. The reference loses the same share." for name in shares if shares[name] < EXCITED]


def offset_tone(realizer: Realizer, field: float, duration: float, offset: float) -> Tone:
    """A microwave rectangle on the raster, with the given area, resonant `offset` Hz above the carrier."""
    raster = realizer.job.spectrometer.timing(ELECTRON)[0]
    count = math.ceil(duration / raster - 1e-9)
    phases = np.exp(-2j * np.pi * offset * raster * (np.arange(count) + 0.5))
    return Tone(phases, field * duration / (count * raster), count * raster)


def hahn_echo(realizer: Realizer, offset: float, name: str = "echo") -> Events:
    """A pause, 90°, τ, 180° and the receiver's window, which is centred on the echo and opens after the dead time."""
    channel, field = realizer.job.channel(ELECTRON), realizer.job.hard_field(ELECTRON)
    window, lead = realizer.job.acquisition or _ECHO_WINDOW, channel.gate_lead or 0.0
    first, second = (
        realizer.play(
            f"{name}{90 * turns}", "hard", {ELECTRON: offset_tone(realizer, field, turns / 4 / field, offset)}, c
        )
        for turns, c in zip((1, 2), _ECHO_CYCLES, strict=False)
    )
    # A waveform's padding is part of the delay that follows it.
    pads = first.length - 0.25 / field, second.length - 0.5 / field
    tau = max(_ECHO_DELAY, (channel.dead_time or 0.0) + window / 2, pads[0], pads[1] + window / 2) + 0.25 / field
    pause, between, last = (
        realizer.events([Wait(time)])
        for time in (max(tau, 2 * lead), tau - pads[0], tau + 0.125 / field - pads[1] - window / 2)
    )
    return (*pause, first, *between, second, *last, Acquire(window, _ECHO_CYCLES[2]))


def echo_offset(realizer: Realizer, carriers: dict[str, float]) -> float:
    """Zero if a hard pulse on the carrier reaches a line, or else the height of the nearest line."""
    heights = lines(realizer.job.molecule, carriers, ELECTRON)[0]
    nearest = float(heights[np.abs(heights).argmin()])
    return nearest if abs(nearest) > realizer.job.hard_field(ELECTRON) else 0.0


def echo(bench: Bench, player: Player, state: np.ndarray, read: Events) -> complex:
    """The electron's ⟨X + iY⟩ at the centre of the window, as the phase cycle leaves it."""
    system = bench.system
    z = system.channels[ELECTRON].z
    order = np.subtract.outer(z, z)
    first, second = (index for index, event in enumerate(read) if isinstance(event, Play) and event.cycle)
    state = player.run(bench.steps(read[:first]))(state) * (order == 0)
    state = player.run(bench.steps(read[first:second]))(state) * (np.abs(order) == 1)
    rest = player.run(bench.steps((*read[second:-1], Delay(read[-1].duration / 2))))
    turn = np.exp(0.5j * np.pi * order)
    refocused = rest(state) - rest(state * turn) * turn.conj()
    return complex((refocused * system.channels[ELECTRON].x * (order == -1)).sum()) / system.scale


def transfer(realizer: Realizer, bench: Bench, hahn: Events) -> tuple[Events, str]:
    """The readout that makes the echo depend most on the target and least on the other nuclei, and its description.

    The electron first recovers, so that its own share of the echo is that of the thermal reference.
    """
    molecule = realizer.job.molecule
    if molecule.spins[molecule.target].isotope == ELECTRON:
        return hahn, "the target's own echo"
    times = [spin.T1 for spin in molecule.spins.values() if spin.isotope == ELECTRON and math.inf > spin.T1]
    recovery = Wait(5 * max(times, default=0.0))
    nuclei = np.array([spin.isotope != ELECTRON for spin in molecule.spins.values()])
    notes = list(realizer.backend.notes)
    options = [(hahn, "no transfer, since no pulse was found for it")]
    for steps, what in (*_reversed_gates(realizer), *_forbidden_pulses(realizer, bench)):
        options.append(((*realizer.events([recovery, *steps]), *hahn), what))
    realizer.backend.notes[:] = notes

    def merit(option: tuple[Events, str]) -> float:
        slopes = np.abs(bench.response(lambda player, state: echo(bench, player, state, option[0])))
        return float(slopes[0] - 0.3 * slopes[nuclei][1:].sum())

    return max(options[1:] or options, key=merit)


def _reversed_gates(realizer: Realizer) -> list[tuple[list[Step], str]]:
    """Each run of pulses between waits, transposed: played backwards with negated phases, it undoes its transfers."""
    runs: list[list[Pulse]] = [[]]
    sequence = realizer.job.sequence
    for step in (*sequence.round, Wait(0), *sequence.before, Wait(0), *sequence.after):
        if isinstance(step, Pulse):
            runs[-1].append(step)
        else:
            runs.append([])
    candidates = []
    for run in list(dict.fromkeys(tuple(run) for run in runs if run))[:_MOST_CANDIDATES]:
        backwards: dict[Pulse, Step] = {
            pulse: Pulse(
                pulse.duration,
                {i: replace(drive, waveform=drive.waveform[::-1].conj()) for i, drive in pulse.shapes.items()},
                f"read_{realizer.names[pulse]}",
            )
            for pulse in run
        }
        names = " + ".join(realizer.names[pulse] for pulse in run)
        candidates.append(([backwards[pulse] for pulse in run[::-1]], f"{names} played backwards"))
    return candidates


def _forbidden_pulses(realizer: Realizer, bench: Bench) -> list[tuple[list[Step], str]]:
    """180° rectangles on the strongest transitions that flip the electron and the target together."""
    heights, elements, (low, high) = transitions(bench.system, ELECTRON)
    flips = np.flatnonzero((bench.system.digits[0, low] != bench.system.digits[0, high]) & (elements > 0.01))
    channel, candidates = realizer.job.channel(ELECTRON), []
    for index in flips[np.argsort(-elements[flips], kind="stable")][:_MOST_CANDIDATES]:
        field = realizer.job.hard_field(ELECTRON) / 2
        duration = 1 / (4 * field * elements[index])
        tone = offset_tone(realizer, field, duration, heights[index])
        if tone.duration <= channel.longest_pulse and field <= channel.rf_limit(tone.duration):
            pulse: Step = Pulse(tone.duration, {ELECTRON: Drive(tone.waveform, tone.peak)}, "read_forbidden")
            candidates.append(([pulse], f"a 180° pulse on the forbidden line at {hertz(heights[index], 4)}"))
    return candidates
