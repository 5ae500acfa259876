"""Work, heat and entropy, against closed forms, the two laws, and integrals of the dense oracle."""

import math

import numpy as np
import pytest
import qutip
from electron_support import radical, rf_pulse
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Oracle, system
from scipy.constants import h, hbar, k
from scipy.integrate import simpson
from scipy.linalg import expm
from support import random_pulse

import nmr_hbac as hbac

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

TCE = hbac.load_molecule("trichloroethylene")
PAIR = system(
    {"C": ("13C", "target", 4.0, {"T2": 1.0}), "H": ("1H", "reset", 0.5, {"T2": 0.1})}, {"C H": {"J": 20.0, "noe": 1.5}}
)
COLD = system(
    {"N": ("15N", "target", 9.0), "D": ("2H", "scratch", 2.0), "H": ("1H", "reset", 1.0)},
    {"N H": {"J": -90.0}, "D H": {"J": 12.0}},
    temperature=0.05,
)


def near(value, rel):
    """pytest's own absolute tolerance of 1e-12 would pass any number of joules."""
    return pytest.approx(value, rel=0, abs=rel * np.abs(value).max())


def energies(molecule, states):
    return hbar * np.array(qutip.expect(hbac.hamiltonian(molecule, frame="laboratory"), states))


def test_a_swap_costs_what_the_closed_form_says():
    cost = hbac.simulate(TCE, {"round": [{"swap": ["C1", "H"]}]}).thermodynamics
    carbon, proton = 125.7734e6, 500.1333e6
    low, high = TCE.thermal["C1"], TCE.thermal["H"]
    assert cost.work == near([3.74e-30], 1e-3)
    assert cost.work == near([h * (proton - carbon) * (high - low) / 2], 1e-6)
    assert (cost.heat[0], cost.cop[0]) == (0, pytest.approx(carbon / (proton - carbon), rel=1e-6))
    assert cost.landauer_ratio[0] == pytest.approx(2 * high / (high + low), rel=1e-6)


def test_the_laboratory_hamiltonian_has_the_true_lines():
    lines = np.diff(hbac.hamiltonian("chloroform", frame="laboratory").eigenenergies()) / (2 * np.pi)
    assert lines[[0, 2]] == pytest.approx(500.13e6 * 0.2514502 * (1 + 77e-6) + np.array([-107.55, 107.55]), abs=0.01)
    malonyl = hbac.load_molecule("malonyl")
    gibbs = (-hbar * hbac.hamiltonian(malonyl, frame="laboratory") / (k * malonyl.temperature)).expm()
    assert hbac.operators(malonyl).thermal.full() == pytest.approx((gibbs / gibbs.tr()).full(), abs=1e-10)
    for options, message in (
        ({"frame": "lab"}, "Did you mean laboratory|Choose"),
        ({"frame": "laboratory", "carriers": {"1H": 0}}, "has none"),
    ):
        with pytest.raises(hbac.InputError, match=message):
            hbac.hamiltonian(TCE, **options)


@pytest.mark.parametrize(
    ("name", "wait", "pulse"),
    [
        ("trichloroethylene", 3.0, ("13C", 5e-3, 1e3)),
        ("acetate", 3.0, ("1H", 5e-3, 1e3)),
        ("malonyl", 2e-5, ("e", 2e-8, 1e7)),
    ],
)
def test_the_first_law_holds_in_every_round_and_work_ends_as_heat(name, wait, pulse):
    molecule = hbac.load_molecule(name)
    steps = [{"wait": wait}, random_pulse([pulse[0]], *pulse[1:], 5), {"crush": True}, {"compress": molecule.register}]
    runs = [hbac.simulate(molecule, {"round": steps}, rounds=count, whole_line=False) for count in range(5)]
    # Each run over the radical's line takes as many points as it needs.
    error = 2e-3 if runs[-1].line else 1e-7
    assert runs[-1].work - runs[-1].heat == near(np.diff(energies(molecule, [run.state for run in runs])), error)
    steady = hbac.simulate(TCE, "two-sort", wait=wait + 1, rounds=100_000)
    assert steady.work[-1] > 0
    assert steady.heat[[400, -1]] == near(steady.work[[400, -1]], 1e-6)


def _oracle_heat(oracle, generator, rho, time):
    """−∫ Tr(H R[ρ]) dt, with the Zeeman energies alone, and the state at the end."""
    zeeman = sum(-h * abs(g) * 11.74 * oracle.total(i)[2] for i, g in (("13C", 10.7084e6), ("1H", 42.57748e6)))
    step, states = expm(generator * time / 4000), [rho.ravel()]
    for _ in range(4000):
        states.append(step @ states[-1])
    return -simpson((np.array(states) @ oracle.relaxation.T @ zeeman.ravel()).real, dx=time / 4000), states[-1]


def test_relaxation_within_a_long_pulse_or_a_field_of_ones_own_is_heat():
    molecule, oracle = hbac.Molecule.from_dict(PAIR), Oracle(PAIR)
    drive = oracle.drift + oracle.drive("1H", 15j)
    heat, _ = _oracle_heat(oracle, oracle.liouvillian(drive), oracle.start(), 2.0)
    pulse = {"duration": 2.0, "shapes": {"1H": {"waveform": [1j] * 3, "peak": 15.0}}}
    field = molecule.with_terms(hamiltonian=2 * np.pi * oracle.drive("1H", 15j))
    for result in (hbac.simulate(molecule, {"round": [pulse]}), hbac.simulate(field, {"round": [{"wait": 2.0}]})):
        assert result.heat == near([heat], 3e-4)
        assert result.work[0] > result.heat[0] > 0


def test_steady_saturation_turns_work_into_heat():
    molecule, oracle = hbac.Molecule.from_dict(PAIR), Oracle(PAIR)
    result = hbac.simulate(molecule, {"round": [{"saturate": "H", "duration": 1.0}], "rounds": 200})
    heat, _ = _oracle_heat(oracle, np.zeros((16, 16)), result.state.full(), 1.0)
    assert [result.work[-1], result.heat[-1]] == near([heat, heat], 3e-4)


def test_endor_rf_does_work_on_its_line():
    molecule = radical({"H": ("1H", "target", "-40 MHz")}, T1="100 us", T2="100 us")
    steps = {"before": [{"swap": ["H", "e"]}], "round": [rf_pulse(molecule, "1H", "00", "10")]}
    start, result = (hbac.simulate(molecule, steps, rounds=count) for count in (0, 1))
    assert result.work - result.heat == near(np.diff(energies(molecule, [start.state, result.state])), 1e-4)
    # The electron relaxes for a quarter of its T1, and RF hardly touches it.
    waited = hbac.simulate(molecule, steps | {"round": [{"wait": 25e-6}]})
    assert result.heat == near(waited.heat, 0.02)
    # Without that, inverting the line costs its quantum times the difference of its populations.
    still = molecule.with_values({"spins.e.T1": "1 s", "spins.e.T2": "1 s"})
    levels, filled = hbar * hbac.hamiltonian(still, frame="laboratory").diag().real, start.state.diag().real
    assert hbac.simulate(still, steps).work == near([(levels[2] - levels[0]) * (filled[0] - filled[2])], 1e-3)


@st.composite
def protocols(draw, molecule):
    dims, names, seeds = list(molecule.dims), list(molecule.spins), st.integers(0, 99)
    step = st.one_of(
        seeds.map(lambda seed: {"unitary": qutip.rand_unitary(dims, seed=seed)}),
        st.floats(0.01, 5).map(lambda time: {"wait": time}),
        st.sampled_from(names).map(lambda name: {"refresh": name}),
        st.tuples(st.sampled_from(names), st.sampled_from([0, 0.5])).map(
            lambda s: {"saturate": s[0], "duration": s[1]}
        ),
        seeds.map(lambda seed: random_pulse(["1H"], 0.2, 30, 3, seed)),
        st.sampled_from([{"sort": "spectrum"}, {"crush": True}, {"partial_swap": ["target", "reset"], "angle": 1.0}]),
        st.just({"channel": [0.8 * qutip.qeye(2), 0.6 * qutip.sigmax()], "spins": "target"}),
    )
    return {"round": draw(st.lists(step, min_size=1, max_size=5)), "rounds": 4}


@pytest.mark.parametrize(
    "changes", [{}, {"temperature": 298.0}, {"spins.H.polarization": 0.6}], ids=["cold", "warm", "stated"]
)
@settings(max_examples=15)
@given(data=st.data())
def test_the_second_law_and_landauers_bound_hold_on_random_protocols(changes, data):
    molecule = hbac.Molecule.from_dict(COLD).with_values(changes)
    result = hbac.simulate(molecule, data.draw(protocols(molecule)))
    cost, size = result.thermodynamics, molecule.thermal["H"] ** 2
    assert cost.entropy_production.min() > -1e-6 * size
    assert not (cost.landauer_ratio < 1 - 1e-4).any()
    if not changes:
        removed = qutip.entropy_vn(hbac.operators(molecule).thermal, 2) - qutip.entropy_vn(result.state, 2)
        assert cost.total["entropy_removed"] == pytest.approx(removed, abs=1e-7)
        flow = cost.total["heat"] / (k * molecule.temperature * math.log(2))
        assert cost.total["entropy_production"] == pytest.approx(flow - removed, abs=3e-4 * size)


def test_entropy_counts_the_copies_of_a_block_of_total_spin():
    molecule = hbac.load_molecule("acetate").with_values({"temperature": 0.03})
    result = hbac.simulate(molecule, {"round": [{"rotate": "1H", "angle": 1.0}, {"wait": 1.0}]})
    removed = qutip.entropy_vn(hbac.operators(molecule).thermal, 2) - qutip.entropy_vn(result.state, 2)
    assert result.thermodynamics.entropy_removed == pytest.approx([removed], rel=1e-8)


def test_a_pump_is_no_free_lunch():
    with pytest.warns(hbac.HbacWarning, match="entropy production is negative"):
        assert hbac.simulate("nv-centre", "swap").thermodynamics.entropy_production[0] < 0


@pytest.mark.parametrize(
    ("d", "m", "bath", "start"), [(2, 1, 0.1, "thermal"), (3, 2, 1e-4, "mixed"), (4, 3, 0.6, "mixed")]
)
def test_ppa_costs_what_the_lindblad_equation_gives_for_its_register(d, m, bath, start):
    cost = hbac.theory.ppa(d, m, bath, iterations=9, start=start, thermodynamics=True).thermodynamics
    register = hbac.Molecule.ideal(d, m, bath)
    played = hbac.simulate(
        register, {"round": [{"refresh": True}, {"sort": True}], "rounds": 9}, start=start
    ).thermodynamics
    for key in ("work", "heat"):
        assert getattr(cost, key) == near(getattr(played, key) / (k * register.temperature), 2e-4)
    for key in ("entropy_removed", "entropy_production", "landauer_ratio"):
        assert getattr(cost, key)[2:] == near(getattr(played, key)[2:], 1e-6)
    assert cost.cop == pytest.approx(played.cop, rel=2e-3, nan_ok=True)


def test_one_compression_of_three_equal_qubits_by_hand():
    bath, x = 0.2, math.atanh(0.2)
    cost = hbac.theory.ppa(2, 1, bath, iterations=1, start="thermal", thermodynamics=True).thermodynamics
    # 100 and 011 change places, and lie one quantum apart.
    assert (cost.work[0], cost.heat[0], cost.cop[0]) == pytest.approx((2 * x * bath * (1 - bath**2) / 4, 0, 1))


def test_the_commands_give_the_same_figures(cli, tmp_path):
    found = cli("simulate", "chloroform", "swap", "--thermodynamics", "--plot", tmp_path / "c.png", "--json").json
    assert found["thermodynamics"]["work"] == near([3.74e-30], 1e-3)
    compared = cli("compare", "chloroform", "--thermodynamics", "--out", tmp_path / "out", "--json").json
    assert compared["protocols"]["swap"]["instant"]["thermodynamics"] == found["thermodynamics"]
    assert (tmp_path / "out/comparison-costs.csv").is_file()
    options = "ppa", "--d", 2, "--bath", 0.1, "--iterations", 3, "--thermodynamics"
    assert cli(*options, "--json").json["thermodynamics"]["cop"][0] is None
    assert "Landauer ratio" in cli(*options).out
