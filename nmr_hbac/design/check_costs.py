"""What the checks of a design cost, in the kernels' vector operations. This loads no numerics."""

from nmr_hbac.design.settings import CHECKS


def exact_work(levels: int, slices: int, members: float = 1) -> float:
    """Of the exact engine, for all rounds of so many members. `slices` counts those of all distinct pulses."""
    return CHECKS.exact_work * members * max(slices, 1) * (levels**3 + CHECKS.slice_overhead)


def survey_work(levels: int, slices: int) -> float:
    """The most that the kernel is given for the map and the search for the worst case."""
    return max(CHECKS.survey_work, exact_work(levels, slices))


def checks_work(levels: int, slices: int) -> float:
    """About all that the checks take: the nominal member, single rounds of a few others, and the survey."""
    return exact_work(levels, slices, members=1.5) + survey_work(levels, slices) / 2
