"""How fast each spin relaxes once a user's own jump operators count too, for estimates that need a T1 or a T2."""

import math

import numpy as np

from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.spins import Spin


def relaxing_spins(molecule: Molecule) -> dict[str, Spin]:
    """The spins, with the rates at which the molecule's `terms` damp their Z and Z₊ added to 1/T1 and 1/T2.

    Only T1 and T2 may be read from them: a static line's `half_width` is that of the molecule's own spin.
    """
    if not (molecule.terms and molecule.terms.collapse_operators):
        return molecule.spins
    jumps, spins = molecule.terms.matrices(molecule)[1:], {}
    loss = sum(jump.conj().T @ jump for jump in jumps)

    def shortened(time: float, site: int, own: np.ndarray) -> float:
        """An operator O decays at −⟨O, Σ (L†OL − ½{L†L, O})⟩/⟨O, O⟩."""
        before, after = (np.eye(math.prod(dims)) for dims in (molecule.dims[:site], molecule.dims[site + 1 :]))
        whole = np.kron(np.kron(before, own), after)
        lost = np.vdot(whole, loss @ whole + whole @ loss).real / 2
        net = lost - sum(np.vdot(jump @ whole, whole @ jump).real for jump in jumps)
        return float(1 / (1 / time + net / np.vdot(whole, whole))) if net > 1e-12 * lost else time

    for name, spin in molecule.spins.items():
        site, z, up = molecule.sites.index(name), np.diag(np.linspace(1, -1, spin.size)), np.eye(spin.size, k=1)
        spins[name] = spin.model_copy(update={"T1": shortened(spin.T1, site, z), "T2": shortened(spin.t2, site, up)})
    return spins
