"""The eigenstates of a molecule with hyperfine couplings, and the ENDOR frequencies measured between them."""

import pickle
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.interactions import Interactions, cleaned, interactions
from nmr_hbac.model.units import FREQUENCY

if TYPE_CHECKING:
    from nmr_hbac.model.molecule import Molecule

# A measured line lies within this share of a computed one, or within so many Hz.
_NEAR_SHARE, _NEAR = 0.2, 5e5


def named_eigenvectors(matrix: np.ndarray, z: np.ndarray) -> np.ndarray:
    """As columns, each at the product state that it overlaps most, and positive there.

    `z` holds each site's Z. Among degenerate states, those nearest to product states are picked.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.sparse.csgraph import connected_components

    matrix = matrix + 1e-11 * max(float(np.abs(matrix).max()), 1.0) * np.diag(np.sqrt(np.arange(len(z)) + 2) @ z)
    vectors, (count, labels) = np.zeros_like(matrix), connected_components(matrix != 0, directed=False)
    for block in (np.ix_(labels == label, labels == label) for label in range(count)):
        part = np.linalg.eigh(matrix[block])[1]
        part = part[:, linear_sum_assignment(np.abs(part) ** 2, maximize=True)[1]]
        leading = np.where(np.diag(part) == 0, 1, np.diag(part))
        vectors[block] = part * (leading.conj() / np.abs(leading))
    return vectors


class Eigenstates(NamedTuple):
    """Of the molecule without a user's own terms, in the order of the product states that name them."""

    vectors: np.ndarray
    energies: np.ndarray
    """In Hz, in the frame of the molecule's own carriers."""
    interactions: Interactions


def eigenstates(molecule: "Molecule", *, measured: bool = True) -> Eigenstates:
    """With the levels moved to meet any `endor` frequencies, unless `measured` is false. The arrays are read-only."""
    return _eigenstates(pickle.dumps(molecule), measured)


@lru_cache(maxsize=4)
def _eigenstates(pickled: bytes, measured: bool) -> Eigenstates:
    """Shared by a molecule's drift, relaxation and thermal state. It has no hash, so its bytes are the key."""
    molecule = pickle.loads(pickled)
    (couplings, drives), z = interactions(molecule), molecule.site_z()
    hamiltonian = couplings - np.diag(np.array(molecule.line_heights(molecule.carriers())) @ z)
    vectors = named_eigenvectors(hamiltonian, z)
    energies = np.einsum("ij,ij->j", vectors.conj(), hamiltonian @ vectors).real
    moves = np.zeros(len(energies))
    for name in (name for name, spin in molecule.spins.items() if spin.endor and measured):
        for site in molecule.sites_of(name):
            moves += _moves_to_measured(molecule, site, energies)
    couplings = couplings + cleaned(vectors * moves @ vectors.conj().T, float(np.abs(moves).max()))
    for isotope in molecule.laboratory_isotopes & set(drives):
        # The electron's moment drives every nucleus. A channel takes the lines in which one of its own flips.
        own = z[molecule.sites_of(*molecule.with_isotope(isotope))]
        x = vectors.conj().T @ drives[isotope] @ vectors * (own[:, :, None] != own[:, None]).any(axis=0)
        drives[isotope] = cleaned(vectors @ x @ vectors.conj().T, float(np.abs(x).max()))
    energies = energies + moves
    for array in (vectors, energies, couplings, *drives.values()):
        array.flags.writeable = False
    return Eigenstates(vectors, energies, Interactions(couplings, drives))


def _electron_site(molecule: "Molecule", name: str) -> int:
    return molecule.sites.index(next(c.spins[0] for c in molecule.couplings if c.hyperfine and c.spins[1] == name))


def _signed_lines(molecule: "Molecule", site: int, energies: np.ndarray) -> np.ndarray:
    """The steps between a nucleus's levels, as a mean over the other spins: (electron's level, lower level)."""
    pair = _electron_site(molecule, molecule.sites[site]), site
    table = np.moveaxis(energies.reshape(molecule.dims), pair, (0, 1))
    return np.diff(table.reshape(*table.shape[:2], -1).mean(axis=2))


def computed_lines(molecule: "Molecule") -> dict[str, np.ndarray]:
    """In Hz, each nucleus's ENDOR lines from its couplings alone: by the electron's level, and then by its own."""
    energies = eigenstates(molecule, measured=False).energies
    names = {coupling.spins[1] for coupling in molecule.couplings if coupling.hyperfine}
    sites = {name: molecule.sites.index(name) for name in molecule.spins if name in names}
    return {name: np.abs(_signed_lines(molecule, site, energies)).ravel() for name, site in sites.items()}


def _nearest(measured: tuple[float, ...], computed: np.ndarray) -> np.ndarray:
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(np.subtract.outer(measured, computed) ** 2)[1]


def assigned(name: str, measured: tuple[float, ...], computed: np.ndarray) -> np.ndarray:
    """The index of the computed line that each measured one stands for. One that fits none, or two, is refused."""
    listed = ", ".join(FREQUENCY.format(line, 6) for line in np.sort(computed))
    if len(measured) > len(computed):
        raise InputError(f"spins.{name}.endor holds {len(measured)} lines, but {name} has only {listed}. Drop some.")
    distances = np.abs(np.subtract.outer(measured, computed))
    chosen = _nearest(measured, computed)
    for line, own, others in zip(measured, chosen, distances, strict=True):
        problem = f"spins.{name}.endor holds {FREQUENCY.format(line, 7)}, but the couplings give {listed}"
        if others[own] > max(_NEAR_SHARE * computed[own], _NEAR):
            raise InputError(f"{problem}. Check the unit, the nucleus, the field and the orientation.")
        if (np.delete(others, chosen) <= 2 * others[own]).any():
            raise InputError(f"{problem}, and it could be either of two. List all of its lines.")
    return chosen


def _moves_to_measured(molecule: "Molecule", site: int, energies: np.ndarray) -> np.ndarray:
    """What each level must move by. The mean of each of the electron's manifolds stays."""
    name, lines = molecule.sites[site], _signed_lines(molecule, site, energies)
    measured, changes = molecule.spins[name].endor, np.zeros(lines.shape)
    chosen = _nearest(measured, np.abs(lines).ravel())
    changes.flat[chosen] = np.copysign(measured, lines.flat[chosen]) - lines.flat[chosen]
    moves = np.insert(np.cumsum(changes, axis=1), 0, 0.0, axis=1)
    digits = np.indices(molecule.dims).reshape(len(molecule.dims), -1)
    return (moves - moves.mean(axis=1, keepdims=True))[digits[_electron_site(molecule, name)], digits[site]]


def carrying_endor(molecule: "Molecule", changed: "Molecule") -> "Molecule":
    """A `changed` copy of a molecule, whose measured lines have moved as far as its computed ones."""
    if not any(spin.endor for spin in molecule.spins.values()):
        return changed
    before, after, spins = computed_lines(molecule), computed_lines(changed), dict(changed.spins)
    for name, spin in ((name, spin) for name, spin in molecule.spins.items() if spin.endor):
        moves = (after[name] - before[name])[_nearest(spin.endor, before[name])]
        spins[name] = spins[name].model_copy(update={"endor": tuple((spin.endor + moves).tolist())})
    return changed.model_copy(update={"spins": spins})
