"""The ways in which molecules of one sample differ, and averages over them."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfinv

from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.spectrometer import Channel, Spectrometer
from nmr_hbac.model.spins import Spin
from nmr_hbac.physics.system import NOMINAL, Member
from nmr_hbac.runtime.threads import parallel_map

_FURTHEST = 300.0
_MAX_POINTS = 1024
_GAUSSIAN = math.sqrt(math.log(2))


@dataclass(frozen=True)
class Axis:
    """One static spread. `quantile` maps 0..1 to a value, and `apply` gives a member that value."""

    kind: str
    quantile: Callable[[float], float]
    apply: Callable[[Member, float], Member]
    span: float = 0.0
    """The range in Hz that it moves a line over."""
    isotope: str = ""
    weights: tuple[float, ...] = ()
    """Of each value in rising order, if there are only a few."""


def _uniform(centre: float, spread: float) -> Callable[[float], float]:
    return lambda share: centre + spread * (2 * share - 1)


def _moves(names: Iterable[str]) -> Callable[[Member, float], Member]:
    names = list(names)
    return lambda m, hertz: replace(m, offsets={**m.offsets, **{n: m.offsets.get(n, 0.0) + hertz for n in names}})


def kept_share(spin: Spin) -> float:
    """The share of a spin's line that lies within its cut."""
    gaussian = spin.line_shape == "gaussian"
    return math.erf(spin.line_cut * _GAUSSIAN) if gaussian else math.atan(spin.line_cut) / (math.pi / 2)


def line_axes(molecule: Molecule, *, whole: bool = False) -> list[Axis]:
    """One independent line for each spin with a T2star: within its cut, or whole."""

    def axis(name: str, spin: Spin) -> Axis:
        kept = 1.0 if whole else kept_share(spin)

        def quantile(share: float) -> float:
            inside = kept * (2 * share - 1)
            widths = erfinv(inside) / _GAUSSIAN if spin.line_shape == "gaussian" else math.tan(inside * math.pi / 2)
            return spin.half_width * float(
                np.clip(widths, -max(_FURTHEST, spin.line_cut), max(_FURTHEST, spin.line_cut))
            )

        return Axis("line", quantile, _moves([name]), 2 * min(spin.line_cut, 3) * spin.half_width, spin.isotope)

    return [axis(name, spin) for name, spin in molecule.spins.items() if spin.half_width > 0]


def _b1_quantile(channel: Channel) -> Callable[[float], float]:
    if not channel.b1_distribution:
        return _uniform(1.0, channel.b1_spread)
    points = sorted(channel.b1_distribution, key=lambda point: point.scale)
    below = np.cumsum([point.weight for point in points])
    return lambda share: points[min(int(np.searchsorted(below, share * below[-1])), len(points) - 1)].scale


def spread_axes(molecule: Molecule, spectrometer: Spectrometer, driven: Iterable[str]) -> list[Axis]:
    """B1 and offset on each driven channel, and the molecule's spreads of couplings and orientation."""
    axes = []

    def scales(isotope: str) -> Callable[[Member, float], Member]:
        return lambda m, scale: replace(m, b1={**m.b1, isotope: m.b1.get(isotope, 1.0) * scale})

    def couples(index: int) -> Callable[[Member, float], Member]:
        def apply(member: Member, hertz: float) -> Member:
            own = member.molecule or molecule
            couplings = list(own.couplings)
            # J adds to IzSz just as A and 2D do, and stays a plain number where they are tensors.
            couplings[index] = couplings[index].model_copy(update={"J": couplings[index].J + hertz})
            return replace(member, molecule=own.model_copy(update={"couplings": tuple(couplings)})) if hertz else member

        return apply

    def tilts(way: int) -> Callable[[Member, float], Member]:
        def apply(member: Member, angle: float) -> Member:
            own = member.molecule or molecule
            if not angle or own.orientation is None:
                return member
            return replace(member, molecule=own.model_copy(update={"orientation": own.orientation.tilted(angle)[way]}))

        return apply

    for isotope in dict.fromkeys(driven):
        channel = spectrometer.channel(isotope)
        if channel.b1_spread or channel.b1_distribution:
            weights = tuple(point.weight for point in sorted(channel.b1_distribution, key=lambda point: point.scale))
            axes.append(Axis("b1", _b1_quantile(channel), scales(isotope), isotope=isotope, weights=weights))
        if spread := channel.offset_spread:
            names = [name for name, spin in molecule.spins.items() if spin.isotope == isotope]
            axes.append(Axis("offset", _uniform(0.0, spread), _moves(names), 2 * spread, isotope))
    for index, coupling in enumerate(molecule.couplings):
        if coupling.spread:
            axes.append(Axis("molecule", _uniform(0.0, coupling.spread), couples(index)))
    if molecule.orientation and molecule.orientation.spread:
        axes += [Axis("molecule", _uniform(0.0, molecule.orientation.spread), tilts(way)) for way in (0, 2)]
    return axes


def felt_axes(molecule: Molecule, spectrometer: Spectrometer, driven: list[str]) -> list[Axis]:
    """Every spread that a pulse on these channels feels."""
    lines = [axis for axis in line_axes(molecule) if axis.isotope in driven]
    return lines + spread_axes(molecule, spectrometer, driven)


def member_at(axes: list[Axis], shares: Iterable[float], base: Member = NOMINAL) -> Member:
    for axis, share in zip(axes, shares, strict=True):
        base = axis.apply(base, axis.quantile(float(share)))
    return base


def sobol(dimensions: int, count: int, seed: int = 0) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, seed=seed).random_base2(math.ceil(math.log2(count)))[:count]


def extreme_members(axes: list[Axis], most: int) -> list[Member]:
    """Where the worst result is looked for: corners of the spreads first, then edges and points within.

    Past `most` members, each family is thinned by a seeded draw.
    """
    if not axes:
        return []
    random, count = np.random.default_rng(0), len(axes)
    fields = np.array([axis.kind == "b1" for axis in axes])

    def grid(levels: tuple[float, ...], mask: np.ndarray, limit: int) -> list[tuple[float, ...]]:
        if len(levels) ** int(mask.sum()) <= limit:
            return list(itertools.product(*(levels if free else (0.5,) for free in mask)))
        return [tuple(np.where(mask, random.choice(levels, count), 0.5)) for _ in range(limit)]

    points = [(0.0,) * count, (1.0,) * count, *grid((0.0, 1.0), np.ones(count, bool), most // 2)]
    points += grid((0.0, 0.5, 1.0), fields, most // 2) + grid((0.0, 0.5, 1.0), ~fields, most // 4)
    points += [(share,) * count for share in (0.25, 0.75)] + grid((0.25, 0.75), fields, most // 8)
    return [member_at(axes, point) for point in list(dict.fromkeys(points))[:most]]


class Average(NamedTuple):
    mean: np.ndarray
    points: int
    change: float
    """How far the last doubling of the points moved the result, as a share of its scale."""


def _fejer(count: int) -> np.ndarray:
    """The weights of Fejér's second rule on 0..1, at the nodes sin²(πk/2n) for k = 1 to n − 1."""
    angles, odd = np.pi * np.arange(1, count) / count, np.arange(1, count, 2)
    return 2 / count * np.sin(angles) * (np.sin(np.outer(angles, odd)) @ (1 / odd))


@cache
def _nested_rules(dimensions: int) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Points in the unit cube, and for each power of two the weights of a rule on the first so many."""
    counts = [2**power for power in range(1, _MAX_POINTS.bit_length())]
    if dimensions > 1:
        return sobol(dimensions, _MAX_POINTS), {count: np.full(count, 1 / count) for count in counts}
    ranks = np.array(sorted(range(1, _MAX_POINTS), key=lambda k: -math.gcd(k, _MAX_POINTS)))
    weights = {count: _fejer(count)[ranks[: count - 1] * count // _MAX_POINTS - 1] for count in counts}
    return np.sin(np.pi / 2 * ranks[:, None] / _MAX_POINTS) ** 2, weights


def average(
    axes: list[Axis],
    value: Callable[[Member], np.ndarray],
    base: Member,
    *,
    longest_pulse: float,
    tolerance: float,
    scale: Callable[[np.ndarray], np.ndarray | float] = lambda mean: np.nanmax(np.abs(mean)),
) -> Average:
    """The mean of `value` over the axes, with the points doubled until it holds still against its `scale`.

    One axis takes Fejér's rule over its quantiles, whose uneven points cannot fall in step with a beat and which
    reaches into a line's wings. Several axes take Sobol points. The points start closer than 1/`longest_pulse`, the
    width of the finest feature that a pulse can have. Two rules can agree by chance, so the doubling before the last
    must have been small too.
    """
    if not axes:
        return Average(value(base), 1, 0.0)

    def values(points: Iterable[Iterable[float]]) -> list[np.ndarray]:
        return parallel_map(lambda shares: value(member_at(axes, shares, base)), points)

    if len(axes) == 1 and axes[0].weights:
        shares = np.array(axes[0].weights) / sum(axes[0].weights)
        return Average(shares @ np.array(values((np.cumsum(shares) - shares / 2)[:, None])), len(shares), 0.0)

    fewest = 4 * longest_pulse * max(axis.span for axis in axes)
    fewest = min(max(fewest, 32 if longest_pulse else 8), _MAX_POINTS)
    points, rules = _nested_rules(len(axes))
    sums: dict[int, Any] = dict.fromkeys(rules, 0.0)
    done, coarse, change = 0, None, math.inf
    for count, weights in rules.items():
        while done < len(weights):
            # One member goes first, alone, so that it fills the caches that the others share.
            batch = slice(done, min(done + 16, len(weights)) if done else 1)
            found = np.array(values(points[batch]))
            sums, done = {n: total + rules[n][batch] @ found for n, total in sums.items()}, batch.stop
        mean, earlier = sums.pop(count), change
        if coarse is not None:
            change = float(np.nanmax(np.abs(mean - coarse) / np.maximum(scale(mean), 1e-300)))
        if count >= fewest and change < tolerance and earlier < 10 * tolerance:
            break
        coarse = mean
    return Average(mean, done, change)
