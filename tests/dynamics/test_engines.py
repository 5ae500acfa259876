"""Both engines against the dense simulator in oracle.py, and against each other."""

from dataclasses import replace

import numpy as np
import pytest
from oracle import Oracle, system, table
from support import random_pulse

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import HbacWarning, InputError
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import (
    Compress,
    Crush,
    Drive,
    Permute,
    Pulse,
    Refresh,
    Repolarize,
    Rotate,
    Sort,
    Swap,
    TwoSort,
    Wait,
)
from nmr_hbac.model.units import Shift

LIQUID = system(
    {
        "H": ("1H", "reset", 0.3, {"T2": 0.1, "shift": 3000}),
        "C1": ("13C", "target", 4.0, {"T2": 0.2, "shift": 15500}),
        "C2": ("13C", "scratch", 2.0, {"T2": 0.05, "shift": 15100}),
    },
    {"C1 C2": {"J": 103, "D": -40}, "C2 H": {"J": 200, "D": 15}, "C1 H": {"J": 9}},
)
NEGATIVE_GAMMA = system(
    {
        "N1": ("15N", "target", 3.0, {"shift": 200}),
        "N2": ("15N", "scratch", 2.0, {"T2": 0.1}),
        "H": ("1H", "reset", 0.2, {"polarization": -0.3}),
    },
    {"N1 H": {"J": -92}, "N1 N2": {"J": 60}},
    temperature=0.01,
)
SPIN_THREE_HALVES = system(
    {"C": ("13C", "target", 3.0), "Na": ("23Na", "reset", 0.2, {"T2": 0.1})}, {"C Na": {"J": 150}}, temperature=0.02
)
EQUIVALENT = system(
    {"C": ("13C", "target", 3.0), "H": ("1H", "reset", 0.4, {"count": 2, "T2": 0.2})}, {"C H": {"J": 140}}
)
SPECTATOR = system(
    {"D": ("2H", "spectator", 0.5), "C": ("13C", "target", 3.0), "H": ("1H", "reset", 0.4)},
    {"C H": {"J": 176}, "C D": {"J": 27}},
    temperature=0.05,
)
RADICAL = system(
    {
        "C": ("13C", "target", np.inf),
        "N": ("15N", "scratch", 1e-3, {"T2": 1e-4}),
        "e": ("e", "reset", 27e-6, {"T2": 5e-6, "shift": 4e6}),
    },
    {"e C": {"A": 29.21e6, "B": 17.78e6}, "e N": {"A": -11e6, "B": 4e6}},
    field=0.3568,
    temperature=0.7,
)
NITROXIDE = system(
    {"H": ("1H", "target", np.inf), "N": ("14N", "scratch", 1e-3), "e": ("e", "reset", 2e-5, {"T2": 3e-6})},
    {"e H": {"A": -12e6, "B": 7e6}, "e N": {"A": 40e6, "B": 9e6}},
    field=0.35,
)


def check(data, sequence, *, b1=1.0, carriers=None):
    expected = Oracle(data, carriers, b1=b1).run(sequence)
    fast, slow = (
        table(simulate(Molecule.model_validate(data), sequence, engine=engine, b1=b1)) for engine in ("fast", "qutip")
    )
    largest = np.abs(expected).max()
    assert np.abs(slow - expected).max() < 1e-6 * largest
    assert np.abs(fast - expected).max() < 1e-5 * largest
    assert np.abs(fast - slow).max() < 1e-5 * largest


@pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")
@pytest.mark.parametrize(
    "data",
    [LIQUID, NEGATIVE_GAMMA, SPIN_THREE_HALVES, EQUIVALENT, SPECTATOR, RADICAL, NITROXIDE],
    ids=["liquid", "negative-gamma", "spin-3/2", "count", "spectator", "radical", "nitroxide"],
)
def test_every_kind_of_step(data):
    molecule = Molecule.model_validate(data)
    driven, unit = (["e"], 2e-8) if molecule.has_electron else (molecule.isotopes, 1e-3)
    order = tuple(np.random.default_rng(1).permutation(int(np.prod(molecule.register_dims))).tolist())
    first, second = (random_pulse(driven, 7 * unit, 0.5 / unit, 6, seed) for seed in (0, 1))
    turn = Rotate(molecule.isotopes[0], 1.1, 0.4)
    steps = [first, Wait(3 * unit), Permute(order), turn, second, Crush(), first, Refresh(), second, Wait(200 * unit)]
    check(data, Sequence(steps, 3, before=[Rotate(driven[-1], 0.7, 2.0)], after=[turn, first]), b1=0.93)


@pytest.mark.parametrize("data", [LIQUID, SPECTATOR, RADICAL], ids=["liquid", "spectator", "radical"])
def test_sort(data):
    molecule = Molecule.model_validate(data)
    wait = Wait(molecule.spins[molecule.with_role("reset")[0]].T1)
    check(data, Sequence([wait, Sort(), Crush()], 5))


def test_unequal_slice_counts_and_a_carrier_that_holds_through_waits():
    random = np.random.default_rng(2)
    carbon, proton = (random.normal(size=n) + 1j * random.normal(size=n) for n in (4, 6))
    pulse = Pulse(4e-3, {"13C": Drive(carbon, 300, Shift(15000)), "1H": Drive(proton, 200, Shift(3100))})
    sequence = Sequence([pulse, Wait(1.3e-3), pulse, Wait(0.2)], 2, start="mixed")
    check(LIQUID, sequence, carriers={"13C": 15000, "1H": 3100})


@pytest.mark.parametrize(("slices", "duration"), [(1, 0.3), (5, 0.05), (40, 0.01)])
def test_errors_do_not_build_up_over_hundreds_of_pulses(slices, duration):
    slow = {name: spin | {"T1": 10 * spin["T1"], "T2": 10 * spin["T2"]} for name, spin in LIQUID["spins"].items()}
    check(LIQUID | {"spins": slow}, Sequence([random_pulse(["1H", "13C"], duration, 2e3, slices)], 300))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_line_above_the_carrier_is_excited_by_a_falling_phase(sign):
    data = system({"N": ("15N", "target", np.inf, {"shift": 500}), "H": ("1H", "reset", np.inf)}, {"N H": {"J": 1e-3}})
    molecule, times = Molecule.model_validate(data), (np.arange(400) + 0.5) * 0.01 / 400
    pulse = Pulse(0.01, {"15N": Drive(np.exp(-2j * np.pi * sign * 500 * times), 50, Shift(0))})
    assert simulate(molecule, Sequence([pulse])).gain == pytest.approx(-sign, abs=1e-3)


def test_a_carrier_in_ppm_follows_the_consoles_ratio():
    molecule = load_molecule("chloroform").with_values({"spins.C.shift": f"{500.13 * 0.25145020 * 77} Hz"})
    pulse = Pulse(1e-3, {"13C": Drive([1], 100, Shift(77, ppm=True))})
    assert Sequence([pulse]).carriers(molecule)["13C"] == pytest.approx(molecule.shift("C"), abs=1e-6)


def test_a_pump_replaces_its_share_after_its_duration():
    pump = {"method": "cross-polarization", "duration": 0.5, "efficiency": 0.8}
    data = system({"C": ("13C", "target", 2.0), "M": ("13C", "reset", 1.0, {"shift": 1e6})}, {"C M": {"J": 1}})
    data["spins"]["M"]["pump"] = pump
    molecule = Molecule.model_validate(data)
    for engine in ("fast", "qutip"):
        final = simulate(molecule, Sequence([Repolarize()], start="mixed"), engine=engine).final
        assert final["C"] / molecule.thermal["C"] == pytest.approx(1 - np.exp(-0.25))
        assert final["M"] / molecule.thermal["C"] == pytest.approx(0.8 * 42.57748 / 10.7084 + 0.2 * (1 - np.exp(-0.5)))


def frozen(temperature):
    spins = {"A": ("13C", "target", np.inf), "B": ("15N", "scratch", np.inf), "H": ("1H", "reset", 1.0)}
    return Molecule.model_validate(system(spins, {"A B": {"J": 10}, "B H": {"J": 90}}, temperature=temperature))


@pytest.mark.parametrize("temperature", [298, 0.02])
@pytest.mark.parametrize("gate", [TwoSort(), Sort()])
def test_the_steady_state_of_perfect_resets_is_the_limit(gate, temperature):
    molecule = frozen(temperature)
    bath = molecule.thermal["H"]
    result = simulate(molecule, Sequence([Refresh(), gate], 2, start="mixed"), steady_state=True)
    assert result.steady_state["A"] == pytest.approx(2 * bath / (1 + bath**2), rel=1e-7)


@pytest.mark.parametrize(("start", "kept"), [("thermal", 1), ("mixed", 0)])
def test_a_steady_state_that_is_not_unique_follows_the_start(start, kept):
    molecule = frozen(298)
    steady = simulate(molecule, Sequence([Wait(1.0), Swap(("B", "H"))], start=start), steady_state=True).steady_state
    assert steady["A"] / molecule.thermal["A"] == pytest.approx(kept, abs=1e-7)
    assert steady["B"] == pytest.approx(molecule.thermal["H"], rel=1e-7)


@pytest.mark.parametrize("engine", ["fast", "qutip"])
def test_the_steady_state_with_pulses_is_where_many_rounds_lead(engine):
    sequence = Sequence([Wait(0.1), random_pulse(["1H", "13C"], 5e-3, 500, 5)], 1, after=[Rotate("13C", 0.5)])
    expected = Oracle(LIQUID).run(replace(sequence, rounds=400))[-1]
    steady = simulate(Molecule.model_validate(LIQUID), sequence, engine=engine, steady_state=True).steady_state
    assert list(steady.values()) == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


def test_a_million_rounds():
    data = system({"C": ("13C", "target", 40.0), "H": ("1H", "reset", 3.0)}, {"C H": {"J": 200}})
    molecule = Molecule.model_validate(data)
    result = simulate(molecule, Sequence([Wait(1e-4), Crush()], 10**6, start="mixed"))
    expected = 1 - np.exp(-1e-4 * np.arange(1, 10**6 + 1) / 40)
    assert np.abs(result.rounds["C"] / molecule.thermal["C"] - expected).max() < 1e-6


def test_a_million_rounds_of_sort():
    result = simulate(frozen(298), Sequence([Refresh(), Sort()], 10**6, start="mixed"))
    assert result.reached == pytest.approx(2 * result.molecule.thermal["H"], rel=1e-7)


def test_malonyls_first_round_is_the_published_one():
    molecule, wait = load_molecule("malonyl"), Wait(4.2 * 27e-6)
    steps = [Swap(("Cm", "e")), wait, Swap(("H", "e")), wait, Compress(("Cm", "H", "e"))]
    assert simulate(molecule, Sequence(steps)).reached / molecule.thermal["e"] == pytest.approx(1.39, abs=0.005)


def test_a_gate_that_tells_equivalent_spins_apart_warns():
    with pytest.warns(HbacWarning, match="equivalent spins H"):
        simulate(Molecule.model_validate(EQUIVALENT), Sequence([Swap(("C", "H"))]))


@pytest.mark.parametrize(
    "shapes",
    [{"13C": Drive([1], 1e3)}, {"e": Drive([1], 1e3, frequency=1e7)}, {"19F": Drive([1], 1e3)}],
    ids=["no-frequency", "electron-frequency", "absent"],
)
def test_a_drive_that_does_not_fit_its_spin_is_refused(shapes):
    with pytest.raises(InputError, match="drives"):
        simulate(Molecule.model_validate(RADICAL), Sequence([Pulse(1e-6, shapes)]))
