"""What the checks of a design cost, in the kernels' vector operations."""

import math

from nmr_hbac.design.settings import CHECKS
from nmr_hbac.physics.system import SpinSystem


def exact_work(system: SpinSystem, slices: int, members: float = 1) -> float:
    """Of the exact engine, for all rounds of so many members. `slices` counts those of all distinct pulses."""
    cubes = math.prod(sum(levels**3 for levels in factor.multiplets) for factor in system.space.factors)
    return CHECKS.exact_work * members * max(slices, 1) * (cubes + CHECKS.slice_overhead)


def survey_work(system: SpinSystem, slices: int) -> float:
    """The most that the kernel is given for the map and the search for the worst case."""
    return max(CHECKS.survey_work, exact_work(system, slices))


def checks_work(system: SpinSystem, slices: int) -> float:
    """About all that the checks take: the nominal member, single rounds of a few others, and the survey."""
    return exact_work(system, slices, members=3) + min(survey_work(system, slices), exact_work(system, slices, 8))
