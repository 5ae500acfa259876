"""Drawing one of our figures into a user's own axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import GridSpec, SubplotSpec


class Within:
    """Stands in for a `Figure`, with the methods that our plots call.

    A plot of one panel is drawn on the user's axes themselves. Several panels share their room, as insets.
    """

    def __init__(self, ax: Axes, *, one_panel: bool) -> None:
        self._ax, self._one_panel = ax, one_panel
        self.axes: list[Any] = []
        if not one_panel:
            ax.set_axis_off()

    @property
    def root(self) -> Any:
        """The user's whole figure."""
        return self._ax.figure.figure

    def add_axes(self, place: Any, **options: Any) -> Any:
        if self._one_panel:
            self._ax.set(**{key: value for key, value in options.items() if not key.startswith("share")})
        self.axes.append(self._ax if self._one_panel else self._ax.inset_axes(place, **options))
        return self.axes[-1]

    def add_gridspec(self, rows: int, columns: int, **options: Any) -> GridSpec:
        gap = 0.45 if rows <= 2 else 0.8
        return GridSpec(rows, columns, left=0, right=1, bottom=0, top=0.92, hspace=gap, wspace=0.35, **options)

    def add_subplot(self, place: SubplotSpec, **options: Any) -> Any:
        return self.add_axes(place.get_position(self.root).bounds, **options)

    def subplots(
        self, rows: int, columns: int, *, sharex: bool = False, sharey: bool = False, squeeze: bool = True, **grid: Any
    ) -> Any:
        places, panels = self.add_gridspec(rows, columns, **grid), np.empty((rows, columns), object)
        for row, column in np.ndindex(rows, columns):
            shared = {key: panels[0, 0] for key, wanted in (("sharex", sharex), ("sharey", sharey)) if wanted}
            panels[row, column] = panel = self.add_subplot(places[row, column], **shared)
            if sharex and row < rows - 1:
                panel.tick_params(labelbottom=False)
            if sharey and column:
                panel.tick_params(labelleft=False)
        return panels if not squeeze else panels.item() if panels.size == 1 else panels.squeeze()

    def legend(self, *entries: Any, **_: Any) -> Any:
        """Inside the first panel, as the room around the axes is the user's."""
        return self.axes[0].legend(*entries, fontsize="small")

    def suptitle(self, text: str, **style: Any) -> Any:
        return self._ax.set_title(text, **style)

    def text(self, x: float, y: float, text: str, **style: Any) -> Any:
        return self._ax.text(x, y, text, transform=self._ax.transAxes, **style)

    def colorbar(self, image: Any, *, ax: Axes, **style: Any) -> Any:
        return self._ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), **style)

    def align_ylabels(self) -> None:
        """Insets are not aligned."""
