"""The largest molecule that can be simulated."""

import math
from collections.abc import Collection, Mapping

from nmr_hbac.errors import InputError
from nmr_hbac.model.spins import Spin
from nmr_hbac.model.units import printable

MAX_DIMENSION = 256
MAX_BLOCK = 3500
"""Terms in the largest block of the Liouvillian, which a wait exponentiates."""


def check_size(name: str, spins: Mapping[str, Spin], mixing: Collection[str], spectators: list[str]) -> None:
    """Refuse spins past the limits, with the memory that they would need and the `spectators` to drop, in that order.

    The Liouvillian has a block for each coherence order of each isotope, apart from those in `mixing`.
    """

    def fits(dropped: list[str]) -> bool:
        size, block = _sizes([spin for key, spin in spins.items() if key not in dropped], mixing)
        return size <= MAX_DIMENSION and block <= MAX_BLOCK

    if fits([]):
        return
    size, block = _sizes(spins.values(), mixing)
    cause = f"{_rounded(size)} levels, past the limit of {MAX_DIMENSION}"
    if size <= MAX_DIMENSION:
        cause = f"{block} zero-quantum terms, past the limit of {MAX_BLOCK}"
    remedy = f"Drop {'the spectators and ' * bool(spectators)}some scratch or reset spins, or lower a count."
    if count := next((count for count in range(1, len(spectators) + 1) if fits(spectators[:count])), 0):
        remedy = f"Drop the most weakly coupled spectators: {', '.join(spectators[:count])}."
    # An exponential holds about six complex matrices of the largest block.
    gigabytes = _rounded(6 * 16 * block**2 // 10**9 + 1)
    raise InputError(f"{printable(name)}: spins has {cause}: one wait would need about {gigabytes} GB. {remedy}")


def _rounded(count: int) -> str:
    return str(count) if count < 10**6 else f"{count:.1e}"


def _sizes(spins: Collection[Spin], mixing: Collection[str]) -> tuple[int, int]:
    """The levels of these spins, and the terms in the largest block of their Liouvillian."""
    block = 1
    for isotope in {spin.isotope for spin in spins}:
        counts = [1]
        for size in (spin.size for spin in spins if spin.isotope == isotope for _ in range(spin.count)):
            counts = [sum(counts[max(0, k - size + 1) : k + 1]) for k in range(len(counts) + size - 1)]
        block *= sum(counts) ** 2 if isotope in mixing else sum(n * n for n in counts)
    return math.prod(spin.size**spin.count for spin in spins), block
