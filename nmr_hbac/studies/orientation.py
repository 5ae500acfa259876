"""The search over a crystal's orientations for the one that cools best and can still be controlled.

Perfect gates favour orientations at which nothing mixes, and there microwaves cannot move a nucleus. So the cooling
with perfect gates is multiplied by a `control` between 0 and 1, from a rough model of selective π pulses. The product
ranks orientations; it is not what a design reaches.
"""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf

from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.molecule_file import spectrometer_for
from nmr_hbac.model.isotopes import ELECTRON
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.spins import Spin
from nmr_hbac.model.tensors import Orientation, Tensor
from nmr_hbac.physics.gate_times import uses_circuits
from nmr_hbac.physics.transitions import Transition, transitions
from nmr_hbac.scheduling.schedule import quick_estimate

MAX_LEVELS = 64
_REFINED = 3


class Point(NamedTuple):
    """One direction of the field, in degrees. Where the levels cannot be named, both figures are 0."""

    theta: float
    phi: float
    ideal: float
    """The target's steady polarization with perfect gates."""
    control: float

    @property
    def score(self) -> float:
        return self.ideal * self.control

    def to_dict(self) -> dict[str, float]:
        return self._asdict() | {"score": self.score}


@dataclass(frozen=True, eq=False, repr=False)
class OrientationSearch:
    molecule: Molecule
    """At the best orientation."""
    method: str
    """How gates are driven: "microwaves", "endor", or "rf" for a crystal without hyperfine couplings."""
    grid: tuple[tuple[Point, ...], ...]
    """Rows of equal θ over one hemisphere: reversing the field changes nothing."""
    given: Point
    best: Point
    tilted: tuple[Point, ...]
    """The four directions 1° from the best."""
    coupling_change: float
    """The most that a coupling moves among those, in Hz."""

    @property
    def bath(self) -> float:
        return math.tanh(max(self.molecule.reset_exponents))

    def to_dict(self) -> dict[str, Any]:
        molecule = self.molecule
        return {
            "target": molecule.target,
            "method": self.method,
            "bath": self.bath,
            "given": self.given.to_dict(),
            "best": self.best.to_dict(),
            "tilted": [point.to_dict() for point in self.tilted],
            "coupling_change": self.coupling_change,
            "couplings": [{"spins": list(c.spins), **molecule.constants(c)._asdict()} for c in molecule.couplings],
            "points": [point.to_dict() for row in self.grid for point in row],
            "assumed": molecule.assumed,
        }

    def __repr__(self) -> str:
        best = self.best
        return (
            f"{self.molecule.name} ranks best at θ = {best.theta:.4g}°, φ = {best.phi:.4g}° ({self.method}): "
            f"{best.ideal / self.bath:.3g} ε_b with perfect gates, and a control of {best.control:.2f}"
        )


def _inside(spin: Spin, offset: float) -> float:
    """The share of one half of a spin's static line, within its cut, that lies nearer than this offset."""
    if not spin.half_width:
        return 1.0
    widths = np.array([min(offset / spin.half_width, spin.line_cut), spin.line_cut])
    near, kept = erf(widths * math.sqrt(math.log(2))) if spin.line_shape == "gaussian" else np.arctan(widths)
    return float(near / kept)


def _quality(molecule: Molecule, spectrometer: Spectrometer, line: Transition, rivals: list[Transition]) -> float:
    """How well a π pulse inverts this line and spares its rivals.

    The field ν₁ is the largest that the channel gives there and that nutates no rival faster than its distance.
    The pulse lasts t = 1/(2ν₁√strength) and keeps exp(−t/2T2), and for RF also exp(−t/T1) of the electron. Of the
    static line, only the share counts that stays nearer to its own place than to a strong rival's.
    """
    spin, channel = molecule.spins[line.spin], spectrometer.channel(line.isotope)
    field = channel.max_rf
    if channel.resonator and line.isotope not in molecule.laboratory_isotopes:
        detuning = line.shift - molecule.mean_shift(line.isotope)
        field /= math.hypot(1, 2 * detuning / channel.resonator.bandwidth(line.frequency))
    field = min([field, *(abs(rival.frequency - line.frequency) / math.sqrt(rival.strength) for rival in rivals)])
    rate = 0.5 / spin.t2
    if line.isotope in molecule.laboratory_isotopes:
        rate += sum(1 / other.T1 for other in molecule.spins.values() if other.isotope == ELECTRON)
    strong = [rival.frequency - line.frequency for rival in rivals if rival.strength > 0.25 * line.strength]
    room = (min((side * gap for gap in strong if side * gap >= 0), default=math.inf) / 2 for side in (1, -1))
    resolved = sum(_inside(spin, offset) for offset in room) / 2
    return resolved * math.exp(-rate / (2 * field * math.sqrt(line.strength))) if field > 1e-6 else 0.0


def control(molecule: Molecule, spectrometer: Spectrometer, *, endor: bool) -> float:
    """From 0 to 1: the geometric mean of the quality of π pulses, over the kinds of line that gates need.

    These are the allowed lines of each register spin. For a nucleus with a hyperfine coupling they are its RF lines
    with `endor`, and else the forbidden lines in which it flips together with the electron.
    """
    sites = {name: [i for i, site in enumerate(molecule.sites) if site == name] for name in molecule.spins}
    register = [name for name, spin in molecule.spins.items() if spin.role != "spectator"]
    nuclei = {name for name, spin in molecule.spins.items() if spin.isotope in molecule.laboratory_isotopes}

    def identity(line: Transition) -> tuple:
        """Lines that differ only by a spectator, or RF lines only by another nucleus, are driven together."""
        names = [name for name in register if line.spin not in nuclei or name == line.spin or name not in nuclei]
        ends = ([sorted(level[i] for i in sites[name]) for name in names] for level in (line.lower, line.upper))
        return line.spin, *map(str, ends)

    def flipped(line: Transition) -> set[str]:
        return {name for name, one, other in zip(molecule.sites, line.lower, line.upper, strict=True) if one != other}

    by_strength = sorted(transitions(molecule, weakest=1e-8), key=lambda line: line.strength)
    lines = list({identity(line): line for line in by_strength}.values())
    means = []
    for name in register:
        if name in nuclei and not endor:
            needed = [line for line in lines if line.isotope == ELECTRON and flipped(line) == {name, line.spin}]
        else:
            needed = [line for line in lines if line.spin == name and flipped(line) == {name}]
        qualities = [
            _quality(molecule, spectrometer, line, [r for r in lines if r.isotope == line.isotope and r is not line])
            for line in needed
        ]
        means.append(math.prod(value ** (1 / len(needed)) for value in qualities) if needed else 0.0)
    return math.prod(means) ** (1 / len(means))


def _method(molecule: Molecule, spectrometer: Spectrometer, wanted: str | None) -> str:
    available = uses_circuits(molecule, spectrometer)
    if wanted is None:
        return "endor" if available else "microwaves" if molecule.laboratory_isotopes else "rf"
    if wanted.lower() not in ("microwaves", "endor"):
        raise InputError(f'control is "{wanted}", but must be microwaves or endor. Correct it.')
    if not molecule.laboratory_isotopes:
        raise InputError(f"control is for hyperfine couplings, which {molecule.name} lacks. Leave it out.")
    if wanted.lower() == "endor" and not available:
        raise InputError("control is endor, but the spectrometer lacks an RF channel. List one for each nucleus.")
    return wanted.lower()


def _turned(molecule: Molecule, theta: float, phi: float) -> Molecule:
    spread = (molecule.orientation or Orientation()).spread
    orientation = Orientation(theta=math.radians(theta), phi=math.radians(phi), spread=spread)
    return molecule.model_copy(update={"orientation": orientation})


def _degrees(orientation: Orientation) -> tuple[float, float]:
    """θ and φ of a direction or of its opposite, whichever lies in the upper hemisphere."""
    direction = orientation.direction.round(12)
    x, y, z = (direction if tuple(direction[::-1]) > (0, 0, 0) else -direction) + 0.0
    return round(math.degrees(math.atan2(math.hypot(x, y), z)), 6), round(math.degrees(math.atan2(y, x)), 6) % 360


def orient(
    molecule: Molecule,
    *,
    spectrometer: Spectrometer | None = None,
    method: str | None = None,
    step: float = 10.0,
    progress: Callable[[str, float], None] | None = None,
) -> OrientationSearch:
    """Map a hemisphere in steps of about `step` degrees, and climb from the best few points to within 1°.

    `method` is "microwaves" or "endor". By default it is ENDOR if the spectrometer has RF channels for the nuclei.
    """
    if not 2 <= step <= 45:
        raise InputError(f"step is {step:.15g}, but must be from 2 to 45 degrees. Correct it.")
    tables = itertools.chain(molecule.spins.values(), molecule.couplings)
    if molecule.orientation is None or not any(isinstance(value, Tensor) for table in tables for _, value in table):
        raise InputError(
            f"{molecule.name}: no value is a tensor, so the orientation changes nothing. "
            "Give A, D, g or shift as a tensor, as malonyl-endor does."
        )
    if molecule.dimension > MAX_LEVELS:
        raise InputError(f"{molecule.name}: spins has more than the {MAX_LEVELS} levels that a map takes. Drop some.")
    console = spectrometer_for(molecule, spectrometer)
    method, report = _method(molecule, console, method), progress or (lambda what, fraction: None)

    @cache
    def judged(theta: float, phi: float) -> Point:
        turned = _turned(molecule, theta, phi)
        try:
            return Point(theta, phi, quick_estimate(turned), control(turned, console, endor=method == "endor"))
        except InputError as error:
            if "unambiguously" not in str(error):
                raise
            return Point(theta, phi, 0.0, 0.0)

    def at(theta: float, phi: float) -> Point:
        return judged(*_degrees(Orientation(theta=math.radians(theta), phi=math.radians(phi))))

    def climbed(point: Point) -> Point:
        stride = math.ceil(step / 2)
        while stride:
            moves = ((stride, 0), (-stride, 0), (0, stride), (0, -stride))
            near = (at(round(point.theta + down), round(point.phi + across)) for down, across in moves)
            better = max(point, *near, key=lambda point: point.score)
            point, stride = better, stride // 2 if better is point else stride
        return point

    count, grid = round(90 / step), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HbacWarning)
        for row, theta in enumerate(np.linspace(0, 90, count + 1).tolist()):
            report(f"mapping: θ = {theta:.3g}°", 0.8 * row / (count + 1))
            phis = np.linspace(0, 360, 4 * count + 1).tolist()
            grid.append(tuple(at(theta, phi)._replace(theta=theta, phi=phi) for phi in phis))
        report("refining", 0.8)
        given = judged(*_degrees(molecule.orientation))
        ranked = sorted({given, *(at(*point[:2]) for row in grid for point in row)}, key=lambda p: (-p.score, p))
        best = max(map(climbed, ranked[:_REFINED]), key=lambda point: point.score)
        found = _turned(molecule, best.theta, best.phi)
        assert found.orientation
        tilts = [_degrees(tilt) for tilt in found.orientation.tilted(math.radians(1))]
        tilted = tuple(judged(*tilt) for tilt in tilts)
    if not best.score > 0:
        raise InputError(f"{molecule.name}: at no orientation can {method} reach every spin. Check the couplings.")
    changes = [np.subtract(_turned(found, *t).constants(c), found.constants(c)) for t in tilts for c in found.couplings]
    return OrientationSearch(found, method, tuple(grid), given, best, tilted, float(np.abs(changes).max()))
