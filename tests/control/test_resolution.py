"""The kernel at coarse resolutions, and on large multiplets, against exponentials and the Lindblad engine."""

import numpy as np
import pytest
import qutip
from scipy.linalg import expm
from support import molecule, spin

from nmr_hbac import Spectrometer
from nmr_hbac.control.grape import ControlProblem
from nmr_hbac.control.kernels.multiplets import generators, multipoles, recursion
from nmr_hbac.control.objectives import RelaxingTransfer, permutation_transfer
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.resolution import COARSEST, EVERY_STEP, Resolution
from nmr_hbac.control.training import TrainingEnsemble
from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.physics.assembly import centred_system
from nmr_hbac.physics.sample import NOMINAL, Member

CARBON = spin("13C", "target", "2 s", T2="0.3 s", shift="12 kHz")
PROTON = spin("1H", "reset", "0.2 s", T2="0.1 s")
NOE = {"J": "130 Hz", "NOE": 0.3}
CASES = {
    "far shifts": molecule(
        {"C": CARBON, "B": spin("13C", "scratch", "1 s", shift="-12 kHz"), "H": PROTON}, {"C B": "55 Hz", "B H": NOE}
    ),
    "spectator": molecule(
        {"C": CARBON, "H": PROTON, "S": spin("13C", "spectator", "0.5 s", shift="19.3 kHz")},
        {"C H": NOE, "C S": "40 Hz"},
    ),
    "methyl": molecule({"C": CARBON, "H": PROTON | {"count": 3}}, {"C H": NOE}),
    "five protons": molecule({"C": CARBON, "H": PROTON | {"count": 5}}, {"C H": "60 Hz"}),
    "spin 5/2": molecule(
        {"C": CARBON, "H": PROTON, "O": spin("17O", "scratch", "0.1 s")}, {"C H": NOE, "C O": "30 Hz"}
    ),
}


def problem_for(spins, resolution, *, relaxing=True, duration=6e-3):
    system, random = centred_system(spins), np.random.default_rng(1)
    pulse = Parametrization(system, Spectrometer(), list(spins.isotopes), duration)
    member = Member({"13C": 0.95, "1H": 1.04}, {"C": 3.0})
    ensemble = TrainingEnsemble([NOMINAL, member], np.array([0.4, 0.6]), [system] * 2)
    state, observable = system.start_populations("thermal"), system.z[0] + system.z[1] * system.z[0]
    aim = RelaxingTransfer(ensemble.bases, state[None, None], observable[None, None])
    aim = aim if relaxing else permutation_transfer(ensemble.bases, random.permutation(system.size))
    return ControlProblem(pulse, ensemble, aim, None, resolution), pulse.random(random, 2)


def exact_final(problem, point):
    system = problem.parametrization.system
    play = FastEngine(system, problem.ensemble.members[1]).run([problem.parametrization.pulse(point, "test")])
    return play(problem.objective.start[0, 0].reshape(system.size, -1).astype(complex)).ravel()


@pytest.mark.parametrize("size", range(5, 16))
def test_each_rotation_matrix_follows_from_the_smaller_ones(size):
    angles = np.array([0.9, -2.1, 0.4])
    smaller, basic, whole = (
        expm(np.tensordot(angles, generators(n), 1)).ravel() for n in (size - 2, 4 - size % 2, size)
    )
    assert [sum(smaller[a] * basic[b] * w for a, b, w in terms) for terms in recursion(size)] == pytest.approx(whole)


@pytest.mark.parametrize(("levels", "rank"), [(2, 1), (4, 2), (4, 3), (11, 10)])
def test_multipoles_rotate_by_their_generators(levels, rank):
    angles, operators = np.array([0.9, -2.1, 0.4]), multipoles(levels, rank)
    turn = (-1j * sum(angle * axis for angle, axis in zip(angles, qutip.jmat((levels - 1) / 2), strict=True))).expm()
    overlaps = np.einsum("aij,bji->ab", operators, turn.full() @ operators @ turn.dag().full())
    assert overlaps == pytest.approx(expm(np.tensordot(angles, generators(2 * rank + 1), 1)), abs=1e-10)


@pytest.mark.parametrize("relaxing", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_that_of_the_coarse_model(case, relaxing):
    problem, point = problem_for(CASES[case], COARSEST, relaxing=relaxing)
    assert problem.resolution.span > 1
    gradient, direction = problem(point)[1], 1e-5 * np.cos(np.arange(len(point)))
    measured = (problem(point + direction)[0] - problem(point - direction)[0]) / 2
    assert gradient @ direction == pytest.approx(measured, abs=1e-11 * np.linalg.norm(gradient))


@pytest.mark.parametrize("case", CASES)
def test_coarse_and_fine_resolutions_agree_with_the_lindblad_engine(case):
    (coarse, point), (fine, _) = (problem_for(CASES[case], own) for own in (COARSEST, EVERY_STEP.finer(8)))
    exact = exact_final(fine, point)
    assert np.linalg.norm(fine.final(point)[1, 0] - exact) < 2e-4 * np.linalg.norm(exact)
    assert coarse.loss(point) == pytest.approx(fine.loss(point), abs=0.01)
    assert coarse.work < fine.work / 10


@pytest.mark.parametrize(("slices", "span"), [(1, 1), (2, 5), (7, 2), (40, 7), (41, 40)])
def test_drifts_add_up_to_the_whole_pulse_whatever_the_span(slices, span):
    system = centred_system(CASES["methyl"].with_values({"spins.H.T1": "2 s", "spins.H.T2": "1 s"}))
    pulse = Parametrization(system, Spectrometer(), ["13C", "1H"], 1e-4 * slices**0.2, slices)
    ensemble = TrainingEnsemble([NOMINAL] * 2, np.full(2, 0.5), [system] * 2)
    aim = RelaxingTransfer(ensemble.bases, *np.ones((2, 1, 1, system.size)))
    problem = ControlProblem(pulse, ensemble, aim, None, Resolution(1, span))
    state = np.tile((system.channels["13C"].x + system.start("thermal")).ravel(), (2, 1, 1))
    problem.kernel.restart(state)
    exact = expm(system.liouvillian.toarray() * pulse.duration) @ state[0, 0]
    assert problem.final(np.zeros(pulse.size))[0, 0] == pytest.approx(exact, abs=5e-6)


def test_a_spectator_rests_until_the_field_reaches_it():
    problem, point = problem_for(CASES["spectator"], Resolution(span=1), duration=20e-3)
    assert problem.resolution.resting == {2}
    pulse, system = problem.parametrization, problem.parametrization.system
    problem.set_objective(RelaxingTransfer(problem.ensemble.bases, system.z[None, 2:], system.z[None, 2:] / 2))
    assert not problem.refine_resolution(0 * point, lambda _: 1e-4)
    on_its_line = 60 * np.exp(-2j * np.pi * system.heights[2] * pulse.slice_time * np.arange(pulse.slices))
    played = pulse.pulse(point, "test")
    shapes = {"13C": type(played.shapes["13C"])(on_its_line / 60, 25.0, played.shapes["13C"].carrier)}
    point = pulse.continue_from(type(played)(pulse.duration, shapes))
    assert problem.refine_resolution(point, lambda _: 1e-3)
    assert not problem.resolution.resting
    while problem.refine_resolution(point, lambda _: 1e-3):
        pass
    exact = -np.vdot(problem.objective.observables[0, 0], exact_final(problem, point)).real
    assert exact > -0.97
    assert problem.objective.score(problem.final(point))[0][1] == pytest.approx(exact, abs=3e-3)
