"""What the copy of a pulse program in a raw folder says of its timing. What is not plain there is left unknown."""

import ast
import math
import operator
import os
import re
from collections.abc import Callable
from typing import Any

from nmr_hbac.formats.bruker_data import Header
from nmr_hbac.formats.bruker_lists import seconds
from nmr_hbac.formats.text import read_text

_MAX_BYTES = 2**20
_OPERATIONS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_LITERAL_TIME = re.compile(r"(?<![\w.])(\d+\.?\d*[mus])p?\b")
_TIMELESS = re.compile(r"(ph\d+\S*|pl\d+(:f\d)?|(do|cw|cpds?\d):f\d|(UN)?BLKGRAD|i[pu]p?\d+)")


class _Unknown(Exception):
    """A statement whose duration cannot be told."""


class PulseProgram:
    """It has no `statements` if the folder holds no copy."""

    def __init__(self, header: Header) -> None:
        path = header.folder / "pulseprogram"
        text = read_text(path, _MAX_BYTES) if os.path.isfile(path) else ""
        lines = [line.partition(";")[0].strip() for line in re.sub(r"(?s)/\*.*?(\*/|\Z)", "", text).split("\n")]
        self.parameters = header.parameters
        self.relations = {found[1]: found[2] for line in lines if (found := re.fullmatch(r'"(\w+)\s*=(.*)"', line))}
        self.counters = ["c", "vc", *re.findall(r"list<loopcounter>\s*(\w+)\s*=\s*<\$VCLIST>", text)]
        self.statements = [line for line in lines if line and not re.match(r'["#]|define\b|prosol\b', line)]
        # Branches that the preprocessor has not resolved may or may not have been played.
        self.has_branches = any(line.startswith("#if") for line in lines)

    def loop_time(self) -> float | None:
        """The seconds of one pass through the loop that the vclist counts."""
        ending = re.compile(rf"lo to (\w+) times ({'|'.join(self.counters)})")
        ends = [(index, found[1]) for index, line in enumerate(self.statements) if (found := ending.fullmatch(line))]
        if not ends or self.has_branches:
            return None
        try:
            total = sum(self._body_time(end, label) for end, label in ends)
        except (_Unknown, SyntaxError, ValueError, ArithmeticError, RecursionError):
            return None
        return total if 0 < total < math.inf else None

    def variable_delays(self) -> float | None:
        """How many times the vdlist's entry is played in a scan, if the program plays it as `vd` and has no loop."""
        played = [
            found for line in self.statements if (found := re.match(r"(?:\w+,? +)?vd(?:\*(\d*\.?\d+))?( |$)", line))
        ]
        loops = [line for line in self.statements if re.match(r"lo to \w+ times (?!td|ST1CNT)", line)]
        if not played or loops or self.has_branches:
            return None
        return sum(float(found[1] or 1) for found in played) or None

    def incremented_pulses(self) -> set[int]:
        return {int(number) for line in self.statements for number in re.findall(r"\b(?:ipu|calpu\(p)(\d+)", line)}

    def _body_time(self, end: int, label: str) -> float:
        starts = [index for index, line in enumerate(self.statements[:end]) if re.match(rf"{label}(,|\s|$)", line)]
        if not starts:
            raise _Unknown
        body = [self.statements[starts[-1]][len(label) :].lstrip(", "), *self.statements[starts[-1] + 1 : end]]
        return sum(map(self._statement_time, body))

    def _statement_time(self, statement: str) -> float:
        """Groups in brackets play at once."""
        groups = re.findall(r"\(([^()]*)\)", statement)
        words = re.sub(r"\([^()]*\)(:f\d)?", " ", statement).split()
        timed = [re.sub(r":(f\d|[sg]p\d+)$", "", word) for word in words if not _TIMELESS.fullmatch(word)]
        return max(map(self._statement_time, groups), default=0.0) + sum(map(self._value, timed))

    def _value(self, expression: str) -> float:
        plain = _LITERAL_TIME.sub(lambda found: repr(seconds(found[1])), expression.strip()[:200])
        return self._evaluate(ast.parse(plain, mode="eval").body)

    def _evaluate(self, node: Any) -> float:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return float(node.value)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATIONS:
            return _OPERATIONS[type(node.op)](self._evaluate(node.left), self._evaluate(node.right))
        if not isinstance(node, ast.Name):
            raise _Unknown
        # The acqus holds what was played, also where a relation sets it.
        if found := re.fullmatch(r"(d|p|cnst|l)(\d+)", node.id):
            value = self.parameters.number(f"{found[1].upper()} {found[2]}")
            if value or (value == 0 and node.id not in self.relations):
                return value * (1e-6 if found[1] == "p" else 1.0)
        if node.id not in self.relations:
            raise _Unknown
        return self._value(self.relations[node.id])
