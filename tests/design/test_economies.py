"""What makes a large or a slow molecule affordable, each beside the answer that it stands in for."""

from dataclasses import replace

import numpy as np
import pytest
from support import molecule, spin

import nmr_hbac as hbac
from nmr_hbac.control.resolution import far_sites
from nmr_hbac.design import refinement, stages
from nmr_hbac.design.budget import budget_for
from nmr_hbac.design.pulse_problem import Candidate
from nmr_hbac.design.pulse_search import Effort, PulseSearch
from nmr_hbac.design.request import Request
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Swap, TwoSort, Wait
from nmr_hbac.runtime.progress import Progress

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")


def with_deuteron(**keys):
    spins = {
        "C": spin("13C", "target", "120 s", T2="2 s"),
        "D": spin("2H", "scratch", "40 s", T2="1.5 s", **keys),
        "H": spin("1H", "reset", "1.5 s", T2="1.2 s"),
    }
    return Request.read(molecule(spins, {"C D": "25 Hz", "C H": "90 Hz"}))


def test_two_sort_on_a_spin_one_is_planned_as_its_single_and_its_double_steps():
    request = with_deuteron()
    gates, system = request.planner.gates, request.system
    single, double = (gate.permutation(system) for gate in request.plans()[0].draft.ideal.gates)
    assert single[double].tolist() == TwoSort().permutation(system).tolist()
    assert np.flatnonzero(double != np.arange(12)).tolist() == [5, 6]
    whole, *parts = (gates.time(tuple(order.tolist())) for order in (single[double], single, double))
    assert [whole - time for time in parts] == pytest.approx([1 / 50, 1 / 25])


def test_a_spin_one_whose_lines_are_resolved_keeps_its_gate_whole():
    gates = with_deuteron(quadrupole="2 kHz").planner.gates
    assert gates.parts(order := gates.nearest(TwoSort())) == [order]


def test_a_start_uses_a_field_that_lets_the_spectators_rest():
    request = Request.read("crotonic-acid")
    plan = request.planner.from_sequence(Sequence((Wait(5.0), Swap(("C2", "H2")))))
    ((problem, _),) = budget_for(request.planner, plan, 1.0).pulses
    full, rough = problem.parametrization(7e-3), problem.parametrization(7e-3, rough=True)
    assert far_sites(full) < far_sites(rough) == set(request.system.sites_of("C1", "C4", "M"))
    assert sorted(rough.limits) == pytest.approx([(4089.5 - 1312.8) / 2, (29342.5 - 25462.3) / 2], rel=0.02)


@pytest.fixture(scope="module")
def first_pulse():
    """A short search for trichloroethylene's first pulse, and the problem of its second."""
    request = Request.read("trichloroethylene")
    (first, work), (second, _) = budget_for(request.planner, request.plans()[0], 0.1).pulses
    return first, PulseSearch(first, Effort(0.1), work, lambda *_: None).fresh().candidate, second


def test_an_estimate_of_the_transfers_is_right_once_it_is_corrected_on_the_states_that_occur(first_pulse, monkeypatch):
    problem, candidate, _ = first_pulse

    def result(**settings):
        monkeypatch.setattr(refinement, "REFINEMENT", replace(refinement.REFINEMENT, **settings))
        cycle = problem.cycle.over(problem.cycle.ensemble)
        refinement.Refinement(cycle, {problem.gate: candidate}, None, Progress())
        return cycle

    whole, corrected = result().mean(), (cycle := result(whole_transfers=0)).mean()
    cycle.transfers[problem.gate] = candidate.estimated_transfers(cycle.gates, cycle.ensemble)
    assert abs(corrected / whole - 1) < min(1e-4, abs(cycle.mean() / whole - 1) / 10)


def test_a_pulse_is_sought_beside_what_the_earlier_one_really_does(first_pulse):
    first, candidate, second = first_pulse
    silent = Candidate(candidate.parametrization, np.zeros_like(candidate.point))
    cycle = stages._beside(second, {first.gate: silent}).cycle
    assert cycle.matrix(first.gate)[0] == pytest.approx(np.eye(8), abs=0.01)
    assert cycle.mean() < 0.98 * second.cycle.mean()


def test_a_swap_through_a_third_spin_is_compiled_and_reaches_the_far_one():
    spins = {
        "A": spin("13C", "target", "30 s"),
        "B": spin("15N", "scratch", "30 s"),
        "H": spin("1H", "reset", "3 s"),
    }
    request = Request.read(molecule(spins, {"A B": "60 Hz", "B H": "90 Hz"}))
    plan = request.planner.from_sequence(Sequence((Wait(5.0), Swap(("A", "H")))))
    ((problem, work),) = budget_for(request.planner, plan, 0.05).pulses
    winner = PulseSearch(replace(problem, cost=0.0), Effort(0.05), work, lambda *_: None).fresh()
    once = hbac.simulate(request.molecule, Sequence((winner.candidate.pulse("swap"),)))
    assert winner.compiled and once.gain == pytest.approx(3.976, rel=0.03)
