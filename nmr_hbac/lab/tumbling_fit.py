"""The correlation time at which a molecule's structure explains a measured T1."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq

from nmr_hbac.errors import InputError, warn
from nmr_hbac.formats.molecule_file import molecule_text
from nmr_hbac.formats.output import json_text, write_file
from nmr_hbac.lab.diagnosis.verdict import with_source
from nmr_hbac.model.liquid_cautions import LONG_T1
from nmr_hbac.model.mechanisms import structural_contributions
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import FORMAT_VERSION
from nmr_hbac.model.surroundings import FASTEST_TUMBLING
from nmr_hbac.model.units import CORRELATION_TIME, TIME
from nmr_hbac.runtime.notebook import Summarized

KEY = "motion.correlation_time"
_TIMES = np.geomspace(FASTEST_TUMBLING, 1e-5, 181)
"""In seconds, where solutions are looked for. Slower tumbling is no liquid's."""


@dataclass(frozen=True, repr=False)
class TumblingFit(Summarized):
    """`molecule` holds the fitted time, at which the structure accounts for all of 1/T1 of `spin`."""

    molecule: Molecule
    spin: str
    correlation_time: float
    error: float | None
    """What the error bar of that T1 gives, if it has one. The structure's own errors are not in it."""
    rivals: tuple[float, ...]
    """Other times that explain the stated ones as well."""
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {
            "fitted": {KEY: {"value": self.correlation_time, "error": self.error}},
            "spin": self.spin,
            "rivals": list(self.rivals),
            "warnings": list(self.warnings),
        }

    def write(self, folder: Path) -> None:
        """Write molecule.toml and result.json."""
        write_file(folder / "molecule.toml", molecule_text(self.molecule))
        write_file(folder / "result.json", json_text({"format": FORMAT_VERSION} | self.to_dict()))

    def __repr__(self) -> str:
        error = f" ± {CORRELATION_TIME.format(self.error, 2)}" if self.error else ""
        return f"{KEY} = {CORRELATION_TIME.format(self.correlation_time, 4)}{error}, from T1 of {self.spin}"


def fit_tumbling(molecule: Molecule, guess: float) -> TumblingFit:
    """No stated T1 may be longer than the structure allows, so the one that allows the least sets the time.

    A rate rises with the time and then falls. Of the solutions, that nearest to `guess` is taken.
    """
    stated = {name: spin.T1 for name, spin in molecule.spins.items() if spin.T1 and math.inf > spin.T1}
    if not stated:
        raise InputError('spins states no T1 to fit the tumbling to. Add a measured one, as in T1 = "4.1 ± 0.1 s".')

    def explained(logarithm: float) -> dict[str, float]:
        """The structure's share of each stated 1/T1."""
        assert molecule.motion
        motion = molecule.motion.model_copy(update={"correlation_time": math.exp(logarithm)})
        parts = structural_contributions(molecule.model_copy(update={"motion": motion}))
        return {name: t1 * (sum(p.R1 for p in parts[name]) + molecule.cross_rate(name)) for name, t1 in stated.items()}

    def excess(logarithm: float) -> float:
        return max(explained(logarithm).values()) - 1

    scan = {float(logarithm): excess(logarithm) for logarithm in np.log(_TIMES)}
    roots = [brentq(excess, *pair) for pair in itertools.pairwise(scan) if scan[pair[0]] * scan[pair[1]] <= 0]
    if not roots:
        shares = explained(max(scan, key=scan.__getitem__))
        name = max(shares, key=shares.__getitem__)
        raise InputError(
            f"spins.{name}.T1 is {TIME.format(stated[name], 4)}, but at no correlation time does the structure account "
            f"for more than {shares[name]:.0%} of its rate. Measure a nucleus with a bonded proton, and check that "
            "both have a position."
        )
    valid, refusals = {}, []
    for root in sorted(roots, key=lambda root: abs(root - math.log(guess))):
        try:
            valid[root] = molecule.with_values({KEY: float(f"{math.exp(root):.6g}")})
        except InputError as error:
            refusals.append(f"with {KEY} = {CORRELATION_TIME.format(math.exp(root), 4)}, which fits T1, {error}")
    if not valid:
        raise InputError(refusals[0])
    (root, fitted), *others = valid.items()
    shares, time = explained(root), fitted.value_at(KEY)
    name = max(shares, key=shares.__getitem__)
    slope = (explained(root + 1e-3)[name] - explained(root - 1e-3)[name]) / 2e-3
    spread = getattr(stated[name], "error", 0.0) / stated[name]
    rivals = tuple(other.value_at(KEY) for _, other in others)
    cautions = _cautions(name, stated[name], slope, rivals)
    for caution in cautions:
        warn(caution)
    fitted = with_source(fitted, f"{KEY} = {CORRELATION_TIME.format(time, 4)}", f"T1 of {name}", "")
    return TumblingFit(fitted, name, time, time * spread / abs(slope) if spread else None, rivals, tuple(cautions))


def _cautions(name: str, t1: float, slope: float, rivals: tuple[float, ...]) -> list[str]:
    """`slope` is that of the rate by the correlation time, both as logarithms."""
    found = [
        f"{CORRELATION_TIME.format(time, 3)} explains T1 as well, on the other side of its minimum. The file's own "
        "correlation_time chooses the side, and a stated T2 can rule out the slow one."
        for time in rivals
    ]
    if abs(slope) < 0.3:
        found.append(
            f"T1 of {name} is near its minimum, where it hardly depends on the time. Measure at another field."
        )
    if t1 > LONG_T1:
        found.append(
            f"T1 of {name} is so long that other mechanisms may share in it, and then the tumbling is faster. "
            "A nucleus with a bonded proton is a better guide."
        )
    return found
