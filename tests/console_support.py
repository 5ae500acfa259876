"""Folders and spectrometers for the tests of `export`."""

import csv

import numpy as np
from support import REFERENCE

from nmr_hbac.formats.molecule_file import load_molecule, molecule_text, spectrometer_text
from nmr_hbac.formats.sequence_file import write_sequence
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Crush, Drive, Pulse, Wait

TCE = load_molecule(REFERENCE / "trichloroethylene.toml")
MALONYL = load_molecule(REFERENCE / "malonyl.toml").with_values({"spins.e.T2star": None})

_LIMITS = {"max_energy": "2 J", "max_duty_cycle": "10 %"}
CALIBRATED = {
    "1H": {"max_rf": "5 kHz", "p90": "12 us", "p90_power": "24 W", "p90_level": 57, "max_power": "30 W", **_LIMITS},
    "13C": {"max_rf": "5 kHz", "p90": "10 us", "p90_power": "64 W", "p90_level": 60, "max_power": "80 W", **_LIMITS},
    "e": {"max_rf": "25 MHz", "p90": "10 ns", "p90_power": "300 W", "max_power": "1 kW", **_LIMITS}
    | {"gate_length": "5 us", "gate_lead": "150 ns", "dead_time": "300 ns"},
}


def calibrated(changes=None, **top):
    """A complete spectrometer. `changes` maps an isotope to keys, and a value of None removes one."""
    merged = {isotope: keys | (changes or {}).get(isotope, {}) for isotope, keys in CALIBRATED.items()}
    channels = {isotope: {k: v for k, v in keys.items() if v is not None} for isotope, keys in merged.items()}
    return Spectrometer.from_dict({"channels": channels, **top})


def smooth(name, duration, isotopes, peak, slices=40, seed=0):
    random, shapes = np.random.default_rng(seed), {}
    for isotope in isotopes:
        values = np.convolve(random.normal(size=(slices + 4, 2)) @ [1, 1j], np.hanning(5), "valid")
        shapes[isotope] = Drive(values / np.abs(values).max(), peak)
    return Pulse(duration, shapes, name)


SWAP = smooth("swap", 4e-3, ["13C", "1H"], 2000)
COMPRESS = smooth("compress", 6e-3, ["13C", "1H"], 1500, seed=1)
LIQUID = Sequence((Wait(4.3), SWAP, Crush(), Wait(3.8), COMPRESS, Crush()), 3)
MICROWAVES = smooth("mix", 200e-9, ["e"], 20e6)
ESR = Sequence((Wait(20e-6), MICROWAVES), 3)


def folder(path, molecule=TCE, sequence=LIQUID, spectrometer=None):
    """`sequence` may be the text of a file."""
    path.mkdir(exist_ok=True)
    (path / "molecule.toml").write_text(molecule_text(molecule), encoding="utf-8")
    if isinstance(sequence, str):
        (path / "sequence.toml").write_text(sequence)
    else:
        write_sequence(sequence, path / "sequence.toml")
    if spectrometer:
        (path / "spectrometer.toml").write_text(spectrometer_text(spectrometer))
    return path


def rows(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))
