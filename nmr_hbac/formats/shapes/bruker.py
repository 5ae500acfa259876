"""Bruker shapes: a JCAMP-DX header, then rows of amplitude (percent) and phase (degrees)."""

import itertools
import re

from numpy.typing import ArrayLike

from nmr_hbac.formats.shapes._rows import Line, check_count, check_scale, number, table, uncommented
from nmr_hbac.formats.shapes._shape import Shape, Source, header_text, polar, within_full_scale
from nmr_hbac.model.waveform import check_positive

_MARK = re.compile(r"##\s*(TITLE|JCAMP-?DX|NPOINTS|XYPOINTS)\s*=", re.IGNORECASE)
_DATA_TYPES = ("", "SHAPEDATA", "PARAMETERVALUES")


def recognizes(source: Source) -> bool:
    """A JCAMP label comes before any row of numbers."""
    for line in source.lines:
        if _MARK.match(line.text):
            return True
        if line.text[0] in "+-.0123456789":
            break
    return False


def read(source: Source) -> Shape:
    lines = uncommented(source.lines, "$$")
    labels: dict[str, tuple[Line, str]] = {}
    for start, line in enumerate(lines):  # noqa: B007
        label, value = _label(line)
        labels[label] = line, value
        if label == "XYPOINTS":
            break
    else:
        raise source.lines[-1].error(
            "this JCAMP file ends with no ##XYPOINTS, so it is cut short, or holds parameters (acqus), a gradient "
            "or a spectrum. Give a whole RF shape, from TopSpin's lists/wave folder."
        )
    if "DATATYPE" in labels and _plain(labels["DATATYPE"][1]) not in _DATA_TYPES:
        raise labels["DATATYPE"][0].unexpected("is not Shape Data. Give an RF shape, from TopSpin's lists/wave folder.")
    rows, end = _rows(lines[start:], source.doubts)
    if declared := labels.get("NPOINTS") or labels.get("$SHAPENPOINTS"):
        _check_declared(*declared, len(rows), end)
    check_count(end, len(rows))
    amplitude, phase = table(rows, ("amplitude", "phase"))
    check_scale(rows, amplitude, 100, "the amplitude", "Write it in percent of the peak field, before the phase.")
    return Shape("bruker", amplitude / 100, phase)


def _plain(label: str) -> str:
    return re.sub(r"[\s_/<>-]", "", label).upper()


def _label(line: Line) -> tuple[str, str]:
    if not line.text.startswith("##"):
        return "", ""
    label, _, value = line.text[2:].partition("=")
    return _plain(label), value.strip()


def _rows(lines: list[Line], doubts: list[str]) -> tuple[list[Line], Line]:
    """The rows from the XYPOINTS line, which may hold the first, to the END line; and that line."""
    end = next((index for index, line in enumerate(lines) if _label(line)[0] == "END"), None)
    if end is None:
        raise lines[-1].error("the file ends here with no ##END, so it is cut short. Copy it again.")
    rest = lines[end + 1 :]
    second = next((line for line in rest if _label(line)[0] == "XYPOINTS"), None)
    # Rows with no label before them may be the end of this very shape.
    for line in itertools.takewhile(lambda line: not (second and _label(line)[0]), rest):
        if line.text[0] in "+-.0123456789":
            raise line.error("more data follow ##END. Keep one shape in each file, and end it with ##END=.")
    if second:
        doubts.append(
            f"line {second.number}: a second table follows ##END, and only the first is read. "
            "If you need the second, put it in a file of its own."
        )
    inline = _label(lines[0])[1].rpartition(")")[2].strip()
    return [Line(lines[0].number, inline)] * bool(inline) + lines[1:end], lines[end]


def _check_declared(line: Line, value: str, rows: int, end: Line) -> None:
    if value and number(line, value) != rows:
        raise line.error(
            f"NPOINTS is {value[:20]}, but the rows up to line {end.number} number {rows}. "
            "Copy the file again, or correct NPOINTS."
        )


def write(waveform: ArrayLike, *, title: str, duration: float, peak: float) -> str:
    """The text of a shape that lasts `duration` seconds, and in which modulus 1 is `peak` hertz.

    TopSpin derives peak = (TOTROT/360)/(duration·INTEGFAC). TOTROT is a nominal 90°, or less if a rectangle at
    that peak turns by less, and INTEGFAC follows. The date is fixed, so that equal pulses give equal files.
    """
    check_positive(duration=duration, peak=peak)
    modulus, phase = polar(within_full_scale(waveform), decimals=4)
    amplitude = 100 * modulus
    rectangle = 360 * duration * peak
    check_positive(**{"duration × peak": rectangle})
    rotation = min(90, rectangle)
    header = {
        "TITLE": header_text(title),
        "JCAMP-DX": "5.00 Bruker JCAMP library",
        "DATA TYPE": "Shape Data",
        "ORIGIN": "nmr-hbac",
        "OWNER": "<nmr-hbac>",
        "DATE": "2000/01/01",
        "TIME": "00:00:00",
        "$SHAPE_PARAMETERS": f"Type: nmr-hbac ; Length of Pulse [usec] {duration * 1e6:.9g} ; Peak [Hz] {peak:.9g}",
        "MINX": f"{amplitude.min():.6E}",
        "MAXX": f"{amplitude.max():.6E}",
        "MINY": f"{phase.min():.6E}",
        "MAXY": f"{phase.max():.6E}",
        "$SHAPE_EXMODE": "Excitation",
        "$SHAPE_TOTROT": f"{rotation:.9E}",
        "$SHAPE_TYPE": "Excitation",
        "$SHAPE_USER_DEF": "",
        "$SHAPE_REPHFAC": "",
        "$SHAPE_BWFAC": f"{0:.6E}",
        "$SHAPE_BWFAC50": "",
        "$SHAPE_INTEGFAC": f"{rotation / rectangle:.9E}",
        "$SHAPE_MODE": "1",
        "NPOINTS": str(len(amplitude)),
        "XYPOINTS": "(XY..XY)",
    }
    lines = [f"##{label}= {value}" for label, value in header.items()]
    lines += [f"{percent:.6E}, {degrees:.6E}" for percent, degrees in zip(amplitude, phase, strict=True)]
    return "\n".join([*lines, "##END=", ""])
