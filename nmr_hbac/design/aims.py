"""What `design_pulse` may be asked for: a named gate, any unitary, a pair of states, or a user's own score."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmr_hbac.control.objectives import FullGate, Objective, Transfer, permutation_transfer, state_transfer
from nmr_hbac.control.scores import Overlap, PulseScore, UnitaryScore
from nmr_hbac.errors import InputError, suggest
from nmr_hbac.formats.step_reader import StepReader
from nmr_hbac.model.general_steps import Unitary
from nmr_hbac.model.matrices import default_spins, named_sites, on_factors, read_operator
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.steps import Gate, describe
from nmr_hbac.model.units import prefixed, printable, quoted
from nmr_hbac.physics.gate_times import involved_sites
from nmr_hbac.physics.operators import adjoint
from nmr_hbac.physics.permutations import SignedOrder
from nmr_hbac.physics.space import Space
from nmr_hbac.physics.system import SpinSystem

OBJECTIVES = ("populations", "state", "gate")
_LARGEST_RELAXING_GATE = 32
"""Levels. Through relaxation a gate is judged on all D² operators."""
_NEGLIGIBLE = 1e-9


class Aim:
    """Each kind gives its score as an objective without relaxation, and as a score of operators."""

    name = "pulse"
    keeps_phases = False
    """Whether it matters what becomes of the spins that it does not act on."""

    def sites(self, system: SpinSystem) -> frozenset[int]:
        """Those that it acts on."""
        return frozenset(range(len(system.sites)))

    def on_operators(self, system: SpinSystem) -> PulseScore:
        """For a system in the product basis."""
        raise NotImplementedError

    def objective(self, systems: list[SpinSystem]) -> Objective:
        """For an ensemble whose members have these systems."""
        return UnitaryScore(self.on_operators(systems[0]))

    def fidelity(self, systems: list[SpinSystem]) -> Objective:
        """The objective whose score a result gives as its `fidelity`."""
        return self.objective(systems)

    def check(self, system: SpinSystem) -> None:
        """Refuse what no pulse can do."""


@dataclass(frozen=True)
class NamedGate(Aim):
    """A permutation, to be met as one of the `OBJECTIVES`."""

    gate: Gate
    kind: str

    @property
    def name(self) -> str:  # type: ignore[override]
        return describe(self.gate) if len(describe(self.gate)) < 30 else "permute"

    def sites(self, system: SpinSystem) -> frozenset[int]:
        return involved_sites(system, self.gate.permutation(system))

    def on_operators(self, system: SpinSystem) -> PulseScore:
        matrix = system.level_order(self.gate).matrix(system.basis)
        return AnyUnitary(matrix, self.kind).on_operators(system)

    def fidelity(self, systems: list[SpinSystem]) -> Objective:
        return NamedGate(self.gate, "populations").objective(systems)

    def objective(self, systems: list[SpinSystem]) -> Objective:
        """Whatever the systems' space, it has the value that it has on product states."""
        system, moves = systems[0], systems[0].level_order(self.gate)
        bases = np.array([own.basis for own in (systems if len(set(systems)) > 1 else systems[:1])])
        if self.kind == "populations" and system.groups:
            return _product_state_transfer(system.space, moves)
        if self.kind == "populations":
            return permutation_transfer(bases, moves.order)
        if self.kind == "gate":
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


@dataclass(frozen=True, eq=False)
class AnyUnitary(Aim):
    """A `matrix` on the whole molecule's product states, to be met as one of the `OBJECTIVES`."""

    matrix: np.ndarray
    kind: str

    name = "unitary"

    @property
    def keeps_phases(self) -> bool:  # type: ignore[override]
        return self.kind == "gate"

    def sites(self, system: SpinSystem) -> frozenset[int]:
        return _acted_on([self.matrix], system.dims)

    def on_operators(self, system: SpinSystem) -> PulseScore:
        size, turn = system.size, self.matrix
        if self.kind == "state":
            thermal = system.density_array(system.start("thermal"))[0]
            return AnyTransfer(thermal, turn @ thermal @ adjoint(turn)).on_operators(system)
        if self.kind == "populations":
            initial, weights = system.basis.T[:, :, None] * system.basis.T[:, None].conj(), np.full(size, 1 / size)
        elif size > _LARGEST_RELAXING_GATE:
            raise InputError(
                f"a gate is followed through relaxation on up to {_LARGEST_RELAXING_GATE} levels, and {system.name} "
                f'has {size}. Leave relaxation out, or use objective="populations".'
            )
        else:
            # The process fidelity. Each |i⟩⟨j| above the diagonal also stands for its adjoint.
            rows, columns = np.triu_indices(size)
            initial = np.eye(size)[rows, :, None] * np.eye(size)[columns, None]
            weights = (1 + (rows < columns)) / size**2
        return Overlap(initial, weights[:, None, None] * (turn @ initial @ adjoint(turn)))

    def objective(self, systems: list[SpinSystem]) -> Objective:
        return FullGate(self.matrix[None]) if self.keeps_phases else super().objective(systems)

    def check(self, system: SpinSystem) -> None:
        states = np.arange(system.size).reshape(system.dims)
        for pair in (pair for sites in system.equivalent_sites for pair in itertools.pairwise(sites)):
            exchange = states.swapaxes(*pair).ravel()
            if self.keeps_phases and np.abs(self.matrix[np.ix_(exchange, exchange)] - self.matrix).max() > 1e-6:
                names = " and ".join(dict.fromkeys(system.sites[site] for site in pair))
                raise InputError(
                    f"gate tells apart the equivalent spins {names}, which no pulse can do. Treat them alike."
                )


@dataclass(frozen=True, eq=False)
class AnyTransfer(Aim):
    """From one operator on the whole molecule to another. The score is their overlap over the most that it can be.

    Their identity parts, which no pulse changes, count only if they stand for `kets`: the score is then |⟨φ|U|ψ⟩|².
    """

    initial: np.ndarray
    wanted: np.ndarray
    kets: bool = False

    name = "transfer"

    def sites(self, system: SpinSystem) -> frozenset[int]:
        return _acted_on([_traceless(self.initial), _traceless(self.wanted)], system.dims)

    def on_operators(self, system: SpinSystem) -> PulseScore:
        both = np.array([own if self.kets else _traceless(own) for own in (self.initial, self.wanted)])
        hermitian = np.abs(both - adjoint(both)).max() <= _NEGLIGIBLE * np.abs(both).max()
        # Von Neumann's trace inequality, which for Hermitian operators some unitary meets.
        most = np.dot(*(np.linalg.eigvalsh(both) if hermitian else np.linalg.svd(both, compute_uv=False)))
        return Overlap(self.initial[None], both[1:] / most)


@dataclass(frozen=True, eq=False)
class OwnScore(Aim):
    """A user's `PulseScore`, with its `initial` as an array."""

    initial: np.ndarray
    own: PulseScore

    def score(self, final: np.ndarray) -> tuple[float, np.ndarray]:
        return self.own.score(final)

    def objective(self, systems: list[SpinSystem]) -> Objective:
        return UnitaryScore(self)

    def on_operators(self, system: SpinSystem) -> PulseScore:
        if self.initial.ndim == 2:
            raise InputError("gate.initial holds kets, which relaxation would not leave kets. Give density matrices.")
        return self

    def _turned(self, turn: np.ndarray) -> np.ndarray:
        return self.initial @ turn.T if self.initial.ndim == 2 else turn @ self.initial @ adjoint(turn)

    def check(self, system: SpinSystem) -> None:
        """Hold the gradient against a finite difference, at a random unitary and towards another."""
        random = np.random.default_rng(0).normal(size=(2, 2, system.size, system.size))
        turn, other = np.linalg.qr(random[0] + 1j * random[1])[0]
        step = 1e-4 * (other - adjoint(other)) @ turn
        # This second order keeps the two neighbours unitary.
        bend = step @ adjoint(step) @ turn / 2
        behind, at, ahead = map(self._turned, (turn - step - bend, turn, turn + step - bend))
        found = self.score(at.copy())
        if not (isinstance(found, tuple) and len(found) == 2 and np.isrealobj(found[0]) and np.ndim(found[0]) == 0):
            raise InputError("gate.score must return a real number and its gradient. Return both, as a tuple.")
        if np.shape(found[1]) != at.shape:
            raise InputError(f"gate.score gives a gradient of the shape {np.shape(found[1])}. Give it {at.shape}.")
        claimed = np.vdot(np.array(found[1]), ahead - behind).real
        change = self.score(ahead)[0] - self.score(behind)[0]
        if not abs(claimed - change) <= 0.01 * max(abs(change), abs(claimed)) + 1e-14:
            raise InputError(
                f"gate.score has a wrong gradient: along a test direction it gives {claimed:.3g}, where the score "
                f"changes by {change:.3g}. Return G with d(score) = Re Σ G* d(final)."
            )


def _traceless(matrix: np.ndarray) -> np.ndarray:
    return matrix - np.eye(len(matrix)) * matrix.trace() / len(matrix)


def _acted_on(matrices: Iterable[np.ndarray], dims: tuple[int, ...]) -> frozenset[int]:
    """The sites on which any of these is not the identity."""
    found = set()
    for matrix, site in itertools.product(matrices, range(len(dims))):
        own = np.moveaxis(matrix.reshape(dims + dims), (site, site + len(dims)), (0, 1))
        if np.abs(own - np.multiply.outer(np.eye(dims[site]), own[0, 0])).max() > _NEGLIGIBLE * np.abs(matrix).max():
            found.add(site)
    return frozenset(found)


def read_aim(gate: Any, molecule: Molecule, objective: str | None, spins: Iterable[str] | str | None) -> Aim:
    """Of the arguments of `design_pulse`."""
    if objective not in (None, *OBJECTIVES):
        remedy = suggest(objective, OBJECTIVES) if isinstance(objective, str) else "Give a score of your own as gate."
        raise InputError(f"objective is {quoted(objective)}, which is not known. {remedy}")
    is_named, is_own = isinstance(gate, str | Gate), hasattr(gate, "score")
    if isinstance(gate, type):
        raise InputError(f"gate is the class {gate.__name__}. Give an object of it: {gate.__name__}().")
    is_pair = _is_pair(gate)
    if spins is not None and (is_named or is_own):
        raise InputError("spins says what a matrix acts on, and gate is none. Leave it out.")
    if objective is not None and (is_own or is_pair):
        raise InputError("objective says how a gate is to be met, and this is no gate. Leave it out.")
    if is_named:
        return NamedGate(_parsed(gate, molecule) if isinstance(gate, str) else gate, objective or "populations")
    molecule.check_written_out("a pulse for a matrix of your own is sought in the product basis")
    with prefixed("spins"):
        names = None if spins is None else StepReader(molecule).in_order(spins)
    if is_own:
        return _own_score(gate, molecule)
    with prefixed("gate"):
        if is_pair:
            return _transfer(gate, molecule, names)
        unitary = Unitary(*StepReader(molecule).operators([gate], names))
    return AnyUnitary(on_factors(unitary.kraus[0], molecule.dims, unitary.sites(molecule)), objective or "gate")


def _is_pair(gate: Any) -> bool:
    """Whether it lists states, and not the rows of a matrix."""
    if not isinstance(gate, list | tuple):
        return False
    rows = (own for own in gate if isinstance(own, list | tuple | np.ndarray) and np.shape(own[:1]) == (1,))
    if [len(row) for row in rows] != [len(gate)] * len(gate):
        return isinstance(gate, tuple) or any(hasattr(own, "shape") for own in gate)
    if len(gate) == 2 and not all(isinstance(own, list) for own in (gate, *gate)):
        raise InputError("gate could be a 2 × 2 matrix or a pair of kets. Give one Qobj, or a pair of Qobjs.")
    return False


def _parsed(text: str, molecule: Molecule) -> Gate:
    """`swap:A,B`, `compress:A,B,C`, `two_sort` or `permute:0,1,...`."""
    kind, _, names = text.partition(":")
    gates = ("swap", "compress", "two_sort", "permute")
    if (kind := kind.strip().lower().replace("-", "_")) not in gates:
        raise InputError(f'gate is "{text}", which is not known. {suggest(kind, gates)} Write it as in swap:C2,H.')
    value = True if kind == "two_sort" and not names else [name.strip() for name in names.split(",")]
    gate = StepReader(molecule).read({kind: value}, "gate")
    assert isinstance(gate, Gate)
    return gate


def _transfer(pair: Any, molecule: Molecule, names: tuple[str, ...] | None) -> AnyTransfer:
    if len(pair) != 2:
        raise InputError(f"holds {len(pair)} items, but a transfer is a pair. Give (initial, wanted).")
    names = names or default_spins(molecule, pair[0])
    sites = named_sites(molecule, names)
    given = [read_operator(own, [molecule.dims[site] for site in sites], names, kets=True) for own in pair]
    matrices = [np.outer(own, own.conj()) / (np.vdot(own, own) or 1) if own.ndim == 1 else own for own in given]
    if any(np.abs(_traceless(own)).max() <= 1e-14 * np.abs(own).max() for own in matrices):
        raise InputError("holds a multiple of the identity, which no pulse changes or makes. Give another operator.")
    # The other spins are fully mixed, so that a density matrix keeps its trace.
    initial, wanted = (on_factors(own, molecule.dims, sites) * len(own) / molecule.dimension for own in matrices)
    return AnyTransfer(initial, wanted, kets=all(own.ndim == 1 for own in given))


def _own_score(own: Any, molecule: Molecule) -> OwnScore:
    states = getattr(own, "initial", None)
    if not isinstance(states, list | tuple | np.ndarray) or not len(states):
        raise InputError(f"gate.initial is {printable(states)}, but must list the states to carry. Give a list.")
    with prefixed("gate.initial"):
        arrays = [read_operator(state, molecule.dims, list(molecule.spins), kets=True) for state in states]
    if len({array.ndim for array in arrays}) > 1:
        raise InputError("gate.initial holds both kets and operators. Give one kind.")
    return OwnScore(np.array(arrays), own)
