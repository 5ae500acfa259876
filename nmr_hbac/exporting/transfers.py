"""Microwave pulses that GRAPE designs for a readout or a reset. They meet populations only, so no phase counts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.objectives import Transfer
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.search import PulseSpec, polish
from nmr_hbac.control.training import TrainingEnsemble
from nmr_hbac.exporting.electron import Electron, Line
from nmr_hbac.exporting.events import Events
from nmr_hbac.exporting.settings import LINE_PULSES, READOUT, TRANSFER
from nmr_hbac.model.steps import Pulse
from nmr_hbac.physics.gate_times import GateTimes
from nmr_hbac.physics.sample import Member, felt_axes
from nmr_hbac.physics.transitions import transition_table
from nmr_hbac.runtime.threads import serial_blas


@dataclass(frozen=True)
class PopulationMap:
    """The loss is the sum of the squares of `inputs` T `outputs` − `wanted`, where T[j, i] = |⟨i|U|j⟩|².

    The rows of `inputs` are patterns of populations before the pulse, and the columns of `outputs` (member, level,
    column) are what is observed after it.
    """

    bases: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    wanted: np.ndarray
    relaxing: ClassVar[bool] = False

    @property
    def start(self) -> np.ndarray:
        return self.bases.swapaxes(1, 2)

    def score(self, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misses = self.inputs @ np.abs(final @ self.bases.conj()) ** 2 @ self.outputs - self.wanted
        slopes = 2 * self.inputs.T @ misses @ self.outputs.swapaxes(1, 2)
        return (misses**2).sum(axis=(1, 2)), Transfer(self.start, self.bases, slopes).score(final)[1]


def selective_inversion(electron: Electron, flipped: np.ndarray, gap: float, name: str) -> Pulse:
    """Flips the electron in the levels that are `flipped`, and in no others, whose lines lie `gap` Hz away."""
    return _flipping(electron, flipped, TRANSFER.periods / gap, name)


def turn_of_all_lines(electron: Electron, degrees: float, name: str) -> Events:
    """Moves the electron's populations as this angle does: a rectangle if one covers all lines, or else by GRAPE."""
    low, *_, high = sorted(electron.lines * 2, key=lambda line: line.offset)
    centre = low._replace(offset=(low.offset + high.offset) / 2)
    if high.offset - low.offset <= LINE_PULSES.covered * (rate := electron.rate(centre)):
        return (electron.play(name, electron.tone(centre, rate, degrees)),)
    flipped = np.full(electron.system.size, math.sin(math.radians(degrees) / 2) ** 2)
    duration = TRANSFER.turns / min(map(electron.rate, electron.lines))
    return electron.realizer.events([_flipping(electron, flipped, duration, name)])


def _flipping(electron: Electron, flipped: np.ndarray, duration: float, name: str) -> Pulse:
    """Takes the electron out of its fullest level with a probability that is given for each level of the system."""
    filled = electron.populations == electron.populations.max()
    inputs = np.eye(len(filled))[filled] / math.sqrt(filled.sum())

    def objective(ensemble: TrainingEnsemble) -> PopulationMap:
        return PopulationMap(ensemble.bases, inputs, 1.0 * ~filled[None, :, None], (inputs @ flipped)[:, None])

    return _designed(electron, duration, objective, name)


def readout_transfer(electron: Electron, line: Line, rate: float) -> Pulse | None:
    """Makes a line's echo follow the target's polarization, and no other order of the nuclei or the electron.

    One line holds only two levels. So the pulse fills them evenly from all states of the other nuclei, whose
    polarizations and correlations then cancel. It is None if microwaves cannot turn the target in time.
    """
    system = electron.system
    if not (duration := _gate_time(electron, [0])):
        return None
    own = system.z[0] / np.linalg.norm(system.z[0])
    patterns = np.eye(system.size) - 1 / system.size - np.outer(own, own)
    states = _nuclear_states(electron)
    # After the wait the electron is in one state whatever the nuclei's, so only these patterns can come.
    others = np.vstack([states / np.linalg.norm(states[0]), _normalized(system.z[electron.sites].sum(axis=0))])
    inputs = np.vstack([own, TRANSFER.purity * others @ patterns])
    # With all of the target's top level on one side of the line, and all of its lowest on the other.
    most = 2 * own.max()
    unit = np.eye(len(inputs))[:, :1]

    def objective(ensemble: TrainingEnsemble) -> PopulationMap:
        outputs = np.array([_echo_weights(electron, member, line, rate) for member in ensemble.members])
        heights = np.ptp(outputs, axis=1) / 2
        size = most * math.sqrt(ensemble.weights @ heights**2)
        wanted = most * heights[:, None, None] * unit
        return PopulationMap(ensemble.bases, inputs, outputs[:, :, None] / size, wanted / size)

    return _designed(electron, duration, objective, "read_transfer")


def _echo_weights(electron: Electron, member: Member, read: Line, rate: float) -> np.ndarray:
    """What the population of each level adds to the echo of rectangles on a line, taking each line by itself.

    No relaxation and no console's raster enters, so that the same pulse is found for every format, and by `fit`.
    """
    system = electron.system
    lines, shifts = transition_table(system, electron.isotope), member.level_shifts(system)
    offsets, moments = lines.offset + shifts[lines.upper] - shifts[lines.lower] - read.offset, np.abs(lines.moment)
    rates = rate * moments / read.moment * member.b1.get(electron.isotope, 1.0)
    tilted = np.hypot(rates, offsets)
    turned = np.sin(np.pi / 2 * tilted / rate) * rates / tilted
    heights = moments * turned**3 * np.sinc(offsets * max(READOUT.echo_window, 0.5 / rate))
    return np.bincount(lines.lower, heights, system.size) - np.bincount(lines.upper, heights, system.size)


def scrambler(electron: Electron) -> Pulse | None:
    """Takes every level evenly to all states of the register's nuclei, or None if microwaves cannot do so in time."""
    if not (duration := _gate_time(electron, electron.nuclei)):
        return None
    states, size = _nuclear_states(electron, electron.nuclei), electron.system.size
    wanted = np.full((size, len(states)), 1 / len(states) / math.sqrt(size))

    def objective(ensemble: TrainingEnsemble) -> PopulationMap:
        return PopulationMap(ensemble.bases, np.eye(size) / math.sqrt(size), states.T[None], wanted)

    return _designed(electron, duration, objective, "reset_scramble")


def _normalized(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def _nuclear_states(electron: Electron, sites: list[int] | None = None) -> np.ndarray:
    """(state, level): 1 where these nuclei, by default all, are in that state."""
    digits = electron.system.digits
    own = np.delete(digits, electron.sites, axis=0) if sites is None else digits[sites]
    index = np.unique(own, axis=1, return_inverse=True)[1].ravel()
    return np.eye(index.max() + 1)[:, index]


def _gate_time(electron: Electron, sites: list[int]) -> float:
    """For a microwave gate on these nuclei, or 0 if the electron's coherence would not last that long."""
    microwaves = electron.job.spectrometer.model_copy(update={"channels": {electron.isotope: electron.channel}})
    time = GateTimes(electron.system, microwaves).time([*sites, electron.sites[0]])
    longest = min(electron.channel.longest_pulse, TRANSFER.longest * min(spin.t2 for spin in electron.spins))
    return min(time, longest) if time < TRANSFER.squeeze * longest else 0.0


def _designed(
    electron: Electron, duration: float, objective: Callable[[TrainingEnsemble], PopulationMap], name: str
) -> Pulse:
    """The best of a few seeded starts on the nominal molecule, widened to the T2* line and the channel's spreads."""
    system, isotope, channel = electron.system, electron.isotope, electron.channel
    channels = {isotope: channel.model_copy(update={"resonator": electron.resonator})}
    spectrometer = electron.job.spectrometer.model_copy(update={"channels": channels})
    duration = min(float(f"{duration:.2g}"), channel.longest_pulse / LINE_PULSES.length_margin)
    waveforms = Parametrization(system, spectrometer, [isotope], duration)
    spec = PulseSpec(waveforms, felt_axes(system, spectrometer, [isotope]), objective)
    with serial_blas(system.size < 64):
        nominal, starts = spec.problem(0.0), [Minimizer(spec.start(0, number)) for number in range(TRANSFER.starts)]
        for start in starts:
            start.run(nominal, TRANSFER.first_iterations, TRANSFER.enough)
        best = min(starts, key=lambda start: start.value)
        widths = spec.widths[-1:] if len(spec.widths) < 3 else (spec.widths[len(spec.widths) // 2], 1.0)
        for problem in map(spec.problem, widths):
            affordable = max(round(TRANSFER.work / len(widths) / problem.work), TRANSFER.first_iterations)
            polish(problem, best, min(affordable, TRANSFER.iterations), enough=TRANSFER.enough)
    return waveforms.pulse(best.point, name)
