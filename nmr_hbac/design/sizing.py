"""How a design's work is divided. This loads no numerics, so that helpers can start before those are imported."""

import math

from nmr_hbac.model.spin_set import SpinSet
from nmr_hbac.runtime.threads import thread_count

LARGEST_WITH_RELAXATION = 32
"""Above this many levels, pulses are optimized without relaxation, and on a sample of the spectators' states."""

_LEAST_EFFORT_WITH_HELPERS = 0.15


def is_large(spins: SpinSet) -> bool:
    """A spin l counts as the 2l qubits that the kernels make of it."""
    return 2 ** sum(size - 1 for size in spins.dims) > LARGEST_WITH_RELAXATION


def wave_size(effort: float) -> int:
    """The starts that run side by side."""
    return 4 * math.ceil(effort)


def helper_count(spins: SpinSet, effort: float) -> int:
    """A short design would end before they are ready, and a large system's gradient keeps threads busy by itself."""
    if not _LEAST_EFFORT_WITH_HELPERS <= effort < math.inf or is_large(spins):
        return 0
    return min(thread_count(), wave_size(effort)) - 1
