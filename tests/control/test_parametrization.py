import numpy as np
import pytest
from support import REFERENCE

from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.training import training_ensemble
from nmr_hbac.dynamics.fields import fields, unitary
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.assembly import centred_system
from nmr_hbac.physics.sample import spread_axes

SYSTEM = centred_system(load_molecule(REFERENCE / "deuterium.toml"))
CHANNELS = ["13C", "2H", "1H"]


@pytest.mark.parametrize("duration", [0.03, 0.11])
def test_a_rough_pulse_does_the_same_on_fine_slices(duration):
    rough, full = (Parametrization(SYSTEM, Spectrometer(), CHANNELS, duration, rough=flag) for flag in (True, False))
    point = rough.random(np.random.default_rng(0), 3)
    pulses = rough.pulse(point, "rough"), full.pulse(full.fitted(rough.fields(point)[0]), "full")
    before, after = (unitary(SYSTEM, fields(SYSTEM, pulse, {})) for pulse in pulses)
    assert rough.slices < 0.7 * full.slices
    assert abs(np.trace(before)) / SYSTEM.size < 0.5
    assert abs(np.vdot(before, after)) / SYSTEM.size > 0.995


def test_channels_share_the_useful_field_within_their_own_limits():
    weak = Spectrometer.from_dict({"channels": {"1H": {"max_rf": "300 Hz"}}})
    assert Parametrization(SYSTEM, weak, CHANNELS, 0.1).limits == pytest.approx([8 * 176, 8 * 176, 300])


@pytest.mark.parametrize("options", [{"few": True}, {"multiple": 16}])
def test_members_for_the_mean_have_about_the_variance_of_an_even_spread(options):
    members = training_ensemble(SYSTEM, spread_axes(SYSTEM, Spectrometer(), CHANNELS), 0.1, mean=True, **options)
    errors = np.array([[member.b1[isotope] - 1 for isotope in CHANNELS] for member in members.members])
    spread = Spectrometer().channel("13C").b1_spread
    assert np.abs(errors).max(axis=0) == pytest.approx(spread)
    assert members.weights @ errors**2 == pytest.approx(spread**2 / 3, rel=0.4)


def test_a_pulse_at_the_limit_goes_on_unchanged_within_it_and_with_its_gradient():
    random, first = np.random.default_rng(0), Parametrization(SYSTEM, Spectrometer(), CHANNELS, 0.01)
    point = first.random(random, 3)
    assert first.at_the_limit(point) is None
    second = first.at_the_limit(100 * point)
    assert second.fields(np.zeros(second.size))[0] == pytest.approx(first.fields(100 * point)[0], rel=1e-6)

    (values, pull_back), way = second.fields(point), random.normal(size=second.size)
    assert (np.abs(values).max(axis=1) <= second.limits).all()
    weights = random.normal(size=values.shape) + 1j * random.normal(size=values.shape)
    slope = np.vdot(weights, second.fields(point + 1e-5 * way)[0] - second.fields(point - 1e-5 * way)[0]).real / 2e-5
    assert pull_back(weights) @ way == pytest.approx(slope, rel=1e-5)
