"""Pulses for unitaries, transfers and users' scores, judged by the dense oracle from their written files."""

import pickle
import tomllib

import numpy as np
import pytest
import qutip
from oracle import Oracle, system
from scipy.linalg import expm

import nmr_hbac as hbac
from nmr_hbac.control.grape import ControlProblem
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.resolution import EVERY_STEP
from nmr_hbac.control.scores import Overlap, RelaxingScore, UnitaryScore
from nmr_hbac.control.training import nominal_ensemble
from nmr_hbac.model.units import FREQUENCY, TIME
from nmr_hbac.physics.assembly import centred_system

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

TRIO = system(
    {
        "A": ("13C", "target", 20.0, {"shift": 900.0, "T2": 0.5}),
        "B": ("13C", "scratch", 10.0, {"shift": -400.0, "T2": 0.5}),
        "H": ("1H", "reset", 3.0, {"shift": 120.0}),
    },
    {"A B": {"J": 70.0}, "B H": {"J": 160.0}, "A H": {"J": 5.0}},
)
PAIR = system(
    {"N": ("15N", "target", 0.3, {"T2": 0.02}), "H": ("1H", "reset", 0.05)}, {"N H": {"J": -90.0}}, temperature=0.1
)
CNOT = qutip.gates.cnot()


def propagator(data, folder, b1=1.0):
    """From the text of the written files alone."""
    (step,) = tomllib.loads((folder / "sequence.toml").read_text())["round"]
    oracle = Oracle(data, {key: FREQUENCY.parse(shape["carrier"]) for key, shape in step["shapes"].items()}, b1=b1)
    fields = {}
    for isotope, shape in step["shapes"].items():
        rows = [line.split(",") for line in (folder / shape["file"]).read_text().splitlines() if line[0] not in "#$"]
        amplitude, phase = np.array(rows, float).T
        fields[isotope] = FREQUENCY.parse(shape["peak"]) * amplitude / 100 * np.exp(1j * np.radians(phase))
    total, count = np.eye(oracle.size), len(amplitude)
    for n in range(count):
        hamiltonian = oracle.drift + sum(oracle.drive(isotope, field[n]) for isotope, field in fields.items())
        total = expm(-2j * np.pi * hamiltonian * TIME.parse(step["duration"]) / count) @ total
    return total


@pytest.mark.parametrize(("spins", "places", "duration"), [(["A", "B"], [0, 1], "14 ms"), (["H", "B"], [2, 1], "8 ms")])
def test_a_cnot_in_a_three_spin_liquid_is_robust_by_an_independent_propagation(spins, places, duration, tmp_path):
    result = hbac.design_pulse(hbac.Molecule.from_dict(TRIO), CNOT, duration, tmp_path / "run", spins=spins, goal=0.998)
    wanted = qutip.expand_operator(CNOT, [2, 2, 2], places).full()
    found = [abs(np.vdot(wanted, propagator(TRIO, tmp_path / "run", b1))) ** 2 / 64 for b1 in (1, 0.95, 1.05)]
    assert min(found) > 0.99
    assert result.score == result.fidelity == pytest.approx(found[0], abs=1e-7)


def test_an_isotope_that_is_not_driven_keeps_the_frame_that_the_file_gives_it(tmp_path):
    spins = {"C": ("13C", "target", 20.0), "H": ("1H", "reset", 2.0), "G": ("1H", "spectator", 3.0, {"shift": 250.0})}
    data = system(spins, {"C H": {"J": 200.0}})
    # In 8 ms each proton, 125 Hz from the mean of the two, turns once.
    options = {"spins": "C", "channels": "13C", "goal": 0.999}
    for name, duration in (("whole", "8 ms"), ("half", "4 ms")):
        result = hbac.design_pulse(
            hbac.Molecule.from_dict(data), [[0, 1], [1, 0]], duration, tmp_path / name, **options
        )
        found = abs(np.vdot(np.kron([[0, 1], [1, 0]], np.eye(4)), propagator(data, tmp_path / name))) ** 2 / 64
        assert result.score == pytest.approx(found, abs=1e-7)
        assert (result.stopped == "goal reached") == (found > 0.998) == (name == "whole")


def test_pairs_of_kets_and_of_operators(tmp_path):
    molecule, oracle = hbac.Molecule.from_dict(PAIR), Oracle(PAIR)
    (nx, ny, _), (hx, hy, hz) = (site["xyz"] for site in oracle.sites)
    ground, bell, thermal = np.eye(4)[0], qutip.bell_state().full().ravel(), oracle.start()
    most = np.sort(np.diag(thermal).real) @ [-1, -1, 1, 1] / 2
    cases = {
        "kets": ((ground, bell), lambda u: abs(np.vdot(bell, u @ ground)) ** 2),
        "ladders": (
            (hx + 1j * hy, nx - 1j * ny),
            lambda u: np.vdot(nx - 1j * ny, u @ (hx + 1j * hy) @ u.conj().T).real / 2,
        ),
        "state": ((thermal, nx), lambda u: np.vdot(nx, u @ thermal @ u.conj().T).real / most),
        "negated": ((hz, -hz + 5 * np.eye(4)), lambda u: -np.vdot(hz, u @ hz @ u.conj().T).real),
    }
    for name, (pair, score) in cases.items():
        result = hbac.design_pulse(molecule, pair, "16 ms", tmp_path / name, goal=0.998, channels=["1H", "15N"])
        assert 0.99 < result.score == pytest.approx(score(propagator(PAIR, tmp_path / name)), abs=1e-7)


def test_relaxation_is_counted_as_the_oracle_has_it_and_optimized():
    molecule, oracle = hbac.Molecule.from_dict(PAIR), Oracle(PAIR)
    gate = hbac.design_pulse(molecule, CNOT, "8 ms", iterations=150)
    process = oracle.as_matrix(oracle.map(gate.pulse))
    assert gate.relaxed_score == pytest.approx(np.vdot(np.kron(CNOT.full(), CNOT.full()), process).real / 16, abs=1e-6)
    assert gate.relaxed_score < gate.score - 0.1

    pair = qutip.basis([2, 2], [1, 1]), qutip.basis([2, 2], [0, 1])
    blind, seeing = (
        hbac.design_pulse(molecule, pair, "30 ms", iterations=200, relaxation=own) for own in (False, True)
    )
    assert seeing.relaxed_score == pytest.approx(oracle.map(seeing.pulse)(pair[0].proj().full())[1, 1].real, abs=1e-6)
    assert seeing.to_dict()["relaxed_score"] > blind.relaxed_score + 0.1


@pytest.mark.parametrize("relaxing", [False, True])
def test_the_kernel_carries_any_operator_even_of_a_spin_that_no_field_turns(relaxing):
    own, random = centred_system(hbac.Molecule.from_dict(PAIR)), np.random.default_rng(0)
    initial, wanted = random.normal(size=(2, 2, 4, 4)) + 1j * random.normal(size=(2, 2, 4, 4))
    objective = (
        RelaxingScore(Overlap(initial, wanted), own.scale) if relaxing else UnitaryScore(Overlap(initial, wanted))
    )
    shape = Parametrization(own, hbac.Spectrometer(), ["1H"], 5e-3, 60)
    problem, point = (
        ControlProblem(shape, nominal_ensemble(own), objective, None, EVERY_STEP.finer(4)),
        shape.random(random, 2),
    )
    oracle = Oracle(PAIR)
    oracle.relaxation *= relaxing
    play = oracle.map(shape.pulse(point, "p"))
    assert 1 - problem.loss(point) == pytest.approx(np.vdot(wanted, [play(a) for a in initial]).real, abs=2e-3)
    step = 1e-5 * random.normal(size=shape.size)
    assert problem(point)[1] @ step == pytest.approx(
        (problem(point + step)[0] - problem(point - step)[0]) / 2, rel=1e-4
    )


class Concurrence:
    """The square of that of the ground state's image."""

    initial = (qutip.basis([2, 2], [0, 0]),)
    factor = 1

    def score(self, final):
        a, b, c, d = final[0]
        return 4 * abs(a * d - b * c) ** 2, self.factor * 8 * (a * d - b * c) * np.conj([[d, -c, -b, a]])


def test_a_score_of_ones_own_is_met_and_its_gradient_checked(tmp_path):
    molecule = hbac.Molecule.from_dict(PAIR)
    hbac.design_pulse(molecule, Concurrence(), "8 ms", tmp_path / "run", goal=0.999)
    assert qutip.concurrence(qutip.Qobj(propagator(PAIR, tmp_path / "run")[:, 0], dims=[[2, 2], [1]]).unit()) > 0.995
    halved = Concurrence()
    halved.factor = 0.5
    with pytest.raises(hbac.InputError, match="wrong gradient"):
        hbac.design_pulse(molecule, halved, "8 ms")
    with pytest.raises(hbac.InputError, match="Give density matrices"):
        hbac.design_pulse(molecule, Concurrence(), "8 ms", relaxation=True)


@pytest.mark.parametrize(
    ("molecule", "gate", "options", "message"),
    [
        ("trichloroethylene", CNOT, {}, "gate has the wrong size"),
        ("chloroform", 1.01 * CNOT, {}, "gate is not unitary"),
        ("chloroform", CNOT, {"spins": ["C", "X"]}, 'spins names "X"'),
        ("chloroform", CNOT, {"channels": "15N"}, "channels must name"),
        ("chloroform", (CNOT, qutip.qeye([2, 2])), {}, "multiple of the identity"),
        ("chloroform", (CNOT, CNOT, CNOT), {}, "a transfer is a pair"),
        ("chloroform", (CNOT, CNOT), {"objective": "gate"}, "this is no gate"),
        ("chloroform", "swap:C,H", {"spins": "C"}, "Leave it out"),
        ("chloroform", ((1, 0), (0, -1)), {"spins": "C"}, "matrix or a pair of kets"),
        ("chloroform", list(np.eye(2)), {"spins": "C"}, "matrix or a pair of kets"),
        ("chloroform", Concurrence, {}, "Give an object of it"),
        ("chloroform", CNOT, {"spins": 0}, 'spins names "0"'),
        ("chloroform", None, {}, "numbers only"),
        ("acetate", qutip.tensor(CNOT, qutip.qeye(2)), {"spins": "reset"}, "tells apart the equivalent spins"),
    ],
)
def test_what_no_pulse_can_do_is_refused(molecule, gate, options, message):
    with pytest.raises(hbac.InputError, match=message):
        hbac.design_pulse(molecule, gate, "8 ms", **options)


def test_no_folder_is_left_until_a_result_is_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pulse = pickle.loads(pickle.dumps(hbac.design_pulse("chloroform", CNOT, "4 ms", goal=0.999)))
    design = hbac.design_experiment("chloroform", effort=0.02)
    assert not list(tmp_path.iterdir())
    for name, result in (("pulse", pulse), ("design", design)):
        hbac.save(result, name)
        assert hbac.simulate(name, name).final == pytest.approx(hbac.simulate(result.molecule, result.sequence).final)
        assert hbac.export(name, "bruker").change < 0.005
    with pytest.raises(hbac.InputError, match="not empty"):
        hbac.save(pulse, "design")
