"""Files of format 1 must mean the same in every later release. The expected values follow from the files alone."""

import math
from pathlib import Path

import pytest
from support import REFERENCE

from nmr_hbac.formats.molecule_file import load_molecule, spectrometer_for
from nmr_hbac.formats.sequence_file import load_sequence
from nmr_hbac.model import steps

FROZEN = Path(__file__).parents[1] / "frozen" / "v1"


def test_a_liquid():
    molecule = load_molecule(FROZEN / "molecule.toml")
    assert (molecule.sites, molecule.dims) == (("C1", "C2", "H", "H", "D"), (2, 2, 2, 2, 3))
    assert molecule.thermal["H"] == pytest.approx(math.tanh(6.62607015e-34 * 5e8 / (2 * 1.380649e-23 * 298.15)))
    assert molecule.thermal["C2"] == pytest.approx(2e-5)
    assert [molecule.shift(name) for name in molecule.spins] == pytest.approx([170 * 125.7251, 5000, 1500, 0])
    target, proton, deuteron = (molecule.spins[name] for name in ("C1", "H", "D"))
    assert (target.T1, target.T2, target.T2star, target.line_shape, target.line_cut) == (40, 1, 0.5, "gaussian", 2)
    assert (proton.T1, proton.T1.error, proton.t2) == (3.5, 0.2, 3.5)
    assert (deuteron.relaxation, molecule.splitting("D")) == ("quadrupolar", 20)
    first, second, third = molecule.couplings
    assert (molecule.constants(first), first.spread, second.noe) == ((54, -3, 0, 0), 1, 0.5)
    assert molecule.solomon_rates(third) == (0.001, 0.002)


def test_a_radical():
    molecule = load_molecule(FROZEN / "radical.toml")
    assert (molecule.field, molecule.sites, molecule.dims) == (0.35, ("C", "H", "e"), (2, 2, 2))
    assert molecule.orientation.spread == pytest.approx(math.radians(1))
    assert molecule.larmor("e") == pytest.approx(2 * 13.99624e9 * 0.35, rel=1e-6)
    assert molecule.splitting("e") == 1e9
    assert molecule.constants(molecule.couplings[0]) == pytest.approx((0, 0, 40e6, 20e6))
    assert molecule.constants(molecule.couplings[1]) == (0, 0, -70e6, 25e6)
    pump = molecule.spins["e"].pump
    assert (pump.method, pump.duration, pump.polarization, pump.efficiency) == ("optical", 3e-6, 0.9, 0.95)


def test_a_spectrometer():
    spectrometer = spectrometer_for(load_molecule(FROZEN / "molecule.toml"))
    proton, carbon, electron = spectrometer.channels.values()
    assert (spectrometer.gradients, spectrometer.timing("1H")) == (False, (25e-9, 1e-6))
    assert (proton.max_rf, proton.b1_spread, proton.offset_spread, proton.phase_sense) == (8e3, 0.04, 3, -1)
    assert (proton.max_slices, proton.max_duration, proton.peak_power_limit(0.01)) == (4096, 0.05, 2)
    assert proton.power(12.5e3) == pytest.approx(4)
    assert [(point.scale, point.weight) for point in carbon.b1_distribution] == [(0.9, 1), (1, 3)]
    assert electron.resonator.bandwidth(1e10) == 98e6


def test_a_sequence():
    sequence = load_sequence(FROZEN / "sequence.toml", load_molecule(REFERENCE / "trichloroethylene.toml"))
    wait, pulse, *rest = sequence.round
    assert (sequence.start, sequence.rounds, wait) == ("mixed", 3, steps.Wait(3))
    assert sequence.before == (steps.Refresh(), steps.Swap(("C1", "H")), steps.Saturate(("C2",), 1))
    gates = [steps.Compress(("C1", "C2", "H")), steps.TwoSort(), steps.Permute((0, 2, 1, 3, 4, 6, 5, 7))]
    assert rest == [steps.Crush(), *gates]
    assert sequence.after == (steps.Sort(), steps.Rotate("13C", math.pi, math.pi / 2))
    assert (pulse.duration, str(pulse.shapes["13C"].carrier)) == (1e-3, "120 ppm")
    assert pulse.shapes["13C"].field == pytest.approx([500, 1000j, -2000, 0], abs=1e-6)
