"""Raw build-ups and returned packages, reduced to gains."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from faulty_console import Console, Fault
from raw_folders import Line, multiplet, write_folder

import nmr_hbac as hbac
from nmr_hbac.formats.manifest import MANIFEST, load_manifest

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

INPUTS = Path(__file__).parents[1] / "inputs"
DESIGN = INPUTS / "trichloroethylene-design"
MOLECULE = hbac.load_molecule(DESIGN)
GAINS = np.array([3.0, 4.0, 4.5, 5.0])


def measured(result, spin="C1"):
    return {point["round"]: point["measured"] for point in result.to_dict()["points"] if point["spin"] == spin}


def write(folder, gains=1.0, *, shifts=(124.1, 117.5), line_width=1.5, others=(), **options):
    """Two doublets. The second has the root of the first's gain."""
    sizes = gains, np.sqrt(np.abs(gains))
    lines = [line for pair in zip(shifts, sizes, strict=True) for line in multiplet(*pair, [103], line_width, 125.76)]
    options = {"nucleus": "13C", "carrier": 120.8, "noise": 0.01, "seed": len(folder.name)} | options
    return write_folder(folder, [*lines, *others], **options)


def fit(tmp_path, data=None, thermal=None, gains=GAINS, molecule=MOLECULE):
    folders = write(tmp_path / "1", gains, **data or {}), write(tmp_path / "22", **thermal or {})
    return hbac.fit(molecule, DESIGN, folders[0], thermal=folders[1])


@pytest.mark.parametrize("decoupled", [True, False])
@pytest.mark.parametrize("name", ["trichloroethylene", "dichloroacetate"])
def test_the_oracles_gains_come_out_within_two_percent(name, decoupled, tmp_path):
    design = INPUTS / f"{name}-design"
    molecule = hbac.load_molecule(design)
    console = Console(molecule, noise=0.0, fid_noise=0.01, decoupled=decoupled)
    data, thermal, gains = console.build_up(tmp_path, hbac.load_sequence(design, molecule), [2, 3, 5, 9])
    result = hbac.fit(molecule, design, data, thermal=thermal)
    for spin in molecule.with_isotope("13C"):
        assert measured(result, spin) == pytest.approx(dict(zip([2, 3, 5, 9], gains[spin], strict=True)), rel=0.02)


@pytest.mark.parametrize(
    ("data", "thermal"),
    [
        ({"scans": 2, "phase": 200, "nc": -3}, {"scans": 32, "phase": 75, "nc": 2}),
        ({"gain": 16, "floats": True}, {"gain": 203, "scale": 1e6, "big_endian": True}),
        ({"line_width": 2.2}, {"line_width": 1.2}),
        ({"shifts": (124.3, 117.7)}, {}),
        ({"shifts": (124.9, 118.3)}, {}),
        (
            {"carrier": 123.2, "shifts": (126.5, 119.9), "reference": 125.76 * (1 + 2.4e-6), "megahertz": 125.76},
            {"megahertz": 125.76},
        ),
        ({"points": 512}, {"points": 8192}),
        ({"line_width": 25.0, "noise": 0.003}, {"line_width": 25.0, "noise": 0.003}),
        ({"others": [Line(110.0, np.full(4, 100.0))], "phase": 60}, {"others": [Line(110.0, 100.0)]}),
        ({"carrier": 118.0, "width": 6000.0, "points": 8192, "first_order": 30}, {"group_delay": 76.0}),
        ({"others": [Line(128.0, np.full(4, 30.0))]}, {"others": [Line(128.0, 30.0), Line(122.9, 0.5)]}),
    ],
)
def test_other_settings_and_other_lines_leave_the_gains_alone(data, thermal, tmp_path):
    result = fit(tmp_path, data, thermal)
    assert measured(result) == pytest.approx(dict(enumerate(GAINS, 1)), rel=0.015)
    assert measured(result, "C2") == pytest.approx(dict(enumerate(GAINS**0.5, 1)), rel=0.015)


def test_the_gains_do_not_depend_on_the_model(tmp_path):
    other = MOLECULE.with_values({"spins.H.T1": 30.0, "spins.C2.T2": 0.01})
    assert measured(fit(tmp_path, molecule=other)) == measured(fit(tmp_path))


def test_an_inverted_signal_stays_negative_at_the_references_phase(tmp_path):
    result = fit(tmp_path, {"phase": 30}, {"phase": 30}, gains=-GAINS)
    assert measured(result)[4] == pytest.approx(-5, rel=0.015)
    assert any("inverted" in warning for warning in result.warnings)


def test_dispersive_antiphase_lines_add_nothing(tmp_path):
    pair = [Line(124.1 + side * 51.5 / 125.76, 2j * side * np.array([0, 1, 1]), 1.5) for side in (-1, 1)]
    data = write(tmp_path, np.array([1, 0.5, 3]), others=pair, lists={"vclist": [0, 4, 8]}, phase=100, noise=0.002)
    assert measured(hbac.fit(MOLECULE, DESIGN, data)) == pytest.approx({4: 0.5, 8: 3}, abs=0.05)


def test_a_peak_beside_the_lines_gets_a_warning(tmp_path):
    result = fit(tmp_path, {"others": [Line(124.75, np.full(4, 10.0))]}, {"others": [Line(124.75, 10.0)]})
    assert any("another peak lies 30 Hz from the lines of C1" in warning for warning in result.warnings)


def test_a_hasty_reference_is_named(tmp_path):
    result = fit(tmp_path, thermal={"scans": 8, "parameters": {"D 1": 10.0}})
    assert any("regains 23% of its signal" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("data", "thermal", "cause"),
    [
        ({}, {"nucleus": "1H", "carrier": 120.8}, "same nucleus"),
        ({"megahertz": 150.9}, {"megahertz": 150.9}, "Correct `field`"),
        ({}, {"shifts": (130.0, 117.5)}, "correct its shift"),
        ({}, {"gains": GAINS}, "no thermal reference"),
        ({"parameters": {"NS": None}}, {}, "has no NS"),
        ({"width": 600.0}, {}, "edge of its spectrum"),
        ({"lists": {"vclist": [1, 2]}}, {}, "one for each of the 4 rows"),
        ({"program": "t1ir", "lists": {"vdlist": [1, 2, 3, 4]}}, {}, "Use `measure`"),
    ],
)
def test_the_wrong_folders_are_refused(data, thermal, cause, tmp_path):
    with pytest.raises(hbac.InputError, match=cause):
        fit(tmp_path, data, thermal)


def test_a_build_up_without_any_reference_is_refused(cli, tmp_path):
    run = cli("fit", DESIGN, DESIGN, write(tmp_path, GAINS))
    assert run.status == 2
    assert "--thermal" in run.err


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    design = shutil.copytree(DESIGN, tmp_path_factory.mktemp("exported") / "run")
    hbac.export(design, "bruker")
    return design


def returned(exported, folder, fault=None, only="hbac"):
    shutil.copy(exported / "bruker" / MANIFEST, folder)
    plans = [plan for plan in load_manifest(folder / MANIFEST) if plan.name.startswith(only)]
    return Console(MOLECULE, fault, noise=0.002).package(folder, plans)


def test_a_whole_package_reads_as_predicted(exported, tmp_path):
    result = hbac.fit(MOLECULE, exported, returned(exported, tmp_path))
    assert {outcome.verdict for outcome in result.recorded.outcomes} == {"pass"}
    assert not result.warnings
    assert result.recorded.displacements == pytest.approx(dict.fromkeys(MOLECULE.spins, 0), abs=0.1)
    assert measured(result)[11] == pytest.approx(hbac.simulate(MOLECULE, exported).gain, rel=0.015)


def test_the_tests_alone_show_a_wrong_phase_sense(exported, tmp_path, cli):
    folder = returned(exported, tmp_path, Fault("phase_sense.1H", -1), only="hbac_sense")
    found = cli("fit", exported, exported, folder, "--diagnose", "--json").json
    assert {test["experiment"] for test in found["tests"] if test["verdict"] == "fail"} == {"hbac_sense_1H"}
    assert (found["causes"][0]["key"], found["causes"][0]["inseparable"]) == ("phase_sense.1H", False)


def test_the_dispersive_lines_of_a_failed_cooling_do_not_pass_for_a_phase(tmp_path):
    console, sequence = Console(MOLECULE, Fault("phase_sense.13C", -1), 1, 0.002), hbac.load_sequence(DESIGN, MOLECULE)
    data, thermal, gains = console.build_up(tmp_path, sequence, [2, 6])
    found = measured(hbac.fit(MOLECULE, DESIGN, data, thermal=thermal))
    assert list(found.values()) == pytest.approx(gains["C1"], abs=0.08)


def test_an_amplifier_that_is_weak_only_at_the_shapes_power_is_found(exported, tmp_path):
    folder = returned(exported, tmp_path, Fault("shapes.13C", 0.8), only=("hbac_calibration_13C", "hbac_transfer"))
    found = hbac.fit(MOLECULE, exported, folder, diagnose=True).diagnosis
    assert found.is_settled
    assert (found.causes[0].key, found.causes[0].value) == ("b1.13C", pytest.approx(0.8, abs=0.005))


def test_a_value_that_differs_from_the_sheet_is_named(exported, tmp_path):
    acqus = next(returned(exported, tmp_path, only=("hbac_thermal", "hbac_buildup")).glob("102/acqus"))
    acqus.write_text(acqus.read_text().replace("##$DS= 0", "##$DS= 4"))
    (difference,) = hbac.fit(MOLECULE, exported, tmp_path).to_dict()["sheet"]
    assert difference == {"folder": "102", "experiment": "hbac_buildup", "parameter": "DS", "planned": 0, "found": 4}
