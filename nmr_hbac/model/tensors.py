"""Interactions that depend on how a crystal stands in the field."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator
from pydantic_core.core_schema import ValidationInfo

from nmr_hbac.errors import InputError, suggest
from nmr_hbac.model import units
from nmr_hbac.model.schema import (
    Angle,
    Composite,
    Quantity,
    Splitting,
    Table,
    is_number,
    match_keys,
    read_quantity,
    read_shift,
    written_by,
)
from nmr_hbac.model.units import Kind, Shift

# Published direction cosines have three or four digits.
AXES_TOLERANCE = 0.005


class Orientation(Table):
    """The field's direction in the crystal's frame, and how well it is known.

    The RF and microwave fields lie across it: towards rising θ, or turned from there by `chi` towards rising φ.
    """

    theta: Angle = 0.0
    phi: Angle = 0.0
    chi: Angle = 0.0
    spread: Annotated[float, Quantity(units.ANGLE, 0, math.pi / 4)] = 0.0

    @property
    def frame(self) -> np.ndarray:
        """As rows, the laboratory's axes: x along the driving field, y, and z along the magnet's."""
        return euler_axes(self.phi, self.theta, self.chi)

    @property
    def direction(self) -> np.ndarray:
        return self.frame[2]

    def tilted(self, angle: float) -> list["Orientation"]:
        """The four orientations at this angle away, along and across the meridian. The driving field follows."""
        (along, across, _), driving, found = euler_axes(self.phi, self.theta, 0.0), self.frame[0], []
        for way in (along, -along, across, -across):
            x, y, z = math.cos(angle) * self.direction + math.sin(angle) * way
            theta, phi = math.atan2(math.hypot(x, y), z), math.atan2(y, x)
            cosine, sine, _ = euler_axes(phi, theta, 0.0) @ driving
            found.append(Orientation(theta=theta, phi=phi, chi=math.atan2(sine, cosine)))
        return found


def frame_along(axis: np.ndarray, across: np.ndarray) -> np.ndarray:
    """As rows, right-handed axes with z along `axis`, and x as near as it can be to `across`."""
    z = axis / np.linalg.norm(axis)
    y = np.cross(z, across)
    y /= np.linalg.norm(y)
    return np.array([np.cross(y, z), y, z])


@dataclass(frozen=True)
class Tensor(Composite):
    """Three principal values, each with its axis as direction cosines in the crystal's frame."""

    values: tuple[Any, ...]
    axes: tuple[tuple[float, ...], ...]

    alternatives = (("isotropic", "values", "axes"),)

    def parts(self) -> dict[str, Any]:
        return {"values": self.values} | ({"isotropic": self.values[0]} if self.is_isotropic else {})

    def as_table(self) -> dict[str, Any]:
        return {"values": self.values, "axes": self.axes}

    @property
    def is_isotropic(self) -> bool:
        return len(set(self.values)) == 1

    def matrix(self, convert: Callable[[Any], float] = float) -> np.ndarray:
        left, _, right = np.linalg.svd(np.array(self.axes))
        axes = left @ right
        return axes.T @ np.diag([convert(value) for value in self.values]) @ axes


def along(value: Any, direction: np.ndarray, convert: Callable[[Any], float] = float) -> float:
    """A number as it stands, or a tensor's component along the field."""
    return float(direction @ value.matrix(convert) @ direction) if isinstance(value, Tensor) else convert(value)


def euler_axes(alpha: float, beta: float, gamma: float) -> np.ndarray:
    """The rows are the tensor's axes after turns about z, the new y and the new z, as in EasySpin's frames."""

    def about_z(angle: float) -> np.ndarray:
        return np.array([[math.cos(angle), math.sin(angle), 0], [-math.sin(angle), math.cos(angle), 0], [0, 0, 1]])

    about_y = np.array([[math.cos(beta), 0, -math.sin(beta)], [0, 1, 0], [math.sin(beta), 0, math.cos(beta)]])
    return about_z(gamma) @ about_y @ about_z(alpha)


def _three(value: Any, key: str) -> list[Any]:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise InputError(f"needs `{key}` as a list of three. Correct it.")
    return list(value)


def _read_axes(table: dict[str, Any], info: ValidationInfo) -> np.ndarray:
    if "euler" in table and "axes" in table:
        raise InputError("has both `axes` and `euler`. Keep one.")
    if "euler" in table:
        return euler_axes(*(read_quantity(units.ANGLE, angle, info) for angle in _three(table["euler"], "euler")))
    rows = [_three(row, "axes") for row in _three(table.get("axes", np.eye(3).tolist()), "axes")]
    if not all(is_number(cosine) and abs(cosine) <= 1 + AXES_TOLERANCE for row in rows for cosine in row):
        raise InputError("has axes that are not orthonormal: direction cosines are numbers from -1 to 1. Check them.")
    axes = np.array(rows, dtype=float)
    if (error := np.abs(axes @ axes.T - np.eye(3)).max()) > AXES_TOLERANCE:
        raise InputError(f"has axes that are not orthonormal (off by {error:.3f}). Check each cosine and its sign.")
    return axes


class Anisotropic:
    """Marks a field that holds one value, or a tensor of them: `{ values, axes }` or `{ isotropic }`."""

    def __init__(
        self, read: Callable[[Any, ValidationInfo], Any], write: Callable[[Any], Any], kind: Kind | None = None
    ) -> None:
        self.read, self.write, self.kind = read, write, kind

    def _read(self, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, Tensor):
            return value
        if not isinstance(value, dict):
            return self.read(value, info)
        keys = ("values", "axes", "euler", "isotropic")
        table = match_keys(value, keys)
        if unknown := [key for key in table if key not in keys]:
            raise InputError(*(f"has the unknown key {units.quoted(key)}. {suggest(key, keys)}" for key in unknown))
        if "isotropic" in table:
            if len(table) > 1:
                raise InputError("has `isotropic` beside other keys. Add it to each of the `values`, or keep it alone.")
            table = {"values": [table["isotropic"]] * 3}
        values = tuple(self.read(item, info) for item in _three(table.get("values"), "values"))
        return Tensor(values, tuple(map(tuple, _read_axes(table, info).tolist())))

    def _write(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.is_isotropic and np.array_equal(value.axes, np.eye(3)):
            return {"isotropic": self.write(value.values[0])}
        if isinstance(value, Tensor):
            return {"values": [self.write(item) for item in value.values], "axes": [list(row) for row in value.axes]}
        return self.write(value)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return handler.generate_schema(Annotated[Any, PlainValidator(self._read), written_by(self._write)])


def _read_frequency(value: Any, info: ValidationInfo) -> float:
    return read_quantity(units.FREQUENCY, value, info, -1e12, 1e12)


def _read_g(value: Any, info: ValidationInfo) -> float:
    g = units.parse_number(value) if isinstance(value, str) else value
    if not is_number(g) or not 0.01 <= g <= 20:
        raise InputError(f"is {units.quoted(value)}, but a g value is a number from 0.01 to 20. Correct it.")
    return float(g)


FrequencyOrTensor = Annotated[float | Tensor, Anisotropic(_read_frequency, units.FREQUENCY.format, units.FREQUENCY)]
SplittingOrTensor = Annotated[float | Tensor, Anisotropic(Splitting().read, units.FREQUENCY.format, units.FREQUENCY)]
ShiftOrTensor = Annotated[Shift | Tensor, Anisotropic(read_shift, str)]
GOrTensor = Annotated[float | Tensor, Anisotropic(_read_g, float)]
