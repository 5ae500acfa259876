"""A molecule's Hamiltonian in the frame of its carriers."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from nmr_hbac.model.eigenstates import eigenstates
from nmr_hbac.model.interactions import Interactions, interactions
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics.operators import as_qobj, narrowed
from nmr_hbac.physics.space import Space

if TYPE_CHECKING:
    from qutip import Qobj


def drift_and_drives(molecule: Molecule, carriers: Mapping[str, float], space: Space) -> Interactions:
    """The interactions, with the terms −ν Z and the user's own added to their couplings."""
    groups = {molecule.sites[group.sites[0]]: group.vector for group in space.groups.values()}
    hyperfine = molecule.laboratory_isotopes
    couplings, drives = eigenstates(molecule).interactions if hyperfine else interactions(molecule, groups)
    drift = couplings - np.diag((np.array(molecule.line_heights(carriers)) @ molecule.site_z())[space.examples])
    return Interactions(narrowed(drift + molecule.terms.matrices(molecule)[0] if molecule.terms else drift), drives)


def hamiltonian(molecule: Molecule, carriers: Mapping[str, float] | None = None) -> "Qobj":
    """The drift H/ħ in rad/s, as QuTiP's solvers take it: H/h = −Σ ν Z + couplings + the user's own term.

    `carriers` are in Hz above 0 ppm, by isotope, and default to the molecule's own.
    """
    molecule.check_written_out("its Hamiltonian is given in the product basis")
    drift, _ = drift_and_drives(molecule, molecule.carriers(carriers), Space.of(molecule))
    return as_qobj(2 * math.pi * drift, molecule.dims).to("csr")
