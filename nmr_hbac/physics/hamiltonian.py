"""A molecule's Hamiltonian in the frame of its carriers."""

import math
from collections.abc import Mapping

import numpy as np
from qutip import Qobj

from nmr_hbac.model.eigenstates import eigenstates
from nmr_hbac.model.interactions import Interactions, interactions
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics.operators import narrowed


def drift_and_drives(molecule: Molecule, carriers: Mapping[str, float]) -> Interactions:
    """The interactions, with the terms −ν Z and the user's own added to their couplings."""
    molecule.check_size()
    couplings, drives = eigenstates(molecule).interactions if molecule.laboratory_isotopes else interactions(molecule)
    drift = couplings - np.diag(np.array(molecule.line_heights(carriers)) @ molecule.site_z())
    return Interactions(narrowed(drift + molecule.terms.matrices(molecule)[0] if molecule.terms else drift), drives)


def hamiltonian(molecule: Molecule, carriers: Mapping[str, float] | None = None) -> Qobj:
    """The drift H/ħ in rad/s, as QuTiP's solvers take it: H/h = −Σ ν Z + couplings + the user's own term.

    `carriers` are in Hz above 0 ppm, by isotope, and default to the molecule's own.
    """
    drift, _ = drift_and_drives(molecule, molecule.carriers(carriers))
    return Qobj(2 * math.pi * drift, dims=[list(molecule.dims)] * 2).to("csr")
