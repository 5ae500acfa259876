"""Pulse shape files. `read_shape` reads any of them; each vendor's module has a `write` that returns a file's text."""

from pathlib import Path

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.shapes import awg, bruker, simpson, varian, xepr
from nmr_hbac.formats.shapes._rows import numbered_lines
from nmr_hbac.formats.shapes._shape import Shape, Source, header_text
from nmr_hbac.formats.text import read_text
from nmr_hbac.model.units import prefixed

__all__ = ["Shape", "awg", "bruker", "header_text", "read_blocks", "read_shape", "simpson", "varian", "xepr"]

# The formats with a mark of their own come before the bare tables of numbers.
_FORMATS = (bruker, xepr, awg, varian, simpson)


def read_shape(path: str | Path, *, block: int | None = None) -> Shape:
    """Read a Bruker, Varian, SIMPSON, Xepr or AWG shape, recognized by its content.

    `block` is the N of `begin shapeN` in an Xepr file. Without it the first is read, with a warning if there are more.

    >>> np.savetxt("pulse.csv", [[0.5, 0], [0, 0.25]], delimiter=",", header="I,Q")
    >>> hbac.read_shape("pulse.csv")
    awg shape, 2 slices, largest amplitude 50 % of full scale
    """
    path = Path(path)
    text = read_text(path)
    with prefixed(f"{path}:"):
        source = Source(numbered_lines(text), path.suffix.lower(), block)
        shape = _read(source)
    for doubt in source.doubts:
        warn(f"{path}: {doubt}")
    return shape


def read_blocks(path: Path) -> dict[int, Shape]:
    """Every shape of an Xepr file, by its number."""
    text = read_text(path)
    with prefixed(f"{path.name}:"):
        return xepr.read_all(Source(numbered_lines(text), path.suffix, None))


def _read(source: Source) -> Shape:
    if not source.lines:
        raise InputError("line 1: the file is empty. Check that it was copied whole.")
    for module in _FORMATS:
        if module.recognizes(source):
            shape: Shape = module.read(source)
            if source.block is not None and not shape.blocks:
                raise InputError(f"only Xepr files have blocks, and this one is {shape.format}. Leave the block out.")
            return shape
    raise next(iter(source.body), source.lines[-1]).unexpected(
        "does not start a pulse shape. Give a Bruker shape, a Varian .RF, a SIMPSON shape, an Xepr .shp, "
        "or a CSV with the header time,I,Q."
    )
