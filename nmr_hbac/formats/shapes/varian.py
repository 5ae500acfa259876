"""Varian/Agilent .RF shapes: rows of phase (degrees), amplitude (0 to 1023), relative duration and optional gate."""

import re

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nmr_hbac.formats.shapes._rows import Line, cells, check_count, check_scale, is_number, table
from nmr_hbac.formats.shapes._shape import Shape, Source, header_text, polar, within_full_scale
from nmr_hbac.model.waveform import check_positive

_FULL_SCALE = 1023
_STEPS = re.compile(r"#\s*(?:STEPS\s+|nptot\s*=\s*)([0-9]{1,12})(?:\s*$|\s+\()")
_DEC_COLUMNS = re.compile(r"#\s*(length|tip\S{0,6}|flip\S{0,6})\s+phase\s+amp", re.IGNORECASE)
_USE_RF = "A .DEC decoupling pattern orders its columns differently and cannot be read: give an .RF shape."


def recognizes(source: Source) -> bool:
    """A bare table of three or four columns, or any that is marked as a decoupling pattern, which `read` refuses."""
    first = cells(source.body[0]) if source.body else [""]
    return is_number(first[0]) and (len(first) in (3, 4) or source.suffix == ".dec")


def read(source: Source) -> Shape:
    rows = source.body
    comments = [line for line in source.lines if line.text.startswith("#")]
    # Some patterns are also valid shapes, so here the name has to count.
    heading = next((line for line in comments if _DEC_COLUMNS.match(line.text)), None)
    if heading or source.suffix == ".dec":
        raise (heading or rows[0]).error(f"the {'heading' if heading else 'name'} marks a .DEC file. {_USE_RF}")
    phase, amplitude, duration, gate = table(rows, ("phase", "amplitude", "duration", "gate"), last=1, largest=1024)
    _check_integers(rows, duration, 255, "the relative duration")
    _check_integers(rows, gate, 7, "the gate")
    repeats = duration.astype(int)
    check_count(rows[-1], int(repeats.sum()))
    _check_declared(comments, rows, repeats, source.doubts)
    scale = _scale(rows, amplitude, repeats)
    check_scale(rows, amplitude, scale, "the amplitude", "Scale it down, and check that the phase comes first.")
    on = gate % 2 == 1
    if (cut := ~on & (amplitude != 0) & (repeats > 0)).any():
        source.doubts.append(
            f"line {rows[cut.argmax()].number}: the gate is off in {repeats[cut].sum()} of the slices that have an "
            "amplitude. They count as zero, but newer consoles ignore the gate. To be sure, set those amplitudes to 0."
        )
    return Shape(
        "varian", np.repeat(amplitude / scale, repeats) + 0.0, np.repeat(phase, repeats), np.repeat(on, repeats)
    )


def _check_integers(rows: list[Line], values: NDArray[np.float64], top: int, name: str) -> None:
    if (wrong := (values < 0) | (values > top) | (values != np.floor(values))).any():
        first = int(wrong.argmax())
        raise rows[first].error(
            f"{name} is {values[first]:.15g}, but in a Varian .RF it is a whole number from 0 to {top}. {_USE_RF}"
        )


def _check_declared(comments: list[Line], rows: list[Line], repeats: NDArray[np.int64], doubts: list[str]) -> None:
    """A comment that counts the steps may mean slices or rows. Too few rows are a file cut short; more are not."""
    played = int(np.count_nonzero(repeats))
    for line in comments:
        steps = _STEPS.match(line.text)
        if steps and int(steps[1]) not in (repeats.sum(), played, len(rows)):
            problem = (
                f"the header gives {steps[1]} steps, but the rows up to line {rows[-1].number} hold {repeats.sum()}."
            )
            if int(steps[1]) > played:
                raise line.error(f"{problem} Copy the file again, or correct the header.")
            doubts.append(f"line {line.number}: {problem} All of them are read. Check that none was added by mistake.")


def _scale(rows: list[Line], amplitude: NDArray[np.float64], repeats: NDArray[np.int64]) -> float:
    """Full scale: the amplitude of the rows of duration 0, if there are any."""
    setting = np.flatnonzero((repeats == 0) & (amplitude > 0))
    if not len(setting):
        return _FULL_SCALE
    scale = float(amplitude[setting[0]])
    if (other := amplitude[setting] != scale).any():
        raise rows[setting[other.argmax()]].error("this row of duration 0 sets a second scale. Keep only one.")
    return scale


def write(waveform: ArrayLike, *, title: str, duration: float, peak: float) -> str:
    """The text of a shape that lasts `duration` seconds, and in which modulus 1 is 1023 and `peak` hertz.

    Phases are written as given: negate them first for Varian's sense. Older consoles stretch the largest amplitude
    to full scale, so a waveform that stays below 1 gets a row of duration 0 at 1023, which holds the scale.
    """
    check_positive(duration=duration, peak=peak)
    modulus, phase = polar(within_full_scale(waveform), decimals=4)
    amplitude = (_FULL_SCALE * modulus).round(4)
    lines = [
        f"# Title: {header_text(title)}",
        f"# Pulse width {duration * 1e6:.9g} us; amplitude {_FULL_SCALE} is {peak:.9g} Hz",
        f"# STEPS {len(amplitude)}",
        "#  phase  amplitude duration",
    ]
    if amplitude.max() < _FULL_SCALE:
        lines.append(f"{0:8.4f} {_FULL_SCALE:10.4f} 0.0")
    lines += [f"{degrees:8.4f} {level:10.4f} 1.0" for degrees, level in zip(phase, amplitude, strict=True)]
    return "\n".join([*lines, ""])
