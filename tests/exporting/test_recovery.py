"""The thermal reference and repeated scans, against the Bloch equation and the written programs."""

import math

import pytest
from bruker_console import Sample, liquid, sheet
from console_support import LIQUID, TCE, calibrated, folder, rows

from nmr_hbac.errors import HbacWarning
from nmr_hbac.exporting.package import export
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Rotate, Wait

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")


def pair(t1, coupling=150.0):
    spins = {"C": ("13C", "target", t1, {"T2": 0.3}), "H": ("1H", "reset", 2.0, {"T2": 1.0})}
    return liquid(spins, {"C H": coupling})


def entry(result, name):
    return next(entry for entry in result.experiments if entry["name"] == name)


@pytest.mark.parametrize("recovery", [0.5, 10.0, 1000.0])
def test_the_reference_is_relaxed_whatever_the_recovery(tmp_path, recovery):
    molecule, data = pair(40.0)
    path = folder(tmp_path, molecule, 'protocol = "inept"\nwait = "3 s"', calibrated())
    result = export(path, "bruker", recovery=recovery, decouple=False)
    reference, cooled = (Sample(result.folder, name, molecule, data).signal()[0] for name in ("hbac_thermal", "hbac"))
    assert abs(reference) / molecule.thermal["C"] > 0.99
    assert sheet(result.folder, "hbac")["d1"] == recovery
    assert sheet(result.folder, "hbac_thermal")["d1"] == max(recovery, 200)
    assert entry(result, "hbac")["reads"][0]["C"] == pytest.approx((cooled / reference).real, rel=5e-4)


def test_other_formats_write_the_references_own_recovery(cli, tmp_path):
    path = folder(tmp_path, TCE, Sequence((Wait(1.0),)), calibrated())
    assert "wait 215 s, so that they relax" in cli("export", path, "--format=varian", "--recovery=10s").out
    assert "\nd1 = 215\n" in (path / "varian/maclib/hbac_thermal").read_text()
    assert "\nd1 = 10\n" in (path / "varian/maclib/hbac").read_text()
    package = export(path, "awg", recovery=10.0).folder
    waits = [float(rows(package / f"timing/{name}.csv")[0]["duration_s"]) for name in ("hbac_thermal", "hbac")]
    assert waits == [215, 10]


def test_the_rows_of_a_build_up_read_what_the_program_gives(tmp_path):
    molecule, data = pair(40.0)
    sequence = Sequence((Wait(4.0), Rotate("13C", math.radians(20)), Crush()), 3)
    with pytest.warns(HbacWarning, match="rows of the build-up differ"):
        result = export(folder(tmp_path, molecule, sequence, calibrated()), "bruker", recovery=5.0, decouple=False)
    reference, _ = Sample(result.folder, "hbac_thermal", molecule, data).signal()
    sample, state = Sample(result.folder, "hbac_buildup", molecule, data), None
    for row, reading in enumerate(entry(result, "hbac_buildup")["reads"], 1):
        signal, state = sample.signal(row, state)
        assert reading["C"] == pytest.approx((signal / reference).real, abs=5e-4)
    assert row == 4


def test_scans_are_followed_until_they_settle(tmp_path):
    """Each scan hands the target 3 % of a slow proton's polarization, which takes a hundred scans to run down."""
    spins = {"C": ("13C", "target", 500.0, {"T2": 0.3}), "H": ("1H", "reset", 400.0, {"T2": 1.0})}
    molecule, data = liquid(spins, {"C H": 150.0})
    steps = []
    for isotope, angle in (("1H", math.radians(10)), ("13C", math.pi / 2)):
        steps += [Rotate(isotope, angle), Wait(1 / 300), Rotate(isotope, angle, math.pi / 2), Crush(), Wait(0.01)]
    path = folder(tmp_path, molecule, Sequence(tuple(steps)), calibrated())
    result = export(path, "bruker", recovery=1.0, decouple=False)
    sample, signals = Sample(result.folder, "hbac", molecule, data), []
    for dummies in (0, 8, 400):
        sample.values |= {"ds": dummies, "ns": 1}
        signals.append(sample.signal()[0])
    first, ninth, last = signals
    assert (ninth / first).real > 0.7
    assert result.repetition["cooled"] == pytest.approx((last / first).real, rel=1e-3)
    assert result.repetition["cooled"] < 0.2


def test_a_target_that_never_relaxes_is_referred_to_one_scan(tmp_path):
    molecule, data = pair(math.inf)
    with pytest.warns(HbacWarning, match="no recovery relaxes the sample"):
        result = export(folder(tmp_path, molecule, 'protocol = "inept"\nwait = "3 s"', calibrated()), "bruker")
    values = sheet(result.folder, "hbac_thermal")
    assert (values["ns"], values["ds"]) == ("1", "0")
    signal, _ = Sample(result.folder, "hbac_thermal", molecule, data).signal()
    assert abs(signal) == pytest.approx(molecule.thermal["C"], rel=1e-3)
    assert result.repetition["thermal"] == pytest.approx(0, abs=1e-3)
    assert "is one single scan" in " ".join((result.folder / "setup.txt").read_text("utf-8").split())


def test_a_sample_that_never_relaxes_at_all_still_exports(tmp_path):
    frozen = TCE.with_values({f"spins.{name}.T1": math.inf for name in TCE.spins})
    result = export(folder(tmp_path, frozen, LIQUID, calibrated()), "bruker")
    assert entry(result, "hbac_thermal")["scans"] == 1
    assert result.repetition["cooled"] == pytest.approx(0, abs=1e-3)
