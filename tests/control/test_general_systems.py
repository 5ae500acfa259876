"""The kernels on complex terms, on channels that are no plain sum over spins, and on batches."""

from dataclasses import replace
from functools import cache, partial, reduce

import numpy as np
import pytest
import qutip
from scipy.linalg import expm
from scipy.stats import unitary_group
from support import molecule, spin

import nmr_hbac as hbac
from nmr_hbac.control.grape import ControlProblem
from nmr_hbac.control.kernels.dense import DenseKernel
from nmr_hbac.control.kernels.factored import FactoredKernel
from nmr_hbac.control.lbfgs import Minimizer, descend_together
from nmr_hbac.control.objectives import FullGate, RelaxingTransfer, permutation_transfer, state_transfer
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.control.resolution import Resolution
from nmr_hbac.control.search import race_starts
from nmr_hbac.control.training import TrainingEnsemble, nominal_ensemble
from nmr_hbac.dynamics.fields import convolve
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.sample import NOMINAL, Member

PAIR = molecule({"C": spin("13C", "target", T2="1 s"), "H": spin("1H", "reset", "1 s")}, {"C H": "150 Hz"})
SPIN_ONE = molecule({"C": spin("13C", "target"), "D": spin("2H", "reset", "0.1 s")}, {"C D": "90 Hz"})
RESONATOR = hbac.Spectrometer.from_dict({"channels": {"e": {"max_rf": "25 MHz", "resonator": {"Q": 100}}}})
# The molecule, the driven channels and the pulse's duration.
CASES = {
    "pair": (PAIR, ["13C", "1H"], 2e-3),
    "spin 1": (SPIN_ONE, ["13C", "2H"], 2e-3),
    "undriven spin 1": (SPIN_ONE, ["13C"], 2e-3),
    "hyperfine": (hbac.load_molecule("malonyl"), ["e"], 4e-8),
    "resonator": (hbac.load_molecule("malonyl"), ["e"], 8e-8),
    "uneven channel": (SPIN_ONE, ["13C", "2H"], 2e-3),
    "offset of an undriven spin": (PAIR, ["13C"], 2e-3),
}
GENERAL = ("uneven channel", "offset of an undriven spin")
OBJECTIVES = ("populations", "state", "gate", "relaxing")


def on_site(spins, site, matrix):
    return reduce(np.kron, [matrix if k == site else np.eye(size) for k, size in enumerate(spins.dims)])


def total(spins, names, axis):
    sites = spins.sites_of(*names)
    return sum(on_site(spins, site, qutip.jmat((spins.dims[site] - 1) / 2, axis).full()) for site in sites)


def drive_operators(case, spins, isotope):
    """X and Y. An uneven channel gives each transition a complex moment of its own."""
    raising = total(spins, spins.with_isotope(isotope), "+")
    if case == "uneven channel":
        raising = raising * np.random.default_rng(7).normal(1, 0.4, (*raising.shape, 2)).view(complex)[..., 0]
    return (raising + raising.conj().T) / 2, (raising - raising.conj().T) / 2j


@cache
def setting(case):
    """Random terms, which rotate by about a radian and relax by about a third during the pulse."""
    spins, isotopes, duration = CASES[case]
    size, random = spins.dimension, np.random.default_rng(3)
    term, *jumps = random.normal(size=(3, size, size, 2)).view(complex)[..., 0] / np.sqrt(size)
    spins = spins.with_terms((term + term.conj().T) / duration, [0.3 * jump / np.sqrt(duration) for jump in jumps])
    system = spin_system(spins)
    if case == "uneven channel":
        channels = {i: replace(c, x=drive_operators(case, spins, i)[0]) for i, c in system.channels.items()}
        system = replace(system, channels=channels)
    shifted = spins.spins if case in GENERAL else spins.with_isotope(isotopes[0])
    member = Member(dict.fromkeys(isotopes, 0.9), dict.fromkeys(shifted, 0.1 / duration))
    ensemble = TrainingEnsemble([NOMINAL, member], np.array([0.3, 0.7]), [system] * 2)
    spectrometer = RESONATOR if case == "resonator" else hbac.Spectrometer()
    pulse = Parametrization(system, spectrometer, isotopes, duration, slices=10)
    return spins, pulse, ensemble, [pulse.random(random, 1) for _ in range(3)]


def problem_for(case, kind, substeps=1):
    spins, pulse, ensemble, _ = setting(case)
    size, random = spins.dimension, np.random.default_rng(2)
    one, other = (matrix + matrix.conj().T for matrix in unitary_group.rvs(size, 2, random_state=3))
    objective = {
        "populations": permutation_transfer(ensemble.bases, random.permutation(size)),
        "state": state_transfer(np.linalg.eigh(other)[1][None], *random.normal(size=(2, size)), size),
        "gate": FullGate(unitary_group.rvs(size, random_state=4)[None]),
        "relaxing": RelaxingTransfer(ensemble.bases, *random.random((2, 1, 2, size)), ripple=one[None, None]),
    }[kind]
    return ControlProblem(pulse, ensemble, objective, None, Resolution(substeps, 1))


def exact_final(case, problem, point):
    """Of the second member, by the exponential of each slice's whole generator, from the public operators."""
    spins, pulse, ensemble, _ = setting(case)
    member, size, fields, time = ensemble.members[1], spins.dimension, pulse.fields(point)[0], pulse.slice_time
    for resonator in pulse.resonators.values():
        fields, time = np.repeat(fields, problem.resolution.substeps, axis=1), time / problem.resolution.substeps
        fields = convolve(fields[0], resonator.taps(pulse.system.channels["e"].frequency, time))[None, : fields.size]
    drift = hbac.hamiltonian(spins).full() - 2 * np.pi * sum(
        hertz * total(spins, [name], "z") for name, hertz in member.offsets.items()
    )
    drives = [2 * np.pi * member.b1[i] * np.array(drive_operators(case, spins, i)) for i in pulse.isotopes]
    one, decay = np.eye(size), 0
    for jump in (jump.full() for jump in hbac.collapse_operators(spins)):
        square = jump.conj().T @ jump
        decay = decay + np.kron(jump, jump.conj()) - (np.kron(square, one) + np.kron(one, square.T)) / 2
    # The scaled state is driven K times as hard by what relaxation makes of the identity.
    decay = decay + (pulse.system.scale - 1) * np.outer(decay @ one.ravel() / size, one.ravel())
    states = problem.objective.start[0].T
    for field in fields.T:
        whole = drift + sum(f.real * x + f.imag * y for f, (x, y) in zip(field, drives, strict=True))
        generator = decay - 1j * (np.kron(whole, one) - np.kron(one, whole.T))
        states = expm(time * (generator if problem.objective.relaxing else -1j * whole)) @ states
    return states.T


@pytest.mark.parametrize("kind", ["populations", "relaxing"])
@pytest.mark.parametrize("case", CASES)
def test_final_states_match_the_exact_exponentials(case, kind):
    problem, point = problem_for(case, kind, 24 if case == "resonator" else 150), setting(case)[3][0]
    assert type(problem.kernel) is (DenseKernel if case in GENERAL else FactoredKernel)
    assert np.iscomplexobj(problem.ensemble.systems[0].drift)
    assert np.iscomplexobj(problem.ensemble.bases) == (case in ("hyperfine", "resonator"))
    assert problem.final(point)[1] == pytest.approx(exact_final(case, problem, point), abs=1e-3)


@pytest.mark.parametrize("kind", OBJECTIVES)
@pytest.mark.parametrize("case", CASES)
def test_gradient_matches_finite_differences(case, kind):
    problem, point = problem_for(case, kind, 2), setting(case)[3][0]
    gradient = problem(point)[1]
    for direction in np.random.default_rng(5).normal(size=(2, len(point))) * 1e-5:
        measured = (problem(point + direction)[0] - problem(point - direction)[0]) / 2
        assert gradient @ direction == pytest.approx(measured, abs=1e-11 * np.linalg.norm(gradient) + 1e-14)


@pytest.mark.parametrize("case", ["spin 1", "uneven channel"])
def test_objectives_and_populations_refer_to_the_complex_eigenstates(case):
    problem, point = problem_for(case, "relaxing"), setting(case)[3][0]
    ensemble, objective, basis = problem.ensemble, problem.objective, problem.ensemble.bases[0]
    assert ensemble.populations(objective.start) == pytest.approx(objective.populations)
    assert ensemble.populations(ensemble.kets)[0] == pytest.approx(np.eye(len(basis)))
    final = problem.final(point)
    matrices = basis.conj().T @ final.reshape(2, 2, *basis.shape) @ basis
    assert ensemble.in_eigenbasis(final[:, 0]) == pytest.approx(matrices[:, 0])
    reached = np.einsum("mcii,ci->m", matrices, objective.sensitivity[0]).real
    ripple = (np.abs(objective.ripple[0] * matrices[:, 0]) ** 2).sum(axis=(1, 2))
    assert objective.score(final)[0] == pytest.approx(ripple - reached)
    before = problem.costates_before(point, np.broadcast_to(objective.observables, final.shape))
    assert (before.conj() * objective.start).real.sum(axis=(1, 2)) == pytest.approx(reached)


@pytest.mark.parametrize("kind", ["populations", "relaxing"])
@pytest.mark.parametrize("case", ["spin 1", "resonator", "uneven channel"])
def test_a_batch_gives_each_waveform_what_it_gets_alone(case, kind):
    problem, points = problem_for(case, kind), setting(case)[3]
    for point, (value, gradient) in zip(points, problem.evaluate(points), strict=True):
        alone = problem(point)
        assert value == alone[0]
        assert np.array_equal(gradient, alone[1])


def test_starts_descend_together_as_they_do_alone():
    problem, points = problem_for("pair", "populations"), setting("pair")[3]
    alone, together = ([Minimizer(point) for point in points] for _ in range(2))
    counts = []
    moving = [start.run(problem, 12) for start in alone]
    assert descend_together(lambda x: counts.append(len(x)) or problem.evaluate(x), together, 12, -np.inf) == moving
    assert all(np.array_equal(one.point, other.point) for one, other in zip(alone, together, strict=True))
    assert counts[:12] == [3] * 12


def test_the_race_does_not_depend_on_how_starts_are_batched(monkeypatch):
    def winner(threads):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        starts = [Minimizer(point) for point in setting("pair")[3]]
        return race_starts(partial(problem_for, "pair", "populations"), starts, 15, 0.0)

    one, two = winner("1"), winner("2")
    assert one.iterations == two.iterations == 15
    assert np.array_equal(one.point, two.point)


def relaxing_problem(spins, isotopes, substeps=1):
    system = spin_system(spins)
    pulse, ensemble = Parametrization(system, hbac.Spectrometer(), isotopes, 2e-3), nominal_ensemble(system)
    levels = np.eye(system.size)[None]
    problem = ControlProblem(
        pulse, ensemble, RelaxingTransfer(ensemble.bases, levels, levels), None, Resolution(substeps, 1)
    )
    return problem, pulse.random(np.random.default_rng(0), 2)


@pytest.mark.parametrize(
    "terms",
    [
        {"hamiltonian": 2 * np.pi * 1e5 * total(PAIR, ["H"], "x")},
        {"hamiltonian": 2 * np.pi * 1e5 * total(PAIR, ["H"], "y") @ total(PAIR, ["C"], "y")},
        {"collapse_operators": [500 * total(PAIR, ["H"], "+")]},
    ],
)
def test_the_time_step_resolves_strong_terms(terms):
    (chosen, point), (fine, _) = (relaxing_problem(PAIR.with_terms(**terms), ["13C", "1H"], n) for n in (1, 200))
    assert relaxing_problem(PAIR, ["13C", "1H"])[0].resolution.substeps == 1 < chosen.resolution.substeps < 50
    assert chosen.final(point) == pytest.approx(fine.final(point), abs=0.02)


def test_only_jumps_of_driven_spins_shorten_the_time_step():
    spins = PAIR.with_terms(collapse_operators=[1e5 * total(PAIR, ["H"], "+")])
    assert relaxing_problem(spins, ["13C"])[0].resolution.substeps == 1
    with pytest.raises(hbac.InputError, match="collapse_operators: a spin relaxes in"):
        relaxing_problem(spins, ["1H"])


def test_coherence_that_no_population_reaches_is_kept_in_an_undriven_spin():
    spins = {"C": spin("13C", "target"), "H": spin("1H", "reset"), "F": spin("19F", "spectator")}
    apart = molecule(spins | {"G": spins["F"]}, {"C H": "150 Hz"})
    flip_flop = 100j * total(apart, ["F"], "+") @ total(apart, ["G"], "-")
    problem, point = relaxing_problem(apart.with_terms(flip_flop + flip_flop.conj().T), ["13C"])
    assert problem.final(0 * point) == pytest.approx(problem.objective.start, abs=1e-3)
