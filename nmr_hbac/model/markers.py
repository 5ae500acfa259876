"""The marker outputs of an AWG, which trigger the other instruments."""

from nmr_hbac.model.schema import Delay, Table


class Markers(Table):
    """How long each instrument takes to follow its marker. The marker is sent that much early."""

    laser_delay: Delay | None = None
    counter_delay: Delay | None = None
    switch_delay: Delay | None = None
    sync_delay: Delay | None = None
    d0: Delay | None = None
    """Xepr's own: how long after its time in the program an echo reaches the integrator."""

    def delay(self, marker: str) -> float | None:
        """Of the laser, the counter, the switch or sync; None if it is not stated."""
        return getattr(self, f"{marker}_delay")
