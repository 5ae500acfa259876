"""The readout on a microwave channel: a transfer of the target's polarization onto the electron, and a Hahn echo."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.exporting.events import COOLING, ECHO, SENSE, THERMAL, Acquire, Delay, Events, Play, Tone, Trial, as_steps
from nmr_hbac.exporting.readout import Readout, TrialResult
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import READOUT, RECOVERY
from nmr_hbac.exporting.text import columns, hertz, paragraph
from nmr_hbac.model.sequence import Drive, Pulse, Wait
from nmr_hbac.physics.transitions import transition_table

# The 90° pulse, the 180° pulse and the receiver: only the Hahn echo of the populations adds up.
_CYCLES = (0, 2, 0, 2, 0, 2, 0, 2), (0, 0, 1, 1, 2, 2, 3, 3), (0, 2, 2, 0, 0, 2, 2, 0)


class EchoReadout(Readout):
    """The electron is observed. Echoes are given in units of its plain thermal one, and along the phase of that."""

    meaning = "the echo, in units of the plain echo of a sample at rest"
    no_decoupling = "the readout is an electron's echo"
    scans, always_dummy_scans = len(_CYCLES[0]), True

    def __init__(self, realizer: Realizer, simulator: Simulator) -> None:
        super().__init__(realizer, simulator)
        (self.observe,), self.watched = self.job.microwaves, [-1]
        self.test_scans = self.job.scans or self.scans
        self._field = self.job.hard_field(self.observe)
        # The echo is on the carrier if a hard pulse reaches a line from there, or else on the nearest line.
        nearest = float(min(self.job.lines(self.observe), key=abs))
        self.plain = self._hahn_echo(nearest if abs(nearest) > self._field else 0.0, "echo")
        self.read, self._transfer = self._best_transfer(simulator.few())

    def _tone(self, field: float, duration: float, offset: float) -> Tone:
        """A rectangle on the raster, with the given area, resonant `offset` Hz above the carrier."""
        raster = self.job.spectrometer.timing(self.observe)[0]
        count = math.ceil(duration / raster - 1e-9)
        phases = np.exp(-2j * np.pi * offset * raster * (np.arange(count) + 0.5))
        return Tone(phases, field * duration / (count * raster), count * raster)

    def _hahn_echo(self, offset: float, name: str) -> Events:
        """A pause, 90°, τ, 180° and the receiver's window, which is centred on the echo, after the dead time."""
        channel, field = self.job.channel(self.observe), self._field
        window = self.job.acquisition or READOUT.echo_window
        first, second = (
            self.realizer.play(
                f"{name}{90 * n}", "hard", {self.observe: self._tone(field, n / 4 / field, offset)}, cycle
            )
            for n, cycle in enumerate(_CYCLES[:2], 1)
        )
        # A waveform's padding is part of the delay that follows it.
        pads = first.length - 0.25 / field, second.length - 0.5 / field
        tau = max(READOUT.echo_delay, (channel.dead_time or 0.0) + window / 2, pads[0], pads[1] + window / 2)
        tau += 0.25 / field
        times = max(tau, 2 * (channel.gate_lead or 0.0)), tau - pads[0], tau + 0.125 / field - pads[1] - window / 2
        pause, between, last = map(self.realizer.delay, times)
        return (*pause, first, *between, second, *last, Acquire(window, _CYCLES[2]))

    def _best_transfer(self, simulator: Simulator) -> tuple[Events, str]:
        """The readout that makes the echo depend most on the target and least on other nuclei, and its description.

        The electron first recovers, so that its own share of the echo is that of the thermal reference.
        """
        realizer, spins = self.realizer, self.job.molecule.spins.values()
        nuclei = np.array([spin.isotope != self.observe for spin in spins])
        if not nuclei[0]:
            return self.plain, "the target's own echo"
        times = [spin.T1 for spin in spins if spin.isotope == self.observe and math.inf > spin.T1]
        recovery, notes = Wait(RECOVERY.time_constants * max(times, default=0.0)), list(realizer.backend.notes)
        transfers = *self._reversed_gates(), *self._forbidden_pulses()
        options = [((*realizer.events([recovery, *pulses]), *self.plain), what) for pulses, what in transfers]
        realizer.backend.notes[:] = notes

        def merit(option: tuple[Events, str]) -> float:
            target, *others = np.abs(simulator.response(partial(self.echo, read=option[0])))[nuclei]
            return float(target - READOUT.other_nuclei * sum(others))

        return max(options, key=merit, default=(self.plain, "no transfer, since no pulse was found for it"))

    def _reversed_gates(self) -> Iterator[tuple[list[Pulse], str]]:
        """Each run of pulses between waits, played backwards with negated phases, which undoes its transfers."""
        sequence, names = self.job.sequence, self.realizer.names
        pulses = (
            step if isinstance(step, Pulse) else None
            for part in (sequence.round, sequence.before, sequence.after)
            for step in (*part, None)
        )
        runs = dict.fromkeys(tuple(filter(None, run)) for pulsed, run in groupby(pulses, bool) if pulsed)
        for run in list(runs)[: READOUT.most_transfers]:
            backwards = {}
            for pulse in run:
                drives = {i: replace(drive, waveform=drive.waveform[::-1].conj()) for i, drive in pulse.drives.items()}
                backwards[pulse] = Pulse(pulse.duration, drives, f"read_{names[pulse]}")
            yield [backwards[pulse] for pulse in run[::-1]], f"{' + '.join(names[p] for p in run)} played backwards"

    def _forbidden_pulses(self) -> Iterator[tuple[list[Pulse], str]]:
        """180° rectangles on the strongest lines that flip the electron and the target together."""
        system, channel, field = self.job.system, self.job.channel(self.observe), self._field / 2
        lines, target = transition_table(system, self.observe), system.digits[0]
        lines = lines.where((target[lines.lower] != target[lines.upper]) & (np.abs(lines.moment) > 0.02))
        lines = lines.where(np.argsort(-np.abs(lines.moment), kind="stable")[: READOUT.most_transfers])
        for offset, moment in zip(lines.offset, np.abs(lines.moment), strict=True):
            tone = self._tone(field, 1 / (2 * field * moment), offset)
            if tone.duration <= channel.longest_pulse and field <= channel.rf_limit(tone.duration):
                pulse = Pulse(tone.duration, {self.observe: Drive(tone.waveform, tone.peak)}, "read_forbidden")
                yield [pulse], f"a 180° pulse on the forbidden line at {hertz(offset, 4)}"

    def references(self) -> list[Trial]:
        purpose = "the plain thermal echo, which is the unit of all others"
        unit = Trial(ECHO, purpose, self.observe, self.carriers, read=self.plain, kind="reference")
        return [unit, *super().references()]

    def sense_test(self) -> Trial:
        """An echo of the lowest line, from a carrier below it. The wrong sense finds no line."""
        isotope, offset = self.observe, 2 * self._field
        moved = self.carriers | {isotope: self.carriers[isotope] + float(self.job.lines(isotope).min()) - offset}
        purpose = f"the phase sense of the microwaves: an echo of the lowest line, {hertz(offset)} above this carrier"
        return Trial(SENSE + isotope, purpose, isotope, moved, read=self._hahn_echo(offset, "sense"))

    def echo(self, engine: Engine, state: np.ndarray, read: Events) -> complex:
        """The electron's ⟨X + iY⟩ at the centre of the window, as the phase cycle leaves it.

        Selecting coherence orders stands for the cycle, which is exact for the systems that `check_terms` lets pass.
        """
        channel = engine.system.channels[self.observe]
        order = np.subtract.outer(channel.z, channel.z)
        first, second = (index for index, event in enumerate(read) if isinstance(event, Play) and event.cycle)
        state = engine.run(as_steps(read[:first]))(state) * (order == 0)
        state = engine.run(as_steps(read[first:second]))(state) * (np.abs(order) == 1)
        rest = engine.run(as_steps((*read[second:-1], Delay(read[-1].duration / 2))))
        phases = np.exp(0.5j * np.pi * order)
        refocused = rest(state) - rest(state * phases) * phases.conj()
        return complex((refocused * channel.x.conj() * (order == -1)).sum()) / engine.system.scale

    def calibrate(self, simulator: Simulator, cooling: Trial, results: Mapping[str, TrialResult]) -> list[str]:
        molecule, self._unit = self.job.molecule, results[ECHO].echo or complex(math.nan)
        self._slopes = (simulator.response(partial(self.echo, read=cooling.read)) / self._unit).real
        if abs(self._slopes[0]) * max(map(abs, molecule.thermal.values())) >= READOUT.weakest_echo:
            return []
        return [f"The echo hardly depends on {molecule.target}: no pulse was found that brings it onto the electron."]

    def reading(self, signals: np.ndarray, reference: np.ndarray, observe: str) -> dict[str, float]:
        return {"echo": (signals[-1] / self._unit).real}

    def figures(self, result: TrialResult, *, magnitude: bool = False) -> dict[str, float]:
        return {"echo": abs(result.echo / self._unit) if magnitude else (result.echo / self._unit).real}

    def section(self, results: Mapping[str, TrialResult]) -> Iterator[str]:
        cooled, reference = (self.figures(results[name])["echo"] for name in (COOLING, THERMAL))
        yield from paragraph(
            f"The target is read on a Hahn echo, after the electron has recovered, through: {self._transfer}. "
            f"{THERMAL} is its reference. At the centre of the receiver gate, in units of {ECHO} and along its phase, "
            f"the echo of a sample at rest should be {cooled:.4g} after cooling and {reference:.4g} in the reference. "
            "Each spin's polarization before the readout adds to it as below; correlations, between spins and across "
            "the line, add the rest."
        )
        yield ""
        spins = zip(self.job.molecule.spins, self._slopes, results[COOLING].final, strict=True)
        rows = ((name, f"{slope:.4g}", f"{slope * polarization:.4f}") for name, slope, polarization in spins)
        yield from columns(("spin", "echo per unit of polarization", "its share after cooling"), rows)
