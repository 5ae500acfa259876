"""The readouts of an electron: against closed forms, and against the timing tables played scan by scan."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from console_support import MALONYL, folder, rows
from electron_support import bridge, cycle_phase, line_pulse, played, radical, rf_pulse, sheet_formula
from support import molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import InputError
from nmr_hbac.exporting.consoles.waveforms import Awg
from nmr_hbac.exporting.events import as_steps
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.package import export
from nmr_hbac.exporting.realize import Realizer
from nmr_hbac.exporting.replay import Simulator
from nmr_hbac.exporting.signal_curve import SignalCurve, electron_readout
from nmr_hbac.exporting.transfers import PopulationMap
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Compress, Drive, Permute, Pulse, Repolarize, Swap, Wait
from nmr_hbac.physics.assembly import spin_system

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

RADICAL = radical({"C": ("13C", "target", "60 MHz"), "H": ("1H", "scratch", "20 MHz")})
BATH, REST = RADICAL.thermal["e"], Wait(50e-3)
# One line only, so that the target's polarization comes with as large a correlation with H.
ONE_LINE = Sequence((REST, line_pulse(RADICAL, "00"), Wait(6e-6), rf_pulse(RADICAL, "13C", "001", "101")), 2)
# Rounds of perfect gates: a cold target, a cold scratch spin, both, a correlation alone, and a compression.
KNOWN = [
    (REST, Swap(("C", "e"))),
    (REST, Swap(("H", "e"))),
    (REST, Swap(("H", "e")), REST, Swap(("C", "e"))),
    (REST, Permute((0, 4, 6, 2, 7, 3, 1, 5))),
    (REST, Swap(("H", "e")), REST, Compress(("C", "H", "e"))),
]


def by_name(result):
    return {entry["name"]: entry for entry in result.experiments}


def curve_values(curve, sequence):
    return curve.values(curve.simulator.mean(lambda engine: curve.signals(engine, sequence)))


@pytest.fixture(scope="module")
def endor(tmp_path_factory):
    return export(folder(tmp_path_factory.mktemp("endor"), RADICAL, ONE_LINE, bridge("13C", "1H")), "awg")


def table_echo(package, name, spins, earlier=()):
    """The mean over eight scans of the demodulated ⟨S₊⟩ across the receiver gate."""
    system, total = spin_system(spins), 0
    channel = system.channels["e"]
    lower, upper = np.nonzero(np.subtract.outer(channel.z, channel.z) * channel.x > 0)
    for scan in range(8):
        steps, gate = played(package, name, scan)
        state = simulate(spins, Sequence(before=(*earlier, *steps)), steady_state=False).state.full()
        length, offset = float(gate["duration_s"]), float(gate["frequency_Hz"]) - channel.frequency
        beats = system.energies[upper] - system.energies[lower] - offset
        window = np.exp(-2j * np.pi * np.outer(length * (np.arange(200) + 0.5) / 200, beats)).mean(axis=0)
        total += state[upper, lower] @ window / cycle_phase(gate, scan)
    return total / 8


def test_the_echo_is_that_of_the_table_with_rf_on_and_off(endor):
    unit, predicted = table_echo(endor.folder, "hbac_echo", RADICAL), by_name(endor)
    for name in ("hbac", "hbac_thermal"):
        assert (table_echo(endor.folder, name, RADICAL) / unit).real == pytest.approx(predicted[name]["echo"], abs=1e-3)


def test_the_target_makes_the_endor_signal(endor):
    """One of four lines gives the target half the bath. RF on less RF off is p/ε, and each is half of the scans."""
    assert abs(endor.reached) == pytest.approx(BATH / 2, rel=0.03)
    assert abs(by_name(endor)["hbac"]["echo"]) == pytest.approx(abs(endor.reached) / BATH / 2, rel=0.03)
    assert endor.readout["method"] == "endor" and endor.to_dict()["readout"]["target_share"] > 0.98
    assert endor.within_limits


@pytest.mark.parametrize("steps", KNOWN)
def test_the_sheets_formula_reads_states_that_it_was_not_made_for(endor, steps):
    sequence = Sequence(steps, 3)
    zero, *values = curve_values(SignalCurve(RADICAL, ONE_LINE, bridge("13C", "1H")), sequence)
    known = simulate(RADICAL, replace(sequence, start="mixed"), steady_state=False).rounds["C"]
    assert [sheet_formula(endor.folder)(value, zero) for value in values] == pytest.approx(known, abs=0.02 * BATH)


def test_the_reset_makes_a_shot_forget_the_one_before(endor):
    """The nuclei never relax, and yet the reference straight after a cooling shot reads zero."""
    cooling, unit = played(endor.folder, "hbac", 1)[0], table_echo(endor.folder, "hbac_echo", RADICAL)
    left = simulate(RADICAL, Sequence(before=(*cooling, Wait(10.0))), steady_state=False).reached
    assert abs(left) > 0.4 * BATH
    assert abs(table_echo(endor.folder, "hbac_thermal", RADICAL, cooling) / unit) < 0.01 * abs(
        by_name(endor)["hbac"]["echo"]
    )
    assert by_name(endor)["hbac_thermal"]["time"] < 3.0
    assert endor.repetition["cooled"] == pytest.approx(1, abs=0.01)


def test_rf_and_microwaves_keep_their_dead_times_and_gate_leads(endor):
    console, gaps = bridge("13C", "1H"), 0
    for path in (endor.folder / "timing").iterdir():
        table = rows(path)
        for number in {n for row in table for n in row["rows"].split()} or {None}:
            now, pulses = 0.0, []
            for row in (row for row in table if number is None or number in row["rows"].split()):
                if row["event"] in ("pulse", "ENDOR pulse"):
                    pulses.append((row["channel"], now, now + float(row["duration_s"])))
                now += float(row["duration_s"]) * (row["event"] in ("pulse", "ENDOR pulse", "wait"))
            for (one, _, end), (other, start, _) in (pair for pair in pairwise(pulses) if pair[0][0] != pair[1][0]):
                gaps += 1
                assert start - end > console.channel(one).dead_time + console.channel(other).gate_lead - 1e-11
    assert gaps > 100


def test_every_test_tells_success_from_no_pulse(endor):
    tests = [entry for entry in endor.experiments if entry["kind"] == "test"]
    assert {"hbac_gate_line00", "hbac_gate_rf001", "hbac_sense_e"} <= {entry["name"] for entry in tests}
    for entry in tests:
        low, high = entry["band"]
        assert entry["contrast"] > 0.9 and low < entry["success"] < high and not low < entry["no_pulse"] < high
    gate = by_name(endor)["hbac_gate_line00"]
    assert (gate["no_pulse"], gate["success"]) == pytest.approx((1, -1), abs=0.03)
    sense = by_name(endor)["hbac_sense_e"]
    assert sense["echo"] > 10 * sense["wrong_sense"]["echo"]


@pytest.mark.parametrize("isotope", ["13C", "1H"])
def test_sweeps_and_nutations_follow_rabis_formula(endor, isotope):
    """In Davies ENDOR, a nucleus that flips takes the inverted echo half of the way back."""
    for kind in ("sweep", "nutation"):
        (entry,) = (entry for entry in endor.experiments if entry["name"].startswith(f"hbac_{kind}_{isotope}"))
        table = rows(endor.folder / "timing" / f"{entry['name']}.csv")
        pulses = [row for row in table if row["event"] == "ENDOR pulse" and row["part"] == "after"]
        field, frequency = (np.array([float(row[key]) for row in pulses]) for key in ("field_Hz", "frequency_Hz"))
        areas = [rows(endor.folder / row["waveform"]) for row in pulses]
        sizes = [np.hypot(*np.array([list(sample.values())[1:] for sample in area], float).T) for area in areas]
        time = np.array([float(row["duration_s"]) * s.mean() / s.max() for row, s in zip(pulses, sizes, strict=True)])
        tilted = np.hypot(field, frequency - np.median(frequency))
        flipped = (field / tilted * np.sin(np.pi * tilted * time)) ** 2
        assert len(pulses) >= 7 and np.ptp(flipped) > 0.8
        alone, inverted, *read = (row["reads"]["echo"] for row in entry["rows"])
        assert alone == pytest.approx(1) and inverted < -0.9
        assert read == pytest.approx(inverted + flipped * (1 - inverted) / 2, abs=0.02)


def test_a_correlation_that_no_rf_can_remove_is_corrected_for(tmp_path):
    """Without RF on H, one line shows the target's polarization plus its correlation with H, which is as large."""
    result = export(folder(tmp_path, RADICAL, ONE_LINE, bridge("13C")), "awg")
    assert result.readout["target_share"] == pytest.approx(0.5, abs=0.03)
    assert result.readout["correction"] == pytest.approx(2, abs=0.1)
    assert any("makes only 51%" in caution for caution in result.cautions)
    values = (by_name(result)[name]["echo"] for name in ("hbac", "hbac_thermal"))
    assert sheet_formula(result.folder)(*values) == pytest.approx(result.reached, rel=1e-3)


def test_a_signal_that_is_mostly_not_the_targets_is_refused(tmp_path):
    """The correlation with H is three times the target's polarization."""
    weak = line_pulse(RADICAL, "01")
    weak = Pulse(weak.duration, {"e": replace(weak.shapes["e"], peak=weak.shapes["e"].peak / 2)}, "half")
    steps = REST, line_pulse(RADICAL, "00"), Wait(1e-6), line_pulse(RADICAL, "11"), Wait(1e-6), weak, Wait(6e-6)
    sequence = Sequence((*steps, rf_pulse(RADICAL, "13C", "001", "101")))
    with pytest.raises(InputError, match=r"C makes only 2\d% .* beside correlations.* RF channel for each nucleus"):
        export(folder(tmp_path, RADICAL, sequence, bridge("13C")), "awg")


def test_a_target_that_no_pulse_reaches_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"No readout was found that sees C.* RF channel"):
        export(folder(tmp_path, RADICAL, Sequence((REST, line_pulse(RADICAL, "00"))), bridge()), "awg")


def test_microwaves_alone_read_the_target_across_a_line():
    """A GRAPE pulse, against states of known polarization. The line is cut at one half-width."""
    broad = MALONYL.with_values({"spins.e.T2star": "100 ns", "spins.e.line_cut": 1})
    curve, bath, rest = SignalCurve(broad, Sequence(), bridge()), broad.thermal["e"], Wait(200e-6)
    values, known = [], []
    for gates in (["Cm"], ["H"], ["H", "Cm"]):
        sequence = Sequence([step for name in gates for step in (rest, Swap((name, "e")))])
        values.append(np.diff(curve_values(curve, sequence))[0])
        known.append(simulate(broad, sequence, steady_state=False, whole_line=False).reached)
    assert abs(values[0]) > 0.6 * known[0] / bath
    assert np.array(values) / values[0] * known[0] == pytest.approx(known, abs=0.03 * bath)


def test_a_microwave_pulse_resets_nuclei_that_the_electron_hardly_relaxes(tmp_path):
    spins = radical({"C": ("13C", "target", {"A": "20 MHz", "B": "3 MHz"})})
    energies, times = spin_system(spins).energies, 2.5e-9 * (np.arange(400) + 0.5)
    forbidden = Pulse(1e-6, {"e": Drive(np.exp(-2j * np.pi * (energies[3] - energies[0]) * times), 2e6)}, "forbidden")
    result = export(folder(tmp_path, spins, Sequence((REST, forbidden), 3), bridge()), "awg")
    assert result.readout["method"] == result.readout["reset"]["method"] == "microwave"
    assert abs(result.reached) > 0.3 * BATH and result.readout["target_share"] > 0.95
    reset = played(result.folder, "hbac_echo")[0][:-4]
    cold, warm = (
        simulate(spins, Sequence(before=(*start, *reset)), steady_state=False).reached
        for start in ([Swap(("C", "e"))], [])
    )
    assert abs(cold - warm) < 0.01 * BATH and abs(warm) < 0.03 * BATH


def test_the_gradient_of_a_population_map():
    random = np.random.default_rng(0)
    bases = np.linalg.qr(random.normal(size=(2, 4, 4)) + 1j * random.normal(size=(2, 4, 4)))[0]
    objective = PopulationMap(
        bases, random.normal(size=(3, 4)), random.normal(size=(2, 4, 2)), random.normal(size=(3, 2))
    )
    final, step = random.normal(size=(2, 2, 4, 4)) + 1j * random.normal(size=(2, 2, 4, 4))
    slope = (objective.score(final + 1e-6 * step)[0] - objective.score(final - 1e-6 * step)[0]) / 2e-6
    assert (objective.score(final)[1].conj() * step).real.sum(axis=(1, 2)) == pytest.approx(slope, rel=1e-6)


def centre(*others, **pump):
    """An NV centre with a 13C, and with its own 14N if that is named. Level 1 of the electron is m = 0."""
    pump = {"method": "optical", "duration": "3 us", "polarization": 0.9, **pump}
    spins = {"C": spin("13C", "target", "inf s")}
    spins |= {name: spin("14N", "scratch", "inf s", quadrupole="-5 MHz") for name in others}
    spins["e"] = spin("e", "reset", "1 s", T2="1 ms", spin=1, zero_field="2872 MHz", levels=[-1, 0], pump=pump)
    couplings = {"e C": {"A": "9 MHz"}} | {f"e {name}": {"A": "-2.2 MHz"} for name in others}
    return molecule(spins, couplings, field="540 mT")


OPTICS = {"contrast": "25 %", "count_rate": "200000 1/s", "window": "250 ns", "settling": "2 us"}
WIRE = {"e": {"max_rf": "25 MHz"}, "13C": {"max_rf": "50 kHz"}, "14N": {"max_rf": "50 kHz"}}
CONFOCAL = Spectrometer.from_dict({"channels": WIRE, "optics": OPTICS})


@pytest.fixture(scope="module")
def optical(tmp_path_factory):
    sequence = Sequence((Repolarize(), line_pulse(centre(), "0", 1e-6), rf_pulse(centre(), "13C", "00", "10")))
    return export(folder(tmp_path_factory.mktemp("nv"), centre(), sequence, CONFOCAL), "awg")


def counts(polarization):
    """Light leaves 5 % dark. The selective pulse makes that 95 % where the target has level 0."""
    dark = 0.05 + 0.9 * (1 + polarization) / 2
    return (1 - 0.25 * dark) / (1 - 0.25 * 0.05)


def test_the_counts_and_the_shots_of_an_nv_centre(optical):
    read = {name: entry.get("counts") for name, entry in by_name(optical).items()}
    assert abs(optical.reached) == pytest.approx(0.9, abs=0.02)
    assert (read["hbac"], read["hbac_thermal"]) == pytest.approx((counts(optical.reached), counts(0)), abs=3e-3)
    formula = sheet_formula(optical.folder)
    assert formula(read["hbac"], read["hbac_thermal"], read["hbac_dark"]) == pytest.approx(optical.reached, abs=0.01)
    contrast = abs(counts(optical.reached) - counts(0))
    assert optical.readout["contrast"] == pytest.approx(contrast, rel=0.03)
    # Four gates of 0.05 photons a shot each add a variance of 1/photons.
    assert optical.readout["shots"] == pytest.approx(4 / 0.05 / (contrast / 10) ** 2, rel=0.08)
    assert optical.readout["target_share"] > 0.97


def test_the_counts_are_those_of_the_table(optical):
    steps = played(optical.folder, "hbac")[0]
    state = simulate(centre(), Sequence(before=steps), steady_state=False).state
    dark = state.diag().real.reshape(-1, 2)[:, 0].sum()
    assert (1 - 0.25 * dark) / (1 - 0.25 * 0.05) == pytest.approx(by_name(optical)["hbac"]["counts"], abs=1e-4)


def test_every_optical_experiment_has_its_lasers_and_gates(optical):
    for entry in optical.experiments:
        table = rows(optical.folder / "timing" / f"{entry['name']}.csv")
        assert [(row["event"], float(row["duration_s"])) for row in table[1:3]] == [("pump", 3e-6), ("wait", 2e-6)]
        gates = [row for row in table if row["event"] == "counter gate"][:2]
        assert [float(row["duration_s"]) for row in gates] == [250e-9] * 2
        assert float(gates[1]["start_s"]) - float(gates[0]["start_s"]) == pytest.approx(2.75e-6)
        assert entry["recovery"] < 1e-3
        if entry["kind"] == "test":
            assert entry["contrast"] > 0.25 * 0.9 / 2 * 0.9
    assert len([entry for entry in optical.experiments if re.match("hbac_(sweep|nutation)_13C", entry["name"])]) == 4


def test_a_spin_1_beside_the_target_is_reset_and_not_read():
    spins = centre("N")
    job = Job(spins, Sequence(), CONFOCAL)
    simulator = Simulator.of(job)
    readout, engine = electron_readout(Realizer(Awg(job)), simulator), simulator.engines[0]
    for level in range(6):
        pure = np.outer(np.eye(6)[level], [0.0, 1.0]).ravel()
        state = job.system.diagonal_state(1 / 12 + job.system.scale * (pure - 1 / 12))
        signal = readout.signal(engine, state, readout.read)
        assert signal.real / signal.imag == pytest.approx(counts(1 if level < 3 else -1), abs=4e-3)
        mixed = job.system.density_matrix(engine.run(as_steps(readout.reset))(state)).diag().real
        assert mixed.reshape(6, 2).sum(axis=1) == pytest.approx(1 / 6, abs=0.01)


def test_light_that_mixes_the_nuclei_weakens_the_readout():
    """The laser before the selective pulse leaves exp(−rate × duration) of the target's polarization."""
    changes = []
    for spins in (centre(), centre(depolarization="100000 1/s")):
        sequence = Sequence((Repolarize(), Swap(("C", "e"))))
        changes.append(np.diff(curve_values(SignalCurve(spins, Sequence(), CONFOCAL), sequence))[0])
    assert changes[1] / changes[0] == pytest.approx(np.exp(-0.3), abs=0.01)


def test_counter_gates_must_fit_into_the_laser_pulse():
    with pytest.raises(InputError, match=r"optics\.window is 250 ns.*Shorten the window"):
        SignalCurve(centre(duration="400 ns"), Sequence(), CONFOCAL)
