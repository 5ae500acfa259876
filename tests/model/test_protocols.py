"""Each shipped protocol against its known limit."""

import math

import pytest
from support import REFERENCE, molecule, spin

from nmr_hbac import theory
from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import InputError
from nmr_hbac.formats.library import shipped
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.formats.sequence_file import load_sequence, write_sequence
from nmr_hbac.model.protocols import PROTOCOLS, expand
from nmr_hbac.model.steps import Refresh, Repolarize, Wait

TCE = load_molecule(REFERENCE / "trichloroethylene.toml")
RATIO = 42.57748 / 10.70840


def string(count, resets=1, bath=1e-5):
    """Qubits whose bath has this polarization, and which start with none."""
    roles = ["target"] + ["scratch"] * (count - 1 - resets) + ["reset"] * resets
    spins = {
        f"Q{i}": spin("13C", role, shift=f"{20 * i} ppm", polarization=bath * (role == "reset"))
        for i, role in enumerate(roles)
    }
    return molecule(spins, {f"Q{i} Q{i + 1}": "50 Hz" for i in range(count - 1)})


def reached(name, system, **options):
    return simulate(system, expand(name, system, **options)).reached


def written(tmp_path, text, system=TCE, **options):
    (tmp_path / "own.toml").write_text(text)
    return load_sequence(tmp_path / "own.toml", system, **options)


def test_every_protocol_is_shipped():
    assert set(shipped("sequence")) >= set(PROTOCOLS)


@pytest.mark.filterwarnings("ignore:sort may")
@pytest.mark.parametrize("name", ["ppa", "two-sort"])
@pytest.mark.parametrize("file", ["trichloroethylene", "deuterium", "two-resets"])
def test_sorting_reaches_the_limit(name, file):
    system = load_molecule(REFERENCE / f"{file}.toml")
    assert simulate(system, load_sequence(name, system)).reached == pytest.approx(system.limit, rel=2e-4)


def test_the_three_qubit_circuit_follows_the_papers_recurrence():
    system = string(3, bath=0.1)
    curve = simulate(system, load_sequence("three-qubit", system)).rounds["Q0"]
    assert curve[:3] == pytest.approx([0.1495, 0.1740025, 0.1861312375], rel=1e-10)
    assert curve[-1] == pytest.approx(theory.limit(2, 1, 0.1), rel=1e-4)


@pytest.mark.parametrize(("count", "resets"), [(3, 1), (3, 2), (4, 1), (4, 2), (5, 1), (6, 2)])
@pytest.mark.parametrize("k", [1, 2, 4])
def test_mpac(count, resets, k):
    expected = (2 - 2**-k) ** ((count - 1) // 2)
    assert reached("mpac", string(count, resets), k=k) == pytest.approx(1e-5 * expected, rel=1e-7)


def test_pac2_on_seven_spins():
    assert reached("pac2", string(7)) == pytest.approx(1.5**3 * 1e-5, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "count", "resets", "expected"),
    [("fibonacci", n, 1, f) for n, f in ((3, 2), (4, 3), (5, 5), (6, 8))]
    + [("k-bonacci", n, 1, f) for n, f in ((4, 4), (5, 7), (6, 13))]
    + [("fibonacci", 5, 2, 5), ("k-bonacci", 4, 3, 3)],
)
def test_the_bonacci_series_add_up_in_artanh(name, count, resets, expected):
    assert reached(name, string(count, resets, 0.05)) == pytest.approx(math.tanh(expected * math.atanh(0.05)), rel=2e-4)


def test_swap_takes_the_coldest_reset():
    system = load_molecule(REFERENCE / "two-resets.toml")
    assert reached("swap", system) == pytest.approx(system.thermal["H"], rel=1e-9)


@pytest.mark.parametrize(
    ("isotope", "coupling", "count", "share"),
    [("13C", "200 Hz", 1, 1), ("15N", "-92 Hz", 1, 1), ("13C", "140 Hz", 2, 1), ("13C", "125 Hz", 3, 2 / 3**0.5)],
)
def test_inept_transfers_the_textbook_share(isotope, coupling, count, share):
    spins = {"S": spin(isotope, "target", "inf s"), "I": spin("1H", "reset", "inf s", count=count)}
    system = molecule(spins, {"S I": coupling})
    assert reached("inept", system) == pytest.approx(share * system.thermal["I"], rel=1e-6)


def test_inept_refocuses_shifts_and_works_round_passive_couplings():
    assert 0.8 * RATIO < reached("inept", TCE) / TCE.thermal["C1"] < RATIO


@pytest.mark.parametrize(("name", "expected"), [("overhauser", 2), ("sr-gamma2", 3)])
def test_relaxation_between_00_and_11_alone(name, expected):
    spins = {"T": spin("1H", "target", "1 s"), "R": spin("1H", "reset", "1 s", shift="5 ppm")}
    system = molecule(spins, {"T R": {"W2": "1 1/s"}})
    assert simulate(system, load_sequence(name, system)).gain == pytest.approx(expected, rel=5e-4)


def test_overhauser_on_a_carbon():
    system = molecule({"C": spin("13C", "target"), "H": spin("1H", "reset", "3 s")}, {"C H": {"noe": RATIO / 2}})
    assert simulate(system, load_sequence("overhauser", system)).gain == pytest.approx(1 + RATIO / 2, rel=2e-4)


@pytest.mark.parametrize("name", ["ppa", "two-sort", "three-qubit", "pac2", "mpac", "fibonacci"])
def test_long_waits_are_instant_resets_where_only_the_reset_relaxes(name):
    spins = {"A": spin("15N", "target", "inf s"), "B": spin("13C", "scratch", "inf s"), "R": spin("1H", "reset", "1 s")}
    system = molecule(spins, {"A B": "15 Hz", "B R": "150 Hz"})
    waiting = load_sequence(name, system, wait="25 s")
    assert Refresh() not in waiting.steps
    assert simulate(system, waiting).reached == pytest.approx(reached(name, system), rel=1e-4)


@pytest.mark.parametrize("name", ["two-sort", "fibonacci", "swap"])
def test_a_pump_that_fills_the_upper_level_still_cools(name):
    pump = {"method": "cross-polarization", "duration": "2 ms", "polarization": -1e-4, "efficiency": 0.6}
    spins = {"A": spin("15N", "target", "inf s"), "B": spin("13C", "scratch", "inf s")}
    system = molecule(spins | {"R": spin("31P", "reset", "inf s", pump=pump)}, {"A B": "15 Hz", "B R": "150 Hz"})
    assert reached(name, system) == pytest.approx(1e-4 if name == "swap" else 2e-4, rel=2e-4)
    pumped = load_sequence(name, system, reset="waits")
    assert Repolarize() in pumped.steps and not any(isinstance(step, Wait) for step in pumped.steps)
    assert name == "swap" or simulate(system, pumped).reached == pytest.approx(2e-4, rel=2e-4)


def test_a_file_sets_options_and_the_caller_overrides_its_resets(tmp_path):
    text = 'Protocol = "MPAC"\nk = 3\nwait = "4 s"\nrounds = 2\n'
    sequence = written(tmp_path, text)
    assert (sequence.rounds, sequence.round.count(Wait(4.0))) == (2, 7)
    assert written(tmp_path, text, reset="instant").round.count(Refresh()) == 7
    assert Wait(2.0) in written(tmp_path, text, wait=2.0).round
    assert Wait(10.5) in load_sequence("ppa", TCE, reset="waits").round


def test_written_refresh_steps_become_waits():
    assert load_sequence(REFERENCE / "cases/ppa.toml", TCE, wait="5 s").round[0] == Wait(5.0)


def test_an_expanded_protocol_is_written_as_plain_steps(tmp_path):
    sequence = load_sequence("three-qubit", TCE, wait="3 s")
    write_sequence(sequence, tmp_path / "plain.toml")
    assert load_sequence(tmp_path / "plain.toml", TCE) == sequence


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('protocol = "fibonaci"', "Did you mean fibonacci"),
        ('protocol = "pac2"\nk = 2', "k is no option"),
        ('protocol = "mpac"\nk = 0', "whole number from 1"),
        ('protocol = "k-bonacci"\nk = 1', "k is 1"),
        ('protocol = "ppa"\nreset = "instant"\nwait = "1 s"', 'reset is "instant"'),
        ('protocol = "ppa"\nwait = "-1 s"', "wait is"),
        ('protocol = "ppa"\nround = [{ sort = true }]', "beside a protocol"),
        ('protocol = "overhauser"', "needs cross-relaxation"),
        ("k = 2\nround = [{ sort = true }]", "option of a protocol"),
        ('wait = "1 s"\nround = [{ sort = true }]', "there is none"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(InputError, match=f"own.toml: .*{message}"):
        written(tmp_path, text)


@pytest.mark.parametrize(
    ("name", "system", "options", "message"),
    [
        ("pac2", load_molecule(REFERENCE / "deuterium.toml"), {}, "needs 3 spins 1/2, and can use only C, H"),
        ("inept", load_molecule(REFERENCE / "malonyl.toml"), {}, "no hyperfine"),
        ("mpac", string(7), {"k": 64}, "limit of 100000 steps"),
        ("swap", TCE.with_values({"spins.H.T1": "inf s"}), {"waits": True}, "infinite T1"),
    ],
)
def test_molecules_that_do_not_fit(name, system, options, message):
    with pytest.raises(InputError, match=message):
        expand(name, system, **options)
