"""Twenty rounds with real pulses: the fast engine beside QuTiP, used in the plain way and in an expert's ways."""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import qutip
from measuring import BY_SPINS, Row

import nmr_hbac as hbac
from nmr_hbac.model.steps import Crush, Pulse, Wait
from nmr_hbac.physics.assembly import spin_system

_GATES = {3: {"swap:C2,H": 8e-3, "compress:C1,C2,H": 13e-3}, 5: {"swap:C3,H": 16e-3, "compress:C2,C3,H": 30e-3}}
_WAIT, _ROUNDS, _TRIAL_ROUNDS = 3.0, 20, 2
_AGREEMENT = 1e-5
_GOAL = 50
_TOLERANCES = 10.0 ** -np.arange(3, 16)
# A propagator is given up if its first slice shows that it would take this many times as long as the best way so far.
_HOPELESS = 10

Map = Callable[[np.ndarray], np.ndarray]


def _cycle(molecule: hbac.Molecule, gates: dict[str, float]) -> hbac.Sequence:
    steps = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for k, (gate, duration) in enumerate(gates.items()):
            made = hbac.design_pulse(molecule, gate, duration, Path(folder) / str(k), iterations=100, starts=1)
            steps += [Wait(_WAIT), made.pulse, Crush()]
    return hbac.Sequence(round=tuple(steps), rounds=_ROUNDS)


def _timed(function: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


class _Peer:
    """The cycle in QuTiP, on the state I/D + K (ρ − I/D). K is 1, or if `scaled` about 1/polarization."""

    def __init__(self, molecule: hbac.Molecule, sequence: hbac.Sequence, *, scaled: bool) -> None:
        self.molecule, self.sequence = molecule, sequence
        self.system = system = spin_system(molecule, sequence.carriers(molecule))
        self.scale = system.scale if scaled else 1.0
        drift = hbac.hamiltonian(molecule, system.carriers)
        self.free = qutip.liouvillian(drift, hbac.collapse_operators(molecule))
        if scaled:
            identity = qutip.operator_to_vector(qutip.qeye_like(drift))
            self.free += ((self.scale - 1) / system.size * (self.free @ identity) @ identity.dag()).to("csr")
        self.dims = drift.dims

    def _drives(self, pulse: Pulse) -> list[tuple[qutip.Qobj, np.ndarray]]:
        """Each superoperator of the RF, with its strength in each slice."""
        return [
            (qutip.liouvillian(qutip.Qobj(operator, dims=self.dims).to("csr")), 2 * np.pi * values)
            for isotope, drive in pulse.shapes.items()
            for channel in [self.system.channels[isotope]]
            for operator, values in ((channel.x, drive.field.real), (channel.y, drive.field.imag))
        ]

    def slices(self, pulse: Pulse) -> Iterator[tuple[qutip.Qobj, float]]:
        """Each slice's constant Liouvillian, and its length."""
        drives = self._drives(pulse)
        count = len(drives[0][1])
        for k in range(count):
            yield sum((values[k] * operator for operator, values in drives), self.free), pulse.duration / count

    def _solved(self, solver: qutip.MESolver, duration: float, state: np.ndarray) -> np.ndarray:
        solver.start(qutip.Qobj(state, dims=self.dims), 0.0)
        return solver.step(duration).full()

    def whole_pulses(self, tolerance: float, pulse: Pulse) -> Map:
        """mesolve with stepped coefficients."""
        drives = self._drives(pulse)
        times = np.linspace(0, pulse.duration, len(drives[0][1]) + 1)
        terms = [[op, qutip.coefficient(np.append(values, 0), tlist=times, order=0)] for op, values in drives]
        options = _options(tolerance, "dop853") | {"max_step": times[1]}
        return partial(
            self._solved, qutip.MESolver(qutip.QobjEvo([self.free, *terms]), options=options), pulse.duration
        )

    def slice_by_slice(self, tolerance: float, pulse: Pulse) -> Map:
        """mesolve on each constant slice, which spares it the search for every jump of the field."""
        options = _options(tolerance, "vern7")
        solvers = [
            (qutip.MESolver(generator, options=options | {"first_step": length, "interpolate": False}), length)
            for generator, length in self.slices(pulse)
        ]

        def play(state: np.ndarray) -> np.ndarray:
            for solver, length in solvers:
                state = self._solved(solver, length, state)
            return state

        return play

    def propagator(self, pulse: Pulse) -> Map:
        """The product of the slices' exponentials, computed once for all rounds."""
        total = qutip.qeye_like(self.free)
        for generator, length in self.slices(pulse):
            total = _exponential(generator, length) @ total
        return partial(_applied, total.full())

    def run(self, pulse_map: Callable[[Pulse], Map], rounds: int = _ROUNDS) -> np.ndarray:
        """The target after each round. The wait is exponentiated once, and each pulse's map is built once."""
        system, mixed = self.system, np.eye(self.system.size) / self.system.size
        maps = {pulse: pulse_map(pulse) for pulse in self.sequence.pulses}
        maps[Wait(_WAIT)] = partial(_applied, _exponential(self.free, _WAIT).full())
        maps[Crush()] = partial(np.multiply, system.crush_mask)
        state = mixed + self.scale * (system.density_matrix(system.start("thermal")).full() - mixed)
        z, found = np.diag(self.molecule.site_z()[0]), []
        for _ in range(rounds):
            for step in self.sequence.round:
                state = maps[step](state)
            found.append(2 * np.trace(z @ state).real / self.scale)
        return np.array(found)


def _options(tolerance: float, method: str) -> dict[str, object]:
    return {"atol": tolerance, "rtol": tolerance, "nsteps": 10**8, "method": method, "normalize_output": False}


def _exponential(generator: qutip.Qobj, length: float) -> qutip.Qobj:
    return (length * generator).to("dense").expm()


def _applied(superoperator: np.ndarray, state: np.ndarray) -> np.ndarray:
    return (superoperator @ state.ravel("F")).reshape(state.shape, order="F")


def _compared(spins: int) -> Iterator[Row]:
    molecule = hbac.load_molecule(BY_SPINS[spins])
    sequence = _cycle(molecule, _GATES[spins])
    rounds = hbac.simulate(molecule, sequence).rounds
    target, largest = rounds[molecule.target], max(np.abs(values).max() for values in rounds.values())
    plain, scaled = (_Peer(molecule, sequence, scaled=scaled) for scaled in (False, True))

    def error(found: np.ndarray) -> float:
        return np.abs(found - target[: len(found)]).max() / largest

    def loosest(peer: _Peer, way: Callable[[float, Pulse], Map], tolerances: np.ndarray) -> partial:
        """At the loosest tolerance at which the first rounds agree."""
        ways = (partial(way, tolerance) for tolerance in tolerances)
        return next(trial for trial in ways if error(peer.run(trial, _TRIAL_ROUNDS)) < _AGREEMENT)

    def ours() -> float:
        return min(_timed(lambda: hbac.simulate(molecule, sequence).rounds)[0] for _ in range(3))

    def measured(what: str, peer: _Peer, way: Callable[[Pulse], Map]) -> tuple[Row, float]:
        """We run before and after the peer, so that a change in the machine's load falls on both."""
        before, (seconds, found), after = ours(), _timed(partial(peer.run, way)), ours()
        assert error(found) < 10 * _AGREEMENT, (what, error(found))
        fast, at = (before + after) / 2, f" at tolerance {way.args[0]:.0e}" if isinstance(way, partial) else ""
        note = f"{fast:.3g} s against {seconds:.3g} s{at}; within {error(found):.0e}"
        return Row(f"20 rounds, {spins} spins: {what}", seconds / fast, "× QuTiP", _GOAL, note=note), seconds

    row, best = measured("scaled, slice by slice", scaled, loosest(scaled, scaled.slice_by_slice, _TOLERANCES))
    yield row
    slices = sum(1 for pulse in sequence.pulses for _ in scaled.slices(pulse))
    estimate = slices * _timed(partial(_exponential, *next(scaled.slices(sequence.pulses[0]))))[0]
    if estimate < _HOPELESS * best:
        yield measured("scaled, reused propagators", scaled, scaled.propagator)[0]
    else:
        note = f"not run: {slices} exponentials would take {estimate:.3g} s"
        yield Row(
            f"20 rounds, {spins} spins: scaled, reused propagators", estimate / ours(), "× QuTiP", _GOAL, note=note
        )
    yield measured("unscaled, whole pulses", plain, loosest(plain, plain.whole_pulses, _TOLERANCES[5:]))[0]


def against_qutip() -> Iterator[Row]:
    """The smallest ratio for each size is the fair one."""
    for spins in _GATES:
        yield from _compared(spins)
