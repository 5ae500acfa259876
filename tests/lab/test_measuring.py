"""`measure` on raw folders, against the closed forms from which they were written."""

import re

import numpy as np
import pytest
from raw_folders import Line, multiplet, write_folder
from scipy.spatial.transform import Rotation

import nmr_hbac as hbac

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

DELAYS = np.array([20, 10, 6, 3, 1.5, 0.7, 0.3, 0.02])
COUNTS = np.array([2, 20, 50, 100, 200, 400])
SMALL = {"points": 1024, "width": 2000.0, "phase": 130, "noise": 0.003}


def recovery(t1, start=-0.9):
    return 1 - (1 - start) * np.exp(-DELAYS / t1)


def recovery_folder(folder, lines=None, **options):
    options = SMALL | {"program": "t1ir", "lists": {"vdlist": [f"{1000 * delay:g}m" for delay in DELAYS]}} | options
    return write_folder(folder, lines or [Line(3, recovery(2.5), 3), Line(2, 0.4 * recovery(0.8), 3)], **options)


def echo_folder(folder, loop, **options):
    options = SMALL | {"program": "cpmg", "lists": {"vclist": COUNTS}} | options
    return write_folder(folder, [Line(3, np.exp(-COUNTS * loop / 0.6), 3)], **options)


def nutation_folder(folder, signal, **options):
    return write_folder(folder, [Line(3, signal, 5)], **SMALL | {"program": "nutation", "points": 512} | options)


def values(result):
    return [line.value for line in result.lines]


@pytest.mark.parametrize(("start", "method"), [(-1, "inversion"), (-0.6, "inversion"), (0, "saturation")])
def test_a_recovery_gives_each_lines_t1(cli, tmp_path, start, method):
    recovery_folder(tmp_path, [Line(3, recovery(2.5, start), 3), *multiplet(2, recovery(0.8, start), [7, 7], 2)])
    found = cli("measure", tmp_path, "--json").json
    assert (found["kind"], method in found["method"]) == ("T1", True)
    assert [line["shift"] for line in found["lines"]] == pytest.approx([3, 2], abs=1e-3)
    assert [line["value"] for line in found["lines"]] == pytest.approx([2.5, 0.8], rel=0.01)
    assert all(0 < line["error"] < 0.02 * line["value"] for line in found["lines"])


@pytest.mark.parametrize(("noise", "scatter"), [(0.05, 0), (0.0005, 0.02)])
def test_errors_cover_the_truth_as_a_standard_deviation_does(tmp_path, noise, scatter):
    random, scores = np.random.default_rng(1), []
    for seed in range(5):
        shifts = 2 + 0.3 * np.arange(8)
        lines = [Line(shift, recovery(2) * random.normal(1, scatter, len(DELAYS)), 3) for shift in shifts]
        result = hbac.measure(recovery_folder(tmp_path / str(seed), lines, noise=noise, seed=seed))
        scores += [abs(line.value - 2) / line.error for line in result.lines]
    assert len(scores) == 40
    assert 0.5 < np.mean(np.array(scores) < 1) < 0.9
    assert max(scores) < 4


def test_at_takes_wide_doublets_whole_and_shares_out_close_lines(tmp_path):
    lines = [*multiplet(4, recovery(3), [200], 2), Line(2.02, recovery(1), 1.5), Line(2, recovery(1.1), 1.5)]
    result = hbac.measure(recovery_folder(tmp_path, lines, points=4096), at="2,4 ppm,2.02")
    assert values(result) == pytest.approx([1.1, 3, 1], rel=0.015)
    assert len(result.lines[1].ranges) == 2
    with pytest.raises(hbac.InputError, match=r"no line at 3 ppm. The tallest lines are at 4.200, 3.800"):
        hbac.measure(tmp_path, at=3)


@pytest.mark.parametrize("step", [0.002, -0.01])
def test_lines_that_drift_are_followed(tmp_path, step):
    rows = np.eye(len(DELAYS))
    lines = [
        Line(shift + step * k, row * recovery(t1), 1.5)
        for k, row in enumerate(rows)
        for shift, t1 in ((3, 2), (2, 0.6))
    ]
    result = hbac.measure(recovery_folder(tmp_path, lines, points=2048))
    assert values(result) == pytest.approx([2, 0.6], rel=0.02)
    assert "drift" in result.warnings[0]


@pytest.mark.parametrize(("size", "apart"), [(200, 0.3), (30, 0.08), (1, 0.02), (4, 0.03)])
def test_a_neighbours_tail_is_taken_off_and_its_null_is_no_drift(tmp_path, size, apart):
    lines = [Line(3, size * recovery(3 / np.log(1.9)), 2), Line(3 + apart, recovery(0.5), 2)]
    result = hbac.measure(recovery_folder(tmp_path, lines, points=2048))
    assert (values(result), result.warnings) == (pytest.approx([0.5, 3 / np.log(1.9)], rel=0.02), [])


def test_a_decay_that_ends_above_zero_has_a_larger_error(tmp_path):
    [line] = hbac.measure(recovery_folder(tmp_path, [Line(3, np.exp(-DELAYS / 2) + 0.04, 3)], program="")).lines
    assert abs(line.value - 2) < 1.5 * line.error


PROGRAM = """define list<loopcounter> turns = <$VCLIST>
"DELTA=d7-p1"  ; half an echo
1 ze
2 d1
  p1 ph1
3 DELTA
  (p1*2 ph2):f1
  DELTA
  10u pl1:f1
  lo to 3 times turns
  go=2 ph31
"""


@pytest.mark.parametrize(
    ("loop", "options", "step"),
    [
        (2.04e-3, {"parameters": {"D 20": 1e-3, "P 1": 20, "P 2": 40}}, None),
        (4e-3, {"program": "project.x", "parameters": {"D 2": 1e-3, "D 3": 4e-3}}, None),
        (6.01e-3, {"program": "mine", "parameters": {"D 7": 3e-3, "D 20": 1e-3, "P 1": 20}}, None),
        (5e-3, {"program": "own"}, "5 ms"),
    ],
)
def test_an_echo_train_is_timed_by_its_program(tmp_path, loop, options, step):
    echo_folder(tmp_path, loop, **options)
    if options.get("program") == "mine":
        (tmp_path / "pulseprogram").write_text(PROGRAM)
    result = hbac.measure(tmp_path, step=step)
    assert result.lines[0].curve.times == pytest.approx(COUNTS * loop)
    assert (result.kind, result.warnings, values(result)) == ("T2", [], pytest.approx([0.6], rel=0.01))


def test_an_echo_from_a_vdlist_says_what_it_assumes(tmp_path):
    recovery_folder(tmp_path, [Line(3, np.exp(-DELAYS / 4), 3)], program="")
    result = hbac.measure(tmp_path)
    assert (result.kind, values(result)) == ("T2", pytest.approx([4], rel=0.01))
    assert "whole echo time" in result.warnings[-1]
    (tmp_path / "pulseprogram").write_text("2 d1\n p1 ph1\n vd\n p2 ph2\n vd\n go=2 ph31\n")
    assert values(hbac.measure(tmp_path, "T2")) == pytest.approx([8], rel=0.01)


@pytest.mark.parametrize(
    ("nucleus", "rows", "noe", "options"),
    [
        ("13C", [1, 2.5], 1.5, {}),
        ("13C", [2.5, 1], 1.5, {}),
        ("15N", [1, -3], -4, {}),
        ("1H", [1, 0.7], -0.3, {}),
        ("1H", [1, 0.8], 0.25, {"thermal_row": 2}),
    ],
)
def test_an_noe_from_two_rows(tmp_path, nucleus, rows, noe, options):
    write_folder(tmp_path, [Line(3, rows, 3)], nucleus=nucleus, **SMALL)
    assert values(hbac.measure(tmp_path, "noe", **options)) == pytest.approx([noe], abs=0.02)


@pytest.mark.parametrize(("nucleus", "noe"), [("13C", 1.7), ("15N", -4.2)])
def test_an_noe_from_two_folders_with_other_scans_and_gains(tmp_path, nucleus, noe):
    write_folder(tmp_path / "1", [Line(3, 1 + noe, 3)], nucleus=nucleus, program="zgpg", scans=4, gain=64, **SMALL)
    write_folder(tmp_path / "2", [Line(3, 1, 3)], nucleus=nucleus, program="zgig", scans=32, gain=32, **SMALL)
    for result in (hbac.measure(tmp_path / "1", thermal=tmp_path / "2"), hbac.measure(tmp_path, "noe")):
        assert values(result) == pytest.approx([noe], rel=0.01)
    with pytest.raises(hbac.InputError, match="no reference without saturation"):
        hbac.measure(tmp_path / "2", thermal=tmp_path / "1")


def test_an_noe_pair_must_show_the_same_lines(tmp_path):
    options = SMALL | {"nucleus": "13C", "carrier": 100}
    write_folder(tmp_path / "on", [Line(100, 2, 2)], program="zgpg", **options)
    write_folder(tmp_path / "off", multiplet(100, 1, [150], 2, 125.76), **options)
    with pytest.raises(hbac.InputError, match="same decoupling"):
        hbac.measure(tmp_path / "on", thermal=tmp_path / "off")


GRID = np.linspace(-4, 4, 801)
LENGTHS = 9e-6 * np.arange(1, 33)


@pytest.mark.parametrize(
    ("scales", "weights", "spread"),
    [(1 + 0.08 * GRID / 4, None, 0.08), (1 + 0.03 * GRID, np.exp(-(GRID**2) / 2), 0.03 * 3**0.5)],
)
def test_a_nutation_gives_the_pulse_and_the_spread(tmp_path, scales, weights, spread):
    signal = np.average(np.sin(np.pi / 2 * np.outer(LENGTHS / 11e-6, scales)), axis=1, weights=weights)
    result = hbac.measure(nutation_folder(tmp_path, signal, parameters={"P 1": 9, "INP 1": 9, "PLW 1": 20}))
    [line] = result.lines
    assert (line.value, line.details["p90"], result.power) == pytest.approx((0.25 / 11e-6, 11e-6, 20), rel=1e-3)
    assert line.details["b1_spread"] == pytest.approx(spread, rel=0.03)
    points = [point["scale"] for point in line.details["b1_distribution"]]
    assert (np.mean(points), 3**0.5 * np.std(points)) == pytest.approx((1, spread), rel=0.08)


def test_the_ends_of_the_coil_do_not_move_the_pulse(tmp_path):
    scales = 1 / (1 + np.linspace(0, 1.6, 400) ** 12)
    # The coil receives as unevenly as it transmits.
    signal = np.average(np.sin(np.pi / 2 * np.outer(LENGTHS / 11e-6, scales)), axis=1, weights=scales)
    [line] = hbac.measure(nutation_folder(tmp_path, signal), step="9 us").lines
    assert line.details["p90"] == pytest.approx(11e-6, rel=0.01)
    mean = np.mean([point["scale"] for point in line.details["b1_distribution"]])
    assert mean == pytest.approx(np.average(scales, weights=scales), abs=0.03)


@pytest.mark.parametrize("offset", [400, -400])
def test_a_weak_field_off_resonance_is_not_taken_for_the_effective_one(tmp_path, offset):
    lengths = 125e-6 * np.arange(1, 25)
    x, y, _ = Rotation.from_rotvec(2 * np.pi * np.outer(lengths, [1000, 0, offset])).apply([0, 0, 1]).T
    levels = {"P 1": 10, "PLW 1": 10, "PLW 8": 0.016, "PLW 9": 1e-4, "P 9": 125, "INP 9": 125}
    result = hbac.measure(nutation_folder(tmp_path, x + 1j * y, carrier=3 - offset / 500.13, parameters=levels))
    assert (*values(result), result.power) == pytest.approx((1000, 0.016), rel=0.003)


def test_a_spectrum_gives_shifts_splittings_and_integrals(tmp_path):
    forms = {4.1: (2, [7.1] * 3), 3.5: (1, [8.2, 1.6]), 2.9: (1, [7.5, 7.5, 2.4]), 2.1: (3, [])}
    lines = [line for shift, (size, couplings) in forms.items() for line in multiplet(shift, size, couplings, 1.0)]
    found = hbac.measure(write_folder(tmp_path, lines, **SMALL | {"points": 8192})).lines
    assert [line.shift for line in found] == pytest.approx(list(forms), abs=1e-4)
    assert [line.details["multiplicity"] for line in found] == ["q", "dd", "td", "s"]
    splittings = [splitting for line in found for splitting in line.details["splittings"]]
    assert splittings == pytest.approx([7.1, 8.2, 1.6, 7.5, 2.4], abs=0.03)
    for line, (size, _) in zip(found, forms.values(), strict=True):
        assert abs(line.value - size / 3) < 2 * line.error < 0.07 * line.value


def cut(path, keep):
    path.write_bytes(path.read_bytes()[:keep])


@pytest.mark.parametrize(
    ("spoil", "options", "cause"),
    [
        (lambda folder: cut(folder / "ser", 20000), [], "truncated"),
        (lambda folder: (folder / "ser").unlink(), [], "no ser and no fid.* a recovery of 20 ms to 20 s"),
        (lambda folder: (folder / "vdlist").unlink(), [], "vdlist is missing"),
        (lambda folder: (folder / "vdlist").write_text("1\n2\n3\n"), [], "3 entries, but the ser has 8 rows"),
        (lambda folder: (folder / "vdlist").write_text("1\n" * 8), [], "only 1 different time"),
        (lambda folder: (folder / "vdlist").write_text("\n".join("18273645")), [], "follows no exponential"),
        (lambda folder: (folder / "difflist").write_text("1\n"), ["--as", "T1"], "diffusion"),
        (None, ["--as", "T2"], "wrong kind of experiment for T2: its signal recovers"),
        (None, ["--as", "nutation"], "wrong kind.*look like a recovery"),
        (None, ["--as", "noe"], "wrong kind"),
        (None, ["--as", "spectrum"], "wrong kind"),
        (None, ["--as", "T3"], "not known"),
        (None, ["--at", "40"], "outside the spectrum"),
        (None, ["--at", "high"], "not a number"),
        (None, ["--step", "1ms"], "--step is for"),
    ],
)
def test_a_folder_that_gives_no_value_is_refused_with_the_cause(cli, tmp_path, spoil, options, cause):
    recovery_folder(tmp_path)
    if spoil:
        spoil(tmp_path)
    run = cli("measure", tmp_path, *options, "--json")
    assert (run.status, run.out) == (2, "")
    assert re.search(cause, run.err), run.err


def test_other_kinds_of_data_are_refused(tmp_path):
    for folder, kind, cause in [
        (write_folder(tmp_path / "a", [Line(3, 1)], **SMALL), "T1", "single spectrum"),
        (echo_folder(tmp_path / "b", 1e-3, program="own"), "T2", "--step"),
        (echo_folder(tmp_path / "c", 1e-3), "T1", "look like an echo train"),
        (recovery_folder(tmp_path / "d", [Line(3, np.exp(-DELAYS / 4))]), "T1", "decays to zero"),
        (recovery_folder(tmp_path / "e", [Line(3, np.ones(8))]), "T1", "no more than its noise"),
        (recovery_folder(tmp_path / "f", [Line(3, np.zeros(8))]), "T1", "no line rises"),
        (recovery_folder(tmp_path / "g", program="t1rho"), "T1", "spin-lock"),
        (recovery_folder(tmp_path / "h", [Line(3, recovery(4000))]), "T1", "longer delays|wider range"),
        (nutation_folder(tmp_path / "i", recovery(2), lists={"vplist": DELAYS}), None, "does not oscillate"),
    ]:
        with pytest.raises(hbac.InputError, match=cause):
            hbac.measure(folder, kind)


def test_two_components_are_not_passed_off_as_one(tmp_path):
    result = hbac.measure(recovery_folder(tmp_path, [Line(3, recovery(0.3) + recovery(4), 3)]))
    assert "misses the points" in result.warnings[-1]
    assert result.lines[0].error > 0.1 * result.lines[0].value


def test_the_figure_holds_the_points_and_the_fit(cli, tmp_path):
    folder = recovery_folder(tmp_path / "$1$")
    assert cli("measure", folder, "--plot", tmp_path / "t1.png").status == 0
    assert (tmp_path / "t1.png").read_bytes().startswith(b"\x89PNG")
    assert "exists" in cli("measure", folder, "--plot", tmp_path / "t1.png").err
    drawn = hbac.plot(hbac.measure(folder, at=3))
    _, _, times, measured, fitted = map(np.array, zip(*drawn.rows, strict=True))
    assert (times, len(drawn.figure.axes)) == (pytest.approx(DELAYS), 3)
    assert measured == pytest.approx(recovery(2.5), abs=0.01)
    assert fitted == pytest.approx(recovery(2.5), abs=0.01)
