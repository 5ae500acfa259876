"""What the integral of each spin's multiplet measures."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nmr_hbac.physics.maps import mixer, rotation
from nmr_hbac.physics.operators import adjoint
from nmr_hbac.physics.system import SpinSystem


def multiplet_readout(system: SpinSystem, isotope: str, decoupled: Collection[str]) -> np.ndarray:
    """(spin, D²): what turns a scaled state's `ravel()` into each integral after a 90° pulse, as a polarization.

    With weak coupling that is the spin's ⟨Z⟩/l. Strong coupling adds zero-quantum coherences, by about J over the
    difference of the shifts. The `decoupled` spins are named. Spins of other isotopes read zero.
    """
    if decoupled:
        system = replace(system, drift=(system.drift.ravel() @ mixer(system, decoupled)).reshape(system.drift.shape))
    vectors, rows = system.eigenbasis, []
    receiver = adjoint(vectors) @ system.channels[isotope].x @ vectors
    totals = np.array([system.space.total_z(system.sites_of(name)) for name in system.spins])
    flips = np.abs(totals[:, :, None] - totals[:, None, :])
    undo_read = rotation(system, isotope, -math.pi / 2, math.pi / 2)
    for own, total in zip(flips, totals, strict=True):
        lines = receiver * (own == 1) * (flips.sum(axis=0) == 1)
        rows.append(undo_read(vectors @ lines @ adjoint(vectors)).T.ravel() / total[0] / system.scale)
    return np.array(rows)
