"""What cooling costs: work, heat, entropy, the coefficient of performance and the ratio to Landauer's bound."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nmr_hbac.runtime.notebook import Summarized
from nmr_hbac.theory.bounds import missing_entropies
from nmr_hbac.theory.checks import Array

_ROUNDING = 1e-9
"""A denominator below this share of its natural size counts as zero."""
_LARGEST_COP = 1e4
"""Spins of one isotope trade polarization for nothing but their shifts. So little work counts as none."""


class Exchanges(NamedTuple):
    """An entry for the steps before the rounds, one for each round, and one for the steps after them."""

    work: Array
    heat: Array
    reduced_work: Array
    """Work over kT, with each transition at the temperature that its thermal populations have."""
    reduced_heat: Array
    """The same of the heat: the entropy that the bath gains, in nats."""
    entropy_removed: Array
    """In nats."""
    target: Array
    """The target's polarization at the end of each."""


@dataclass(frozen=True, eq=False, repr=False)
class Thermodynamics(Summarized):
    """Each array has one entry a round. Energies are those of the laboratory frame, for one molecule, in `unit`.

    In a round, the molecule's energy rises by `work` − `heat`. `cop` and `landauer_ratio` count from the start to the
    end of that round, and are NaN until work has been done and the target has lost entropy. `total` has all seven
    figures for the whole sequence, with its steps before and after the rounds.

    >>> cost = hbac.simulate("chloroform", {"round": [{"swap": ["C", "H"]}]}).thermodynamics
    >>> f"{cost.work[0]:.3g} J", round(float(cost.cop[0]), 3)  # ν_C/(ν_H − ν_C)
    ('3.74e-30 J', 0.336)
    """

    work: Array
    """What gates and fields put in."""
    heat: Array
    """What relaxation and resets pass to the bath."""
    entropy_removed: Array
    """The fall of the whole molecule's von Neumann entropy, in bits."""
    entropy_production: Array
    """The bath's gain of entropy less `entropy_removed`, in bits. The second law keeps it from being negative."""
    target: Array
    """The target's polarization."""
    cop: Array
    """The coefficient of performance: the energy that the target has lost, over the work."""
    landauer_ratio: Array
    """The energy passed to all but the target, over kT ln 2 for each bit that the target has lost."""
    total: dict[str, float]
    unit: str
    """The joule, "J", or "kT" where no frequency is known."""

    @classmethod
    def of(cls, parts: Exchanges, *, start: float, splitting: float, exponent: float, unit: str) -> "Thermodynamics":
        """For a target that begins at the polarization `start`, with this energy `splitting` and hν/2kT."""
        gained, size = parts.target - start, np.abs([start, *parts.target]).max()
        lacks = missing_entropies(np.outer([start, *parts.target], [1, -1])).mean(axis=1)
        passed = np.cumsum(parts.reduced_work) + exponent * gained
        cop = _ratio(splitting * gained / 2, np.cumsum(parts.work), splitting * size + np.abs(parts.heat).max())
        flows = {
            "work": parts.work,
            "heat": parts.heat,
            "entropy_removed": parts.entropy_removed / math.log(2),
            "entropy_production": (parts.reduced_heat - parts.entropy_removed) / math.log(2),
        }
        levels = {
            "target": parts.target,
            "cop": np.where(np.abs(cop) <= _LARGEST_COP, cop, np.nan),
            "landauer_ratio": _ratio(passed, lacks[1:] - lacks[0], size**2),
        }
        total = {key: float(own.sum()) for key, own in flows.items()} | {k: float(v[-1]) for k, v in levels.items()}
        return cls(**{key: own[1:-1] for key, own in (flows | levels).items()}, total=total, unit=unit)

    def to_dict(self) -> dict[str, Any]:
        return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in vars(self).items()}

    def __repr__(self) -> str:
        total = self.total
        return (
            f"{len(self.work)} rounds: work {total['work']:.4g} {self.unit}, heat {total['heat']:.4g} {self.unit}, "
            f"coefficient of performance {total['cop']:.4g}, {total['landauer_ratio']:.4g} times Landauer's bound"
        )


def _ratio(above: Array, below: Array, size: float) -> Array:
    return np.divide(above, below, out=np.full(len(above), np.nan), where=below > _ROUNDING * size)
