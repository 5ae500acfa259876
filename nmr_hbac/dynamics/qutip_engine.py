"""The reference engine: QuTiP alone solves each constant segment, with no splitting."""

from collections.abc import Callable, Hashable, Iterable
from functools import cache

import numpy as np
import qutip
from scipy import sparse

from nmr_hbac.dynamics.engine import Engine
from nmr_hbac.dynamics.fields import Fields
from nmr_hbac.model.steps import Step
from nmr_hbac.physics.maps import Map
from nmr_hbac.physics.operators import blocks, commutator

# The state is scaled to the polarization, so these tolerances are relative to the signal.
_OPTIONS = {"method": "vern7", "atol": 1e-11, "rtol": 1e-9, "nsteps": 10**9, "normalize_output": False}
_NEGLIGIBLE = 1e-15
_LARGEST_WITH_PULSE_MAPS = 9
"""Up to this many levels a pulse's whole propagator is built once. Above it, the master equation carries each state."""

Drives = list[tuple[qutip.Qobj, np.ndarray]]


class QutipEngine(Engine):
    """Waits and small pulses by `Qobj.expm`, as QuTiP's piecewise propagator does, and larger pulses by `MESolver`."""

    pulse_noise = 1e-7

    def plain_rounds(self, steps: Iterable[Step]) -> int:
        """As a reference it repeats the round itself, as long as that is affordable."""
        return 12 if any(step.drives for step in steps) and self.system.size > _LARGEST_WITH_PULSE_MAPS else 1000

    def segment(
        self, key: Hashable, generator: Callable[[], sparse.csr_array], time: float, offsets: np.ndarray
    ) -> Map:
        if not time:
            return lambda state: state
        matrix = sparse.csr_array(generator() + commutator(np.diag(offsets)))
        parts = blocks(matrix)

        @cache
        def propagator(index: int) -> np.ndarray:
            return qutip.Qobj(matrix[parts[index]][:, parts[index]].toarray() * time).expm().full()

        def evolve(state: np.ndarray) -> np.ndarray:
            vector = state.ravel().astype(complex)
            for index, part in enumerate(parts):
                occupied = np.abs(vector[part]).max() > _NEGLIGIBLE
                vector[part] = propagator(index) @ vector[part] if occupied else 0
            return vector.reshape(state.shape)

        return evolve

    def shaped(self, pulse: Step, played: Fields) -> Map:
        system = self.system
        # QuTiP stacks a matrix by columns.
        order = np.arange(system.size**2).reshape(system.size, system.size).T.ravel()
        matrix = sparse.csr_matrix((system.liouvillian + commutator(np.diag(self.offsets)))[order][:, order])
        free = qutip.Qobj(matrix, dims=[[list(system.space.dims)] * 2] * 2, superrep="super")
        drives = [
            (qutip.liouvillian(qutip.Qobj(2 * np.pi * scale * operator, dims=free.dims[0]).to("csr")), values)
            for isotope, field in played.channels.items()
            for channel, scale in [(system.channels[isotope], self.member.b1.get(isotope, 1.0))]
            for operator, values in ((channel.x, field.real), (channel.y, field.imag))
        ]
        if system.size <= _LARGEST_WITH_PULSE_MAPS:
            solve = _propagator(free, drives, played.steps)
        else:
            solve = _solver(free, drives, played.steps, system.space.within_blocks.ravel())
        return lambda state: solve(qutip.Qobj(state, dims=[list(system.space.dims)] * 2)).full()


def _propagator(free: qutip.Qobj, drives: Drives, steps: np.ndarray) -> qutip.Qobj:
    terms = np.array([free.full(), *(drive.full() for drive, _ in drives)])
    total = qutip.qeye(free.shape[0], dtype="dense")
    for weights in np.column_stack([steps, *(steps * values for _, values in drives)]):
        total = qutip.Qobj(np.tensordot(weights, terms, 1), copy=False).expm() @ total
    return qutip.Qobj(total.full(), dims=free.dims, superrep="super")


def _solver(
    free: qutip.Qobj, drives: Drives, steps: np.ndarray, held: np.ndarray
) -> Callable[[qutip.Qobj], qutip.Qobj]:
    """One solver, started afresh on each slice. Time is in units of the slice, so one step can cross a short one.

    Only the elements that the system's space has `held` can change.
    """
    table = np.column_stack([steps, *(steps * values for _, values in drives)])
    terms = [term.to("csr").data_as("csr_matrix") for term in (free, *(drive for drive, _ in drives))]
    # One matrix for each slice, on the entries of all terms, is several times quicker than a sum of terms.
    pattern = sparse.csr_matrix(sum(map(abs, terms[1:]), abs(terms[0])).multiply(held[:, None]), dtype=complex)
    pattern.eliminate_zeros()
    places = pattern.tocoo().coords
    entries = np.array([np.ravel(term[places]) for term in terms])
    now = qutip.Qobj(pattern, dims=free.dims, superrep="super")
    data = now.data.as_scipy().data
    solver = qutip.MESolver(qutip.QobjEvo(lambda t: now), options=_OPTIONS | {"first_step": 1.0, "interpolate": False})

    def solve(state: qutip.Qobj) -> qutip.Qobj:
        for weights in table:
            data[:] = weights @ entries
            solver.start(state, 0.0)
            state = solver.step(1.0)
        return state

    return solve
