"""The states inside a sequence, and the public operators, against the dense oracle and QuTiP's solver."""

import numpy as np
import pytest
import qutip
from electron_support import radical, rf_pulse
from oracle import Oracle, system
from support import random_pulse

import nmr_hbac as hbac
from nmr_hbac.model.steps import Drive, Pulse, Wait
from nmr_hbac.model.units import Shift

pytestmark = pytest.mark.filterwarnings("ignore::nmr_hbac.errors.HbacWarning")

PAIR = system(
    {"N": ("15N", "target", 4.0, {"shift": 40.0}), "H": ("1H", "reset", 0.5, {"T2": 0.1})}, {"N H": {"J": -90.0}}
)
TIGHT = {"atol": 1e-14, "rtol": 1e-11, "nsteps": 10**8, "method": "vern9"}


def test_states_through_a_pulse_and_a_wait_are_the_oracles():
    molecule, oracle = hbac.Molecule.from_dict(PAIR), Oracle(PAIR)
    pulse = random_pulse(["1H", "15N"], 6e-3, 200, 3)
    plus = hbac.operators(molecule).spins["H"].x + 1j * hbac.operators(molecule).spins["H"].y
    result = hbac.simulate(molecule, {"round": [pulse, {"wait": 0.02}, {"swap": ["N", "H"]}], "rounds": 2})
    inside = result.history({"H+": plus}, points=2)

    def half(part):
        return Pulse(3e-3, {key: Drive(np.repeat(d.waveform, 2)[part], d.peak) for key, d in pulse.shapes.items()})

    states = [oracle.start()]
    for step in [half(slice(3)), half(slice(3, 6)), Wait(0.01), Wait(0.01), result.sequence.round[-1]] * 2:
        states.append(oracle.map(step)(states[-1]))
    assert inside.matrices == pytest.approx(np.array(states), abs=1e-11)
    assert inside.observables["H+"] == pytest.approx([np.trace(plus.full() @ rho) for rho in states], abs=1e-11)
    assert inside.times[:7] == pytest.approx([0, 0.003, 0.006, 0.016, 0.026, 0.026, 0.029])
    assert inside.rounds.tolist() == [0, *[1] * 5, *[2] * 5]
    assert inside.ends[:6].tolist() == [True, False, True, False, True, True]
    assert inside.to_dict()["observables"]["H+"]["imag"] == inside.observables["H+"].imag.tolist()
    assert inside.states[-1].dims == result.state.dims


def test_rounds_that_are_left_out_still_count():
    result = hbac.simulate("trichloroethylene", "three-qubit", wait="3 s", rounds=5000)
    inside = result.history(points=1, rounds=[-1, 3])
    assert inside.times[-1] == pytest.approx(3 + 5000 * 6)
    for number in (3, 5000):
        assert inside.polarizations["C1"][inside.rounds == number][-1] == pytest.approx(
            result.rounds["C1"][number - 1], rel=1e-7
        )
    for options, message in (
        ({}, "List fewer rounds"),
        ({"rounds": [0]}, "rounds holds 0"),
        ({"points": 0}, "points is 0"),
    ):
        with pytest.raises(hbac.InputError, match=message):
            result.history(**options)
    with pytest.raises(hbac.InputError, match=r"observables\.z has the wrong size"):
        result.history({"z": qutip.sigmaz()})


def test_a_named_observable_is_averaged_over_the_line():
    molecule = hbac.Molecule.from_dict(PAIR).with_values({"spins.H.T2star": 0.01, "couplings.1.J": 1e-9})
    result = hbac.simulate(molecule, {"round": [{"rotate": "1H", "angle": "90 deg", "phase": "90 deg"}, {"wait": 0.2}]})
    inside = result.history({"x": hbac.operators(molecule).spins["H"].x}, points=20)
    widths = np.tan(np.arctan(3) * (np.arange(20_000) + 0.5) / 20_000)
    line = np.cos(np.outer(inside.times[1:], widths) * (1 / 0.01 - 1 / 0.1)).mean(axis=1)
    wanted = line * np.exp(-inside.times[1:] / 0.1)
    assert 2 * inside.observables["x"][1:] / molecule.thermal["H"] == pytest.approx(wanted, abs=2e-3)


def test_cutting_rf_or_a_ringing_pulse_changes_nothing():
    molecule = radical({"H": ("1H", "target", "-40 MHz")})
    ringing = {"resonators": {"e": {"Q": 200}}}
    microwaves = random_pulse(["e"], 4e-8, 1e7, 4)
    steps = [
        microwaves,
        {"wait": 2e-9},
        microwaves,
        {"wait": 1e-6},
        {"crush": True},
        rf_pulse(molecule, "1H", "00", "10", 1.3e-5),
    ]
    result = hbac.simulate(molecule, {"round": steps} | ringing)
    inside = result.history(points=7)
    assert inside.matrices[-1] == pytest.approx(result.state.full(), abs=1e-5 * molecule.thermal["e"])
    assert inside.times[-1] == pytest.approx(result.sequence.duration(molecule))


@pytest.mark.parametrize(
    "name", ["malonyl", "nv-centre", "dichloromethane-d", "acetate", "benchmarks/molecules/ten-protons.toml"]
)
def test_the_polarization_operators_give_what_results_report(name, request):
    molecule = hbac.load_molecule(request.config.rootpath / name if "/" in name else name)
    result = hbac.simulate(molecule, {"round": [{"refresh": True}, {"compress": molecule.register}], "rounds": 2})
    operators = hbac.operators(molecule)
    for state, wanted in ((result.state, result.final), (operators.thermal, molecule.thermal)):
        found = {spin: qutip.expect(operator, state) for spin, operator in operators.polarization.items()}
        assert found == pytest.approx(wanted, rel=1e-7, abs=1e-15)


def test_mesolve_plays_our_pulse_at_its_carrier():
    molecule, shapes = hbac.Molecule.from_dict(PAIR), random_pulse(["1H", "15N"], 1, 300, 6).shapes
    pulse = Pulse(6e-3, {key: Drive(drive.waveform, drive.peak, Shift(-70.0)) for key, drive in shapes.items()})
    operators = hbac.operators(molecule, {"round": [pulse]})
    run = qutip.mesolve(
        operators.hamiltonian(pulse), operators.thermal, np.linspace(0, 8e-3, 9), operators.collapse, options=TIGHT
    )
    result = hbac.simulate(molecule, {"round": [pulse, {"wait": 2e-3}]})
    assert run.states[-1].full() == pytest.approx(result.state.full(), abs=1e-10)
    with pytest.raises(hbac.InputError, match="one of the sequence's"):
        hbac.operators(molecule).hamiltonian(pulse)


def test_mesolve_plays_endor_rf_in_the_laboratory_frame():
    molecule = radical({"H": ("1H", "target", "-40 MHz")})
    drive = rf_pulse(molecule, "1H", "00", "10").shapes["1H"]
    pulse = Pulse(4e-6, {"1H": Drive([1, 1j], 5e4, frequency=drive.frequency)})
    start, operators = qutip.basis([2, 2], [0, 0]), hbac.operators(molecule, {"round": [pulse]})
    run = qutip.mesolve(
        operators.hamiltonian(pulse), start, [0, 2e-6, 4e-6], operators.collapse, options=TIGHT | {"rtol": 1e-7}
    )
    result = hbac.simulate(molecule, {"round": [pulse]}, start=start)
    assert abs(result.state.full()[0, 2]) > 0.2
    assert run.states[-1].full() == pytest.approx(result.state.full(), abs=0.01)
