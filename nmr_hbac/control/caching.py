"""Results that are kept for as long as their system lives.

A helper process gets a copy of the system with each job, so a cache of the module's would hoard those copies.
"""

from collections.abc import Callable, Hashable
from typing import TypeVar

from nmr_hbac.physics.system import SpinSystem

Result = TypeVar("Result")


def per_system(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function of a system and of hashable arguments, with its results in the system's `cache`."""

    def remembered(system: SpinSystem, *arguments: Hashable) -> Result:
        if (key := (function, *arguments)) not in system.cache:
            system.cache[key] = function(system, *arguments)
        return system.cache[key]

    return remembered
