"""What a single gate on the thermal state gives. No prediction may fall below it, whatever the relaxation."""

import math
from collections.abc import Iterator

import numpy as np

from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Permute, Repolarize, Wait
from nmr_hbac.physics.permutations import on_states
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.scheduling.gates import Order, PerfectGates
from nmr_hbac.scheduling.goal import Goal

_MOST_PUMPS = 100
# A gate or a further pump has to add this share to be played.
_LEAST_GAIN = 1e-9


def best_single_gate(gates: PerfectGates, goal: Goal, *, crush: bool) -> Sequence:
    """The best of doing nothing, a plain transfer and any other permutation, after the pumps if they help.

    The gate stands in `before`, because a second one would undo it. The rounds do nothing.
    """
    system = gates.system
    observable = system.readout[system.indices(goal.cooled(system))].mean(axis=0).reshape(gates.size, -1)[:, 0]
    pump, state = FastEngine(system).run([Repolarize()]), system.start("thermal")
    best, pumps, order = -math.inf, 0, tuple(range(gates.size))
    for count in range(_most_pumps(system, goal) + 1):
        state = pump(state) if count else state
        populations = system.populations(state).reshape(gates.size, -1).sum(axis=1)
        populations -= populations.mean()
        options = [tuple(range(gates.size)), *gates.assigned(np.outer(observable, populations))]
        for option in [*options, *_plain_transfers(system, populations)]:
            value = float(observable @ populations[list(option)])
            if value - _LEAST_GAIN * abs(value) > best:
                best, pumps, order = value, count, option
    return Sequence(
        before=(*[Repolarize()] * pumps, Permute(tuple(on_states(gates.space, np.array(order)).tolist()))),
        round=(Crush() if crush else Wait(0.0),),
        rounds=goal.rounds or 1,
        name=f"one gate for {system.target}",
    )


def _most_pumps(system: SpinSystem, goal: Goal) -> int:
    """Enough to complete every pump's reset, as far as the time allows."""
    shares = [spin.pump.efficiency for spin in system.spins.values() if spin.pump]
    needed = max((1 if share == 1 else math.ceil(math.log(1e-6) / math.log1p(-share)) for share in shares), default=0)
    duration = Repolarize().time(system)
    return int(min(needed, _MOST_PUMPS, goal.time / duration if goal.time and duration else math.inf))


def _plain_transfers(system: SpinSystem, populations: np.ndarray) -> Iterator[Order]:
    """For each reset spin, the gate that sorts its levels and the target's, and leaves the other spins alone.

    A group in blocks of total spin has none, and needs none: an allowed gate gives the target its majority.
    """
    dims = system.register_space.dims
    for name in (name for name in system.with_role("reset") if name not in system.groups):
        (site,) = system.register_space.indices([system.sites.index(name)])
        states = np.moveaxis(np.arange(len(populations)).reshape(dims), site, 1).reshape(2 * dims[site], -1)
        order = np.empty(len(populations), int)
        order[states] = states[np.argsort(-populations[states].sum(axis=1), kind="stable")]
        yield tuple(order.tolist())
