"""Tensors, splittings and their relaxation, against whole Hamiltonians in the laboratory frame and closed forms."""

import numpy as np
import pytest
import qutip
from oracle import spin_matrices
from scipy.constants import h, k
from scipy.spatial.transform import Rotation
from support import molecule, spin

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.molecule_file import load_molecule, molecule_text
from nmr_hbac.model.equivalence import equivalent_names
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Repolarize, Saturate, Wait
from nmr_hbac.model.tensors import euler_axes
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.hamiltonian import hamiltonian
from nmr_hbac.physics.relaxation import collapse_operators
from nmr_hbac.physics.symmetry import sectors, told_apart
from nmr_hbac.physics.transitions import levels, merged, transitions

ORIENTATION = {"theta": "50 deg", "phi": "110 deg"}
FIELD = Rotation.from_euler("ZY", [110, 50], degrees=True).apply([0, 0, 1])
HALF, ONE = spin_matrices(0.5), spin_matrices(1)
EULER = [20, 65, -130]


def tensor(values, unit):
    """A file's table, and its matrix. Body axes turned about z, y' and z'' are the columns of SciPy's "ZYZ"."""
    turn = Rotation.from_euler("ZYZ", EULER, degrees=True).as_matrix()
    table = {"values": [f"{v} {unit}" if unit else v for v in values], "euler": [f"{a} deg" for a in EULER]}
    return table, turn @ np.diag(values) @ turn.T


def along(vector, matrices):
    return np.tensordot(vector, matrices, 1)


def bilinear(first, matrix, second, product=np.kron):
    return sum(matrix[i, j] * product(first[i], second[j]) for i in range(3) for j in range(3))


def assert_energies(system, whole, tolerance):
    ours, exact = np.sort([level.energy for level in levels(system)]), np.linalg.eigvalsh(whole)
    assert ours - ours.mean() == pytest.approx(exact - exact.mean(), abs=tolerance)


def test_euler_angles_are_easyspins():
    """Its erot gives the passive matrix whose rows are the tensor's axes, with the z axis at θ = β and φ = α."""
    angles = np.radians(EULER)
    assert euler_axes(*angles) == pytest.approx(Rotation.from_euler("ZYZ", angles).as_matrix().T)
    assert euler_axes(*np.radians([110, 50, 33]))[2] == pytest.approx(FIELD)


@pytest.mark.parametrize(
    ("theta", "phi", "published"),
    [
        (29, 13, {"H": (-76.60, 27.07), "Cm": (29.21, 17.78)}),
        (54, 123, {"H": (-62.56, 23.67), "Cm": (121.23, 90.54), "C1": (-40.03, 3.27), "C2": (-37.29, 1.63)}),
        (90, 90, {"H": (-56.0, 0), "Cm": (211.83, 8.98)}),
    ],
)
def test_malonyls_tensors_give_the_published_couplings(theta, phi, published):
    radical = load_molecule("malonyl-5").with_values({"orientation": {"theta": f"{theta} deg", "phi": f"{phi} deg"}})
    # The g tensor tilts the electron's axis by 0.02°, which moves Cm's couplings by up to 0.07 MHz.
    for system, tolerance in ((radical, 0.1), (radical.with_values({"spins.e.g": None}), 0.035)):
        found = {coupling.spins[1]: np.array(system.constants(coupling)[2:]) / 1e6 for coupling in system.couplings}
        for name, values in published.items():
            assert found[name] == pytest.approx(values, abs=0.1 if name == "C2" else tolerance)


def test_g_and_hyperfine_tensors():
    (g, g_matrix), (a, a_matrix) = tensor([1.9, 2.0, 2.3], ""), tensor([-9, 4, 20], "MHz")
    spins = {"C": spin("13C", "target"), "e": spin("e", "reset", g=g)}
    whole = np.kron(along(13996.24494e6 * FIELD @ g_matrix, HALF), np.eye(2)) + bilinear(HALF, 1e6 * a_matrix, HALF)
    whole -= np.kron(np.eye(2), along(10.7084e6 * FIELD, HALF))
    assert_energies(molecule(spins, {"e C": {"A": a}}, "1 T", orientation=ORIENTATION), whole, 5e3)


@pytest.mark.parametrize(("partner", "ratio", "sign"), [("13C", 0.25145020, 1), ("15N", 0.10136767, -1)])
def test_shift_and_dipolar_tensors(partner, ratio, sign):
    (shift, shift_matrix), (d, d_matrix) = tensor([110, 180, 240], "ppm"), tensor([-1900, -1900, 4100], "Hz")
    spins = {"C": spin("13C", "target", shift=shift), "X": spin(partner, "reset", shift="150 ppm")}
    whole = -np.kron(along(500e6 * 0.25145020 * FIELD @ (np.eye(3) + 1e-6 * shift_matrix), HALF), np.eye(2))
    whole -= np.kron(np.eye(2), along(sign * 500e6 * ratio * 1.00015 * FIELD, HALF))
    system = molecule(spins, {"C X": {"D": d}}, "500 MHz", orientation=ORIENTATION)
    assert_energies(system, whole + bilinear(HALF, d_matrix, HALF), 1.0)


def deuterated(temperature="298 K", **keys):
    spins = {"C": spin("13C", "target"), "D": spin("2H", "reset", "2 s", **keys)}
    return molecule(spins, {"C D": "1e-6 Hz"}, "500 MHz", temperature, orientation=ORIENTATION)


def test_a_quadrupole_tensor():
    table, matrix = tensor([-20, -30, 50], "kHz")
    whole = bilinear(ONE, 1e3 * matrix, ONE, np.matmul) - along(500e6 * 0.15350609 * FIELD, ONE)
    lines = [t.frequency for t in merged(transitions(deuterated(quadrupole=table))) if t.isotope == "2H"]
    assert lines == pytest.approx(np.sort(np.diff(np.linalg.eigvalsh(whole))), abs=100)


def decay_rate(system, operator):
    """Of an operator of the deuteron that is an eigenmode of the relaxation."""
    state = qutip.tensor(qutip.qeye(2), qutip.Qobj(operator))
    change = qutip.liouvillian(None, collapse_operators(system))(state)
    return -(state.overlap(change) / state.overlap(state)).real


def test_quadrupolar_order_lives_five_thirds_as_long_as_t1():
    system, (x, _, z) = deuterated(relaxation="quadrupolar"), ONE
    assert 1 / decay_rate(system, z) == pytest.approx(2)
    assert 1 / decay_rate(system, x) == pytest.approx(2)
    assert 1 / decay_rate(system, z @ z - 2 / 3 * np.eye(3)) == pytest.approx(2 * 5 / 3)
    assert 1 / decay_rate(deuterated(relaxation="quadrupolar", T2="0.5 s"), x) == pytest.approx(0.5)
    assert 1 / decay_rate(deuterated(), z @ z - 2 / 3 * np.eye(3)) == pytest.approx(2 / 3)


@pytest.mark.parametrize("relaxation", ["quadrupolar", "random-field"])
def test_a_split_spin_relaxes_to_the_boltzmann_state(relaxation):
    system, m = deuterated("5 mK", quadrupole="-30 MHz", relaxation=relaxation), np.array([1, 0, -1])
    weights = np.exp(h * (6.5359e6 * 500 / 42.57748 * m + 30e6 * m**2) / (k * 0.005))
    for sequence in (Sequence(), Sequence([Wait(200.0)], start="mixed")):
        assert simulate(system, sequence).state.ptrace(1).diag() == pytest.approx(weights / weights.sum(), abs=1e-9)
    assert system.limit == pytest.approx((weights[0] - weights[2]) / (weights[0] + weights[2]))


@pytest.mark.parametrize("field", [0.54, 0.05])
@pytest.mark.parametrize("kept", [[-1, 0], [0, 1]])
def test_two_levels_of_the_nv_centre_are_part_of_its_whole_hamiltonian(field, kept):
    centre = load_molecule("nv-centre").with_values({"field": field, "spins.e.levels": kept})
    c, n, e = (grid.ravel() for grid in np.meshgrid([0.5, -0.5], [1, 0, -1], kept))
    energies = 2872e6 * e**2 + 13996.24494e6 * 2.0029 * field * e - 5.01e6 * n**2 + e * (414e3 * c - 2.14e6 * n)
    energies -= field * (10.7084e6 * c + 3.07771e6 * n)
    assert_energies(centre, np.diag(energies), 20)
    assert centre.thermal["e"] == pytest.approx(np.tanh(h * abs(np.diff(energies[:2])[0]) / (2 * k * 298)), rel=5e-3)

    # Light fills m = 0, the level in which the carbon has no hyperfine coupling.
    lit = simulate(centre, Sequence([Repolarize()]), whole_line=False).state
    pumped = levels(centre, lit)
    bare = min((t for t in transitions(centre) if t.spin == "C"), key=lambda t: abs(t.frequency - 10.7084e6 * field))
    assert sum(level.population for level in pumped if level.name[2] == bare.lower[2]) == pytest.approx(0.95)


def test_two_levels_of_a_triplet_flip_flop_as_the_triplet_does():
    def coupling(**keys):
        spins = {"a": spin("e", "target"), "b": spin("e", "reset", spin=1, zero_field="1 MHz", **keys)}
        return np.abs(np.triu(hamiltonian(molecule(spins, {"a b": {"D": "3 MHz"}}, "1 T")).full(), 1)).max()

    assert coupling(levels=[-1, 0]) == pytest.approx(coupling())


def test_cross_relaxation_keeps_t1_and_gives_the_stated_noe():
    spins = {"N": spin("15N", "target", "10 s"), "H": spin("1H", "reset", "1 s")}
    system = molecule(spins, {"N H": {"J": "-90 Hz", "noe": -3.0}})
    assert simulate(system, Sequence([Saturate(("H",), 10.0)])).gain == pytest.approx(
        1 - 3 * (1 - np.exp(-1)), rel=1e-4
    )


@pytest.mark.parametrize(("isotope", "count"), [("1H", 2), ("1H", 3), ("2H", 2)])
def test_sectors_hold_only_permutations_that_respect_equivalence(isotope, count):
    system = molecule({"C": spin("13C", "target"), "X": spin(isotope, "reset", count=count)}, {"C X": "140 Hz"})
    order, random = np.full(system.dimension, -1), np.random.default_rng(0)
    for rows in sectors(spin_system(system, groups=())):
        order[rows] = random.permutation(rows)
    assert sorted(order) == list(range(system.dimension))
    moved = np.eye(system.dimension)[order]
    exchange = np.eye(system.dimension)[np.arange(system.dimension).reshape(system.dims).swapaxes(1, -1).ravel()]
    assert (moved @ exchange == exchange @ moved).all()
    assert not told_apart(spin_system(system), order)


def test_a_different_coupling_breaks_equivalence():
    spins = {"C": spin("13C", "target"), "A": spin("1H", "reset"), "B": spin("1H", "reset")}
    assert equivalent_names(molecule(spins, {"C A": "140 Hz", "C B": "140 Hz"})) == [["C"], ["A", "B"]]
    assert equivalent_names(molecule(spins, {"C A": "140 Hz", "C B": "4 Hz"})) == [["C"], ["A"], ["B"]]


def test_axes_that_are_not_orthonormal_are_refused():
    with pytest.raises(InputError, match=r"spins\.D\.quadrupole has axes that are not orthonormal"):
        deuterated(quadrupole={"values": ["1 kHz"] * 3, "axes": [[1, 0, 0], [0.1, 0.995, 0], [0, 0, 1]]})


def test_a_quadrupole_on_a_spin_one_half_is_refused():
    with pytest.raises(InputError, match="only a nucleus above spin 1/2"):
        molecule({"C": spin("13C", "target", quadrupole="1 kHz"), "H": spin("1H", "reset")}, {"C H": "1 Hz"})


def test_levels_that_cannot_be_named():
    def cancelled(a):
        return molecule({"C": spin("13C", "target"), "e": spin("e", "reset")}, {"e C": {"A": a, "B": "5 MHz"}}, "1 T")

    with pytest.raises(InputError, match="levels of C cannot be named unambiguously, because its hyperfine"):
        simulate(cancelled("21.4168 MHz"), Sequence())
    with pytest.warns(HbacWarning, match="cannot be named"):
        simulate(cancelled("21.5 MHz"), Sequence())


def test_a_field_too_low_for_the_rotating_frame_warns(tmp_path):
    path = tmp_path / "low.toml"
    path.write_text(molecule_text(load_molecule("malonyl").with_values({"field": "10 mT"})), encoding="utf-8")
    with pytest.warns(HbacWarning, match="too low for the rotating frame"):
        load_molecule(path)
