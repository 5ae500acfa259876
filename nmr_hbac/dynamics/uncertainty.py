"""What the error bars on a molecule's values do to a prediction."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import HbacWarning, InputError, warn
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.schema import Table
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.units import Measured

_Path = tuple[Any, ...]


def band(
    molecule: Molecule,
    sequence: Sequence,
    *,
    b1: float | Mapping[str, float] = 1.0,
    spectrometer: Spectrometer | None = None,
) -> np.ndarray | None:
    """One standard deviation of the target's polarization after each round and at the end; None with no error bars.

    The errors are taken as independent and Gaussian. Each value is moved by ±σ, which changes the result by d₊ and d₋,
    and adds (d₊ − d₋)²/4 + (d₊ + d₋)²/2 to the variance. That is exact for a parabola, so a value that sits at an
    optimum counts too. Where ±σ is not physical, a shorter step is scaled up. A molecule's own terms stay as they
    are, and so do the carriers that they fix.
    """

    def curve(changed: Molecule) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=HbacWarning):
            result = simulate(changed, sequence, b1=b1, spectrometer=spectrometer, whole_line=False)
        return np.append(result.rounds[molecule.target], result.reached)

    return band_of(molecule, curve)


def band_of(molecule: Molecule, curve: Callable[[Molecule], np.ndarray]) -> np.ndarray | None:
    """The same of any `curve` that a molecule gives."""
    measured = list(_error_bars(molecule))
    if not measured:
        return None

    def change(path: _Path, value: Measured, sign: int) -> np.ndarray | None:
        for share in (1, 1 / 2, 1 / 4, 1 / 16, 1 / 256):
            try:
                moved = _replaced(molecule, path, value + sign * share * value.error).with_values({})
                return (curve(moved) - centre) / share
            except InputError:
                continue
        return None

    centre = curve(molecule)
    variance = np.zeros_like(centre)
    for path, value in measured:
        sides = [side for sign in (1, -1) if (side := change(path, value, sign)) is not None]
        if len(sides) == 2:
            variance += (sides[0] - sides[1]) ** 2 / 4 + (sides[0] + sides[1]) ** 2 / 2
        elif sides:
            variance += sides[0] ** 2
        else:
            key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in path)
            warn(f"the band leaves out the error bar of {key}, because no physical molecule lies within it.")
    return np.sqrt(variance)


def _parts(value: Any) -> dict[Any, Any]:
    """What a table, a dataclass or a tuple holds, by name or index."""
    if isinstance(value, Table | dict):
        return dict(value)
    if dataclasses.is_dataclass(value):
        return vars(value)
    return dict(enumerate(value)) if isinstance(value, tuple) else {}


def _error_bars(value: Any, path: _Path = ()) -> Iterator[tuple[_Path, Measured]]:
    """Every value with an error bar, also inside shifts and tensors, which dotted keys do not reach."""
    if isinstance(value, Measured) and value.error and np.isfinite(value):
        yield path, value
    for name, part in _parts(value).items():
        yield from _error_bars(part, (*path, name))


def _replaced(holder: Any, path: _Path, value: float) -> Any:
    """A copy with another value at this path, not yet validated."""
    if not path:
        return value
    parts = _parts(holder)
    update = {path[0]: _replaced(parts[path[0]], path[1:], value)}
    if isinstance(holder, Table):
        return holder.model_copy(update=update)
    if isinstance(holder, tuple):
        return tuple((parts | update).values())
    return type(holder)(**(parts | update))
