"""A sequence and its steps."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeGuard

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.equivalence import reducible_groups, tells_apart
from nmr_hbac.model.matrices import Matrix
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.resonator import Resonator
from nmr_hbac.model.spin_set import SpinSet
from nmr_hbac.model.units import TIME, Shift
from nmr_hbac.runtime.notebook import Summarized

if TYPE_CHECKING:
    from nmr_hbac.formats.molecule_file import MoleculeSource

STARTS = ("thermal", "mixed")
MAX_ROUNDS = 2_000_000
MAX_STEPS = 100_000
MAX_PULSE_CYCLES = 1e6
"""Of the fastest frequency during one shaped pulse: the time to simulate it grows with them."""
MAX_WAIT_CYCLES = 1e11
"""The same for a wait, whose exponential loses about one digit for each factor of ten."""

Pairs = tuple[tuple[str, ...], ...]
"""Pairs of spins 1/2. Each has two names, or one name of a spin whose `count` is 2."""
PAIR_LEVELS = ("T+", "T0", "S", "T−")
"""What a pair's digits 00, 01, 10 and 11 stand for in a `PermuteEigenstates`."""


class Step:
    """One step of a sequence. Equal steps share their computation.

    A new kind is a frozen dataclass, an entry in `formats/steps.py`, and a map in `dynamics/engine.py`.
    """

    linear: ClassVar[bool] = True
    """False if what the step does depends on the state that it meets."""
    on_populations: ClassVar[bool] = True
    """False if it is there to make or to use coherences, so that a model of populations cannot follow it."""

    def __post_init__(self) -> None:
        if not 0 <= (duration := getattr(self, "duration", 0.0)) < math.inf:
            raise InputError(f"duration is {duration:g} s, but must be finite and not negative. Correct it.")

    def time(self, spins: SpinSet) -> float:
        """How long the step takes, in seconds."""
        return float(getattr(self, "duration", 0.0))

    @property
    def drives(self) -> Mapping[str, "Drive"]:
        """The shaped fields that it plays, by isotope."""
        return {}

    @property
    def channels(self) -> tuple[str, ...]:
        """The isotopes on which it transmits, and so feels an error in B1."""
        return tuple(self.drives)

    @property
    def label(self) -> str:
        """What it does, in a few words and without its duration: by default its kind, and its field `spins`."""
        kind = re.sub(r"\B([A-Z])", r"-\1", type(self).__name__).lower()
        return f"{kind} {','.join(getattr(self, 'spins', ()))}".strip()

    @property
    def is_driven(self) -> bool:
        """Whether fields act in it, and so do work. If not, all that it changes of the energy is heat."""
        return True

    @property
    def polarization(self) -> float:
        """About the most that it gives the mixed state, apart from what the molecule's relaxation and resets do."""
        return 0.0

    def check(self, spins: SpinSet) -> None:
        """Refuse a step that was made for other spins."""
        named = [*getattr(self, "spins", ()), *itertools.chain(*getattr(self, "pairs", ()))]
        lacking = [name for name in named if name not in spins.spins]
        if lacking := lacking or [isotope for isotope in self.channels if isotope not in spins.isotopes]:
            raise InputError(
                f"the step {self.label} names {lacking[0]}, which the molecule lacks. Build the sequence for this one."
            )

    def told_apart(self, spins: SpinSet, groups: frozenset[str]) -> frozenset[str]:
        """Those of these groups of equivalent spins whose members it may treat differently."""
        return frozenset()


@dataclass(frozen=True)
class Wait(Step):
    """Free evolution, in which every spin relaxes."""

    duration: float

    is_driven = False


@dataclass(frozen=True)
class Crush(Step):
    """An ideal gradient pulse."""


@dataclass(frozen=True)
class Rotate(Step):
    """A hard pulse of no duration on every spin of an isotope. Angles are in radians."""

    isotope: str
    angle: float
    phase: float = 0.0

    def __post_init__(self) -> None:
        if not (math.isfinite(self.angle) and math.isfinite(self.phase)):
            raise InputError("A rotation needs a finite angle and phase. Correct them.")

    @property
    def channels(self) -> tuple[str, ...]:
        return (self.isotope,)

    @property
    def label(self) -> str:
        return f"rotate {self.isotope} {math.degrees(self.angle):g}°"


@dataclass(frozen=True)
class Refresh(Step):
    """These spins, by default the reset spins, are replaced at once by their thermal states, or their pumps'."""

    spins: tuple[str, ...] = ()

    is_driven = False


@dataclass(frozen=True)
class Repolarize(Step):
    """The pumps of the reset spins run: a wait as long as the longest, and then their partial replacement."""

    is_driven = False

    def time(self, spins: SpinSet) -> float:
        return max((spin.pump.duration for spin in spins.spins.values() if spin.pump), default=0.0)


@dataclass(frozen=True)
class Saturate(Step):
    """These spins are made fully mixed, and held so for `duration` while the others evolve."""

    spins: tuple[str, ...]
    duration: float = 0.0


@dataclass(frozen=True)
class Sort(Step):
    """The permutation that sorts the register's present populations, largest first."""

    linear = False

    def told_apart(self, spins: SpinSet, groups: frozenset[str]) -> frozenset[str]:
        return groups.intersection(spins.register)


@dataclass(frozen=True)
class SortSpectrum(Sort):
    """The unitary that makes the register's present state diagonal, with its eigenvalues falling."""

    on_populations = False


class Gate(Step):
    """A perfect, fixed permutation of the register's states."""

    pairs: Pairs = ()
    """The spins whose digits stand for singlet and triplet levels, and not for each spin's own."""

    def permutation(self, spins: SpinSet) -> np.ndarray:
        """New register population i is old population `permutation[i]`."""
        raise NotImplementedError

    def told_apart(self, spins: SpinSet, groups: frozenset[str]) -> frozenset[str]:
        order, register = self.permutation(spins), groups.intersection(spins.register)
        return frozenset(name for name in register if tells_apart(order, spins.register_dims, spins.sites_of(name)))


def _register_sites(spins: SpinSet, name: str) -> list[int]:
    if spins.spins[name].role == "spectator":
        raise InputError(f"names the spectator {name}, which no gate touches. Give it the role scratch.")
    return spins.sites_of(name)


@dataclass(frozen=True)
class Swap(Gate):
    """The exchange of two spins. Groups of equivalent spins exchange as many members as the smaller has."""

    spins: tuple[str, ...]

    def permutation(self, spins: SpinSet) -> np.ndarray:
        if len(self.spins) != 2 or len(set(self.spins)) != 2:
            raise InputError("must name two different spins. Correct it.")
        if len({spins.spins[name].size for name in self.spins}) > 1:
            raise InputError(f"exchanges {' and '.join(self.spins)}, which differ in spin. Use permute or two_sort.")
        states = np.arange(math.prod(spins.register_dims)).reshape(spins.register_dims)
        for first, second in zip(*(_register_sites(spins, name) for name in self.spins), strict=False):
            states = states.swapaxes(first, second)
        return states.ravel()


@dataclass(frozen=True)
class Compress(Gate):
    """The exchange of the levels 0,top,...,top and 1,0,...,0 of the listed spins."""

    spins: tuple[str, ...]

    def permutation(self, spins: SpinSet) -> np.ndarray:
        if len(self.spins) < 2 or len(set(self.spins)) != len(self.spins):
            raise InputError("must name two or more different spins. Correct it.")
        dims = spins.register_dims
        first, *helpers = (site for name in self.spins for site in _register_sites(spins, name))
        low = {first: 0} | {site: dims[site] - 1 for site in helpers}
        high = {first: 1} | dict.fromkeys(helpers, 0)
        one, other = (tuple(levels.get(site, slice(None)) for site in range(len(dims))) for levels in (low, high))
        states = np.arange(math.prod(dims)).reshape(dims)
        exchanged = states.copy()
        exchanged[one], exchanged[other] = states[other], states[one]
        return exchanged.ravel()


@dataclass(frozen=True)
class TwoSort(Gate):
    """With R reset levels, the exchange of register states kR − 1 and kR, for every k."""

    def permutation(self, spins: SpinSet) -> np.ndarray:
        order, levels = np.arange(math.prod(spins.register_dims)), spins.dimension_of("reset")
        order[levels::levels] -= 1
        order[levels - 1 : -1 : levels] += 1
        return order


@dataclass(frozen=True)
class Permute(Gate):
    """Any permutation: new register population i is old population `order[i]`."""

    order: tuple[int, ...]

    @property
    def label(self) -> str:
        return "permute " + (" ".join(map(str, self.order)) if len(self.order) <= 16 else f"{len(self.order)} states")

    def permutation(self, spins: SpinSet) -> np.ndarray:
        size = math.prod(spins.register_dims)
        if len(self.order) != size or sorted(self.order) != list(range(size)):
            raise InputError(f"must list each of the register's states 0 to {size - 1} once. Correct it.")
        return np.array(self.order)


@dataclass(frozen=True)
class PermuteEigenstates(Permute):
    """A permutation in which the digits of each pair stand for its eigenstates, as `PAIR_LEVELS` names them."""

    pairs: Pairs

    @property
    def label(self) -> str:
        if len(self.order) == len(PAIR_LEVELS):
            moves = (f"{PAIR_LEVELS[old]}→{PAIR_LEVELS[new]}" for new, old in enumerate(self.order) if old != new)
            return " ".join(["permute", *moves])
        return f"{super().label} (S/T of {' and '.join(map(','.join, self.pairs))})"

    def permutation(self, spins: SpinSet) -> np.ndarray:
        names = [name for pair in self.pairs for name in pair]
        if not names or len(set(names)) < len(names):
            raise InputError('needs pairs, as in pairs = [["C1", "C2"]], with no spin named twice. Correct them.')
        for pair in self.pairs:
            sizes = [spins.dims[site] for name in pair for site in _register_sites(spins, name)]
            if sizes != [2, 2] or len({spins.spins[name].isotope for name in pair}) > 1:
                raise InputError(
                    f"has the pair [{', '.join(pair)}], but a pair is two spins 1/2 of one isotope, or one such spin "
                    "with count = 2. Correct pairs."
                )
        return super().permutation(spins)


@dataclass(frozen=True, eq=False)
class Drive:
    """One channel of a shaped pulse: complex slices x + iy, as fractions of `peak` in Hz.

    RF on a nucleus with a hyperfine coupling has an absolute `frequency` in Hz, in place of a `carrier`.
    """

    waveform: np.ndarray
    peak: float
    carrier: Shift | None = None
    frequency: float | None = None

    def __post_init__(self) -> None:
        waveform = np.array(self.waveform, dtype=complex)
        if waveform.ndim != 1 or not waveform.size or not np.isfinite(waveform * self.peak).all():
            raise InputError("A drive needs a list of one or more finite slices, and a finite peak. Check them.")
        waveform.flags.writeable = False
        object.__setattr__(self, "waveform", waveform)

    @property
    def field(self) -> np.ndarray:
        """The nutation frequency of each slice, x + iy, in Hz."""
        return self.peak * self.waveform


@dataclass(frozen=True, eq=False)
class Pulse(Step, Summarized):
    """Shaped drives, by isotope, played at once. `name` names its shape files."""

    duration: float
    shapes: Mapping[str, Drive]
    name: str = "pulse"

    def __post_init__(self) -> None:
        if not 0 < self.duration < math.inf or not self.shapes:
            raise InputError("A pulse needs a finite duration above zero, and a shape on one channel or more.")

    @property
    def drives(self) -> Mapping[str, Drive]:
        return self.shapes

    @property
    def label(self) -> str:
        return self.name

    @property
    def frequency(self) -> float | None:
        """The absolute frequency in Hz that it is played at, or None if it is played on the carriers."""
        return next((drive.frequency for drive in self.shapes.values() if drive.frequency), None)

    def __repr__(self) -> str:
        slices = (f"{len(drive.waveform)} slices on {isotope}" for isotope, drive in self.shapes.items())
        return f"{describe(self)}, with {' and '.join(slices)}"


@dataclass(frozen=True)
class Sequence(Summarized):
    """The steps in `before` run once, those in `round` run `rounds` times, those in `after` run once.

    >>> print(hbac.load_sequence("two-sort", "trichloroethylene", wait="5 s").waits)
    [5.0]
    """

    round: tuple[Step, ...] = ()
    rounds: int = 1
    before: tuple[Step, ...] = ()
    after: tuple[Step, ...] = ()
    start: str | Matrix = "thermal"
    """The state "thermal" or "mixed", or a density matrix."""
    name: str = ""
    description: str = ""
    resonators: Mapping[str, Resonator] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for part in ("before", "round", "after"):
            object.__setattr__(self, part, tuple(getattr(self, part)))
        if not 0 <= self.rounds <= MAX_ROUNDS or self.rounds % 1:
            raise InputError(
                f"rounds is {self.rounds}, but must be a whole number from 0 to {MAX_ROUNDS}. "
                "For the end of a longer run, solve for the steady state."
            )
        object.__setattr__(self, "rounds", int(self.rounds))
        if not isinstance(self.start, Matrix) and self.start not in STARTS:
            raise InputError(f'start is "{self.start}", but must be "thermal" or "mixed". Correct it.')

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], molecule: "MoleculeSource") -> "Sequence":
        """From the keys of a file. A quantity is text with its unit, or a number in SI units.

        A step may hold Qobjs, as `{"unitary": U}` and `{"channel": [K1, K2]}` do, or be one of another sequence.
        `start` may be a density matrix or a ket. Matrices are in the basis and the frame of `hamiltonian(molecule)`,
        at the sequence's carriers.

        >>> import qutip
        >>> flip = {"unitary": qutip.sigmax(), "spins": ["C"]}
        >>> print(hbac.Sequence.from_dict({"round": [flip, {"wait": 0.5}], "rounds": 3}, "chloroform"))
        3 rounds of [unitary C, wait 500 ms]
        """
        from nmr_hbac.formats.sequence_file import sequence_from_dict

        return sequence_from_dict(data, molecule)

    def to_dict(self) -> dict[str, Any]:
        """Plain data that JSON can hold and `from_dict` reads, with every matrix and waveform in it."""
        from nmr_hbac.formats.sequence_file import sequence_table

        return sequence_table(self)

    @property
    def on_populations(self) -> bool:
        """Whether a model of populations can follow its start and its steps."""
        return self.start in STARTS and all(step.on_populations for step in self.steps)

    @property
    def polarization(self) -> float:
        """About the most that its start or one of its steps brings, beside the molecule's own."""
        sizes = [step.polarization for step in set(self.steps)]
        if isinstance(self.start, Matrix):
            sizes.append(min(float(np.ptp(np.linalg.eigvalsh(self.start.array))) * len(self.start.array) / 2, 1.0))
        return max(sizes, default=0.0)

    @property
    def steps(self) -> tuple[Step, ...]:
        """Every step as written, with the round once."""
        return (*self.before, *self.round, *self.after)

    @property
    def pulses(self) -> list[Pulse]:
        """The distinct shaped pulses, in order of appearance."""
        return list(dict.fromkeys(step for step in self.steps if isinstance(step, Pulse)))

    @property
    def gates(self) -> list[Gate]:
        """The distinct perfect gates, in order of appearance."""
        return list(dict.fromkeys(step for step in self.steps if isinstance(step, Gate)))

    def drives(self) -> Iterator[tuple[str, Drive]]:
        return (item for pulse in self.pulses for item in pulse.shapes.items())

    @property
    def channels(self) -> list[str]:
        """The isotopes on which it transmits: those of shaped pulses, then those of hard ones."""
        return list(dict.fromkeys(isotope for step in (*self.pulses, *self.steps) for isotope in step.channels))

    @property
    def waits(self) -> list[float]:
        """The duration of each wait in `steps`."""
        return [step.duration for step in self.steps if isinstance(step, Wait)]

    def with_waits(self, durations: Iterable[float]) -> "Sequence":
        """A copy whose `waits` are these."""
        times = iter(durations)
        return self.mapped(lambda step: Wait(float(next(times))) if isinstance(step, Wait) else step)

    @property
    def uses_relaxation(self) -> bool:
        """Whether it has a step that only `use_relaxation` lets a search write."""
        return any(isinstance(step, Saturate | PermuteEigenstates) for step in self.steps)

    @property
    def delays(self) -> list[float]:
        """The duration of each step in `steps` that `is_delay`."""
        return [step.duration for step in self.steps if is_delay(step)]

    def with_delays(self, durations: Iterable[float]) -> "Sequence":
        """A copy whose `delays` are these."""
        times = iter(durations)
        return self.mapped(lambda step: replace(step, duration=float(next(times))) if is_delay(step) else step)

    def replacing(self, replacements: Mapping[Any, Step | list[Step]]) -> "Sequence":
        """A copy in which each of these steps gives way to another, or to a list, which may be empty."""
        return self.mapped(lambda step: replacements.get(step, step))

    def mapped(self, change: Callable[[Step], Step | list[Step]]) -> "Sequence":
        """A copy in which each step is replaced by a step, or by a list of them."""

        def part(steps: tuple[Step, ...]) -> tuple[Step, ...]:
            return tuple(
                new for result in map(change, steps) for new in (result if isinstance(result, list) else [result])
            )

        return replace(self, before=part(self.before), round=part(self.round), after=part(self.after))

    def duration(self, spins: SpinSet) -> float:
        once = sum(step.time(spins) for step in (*self.before, *self.after))
        return once + self.rounds * sum(step.time(spins) for step in self.round)

    def carriers(self, molecule: Molecule) -> dict[str, float]:
        """Each isotope's carrier in Hz above 0 ppm: that of its pulses, or else the molecule's own."""
        stated: dict[str, float] = {}
        for isotope, drive in self.drives():
            if drive.carrier is not None:
                hertz = drive.carrier.hertz(molecule.reference(isotope))
                if not math.isclose(stated.setdefault(isotope, hertz), hertz, rel_tol=1e-9, abs_tol=1e-3):
                    raise InputError(
                        f"shapes.{isotope}.carrier differs between pulses, but a channel keeps one carrier "
                        "throughout. Use the same in all, and put the offset into the shape's phase."
                    )
        return molecule.carriers({isotope: stated[isotope] for isotope in stated if isotope in molecule.isotopes})

    def groups(self, molecule: Molecule) -> frozenset[str]:
        """The `reducible_groups` whose spins no step tells apart. If the molecule then does not fit, it is refused."""
        molecule.check_size()
        for step in dict.fromkeys(step for step in self.steps if not step.drives):
            step.check(molecule)
        groups = reducible_groups(molecule)
        if isinstance(self.start, Matrix) and len(self.start.array) == molecule.dimension:
            molecule.check_written_out("start is in the product basis")
            return frozenset()
        for step in dict.fromkeys(self.steps) if groups else ():
            groups -= step.told_apart(molecule, groups)
            remedy = "No pulse can do that either. Use gates that treat them alike, as those of predict do."
            molecule.check_written_out(f"the step {describe(step)} tells apart equivalent spins", remedy, groups)
        return groups

    def __str__(self) -> str:
        parts = [("before", self.before), (f"{self.rounds} rounds of", self.round), ("after", self.after)]
        return "; ".join(f"{label} [{', '.join(map(describe, steps))}]" for label, steps in parts if steps)


def is_delay(step: Step) -> TypeGuard[Wait | Saturate]:
    """Whether it is a wait, with or without spins held saturated."""
    return isinstance(step, Wait) or (isinstance(step, Saturate) and step.duration > 0)


def describe(step: Step) -> str:
    """A step in a few words."""
    duration = getattr(step, "duration", 0)
    return f"{step.label} {TIME.format(duration, 4) if duration else ''}".strip()
