"""A package's tests pass on a good console and fail on a bad one. The oracle plays them from the Bruker programs."""

import json
import math
import shutil

import numpy as np
import pytest
from bruker_console import HERTZ, liquid
from console_support import LIQUID, TCE, calibrated, folder, smooth
from oracle import Oracle
from short_test_console import Fault, FaultySample, oracle_data, passes, sheet_tests

from nmr_hbac.exporting.package import export
from nmr_hbac.formats.manifest import MANIFEST, load_manifest
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Crush, Wait

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")


def sheet_text(package):
    return " ".join((package.folder / "setup.txt").read_text("utf-8").split())


def minutes(package):
    return sum(entry["time"] for entry in package.experiments if entry["kind"] == "test") / 60


class Bench:
    """An exported package, and its tests as the sheet states them."""

    def __init__(self, path, console, hertz=HERTZ):
        self.package, self.hertz = export(path, "bruker", spectrometer=console), hertz
        self.molecule, self.tables = load_molecule(path / "molecule.toml"), sheet_tests(self.package.folder)

    def readings(self, name, fault=None, changes=None, start="thermal"):
        molecule = self.molecule.with_values(changes or {})
        sample = FaultySample(self.package.folder, name, molecule, fault or Fault(), self.hertz)
        return sample.readings(sample.oracle.start(start))

    def failing(self, *arguments, among="hbac", **options):
        tables = {name: table for name, table in self.tables.items() if name.startswith(among)}
        return [n for n, table in tables.items() if not passes(table, self.readings(n, *arguments, **options))]

    def check_predictions(self, names):
        for name in names:
            readings = self.readings(name)
            for (row, spin), (predicted, _, _) in self.tables[name].items():
                assert readings[row - 1][spin] == pytest.approx(predicted, abs=0.006), (name, row, spin)


@pytest.fixture(scope="module")
def bench(small_design_folder, tmp_path_factory):
    """A designed transfer in chloroform."""
    path = shutil.copytree(small_design_folder, tmp_path_factory.mktemp("tests") / "run")
    return Bench(path, calibrated({isotope: {"max_rf": "10 kHz", "b1_spread": "5 %"} for isotope in HERTZ}))


def test_the_experiments_and_their_kinds(bench):
    kinds = {entry["name"]: entry["kind"] for entry in bench.package.experiments}
    assert [kinds.pop(name) for name in ("hbac_thermal", "hbac", "hbac_buildup")] == ["reference", *["cooling"] * 2]
    assert set(kinds.values()) == {"test"} and list(kinds) == list(bench.tables)
    each = {f"hbac_{what}_{isotope}" for what in ("sense", "calibration", "power", "offset") for isotope in HERTZ}
    assert each | {"hbac_transfer", "hbac_overhauser"} < set(kinds)


def test_each_test_reads_as_predicted_and_tells_success_from_no_pulse(bench):
    bench.check_predictions(bench.tables)
    for name, table in bench.tables.items():
        assert not passes(table, [dict.fromkeys(bench.molecule.spins, 1.0)] * 9), name


@pytest.mark.parametrize("sign", [1, -1])
def test_a_console_within_its_spreads_passes_whatever_ran_before(bench, sign):
    fault = Fault(b1={"13C": 1 + sign * 0.04, "1H": 1 - sign * 0.03})
    changes = {
        f"spins.{name}.T1": spin.T1 * (1 + 0.05 * sign * (-1) ** place)
        for place, (name, spin) in enumerate(bench.molecule.spins.items())
    }
    assert bench.failing(fault, changes, start="mixed" if sign > 0 else "thermal") == []


def test_silent_shapes_fail_every_test_that_plays_one(bench):
    hard = {"hbac_transfer", "hbac_overhauser"}
    assert set(bench.failing(Fault(shapes=dict.fromkeys(HERTZ, 0)))) == set(bench.tables) - hard


@pytest.mark.parametrize("isotope", HERTZ)
def test_a_wrong_sense_exchanges_the_rows_of_its_own_test(bench, isotope):
    name, fault, (spin,) = f"hbac_sense_{isotope}", Fault(sense={isotope: -1}), bench.molecule.with_isotope(isotope)
    assert bench.failing(fault, among=("hbac_sense", "hbac_calibration")) == [name]
    _, exported, other = (row[spin] for row in bench.readings(name, fault))
    assert exported > 0.95 and other < -0.6


@pytest.mark.parametrize("isotope", HERTZ)
def test_the_calibration_finds_an_amplifier_that_is_not_linear(bench, isotope):
    name, (spin,) = f"hbac_calibration_{isotope}", bench.molecule.with_isotope(isotope)
    first = ("hbac_sense", "hbac_calibration", "hbac_transfer")
    assert bench.failing(Fault(shapes={isotope: 0.88}), among=first) == [name]
    below = bench.tables[name][5, spin][0] - bench.readings(name, Fault(shapes={isotope: 1.03}))[4][spin]
    assert "Each 0.1 by which the 450° row reads below its prediction means a field 1.3 %" in sheet_text(bench.package)
    assert below / 0.1 * 1.3 == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("scan", ["power", "offset"])
@pytest.mark.parametrize("isotope", HERTZ)
def test_a_scan_fails_and_its_row_names_the_correction(bench, scan, isotope):
    name = f"hbac_{scan}_{isotope}"
    rows = next(entry["rows"] for entry in bench.package.experiments if entry["name"] == name)
    correction = float(rows[4]["label"].split()[1].rstrip("%"))
    fault = Fault(shapes={isotope: 100 / correction}) if scan == "power" else Fault(carrier={isotope: -correction})
    readings = bench.readings(name, fault)
    assert not passes(bench.tables[name], readings)
    assert readings[4] == pytest.approx(rows[3]["reads"], rel=0.01)


def test_the_controls_find_a_wrong_coupling_an_unlisted_noe_and_a_silent_channel(bench):
    controls, (coupling,) = ("hbac_transfer", "hbac_overhauser"), bench.molecule.couplings
    assert "hbac_transfer" in bench.failing(changes={"couplings.1.J": 0.6 * coupling.J}, among=controls)
    assert "hbac_overhauser" in bench.failing(changes={"couplings.1.noe": (coupling.noe or 0) + 0.5}, among=controls)
    assert bench.failing(Fault(b1={"1H": 0}), among=controls) == list(controls)


def test_the_cost_of_a_carrier_error_is_the_oracles(bench):
    molecule = bench.molecule
    sequence = load_sequence(bench.package.folder.parent, molecule)
    carriers = sequence.carriers(molecule)

    def reached(isotope, error):
        return Oracle(oracle_data(molecule), carriers | {isotope: carriers[isotope] + error}).run(sequence)[-1, 0]

    for isotope, cost in bench.package.carrier_cost.items():
        assert cost == pytest.approx(1 - min(reached(isotope, e) for e in (-5, 5)) / reached(isotope, 0), abs=1e-5)
        assert f"{cost:.1%} on {isotope}" in sheet_text(bench.package).split("5 Hz off")[1]
    assert set(bench.package.carrier_cost) == set(HERTZ)


def test_the_manifest_holds_what_the_programs_play(bench):
    """Its steps, on the oracle, give what the written programs give."""
    data, plans = oracle_data(bench.molecule), load_manifest(bench.package.folder / MANIFEST)
    assert [plan.name for plan in plans] == [entry["name"] for entry in bench.package.experiments]
    for plan in (plan for plan in plans if plan.kind == "test"):
        assert plan.reference == (plan.name, 0) and plan.scans == 1
        finals = np.array([Oracle(data, plan.carriers).run(row.sequence)[-1] for row in plan.rows])
        for (row, spin), (predicted, *band) in bench.tables[plan.name].items():
            column = finals[:, list(bench.molecule.spins).index(spin)]
            assert column[row - 1] / column[0] == pytest.approx(predicted, abs=0.01), plan.name
            assert list(plan.rows[row - 1].band[spin]) == band


def test_three_nuclei_and_many_gates_take_half_an_hour_with_a_t1_of_40_s(tmp_path):
    spins = {"N": ("15N", "target", 40.0, {"T2": 2.0}), "C": ("13C", "scratch", 30.0, {"T2": 1.0})}
    molecule, _ = liquid(spins | {"H": ("1H", "reset", 20.0, {"T2": 1.0})}, {"N C": -14.0, "C H": 190.0})
    gates = (smooth(f"g{n}", 4e-3, molecule.isotopes, 1000, slices=10, seed=n) for n in range(8))
    sequence = Sequence(tuple(step for gate in gates for step in (Wait(20.0), gate, Crush())), 2)
    channels = calibrated().to_dict()["channels"]
    console = Spectrometer.from_dict({"channels": channels | {"15N": channels["13C"]}})
    bench = Bench(folder(tmp_path, molecule, sequence), console, HERTZ | {"15N": HERTZ["13C"]})
    assert len(bench.tables) > 20
    assert minutes(bench.package) + bench.package.experiments[0]["time"] / 60 < 30
    bench.check_predictions(["hbac_sense_15N", "hbac_calibration_15N", "hbac_offset_15N", "hbac_no_compression"])


def test_without_gradients_a_test_has_two_scans_and_forgets_what_ran_before(tmp_path):
    molecule, _ = liquid({"C": ("13C", "target", 40.0, {"T2": 0.3}), "H": ("1H", "reset", 4.0)}, {"C H": 150.0})
    sequence = Sequence((Wait(4.0), smooth("mix", 4e-3, ["13C", "1H"], 1000, slices=10)), 2)
    bench = Bench(folder(tmp_path, molecule, sequence), calibrated(gradients=False))
    assert {entry["scans"] for entry in bench.package.experiments} == {2} and minutes(bench.package) < 30
    bench.check_predictions(["hbac_transfer", "hbac_gate_mix"])
    rested, emptied = (bench.readings("hbac_transfer", Fault(b1={"13C": 0.9}), start=s) for s in ("thermal", "mixed"))
    assert rested[1] == pytest.approx(emptied[1], rel=0.01)
    assert "No pulse would pass too" in sheet_text(bench.package).split("hbac_overhauser: ")[1]


def test_a_scan_leaves_out_the_rows_that_would_pass_a_limit(tmp_path):
    package = export(folder(tmp_path, spectrometer=calibrated({"13C": {"max_rf": "2 kHz"}})), "bruker")
    labels = {entry["name"]: [row["label"] for row in entry.get("rows", ())] for entry in package.experiments}
    fields = [1500 * float(label.split()[1][:-1]) / 100 for label in labels["hbac_power_13C"][1:]]
    assert len(labels["hbac_power_1H"]) == 6 and 1500 < max(fields) <= 2000


def test_the_sheet_names_strong_coupling_and_the_pauses_of_a_duty_cycle(tmp_path):
    close = TCE.with_values({"spins.C2.shift": f"{TCE.shift('C1') - 300} Hz"})
    package = export(folder(tmp_path, close, LIQUID, calibrated({"1H": {"max_duty_cycle": "2 %"}})), "bruker")
    coupling = next(c.J for c in close.couplings if set(c.spins) == {"C1", "C2"})
    share = math.sin(math.atan(coupling / 300)) ** 2 / 2
    assert f"C1 and C2 are strongly coupled: each multiplet holds about {share:.0%}" in sheet_text(package)
    assert "are pauses that the probe's limits ask for" in sheet_text(package)


PAIR, PAIR_DATA = liquid({"C": ("13C", "target", 10.0, {"T2": 0.3}), "H": ("1H", "reset", 2.0)}, {"C H": 150.0})
SLOW = Sequence((Wait(1.0), smooth("mix", 1e-3, ["13C", "1H"], 300, slices=10), Crush()), 20)


@pytest.mark.parametrize(
    ("given", "listed"),
    [(None, [0, 1, 2, 3, 6, 11, 20]), ("25, 0,2-4 3", [0, 2, 3, 4, 25]), ("all", list(range(21)))],
)
def test_the_build_up_takes_a_list_of_rounds(cli, tmp_path, given, listed):
    options = ["--rounds", given, "--test-scans=4", "--scans=6"] if given else []
    result = cli("export", folder(tmp_path, PAIR, SLOW, calibrated()), "--format=bruker", "--json", *options).json
    assert (tmp_path / "bruker/vc/hbac_buildup").read_text().split() == list(map(str, listed))
    scans = {entry["kind"]: entry["scans"] for entry in result["experiments"]}
    assert scans == ({"reference": 6, "test": 4, "cooling": 6} if given else {"reference": 2, "test": 1, "cooling": 2})
    plan = json.loads((tmp_path / "bruker" / MANIFEST).read_text())["experiments"][-1]
    assert [row["round"] or 0 for row in plan["rows"]] == listed
    gains = Oracle(PAIR_DATA).run(Sequence(SLOW.round, 25))[:, 0] / PAIR.thermal["C"]
    expected = [gains[count - 1] if count else 1 for count in listed]
    assert [row["predicted"]["C"] for row in plan["rows"]] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("rounds", ["", "0", "4-2", "1.5", "-1", "1-300", "two", "1-999999999"])
def test_a_bad_list_of_rounds_is_named(cli, tmp_path, rounds):
    run = cli("export", folder(tmp_path), "--format=bruker", f"--rounds={rounds}")
    assert run.status == 2 and "--rounds" in run.err


def test_the_overhauser_control_tells_success_from_no_pulse_where_half_a_transfer_would_read_one(tmp_path):
    spins = {"C": ("13C", "target", 3.0, {"T2": 1.0}), "H": ("1H", "reset", 3.0, {"T2": 0.005})}
    bench = Bench(folder(tmp_path, liquid(spins, {"C H": 150.0})[0], Sequence((Wait(1.0),))), calibrated())
    assert bench.tables["hbac_transfer"][2, "C"][0] == pytest.approx(2, abs=0.1)
    assert not passes(bench.tables["hbac_overhauser"], [{"C": 1.0}] * 3)
    bench.check_predictions(["hbac_overhauser"])
