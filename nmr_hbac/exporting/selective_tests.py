"""The tests of a package with an electron. Each prepares, pulses and reads chosen lines, beside a row with no pulse."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.exporting.controls import gates, overhauser, without_compression
from nmr_hbac.exporting.detection import ElectronReadout
from nmr_hbac.exporting.events import GATE, READ, THERMAL, Events, Play, Row, Trial, as_steps
from nmr_hbac.exporting.flips import line_label
from nmr_hbac.exporting.settings import SELECTIVE
from nmr_hbac.exporting.text import hertz, seconds
from nmr_hbac.model.steps import Drive, Pulse, Step
from nmr_hbac.physics.endor import EndorLine


class SelectiveTests:
    """The `trials` in the order to run them, and in `omitted` a sentence for each that is left out."""

    def __init__(self, readout: ElectronReadout) -> None:
        self.readout, self.electron, self.realizer = readout, readout.electron, readout.realizer
        self.simulator, self.omitted = readout.simulator.few(), list[str]()
        flips, own = readout.flips, gates(self.realizer, self.omitted)
        rf = [
            (line, name, self.realizer.events([g]))
            for name, _, g in own
            if isinstance(g, Pulse) and (line := flips.line_of(g))
        ]
        microwaves = [gate for gate in own if gate[0] not in (name for _, name, _ in rf)]
        played = {event.name.removeprefix(READ) for event in (*readout.reset, *readout.read) if isinstance(event, Play)}
        rf += [
            (line, p.name, events)
            for line, events in flips.made
            for p in events
            if isinstance(p, Play) and p.name in played
        ]
        self.trials = [readout.sense_test()]
        for line in {line.name: line for line, *_ in rf}.values():
            self.trials += self._on_line(
                line, [(name, events) for other, name, events in rf if other.name == line.name]
            )
        self.trials += [trial for gate in microwaves for trial in self._gate(*gate)]
        self.trials += self._controls()

    def _test(
        self, name: str, purpose: str, preparation: Events, rows: dict[str, Events], read: Events, remedy: str
    ) -> Trial:
        """The row with no pulse comes first. With a preparation, the read events alone come before that."""
        readout, spaced = self.readout, self.electron.spaced
        prepared, alone = (*readout.reset, *preparation), [Row("the read alone", readout.reset)] * bool(preparation)
        # The pause between the preparation and a row's pulse is that row's own.
        played = [Row(label, prepared, after=spaced(preparation, e)[len(preparation) :]) for label, e in rows.items()]
        trial = Trial(
            name, purpose, readout.observe, readout.carriers, prepared, (), played[len(played) // 2].after, read
        )
        return replace(trial, rows=(*alone, Row("no pulse", prepared), *played), remedy=remedy)

    def _shows(self, trial: Trial) -> bool:
        return self.readout.verdict(self.simulator, trial).contrast >= self.readout.least_contrast

    def _on_line(self, line: EndorLine, pulses: list[tuple[str, Events]]) -> Iterator[Trial]:
        """Davies ENDOR: a sweep, a nutation, and each pulse that the package plays on this line."""
        readout, label = self.readout, line_label(line)
        what = f"the line of {self.electron.system.sites[line.site]} at {hertz(line.frequency, 8)}"
        channel = readout.job.channel(line.isotope)
        # The longest row of the nutation, a whole turn, must keep the limits.
        field = channel.max_rf
        while (turn := 1 / (field * line.moment)) <= channel.longest_pulse and channel.rf_limit(turn) < field:
            field *= 0.95
        rate, turns = field * line.moment, min(1.0, channel.longest_pulse * field * line.moment / 1.05)

        def rectangle(name: str, share: float, offset: float = 0.0) -> Events:
            drive = Drive(np.ones(1), field, frequency=round(line.frequency + offset, 1))
            return self.realizer.events([Pulse(float(f"{share / rate:.3g}"), {line.isotope: drive}, f"{name}_{label}")])

        pairs = filter(None, (readout.selective(line.site, level) for level in (line.level, line.level + 1)))
        centre = {"180 deg": rectangle("sweep", min(0.5, turns))}
        shown = (pair for pair in pairs if self._shows(self._test("", "", pair[0], centre, pair[1], "")))
        if not (pair := next(shown, None)):
            self.omitted.append(f"There is no test of {what}: no selective pulse on the electron shows its flip.")
            return
        (preparation, read), step = pair, float(f"{rate:.2g}")
        reach = math.ceil(max(SELECTIVE.sweep_reach, 2 * channel.offset_spread) / step)
        reach = min(
            max(reach, SELECTIVE.sweep_points[0]), SELECTIVE.sweep_points[1], math.ceil(line.frequency / step) - 1
        )
        offsets = [step * number for number in range(-reach, reach + 1)]
        rows = {
            hertz(line.frequency + o, 8): rectangle("sweep", min(0.5, turns), o) if o else centre["180 deg"]
            for o in offsets
        }
        remedy = "The change must peak in the middle row. If not, enter the measured ENDOR frequency, and design again."
        yield self._test(f"hbac_sweep_{label}", f"a frequency sweep over {what}", preparation, rows, read, remedy)
        shares = turns * np.arange(1, SELECTIVE.nutation_points + 1) / SELECTIVE.nutation_points
        rows = {f"{360 * s:.0f} deg, {seconds(s / rate, 3)}": rectangle("nutation", s) for s in shares}
        remedy = f"The change must peak at 180 deg. If not, correct the gain of {line.isotope}, or its p90."
        yield self._test(f"hbac_nutation_{label}", f"a nutation of {what}", preparation, rows, read, remedy)
        for name, events in pulses:
            remedy = "Look at the sweep and the nutation of its line, and at the pulse's waveform."
            trial = self._test(GATE + name, f"{name} on {what}", preparation, {name: events}, read, remedy)
            if self._shows(trial):
                yield trial
            else:
                self.omitted.append(f"There is no test of {name}: it hardly flips {what}. Check its frequency.")

    def _preparations(self) -> Iterator[Events]:
        yield ()
        for site in self.electron.nuclei:
            pairs = (self.readout.selective(site, level) for level in range(self.electron.system.dims[site]))
            yield from (pair[0] for pair in pairs if pair)

    def _gate(self, name: str, what: str, gate: Step) -> Iterator[Trial]:
        """After the first preparation with which it shows, and read where it changes most."""
        readout, events = self.readout, self.realizer.events([gate])
        remedy = "Check the microwave field, the magnetic field, the resonator's Q and the couplings."
        for preparation in self._preparations():

            def change(engine: Engine, before: Events = (*readout.reset, *preparation)) -> np.ndarray:
                state = readout.prepared(engine, before)
                return engine.system.populations(engine.run(as_steps(events))(state) - state)

            read = readout.read_of_change(self.simulator.mean(change))
            trial = self._test(
                GATE + name, f"{what} alone, read selectively", preparation, {what: events}, read, remedy
            )
            if self._shows(trial):
                yield trial
                return
        self.omitted.append(f"There is no test of {what}: alone, it hardly changes any line of the electron.")

    def _controls(self) -> Iterator[Trial]:
        """A control that reads what the reference reads could not fail, and is left out."""
        readout, realizer = self.readout, self.realizer
        unit, reference = (readout.simulate(self.simulator.few(2), trial).signal for trial in readout.references())
        for control in (
            without_compression(realizer, self.simulator, self.omitted),
            overhauser(realizer, self.omitted),
        ):
            if control:
                trial = Trial(control.name, control.purpose, readout.observe, readout.carriers, read=readout.read)
                trial = realizer.trial(trial, control.sequence)
                trial = replace(trial, before=(*readout.reset, *trial.before))
                signal = readout.simulate(self.simulator.few(2), trial).signal
                if abs(readout.value(signal, unit) - readout.value(reference, unit)) >= readout.least_contrast / 2:
                    yield trial
                else:
                    self.omitted.append(f"There is no {control.name}: it would read the same as {THERMAL}.")
