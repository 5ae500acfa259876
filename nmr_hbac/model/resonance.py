"""The field at which the centre of the ESR spectrum lies at the bridge's `microwave_frequency`.

The frequency always holds. A `field` beside it gives the electron's g if the file has none, and is else only a check.
"""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.model.isotopes import ELECTRON, FREE_ELECTRON_G
from nmr_hbac.model.spins import Spin
from nmr_hbac.model.tensors import Tensor
from nmr_hbac.model.units import FIELD, FREQUENCY, PROTON_GAMMA, Derived

if TYPE_CHECKING:
    from nmr_hbac.model.molecule import Molecule

LOWEST_BAND, HIGHEST_PROTON_FREQUENCY = 0.99e9, 1.55e9
"""In Hz. Between them a frequency may be that of an L-band bridge, or that of 1H in the strongest magnets."""
UNKNOWN_FIELD = Derived(1.0)
"""Stands in for a `field` that is left out, until it is found."""
_SAME, _FAR = 2e-5, 0.01
"""A stated field agrees within this many tesla, which moves a 1H line by 1 kHz. Off by this share, it is refused."""
_SCAN_POINTS = 200


def mistaken_field(hertz: float) -> str:
    """The message for a `field` that looks like a microwave frequency."""
    written = f"{hertz / 1e9:.9g} GHz"
    return (
        f"field is {written}, which stands for the 1H frequency and so for {FIELD.format(hertz / PROTON_GAMMA, 4)}. "
        f'If it is the microwave frequency, write microwave_frequency = "{written}" in its place. '
        "Otherwise give the field in T or mT."
    )


def _centre(molecule: "Molecule", field: float) -> float:
    """In Hz, where the electrons' lines would lie without their couplings, on average."""
    moved = molecule.model_copy(update={"field": field})
    return moved.reference(ELECTRON) + moved.mean_shift(ELECTRON)


def spins_with_g(molecule: "Molecule") -> dict[str, Spin]:
    """A lone electron without a g gets the one that the field and the frequency give, if both are stated."""
    frequency, names = molecule.microwave_frequency, molecule.with_isotope(ELECTRON)
    if not frequency or isinstance(molecule.field, Derived) or len(names) != 1:
        return molecule.spins
    spin = molecule.spins[names[0]]
    if spin.g or spin.zero_field or abs((ratio := frequency / _centre(molecule, molecule.field)) - 1) > _FAR:
        return molecule.spins
    return molecule.spins | {names[0]: spin.model_copy(update={"g": Derived(FREE_ELECTRON_G * ratio)})}


def resonant_field(molecule: "Molecule") -> float:
    """In tesla. Without a microwave frequency it is the molecule's `field`."""
    if not (frequency := molecule.microwave_frequency):
        return molecule.field
    stated = None if isinstance(molecule.field, Derived) else molecule.field
    fields, given = _resonances(molecule, frequency), f"microwave_frequency is {FREQUENCY.format(frequency, 7)}"
    listed = " and ".join(FIELD.format(field, 6) for field in fields)
    if not fields:
        raise InputError(f"{given}, but no field puts the electron's line there. Check its unit, and the `levels`.")
    if molecule.field is UNKNOWN_FIELD and len(fields) > 1:
        raise InputError(f"{given}, where the electron's line lies at {listed}. Add the `field` that you work at.")
    # A field that was found earlier picks among them, as a stated one does.
    found = Derived(min(fields, key=lambda field: abs(field - molecule.field)))
    if stated and abs(found - stated) > max(_FAR * stated, _SAME):
        raise InputError(
            f"{given}, which puts the centre of the ESR spectrum at {listed}, but field is {FIELD.format(stated, 6)}. "
            "Check the electron's g and the orientation, or keep only one of the two keys."
        )
    found.stated = stated
    return found


def _resonances(molecule: "Molecule", frequency: float) -> list[float]:
    """Every field that puts the centre at this frequency. A zero-field splitting may allow several."""
    electrons = {name: molecule.spins[name] for name in molecule.with_isotope(ELECTRON)}
    if not electrons:
        raise InputError('microwave_frequency needs a spin with isotope = "e". Add it, or give the `field` instead.')
    reach = 0.0
    for name, spin in electrons.items():
        if spin.zero_field and not spin.levels:
            raise InputError(
                f"microwave_frequency could mean any of the lines into which zero_field splits {name}. "
                f"Choose one with spins.{name}.levels, or give the `field` instead."
            )
        values = spin.zero_field.values if isinstance(spin.zero_field, Tensor) else (spin.zero_field or 0.0, 0.0)
        reach = max(reach, 4 * spin.total_spin * float(np.ptp(values)))
    if not reach:
        slope = _centre(molecule, 2.0) - _centre(molecule, 1.0)
        fields = [(frequency - _centre(molecule, 0.0)) / slope]
    elif isinstance(molecule.field, Derived) and abs(_centre(molecule, molecule.field) - frequency) < 1e-3:
        fields = [molecule.field]
    else:
        per_tesla = min(molecule.larmor(name) for name in electrons) / molecule.field
        fields = _crossings(molecule, frequency, (frequency + reach) / per_tesla)
    return [field for field in fields if 1e-6 <= field <= 1e3]


def _crossings(molecule: "Molecule", frequency: float, highest: float) -> list[float]:
    from scipy.optimize import brentq

    def offset(field: float) -> float:
        return _centre(molecule, field) - frequency

    scan = [(field, offset(field) > 0) for field in np.linspace(1e-6, highest, _SCAN_POINTS).tolist()]
    steps = [(low, high) for (low, before), (high, after) in itertools.pairwise(scan) if before != after]
    # Where mixed levels exchange their names, the line jumps across the frequency.
    return [field for field in (brentq(offset, *step, xtol=1e-15) for step in steps) if abs(offset(field)) < 1.0]


def resonance_cautions(molecule: "Molecule") -> list[str]:
    """What was made of a `field` that does not agree with the microwave frequency beside it."""
    found = []
    stated = getattr(molecule.field, "stated", None)
    for name, spin in molecule.spins.items():
        if isinstance(spin.g, Derived) and abs(spin.g / FREE_ELECTRON_G - 1) * molecule.field > _SAME:
            found.append(
                f"field and microwave_frequency are taken as the centre of the ESR spectrum, which gives {name} "
                f"g = {spin.g:.5f}. If they are those of one hyperfine line, give spins.{name}.g."
            )
    if stated and abs(molecule.field - stated) > _SAME:
        found.append(
            f"field is {FIELD.format(stated, 6)}, but microwave_frequency puts the centre of the ESR spectrum at "
            f"{FIELD.format(molecule.field, 6)}, and every result is for that field. To keep yours, correct the "
            "electron's g, or remove microwave_frequency."
        )
    return found
