"""Molecules and sequences made in Python, against the dense oracle and closed forms."""

import json
import math

import numpy as np
import pytest
import qutip
from oracle import Oracle, system
from support import random_pulse

import nmr_hbac as hbac
from nmr_hbac.model.steps import Wait

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

TCE = hbac.load_molecule("trichloroethylene")
LIQUID = system(
    {"N": ("15N", "target", 30.0), "D": ("2H", "scratch", 2.0), "H": ("1H", "reset", 1.0, {"T2": 0.2})},
    {"N H": {"J": -90.0}, "D H": {"J": 12.0}},
)
RADICAL = system(
    {"H": ("1H", "target", 0.1), "e": ("e", "reset", 3e-5, {"T2": 5e-6})}, {"e H": {"A": -4e7, "B": 2e7}}, 0.35, 40.0
)
X = [[0, 1], [1, 0]]


def kraus(size, count, seed):
    return list(qutip.rand_unitary(size * count, seed=seed).full()[:, :size].reshape(count, size, size))


def test_si_numbers_and_quantities_give_one_molecule_but_a_file_needs_units(tmp_path):
    numbers = hbac.Molecule.from_dict(LIQUID)
    assert numbers == hbac.Molecule.from_dict(json.loads(json.dumps(numbers.to_dict())))
    hbac.save(numbers, tmp_path / "m.toml")
    assert hbac.load_molecule(tmp_path / "m.toml") == numbers
    (tmp_path / "bare.toml").write_text((tmp_path / "m.toml").read_text().replace('"30 s"', "30"))
    with pytest.raises(hbac.InputError, match=r"spins\.N\.T1 is 30, with no unit"):
        hbac.load_molecule(tmp_path / "bare.toml")
    for field, message in ((500.13, 'write "500.13 MHz"'), (1e-5, "too low for the rotating frame")):
        with pytest.warns(hbac.HbacWarning, match=message):
            hbac.Molecule.from_dict(LIQUID | {"field": field})
    with pytest.warns(hbac.HbacWarning, match="90 is taken in radians"):
        hbac.Sequence.from_dict({"round": [{"rotate": "1H", "angle": 90}]}, TCE)


@pytest.mark.parametrize(("d", "m", "bath"), [(1, 1, 0.3), (2, 1, 0.1), (3, 2, 1e-5), (4, 2, 0.01), (11, 1, 0.02)])
def test_the_papers_register_follows_the_papers_algorithm(d, m, bath, tmp_path):
    hbac.save(hbac.Molecule.ideal(d, m, bath), tmp_path / "register.toml")
    register = hbac.load_molecule(tmp_path / "register.toml")
    assert register.limit == pytest.approx(math.tanh(m * d * math.atanh(bath)), rel=1e-12)
    wanted = hbac.theory.ppa(d, m, bath, iterations=12).target
    for wait in (None, 40.0):
        run = hbac.simulate(
            register, {"round": [{"refresh": True}, {"sort": True}], "rounds": 12}, start="mixed", wait=wait
        )
        assert run.rounds["T"] == pytest.approx(wanted, rel=1e-7)


@pytest.mark.parametrize("d", [2, 3, 5])
def test_predict_takes_a_register_whose_scratch_never_relaxes_to_its_limit(d):
    register = hbac.Molecule.ideal(d, 1, 0.1)
    assert hbac.predict(register).reached == pytest.approx(register.limit, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1, 0.1), "d is 0"),
        ((2, 9, 0.1), "past the size limits"),
        ((64, 1, 0.1), "past the size limits"),
        ((2, 2, [0.1, 0.2]), "one number"),
        ((2, 1, 1e-9), "at least"),
    ],
)
def test_an_impossible_register_is_refused(arguments, message):
    with pytest.raises(hbac.InputError, match=message):
        hbac.Molecule.ideal(*arguments)


@pytest.mark.parametrize("engine", ["fast", "qutip"])
@pytest.mark.parametrize(("data", "wait"), [(LIQUID, 0.3), (RADICAL, 1e-5)], ids=["liquid", "radical"])
@pytest.mark.parametrize("pumping", [False, True])
def test_any_unitary_and_channel_from_any_state_agree_with_the_oracle(data, wait, engine, pumping):
    molecule, oracle = hbac.Molecule.from_dict(data), Oracle(data)
    dims, last = list(molecule.dims), list(molecule.spins)[-1]
    turn, pair = qutip.rand_unitary(dims, seed=1), qutip.rand_unitary([2, 2], seed=2)
    noise = kraus(2, 3, 3) if pumping else [0.6 * np.eye(2), 0.8 * qutip.sigmay().full()]
    steps = [{"unitary": turn}, {"wait": wait}, {"channel": noise, "spins": last}]
    steps.append({"unitary": pair, "spins": [last, molecule.target]})
    start = qutip.rand_ket(dims, seed=4) if pumping else "thermal"
    result = hbac.simulate(molecule, {"round": steps, "rounds": 5, "start": start}, engine=engine)

    between = qutip.expand_operator(pair, dims, [len(dims) - 1, 0]).full()
    rho, waited, rows = start.proj().full() if pumping else oracle.start(), oracle.map(Wait(wait)), []
    for _ in range(5):
        rho = waited(turn.full() @ rho @ turn.dag().full())
        rho = sum(k @ rho @ k.conj().T for k in (oracle.embed(len(dims) - 1, own) for own in noise))
        rho = between @ rho @ between.conj().T
        rows.append(oracle.read(rho))
    assert np.transpose([*result.rounds.values()]) == pytest.approx(np.array(rows), abs=1e-6 * np.abs(rows).max())


def test_a_strong_start_relaxes_to_a_faint_steady_state_with_all_its_digits():
    steps = {"round": [{"wait": "5 s"}, {"sort": True}], "rounds": 3}
    pure = hbac.simulate(TCE, steps, start=qutip.basis([2, 2, 2], [0, 0, 0]), steady=True)
    assert pure.steady_state == pytest.approx(hbac.simulate(TCE, steps, steady=True).steady_state, rel=1e-5)


@pytest.mark.parametrize("name", ["trichloroethylene", "acetate", "benchmarks/molecules/ten-protons.toml"])
def test_a_run_goes_on_from_its_own_state(name, request):
    molecule = hbac.load_molecule(request.config.rootpath / name if "/" in name else name)
    steps = {"round": [{"rotate": "13C", "angle": 1.0}, {"wait": 0.1}], "rounds": 2}
    again = hbac.simulate(molecule, steps, start=hbac.simulate(molecule, steps).state)
    assert again.final == pytest.approx(hbac.simulate(molecule, steps, rounds=4).final, rel=1e-7)


@pytest.mark.parametrize("name", ["trichloroethylene", "malonyl"])
def test_a_partial_swap_exchanges_sin_squared_and_ends_in_the_swap(name):
    molecule = hbac.load_molecule(name)
    pair = [molecule.target, *molecule.with_role("reset")]
    own, whole = molecule.thermal[pair[0]], hbac.simulate(molecule, {"round": [{"swap": pair}]}).reached
    for angle in (0.4, math.pi / 2):
        reached = hbac.simulate(molecule, {"round": [{"partial_swap": pair, "angle": angle}]}).reached
        assert reached == pytest.approx(own + math.sin(angle) ** 2 * (whole - own), rel=1e-9)


def test_chosen_spins_are_refreshed_but_not_by_a_wait():
    steps = {"start": "mixed", "round": [{"refresh": ["C2"]}]}
    assert hbac.simulate(TCE, steps).final == pytest.approx({"C1": 0, "C2": TCE.thermal["C2"], "H": 0}, abs=1e-15)
    with pytest.raises(hbac.InputError, match="refresh C2 cannot be played as a wait"):
        hbac.simulate(TCE, steps, wait="3 s")
    assert str(hbac.simulate(TCE, {"round": [{"refresh": "H"}]}, wait="3 s").sequence) == "1 rounds of [wait 3 s]"


def test_sorting_the_spectrum_finds_what_hides_in_coherences():
    molecule, start = TCE.with_values({"spins.C2.role": "spectator"}), qutip.rand_dm([2, 2, 2], seed=0)
    result = hbac.simulate(molecule, {"round": [{"sort": "spectrum"}]}, start=start)
    register = result.state.ptrace([0, 1]).full()
    assert register == pytest.approx(np.diag(start.ptrace([0, 1]).eigenenergies()[::-1]), abs=1e-12)
    assert result.state.ptrace(2).full() == pytest.approx(start.ptrace(2).full(), abs=1e-12)
    tipped = [{"rotate": "1H", "angle": "90 deg"}]
    plain, whole = (hbac.simulate(TCE, {"round": [*tipped, {"sort": how}]}).gain for how in (True, "spectrum"))
    assert (plain, whole) == pytest.approx((1, TCE.thermal["H"] / TCE.thermal["C1"]), rel=1e-6)


def test_the_best_wait_follows_coherences():
    half = {"unitary": qutip.gates.sqrtswap(), "spins": ["C2", "H"]}
    found = [
        hbac.simulate(
            TCE, {"round": [{"refresh": True}, *swap, {"compress": ["C1", "C2", "H"]}], "rounds": 8}, wait="best"
        )
        for swap in ([half, half], [{"swap": ["C2", "H"]}])
    ]
    assert found[0].reached == pytest.approx(found[1].reached, rel=2e-3)


def test_matrices_that_print_alike_stay_different_steps():
    turns = [{"unitary": (-1j * angle * qutip.sigmax()).expm(), "spins": "H"} for angle in (1e-10, 2e-10)]
    assert len(set(hbac.Sequence.from_dict({"round": turns}, TCE).round)) == 2


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"unitary": [[1, 0], [0, 0.99]], "spins": "H"}, r"round\[2\].unitary is not unitary"),
        ({"unitary": qutip.sigmax()}, r"round\[2\].unitary has the wrong size.*8 × 8"),
        ({"unitary": qutip.qeye([4, 2])}, r"wrong size: the dims \[\[4, 2\]"),
        ({"unitary": qutip.basis(8, 0)}, "wrong size"),
        ({"unitary": [[1, 0], [0]], "spins": "H"}, "rows of equal length"),
        ({"unitary": [["1", "0"], ["0", "1"]], "spins": "H"}, "numbers only"),
        ({"unitary": [[np.nan, 0], [0, 1]], "spins": "H"}, "not finite"),
        ({"unitary": {"real": X, "imaginary": X}, "spins": "H"}, "`real` and `imag`"),
        ({"unitary": np.eye(4), "spins": ["H", "reset"]}, "different spins"),
        ({"unitary": X, "spins": "N"}, '"N", which is not a spin'),
        ({"channel": [np.eye(2), 1e-4 * np.eye(2)], "spins": "H"}, r"round\[2\].channel is not trace-preserving"),
        ({"channel": [np.eye(2), np.eye(4)], "spins": "H"}, "wrong size"),
        ({"channel": qutip.qeye(2), "spins": "H"}, "list of Kraus operators"),
        ({"channel": []}, "list of Kraus operators"),
        ({"partial_swap": ["H", "H"], "angle": 1}, "two different spins"),
        ({"sort": "eigen"}, 'true or "spectrum"'),
        ({"refresh": "N"}, "no spin or isotope"),
        ({"duration": 1e-3, "shapes": {"1H": {"waveform": [500, 1000], "peak": 1}}}, "fractions of `peak`"),
        ({"duration": 1e-3, "shapes": {"1H": {"peak": 1}}}, "needs a file"),
    ],
)
def test_a_bad_step_is_refused_by_its_place(step, message):
    with pytest.raises(hbac.InputError, match=message):
        hbac.Sequence.from_dict({"round": [{"wait": 1}, step]}, TCE)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.eye(8), "trace 8"),
        (np.diag([1.5, -0.5, 0, 0, 0, 0, 0, 0]), "negative eigenvalue"),
        (np.eye(8) / 8 + np.eye(8, k=1), "not Hermitian"),
        (np.eye(4) / 4, "wrong size"),
        ("cold", "not known"),
    ],
)
def test_a_start_that_is_no_state_is_refused(start, message):
    with pytest.raises(hbac.InputError, match=f"start .*{message}"):
        hbac.simulate(TCE, "swap", start=start)


def test_a_sequence_for_another_molecule_and_an_unknown_carrier_are_refused():
    flip = hbac.Sequence.from_dict({"round": [{"unitary": X, "spins": "C2"}]}, TCE)
    with pytest.raises(hbac.InputError, match="the step unitary C2 names C2"):
        hbac.simulate("chloroform", flip)
    for step in (
        {"swap": ["C2", "H"]},
        {"partial_swap": ["C2", "H"], "angle": 1},
        {"saturate": "C2"},
        {"refresh": "C2"},
    ):
        foreign = hbac.Sequence.from_dict({"round": [step]}, TCE)
        for given in (foreign, {"round": foreign.round}):
            with pytest.raises(hbac.InputError, match="names C2, which the molecule lacks"):
                hbac.simulate("chloroform", given)
    for carriers, message in (({"15N": 0}, "15N is no isotope of the molecule"), ({"C1": 0}, "not a known isotope")):
        with pytest.raises(hbac.InputError, match=message):
            hbac.hamiltonian(TCE, carriers)


def test_all_that_can_be_built_is_saved_and_loaded(tmp_path, cli):
    steps = [
        {"unitary": qutip.rand_unitary([2, 2], seed=0), "spins": ["H", "C1"]},
        {"channel": kraus(2, 2, 1), "spins": "C2"},
        {"partial_swap": ["C2", "H"], "angle": "30 deg"},
        {"refresh": "13C"},
        {"refresh": True},
        {"sort": "spectrum"},
        {"sort": True},
    ]
    pulses = [
        random_pulse(["1H"], 1e-3, 500, 7),
        {"duration": 1e-3, "shapes": {"13C": {"waveform": [1, 0.5j], "peak": 300}}},
    ]
    data = {"start": qutip.rand_dm([2, 2, 2], seed=2), "round": steps, "rounds": 2, "after": pulses}
    sequence = hbac.Sequence.from_dict(data, TCE)
    hbac.save(sequence, tmp_path / "mine.toml")
    final = hbac.simulate(TCE, sequence).final
    plain = hbac.Sequence.from_dict(json.loads(json.dumps(sequence.to_dict())), TCE)
    for again, error in ((plain, 1e-12), (hbac.load_sequence(tmp_path / "mine.toml", TCE), 1e-6)):
        assert (again.round, again.start) == (sequence.round, sequence.start)
        assert hbac.simulate(TCE, again).final == pytest.approx(final, abs=error)
    assert cli("simulate", "trichloroethylene", tmp_path / "mine.toml", "--json").json["final"] == pytest.approx(
        final, abs=1e-6
    )
    with pytest.raises(hbac.InputError, match=r"mine\.toml: this file exists"):
        hbac.save(sequence, tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"round": [{"unitary": X, "spins": "H"}]}, "unitary H"),
        ({"start": np.eye(8) / 8, "round": [{"wait": 1}]}, "start is"),
    ],
)
def test_no_design_or_package_is_made_of_what_no_console_plays(keys, message, tmp_path):
    hbac.save(TCE, tmp_path / "molecule.toml")
    hbac.save(hbac.Sequence.from_dict(keys, TCE), tmp_path / "sequence.toml")
    for call in (lambda: hbac.export(tmp_path, "bruker"), lambda: hbac.design_experiment(TCE, sequence=keys)):
        with pytest.raises(hbac.InputError, match=message):
            call()


def test_generic_spins_are_not_exported(tmp_path):
    hbac.save(hbac.Molecule.ideal(1, 1, 0.1), tmp_path / "molecule.toml")
    (tmp_path / "sequence.toml").write_text('round = [{ wait = "1 s" }]')
    with pytest.raises(hbac.InputError, match="generic spins T, R1, which no console has"):
        hbac.export(tmp_path, "bruker")
