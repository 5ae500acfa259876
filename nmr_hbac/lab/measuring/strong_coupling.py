"""From the centres and splittings that a spectrum shows to the shifts and couplings that cause them.

A coupling J between like spins Δν apart pushes each multiplet outwards by J²/4Δν. For two carbons that is some Hz,
which is more than shaped pulses forgive.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.formats.skeleton import Skeleton, coupling_key
from nmr_hbac.lab.measuring.matching import Matched
from nmr_hbac.lab.measuring.results import Estimate
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.units import Shift
from nmr_hbac.physics.transitions import transitions

_FAR = 1e5
"""In Hz: spins whose shifts are not known yet stand this far apart, so that they count as weakly coupled."""
_SETTLED = 1e-3


class Corrected(NamedTuple):
    estimates: list[Estimate]
    cautions: list[str]


def as_recorded(molecule: Molecule, matched: Matched, isotope: str) -> Molecule:
    """The molecule without its couplings to any other isotope that splits no line, and so was decoupled."""
    seen = {molecule.spins[name].isotope for match in matched.matches.values() for name in match.splittings}
    quiet = {name for name, spin in molecule.spins.items() if spin.isotope not in {isotope, *seen}}
    couplings = (
        one.model_copy(update={"J": 0.0, "D": 0.0}) if quiet & set(one.spins) else one for one in molecule.couplings
    )
    return molecule.model_copy(update={"couplings": tuple(couplings)})


def correct(skeleton: Skeleton, matched: Matched, isotope: str, hertz_per_ppm: float) -> Corrected:
    """Iterate until the exact spectrum has the observed centres and splittings. Couplings keep their stated signs."""
    molecule = as_recorded(skeleton.molecule, matched, isotope)
    observed: dict[frozenset[str], list[tuple[float, float]]] = {}
    for name, match in matched.matches.items():
        observed[frozenset([name])] = [match.centre]
        for partner, splitting in match.splittings.items():
            observed.setdefault(frozenset((name, partner)), []).append(splitting)
    targets = {key: float(np.mean([value for value, _ in found])) for key, found in observed.items()}
    # Where both partners show a splitting, their difference counts as an error too.
    errors = {key: max(np.ptp(found, axis=0)[0] / 2, np.mean(found, axis=0)[1]) for key, found in observed.items()}
    values, cautions = dict(targets), []
    if any(len({molecule.spins[name].isotope for name in one.spins}) == 1 for one in molecule.couplings):
        molecule.check_size()
        values = _iterated(skeleton, molecule, targets)
    estimates = []
    for key, value in values.items():
        if key & matched.unsure:
            continue
        if len(key) == 1:
            estimates.append(Estimate(f"spins.{min(key)}.shift", value / hertz_per_ppm, errors[key] / hertz_per_ppm))
            continue
        name = coupling_key(molecule, *key)
        coupling = next(one for one in molecule.couplings if set(one.spins) == key)
        if coupling.D:
            cautions.append(f"{name} is left out: its splitting of {value:.2f} Hz includes D.")
        elif key in matched.ambiguous:
            cautions.append(
                f"{name} is left out: the splitting of {targets[key]:.2f} Hz may be another pair's. Measure the "
                "partner's spectrum without decoupling, or put a rough J into the file."
            )
        else:
            estimates.append(Estimate(name, math.copysign(value, coupling.J), errors[key]))
            if not skeleton.has(name) and abs(value - targets[key]) > max(0.2, 0.02 * value):
                cautions.append(
                    f"{name} shows as {targets[key]:.2f} Hz, which strong coupling makes of {value:.2f} Hz if the "
                    "couplings are positive. If one is negative, write its sign into the file and measure again."
                )
    return Corrected(sorted(estimates, key=lambda estimate: not estimate.key.startswith("spins")), cautions)


def _iterated(
    skeleton: Skeleton, molecule: Molecule, targets: dict[frozenset[str], float]
) -> dict[frozenset[str], float]:
    values = dict(targets)
    for _ in range(60):
        apparent = _apparent(_with(skeleton, molecule, values), list(targets))
        steps = {key: targets[key] - apparent[key] for key in targets}
        values = {key: value + steps[key] for key, value in values.items()}
        if max(map(abs, steps.values())) < _SETTLED:
            return values
    raise InputError(
        f"the spins of {molecule.name} are coupled too strongly for their shifts to be read from their multiplets. "
        "Fit the spectrum in a simulation program, and write the values into the file."
    )


def _with(skeleton: Skeleton, molecule: Molecule, values: dict[frozenset[str], float]) -> Molecule:
    """Only its Hamiltonian is used, so it is not validated again."""
    spins: dict[str, Any] = {}
    for index, (name, spin) in enumerate(molecule.spins.items(), 1):
        stated = molecule.shift(name) if skeleton.has(f"spins.{name}.shift") else index * _FAR
        spins[name] = spin.model_copy(update={"shift": Shift(values.get(frozenset([name]), stated))})
    couplings = tuple(
        one.model_copy(update={"J": math.copysign(values[frozenset(one.spins)], one.J), "D": 0.0})
        if frozenset(one.spins) in values
        else one
        for one in molecule.couplings
    )
    return molecule.model_copy(update={"spins": spins, "couplings": couplings, "terms": None})


def _apparent(molecule: Molecule, keys: list[frozenset[str]]) -> dict[frozenset[str], float]:
    """The centres and splittings of a first-order reading: each line's place against the levels of the other spins."""
    lines, sites = transitions(molecule, weakest=0.02), np.array(molecule.sites)
    ends = [(line.lower[: len(sites)], line.upper[: len(sites)]) for line in lines]
    digits = np.array([[[int(digit, 36) for digit in level] for level in pair] for pair in ends])
    totals = {name: digits[:, :, sites == name].sum(axis=2) for name in molecule.spins}
    flipped = {name: total[:, 0] != total[:, 1] for name, total in totals.items()}
    places, found = np.array([line.shift for line in lines]), {key: list[float]() for key in keys}
    strengths = np.array([line.strength for line in lines])
    for name in (min(key) for key in keys if len(key) == 1):
        own = flipped[name] & (sum(flipped.values()) == 1)
        partners = [min(key - {name}) for key in keys if len(key) == 2 and name in key]
        levels = np.array([totals[other][own, 0] for other in partners], float).reshape(len(partners), own.sum()).T
        # Lines that differ only in an unresolved coupling show as one, at their centre of gravity.
        shown, groups = np.unique(levels, axis=0, return_inverse=True)
        centres = np.bincount(groups.ravel(), (strengths * places)[own]) / np.bincount(groups.ravel(), strengths[own])
        middle = [(molecule.spins[other].size - 1) * molecule.spins[other].count / 2 for other in partners]
        centre, *slopes = np.linalg.lstsq(np.column_stack([np.ones(len(shown)), shown - middle]), centres, rcond=None)[
            0
        ]
        found[frozenset([name])].append(centre)
        for other, slope in zip(partners, slopes, strict=True):
            found[frozenset((name, other))].append(abs(slope))
    return {key: float(np.mean(values)) for key, values in found.items()}
