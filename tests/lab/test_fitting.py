"""Fits to synthetic data, and their errors against closed forms and repeated trials."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import curve_fit
from support import REFERENCE, molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.data_file import Measurements, load_data
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.lab.fitting import fit
from nmr_hbac.lab.parameters import Parameter
from nmr_hbac.lab.regression import Problem, solve
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Drive, Pulse, Rotate, Wait
from nmr_hbac.model.units import Shift

FILES = REFERENCE / "trichloroethylene.toml", REFERENCE / "cases/swap-compress.toml"
TCE = load_molecule(FILES[0])
CYCLE = load_sequence(FILES[1], TCE)
RECOVERY = Sequence((Wait(3.0),), before=(Rotate("13C", math.pi),))
ROUNDS = np.arange(10)


def pair(T1="10 s", **keys):
    return molecule({"C": spin("13C", "target", T1, **keys), "H": spin("1H", "reset", "2 s")}, {"C H": "20 Hz"})


def recovery(rounds, t1, gain=1.0):
    return gain * np.where(rounds < 0, 1, 1 - 2 * np.exp(-3 * rounds / t1))


def carbon(values, errors=None, rounds=ROUNDS):
    return Measurements(
        np.full(len(rounds), "C"), rounds, values, None if errors is None else np.full(len(rounds), errors)
    )


def synthetic(system, sequence, names, noise, *, b1=1.0, seed=0):
    result, count = simulate(system, sequence, b1=b1), sequence.rounds
    values = np.concatenate([result.rounds[name] / system.thermal[name] for name in names])
    values += noise * np.random.default_rng(seed).normal(size=len(values))
    return Measurements(np.repeat(names, count), np.tile(np.arange(1, count + 1), len(names)), values)


def test_the_command_recovers_t1_values_and_writes_the_molecule(cli, tmp_path):
    truth = {"spins.H.T1": 2.8, "spins.C1.T1": 36.0, "spins.C2.T1": 24.0}
    data = synthetic(TCE.with_values(truth), replace(CYCLE, rounds=12), ["C1", "C2", "H"], 0)
    table = data.values.reshape(3, -1).T * (1 + 0.01 * np.random.default_rng(1).normal(size=(12, 3)))
    rows = "".join(f"{k},{a},{b},{c}\n" for k, (a, b, c) in enumerate(table, 1))
    (tmp_path / "d.csv").write_text("round,C1,C2,H\n" + rows)
    run = cli("fit", *FILES, tmp_path / "d.csv", "--free", ",".join(truth), "--out", tmp_path / "out", "--json")
    updated = load_molecule(tmp_path / "out/molecule.toml")
    for key, value in truth.items():
        found = run.json["fitted"][key]
        assert abs(found["value"] - value) < 3 * found["error"] < value / 3
        assert updated.value_at(key) == pytest.approx(found["value"])
    assert not run.err and updated.assumed == TCE.assumed and "Fitted to d.csv" in updated.source
    assert {path.name for path in (tmp_path / "out").iterdir()} >= {"fit.png", "fit.pdf", "fit.csv", "result.json"}
    assert "predicted" in cli("fit", *FILES, tmp_path / "d.csv").out


@pytest.mark.parametrize("errors", [None, 0.03])
def test_value_and_error_match_a_fit_of_the_closed_form(errors):
    values = recovery(ROUNDS, 7.0) + 0.02 * np.random.default_rng(0).normal(size=10)
    sigma = {} if errors is None else {"sigma": np.full(10, errors), "absolute_sigma": True}
    (value,), ((variance,),) = curve_fit(recovery, ROUNDS, values, [10.0], **sigma)
    student = 9 / 7 if errors is None else 1
    result = fit(pair(), RECOVERY, carbon(values, errors), free="spins.target.t1")
    found = result.fitted["spins.target.t1"]
    assert (found.value, found.error) == pytest.approx((value, (variance * student) ** 0.5), rel=1e-4)
    assert result.molecule.spins["C"].t2 == found.value


def test_the_noise_of_a_thermal_reference_enters_the_error(tmp_path):
    rounds, scans = np.array([-1, 0, 1, 1, 2, 4]), np.array([2, 8, 8, 4, 8, 16])
    raw = scans * recovery(rounds, 7.0, 500.0) + 10 * scans**0.5 * np.random.default_rng(0).normal(size=6)
    rows = (f"{'thermal' if k < 0 else k};{n};{y}\n" for k, n, y in zip(rounds, scans, raw, strict=True))
    (tmp_path / "raw.csv").write_text("round;scans;C\n" + "".join(rows))
    values, covariance = curve_fit(recovery, rounds, raw / scans, [10.0, 400.0], sigma=scans**-0.5)
    found = fit(pair(), RECOVERY, load_data(tmp_path / "raw.csv", pair()), free=["spins.C.T1"]).fitted["spins.C.T1"]
    assert (found.value, found.error) == pytest.approx((values[0], (covariance[0, 0] * 4 / 2) ** 0.5), rel=1e-4)


@pytest.mark.parametrize("noises", [(0.01, 0.01), (0.05, 0.005)])
def test_estimated_errors_cover_the_truth_whether_or_not_spins_are_equally_noisy(noises):
    times, second, random = np.tile(ROUNDS, 2), np.arange(20) >= 10, np.random.default_rng(0)

    def signal(x):
        return recovery(times, 7 * np.exp(x[0] + second * x[1]))

    scores = []
    for _ in range(150):
        values = signal([0.2, -0.3]) + np.repeat(noises, 10) * random.normal(size=20)
        free = [Parameter(key, 1.0, None) for key in "ab"]
        found = solve(Problem(signal, free, values, np.ones(20), False, [second, ~second], []), lambda *_: None)
        scores.append((found.x - [0.2, -0.3]) / np.diag(found.covariance) ** 0.5)
    assert np.std(scores, axis=0) == pytest.approx([1, 1], abs=0.2)


def test_shift_and_b1_come_back_from_shaped_pulses():
    system = pair(shift="100 ppm")
    drive = Drive(np.exp(-1j * np.linspace(0, 2, 8)), 60.0, Shift(100.0, ppm=True))
    sequence = Sequence((Pulse(5e-3, {"13C": drive}), Wait(1e-3)), rounds=12)
    true = system.with_values({"spins.C.shift": "100.15 ppm"})
    data = replace(synthetic(true, sequence, ["C"], 0.01, b1=0.93), errors=np.full(12, 0.01))
    result = fit(system, sequence, data, free="spins.C.shift, b1.C13")
    shift, b1 = result.fitted.values()
    assert abs(shift.value - true.shift("C")) < 3 * shift.error < 3
    assert abs(b1.value - 0.93) < 3 * b1.error < 0.02
    assert result.molecule.spins["C"].shift.ppm and result.molecule.shift("C") == pytest.approx(shift.value)


def test_a_field_too_weak_and_one_too_strong_are_both_reported():
    data = carbon(1 - (1 - math.cos(0.9 * math.pi)) * np.exp(-0.3 * ROUNDS), 0.002)
    with pytest.warns(HbacWarning, match="apart from another, with b1 = (0.9|1.1)"):
        found = fit(pair(), RECOVERY, data, free="b1").fitted["b1"]
    assert abs(found.value - 1) == pytest.approx(0.1, abs=1e-4)


def test_values_that_act_only_together_get_a_warning_and_no_error():
    data = carbon(recovery(np.ones(4), 7.0) + np.array([0.01, -0.01, 0.02, 0]), rounds=np.ones(4, int))
    tipped = replace(RECOVERY, before=(Rotate("13C", 2.5),))
    with pytest.warns(HbacWarning) as caught:
        result = fit(pair(), tipped, data, free="spins.C.T1,b1")
    assert any("cannot tell apart spins.C.T1, b1" in str(warning.message) for warning in caught)
    assert all(estimate.error == math.inf for estimate in result.fitted.values())


def test_a_value_without_effect_is_kept():
    with pytest.warns(HbacWarning, match="cannot determine spins.H.T1"):
        result = fit(pair(), RECOVERY, carbon(recovery(ROUNDS, 7.0), 0.01), free="spins.C.T1,spins.H.T1")
    assert (result.fitted["spins.H.T1"].value, result.fitted["spins.H.T1"].error) == (2.0, math.inf)
    assert result.fitted["spins.C.T1"].value == pytest.approx(7.0, rel=1e-5)


def test_t1_stops_at_half_of_a_fixed_t2():
    with pytest.warns(HbacWarning) as caught:
        result = fit(pair(T2="16 s"), RECOVERY, carbon(recovery(ROUNDS, 5.0), 0.01), free="spins.C.T1")
    assert pytest.approx(8.0, rel=1e-4) == result.molecule.spins["C"].T1
    assert "T2 cannot exceed" in str(caught[0].message) and "misses the data" in str(caught[-1].message)


def test_t1_passes_that_point_if_t2_is_free_too():
    with pytest.warns(HbacWarning, match="cannot determine spins.C.T2"):
        result = fit(pair(T2="16 s"), RECOVERY, carbon(recovery(ROUNDS, 5.0), 0.01), free="spins.C.T1,spins.C.T2")
    found = result.molecule.spins["C"]
    assert pytest.approx(5.0, rel=1e-4) == found.T1 and found.T2 <= 2 * found.T1


def test_a_fit_over_a_t2star_line():
    system = load_molecule(REFERENCE / "malonyl.toml")
    sequence = load_sequence(REFERENCE / "cases/park.toml", system)
    data = synthetic(system.with_values({"spins.e.T1": "40 us"}), sequence, ["Cm"], 0)
    assert fit(system, sequence, data, free="spins.e.T1").fitted["spins.e.T1"].value == pytest.approx(40e-6, rel=1e-3)


@pytest.mark.parametrize(
    ("free", "message"),
    [
        ("spins.X.T1", "is not a key"),
        ("spins.C.role", "not a number"),
        ("spins.C", "not a number"),
        ("spins.C.count", "not a number"),
        ("spins.C.T2star", "first guess"),
        ("b1.1H", "no channel that is pulsed"),
        ("b1,b1.13C", "every channel"),
        ("spins.C.T1,spins.H.T1,b1", "too few"),
    ],
)
def test_bad_keys(free, message):
    with pytest.raises(InputError, match=message):
        fit(pair(), RECOVERY, carbon(np.array([-1.0, 0, 0.3]), rounds=ROUNDS[:3]), free=free)


@pytest.mark.parametrize("factor", [1e6, 1e-5])
def test_data_in_other_units_are_refused(factor):
    with pytest.raises(InputError, match="Divide the integrals"):
        fit(pair(), RECOVERY, carbon(factor * recovery(ROUNDS, 7.0)), free="spins.C.T1")
