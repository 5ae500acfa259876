"""Instant operations on the scaled state.

A permutation acts on `system.basis`. Rotations, resets and superoperators act on product states, as the drive does.
"""

import math
from collections.abc import Callable, Collection, Mapping
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.matrices import on_factors
from nmr_hbac.physics.operators import adjoint
from nmr_hbac.physics.permutations import SignedOrder
from nmr_hbac.physics.system import SpinSystem

Map = Callable[[np.ndarray], np.ndarray]
"""Takes a (D, D) state to another."""


def conjugation(matrix: np.ndarray) -> Map:
    """ρ → M ρ M†."""
    back = adjoint(matrix)
    return lambda state: matrix @ state @ back


def rotation(system: SpinSystem, isotope: str, angle: float, phase: float) -> Map:
    """exp(−i angle (X cos φ + Y sin φ)) on one channel. In the laboratory frame it is ideal, with no enhancement."""
    channel = system.channels[isotope]
    x = channel.x if channel.rotating else system.space.total_x(channel.sites)
    turn = np.exp(-1j * phase * channel.z)
    return conjugation(turn[:, None] * expm(-1j * angle * x) * turn.conj())


def permutation(system: SpinSystem, moves: SignedOrder) -> Map:
    """Of the system's levels. Coherences are carried along."""
    if system.reads_eigenstates:
        return conjugation(moves.matrix(system.basis))
    places, signs = np.ix_(moves.order, moves.order), np.outer(moves.signs, moves.signs)
    return lambda state: state[places] * signs


def partial_permutation(system: SpinSystem, moves: SignedOrder, angle: float) -> Map:
    """cos θ + i sin θ P, for a permutation P of the system's levels that is its own inverse."""
    return conjugation(math.cos(angle) * np.eye(system.size) + 1j * math.sin(angle) * moves.matrix(system.basis))


def sort_populations(system: SpinSystem, state: np.ndarray) -> np.ndarray:
    """The state after the permutation that sorts the register's populations, largest first."""
    register = system.populations(state).reshape(math.prod(system.register_dims), -1).sum(axis=1)
    # Rounding keeps noise from deciding between equal populations.
    moves = SignedOrder(np.argsort(-register.round(14), kind="stable"), np.ones(len(register)))
    return permutation(system, moves.extended(system.size))(state)


def sort_spectrum(system: SpinSystem, state: np.ndarray) -> np.ndarray:
    """The state after the unitary on the register that takes its eigenstates to its levels, the fullest first."""
    basis, levels = system.basis, math.prod(system.register_dims)
    rest = system.size // levels
    register = (adjoint(basis) @ state @ basis).reshape(levels, rest, levels, rest).trace(axis1=1, axis2=3)
    # Among equal eigenvalues, neither noise nor the solver may pick the states that spectators stay correlated with.
    vectors = np.linalg.eigh(np.diag(1e-15 * np.arange(levels)) - register.round(14))[1]
    leading = vectors[np.abs(vectors).argmax(axis=0), np.arange(levels)]
    turn = np.kron(adjoint(vectors * (leading.conj() / np.abs(leading))), np.eye(rest))
    return conjugation(basis @ turn @ adjoint(basis))(state)


def scaled(system: SpinSystem, acts: Map) -> Map:
    """Any linear, trace-preserving map of ρ, as a map of the scaled state."""
    mixed = np.diag(system.space.mixed)
    source = (system.scale - 1) * (acts(mixed) - mixed)
    source = source - mixed * source.trace()
    return lambda state: acts(state) + source * state.trace()


def channel(system: SpinSystem, superoperator: sparse.csr_array) -> Map:
    """The same of a superoperator of `ρ.ravel()`."""
    return scaled(system, lambda state: (superoperator @ state.ravel()).reshape(state.shape))


def kraus(system: SpinSystem, operators: np.ndarray, sites: list[int], *, unital: bool) -> Map:
    """ρ → Σ K ρ K†, for operators on these sites in their order. A `unital` one leaves the mixed state alone."""
    factors = [index for site in sites for index in system.space.indices([site])]
    whole = np.array([on_factors(operator, system.space.dims, factors) for operator in operators])
    back = adjoint(whole)

    def acts(state: np.ndarray) -> np.ndarray:
        return (whole @ state @ back).sum(axis=0)

    return acts if unital else scaled(system, acts)


def reset(system: SpinSystem, shares: Mapping[str, float]) -> Map:
    """Replace these shares of these spins' states by their reset states."""
    return channel(system, _partly_replaced(system, shares, system.reset_populations))


def pumping(system: SpinSystem) -> Map:
    """What the pumps do in their time: each resets its own spin, and mixes the other nuclei at its `depolarization`."""
    pumps = {name: spin.pump for name, spin in system.spins.items() if spin.pump}
    shares, populations = {name: pump.efficiency for name, pump in pumps.items()}, dict(system.reset_populations)
    mixed = -math.expm1(-sum(pump.depolarization * pump.duration for pump in pumps.values()))
    for name, spin in system.spins.items():
        if mixed and not spin.pump and spin.isotope != ELECTRON:
            shares[name], populations[name] = mixed, np.full(spin.size, 1 / spin.size)
    return channel(system, _partly_replaced(system, shares, populations))


def _partly_replaced(
    system: SpinSystem, shares: Mapping[str, float], populations: Mapping[str, np.ndarray]
) -> sparse.csr_array:
    matrix = sparse.eye_array(system.size**2, format="csr")
    space = system.space
    for index in space.indices(system.sites_of(*shares)):
        name = system.sites[space.factors[index].sites[0]]
        replaced = replacer(space.dims, index, space.factors[index].populations(populations[name]))
        matrix = shares[name] * replaced @ matrix + (1 - shares[name]) * matrix
    return matrix


def mixer(system: SpinSystem, names: Collection[str]) -> sparse.csr_array:
    """The superoperator that leaves these spins fully mixed. It keeps the mixed state, so it acts on σ as on ρ.

    Its transpose averages an operator over these spins.
    """
    space = system.space
    factors = {index: space.factors[index] for index in space.indices(system.sites_of(*names))}
    mixers = (replacer(space.dims, index, factor.copies / factor.states) for index, factor in factors.items())
    return reduce(lambda one, other: one @ other, mixers)


def replacer(dims: tuple[int, ...], site: int, populations: np.ndarray) -> sparse.csr_array:
    """The superoperator that traces one factor out and puts it back with these populations."""
    index = np.arange(math.prod(dims) ** 2).reshape(dims + dims)
    diagonal = np.diagonal(index, axis1=site, axis2=site + len(dims)).reshape(-1, dims[site])
    rows, columns, values = np.broadcast_arrays(diagonal[:, :, None], diagonal[:, None, :], populations[:, None])
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(index.size, index.size))
