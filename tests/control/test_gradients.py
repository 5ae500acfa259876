import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import unitary_group
from support import REFERENCE, molecule, spin

from nmr_hbac.control.grape import ControlProblem
from nmr_hbac.control.lbfgs import Minimizer
from nmr_hbac.control.objectives import FullGate, RelaxingTransfer, permutation_transfer, state_transfer
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.resolution import EVERY_STEP
from nmr_hbac.control.training import training_ensemble
from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.assembly import centred_system
from nmr_hbac.physics.hamiltonian import hamiltonian
from nmr_hbac.physics.sample import line_axes, spread_axes

RESONATOR = Spectrometer.from_dict({"channels": {"e": {"max_rf": "25 MHz", "resonator": {"Q": 100}}}})
SPREAD = molecule(
    {"N": spin("15N", "target", T2="0.1 s"), "O": spin("7Li", "reset", "0.2 s", quadrupole="300 Hz")},
    {"N O": {"J": "90 Hz", "spread": "5 Hz"}},
)
CASES = {
    "strong coupling": (load_molecule("trichloroethylene"), Spectrometer(), ["13C", "1H"], 2e-3),
    "spin 1": (load_molecule(REFERENCE / "deuterium.toml"), Spectrometer(), ["13C", "2H"], 2e-3),
    "spin 3/2 and a spread": (SPREAD, Spectrometer(), ["15N", "7Li"], 2e-3),
    "undriven carbons": (load_molecule("trichloroethylene"), Spectrometer(), ["1H"], 2e-3),
    "undriven spin 1": (load_molecule(REFERENCE / "deuterium.toml"), Spectrometer(), ["1H", "13C"], 2e-3),
    "resonator": (load_molecule("malonyl"), RESONATOR, ["e"], 1e-7),
}


def fine(substeps):
    return EVERY_STEP._replace(substeps=substeps)


def setting(case):
    spins, spectrometer, isotopes, duration = CASES[case]
    system = centred_system(spins)
    parametrization = Parametrization(system, spectrometer, isotopes, duration)
    members = training_ensemble(system, line_axes(spins) + spread_axes(system, spectrometer, isotopes), duration)
    return system, parametrization, members, parametrization.random(np.random.default_rng(1), 4)


def objective(kind, size, bases):
    random = np.random.default_rng(2)
    one, other = (matrix + matrix.conj().T for matrix in unitary_group.rvs(size, 2, random_state=3))
    populations, sensitivity = random.normal(size=(2, 1, 2, size))
    return {
        "populations": permutation_transfer(bases, random.permutation(size)),
        "state": state_transfer(np.linalg.eigh(other)[1][None], *random.normal(size=(2, size)), size),
        "gate": FullGate(unitary_group.rvs(size, random_state=4)[None]),
        "relaxing": RelaxingTransfer(bases, populations, sensitivity, ripple=one[None, None]),
    }[kind]


@pytest.mark.parametrize("kind", ["populations", "state", "gate", "relaxing"])
@pytest.mark.parametrize("case", CASES)
def test_gradient_matches_finite_differences(case, kind):
    system, parametrization, members, point = setting(case)
    problem = ControlProblem(parametrization, members, objective(kind, system.size, members.bases), None, fine(2))
    gradient = problem(point)[1]
    for direction in np.random.default_rng(5).normal(size=(3, len(point))) * 1e-5:
        measured = (problem(point + direction)[0] - problem(point - direction)[0]) / 2
        allowed = 1e-6 * np.linalg.norm(gradient) * 1e-5 + 1e-14
        assert abs(gradient @ direction - measured) < allowed


@pytest.mark.parametrize("case", ["strong coupling", "spin 1"])
def test_kernel_converges_to_the_product_of_exponentials(case):
    system, parametrization, members, point = setting(case)
    member, spins = members.members[1], CASES[case][0]
    drift = hamiltonian(spins, system.carriers).full() + 2 * np.pi * np.diag(member.level_shifts(system))
    exact = np.eye(system.size)
    x, y = ([member.b1[i] * getattr(system.channels[i], axis) for i in parametrization.isotopes] for axis in "xy")
    for field in parametrization.fields(point)[0].T:
        drive = np.tensordot(field.real, x, 1) + np.tensordot(field.imag, y, 1)
        exact = expm(-1j * parametrization.slice_time * (drift + 2 * np.pi * drive)) @ exact
    problems = (
        ControlProblem(parametrization, members, FullGate(exact[None]), None, fine(substeps)) for substeps in (2, 8)
    )
    coarse, close = (np.abs(problem.final(point)[1].T - exact).max() for problem in problems)
    assert close < 1e-3
    assert coarse / close == pytest.approx(16, rel=0.1)


@pytest.mark.parametrize("case", CASES)
def test_relaxing_kernel_agrees_with_the_lindblad_engine(case):
    system, parametrization, members, point = setting(case)
    aim = objective("relaxing", system.size, members.bases)
    final = ControlProblem(parametrization, members, aim, None, fine(16)).final(point)[1, 0]
    play = FastEngine(system, members.members[1], parametrization.resonators).run(
        [parametrization.pulse(point, "test")]
    )
    start = aim.start[min(1, len(aim.start) - 1), 0].reshape(system.size, -1).astype(complex)
    assert np.abs(final - play(start).ravel()).max() < 5e-3 * np.abs(start).max()
    # A steady state would amplify any loss of the trace.
    assert final.reshape(system.size, -1).trace() == pytest.approx(start.trace(), abs=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_any_parameters_give_a_shape_within_each_limit_that_starts_and_ends_near_zero(case):
    _, parametrization, _, point = setting(case)
    for limit, drive in zip(
        parametrization.limits, parametrization.pulse(1e4 * point, "loud").shapes.values(), strict=True
    ):
        assert 0.9 * limit < np.abs(drive.field).max() <= limit
        assert np.abs(drive.field[[0, -1]]).max() < 0.05 * limit


def test_minimizer_finds_the_minimum_of_rosenbrocks_function_across_a_pause():
    from scipy.optimize import rosen, rosen_der

    minimizer = Minimizer(np.zeros(10))
    for _ in range(2):
        minimizer.run(lambda x: (rosen(x), rosen_der(x)), 60)
    assert minimizer.point == pytest.approx(1, abs=1e-5)
