import pickle
from functools import partial

import numpy as np
import pytest
from support import REFERENCE

from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.training import training_ensemble
from nmr_hbac.dynamics.fields import fields, unitary
from nmr_hbac.errors import InputError
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.molecule import Molecule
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


@pytest.mark.parametrize("slices", [64, 67])
def test_the_pull_back_is_the_gradient_also_where_the_transform_is_longer_than_the_pulse(slices):
    random = np.random.default_rng(0)
    pulse = pickle.loads(pickle.dumps(Parametrization(SYSTEM, Spectrometer(), CHANNELS, 0.01, slices)))
    point = pulse.random(random, 8)
    values, pull_back = pulse.fields(point)
    weights = random.normal(size=values.shape) + 1j * random.normal(size=values.shape)
    steps = 1e-5 * np.eye(pulse.size)
    slopes = [np.vdot(weights, pulse.fields(point + h)[0] - pulse.fields(point - h)[0]).real / 2e-5 for h in steps]
    assert pull_back(weights) == pytest.approx(slopes, abs=1e-5)


def carbons(far):
    """Two carbons around the carrier, and a spectator this many Hz above it."""
    spins = {"A": ("target", -1000), "B": ("reset", 1000), "S": ("spectator", far)}
    tables = {
        name: {"isotope": "13C", "role": role, "shift": f"{shift} Hz", "T1": "5 s", "T2": "1 s"}
        for name, (role, shift) in spins.items()
    }
    couplings = [{"spins": ["A", "B"], "J": "50 Hz"}]
    molecule = {"field": "700 MHz", "temperature": "298 K", "spins": tables, "couplings": couplings}
    return centred_system(Molecule.from_dict(molecule))


def test_the_modes_and_the_slices_serve_the_chosen_spins():
    make = partial(Parametrization, carbons(9000), Spectrometer(), ["13C"], 0.05)
    assert make().slice_time > 1 / 9000 and make(spins={"A", "S"}).slice_time <= 1 / (6 * 9000)
    for name, line in (("A", -1000), ("B", 1000), ("S", 9000)):
        pulse = make(spins=[name])
        spectrum = np.fft.fft(pulse.fields(pulse.random(np.random.default_rng(0), 2))[0][0])
        assert -np.fft.fftfreq(pulse.slices, pulse.slice_time)[np.abs(spectrum).argmax()] == pytest.approx(
            line, abs=150
        )
    with pytest.raises(InputError, match="no spin 'Q'"):
        make(spins=["Q"])


@pytest.mark.parametrize("multiple", [1, -2])
def test_no_image_of_a_band_turns_a_spectator(multiple):
    usual = Parametrization(carbons(0), Spectrometer(), ["13C"], 0.05)
    system = carbons(1000 + multiple / usual.slice_time)

    def flipped(slices):
        pulse = Parametrization(system, Spectrometer(), ["13C"], 0.05, slices)
        played = unitary(system, fields(system, pulse.pulse(pulse.random(np.random.default_rng(0), 3), "test"), {}))
        level = system.digits[system.sites_of("S")[0]]
        return np.mean(np.sum(np.abs(played) ** 2 * np.not_equal.outer(level, level), axis=0))

    assert flipped(usual.slices) > 0.01
    assert flipped(None) < 1e-4
