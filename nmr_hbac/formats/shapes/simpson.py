"""SIMPSON shapes: bare rows of amplitude (hertz) and phase (degrees)."""

from numpy.typing import ArrayLike

from nmr_hbac.formats.shapes._rows import cells, check_rows, is_number, table
from nmr_hbac.formats.shapes._shape import Shape, Source, polar, within_full_scale
from nmr_hbac.model.waveform import check_positive


def recognizes(source: Source) -> bool:
    first = cells(source.body[0]) if source.body else []
    return len(first) == 2 and is_number(first[0])


def read(source: Source) -> Shape:
    rows = source.lines
    check_rows(rows)
    # Comments and commas are all that tells other tables of two columns from this one.
    for row in rows:
        if "#" in row.text:
            raise row.error(
                "a SIMPSON shape has no comments, so these two columns may be a Varian .DEC pattern, which cannot be "
                "read. If they are hertz and degrees, remove the comments. If this is a Varian .RF, add the durations."
            )
    if rows[0].text.split() != cells(rows[0]):
        raise rows[0].unexpected(
            "could be amplitude and phase, or I and Q. Restore the file's header, put the line I,Q on top, "
            "or, for SIMPSON, separate hertz and degrees by spaces."
        )
    amplitude, phase = table(rows, ("amplitude", "phase"), largest=1e6)
    if source.suffix == ".rf":
        source.doubts.append(
            f"line {rows[0].number}: two columns are read as SIMPSON's, amplitude and then phase. "
            "If this is a Varian .RF, with the phase first, add a third column of durations."
        )
    return Shape("simpson", amplitude, phase)


def write(waveform: ArrayLike, *, peak: float) -> str:
    """The text of a shape in which modulus 1 is `peak` hertz. The format has no place for a title."""
    check_positive(peak=peak)
    modulus, phase = polar(within_full_scale(waveform), decimals=6)
    return "".join(f"{hertz:.9g} {degrees:.6f}\n" for hertz, degrees in zip(peak * modulus, phase, strict=True))
