"""A published figure beside ours, and how the two are judged."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

Origin = Literal["measurement", "simulation", "calculation", "closed form"]
Inputs = Literal["yes", "in part", "no"]
Test = Literal["equal", "below", "above", "aim", "context"]


@dataclass(frozen=True)
class Figure:
    """One published number beside ours. `ours` is None where nothing was computed."""

    what: str
    published: float | None
    ours: float | None
    kind: Origin
    """What the published figure is. Ours is always computed."""
    authors_inputs: Inputs
    test: Test = "equal"
    """How ours must stand to the published figure. An aim is one that a design should reach; context is not judged."""
    tolerance: float = 0.0
    """Absolute, for the test "equal"."""
    note: str = ""
    unit: str = ""
    digits: int = 4

    @property
    def status(self) -> str:
        """One of "agrees", "disagrees", "reaches", "falls short", "context" and "not run"."""
        if self.test == "context":
            return "not run" if self.ours is None and self.kind == "simulation" else "context"
        if self.ours is None or self.published is None:
            return "not run"
        if self.test == "aim":
            return "reaches" if self.ours >= self.published else "falls short"
        excess = self.ours - self.published
        holds = {"equal": abs(excess) <= self.tolerance, "below": excess < 0, "above": excess > 0}
        return "agrees" if holds[self.test] else "disagrees"

    @property
    def failed(self) -> bool:
        return self.status in ("disagrees", "falls short")

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "digits"} | {"status": self.status}


@dataclass(frozen=True)
class Group:
    """Figures from one source, which share a method."""

    title: str
    source: str
    method: str
    figures: list[Figure]

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"figures": [figure.to_dict() for figure in self.figures]}
