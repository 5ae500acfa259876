"""The setup sheet: what a package is, whether it is safe, what to expect, and every setting."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from nmr_hbac.console.backend import Backend
from nmr_hbac.console.events import Trial
from nmr_hbac.console.ladder import COOLING, ECHO, THERMAL, Ladder
from nmr_hbac.console.outcomes import Outcome, Repetition
from nmr_hbac.console.text import UNTRIED, columns, hertz, paragraph, percent, seconds
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.molecule import Molecule

# (1 − exp(−t/T1))/√t is largest at t = 1.256 T1, where it is 0.638/√T1.
_BEST_THERMAL_RATE = 0.638


@dataclass(frozen=True)
class Findings:
    """What the simulations of a package found. `mirrored` holds the sense tests as the wrong sense plays them."""

    ladder: Ladder
    missing: list[str]
    designed: float
    change: float
    points: int
    outcomes: Mapping[str, Outcome]
    mirrored: Mapping[str, Outcome]
    repetitions: list[Repetition]
    slowest: float
    slopes: np.ndarray | None

    def echo(self, outcome: Outcome, *, magnitude: bool = False) -> float:
        """An echo in units of the plain thermal one, along its phase."""
        unit = self.outcomes[ECHO].echo
        return math.nan if not unit else abs(outcome.echo / unit) if magnitude else (outcome.echo / unit).real


def in_thermal_units(molecule: Molecule, polarizations: np.ndarray) -> dict[str, float]:
    pairs = zip(molecule.thermal.items(), polarizations, strict=True)
    return {name: float(value / thermal) if thermal else math.nan for (name, thermal), value in pairs}


def sheet_text(backend: Backend, found: Findings, sections: Mapping[str, list[str]]) -> str:
    job = backend.job
    lines = [f"SETUP SHEET ({backend.name})", *paragraph(f"Molecule: {job.molecule}"), *paragraph(UNTRIED)]
    parts = {
        "INSTALLING": paragraph(backend.instructions),
        "POWER": _power(backend, found),
        "READ-BACK": _read_back(backend, found),
        "EXPERIMENTS, IN THE ORDER TO RUN THEM": _ladder(backend, found),
        "READOUT": _readout(backend, found),
        "REPETITION TIME": _repetition(backend, found),
    }
    for trial in found.ladder.trials:
        parts[f"EXPERIMENT {trial.name}"] = [*_heading(backend, trial), *sections[trial.name]]
    for title, part in parts.items():
        lines += ["", title, *body] if (body := list(part)) else []
    return "\n".join([*lines, ""])


def _power(backend: Backend, found: Findings) -> Iterator[str]:
    if not found.missing:
        yield from paragraph(
            "Every experiment below, with its decoupling and saturation, is within the limits of the spectrometer "
            "file. The powers are only as right as that file: check its calibration on this sample and probe."
        )
        return
    yield from paragraph(
        "NO POWERS ARE WRITTEN, and only the limits that the spectrometer file states were checked. Each pulse is "
        "given as a nutation frequency. A wrong power can destroy a probe: add these keys, and export again."
    )
    yield from (f"    {key}" for key in found.missing)


def _read_back(backend: Backend, found: Findings) -> Iterator[str]:
    molecule, reached = backend.job.molecule, found.outcomes[COOLING].table[-1, 0]
    mean = f" Both are means over {found.points} points of the T2* line, within its cut." * (found.points > 1)
    yield from paragraph(
        f"Read back and simulated, these files bring {molecule.target} to {reached:.5g}, and the sequence as designed "
        f"brings it to {found.designed:.5g}: a change of {100 * found.change:.3f} %.{mean} The time that crushers, "
        "hard pulses and padding take comes out of the waits beside them, so a wait can be shorter than designed."
    )
    if overrun := next(trial.overrun for trial in found.ladder.trials if trial.name == COOLING):
        yield from paragraph(f"The last event ends {seconds(overrun)} late, and both values are for that moment.")
    for note in backend.notes:
        yield from paragraph(note)


def _ladder(backend: Backend, found: Findings) -> Iterator[str]:
    molecule, rows = backend.job.molecule, []
    for trial in found.ladder.trials:
        cases = [(trial.name, found.outcomes[trial.name], seconds(backend.total_time(trial), 3))]
        cases += [("(if the sense is wrong)", found.mirrored[trial.name], "")] if trial.name in found.mirrored else []
        for label, outcome, time in cases:
            values = [*in_thermal_units(molecule, outcome.table[-1]).values()]
            values += [found.echo(outcome, magnitude=trial.name in found.mirrored)] if molecule.has_electron else []
            rows.append(
                (label, trial.observe, *(f"{value:.4g}" if abs(value) > 5e-4 else "0" for value in values), time)
            )
    yield from paragraph(
        "Predicted polarizations just before the readout, as multiples of each spin's thermal one, at the nominal "
        "field and after a full recovery. predictions.csv has them round by round. If a sense test gives the wrong "
        "sense's outcome, negate that channel's phase_sense and export again."
    )
    yield ""
    yield from columns(
        ("experiment", "observes", *molecule.spins, *["echo"] * molecule.has_electron, "total time"), rows
    )
    for reason in found.ladder.omitted:
        yield from paragraph(reason)


def _readout(backend: Backend, found: Findings) -> Iterator[str]:
    if found.slopes is None:
        return
    molecule = backend.job.molecule
    cooled, reference = (found.echo(found.outcomes[name]) for name in (COOLING, THERMAL))
    yield from paragraph(
        f"The target is read on a Hahn echo, after the electron has recovered, through: {found.ladder.transfer}. "
        f"{THERMAL} is its reference. At the centre of the receiver gate, in units of {ECHO} and along its phase, "
        f"the echo should be {cooled:.4g} after cooling and {reference:.4g} in the reference. Each spin's polarization "
        "before the readout adds to it as below; correlations, between spins and across the line, add the rest."
    )
    yield ""
    shares = found.slopes * found.outcomes[COOLING].table[-1]
    rows = ((name, f"{a:.4g}", f"{b:.4f}") for name, a, b in zip(molecule.spins, found.slopes, shares, strict=True))
    yield from columns(("spin", "echo per unit of polarization", "its share after cooling"), rows)


def _repetition(backend: Backend, found: Findings) -> Iterator[str]:
    chosen, molecule = found.repetitions[0], backend.job.molecule

    def rate(row: Repetition) -> float:
        return row.cooled / math.sqrt(row.scan_time)

    yield from paragraph(
        f"The recovery is {seconds(chosen.recovery)}, and the slowest relaxation takes {seconds(found.slowest)}. In "
        f"repeated scans, {molecule.target} then reaches {percent(chosen.cooled)} of the predicted polarization, and "
        f"the reference {percent(chosen.thermal)} of its full signal. --recovery chooses another."
    )
    if endless := [name for name, spin in molecule.spins.items() if math.inf == spin.T1]:
        yield from paragraph(
            f"The molecule gives {', '.join(endless)} no finite T1, so the true recovery may differ. Measure it."
        )
    yield ""
    rows = [
        (
            seconds(row.recovery) + " (chosen)" * (row is chosen),
            *(seconds(row.scan_time), percent(row.cooled), percent(row.thermal)),
            f"{rate(row) / rate(chosen):.2f}" if abs(chosen.cooled) > 0 else "",
        )
        for row in sorted(found.repetitions)
    ]
    yield from columns(("recovery", "one scan", "cooled", "reference", "signal-to-noise in equal time"), rows)
    if abs(chosen.cooled) > 0 and not molecule.has_electron and (t1 := molecule.spins[molecule.target].T1) < math.inf:
        gain = in_thermal_units(molecule, found.outcomes[COOLING].table[-1])[molecule.target]
        ratio = abs(gain * rate(chosen)) * math.sqrt(t1) / _BEST_THERMAL_RATE
        yield ""
        yield from paragraph(
            f"In equal time, the chosen scans give {ratio:.3g} times the signal-to-noise of plain 90° pulses on the "
            "thermal target at their best repetition time, 1.26 T1."
        )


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
