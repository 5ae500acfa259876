"""Two causes at once, for data that no single one explains as well."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.lab.diagnosis.causes import Cause
from nmr_hbac.lab.diagnosis.profiles import Profile, Survey
from nmr_hbac.lab.diagnosis.ranking import Ranking
from nmr_hbac.lab.diagnosis.settings import DIAGNOSIS

_COARSE, _FINE = 31, 161
"""Places of each cause: for choosing among all pairs, and for the few that are then simulated."""
_SIMULATED_PAIRS = 4
_PROMISING = 0.3
"""A pair is simulated only if the sum of its effects already gains this share of the χ² that it must."""
_LARGEST = 2000
"""Past so many points, the grids of all pairs would take minutes."""
_BATCH = 100_000
"""Signals that are compared at once."""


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
        return " and ".join(f"{c.key} = {c.shown(place)}" for c, place in zip(self.causes, self.places, strict=True))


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

    def gain(signals: np.ndarray) -> float:
        scatter = evidence.scatter(signals)
        return float(evidence.chi_squared(single, scatter) - evidence.chi_squared(signals, scatter))

    grids = {profile: _Grid.of(profile, _COARSE) for profile in survey.profiles}
    sums = {pair: _best_sum(survey, grids[pair[0]], grids[pair[1]], 0.0)[1] for pair in pairs}
    pairs.sort(key=lambda pair: evidence.chi_squared(sums[pair], survey.scatter))
    tried = (_simulated(survey, pair) for pair in pairs[:_SIMULATED_PAIRS] if gain(sums[pair]) > _PROMISING * needed)
    found = [pair for pair in tried if pair]
    best = min(found, key=lambda pair: float(evidence.chi_squared(pair.signals, survey.scatter)), default=None)
    return best if best and gain(best.signals) > needed else None


class _Grid(NamedTuple):
    places: np.ndarray
    signals: np.ndarray

    @classmethod
    def of(cls, profile: Profile, count: int) -> "_Grid":
        return cls(profile.places(count), profile.signals(profile.places(count)))


def _best_sum(
    survey: Survey, one: _Grid, other: _Grid, interplay: np.ndarray | float
) -> tuple[tuple[float, float], np.ndarray]:
    """The places and signals that fit best if the two causes' effects add, beside a fixed `interplay`."""
    added = other.signals - survey.predicted + interplay
    batches = np.array_split(one.signals[:, None], 1 + len(one.places) * added.size // _BATCH)
    costs = np.vstack([survey.evidence.chi_squared(batch + added, survey.scatter) for batch in batches])
    row, column = np.unravel_index(costs.argmin(), costs.shape)
    return (float(one.places[row]), float(other.places[column])), one.signals[row] + added[column]


def _simulated(survey: Survey, pair: tuple[Profile, Profile]) -> Pair | None:
    """Each simulation of both causes corrects their interplay, and so the places. None if they exclude each other."""
    (first, second), tried = (profile.cause for profile in pair), []
    interplay = np.zeros(len(survey.predicted))
    for _ in range(3):
        places, expected = _best_sum(survey, _Grid.of(pair[0], _FINE), _Grid.of(pair[1], _FINE), interplay)
        try:
            signals = survey.signals(second.applied(first.applied(survey.nominal, places[0]), places[1]))
        except InputError:
            break
        signals = signals + (pair[0].spread + pair[1].spread) / 2
        interplay = interplay + signals - expected
        tried.append(Pair((first, second), places, signals, survey.evidence.is_explained(signals)))
    return min(tried, key=lambda one: float(survey.evidence.chi_squared(one.signals, survey.scatter)), default=None)
