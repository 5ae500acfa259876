"""A shape file in numbers. It stands apart from `echo` so that `shape` need not import the model."""

from nmr_hbac.formats.shapes import Shape
from nmr_hbac.report.sections import Section


def shape_section(shape: Shape, title: str, block: int | None) -> Section:
    """A shape against a rectangle of the same peak. `block` is the one that was asked for in an Xepr file."""
    relative = shape.waveform / (abs(shape.waveform).max() or 1)
    about = {
        "net area": f"{abs(relative.mean()):.4f} of a rectangle with the same peak",
        "mean power": f"{(abs(relative) ** 2).mean():.4f} of the peak power",
        "phase": f"{shape.phase.min():g} to {shape.phase.max():g} degrees",
        "block": f"{shape.blocks[0] if block is None else block} of {list(shape.blocks)}" if shape.blocks else "",
    }
    return Section.of_pairs(title, about)
