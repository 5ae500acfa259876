"""Measured values with their errors, and how well any signals match them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, fdtri

from nmr_hbac.formats.data_file import THERMAL, Measurements
from nmr_hbac.lab.conditions import Conditions
from nmr_hbac.lab.diagnosis.settings import DIAGNOSIS
from nmr_hbac.lab.signals import Sampling, SignalModel


@dataclass(frozen=True, eq=False)
class Spread:
    """Standard deviations in two parts: √(noise² + (scatter × size)²), for a scatter that the data have to show."""

    noise: np.ndarray
    sizes: np.ndarray

    def at(self, scatter: float) -> np.ndarray:
        return np.hypot(self.noise, scatter * self.sizes)


@dataclass(frozen=True, eq=False)
class Evidence:
    """`predict` is to match `values`. Points that were divided by one reference share its error."""

    values: np.ndarray
    errors: Spread
    groups: np.ndarray
    """(reference, point): whether the point was divided by it."""
    reference_errors: Spread
    predict: Callable[[Conditions, Sampling], np.ndarray]
    spins: tuple[str, ...]
    """Those whose integrals were measured."""
    uniform: bool
    """Whether the sample's central molecule stands for all of it."""
    stated: bool = False
    """Whether the noise is the user's statement of the whole error."""
    located: tuple[str, ...] = ()
    """The spins whose lines' displacements in Hz are the last values."""
    sign_cost: float = math.inf
    """What χ² rises by if the values all have the opposite sign."""

    @classmethod
    def of_build_up(cls, data: Measurements, model: SignalModel) -> "Evidence":
        own, names = data.rounds != THERMAL, data.names
        noise = np.zeros(len(own)) if data.noise is None else data.noise
        noise, sizes = noise if data.errors is None or data.noise is not None else data.errors, np.abs(data.values)
        if data.errors is None:
            # Nothing is known but that the receiver's noise is the same for a large and a small signal.
            for name in names:
                sizes[data.spins == name] = math.sqrt(np.mean(data.values[data.spins == name] ** 2))
            sizes = sizes if data.scans is None else sizes * np.sqrt(np.median(data.scans) / data.scans)
        sizes = np.maximum(sizes, 1.0)

        def of_references(errors: np.ndarray) -> np.ndarray:
            each = (errors[~own & (data.spins == name)] for name in names)
            return np.array([np.sum(one**-2.0) ** -0.5 if len(one) and one.all() else 0.0 for one in each])

        return cls(
            data.values[own],
            Spread(noise[own], sizes[own]),
            np.array([data.spins[own] == name for name in names]),
            Spread(of_references(noise), of_references(sizes)),
            lambda conditions, sampling: model.signals(conditions, sampling)[own],
            tuple(names),
            model.is_uniform,
            stated=data.errors is not None and data.noise is None,
        )

    def with_lines(self, nominal: Conditions, lines: Mapping[str, tuple[float, float]]) -> "Evidence":
        """With each of these lines' displacement from its planned height above the carrier, and its error, in Hz."""
        displacements, errors = np.reshape(list(lines.values()), (-1, 2)).T

        def predict(conditions: Conditions, sampling: Sampling) -> np.ndarray:
            molecule, offsets = conditions.molecule, conditions.member.offsets
            moved = [molecule.shift(name) - nominal.molecule.shift(name) + offsets[name] for name in lines]
            return np.append(self.predict(conditions, sampling), moved)

        noise = np.append(self.errors.noise, np.hypot(errors, DIAGNOSIS.line_error))
        return replace(
            self,
            values=np.append(self.values, displacements),
            errors=Spread(noise, np.pad(self.errors.sizes, (0, len(lines)))),
            groups=np.pad(self.groups, ((0, 0), (0, len(lines)))),
            predict=predict,
            located=tuple(lines),
        )

    @property
    def freedom(self) -> int:
        """What is left once one cause is fitted."""
        return len(self.values) - 1

    def is_inverted(self, signals: np.ndarray, scatter: float) -> bool:
        """Whether these signals match the values only with the opposite sign."""
        return bool(self._as_signed(-signals, scatter) + self.sign_cost < self._as_signed(signals, scatter))

    def chi_squared(self, signals: np.ndarray, scatter: float) -> np.ndarray:
        """Of signals (..., point), with each reference moved within its error to where they match best."""
        inverted = self._as_signed(-signals, scatter) + self.sign_cost if self.sign_cost < math.inf else math.inf
        return np.minimum(self._as_signed(signals, scatter), inverted)

    def _as_signed(self, signals: np.ndarray, scatter: float) -> np.ndarray:
        weights = self.errors.at(scatter) ** -2.0
        stiffness = np.hypot(self.reference_errors.at(scatter), DIAGNOSIS.unit_error) ** -2.0
        gaps = self.values - signals
        pulls, strengths = (weights * signals * gaps) @ self.groups.T, (weights * signals**2) @ self.groups.T
        total = gaps**2 @ weights - (pulls**2 / (strengths + stiffness)).sum(axis=-1)
        return np.nan_to_num(np.maximum(total, 0.0), nan=1e30)

    def scatter(self, signals: np.ndarray) -> float:
        """The scatter at which these signals leave a χ² of 1 for each degree of freedom."""

        def excess(scatter: float) -> float:
            return float(self._as_signed(signals, scatter)) - max(self.freedom, 1)

        signals = -signals if self.is_inverted(signals, DIAGNOSIS.usual_scatter) else signals
        low, high = DIAGNOSIS.least_scatter, 10.0
        shown = low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-5)
        if self.stated:
            return shown
        usual = DIAGNOSIS.usual_points * DIAGNOSIS.usual_scatter**2
        return math.sqrt((self.freedom * shown**2 + usual) / (self.freedom + DIAGNOSIS.usual_points))

    def threshold(self, chance: float) -> float:
        """The rise in χ² that noise passes with this chance, when one value less is fitted."""
        return float(fdtri(1, 1e6 if self.stated else self.freedom + DIAGNOSIS.usual_points, 1 - chance))

    def is_explained(self, signals: np.ndarray) -> bool:
        scatter = DIAGNOSIS.least_scatter if self.stated else DIAGNOSIS.tolerated_scatter
        misfit = self._as_signed(-signals if self.is_inverted(signals, scatter) else signals, scatter)
        return bool(chdtrc(max(self.freedom, 1), misfit) > DIAGNOSIS.false_alarm)
