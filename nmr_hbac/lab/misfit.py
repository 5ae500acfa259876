"""Whether a model misses measured integrals by more than their noise, with or without error bars.

Noise scatters from point to point, and a wrong model leaves a pattern. So each spin's residuals are searched for a
common factor, a trend or an alternation over the rounds, and a stray point. The pattern is held against the stated
errors (a χ² test) or, if there are none, against the scatter that remains without it (an F test).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nmr_hbac.formats.data_file import THERMAL, Measurements
from nmr_hbac.lab.regression import Solution

_FALSE_ALARM = 1e-3
_FALSE_HINT = 0.05
_TREND_TERMS = 4

# Without error bars, the size of the miss counts too: its rms, as a share of the spin's rms signal or of thermal.
_NEGLIGIBLE = 0.005
"""Integrals are hardly ever better than this, however smoothly they lie."""
_LARGE = 0.1
"""From here on, few points need less evidence: a common factor whose chance is below `_LIKELY`."""
_LIKELY = 0.01
_HOPELESS_IF_FEW, _HOPELESS = 0.15, 0.4
"""From here on, the data do not support the model even if the miss is noise."""


class _Pattern(NamedTuple):
    squares: float
    """The part of the weighted residuals' sum of squares that it explains."""
    terms: int
    scatter: float
    """The spin's sum of squares that it leaves."""
    freedom: float
    """The degrees of freedom of that scatter."""
    tries: int = 1
    """It is the best of this many."""


def misses(data: Measurements, model: np.ndarray, solution: Solution) -> list[str]:
    """A sentence for each spin whose `data` the `model` misses. The model has one value for each integral."""
    return [_describe(data, model, name) for name in _missed_spins(data, model, solution, _FALSE_ALARM)]


def may_miss(data: Measurements, model: np.ndarray, solution: Solution) -> bool:
    """Whether there is even a hint of a miss: too little for a warning, but enough to hold back advice."""
    return bool(_missed_spins(data, model, solution, _FALSE_HINT))


def _missed_spins(data: Measurements, model: np.ndarray, solution: Solution, level: float) -> list[str]:
    """`level` is the chance that noise alone shows a pattern; and with stated errors again, that it fails χ²."""
    from scipy.stats import chi2

    share = level / len(data.names)
    missed = [name for name in data.names if _misses_spin(data, model, solution, data.spins == name, share)]
    if not missed and data.errors is not None and chi2.sf(solution.chi_squared, max(solution.freedom, 1)) < level:
        return [str(data.spins[np.abs(solution.residuals).argmax()])]
    return missed


def _misses_spin(data: Measurements, model: np.ndarray, solution: Solution, own: np.ndarray, level: float) -> bool:
    from scipy.stats import chi2, f

    patterns = list(_patterns(data, model, solution, own))
    level /= max(len(patterns), 1)
    if data.errors is not None:
        return any(p.tries * chi2.sf(p.squares, p.terms) < level for p in patterns)
    share = _rms((data.values - model)[own]) / max(_rms(data.values[own]), 1.0)
    spare = _freedom(solution.basis)[own].sum()  # The points that the fit has not used up.
    if share > (_HOPELESS_IF_FEW if spare < 2.5 else _HOPELESS):
        return True
    chances = [
        p.tries * f.sf(p.squares / p.terms * p.freedom / max(p.scatter, 1e-300), p.terms, p.freedom)
        for p in patterns
        if p.freedom > 0.5
    ]
    if share > _LARGE and spare < 5.5 and (not chances or chances[0] < _LIKELY):
        return True
    return share > _NEGLIGIBLE and any(chance < level for chance in chances)


def _patterns(data: Measurements, model: np.ndarray, solution: Solution, own: np.ndarray) -> Iterator[_Pattern]:
    """A common factor; then that with an offset, a slope, ..., an alternation; last the point that strays most.

    What the fitted values could have taken up is no evidence, so each pattern is first made orthogonal to that.
    """
    residuals, basis = solution.residuals, solution.basis
    measured = own & (data.rounds != THERMAL)
    ranks = np.unique(data.rounds[measured], return_inverse=True)[1]
    places = np.zeros(len(own))
    places[measured] = 2 * ranks / max(ranks.max(initial=0), 1) - 1
    terms = 0
    for shape in (model, *(places**power for power in range(_TREND_TERMS)), (-1.0) ** data.rounds):
        column = shape * measured / solution.sigmas
        new = column - basis @ (basis.T @ column)
        if np.linalg.norm(new) > 1e-6 * np.linalg.norm(column):
            basis, terms = np.column_stack([basis, new / np.linalg.norm(new)]), terms + 1
            explained = basis @ (basis.T @ residuals)
            scatter = float(np.sum((residuals - explained)[own] ** 2))
            yield _Pattern(float(explained @ explained), terms, scatter, float(_freedom(basis)[own].sum()))
    freedom = _freedom(solution.basis)[own]
    if (testable := freedom > 1e-6).any():
        stray = float(np.max(residuals[own][testable] ** 2 / freedom[testable]))
        scatter = float(np.sum(residuals[own] ** 2)) - stray
        if scatter > 0 or len(data.names) == 1:
            yield _Pattern(stray, 1, scatter, float(freedom.sum()) - 1, tries=int(testable.sum()))


def _freedom(basis: np.ndarray) -> np.ndarray:
    """The share of each point's noise that is left in its residual, once these orthonormal columns are fitted."""
    return 1 - (basis**2).sum(axis=1)


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))


def _describe(data: Measurements, model: np.ndarray, name: str) -> str:
    own = data.spins == name
    gaps = data.values - model
    worst = np.flatnonzero(own)[np.abs(gaps[own]).argmax()]
    where = "a thermal row" if data.rounds[worst] == THERMAL else f"round {data.rounds[worst]}"
    size = f"{_rms(gaps[own]):.3g} times thermal"
    if data.errors is not None:
        size = f"{_rms((gaps / data.errors)[own]):.3g} times their stated errors"
    return (
        f"the model misses the data of {name} by {size} (rms), most in {where}: "
        f"{data.values[worst]:.4g} was measured, where it gives {model[worst]:.4g}."
    )
