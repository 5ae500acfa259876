"""Small builders that many tests share."""

from pathlib import Path

import numpy as np

from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.steps import Drive, Pulse

REFERENCE = Path(__file__).parent / "reference"
INPUTS = Path(__file__).parent / "inputs"


def spin(isotope, role, T1="10 s", **keys):
    return {"isotope": isotope, "role": role, "T1": T1, **keys}


def molecule(spins, couplings, field="11.74 T", temperature="298 K", **keys):
    """`couplings` maps "A B" to a J, or to the coupling's table."""
    tables = [{"spins": pair.split(), **(v if isinstance(v, dict) else {"J": v})} for pair, v in couplings.items()]
    return Molecule.from_dict({"field": field, "temperature": temperature, "spins": spins, "couplings": tables, **keys})


def random_pulse(isotopes, duration, peak, slices, seed=0):
    random = np.random.default_rng(seed)
    shapes = {i: random.random(slices) * np.exp(2j * np.pi * random.random(slices)) for i in isotopes}
    return Pulse(duration, {isotope: Drive(shape, peak) for isotope, shape in shapes.items()})


def bonded(target="13C", reset="13C", *, gap=0.0, leak=0.0, tumbling="30 ps", length=1.4, J=54):
    """Two spins that relax by their dipolar coupling, and each by a random field of rate `leak`."""

    def spin(isotope, role, x, shift):
        place = {"position": [f"{x} Å", "0 Å", "0 Å"], "spin_rotation": f"{leak} 1/s"}
        return {"isotope": isotope, "role": role, "shift": f"{shift} Hz"} | place

    return Molecule.from_dict(
        {
            "field": "500.13 MHz",
            "temperature": "298 K",
            "motion": {"correlation_time": tumbling},
            "spins": {"A": spin(target, "target", 0, gap), "B": spin(reset, "reset", length, 0)},
            "couplings": [{"spins": ["A", "B"], "J": f"{J} Hz"}],
        }
    )
