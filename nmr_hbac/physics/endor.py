"""The ENDOR lines of a system: what RF can flip, one nucleus at a time."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.sample import NOMINAL, Member, member_at, served_line_axes, spread_axes
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.physics.transitions import transition_table


class EndorLine(NamedTuple):
    """The step of one nucleus from `level` to the next, while the electron stays in its level `manifold`.

    It has one component for each state of the other spins, between the eigenstates `lower` and `upper`, which are
    named by the nucleus's level and not by their energy.
    """

    isotope: str
    site: int
    level: int
    manifold: int
    lower: np.ndarray
    upper: np.ndarray
    frequency: float
    """In Hz, the mean over the components."""
    splitting: float
    """In Hz, between the outermost components."""
    moment: float
    """|⟨upper| 2X |lower⟩|, with the hyperfine enhancement. A field ν₁ drives the line at ν₁ times this."""
    name: str


def electron_site(system: SpinSystem) -> int:
    """The one electron of the register, which has two levels."""
    sites = [site for site in system.channels[ELECTRON].sites if site < len(system.register_dims)]
    if len(sites) != 1 or system.dims[sites[0]] != 2:
        raise InputError(f"{system.name}: ENDOR needs one electron of two levels in the register. Set its `levels`.")
    return sites[0]


def endor_lines(system: SpinSystem) -> list[EndorLine]:
    """Of every nucleus with a hyperfine coupling, spectators too."""
    electron, lines = electron_site(system), []
    for isotope in sorted(key for key, channel in system.channels.items() if not channel.rotating):
        moments = transition_table(system, isotope).as_matrix(system.size)
        for site in system.channels[isotope].sites:
            for level, manifold in np.ndindex(system.dims[site] - 1, 2):
                lower = np.flatnonzero((system.digits[site] == level) & (system.digits[electron] == manifold))
                upper = lower + math.prod(system.dims[site + 1 :])
                gaps = np.abs(system.energies[upper] - system.energies[lower])
                figures = float(gaps.mean()), float(np.ptp(gaps)), float(moments[upper, lower].mean())
                name = f"rf {system.sites[site]} {level}{level + 1} e{manifold}"
                lines.append(EndorLine(isotope, site, level, manifold, lower, upper, *figures, name))
    return lines


def as_measured(system: SpinSystem, member: Member) -> Member:
    """A member with other couplings, as if its ENDOR lines had been measured where the system has them."""
    molecule, lines = member.molecule or system.origin, endor_lines(system)
    spins = dict(molecule.spins)
    for name, site in ((name, system.sites.index(name)) for name in spins):
        spins[name] = spins[name].model_copy(update={"endor": tuple(x.frequency for x in lines if x.site == site)})
    return replace(member, molecule=molecule.model_copy(update={"spins": spins}))


class Band(NamedTuple):
    """The frequencies in Hz, and the moments times the scale of B1, that a line takes anywhere in the sample."""

    isotope: str
    centre: float
    half_width: float
    weakest: float
    strongest: float

    def scaled(self, factor: float) -> "Band":
        return self._replace(weakest=factor * self.weakest, strongest=factor * self.strongest)


def _components(system: SpinSystem, member: Member, line: EndorLine) -> tuple[np.ndarray, np.ndarray]:
    """The frequency of each of a line's components, and its moment in the field of a member, whose `system` this is."""
    energies = system.energies + member.level_shifts(system) @ np.abs(system.eigenbasis) ** 2
    moments = transition_table(system, line.isotope).as_matrix(system.size)[line.upper, line.lower]
    return np.abs(energies[line.upper] - energies[line.lower]), moments * member.b1.get(line.isotope, 1.0)


def line_bands(system: SpinSystem, spectrometer: Spectrometer) -> dict[str, Band]:
    """By name, each line with all its spreads at their ends at once: line width, offset, B1, couplings, orientation."""
    if (key := ("bands", repr(spectrometer))) not in system.cache:
        lines = endor_lines(system)
        driven = [isotope for isotope in spectrometer.channels if any(line.isotope == isotope for line in lines)]
        axes = served_line_axes(system, spectrometer) + spread_axes(system, spectrometer, driven)
        ends = [[(member := member_at([axis], [share]), member.system(system)) for share in (0, 1)] for axis in axes]
        system.cache[key] = {line.name: _band(system, line, ends) for line in lines}
    return system.cache[key]


def _band(system: SpinSystem, line: EndorLine, ends: list[list[tuple[Member, SpinSystem]]]) -> Band:
    frequencies, moments = _components(system, NOMINAL, line)
    low, high, weakest, strongest = frequencies, frequencies, moments, moments
    for pair in ends:
        found = np.array([(frequencies, moments), *(_components(own, member, line) for member, own in pair)])
        moved, scaled = found[:, 0] - frequencies, found[:, 1] / np.maximum(moments, 1e-300)
        low, high = low + moved.min(axis=0), high + moved.max(axis=0)
        weakest, strongest = weakest * scaled.min(axis=0), strongest * scaled.max(axis=0)
    top, bottom = high.max(), low.min()
    return Band(line.isotope, (top + bottom) / 2, (top - bottom) / 2, weakest.min(), strongest.max())
