"""PulseSPEL and markers: against times worked out by hand, an interpreter of the test's own, and tampering."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from console_support import folder, rows, smooth
from support import molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.exporting.consoles.waveforms import Awg
from nmr_hbac.exporting.consoles.xepr import Xepr
from nmr_hbac.exporting.events import Acquire, Count, CounterGate, Delay, Play, Pump, Row, Tone, Trial
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.package import export
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Drive, Pulse, Wait
from nmr_hbac.physics.assembly import spin_system

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")


def radical(**electron):
    spins = {"H": spin("1H", "target", "1 s"), "e": spin("e", "reset", **{"T1": "1 ms", "T2": "20 us", **electron})}
    return molecule(spins, {"e H": {"A": "20 MHz"}}, field="350 mT")


RADICAL, LIT = radical(), radical(pump={"method": "optical", "duration": "3 us", "polarization": 0.9})
CHANNELS = {
    "e": {"max_rf": "25 MHz", "gate_lead": "200 ns", "dead_time": "100 ns"},
    "1H": {"max_rf": "50 kHz", "gate_lead": "2 us", "dead_time": "3 us"},
}
DELAYS = {"laser_delay": "700 ns", "counter_delay": "30 ns", "switch_delay": "12 ns", "sync_delay": "500 ns"}
CHIRP = np.exp(1j * np.linspace(-2, 2, 10) ** 2)


def microwaves(name, duration, **keys):
    return Play(name, "shape", {"e": Tone(np.array([1, 0.5j]), 20e6, duration)}, **keys)


def radio(name="rf", waveform=(1,), duration=10e-6, frequency=25e6, **keys):
    return Play(name, "shape", {"1H": Tone(np.array(waveform, complex), 40e3, duration, frequency)}, **keys)


ECHO = (
    microwaves("half", 20e-9, cycle=(0, 2, 1, 3)),
    Delay(300e-9),
    microwaves("full", 40e-9),
    Delay(280e-9),
    Acquire(60e-9, (0, 2, 0, 2)),
)


def written(path, kind, trial, spins=RADICAL, channels=CHANNELS, markers=DELAYS, **options):
    """One experiment, taken through the steps of an export and read back."""
    console = Spectrometer.from_dict({"channels": channels, "markers": markers})
    backend = kind(Job(spins, Sequence(), console).with_options(**options))
    trial = replace(trial, carriers=backend.job.system.carriers)
    trial = trial.playing({play: backend.fit(play) for play in trial.plays})
    trial = backend.scheduled(trial.playing(backend.write_shapes(path, trial.plays)))
    backend.write_programs(path, [trial])
    backend.check_files(path, [trial])
    return backend, trial


def experiment(read=ECHO, **parts):
    return Trial("hbac", "a test", "e", {}, read=read, **{"recovery": 5e-3, "scans": 4, **parts})


def shots(path, name="hbac"):
    """For each shot loop: the variables, and every pulse and the acquisition as (start, length, what)."""
    text = "".join((path / f"pulsespel/{name}.{suffix}").read_text() for suffix in ("def", "exp"))
    values, found, now = {"srtu": 1020}, [], 0
    for line in (line.split(";")[0].strip() for line in text.splitlines()):
        if match := re.fullmatch(r"(\w+) = (\w+)( \* srtu)?", line):
            values[match[1]] = int(values.get(match[2], match[2])) * (1020 if match[3] else 1)
        elif line.startswith("shot"):
            found.append((values | {"shots": values[line[-1]]}, []))
            now = 0
        elif re.fullmatch(r"d[1-9]\d?", line):
            assert int(line[1:]) < 32
            assert values[line] % 2 == 0
            assert 0 <= values[line] < 2**31
            now += values[line]
        elif match := re.fullmatch(r"(p\d+|dig) \[(.*)\]", line):
            what = re.sub(r"df\d+", lambda variable: str(values[variable[0]]), match[2])
            found[-1][1].append((now, values.get(match[1], values["pg"]), what))
    return found


def block(path, name):
    text = re.search(rf"begin {name}\b.*?\n(.*?)end {name}\b", path.read_text(), re.DOTALL)[1]
    return [line.split(";")[0].replace(",", " ").split() for line in text.splitlines()]


def test_rounds_are_written_out_with_their_pauses_and_delays_from_start_to_start(tmp_path):
    """RF follows microwaves after 100 ns + 2 us, and microwaves follow RF after 3 us + 200 ns. The wait pays both."""
    body = Delay(1e-3), microwaves("gate", 95e-9), radio(), microwaves("gate2", 50e-9)
    written(tmp_path, Xepr, experiment((Delay(400e-9), *ECHO), round=body, rounds=2))
    ((values, events),) = shots(tmp_path)
    first = [(994_700, 100, "awg0"), (996_900, 10_000, '"RF 1", 25000'), (1_010_100, 50, "awg1")]
    second = [(start + 1_010_150, *rest) for start, *rest in first]
    assert events == [*first, *second, (2_020_700, 20, "awg2"), (2_021_020, 40, "awg3"), (2_021_340, 60, "sg1")]
    assert 0 <= values["srt"] - (2_021_400 + 5_000_000) < 1020
    program = (tmp_path / "pulsespel/hbac.exp").read_text()
    assert all("UNVERIFIED (RF)" in line for line in program.splitlines() if '"RF 1"' in line)


@pytest.mark.parametrize("sense", [1, -1])
def test_each_phase_of_a_cycle_has_its_own_shape(tmp_path, sense):
    channels = {"e": CHANNELS["e"] | {"phase_sense": sense}}
    written(tmp_path, Xepr, experiment(scans=6, dummy_scans=1), channels=channels)
    program = tmp_path / "pulsespel/hbac.exp"
    *zeros, amplitudes, numbers = block(program, "awg0")
    assert (zeros, amplitudes) == ([["0"] * 4] * 3, ["100"] * 4)
    for number, phase in zip(numbers, (1, -1, 1j, -1j), strict=True):
        samples = np.array(block(tmp_path / "hbac.shp", f"shape{number}"), float) @ [1, 1j * sense]
        assert samples == pytest.approx(phase * np.repeat([1, 0.5j], 16), abs=1e-6)
    assert block(program, "lists") == [["asg1", "+a", "-a", "+a", "-a"], ["bsg1", "+b", "-b", "+b", "-b"]]
    assert [(values["b"], values["shots"]) for values, _ in shots(tmp_path)] == [(2, 1), (1, 2)]
    assert "dim s[30,2]" in program.read_text()


def test_rf_in_every_other_scan_is_two_shot_loops_of_opposite_sign(tmp_path):
    read = radio(on=(True, False)), *ECHO
    written(tmp_path, Xepr, experiment(read, scans=12))
    (values, on), (_, off) = shots(tmp_path)
    assert on == [(0, 10_000, '"RF 1", 25000'), (13_200, 20, "awg0"), (13_520, 40, "awg1"), (13_840, 60, "sg1")]
    assert off == [(13_200, 20, "awg2"), (13_520, 40, "awg1"), (13_840, 60, "sg2")]
    assert (values["a"], values["n"]) == (1, 3)
    lists = {name: entries for name, *entries in block(tmp_path / "pulsespel/hbac.exp", "lists")}
    assert (lists["asg1"], lists["asg2"]) == (["+a", "+a"], ["-a", "-a"])


def test_rows_reuse_the_variables_and_a_longer_recovery_starts_its_shot(tmp_path):
    sweep = [radio(f"rf{n}", duration=(n + 1) * 1e-6, frequency=25e6 + 1e4 * n) for n in range(35)]
    table = [Row(f"{n}", (play,), recovery=5e-3) for n, play in enumerate(sweep)]
    written(tmp_path, Xepr, experiment(rows=(Row('a "row"\nend exp', recovery=7.005), *table)))
    (values, events), *others = shots(tmp_path)
    assert events[0][0] == 7_000_000_000 + 3200
    assert 0 <= values["srt"] - events[-1][0] - 60 - 5_000_000 < 1020
    for n, (values, events) in enumerate(others):
        assert (values["b"], events[0]) == (n + 2, (0, 1000 * (n + 1), f'"RF 1", {25000 + 10 * n}'))
        assert events[1][0] == 1000 * (n + 1) + 3200
    assert (tmp_path / "pulsespel/hbac.exp").read_text().splitlines().count("end exp") == 1


def test_more_delays_than_variables_become_sums(tmp_path):
    pulse, waits = microwaves("tip", 10e-9), [1000 + 2 * 7**3 * n**2 for n in range(45)]
    written(tmp_path, Xepr, experiment(before=tuple(e for wait in waits for e in (pulse, Delay(wait * 1e-9)))))
    starts = [start for start, *_ in shots(tmp_path)[0][1]]
    assert list(np.diff(starts)[:45]) == [wait + 10 for wait in waits]


def test_chirps_come_from_an_awg_that_one_gate_triggers(tmp_path):
    """The gate rises 2 us before the RF, and the AWG takes 0.5 us to respond. The laser takes 0.7 us."""
    chirp = radio("chirp", CHIRP)
    backend, _ = written(tmp_path, Xepr, experiment(before=(Pump(3e-6), Delay(1e-6), chirp, chirp)), LIT)
    assert shots(tmp_path)[0][1][:3] == [(0, 3000, "U2"), (2700, 22_000, "U1"), (27_900, 20, "awg0")]
    playlist = rows(tmp_path / "rf/hbac.csv")
    assert [(line["trigger"], float(line["start_s"])) for line in playlist] == [("1", 1.5e-6), ("1", 11.5e-6)]
    samples = np.loadtxt(tmp_path / playlist[0]["waveform"], delimiter=",", skiprows=1) @ [0, 1, 1j]
    assert samples == pytest.approx(CHIRP, abs=1e-6)
    assert "external AWG, because some of it is shaped" in " ".join(backend.setting_up())


COUNT = Count(3e-6, (), gates=(CounterGate("signal", 0.0, 300e-9), CounterGate("reference", 2.7e-6, 300e-9)))
OPTICAL = experiment(
    (microwaves("select", 96e-9, on=(True, False)), COUNT),
    round=(Pump(3e-6), Delay(1e-6), microwaves("gate", 64e-9), radio(duration=16e-6)),
    rounds=3,
    recovery=10e-6,
)


def test_markers_are_sent_early_by_their_delays(tmp_path):
    """At 1 GS/s. A round is 3 + 1 + 0.064 + 2.1 + 16 us, and the last RF needs 3.2 us before the microwaves."""
    backend, _ = written(tmp_path, Awg, OPTICAL, LIT, sample_rate=1e9)
    keys = "marker", "start_sample", "samples", "repeats", "period_samples", "on"
    read = 10_000 + 3 * 22_164 + 3200
    assert [" ".join(line[key] for key in keys).strip() for line in rows(tmp_path / "markers/hbac.csv")] == [
        f"laser {10_000 - 700} 3000 3 22164",
        f"sync {10_000 - 500} 100 1 0",
        f"switch {14_000 - 12} 64 3 22164",
        f"laser {read + 96 - 700} 3000 1 0",
        f"switch {read - 12} 96 1 0 1 0",
        f"counter {read + 96 - 30} 300 1 0",
        f"counter {read + 96 + 2700 - 30} 300 1 0",
    ]
    assert not backend.cautions


def test_what_cannot_be_timed_is_named(tmp_path):
    backend, _ = written(tmp_path, Awg, OPTICAL, LIT, markers={"laser_delay": "1 us", "sync_delay": "0 ns"})
    assert re.findall(r"markers\.\w+", *backend.cautions) == ["markers.counter_delay", "markers.switch_delay"]
    with pytest.raises(InputError, match="laser_delay is longer than the recovery"):
        written(tmp_path, Awg, OPTICAL, LIT, markers={"laser_delay": "1 ms"})
    with pytest.raises(InputError, match=r"optical.*--format awg"):
        written(tmp_path, Xepr, OPTICAL, LIT)


@pytest.mark.parametrize("kind", [Xepr, Awg])
def test_pauses_are_kept_from_part_to_part_and_checked(tmp_path, kind):
    gate, rf = microwaves("gate", 100e-9), radio(duration=16e-6)
    trial = experiment(before=(rf,), round=(gate, Delay(1e-6), rf), rounds=2, after=(gate, rf))
    backend, spaced = written(tmp_path, kind, trial)
    table, pulses, start = rows(tmp_path / "timing/hbac.csv"), [], 0.0
    for part in ("before", "round", "round", "after", "read"):
        lines = [(line, float(line["start_s"]) + start) for line in table if line["part"] == part]
        spans = [
            (at, at + float(line["duration_s"]), line["channel"]) for line, at in lines if "pulse" in line["event"]
        ]
        pulses, start = pulses + spans, spans[-1][1]
    gaps = [later[0] - earlier[1] for earlier, later in pairwise(pulses[:8])]
    assert gaps == pytest.approx([3.2e-6, 2.1e-6] * 3 + [3.2e-6], abs=1e-12)
    hurried = replace(spaced, round=spaced.round[1:])
    backend.write_programs(tmp_path, [hurried])
    with pytest.raises(InputError, match=r"gate follows rf after 0 \w+, but dead_time and gate_lead need 3.2 us"):
        backend.check_files(tmp_path, [hurried])


def tamper(path, old, new):
    text, count = re.subn(old, new, path.read_text(), count=1, flags=re.MULTILINE)
    assert count
    path.write_text(text)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("pulsespel/hbac.def", r"= 320$", "= 322", "comes 2 ns"),
        ("pulsespel/hbac.def", r"^a = 1 ", "a = 2 ", "shots"),
        ("pulsespel/hbac.def", r"^srt = \d", "srt = 9", "recovery is .* too long"),
        ("pulsespel/hbac.def", r"= 40$", "= 30", r"no shape\d+ that lasts 30 ns"),
        ("pulsespel/hbac.exp", r"^ asg1 \+a(.*\n) bsg1 \+b", r" asg1 -a\1 bsg1 -b", "step 1 .*receiver"),
        ("pulsespel/hbac.exp", r"^   10 ", "   13 ", "step 1 .*half is played otherwise"),
        ("pulsespel/hbac.exp", r"^ +p\d \[awg1\].*$", "", "played otherwise"),
        ("hbac.shp", r"^1.0+e\+00", "9e-01", "half is played otherwise"),
        ("waveforms/hbac_chirp_1H.csv", r"^0,-", "0,", "chirp is played otherwise"),
        ("rf/hbac.csv", "25000000", "25001000", "chirp is played otherwise"),
        ("rf/hbac.csv", "1.5e-06", "1e-06", "does not cover"),
    ],
)
def test_a_changed_program_is_refused(tmp_path, file, old, new, message):
    backend, trial = written(tmp_path, Xepr, experiment(before=(radio("chirp", CHIRP),)))
    tamper(tmp_path / file, old, new)
    with pytest.raises(InputError, match=message):
        backend.check_files(tmp_path, [trial])


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("markers", r"^1,laser,9300.*\n", "", "pump"),
        ("markers", r"laser,9300(.*)9.3e-06", r"laser,10000\g<1>1e-05", "pump comes 700 ns late"),
        ("markers", r"switch,13988(.*)1.3988e-05", r"switch,14000\g<1>1.4e-05", "switch marker"),
        ("markers", r"^.*reference\n", "", "reading laser"),
        ("timing", r"1e-06,wait", "2e-06,wait", "the line before it"),
        ("timing", r",1 0$", ",0 1", "switch marker"),
    ],
)
def test_a_changed_table_is_refused(tmp_path, file, old, new, message):
    backend, trial = written(tmp_path, Awg, OPTICAL, LIT, sample_rate=1e9)
    tamper(tmp_path / file / "hbac.csv", old, new)
    with pytest.raises(InputError, match=message):
        backend.check_files(tmp_path, [trial])


def test_microwave_pulses_keep_their_distance_off_the_grid():
    """Padded to 10 ns, the first would put the second 5 ns late."""
    first, second = smooth("a", 25e-9, ["e"], 20e6, 5), smooth("b", 20e-9, ["e"], 10e6, 4, seed=1)
    job = Job(RADICAL, Sequence((first, Wait(1.25e-9), second, Wait(1e-6), first)), Spectrometer())
    play, wait, last = Realizer(Xepr(job)).events(job.sequence.round)
    fields = [np.repeat(pulse.shapes["e"].field, 8) for pulse in (first, second)]
    expected = np.concatenate([fields[0], np.zeros(2), fields[1], np.zeros(6)])
    assert play.tones["e"].waveform * play.tones["e"].peak == pytest.approx(expected, abs=1)
    assert (wait.duration, last.name) == (996e-9, "a")


def transfer(spins, wait=200e-6):
    """A selective inversion of the electron, a wait in which it relaxes, and RF that hands the rest to the proton."""
    energies = spin_system(spins).energies
    line = np.exp(-2j * np.pi * (energies[3] - energies[2]) * (np.arange(400) + 0.5) / 1.6e9)
    rf = Pulse(10e-6, {"1H": Drive([1], 50e3, frequency=abs(energies[2] - energies[0]))}, "rf")
    return Sequence((Pulse(250e-9, {"e": Drive(line, 2e6)}, "flip"), *[Wait(wait)] * bool(wait), rf))


def test_the_result_is_simulated_from_the_program(tmp_path, monkeypatch):
    """With its wait doubled in the file, the export finds what the sequence with that wait gives."""
    write = Xepr.write_programs

    def tampering(backend, path, trials):
        sections = write(backend, path, trials)
        tamper(path / "pulsespel/hbac.def", "= 200250$", "= 400250")
        return sections

    monkeypatch.setattr(Xepr, "write_programs", tampering)
    with pytest.raises(InputError, match="Read back, the files bring H to") as refusal:
        export(folder(tmp_path, RADICAL, transfer(RADICAL)), "xepr", recovery="1 ms")
    reached = float(re.search(r"H to (\S+),", str(refusal.value))[1])
    assert reached == pytest.approx(simulate(RADICAL, transfer(RADICAL, 400e-6)).reached, rel=0.01)


def test_the_cost_of_pauses_that_a_sequence_lacks_is_stated(tmp_path):
    fast = radical(T1="150 us")
    console = Spectrometer.from_dict({"channels": CHANNELS})
    with pytest.warns(HbacWarning, match="lacks the pauses"):
        result = export(folder(tmp_path, fast, transfer(fast, 0), console), "awg")
    paused, hurried = (simulate(fast, transfer(fast, wait)).reached for wait in (2.1e-6, 0))
    assert abs(paused / hurried - 1) > 0.01
    assert result.reached == pytest.approx(paused, rel=0.003)
    faster = radical(T1="30 us")
    with pytest.raises(InputError, match="moved apart by dead_time and gate_lead"):
        export(folder(tmp_path / "faster", faster, transfer(faster, 0), console), "awg")
