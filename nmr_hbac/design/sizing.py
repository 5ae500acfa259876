"""How a design's work is divided. This loads no numerics, so that helpers can start before those are imported."""

import math

from nmr_hbac.runtime.threads import thread_count

_LEAST_EFFORT_WITH_HELPERS = 0.15


def wave_size(effort: float) -> int:
    """The starts that run side by side."""
    return 4 * math.ceil(effort)


def helper_count(effort: float) -> int:
    """A short design would end before they are ready."""
    if not _LEAST_EFFORT_WITH_HELPERS <= effort < math.inf:
        return 0
    return min(thread_count(), wave_size(effort)) - 1
