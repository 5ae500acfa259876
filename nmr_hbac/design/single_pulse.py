"""One pulse for one gate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.objectives import FullGate, Objective, Transfer, permutation_transfer, state_transfer
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.resolution import COARSEST
from nmr_hbac.control.search import PulseSpec, polish, race_starts
from nmr_hbac.design.drafts import write_inputs
from nmr_hbac.design.pulse_problem import channels_for
from nmr_hbac.dynamics.ensemble import extreme_members
from nmr_hbac.dynamics.fields import fields, unitary
from nmr_hbac.errors import InputError, suggest, warn
from nmr_hbac.formats.folders import output_folder
from nmr_hbac.formats.inputs import guarding_inputs
from nmr_hbac.formats.molecule_file import MoleculeSource, SpectrometerSource, as_molecule, spectrometer_for
from nmr_hbac.formats.output import json_text, write_file
from nmr_hbac.formats.results import PULSE
from nmr_hbac.formats.sequence_file import SequenceSource, first_pulse, load_sequence, write_sequence
from nmr_hbac.formats.steps import StepReader
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import FORMAT_VERSION
from nmr_hbac.model.sequence import Gate, Pulse, Sequence, describe
from nmr_hbac.model.units import TIME
from nmr_hbac.physics.assembly import centred_system, spin_system
from nmr_hbac.physics.gate_times import GateTimes, involved_sites
from nmr_hbac.physics.operators import adjoint
from nmr_hbac.physics.permutations import SignedOrder
from nmr_hbac.physics.sample import NOMINAL, Member, line_axes, spread_axes
from nmr_hbac.physics.space import Space
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.runtime.jobs import map_jobs
from nmr_hbac.runtime.progress import Progress, ProgressCallback

OBJECTIVES = ("populations", "state", "gate")
MAX_STARTS = 1000
# A lower score gets a warning.
_GOOD = 0.99
# A duration of more times what the couplings suggest is taken for a wrong unit.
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


def _objective(kind: str, gate: Gate, systems: list[SpinSystem]) -> Objective:
    """On each of these systems. Whatever their space, it has the value that it has on product states."""
    system, moves = systems[0], systems[0].level_order(gate)
    bases = np.array([own.basis for own in (systems if len(set(systems)) > 1 else systems[:1])])
    if kind == "populations" and system.groups:
        return _product_state_transfer(system.space, moves)
    if kind == "populations":
        return permutation_transfer(bases, moves.order)
    if kind == "gate":
        weights = system.space.copies * system.size / system.dimension
        return FullGate(bases @ (moves.signs[:, None] * adjoint(bases)[:, moves.order]) * weights)
    excess, each = system.thermal_excess, system.thermal_excess / system.space.copies
    return state_transfer(bases, excess, each[moves.order], excess @ each)


def _product_state_transfer(space: Space, moves: SignedOrder) -> Transfer:
    """A product state has a part in each block of total spin, and lands only if all of them arrive in phase."""
    members = space.examples[:, None] == np.unique(space.examples)
    shares = space.mixed @ members
    states = members * np.sqrt(space.mixed[:, None] / shares)
    # The levels themselves, with equal costs, add the constant 1.
    cost = np.hstack([-np.diag(shares), np.full((len(shares), space.size), 1 / len(shares))])
    return Transfer(states.T[None], np.hstack([moves.applied(states), np.eye(space.size)])[None], cost[None])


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
    progress: ProgressCallback | None = None,
    report: Callable[[PulseDesign, Path], object] | None = None,
) -> PulseDesign:
    """Find a pulse of this `duration` for a gate, robust over the spectrometer's spreads, and write it to `out`.

    The `objective` is "populations" (each basis state's), "state" (the thermal state's image) or "gate" (with phases).
    The run ends when the mean score reaches `goal`, or after `iterations`. Ctrl-C keeps the best pulse so far.
    `earlier` is a pulse to start from, or a sequence whose first pulse is. `report` is called with the result and the
    folder before the folder appears.

    >>> result = hbac.design_pulse("chloroform", "swap:target,reset", "8 ms", "swap", iterations=200, starts=2)
    >>> result.fidelity > 0.99, sorted(result.pulse.shapes)
    (True, ['13C', '1H'])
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
    times, order = GateTimes(system, spectrometer), gate.permutation(system)
    isotopes, usual = channels_for(system, times, gate), times.time(involved_sites(system, order))
    if duration > _LONGEST * usual:
        raise InputError(
            f"duration is {TIME.format(duration, 4)}, over {_LONGEST} times the {TIME.format(usual, 2)} that the "
            "couplings suggest for this gate. Check the unit."
        )
    parametrization = Parametrization(system, spectrometer, isotopes, duration, slices)
    spreads = spread_axes(system, spectrometer, isotopes)
    spec = PulseSpec(parametrization, line_axes(system) + spreads, lambda own: _objective(objective, gate, own.systems))
    status = Progress(progress)
    points = [parametrization.continue_from(earlier)] if earlier else [spec.start(seed, k) for k in range(starts)]
    with output_folder(Path(out), PULSE, force=force) as folder:
        point, stopped = _optimize(spec, points, iterations, 1 - goal, status, robust_start=earlier is not None)
        pulse = parametrization.pulse(point, describe(gate) if len(describe(gate)) < 30 else "permute")
        write_sequence(Sequence(round=(pulse,), resonators=parametrization.resonators), folder / "sequence.toml")
        write_inputs(folder, molecule, spectrometer.completed(molecule))
        written = load_sequence(folder / "sequence.toml", molecule)
        system = spin_system(molecule, written.carriers(molecule))
        played = fields(system, written.pulses[0], written.resonators)

        def scores(member: Member) -> list[float]:
            own = member.system(system)
            propagator = unitary(own, played, member)
            objectives = (_objective(kind, gate, [own]) for kind in ("populations", objective))
            return [1 - float(one.score(one.start @ propagator.T)[0][0]) for one in objectives]

        found = map_jobs(scores, [NOMINAL, *extreme_members(spreads, 24 if system.size <= 32 else 4)])
        (fidelity, score), worst = found[0], min(fidelity for fidelity, _ in found)
        result = PulseDesign(written, fidelity, worst, score, status.evaluations, stopped)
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
    spec: PulseSpec,
    points: list[np.ndarray],
    iterations: int | None,
    enough: float,
    status: Progress,
    *,
    robust_start: bool,
) -> tuple[np.ndarray, str]:
    """The best parameters, and why the search ended. Starts race on the nominal system, and the winner is widened."""
    runs = [Minimizer(point) for point in points]

    def report(members: int, earlier: int, loss: float) -> None:
        status.report(f"{members} members: loss {loss:.2e}", (earlier + runs[0].iterations) / total)

    try:
        with status.running():
            total = iterations or int(np.clip(_DEFAULT_WORK / spec.problem(1.0).work / 2, 100, 2000))
            if not robust_start:
                status.report(f"nominal system: {len(runs)} starts", 0.0)
                share = min(total // 3, 300) if spec.axes else total if len(runs) == 1 else total // 2
                nominal, rough = partial(spec.problem, 0.0, status), max(enough, 2e-3 * bool(spec.axes))
                runs = [race_starts(nominal, runs, min(share, 300), rough)]
            used, problem = runs[0].iterations, None
            for width in spec.widths[-1:] if robust_start else spec.widths:
                runs = [Minimizer(runs[0].point)] if spec.axes else runs
                problem = spec.problem(width, status, problem.resolution if problem else COARSEST)
                share = total - used if width == spec.widths[-1] else total // (2 * len(spec.widths))
                first = runs[0].iterations
                polish(
                    problem, runs[0], share, enough=enough, report=partial(report, len(problem.weights), used - first)
                )
                used += runs[0].iterations - first
    except KeyboardInterrupt:
        return min(runs, key=lambda run: run.value).point, "interrupted"
    assert problem is not None
    reasons = {"goal reached": problem.loss(runs[0].point) <= enough, "iterations used up": used >= total}
    return runs[0].point, next((reason for reason, holds in reasons.items() if holds), "no further progress")
