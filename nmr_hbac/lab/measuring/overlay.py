"""A measured spectrum beside the one that a molecule implies."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.bruker_data import Experiment
from nmr_hbac.formats.skeleton import Skeleton, coupling_key
from nmr_hbac.lab.lines import find_multiplets
from nmr_hbac.lab.measuring.matching import match_spins
from nmr_hbac.lab.measuring.strong_coupling import as_recorded, correct
from nmr_hbac.lab.spectra import Spectra, process
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.physics.transitions import merged, transitions


class Deviation(NamedTuple):
    """One shift, in ppm, or one coupling, in Hz. The `difference` is measured less stated, in Hz."""

    key: str
    stated: float
    measured: float
    error: float
    difference: float


@dataclass(frozen=True, eq=False)
class Overlay:
    spectra: Spectra
    measured: np.ndarray
    implied: np.ndarray
    """On the same axis, with the measured line width and height."""
    windows: dict[str, tuple[float, float]]
    """For each spin, the shifts between which its implied and measured lines lie."""
    deviations: list[Deviation]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        data = self.spectra.experiment
        deviations = [deviation._asdict() for deviation in self.deviations]
        return {
            "source": str(data.folder),
            "nucleus": data.nucleus,
            "deviations": deviations,
            "warnings": self.warnings,
        }


def overlay(molecule: Molecule, data: Experiment, tolerance: float) -> Overlay:
    """A shift or coupling that is off by more than `tolerance` Hz earns a warning."""
    spectra, skeleton, isotope = process(data), Skeleton(molecule), data.nucleus
    multiplets, hertz = find_multiplets(spectra), spectra.hertz_per_ppm
    if not multiplets:
        raise InputError(f"{data.folder}: no line rises above the noise. Record more scans.")
    try:
        matched = match_spins(spectra, multiplets, skeleton, {}, ())
        estimates, regions, cautions = (
            correct(skeleton, matched, isotope, hertz).estimates,
            matched.regions,
            matched.cautions,
        )
        recorded = as_recorded(molecule, matched, isotope)
    except InputError:
        estimates, regions, recorded = [], [], molecule
        cautions = [f"its lines cannot be matched to the {isotope} spins of the molecule. Compare them with --plot."]
    per_ppm = molecule.reference(isotope) / 1e6
    stated = {f"spins.{name}.shift": (molecule.shift(name) / per_ppm, hertz) for name in molecule.with_isotope(isotope)}
    stated |= {coupling_key(molecule, *one.spins): (one.J, 1.0) for one in molecule.couplings}
    deviations = [Deviation(k, stated[k][0], v, e, (v - stated[k][0]) * stated[k][1]) for k, v, e in estimates]
    if far := [f"{one.key} by {one.difference:+.1f} Hz" for one in deviations if abs(one.difference) > tolerance]:
        cautions.append(f"it differs from the molecule in {', '.join(far)}. measure --into --force corrects the file.")
    lines = [line for line in merged(transitions(recorded, weakest=1e-3)) if line.isotope == isotope]
    places, sizes = np.array([(line.shift / per_ppm, line.intensity) for line in lines]).T
    tallest = max([one for region in regions for one in region.multiplets] or multiplets, key=lambda one: one.height)
    measured, implied = _drawn(spectra, places, sizes, tallest.width, tallest.height)
    windows = {}
    for name in molecule.with_isotope(isotope):
        own = [place for place, line in zip(places, lines, strict=True) if line.spin == name and line.strength > 0.02]
        own += [peak.shift for one in regions if one.spin == name for part in one.multiplets for peak in part.peaks]
        if own:
            margin = max(6 * tallest.width, 0.12 * np.ptp(own))
            windows[name] = min(own) - margin, max(own) + margin
    warnings = [f"{data.folder}: {caution}" for caution in cautions]
    for warning in warnings:
        warn(warning)
    return Overlay(spectra, measured, implied, windows, deviations, warnings)


def _drawn(spectra: Spectra, places: np.ndarray, sizes: np.ndarray, width: float, height: float) -> np.ndarray:
    """Both spectra, in units of the tallest line that was matched."""
    transform = spectra.transform
    implied = sum(
        size / (1 + (2 * (spectra.ppm - place) / width) ** 2) for place, size in zip(places, sizes, strict=True)
    )
    top = max(np.abs(implied).max(), np.abs(sizes).max())
    return np.array([spectra.windowed(transform.taper(transform.smoothing))[0] / height, implied / top])
