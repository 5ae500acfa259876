"""An electron's couplings and zero-field splitting, from G or mT to Hz: ν = g μB B/h, with its own g.

A single value takes g along the field. A principal value takes g along its own axis, and an isotropic tensor the mean.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.isotopes import ELECTRON, ISOTOPES
from nmr_hbac.model.one_spin import g_matrix
from nmr_hbac.model.spins import Coupling, Spin
from nmr_hbac.model.tensors import Tensor
from nmr_hbac.model.units import InField

if TYPE_CHECKING:
    from nmr_hbac.model.molecule import Molecule

_Table = TypeVar("_Table", Spin, Coupling)


def spins_in_hertz(molecule: "Molecule") -> dict[str, Spin]:
    return {
        name: _converted(spin, ["zero_field"], spin, molecule) if _in_field(spin.zero_field) else spin
        for name, spin in molecule.spins.items()
    }


def couplings_in_hertz(molecule: "Molecule") -> tuple[Coupling, ...]:
    """Between two electrons, the g is that of the first."""
    couplings = []
    for coupling in molecule.couplings:
        keys = [key for key, value in coupling if _in_field(value)]
        # A name that is no spin's is refused later, with the other faults of the structure.
        if not keys or not set(coupling.spins) <= set(molecule.spins):
            couplings.append(coupling)
        elif electrons := [name for name in coupling.spins if molecule.spins[name].isotope == ELECTRON]:
            couplings.append(_converted(coupling, keys, molecule.spins[electrons[0]], molecule))
        else:
            raise InputError(
                f"couplings of {' and '.join(coupling.spins)} has {keys[0]} as a field, but neither is an electron, "
                "whose g would turn it into a frequency. Write it in Hz."
            )
    return tuple(couplings)


def _in_field(value: Any) -> bool:
    return any(isinstance(item, InField) for item in (value.values if isinstance(value, Tensor) else [value]))


def _converted(table: _Table, keys: list[str], electron: Spin, molecule: "Molecule") -> _Table:
    gamma = abs(ISOTOPES[ELECTRON].gamma) * g_matrix(electron)

    def along(value: Any, axis: Any) -> float:
        per_tesla = float(np.linalg.norm(gamma @ axis) / np.linalg.norm(axis))
        return value.hertz(per_tesla) if isinstance(value, InField) else value

    def in_hertz(value: Any) -> float | Tensor:
        if not isinstance(value, Tensor):
            return along(value, molecule.direction)
        if value.is_isotropic:
            return replace(value, values=(value.values[0].hertz(float(gamma.trace()) / 3),) * 3)
        return replace(value, values=tuple(map(along, value.values, value.axes)))

    return table.model_copy(update={key: in_hertz(getattr(table, key)) for key in keys})
