"""How long a gate takes, judged from the couplings, and how finely its pulse must be sliced."""

import itertools
import math
from collections.abc import Collection

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from nmr_hbac.errors import InputError
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import FREQUENCY, TIME
from nmr_hbac.physics.system import SpinSystem

_NUTATIONS = 36
_TIMES_COUPLING = 8
_ROUGH = (24, 3)
_SLICES_PER_NUTATION = 6
_SLICES_PER_OFFSET = 6


def involved_sites(molecule: Molecule, order: np.ndarray) -> frozenset[int]:
    """The register's sites that a permutation changes or depends on."""
    dims = molecule.register_dims
    sites = []
    for site in range(len(dims)):
        sources = np.moveaxis(order.reshape(dims), site, 0)
        sources = sources - np.arange(dims[site]).reshape(-1, *[1] * (len(dims) - 1)) * math.prod(dims[site + 1 :])
        if (sources != sources[0]).any():
            sites.append(site)
    return frozenset(sites)


def uses_endor(molecule: Molecule, spectrometer: Spectrometer) -> bool:
    """Whether the spectrometer has an RF channel for every register nucleus with a hyperfine coupling."""
    register = {spin.isotope for spin in molecule.spins.values() if spin.role != "spectator"}
    nuclei = register & molecule.laboratory_isotopes
    return bool(nuclei) and nuclei <= set(spectrometer.channels)


def driven_isotopes(molecule: Molecule, sites: Collection[int]) -> list[str]:
    """The channels of shaped pulses on these sites. Nuclei with a hyperfine coupling are steered by the electron."""
    isotopes = [molecule.spins[molecule.sites[site]].isotope for site in sorted(sites)]
    return list(dict.fromkeys(ELECTRON if isotope in molecule.laboratory_isotopes else isotope for isotope in isotopes))


class GateTimes:
    """Estimates for one molecule and spectrometer: 1/J for each link of the quickest tree that joins a gate's spins."""

    def __init__(self, molecule: Molecule, spectrometer: Spectrometer) -> None:
        self.molecule, self.spectrometer = molecule, spectrometer
        self.endor = uses_endor(molecule, spectrometer)
        count = len(molecule.sites)
        links = np.zeros((count, count))
        for coupling in molecule.couplings:
            ends = (np.flatnonzero(np.equal(molecule.sites, name)) for name in coupling.spins)
            for one, other in itertools.product(*ends):
                links[one, other] = links[other, one] = self._link(coupling.spins, *molecule.constants(coupling))
        self._distances, self._routes = shortest_path(links, return_predecessors=True)

    def _link(self, names: tuple[str, str], j: float, d: float, a: float, b: float) -> float:
        """The time for a gate across one coupling, or 0 if it carries none."""
        molecule = self.molecule
        first, second = (molecule.spins[name] for name in names)
        if not a and not b:
            hyperfine = {first.isotope, second.isotope} & molecule.laboratory_isotopes
            strength = max(abs(j + 2 * d), abs(j - d) if first.isotope == second.isotope else 0)
            return 1 / strength if strength and not hyperfine else 0.0
        if self.endor:
            return 1 / self.spectrometer.channel(second.isotope).max_rf + 2 / math.hypot(a, b)
        # Microwaves turn a nucleus only as far as its axes in the two electron states differ.
        zeeman = molecule.gamma_sign(names[1]) * molecule.larmor(names[1])
        fields = [complex(m * a - zeeman, m * b) for m in first.levels or (-0.5, 0.5)]
        tilt = abs(np.angle(fields[0] ** 2 * np.conj(fields[1] ** 2))) / 4
        speed = min(self.spectrometer.channel(ELECTRON).max_rf, 4 * min(map(abs, fields))) * math.sin(tilt)
        return 1 / speed if speed > 1e-9 * abs(zeeman) else 0.0

    def with_routes(self, sites: Collection[int]) -> frozenset[int]:
        """These sites, and those that the couplings between them pass through."""
        found = set(sites)
        for one, other in self._tree(sites):
            while (other := self._routes[one, other]) >= 0:
                found.add(int(other))
        return frozenset(found)

    def _tree(self, sites: Collection[int]) -> list[tuple[int, int]]:
        chosen = sorted(sites)
        # Dense graphs lose entries below 1e-8, so the times are taken relative to the shortest.
        spans = self._distances[np.ix_(chosen, chosen)]
        tree = minimum_spanning_tree(spans / spans[spans > 0].min(initial=1e300))
        return [(chosen[one], chosen[other]) for one, other in zip(*tree.nonzero(), strict=True)]

    def time(self, sites: Collection[int]) -> float:
        """Infinite if the couplings do not join the sites."""
        if not sites:
            return 0.0
        molecule, chosen = self.molecule, sorted(sites)
        if np.isinf(self._distances[np.ix_(chosen, chosen)]).any():
            return math.inf
        coupled = sum(self._distances[pair] for pair in self._tree(sites))
        turns = max(1 / self.spectrometer.channel(name).max_rf for name in driven_isotopes(molecule, sites))
        gaps = [
            abs(molecule.shift(one) - molecule.shift(other))
            for one, other in itertools.combinations({molecule.sites[site] for site in sites}, 2)
            if molecule.spins[one].isotope == molecule.spins[other].isotope not in molecule.laboratory_isotopes
        ]
        selective = min(max((1 / gap for gap in gaps if gap), default=0.0), 2 * coupled)
        return float(coupled + selective + 4 * turns)


def line_offsets(system: SpinSystem, isotope: str, names: Collection[str] | None = None) -> np.ndarray:
    """The height above the carrier, in Hz, of each line that a channel can drive; `names` picks spins."""
    vectors, strength = system.eigenbasis, np.zeros((system.size, system.size))
    for site in system.sites(isotope):
        if names is None or system.molecule.sites[site] in names:
            stride = math.prod(system.dims[site + 1 :])
            lower = np.flatnonzero(system.levels[site] < system.dims[site] - 1)
            strength += vectors[lower + stride].T @ vectors[lower]
    return np.subtract.outer(system.energies, system.energies)[np.abs(strength) > 0.03]


def useful_rf(
    molecule: Molecule, spectrometer: Spectrometer, isotopes: Collection[str], duration: float, *, rough: bool = False
) -> np.ndarray:
    """The field that each channel of a pulse may use. Over weak couplings more gains little, and needs finer slices.

    The channels share their slices, so each may use what the neediest does. A `rough` pulse makes do with less.
    """
    channels = [spectrometer.channel(isotope) for isotope in isotopes]
    spins = {name: spin for name, spin in molecule.spins.items() if spin.isotope in isotopes}
    sizes = [max(map(abs, molecule.constants(c))) for c in molecule.couplings if set(c.spins) & set(spins)]
    sizes += [channel.offset_spread for channel in channels]
    sizes += [s.half_width * s.line_cut + abs(molecule.splitting(n)) for n, s in spins.items()]
    nutations, times = _ROUGH if rough else (_NUTATIONS, _TIMES_COUPLING)
    useful = max(nutations / duration, times * max(sizes))
    return np.minimum([channel.rf_limit(duration) for channel in channels], useful)


def slicing(
    system: SpinSystem,
    spectrometer: Spectrometer,
    isotopes: Collection[str],
    duration: float,
    slices: int | None = None,
    *,
    rough: bool = False,
) -> tuple[int, float]:
    """The number of slices and the duration: near the wish, on the raster and within the console's limits."""
    molecule = system.molecule
    register = [name for name, spin in molecule.spins.items() if spin.role != "spectator"]
    raster = max(spectrometer.timing(isotope)[0] for isotope in isotopes)
    shortest = max(spectrometer.timing(isotope)[1] for isotope in isotopes)
    most = min(spectrometer.channel(isotope).max_slices for isotope in isotopes)
    if slices is not None:
        if not 1 <= slices <= most:
            raise InputError(
                f"slices is {slices}, but must be from 1 to the channel's max_slices of {most}. Correct it."
            )
        if duration / slices < shortest * (1 - 1e-9):
            raise InputError(
                f"slices: {slices} in {TIME.format(duration, 4)} are shorter than the channel's min_slice of "
                f"{TIME.format(shortest, 4)}. Use fewer, or a longer pulse."
            )
        return slices, duration
    field = useful_rf(molecule, spectrometer, isotopes, duration, rough=rough).max()
    rate = max(32 / duration, _SLICES_PER_NUTATION * field)
    for isotope in isotopes:
        reach = float(np.abs(line_offsets(system, isotope, register)).max(initial=0.0))
        rate = max(rate, _SLICES_PER_OFFSET * reach)
        if reach * max(duration / most, shortest) > 0.45:
            raise InputError(
                f"channels.{isotope}: lines {FREQUENCY.format(reach, 3)} from the carrier need shorter slices than "
                f"max_slices and min_slice allow in a pulse of {TIME.format(duration, 3)}. Raise max_slices, lower "
                "min_slice, or keep two `levels` of a high-spin electron."
            )
    ticks = max(math.floor(1 / rate / raster), math.ceil(max(shortest, duration / most) / raster - 1e-9))
    # Where the duration is on the raster and has a divisor nearby, it is kept exactly.
    total = duration / raster
    near = (
        t for t in range(ticks, max(int(0.7 * ticks), ticks - 2000), -1) if t * raster >= max(shortest, duration / most)
    )
    ticks = next((t for t in near if abs(total / t - round(total / t)) < 1e-6), ticks)
    slices = max(1, math.floor(total / ticks + 1e-6))
    return slices, float(f"{slices * ticks * raster:.12g}")
