"""Molecule and spectrometer files."""

import os
from pathlib import Path
from typing import Any

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.library import locate, shipped
from nmr_hbac.formats.toml_io import dense_table_text, read_toml, toml_text
from nmr_hbac.model.cautions import cautions
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.resonance import LOWEST_BAND, mistaken_field
from nmr_hbac.model.rules import check_counts, entry, frequency_as_field
from nmr_hbac.model.schema import find_word, match_keys
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.surroundings import FASTEST_TUMBLING, Motion
from nmr_hbac.model.units import CORRELATION_TIME, prefixed

MoleculeSource = Molecule | str | Path
SpectrometerSource = Spectrometer | str | Path


def as_molecule(source: MoleculeSource) -> Molecule:
    """A molecule as it is given, or the one that a path or a library name stands for."""
    return source if isinstance(source, Molecule) else load_molecule(source)


def load_molecule(source: str | Path) -> Molecule:
    """Read a molecule from a path, a design folder or a name in the library.

    >>> molecule = hbac.load_molecule("trichloroethylene")
    >>> molecule.target, molecule.spins["H"].T1
    ('C1', 3.5)
    """
    path = locate(source, "molecule")
    return _molecule_of(path, read_toml(path, "molecule"))


def load_before_tumbling_is_known(source: str | Path) -> tuple[Molecule, float]:
    """The molecule with tumbling so fast that it allows any stated times, and the file's own guess of that time."""
    path = locate(source, "molecule")
    data, fastest = read_toml(path, "molecule"), {"correlation_time": CORRELATION_TIME.format(FASTEST_TUMBLING)}
    with prefixed(f"{path}:"):
        given = entry(data, "motion") or {}
        motion = Motion.from_file(
            fastest | match_keys(given, fastest) if isinstance(given, dict) else given, place="motion"
        )
    data[find_word("motion", data) or "motion"] = motion.to_dict() | fastest
    return _molecule_of(path, data), motion.correlation_time


def _molecule_of(path: Path, data: dict[str, Any]) -> Molecule:
    if "name" not in map(str.lower, data):
        data["name"] = os.fsencode(path.stem).decode("utf-8", "replace")
    with prefixed(f"{path}:"):
        check_counts(data)
        molecule = Molecule.from_file(data)
    if molecule.spectrometer and molecule.spectrometer not in shipped("spectrometer"):
        molecule = molecule.model_copy(update={"spectrometer": str(path.parent / molecule.spectrometer)})
    if (hertz := frequency_as_field(data)) > LOWEST_BAND:
        warn(f"{path}: {mistaken_field(hertz)}")
    for caution in cautions(molecule):
        warn(f"{path}: {caution}")
    return molecule


def load_spectrometer(source: str | Path) -> Spectrometer:
    """Read a spectrometer from a path, a design folder or a name in the library.

    >>> hbac.load_spectrometer("x-band").channel("e").max_rf
    25000000.0
    """
    path = locate(source, "spectrometer")
    data = read_toml(path, "spectrometer")
    with prefixed(f"{path}:"):
        if not data:
            raise InputError("the file is empty. Add a table for each channel, or leave it out to use the defaults.")
        return Spectrometer.from_file(data)


def spectrometer_for(molecule: Molecule, source: SpectrometerSource | None = None) -> Spectrometer:
    """The spectrometer given, or else the one that the molecule names, or else the default."""
    if isinstance(source, Spectrometer):
        return source
    source = source or molecule.spectrometer
    return load_spectrometer(source) if source else Spectrometer()


def molecule_text(molecule: Molecule) -> str:
    """A plain molecule file. It names no spectrometer outside the library, so that it stands alone."""
    data = molecule.to_dict()
    if molecule.spectrometer not in shipped("spectrometer"):
        data.pop("spectrometer", None)
    terms = data.pop("terms", None)
    return toml_text({"name": molecule.name} | data) + (dense_table_text("terms", terms) if terms else "")


def spectrometer_text(spectrometer: Spectrometer) -> str:
    return toml_text(spectrometer.to_dict())
