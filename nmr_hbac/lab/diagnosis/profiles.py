"""The signals along the whole range of each cause, from few simulations.

A spline joins the simulated nodes, and each place where it fits the data best is then simulated too. Only the sample's
central molecule is simulated along the range. What the mean over the sample adds is taken at one place, and kept.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.lab.conditions import Conditions
from nmr_hbac.lab.diagnosis.causes import Cause
from nmr_hbac.lab.diagnosis.evidence import Evidence
from nmr_hbac.lab.diagnosis.settings import DIAGNOSIS
from nmr_hbac.lab.signals import Sampling
from nmr_hbac.runtime.jobs import map_jobs
from nmr_hbac.runtime.progress import ProgressCallback

_NO_EFFECT = 1e-4
"""A cause that nowhere moves a signal by this much is left out."""
_SIMULATED = 0.004
"""Within this share of its range from a node, a place counts as simulated."""


class Dip(NamedTuple):
    """A local minimum of χ²."""

    place: float
    chi_squared: float
    signals: np.ndarray


class Profile:
    """One cause's signals by place."""

    def __init__(self, cause: Cause, evidence: Evidence, centre: np.ndarray, spread: np.ndarray) -> None:
        self.cause, self.evidence = cause, evidence
        self.simulated: dict[float, np.ndarray] = {0.0: centre}
        self.spread = spread
        """What the mean over the sample adds to the central molecule's signals."""

    @property
    def has_effect(self) -> bool:
        return bool(np.ptp(list(self.simulated.values()), axis=0).max() > _NO_EFFECT)

    def places(self, count: int = DIAGNOSIS.grid) -> np.ndarray:
        if self.cause.discrete:
            return np.array(self.cause.nodes)
        return np.linspace(min(self.simulated), max(self.simulated), count)

    def signals(self, places: np.ndarray) -> np.ndarray:
        nodes = sorted(self.simulated)
        table = np.array([self.simulated[node] for node in nodes])
        if self.cause.is_flat:
            with np.errstate(all="ignore"):
                return CubicSpline(nodes, table)(places) * np.nan_to_num(1 + self.spread / self.simulated[0.0], nan=1.0)
        return CubicSpline(nodes, table)(places) + self.spread

    def dips(self, scatter: float) -> list[Dip]:
        """The lowest first."""
        places = self.places()
        signals = self.signals(places)
        costs = np.pad(self.evidence.chi_squared(signals, scatter), 1, constant_values=math.inf)
        lowest = np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:]))
        found = (Dip(float(places[index]), float(costs[index + 1]), signals[index]) for index in lowest)
        return sorted(found, key=lambda dip: dip.chi_squared)

    def is_simulated(self, place: float) -> bool:
        nodes = np.array(list(self.simulated))
        return bool(np.abs(nodes - place).min() <= _SIMULATED * np.ptp(nodes))


class Survey:
    """The `profiles` of all causes that have an effect, and the `scatter` of the data about the best."""

    def __init__(
        self, evidence: Evidence, nominal: Conditions, causes: list[Cause], progress: ProgressCallback
    ) -> None:
        self.evidence, self.nominal = evidence, nominal
        centre = evidence.predict(nominal, Sampling.CENTRE)
        self.predicted = centre if evidence.uniform else evidence.predict(nominal, Sampling.WHOLE)
        self.profiles = [Profile(cause, evidence, centre, self.predicted - centre) for cause in causes]
        for index, profile in enumerate(self.profiles):
            progress(f"trying each cause: {profile.cause.key}", 0.7 * index / len(causes))
            self._simulate([(profile, node) for node in profile.cause.nodes])
        self.profiles = [profile for profile in self.profiles if profile.has_effect]
        self.scatter = DIAGNOSIS.usual_scatter
        best = {profile.cause.key: profile for profile, _ in reversed(self.best_dips())}
        self.profiles = [profile for profile in self.profiles if best[profile.cause.key] is profile]
        progress("refining the best causes", 0.7)
        self._refine(everything=True)
        if not evidence.uniform:
            progress("averaging over the sample", 0.85)
            self._average()
            self._refine(everything=False)

    def best_dips(self) -> list[tuple[Profile, Dip]]:
        """Each profile with its lowest dip, the best first."""
        return sorted(((p, p.dips(self.scatter)[0]) for p in self.profiles), key=lambda pair: pair[1].chi_squared)

    def signals(self, conditions: Conditions, sampling: Sampling = Sampling.CENTRE) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=HbacWarning):
            return self.evidence.predict(conditions, sampling)

    def _simulate(self, jobs: list[tuple[Profile, float]]) -> None:
        def run(job: tuple[Profile, float]) -> np.ndarray | None:
            try:
                return self.evidence.predict(job[0].cause.applied(self.nominal, job[1]), Sampling.CENTRE)
            except InputError:
                return None

        with warnings.catch_warnings(action="ignore", category=HbacWarning):
            for (profile, place), signals in zip(jobs, map_jobs(run, jobs), strict=True):
                if signals is not None and np.isfinite(signals).all():
                    profile.simulated[place] = signals

    def _weigh(self) -> float:
        """Set the scatter, and return the χ² up to which a cause may yet turn out to fit."""
        for _ in range(2):
            self.scatter = self.evidence.scatter(self.best_dips()[0][1].signals)
        threshold = self.evidence.threshold(1 - DIAGNOSIS.confidence)
        return self.best_dips()[0][1].chi_squared + DIAGNOSIS.contention * threshold

    def _refine(self, *, everything: bool) -> None:
        """With `everything`, each cause's best place is simulated once, in case its spline hides a good fit."""
        for index in range(DIAGNOSIS.passes):
            bar = self._weigh()
            jobs = [
                (profile, dip.place)
                for profile in self.profiles
                for rank, dip in enumerate(profile.dips(self.scatter)[:3])
                if (dip.chi_squared < bar or (everything and not index and not rank))
                and not profile.is_simulated(dip.place)
            ]
            if not jobs:
                break
            self._simulate(jobs)
        self._weigh()

    def _average(self) -> None:
        """The mean over the sample matters most where the pulses work badly, so it is taken anew at the best places."""
        bar, few = self._weigh(), self.signals(self.nominal, Sampling.FEW)
        contenders = [(p, dip) for p, dip in self.best_dips() if dip.chi_squared < bar and p.cause.parameter.rough]
        for profile, dip in contenders[: DIAGNOSIS.averaged_causes]:
            conditions = profile.cause.applied(self.nominal, dip.place)
            profile.spread = self.signals(conditions, Sampling.FEW) + self.predicted - few - self.signals(conditions)
