"""The values that a fit to ENDOR lines may move: couplings, principal values, the orientation and the field."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.formats.endor_table import SETTING_KEYS
from nmr_hbac.lab.parameters import MAX_FREE, Parameter
from nmr_hbac.model import units
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.spins import Coupling
from nmr_hbac.model.tensors import Tensor

_LARGE_SHARE, _LEAST_SIZE = 0.3, 3e4
"""A large step of a coupling is this share of its size, which counts as at least so many Hz."""


class EndorParameters:
    """`shown` holds every value that moves, by the caller's spelling, and `items` those that the search moves itself.

    No line depends on the trace of a quadrupole tensor, so that is kept: the values that are not free make up for
    those that are, in equal shares, and of three free ones the last does.
    """

    def __init__(self, molecule: Molecule, keys: Iterable[str]) -> None:
        self.molecule = molecule
        self.shown: dict[str, Parameter] = {}
        self.spins: set[str] = set()
        """Those whose lines bear on the values."""
        problems = []
        for key in keys:
            try:
                self._add(key)
            except InputError as error:
                problems.append(f"free: {error}")
        if len(self.shown) > MAX_FREE:
            problems.append(f"free: {len(self.shown)} values are past the limit of {MAX_FREE}. Free fewer.")
        if problems:
            raise InputError(*problems)
        followers = self._add_followers()
        self.items = [parameter for parameter in self.shown.values() if parameter.key not in followers]
        self.slopes = np.array(
            [
                [(one.scale or 0.0) * followers.get(p.key, {p.key: 1.0}).get(one.key, 0.0) for one in self.items]
                for p in self.shown.values()
            ]
        ).reshape(len(self.shown), len(self.items))
        """How far each shown value moves, in SI units, for a step of 1 in each of the `items`."""

    def _add(self, key: str) -> None:
        molecule, full = self.molecule, self.molecule.full_key(key)
        value = molecule.value_at(full)
        if isinstance(value, Tensor) and value.is_isotropic and full.endswith(".A"):
            found = {key: f"{full}.isotropic"}
        elif isinstance(value, Tensor) or full.endswith(".values"):
            inside = ".values" * isinstance(value, Tensor)
            found = {f"{key}{inside}.{n}": f"{full}{inside}.{n}" for n in (1, 2, 3)}
        else:
            found = {key: full}
        for spelling, own in found.items():
            parameter = self._of_setting(own) if own in SETTING_KEYS.values() else self._of_coupling(key, own)
            for other, earlier in self.shown.items():
                if _interaction(earlier.key) == _interaction(own) and _is_isotropic(earlier.key) != _is_isotropic(own):
                    raise InputError(f"{spelling} and {other} set the same tensor. Keep one kind.")
            if all(earlier.key != own for earlier in self.shown.values()):
                self.shown[spelling] = parameter

    def _of_setting(self, key: str) -> Parameter:
        self.spins |= set(self.molecule.spins)
        start = float(self.molecule.value_at(key))
        if key == "field":
            return Parameter(key, start, units.FIELD, 0.02 * start, -25.0, 25.0)
        return Parameter(key, start, units.ANGLE, 0.2, -math.inf, math.inf, rough=True)

    def _of_coupling(self, asked: str, key: str) -> Parameter:
        molecule, (holder, _, last) = self.molecule, _interaction(key).rpartition(".")
        if last not in ("A", "B", "quadrupole") or molecule.kind_at(key) is not units.FREQUENCY:
            raise InputError(
                f"{asked} cannot be fitted to ENDOR lines. Name a coupling's A or B, a spin's quadrupole, one "
                "principal value as in A.values.3, orientation.theta, orientation.phi or field. "
                "For a build-up, give its sequence and data too: fit MOLECULE SEQUENCE DATA."
            )
        table, start = molecule.value_at(holder), molecule.value_at(key)
        if start is None:
            raise InputError(f"{asked} has no value to start from. Give a first guess in the molecule file.")
        self.spins |= set(table.spins if isinstance(table, Coupling) else [holder.removeprefix("spins.")])
        whole = getattr(table, "A" if last == "B" else last)
        sizes = [*(whole.values if isinstance(whole, Tensor) else [whole]), start, _LEAST_SIZE]
        parameter = Parameter(key, float(start), units.FREQUENCY, _LARGE_SHARE * max(map(abs, sizes)))
        if last != "B":
            return replace(parameter, low=-math.inf, high=math.inf)
        if isinstance(whole, Tensor):
            raise InputError(f"{asked} follows from the tensor A. Free that, or its principal values.")
        # The lines are even in B, so it keeps its sign.
        zero = -start / (parameter.scale or 1.0)
        low, high = (zero, math.inf) if start >= 0 else (-math.inf, zero)
        return replace(parameter, low=low, high=high, rough=True)

    def _add_followers(self) -> dict[str, dict[str, float]]:
        """By key, the values that keep a trace, each with the share that it takes of each free value's move."""
        followers: dict[str, dict[str, float]] = {}
        for spelling, parameter in list(self.shown.items()):
            stem, free = parameter.key[:-1], [one.key for one in self.shown.values()]
            if not stem.endswith(".quadrupole.values.") or any(key.startswith(stem) for key in followers):
                continue
            leaders = sorted(key for key in free if key.startswith(stem))[:2]
            for key in (key for n in "123" if (key := stem + n) not in leaders):
                followers[key] = dict.fromkeys(leaders, -1 / (3 - len(leaders)))
                if key not in free:
                    self.shown[spelling[:-1] + key[-1]] = self._of_coupling(key, key)
        return followers

    def moved(self, molecule: Molecule, x: np.ndarray) -> Molecule:
        """Moves are added, so that an angle or a field that differs from row to row takes a common offset."""
        moves = zip(self.shown.values(), (self.slopes @ x).tolist(), strict=True)
        return molecule.with_values({one.key: molecule.value_at(one.key) + move for one, move in moves})

    def values(self, x: np.ndarray) -> np.ndarray:
        """Of `shown`, in SI units."""
        return np.array([parameter.start for parameter in self.shown.values()]) + self.slopes @ x


def _interaction(key: str) -> str:
    """The key without its part inside a tensor."""
    return key.removesuffix(".isotropic").rsplit(".values.", 1)[0]


def _is_isotropic(key: str) -> bool:
    return key.endswith(".isotropic")
