"""TopSpin's tables, typed here in its layouts, and the real experiments where they are at hand."""

import math
from pathlib import Path

import pytest
from raw_folders import write_parameters

import nmr_hbac as hbac

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

TIMES = {"10.000s": 10, "3.000s": 3, "1.000s": 1, "300.000m": 0.3, "10.000m": 0.01}
INTEGRALS = """   Current data set:
   NAME =	made-up	EXPNO =	1	PROCNO = 1

   Number   Integrated Region     Integral
     1      7.400      7.200         1.00000
     2      0.100     -0.100         2.95000
"""
RECOVERY = (
    "Dataset :\n /data/1/pdata/1\nAREA fit :\n I[t]=I[0]+P*exp(-t/T1)\n\n"
    "6 points for Integral 1,  Integral Region from 6.800 to 6.200 ppm\nResults     Comp. 1\n\n"
    "I[0]  =    1.000e+00\nP     =   -2.000e+00\nT1    =     850.000m\nSD    =    1.0e-03\n\n"
    "    tau    ppm     integral    intensity\n\n    0.000n   6.500   eliminated   eliminated\n"
) + "".join(f" {text}  6.500  {1e8 * (1 - 2 * math.exp(-t / 0.85)):.4e}  1e+06\n" for text, t in TIMES.items())
DECAY = (
    "SIMFIT RESULTS\n\nINTENSITY fit : I[t]=I[0]*exp(-t/T2)\n\n5 points for Peak 1,  Peak Point at 6.500 ppm\n\n"
    "I[0]  =    1.0e+00\nT2    =       2.000s\n\nPoint       Tau          Expt          Calc       Difference\n\n"
) + "".join(f" {n} {text} {math.exp(-t / 2):.3e} 0 0\n" for n, (text, t) in enumerate(TIMES.items(), 1))
POINTS = "16\n" + "".join(f"{t} 0 0\n0 0 1\n256 {1 - math.exp(-t / 2):.5e} 260\n" for t in TIMES.values()) + "-1 0 0\n"


def measured(folder, text, encoding="utf-8", **options):
    (folder / "table.txt").write_bytes(text.encode(encoding))
    return hbac.measure(folder / "table.txt", **options)


@pytest.mark.parametrize(
    ("text", "kind", "lines"),
    [
        (INTEGRALS, "spectrum", [7.3, 1, 0, 2.95]),
        (RECOVERY, "T1", [6.5, 0.85]),
        (DECAY, "T2", [6.5, 2]),
        (POINTS, "T1", [7.5, 2]),
    ],
)
def test_each_layout_is_read_however_it_was_saved(tmp_path, text, kind, lines):
    write_parameters(tmp_path / "procs", {"OFFSET": 10, "SW_p": 5000, "SF": 500, "SI": 1024})
    for result in (measured(tmp_path, text), measured(tmp_path, text.replace("\n", " \r\n"), "utf-16")):
        assert (result.kind, result.warnings) == (kind, [])
        assert [number for line in result.lines for number in (line.shift, line.value)] == pytest.approx(
            lines, rel=1e-4
        )


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (RECOVERY.replace("I[t]=I[0]+P*exp(-t/T1)", "Diffusion : I=I[0]*exp(-D*b)"), {}, "a diffusion fit"),
        (RECOVERY.replace("-t/T1", "-t/T1rho"), {}, "another kind"),
        (RECOVERY[:-80], {}, "points are announced|cannot read"),
        (RECOVERY + RECOVERY.partition("ppm\n")[2], {}, "no heading"),
        (RECOVERY, {"kind": "T2"}, "holds T1"),
        (RECOVERY, {"at": 3}, "no line at 3 ppm"),
        (POINTS[:-40], {}, "cut short|cannot read"),
        (POINTS, {"kind": "T2"}, "recovers"),
        (INTEGRALS.replace("2.95", "2,95"), {}, "line 6"),
        ("\n", {}, "empty"),
        ("round,C1\n1,2\n", {}, "none of TopSpin's tables"),
    ],
)
def test_other_tables_are_refused(tmp_path, text, options, cause):
    with pytest.raises(hbac.InputError, match=cause):
        measured(tmp_path, text, **options)


def test_a_stated_time_is_held_against_its_points(tmp_path):
    result = measured(tmp_path, RECOVERY.replace("850.000m", "8.500s"))
    assert "its points give 0.85 s" in result.warnings[0]
    assert result.lines[0].is_uncertain


def test_a_table_fills_a_molecule(cli, tmp_path):
    cli("init", file := tmp_path / "molecule.toml")
    measured(tmp_path, DECAY.replace("2.000s", "2.001s"), into=file, force=True)
    molecule = hbac.load_molecule(file)
    assert pytest.approx(2.001) == molecule.spins["H"].T2
    assert molecule.assumed == "Assumed: every value, as these are placeholders."


SAMPLES = Path(__file__).parents[3] / "shared/samples/bruker"


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="the real experiments are not part of the project")
@pytest.mark.parametrize(
    ("name", "at", "expected"),
    [
        ("ir_1H_with_fit", [1.809, 1.328], [0.857, 1.431]),
        ("ir_water_odnp", [], [2.18]),
        ("nutation_19F", [], [1010.6]),
        ("aspirin_1H", [8.038], [7.85, 1.7]),
        ("gaba_1H", [3.018, 2.305], [7.6, 7.4]),
    ],
)
def test_real_experiments_give_their_owners_values(name, at, expected):
    lines = hbac.measure(SAMPLES / name, at=at).lines
    found = [value for line in lines for value in line.details.get("splittings", [line.value])]
    assert found == pytest.approx(expected, rel=0.05)
