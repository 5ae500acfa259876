"""One pulse for one gate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nmr_hbac.control.grape import Problem, race
from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.objectives import FullGate, Objective, permutation_transfer, state_transfer
from nmr_hbac.control.search import Task, polish
from nmr_hbac.control.shaping import Shaping
from nmr_hbac.control.training import Training
from nmr_hbac.dynamics.ensemble import extreme_members
from nmr_hbac.dynamics.fields import fields, unitary
from nmr_hbac.errors import InputError, suggest, warn
from nmr_hbac.formats.folders import output_folder
from nmr_hbac.formats.inputs import guarding_inputs
from nmr_hbac.formats.molecule_file import (
    MoleculeSource,
    SpectrometerSource,
    as_molecule,
    molecule_text,
    spectrometer_for,
    spectrometer_text,
)
from nmr_hbac.formats.output import json_text, write_file
from nmr_hbac.formats.results import PULSE
from nmr_hbac.formats.sequence_file import SequenceSource, first_pulse, load_sequence, write_sequence
from nmr_hbac.formats.steps import StepReader
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import FORMAT_VERSION
from nmr_hbac.model.sequence import Gate, Pulse, Sequence, describe
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import TIME
from nmr_hbac.physics.assembly import centred_system, spin_system
from nmr_hbac.physics.gate_times import GateTimes, involved_sites
from nmr_hbac.physics.sample import NOMINAL, Member, line_axes, spread_axes
from nmr_hbac.physics.symmetry import told_apart
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.runtime.progress import Progress
from nmr_hbac.runtime.threads import parallel_map

OBJECTIVES = ("populations", "state", "gate")
MAX_STARTS = 1000
_GOOD = 0.99
_LONGEST = 200
# Vector operations that a run may take when no iterations are stated: a few minutes.
_DEFAULT_WORK = 1e12


@dataclass(frozen=True, eq=False, repr=False)
class PulseDesign:
    """Fidelities are those of the written files, by exact propagation without relaxation."""

    sequence: Sequence
    fidelity: float
    """The mean probability that a basis state lands where the gate sends it, at nominal field."""
    worst: float
    """The same at the worst point of the spectrometer's spreads."""
    score: float
    """One minus the chosen objective's loss, at nominal field."""
    evaluations: int
    stopped: str

    @property
    def pulse(self) -> Pulse:
        return self.sequence.pulses[0]

    def to_dict(self) -> dict[str, Any]:
        figures = {key: getattr(self, key) for key in ("fidelity", "worst", "score", "evaluations", "stopped")}
        shapes = self.pulse.shapes
        return figures | {
            "duration": self.pulse.duration,
            "slices": len(next(iter(shapes.values())).waveform),
            "peaks": {isotope: drive.peak for isotope, drive in shapes.items()},
        }

    def __repr__(self) -> str:
        return f"{describe(self.pulse)}: fidelity {self.fidelity:.5f}, at worst {self.worst:.5f} ({self.stopped})"


def parse_gate(text: str, molecule: Molecule) -> Gate:
    """`swap:A,B`, `compress:A,B,C`, `two_sort` or `permute:0,1,...`."""
    kind, _, names = text.partition(":")
    gates = ("swap", "compress", "two_sort", "permute")
    if (kind := kind.strip().lower().replace("-", "_")) not in gates:
        raise InputError(f'gate is "{text}", which is not known. {suggest(kind, gates)} Write it as in swap:C2,H.')
    value = True if kind == "two_sort" and not names else [name.strip() for name in names.split(",")]
    gate = StepReader(molecule, Path()).read({kind: value}, "gate")
    assert isinstance(gate, Gate)
    return gate


def channels_for(system: SpinSystem, spectrometer: Spectrometer, gate: Gate) -> list[str]:
    """The channels that a pulse for this gate plays on. A gate that no pulse can do is refused."""
    molecule, order = system.molecule, gate.permutation(system)
    if names := told_apart(molecule, order):
        raise InputError(
            f"the gate {describe(gate)} tells apart the equivalent spins {', '.join(names)}, which no pulse can do. "
            "Choose a gate that treats them alike."
        )
    sites, times = involved_sites(molecule, order), GateTimes(system, spectrometer)
    if not sites:
        raise InputError(f"the gate {describe(gate)} changes nothing. Leave it out.")
    if times.time(sites) == math.inf:
        raise InputError(
            f"the gate {describe(gate)} joins spins that no usable coupling joins. Add the couplings or, for nuclei "
            "with no pseudo-secular term B, an RF channel for ENDOR."
        )
    return times.driven_isotopes(times.with_routes(sites))


def _objective(kind: str, systems: list[SpinSystem], order: np.ndarray) -> Objective:
    system, order = systems[0], systems[0].whole_order(order)
    bases = np.array([own.basis for own in (systems if len(set(systems)) > 1 else systems[:1])])
    if kind == "populations":
        return permutation_transfer(bases, order)
    if kind == "gate":
        return FullGate(bases @ bases.swapaxes(1, 2)[:, order])
    thermal = system.start_populations("thermal")
    return state_transfer(*((system.basis * p) @ system.basis.T for p in (thermal, thermal[order])))


@guarding_inputs()
def design_pulse(
    molecule: MoleculeSource,
    gate: Gate | str,
    duration: float | str,
    out: str | Path,
    *,
    spectrometer: SpectrometerSource | None = None,
    objective: str = "populations",
    slices: int | None = None,
    iterations: int | None = None,
    starts: int = 4,
    seed: int = 0,
    goal: float = 0.9999,
    earlier: Pulse | SequenceSource | None = None,
    force: bool = False,
    progress: Callable[[str, float], None] | None = None,
    report: Callable[[PulseDesign, Path], object] | None = None,
) -> PulseDesign:
    """Find a pulse of this `duration` for a gate, robust over the spectrometer's spreads, and write it to `out`.

    The `objective` is "populations" (each basis state's), "state" (the thermal state's image) or "gate" (with phases).
    The run ends when the mean score reaches `goal`, or after `iterations`. Ctrl-C keeps the best pulse so far.
    `earlier` is a pulse to start from, or a sequence whose first pulse is. `report` is called with the result and the
    folder before the folder appears.
    """
    molecule, duration = as_molecule(molecule), TIME.argument("duration", duration)
    earlier = earlier if earlier is None or isinstance(earlier, Pulse) else first_pulse(earlier, molecule)
    if objective not in OBJECTIVES:
        raise InputError(f'objective is "{objective}", which is not known. {suggest(objective, OBJECTIVES)}')
    rules = {
        "duration": (0 < duration < 1e4, "above zero and below 10000 s"),
        "iterations": (iterations is None or iterations >= 1, "1 or more"),
        "starts": (1 <= starts <= MAX_STARTS, f"from 1 to {MAX_STARTS}"),
        "seed": (seed >= 0, "0 or more"),
        "goal": (0 < goal <= 1, "above 0 and at most 1"),
    }
    if problems := [f"{key} must be {rule}. Correct it." for key, (holds, rule) in rules.items() if not holds]:
        raise InputError(*problems)
    molecule.check_size()
    gate = parse_gate(gate, molecule) if isinstance(gate, str) else gate
    spectrometer = spectrometer_for(molecule, spectrometer)
    system = centred_system(molecule)
    isotopes, order = channels_for(system, spectrometer, gate), gate.permutation(molecule)
    usual = GateTimes(system, spectrometer).time(involved_sites(molecule, order))
    if duration > _LONGEST * usual:
        raise InputError(
            f"duration is {TIME.format(duration, 4)}, over {_LONGEST} times the {TIME.format(usual, 2)} that the "
            "couplings suggest for this gate. Check the unit."
        )
    shaping = Shaping(system, spectrometer, isotopes, duration, slices)
    spreads = spread_axes(system, spectrometer, isotopes)

    def aim(members: Training) -> Objective:
        return _objective(objective, members.systems, order)

    task, tally = Task(shaping, line_axes(molecule) + spreads, aim), Progress(progress)
    points = [shaping.continue_from(earlier)] if earlier else [task.start(seed, number) for number in range(starts)]
    with output_folder(Path(out), PULSE, force=force) as folder:
        point, stopped = _optimize(task, points, iterations, 1 - goal, tally, robust_start=earlier is not None)
        name = describe(gate) if len(describe(gate)) < 30 else "permute"
        write_sequence(
            Sequence(round=(shaping.pulse(point, name),), resonators=shaping.resonators), folder / "sequence.toml"
        )
        write_file(folder / "molecule.toml", molecule_text(molecule))
        write_file(folder / "spectrometer.toml", spectrometer_text(spectrometer.completed(molecule)))
        written = load_sequence(folder / "sequence.toml", molecule)
        system = spin_system(molecule, written.carriers(molecule))
        played = fields(system, written.pulses[0], written.resonators)

        def scores(member: Member) -> list[float]:
            own = member.system(system)
            propagator = unitary(own, played, member)
            aims = (_objective(kind, [own], order) for kind in ("populations", objective))
            return [1 - float(aim.score(aim.start @ propagator.T)[0][0]) for aim in aims]

        (fidelity, score), *others = parallel_map(
            scores, [NOMINAL, *extreme_members(spreads, 24 if system.size <= 32 else 4)]
        )
        result = PulseDesign(
            written, fidelity, min([fidelity, *(other[0] for other in others)]), score, tally.evaluations, stopped
        )
        write_file(folder / "result.json", json_text({"format": FORMAT_VERSION} | result.to_dict()))
        if report:
            report(result, folder)
    if score < _GOOD:
        warn(
            f"the pulse scores only {score:.3f}. The couplings suggest about {TIME.format(usual, 2)} or more for "
            "this gate; try a longer duration, more iterations or more starts."
        )
    return result


def _optimize(
    task: Task, points: list[np.ndarray], iterations: int | None, enough: float, tally: Progress, *, robust_start: bool
) -> tuple[np.ndarray, str]:
    runs = [Minimizer(point) for point in points]
    try:
        with tally.running():
            total = iterations or int(np.clip(_DEFAULT_WORK / task.problem(1.0).work / 2, 100, 2000))
            if not robust_start:
                tally.report(f"nominal system: {len(runs)} starts", 0.0)
                share = min(total // 3, 300) if task.axes else total if len(runs) == 1 else total // 2
                racing = [(task.problem(0.0, tally), run) for run in runs]
                runs = [race(racing, min(share, 300), max(enough, 2e-3 * bool(task.axes)))]
            used, problem = runs[0].iterations, None
            for width in task.widths[-1:] if robust_start else task.widths:
                runs = [Minimizer(runs[0].point)] if task.axes else runs
                problem = task.problem(width, tally, problem.repeat if problem else 1)
                share = total - used if width == task.widths[-1] else total // (2 * len(task.widths))
                used += _run_stage(problem, runs[0], share, enough, lambda done: (used + done) / total)  # noqa: B023
    except KeyboardInterrupt:
        return min(runs, key=lambda run: run.value).point, "interrupted"
    assert problem is not None
    reasons = {"goal reached": problem.loss(runs[0].point) <= enough, "iterations used up": used >= total}
    return runs[0].point, next((reason for reason, holds in reasons.items() if holds), "no further progress")


def _run_stage(
    problem: Problem, run: Minimizer, iterations: int, enough: float, fraction: Callable[[int], float]
) -> int:
    first = run.iterations

    def report(loss: float) -> None:
        problem.progress.report(f"{len(problem.weights)} members: loss {loss:.2e}", fraction(run.iterations - first))

    polish(problem, run, iterations, enough=enough, report=report)
    return run.iterations - first
