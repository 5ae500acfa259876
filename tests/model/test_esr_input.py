"""Microwave frequencies, and couplings and line widths in G or mT, against hν = g μB B and numerical line shapes."""

import re
import tomllib

import numpy as np
import pytest
from scipy.constants import physical_constants
from support import spin

from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.molecule_file import load_molecule, molecule_text
from nmr_hbac.formats.toml_io import toml_text
from nmr_hbac.model.cautions import cautions
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.studies.sweep_grid import Setup, applied, in_si, make_grid

BOHR = physical_constants["Bohr magneton in Hz/T"][0]
FREE = -physical_constants["electron g factor"][0]
AXIAL = {"values": [2.05, 2.05, 2.3]}
TILTED = {"theta": "40 deg"}
G_TILTED = np.hypot(2.05 * np.sin(np.radians(40)), 2.3 * np.cos(np.radians(40)))
NV = {"spin": 1, "levels": [-1, 0], "zero_field": "2870 MHz"}


def tables(electron=None, coupling=None, nucleus=None, **top):
    spins = {"H": spin("1H", "target", **nucleus or {}), "e": spin("e", "reset", "1 ms", **electron or {})}
    couplings = [{"spins": ["e", "H"], **(coupling or {"A": "10 MHz"})}]
    return (top or {"field": "350 mT"}) | {"temperature": "10 K", "spins": spins, "couplings": couplings}


def radical(*parts, **keys):
    return Molecule.from_dict(tables(*parts, **keys))


@pytest.mark.parametrize(("electron", "g"), [({}, FREE), ({"g": 1.9985}, 1.9985), ({"g": AXIAL}, G_TILTED)])
def test_the_field_follows_from_the_microwave_frequency(electron, g):
    molecule = radical(electron, microwave_frequency="9.7 GHz", orientation=TILTED)
    assert molecule.field == pytest.approx(9.7e9 / (g * BOHR), rel=1e-8)
    assert cautions(molecule) == []


def test_a_zero_field_splitting_counts_and_two_resonances_are_not_guessed():
    low, high = ((2870e6 + side * 2e9) / (FREE * BOHR) for side in (-1, 1))
    with pytest.raises(InputError, match=rf"at {1e3 * low:.4f} mT and {1e3 * high:.3f} mT\. Add the `field`"):
        radical(NV, microwave_frequency="2 GHz")
    assert radical(NV, microwave_frequency="2 GHz", field="31 mT").field == pytest.approx(low, rel=1e-7)


def test_a_tilted_triplet_resonates_and_its_width_follows_the_slope():
    def gap(field):
        x, z = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / np.sqrt(2), np.diag([1.0, 0, -1])
        zeeman = FREE * BOHR * field * (np.sin(np.radians(40)) * x + np.cos(np.radians(40)) * z)
        return np.diff(np.linalg.eigvalsh(2870e6 * z @ z + zeeman))[0]

    triplet = NV | {"zero_field": {"values": ["0 MHz", "0 MHz", "2870 MHz"]}, "line_width": "1 G"}
    molecule = radical(triplet, microwave_frequency="9.7 GHz", orientation=TILTED)
    assert gap(molecule.field) == pytest.approx(9.7e9, rel=1e-8)
    assert molecule.spins["e"].line_width == pytest.approx(gap(molecule.field + 5e-5) - gap(molecule.field - 5e-5))


def test_beside_a_field_the_frequency_holds_and_the_user_is_told():
    both = {"microwave_frequency": "9.7 GHz", "field": "345.5 mT"}
    unknown, known = radical(**both), radical({"g": 2.0036}, **both)
    assert (unknown.field, unknown.spins["e"].g) == pytest.approx((0.3455, 9.7e9 / (BOHR * 0.3455)), rel=1e-8)
    assert "gives e g = 2.00591" in cautions(unknown)[0]
    assert known.field == pytest.approx(9.7e9 / (2.0036 * BOHR), rel=1e-8)
    assert "field is 345.5 mT, but" in cautions(known)[0]
    assert cautions(radical({"g": 2.0059}, **both)) == []


def test_a_copy_keeps_the_bridge_until_it_is_given_a_field():
    molecule = radical({"g": AXIAL}, microwave_frequency="9.7 GHz", orientation=TILTED)
    assert molecule.with_values({"orientation.theta": 0}).field == pytest.approx(9.7e9 / (2.3 * BOHR))
    fixed = molecule.with_values({"field": "1 T"})
    assert (fixed.with_values({"orientation.theta": 0}).field, fixed.microwave_frequency) == (1, None)
    assert fixed.with_values({"microwave_frequency": "34 GHz"}).field == pytest.approx(34e9 / (G_TILTED * BOHR))
    with pytest.raises(InputError, match="field is missing"):
        molecule.with_values({"microwave_frequency": None})


@pytest.mark.parametrize(("written", "meant"), [("9.7 GHz", 9.7), ("9700 MHz", 9.7), ("34 GHz", 34), ("94GHz", 94)])
def test_a_microwave_frequency_as_the_field_is_named(written, meant):
    for build in (lambda: radical(field=written), lambda: radical().with_values({"field": written})):
        with pytest.raises(InputError, match=f'1H frequency.* microwave_frequency = "{meant} GHz"'):
            build()


def test_a_proton_frequency_beside_an_electron_still_serves(tmp_path):
    (path := tmp_path / "dnp.toml").write_text(toml_text(tables(field="1.2 GHz")))
    with pytest.warns(HbacWarning, match="If it is the microwave frequency"):
        assert load_molecule(path).field == pytest.approx(1200 / 42.57748)
    assert radical(field="400 MHz").field == pytest.approx(400 / 42.57748)


def test_gauss_take_the_electrons_own_g():
    def coupling(**keys):
        return radical({"g": AXIAL}, keys, field="3000 G", orientation=TILTED).couplings[0]

    bare = coupling(A="-15 ± 1 G", B="0,2 mT", spread="30 µT")
    expected = G_TILTED * BOHR * np.array([-15e-4, 1e-4, 2e-4, 3e-5])
    assert [bare.A, bare.A.error, bare.B, bare.spread] == pytest.approx(expected)
    turned = coupling(A={"values": ["160 G", "30 MHz", "2 mT"], "euler": ["0 deg", "90 deg", "0 deg"]})
    assert turned.A.values == pytest.approx([2.3 * BOHR * 0.016, 30e6, 2.05 * BOHR * 0.002])
    assert coupling(A={"isotropic": "10 G"}).A.values == pytest.approx([6.4 / 3 * BOHR * 1e-3] * 3)
    triplet = radical(NV | {"g": 2.1, "zero_field": "100 mT"})
    assert triplet.spins["e"].zero_field == pytest.approx(2.1 * BOHR * 0.1)


@pytest.mark.parametrize("key", ["line_width", "line_width_pp"])
@pytest.mark.parametrize("shape", ["lorentzian", "gaussian"])
@pytest.mark.parametrize("t2", ["1 ms", "100 ns"])
def test_the_observed_line_has_the_stated_width(key, shape, t2):
    """The line is the Fourier transform of the decay that the static spread and T2 give together."""
    electron = radical({"g": 2.1, "T2": t2, "line_shape": shape, key: "2 G"}).spins["e"]
    width = 2.1 * BOHR * 2e-4
    time = (np.arange(1500) + 0.5) * 4e-3 / width
    turns = 2 * np.pi * electron.half_width * time
    decay = np.exp(-time / electron.t2 - (turns if shape == "lorentzian" else turns**2 / (4 * np.log(2))))
    offsets = np.linspace(0.49, 0.51, 41) * width
    phases = 2 * np.pi * np.outer(offsets, time)
    if key == "line_width":
        edge = np.abs(np.cos(phases) @ decay - decay.sum() / 2).argmin()
    else:
        edge = (np.sin(phases) @ (time * decay)).argmax()
    assert 2 * offsets[edge] == pytest.approx(width, rel=5e-4)


def test_a_line_width_and_t2star_replace_each_other_in_a_copy():
    molecule = radical({"T2star": "28 ns"}).with_values({"spins.e.line_width": "1 MHz", "spins.H.line_width": 5e4})
    assert [one.T2star for one in molecule.spins.values()] == pytest.approx([1 / (np.pi * 5e4), 1 / (np.pi * 1e6)])
    assert molecule.with_values({"spins.e.T2star": "9 ns"}).with_values({}).spins["e"].T2star == 9e-9
    assert molecule.with_values({"spins.e.T2star": None}).spins["e"].half_width == 0
    pure = {"spins.e.line_width_pp": 1e6, "spins.e.line_shape": "gaussian", "spins.e.T1": "inf s"}
    assert molecule.with_values(pure).spins["e"].half_width == pytest.approx(1e6 * np.sqrt(np.log(2) / 2))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (tables(microwave_frequency="9.7 GHz", field="1.2 T"), "centre of the ESR spectrum at 346.12 mT, but field"),
        (tables({"spin": 1, "zero_field": "1 GHz"}, microwave_frequency="9 GHz"), "Choose one with spins.e.levels"),
        (tables(NV | {"levels": [0, 1]}, microwave_frequency="2 GHz"), "no field puts"),
        (tables({"T2star": "9 ns", "line_width": "2 G"}), "spins.e has T2star and line_width"),
        (tables({"T2": "10 ns", "line_width": "2 G"}), "spins.e.line_width is 5.605 MHz, but T2 = 10 ns alone gives"),
        (tables({"line_width": "-2 G"}), 'line_width is "-2 G", but must be above zero'),
        (tables(nucleus={"line_width": "2 G"}), "spins.H.line_width is a field"),
        (tables(nucleus={"endor": ["2 G"]}), "only an electron's couplings and line width"),
        (tables(coupling={"A": "1,080 G"}), "ambiguous"),
        (tables(coupling={"spins": ["e", "h2"], "A": "1 G"}), "not a spin"),
        (tables(microwave_frequency="9.7"), 'microwave_frequency is "9.7", with no unit'),
    ],
)
def test_bad_input_names_its_cause(data, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Molecule.from_dict(data)


@pytest.mark.parametrize("key", ["microwave_frequency", "couplings.1.J"])
def test_without_an_electron_there_is_no_g(key):
    with pytest.raises(InputError, match=r'isotope = "e"|neither is an electron'):
        load_molecule("chloroform").with_values({key: "2 G" if "J" in key else "9.7 GHz"})


def test_keys_reach_into_tensors():
    molecule = load_molecule("malonyl-endor")
    tensor = molecule.with_values({"couplings.e-Cm.A.values.3": "200 MHz"}).value_at("couplings.e-Cm.A")
    assert (tensor.values, tensor.axes) == ((24.5e6, 43e6, 200e6), molecule.couplings[1].A.axes)
    isotropic = radical(None, {"A": {"isotropic": "1 MHz"}}).with_values({"couplings.1.A.isotropic": "10 G"})
    assert isotropic.couplings[0].A.values == pytest.approx([FREE * BOHR * 1e-3] * 3)


def test_a_sweep_takes_the_keys_and_reports_si_units():
    base = radical({"g": 2.1})
    vary = {"microwave_frequency": "9GHz,34GHz", "couplings.e-H.A": "5G:15G:3", "spins.e.line_width": "1G,0.3mT"}
    setup, values = make_grid([Setup(base, Spectrometer())], vary, []).at(9)
    point, numbers = applied(setup, values).molecule, [34e9, 2.1 * BOHR * 1e-3, 2.1 * BOHR * 3e-4]
    assert [point.field * 2.1 * BOHR, point.couplings[0].A, 1 / (np.pi * point.spins["e"].T2star)] == pytest.approx(
        numbers
    )
    assert list(in_si(base, values).values()) == pytest.approx(numbers)
    with pytest.raises(InputError, match="microwave_frequency"):
        applied(*make_grid([setup], {"field": "9GHz:10GHz:3"}, []).at(1))


def test_check_echoes_the_keys_and_written_files_are_plain(cli, tmp_path):
    data = tables({"line_width_pp": "1 G"}, {"A": {"isotropic": "5 G"}}, microwave_frequency="9.7 GHz")
    (path := tmp_path / "radical.toml").write_text(toml_text(data))
    out = cli("check", path).out
    assert re.search(r"microwave frequency +9700 MHz", out) and "line_width_pp = 2.802495 MHz" in out
    molecule = load_molecule(path)
    text = molecule_text(molecule)
    assert not re.search(r'microwave|line_width|G"|GHz', text)
    again = Molecule.from_dict(tomllib.loads(text))
    assert (again.field, again.spins["e"].T2star) == pytest.approx((molecule.field, molecule.spins["e"].T2star))
