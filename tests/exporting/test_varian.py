"""The Varian package: its macros in a small interpreter, and its sequences compiled against calls that print."""

import re
import shutil
import subprocess

import pytest
from console_support import TCE, calibrated, folder, smooth

from nmr_hbac.exporting.package import export
from nmr_hbac.formats.manifest import load_manifest
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Wait

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

STRONG, WEAK = smooth("strong", 4e-3, ["13C", "1H"], 2000, 10), smooth("weak", 3e-3, ["13C"], 500, 10, seed=2)
# As another experiment left the data set.
STALE = {"dm3": "yyy", "dm2": "yyy", "homo": "y", "dres": 1.0, "gain": 60.0, "tof": 1.0, "dof": 2.0, "pfgon": "nny"}
HEADER = r"""
#include <stdio.h>
#include <stdlib.h>
enum { A, B, C, t1, v1, v2, zero };
#define getval(name) atof(getenv(name))
#define d1 getval("d1")
#define SAY(what, time) printf("%s %.15g\n", what, (double)(time))
#define delay(time) SAY("delay", time)
#define zgradpulse(level, time) SAY("delay", time + 0 * level)
#define initval(count, variable) SAY("loop", count)
#define endloop(counter) SAY("endloop", 0)
#define rgpulse(time, ...) SAY("obs", time)
#define shaped_pulse(name, time, ...) SAY("obs", time)
#define decshaped_pulse(name, time, ...) SAY("dec", time)
#define simshaped_pulse(first, second, one, other, ...) SAY("obs+dec", one > other ? one : other)
void pulsesequence();
int main() { pulsesequence(); }
"""
HEADER += "".join(f'#define {c}{a}() SAY("{c}{a}", 0)\n' for c in ("obs", "dec") for a in ("blank", "unblank"))
HEADER += "".join(f'#define {c}{a}(level) SAY("{c}{a}", level)\n' for c in ("obs", "dec") for a in ("power", "pwrf"))
HEADER += "".join(f"#define {name}(...)\n" for name in ("loop", "status", "settable", "setreceiver"))


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    sequence = Sequence((Wait(4.0), STRONG, WEAK, Crush()), 2)
    return export(folder(tmp_path_factory.mktemp("varian"), TCE, sequence, calibrated()), "varian").folder


def run_macro(package, name, **changes):
    """The parameters afterwards, with `said` for its messages and `fixed` for those switched on."""
    values = STALE | {"said": [], "fixed": []} | changes
    for line in (package / "maclib" / name).read_text().splitlines():
        if test := re.fullmatch(r"if (\$\w+) (=|<>) '?(\w)'? then (.*) endif", line):
            if (str(values[test[1]]) == test[3]) != (test[2] == "="):
                continue
            line = test[4]
        if found := re.fullmatch(r"write\('\w+','([^']*)'\)( abort)?", line):
            values["said"].append(found[1])
            if found[2]:
                break
        elif found := re.fullmatch(r"exists\('(\w+)',.*\):\$known", line):
            values["$known"] = int(found[1] in values)
        elif found := re.fullmatch(r"substr\((\w+),(\d),1\):(\$\w+)", line):
            values[found[3]] = values[found[1]][int(found[2]) - 1]
        elif found := re.fullmatch(r"on\('(\w+)'\)", line):
            values["fixed"].append(found[1])
        elif found := re.fullmatch(r"([$\w]+) = (.*)", line):
            values[found[1]] = eval(found[2], {}, values)
        else:
            assert re.fullmatch(r'"[^"]*"|create\(.*\)', line)
    return values


def test_every_macro_fixes_the_gain_and_leaves_no_decoupler_as_it_was(package):
    for entry in load_manifest(package / "manifest.json"):
        values = run_macro(package, entry.name, hb_gain_13C=34)
        assert [values[name] for name in ("dm2", "dm3", "homo", "dres")] == ["nnn", "nnn", "n", 90]
        assert (values["gain"], values["fixed"]) == ({"13C": 34, "1H": 20}[entry.observes], ["gain"])


def test_a_macro_sets_nothing_while_the_gradient_is_off(package):
    values = run_macro(package, "hbac", pfgon="yyn")
    assert "pfgon" in values["said"][0]
    assert "seqfil" not in values
    assert run_macro(package, "hbac_thermal", pfgon="nnn")["seqfil"] == "hbac_thermal"


def test_carriers_follow_the_named_lines(package):
    seen = {"13C": 1234.5, "1H": -678.9}
    for entry in load_manifest(package / "manifest.json"):
        values = run_macro(package, entry.name, hb_line_13C=seen["13C"], hb_line_1H=seen["1H"])
        assert not values["said"]
        for name, isotope in (("tof", entry.observes), ("dof", {"13C": "1H", "1H": "13C"}[entry.observes])):
            expected = seen[isotope] + entry.carriers[isotope] - TCE.shift({"13C": "C1", "1H": "H"}[isotope])
            assert values[name] == pytest.approx(expected, abs=0.01)
    values = run_macro(package, "hbac")
    assert (values["tof"], values["said"][0][:14]) == (STALE["tof"], "tof is NOT SET")


def calls(program, values, row):
    """Of one scan, with its loop written out."""
    scalars = {name: value[row] if isinstance(value, tuple) else value for name, value in values.items()}
    environment = {name: repr(value * 1e-6 if "pw90" in name else value) for name, value in scalars.items()}
    lines = subprocess.run([program], env=environment, capture_output=True, text=True, check=True).stdout
    lines = re.sub(r"^loop (\d+)\n(.*?)endloop 0\n", lambda m: m[2] * int(m[1]), lines, flags=re.DOTALL | re.MULTILINE)
    return [(what, float(value)) for what, value in map(str.split, lines.splitlines())]


@pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
def test_amplifiers_and_powers_are_ready_in_time_and_each_row_keeps_its_length(package, tmp_path):
    (tmp_path / "standard.h").write_text(HEADER)
    for entry in load_manifest(package / "manifest.json"):
        source = package / "psglib" / f"{entry.name}.c"
        subprocess.run(["gcc", "-I", tmp_path, "-o", tmp_path / "scan", source], check=True)
        for number, row in enumerate(entry.rows):
            now, unblanked, levels, switched = 0.0, {}, {}, {}
            for what, value in calls(tmp_path / "scan", run_macro(package, entry.name), number):
                channel, action = what[:3], what[3:]
                if action == "unblank":
                    unblanked[channel] = now
                elif action == "blank":
                    unblanked.pop(channel, None)
                elif action in ("power", "pwrf"):
                    switched[channel] = switched[channel] if levels.get(what) == value else now
                    levels[what] = value
                elif what == "delay":
                    assert value <= 1e-3 or not unblanked
                    now += value
                else:
                    for channel in what.split("+"):
                        assert now - unblanked[channel] > 40e-6
                        assert now - switched[channel] > 3.99e-6
                    last, now = now, now + value
            planned = row.recovery + sum(
                getattr(step, "duration", 0.0)
                for step in (*row.sequence.before, *row.sequence.round * row.sequence.rounds, *row.sequence.after)
            )
            assert last == pytest.approx(planned + 4e-6, abs=1e-7), (entry.name, number)
