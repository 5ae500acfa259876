"""A molecule's operators as Qobjs, for users who run QuTiP's own solvers."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import qutip

from nmr_hbac.dynamics.fields import fields
from nmr_hbac.errors import InputError
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Pulse
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.operators import adjoint, as_qobj, y_component
from nmr_hbac.physics.system import SpinSystem


class Components(NamedTuple):
    """X, Y and Z = diag(l, ..., −l), summed over some spins."""

    x: qutip.Qobj
    y: qutip.Qobj
    z: qutip.Qobj


@dataclass(frozen=True, eq=False, repr=False)
class Operators:
    """What `operators` gives. Each acts on the whole molecule, as a result's `state` does."""

    polarization: dict[str, qutip.Qobj]
    """By spin, the operator whose expectation is the polarization that results report."""
    spins: dict[str, Components]
    """By spin, in the product basis."""
    channels: dict[str, Components]
    """By isotope. A field of x + iy in Hz adds 2π (x X + y Y) to the Hamiltonian."""
    drift: qutip.Qobj
    """In rad/s, in the frame of the sequence's carriers."""
    collapse: list[qutip.Qobj]
    """The Lindblad operators, in the root of 1/s."""
    thermal: qutip.Qobj
    """The density matrix at equilibrium."""
    _system: SpinSystem = field(kw_only=True)
    _sequence: Sequence = field(kw_only=True)

    def hamiltonian(self, pulse: Pulse) -> qutip.QobjEvo:
        """H(t) in rad/s while one of the sequence's pulses plays from t = 0, behind any resonator, and after it."""
        if pulse not in self._sequence.pulses:
            raise InputError("pulse must be one of the sequence's, whose carriers set the frame. Give operators both.")
        played, terms = fields(self._system, pulse, self._sequence.resonators), [self.drift]

        def held(values: np.ndarray) -> Any:
            return qutip.coefficient(np.append(2 * math.pi * values, 0), tlist=played.edges, order=0)

        for isotope, values in played.channels.items():
            x, y, _ = self.channels[isotope]
            if frequency := pulse.frequency:
                # 2ν₁ cos(2πft − φ) X, with no rotating frame.
                wave = qutip.coefficient(_wave, args={"hbac_frequency": frequency})
                terms += [[x, held(values.conj()) * wave], [x, held(values) * wave.conj()]]
            else:
                terms += [[x, held(values.real)], [y, held(values.imag)]]
        return qutip.QobjEvo(terms)

    def __repr__(self) -> str:
        return f"Operators of the spins {', '.join(self.spins)} and the channels {', '.join(self.channels)}"


def _wave(t: float, hbac_frequency: float) -> complex:
    return np.exp(2j * math.pi * hbac_frequency * t)


def operators_of(molecule: Molecule, sequence: Sequence) -> Operators:
    groups = () if molecule.fits() else sequence.groups(molecule)
    system = spin_system(molecule, sequence.carriers(molecule), groups)
    space, basis = system.space, system.basis

    def qobj(matrix: np.ndarray) -> qutip.Qobj:
        return as_qobj(matrix, space.dims)

    def components(x: np.ndarray, z: np.ndarray) -> Components:
        return Components(qobj(x), qobj(y_component(x, z)), qobj(np.diag(z)))

    rows, sites = system.scale * system.readout, {name: system.sites_of(name) for name in system.spins}
    return Operators(
        polarization={name: qobj(basis * row @ adjoint(basis)) for name, row in zip(system.spins, rows, strict=True)},
        spins={name: components(space.total_x(own), space.total_z(own)) for name, own in sites.items()},
        channels={isotope: components(channel.x, channel.z) for isotope, channel in system.channels.items()},
        drift=qobj(2 * math.pi * system.drift).to("csr"),
        collapse=[qobj(jump).to("csr") for jump in system.jumps],
        thermal=system.density_matrix(system.start("thermal")),
        _system=system,
        _sequence=sequence,
    )
