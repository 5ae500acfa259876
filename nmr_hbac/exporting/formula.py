"""From the signal of an electron to the target's polarization, and how far that can be trusted."""

from typing import NamedTuple

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.settings import FORMULA

CORRELATIONS = "correlations"


class Formula(NamedTuple):
    """polarization = `start` + (signal − `reference`) / `slope`.

    `start` is the target's polarization in the reference. The `slope` is that of the readout itself, times a
    `correction` that holds for the predicted state only. `parts` splits the predicted change in signal: by spin, the
    target first, and last the correlations between spins.
    """

    start: float
    reference: float
    slope: float
    correction: float
    parts: dict[str, float]

    def __call__(self, signal: float) -> float:
        return self.start + (signal - self.reference) / self.slope

    @property
    def target_share(self) -> float:
        """Parts of opposite sign do not make up for each other."""
        sizes = [abs(part) for part in self.parts.values()]
        return sizes[0] / sum(sizes) if sum(sizes) else 0.0


def fitted_formula(
    start: float, reached: float, reference: float, slope: float, parts: dict[str, float], bath: float
) -> Formula:
    """The formula for a target that goes from `start` to `reached`. `bath` is the electron's polarization.

    It is corrected if it would misread the predicted state, and refused if the target makes too little of the change.
    """
    plain, change = Formula(start, reference, slope, 1.0, parts), sum(parts.values())
    target, *others = parts.values()
    foreign, error = sum(map(abs, others)) / abs(slope), abs(plain(reference + change) - reached)
    if max(foreign, error) < FORMULA.negligible * bath:
        return plain
    if plain.target_share >= FORMULA.share and error <= FORMULA.error * abs(reached - start):
        return plain
    correction = change / (slope * (reached - start)) if reached != start else 0.0
    if (
        plain.target_share < FORMULA.least_share
        or not 1 / FORMULA.most_correction < correction < FORMULA.most_correction
    ):
        name, largest = next(iter(parts)), max(list(parts)[1:], key=lambda key: abs(parts[key]))
        if abs(reached - start) < FORMULA.uncooled * bath:
            return plain
        cause = f"makes only {plain.target_share:.0%} of the predicted change in signal, beside {largest}"
        remedy = "Give the spectrometer an RF channel for each nucleus, or turn the crystal so that their lines part."
        if plain.target_share >= FORMULA.least_share:
            cause = (
                f"reads {target / slope:.3g} in the part of its line that is detected, and {reached:.3g} in the mean"
            )
            remedy = "Use pulses that cover the T2* line, as `design` does, or lower line_cut to the part they cover."
        raise InputError(f"No formula gives the target's polarization from this readout: {name} {cause}. {remedy}")
    return plain._replace(slope=slope * correction, correction=correction)
