"""The optical detection of a centre that light resets, such as an NV centre."""

from typing import Annotated

from nmr_hbac.model import units
from nmr_hbac.model.schema import Delay, Duration, Quantity, Table


class Optics(Table):
    """The defaults are assumed, for one NV centre in a confocal microscope at room temperature."""

    settling: Delay = 1e-6
    """The dark time after a laser pulse, in which the centre returns to its ground state."""
    window: Duration = 300e-9
    """Of each counter gate."""
    count_rate: Annotated[float, Quantity(units.RATE, units.SMALLEST)] = 1e5
    """The photons counted in a second from m = 0."""
    contrast: Annotated[float, Quantity(units.FRACTION, 1e-6, 1)] = 0.3
    """The share by which the other level is darker within the window."""
