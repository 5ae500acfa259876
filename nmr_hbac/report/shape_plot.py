"""A figure of a shape file."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nmr_hbac.formats.shapes import Shape
from nmr_hbac.report.style import COLORS, Plot, literal, new_figure


def plot_shape(shape: Shape, *, title: str = "", ax: Axes | None = None) -> Plot:
    """Amplitude, phase, and I and Q, slice by slice. Slices without a field have no phase, and show none."""
    waveform = shape.waveform
    count = len(waveform)
    scale, unit = (np.abs(shape.amplitude).max(), "Hz") if shape.format == "simpson" else (100, "%")
    field = scale * waveform
    edges = np.arange(count + 1)

    figure, (top, middle, bottom) = new_figure(3, size=(7, 6), sharex=True, ax=ax)
    for panel, values, color, label in (
        (top, np.abs(field), COLORS[0], None),
        (bottom, field.real, COLORS[0], "I"),
        (bottom, field.imag, COLORS[1], "Q"),
    ):
        panel.plot(edges, np.append(values, values[-1]), drawstyle="steps-post", color=color, lw=1, label=label)
    driven = np.flatnonzero(waveform)
    phase = (shape.phase + 180 * (shape.amplitude < 0))[driven] % 360
    middle.plot(driven + 0.5, phase, ".", markersize=6 if count <= 100 else 2, rasterized=count > 10_000)

    top.set(ylabel=f"amplitude ({unit})", ylim=(0, 1.05 * np.abs(field).max() or 1))
    top.set_title(literal(f"{title}: {shape}" if title else str(shape)), fontsize="medium", wrap=True)
    middle.set(ylabel="phase (°)", ylim=(-15, 375), yticks=range(0, 361, 90))
    bottom.set(xlabel="time (slices)", ylabel=f"I and Q ({unit})", xlim=(0, count))
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    bottom.legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=2, frameon=False, borderaxespad=0)
    rows = list(zip(range(1, count + 1), shape.amplitude.tolist(), shape.phase.tolist(), strict=True))
    return Plot(figure, ("slice", "amplitude", "phase"), rows)
