"""A molecule's own terms through sweeps, comparisons, fits, orientations and the error band."""

import math
from dataclasses import replace

import numpy as np
import pytest
import qutip
from support import molecule, spin

import nmr_hbac as hbac
from nmr_hbac.dynamics.uncertainty import band
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.data_file import Measurements
from nmr_hbac.formats.molecule_file import molecule_text
from nmr_hbac.model.lifetimes import relaxing_spins
from nmr_hbac.model.protocols import expand
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Wait
from nmr_hbac.model.terms import MAX_ENTRIES
from nmr_hbac.physics.selectivity import control
from nmr_hbac.studies.orientation import orient

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

ONE, UP = qutip.qeye(2), qutip.sigmap()
Y, Z = qutip.jmat(0.5, "y"), qutip.jmat(0.5, "z")


def pair(J="200 Hz", **proton):
    spins = {"C": spin("13C", "target", "30 s"), "H": spin("1H", "reset", **{"T1": "2 s"} | proton)}
    return molecule(spins, {"C H": J})


def driven(hertz, **proton):
    """Uncoupled for all purposes, with a field on the proton at its line."""
    return pair("1e-6 Hz", **proton).with_terms(2 * math.pi * hertz * (ONE & Y))


def bloch(hertz, offset, t1=2.0, t2=2.0):
    """The steady polarization under a field, as a share of the thermal one."""
    detuned = 1 + (2 * math.pi * offset * t2) ** 2
    return detuned / (detuned + (2 * math.pi * hertz) ** 2 * t1 * t2)


def test_jumps_shorten_t1_and_t2():
    spins = relaxing_spins(pair(T2="1 s").with_terms(None, [3**0.5 * (ONE & UP), 2j * (ONE & Z)]))
    assert (spins["H"].t1, spins["H"].t2) == pytest.approx((1 / (0.5 + 3), 1 / (1 + 1.5 + 2)))
    assert (spins["C"].t1, spins["C"].t2) == (30, 30)


def test_a_sweep_keeps_the_terms_and_never_reuses_those_of_others(tmp_path):
    def swept(rate, **options):
        pumped = pair().with_terms(None, [rate**0.5 * (ONE & UP)])
        result = hbac.sweep(pumped, {"spins.H.T1": [1, 2]}, out=tmp_path, **{"workers": 1} | options)
        assert result.points[1].reached == pytest.approx(hbac.predict(pumped).reached, rel=1e-6)
        return result

    first, other, again = swept(0.01, workers=2), swept(0.02), swept(0.01)
    assert (first.reused, other.reused, again.reused) == (0, 0, 2)
    assert again.points == first.points
    assert [point.reached for point in first.points] == pytest.approx([0.01 / 1.01, 0.01 / 0.51], rel=0.02)


def test_terms_follow_their_spins_when_a_sweep_changes_roles():
    spins = {"C": spin("13C", "target", "30 s"), "F": spin("19F", "scratch", "2 s"), "H": spin("1H", "reset", "2 s")}
    pumped = molecule(spins, {"C H": "200 Hz", "C F": "100 Hz"}).with_terms(None, [0.1 * (ONE & UP & ONE)])
    points = hbac.sweep(pumped, {"spins.F.role": "scratch,spectator", "spins.F.count": [1, 2]}, workers=1).points
    assert points[0].reached > 0.015 and points[2].gain < 5
    assert all("Change the spins first" in point.error for point in points[1::2])
    assert hbac.sweep(pumped, roles="auto", workers=1).best.reached > 0.015


@pytest.mark.parametrize("key", ["terms.carriers.1H", "terms.hamiltonian.1.3", "Terms"])
def test_the_terms_themselves_are_neither_varied_nor_fitted(key):
    with pytest.raises(InputError, match="a molecule for each value"):
        hbac.sweep(driven(1), {key: [1, 2]})
    with pytest.raises(InputError, match="own terms, which a fit keeps"):
        hbac.fit(driven(1), Sequence((Wait(1),)), Measurements(np.array(["H"] * 3), np.arange(3), np.ones(3)), free=key)


def test_a_fit_moves_a_line_against_the_fixed_carrier_and_writes_the_terms(tmp_path):
    sequence, truth = Sequence((Wait(0.15),), rounds=12), driven(1).with_values({"spins.H.shift": 0.6})
    values = hbac.simulate(truth, sequence).rounds["H"] / truth.thermal["H"]
    data = Measurements(np.full(12, "H"), np.arange(1, 13), values, np.full(12, 0.01))
    start = truth.with_values({"spins.H.shift": 0.2, "spins.H.T1": 3})
    result = hbac.fit(start, sequence, data, free="spins.H.shift,spins.H.T1", out=tmp_path / "out")
    written = hbac.load_molecule(tmp_path / "out/molecule.toml")
    assert (abs(written.shift("H")), written.spins["H"].T1) == pytest.approx((0.6, 2), rel=1e-3)
    assert written.terms == truth.terms and not result.misses


def test_the_band_moves_a_line_against_the_fixed_carrier():
    system = driven(0.1, shift="0 ± 0.02 Hz")
    expected = 2**0.5 * (bloch(0.1, 0.02) - bloch(0.1, 0))
    sequence = Sequence((Wait(100.0), *expand("swap", system).round[1:]))
    assert band(system, sequence)[-1] / system.thermal["H"] == pytest.approx(expected, rel=1e-3)


def test_compare_waits_for_a_reset_that_only_the_terms_make():
    result = hbac.compare(pair(T1="inf s", T2="1 s").with_terms(None, [10 * (ONE & UP)]))
    for name in ("swap", "two-sort", "ppa"):
        assert result.protocols[name].waits.reached == pytest.approx(1, abs=0.01)
        assert 0.03 < result.protocols[name].waits.wait < 0.2


@pytest.mark.parametrize("hertz", [0.02, 1])
def test_the_best_wait_under_a_field_is_best_in_the_lindblad_equation(hertz):
    system = driven(hertz)
    run = hbac.compare(system).protocols["two-sort"].waits
    sequences = [expand("two-sort", system, waits=True, wait=wait) for wait in (run.wait, *2.0 ** np.arange(-5, 6))]
    assert hbac.simulate(system, replace(sequences[0], rounds=run.rounds)).reached == pytest.approx(run.reached)
    assert all(abs(hbac.simulate(system, other).reached) < 1.002 * abs(run.reached) for other in sequences)


def test_inept_is_timed_for_the_coupling_with_its_terms():
    assert expand("inept", pair("200 Hz").with_terms(2 * math.pi * -150 * (Z & Z))) == expand("inept", pair("50 Hz"))


def test_orient_counts_the_terms_and_says_that_they_do_not_turn():
    def crystal(t2):
        spins = {"C": spin("13C", "target", T2="2 ms"), "H": spin("1H", "reset", "1 s", T2=t2)}
        return molecule(spins, {"C H": {"D": {"values": ["-1 kHz", "-1 kHz", "2 kHz"]}}}, orientation={})

    dephased, console = crystal("2 ms").with_terms(None, [1000**0.5 * (ONE & Z)]), hbac.Spectrometer()
    assert control(dephased, console, endor=False) == pytest.approx(control(crystal("1 ms"), console, endor=False))
    with pytest.warns(HbacWarning, match="same at every orientation"):
        search = orient(dephased, step=45)
    assert search.molecule.terms == dephased.terms
    assert search.best == pytest.approx(orient(crystal("1 ms"), step=45).best, rel=1e-3)


def test_the_largest_terms_are_written_and_read_again(tmp_path):
    spins = {"C": spin("13C", "target"), "H": spin("1H", "reset", count=6)}
    plain, random = molecule(spins, {"C H": "100 Hz"}), np.random.default_rng(0)
    # Three digits in each index, the longest numbers, and no change of the protons' Z, which would fix their carrier.
    z = np.where(np.arange(128) >= 100, plain.site_z()[1:].sum(axis=0), np.nan)
    jumps = -1e-100 * (1 + 1j) * (1 + random.random((100, 128, 128))) * np.equal.outer(z, z)
    jumps.ravel()[np.flatnonzero(jumps)[MAX_ENTRIES:]] = 0
    largest = plain.with_terms(None, list(jumps))
    assert sum(map(len, largest.terms.collapse_operators)) == MAX_ENTRIES
    (tmp_path / "molecule.toml").write_text(molecule_text(largest), encoding="utf-8", newline="\r\n")
    assert hbac.load_molecule(tmp_path).terms == largest.terms
