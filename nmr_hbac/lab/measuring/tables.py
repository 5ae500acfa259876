"""The lines of TopSpin's own tables."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nmr_hbac.errors import InputError
from nmr_hbac.formats.bruker_data import is_experiment, read_header
from nmr_hbac.formats.bruker_lists import read_list
from nmr_hbac.formats.skeleton import Skeleton
from nmr_hbac.formats.topspin_tables import Entry, TopSpinTable
from nmr_hbac.lab.measuring.exponentials import fit_relaxation, is_decay
from nmr_hbac.lab.measuring.kinds import KINDS
from nmr_hbac.lab.measuring.regions import reach
from nmr_hbac.lab.measuring.request import Request
from nmr_hbac.lab.measuring.results import Line, MeasuredLines
from nmr_hbac.lab.measuring.series import as_line, check_times, fit_each, relaxation_kind


def measure_table(table: TopSpinTable, request: Request, skeleton: Skeleton | None) -> MeasuredLines:
    """A time that TopSpin fitted is kept, and gets its error from a fit of the table's own points."""
    path, kind = table.path, table.kind or request.kind
    if request.kind not in (None, kind) or (not table.kind and kind not in (None, "T1", "T2")):
        holds = {"spectrum": "the integrals of one spectrum", None: "a relaxation series"}.get(table.kind, table.kind)
        raise InputError(f"{path}: this table holds {holds}, not {KINDS[request.kind or '']}. Leave out --as.")
    folder = path.absolute().parent.parent.parent
    nucleus = (
        read_header(folder).nucleus if path.absolute().parent.parent.name == "pdata" and is_experiment(folder) else ""
    )
    entries = [_nearest(table, shift) for shift in request.at] or table.entries
    if kind == "spectrum":
        lines = [replace(_place(entry), value=entry.stated or 0.0) for entry in entries]
        return MeasuredLines(path, kind, "TopSpin's integrals", lines, nucleus)
    strongest = max(entries, key=lambda entry: max(map(abs, entry.values)))
    points = np.array(strongest.times), np.array(strongest.values), 0.0
    kind = table.kind or relaxation_kind(path, kind, *points)
    check_times(path, kind, points[0])
    curve_kind = "T2" if kind == "T2" or is_decay(*points) else "T1"
    if (
        kind == "T2"
        and os.path.isfile(folder / "vclist")
        and set(points[0]) <= set(read_list(folder / "vclist", "vclist"))
    ):
        raise InputError(f"{path}: its times are the counts of the vclist, not seconds. Measure the folder itself.")
    cautions: list[str] = []
    fits = [(_place(entry).label, partial(_refitted, entry, curve_kind, cautions)) for entry in entries]
    lines, doubts = fit_each(path, fits, keep_all=True)
    if skeleton:
        lines = _by_spin(table, lines, skeleton, nucleus, request.named)
    method = f"{kind} as TopSpin fitted it" if table.kind else f"{kind} from TopSpin's points"
    return MeasuredLines(path, kind, method, lines, nucleus, warnings=cautions + doubts)


def _place(entry: Entry) -> Line:
    return Line(sum(entry.span) / 2 if entry.span else None, 0.0, None, [entry.span] if entry.span else [])


def _nearest(table: TopSpinTable, shift: float) -> Entry:
    def distance(entry: Entry) -> float:
        return max(0.0, entry.span[0] - shift, shift - entry.span[1]) if entry.span else math.inf

    entry = min(table.entries, key=distance)
    if distance(entry) > 0.05 + 0.005 * abs(shift):
        raise InputError(f"{table.path}: it lists no line at {shift:g} ppm. Leave out --at to see those that it has.")
    return entry


def _refitted(entry: Entry, curve_kind: str, cautions: list[str]) -> Line:
    times = np.array(entry.times)
    check_times(_place(entry).label, curve_kind, times)
    line = as_line(fit_relaxation(curve_kind, times, np.array(entry.values), 0.0), curve_kind, _place(entry))
    if not entry.stated:
        return line
    error = math.hypot(line.error or 0.0, entry.stated - line.value)
    if abs(entry.stated - line.value) > max(3 * (line.error or 0.0), 0.05 * line.value):
        cautions.append(f"TopSpin gives {entry.stated:.4g} s at {line.label}, but its points give {line.value:.4g} s.")
    return replace(line, value=entry.stated, error=error, details=line.details | {"refitted": line.value})


def _by_spin(
    table: TopSpinTable, lines: Sequence[Line], skeleton: Skeleton, nucleus: str, named: Mapping[str, float]
) -> list[Line]:
    """Each spin takes the line nearest to its shift, if that line is no nearer to another spin."""
    molecule = skeleton.molecule
    shifts = dict(named) or {
        name: molecule.shift(name) / molecule.reference(spin.isotope) * 1e6
        for name, spin in molecule.spins.items()
        if skeleton.has(f"spins.{name}.shift") and nucleus in ("", spin.isotope)
    }
    placed, found = [(line.shift, line) for line in lines if line.shift is not None], []
    for name, shift in shifts.items() if placed else ():
        isotope = molecule.spins[name].isotope
        half = (
            sum(abs(one.J) for one in molecule.couplings if name in one.spins) / 2 / molecule.reference(isotope) * 1e6
        )
        place, line = min(placed, key=lambda pair: abs(pair[0] - shift))
        is_own = min(shifts, key=lambda other: abs(shifts[other] - place)) == name
        if named or (is_own and abs(place - shift) < half + reach(isotope) / 2):
            found.append(replace(line, spin=name))
    if not found:
        raise InputError(f"{table.path}: none of its lines lies at a spin's shift. Name them, as in --at C1=124.1.")
    return found
