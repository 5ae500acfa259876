"""The setup sheet: what a package is, whether it is safe, what to expect, and every setting."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from nmr_hbac.exporting.backend import Backend
from nmr_hbac.exporting.coverage import Coverage
from nmr_hbac.exporting.events import Trial
from nmr_hbac.exporting.findings import Findings, in_thermal_units
from nmr_hbac.exporting.ladder import BUILD_UP, COOLING, ECHO, THERMAL
from nmr_hbac.exporting.readback import Comparison
from nmr_hbac.exporting.recovery import MOST_SCANS, Repetition
from nmr_hbac.exporting.text import UNTRIED, columns, hertz, paragraph, percent, seconds
from nmr_hbac.model.isotopes import ELECTRON

# (1 − exp(−t/T1))/√t is largest at t = 1.256 T1, where it is 0.638/√T1.
_BEST_THERMAL_RATE = 0.638


@dataclass(frozen=True)
class Sheet:
    """What goes on the sheet. Each private method gives the lines of one section."""

    backend: Backend
    found: Findings
    counted: Coverage
    comparison: Comparison
    cautions: list[str]

    def text(self, settings: Mapping[str, list[str]]) -> str:
        """The whole sheet, with the format's own lines for each experiment."""
        backend = self.backend
        lines = [f"SETUP SHEET ({backend.name})", *paragraph(f"Molecule: {backend.job.molecule}"), *paragraph(UNTRIED)]
        parts = {
            "CAUTIONS": [line for caution in self.cautions for line in paragraph(f"- {caution}")],
            "INSTALLING": paragraph(backend.instructions),
            "POWER": self._power(),
            "READ-BACK": self._read_back(),
            "EXPERIMENTS, IN THE ORDER TO RUN THEM": self._ladder(),
            "READOUT": self._readout(),
            "WHAT THE CONSOLE WILL READ": self._readings(),
            "REPETITION TIME": self._repetition(),
        }
        for trial in self.found.ladder.trials:
            parts[f"EXPERIMENT {trial.name}"] = [*_heading(backend, trial), *settings[trial.name]]
        for title, part in parts.items():
            lines += ["", title, *body] if (body := list(part)) else []
        return "\n".join([*lines, ""])

    def _power(self) -> Iterator[str]:
        counted = self.counted
        if not counted.transmits:
            yield from paragraph(
                "These files are for a simulation. They hold no powers, and say nothing about what a probe can take."
                + " An export for a console would also need these keys." * bool(counted.missing)
            )
            yield from (f"    {key}" for key in counted.missing)
            return
        if counted.missing:
            yield from paragraph(
                "NO POWERS ARE WRITTEN, and the check of the limits is INCOMPLETE. Each pulse is given as a nutation "
                "frequency. A wrong power can destroy a probe: add these keys, and export again."
            )
            yield from (f"    {key}" for key in counted.missing)
        elif counted.uncounted:
            yield from paragraph(
                "The check of the limits is INCOMPLETE: it left out what the cautions above name as not counted."
            )
        else:
            events = [event for trial in self.found.ladder.trials for event in trial.events]
            kinds = ["decoupling"] * any(getattr(event, "decoupling", None) for event in events)
            kinds += ["saturation"] * any(getattr(event, "kind", "") == "cw" for event in events)
            counting = f", with its {' and '.join(kinds)}," * bool(kinds)
            yield from paragraph(f"Every experiment below{counting} is within the limits of the spectrometer file.")
        for isotope, limits in counted.limits.items():
            yield from paragraph(f"The RF on {isotope} was held against: {', '.join(limits) or 'nothing'}.")
        yield from paragraph(
            "Hard pulses on nuclei play at the field of p90, not at max_rf. Never counted: the sum over channels, the "
            "heating of the sample, and the gradient coil. The check is only as right as the spectrometer file: "
            "confirm its calibration on this sample and probe. It holds for the times and counts on this sheet alone."
        )

    def _read_back(self) -> Iterator[str]:
        found, molecule, cooling = self.found, self.found.molecule, self.found.trial(COOLING)
        mean = f" Both are means over {found.points} points of the T2* line, within its cut." * (found.points > 1)
        yield from paragraph(
            f"Read back and simulated, these files bring {molecule.target} to "
            f"{found.outcomes[COOLING].table[-1, 0]:.5g}, and the sequence as designed brings it to "
            f"{self.comparison.designed:.5g}: a change of {100 * self.comparison.change:.3f} %.{mean} The time that "
            "crushers, hard pulses and padding take comes out of the waits beside them, so a wait can be shorter than "
            "designed."
        )
        if cooling.overrun:
            yield from paragraph(
                f"The last event ends {seconds(cooling.overrun)} late, and both values are for that moment."
            )
        if composites := [play for play in cooling.plays if play.composite]:
            job, names = self.backend.job, ", ".join(f"{play.name} ({seconds(play.length)})" for play in composites)
            lengths = (
                f"{seconds(0.25 / job.hard_field(isotope))} on {isotope}"
                + " (assumed)" * (not job.channel(isotope).p90)
                for isotope in dict.fromkeys(isotope for play in composites for isotope in play.tones)
            )
            yield from paragraph(
                f"Rectangles would miss lines far from the carrier, so these hard pulses are composite: {names}. They "
                f"are made for this molecule's lines, these carriers and 90° pulses of {', '.join(lengths)}. Set the "
                "powers that give those lengths, or state your own p90 and export again."
            )
        if self.comparison.off_field:
            low, high = self.comparison.off_field
            yield from paragraph(
                f"With every field at the low end of its b1_spread, the files bring {molecule.target} to {low:.4g}; "
                f"at the high end, to {high:.4g}."
            )
        for note in self.backend.notes:
            yield from paragraph(note)

    def _ladder(self) -> Iterator[str]:
        found, molecule, rows = self.found, self.found.molecule, []
        for trial in found.ladder.trials:
            times = seconds(trial.recovery), seconds(self.backend.total_time(trial), 3)
            cases, sensed = [(trial.name, found.outcomes[trial.name], times)], trial.name in found.mirrored
            cases += [("(if the sense is wrong)", found.mirrored[trial.name], ("", ""))] if sensed else []
            for label, outcome, shown in cases:
                values = [*in_thermal_units(molecule, outcome.table[-1]).values()]
                values += [found.echo(outcome.echo, magnitude=sensed)] if molecule.has_electron else []
                rows.append((label, trial.observe, *map(_figure, values), *shown))
        yield from paragraph(
            "Predicted polarizations just before the readout, as multiples of each spin's thermal one, at the nominal "
            "field and after a full recovery. predictions.csv has them round by round. If a sense test gives the wrong "
            "sense's outcome, negate that channel's phase_sense and export again."
        )
        yield ""
        header = "experiment", "observes", *molecule.spins, *["echo"] * molecule.has_electron, "recovery", "total time"
        yield from columns(header, rows)
        for reason in found.ladder.omitted:
            yield from paragraph(reason)

    def _readout(self) -> Iterator[str]:
        found, molecule = self.found, self.found.molecule
        if found.slopes is None:
            return
        cooled, reference = (found.echo(found.outcomes[name].echo) for name in (COOLING, THERMAL))
        yield from paragraph(
            f"The target is read on a Hahn echo, after the electron has recovered, through: {found.ladder.transfer}. "
            f"{THERMAL} is its reference. At the centre of the receiver gate, in units of {ECHO} and along its phase, "
            f"the echo of a sample at rest should be {cooled:.4g} after cooling and {reference:.4g} in the reference. "
            "Each spin's polarization before the readout adds to it as below; correlations, between spins and across "
            "the line, add the rest."
        )
        yield ""
        shares = found.slopes * found.outcomes[COOLING].table[-1]
        rows = ((name, f"{a:.4g}", f"{b:.4f}") for name, a, b in zip(molecule.spins, found.slopes, shares, strict=True))
        yield from columns(("spin", "echo per unit of polarization", "its share after cooling"), rows)

    def _readings(self) -> Iterator[str]:
        found, cooling = self.found, self.found.trial(COOLING)
        what = f"each line's integral over its integral in {THERMAL}"
        what = "the echo, in units of the plain echo of a sample at rest" if found.molecule.has_electron else what
        first = f" the first {MOST_SCANS:,} of" * (cooling.scans > MOST_SCANS)
        yield from paragraph(
            f"Scan for scan, at one receiver gain: {what}. It is the mean of{first} the recorded scans, with the "
            "recoveries above, if each experiment starts on a sample at rest."
            + " With no dummy scans, the first scan depends on what ran before it."
            * (not cooling.dummy_scans)
        )
        yield ""
        rows = [
            (name + f", row {row + 1}" * (name == BUILD_UP), *map(_figure, found.reading(name, row).values()))
            for name, scans in found.scans.items()
            for row in range(len(scans))
        ]
        yield from columns(("experiment", *found.reading(COOLING)), rows)
        if 0 < len(found.scans.get(BUILD_UP, ())) < cooling.rounds:
            yield from paragraph("The later rows of the build-up were not simulated scan by scan.")

    def _repetition(self) -> Iterator[str]:
        found, molecule, chosen = self.found, self.found.molecule, self.found.repetitions[0]

        def rate(row: Repetition) -> float:
            return row.cooled / math.sqrt(row.scan_time)

        yield from paragraph(
            f"The slowest relaxation takes {seconds(found.rest.slowest)}. The cooling and its controls recover for "
            f"{seconds(chosen.recovery)}, and --recovery chooses another time. In a long run of scans, "
            f"{molecule.target} then reaches {percent(chosen.cooled)} of the predicted polarization. The reference and "
            f"the tests of single pulses recover for {seconds(found.rest.recovery)}, which --recovery never shortens. "
            f"In a long run the reference gives {percent(chosen.thermal)} of its full signal."
        )
        if endless := [name for name, spin in molecule.spins.items() if math.inf == spin.T1]:
            yield from paragraph(
                f"The molecule gives {', '.join(endless)} no finite T1, so the true recovery may differ. Measure it."
            )
        yield ""
        usable = abs(chosen.cooled) > 1e-3
        rows = [
            (
                seconds(row.recovery) + " (chosen)" * (row is chosen),
                *(seconds(row.scan_time), percent(row.cooled)),
                f"{rate(row) / rate(chosen):.2f}" if usable else "",
            )
            for row in sorted(found.repetitions)
        ]
        yield from columns(("recovery", "one scan", "cooled", "signal-to-noise in equal time"), rows)
        if usable and not molecule.has_electron and (t1 := molecule.spins[molecule.target].T1) < math.inf:
            gain = in_thermal_units(molecule, found.outcomes[COOLING].table[-1])[molecule.target]
            ratio = abs(gain * rate(chosen)) * math.sqrt(t1) / _BEST_THERMAL_RATE
            yield ""
            yield from paragraph(
                f"In equal time, the chosen scans give {ratio:.3g} times the signal-to-noise of plain 90° pulses on "
                "the thermal target at their best repetition time, 1.26 T1."
            )


def _figure(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:.4g}" if abs(value) > 5e-4 else "0"


def _heading(backend: Backend, trial: Trial) -> Iterator[str]:
    molecule = backend.job.molecule
    yield from paragraph(
        f"This is {trial.purpose}. Recovery {seconds(trial.recovery)}, {trial.rounds} rounds, {trial.scans} scans and "
        f"{trial.dummy_scans} dummy scans. Total time {seconds(backend.total_time(trial))}."
    )
    for isotope in (isotope for isotope in trial.isotopes if isotope not in molecule.laboratory_isotopes):
        name = next(name for name, spin in molecule.spins.items() if spin.isotope == isotope)
        offset = trial.carriers[isotope] - molecule.shift(name)
        absolute = hertz(molecule.reference(isotope) + trial.carriers[isotope], 10)
        place = f"{absolute} at the molecule's field" + "; or move the field instead" * (isotope == ELECTRON)
        yield from paragraph(
            f"Carrier of {isotope}: {round(offset, 2) + 0.0:+.2f} Hz from the centre of the lines of {name} "
            f"(+ is higher in frequency), {place}."
        )
    yield ""
