"""Two causes at once, for data that no single one explains as well."""

import itertools
from dataclasses import dataclass

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.lab.diagnosis.causes import Cause
from nmr_hbac.lab.diagnosis.profiles import Profile, Survey
from nmr_hbac.lab.diagnosis.ranking import Ranking
from nmr_hbac.lab.diagnosis.settings import DIAGNOSIS

_COARSE, _FINE = 41, 161
"""Places of each cause: for choosing among all pairs, and for the few that are then simulated."""
_SIMULATED_PAIRS = 4
_LARGEST = 2000
"""Past so many points, the grids of two causes would not fit in memory."""


@dataclass(frozen=True, eq=False)
class Pair:
    """Two causes, each at its place. Other pairs may fit as well."""

    causes: tuple[Cause, Cause]
    places: tuple[float, float]
    signals: np.ndarray
    explained: bool

    @property
    def values(self) -> dict[str, float]:
        return {cause.key: cause.value(place) for cause, place in zip(self.causes, self.places, strict=True)}

    def __str__(self) -> str:
        values = zip(self.causes, self.values.values(), strict=True)
        return " and ".join(f"{c.key} = {c.parameter.format(float(f'{value:.3g}'))}" for c, value in values)


def better_pair(ranking: Ranking) -> Pair | None:
    """The best pair, if it beats the best single cause by more than the best of so many pairs would by chance."""
    survey, evidence = ranking.survey, ranking.survey.evidence
    pairs = list(itertools.combinations(survey.profiles, 2))
    if not pairs or not 4 < len(evidence.values) <= _LARGEST:
        return None
    single = min(ranking.explanations, key=lambda one: one.chi_squared).signals
    needed = evidence.threshold(DIAGNOSIS.false_alarm / len(survey.profiles))
    if evidence.chi_squared(single, DIAGNOSIS.least_scatter) < needed:
        return None
    pairs.sort(key=lambda pair: evidence.chi_squared(_best_sum(survey, pair, _COARSE, 0.0)[1], survey.scatter))
    found = [pair for pair in (_simulated(survey, pair) for pair in pairs[:_SIMULATED_PAIRS]) if pair]
    best = min(found, key=lambda pair: float(evidence.chi_squared(pair.signals, survey.scatter)), default=None)
    if best is None:
        return None
    scatter = evidence.scatter(best.signals)
    return (
        best if evidence.chi_squared(single, scatter) - evidence.chi_squared(best.signals, scatter) > needed else None
    )


def _best_sum(
    survey: Survey, pair: tuple[Profile, Profile], count: int, interplay: np.ndarray | float
) -> tuple[tuple[float, float], np.ndarray]:
    """The places and signals that fit best if the two causes' effects add, beside a fixed `interplay`."""
    (places, signals), (other_places, others) = ((p.places(count), p.signals(p.places(count))) for p in pair)
    others = others - survey.predicted + interplay
    costs = np.array([survey.evidence.chi_squared(one + others, survey.scatter) for one in signals])
    row, column = np.unravel_index(costs.argmin(), costs.shape)
    return (float(places[row]), float(other_places[column])), signals[row] + others[column]


def _simulated(survey: Survey, pair: tuple[Profile, Profile]) -> Pair | None:
    """Each simulation of both causes corrects their interplay, and so the places. None if they exclude each other."""
    (first, second), tried = (profile.cause for profile in pair), []
    interplay = np.zeros(len(survey.predicted))
    for _ in range(3):
        places, expected = _best_sum(survey, pair, _FINE, interplay)
        try:
            signals = survey.signals(second.applied(first.applied(survey.nominal, places[0]), places[1]))
        except InputError:
            break
        signals = signals + (pair[0].spread + pair[1].spread) / 2
        interplay = interplay + signals - expected
        tried.append(Pair((first, second), places, signals, survey.evidence.is_explained(signals)))
    return min(tried, key=lambda one: float(survey.evidence.chi_squared(one.signals, survey.scatter)), default=None)
