"""Equivalent spins in blocks of total spin, against the same spins written out one by one."""

import math
from pathlib import Path

import numpy as np
import pytest
from oracle import Oracle, system, table
from qutip.piqs import piqs
from scipy.linalg import expm
from support import random_pulse

import nmr_hbac as hbac
from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.dynamics.evaluation import evaluate
from nmr_hbac.errors import InputError
from nmr_hbac.model.equivalence import reducible_groups
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import (
    Compress,
    Crush,
    Permute,
    PermuteEigenstates,
    Refresh,
    Rotate,
    Saturate,
    Sort,
    Swap,
    TwoSort,
    Wait,
)
from nmr_hbac.physics.assembly import centred_system, spin_system, system_for
from nmr_hbac.physics.multiplets import multiplet_readout
from nmr_hbac.physics.symmetry import sectors, told_apart
from nmr_hbac.physics.transitions import levels, merged, transitions
from nmr_hbac.scheduling.advice import bounds
from nmr_hbac.scheduling.gates import PerfectGates, PulsedGates
from nmr_hbac.scheduling.populations import PopulationModel

pytestmark = pytest.mark.filterwarnings("ignore")

TARGET = ("13C", "target", 9.0, {"T2": 2.0})
SYSTEMS = {
    "a methyl with an NOE": system(
        {"C": TARGET, "H": ("1H", "reset", 2.0, {"count": 3, "T2": 0.7})}, {"C H": {"J": 130.0, "noe": 1.5}}
    ),
    "cold, with a negative gamma": system(
        {"C": TARGET, "N": ("15N", "reset", 2.0, {"count": 3, "T2": 3.0})},
        {"C N": {"J": 15.0, "D": 4.0, "W0": 0.004, "W2": 0.02}},
        temperature=0.003,
    ),
    "strongly coupled scratch": system(
        {
            "H": ("1H", "target", 5.0, {"shift": 20.0}),
            "M": ("1H", "reset", 1.0, {"count": 3, "T2": 0.5, "polarization": 0.6}),
        },
        {"H M": {"J": 9.0, "W0": 0.02}},
    ),
}
SCRATCH = system(
    {"C": TARGET, "M": ("13C", "scratch", 4.0, {"count": 3, "shift": 90.0}), "H": ("1H", "reset", 1.0)},
    {"C M": {"J": 35.0}, "M H": {"J": 120.0, "noe": 0.5}},
)
STAR = hbac.load_molecule("trimethyl-phosphite")


def random_gate(molecule, seed):
    """A permutation of product states that respects their equivalence, and flips groups of no net Z too."""
    written_out, random = spin_system(molecule, groups=()), np.random.default_rng(seed)
    order = np.arange(math.prod(molecule.register_dims))
    for rows in sectors(written_out):
        order[rows] = rows[random.permutation(len(rows))]
    groups = [site for site in range(len(molecule.register_dims)) if molecule.spins[molecule.sites[site]].count > 2]
    flipped = np.flip(np.arange(len(order)).reshape(molecule.register_dims), groups).ravel()
    return Permute(tuple(order[np.where(np.arange(len(order)) < len(order) // 2, flipped, range(len(order)))].tolist()))


def everything(molecule):
    group = next(name for name, spin in molecule.spins.items() if spin.count > 2)
    isotope, pulse = molecule.spins[group].isotope, random_pulse(molecule.isotopes, 0.02, 150.0, 3)
    one, other = random_gate(molecule, 1), random_gate(molecule, 2)
    steps = (Wait(0.4), Rotate(isotope, 0.7, 0.3), one, pulse, Wait(0.01), other)
    return Sequence((*steps, Crush()), 2, before=(Saturate((group,), 0.8),), after=(pulse, Refresh(), pulse))


def assert_as_written_out(molecule, sequence, groups):
    small, whole = system_for(molecule, sequence), spin_system(molecule, groups=())
    assert small.groups == set(groups)
    one, other = (evaluate(FastEngine(own), sequence) for own in (small, whole))
    assert one.rounds * small.scale == pytest.approx(other.rounds * whole.scale, abs=1e-6)
    assert small.space.written_out(one.state) == pytest.approx(other.state, abs=1e-6)


@pytest.mark.parametrize("name", SYSTEMS)
def test_both_engines_agree_with_the_oracle(name):
    molecule, oracle = Molecule.model_validate(SYSTEMS[name]), Oracle(SYSTEMS[name])
    sequence = everything(molecule)
    expected = oracle.run(sequence)
    assert system_for(molecule, sequence).size == 12
    for engine in ("fast", "qutip"):
        result = hbac.simulate(molecule, sequence, engine=engine)
        assert table(result) == pytest.approx(expected, abs=3e-6 * np.abs(expected).max())
    state = oracle.start()
    for step in sequence.round[:3]:
        state = oracle.map(step)(state)
    found = hbac.simulate(molecule, Sequence(sequence.round[:3])).state
    assert found.dims[0] == [2, 2, 2, 2]
    assert found.full() == pytest.approx(state, abs=3e-6 * np.abs(expected).max())


@pytest.mark.parametrize(
    "values",
    [
        {"agent": {"concentration": "0.2 mM", "relaxivity": "4 1/(s mM)"}, "spins.H.isotope": "19F"},
        {"spins.M.role": "spectator"},
    ],
)
def test_a_group_as_scratch_or_spectator(values):
    molecule = Molecule.model_validate(SCRATCH).with_values(values)
    assert_as_written_out(molecule, everything(molecule), "M")


def test_an_even_group_keeps_the_signs_of_its_flips():
    molecule = Molecule.model_validate(SYSTEMS["strongly coupled scratch"]).with_values({"spins.M.count": 4})
    assert_as_written_out(molecule, everything(molecule), "M")


def test_two_groups_cross_relax_and_only_the_one_that_a_gate_tells_apart_is_written_out():
    molecule = Molecule.model_validate(SCRATCH).with_values({"spins.H.count": 3})
    small, whole = spin_system(molecule), spin_system(molecule, groups=())
    state = np.random.default_rng(0).normal(size=(72, 72)) * small.space.within_blocks
    rate = (small.liouvillian @ state.ravel()).reshape(72, 72)
    expected = whole.liouvillian @ small.space.written_out(state).ravel()
    assert small.space.written_out(rate).ravel() == pytest.approx(expected, abs=1e-9)
    assert Sequence((Swap(("C", "H")),)).groups(molecule) == {"M"}
    assert Sequence((Compress(("C", "M", "H")),)).groups(molecule) == {"M", "H"}
    assert Sequence((Sort(),)).groups(molecule) == set()


def methyl(azimuth, **motion):
    """A 13CH3 with a further proton beside it, which lies in a mirror plane of the methyl at an azimuth of 0."""

    def point(radius, degrees, height):
        angle = math.radians(degrees)
        return [f"{x:.12f} Å" for x in (radius * math.cos(angle), radius * math.sin(angle), height)]

    spins = {
        "C": {"isotope": "13C", "role": "target", "position": point(0, 0, 0)},
        "M": {"isotope": "1H", "role": "reset", "count": 3, "position": [point(1.03, 120 * k, 0.36) for k in range(3)]},
        "H": {"isotope": "1H", "role": "spectator", "shift": "2 ppm", "position": point(1.0, azimuth, -1.9)},
    }
    couplings = [{"spins": ["C", "M"], "J": "125 Hz"}, {"spins": ["H", "M"], "J": "7 Hz"}]
    neighbours = {"X": {"isotope": "19F", "position": point(2.0, 180, -1.5)}}
    tables = {"spins": spins, "couplings": couplings, "neighbours": neighbours}
    motion |= {"correlation_time": "300 ps"}
    return Molecule.from_dict({"field": "11.74 T", "temperature": "298 K", "motion": motion, **tables})


def test_relaxation_from_structure_is_reduced_exactly_where_it_is_symmetric():
    symmetric = methyl(0, methyl_time="5 ps")
    assert_as_written_out(symmetric, everything(symmetric), "M")
    for molecule in (symmetric, methyl(25, methyl_time="5 ps"), methyl(0)):
        whole, states = spin_system(molecule, groups=()), np.arange(32**2).reshape((2,) * 10)
        exchange = states.swapaxes(1, 2).swapaxes(6, 7).ravel()
        change = abs(whole.dissipator[exchange][:, exchange] - whole.dissipator).max() / abs(whole.dissipator).max()
        assert (change < 1e-10, change > 1e-4) == (molecule is symmetric, molecule is not symmetric)
        assert bool(reducible_groups(molecule)) == (molecule is symmetric)


def test_the_pulse_search_gives_a_twisted_methyl_the_mean_of_its_relaxation():
    molecule = methyl(25, methyl_time="5 ps")
    mean, whole = (PopulationModel(own) for own in (centred_system(molecule), spin_system(molecule, groups=())))
    assert (mean.size, whole.size) == (24, 32)
    for name in molecule.spins:
        assert mean.recovery_rate([name]) == pytest.approx(whole.recovery_rate([name]), rel=1e-3)


def test_ten_spins_relax_as_in_piqs():
    spins = {"C": ("13C", "target", math.inf), "H": ("1H", "reset", 2.0, {"count": 10, "T2": 0.5, "polarization": 0.3})}
    small = spin_system(Molecule.model_validate(system(spins, {"C H": {"J": 10.0}})))
    own = np.arange(72**2).reshape(72, 72)[:36, :36].ravel()
    theirs = piqs.Dicke(10, pumping=1.3 / 4, emission=0.7 / 4, dephasing=2 / 0.5 - 1 / 2).lindbladian().to("csr")
    assert small.space.within_blocks.sum() == 4 * 286
    # It computes in single precision.
    assert abs(small.dissipator[own][:, own] - theirs.data_as("csr_matrix")).max() < 1e-5


def test_populations_and_gates_are_those_of_the_spins_written_out():
    molecule = Molecule.model_validate(SCRATCH).with_values({"spins.M.shift": "30 kHz"})
    small, whole = (PopulationModel(spin_system(molecule, groups=groups)) for groups in (None, ()))
    gate = PerfectGates(small).step(PerfectGates(small).nearest(TwoSort()))
    assert gate == PerfectGates(whole).step(PerfectGates(whole).nearest(TwoSort()))
    assert not told_apart(whole.system, gate.permutation(molecule))

    def figures(model):
        gates = PulsedGates(model, Spectrometer())
        lossy = gates.loss(range(5), 0.3) @ gates.estimate(gate).ideal
        state = lossy @ model.wait(0.7, ("M",)) @ model.wait(1.0) @ lossy @ model.step(gate) @ model.start()
        state = gates.estimate(random_gate(molecule, 3)).matrix @ model.wait(0.5) @ lossy @ state
        return [*(model.observable([name]) @ state for name in "CMH"), model.cross_relaxation("H", "M")]

    assert figures(small) == pytest.approx(figures(whole), abs=1e-4)


def test_integrals_are_those_of_the_spins_written_out():
    molecule = Molecule.model_validate(SCRATCH)
    small, whole = spin_system(molecule), spin_system(molecule, groups=())
    state = evaluate(FastEngine(small), everything(molecule)).state
    for isotope, decoupled in (("13C", ("H",)), ("1H", ("C", "M"))):
        expected = multiplet_readout(whole, isotope, decoupled) @ small.space.written_out(state).ravel()
        assert multiplet_readout(small, isotope, decoupled) @ state.ravel() == pytest.approx(expected, abs=2e-8)


@pytest.mark.parametrize("objective", ["populations", "state", "gate"])
def test_a_pulse_is_scored_on_product_states(objective, tmp_path):
    data = SYSTEMS["a methyl with an NOE"]
    molecule = Molecule.model_validate(data)
    gate = random_gate(molecule, 4)
    result = hbac.design_pulse(molecule, gate, "8 ms", tmp_path / "p", objective=objective, iterations=3, starts=1)
    oracle, played, pulse = Oracle(data), np.eye(16), result.pulse
    for fields in zip(*(drive.field for drive in pulse.shapes.values()), strict=True):
        hamiltonian = oracle.drift + sum(map(oracle.drive, pulse.shapes, fields))
        played = expm(-2j * np.pi * hamiltonian * pulse.duration / result.to_dict()["slices"]) @ played
    wanted, excess = np.eye(16)[list(gate.order)], oracle.populations - 1 / 16
    scores = {
        "populations": (wanted * np.abs(played) ** 2).sum() / 16,
        "state": wanted @ excess @ np.abs(played) ** 2 @ excess / (excess @ excess),
        "gate": abs(np.vdot(wanted, played) / 16) ** 2,
    }
    assert (result.fidelity, result.score) == pytest.approx((scores["populations"], scores[objective]), abs=1e-5)


def test_the_star_is_predicted_at_the_closed_form_of_its_sorensen_bound():
    prediction, (own, bath) = hbac.predict(STAR, max_gates=1), STAR.thermal.values()
    # The majority of nine protons outweighs the phosphorus in every state.
    bound = bath * sum(math.comb(9, k) * abs(9 - 2 * k) for k in range(10)) / 2**9
    assert own < bath
    assert prediction.bounds["sorensen"] == pytest.approx(bound, rel=1e-6)
    assert prediction.reached >= bound * (1 - 1e-6)
    assert [len(gate.order) for gate in prediction.sequence.gates] == [1024]
    assert prediction.simulation.state.dims[0] == [2, 30]


def test_ten_protons_and_two_carbons_have_the_closed_form_of_the_bound():
    molecule = hbac.load_molecule(Path(__file__).parents[2] / "benchmarks" / "molecules" / "ten-protons.toml")
    carbon, _, proton = molecule.thermal.values()
    excess = [
        math.comb(10, k) * math.comb(2, c) * abs((10 - 2 * k) * proton + (2 - 2 * c) * carbon)
        for k in range(11)
        for c in range(3)
    ]
    assert bounds(molecule)["sorensen"] == pytest.approx(sum(excess) / 2**12, rel=1e-6)


def test_singlet_gates_and_a_quadrupole_beside_a_group():
    spins = {
        "A": ("13C", "target", 9.0, {"shift": 8.0}),
        "B": ("13C", "scratch", 7.0),
        "H": ("1H", "reset", 1.0, {"count": 3}),
    }
    pair = Molecule.model_validate(system(spins, {"A B": {"J": 50.0}, "B H": {"J": 4.0}}))
    steps = (Wait(0.3), PermuteEigenstates(random_gate(pair, 5).order, (("A", "B"),)))
    assert_as_written_out(pair, Sequence(steps, 3), "H")
    spins["B"] = ("2H", "scratch", 0.5, {"relaxation": "quadrupolar", "quadrupole": 20.0})
    spin_one = Molecule.model_validate(system(spins, {"A B": {"J": 20.0}, "A H": {"J": 120.0}}))
    assert_as_written_out(spin_one, everything(spin_one), "H")


def test_what_needs_the_product_basis_is_refused_with_the_cause():
    for step in (Swap(("P", "H")), Sort()):
        with pytest.raises(InputError, match="tells apart equivalent spins, but with the spins H written out"):
            hbac.simulate(STAR, Sequence((step,)))
    for call in (hbac.hamiltonian, hbac.collapse_operators, levels):
        with pytest.raises(InputError, match="product"):
            call(STAR)
    with pytest.raises(InputError, match="product states, past the limit"):
        STAR.with_values({"spins.H.count": 14}).check_size()
    with pytest.raises(InputError, match=r"1024 levels.* The spins H count one by one"):
        STAR.with_values({"spins.H.pump": {"method": "cross-polarization", "duration": "1 ms"}}).check_size()


def test_a_spectrum_too_large_to_write_out_is_binomial():
    lines = merged(transitions(STAR))
    assert [line.strength for line in lines if line.spin == "P"] == pytest.approx([math.comb(9, k) for k in range(10)])
    assert sum(line.intensity for line in lines if line.spin == "H") == pytest.approx(9 * STAR.thermal["H"])
