"""Which kind of experiment a folder holds, and how long each of its rows lasts."""

import math
import os
import re
from typing import NamedTuple

import numpy as np

from nmr_hbac.errors import InputError, suggest
from nmr_hbac.formats.bruker_data import Header
from nmr_hbac.formats.pulse_program import PulseProgram
from nmr_hbac.lab.measuring.settings import CURVES
from nmr_hbac.model.schema import find_word
from nmr_hbac.model.units import TIME, printable, quoted

KINDS = {"T1": "a recovery", "T2": "an echo train", "noe": "an NOE pair", "nutation": "a nutation"}
KINDS["spectrum"] = "a plain spectrum"

_PROGRAMS = {
    "nutation": r"nut|paropt",
    "T1": r"t1(?!r(ho)?(?![a-z]))|sat_?rec|inv_?rec|(?<![a-z])(f?[is]r|r1)(?![a-z])",
    "T2": r"t2|(?<![a-z])r2(?![a-z])|cpmg|project|hahn|echo",
    "noe": r"noe(?!sy)",
}
_OTHER_PROGRAMS = {
    "a diffusion experiment. Name a relaxation experiment": r"dosy|^diff|^(led|d?ste)(bp|gp)",
    "a spin-lock experiment, which gives T1ρ. Name a recovery or an echo train": r"[tr]1r(ho)?(?![a-z])",
    "a two-dimensional spectrum. Name a series of 1D spectra": r"cosy|noesy|roesy|hsqc|hmqc|hmbc|mlev|dipsi",
    "an experiment of an exported package. Give it to nmr-hbac fit": r"^hbac_",
}
_LISTS = {"T1": {"vdlist"}, "T2": {"vdlist", "vclist"}, "nutation": {"vplist"}}
# No nutation pulse lasts longer, in seconds.
_LONGEST_PULSE = 0.2
# By Bruker's convention these are levels of the second and third channel.
_DECOUPLER_LEVELS = (2, 3, 12, 13, 14, 16)


class Axis(NamedTuple):
    """The seconds of each row, where they come from, and what about that is only assumed."""

    times: np.ndarray
    provenance: str
    caution: str = ""
    pulse: int | None = None
    """The number of the pulse that a nutation lengthens."""

    def __str__(self) -> str:
        return f"{TIME.format(self.times.min(), 5)} to {TIME.format(self.times.max(), 5)}, from {self.provenance}"


def kind_named(text: str) -> str:
    if (kind := find_word(text, KINDS)) is None:
        raise InputError(f"--as is {quoted(text)}, which is not known. {suggest(printable(text), KINDS)}")
    return kind


def program_kind(header: Header) -> str | None:
    """What the name of the pulse program suggests."""
    return next((kind for kind, mark in _PROGRAMS.items() if re.search(mark, header.program.lower())), None)


def builds_noe(header: Header) -> bool:
    """Whether it is one of Bruker's programs that saturate the second channel between scans."""
    return bool(re.match(r"zg0?(pg|dc|gd|cw)", header.program.lower()))


def find_kind(header: Header, rows: int, asked: str | None) -> str | None:
    """The kind that was asked for, if the folder can be of it. None for a list of delays of either T1 or T2."""
    named = f"{header.folder} ({printable(header.program) or 'no PULPROG'})"
    if rows == 1:
        if asked not in (None, "spectrum"):
            remedy = "Name its reference with --thermal" if asked == "noe" else "Name a folder with a ser"
            raise InputError(
                f"{named}: this is a single spectrum, but {KINDS[asked]} has several rows. {remedy}, or give "
                "--as spectrum."
            )
        return "spectrum"
    marks = (what for what, mark in _OTHER_PROGRAMS.items() if re.search(mark, header.program.lower()))
    if other := next(iter(_OTHER_PROGRAMS)) if os.path.isfile(header.folder / "difflist") else next(marks, None):
        raise InputError(f"{named}: this is {other}.")
    lists = [name for name in ("vplist", "vclist", "vdlist") if header.list_path(name)]
    by_list = {"vplist": "nutation", "vclist": "T2"}.get(lists[0]) if len(lists) == 1 else None
    by_rows = "noe" if rows == 2 else "nutation" if not lists and _increments(header) else None
    by_name = program_kind(header)
    if (by_name == "noe" and rows != 2) or (by_list and not _LISTS.get(by_name or "", set()) & set(lists)):
        by_name = None
    likely, needs = by_name or by_list or by_rows, _LISTS.get(asked or "")
    is_unfit = asked == "spectrum" or (asked == "noe" and rows != 2)
    if asked and (is_unfit or (needs and likely not in (None, asked) and not needs & set(lists))):
        if likely in (None, asked):
            wanted = "one row" if asked == "spectrum" else "two rows"
            raise InputError(
                f"{named}: it has {rows} rows, but {KINDS[asked]} has {wanted}. Check the folder and --as."
            )
        if is_unfit or asked != "nutation" or not _increments(header):
            raise InputError(
                f"{named}: this is the wrong kind of experiment for --as {asked}: its {rows} rows look like "
                f"{KINDS[likely or '']}. Give --as {likely}, or name another folder."
            )
    if not (asked or likely or "vdlist" in lists):
        raise InputError(
            f"{named}: it has {rows} rows, but no vdlist, vclist or vplist says how they differ. Copy the list into "
            "the folder, or give --as nutation and --step."
        )
    return asked or likely


def time_axis(header: Header, kind: str | None, rows: int | None, step: float | None) -> Axis:
    """With `rows` None, as long as the list. `step` is the time of a loop, or a pulse's increment."""
    if kind == "nutation":
        return _pulse_lengths(header, rows, step)
    if kind == "T2" and header.list_path("vclist") and (step or not header.list_path("vdlist") or _loop(header)):
        counts = _listed(header, "vclist", rows)
        loop = Axis(np.array(step), "--step") if step else _loop(header)
        if loop is None:
            raise InputError(
                f"{header.folder}: the vclist counts loops, but how long one lasts in {quoted(header.program)} cannot "
                "be told. Give the time of one loop with --step, as in --step 4ms."
            )
        provenance = f"vclist × {TIME.format(float(loop.times), 5)} ({loop.provenance})"
        return Axis(counts * loop.times, provenance, loop.caution)
    if step:
        raise InputError("--step is for the loop of a vclist, or for a nutation. Leave it out.")
    if not header.list_path("vdlist"):
        name = "vclist (or vdlist)" if kind == "T2" else "vdlist"
        raise InputError(
            f"{header.folder}: the {name} is missing, so the delays of its rows are not known. Copy the list that the "
            f"experiment used into the folder, under the name {name.split()[0]}."
        )
    delays = _listed(header, "vdlist", rows)
    if kind != "T2":
        return Axis(delays, "vdlist")
    if count := PulseProgram(header).variable_delays():
        return Axis(count * delays, f"{count:g} × vdlist (pulseprogram)")
    caution = "each entry of the vdlist is taken as the whole echo time. If the program plays it twice, T2 is double."
    return Axis(delays, "vdlist", caution)


def nutation_power(header: Header, axis: Axis, frequency: float) -> tuple[int, float] | None:
    """The number and the watts of the level that gave this field, if the acqus leaves no doubt.

    A wrong pair of pulse and power can destroy a probe, so it must agree with the routine P1 at PLW1.
    """
    acqus = header.parameters
    count = len(acqus.get("PLW")) if isinstance(acqus.get("PLW"), list) else 0
    listed = {index: acqus.number(f"PLW {index}") or 0.0 for index in range(count) if index not in _DECOUPLER_LEVELS}
    levels = {index: watts for index, watts in listed.items() if watts > 0}
    if 1 not in levels:
        return None
    routine, is_only = 1e-6 * (acqus.number("P 1") or 0.0), len(set(levels.values())) == 1
    if axis.pulse == 1 or (is_only and (not routine or 0.5 < 4 * routine * frequency < 2)):
        return 1, levels[1]
    fields = {index: 4 * routine * frequency * (levels[1] / watts) ** 0.5 for index, watts in levels.items()}
    near = [index for index, share in fields.items() if abs(share - 1) < CURVES.same_field]
    if len({levels[index] for index in near}) != 1:
        return None
    return (1 if 1 in near else near[0]), levels[near[0]]


def _listed(header: Header, name: str, rows: int | None) -> np.ndarray:
    values = header.read_list(name)
    assert values is not None
    if rows and len(values) < rows:
        raise InputError(
            f"{header.list_path(name)}: the list has {len(values)} entries, but the ser has {rows} rows. Copy the list "
            "that the experiment used. If it was played more than once, write it out for every row."
        )
    return values[:rows]


def _loop(header: Header) -> Axis | None:
    """The time of one loop: from the folder's copy of the program, or else by the convention of its name."""
    program, name = PulseProgram(header), header.program.lower()
    if time := program.loop_time():
        return Axis(np.array(time), "pulseprogram")
    d2, d3, d20, p1, p2 = (header.parameters.number(key) or 0.0 for key in ("D 2", "D 3", "D 20", "P 1", "P 2"))
    if "project" in name and d3 > 0:
        time, provenance, is_sure = d3, "D3", math.isclose(d3, 4 * d2, rel_tol=1e-4)
    elif "cpmg" in name and d20 > 0:
        time, provenance, is_sure = 2 * d20 + 1e-6 * (p2 or 2 * p1), "2 D20 + P2", name == "cpmg"
    elif d3 > 0 and not d20 and not program.statements and (not d2 or math.isclose(d3, 4 * d2, rel_tol=1e-4)):
        time, provenance, is_sure = d3, "D3", False
    else:
        return None
    caution = (
        f"a loop is assumed to last {provenance}. Check that in the pulse program, and give --step if it does not."
    )
    return Axis(np.array(time), provenance, "" if is_sure else caution)


def _increments(header: Header) -> dict[int, float]:
    """By pulse, in seconds. Of several, the program's own counts."""
    acqus = header.parameters
    count = len(acqus.get("INP")) if isinstance(acqus.get("INP"), list) else 0
    steps = {index: 1e-6 * step for index in range(count) if (step := acqus.number(f"INP {index}") or 0.0) > 0}
    played = PulseProgram(header).incremented_pulses() if len(steps) > 1 else set()
    return {index: step for index, step in steps.items() if index in played} or steps


def _pulse_lengths(header: Header, rows: int | None, step: float | None) -> Axis:
    counts = np.arange(rows or 1)
    if step:
        return Axis(step * (counts + 1), f"n × {TIME.format(step, 5)} (--step)")
    if header.list_path("vplist"):
        return Axis(_listed(header, "vplist", rows), "vplist")
    if len(steps := _increments(header)) == 1:
        [(pulse, step)] = steps.items()
        first = 1e-6 * (header.parameters.number(f"P {pulse}") or 0.0)
        return Axis(first + step * counts, f"P{pulse} + (n − 1) × INP{pulse}", pulse=pulse)
    if header.list_path("vdlist") and (delays := _listed(header, "vdlist", rows)).max() < _LONGEST_PULSE:
        return Axis(delays, "vdlist", "there is no vplist, so the vdlist is taken for the pulse lengths.")
    is_named = not header.program or program_kind(header) == "nutation"
    if not steps and is_named and (length := header.parameters.number("P 9") or 0.0) > 0:
        caution = "row n is assumed to last n × P9. Check that in the pulse program, and give --step if it does not."
        return Axis(1e-6 * length * (counts + 1), "n × P9", caution, pulse=9)
    raise InputError(
        f"{header.folder}: the vplist is missing, and no single INP gives an increment, so the pulse lengths of a "
        "nutation are not known. Copy the list into the folder, or give --step if row n lasts n steps."
    )
