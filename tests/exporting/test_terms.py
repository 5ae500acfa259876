"""A molecule with a user's own terms, and a step of a kind that the export has never seen."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
import qutip
from console_support import ESR, MALONYL, SWAP, calibrated, folder
from support import molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import InputError
from nmr_hbac.exporting.consoles.bruker import Bruker
from nmr_hbac.exporting.job import Job
from nmr_hbac.exporting.package import export
from nmr_hbac.exporting.realize import check_playable
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Crush, Step, Wait

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

SEQUENCE = Sequence((Wait(1.0), SWAP, Crush()), 2)
CARBON_Z = qutip.tensor(qutip.sigmaz() / 2, qutip.qeye(2))
PROTON_Y, PROTON_Z, PROTON_UP = (qutip.tensor(qutip.qeye(2), qutip.jmat(0.5, axis)) for axis in "yz+")


def pair(coupling=150.0, shift=0.0):
    spins = {"C": spin("13C", "target", "10 s", shift=f"{shift} Hz"), "H": spin("1H", "reset", "1 s")}
    return molecule(spins, {"C H": f"{coupling} Hz"})


def test_terms_are_exported_as_the_same_constants_of_the_molecule_are(tmp_path):
    """Also in the sense tests, which move the carrier, and in the carrier's distance from the line."""
    own = pair(100.0).with_terms(2 * math.pi * (50 * CARBON_Z * PROTON_Z - 300 * CARBON_Z))
    carbon = replace(SWAP.shapes["13C"], carrier=own.as_shift("13C", 0.0))
    sequence = SEQUENCE.replacing({SWAP: replace(SWAP, shapes={**SWAP.shapes, "13C": carbon})})
    found, expected = (
        export(folder(tmp_path / name, spins, sequence, calibrated()), "bruker")
        for name, spins in (("terms", own), ("plain", pair(150.0, 300.0)))
    )
    for one, other in zip(found.experiments, expected.experiments, strict=True):
        assert one["purpose"] == other["purpose"]
        assert one["times_thermal"] == pytest.approx(other["times_thermal"], abs=1e-6)
    assert (found.folder / "setup.csv").read_text() == (expected.folder / "setup.csv").read_text()
    sheet = " ".join((found.folder / "setup.txt").read_text("utf-8").split())
    assert "Carrier of 13C: -300.00 Hz from the centre of the lines of C" in sheet
    assert "the console does not play them" in sheet
    assert found.cautions[1:] == expected.cautions


def test_a_complex_term_and_a_jump_reach_the_predictions(tmp_path):
    spins = {"A": spin("13C", "target", "10 s"), "B": spin("13C", "scratch", "9 s", shift="200 Hz")}
    plain = molecule(spins | {"H": spin("1H", "reset", "1 s")}, {"A B": "20 Hz", "B H": "150 Hz"})
    flip = 2j * math.pi * 80 * qutip.tensor(qutip.sigmap(), qutip.sigmam(), qutip.qeye(2))
    own = plain.with_terms(flip + flip.dag(), [10j * qutip.tensor(qutip.qeye(2), CARBON_Z)])
    result, thermal = export(folder(tmp_path, own, SEQUENCE), "awg"), plain.thermal["A"]
    assert result.reached == pytest.approx(simulate(own, SEQUENCE).reached, abs=5e-4 * thermal)
    assert abs(result.reached - simulate(plain, SEQUENCE).reached) > 0.02 * thermal


def test_relaxation_by_jumps_sets_the_recovery_as_a_t1_does(tmp_path):
    plain, up = pair().with_values({"spins.C.T1": "5 s"}), qutip.tensor(qutip.sigmap(), qutip.qeye(2))
    rates = (1 + np.array([1, -1]) * plain.thermal["C"]) / 20
    own = pair().with_terms(collapse_operators=[math.sqrt(rates[0]) * up, 1j * math.sqrt(rates[1]) * up.dag()])
    found, expected = (
        export(folder(tmp_path / name, spins, Sequence((Wait(1.0),))), "bruker")
        for name, spins in (("terms", own), ("plain", plain))
    )
    assert found.repetition["recovery"] == expected.repetition["recovery"] == 25
    sheets = [(result.folder / "setup.txt").read_text("utf-8") for result in (found, expected)]
    ratios = {re.search(r"give \S+ times", sheet)[0] for sheet in sheets}
    assert len(ratios) == 1


def test_a_radical_with_a_complex_term_exports(tmp_path):
    electron = np.diag(MALONYL.site_z()[MALONYL.sites_of("e")[0]])
    own = MALONYL.with_terms(2 * math.pi * 1e6 * electron, [1e3j * electron + 10 * np.eye(len(electron))])
    result = export(folder(tmp_path, own, ESR), "xepr")
    assert result.reached == pytest.approx(simulate(own, ESR).reached, abs=5e-4 * own.thermal[own.target])


@pytest.mark.parametrize(
    ("terms", "format", "reason"),
    [
        ({"hamiltonian": 60 * PROTON_Y}, "bruker", "fix the carrier of 1H"),
        ({"collapse_operators": [0.01 * PROTON_Y]}, "awg", "fix the carrier of 1H"),
        ({"collapse_operators": [0.01 * PROTON_UP]}, "varian", "move the thermal state"),
        ({"collapse_operators": [0.2 * PROTON_UP, 0.2 * PROTON_UP.dag()]}, "bruker", "move the thermal state"),
        ({"hamiltonian": 60 * PROTON_Z}, "simpson", "a SIMPSON input cannot hold"),
    ],
)
def test_terms_that_would_make_a_package_wrong_are_refused(tmp_path, terms, format, reason):
    with pytest.raises(InputError, match=reason):
        export(folder(tmp_path, pair().with_terms(**terms), SEQUENCE, calibrated()), format)
    assert not (tmp_path / format).exists()


def test_a_new_kind_of_step_is_refused_by_its_name():
    @dataclass(frozen=True)
    class SpinLock(Step):
        duration: float

    sequence = Sequence((Wait(1.0), SpinLock(0.1)))
    with pytest.raises(InputError, match=r"round\[2\] \(spin-lock 100 ms\) is a step that no console can play"):
        check_playable(Bruker(Job(pair(), sequence, calibrated())))
