"""The one short experiment that best tells apart the causes that the data leave open."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nmr_hbac.lab.conditions import Conditions
from nmr_hbac.lab.diagnosis.ranking import Explanation
from nmr_hbac.lab.diagnosis.settings import DIAGNOSIS

_NEARLY_AS_GOOD = 0.8
"""Among the experiments that settle this share of what the best one does, the shortest is named."""
_LEAST_ODDS = 0.2
"""The odds of the causes rest on assumed sizes of error, so none counts for less than this beside the best."""


class Unrun(NamedTuple):
    """A test of the package whose data have not come back."""

    name: str
    seconds: float
    labels: list[str]
    """Of each signal that `predict` gives."""
    predict: Callable[[Conditions], np.ndarray]


class _Candidate(NamedTuple):
    experiment: str
    seconds: float
    outcomes: np.ndarray
    """(explanation, reading), in units of the experiment's errors."""
    shown: list[str]


@dataclass(frozen=True)
class FollowUp:
    """An experiment, and by key what it would show if that cause is the true one."""

    experiment: str
    seconds: float
    outcomes: dict[str, str]
    left_open: list[list[str]]
    """The sets of causes that it would not tell apart."""

    def to_dict(self) -> dict[str, Any]:
        return {"experiment": self.experiment, "time": self.seconds} | {
            name: getattr(self, name) for name in ("outcomes", "left_open")
        }


def best_follow_up(contenders: list[Explanation], unrun: Iterable[Unrun]) -> FollowUp | None:
    """Each pair of causes that an experiment tells apart counts by their odds. None if no experiment tells any."""
    candidates = [*_checks(contenders), *(_simulated(test, contenders) for test in unrun)]
    odds = [max(math.exp(min(contenders[0].surprise - one.surprise, 0) / 2), _LEAST_ODDS) for one in contenders]
    pairs = list(itertools.combinations(range(len(contenders)), 2))

    def tells(candidate: _Candidate, one: int, other: int) -> bool:
        return bool(np.linalg.norm(candidate.outcomes[one] - candidate.outcomes[other]) > DIAGNOSIS.separation)

    scores = [sum(odds[a] * odds[b] for a, b in pairs if tells(candidate, a, b)) for candidate in candidates]
    if not any(scores):
        return None
    good = (one for one, score in zip(candidates, scores, strict=True) if score >= _NEARLY_AS_GOOD * max(scores))
    chosen, sets = min(good, key=lambda candidate: candidate.seconds), list[list[int]]()
    for index in range(len(contenders)):
        if alike := next((members for members in sets if not tells(chosen, members[0], index)), None):
            alike.append(index)
        else:
            sets.append([index])
    keys = [one.key for one in contenders]
    left_open = [[keys[index] for index in members] for members in sets if len(members) > 1]
    return FollowUp(chosen.experiment, chosen.seconds, dict(zip(keys, chosen.shown, strict=True)), left_open)


def _checks(contenders: list[Explanation]) -> Iterator[_Candidate]:
    """A direct measurement shows its own cause's value, and under any other cause the nominal one."""
    checks = [one.cause.check if one.cause else None for one in contenders]
    for experiment in dict.fromkeys(check.experiment for check in checks if check):
        own = [check if check and check.experiment == experiment else None for check in checks]
        pairs = list(zip(contenders, own, strict=True))
        yield _Candidate(
            experiment,
            max(check.seconds for check in own if check),
            np.diag([one.place / check.error if check else 0.0 for one, check in pairs]),
            [str(one) if check else "nothing amiss" for one, check in pairs],
        )


def _simulated(test: Unrun, contenders: list[Explanation]) -> _Candidate:
    signals = np.array([test.predict(one.conditions) for one in contenders])
    outcomes = signals / (DIAGNOSIS.tolerated_scatter * np.maximum(np.abs(signals).max(axis=0), 1.0))
    telling = int(np.ptp(outcomes, axis=0).argmax())
    shown = [f"{test.labels[telling]}: {value:.3g}" for value in signals[:, telling]]
    return _Candidate(f"{test.name}, of the package", test.seconds, outcomes, shown)
