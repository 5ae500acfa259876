"""What the spin system says of its own matrices, and that nothing above `physics` looks behind them."""

import re
from pathlib import Path

import numpy as np
import pytest

import nmr_hbac as hbac
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Sort, TwoSort, Wait
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.gate_times import GateTimes
from nmr_hbac.physics.transitions import transition_table

PAIR = hbac.load_molecule("chloroform")
ONE, X, Y, Z = np.eye(2), np.array([[0, 0.5], [0.5, 0]]), np.array([[0, -0.5j], [0.5j, 0]]), np.diag([0.5, -0.5])


def proton(matrix):
    return np.kron(ONE, matrix)


@pytest.mark.parametrize(
    ("term", "jumps", "real", "covariant"),
    [
        (None, [], True, {"13C", "1H"}),
        (np.kron(Z, Z), [proton(X + 1j * Y)], True, {"13C", "1H"}),
        (proton(X), [], True, {"13C"}),
        (proton(Y), [], False, {"13C"}),
        (None, [proton(X), proton(Y)], True, {"13C", "1H"}),
        (None, [proton(X), 0.99 * proton(Y)], True, {"13C"}),
        (None, [proton(X + ONE), proton(Y)], True, {"13C", "1H"}),
        (-6 * proton(X), [proton(2 * X + 3j * ONE), proton(2 * Y)], False, {"13C", "1H"}),
        (np.kron(X, Y) - np.kron(Y, X), [], False, set()),
    ],
)
def test_the_matrices_say_what_they_allow(term, jumps, real, covariant):
    molecule = PAIR.with_terms(term, jumps)
    system = spin_system(molecule)
    assert system.is_real == real
    assert set(molecule.fixed_carriers) == {"13C", "1H"} - covariant
    for isotope, channel in system.channels.items():
        orders = np.subtract.outer(channel.z, channel.z).ravel()
        mixing = np.abs(system.liouvillian.toarray()[np.not_equal.outer(orders, orders)]).max()
        assert (mixing < 1e-12) == (isotope in covariant)
    assert system.covariant <= covariant
    assert system.covariant == covariant or any(jump.trace() for jump in jumps)


def test_the_table_holds_a_doublet_and_ignores_a_users_field():
    j = PAIR.couplings[0].J
    for molecule in (PAIR, PAIR.with_terms(300 * proton(Y))):
        table = transition_table(spin_system(molecule), "1H")
        assert sorted(table.offset) == pytest.approx([-j / 2, j / 2])
        assert np.abs(table.moment) == pytest.approx([1, 1])


def test_a_coupling_given_as_a_term_sets_the_time_of_a_gate():
    weak = PAIR.with_values({"couplings.1.J": 1e-3}).with_terms(2 * np.pi * PAIR.couplings[0].J * np.kron(Z, Z))
    plain, own = (GateTimes(spin_system(one), hbac.Spectrometer()).time({0, 1}) for one in (PAIR, weak))
    assert own == pytest.approx(plain)


@pytest.mark.parametrize("gate", [TwoSort(), Sort()])
def test_a_state_pumped_far_above_thermal_has_its_steady_state(gate):
    pumped = PAIR.with_terms(collapse_operators=[proton(X + 1j * Y)])
    result = hbac.simulate(pumped, Sequence((Wait(2.0), gate), 200), steady=True)
    assert result.reached > 0.5
    assert result.steady_state == pytest.approx(result.final, abs=1e-7)


def test_nothing_above_physics_asks_what_kind_of_sample_it_has():
    package, asking = Path(hbac.__file__).parent, r"\.origin\b|has_electron|laboratory_isotopes|\.hyperfine\b|ELECTRON"
    files = [file for file in package.rglob("*.py") if not {"model", "formats", "physics"} & set(file.parts[-3:])]
    assert len(files) > 100
    assert [file.name for file in files if re.search(asking, file.read_text(encoding="utf-8"))] == []


def test_a_users_field_feels_the_spread_of_offsets_without_a_pulse():
    """Bloch's steady state of a line that the field saturates, averaged over the offsets."""
    spin, j, field, spread = PAIR.spins["H"], 1e-9, 0.2, 3.0
    molecule = PAIR.with_values({"couplings.1.J": j}).with_terms(2 * np.pi * field * proton(Y))
    console = hbac.Spectrometer.from_dict({"channels": {"1H": {"max_rf": "5 kHz", "offset_spread": f"{spread} Hz"}}})
    width = 1 + (2 * np.pi * np.linspace(-spread, spread, 20001) * spin.t2) ** 2
    kept = np.mean(width / (width + (2 * np.pi * field) ** 2 * spin.T1 * spin.t2))
    result = hbac.simulate(molecule, Sequence((Wait(30 * spin.T1),)), spectrometer=console)
    assert result.final["H"] == pytest.approx(kept * molecule.thermal["H"], rel=0.01)


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
def test_roles_are_chosen_with_the_couplings_and_relaxation_that_terms_give():
    plain = hbac.load_molecule("trichloroethylene").with_values({"couplings": [{"spins": ["C1", "H"], "J": 140}]})
    slow = plain.with_values(
        {"spins.H.T1": 100, "spins.H.role": "scratch", "spins.C2.role": "reset"}
        | {"couplings": [{"spins": ["C1", "H"], "J": 140}, {"spins": ["C1", "C2"], "J": 1e-6}]}
    )
    rate, bath = 1 / 3.5 - 1 / 100, plain.thermal["H"]
    flips = [np.sqrt(rate * (1 + way * bath) / 2) * np.kron(proton(X + 1j * way * Y), ONE) for way in (1, -1)]
    own = slow.with_terms(2 * np.pi * 50 * np.kron(np.kron(Z, ONE), Z), flips)
    own = own.with_values({"couplings": [{"spins": ["C1", "H"], "J": 140}]})
    chosen = hbac.predict(own, roles="auto", max_gates=2)
    assert chosen.molecule.with_role("reset") == ["H"]
    assert plain.thermal["H"] < chosen.reached < plain.limit
