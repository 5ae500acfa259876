"""The partner pairing algorithm (PPA). An iteration refreshes the resets, then sorts the populations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nmr_hbac.errors import InputError
from nmr_hbac.runtime.notebook import Summarized
from nmr_hbac.runtime.status_line import note, shows_progress
from nmr_hbac.theory.bounds import missing_entropy
from nmr_hbac.theory.checks import Array, Real, fraction, single, whole
from nmr_hbac.theory.limits import MAX_LISTED_D, MAX_POPULATIONS
from nmr_hbac.theory.register import Register
from nmr_hbac.theory.states import (
    State,
    cooled_spins,
    energies,
    equilibrium,
    invariant_holds,
    reset_levels,
    starting_state,
)
from nmr_hbac.theory.thermodynamics import Exchanges, Thermodynamics

MAX_ITERATIONS = 10**7

# Work is counted in populations sorted. A search gives up after about 30 s of it, and 2 s are worth a progress bar.
_MOST_WORK, _LONG_WORK = 3 * 10**9, 2 * 10**8
# Deviations from uniform lose the digits of populations below this share of the mean.
_FAINT = 0.25
# Populations this close, relative to their size, differ by rounding alone.
_TIE = 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class PpaResult(Summarized):
    """A run of PPA. Each list has one entry an iteration; entropies are in bits.

    >>> print(hbac.theory.ppa(2, 1, 0.1, iterations=3, permutations=True).permutations[-1])
    [0 1 2 4 3 5 6 7]
    """

    register: Register
    target: Array
    """The target's polarization after the sort."""
    state: Array
    """The 2d populations of target and scratch at the end."""
    start_polarization: float
    obeys_invariant: bool
    """Whether the starting state does, in which case the target tends to ε∞ exactly."""
    permutations: NDArray[np.intp] | None = None
    """The sort, a row an iteration: new population i is old population row[i]. Equal populations keep their order."""
    entropy_removed: Array | None = None
    """What the refresh takes from the whole register."""
    reset_entropy_gain: Array | None = None
    """What the sort adds to the joint entropy of the resets."""
    thermodynamics: Thermodynamics | None = None
    """The sort's work and the refresh's heat, in kT. Target and scratch have the first reset's frequency."""

    def to_dict(self) -> dict[str, Any]:
        """What was recorded, as `ppa --json` names it."""
        names = "start_polarization", "target", "permutations", "entropy_removed", "reset_entropy_gain"
        recorded = {name: value for name in names if (value := getattr(self, name)) is not None}
        recorded |= {"thermodynamics": self.thermodynamics.to_dict()} if self.thermodynamics else {}
        return recorded | {"state": self.state if self.register.d <= MAX_LISTED_D else None}

    def __repr__(self) -> str:
        return (
            f"PPA with d = {self.register.d}, m = {self.register.m}: the target goes from "
            f"{self.start_polarization:.12g} to {self.target[-1]:.12g} in iterations 0 to {self.target.size - 1}.\n"
            f"The limit from the fully mixed state is {self.register.limit:.12g}. "
            + (
                "The start obeys the invariant, so the target tends to that limit."
                if self.obeys_invariant
                else "The start breaks the invariant, so the target may end above that limit."
            )
        )


class _Run:
    """The populations p of a register of N states, held as N p − offset.

    The offset is 1, which keeps the digits of a tiny polarization, until some population grows faint; then it is 0.
    """

    def __init__(self, register: Register, start: State) -> None:
        self.d = register.d
        self.bath = equilibrium(register.resets)
        self.levels = self.bath.scaled.size
        self.full = np.empty(2 * self.d * self.levels)
        self._rows = self.full.reshape(self.levels, -1)
        self._blocks = self.full.reshape(-1, self.levels)
        self._average = np.full(self.levels, 1 / self.levels)
        self._faintest = float(self.bath.scaled.min())
        scaled, deviations = start.without_resets(self.d)
        self.offset = 1 if scaled.min() * self._faintest >= _FAINT else 0
        # Target and scratch. After a sort they rise, which is the reverse of the register's order.
        self.values = (deviations if self.offset else scaled)[::-1].copy()
        self._sorted = False

    def refresh(self) -> None:
        """Fill `full`, one row for each level of the resets."""
        if self.offset and self._sorted and (1 + self.values[0]) * self._faintest < _FAINT:
            self.values += 1
            self.offset = 0
        np.multiply(self.bath.scaled[:, None], self.values, out=self._rows)
        if self.offset:
            self._rows += self.bath.deviations[:, None]

    def permutation(self) -> NDArray[np.intp]:
        """The sort that is due, between a refresh and its sort."""
        natural = self._rows[:, ::-1].T.ravel()
        order = np.argsort(-natural, kind="stable")
        falling = natural[order]
        scale = np.minimum(np.abs(falling).max(), 1 + falling[:-1]) if self.offset else falling[:-1]
        ties = np.concatenate([[0], np.cumsum(-np.diff(falling) > _TIE * scale)])
        return order[np.lexsort((order, ties))]

    def sort(self) -> None:
        # Each row is already in order, and the stable sort merges a few such runs faster than quicksort sorts them.
        self.full.sort(kind="stable" if self.levels <= 4 else "quicksort")
        if self.levels == 2:
            np.add(self._blocks[:, 0], self._blocks[:, 1], out=self.values)
            self.values *= 0.5
        else:
            np.dot(self._blocks, self._average, out=self.values)
        self._sorted = True

    def polarization(self) -> float:
        lower, upper = np.add.reduce(self.values.reshape(2, -1), axis=1).tolist()
        return (upper - lower) / (upper + lower + 2 * self.d * self.offset)

    def populations(self) -> Array:
        scaled = self.values[::-1] + self.offset
        return scaled / scaled.sum()

    def reset_values(self) -> Array:
        """After a sort, the resets' populations in the form and the rising order of `values`."""
        return np.ascontiguousarray(self._blocks.T).mean(axis=1)

    def missing(self, values: Array) -> float:
        """The entropy that the `full` populations, or the `reset_values`, lack in nats."""
        mean = values.mean()
        return missing_entropy((values - mean) / (mean + self.offset))


class _Account:
    """The energies of a run, in kT: the refresh passes heat to the bath, and the sort does work."""

    def __init__(self, register: Register, start: State, run: _Run) -> None:
        self._run, self._x, self._start = run, register.resets[0].x, run.polarization()
        cooled, resets = energies(cooled_spins(register)), energies(register.resets)
        # Each row gives a mean energy from populations that rise, with or without an offset.
        self._cooled_row, self._reset_row = (((own - own.mean()) / len(own))[::-1] for own in (cooled, resets))
        self._fresh = self._reset_row @ run.bath.deviations[::-1]
        whole = start.deviations.size > run.values.size
        self._resets = self._reset_row @ start.deviations.reshape(-1, run.levels).mean(axis=0)[::-1] if whole else 0.0
        self._cooled, self._rows = self._cooled_row @ run.values, [(0.0, 0.0)]

    def enter(self, reset_values: Array) -> None:
        """After each sort."""
        cooled, resets = self._cooled_row @ self._run.values, self._reset_row @ reset_values
        self._rows.append((cooled - self._cooled + resets - self._fresh, self._resets - self._fresh))
        self._cooled, self._resets = cooled, resets

    def thermodynamics(self, removed: Array, target: Array) -> Thermodynamics:
        work, heat = np.transpose([*self._rows, (0.0, 0.0)])
        parts = Exchanges(work, heat, work, heat, np.pad(removed, 1), np.array([self._start, *target, target[-1]]))
        return Thermodynamics.of(parts, start=self._start, splitting=2 * self._x, exponent=self._x, unit="kT")


@shows_progress
def ppa(
    d: int,
    m: int,
    bath: ArrayLike,
    *,
    iterations: int,
    start: str | ArrayLike = "mixed",
    spin: ArrayLike = 0.5,
    permutations: bool = False,
    entropy: bool = False,
    report: Callable[[float], None] | None = None,
    thermodynamics: bool = False,
) -> PpaResult:
    """Run iterations 0 to `iterations` − 1.

    `bath` and `spin` are as in `Register.of`. `start` is "mixed", "thermal", "steady", "overshoot", the 2d populations
    of target and scratch, or those of the whole register. `permutations`, `entropy` and `thermodynamics` record those
    too, at several times the cost. `report` is called now and then with the fraction done.

    >>> hbac.theory.ppa(2, 1, 0.1, iterations=5).target.round(9).tolist()
    [0.1, 0.1, 0.1495, 0.1495, 0.1740025]
    """
    register = Register.of(d, m, bath, spin=spin)
    count = _iterations("iterations", iterations)
    state = starting_state(register, start)
    run = _Run(register, state)
    if permutations and count * run.full.size > MAX_POPULATIONS:
        raise InputError(
            f"{count:,} permutations of {run.full.size:,} states are more than the 2^24 entries that can be listed. "
            f"Ask for at most {MAX_POPULATIONS // run.full.size:,} iterations, or leave the permutations out."
        )
    target = np.empty(count)
    orders = np.empty((count, run.full.size), dtype=np.intp) if permutations else None
    account, entropy = _Account(register, state, run) if thermodynamics else None, entropy or thermodynamics
    entropies = np.empty((2, count)) if entropy else None
    start_polarization = run.polarization()
    lacked, bath_lacks = (
        (missing_entropy(state.deviations), missing_entropy(run.bath.deviations)) if entropy else (0, 0)
    )
    for iteration in range(count):
        run.refresh()
        if orders is not None:
            orders[iteration] = run.permutation()
        run.sort()
        target[iteration] = run.polarization()
        if entropies is not None:
            lacks, resets = run.missing(run.full), run.reset_values()
            entropies[:, iteration] = lacks - lacked, bath_lacks - run.missing(resets)
            lacked = lacks
            if account:
                account.enter(resets)
        if iteration % (count // 200 + 1) == 0:
            (report or partial(note, "iterations"))(iteration / count)
    removed, gained = (None, None) if entropies is None else entropies / math.log(2)
    cost = account.thermodynamics(entropies[0], target) if account and entropies is not None else None
    obeys = invariant_holds(register, state)
    return PpaResult(register, target, run.populations(), start_polarization, obeys, orders, removed, gained, cost)


@shows_progress
def iteration_within(
    d: int,
    m: int,
    bath: ArrayLike,
    within: ArrayLike,
    *,
    start: str | ArrayLike = "mixed",
    spin: ArrayLike = 0.5,
    max_iterations: int | None = None,
) -> Real:
    """The first iteration, counted from 0, at which (ε∞ − ε)/ε∞ ≤ `within`, which may be an array.

    Refuses a closeness that rounding would blur, and a search longer than `max_iterations`, which by default is up
    to half a minute of work. The other arguments are those of `ppa`.

    >>> print(hbac.theory.iteration_within(4, 1, 1e-5, 0.01))
    56
    """
    register = Register.of(d, m, bath, spin=spin)
    wanted = fraction("within", within)
    most = None if max_iterations is None else _iterations("max_iterations", max_iterations)
    state = starting_state(register, start)
    run = _Run(register, state)
    most = most or _MOST_WORK // _work(register)
    closest, limit = float(wanted.min(initial=1.0)), register.limit
    remedy = "Ask for a larger within, lower d, or raise max_iterations (--max-iterations)."

    if (least := _fewest_iterations(limit * (1 - closest), state, run.bath)) > most:
        raise InputError(
            f"within is {closest:g}, which takes at least {least:.3g} iterations, but the search stops at {most:,}. "
            + (remedy if least <= MAX_ITERATIONS else "Ask for a larger within, or lower d.")
        )
    if closest < (floor := 1e-14 * min(_relaxation_time(register.d, run.bath), most)):
        raise InputError(
            f"within is {closest:g}, but in double precision this register resolves no closeness below {floor:.2g}. "
            "Ask for a larger one."
        )

    found = np.empty(wanted.size, dtype=np.int64)
    pending = sorted((closeness, place) for place, closeness in enumerate(wanted.ravel().tolist()))
    for iteration in range(most):
        run.refresh()
        run.sort()
        distance = (limit - run.polarization()) / limit
        while pending and distance <= pending[-1][0]:
            found[pending.pop()[1]] = iteration
        if not pending:
            return found.reshape(wanted.shape)[()]
    raise InputError(f"within is {closest:g}, but after {most:,} iterations the distance is {distance:.3g}. {remedy}")


def _work(register: Register) -> int:
    """Of one iteration, whose overhead counts as 1000 populations."""
    return 2 * register.d * reset_levels(register) + 1000


def takes_long(register: Register, iterations: int) -> bool:
    """Whether `ppa` would run for seconds or more."""
    return iterations * _work(register) > _LONG_WORK and iterations <= MAX_ITERATIONS


def _iterations(name: str, value: int) -> int:
    count = int(single(name, whole(name, value)))
    if count > MAX_ITERATIONS:
        raise InputError(f"{name} is {count:,}, but it can be at most {MAX_ITERATIONS:,}. Ask for fewer.")
    return count


def _fewest_iterations(polarization: float, start: State, bath: State) -> float:
    """A lower bound: no refresh removes more entropy than fresh resets lack, and a sort removes none."""
    needed = missing_entropy(np.array([polarization, -polarization])) - missing_entropy(start.deviations)
    each = missing_entropy(bath.deviations)
    return needed / each if each > 0 else 0.0


def _relaxation_time(d: int, bath: State) -> float:
    """1/(1 − λ) for the slowest mode near the steady state, where a sort only swaps the ends of neighbouring blocks."""
    high, low = bath.scaled[[0, -1]] / bath.scaled.size
    return 1 / ((high**0.5 - low**0.5) ** 2 + 4 * (high * low) ** 0.5 * math.sin(math.pi / (4 * d)) ** 2)
