"""The heat rule, against a search of every stretch of a timeline that is written out in full."""

import re
from dataclasses import replace

import numpy as np
import pytest
from console_support import MALONYL, TCE, calibrated, folder, rows
from hypothesis import given
from hypothesis import strategies as st

from nmr_hbac.errors import InputError
from nmr_hbac.exporting.events import Acquire, Delay, Play, Row, Tone, Trial
from nmr_hbac.exporting.heating import Load, cooling_time
from nmr_hbac.exporting.package import export
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Channel
from nmr_hbac.model.steps import Drive, Pulse, Wait

# A field of 1 Hz takes 1 W.
CHANNEL = Channel(max_rf=10, p90=0.25, p90_power=1, max_power=9, max_energy=2, max_cw_power=1)
PROBE = {"max_rf": "25 kHz", "p90": "10 us", "p90_power": "64 W", "max_power": "80 W", "max_energy": "0.5 J"}
PROBE |= {"max_cw_power": "1 W"}
BLOCK = Pulse(5e-3, {"1H": Drive([1], 25e3)}, "block")


def random_trial(seed):
    random = np.random.default_rng(seed)

    def event():
        if random.random() < 0.4:
            return Delay(random.exponential(1.0))
        shape = random.random(random.integers(1, 5)) * np.exp(1j * random.random())
        tones = {"1H": Tone(shape, 3 * random.random(), random.random()), "13C": Tone(np.ones(1), 9, random.random())}
        return Play("pulse", "shape", tones, 0.1 * random.random(), 0.1 * random.random())

    before, body, after = (tuple(event() for _ in range(random.integers(least, 4))) for least in (0, 1, 0))
    read = event(), Acquire(random.random(), (0,), {"1H": 2 * random.random()})
    rows = tuple(
        Row("", before[: random.integers(4)], random.integers(4), after[: random.integers(4)], random.random())
        for _ in range(random.integers(2) * random.integers(1, 4))
    )
    counts = {"scans": random.integers(1, 4), "dummy_scans": random.integers(3), "rows": rows}
    return Trial("t", "", "13C", {}, before, body, after, read, random.integers(5), random.random(), **counts)


def written_out(trial):
    """The seconds and watts of everything on 1H, from the first dummy scan to the last scan."""
    rows, pieces = trial.rows or [trial], []
    for row in [rows[0]] * trial.dummy_scans + [row for row in rows for _ in range(trial.scans)]:
        for event in (Delay(row.recovery), *row.before, *trial.round * row.rounds, *row.after, *trial.read):
            if isinstance(event, Play):
                tone = event.tones["1H"]
                margin = (event.length - tone.duration) / 2
                slices = [(tone.duration / len(tone.waveform), abs(tone.peak * x) ** 2) for x in tone.waveform]
                pieces += [(event.lead + margin, 0), *slices, (margin + event.tail, 0)]
            else:
                pieces.append((event.duration, event.decoupling["1H"] ** 2 if isinstance(event, Acquire) else 0))
    return np.array(pieces)


def largest_excess(pieces):
    """Over all stretches between edges and midpoints of the pieces, at a mean power of 1 W."""
    seconds, watts = np.repeat(pieces, 2, axis=0).T
    excess = np.append(0, np.cumsum((watts - 1) * seconds / 2))
    return max((excess[start:] - excess[start]).max() for start in range(len(excess)))


@pytest.mark.parametrize("seed", range(40))
def test_the_largest_excess_is_that_of_a_search_of_all_stretches(seed):
    trial = random_trial(seed)
    worst = Load("1H", CHANNEL).experiment(trial).worst
    assert worst.real == pytest.approx(largest_excess(written_out(trial)), abs=1e-9)


@given(st.integers(0, 10**6), st.integers(0, 12), st.integers(0, 12), st.integers(1, 3), st.integers(0, 3))
def test_the_same_rf_written_in_another_way_heats_the_same(seed, early, late, joined, shift):
    trial = replace(random_trial(seed), rows=(), rounds=early + 4 * joined + late + 1)
    start, rest = trial.round[:shift], trial.round[shift:]
    other = replace(
        trial,
        before=(*trial.before, *trial.round * early, *start),
        round=(*rest, *start) * joined,
        rounds=4,
        after=(*rest, *trial.round * late, *trial.after),
    )
    one, two = (Load("1H", CHANNEL).experiment(each).worst.real for each in (trial, other))
    assert one == pytest.approx(two, abs=1e-9)


@pytest.mark.parametrize("build_up", [False, True])
def test_a_million_rounds_add_up_exactly(build_up):
    """Each round leaves a microjoule, and each recovery takes all of it away."""
    body = Play("pulse", "shape", {"1H": Tone(np.ones(1), 2.0, 1e-3)}), Delay(3e-3 - 1e-6)
    trial = Trial("t", "", "1H", {}, round=body, read=(Acquire(1.0, (0,)),), rounds=10**6, recovery=1e4, scans=8)
    rows = tuple(Row("", rounds=10**n, recovery=1e4) for n in range(7) if build_up)
    worst = Load("1H", CHANNEL).experiment(replace(trial, rows=rows)).worst
    assert worst.real == pytest.approx(999_999e-6 + 3e-3, rel=1e-8)


def test_the_cooling_time_is_enough_wherever_a_scan_keeps_the_rule_alone():
    helped = 0
    for trial in map(random_trial, range(400)):
        if largest_excess(written_out(trial.recovering(100.0))) <= 2:
            rested = trial.recovering(cooling_time([trial], "1H", CHANNEL))
            assert largest_excess(written_out(rested)) <= 2 + 1e-9
            helped += largest_excess(written_out(trial.recovering(0.0))) > 2
    assert helped > 3


@pytest.mark.parametrize(
    ("keys", "joules", "watts"),
    [
        ({"max_energy": 0.5, "max_cw_power": 1, "max_duty_cycle": 0.1}, 0.5, 1),
        ({"max_energy": 0.5, "max_duty_cycle": 0.1}, 0.5, 8),
        ({"power_limits": [{"duration": 1e-3, "power": 500}, {"duration": 0.01, "power": 5}]}, 0.08, np.inf),
        (
            {"power_limits": [{"duration": 1e-4, "power": 80}, {"duration": 0.01, "power": 5}], "max_energy": 9},
            0.05,
            np.inf,
        ),
        ({"gate_length": 3e-3, "gate_lead": 1e-3}, 0.16, np.inf),
        ({"gate_length": 2e-3, "power_limits": [{"duration": 0.01, "power": 5}]}, 0.01, np.inf),
        ({}, np.inf, np.inf),
    ],
)
def test_one_allowed_pulse_and_the_mean_power(keys, joules, watts):
    channel = Channel(max_rf=1e4, max_power=80, **keys)
    assert (channel.pulse_energy, channel.mean_power) == pytest.approx((joules, watts))


BURST = (BLOCK, Wait(101e-6)) * 200


@pytest.mark.parametrize("format", ["bruker", "varian", "awg"])
@pytest.mark.parametrize(
    "sequence",
    [Sequence(before=BURST), Sequence(BURST), Sequence(after=BURST), Sequence((*BURST, Wait(900.0)), 2)],
    ids=["before", "round", "after", "long rounds"],
)
def test_a_burst_is_refused_wherever_it_stands(tmp_path, format, sequence):
    with pytest.raises(InputError, match=r"1H.max_cw_power .* hbac, the channel takes 6[34][.\d]* J in 1\.02\d? s"):
        export(folder(tmp_path, TCE, sequence, calibrated({"1H": PROBE})), format)
    assert not (tmp_path / format).exists()


def test_a_burst_of_microwaves_is_refused_by_what_the_gate_lets_through(tmp_path):
    """One allowed pulse is 1 kW for 4.85 us. Each of ten carries 1.2 mJ, and 1 % of 1 kW takes little away."""
    burst = Sequence(before=(Pulse(4e-6, {"e": Drive([1], 25e6)}), Wait(1e-6)) * 10)
    with pytest.raises(InputError, match=r"e.max_duty_cycle .* one pulse of 0.00485 J, and a mean power of 10 W"):
        export(folder(tmp_path, MALONYL, burst, calibrated({"e": {"max_duty_cycle": "1 %"}})), "xepr")


def test_the_recovery_lets_one_scan_cool_before_the_next(tmp_path):
    """Each scan starts and ends with 0.32 J, and the long wait between them keeps the mean power low."""
    quick = TCE.with_values({f"spins.{name}.{key}": 0.01 for name in TCE.spins for key in ("T2", "T1")})
    console = calibrated({"1H": PROBE | {"max_cw_power": "0.1 W"}})
    path = folder(tmp_path, quick, Sequence(before=(BLOCK, Wait(20.0), BLOCK)), console)
    with pytest.raises(InputError, match="Give a --recovery of") as refusal:
        export(path, "bruker", recovery=0.2, decouple=False)
    advised = float(re.search(r"--recovery of ([\d.]+) s", str(refusal.value))[1])
    assert advised > (0.64 - 0.5) / 0.1 - 0.04
    assert export(path, "bruker", recovery=advised, decouple=False).repetition["recovery"] == advised
    assert export(path, "varian", decouple=False).repetition["recovery"] >= advised


def test_decoupling_adds_to_the_heat_of_the_last_pulses(tmp_path):
    """Eight pulses of 40 mJ, and then 0.64 W for a second: each is allowed alone."""
    keys = PROBE | {"max_energy": "0.7 J", "max_cw_power": "0.2 W"}
    sequence = Sequence(before=(replace(BLOCK, duration=0.625e-3), Wait(0.125e-3)) * 8)
    with pytest.raises(InputError, match="Lower decoupling_rf"):
        export(folder(tmp_path, TCE, sequence, calibrated({"1H": keys | {"decoupling_rf": "2.5 kHz"}})), "bruker")
    package = export(folder(tmp_path, TCE, sequence, calibrated({"1H": keys})), "bruker").folder
    (watts,) = {float(row["value"]) for row in rows(package / "setup.csv") if row["name"] == "PLW12"}
    assert 0.4 < watts <= 0.7 - 0.32 + 0.2 * 1.006


def test_the_read_pulse_waits_for_a_pulse_at_the_limit_to_cool(tmp_path):
    console = calibrated({"13C": {"max_rf": "25 kHz", "max_energy": "64 mJ", "max_cw_power": "0.1 W"}})
    sequence = Sequence(before=(Pulse(1e-3, {"13C": Drive([1], 25e3)}),))
    package = export(folder(tmp_path, TCE, sequence, console), "bruker").folder
    (pause,) = (row for row in rows(package / "setup.csv") if (row["experiment"], row["name"]) == ("hbac", "D2"))
    assert float(pause["value"]) == pytest.approx(64 * 10e-6 / 0.1, abs=110e-6)
