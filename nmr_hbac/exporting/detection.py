"""What the readouts of an electron share: the reset between shots, the formula, and the sheet's lines on both."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.errors import InputError
from nmr_hbac.exporting.bands import Verdict, verdict_of
from nmr_hbac.exporting.electron import Electron
from nmr_hbac.exporting.events import BUILD_UP, COOLING, THERMAL, Events, Play, Trial, as_steps, span
from nmr_hbac.exporting.flips import Flips
from nmr_hbac.exporting.formula import CORRELATIONS, Formula, fitted_formula
from nmr_hbac.exporting.readout import Readout, TrialResult
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Simulator, state_after, states_by_round
from nmr_hbac.exporting.reset import Mixer
from nmr_hbac.exporting.settings import FORMULA, PULSES, RESET
from nmr_hbac.exporting.text import columns, paragraph, seconds
from nmr_hbac.physics.sample import kept_share, line_axes, member_at


class ElectronReadout(Readout):
    """The electron is observed. A subclass makes the `read` events, and says what its detector gives."""

    name: str
    """Of the value that the operator writes down, which is also its column in the data of `fit`."""
    method: str
    """For the record: "endor", "microwave", "optical", or "direct" if no pulse brings the target over."""
    description: str
    """Of the read events and of the value, for the sheet."""
    unit_trial: Trial
    """The reference that shows the electron's full signal."""
    least_contrast: float
    """In the unit of a reading. A test that changes its signal by less is left out."""
    no_signal: float
    """The value if no pulse reaches the electron."""
    always_dummy_scans, saturates, simulated_scans = True, False, RESET.simulated_scans

    def __init__(self, realizer: Realizer, simulator: Simulator) -> None:
        super().__init__(realizer, simulator)
        self.electron, self.simulator = Electron(realizer), simulator
        self.observe, self.watched = self.electron.isotope, [0]
        self.flips = Flips(self.electron)
        self.mixer = Mixer(self.electron, self.flips, simulator)
        self.block = self.mixer.reset()
        self.reset, self.resets_nuclei = self.block.events, self.block.is_designed
        self.resolution = RESET.memory * self.electron.polarization * self.resets_nuclei
        self._states: WeakKeyDictionary[Engine, dict[Events, np.ndarray]] = WeakKeyDictionary()
        self._unit = complex(math.nan)

    # What a subclass adds

    def value(self, signal: complex, unit: complex) -> float:
        """What the operator writes down, from a signal and that of the reference."""
        raise NotImplementedError

    def selective(self, site: int, level: int) -> tuple[Events, Events] | None:
        """A pulse that inverts the electron where a nucleus has this level, and read events that see the same lines."""
        raise NotImplementedError

    def read_of_change(self, change: np.ndarray) -> Events:
        """Selective read events that show this change in the populations well."""
        raise NotImplementedError

    def sense_test(self) -> Trial:
        """A pulse on the lowest line, from a carrier below it. With the wrong phase sense it finds no line."""
        raise NotImplementedError

    def equation(self) -> Iterator[str]:
        """The sheet's formula, and what else the operator needs to use it."""
        raise NotImplementedError

    # Simulation

    def after_rf(self) -> Events:
        """The wait with which microwaves may follow any RF pulse."""
        pauses = (self.job.spectrometer.pause([line.isotope], [self.observe]) for line in self.flips.lines)
        return self.electron.wait(max(pauses, default=0.0))

    def prepared(self, engine: Engine, events: Events) -> np.ndarray:
        """The state that events which begin with the reset make of a sample at rest. It is kept for other rows."""
        known, cut = self._states.setdefault(engine, {}), len(self.reset)
        if events not in known:
            start = self.prepared(engine, events[:cut]) if len(events) > cut else engine.system.start("thermal")
            known[events] = engine.run(as_steps(events[cut:] if len(events) > cut else events))(start)
        return known[events]

    def row_signals(self, simulator: Simulator, trial: Trial) -> np.ndarray:
        """The signal of each row of a test or a build-up, on a sample at rest."""

        def signals(engine: Engine) -> np.ndarray:
            rows = trial.by_row
            if trial.rounds:
                states = [self.prepared(engine, rows[0].before)]
                states += states_by_round(engine, rows[1].sequence, [row.rounds for row in rows[1:]])
            else:
                states = [engine.run(as_steps(row.after))(self.prepared(engine, row.before)) for row in rows]
            return np.array([self.signal(engine, state, trial.read) for state in states])

        return simulator.mean(signals)

    def verdict(self, simulator: Simulator, test: Trial) -> Verdict:
        signals = self.row_signals(simulator, test)
        return verdict_of(test, [self.value(signal, signals[0]) for signal in signals])

    def sensitivity(self, simulator: Simulator, read: Events) -> float:
        """The change in the value for a target as polarized as the electron, over the electron's full signal."""
        unit = self.unit_trial

        def signals(engine: Engine) -> np.ndarray:
            start = self.prepared(engine, unit.before)
            return np.array([self.signal(engine, start, unit.read), *self._probed(engine, start, read, [0])])

        full, plain, probed = simulator.mean(signals)
        return (
            (self.value(probed, full) - self.value(plain, full)) * simulator.system.scale * self.electron.polarization
        )

    def _probed(self, engine: Engine, state: np.ndarray, read: Events, spins: Iterable[int]) -> list[complex]:
        """The signal of a state, and of it with each of these spins' polarization raised by 1/scale."""
        system = engine.system
        probes = (system.diagonal_state(row / (row @ row * system.scale)) for row in system.readout[list(spins)])
        return [self.signal(engine, state + probe, read) for probe in (0, *probes)]

    def refuse_if_blind(self, remedy: str) -> None:
        if not abs(seen := self.sensitivity(self.simulator, self.read)) >= self.least_sensitivity:
            raise InputError(
                f"No readout was found that sees {self.job.molecule.target}: as polarized as the electron, it would "
                f"change the {self.name} by {abs(seen):.2g}. {remedy}"
            )

    @property
    def least_sensitivity(self) -> float:
        return FORMULA.weakest

    # The Readout's own calls

    def reference_of(self, trial: Trial) -> str:
        return trial.name if trial.is_short_test else self.unit_trial.name

    def references(self) -> list[Trial]:
        purpose = f"the reference: {'the reset of the nuclei and ' * self.resets_nuclei}the readout, with no rounds"
        return [self.unit_trial, replace(super().references()[0], purpose=purpose, before=self.reset)]

    def reading(self, signals: np.ndarray, reference: np.ndarray, observe: str) -> dict[str, float]:
        return {self.name: self.value(signals[-1], reference[-1])}

    def figures(self, result: TrialResult, *, magnitude: bool = False) -> dict[str, float]:
        return {self.name: self.value(result.signal, self._unit)}

    def calibrate(
        self, simulator: Simulator, trials: Mapping[str, Trial], results: Mapping[str, TrialResult]
    ) -> list[str]:
        """Each member's own slopes and polarizations are multiplied, so a part counts the line as the detector does."""
        cooling, reference, system = trials[COOLING], results[THERMAL], simulator.system
        self._unit, self._trials = results[self.unit_trial.name].signal, trials

        def terms(engine: Engine) -> np.ndarray:
            start = self.prepared(engine, trials[THERMAL].before)
            changes = system.polarizations(state_after(engine, cooling.sequence) - start) * system.scale
            signal, *probed = self._probed(engine, start, cooling.read, range(len(changes)))
            slopes = np.array(probed) - signal
            return np.array([slopes, slopes * changes])

        zero = self.value(reference.signal, self._unit)
        (slope, *others), shares = (
            [self.value(reference.signal + term, self._unit) - zero for term in row] for row in simulator.mean(terms)
        )
        self._crosstalk = {name: other / slope for name, other in zip(list(system.spins)[1:], others, strict=True)}
        change = self.value(results[COOLING].signal, self._unit) - zero
        parts = dict(zip(system.spins, shares, strict=True)) | {CORRELATIONS: change - sum(shares)}
        start, reached, bath = float(reference.final[0]), float(results[COOLING].final[0]), self.electron.polarization
        self.formula: Formula = fitted_formula(start, reached, zero, slope * system.scale, parts, bath)
        self._memory = (
            self.mixer.memory(self._reset_of(cooling), self.electron.nuclei, simulator.few())
            if self.resets_nuclei
            else 0.0
        )
        self._spread, self._whole = self._slope_spread(simulator, cooling), self._whole_line(simulator, results)
        return list(self._cautions(simulator, results))

    def _reset_of(self, trial: Trial) -> Events:
        return trial.before[: len(self.reset)]

    def _slope_spread(self, simulator: Simulator, cooling: Trial) -> float:
        """The most that one channel's field or offset, at the end of its spread, changes the slope by."""
        few, consoles = simulator.few(2), []
        for isotope in dict.fromkeys(i for event in cooling.read if isinstance(event, Play) for i in event.tones):
            channel = self.job.channel(isotope)
            consoles += [few.fresh({isotope: 1 - max(channel.b1_spread, PULSES.least_b1_spread)})]
            consoles += [few.shifted({isotope: channel.offset_spread})] if channel.offset_spread else []
        nominal = self.sensitivity(few, cooling.read)
        return max((abs(self.sensitivity(console, cooling.read) / nominal - 1) for console in consoles), default=0.0)

    def _whole_line(self, simulator: Simulator, results: Mapping[str, TrialResult]) -> tuple[float, float] | None:
        """What the formula gives if the wings beyond the cut add to every signal, and the mean over the whole line."""
        axes, cut = line_axes(simulator.system, whole=True), kept_share(self.electron.spins[0])
        if len(axes) != 1 or axes[0].isotope != self.observe or cut > FORMULA.whole:
            return None
        side = (1 - cut) / 2 * (np.arange(FORMULA.wing_points) + 0.5) / FORMULA.wing_points
        first = simulator.engines[0]
        wings = Simulator(
            [type(first)(first.system, member_at(axes, [q]), first.resonators) for q in (*side, *1 - side)]
        )
        names = self.unit_trial.name, THERMAL, COOLING
        pairs = [(results[name], self.simulate(wings, self._trials[name])) for name in names]
        unit, zero, cooled = (cut * inner.signal + (1 - cut) * outer.signal for inner, outer in pairs)
        read = self.formula._replace(reference=self.value(zero, unit))(self.value(cooled, unit))
        return read, float(cut * pairs[-1][0].final[0] + (1 - cut) * pairs[-1][1].final[0])

    def _cautions(self, simulator: Simulator, results: Mapping[str, TrialResult]) -> Iterator[str]:
        formula, target, bath = self.formula, self.job.molecule.target, self.electron.polarization
        reached = float(results[COOLING].final[0])
        if formula.correction != 1 and formula.target_share < FORMULA.share:
            yield (
                f"{target} makes only {formula.target_share:.0%} of the predicted change in signal. The sheet's "
                f"formula corrects for the rest, by a factor of {formula.correction:.3g}, but only if the other spins "
                "behave as predicted."
            )
        elif abs(formula.correction - 1) > 1 - FORMULA.share:
            yield (
                f"The polarization of {target} varies across the T2* line, and the readout sees mostly its middle. "
                f"The sheet's formula corrects for that, by a factor of {formula.correction:.3g}, but only if it "
                "varies as predicted."
            )
        elif abs(reached - formula.start) < FORMULA.uncooled * bath and formula.target_share < FORMULA.share:
            yield (
                f"The sequence hardly changes {target}, which makes {formula.target_share:.0%} of the predicted change "
                "in signal. Do not take the sheet's formula for a measurement of so small a polarization."
            )
        if self._memory > 2 * RESET.memory:
            yield (
                f"The reset leaves {self._memory:.0%} of what the last shot did to the nuclei. The readings include "
                "that, but predictions.csv and the formula's correction do not. A longer --recovery lessens it."
            )
        cooling = self._trials[COOLING]
        if self.reset:
            thermal = float(simulator.final(replace(cooling, before=cooling.before[len(self.reset) :]).sequence)[0])
            if abs(thermal - reached) > FORMULA.error * max(abs(thermal), FORMULA.uncooled * bath):
                yield (
                    f"Every shot starts from the reset, and not from equilibrium. So {target} reaches {reached:.4g}, "
                    f"where the sequence alone gives {thermal:.4g}. The predictions include that."
                )

    def misreading(self, cooled: float, reference: float, reached: float) -> Iterator[str]:
        """A caution if the formula, applied to the values of repeated shots, misses the predicted polarization."""
        read = self.formula._replace(reference=reference)(cooled)
        change, least = abs(reached - self.formula.start), FORMULA.misread * self.electron.polarization
        if abs(read - reached) > max(2 * FORMULA.error * change, least):
            yield (
                f"Applied to repeated shots, the sheet's formula gives {read:.3g}, where one shot from rest brings "
                f"{self.job.molecule.target} to {reached:.3g}. If that is because the shots do not forget each other, "
                "as with long-lived nuclear coherences, a longer --recovery helps."
            )

    def record(self) -> dict[str, Any]:
        formula = self.formula
        reset = {"method": self.block.method, "duration": span(self._reset_of(self._trials[COOLING]))}
        return {
            "method": self.method,
            "signal": self.name,
            "target_share": formula.target_share,
            **formula._asdict(),
            "slope_spread": self._spread,
            "crosstalk": self._crosstalk,
            "reset": reset | {"memory": self._memory if self.resets_nuclei else None},
        }

    def section(self, results: Mapping[str, TrialResult], readings: Mapping[str, list[float]]) -> Iterator[str]:
        formula, target = self.formula, self.job.molecule.target
        yield from paragraph(self.description)
        yield from self.equation()
        yield from paragraph(
            f"Divide it by {self.job.molecule.thermal[target]:.4g} for the gain over equilibrium. A field or offset at "
            f"the end of its spread changes the slope by up to {self._spread:.1%}."
            + f" The slope includes a correction by {formula.correction:.4g}, which holds for the predicted state."
            * (formula.correction != 1)
            + " The table applies the formula to the predicted signals:"
        )
        known = [(COOLING, readings[COOLING][0], results[COOLING].final[0])]
        if BUILD_UP in readings:
            rows = zip(self._trials[BUILD_UP].rows[1:], readings[BUILD_UP][1:], strict=True)
            known += [(row.label, value, results[BUILD_UP].rounds[row.rounds - 1, 0]) for row, value in rows]
        measured = formula._replace(reference=readings[THERMAL][0])
        table = ((label, *(f"{x:.4g}" for x in (value, measured(value), true))) for label, value, true in known)
        yield from ("", *columns(("after", self.name, "formula", "simulated polarization"), table), "")
        yield from paragraph(
            f"{target} makes {formula.target_share:.1%} of the change from {THERMAL} to {COOLING}, whose parts are: "
            + ", ".join(f"{name} {part:z.4f}" for name, part in formula.parts.items())
            + "."
            + "".join(
                f" The formula counts {share:z.1%} of the polarization of {name} as the target's."
                for name, share in self._crosstalk.items()
                if abs(share) >= FORMULA.negligible
            )
        )
        if self._whole:
            yield from paragraph(
                "These are means within the cut of the T2* line. If its wings add to the signals, the formula gives "
                f"about {self._whole[0]:.3g}, and the mean over the whole line is about {self._whole[1]:.3g}."
            )

    def reset_lines(self) -> Iterator[str]:
        reset, thermal = self._reset_of(self._trials[COOLING]), self.job.molecule.thermal[self.job.molecule.target]
        pulses = "RF pulses that flip one nucleus in one level of the electron"
        pulses = pulses if self.block.method == "rf" else "a microwave pulse that scrambles the nuclei"
        yield from paragraph(
            f"Every shot begins with a reset of {seconds(span(reset))}: {pulses}, in turn with refreshes of the "
            f"electron. It leaves {self._memory:.2%} of what the last shot did to the nuclei, so no shot waits for "
            f"their T1. The nuclei are then mixed, and not thermal: in {THERMAL} the target has a polarization of "
            f"{self.formula.start:.2g}, against {thermal:.2g} at equilibrium. That experiment is the zero of the "
            "signal, and no unit to divide by."
        )
