"""The tuning of the search for a schedule. None of it enters a reported figure but through the schedule found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ScheduleSettings:
    """A share is of the polarization reached."""

    longest_round: int = 10
    """Gates in a round. Longer rounds gain little, and the search grows with them."""
    counted_rounds: int = 300
    """Beyond this many rounds, optimize the steady state instead: it is cheaper, and gives the same schedule."""
    rounds_tried: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 8, 11, 15, 20, 28, 40, 60, 100)
    """For a goal in time, about 1.4 times apart: the result changes slowly with the number of rounds."""
    thorough_levels: int = 48
    """Above this many levels the search takes fewer seeds, because a step costs their cube."""
    least_gain_per_gate: float = 0.0003
    """The share that a further distinct gate must add, since each has to be calibrated."""
    least_gain_per_spin: float = 0.002
    """A spin that adds a smaller share is not worth controlling, and becomes a spectator."""
    pulse_error: float = 0.002
    """Assumed: what a robust pulse loses of each spin's polarization, apart from relaxation."""
    transverse_share: float = 0.9
    """Assumed: the part of a pulse that a spin spends in the transverse plane."""
    wait_blur: float = 0.1
    """The relative spread of a wait over which coherent oscillations are averaged, so that none traps the search."""
    most_subsets: int = 24
    """Besides gates on all spins, those on this many of the quickest subsets are tried."""


SCHEDULE = ScheduleSettings()
