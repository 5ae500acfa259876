"""By which mechanisms of relaxation a sequence passes the best that independently relaxing spins allow.

The sequence is played on a ladder of models, each with one mechanism more. The excess over that best is shared
out in proportion to what each rung adds above it.
So the shares depend on the order of the rungs, and one may be negative.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nmr_hbac.dynamics.simulation import FEW_POINTS, Experiment, Simulation
from nmr_hbac.model.lifetimes import independent, with_noes
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.pairs import long_lived_pairs, singlet_protection
from nmr_hbac.physics.sample import line_axes
from nmr_hbac.scheduling.choice import Question, best_choice
from nmr_hbac.scheduling.goal import Goal
from nmr_hbac.scheduling.settings import SCHEDULE


def is_correlated(molecule: Molecule) -> bool:
    """Whether it may relax otherwise than by each spin's own T1 and T2."""
    return bool(molecule.motion or molecule.cross_relaxing_pairs or _own_jumps(molecule))


def _own_jumps(molecule: Molecule) -> bool:
    return bool(molecule.terms and molecule.terms.collapse_operators)


def merit(molecule: Molecule, sequence: Sequence, goal: Goal) -> float:
    """What the goal counts of a sequence, by the Lindblad equation."""
    experiment = Experiment(molecule, replace(sequence, start=goal.start))
    final = experiment.averaged(line_axes(molecule), most=FEW_POINTS).run.final
    return goal.merit(float(final[molecule.indices(goal.cooled(molecule))].mean()), sequence.duration(molecule))


class Baseline(NamedTuple):
    """The prediction for the same spins, each relaxing alone with its whole T1 and T2."""

    reached: float
    merit: float
    share: float
    """Of the merit of the molecule's own prediction."""


def independent_baseline(predicted: Simulation, question: Question) -> Baseline | None:
    """It may use the same kinds of step, so that a better gate is not mistaken for a mechanism."""
    if not is_correlated(predicted.molecule):
        return None
    result = best_choice([independent(predicted.molecule)], question).result
    alone, own = (merit(one.molecule, one.sequence, question.goal) for one in (result, predicted))
    return Baseline(result.reached, alone, alone / own if own > 0 else 1.0)


@dataclass(frozen=True)
class Mechanisms:
    """As text, a sentence for a verdict."""

    independent: float
    """The most that the target reaches with independent spins and perfect gates."""
    excess: float
    """The share by which the sequence passes that, in what the goal counts."""
    shares: dict[str, float]
    """Each mechanism's part of `excess`, largest first."""

    def to_dict(self) -> dict[str, Any]:
        shares = [{"mechanism": name, "share": share} for name, share in self.shares.items()]
        return {"independent": self.independent, "excess": self.excess, "by": shares}

    def __str__(self) -> str:
        parts = [f"{name} ({share:+.1%})" if len(self.shares) > 1 else name for name, share in self.shares.items()]
        named = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
        return f"It passes the best that independently relaxing spins allow by {self.excess:.1%}, through {named}."


def mechanisms(
    molecule: Molecule,
    sequence: Sequence,
    goal: Goal,
    baseline: Baseline | None,
    merit: Callable[[Molecule, Sequence, Goal], float] = merit,
) -> Mechanisms | None:
    """None unless the sequence passes the baseline. A caller may have a quicker way to the `merit`."""
    if baseline is None or not 0 < baseline.merit * (1 + SCHEDULE.least_excess) < merit(molecule, sequence, goal):
        return None
    rungs = dict(_ladder(molecule))
    merits = np.array([merit(model, sequence, goal) for model in (independent(molecule), *rungs.values())])
    # No search is sure to find the best, so this very sequence may do better on independent spins than the baseline.
    floor = max(baseline.merit, float(merits[0]))
    if (excess := float(merits[-1]) / floor - 1) < SCHEDULE.least_excess:
        return None
    # Real pulses would fall as far short of perfect gates on independent spins, so for them the rungs count from lower.
    heights = np.maximum(merits, min(floor, merits[-1] * baseline.share))
    steps = np.diff(heights) / (heights[-1] - heights[0])
    parts = sorted(zip(rungs, steps.tolist(), strict=True), key=lambda part: -part[1])
    shares = {name: excess * part for name, part in parts if abs(part) > SCHEDULE.least_part}
    return Mechanisms(baseline.reached * floor / baseline.merit, excess, shares)


def _ladder(molecule: Molecule) -> Iterator[tuple[str, Molecule]]:
    """Each mechanism, with a model that has it and those before it. The last model is the molecule itself."""
    solomon = with_noes(molecule)
    yield "the NOE", solomon
    if not molecule.motion and not _own_jumps(molecule):
        return
    if names := [name for name, spin in molecule.spins.items() if molecule.motion and spin.quadrupole]:
        ranked = {name: solomon.spins[name].model_copy(update={"relaxation": "quadrupolar"}) for name in names}
        yield "quadrupolar relaxation", solomon.model_copy(update={"spins": solomon.spins | ranked})
    rest = ["cross-correlation"] * bool(molecule.motion) + ["its own jump operators"] * _own_jumps(molecule)
    jumps = _singlet_leaks(molecule)
    yield " or ".join(rest), molecule.with_terms(collapse_operators=jumps) if jumps else molecule
    if jumps:
        yield "long-lived singlet order", molecule


def _singlet_leaks(molecule: Molecule) -> list[np.ndarray]:
    """Jump operators that make each long-lived singlet decay as fast as between independent spins.

    Z₁ − Z₂ exchanges the singlet with T0. It leaves each spin's Z, and so the thermal state, alone.
    """
    if not molecule.fits():
        # Terms of this kind need the product basis. The singlet's part then counts as cross-correlation.
        return []
    system = spin_system(molecule, groups=())
    return [
        math.sqrt(0.75 * singlet_protection(system, pair)) * np.diag(np.subtract(*system.z[system.sites_of(*pair)]))
        for pair in long_lived_pairs(system)
    ]
