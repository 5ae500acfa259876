import math

import numpy as np
import pytest
from support import REFERENCE, molecule, random_pulse, spin

from nmr_hbac.errors import InputError
from nmr_hbac.formats.molecule_file import load_molecule, load_spectrometer
from nmr_hbac.model import units
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import split_keys
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Drive, Pulse, Rotate, Saturate, Wait
from nmr_hbac.studies.sweep_grid import Setup, applied, make_grid, parse_vary

TCE = load_molecule(REFERENCE / "trichloroethylene.toml")


@pytest.mark.parametrize(
    ("key", "full", "value", "kind"),
    [
        ("Spins.h.t1", "spins.H.T1", 3.5, units.TIME),
        ("spins.target.T2", "spins.C1.T2", 1.1, units.TIME),
        ("couplings.H-C2.J", "couplings.2.J", 200.8, units.FREQUENCY),
        ("temperature", "temperature", 298, units.TEMPERATURE),
        ("spins.H.count", "spins.H.count", 1, None),
    ],
)
def test_dotted_keys(key, full, value, kind):
    assert (TCE.full_key(key), TCE.value_at(key), TCE.kind_at(key)) == (full, value, kind)


def test_keys_reach_channels_and_names_with_dots():
    assert load_spectrometer(REFERENCE / "liquid.toml").value_at("channels.C13.max_rf") == 5000
    data = TCE.to_dict()
    data["spins"]["C.1"] = data["spins"].pop("C1")
    data["couplings"] = [{"spins": ["C.1", "H"], "J": "9 Hz"}]
    assert Molecule.from_dict(data).with_values({"spins.C.1.T1": "7 s"}).spins["C.1"].T1 == 7


def test_a_copy_takes_text_or_numbers_and_is_validated():
    assert TCE.with_values({}) == TCE
    assert TCE.with_values({"spins.H.T1": "2000 ms"}) == TCE.with_values({"spins.H.T1": np.int64(2)}) != TCE
    for bad in (math.nan, -1.0, 0.0, "2", 1.0):
        with pytest.raises(InputError, match=r"spins\.H\.T[12] is"):
            TCE.with_values({"spins.H.T1": bad})
    with pytest.raises(InputError, match="Did you mean temperature"):
        TCE.with_values({"temprature": 4})


@pytest.mark.parametrize(
    "build",
    [
        lambda: Wait(-1),
        lambda: Wait(math.nan),
        lambda: Saturate(("H",), math.inf),
        lambda: Rotate("1H", math.nan),
        lambda: random_pulse(["1H"], 0.0, 1e3, 4),
        lambda: Pulse(1e-3, {}),
        lambda: Drive(np.array([math.nan]), 1e3),
        lambda: Sequence(rounds=-1),
        lambda: Sequence(rounds=2.5),
        lambda: Sequence(rounds=10**9),
    ],
)
def test_steps_built_in_python_are_checked_too(build):
    with pytest.raises(InputError):
        build()


def test_a_spins_name_may_hold_the_signs_that_separate_keys_and_values():
    system = molecule({"C=O": spin("13C", "target"), "H2,6": spin("1H", "reset")}, {"C=O H2,6": "4 Hz"})
    keys = ["spins.C=O.T1", "spins.H2,6.T1", "couplings.C=O-H2,6.J"]
    assert split_keys(" , ".join(keys), system.spins) == keys
    vary = parse_vary([f"{keys[0]}=20s,30s", f"{keys[1]} = 1s,2s"])
    grid = make_grid([Setup(system, Spectrometer())], vary, [",".join(keys[:2]).split(",")])
    last = applied(*grid.at(1)).molecule
    assert (len(grid), last.spins["C=O"].T1, last.spins["H2,6"].T1) == (2, 30, 2)
