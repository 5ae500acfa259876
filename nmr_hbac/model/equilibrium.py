"""The thermal state of a molecule."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nmr_hbac.model.eigenstates import eigenstates
from nmr_hbac.model.units import PLANCK_OVER_BOLTZMANN

if TYPE_CHECKING:
    from nmr_hbac.model.molecule import Molecule


class Equilibrium(NamedTuple):
    """Each level is populated as exp(−2 x), for its `exponents` x = E/2kT."""

    exponents: np.ndarray
    basis: np.ndarray | None
    """The levels as columns, or None if they are the product states."""

    @property
    def excess(self) -> np.ndarray:
        """D p − 1 of the populations p, with all its digits however small the polarization is."""
        weights = np.expm1(-2 * (self.exponents - self.exponents.min()))
        return (weights - weights.mean()) / (1 + weights.mean())


def equilibrium(molecule: "Molecule") -> Equilibrium:
    """With a hyperfine coupling the levels are the eigenstates, with their whole energies. Else couplings are left out.

    A spin with a stated `polarization` has just that, whatever the others do.
    """
    digits = np.indices(molecule.dims).reshape(len(molecule.dims), -1)
    own = [molecule.level_exponents(name) for name in molecule.sites]
    exponents = np.sum([(x - x.min())[levels] for x, levels in zip(own, digits, strict=True)], axis=0)
    if not molecule.laboratory_isotopes:
        return Equilibrium(exponents, None)
    vectors, energies, _ = eigenstates(molecule)
    heights, z = molecule.line_heights(molecule.carriers()), molecule.site_z()
    # What the couplings add to the energies of the spins alone.
    added = energies + np.array(heights) @ z
    for name, levels in zip(molecule.sites, digits, strict=True):
        added = added - molecule.level_splittings(name)[levels]
    stated = tuple(site for site, name in enumerate(molecule.sites) if molecule.spins[name].polarization is not None)
    added = np.broadcast_to(added.reshape(molecule.dims).mean(axis=stated, keepdims=True), molecule.dims).ravel()
    return Equilibrium(exponents + PLANCK_OVER_BOLTZMANN * added / (2 * molecule.temperature), vectors)
