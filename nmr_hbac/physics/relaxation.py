"""A molecule's relaxation, as Lindblad operators. A mechanism is a list of them, and mechanisms add up."""

import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nmr_hbac.model.equilibrium import equilibrium
from nmr_hbac.model.interactions import cleaned
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.one_spin import spin_matrices
from nmr_hbac.model.spins import DecayRates, Spin
from nmr_hbac.physics.operators import adjoint, as_qobj, narrowed
from nmr_hbac.physics.redfield import tumbling_operators
from nmr_hbac.physics.space import Space

if TYPE_CHECKING:
    from qutip import Qobj


class Rates(NamedTuple):
    """The time scales of relaxation, in 1/s."""

    least: float
    """Every mode decays at least this fast. It is zero if some mode might never decay."""
    slowest: float
    """Of all the mechanisms' rates above zero; infinite if there is none."""
    fastest: float


def collapse_operators(molecule: Molecule) -> list["Qobj"]:
    """All Lindblad operators, each scaled by the root of its rate in 1/s: the lattice's, and then the user's own."""
    molecule.check_written_out("its Lindblad operators are given in the product basis")
    jumps = lattice_jumps(molecule, Space.of(molecule)) + users_jumps(molecule)
    return [as_qobj(jump, molecule.dims).to("csr") for jump in jumps]


def users_jumps(molecule: Molecule) -> list[np.ndarray]:
    return molecule.terms.matrices(molecule)[1:] if molecule.terms else []


def relaxation_rates(molecule: Molecule) -> Rates:
    rates = [1 / time for spin in molecule.spins.values() for time in (spin.t1, spin.t2) if time < math.inf]
    rates += [float(np.linalg.norm(jump, 2)) ** 2 for jump in users_jumps(molecule) if jump.any()]
    # Correlated relaxation may leave a mode undamped, so only each spin's own flips count.
    flips = (
        spin.unexplained.R1 - molecule.cross_rate(name) + _field_rate(spin) for name, spin in molecule.spins.items()
    )
    least = min(flips) / 2
    return Rates(max(least, 0.0), min(rates, default=math.inf), max(rates, default=0.0))


def _field_rate(spin: Spin) -> float:
    """Of the random fields of spin rotation and an agent, which damp Z and X alike."""
    return spin.spin_rotation + spin.added_rates.R1


def lattice_jumps(molecule: Molecule, space: Space) -> list[np.ndarray]:
    """The Lindblad operators of the molecule's structure and relaxation times, which leave the thermal state alone.

    For what its structure does not explain, a spin has Z₊ at (1 + b)/2T1, Z₋ at (1 − b)/2T1 and Z at
    2(1/T2 − 1/2T1). Stated cross-relaxation adds two-spin flips, and takes their share out of the one-spin rates, so
    that T1 stays as stated. Every element is in detailed balance with the thermal state, by its own b. With a
    hyperfine coupling the elements are those between eigenstates.
    """
    jumps, (exponents, basis) = [], equilibrium(molecule)
    exponents = exponents[space.examples]
    balance = np.sqrt(1 + np.tanh(exponents - exponents[:, None]))

    def add(matrix: np.ndarray, rate: float) -> None:
        if rate > 0:
            if basis is None:
                matrix = matrix * balance
            else:
                matrix = cleaned(basis @ (adjoint(basis) @ matrix @ basis * balance) @ adjoint(basis), 0.1)
            jumps.append(narrowed(math.sqrt(rate) * matrix))

    def on_each_site(axes: dict[int, str], rate: float) -> None:
        """The product of these factors' Z, Z₊ or Z₋, for each choice of one site from each."""
        for parts in itertools.product(*(space.factors[k].jumps(axis) for k, axis in axes.items())) if rate > 0 else ():
            add(space.embedded(dict(zip(axes, parts, strict=True))), rate)

    def both_ways(axes: dict[int, str], rate: float) -> None:
        on_each_site(axes, rate)
        on_each_site({index: "-" if axis == "+" else "+" for index, axis in axes.items()}, rate)

    for index, factor in enumerate(space.factors):
        name = molecule.sites[factor.sites[0]]
        spin = molecule.spins[name]
        rest, field = spin.unexplained, _field_rate(spin)
        if spin.relaxation == "quadrupolar":
            for part in _rank_two(spin.size):
                add(space.embedded({index: part}), rest.R1)
            rest = DecayRates(0.0, rest.R2 - rest.R1)
        both_ways({index: "+"}, (rest.R1 - molecule.cross_rate(name) + field) / 2)
        on_each_site({index: "z"}, 2 * rest.R2 - rest.R1 + field)
    for coupling in molecule.couplings:
        rates = molecule.solomon_rates(coupling)
        first, second = coupling.spins
        # W0 and W2 are named by the change in physical m; with opposite γ, W0 moves both spins the same way in energy.
        opposed, together = rates[:: molecule.gamma_sign(first) * molecule.gamma_sign(second)]
        for one, other in itertools.product(*(space.indices(molecule.sites_of(name)) for name in coupling.spins)):
            for axis, rate in (("-", opposed), ("+", together)):
                both_ways({one: "+", other: axis}, rate)
    for operator in tumbling_operators(molecule, space):
        add(operator, 1.0)
    return jumps


def _rank_two(size: int) -> list[np.ndarray]:
    """The five components T₂q, scaled so that at unit rate they relax Z at unit rate."""
    x, _, z = spin_matrices(size).real
    up = 2 * np.triu(x)
    single, double = z @ up + up @ z, up @ up
    parts = [z @ z - np.eye(size) * (size**2 - 1) / 12, single, single.T, double, double.T]
    # T₂q changes Z by q, so the rate of Z is Σ q² ‖T₂q‖² / 2‖Z‖² = 5 ‖T₂q‖² / ‖Z‖².
    return [part * (np.linalg.norm(z) / np.linalg.norm(part) / math.sqrt(5)) for part in parts]
