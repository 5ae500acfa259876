"""Run a sequence on a molecule with the Lindblad equation."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qutip

from nmr_hbac.dynamics import ensemble
from nmr_hbac.dynamics.engine import Engine, FastEngine, Map
from nmr_hbac.dynamics.qutip_engine import LARGEST_WITH_PULSE_MAPS, QutipEngine
from nmr_hbac.dynamics.rounds import MAX_SEARCHED_ROUNDS, Decay, Trajectory, repeat_directly, repeat_linear
from nmr_hbac.dynamics.short_rounds import ShortRoundEngine
from nmr_hbac.errors import InputError, suggest, warn
from nmr_hbac.formats.output import Records
from nmr_hbac.model.isotopes import isotope_name
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Pulse, Rotate, Saturate, Sequence, Sort, Step, Wait, describe
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.symmetry import equivalent_sites, told_apart
from nmr_hbac.physics.system import NOMINAL, Member, spin_system
from nmr_hbac.runtime.threads import parallel_map, serial_blas

ENGINES: dict[str, type[Engine]] = {"fast": FastEngine, "qutip": QutipEngine}
SETTLED = 0.002
"""A sequence has settled when it is within this share of its steady state."""
_CONVERGED = 0.005
# A polarization that swings for ever by less than this share of its size has settled.
_SWING = 1e-5
# A round that relaxes its slowest spin by less than this share needs its own solver for the steady state.
_SHORT = 1e-9


@dataclass(frozen=True, eq=False)
class Line:
    """How the T2* lines entered a result."""

    kept: float
    whole: float | None
    points: int
    change: float


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Polarizations are absolute. `rounds` holds each spin's after each round, and `final` at the very end.

    `steady_state` holds them after infinitely many rounds. It is None if the rounds never settle, which `settles`
    then says, or if it was not solved for, when `settles` is None too.
    """

    molecule: Molecule
    sequence: Sequence
    rounds: dict[str, np.ndarray]
    final: dict[str, float]
    state: qutip.Qobj
    steady_state: dict[str, float] | None = None
    line: Line | None = None
    settles: bool | None = None

    @property
    def reached(self) -> float:
        return self.final[self.molecule.target]

    @property
    def gain(self) -> float:
        """The target's polarization over its thermal one."""
        thermal = self.molecule.thermal[self.molecule.target]
        return self.reached / thermal if thermal else math.inf

    def to_dict(self, *, lazy: bool = False) -> dict[str, Any]:
        """The JSON fields. With `lazy` the rounds stay arrays until they are written, which keeps a long run small."""
        molecule, rounds = self.molecule, Records(self.rounds)
        return {
            "target": molecule.target,
            "thermal": molecule.thermal,
            "limit": molecule.limit,
            "rounds": rounds if lazy else rounds.tolist(),
            "reached": self.reached,
            "gain": self.gain,
            "final": self.final,
            "steady_state": self.steady_state,
            "settles": self.settles,
            "duration": self.sequence.duration(molecule),
            "line": vars(self.line) if self.line else None,
            "assumed": molecule.assumed,
        }

    def __repr__(self) -> str:
        molecule = self.molecule
        return (
            f"{molecule.target} of {molecule.name} reaches {self.reached:.4g} in {self.sequence.rounds} rounds: "
            f"{self.gain:.4g} times thermal, against a limit of {molecule.limit:.4g}"
        )


class Experiment:
    """A sequence on a molecule, ready to run for any member of the sample. Members share what they can."""

    def __init__(self, molecule: Molecule, sequence: Sequence, engine: type[Engine] = FastEngine) -> None:
        self.molecule, self.sequence, self.engine = molecule, sequence, engine
        self.system = spin_system(molecule, sequence.carriers(molecule))
        self.longest_pulse = max((pulse.duration for pulse in sequence.pulses if not pulse.is_endor), default=0.0)

    @property
    def driven(self) -> list[str]:
        rotated = [step.isotope for step in self.sequence.steps if isinstance(step, Rotate)]
        return list(dict.fromkeys([*(isotope for isotope, _ in self.sequence.drives()), *rotated]))

    def run(self, member: Member = NOMINAL, *, steady: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Polarizations, with rows for each round, the end and the steady state; and the scaled final state.

        The steady state is NaN unless it is asked for, and for each spin that does not settle.
        """
        sequence, engine = self.sequence, self.engine(self.system, member, self.sequence.resonators)
        system = engine.system

        def read(state: np.ndarray) -> np.ndarray:
            return system.readout @ system.populations(state)

        with serial_blas(system.size < 64):
            start = engine.run(sequence.before)(system.start(sequence.start))
            path, finish = self._repeated(engine, start, read, steady), engine.run(sequence.after)
            final, limit = finish(path.final), np.full(len(self.molecule.spins), np.nan)
            if path.steady is not None:
                limit = read(finish(path.steady))
                sizes = np.maximum(np.abs(limit), np.abs([*self.molecule.thermal.values()])) + _SWING / system.scale
                for swing in (swing for swing in path.swings if np.linalg.norm(swing) > _SWING**2 / system.size):
                    moves = np.maximum(np.abs(read(swing)), np.abs(read(finish(path.steady + swing)) - limit))
                    limit[moves > _SWING * sizes] = np.nan
        return np.vstack([path.readings, read(final), limit]), final

    def _repeated(self, engine: Engine, start: np.ndarray, read: Map, steady: bool) -> Trajectory:
        steps, rounds = self.sequence.round, self.sequence.rounds
        step, decay = engine.run(steps), round_decay(engine, steps)
        # The reference engine repeats the round itself, as long as that is affordable.
        few = 12 if self.sequence.pulses and engine.system.size > LARGEST_WITH_PULSE_MAPS else 1000
        if Sort() in steps or (not steady and rounds <= few * (self.engine is QutipEngine)):
            return repeat_directly(step, start, rounds, read, steady=steady, decay=decay)
        if not (steady and decay.slowest < _SHORT and _is_brief(self.molecule, steps)):
            return repeat_linear(step, start, rounds, read, steady=steady, decay=decay)
        path = repeat_linear(step, start, rounds, read, steady=False, decay=decay)
        if not decay.least:
            # Whether a mode decays at all does not depend on the length of the waits, and longer ones show it.
            stretch = 1e3 * _SHORT / decay.slowest
            longer = [replace(s, duration=s.duration * stretch) if isinstance(s, Wait | Saturate) else s for s in steps]
            slower = repeat_linear(engine.run(longer), start, 1, read, steady=True, decay=round_decay(engine, longer))
            path = path._replace(swings=slower.swings)
        return path._replace(steady=ShortRoundEngine(self.system, engine.member).steady_state(steps, start))

    def averaged(
        self, axes: list[ensemble.Axis], base: Member = NOMINAL, *, steady: bool = False, tolerance: float = 0.001
    ) -> tuple[np.ndarray, np.ndarray, ensemble.Average]:
        """The same as a mean over these spreads."""
        size, count = self.system.size, len(self.molecule.spins)

        def packed(member: Member) -> np.ndarray:
            table, state = self.run(member, steady=steady)
            return np.concatenate([table.ravel(), state.ravel().view(float)])

        def scale(mean: np.ndarray) -> np.ndarray:
            """The target is judged against itself or a quarter of the bath, other spins against the bath."""
            table = np.abs(mean[: -2 * size**2]).reshape(-1, count)
            scales = np.full(table.shape, max(np.nanmax(table), 1 / self.system.scale))
            scales[:, 0] = max(np.nanmax(table[:, 0]), 0.25 / self.system.scale)
            return np.append(scales, np.full(2 * size**2, np.inf))

        result = ensemble.average(
            axes, packed, base, longest_pulse=self.longest_pulse, tolerance=tolerance, scale=scale
        )
        table, state = np.split(result.mean, [-2 * size**2])
        return table.reshape(-1, count), state.view(complex).reshape(size, size), result

    def reached(self, members: list[Member], *, tolerance: float = 0.002) -> np.ndarray:
        """The target's final polarization for each member, each averaged over the T2* lines."""
        lines = ensemble.line_axes(self.molecule)
        return np.array(parallel_map(lambda m: self.averaged(lines, m, tolerance=tolerance)[0][-2, 0], members))

    def simulate(
        self,
        base: Member = NOMINAL,
        spreads: tuple[ensemble.Axis, ...] = (),
        *,
        steady: bool = False,
        whole_line: bool = True,
    ) -> Simulation:
        molecule = self.molecule
        lines = ensemble.line_axes(molecule)
        table, state, result = self.averaged([*lines, *spreads], base, steady=steady)
        if result.change > _CONVERGED:
            warn(f"the mean over the sample still moved by {result.change:.1%} at {result.points} points.")
        line = None
        if lines:
            kept = math.prod(ensemble.kept_share(spin) for spin in molecule.spins.values() if spin.half_width > 0)
            everything = [*ensemble.line_axes(molecule, whole=True), *spreads]
            whole = None
            if whole_line:
                means, _, wide = self.averaged(everything, base, tolerance=_CONVERGED)
                whole = float(means[-2, 0])
                if wide.change > _CONVERGED:
                    warn(f"the mean over the whole line still moved by {wide.change:.1%} at {wide.points} points.")
            line = Line(kept, whole, result.points, result.change)
        names, settles = list(molecule.spins), not np.isnan(table[-1]).any()
        return Simulation(
            molecule,
            self.sequence,
            rounds=dict(zip(names, table[:-2].T, strict=True)),
            final=dict(zip(names, table[-2].tolist(), strict=True)),
            state=self.system.density_matrix(state),
            steady_state=dict(zip(names, table[-1].tolist(), strict=True)) if settles else None,
            line=line,
            settles=settles if steady else None,
        )

    def settle(self, most: int = 20_000) -> bool:
        """Set the rounds to the fewest that leave the target within 0.2 % of its steady state.

        If `most` rounds do not, they are set, and the answer is False.
        """
        self.sequence = replace(self.sequence, rounds=most)
        table = self.averaged(ensemble.line_axes(self.molecule), steady=True, tolerance=_CONVERGED)[0][:, 0]
        # The margin covers the coarser mean over the line that is taken here.
        away = np.flatnonzero(~(np.abs(table[:-2] - table[-1]) <= 0.9 * SETTLED * abs(table[-1])))
        rounds = int(away[-1]) + 2 if away.size else 1
        self.sequence = replace(self.sequence, rounds=min(rounds, most))
        return rounds <= most


def not_settled(sequence: Sequence) -> str:
    """The warning for rounds that `Experiment.settle` could not bring near their steady state."""
    return f"the sequence has not come within {SETTLED:.1%} of a steady state in {sequence.rounds} rounds."


def _relaxation_rates(molecule: Molecule) -> list[float]:
    """Every 1/T1 and 1/T2 that is above zero."""
    return [1 / time for spin in molecule.spins.values() for time in (spin.T1, spin.t2) if time < math.inf]


def round_decay(engine: Engine, steps: Collection[Step]) -> Decay:
    """What the relaxation times promise of a round of these steps."""
    system, molecule = engine.system, engine.system.molecule
    time, rates = sum(step.time(molecule) for step in steps), _relaxation_rates(molecule)
    # Cross-relaxation may leave a mode undamped, so only each spin's own flips count. They take half as long on X.
    least = min(1 / spin.T1 - molecule.cross_rate(name) for name, spin in molecule.spins.items()) / 2
    # An exponential loses a digit for each factor of ten in the radians that it turns through.
    radians = time * (4 * math.pi * (np.abs(system.drift).max() + np.abs(engine.offsets).max()) + max(rates, default=0))
    noise = engine.pulse_noise if any(isinstance(step, Pulse) for step in steps) else 1e-12
    # Beside an electron, a nucleus's own polarization is a very small share of the state.
    weakest = system.scale * min(map(abs, molecule.thermal.values()))
    return Decay(
        least=max(least, 0.0) * time,
        slowest=min(rates) * time if rates and time else math.inf,
        noise=noise + 1e-15 * radians,
        tolerance=float(np.clip(1e-5 * weakest, 1e-12, 1e-8)) / math.sqrt(system.size),
    )


def _is_brief(molecule: Molecule, steps: Collection[Step]) -> bool:
    """Whether these steps hold no shaped pulse, and relax even the fastest spin only a little."""
    time = sum(step.time(molecule) for step in steps)
    return not any(isinstance(step, Pulse) for step in steps) and time * max(_relaxation_rates(molecule)) < 0.1


def with_resonators(sequence: Sequence, spectrometer: Spectrometer) -> Sequence:
    """The sequence as this spectrometer's resonators filter it."""
    driven = dict(sequence.drives())
    found = {name: c.resonator for name, c in spectrometer.channels.items() if c.resonator and name in driven}
    return replace(sequence, resonators={**sequence.resonators, **found})


def simulate(
    molecule: Molecule,
    sequence: Sequence,
    *,
    engine: str = "fast",
    b1: float | Mapping[str, float] = 1.0,
    spectrometer: Spectrometer | None = None,
    steady_state: bool = False,
    whole_line: bool = True,
) -> Simulation:
    """Solve the Lindblad equation for a whole sequence.

    The result is a mean over the T2* lines, and over the spreads of B1, offset, couplings and orientation only if a
    `spectrometer` is given. `b1` scales the field of every pulse, on all channels or by isotope. With `steady_state`
    the limit of infinitely many rounds is solved for too.
    """
    if engine not in ENGINES:
        raise InputError(f'engine is "{engine}", which is not known. {suggest(engine, ENGINES)}')
    scales = (
        {isotope_name(k): v for k, v in b1.items()} if isinstance(b1, Mapping) else dict.fromkeys(molecule.isotopes, b1)
    )
    for scale in scales.values():
        if not 0 < scale <= 10:
            raise InputError(f"b1 is {scale:.15g}, but must be above 0 and at most 10. Give 0.95 for a field 5 % low.")
    experiment = Experiment(molecule, with_resonators(sequence, spectrometer or Spectrometer()), ENGINES[engine])
    for gate in sequence.gates:
        if names := told_apart(molecule, gate.permutation(molecule)):
            warn(
                f"the gate {describe(gate)} tells apart the equivalent spins {', '.join(names)}, which no pulse can do."
            )
    if Sort() in sequence.steps and (groups := equivalent_sites(molecule)):
        warn(f"sort may tell apart the equivalent spins {molecule.sites[groups[0][0]]}, which no pulse can do.")
    spreads = ensemble.spread_axes(molecule, spectrometer, experiment.driven) if spectrometer else []
    result = experiment.simulate(Member(b1=scales), tuple(spreads), steady=steady_state, whole_line=whole_line)
    if result.settles is False and Sort() in sequence.round:
        warn(f"no steady state was found: with sort, the rounds must settle within {MAX_SEARCHED_ROUNDS} of them.")
    elif result.settles is False:
        warn("there is no steady state: the rounds never settle, because nothing damps the polarizations' oscillation.")
    return result
