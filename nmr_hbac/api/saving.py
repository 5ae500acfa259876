"""Writing what was built or designed in Python."""

from pathlib import Path
from typing import TYPE_CHECKING

from nmr_hbac.errors import InputError
from nmr_hbac.formats.folders import Contents, output_folder
from nmr_hbac.formats.molecule_file import molecule_text, spectrometer_text
from nmr_hbac.formats.output import check_file, write_file
from nmr_hbac.formats.sequence_file import sequence_files
from nmr_hbac.formats.toml_io import MAX_SEQUENCE_BYTES, MAX_TOML_ITEMS, count_items
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer

if TYPE_CHECKING:
    from nmr_hbac.design.outcome import Design
    from nmr_hbac.design.single_pulse import PulseDesign


def save(
    what: "Molecule | Sequence | Spectrometer | Design | PulseDesign", path: str | Path, *, force: bool = False
) -> None:
    """Write a molecule, a sequence or a spectrometer as a file, or a design or a pulse as a folder for `export`.

    A sequence's shapes go into a folder beside it, which is named after the file. Nothing is replaced without `force`.

    >>> hbac.save(hbac.Molecule.ideal(2, 1, 0.1), "register.toml")
    >>> hbac.load_molecule("register.toml").dims
    (2, 2, 2)
    """
    path = Path(path)
    if isinstance(contents := getattr(what, "contents", None), Contents):
        with output_folder(path, contents.kind, force=force) as folder:
            contents.write(folder)
        return
    if isinstance(what, Sequence):
        files = sequence_files(what, path.name, f"{path.stem}_shapes")
        if len(files[path.name].encode()) > MAX_SEQUENCE_BYTES or count_items(files[path.name]) > MAX_TOML_ITEMS:
            raise InputError(
                f"{path}: the sequence is too large for a file that could be read again. Give each matrix only the "
                "spins that it acts on, or keep sequence.to_dict() as JSON."
            )
    elif isinstance(what, Molecule | Spectrometer):
        files = {path.name: molecule_text(what) if isinstance(what, Molecule) else spectrometer_text(what)}
    else:
        raise InputError(
            f"save cannot write a {type(what).__name__}. Give a molecule, a sequence, a spectrometer, a design or a "
            "designed pulse. Other results have to_dict()."
        )
    for name in reversed(files):
        check_file(path.parent / name, force=force)
    for name, text in files.items():
        write_file(path.parent / name, text)
