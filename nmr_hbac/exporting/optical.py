"""The readout of an NV centre: the laser, a pulse selective on the target, and the laser with a counter."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.errors import InputError
from nmr_hbac.exporting.detection import ElectronReadout
from nmr_hbac.exporting.events import COOLING, DARK, SENSE, THERMAL, Count, CounterGate, Events, Trial, as_steps
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.settings import FORMULA, OPTICAL, SELECTIVE
from nmr_hbac.exporting.text import hertz, paragraph, seconds
from nmr_hbac.exporting.transfers import selective_inversion, turn_of_all_lines
from nmr_hbac.model.steps import Repolarize


def is_optical(job: Job) -> bool:
    """Whether the electron is one centre that light resets: of spin 1, or on a spectrometer that states its optics."""
    spin, *others = (job.molecule.spins[name] for name in job.molecule.with_isotope(*job.microwaves))
    lit = not others and spin.pump is not None and spin.pump.method == "optical"
    return lit and (spin.total_spin == 1 or job.spectrometer.optics != type(job.spectrometer.optics)())


class OpticalReadout(ElectronReadout):
    """A signal holds the two gates' brightness, over that of the level which light fills.

    The signal gate's is the real part, and the reference gate's the imaginary one, so that a mean keeps both.
    """

    name = "counts"
    meaning = "the counts in the signal gate over those in the reference gate"
    no_decoupling, no_signal = "the readout is optical", 1.0

    def __init__(self, realizer: Realizer, simulator: Simulator) -> None:
        super().__init__(realizer, simulator)
        electron, self.optics = self.electron, self.job.spectrometer.optics
        self._dark = electron.populations < electron.populations.max()
        self._count, self._inversions = self._laser(), dict[tuple[int, int], Events]()
        self.least_contrast = SELECTIVE.optical_contrast * self.optics.contrast
        purpose = "the contrast: the laser, a 180° pulse on all lines, and the count"
        read = electron.spaced(turn_of_all_lines(electron, 180, "invert"), self._count)
        self.unit_trial = Trial(
            DARK, purpose, self.observe, self.carriers, electron.refresh, read=read, kind="reference"
        )
        self.method, self.read, transfer = "direct", self._count, "The target is the electron itself."
        if 0 not in electron.sites:
            self.method = "optical"
            self.read = electron.spaced(electron.refresh, self._inversion(0, 0), self._count)
            transfer = (
                f"The laser resets the electron, and a pulse flips it by the state of {self.job.molecule.target}."
            )
        self.description = (
            f"{transfer} A laser pulse is then counted in two gates of {seconds(self.optics.window)}: the signal at "
            "its start, and the reference at its end. Add each up over all shots. Write their ratio down as `counts`."
        )
        self.refuse_if_blind("Its hyperfine coupling must split the electron's line by more than the line's width.")
        slope = self.sensitivity(simulator, self.read) / electron.polarization
        self.scans = self.shots(abs(slope) * OPTICAL.error)

    def _laser(self) -> Events:
        optics, duration = self.optics, Repolarize().time(self.job.system)
        if 2 * optics.window > duration * (1 + 1e-9):
            raise InputError(
                f"optics.window is {seconds(optics.window)}, but the signal and reference gates must both fit into the "
                f"pump's duration of {seconds(duration)}. Shorten the window, or lengthen the pump."
            )
        starts = {"signal": 0.0, "reference": duration - optics.window}
        return (Count(duration, (), gates=tuple(CounterGate(*gate, optics.window) for gate in starts.items())),)

    def _inversion(self, site: int, level: int) -> Events:
        """Flips the electron where a nucleus has this level. Nothing if the nucleus does not split its line."""
        electron = self.electron
        if (key := (site, level)) not in self._inversions:
            gaps = (gap for line in electron.lines for gap in electron.gaps(line, [site]))
            gap = min((gap for gap in gaps if gap > electron.resolution), default=0.0)
            name, flipped = f"select{site + 1}_{level}", electron.system.digits[site] == level
            self._inversions[key] = self.realizer.events(
                [selective_inversion(electron, flipped, gap, name)] if gap else []
            )
        return self._inversions[key]

    @property
    def least_sensitivity(self) -> float:
        return FORMULA.weakest * self.optics.contrast

    def shots(self, error: float) -> int:
        """How many shots of each of two experiments give the difference of their `counts` this standard error."""
        needed = 4 / (self.optics.count_rate * self.optics.window * error**2)
        step = 8 * 10 ** max(math.floor(math.log10(needed)) - 2, 0)
        return math.ceil(needed / step) * step

    def scans_for(self, test: Trial) -> int:
        """A test with rows gets the shots that its own contrast needs."""
        if not test.rows:
            return self.scans if test.rounds else self.shots(self.optics.contrast / 2 / OPTICAL.test_sigmas)
        return self.shots(self.verdict(self.simulator.few(2), test).contrast / OPTICAL.test_sigmas)

    def selective(self, site: int, level: int) -> tuple[Events, Events] | None:
        """The two levels of a spin 1/2 share one pulse."""
        pulse = self._inversion(site, level if self.job.system.dims[site] > 2 else 0)
        return (pulse, self.electron.spaced(self.after_rf(), self._gate_pause, pulse, self._count)) if pulse else None

    @property
    def _gate_pause(self) -> Events:
        return self.electron.wait(2 * (self.electron.channel.gate_lead or 0.0))

    def read_of_change(self, change: np.ndarray) -> Events:
        system = self.job.system

        def seen(choice: tuple[int, int]) -> float:
            return round(abs(float(change @ (self._dark ^ (system.digits[choice[0]] == choice[1])))), 2)

        choices = [(site, level) for site in self.electron.nuclei for level in range(system.dims[site])]
        pairs = (self.selective(*choice) for choice in sorted(choices, key=seen, reverse=True))
        return next((pair[1] for pair in pairs if pair), self._count)

    def sense_test(self) -> Trial:
        electron, isotope = self.electron, self.observe
        lowest = min(electron.lines, key=lambda line: line.offset)
        line = lowest._replace(offset=2 * self.job.hard_field(isotope))
        moved = self.carriers | {isotope: self.carriers[isotope] + lowest.offset - line.offset}
        read = electron.play("sense", electron.tone(line, electron.rate(line), 180)), *self._count
        purpose = f"the phase sense of the microwaves: an inversion of the lowest line, {hertz(line.offset)} higher"
        return Trial(SENSE + isotope, purpose, isotope, moved, self.reset, read=read)

    def signal(self, engine: Engine, state: np.ndarray, read: Events) -> complex:
        system = engine.system

        def brightness(scaled: np.ndarray) -> float:
            populations = 1 / system.size + (system.populations(scaled) - 1 / system.size) / system.scale
            return 1 - self.optics.contrast * float(populations[self._dark].sum())

        state = engine.run(as_steps(read[:-1]))(state)
        return complex(brightness(state), brightness(engine.run(read[-1].steps)(state)))

    def value(self, signal: complex, unit: complex) -> float:
        return float(signal.real / signal.imag)

    def _figures(self) -> tuple[float, int]:
        """The predicted change in `counts`, and the shots that show it at the usual signal-to-noise."""
        change = sum(self.formula.parts.values())
        return change, self.shots(max(abs(change), 1e-6) / OPTICAL.sigmas)

    def record(self) -> dict[str, Any]:
        change, shots = self._figures()
        return super().record() | {"contrast": abs(change), "shots": shots}

    def equation(self) -> Iterator[str]:
        formula, optics, cooling = self.formula, self.optics, self._trials[COOLING]
        dip, (change, shots) = 1 - self.value(self._unit, self._unit), self._figures()
        error = math.sqrt(4 / (optics.count_rate * optics.window * cooling.scans)) / abs(formula.slope)
        assumed = [key for key in type(optics).model_fields if key not in optics.model_fields_set]
        yield ""
        yield (
            f"    polarization = {formula.start:z.3g} + (counts - counts of {THERMAL}) / (1 - counts of {DARK}) / "
            f"({formula.slope / dip:.5g})"
        )
        yield ""
        yield from paragraph(
            f"The cooling should change the counts by {change:+.4f}: a contrast of {abs(change):.1%}, where {DARK} has "
            f"{dip:.1%}. With {optics.count_rate * optics.window:.3g} photons in a gate, {shots:,} shots each of "
            f"{COOLING} and {THERMAL} show that with a signal-to-noise of {OPTICAL.sigmas:g}. The {cooling.scans:,} "
            f"that are set give the polarization a standard error of {error:.2g}."
            + f" Assumed: optics.{', optics.'.join(assumed)}."
            * bool(assumed)
        )
        yield from paragraph(
            f"The formula holds for any contrast of the optics. It gives the absolute polarization of "
            f"{self.job.molecule.target}, just before the readout."
        )
