"""What a spectrometer sees of a molecule: the band of each channel, and where each spin's lines lie."""

import numpy as np

from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.molecule import Molecule


def is_microwave(isotope: str) -> bool:
    """Whether a channel carries microwaves. Its signal then dies within the receiver's dead time, unless refocused."""
    return isotope == ELECTRON


def line_centre(molecule: Molecule, name: str) -> float:
    """The centre of a spin's lines in Hz above 0 ppm: its shift, and the ν of any part −ν Z of the user's own term."""
    if not molecule.terms:
        return molecule.shift(name)
    z = molecule.site_z()[molecule.sites_of(name)].sum(axis=0)
    return molecule.shift(name) - float(np.diag(molecule.terms.matrices(molecule)[0]).real @ z / (z @ z))


def splitting(molecule: Molecule, one: str, other: str) -> float:
    """By how many Hz a spin splits the lines of another isotope: J + 2D, with any part Z Z of the user's own term."""
    stated = (molecule.constants(coupling) for coupling in molecule.couplings if set(coupling.spins) == {one, other})
    hertz = sum(constants.J + 2 * constants.D for constants in stated)
    if molecule.terms:
        zz = np.prod([molecule.site_z()[molecule.sites_of(name)].sum(axis=0) for name in (one, other)], axis=0)
        sign = molecule.gamma_sign(one) * molecule.gamma_sign(other)
        hertz += sign * np.diag(molecule.terms.matrices(molecule)[0]).real @ zz / (zz @ zz)
    return abs(float(hertz))
