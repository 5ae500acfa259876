"""Text for sheets and programs, in which a user's words can do nothing."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from decimal import ROUND_DOWN, Context

from nmr_hbac.formats.shapes import header_text
from nmr_hbac.model.units import FREQUENCY, TIME

UNTRIED = "These files have not been tried on hardware. Check them on the console before you transmit."
NOT_SET = "not set"


def comment(text: str) -> str:
    """One line of ASCII with none of the characters that C, its preprocessor, Tcl or a macro would act on."""
    return re.sub(r"[^A-Za-z0-9 .,:()+=_-]", "_", header_text(text.replace("°", " deg")))


def one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in " ".join(text.split()))[:300]


def paragraph(text: str) -> list[str]:
    """Wrapped lines. They are indented, so that no word of a user's starts a line."""
    return textwrap.wrap(" ".join(map(one_line, text.split())), 116, initial_indent="  ", subsequent_indent="  ")


def columns(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    cells = [[one_line(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def seconds(value: float, digits: int = 4) -> str:
    """A time in the unit that a person would use."""
    if value >= 5400:
        return f"{value / 3600:.1f} h"
    return f"{value / 60:.1f} min" if value >= 600 else TIME.format(value, digits)


def percent(share: float) -> str:
    return "an undefined share" if math.isnan(share) else f"{share:.1%}"


def hertz(value: float, digits: int = 6) -> str:
    return FREQUENCY.format(value, digits)


def rounded(value: float, digits: int = 10) -> float:
    return float(f"{value:.{digits}g}") + 0.0


def rounded_down(watts: float) -> float:
    """A power to six digits, never above what was asked for."""
    return float(Context(prec=6, rounding=ROUND_DOWN).create_decimal(f"{watts:.12g}"))
