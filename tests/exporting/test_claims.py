"""A package calls safe only what was counted, and names each option that it could not honour."""

import warnings

import pytest
from console_support import ESR, MALONYL, TCE, calibrated, folder
from support import molecule, spin

from nmr_hbac.errors import HbacWarning
from nmr_hbac.exporting.package import export
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Repolarize, Wait

IDLE = Sequence((Wait(1.0),))
PUMP = {"method": "cross-polarization", "duration": "2 ms"}
CARBONS = molecule({"A": spin("13C", "target"), "B": spin("13C", "reset")}, {"A B": "50 Hz"})
SOLID = molecule({"A": spin("13C", "target"), "B": spin("13C", "reset", pump=PUMP)}, {"A B": "50 Hz"})


def exported(path, format, **options):
    """The result, its warnings, and its sheet on one line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HbacWarning)
        result = export(path, format, **options)
    sheet = " ".join((result.folder / "setup.txt").read_text(encoding="utf-8").split())
    return result, [str(warning.message) for warning in caught], sheet


@pytest.mark.parametrize("format", ["bruker", "varian", "awg"])
def test_what_was_all_counted_is_within_the_limits(tmp_path, format):
    result, warned, sheet = exported(folder(tmp_path, TCE, IDLE, calibrated()), format)
    assert result.within_limits and "within the limits" in repr(result)
    assert "with its decoupling, is within the limits" in sheet
    assert not warned


def test_decoupling_that_is_not_played_is_not_claimed(tmp_path):
    _, warned, sheet = exported(folder(tmp_path, TCE, IDLE, calibrated()), "bruker", decouple=False)
    assert "Every experiment below is within the limits" in sheet
    assert not warned


@pytest.mark.parametrize(
    ("format", "spins", "sequence", "changes", "options", "said"),
    [
        ("awg", SOLID, Sequence((Repolarize(),)), {}, {}, "contacts, pulses or light are not written, and not counted"),
        ("awg", SOLID, Sequence((Repolarize(),)), {}, {"decouple": True}, "decoupling is not written and not counted"),
        ("bruker", CARBONS, IDLE, {"1H": {"decoupling_rf": "80 kHz"}}, {}, "decoupling is not written and not counted"),
        ("bruker", TCE, IDLE, {"1H": {"max_energy": None}}, {}, "INCOMPLETE"),
        ("varian", TCE, IDLE, {"13C": {"p90_power": None}}, {}, "on 13C was held against: max_rf"),
        ("simpson", TCE, IDLE, {}, {}, "say nothing about what a probe can take"),
    ],
)
def test_nothing_uncounted_is_called_safe(tmp_path, format, spins, sequence, changes, options, said):
    result, _, sheet = exported(folder(tmp_path, spins, sequence, calibrated(changes)), format, **options)
    assert said in sheet
    assert not result.within_limits
    assert "within the limits" not in sheet + repr(result)


def test_a_limit_on_power_is_not_listed_without_a_calibration(tmp_path):
    _, _, sheet = exported(folder(tmp_path, TCE, IDLE, calibrated({"13C": {"p90_power": None}})), "bruker")
    carbon, proton = (sheet.split(f"on {isotope} was held against:")[1].split(".")[0] for isotope in ("13C", "1H"))
    assert "max_power" in proton and "energy" in proton
    assert "max_power" not in carbon and "energy" not in carbon


@pytest.mark.parametrize(
    ("format", "spins", "options"),
    [
        ("bruker", TCE, {"sample_rate": 1e6, "multiple": 16, "scans": 3}),
        ("varian", CARBONS, {"sample_rate": 1e6, "multiple": 4, "decouple": True}),
        ("simpson", TCE, {"recovery": 300.0, "scans": 16, "dummy_scans": 0, "acquisition": 0.1, "decouple": True}),
        ("awg", TCE, {"decouple": True}),
        ("xepr", MALONYL, {"sample_rate": 1e9, "multiple": 32, "decouple": True}),
    ],
)
def test_an_option_that_is_not_honoured_is_named(tmp_path, format, spins, options):
    path = folder(tmp_path, spins, ESR if spins.has_electron else IDLE, calibrated())
    result, warned, sheet = exported(path, format, **options)
    for option in options:
        (line,) = (line for line in warned if line.startswith(f"--{option.replace('_', '-')} "))
        assert line in sheet and line in result.cautions


def test_the_command_warns_of_given_options_only(cli, tmp_path):
    path = folder(tmp_path, CARBONS, IDLE, calibrated())
    assert cli("export", path, "--format=bruker", "--scans=16").err == ""
    run = cli("export", path, "--format=bruker", "--force", "--decouple", "--multiple=16", "--json")
    assert "--decouple has no effect" in run.err and "--multiple has no effect" in run.err
    assert run.json["within_limits"] is False
