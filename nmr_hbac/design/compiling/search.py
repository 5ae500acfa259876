"""The circuits that serve a cycle best in the place of one gate, once each layer is charged for its decoherence.

It is policy iteration, as in the refinement: the cycle gives the states that enter a gate and the costates that leave
it, a search finds a circuit for these, and the cycle's real result decides whether it stays.
"""

import copy
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from nmr_hbac.design.compiling.annealing import LayerTable, anneal
from nmr_hbac.design.compiling.layers import Circuit, Layer, Multiplets
from nmr_hbac.design.compiling.settings import CIRCUITS
from nmr_hbac.design.cycle import Cycle
from nmr_hbac.design.pulse_problem import PulseProblem
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.runtime.jobs import map_jobs


class Ranked(NamedTuple):
    """A circuit, and the result that is expected with it as a share of that with the gate as planned."""

    score: float
    circuit: Circuit


class _Chain(NamedTuple):
    """One line of searches: its best circuit so far, and the cycle with that in the gate's place."""

    best: Ranked
    cycle: Cycle | None


class CircuitSearch:
    """Among the layers that need only the spins of these `names`."""

    def __init__(self, multiplets: Multiplets, names: Collection[str]) -> None:
        self.multiplets, levels, spins = multiplets, multiplets.register, range(multiplets.count)
        self._layers = [Layer(0, (), (False,), 0.0)]
        self._layers += [
            layer
            for spin in spins
            for layer in multiplets.layers(spin)
            if all(multiplets.system.sites[multiplets.spins[k][0]] in names for k in (spin, *layer.controls))
        ]
        self._numbers = {layer[:3]: k for k, layer in enumerate(self._layers)}
        line = np.array([levels.line(multiplets.controls(spin)) for spin in spins])
        flips = np.zeros((line.max() + 1, len(self._layers)))
        for k, layer in list(enumerate(self._layers))[1:]:
            error, inverted = multiplets.error(layer), np.array(layer.inverted)[levels.line(layer.controls)]
            flips[line[layer.turned], k] = np.where(inverted, 1 - error, error)
        turned = np.array([layer.turned for layer in self._layers])
        self._times = np.array(list(map(multiplets.duration, self._layers)))
        # Each spin, and each number of controls, is drawn about equally often.
        kinds: dict[tuple, list[int]] = {}
        for k, layer in enumerate(self._layers):
            if 0 < len(layer.controls) <= 2:
                kinds.setdefault((layer.turned, layer.controls), []).append(k)
        simple = [np.resize(own, 2048 // 4 ** len(key[1])) for key, own in kinds.items()] or [np.zeros(1, dtype=int)]
        first = np.searchsorted(turned, np.arange(len(spins) + 1))
        self._table = LayerTable(first, turned, flips, line, levels.mirror, np.concatenate(simple))

    def ranked(self, problem: PulseProblem, seed: int) -> list[Ranked]:
        """Distinct circuits, the best first."""
        # Beside a good gate, every short circuit does harm. So chains start from no gate, and work their way up.
        chains = [self._tried(problem, (), None)] * CIRCUITS.chains
        for turn in range(CIRCUITS.passes):
            # The weakest gives way to a copy of the best.
            chains = [chains[0], *chains[:-1]]
            jobs = [(chain, np.random.default_rng([seed, turn, k])) for k, chain in enumerate(chains)]
            chains = sorted(map_jobs(lambda job: self._stepped(problem, *job), jobs), key=lambda one: -one.best.score)
        # Only now may the waits change: a poor circuit would lengthen them, and settle for a plain transfer.
        circuits = dict.fromkeys(chain.best.circuit for chain in chains if chain.best.circuit)
        return sorted((self._tried(problem, one, problem.wait_bounds).best for one in circuits), reverse=True)

    def _stepped(self, problem: PulseProblem, chain: _Chain, random: np.random.Generator) -> _Chain:
        """With a better circuit, if a search from this one finds any."""
        # Without the gate a cycle may give nothing, of which there are no shares.
        cycle = chain.cycle if chain.best.score > CIRCUITS.least_score else None
        sensitivity = cycle.sensitivity(problem.gate) if cycle else problem.sensitivity
        states = CIRCUITS.most_states if chain.cycle else len(sensitivity)
        circuit = self.improved(chain.best.circuit, sensitivity, time_price(problem), random, states)
        return max(chain, self._tried(problem, circuit, None), key=lambda one: one.best.score)

    def _tried(self, problem: PulseProblem, circuit: Circuit, bounds: tuple[float, float] | None) -> _Chain:
        transfer, gate = self.multiplets.transfer(circuit, problem.gates.model), problem.gate
        if not problem.cycle:
            return _Chain(Ranked(float(problem.shares(transfer[None])[0]) / problem.planned, circuit), None)
        cycle = copy.copy(problem.cycle)
        cycle.transfers = cycle.transfers | {gate: transfer}
        cycle.durations = cycle.durations | {gate: sum(map(self.multiplets.duration, circuit))}
        return _Chain(Ranked(cycle.retime(bounds) / problem.planned, circuit), cycle)

    def improved(
        self, circuit: Circuit, sensitivity: np.ndarray, price: float, random: np.random.Generator, states: int
    ) -> Circuit:
        """For so many `states` of this `sensitivity` to each move (to, from), when a second costs the share `price`."""
        size = self.multiplets.register.size
        sensitivity = sensitivity.reshape((size, len(sensitivity) // size) * 2).trace(axis1=1, axis2=3)
        sensitivity = sensitivity - sensitivity.mean(axis=0)
        left, sizes, right = np.linalg.svd(sensitivity - sensitivity.mean(axis=1, keepdims=True))
        rank = int(np.clip((sizes > CIRCUITS.minor * sizes[0]).sum(), 1, states))
        ends = np.ascontiguousarray([right[:rank], (left * sizes).T[:rank]])
        costs = (price * self._times + CIRCUITS.layer_cost) * (np.arange(len(self._times)) > 0)
        best = np.zeros(CIRCUITS.longest, dtype=np.int64)
        # Simplifying may have made a layer that is not on offer, by mirroring a choice among many lines.
        best[: len(circuit)] = [self._numbers.get(layer[:3], 0) for layer in circuit]
        dice = random.random((min(CIRCUITS.trials * size, math.ceil(CIRCUITS.most_trials / rank**0.5)), 7))
        length = anneal(self._table, costs, ends, best, dice, float(random.choice(CIRCUITS.temperatures)))
        return self.multiplets.simplified(tuple(self._layers[k] for k in best[:length]))


def error_rate(system: SpinSystem) -> float:
    """What relaxation along z does in a second of a gate, as how often a spin ends the wrong way up.

    Midway, what is valuable may sit on any spin, so all of it is taken to relax at the register's mean rate.
    """
    return CIRCUITS.relaxing * float(np.mean([1 / system.lifetimes[name].t1 for name in system.register]))


def time_price(problem: PulseProblem) -> float:
    """The same as a share of the result."""
    sensitivity, planned = problem.sensitivity, problem.gates.estimate(problem.gate).ideal
    return abs(float(np.vdot(sensitivity - sensitivity.mean(axis=0), planned))) * error_rate(problem.gates.system)
