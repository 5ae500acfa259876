"""Levels, moments and thermal states against a laboratory Hamiltonian that is built and diagonalized here."""

import warnings
from functools import reduce

import numpy as np
import pytest
from oracle import spin_matrices
from scipy.constants import h, k
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from support import molecule, spin

import nmr_hbac as hbac
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Drive, Pulse, Refresh, Repolarize, Rotate, Swap, Wait
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.endor import endor_lines, line_bands
from nmr_hbac.physics.sample import tilted_members
from nmr_hbac.physics.transitions import levels, transitions
from nmr_hbac.studies.inspection import level_scheme

BOHR = 28024.9514e6 / 2.00231930436
NUCLEI = {"1H": (42.57748e6, 0.5), "13C": (10.7084e6, 0.5), "15N": (-4.31727e6, 0.5), "14N": (3.07771e6, 1)}
NUCLEI |= {"2H": (6.5359e6, 1)}
ENGINES = pytest.mark.parametrize("engine", ["fast", "qutip"])


def tensor(values, euler=(0, 0, 0), unit="MHz"):
    return {"values": [f"{v} {unit}" if unit else v for v in values], "euler": [f"{a} deg" for a in euler]}


class Crystal:
    """An electron and two nuclei, with every tensor in a random frame of its own."""

    def __init__(self, seed, isotopes, electron_spin=0.5, temperature=2.0):
        self.random, self.temperature = np.random.default_rng(seed), temperature
        field, (phi, theta, chi) = self.random.uniform(0.33, 1.2), self.random.uniform(0, 180, 3)
        across, _, direction = Rotation.from_euler("ZYZ", [phi, theta, chi], degrees=True).as_matrix().T
        sizes = [NUCLEI[isotope][1] for isotope in isotopes] + [electron_spin]
        *nuclei, electron = (self.embedded(sizes, site) for site in range(3))
        table, g = self.tensor(self.random.uniform(1.95, 2.25, 3), "")
        spins, couplings, moment = {"e": spin("e", "reset", "1 ms", g=table)}, {}, -BOHR * np.tensordot(g, electron, 1)
        self.hamiltonian = 0
        if electron_spin > 0.5:
            table, matrix = self.tensor(self.random.uniform(-500, 500, 3))
            spins["e"] |= {"spin": electron_spin, "zero_field": table}
            self.hamiltonian += np.einsum("ab,aij,bjk->ik", matrix, electron, electron)
        for name, role, isotope, vector in zip("AB", ("target", "scratch"), isotopes, nuclei, strict=True):
            spins[name], moment = spin(isotope, role), moment + NUCLEI[isotope][0] * vector
            table, matrix = self.tensor(self.random.uniform(-60, 150, 3))
            couplings[f"e {name}"] = {"A": table}
            self.hamiltonian += np.einsum("ab,aij,bjk->ik", matrix, electron, vector)
            if NUCLEI[isotope][1] > 0.5:
                spins[name]["quadrupole"], matrix = self.tensor(self.random.uniform(-2, 2, 3))
                self.hamiltonian += np.einsum("ab,aij,bjk->ik", matrix, vector, vector)
        self.hamiltonian = self.hamiltonian - field * np.tensordot(direction, moment, 1)
        self.drive, (self.energies, self.vectors) = np.tensordot(across, moment, 1), np.linalg.eigh(self.hamiltonian)
        angles = {"theta": f"{theta} deg", "phi": f"{phi} deg", "chi": f"{chi} deg"}
        self.molecule = molecule(spins, couplings, f"{field} T", f"{temperature} K", orientation=angles)

    @staticmethod
    def embedded(sizes, site):
        ones = [np.eye(round(2 * size + 1)) for size in sizes]
        return np.array([reduce(np.kron, [*ones[:site], m, *ones[site + 1 :]]) for m in spin_matrices(sizes[site])])

    def tensor(self, values, unit="MHz"):
        euler = self.random.uniform(0, 180, 3)
        turn = Rotation.from_euler("ZYZ", euler, degrees=True).as_matrix()
        return tensor(values.tolist(), euler, unit), turn @ np.diag(values * (1e6 if unit else 1)) @ turn.T


@pytest.mark.filterwarnings("ignore:.*cannot be named")
@pytest.mark.parametrize("electron_spin", [0.5, 1, 1.5])
@pytest.mark.parametrize(
    ("seed", "isotopes"), list(enumerate([("1H", "14N"), ("13C", "2H"), ("15N", "1H"), ("1H", "1H")]))
)
def test_random_tensors_give_the_whole_hamiltonians_levels_moments_and_populations(seed, isotopes, electron_spin):
    crystal = Crystal(seed, isotopes, electron_spin)
    found = sorted(levels(crystal.molecule), key=lambda level: level.energy)
    assert np.diff([level.energy for level in found]) == pytest.approx(np.diff(crystal.energies), abs=1)
    weights = np.exp(-h * (crystal.energies - crystal.energies[0]) / (k * crystal.temperature))
    assert [level.population for level in found] == pytest.approx(weights / weights.sum(), rel=1e-8)

    moments, ranks = np.abs(crystal.vectors.conj().T @ crystal.drive @ crystal.vectors), [level.name for level in found]
    lines = [line for line in transitions(crystal.molecule) if line.isotope != "e"]
    assert len(lines) >= 8
    for line in lines:
        exact = 2 * moments[ranks.index(line.lower), ranks.index(line.upper)] / abs(NUCLEI[line.isotope][0])
        assert line.strength**0.5 == pytest.approx(exact, rel=1e-6)
    # Microwaves are calibrated on the electron's own line, so their moments share a factor.
    lines = [line for line in transitions(crystal.molecule, weakest=0.01) if line.isotope == "e"]
    ratios = [line.strength**0.5 / moments[ranks.index(line.lower), ranks.index(line.upper)] for line in lines]
    assert ratios == pytest.approx([ratios[0]] * len(ratios), rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*cannot be named")
@pytest.mark.parametrize("kept", [(-1.5, -0.5), (0.5, 1.5)])
def test_two_levels_feel_the_electrons_others(kept):
    crystal = Crystal(7, ("13C", "14N"), 1.5)
    two = crystal.molecule.with_values({"spins.e.levels": kept})
    exact = crystal.energies[:12] if kept[0] < 0 else crystal.energies[12:]
    assert np.diff(np.sort([level.energy for level in levels(two)])) == pytest.approx(np.diff(exact), abs=1)
    weights = np.exp(-h * crystal.energies / (k * 2)), np.exp(-h * exact / (k * 2))
    assert two.level_shares["e"] == pytest.approx(weights[1].sum() / weights[0].sum(), rel=1e-3)


@ENGINES
@pytest.mark.parametrize("sweep", [0, 2e6])
def test_rf_acts_as_the_oscillating_field_does_in_the_laboratory(engine, sweep):
    """Each slice of 2ν₁ cos(2πft − φ) on the whole moment, between the eigenstates of one electron manifold."""
    crystal = Crystal(3, ("13C", "1H"), temperature=0.002)
    still = crystal.molecule.with_values({f"spins.{name}.T1": np.inf for name in "ABe"})
    line = next(line for line in endor_lines(spin_system(still)) if line.name == "rf B 01 e0")
    duration, peak = 4e-6, 1.1e5 / line.moment
    times = (np.arange(20) + 0.5) / 20 * duration
    shape = np.exp(1j * (np.pi * sweep / 10 * times**2 / duration + 1e5 * times * bool(sweep)))
    pulse = Pulse(duration, {"1H": Drive(shape, peak, frequency=line.frequency + 3e4)})
    result = hbac.simulate(still, Sequence([pulse]), engine=engine)

    energies = crystal.energies[:4]
    x = (crystal.vectors.conj().T @ crystal.drive @ crystal.vectors)[:4, :4] / NUCLEI["1H"][0]

    def change(time, flat):
        # The model's phase falls for a line above the frequency, so the field turns as exp(−i(2πft − φ)).
        phase = 2 * np.pi * (line.frequency + 3e4) * time - np.angle(shape[min(int(20 * time / duration), 19)])
        turn = np.exp(2j * np.pi * (energies - energies[0]) * time)
        return (-4j * np.pi * peak * np.cos(phase) * (turn[:, None] * x * turn.conj()) @ flat.reshape(4, 4)).ravel()

    turn = solve_ivp(change, (0, duration), np.eye(4).ravel() + 0j, "DOP853", rtol=1e-6, atol=1e-8).y[:, -1]
    weights = np.exp(-h * (energies - energies[0]) / (k * 0.002))
    expected = np.abs(turn.reshape(4, 4)) ** 2 @ weights / weights.sum()
    found = [level.population for level in sorted(levels(still, result.state), key=lambda level: level.energy)]
    assert np.abs(expected - weights / weights.sum()).max() > 0.1
    assert found[:4] == pytest.approx(expected, abs=3e-3)


def radical(nuclei, field, temperature="300 K", theta=None, phi=0, **electron):
    """`nuclei` maps a name to its isotope, its A and any other keys. The first is the target."""
    spins = {"e": spin("e", "reset", "1 ms") | electron}
    for name, (isotope, _, *keys) in nuclei.items():
        spins[name] = spin(isotope, "scratch" if len(spins) > 1 else "target") | dict(*keys)
    couplings = {f"e {name}": {"A": own[1]} for name, own in nuclei.items()}
    oriented = {} if theta is None else {"orientation": {"theta": f"{theta} deg", "phi": f"{phi} deg"}}
    return molecule(spins, couplings, field, temperature, **oriented)


def lines_of(sample, name):
    found = [line for line in endor_lines(spin_system(sample)) if line.name.split()[1] == name]
    return np.array([[line.frequency / 1e6, line.moment] for line in found]).T


def silicon(a=lambda text: {"isotropic": text}, temperature="6 K", **electron):
    nuclei = {"Si": ("29Si", a("4.03 MHz"), {"T1": "10 h"}), "P": ("31P", a("117.53 MHz"), {"T1": "10 h"})}
    return radical(nuclei, "346 mT", temperature, g=1.9985, **electron)


def test_known_lines():
    malonyl = hbac.load_molecule("malonyl-endor")
    assert [max(lines_of(malonyl, name)[0]) for name in ("H", "Cm")] == pytest.approx([43.252, 109.850], abs=2e-3)
    frequencies, moments = lines_of(silicon(), "P")
    assert frequencies == pytest.approx([65.0906, 52.4394], abs=2e-4)
    assert moments == pytest.approx([10.84, 8.84], abs=0.01)
    proton = radical({"H": ("1H", {"isotropic": "-76.6 MHz"})}, "0.3568 T")
    assert lines_of(proton, "H")[0] == pytest.approx([22.9619, 53.6381], abs=1e-4)
    nitrogen = "14N", tensor([81.32, 81.32, 114.03]), {"quadrupole": tensor([1.324, 1.324, -2.648])}
    p1 = radical({"C": ("13C", tensor([11.76, 11.76, 14.5])), "N": nitrogen}, "340 mT", theta=70.53, g=2.0024)
    assert sorted(lines_of(p1, "N")[0]) == pytest.approx([41.00, 42.14, 43.06, 45.18], abs=6e-3)
    deuteron = "2H", tensor([8, 9, 22], [25, 85, 70]), {"quadrupole": tensor([-0.05, -0.05, 0.1], [200, 0, 0])}
    sample = radical({"C": ("13C", "1 MHz"), "D": deuteron}, "0.35 T", theta=50, phi=20)
    assert np.abs(np.diff(lines_of(sample, "D")[0].reshape(2, 2), axis=0))[0] == pytest.approx([0.0722, 0.1182], 2e-3)


def test_known_lines_of_nv_centres():
    triplet = {"spin": 1, "levels": [-1, 0]}
    carbons = {
        "Ca": ("13C", tensor([12.5, 12.5, 18.4], [0, 60, 0])),
        "Cb": ("13C", tensor([-0.2, -0.2, 0.4], [90, 30, 0])),
    }
    near = radical(carbons, "50 mT", theta=0, g=2.0029, zero_field="2872 MHz", **triplet)
    assert min(lines_of(near, "Ca")[0]) == pytest.approx(0.4879, abs=1e-4)
    splitting = tensor([-957.333, -957.333, 1914.666])
    tilted = radical({"C": ("13C", "1 kHz")}, "0.54 T", theta=10, zero_field=splitting, **triplet)
    assert [t.frequency for t in transitions(tilted) if t.spin == "e"] == pytest.approx([12404.225e6] * 2, abs=5e3)
    assert abs(spin_system(tilted).drift).max() < 1e7, "the carrier lies on the true line"
    centre = hbac.load_molecule("nv-centre")
    centre = centre.with_values({"orientation": {}, "couplings.e-N.A": tensor([-2.7, -2.7, -2.14])})
    assert lines_of(centre, "N")[1] / np.sqrt(2) == pytest.approx([1.00, 1.64] * 2, abs=0.006)


def test_the_central_line_of_a_quadrupolar_nucleus_has_its_second_order_shift():
    quadrupole = tensor([-0.1667, -0.1667, 0.3334])
    spins = {"C": spin("13C", "target"), "Na": spin("23Na", "reset", quadrupole=quadrupole)}
    sample = molecule(spins, {"C Na": "0.01 Hz"}, "9.4 T", orientation={"theta": "45 deg"})
    central = min((line.shift for line in transitions(sample) if line.spin == "Na"), key=abs)
    # −(ν_Q²/16ν₀) (I(I + 1) − 3/4) sin²θ (9 cos²θ − 1), with ν_Q = 3 Q_zz.
    assert central == pytest.approx(-(1.0002e6**2) / (16 * sample.reference("23Na")) * 3 * 0.5 * 3.5, rel=1e-3)


def cold_malonyl(name):
    return hbac.load_molecule(name).with_values({"field": 3.35, "temperature": 2, "spins.e.T2star": None})


@ENGINES
@pytest.mark.filterwarnings("ignore:.*cannot be named")
@pytest.mark.parametrize("time", [1e-5, 1.0, 3e4])
def test_a_thermal_sample_stays_thermal(engine, time):
    bare = cold_malonyl("malonyl").with_values({"spins.Cm.T1": 10, "spins.H.T1": 10})
    assert [bare.thermal["Cm"], bare.thermal["H"]] == pytest.approx([5.828e-4, 1.3493e-3], rel=1e-4)
    assert cold_malonyl("malonyl-endor").thermal["Cm"] == pytest.approx(1.460e-3, rel=1e-3)
    for sample in (bare, cold_malonyl("malonyl-endor"), Crystal(1, ("13C", "2H"), temperature=0.3).molecule):
        assert hbac.simulate(sample, Sequence([Wait(time)]), engine=engine).final == pytest.approx(sample.thermal, 1e-4)


@ENGINES
def test_a_wait_of_very_many_cycles_is_many_short_ones(engine):
    sample = silicon(temperature="1.5 K", T1="1000 s", T2="300 us")
    long = hbac.simulate(sample, Sequence([Swap(("Si", "e")), Wait(3000.0)]), engine=engine)
    assert long.final["e"] == pytest.approx(sample.thermal["e"] * -np.expm1(-3), rel=1e-4)
    assert long.final["Si"] == pytest.approx(sample.thermal["e"] * np.exp(-3000 / 36000), rel=1e-3)

    tilted = Crystal(2, ("13C", "1H")).molecule.with_values({"spins.e.T1": 300, "spins.A.T1": 1e4, "spins.B.T1": 1e4})
    once, parts = (Sequence([Wait(1000 / count)], count, [Swap(("A", "e"))]) for count in (1, 100))
    assert hbac.simulate(tilted, once, engine=engine).final == pytest.approx(hbac.simulate(tilted, parts).final, 1e-3)


@pytest.mark.filterwarnings("ignore:the prediction is for perfect")
def test_the_share_of_ions_in_the_chosen_levels_is_reported():
    keys = {"spin": 3.5, "g": 1.992, "zero_field": "700 MHz", "levels": [-0.5, 0.5]}
    ion = radical({"F": ("19F", "1 MHz")}, "3.4 T", "5 K", **keys)
    with pytest.warns(HbacWarning, match=r"only 5\.8% of the molecules .* differ by 0\.0247"):
        assert hbac.predict(ion, max_gates=1).to_dict()["level_shares"] == pytest.approx({"e": 0.058}, abs=1e-4)


def test_a_bare_coupling_keeps_its_meaning_and_warns_where_that_matters():
    bare = silicon(str)
    assert lines_of(bare, "P")[0] == pytest.approx(117.53 / 2 + np.array([1, -1]) * 17.25144 * 0.346)
    with pytest.warns(HbacWarning, match="would move the lines of P by about 360 kHz") as caught:
        level_scheme(bare, 0.1)
    assert len(caught) == 1
    rf = Sequence([Pulse(2e-5, {"31P": Drive(np.ones(1), 25e3, frequency=64.734e6)})])
    with pytest.warns(HbacWarning, match="more than a pulse's width of 50 kHz"):
        hbac.simulate(bare, rf)
    with warnings.catch_warnings(action="error"):
        hbac.simulate(bare, Sequence([Pulse(1e-7, {"e": Drive(np.ones(1), 5e6)})]))
        hbac.simulate(bare.with_values({"spins.P.endor": [65.0906e6, 52.4394e6]}), rf)
        level_scheme(silicon(), 0.1)


def test_measured_lines_win_but_still_spread():
    malonyl = hbac.load_molecule("malonyl-endor")
    measured = malonyl.with_values({"spins.Cm.endor": ["110.3 MHz"], "spins.H.endor": ["43.2 MHz", "12.9 MHz"]})
    assert lines_of(measured, "Cm")[0] == pytest.approx([110.3, lines_of(malonyl, "Cm")[0, 1]], abs=1e-7)
    assert lines_of(measured, "H")[0] == pytest.approx([12.9, 43.2], abs=1e-7)
    for member in tilted_members(spin_system(measured), 0.02):
        assert lines_of(member.molecule, "Cm")[0, 0] == pytest.approx(110.3, abs=1e-7)
    spread = spin_system(measured.with_values({"couplings.e-H.spread": "80 kHz"}))
    band = line_bands(spread, hbac.load_spectrometer("x-band-endor"))["rf H 01 e1"]
    assert (band.centre, band.half_width) == pytest.approx((43.2e6, 40e3), abs=700)


@pytest.mark.parametrize(
    ("key", "lines", "message"),
    [
        ("Cm", ["110.3 kHz"], "Check the unit"),
        ("Cm", ["106 MHz"], "could be either of two"),
        ("H", ["1 MHz"] * 3, "holds 3 lines"),
        ("e", ["10 GHz"], "is for a nucleus"),
    ],
)
def test_a_measured_line_that_fits_none_is_refused(key, lines, message):
    with pytest.raises(InputError, match=message):
        hbac.load_molecule("malonyl-endor").with_values({f"spins.{key}.endor": lines})


def test_equivalent_nuclei_that_the_electron_couples_still_simulate():
    methylene = radical(
        {"C": ("13C", tensor([20, 30, 60])), "H": ("1H", tensor([50, 60, 70]), {"count": 2})}, "0.35 T", theta=40
    )
    result = hbac.simulate(methylene, Sequence([Swap(("C", "e")), Refresh()]))
    assert result.final["H"] == pytest.approx(methylene.thermal["H"], abs=1e-6)
    assert result.reached > 0.5 * methylene.thermal["e"]


@ENGINES
def test_rf_drives_a_line_of_two_steps(engine):
    """A quadrupole allows it, and the enhancement makes it stronger than a bare nucleus's own."""
    nitrogen = "14N", tensor([81.32, 81.32, 114.03]), {"quadrupole": tensor([1.324, 1.324, -2.648])}
    p1 = radical({"C": ("13C", "1 Hz"), "N": nitrogen}, "340 mT", "0.002 K", theta=70.53, T1="inf s")
    line = max(
        (line for line in transitions(p1) if line.spin == "N" and line.frequency > 8e7), key=lambda t: t.intensity
    )
    pulse = Pulse(1 / (2e2 * line.strength**0.5), {"14N": Drive(np.ones(1), 1e2, frequency=line.frequency)})
    states = None, hbac.simulate(p1, Sequence([pulse]), engine=engine).state
    before, after = ({level.name: level.population for level in levels(p1, state)} for state in states)
    assert before[line.lower] > 3 * before[line.upper]
    assert after[line.upper] == pytest.approx(before[line.lower], rel=0.01)


def test_a_hard_rotation_is_not_enhanced():
    assert hbac.simulate(silicon(), Sequence([Rotate("29Si", np.pi)])).gain == pytest.approx(-1)


def test_light_depolarizes_the_nuclei_at_the_stated_rate():
    centre = hbac.load_molecule("nv-centre").with_values({"spins.e.T2star": None})
    sequence = Sequence([Repolarize()], 10, [Repolarize(), Swap(("C", "e"))])
    dark, lit = (hbac.simulate(centre.with_values({"spins.e.pump.depolarization": r}), sequence) for r in (0, 1e4))
    assert lit.reached / dark.reached == pytest.approx(np.exp(-10 * 1e4 * 3e-6), rel=1e-6)
    assert lit.final["e"] == pytest.approx(dark.final["e"])
