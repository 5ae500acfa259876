"""The frame of a pulse at an absolute frequency, such as ENDOR RF, in a rotating-wave approximation on each line."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nmr_hbac.errors import InputError
from nmr_hbac.physics.operators import adjoint, sealed
from nmr_hbac.physics.system import SpinChannel, SpinSystem


class DriveFrame(NamedTuple):
    """In the system's eigenbasis, the drive 2ν₁ cos(2πft − φ) X is the field ν₁ exp(iφ) on an ordinary channel.

    That channel's Z falls by one with each quantum absorbed, and the drift becomes diag(energies + f Z).
    """

    channel: SpinChannel
    relaxation: sparse.csr_array
    """Without the terms that oscillate at multiples of the frequency."""


def drive_frame(system: SpinSystem, isotope: str) -> DriveFrame:
    if ("frame", isotope) not in system.cache:
        if not system.is_secular:
            raise InputError(
                f"{system.name}: RF at an absolute frequency on {isotope} would make the molecule's own terms "
                "time-dependent, because they fix a carrier. Leave out those terms, or the RF."
            )
        channel, vectors = system.channels[isotope], system.eigenbasis
        energies, z = system.energies.reshape(system.dims), np.zeros(system.dims)
        for site in channel.sites:
            rises = np.where(np.diff(energies, axis=site) >= 0, 1.0, -1.0)
            z -= np.insert(np.cumsum(rises, axis=site), 0, 0.0, axis=site)
        orders = np.subtract.outer(z.ravel(), z.ravel())
        x = adjoint(vectors) @ channel.x @ vectors * (np.abs(orders) == 1)
        change = sparse.kron(sparse.csr_array(vectors), sparse.csr_array(vectors.conj()), format="csr")
        relaxation = (change.conj().T @ system.relaxation @ change).tocoo()
        relaxation.data *= orders.ravel()[relaxation.row] == orders.ravel()[relaxation.col]
        system.cache["frame", isotope] = DriveFrame(replace(channel, x=x, z=z.ravel()), sealed(relaxation))
    return system.cache["frame", isotope]
