"""The causes in order, and which of them the data cannot tell apart."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from nmr_hbac.lab.conditions import Conditions
from nmr_hbac.lab.diagnosis.causes import Cause
from nmr_hbac.lab.diagnosis.profiles import Dip, Profile, Survey
from nmr_hbac.lab.diagnosis.settings import DIAGNOSIS

NO_FAULT = "none"
_DISCRETE_CHANCE = 0.2
"""Assumed of a wrong phase sense, against any error at all in another value."""


@dataclass(frozen=True, eq=False)
class Explanation:
    """One cause at the value where it fits best; or, without a `cause`, the prediction as it stands."""

    cause: Cause | None
    conditions: Conditions
    signals: np.ndarray
    chi_squared: float
    surprise: float
    """−2 ln of the data's likelihood, as a mean over the errors that the cause may be expected to have."""
    place: float = 0.0
    error: float = math.inf
    """One standard deviation, in SI units, if this cause is the only one. Infinite if its range does not bound it."""
    other_places: tuple[float, ...] = ()
    """Where the same cause fits as well, as a field too strong does beside one too weak."""
    at_edge: bool = False
    inverted: bool = False
    """Whether it fits only if the data, whose sign nothing proves, were in truth inverted."""
    inseparable: bool = False
    """Whether the data cannot tell it from the best. For the best itself: whether there is such another."""

    @property
    def key(self) -> str:
        return self.cause.key if self.cause else NO_FAULT

    @property
    def value(self) -> float | None:
        return self.cause.value(self.place) if self.cause else None

    def shown(self, *, with_error: bool = True) -> str:
        """Its value as text, and any other that fits as well."""
        if not (cause := self.cause):
            return "as predicted" + " (data inverted)" * self.inverted
        error = self.error if with_error and not cause.discrete and not self.at_edge else None
        values = [cause.shown(place) for place in (self.place, *self.other_places)]
        if error is not None and math.isfinite(error):
            values[0] = cause.parameter.format(cause.value(self.place), error)
        return " or ".join(values) + " (the end of its range)" * self.at_edge + " (data inverted)" * self.inverted

    def __str__(self) -> str:
        return f"{self.key} = {self.shown(with_error=False)}" if self.cause else "no fault"

    def to_dict(self) -> dict[str, Any]:
        cause = self.cause
        return {
            "key": self.key,
            "meaning": cause.meaning if cause else "no fault: the prediction as it stands",
            "value": self.value,
            "error": self.error if cause and not cause.discrete else None,
            "start": cause.parameter.start if cause else None,
            "other_values": [cause.value(place) for place in self.other_places] if cause else [],
            "chi_squared": self.chi_squared,
            "inseparable": self.inseparable,
        }


@dataclass(frozen=True, eq=False)
class Ranking:
    """`explanations`, the best first. Those that the data cannot tell from the best stand before all others."""

    explanations: list[Explanation]
    explained: bool
    """Whether the best one matches the data within their errors."""
    limit: float
    """The largest χ² that the data cannot tell from the best."""
    survey: Survey = field(repr=False)

    @property
    def best(self) -> Explanation:
        return self.explanations[0]

    @property
    def contenders(self) -> list[Explanation]:
        return [self.best, *(other for other in self.explanations[1:] if other.inseparable)]


def rank(survey: Survey) -> Ranking:
    """No fault stands first unless some cause fits better than the best of so many would by chance."""
    evidence = survey.evidence
    threshold = evidence.threshold(1 - DIAGNOSIS.confidence)
    found = [_explanation(survey, profile, threshold) for profile in survey.profiles]
    least = min(explanation.chi_squared for explanation in found)
    limit, untouched = least + threshold, float(evidence.chi_squared(survey.predicted, survey.scatter))
    found.sort(key=lambda one: (one.chi_squared > limit, one.surprise if one.chi_squared <= limit else one.chi_squared))
    if untouched <= least + evidence.threshold(DIAGNOSIS.false_alarm) and evidence.is_explained(survey.predicted):
        limit = max(limit, untouched)
        inverted = evidence.is_inverted(survey.predicted, survey.scatter)
        found.insert(0, Explanation(None, survey.nominal, survey.predicted, untouched, untouched, inverted=inverted))
    several = sum(one.chi_squared <= limit for one in found) > 1
    found = [replace(one, inseparable=several and one.chi_squared <= limit) for one in found]
    closest = min(found, key=lambda one: one.chi_squared)
    return Ranking(found, evidence.is_explained(closest.signals), limit, survey)


def _explanation(survey: Survey, profile: Profile, threshold: float) -> Explanation:
    cause, places = profile.cause, profile.places()
    costs = survey.evidence.chi_squared(profile.signals(places), survey.scatter)
    # A Cauchy distribution, since a gross error is rare but never absurd.
    expected = 1 / (1 + (places / cause.typical) ** 2)
    chance = _DISCRETE_CHANCE if cause.discrete else 1.0
    surprise = -2 * float(logsumexp(-costs / 2, b=chance * expected / expected.sum()))

    def plausibility(dip: Dip) -> float:
        return dip.chi_squared + 2 * math.log1p((dip.place / cause.typical) ** 2)

    dips = profile.dips(survey.scatter)
    best, *others = sorted(
        (dip for dip in dips if dip.chi_squared <= dips[0].chi_squared + threshold), key=plausibility
    )

    def is_apart(dip: Dip) -> bool:
        between = (places - dip.place) * (places - best.place) < 0
        return bool(costs[between].max(initial=0) > max(dip.chi_squared, best.chi_squared) + 4)

    # The error is half the stretch in which χ² has risen by less than 1.
    above, index = np.flatnonzero(costs > best.chi_squared + 1), int(np.abs(places - best.place).argmin())
    sides = [*above[above < index][-1:], *above[above > index][:1]]
    distances = [abs(cause.value(places[side]) - cause.value(best.place)) for side in sides]
    return Explanation(
        cause,
        cause.applied(survey.nominal, best.place),
        best.signals,
        dips[0].chi_squared,
        surprise,
        place=best.place,
        error=float(np.mean(distances)) if distances else math.inf,
        other_places=tuple(dip.place for dip in others if is_apart(dip))[:2],
        inverted=survey.evidence.is_inverted(best.signals, survey.scatter),
        at_edge=not cause.discrete
        and index in (0, len(places) - 1)
        and abs(cause.value(best.place)) > 1e-9 < abs(best.place),
    )
