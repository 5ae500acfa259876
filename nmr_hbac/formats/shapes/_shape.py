"""What every reader takes and returns, and what the writers share."""

import re
import unicodedata
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nmr_hbac.errors import InputError
from nmr_hbac.formats.shapes._rows import Line, uncommented
from nmr_hbac.model.waveform import Waveform, as_waveform
from nmr_hbac.runtime.notebook import Summarized

_OVERSHOOT = 1.001
# Varian's reader has a line buffer of fixed size, and would take the rest of a long comment for a row.
_LONGEST_TITLE = 200


@dataclass(frozen=True, eq=False, repr=False)
class Shape(Summarized):
    """The slices of a shape file, all equally long.

    `amplitude` is a fraction of the format's full scale (for SIMPSON, as written) and `phase` is in degrees, as
    written. `gate` is false where a Varian file turns the transmitter off. `blocks` lists an Xepr file's shapes.
    """

    format: str
    amplitude: NDArray[np.float64]
    phase: NDArray[np.float64]
    gate: NDArray[np.bool_] | None = None
    blocks: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for values in (self.amplitude, self.phase, self.gate):
            if values is not None:
                values.setflags(write=False)

    @property
    def waveform(self) -> Waveform:
        """amplitude·exp(i·phase) in fractions of full scale, and zero where the gate is off.

        SIMPSON has no full scale, so its largest amplitude stands for one.
        """
        amplitude = self.amplitude if self.gate is None else self.amplitude * self.gate
        if self.format == "simpson" and amplitude.any():
            amplitude = amplitude / np.abs(amplitude).max()
        return np.asarray(amplitude * np.exp(1j * np.radians(self.phase)), dtype=np.complex128)

    def __repr__(self) -> str:
        peak = np.abs(self.amplitude).max()
        level = f"{peak:g} Hz" if self.format == "simpson" else f"{100 * peak:.6g} % of full scale"
        count = len(self.amplitude)
        return f"{self.format} shape, {count} slice{'s' * (count != 1)}, largest amplitude {level}"


@dataclass
class Source:
    """A file that is being read: its lines that are not blank, and the doubts that a reader has about it."""

    lines: list[Line]
    suffix: str
    block: int | None
    doubts: list[str] = field(default_factory=list)

    @cached_property
    def body(self) -> list[Line]:
        """The lines without their # comments."""
        return uncommented(self.lines, "#")


def within_full_scale(values: ArrayLike) -> Waveform:
    """A checked waveform. A modulus that rounding took just above 1 becomes 1, and a larger one is refused."""
    waveform = as_waveform(values)
    modulus = np.abs(waveform)
    if modulus.max() > _OVERSHOOT:
        raise InputError(
            f"slice {modulus.argmax() + 1} is at {modulus.max():.6g} times full scale. "
            "Divide the waveform by that, and raise the peak field by as much."
        )
    return waveform / np.maximum(modulus, 1) + 0.0


def polar(waveform: Waveform, *, decimals: int | None = None) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The modulus, and the phase in degrees: from 0 to below 360, also after rounding, and 0 in an empty slice."""
    phase = np.degrees(np.angle(waveform + 0.0)) % 360
    return np.abs(waveform), (phase if decimals is None else phase.round(decimals)) % 360


def header_text(text: str) -> str:
    """A user's text as one line of printable ASCII, in which no ## starts a label and no $$ a comment."""
    letters = unicodedata.normalize("NFKD", " ".join(text.split())).replace("\u03bc", "u").replace("\u2212", "-")
    plain = re.sub(r"[^ -~]", "?", "".join(letter for letter in letters if not unicodedata.combining(letter)))
    return re.sub(r"([#$])(?=\1)", r"\1 ", plain)[:_LONGEST_TITLE].rstrip("\\ ")
