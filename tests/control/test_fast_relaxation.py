"""Pulses on spins that relax far faster than the pulse lasts, or than one of its slices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from support import molecule, spin

from nmr_hbac.control.grape import ControlProblem
from nmr_hbac.control.kernels import factored
from nmr_hbac.control.objectives import RelaxingTransfer
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.resolution import Resolution
from nmr_hbac.control.training import nominal_ensemble
from nmr_hbac.dynamics.engine import FastEngine
from nmr_hbac.errors import InputError
from nmr_hbac.formats.molecule_file import load_molecule
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.physics.assembly import centred_system
from nmr_hbac.physics.operators import commutator


def with_nitrogen(T1, J="5 Hz"):
    spins = {
        "C": spin("13C", "target", "40 s", T2="2 s"),
        "H": spin("1H", "reset", "1 s"),
        "N": spin("14N", "spectator", T1, relaxation="quadrupolar"),
    }
    return molecule(spins, {"C H": "150 Hz", "C N": J}), ["13C", "1H"], 20e-3


def with_reset(isotope, T1, **keys):
    spins = {"C": spin("13C", "target", "40 s", T2="2 s"), "R": spin(isotope, "reset", T1, **keys)}
    return molecule(spins, {"C R": "150 Hz"}), ["13C", isotope], 5e-3


def with_electron(T1, T2):
    values = {"spins.e.T2star": None, "spins.e.T2": T2, "spins.e.T1": T1}
    return load_molecule("malonyl").with_values(values), ["e"], 2e-7


OVERHAUSER = molecule(
    {
        name: spin("1H", role, "0.5 s", shift=f"{k} ppm")
        for k, (name, role) in enumerate(zip("ABC", ("target", "scratch", "reset"), strict=True))
    },
    {pair: {"J": "7 Hz", "NOE": 0.1} for pair in ("A B", "B C", "A C")},
)
CASES = {
    **{f"14N, {T1}": with_nitrogen(T1) for T1 in ("1 ms", "0.3 ms", "1 us")},
    **{f"14N on 120 Hz, {T1}": with_nitrogen(T1, "120 Hz") for T1 in ("30 ms", "10 us", "1 ns")},
    **{f"driven 14N, {T1}": with_reset("14N", T1, relaxation="quadrupolar") for T1 in ("0.3 ms", "2 us")},
    **{f"driven 1H, T2 {T2}": with_reset("1H", "1 s", T2=T2) for T2 in ("0.1 ms", "1 us")},
    "electron, T1": with_electron("2 ns", "2 ns"),
    "electron, T2": with_electron("1 ms", "0.2 ns"),
    "cross-relaxation": (OVERHAUSER, ["1H"], 20e-3),
}


def setting(spins, isotopes, duration, *, slices=None, substeps=1, columns=1):
    system, random = centred_system(spins), np.random.default_rng(1)
    parametrization, members = (
        Parametrization(system, Spectrometer(), isotopes, duration, slices),
        nominal_ensemble(system),
    )
    aim = RelaxingTransfer(members.bases, *random.normal(size=(2, 1, columns, system.size)))
    return ControlProblem(parametrization, members, aim, None, Resolution(substeps, 1)), parametrization.random(
        random, 4
    )


def exact_final(problem, point):
    """The product of each slice's exponential of the whole Liouvillian."""
    parametrization, system, state = (
        problem.parametrization,
        problem.parametrization.system,
        problem.objective.start[0, 0],
    )
    x, y = ([getattr(system.channels[i], axis) for i in parametrization.isotopes] for axis in "xy")
    for field in parametrization.fields(point)[0].T:
        drive = np.tensordot(field.real, x, 1) + np.tensordot(field.imag, y, 1)
        state = expm((system.liouvillian + commutator(drive)).toarray() * parametrization.slice_time) @ state
    return state


@pytest.mark.parametrize("case", CASES)
def test_gradient_matches_finite_differences(case):
    problem, point = setting(*CASES[case])
    gradient = problem(point)[1]
    for direction in np.random.default_rng(5).normal(size=(2, len(point))) * 1e-4:
        measured = (problem(point + direction)[0] - problem(point - direction)[0]) / 2
        assert gradient @ direction == pytest.approx(measured, abs=1e-9 * np.linalg.norm(gradient))


@pytest.mark.parametrize("case", CASES)
def test_final_state_matches_the_exact_exponentials(case):
    problem, point = setting(*CASES[case], slices=12, substeps=200)
    exact = exact_final(problem, point)
    assert problem.final(point)[0, 0] == pytest.approx(exact, abs=1e-3 * np.abs(exact).max())


@pytest.mark.parametrize("case", ["14N, 0.3 ms", "driven 14N, 0.3 ms", "driven 1H, T2 0.1 ms", "electron, T1"])
def test_the_steps_that_are_chosen_agree_with_the_lindblad_engine(case):
    problem, point = setting(*CASES[case])
    system = problem.parametrization.system
    start = problem.objective.start[0, 0].reshape(system.size, -1).astype(complex)
    played = FastEngine(system).run([problem.parametrization.pulse(point, "test")])(start)
    assert problem.final(point)[0, 0] == pytest.approx(played.ravel(), abs=2e-3 * np.abs(start).max())


@pytest.mark.parametrize("case", ["14N on 120 Hz, 10 us", "driven 1H, T2 0.1 ms", "cross-relaxation"])
def test_a_costate_that_is_carried_back_predicts_the_same_result(case):
    problem, point = setting(*CASES[case])
    aim = problem.objective
    before = problem.costates_before(point, aim.observables)
    assert np.vdot(before, aim.start).real == pytest.approx(np.vdot(aim.observables, problem.final(point)).real)


@pytest.mark.parametrize(("slices", "substeps"), [(1, 1), (7, 3), (2, 50), (61, 1)])
def test_checkpoints_need_not_fit_the_slices_or_the_memory(monkeypatch, slices, substeps):
    arguments = *with_nitrogen("0.3 ms")[:2], slices * substeps * 2e-5
    kept, point = setting(*arguments, slices=slices, substeps=substeps, columns=11)
    monkeypatch.setattr(factored, "KERNEL", replace(factored.KERNEL, checkpoint_bytes=0))
    remade, _ = setting(*arguments, slices=slices, substeps=substeps, columns=11)
    gradient, direction = remade(point)[1], 1e-4 * np.cos(np.arange(len(point)))
    assert gradient == pytest.approx(kept(point)[1], rel=1e-12)
    assert gradient @ direction == pytest.approx((kept(point + direction)[0] - kept(point - direction)[0]) / 2, 1e-5)


def test_relaxation_that_cannot_be_followed_is_refused_by_name():
    with pytest.raises(InputError, match=r"spins\.R relaxes in 1 ns"):
        setting(*with_reset("1H", "1 ns"))
    problem, point = setting(*with_nitrogen("1e-12 s"))
    with pytest.raises(InputError, match=r"spins\.N relaxes in 1e-12 s"):
        FastEngine(problem.parametrization.system).run([problem.parametrization.pulse(point, "test")])
