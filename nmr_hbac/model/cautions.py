"""Where a valid molecule strains the model: a field that is too low, and its fastest frequency."""

import numpy as np

from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.tensors import Tensor
from nmr_hbac.model.units import FREQUENCY


def cautions(molecule: Molecule) -> list[str]:
    """Where the secular Hamiltonian in the rotating frame is a poor description."""
    found = []
    for coupling in molecule.couplings:
        first, second = coupling.spins
        constants = molecule.constants(coupling)
        gap = molecule.larmor(first)
        if molecule.spins[first].levels:
            gap = abs(molecule.reference(ELECTRON) + molecule.shift(first))
        if not coupling.hyperfine and molecule.spins[first].isotope != molecule.spins[second].isotope:
            gap = min(gap, molecule.larmor(second), abs(gap - molecule.larmor(second)))
        if (size := max(map(abs, constants))) > 0.05 * gap:
            found.append(
                f"the field is too low for the rotating frame: {first} and {second} are coupled by "
                f"{FREQUENCY.format(size, 3)}, against a Zeeman splitting of {FREQUENCY.format(gap, 3)}. "
                "Check the field and its unit; the results leave out the non-secular terms."
            )
    for name, spin in molecule.spins.items():
        tensor = spin.quadrupole or spin.zero_field
        if isinstance(tensor, Tensor):
            matrix, field = tensor.matrix(), molecule.direction
            secular = molecule.splitting(name) * (field[:, None] * field - np.eye(3) / 3)
            across = matrix - matrix.trace() / 3 * np.eye(3) - secular
            if abs(across).max() > 0.05 * molecule.larmor(name):
                found.append(
                    f"the field is too low for the rotating frame: the splitting tensor of {name} is taken to first "
                    "order, but its other components pass 5 % of the Zeeman splitting. Align it with the field."
                )
    return found


def fastest_frequency(molecule: Molecule) -> float:
    """In Hz, the scale of the fastest evolution, relaxation included, with each carrier at the mean of its shifts."""
    scales = [abs(value) for coupling in molecule.couplings for value in molecule.constants(coupling)]
    for name, spin in molecule.spins.items():
        laboratory = spin.isotope in molecule.laboratory_isotopes
        scales += [
            molecule.larmor(name) if laboratory else abs(molecule.shift(name) - molecule.mean_shift(spin.isotope))
        ]
        scales += [0.0 if spin.levels else abs(molecule.splitting(name)), spin.half_width, 1 / spin.T1, 1 / spin.t2]
    if molecule.terms:
        hamiltonian, *jumps = (float(np.abs(matrix).max()) for matrix in molecule.terms.matrices(molecule))
        scales += [hamiltonian, *(jump**2 for jump in jumps)]
    return max(scales)
