"""The ENDOR lines of a system: what RF can flip, one nucleus at a time."""

import math
from typing import NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.isotopes import ELECTRON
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
