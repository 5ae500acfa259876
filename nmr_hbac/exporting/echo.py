"""The readout by a line-selective Hahn echo, after RF or a GRAPE pulse has put the target's polarization on it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.exporting.detection import ElectronReadout
from nmr_hbac.exporting.electron import Line
from nmr_hbac.exporting.events import ECHO, READ, SENSE, THERMAL, Acquire, Delay, Events, Play, Trial, as_steps
from nmr_hbac.exporting.readout import TrialResult
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import FORMULA, READOUT, RESET, SELECTIVE
from nmr_hbac.exporting.text import hertz, paragraph
from nmr_hbac.exporting.transfers import readout_transfer
from nmr_hbac.physics.operators import adjoint
from nmr_hbac.physics.transitions import transition_table

# The 90° pulse, the 180° pulse and the receiver: only the Hahn echo of the populations adds up.
_CYCLES = (0, 2, 0, 2, 0, 2, 0, 2), (0, 0, 1, 1, 2, 2, 3, 3), (0, 2, 2, 0, 0, 2, 2, 0)
# With RF on and off in turn. The receiver subtracts the scans without it. The 180° pulse's four steps are enough,
# since the electron has no coherence after its refresh.
_ON = (True, False) * 4
_DIFFERENCE_CYCLES = (0,) * 8, _CYCLES[1], _CYCLES[2]


class EchoReadout(ElectronReadout):
    """An echo is given in units of that of the same line with a refreshed electron, and along the phase of that."""

    name = "echo"
    meaning = f"the echo's integral over that in {ECHO}, or in a test with rows over that in row 1"
    no_decoupling = "the readout is an electron's echo"
    scans, least_contrast, no_signal = len(_CYCLES[0]), SELECTIVE.echo_contrast, 0.0

    def __init__(self, realizer: Realizer, simulator: Simulator) -> None:
        super().__init__(realizer, simulator)
        self.test_scans = self.job.scans or self.scans
        self._echoes: dict[tuple, Events] = {}
        self._inversions: dict[tuple[Line, float], Events] = {}
        if 0 in self.electron.sites:
            self._directly()
        elif not self._by_endor():
            self._by_microwaves()
        self.refuse_if_blind(
            "The target needs an RF channel and ESR lines that its coupling resolves, or a pseudo-secular coupling B "
            "that is not small. Add the channel, or turn the crystal."
        )

    def _use(self, line: Line, rate: float, method: str, transfer: str) -> Events:
        """Take this line for the unit, and return its echo."""
        echo, purpose = (
            self._echo(line, rate),
            "the plain echo of the line that is read, which is the unit of the others",
        )
        self.unit_trial = Trial(ECHO, purpose, self.observe, self.carriers, self.reset, read=echo, kind="reference")
        self.method = method
        self.description = (
            f"{transfer} A Hahn echo reads the line {_place(line.offset)}. Demodulate the signal at that frequency, "
            f"integrate it over the receiver gate, and take its part along the phase of {ECHO}. Divide that by the "
            f"integral of {ECHO}, scan for scan. Write the ratio down as `echo`."
        )
        return echo

    def _directly(self) -> None:
        line = min(self.electron.lines, key=lambda line: abs(line.offset))
        self.read = self._use(line, self.electron.rate(line), "direct", "The target is the electron itself.")

    def _by_endor(self) -> bool:
        """Whether an RF pulse on the target shows clearly in the echo of one of its lines."""
        electron = self.electron
        if not (pulse := next(chain(*self.flips.ladder(0)), None)) or not isinstance(pulse, Play):
            return False
        line, rate = self._best_line(0)
        flip = replace(self.realizer.play(READ + pulse.name, pulse.kind, dict(pulse.tones)), on=_ON)
        evening, missed = self.mixer.evened(electron.nuclei[1:], RESET.correlations)
        names = [self.job.system.sites[site] for site in electron.nuclei[1:] if site not in missed]
        transfer = (
            "The electron recovers. "
            + f"RF then evens out {', '.join(names)}, whose correlations with the target would count, and the "
            "electron recovers again. "
            * bool(names)
            + f"RF inverts {self.job.molecule.target} in one level of the electron, in every other scan, and the "
            "receiver's phase cycle subtracts the scans without it."
        )
        self._use(line, rate, "endor", transfer)
        self.read = electron.spaced(electron.refresh, evening, (flip,), self._echo(line, rate, _DIFFERENCE_CYCLES))
        return abs(self.sensitivity(self.simulator, self.read)) >= FORMULA.clear

    def _by_microwaves(self) -> None:
        """If no pulse can be made, an ENDOR readout stays, however weak. Without one, the plain echo is left."""
        electron = self.electron
        line, rate = self._best_line(0)
        if pulse := readout_transfer(electron, line, rate):
            transfer = (
                f"The electron recovers, and a pulse that GRAPE designed brings {self.job.molecule.target} onto it."
            )
            self._use(line, rate, "microwave", transfer)
            self.read = electron.spaced(
                electron.refresh, self.realizer.events([pulse]), self._echo(line, rate, rf=False)
            )
        elif not hasattr(self, "read"):
            transfer = "The electron recovers. No pulse reaches the target, so only the line's own intensity shows it."
            self.read = electron.spaced(electron.refresh, self._use(line, rate, "direct", transfer))

    def _best_line(self, site: int, level: int | None = None) -> tuple[Line, float]:
        """The line that tells a nucleus's levels apart in the shortest time, among those in which it has `level`."""
        electron, sites = self.electron, [site]

        def merit(line: Line) -> tuple[bool, bool, float, float]:
            gaps = electron.gaps(line, sites)
            wanted, resolved = (
                electron.levels(line, sites) == (level, level),
                min(gaps, default=math.inf) > electron.resolution,
            )
            return wanted, resolved, float(f"{electron.rate(line, gaps):.2g}"), -abs(line.offset)

        line = max(electron.lines, key=merit)
        return line, electron.rate(line, electron.gaps(line, sites))

    def _echo(
        self, line: Line, rate: float, cycles: tuple[tuple[int, ...], ...] = _CYCLES, *, rf: bool = True
    ) -> Events:
        """A pause, 90°, τ, 180° and the receiver's window, which is centred on the echo, after the dead time.

        With `rf`, the pause lets the echo follow an RF pulse.
        """
        electron, channel = self.electron, self.electron.channel
        if (key := (line, rate, cycles)) not in self._echoes:
            tones = [electron.tone(line, rate, degrees) for degrees in (90, 180)]
            first, second = map(electron.play, ("echo90", "echo180"), tones, cycles)
            window = self.job.acquisition or electron.wait(max(READOUT.echo_window, tones[1].duration))[0].duration
            # A waveform's padding is part of the delay that follows it.
            pads = first.length - tones[0].duration, second.length - tones[1].duration
            tau = max(READOUT.echo_delay, (channel.dead_time or 0.0) + window / 2, pads[0], pads[1] + window / 2)
            tau += tones[0].duration
            times = tau - pads[0], tau + tones[0].duration / 2 - pads[1] - window / 2
            between, last = map(self.realizer.delay, times)
            self._echoes[key] = first, *between, second, *last, Acquire(window, cycles[2], offset=line.offset)
        pause = electron.wait(max(READOUT.echo_delay, 2 * (channel.gate_lead or 0.0)))
        return (*max(pause, self.after_rf() * rf, key=lambda wait: sum(d.duration for d in wait)), *self._echoes[key])

    def selective(self, site: int, level: int) -> tuple[Events, Events] | None:
        line, rate = self._best_line(site, level)
        gap = min(self.electron.gaps(line, [site]), default=0.0)
        if self.electron.levels(line, [site]) != (level, level) or gap <= self.electron.resolution:
            return None
        if (line, rate) not in self._inversions:
            self._inversions[line, rate] = (self.electron.play("invert", self.electron.tone(line, rate, 180)),)
        return self._inversions[line, rate], self._echo(line, rate)

    def read_of_change(self, change: np.ndarray) -> Events:
        electron = self.electron
        line = max(electron.lines, key=lambda line: abs(change[line.lower] - change[line.upper]))
        return self._echo(line, electron.rate(line, electron.gaps(line, electron.nuclei)))

    def sense_test(self) -> Trial:
        isotope, lowest = self.observe, min(self.electron.lines, key=lambda line: line.offset)
        line = lowest._replace(offset=2 * self.job.hard_field(isotope))
        moved = self.carriers | {isotope: self.carriers[isotope] + lowest.offset - line.offset}
        purpose = f"the phase sense of the microwaves: an echo of the lowest line, {_place(line.offset)}"
        return Trial(
            SENSE + isotope, purpose, isotope, moved, self.reset, read=self._echo(line, self.electron.rate(line))
        )

    def signal(self, engine: Engine, state: np.ndarray, read: Events) -> complex:
        """The mean over the phase cycle of the electron's ⟨X + iY⟩, demodulated and averaged over the window.

        Selecting coherence orders stands for the cycle, which is exact for the systems that `check_terms` lets pass.
        """
        system, acquire = engine.system, read[-1]
        assert isinstance(acquire, Acquire)
        z = system.channels[self.observe].z
        order = np.subtract.outer(z, z)
        first, second = (index for index, event in enumerate(read) if isinstance(event, Play) and event.cycle)
        switched = next((index for index, event in enumerate(read) if isinstance(event, Play) and event.on), first)
        state = engine.run(as_steps(read[:switched]))(state)
        if switched < first:
            silent = tuple(Delay(e.duration) if isinstance(e, Play) and e.on else e for e in read[switched:first])
            state = (engine.run(as_steps(read[switched:first]))(state) - engine.run(as_steps(silent))(state)) / 2
        state = engine.run(as_steps(read[first:second]))(state * (order == 0)) * (np.abs(order) == 1)
        rest = engine.run(as_steps((*read[second:-1], Delay(acquire.duration / 2))))
        phases = np.exp(0.5j * np.pi * order)
        refocused = (
            adjoint(system.eigenbasis) @ (rest(state) - rest(state * phases) * phases.conj()) @ system.eigenbasis
        )
        lines, shifts = transition_table(system, self.observe), engine.offsets @ np.abs(system.eigenbasis) ** 2
        beats = lines.offset + shifts[lines.upper] - shifts[lines.lower] - acquire.offset
        heights = refocused[lines.upper, lines.lower] * lines.moment.conj() * np.sinc(beats * acquire.duration)
        return complex(heights.sum()) / (2 * system.scale)

    def value(self, signal: complex, unit: complex) -> float:
        return float((signal / unit).real) if unit else math.nan

    def figures(self, result: TrialResult, *, magnitude: bool = False) -> dict[str, float]:
        return {self.name: abs(result.signal / self._unit)} if magnitude else super().figures(result)

    def equation(self) -> Iterator[str]:
        formula, target = self.formula, self.job.molecule.target
        yield ""
        yield f"    polarization = {formula.start:z.3g} + (echo - echo of {THERMAL}) / ({formula.slope:.5g})"
        yield ""
        yield from paragraph(f"That is the absolute polarization of {target}, just before the readout.")


def _place(offset: float) -> str:
    return f"{hertz(abs(offset), 5)} {'below' if offset < 0 else 'above'} the carrier"
