"""Compiled pulses, played by the Lindblad engine as they are, without any polishing."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from oracle import spin_matrices
from scipy.linalg import expm
from support import molecule, spin

import nmr_hbac as hbac
from nmr_hbac.control.parametrization import Parametrization
from nmr_hbac.design.budget import budget_for
from nmr_hbac.design.compiling.assembly import assembled
from nmr_hbac.design.compiling.bloch import LinePulse
from nmr_hbac.design.compiling.layer_pulses import LayerPulses
from nmr_hbac.design.compiling.layers import Layer, Multiplets
from nmr_hbac.design.compiling.starts import compiled_starts
from nmr_hbac.design.planning import Planner
from nmr_hbac.design.pulse_search import Effort
from nmr_hbac.design.stages import find_pulses
from nmr_hbac.formats.molecule_file import spectrometer_for
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.steps import Compress, Wait
from nmr_hbac.physics.assembly import centred_system
from nmr_hbac.scheduling.goal import Goal
from nmr_hbac.scheduling.populations import PopulationModel


def console(sample, **keys):
    return hbac.Spectrometer(
        channels={isotope: {"max_rf": 2e3, "b1_spread": 0.03} | keys for isotope in sample.isotopes}
    )


def played(sample, *circuit):
    """The Z of each spin in each level, and its mean once the compiled circuit has been played on that level."""
    system, spectrometer = centred_system(sample), console(sample)

    def parametrize(duration):
        return Parametrization(system, spectrometer, list(system.channels), duration)

    limits = dict(zip(system.channels, parametrize(0.1).limits, strict=True))
    pulses = LayerPulses(Multiplets(system, 1e3), spectrometer, limits, 0.1)
    own, point = assembled(circuit, pulses, parametrize)
    z = np.array([system.z[system.sites_of(name)].sum(axis=0) for name in system.spins]).round(9)
    return z, z @ PopulationModel(system).step(own.pulse(point, "compiled"))


def test_a_line_pulse_turns_spins_as_a_matrix_exponential_does_and_has_the_gradient_of_finite_differences():
    random, (x, y, z) = np.random.default_rng(0), spin_matrices(0.5)
    offsets, scales, inverted = random.normal(size=(9, 3)) / 3, np.array([0.9, 1.0, 1.1]), np.array([True, False, True])
    problem, (point, way) = (
        LinePulse(0.5, np.ones(9), offsets, scales, inverted, np.ones(3), 0.0),
        random.random((2, 18)),
    )
    kets = np.eye(2)[[0, 0, 0], :, None]
    for field, own in zip(problem.fields(point), offsets, strict=True):
        turns = np.multiply.outer(scales, field.real * x + field.imag * y) + np.multiply.outer(own, z)
        kets = expm(-2j * turns) @ kets
    assert problem(point)[0] == pytest.approx((np.abs(kets[[0, 1, 2], [0, 1, 0]]) ** 2).sum(), abs=1e-5)
    problem.dephasing = 0.02
    slope = (problem(point + 1e-6 * way)[0] - problem(point - 1e-6 * way)[0]) / 2e-6
    assert problem(point)[1] @ way == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    ("turned", "control", "j", "inverted"),
    [
        (spin("13C", "target"), spin("1H", "reset"), 140, (False, True)),
        (spin("15N", "target"), spin("1H", "reset"), -90, (False, True)),
        (spin("13C", "target"), spin("15N", "reset"), 60, (True, False)),
        (spin("13C", "target", shift="4000 Hz"), spin("13C", "reset"), -60, (True, False)),
        (spin("13C", "target"), spin("1H", "reset", count=3), 125, (False, False, True, True)),
        (spin("13C", "target"), spin("2H", "reset"), 70, (True, False, False)),
    ],
)
def test_a_layer_inverts_its_spin_on_the_chosen_lines(turned, control, j, inverted):
    sample = molecule({"A": turned, "B": control}, {"A B": f"{j} Hz"})
    (a, b), after = played(sample, Layer(0, (1,), inverted, (0.2 + 0.15 * len(inverted)) / abs(j)))
    chosen = np.array(inverted)[(b.max() - b).round().astype(int)]
    assert after == pytest.approx(np.array([np.where(chosen, -a, a), b]), abs=0.02)


@pytest.mark.parametrize("whole", [spin("1H", "reset", count=3), spin("2H", "reset")])
def test_a_group_or_a_spin_1_is_inverted_as_a_whole(whole):
    sample = molecule({"A": spin("13C", "target"), "B": whole}, {"A B": "125 Hz"})
    (a, b), after = played(sample, Layer(1, (0,), (False, True), 0.004))
    assert after == pytest.approx(np.array([a, np.where(a < 0, -b, b)]), abs=0.02)


@pytest.mark.parametrize(("count", "j"), [(1, 70), (6, 125)])
def test_echoes_tell_a_control_from_spectators_that_couple_as_strongly(count, j):
    spins = {"A": spin("13C", "target"), "B": spin("1H", "reset"), "S": spin("19F", "spectator", count=count)}
    (a, b, s), after = played(
        molecule(spins, {"A B": "70 Hz", "A S": f"{j} Hz"}), Layer(0, (1,), (False, True), 1 / 140)
    )
    assert after == pytest.approx(np.array([np.where(b < 0, -a, a), b, s]), abs=0.02)


def chain(shift="5000 Hz"):
    spins = {"A": spin("13C", "target", shift=shift), "B": spin("13C", "scratch"), "H": spin("1H", "reset", "3 s")}
    return molecule(spins, {"A B": "-100 Hz", "B H": "200 Hz", "A H": "4 Hz"})


def starts_of(sample, gate, **keys):
    planner = Planner(centred_system(sample), console(sample, **keys), Goal(), crush=False)
    plan = planner.from_sequence(Sequence((Wait(5.0), gate)))
    ((problem, _),) = budget_for(planner, plan, 1.0).pulses
    return planner.system, compiled_starts(problem, 1, 0, 0.0)


def test_a_compression_is_compiled_into_a_pulse_that_exchanges_011_and_100():
    system, (start,) = starts_of(chain(), Compress(("A", "B", "H")))
    order = [0, 1, 2, 4, 3, 5, 6, 7]
    assert start.gate.permutation(system).tolist() == order
    assert PopulationModel(system).step(start.candidate.pulse("compiled"))[range(8), order].min() > 0.93


def test_strongly_coupled_spins_have_no_compiled_start():
    assert starts_of(chain(shift="80 Hz"), Compress(("A", "B", "H")))[1] == []


def test_a_circuit_keeps_its_permutation_when_it_is_simplified_and_when_a_group_is_written_out():
    system = centred_system(hbac.load_molecule("acetate"))
    multiplets, random = Multiplets(system, 1e3), np.random.default_rng(0)
    layers = [list(multiplets.layers(k)) for k in range(3)]
    for _ in range(10):
        circuit = tuple(layers[k][random.integers(len(layers[k])) * (random.random() < 0.6)] for k in [0, 1, 2] * 3)
        order = np.empty(32, int)
        for source, bits in enumerate(itertools.product((0, 1), repeat=5)):
            spins = [np.array(bits[:1]), np.array(bits[1:2]), np.array(bits[2:])]
            for layer in circuit:
                table = np.reshape(layer.inverted, [len(spins[k]) + 1 for k in layer.controls])
                spins[layer.turned] ^= table[tuple(spins[k].sum() for k in layer.controls)]
            order[np.concatenate(spins) @ [16, 8, 4, 2, 1]] = source
        assert multiplets.gate(multiplets.simplified(circuit)).order == tuple(order)


def test_with_work_for_few_gradients_a_compiled_pulse_passes_the_entropy_bound_and_names_its_own_permutation():
    sample = hbac.load_molecule("acetate")
    planner = Planner(centred_system(sample), spectrometer_for(sample, None), Goal(), crush=True)
    budget = budget_for(planner, planner.plans(1)[0], 0.005)
    draft = find_pulses(planner, budget, Effort(0.005), lambda _: None).draft()
    ideal, real = (hbac.simulate(sample, replace(one, rounds=40)).gain for one in (draft.ideal, draft.sequence))
    assert math.sqrt(2 + 3 * 3.976**2) < 0.9 * ideal < real < ideal
    assert draft.ideal.gates != budget.plan.draft.ideal.gates


def test_a_console_with_too_few_slices_for_a_circuit_has_no_compiled_start():
    assert starts_of(chain(), Compress(("A", "B", "H")), max_slices=150)[1] == []
