"""Relaxation from structure, against closed forms and against the recipe built from Cartesian tensors."""

import itertools
import math

import numpy as np
import pytest
import qutip
from scipy.constants import Boltzmann, Planck, hbar
from scipy.spatial.transform import Rotation
from support import REFERENCE, molecule

import nmr_hbac as hbac
from nmr_hbac.model.isotopes import ISOTOPES
from nmr_hbac.model.lifetimes import independent, proton_noe, relaxation_budget, with_noes
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Saturate, Wait
from nmr_hbac.physics.assembly import spin_system

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
GAMMA = {name: 2 * math.pi * isotope.gamma for name, isotope in ISOTOPES.items()}


def at(*points):
    rows = [[f"{length:.12f} Å" for length in point] for point in points]
    return rows if len(rows) > 1 else rows[0]


def placed(isotope, role, *points, **keys):
    return {"isotope": isotope, "role": role, "position": at(*points), "count": len(points), **keys}


def tensor(values, unit, axes=None):
    return {"values": [f"{v} {unit}" for v in values], "axes": (np.eye(3) if axes is None else axes).tolist()}


def tumbling(spins, time, couplings=None, motion=None, **keys):
    return molecule(spins, couplings or {}, motion={"correlation_time": time, **(motion or {})}, **keys)


def pair(length, time, field, target="13C", **keys):
    spins = {"C": placed(target, "target", (0, 0, 0), **keys), "H": placed("1H", "reset", (0, 0, length))}
    return tumbling(spins, time, field=field)


def operator(spins, names, axis):
    factors = [qutip.qeye(size) for size in spins.dims]
    sites = spins.sites_of(*names.split())
    return sum(qutip.tensor(*factors[:k], qutip.jmat((spins.dims[k] - 1) / 2, axis), *factors[k + 1 :]) for k in sites)


def rate(spins, seen, source=None):
    """−⟨seen|R|source⟩/⟨seen|seen⟩, by QuTiP from the public jump operators."""
    change = qutip.liouvillian(None, hbac.collapse_operators(spins))(seen if source is None else source)
    return -(seen.dag() * change).tr().real / (seen.dag() * seen).tr().real


def rates(spins, name):
    return rate(spins, operator(spins, name, "z")), rate(spins, operator(spins, name, "x"))


def methyl(length=1.09, start=0.3):
    """Three points on tetrahedral bonds from the origin, around z."""
    across = length * math.sqrt(8) / 3
    return [(across * math.cos(a), across * math.sin(a), length / 3) for a in start + np.arange(3) * 2 * math.pi / 3]


def test_a_carbon_and_its_proton_in_extreme_narrowing():
    spins = pair(1.09, "1.55 ps", "11.74 T")
    assert [rates(spins, name)[0] for name in "CH"] == pytest.approx([0.033296] * 2, rel=3e-4)
    assert rate(spins, operator(spins, "C", "z"), operator(spins, "H", "z")) == pytest.approx(0.016648, rel=3e-4)
    result = hbac.simulate(spins, Sequence(round=(Saturate(("H",), 1000.0),)))
    assert result.gain - 1 == pytest.approx(1.988, rel=3e-4)
    assert proton_noe(spins, "C", relaxation_budget(spins)["C"]) == pytest.approx(1.988, rel=3e-4)


def test_the_same_in_slow_tumbling():
    spins = pair(1.02, "5 ns", "14.1 T")
    assert [*rates(spins, "C"), *rates(spins, "H")] == pytest.approx([2.2940, 33.272, 0.38634, 34.226], rel=3e-4)
    assert rate(spins, operator(spins, "C", "z"), operator(spins, "H", "z")) == pytest.approx(0.092094, rel=3e-4)


def test_a_deuteron_relaxes_by_its_quadrupole_and_shows_no_splitting():
    deuteron = {"isotope": "2H", "role": "reset", "quadrupole": tensor([-42, -42, 84], "kHz")}
    spins = tumbling({"C": {"isotope": "13C", "role": "target"}, "D": deuteron}, "2.5 ps", {"C D": "27 Hz"})
    assert rates(spins, "D") == pytest.approx([1.0446, 1.0446], rel=3e-4)
    assert np.abs(spin_system(spins).drift).max() == pytest.approx(13.5)


@pytest.mark.parametrize("time", ["3 ps", "20 ns"])
def test_singlet_order_of_an_isolated_pair_does_not_relax(time):
    spins = tumbling({"A": placed("1H", "target", (0, 0, 0)), "B": placed("1H", "reset", (1, 1, 1.1))}, time)
    order = sum(operator(spins, "A", axis) * operator(spins, "B", axis) for axis in "xyz")
    assert abs(rate(spins, order)) < 1e-12 * rates(spins, "A")[0]


def test_the_amide_line_at_higher_ppm_is_the_narrow_one():
    nitrogen = placed("15N", "target", (0, 0, 0), shift=tensor([65, 65, 230], "ppm"))
    spins = tumbling(
        {"N": nitrogen, "H": placed("1H", "reset", (0, 0, 1.02))}, "8 ns", {"N H": "-93 Hz"}, field="16.4 T"
    )
    energies, lines = hbac.hamiltonian(spins).diag().real, {}
    for proton in (0, 1):
        coherence = qutip.basis([2, 2], [0, proton]) * qutip.basis([2, 2], [1, proton]).dag()
        lines[energies[2 + proton] - energies[proton]] = rate(spins, coherence)
    assert lines[max(lines)] < lines[min(lines)] / 4


def random_molecule(seed, isotopes, time, temperature="298 K", field="9.4 T"):
    random, spins = np.random.default_rng(seed), {}
    for index, isotope in enumerate(isotopes):
        axes = [Rotation.random(random_state=random).as_matrix() for _ in range(2)]
        keys = {"shift": tensor(random.uniform(0, 200, 3), "ppm", axes[0])}
        if ISOTOPES[isotope].spin > 0.5:
            keys["quadrupole"] = tensor(random.uniform(-9, 9, 3), "kHz", axes[1])
        point = np.array([1.3 * index, 0, 0]) + random.uniform(-0.3, 0.3, 3) * [1, 3, 3]
        spins[f"S{index}"] = placed(isotope, "reset" if index else "target", point, **keys)
    return tumbling(spins, time, {"S0 S1": "30 Hz"}, temperature=temperature, field=field)


def cartesian_recipe(spins):
    """The dissipator from five orthonormal Cartesian tensors, with each operator split by its Zeeman energy."""
    tables, time = list(spins.spins.values()), spins.motion.correlation_time
    gammas = [GAMMA[table.isotope] for table in tables]
    vectors = [
        np.array([operator(spins, name, axis).full() * (np.sign(gamma) if axis != "x" else 1) for axis in "xyz"])
        for name, gamma in zip(spins.spins, gammas, strict=True)
    ]
    field = np.multiply.outer([0, 0, 1], np.eye(spins.dimension))
    terms = []
    for table, gamma, vector in zip(tables, gammas, vectors, strict=True):
        terms.append((-gamma * spins.field * table.shift.matrix(lambda shift: shift.value * 1e-6), vector, field))
        terms += [(2 * math.pi * table.quadrupole.matrix(), vector, vector)] if table.quadrupole else []
    for i, j in itertools.combinations(range(len(tables)), 2):
        r = np.subtract(tables[i].position, tables[j].position)
        size = 1e-7 * hbar * gammas[i] * gammas[j] / np.linalg.norm(r) ** 3
        terms.append((size * (np.eye(3) - 3 * np.outer(r, r) / (r @ r)), vectors[i], vectors[j]))
    basis = [np.diag([-1, -1, 2]) / 6**0.5, np.diag([1, -1, 0]) / 2**0.5]
    basis += [(np.outer(a, b) + np.outer(b, a)) / 2**0.5 for a, b in itertools.combinations(np.eye(3), 2)]
    energies = -spins.field * sum(
        gamma * vector[2].diagonal().real for gamma, vector in zip(gammas, vectors, strict=True)
    )
    released, jumps = np.round(energies - energies[:, None], 1), []
    for one, other in itertools.product(basis, basis):
        whole = sum(np.trace(t @ one) * np.einsum("ab,aij,bjk->ik", other, a, b) for t, a, b in terms)
        for omega in np.unique(released[np.abs(whole) > 1e-9]):
            balance = 1 + math.tanh(hbar * omega / (2 * Boltzmann * spins.temperature))
            part = whole * (np.abs(released - omega) < 0.05)
            jumps.append(qutip.Qobj(part * math.sqrt(0.4 * time / (1 + (omega * time) ** 2) * balance)))
    return qutip.liouvillian(None, jumps).full()


CASES = [
    (("13C", "15N", "1H"), "2 ns", "298 K"),
    (("15N", "2H", "15N"), "30 ps", "20 mK"),
    (("29Si", "17O"), "10 ns", "5 mK"),
]


@pytest.mark.parametrize(("isotopes", "time", "temperature"), CASES)
def test_every_cross_correlation_follows_the_recipe(isotopes, time, temperature):
    spins = random_molecule(1, isotopes, time, temperature)
    ours, expected = qutip.liouvillian(None, hbac.collapse_operators(spins)).full(), cartesian_recipe(spins)
    assert np.abs(ours - expected).max() < 1e-8 * np.abs(expected).max()
    for name, spin in spins.spins.items():
        warm = rates(spins.with_values({"temperature": "298 K"}), name)
        assert (1 / spin.t1, 1 / spin.t2) == pytest.approx(warm, rel=1e-5)


@pytest.mark.parametrize("engine", ["fast", "qutip"])
@pytest.mark.parametrize("temperature", [298, 0.01])
def test_the_mixed_state_relaxes_to_boltzmanns(engine, temperature):
    spins = random_molecule(2, ("15N", "1H", "1H"), "200 ps", f"{temperature} K")
    result = hbac.simulate(spins, Sequence(start="mixed", round=(Wait(2000.0),)), engine=engine)
    for name, spin in spins.spins.items():
        exponent = Planck * abs(ISOTOPES[spin.isotope].gamma) * spins.field / (2 * Boltzmann * temperature)
        assert result.final[name] == pytest.approx(math.tanh(exponent), rel=1e-6)


def test_turning_the_whole_molecule_changes_nothing():
    spins, turn = random_molecule(3, ("13C", "2H", "1H"), "1 ns"), Rotation.from_rotvec([0.4, -1, 2]).as_matrix()
    values = {}
    for name, spin in spins.spins.items():
        values[f"spins.{name}.position"] = (turn @ spin.position).tolist()
        for key in ("shift", "quadrupole")[: 1 + (spin.size > 2)]:
            own = getattr(spin, key)
            values[f"spins.{name}.{key}"] = {"values": own.values, "axes": (own.axes @ turn.T).tolist()}
    one, other = (spin_system(each).dissipator.toarray() for each in (spins, spins.with_values(values)))
    assert np.abs(one - other).max() < 1e-10 * np.abs(one).max()


@pytest.mark.parametrize("isotope", ["1H", "14N"])
def test_a_neighbour_relaxes_as_a_spectator_that_stays_mixed(isotope):
    inside = {"C": placed("13C", "target", (0, 0, 0)), "H": placed("1H", "reset", (0, 0, 1.1))}
    whole = tumbling(inside | {"X": placed(isotope, "spectator", (1.4, 0, 0.3))}, "300 ps")
    small = tumbling(inside, "300 ps", neighbours={"X": {"isotope": isotope, "position": at((1.4, 0, 0.3))}})
    assert small.dimension == 4
    random, mixed = np.random.default_rng(0), qutip.maximally_mixed_dm(whole.dims[2])
    state = qutip.Qobj(random.normal(size=(4, 4)), dims=[[2, 2]] * 2)
    ours, expected = (
        qutip.liouvillian(None, hbac.collapse_operators(spins.with_values({"temperature": 1e5})))(start)
        for spins, start in ((small, state), (whole, state & mixed))
    )
    assert (ours - expected.ptrace([0, 1])).norm("max") < 1e-6 * ours.norm("max")


def lorentzian(time, omega):
    return time / (1 + (omega * time) ** 2)


@pytest.mark.parametrize("outside", [False, True])
def test_a_methyl_follows_woessner(outside):
    """Its jumps leave 1/9 of a C–H coupling's square to the tumbling."""
    spins, protons = {"C": placed("13C", "target", (0, 0, 0))}, placed("1H", "reset", *methyl())
    spins["H"] = {"isotope": "1H", "role": "reset", "T1": "1 s"} if outside else protons
    neighbours = {"M": {"isotope": "1H", "position": protons["position"]}} if outside else {}
    spins = tumbling(spins, "2 ns", {"C H": "5 Hz"}, {"methyl_time": "20 ps"}, neighbours=neighbours)
    carbon, proton, both = GAMMA["13C"] * 11.74, GAMMA["1H"] * 11.74, 1 / (1 / 2e-9 + 1 / 2e-11)
    weights = {proton - carbon: 1, carbon: 3, proton + carbon: 6}
    density = sum(n * (lorentzian(2e-9, w) + 8 * lorentzian(both, w)) / 9 for w, n in weights.items())
    expected = 3 * (1e-7 * hbar * GAMMA["13C"] * GAMMA["1H"] / 1.09e-10**3) ** 2 / 10 * density
    assert (rates(spins, "C")[0], 1 / spins.spins["C"].t1) == pytest.approx([expected] * 2, rel=1e-8)
    assert (1 / spins.spins["H"].t1, 1 / spins.spins["H"].t2) == pytest.approx(rates(spins, "H"), rel=1e-8)


def test_a_methyls_tensors_turn_with_it():
    points = np.array(methyl())
    bond = points[0] / 1.09
    axes = np.linalg.svd(bond[None])[2][::-1]
    deuterons = placed("2H", "reset", *points, quadrupole=tensor([-42, -42, 84], "kHz", axes))
    spins = tumbling({"C": placed("13C", "target", (0, 0, 0)), "D": deuterons}, "9 ps", {}, {"methyl_time": "1 ps"})
    part = next(part for part in relaxation_budget(spins)["D"] if part.mechanism == "quadrupole")
    assert pytest.approx(3 / 8 * (2 * math.pi * 168e3) ** 2 * (9e-12 + 8 * 0.9e-12) / 9, rel=1e-4) == part.R1
    # The three stay alike, so that nothing tells them apart.
    relaxation, order = spin_system(spins).dissipator, np.arange(54).reshape(2, 3, 3, 3).transpose(0, 2, 3, 1).ravel()
    order = (order[:, None] * 54 + order).ravel()
    assert abs(relaxation[order][:, order] - relaxation).max() < 1e-9 * abs(relaxation).max()


def test_two_methyls_jump_independently():
    """Against the correlation function of the nine joint turns, integrated over time."""
    first, second = np.array(methyl()), np.array(methyl(start=1.0))[:, [2, 0, 1]] + [2.5, 0.4, 0]
    spins = {"C": {"isotope": "13C", "role": "target"}, "H": placed("1H", "reset", *first)}
    neighbours = {"M": {"isotope": "19F", "position": at(*second)}}
    spins = tumbling(spins, "0.3 ps", {"C H": "9 Hz"}, {"methyl_time": "0.2 ps"}, neighbours=neighbours, field="0.1 T")
    vectors = (first[:, None] - second).reshape(9, 3) * 1e-10
    tensors = np.array([(np.eye(3) - 3 * np.outer(r, r) / (r @ r)).ravel() / (r @ r) ** 1.5 for r in vectors])
    jumps = (np.eye(3) - 1 / 3) / 0.2e-12
    decay = np.eye(9) / 0.3e-12 + np.kron(jumps, np.eye(3)) + np.kron(np.eye(3), jumps)
    integral = np.trace(tensors.T @ np.linalg.solve(decay, tensors)) / 9 / 6
    part = next(part for part in relaxation_budget(spins)["H"] if part.partner == "neighbours.M")
    assert pytest.approx(3 * (1e-7 * hbar * GAMMA["1H"] * GAMMA["19F"]) ** 2 * integral, rel=1e-6) == part.R1


def test_an_order_parameter_mixes_two_times():
    rigid = pair(1.02, "5 ns", "14.1 T", "15N")
    fast = rigid.with_values({"motion.correlation_time": 1 / (1 / 5e-9 + 1 / 50e-12)})
    mobile = rigid.with_values({"motion.order_parameter": 0.8, "motion.internal_time": "50 ps"})
    assert rates(mobile, "C") == pytest.approx(0.8 * np.array(rates(rigid, "C")) + 0.2 * np.array(rates(fast, "C")))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"T1": "0.25 s"}, (4.0, 33.272 + 4 - 2.2940)),
        ({"T2": "20 ms"}, (2.2940, 50.0)),
        ({"T1": "0.25 s", "T2": "20 ms", "spin_rotation": "1 1/s"}, (4.0, 50.0)),
        ({"spin_rotation": "1 1/s"}, (3.2940, 34.272)),
    ],
)
def test_stated_times_are_the_whole_rates_without_the_agent(keys, expected):
    spins = pair(1.02, "5 ns", "14.1 T", **keys)
    assert rates(spins, "C") == pytest.approx(expected, rel=3e-4)
    doped = spins.with_values({"agent": {"concentration": "2 mM", "relaxivity": "4 1/(s mM)"}})
    added = 8 * (GAMMA["13C"] / GAMMA["1H"]) ** 2
    assert rates(doped, "C") == pytest.approx(np.add(rates(spins, "C"), added))
    assert (1 / doped.spins["C"].t1, 1 / doped.spins["C"].t2) == pytest.approx(rates(doped, "C"))
    parts = relaxation_budget(doped)["C"]
    assert (sum(p.R1 for p in parts), sum(p.R2 for p in parts)) == pytest.approx(rates(doped, "C"))


def test_an_agent_dilutes_a_stated_noe_and_keeps_the_static_line():
    spins = {
        "C": {"isotope": "13C", "role": "target", "T1": "10 s", "T2": "2 s", "T2star": "1 s"},
        "H": {"isotope": "1H", "role": "reset", "T1": "4 s", "relaxivity": "1 1/(s mM)"},
    }
    plain = molecule(spins, {"C H": {"J": "200 Hz", "noe": 1.5}})
    doped = plain.with_values({"agent": {"concentration": "0.5 mM", "relaxivity": "4 1/(s mM)"}})
    rate_of_carbon = 0.1 + 2 * (GAMMA["13C"] / GAMMA["1H"]) ** 2
    assert (rates(doped, "C")[0], rates(doped, "H")[0]) == pytest.approx((rate_of_carbon, 0.75))
    result = hbac.simulate(doped, Sequence(round=(Saturate(("H",), 300.0),)))
    assert result.gain - 1 == pytest.approx(1.5 * 0.1 / rate_of_carbon, rel=1e-4)
    assert proton_noe(doped, "C", relaxation_budget(doped)["C"]) == pytest.approx(1.5 * 0.1 / rate_of_carbon)
    assert doped.spins["C"].half_width == plain.spins["C"].half_width


def test_what_cross_relaxation_and_cross_correlation_add_to_methylene():
    spins = hbac.load_molecule(REFERENCE / "methylene.toml")
    gains = [hbac.predict(model).simulation.gain for model in (independent(spins), with_noes(spins), spins)]
    assert gains == pytest.approx([7.48, 8.12, 8.26], abs=0.02)


def test_the_best_roles_keep_the_limit_above_the_result():
    """The bonded carbon relaxes as fast as its proton, and as a reset it would leave a limit of 4.98."""
    spins = {"A": placed("13C", "target", (1.54, 0, 0)), "B": placed("13C", "reset", (0, 0, 0), shift="20 ppm")}
    spins["H"] = placed("1H", "reset", (-0.36, 1.03, 0))
    result = hbac.predict(tumbling(spins, "5 ps", {"A B": "48 Hz", "B H": "180 Hz"}), roles="auto", max_gates=2)
    assert result.molecule.spins["B"].role == "scratch"
    assert 5.5 * result.molecule.thermal["A"] < result.reached < result.molecule.limit


def test_a_target_reaches_what_a_last_swap_from_a_longer_lived_spin_gives():
    """The nitrogen's negative NOE works against cooling it, so the polarization is best kept on the carbon."""
    table, nitrogen = hbac.load_molecule(REFERENCE / "methylene.toml").to_dict(), np.array([-0.5, -1.4, 0])
    table["spins"]["Ca"] |= {"isotope": "15N", "position": at(nitrogen)}
    ammonium = nitrogen + Rotation.align_vectors([nitrogen], [[0, 0, 1]])[0].apply(methyl(1.03))
    table["neighbours"] = {"NH": {"isotope": "1H", "position": at(*ammonium)}}
    table["couplings"] = [one for one in table["couplings"] if one["J"] != "143.6 Hz"]
    carbon = hbac.Molecule.from_dict(table).with_values({"motion.methyl_time": "1 ps"})
    swapped = carbon.with_values({"spins.Ca.role": "target", "spins.CO.role": "scratch"})
    assert hbac.predict(swapped, max_gates=3).reached > 0.985 * hbac.predict(carbon, max_gates=3).reached
