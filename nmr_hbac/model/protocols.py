"""The standard cooling protocols, written out as steps for the molecule at hand.

Each is built with instant resets. `with_real_resets` turns those into what a spectrometer can do.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from nmr_hbac.errors import InputError, suggest
from nmr_hbac.model.lifetimes import relaxing_spins, with_noes
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.rules import MAX_DIMENSION, linked
from nmr_hbac.model.sequence import MAX_STEPS, Sequence
from nmr_hbac.model.spin_set import SpinSet
from nmr_hbac.model.steps import (
    Compress,
    Crush,
    Gate,
    Permute,
    PermuteEigenstates,
    Refresh,
    Repolarize,
    Rotate,
    Saturate,
    Sort,
    Step,
    Swap,
    TwoSort,
    Wait,
)
from nmr_hbac.model.units import prefixed

DEFAULT_WAIT = 3.0
"""In units of the slowest reset spin's T1: 95 % of a complete reset."""
_SETTLED = 1e-4
"""A protocol runs until the target is within this share of its steady state, which is below the digits shown."""
_MOST_ROUNDS = 50_000
SINGLET_PUMP = ((2, 0, 3, 1), (1, 3, 0, 2), (2, 1, 0, 3))
"""On the levels T+, T0, S, T−. The first gate takes the singlet from the fullest level to the emptiest, and moves the
others along so that they stay in order. The second undoes that, and the last exchanges the singlet with T+."""
_Steps = tuple[Step, ...]


def expand(
    protocol: str, molecule: Molecule, *, waits: bool = False, wait: float | None = None, **options: Any
) -> Sequence:
    """A protocol's steps, with enough rounds to settle. With `waits`, real resets stand for the instant ones."""
    if protocol not in PROTOCOLS:
        raise InputError(f'protocol is "{protocol}", which is not known. {suggest(protocol, PROTOCOLS)}')
    entry = PROTOCOLS[protocol]
    for key in options.keys() - set(entry.options):
        raise InputError(f"{key} is no option of the protocol {protocol}. Remove it.")
    molecule.check_size()
    with prefixed(f"protocol {protocol} does not fit {molecule.name}:"):
        sequence = entry.build(molecule, **options)
    sequence = _relabelled_for_pumps(sequence, molecule) if entry.fixed else sequence
    if waits and Refresh() in sequence.steps:
        sequence = with_real_resets(sequence, molecule, wait)
    sequence.groups(molecule)
    if Sort() in sequence.round:
        # Two-sort has the same limit and is no faster, and its round is a matrix.
        rounds = expand("two-sort", molecule, waits=waits, wait=wait).rounds
    else:
        rounds = _rounds_to_settle(molecule, sequence) if entry.settles else sequence.rounds
    return replace(sequence, name=protocol, rounds=rounds)


def recovery_time(molecule: Molecule) -> float:
    """The longest finite T1 among the reset spins without a pump, or 0 if pumps do all of the resetting."""
    resets = [spin for spin in relaxing_spins(molecule).values() if spin.role == "reset"]
    times = [spin.t1 for spin in resets if not spin.pump and math.isfinite(spin.t1)]
    if not times and not any(spin.pump for spin in resets):
        raise InputError(
            f"no wait resets {molecule.name}, because its reset spins have an infinite T1. "
            "Give them a finite T1 or a pump, or use instant resets."
        )
    return max(times, default=0.0)


def with_real_resets(sequence: Sequence, molecule: Molecule, wait: float | None = None) -> Sequence:
    """The sequence with each instant reset made real: a wait, by default of 3 T1, and then any pumps."""
    refreshes = [step for step in sequence.steps if isinstance(step, Refresh)]
    if chosen := [step for step in refreshes if step.spins and set(step.spins) != set(molecule.with_role("reset"))]:
        raise InputError(
            f"the step {chosen[0].label} cannot be played as a wait, in which every spin relaxes. "
            "Write it as { refresh = true }, or write the wait itself."
        )
    wait = DEFAULT_WAIT * recovery_time(molecule) if wait is None else wait
    pumps: list[Step] = [Repolarize()] if any(spin.pump for spin in molecule.spins.values()) else []
    real = [Wait(wait), *pumps] if wait or not pumps else pumps
    return sequence.replacing(dict.fromkeys(refreshes, real))


def _relabelled_for_pumps(sequence: Sequence, molecule: Molecule) -> Sequence:
    """Fixed gates expect a reset to fill level 0 most. Where a pump fills another, relabel the levels around it."""
    states = np.arange(math.prod(molecule.register_dims))
    order = states.reshape(molecule.register_dims)
    for site, name in enumerate(molecule.sites):
        if molecule.spins[name].role == "reset":
            order = order.take(np.argsort(-molecule.reset_populations(name), kind="stable"), axis=site)
    if (order.ravel() == states).all():
        return sequence
    back, forth = (Permute(tuple(indices.tolist())) for indices in (np.argsort(order.ravel()), order.ravel()))
    return sequence.replacing({Refresh(): [back, Refresh(), forth]})


class _Chain:
    """The register's spins 1/2 as sites: the target, the scratch, and last the coldest `resets` of the reset spins."""

    def __init__(self, molecule: Molecule, *, resets: int, least: int) -> None:
        self.molecule = molecule

        def qubits(role: str) -> list[int]:
            return [site for site in molecule.sites_of(*molecule.with_role(role)) if molecule.dims[site] == 2]

        def coldness(site: int) -> tuple[float, int]:
            name = molecule.sites[site]
            return float(molecule.reset_populations(name).max()), -molecule.spins[name].count

        self.resets = sorted(qubits("reset"), key=coldness, reverse=True)[:resets][::-1]
        self.cooled = [0, *qubits("scratch")]
        if not self.resets:
            raise InputError("it needs a reset spin of spin 1/2, and there is none. Use ppa or two-sort.")
        if len(self.sites) < least:
            names = ", ".join(molecule.sites[site] for site in self.sites)
            raise InputError(
                f"it needs {least} spins 1/2, and can use only {names}. "
                'Give another spin 1/2 the role "scratch", or use ppa or two-sort.'
            )

    @property
    def sites(self) -> list[int]:
        return [*self.cooled, *self.resets]

    def compress(self, *sites: int) -> Gate:
        """The exchange of 0,1,...,1 with 1,0,...,0 on these sites, which on two is a swap."""
        names = tuple(self.molecule.sites[site] for site in sites)
        if all(self.molecule.spins[name].count == 1 for name in names):
            return Swap(names) if len(names) == 2 else Compress(names)
        dims = self.molecule.register_dims
        levels = np.indices(dims).reshape(len(dims), -1)
        chosen = (levels[list(sites[1:])] != levels[sites[0]]).all(axis=0)
        levels[list(sites)] ^= chosen
        return Permute(tuple(np.ravel(np.ravel_multi_index(tuple(levels), dims)).tolist()))

    def load(self, site: int) -> _Steps:
        """Bring one site to the bath's polarization."""
        return (Refresh(),) if site in self.resets else (Refresh(), self.compress(site, self.resets[-1]))


def _joined(*parts: _Steps, times: int = 1) -> _Steps:
    """The parts in order, so many times over, with resets that follow each other taken as one."""
    if sum(map(len, parts)) * times > MAX_STEPS:
        raise InputError(f"one round would pass the limit of {MAX_STEPS} steps. Lower k or repeats.")
    steps = [step for part in parts for step in part] * times
    return (steps[0], *(now for last, now in itertools.pairwise(steps) if not last == now == Refresh()))


def _swap(molecule: Molecule) -> Sequence:
    return Sequence(_Chain(molecule, resets=1, least=2).load(0))


def _three_qubit(molecule: Molecule) -> Sequence:
    chain = _Chain(molecule, resets=1, least=3)
    scratch, reset = chain.cooled[1], chain.resets[0]
    return Sequence((*chain.load(scratch), Refresh(), chain.compress(0, scratch, reset)), before=chain.load(0))


def _mpac(molecule: Molecule, k: int = 2) -> Sequence:
    """Level j of a spin is its level j − 1, then k compressions from two helpers at level j − 1: (2 − 2^−k)^j ε_b."""
    chain = _Chain(molecule, resets=2, least=3)
    if len(chain.sites) % 2 == 0:
        spare = chain.resets[0] if len(chain.resets) == 2 else chain.cooled[-1]
        (chain.resets if spare in chain.resets else chain.cooled).remove(spare)
    sites = chain.sites

    @cache
    def prepare(place: int, level: int) -> _Steps:
        if not level:
            return chain.load(sites[place])
        helpers = prepare(place + 1, level - 1), prepare(place + 2, level - 1)
        compressions = _joined(*helpers, (chain.compress(*sites[place : place + 3]),), times=k)
        return _joined(prepare(place, level - 1), compressions)

    return Sequence(prepare(0, len(sites) // 2))


def _bonacci(molecule: Molecule, k: int = 3, repeats: int = 2) -> Sequence:
    """Each spin is compressed onto from the k below it, and tends to the sum of their artanh ε.

    That state is a fixed point of every step, so `repeats`, the compressions that restore a helper, only sets the pace.
    """
    if k < 2:
        raise InputError(f"k is {k}, but a compression needs two helpers or more. Raise k, or use swap.")
    chain = _Chain(molecule, resets=k, least=3)
    sites = chain.sites

    @cache
    def cycle(place: int) -> _Steps:
        helpers = range(place + 1, min(place + 1 + k, len(sites)))
        return _joined(*map(restore, helpers), (chain.compress(*sites[place : helpers.stop]),))

    def restore(place: int) -> _Steps:
        if sites[place] in chain.resets:
            return (Refresh(),)
        return _joined(cycle(place), times=repeats if min(k, len(sites) - place - 1) > 1 else 1)

    return Sequence(cycle(0))


def _splittings(molecule: Molecule) -> dict[str, dict[str, float]]:
    """By one spin and then the other, the size in Hz of their term in IzSz: J + 2D, and that of a user's own terms."""
    sizes = {frozenset(c.spins): (values := molecule.constants(c)).J + 2 * values.D for c in molecule.couplings}
    if molecule.terms:
        energies, z = molecule.terms.matrices(molecule)[0].diagonal().real, molecule.site_z()
        for pair in map(frozenset, itertools.combinations(molecule.spins, 2)):
            zz = np.prod([molecule.gamma_sign(name) * z[molecule.sites.index(name)] for name in pair], axis=0)
            sizes[pair] = sizes.get(pair, 0.0) + round(energies @ zz / (zz @ zz), 9)
    splittings: dict[str, dict[str, float]] = {name: {} for name in molecule.spins}
    for (one, other), size in sizes.items():
        splittings[one][other] = splittings[other][one] = abs(size)
    return splittings


def _inept(molecule: Molecule) -> Sequence:
    """Refocused INEPT in hard pulses from the most strongly coupled reset spin, stored along z."""
    target, spins, splittings = molecule.target, relaxing_spins(molecule), _splittings(molecule)
    seen = spins[target].isotope
    sources = [
        name
        for name in molecule.with_role("reset")
        if spins[name].size == 2 and spins[name].isotope != seen and splittings[target].get(name)
    ]
    if not sources or molecule.laboratory_isotopes:
        raise InputError(
            f"it needs a J or D coupling from {target} to a reset spin 1/2 of another isotope, and no hyperfine "
            "coupling. Use swap."
        )
    source = max(sources, key=splittings[target].__getitem__)
    given = spins[source].isotope

    def best_delay(transverse: str, partner: str) -> tuple[float, float]:
        """The t, and the sign there, of the largest |sin(πJt) Π cos(πJ't)| exp(−t/T2), over the pulsed spins' J'."""
        active = splittings[transverse][partner]
        times = np.linspace(0, 1 / active, 20_001)
        transfer = np.sin(np.pi * active * times) * np.exp(-times / spins[transverse].t2)
        for name, hertz in splittings[transverse].items():
            if spins[name].isotope in (seen, given):
                transfer *= np.cos(np.pi * hertz * times) ** (spins[name].count - (name == partner))
        best = np.abs(transfer).round(12).argmax()
        return float(times[best]), float(np.sign(transfer[best]))

    def echo(time: float) -> _Steps:
        return Wait(time / 2), Rotate(given, math.pi), Rotate(seen, math.pi), Wait(time / 2)

    (first, one_sign), (second, other_sign), right = best_delay(source, target), best_delay(target, source), math.pi / 2
    transfer = Rotate(given, right, right), Rotate(seen, right)
    store = Rotate(seen, right, -one_sign * other_sign * right), Crush()
    return Sequence((Refresh(), Rotate(given, right), *echo(first), *transfer, *echo(second), *store))


def _cross_relaxed(molecule: Molecule, mixing: float, steps: _Steps) -> Sequence:
    rounds = math.ceil(-math.log(_SETTLED) * relaxing_spins(molecule)[molecule.target].t1 / mixing)
    return Sequence(steps, rounds=min(rounds, _MOST_ROUNDS))


def _cross_relaxing_resets(molecule: Molecule) -> tuple[str, ...]:
    """The reset spins that cross-relaxation joins to the target."""
    joined = linked(molecule.target, molecule.cross_relaxing_pairs)
    if helpers := tuple(name for name in molecule.with_role("reset") if name in joined):
        return helpers
    raise InputError(
        f"it needs cross-relaxation between {molecule.target} and a reset spin. "
        "Add noe, or W0 and W2, to their coupling."
    )


def _overhauser(molecule: Molecule, mixing: float | None = None) -> Sequence:
    helpers = _cross_relaxing_resets(molecule)
    mixing = mixing or relaxing_spins(molecule)[molecule.target].t1 / 2
    return _cross_relaxed(molecule, mixing, (Saturate(helpers, mixing),))


def _sr_gamma2(molecule: Molecule, mixing: float | None = None) -> Sequence:
    helpers = _cross_relaxing_resets(molecule)
    mixing = mixing or min(relaxing_spins(molecule)[name].t1 for name in (molecule.target, *helpers)) / 4
    states = np.arange(math.prod(molecule.register_dims)).reshape(molecule.register_dims)
    inverted = np.flip(states, tuple(molecule.sites_of(*helpers)))
    return _cross_relaxed(molecule, mixing, (Refresh(), Permute(tuple(inverted.ravel().tolist())), Wait(mixing)))


def on_pair(spins: SpinSet, pair: tuple[str, ...], order: tuple[int, ...]) -> PermuteEigenstates:
    """The gate that permutes one pair's singlet and triplet levels, whatever the other spins do."""
    states = np.arange(math.prod(spins.register_dims)).reshape(spins.register_dims)
    table, whole = np.moveaxis(states, spins.sites_of(*pair), (0, 1)).reshape(4, -1), states.flatten()
    whole[table] = table[list(order)]
    return PermuteEigenstates(tuple(whole.tolist()), (pair,))


def _targets_pair(molecule: Molecule) -> tuple[str, str]:
    """The target, and the like spin of the register to which it is most strongly coupled."""
    target, mixings = molecule.target, {}
    for coupling in (coupling for coupling in molecule.couplings if target in coupling.spins):
        (name,), values = set(coupling.spins) - {target}, molecule.constants(coupling)
        like = molecule.spins[name].isotope == molecule.spins[target].isotope and name in molecule.register
        gap, size = abs(molecule.shift(target) - molecule.shift(name)), abs(values.J - values.D)
        if like and gap < size and len(molecule.sites_of(target, name)) == 2:
            mixings[name] = gap / size
    if not mixings or molecule.laboratory_isotopes:
        raise InputError(
            f"it needs a nearly equivalent pair: a second {molecule.spins[target].isotope} in the register, whose J "
            f"to {target} is larger than the difference of their shifts, and no hyperfine coupling."
        )
    return target, min(mixings, key=mixings.__getitem__)


def _singlet_pumping(molecule: Molecule, mixing: float | None = None) -> Sequence:
    """Waits space the triplet's levels thermally, and the gates pass that spacing on to the singlet."""
    pair, solomon = _targets_pair(molecule), with_noes(molecule)
    flip_flop, double = next(solomon.solomon_rates(one) for one in solomon.couplings if set(one.spins) == set(pair))
    # The rate of the pair's summed Z, which flip-flops leave alone.
    rate = np.mean([1 / solomon.spins[name].t1 for name in pair]) + double - flip_flop
    if not rate > 0:
        raise InputError(f"it needs {' and '.join(pair)} to relax. Give them positions and [motion], or a finite T1.")
    wait = Wait(mixing or float(f"{1 / rate:.3g}"))
    down, up, read = (on_pair(molecule, pair, order) for order in SINGLET_PUMP)
    # The slowest mode lasts under 12 T1 between short waits, and falls threefold in each complete one.
    rounds = math.ceil(-math.log(_SETTLED) * max(6 / (rate * wait.duration), 1))
    return Sequence((down, wait, up, wait), min(rounds, _MOST_ROUNDS), after=(read,))


def _rounds_to_settle(molecule: Molecule, sequence: Sequence) -> int:
    """The rounds that bring the target within 1e-4 of its steady state, with each spin relaxing on its own."""
    dims, spins = molecule.register_dims, relaxing_spins(molecule)
    names, size = molecule.sites[: len(dims)], math.prod(dims)

    @cache
    def action(step: Step) -> Callable[[np.ndarray], np.ndarray]:
        """On populations along the last axis."""
        if isinstance(step, Gate):
            order = step.permutation(molecule)
            return lambda state: state[..., order]
        factors = []
        for name in names:
            spin = spins[name]
            share, goal = -math.expm1(-step.time(molecule) / spin.t1), molecule.populations(name)
            if spin.role == "reset" and step == Refresh():
                share, goal = 1.0, molecule.reset_populations(name)
            elif spin.pump and step == Repolarize():
                share, goal = spin.pump.efficiency, molecule.reset_populations(name)
            factors.append((1 - share) * np.eye(spin.size) + share * goal[:, None])
        # Two halves of the Kronecker product stay small where the whole would not.
        half = len(factors) // 2
        left, right = reduce(np.kron, factors[:half]), reduce(np.kron, factors[half:])
        return lambda state: (left @ state.reshape(-1, len(left), len(right)) @ right.T).reshape(state.shape)

    def through(steps: _Steps, state: np.ndarray) -> np.ndarray:
        return reduce(lambda now, step: action(step)(now), steps, state)

    start = through(sequence.before, reduce(np.kron, map(molecule.populations, names)))
    one_round, sign = partial(through, sequence.round), np.repeat([1, -1], size // 2)
    if size <= MAX_DIMENSION:
        one_round = partial(np.matmul, one_round(np.eye(size)).T)
    change = one_round(start) - start
    gains: list[float] = []
    floor = max(1e-8 * np.abs(change).sum(), 1e-15)
    while np.abs(change).sum() > floor and len(gains) < _MOST_ROUNDS:
        gains.append(sign @ change)
        change = one_round(change)
    to_come = np.abs(np.cumsum(gains[::-1])[::-1])
    return int(np.flatnonzero(to_come > _SETTLED * abs(sign @ start + sum(gains))).max(initial=0)) + 1


@dataclass(frozen=True)
class _Protocol:
    """`build(molecule, **options)` writes its steps, with instant resets."""

    build: Callable[..., Sequence]
    options: tuple[str, ...] = ()
    settles: bool = False
    """Whether its rounds are counted on populations. The others state their own."""
    fixed: bool = True
    """Whether it has fixed gates that take a fresh reset spin to be coldest in level 0."""


PROTOCOLS = {
    "ppa": _Protocol(lambda _: Sequence((Refresh(), Sort())), fixed=False),
    "two-sort": _Protocol(lambda _: Sequence((Refresh(), TwoSort())), settles=True),
    "three-qubit": _Protocol(_three_qubit, settles=True),
    "fibonacci": _Protocol(lambda molecule, **given: _bonacci(molecule, 2, **given), ("repeats",), settles=True),
    "k-bonacci": _Protocol(_bonacci, ("k", "repeats"), settles=True),
    "pac2": _Protocol(lambda molecule: _mpac(molecule, 1)),
    "mpac": _Protocol(_mpac, ("k",)),
    "swap": _Protocol(_swap),
    "inept": _Protocol(_inept),
    "overhauser": _Protocol(_overhauser, ("mixing",)),
    "sr-gamma2": _Protocol(_sr_gamma2, ("mixing",), fixed=False),
    "singlet-pumping": _Protocol(_singlet_pumping, ("mixing",), fixed=False),
}
