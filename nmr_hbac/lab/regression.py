"""Weighted least squares with bounds, several starts, and standard errors that say what the data leave open."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from nmr_hbac.errors import InputError
from nmr_hbac.lab.parameters import Parameter
from nmr_hbac.runtime.progress import ProgressCallback


@dataclass(frozen=True)
class SearchSettings:
    """Steps are in the coordinates of `Parameter`, in which 1 is a large one."""

    step: float = 1e-4
    """For finite differences: far above the signals' rounding, and far below their curvature."""
    resolution: float = 1e-6
    """If a step of 1 changes the signals by less than this share, that is the engines' noise and counts as none."""
    scan: tuple[float, ...] = tuple(np.linspace(-1.5, 1.5, 13))
    """Where other minima of a rough coordinate are looked for: four points in each of three oscillations."""
    prior_points: float = 2.0
    """A few points can look quiet by chance, so each group's noise is mixed with so many points of the common one."""


SEARCH = SearchSettings()


@dataclass(frozen=True, eq=False)
class Problem:
    """`signal(x)` is to match `values`. It raises InputError where x is not physical.

    Unless they are `stated`, the `sigmas` are only relative, and each of the `groups` gets its noise level from its
    residuals. Each mask in `scaled` has an unknown gain.
    """

    signal: Callable[[np.ndarray], np.ndarray]
    parameters: list[Parameter]
    values: np.ndarray
    sigmas: np.ndarray
    stated: bool
    groups: list[np.ndarray]
    scaled: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Solution:
    """The coordinates `x` at which a `Problem` is fitted best, and what the data say of their errors."""

    x: np.ndarray
    covariance: np.ndarray
    undetermined: np.ndarray
    """The directions, as columns, that the signals do not depend on. The covariance leaves them out."""
    idle: np.ndarray
    """Which coordinates have no effect at all, and stayed at zero."""
    rivals: list[np.ndarray]
    """Other minima that fit about as well."""
    sigmas: np.ndarray
    residuals: np.ndarray
    """(gain·signal − value)/σ. Their sum of squares is `chi_squared`."""
    basis: np.ndarray
    """Orthonormal columns: the changes of the weighted signals that the coordinates and the gains can make."""
    chi_squared: float
    freedom: int
    converged: bool


def solve(problem: Problem, progress: ProgressCallback) -> Solution:
    """Minimize Σ ((gain·signal(x) − value)/σ)², starting from x = 0. The covariance is (JᵀJ)⁻¹.

    Stated errors that are smaller than the scatter are scaled up to it.
    """
    search = _Search(problem)
    progress("fitting", 0.1)
    minima = [search.descend(np.zeros(search.moving.sum()))]
    for _ in range(3):
        best = min(minima, key=search.cost)
        if starts := search.other_starts(best):
            progress("trying other starts", 0.4)
        promising = 3 * search.cost(best) + (10 if problem.stated else (100 * search.floor) ** 2)
        trials = [search.descend(start, most=7) for start in starts]
        minima += [search.descend(trial) for trial in trials if search.cost(trial) < promising]
        if min(map(search.cost, minima)) > 0.9 * search.cost(best):
            break
    # Among minima that the signals cannot tell apart, the one nearest to the start wins.
    least = min(map(search.cost, minima))
    x = min((m for m in minima if search.cost(m) <= least * 1.001 + search.floor**2), key=lambda m: float(m @ m))
    progress("estimating errors", 0.8)
    least_variance = 1.0 if problem.stated else 0.0
    for _ in range(0 if problem.stated or len(problem.groups) == 1 else 2):
        least_variance = search.weigh_groups(x)
        x = search.descend(x)

    left, strengths, right = search.decomposed(x)
    freedom, chi_squared = len(problem.values) - left.shape[1], search.cost(x)
    widening = _student(freedom) if not problem.stated and len(problem.groups) == 1 else 1.0
    variance = max(widening * chi_squared / max(freedom, 1), least_variance, (search.floor / 100) ** 2)
    count, rank = len(x), len(strengths)
    whole = np.eye(len(search.moving))
    directions = whole[:, search.moving] @ right[:, :count].T
    weighted = directions[:, :rank] / strengths
    return Solution(
        x=search.whole(x),
        covariance=variance * weighted @ weighted.T,
        undetermined=np.hstack([directions[:, rank:], whole[:, ~search.moving]]),
        idle=~search.moving,
        rivals=[
            search.whole(m)
            for m in minima
            if np.abs(m - x).max(initial=0) > 0.05 and search.cost(m) < chi_squared + 4 * variance
        ],
        sigmas=search.sigmas * (1.0 if problem.stated else math.sqrt(variance)),
        residuals=search.residuals(x),
        basis=left,
        chi_squared=chi_squared,
        freedom=freedom,
        converged=search.converged[x.tobytes()],
    )


def freedom_by_point(basis: np.ndarray) -> np.ndarray:
    """The share of each point's noise that is left in its residual, once these orthonormal columns are fitted."""
    return 1 - (basis**2).sum(axis=1)


def _student(freedom: float) -> float:
    """The variance of Student's t, by which an error grows when the noise is itself estimated from few points."""
    return max(freedom, 3) / (max(freedom, 3) - 2)


class _Search:
    """Works on the coordinates that have an effect. The gains are linear, and solved for at each point."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.sigmas = self._given = np.broadcast_to(problem.sigmas, problem.values.shape).astype(float)
        self.converged: dict[bytes, bool] = {}
        self._known: dict[bytes, np.ndarray] = {}
        self.moving = np.ones(len(problem.parameters), bool)
        self.low, self.high = (np.array([getattr(p, side) for p in problem.parameters]) for side in ("low", "high"))
        self._start = self.signal(np.zeros(len(self.moving)))
        moving = np.array([self._matters(index) for index in range(len(self.moving))], bool)
        self.moving, self.low, self.high = moving, self.low[moving], self.high[moving]

    @property
    def floor(self) -> float:
        """The smallest change of the weighted signals that is not numerical noise."""
        return SEARCH.resolution * float(np.linalg.norm(np.maximum(np.abs(self._start), 1) / self.sigmas))

    def _matters(self, index: int) -> bool:
        """Judged by long steps, since a robust pulse has no slope at its nominal values."""
        axis = np.eye(len(self.moving))[index]
        moves = (np.clip(step * axis, self.low, self.high) for step in (0.7, -0.7, 0.02, -0.02))
        return any(np.linalg.norm((self.signal(x) - self._start) / self.sigmas) > self.floor for x in moves)

    def whole(self, x: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(self.moving))
        whole[self.moving] = x
        return whole

    def signal(self, x: np.ndarray) -> np.ndarray:
        """NaN where x is not physical, which makes the optimizer step back."""
        if (key := self.whole(x).tobytes()) not in self._known:
            if len(self._known) * len(self.sigmas) > 10**7:
                self._known.clear()
            try:
                self._known[key] = self.problem.signal(self.whole(x))
            except InputError:
                self._known[key] = np.full(len(self.sigmas), np.nan)
        return self._known[key]

    def gains(self, signal: np.ndarray) -> np.ndarray:
        gains, weighted = np.ones(len(signal)), signal / self.sigmas**2
        for mask in self.problem.scaled:
            gains[mask] = (weighted * self.problem.values)[mask].sum() / (weighted * signal)[mask].sum()
        return gains

    def residuals(self, x: np.ndarray) -> np.ndarray:
        signal = self.signal(x)
        return (self.gains(signal) * signal - self.problem.values) / self.sigmas

    def cost(self, x: np.ndarray) -> float:
        return float(np.nan_to_num(np.sum(self.residuals(x) ** 2), nan=math.inf))

    def _slopes(self, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, *, central: bool) -> np.ndarray:
        """Finite differences, from the other side where a step is not physical."""
        columns, centre = np.zeros((len(self.sigmas), len(x))), function(x)
        for index, axis in enumerate(np.eye(len(x))):
            sides: list[np.ndarray] = []
            for step in (10 * SEARCH.step, -10 * SEARCH.step) if central else (SEARCH.step, -SEARCH.step):
                if (central or not sides) and np.isfinite(moved := function(x + step * axis)).all():
                    sides.append((moved - centre) / step)
            columns[:, index] = np.mean(sides, axis=0) if sides else 0.0
        return columns

    def descend(self, x: np.ndarray, *, most: int = 100) -> np.ndarray:
        converged = True
        if len(x):
            inside = np.clip(x, self.low + 1e-7, self.high - 1e-7)
            origin = inside if math.isfinite(self.cost(inside)) else x
            # The optimizer takes its first trust radius from the size of its start, so it starts at ones.
            size, shift = self.floor / SEARCH.resolution, 1 - origin
            found = least_squares(
                lambda y: self.residuals(y - shift) / size,
                np.ones(len(x)),
                lambda y: self._slopes(self.residuals, y - shift, central=False) / size,
                bounds=(self.low + shift, self.high + shift),
                x_scale=0.3,
                xtol=1e-7,
                ftol=1e-7,
                gtol=1e-13,
                max_nfev=most,
            )
            x, converged = found.x - shift, found.status > 0
        self.converged[x.tobytes()] = converged
        return x

    def other_starts(self, x: np.ndarray) -> list[np.ndarray]:
        """The best dips of the misfit along each rough coordinate through x."""
        dips = []
        rough = np.array([parameter.rough for parameter in self.problem.parameters], bool)[self.moving]
        for axis in np.eye(len(x))[rough]:
            points = [np.clip(x + step * axis, self.low, self.high) for step in SEARCH.scan]
            costs = np.array([math.inf, *map(self.cost, points), math.inf])
            lowest = (costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:]) & (np.array(SEARCH.scan) != 0)
            dips += [point for point, dip in zip(points, lowest, strict=True) if dip]
            # A response that is even about the nominal value has a twin on the other side.
            mirrored = np.clip(x - 2 * axis * x, self.low, self.high)
            dips += [mirrored] if abs(axis @ x) > 0.02 and math.isfinite(self.cost(mirrored)) else []
        return sorted(dips, key=self.cost)[:4]

    def decomposed(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The SVD of the weighted Jacobian, gains included. Only `right` keeps the directions that have no effect."""
        signal = self.signal(x)
        slopes = self._slopes(self.signal, x, central=True) * self.gains(signal)[:, None]
        jacobian = np.column_stack([slopes, *(signal * mask for mask in self.problem.scaled)]) / self.sigmas[:, None]
        left, strengths, right = np.linalg.svd(jacobian, full_matrices=False)
        rank = int((strengths > self.floor).sum())
        return left[:, :rank], strengths[:rank], right

    def weigh_groups(self, x: np.ndarray) -> float:
        """Give each group the noise of its own residuals, and return the variance that a sigma of 1 then stands for."""
        spare, prior = freedom_by_point(self.decomposed(x)[0]), SEARCH.prior_points
        squares = (self.residuals(x) * self.sigmas / self._given) ** 2
        common = float(squares.sum() / max(spare.sum(), 1.0))
        if common > 1e-12 * np.mean((self._start / self._given) ** 2):
            self.sigmas = self._given.copy()
            for mask in self.problem.groups:
                total, count = squares[mask].sum(), spare[mask].sum()
                own = max(total / max(count, 1.0), (total + prior * common) / (count + prior))
                self.sigmas[mask] *= math.sqrt(own / common * _student(count))
        return common
