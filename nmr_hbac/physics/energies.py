"""The operators that work, heat and entropy are counted with."""

import math
from typing import TYPE_CHECKING

import numpy as np

from nmr_hbac.model.equilibrium import equilibrium
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.operators import adjoint, as_qobj
from nmr_hbac.physics.system import SpinSystem
from nmr_hbac.theory.bounds import missing_entropies

if TYPE_CHECKING:
    from qutip import Qobj


def laboratory_hamiltonian(system: SpinSystem) -> np.ndarray:
    """The whole static Hamiltonian in Hz: the drift with each carrier put back, and without a user's turning field."""
    zeeman = [channel.frequency * channel.z for channel in system.channels.values() if channel.rotating]
    return system.static_drift - np.diag(np.sum(zeeman, axis=0))


def laboratory_qobj(molecule: Molecule) -> "Qobj":
    """The same in rad/s, in the basis of a result's state. It is dense, as QuTiP tidies sparse joules away."""
    system = spin_system(molecule, groups=() if molecule.fits() else None)
    return as_qobj(2 * math.pi * laboratory_hamiltonian(system), system.space.dims)


def reduced_hamiltonian(system: SpinSystem) -> np.ndarray:
    """−ln ρ of the thermal state, up to a constant. It is H/kT, unless a spin has a stated polarization."""
    exponents, basis = equilibrium(system.origin)
    values = 2 * exponents[system.space.examples]
    return np.diag(values) if basis is None else basis * values @ adjoint(basis)


def energy_operators(system: SpinSystem) -> np.ndarray:
    """Those two, each with a mean of zero in the mixed state, and in units for the scaled state: (2, D, D)."""
    both = np.array([laboratory_hamiltonian(system), reduced_hamiltonian(system)])
    means = both.diagonal(axis1=1, axis2=2).real @ system.space.mixed
    return (both - means[:, None, None] * np.eye(system.size)) / system.scale


def target_splitting(system: SpinSystem) -> float:
    """In Hz, by how much the energy falls as the target's polarization goes from −1 to 1 among mixed spins."""
    energies = system.populations(laboratory_hamiltonian(system))
    return -2 * float(energies @ (system.readout[0] * system.scale * system.space.mixed))


def lacking_entropy(system: SpinSystem, state: np.ndarray) -> float:
    """In nats, by how much a scaled state's von Neumann entropy is below the mixed state's, with all its digits."""
    mixed, total = system.space.mixed, 0.0
    for weight in np.unique(mixed):
        levels = np.flatnonzero(mixed == weight)
        excess = np.linalg.eigvalsh(state[np.ix_(levels, levels)] / weight - np.eye(len(levels))) / system.scale
        total += weight * float(missing_entropies(np.maximum(excess, -1)).sum())
    return total
