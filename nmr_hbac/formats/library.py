"""The molecules, sequences and spectrometers that ship with the package."""

import os
from pathlib import Path

from nmr_hbac.errors import InputError, suggest
from nmr_hbac.formats.toml_io import kind_of, read_toml

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the folders inside the package; a checkout has them beside it.
_DATA = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent
_FOLDERS = {"molecule": "molecules", "sequence": "sequences", "spectrometer": "molecules/spectrometers"}


def shipped(kind: str) -> dict[str, Path]:
    """The files of one kind ("molecule", "sequence" or "spectrometer"), by name."""
    return dict(sorted((path.stem, path) for path in (_DATA / _FOLDERS[kind]).glob("*.toml")))


def locate(name: str | Path, kind: str) -> Path:
    """A path, the name of a shipped file, or a design folder that holds a file of this kind."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(
            f"{kind} is a {type(name).__name__}. Give a {kind.title()}, a path or a name from the library."
        )
    if name == "":
        raise InputError(f"The name of the {kind} is empty. Give a file, or a name from the library.")
    path = Path(name)
    library = shipped(kind)
    try:
        if path.is_file():
            return path
        if found := library.get(str(name).lower().removesuffix(".toml")):
            return found
        if (path / f"{kind}.toml").is_file():
            return path / f"{kind}.toml"
        if path.exists():
            return path
    except (OSError, ValueError):
        pass
    remedy = suggest(path.stem, library) if library and path.name == str(name) else "Check the path."
    if os.path.isfile(f"{name}.toml"):
        remedy = f"Did you mean {name}.toml?"
    raise InputError(f"{name}: there is no such file, and no {kind} of that name in the library. {remedy}")


def locate_any(name: str) -> dict[str, Path]:
    """By kind: a file, whose keys tell its kind; a shipped file of any kind; or the files of a design folder."""
    if os.path.exists(name) and not os.path.isdir(name):
        return {kind_of(read_toml(Path(name))) or "molecule": Path(name)}
    library = {stem: {kind: path} for kind in reversed(_FOLDERS) for stem, path in shipped(kind).items()}
    files = {kind: Path(name, f"{kind}.toml") for kind in _FOLDERS}
    inside = {kind: path for kind, path in files.items() if name and os.path.isfile(path)}
    return library.get(name.lower().removesuffix(".toml")) or inside or {"molecule": locate(name, "molecule")}
