"""Many members through the kernel, against the exact engine and plain repetition."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from nmr_hbac import load_molecule, simulate
from nmr_hbac.control.kernels.couplings import without_flip_flops
from nmr_hbac.design import robustness, survey, verification
from nmr_hbac.design.survey import Survey
from nmr_hbac.dynamics.lockstep import courses
from nmr_hbac.dynamics.qutip_engine import QutipEngine
from nmr_hbac.dynamics.simulation import Experiment
from nmr_hbac.dynamics.slices import SlicedPulse
from nmr_hbac.dynamics.uncertainty import band
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Crush, Drive, Pulse, Wait
from nmr_hbac.physics.assembly import spin_system
from nmr_hbac.physics.sample import NOMINAL, Member
from nmr_hbac.scheduling.prediction import predict

TCE = load_molecule("trichloroethylene")
METHYL = Molecule.model_validate(
    {
        "field": "11.74 T",
        "temperature": "298 K",
        "spins": {
            "A": {"isotope": "13C", "role": "target", "shift": "3000 Hz", "T1": "20 ± 2 s", "T2": "2 s"},
            "B": {"isotope": "13C", "role": "scratch", "shift": "0 Hz", "T1": "8 s", "T2": "1 s"},
            "H": {"isotope": "1H", "role": "reset", "count": 3, "T1": "3 s", "T2": "1 s"},
        },
        "couplings": [{"spins": ["A", "B"], "J": "50 Hz"}, {"spins": ["B", "H"], "J": "130 Hz", "noe": 1.0}],
    }
)
MEMBERS = [NOMINAL, Member({"13C": 0.9, "1H": 1.07}, {"H": 9.0}), Member({"13C": 1.1}, {"C1": 4.0, "H": -30.0})]


def pulse(seed, *isotopes, slices=120, peak=200.0):
    random = np.random.default_rng(seed)
    shapes = (np.convolve(random.normal(size=(slices + 11, 2)) @ [1, 1j], np.hanning(12), "valid") for _ in isotopes)
    drives = {isotope: Drive(shape / abs(shape).max(), peak) for isotope, shape in zip(isotopes, shapes, strict=True)}
    return Pulse(slices * 5e-5, drives, f"p{seed}")


def cycle(rounds=30):
    return Sequence(
        round=(Wait(9.0), pulse(0, "13C", "1H"), Crush(), Wait(1.0), pulse(1, "13C"), Crush()), rounds=rounds
    )


@pytest.fixture
def costly(monkeypatch):
    """As if no system were small enough for the exact engine, nor any resolution free."""
    monkeypatch.setattr(survey, "CHECKS", replace(survey.CHECKS, small_work=0, free_work=0))


@pytest.mark.parametrize("rounds", [0, 1, 3, 500])
def test_members_in_lockstep_follow_plain_repetition(rounds):
    random = np.random.default_rng(0)
    turns = np.linalg.qr(random.normal(size=(3, 6, 6, 2)) @ [1, 1j])[0]
    bath = np.diag(random.dirichlet(np.ones(6)))

    def step(states):
        turned = turns @ states @ turns.conj().swapaxes(1, 2)
        return 0.7 * states + 0.2 * turned + 0.1 * bath * np.einsum("mii->m", states)[:, None, None]

    path = [np.array([np.diag(random.dirichlet(np.ones(6))) + 0j for _ in turns])]
    for _ in range(rounds):
        path.append(step(path[-1]))
    for member, course in enumerate(courses(step, path[0], rounds, 1e-7)):
        assert course.state(rounds) == pytest.approx(path[-1][member], abs=1e-6)
        readings = course.readings(lambda state: state.diagonal().real, rounds)
        assert readings == pytest.approx(np.einsum("nii->ni", np.array(path)[1:, member]).real, abs=1e-6)


def test_a_survey_gives_each_member_its_exact_run(costly, monkeypatch):
    sequence = replace(cycle(), before=(pulse(2, "1H"), Crush()))
    experiment = Experiment(TCE, replace(sequence, after=(pulse(3, "13C"), Wait(0.01), pulse(4, "13C", "1H"))))
    exact = [experiment.run(member) for member in MEMBERS]
    quick = Survey.calibrated(experiment, MEMBERS, 1)
    assert quick.resolutions and quick.error <= 2e-4
    for ours, theirs in zip(quick.runs(MEMBERS), exact, strict=True):
        assert ours.reached == pytest.approx(theirs.reached, abs=2.2e-4 * abs(exact[0].reached))
        assert ours.rounds == pytest.approx(theirs.rounds, abs=5e-4 * TCE.thermal["H"])
    plain, longer = (run.reached for run in quick.runs([NOMINAL] * 2, (1, 1.0005), 1e-7))
    moved = experiment.with_longer_delays(1.0005).run().reached - exact[0].reached
    assert longer - plain == pytest.approx(moved, rel=0.01, abs=0)
    monkeypatch.setattr(survey, "CHECKS", replace(survey.CHECKS, small_levels=0))
    assert quick.runs([NOMINAL], (1.0005,), 1e-7)[0].reached - plain == pytest.approx(moved, rel=0.1, abs=0)


def test_a_kernel_that_loses_a_coherence_gives_way_to_the_exact_engine(costly):
    """A pulse on the carbons alone keeps only the populations of the proton, which the next pulse needs."""
    steps = Wait(2.0), pulse(3, "1H", peak=100.0), pulse(4, "13C", slices=20), pulse(5, "1H", "13C"), Crush()
    experiment = Experiment(TCE, Sequence(round=steps, rounds=10))
    used, scan = robustness.trusted_scan(experiment, Spectrometer().completed(TCE), experiment.simulate(), None)
    assert not used.resolutions and scan.robustness.reached[4, 3] == pytest.approx(experiment.run().reached, rel=1e-9)


def test_one_exact_round_corrects_a_coarse_kernel(costly):
    experiment, member = Experiment(METHYL, cycle(60)), Member({"13C": 0.95, "1H": 1.05}, {"A": 2.0, "B": 2.0})
    coarse, exact = Survey(experiment, survey._resolutions(experiment, 1)), experiment.run(member).reached
    assert (error := abs(coarse.reached([member])[0] / exact - 1)) > 1e-4
    assert coarse.confirmed([member])[0] == pytest.approx(exact, rel=min(error / 30, 3e-5))


@pytest.mark.filterwarnings("ignore:the prediction is for")
def test_the_checks_by_the_kernel_are_those_of_the_exact_engine(costly, monkeypatch):
    """As for a large system, whose kernel is calibrated early and in another process."""
    for module in (survey, robustness, verification):
        monkeypatch.setattr(module, "CHECKS", replace(module.CHECKS, suspects=10, small_levels=0))
    monkeypatch.setattr(robustness, "_MOST_POINTS", 10)
    experiment, spectrometer = Experiment(METHYL, cycle()), Spectrometer().completed(METHYL)
    early = pickle.loads(pickle.dumps(robustness.early_calibration(experiment, spectrometer, settled=True)))
    assert experiment.settle()
    inputs = experiment, spectrometer, experiment.simulate(), predict(METHYL, max_gates=1)
    quick = verification.checks(*inputs, early)
    exact = verification.checks(*inputs, robustness.Calibration([], 0.0))
    assert exact.robustness.error == 0 < quick.robustness.error < 2e-3
    assert quick.robustness.reached == pytest.approx(exact.robustness.reached, rel=2 * quick.robustness.error)
    assert quick.worst == pytest.approx(exact.worst, rel=2e-5)
    assert quick.wait_sensitivity == pytest.approx(exact.wait_sensitivity, abs=quick.robustness.error)
    assert quick.band == pytest.approx(band(METHYL, experiment.sequence), rel=5e-3, abs=1e-11)


def test_the_nominal_run_plays_no_state_twice_and_keeps_every_digit(monkeypatch):
    played, play = [], SlicedPulse.__call__
    monkeypatch.setattr(SlicedPulse, "__call__", lambda own, state: played.append(state.tobytes()) or play(own, state))
    result, coherent, *_ = verification.nominal(Experiment(METHYL, cycle()), Sequence(), settled=True)
    assert len(played) == len(set(played))
    assert result.reached == simulate(METHYL, result.sequence, steady_state=True).reached
    assert result.reached == pytest.approx(result.steady_state["A"], rel=0.002)

    class Coherent(QutipEngine):
        def shaped(self, pulse, fields):
            total = np.eye(self.system.size)
            for k, step in enumerate(fields.steps):
                drives = sum(self.system.channels[key].drive(values[k]) for key, values in fields.channels.items())
                total = expm(-2j * np.pi * step * (self.system.drift + drives)) @ total
            return lambda state: total @ state @ total.conj().T

    assert coherent == pytest.approx(Experiment(METHYL, result.sequence, Coherent).run().reached, rel=1e-6)


def test_a_pulse_keeps_the_coherence_of_an_undriven_spin():
    """Its blocks grow when the second state brings coherence between them."""
    carbons = pulse(1, "13C", slices=30)
    steps = carbons, pulse(2, "1H", slices=30), carbons, pulse(3, "1H", slices=30), Wait(0.1)
    fast, slow = (simulate(TCE, Sequence(round=steps, rounds=2), engine=name).state for name in ("fast", "qutip"))
    assert fast.full() == pytest.approx(slow.full(), abs=1e-6 * TCE.thermal["H"])


def test_flip_flops_that_are_left_out_still_shift_the_levels():
    system = spin_system(METHYL)
    secular = without_flip_flops(system, system.drift, (0, 1))
    assert np.count_nonzero(secular - np.diag(secular.diagonal())) == 0
    exact = np.linalg.eigvalsh(system.drift)
    assert np.abs(np.sort(system.drift.diagonal()) - exact).max() > 0.2
    assert np.sort(secular.diagonal()) == pytest.approx(exact, abs=0.02)
