"""From a molecule to its `SpinSystem`. Whether it is a liquid, a crystal or has an electron is settled here."""

import math
from collections.abc import Collection, Mapping
from functools import cache

import numpy as np

from nmr_hbac.model.equilibrium import equilibrium
from nmr_hbac.model.equivalence import reducible_groups
from nmr_hbac.model.interactions import cleaned
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.lifetimes import relaxing_spins
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spins import Spin
from nmr_hbac.model.units import Shift
from nmr_hbac.physics.hamiltonian import drift_and_drives
from nmr_hbac.physics.operators import adjoint, narrowed
from nmr_hbac.physics.relaxation import lattice_jumps, relaxation_rates, users_jumps
from nmr_hbac.physics.space import Space
from nmr_hbac.physics.symmetry import equivalent_sites
from nmr_hbac.physics.system import SpinChannel, SpinSystem


def spin_system(
    molecule: Molecule,
    carriers: Mapping[str, float] | None = None,
    groups: Collection[str] | None = None,
    polarization: float = 0.0,
) -> SpinSystem:
    """The molecule in the frame of these carriers, in Hz above 0 ppm. They default to the molecule's own.

    The `groups` are held in blocks of total spin: by default all the `reducible_groups`. The state's scale leaves room
    for a `polarization` that is not the molecule's own.
    """
    groups = reducible_groups(molecule) if groups is None else groups
    molecule.check_written_out("this needs the product basis", groups=groups)
    carriers, space = molecule.carriers(carriers), Space.of(molecule, groups)
    (drift, drives), thermal = drift_and_drives(molecule, carriers, space), equilibrium(molecule)
    lattice, own = lattice_jumps(molecule, space), users_jumps(molecule)
    # What the user's jumps make of the identity, in a second.
    pumping = _on_identity(own, space)
    unpumped = max(*map(abs, molecule.thermal.values()), *map(math.tanh, molecule.reset_exponents), 1e-12)
    scale = 1 / max(unpumped, polarization, _pumped_polarization(molecule, pumping, own))
    excess = scale * thermal.excess[space.examples] * space.copies / molecule.dimension
    source = _lattice_source(lattice, space, thermal.basis, excess, scale)
    return SpinSystem(
        name=molecule.name,
        spins=molecule.spins,
        space=space,
        drift=drift,
        heights=np.array(molecule.line_heights(carriers)),
        channels={key: _channel(molecule, space, key, carriers[key], drives.get(key)) for key in molecule.isotopes},
        jumps=(*lattice, *map(narrowed, own)),
        lifetimes=relaxing_spins(molecule),
        rates=relaxation_rates(molecule),
        scale=scale,
        added_polarization=polarization,
        least_signal=scale * unpumped,
        source=narrowed(source + (scale - 1) * pumping / len(drift)),
        thermal_excess=excess,
        reset_populations={name: molecule.reset_populations(name) for name in molecule.spins},
        equivalent_sites=equivalent_sites(molecule),
        origin=molecule,
    )


def system_for(molecule: Molecule, sequence: Sequence) -> SpinSystem:
    """The smallest system that can play this sequence, at its carriers."""
    return spin_system(molecule, sequence.carriers(molecule), sequence.groups(molecule), sequence.polarization)


def _channel(molecule: Molecule, space: Space, isotope: str, carrier: float, x: np.ndarray | None) -> SpinChannel:
    sites, laboratory = molecule.sites_of(*molecule.with_isotope(isotope)), molecule.laboratory_isotopes
    return SpinChannel(
        sites=sites,
        x=space.total_x(sites) if x is None else x,
        z=space.total_z(sites),
        reference=molecule.reference(isotope),
        carrier=carrier,
        rotating=isotope not in laboratory,
        steered_by=ELECTRON if isotope in laboratory else isotope,
        crushed=isotope == ELECTRON or not laboratory,
    )


def _on_identity(jumps: list[np.ndarray], space: Space) -> np.ndarray:
    """R(I). In blocks of total spin, the identity has each level's copies on its diagonal."""
    copies, zero = space.copies, np.zeros((space.size, space.size))
    gained = sum((jump * copies @ adjoint(jump) for jump in jumps), zero)
    return gained - sum((adjoint(jump) @ jump for jump in jumps), zero) * copies


def _lattice_source(
    jumps: list[np.ndarray], space: Space, basis: np.ndarray | None, excess: np.ndarray, scale: float
) -> np.ndarray:
    """(K − 1) R(I/D) of jumps that are in detailed balance with the scaled thermal `excess`, in this `basis`.

    On populations it is −R of that excess. Taken directly, it would be the tiny difference of the rates up and down,
    and the scale would multiply its rounding.
    """
    size = len(excess)
    jumps = jumps if basis is None else [adjoint(basis) @ jump @ basis for jump in jumps]
    flips = _flip_rates(jumps, size)
    source = np.diag((1 / scale - 1) * (flips @ excess - flips.sum(axis=0) * excess))
    coherences = cleaned(_on_identity(jumps, space) * (1 - np.eye(size)), flips.max())
    source = source + (scale - 1) * coherences / space.copies.sum()
    return source if basis is None else basis @ source @ adjoint(basis)


def _flip_rates(jumps: list[np.ndarray], size: int) -> np.ndarray:
    """The rates (to, from) between different states."""
    return sum((np.abs(jump) ** 2 for jump in jumps), np.zeros((size, size))) * (1 - np.eye(size))


def _pumped_polarization(molecule: Molecule, pumping: np.ndarray, jumps: list[np.ndarray]) -> float:
    """About the most that a user's jumps build up against all flips. A scale far above 1/that would lose digits."""
    rate = _flip_rates(jumps, len(pumping)).sum(axis=0).max() + min(1 / spin.t1 for spin in molecule.spins.values())
    return min(float(np.abs(pumping).max() / rate), 1.0) if rate else 0.0


@cache
def lone_spin() -> SpinSystem:
    """A spin 1/2 on resonance that never relaxes, which stands for any one line."""
    spins = {"line": Spin.model_validate({"isotope": "1H", "role": "target", "T1": math.inf})}
    return spin_system(Molecule.model_construct(field=1.0, temperature=1.0, spins=spins))


def written_carrier(system: SpinSystem, isotope: str) -> Shift:
    """A channel's carrier as a sequence file states it."""
    return _rounded(system.origin.as_shift(isotope, system.channels[isotope].carrier))


def _rounded(shift: Shift) -> Shift:
    return Shift(round(shift.value, 6 if shift.ppm else 3), shift.ppm)


def centred_system(molecule: Molecule, *, reduced: bool = True, driven: Collection[str] | None = None) -> SpinSystem:
    """The system that pulses are sought on. A group's relaxation is averaged over its exchanges, if they change it.

    Each free carrier of a `driven` isotope, by default of all, lies midway between its outermost register spins. The
    others stay where a sequence that does not name them has them. Unless `reduced`, it is in the product basis.
    """
    carriers = {}
    for isotope in set(molecule.isotopes if driven is None else driven) - set(molecule.fixed_carriers):
        if shifts := [molecule.shift(name) for name in molecule.with_isotope(isotope) if name in molecule.register]:
            centre = molecule.as_shift(isotope, (min(shifts) + max(shifts)) / 2)
            carriers[isotope] = _rounded(centre).hertz(molecule.reference(isotope))
    return spin_system(molecule, carriers, reducible_groups(molecule, averaged=True) if reduced else ())
