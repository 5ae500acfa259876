"""What `fit` calls measured, and when it says that the model misses. The truth is an inversion recovery's formula."""

import csv
import json
import math
import warnings

import numpy as np
import pytest
from support import molecule, spin

from nmr_hbac.errors import HbacWarning
from nmr_hbac.formats.data_file import THERMAL, Measurements
from nmr_hbac.formats.molecule_file import load_molecule, molecule_text
from nmr_hbac.lab.fitting import fit
from nmr_hbac.lab.misfit import misses
from nmr_hbac.lab.parameters import Parameter
from nmr_hbac.lab.regression import Problem, solve
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Rotate, Wait

PAIR = molecule({"C": spin("13C", "target", "10 s"), "H": spin("1H", "reset", "2 s")}, {"C H": "20 Hz"})
RECOVERY = Sequence((Wait(3.0),), before=(Rotate("13C", math.pi),))
ROUNDS = np.arange(12)
NOISE = np.random.default_rng(3).normal(size=12)


def recovery(rounds, t1=10.0, flip=math.pi):
    return np.where(rounds == THERMAL, 1, 1 - (1 - math.cos(flip)) * np.exp(-3 * rounds / t1))


@pytest.fixture
def run(cli, tmp_path):
    def fitted(header, rows, *options, flip=180):
        (tmp_path / "m.toml").write_text(molecule_text(PAIR), encoding="utf-8")
        steps = f'before = [{{ rotate = "13C", angle = "{flip} deg" }}]\nround = [{{ wait = "3 s" }}]'
        (tmp_path / "s.toml").write_text(steps)
        (tmp_path / "d.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
        return cli("fit", tmp_path / "m.toml", tmp_path / "s.toml", tmp_path / "d.csv", *options)

    return fitted


def test_measured_is_the_integral_over_the_reference_in_every_output(run, tmp_path):
    carbon = recovery(ROUNDS) / 2
    rows = [("thermal", 32, 32_000, 640), *((n, 8, 8000 * carbon[n], 160) for n in ROUNDS)]
    text = run("round,scans,C,H", rows, "--free", "spins.C.T1", "--out", tmp_path / "out")
    result = json.loads((tmp_path / "out/result.json").read_text(encoding="utf-8"))
    with (tmp_path / "out/fit.csv").open(encoding="utf-8-sig") as stream:
        table = list(csv.DictReader(stream))
    for points in (result["points"], table):
        assert [float(p["measured"]) for p in points if p["spin"] == "C"] == pytest.approx([1, *carbon])
        assert [float(p["measured"]) for p in points if p["spin"] == "H"] == pytest.approx([1] * 13)
    assert f"{carbon[-1]:.4g}" in text.out and "not to be trusted" in text.out and "±" not in text.out
    assert result["misses"] and [w for w in result["warnings"] if "misses" in w] == [result["warnings"][-1]]
    assert "misses the data of C " in result["warnings"][-1] and result["warnings"][-1] in text.err
    assert "from a fit that misses d.csv" in load_molecule(tmp_path / "out/molecule.toml").assumed


def test_stated_errors_are_not_rescaled_either(run):
    rows = [("thermal", 100, 2), *((n, 70 * recovery(n), 2) for n in ROUNDS)]
    result = run("round,C,error", rows, "--json").json
    assert result["misses"] and [p["error"] for p in result["points"]] == pytest.approx([0.02] * 13)


@pytest.mark.parametrize("rounds", [[9], [2, 9], [0, 5, 9]])
def test_a_large_miss_needs_few_points(run, rounds):
    rows = [("thermal", 1000), *((n, 700 * recovery(n)) for n in rounds)]
    assert run("round,C", rows, "--json").json["misses"]


@pytest.mark.parametrize(("factor", "blamed"), [(6.0, True), (1.5, False)])
def test_only_a_gain_past_the_limit_points_to_the_reference(run, factor, blamed):
    found = run("round,C", [("thermal", 100), *((n, 100 * factor * recovery(n)) for n in ROUNDS)], "--json").json
    assert found["misses"]
    assert any("limit is 3.98" in w and "not have been relaxed" in w for w in found["warnings"]) == blamed


@pytest.mark.parametrize(("field", "t1", "advised"), [(0.8, 10.0, True), (1.0, 10.0, False), (1.0, 7.0, False)])
def test_recalibrating_is_advised_only_for_a_field_that_explains_the_data(run, field, t1, advised):
    values = recovery(ROUNDS, t1, field * math.pi / 3) + 0.002 * NOISE
    text = run("round,C", zip(ROUNDS, values, strict=True), "--free", "b1.13C", flip=60)
    assert ("Recalibrate" in text.out) == advised
    assert ("misses" in text.err) == (t1 != 10)


def test_exact_data_rounded_to_three_digits_are_no_miss():
    data = Measurements(np.full(12, "C"), ROUNDS, (1.002 * recovery(ROUNDS)).round(3))
    with warnings.catch_warnings(action="error", category=HbacWarning):
        assert not fit(PAIR, RECOVERY, data).misses


def test_a_value_held_at_its_bound_hides_no_miss():
    held = PAIR.with_values({"spins.C.T2": "19 s"})
    data = Measurements(np.full(12, "C"), ROUNDS, recovery(ROUNDS, 8.5) + 0.005 * NOISE)
    with pytest.warns(HbacWarning):
        assert fit(held, RECOVERY, data, free="spins.C.T1").misses


def alarms(truth, *, raw, stated, free, trials):
    """How often two spins with 2 % noise are said to miss, if the first follows `truth`."""
    rounds, spins = np.tile([THERMAL] * raw + [*ROUNDS], 2), np.repeat(["A", "B"], 12 + raw)
    groups, random, count = [spins == "A", spins == "B"], np.random.default_rng(0), 0

    def signal(x):
        return recovery(rounds, 10 * math.exp(sum(x)))

    for _ in range(trials):
        values = np.where(groups[0], truth(rounds), recovery(rounds)) + 0.02 * random.normal(size=len(rounds))
        unit = np.repeat(values[rounds == THERMAL], 13) if raw else np.ones(24)
        data = Measurements(spins, rounds, values / unit, 0.02 / unit if stated else None)
        keys = [Parameter("T1", 1.0, None)] * free
        problem = Problem(signal, keys, data.values, 0.02 / unit, stated, groups, groups * raw)
        solution = solve(problem, lambda *_: None)
        count += bool(misses(data, signal(solution.x), solution))
    return count


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("raw", [False, True])
def test_noise_raises_no_alarm_and_a_poor_inversion_does(raw, stated, free):
    assert alarms(recovery, raw=raw, stated=stated, free=free, trials=30) == 0
    assert alarms(lambda rounds: recovery(rounds, flip=2.2), raw=raw, stated=stated, free=free, trials=5) == 5
