"""ENDOR against the drive in the laboratory frame, and the resonator against its differential equation."""

import numpy as np
import pytest
from oracle import Oracle, system, table
from scipy.integrate import solve_ivp

from nmr_hbac.dynamics.simulation import simulate
from nmr_hbac.errors import InputError
from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.resonator import Resonator
from nmr_hbac.model.sequence import Sequence
from nmr_hbac.model.spectrometer import Spectrometer
from nmr_hbac.model.steps import Drive, Pulse, Rotate, Wait
from nmr_hbac.model.units import Shift
from nmr_hbac.physics.transitions import transitions


def radical(nucleus, a, b, **electron):
    spins = {
        "n": (nucleus, "target", np.inf, {"polarization": 0.6}),
        "e": ("e", "reset", 2e-4, {"T2": 5e-6} | electron),
    }
    return system(spins, {"e n": {"A": a, "B": b}}, field=0.35, temperature=0.5)


def in_the_laboratory(oracle, rho, pulse):
    """Each slice holds whole periods of the RF, so the propagator of one period serves them all."""
    ((isotope, drive),) = pulse.shapes.items()
    free, size = oracle.liouvillian(oracle.drift), oracle.size**2
    push = oracle.liouvillian(2 * oracle.total(isotope)[0]) - oracle.relaxation
    for value in drive.field:

        def slope(cycles, flat, value=value):
            matrix = free + abs(value) * np.cos(2 * np.pi * cycles - np.angle(value)) * push
            return (matrix @ flat.reshape(size, size)).ravel() / drive.frequency

        period = solve_ivp(slope, (0, 1), np.eye(size, dtype=complex).ravel(), "DOP853", rtol=1e-9, atol=1e-10).y[:, -1]
        count = round(pulse.duration * drive.frequency / len(drive.field))
        rho = oracle.by_matrix(np.linalg.matrix_power(period.reshape(size, size), count))(rho)
    return rho


@pytest.mark.parametrize("engine", ["fast", "qutip"])
@pytest.mark.parametrize("line", [0, 1])
@pytest.mark.parametrize(("nucleus", "a", "b"), [("13C", 29e6, 18e6), ("1H", 9e6, 4e6), ("15N", 11e6, 3e6)])
def test_endor(nucleus, a, b, line, engine):
    data = radical(nucleus, a, b)
    molecule, oracle = Molecule.model_validate(data), Oracle(data)
    frequency = [t.frequency for t in transitions(molecule) if t.isotope == nucleus][line] + 4e3
    # The phase changes and the pulse is off resonance, so a wrong sense of rotation would show.
    pulse = Pulse(2 * round(2e-5 * frequency) / frequency, {nucleus: Drive([1, 0.8j], 1e4, frequency=frequency)})
    between = Wait(0.3 / frequency)
    rho = in_the_laboratory(oracle, oracle.map(between)(in_the_laboratory(oracle, oracle.start(), pulse)), pulse)
    result = simulate(molecule, Sequence([pulse, between, pulse]), engine=engine)
    assert table(result)[-1] == pytest.approx(oracle.read(rho), abs=3e-3)
    assert abs(result.reached - 0.6) > 0.02


CARRIER = 0.35 * 28024.9514e6
ESR = radical("13C", 29e6, 18e6, shift=15e6)
SHAPE = np.array([1, 1j, -0.5, 0.3 - 0.6j])
PULSE = Pulse(4e-8, {"e": Drive(SHAPE, 25e6, Shift(0))})


def through_a_cavity(stretches, tuned, quality=300):
    """The cavity's field y obeys dy/dt = π(f/Q)(x − y) − 2πi(f − carrier) y for the drive x."""
    oracle, rate = Oracle(ESR, {"e": 0}), np.pi * tuned / quality
    free = oracle.liouvillian(oracle.drift)
    x, y = (oracle.liouvillian(operator) - oracle.relaxation for operator in oracle.total("e")[:2])
    state = np.append(oracle.start().ravel(), 0).astype(complex)
    for drive, time in stretches:

        def slope(_, now, drive=drive):
            field = 25e6 * now[-1]
            change = rate * (drive - now[-1]) - 2j * np.pi * (tuned - CARRIER) * now[-1]
            return np.append((free + field.real * x + field.imag * y) @ now[:-1], change)

        state = solve_ivp(slope, (0, time), state, "DOP853", rtol=1e-7, atol=1e-9).y[:, -1]
    rho = oracle.map(Rotate("13C", 1.0))(state[:-1].reshape(4, 4))
    return oracle.read(rho)


def filtered(steps, resonator, engine="fast"):
    console = Spectrometer.model_validate({"channels": {"e": {"max_rf": 25e6, "resonator": resonator}}})
    sequence = Sequence([*steps, Rotate("13C", 1.0)])
    return table(simulate(Molecule.model_validate(ESR), sequence, spectrometer=console, engine=engine))[-1]


PLAYED = [(value, 1e-8) for value in SHAPE]


@pytest.mark.parametrize("engine", ["fast", "qutip"])
@pytest.mark.parametrize("detuning", [0, 20e6, -20e6])
def test_a_resonator_with_its_ring_down_inside_the_wait(detuning, engine):
    found = filtered([PULSE, Wait(2e-7)], {"Q": 300, "frequency": CARRIER + detuning}, engine)
    assert found == pytest.approx(through_a_cavity([*PLAYED, (0, 2e-7)], CARRIER + detuning), abs=1e-3)


@pytest.mark.parametrize("gap", [0, 7e-9, 1.5e-7])
def test_a_pulse_that_starts_while_the_last_still_rings(gap):
    found = filtered([PULSE, Wait(gap), PULSE, Wait(3e-8), Wait(2e-7)], {"Q": 300})
    assert found == pytest.approx(through_a_cavity([*PLAYED, (0, gap), *PLAYED, (0, 2.3e-7)], CARRIER), abs=1e-3)


def measured(tuned, *, phases, delay=0.0):
    frequencies = tuned + np.linspace(-300e6, 300e6, 401)
    response = 7 * np.exp(-2j * np.pi * (frequencies - tuned) * delay) / (1 + 600j * (frequencies - tuned) / tuned)
    points = [{"frequency": f, "amplitude": abs(value)} for f, value in zip(frequencies, response, strict=True)]
    turns = [{"phase": phases * np.angle(value)} if phases else {} for value in response]
    return {"response": [point | turn for point, turn in zip(points, turns, strict=True)]}


@pytest.mark.parametrize(("phases", "delay"), [(0, 0), (1, 0), (1, 1e-7)])
@pytest.mark.parametrize("detuning", [20e6, -20e6])
def test_a_measured_response(detuning, phases, delay):
    found = filtered([PULSE, Wait(3e-7)], measured(CARRIER + detuning, phases=phases, delay=delay))
    expected = through_a_cavity([(0, delay), *PLAYED, (0, 3e-7 - delay)], CARRIER + detuning)
    assert found == pytest.approx(expected, abs=3e-3)


def test_a_response_that_would_precede_its_cause_is_refused():
    with pytest.raises(ValueError, match="Negate the phases"):
        Resonator.model_validate(measured(CARRIER, phases=-1))


def test_a_ring_down_past_the_limit_is_refused():
    with pytest.raises(InputError, match="Check Q"):
        filtered([Pulse(1e-2, PULSE.shapes)], {"Q": 1e6})
