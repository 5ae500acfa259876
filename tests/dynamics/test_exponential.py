from functools import reduce

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

from nmr_hbac.dynamics.exponential import Evolution, Generator

X, Z, LOWER = np.array([[0, 0.5], [0.5, 0]]), np.diag([0.5, -0.5]), np.array([[0.0, 1], [0, 0]])


def liouvillian(hamiltonian, jumps):
    one = np.eye(len(hamiltonian))
    damped = -1j * hamiltonian - sum(jump.T @ jump for jump in jumps) / 2
    return np.kron(damped, one) + np.kron(one, damped.conj()) + sum(np.kron(jump, jump) for jump in jumps)


def played(spins, times):
    """Independent spins, each a Hamiltonian and jumps: the generator of all, and its error against each alone."""

    def at(site, matrix):
        return reduce(np.kron, [matrix if k == site else np.eye(2) for k in range(len(spins))])

    hamiltonian = sum(at(site, own) for site, (own, _) in enumerate(spins))
    jumps = [at(site, jump) for site, (_, own) in enumerate(spins) for jump in own]
    generator, start = Generator(sparse.csr_array(liouvillian(hamiltonian, jumps))), np.array([[3, 1j], [-1j, 1]]) / 4
    errors = []
    for time in times:
        exact = reduce(np.kron, [(expm(liouvillian(*spin) * time) @ start.ravel()).reshape(2, 2) for spin in spins])
        state = Evolution(generator, time, np.zeros(len(exact)))(reduce(np.kron, [start] * len(spins)))
        errors.append(np.abs(state - exact).max())
    return generator, np.array(errors)


TILTED = [(1e5 * (np.sqrt(k + 2) * Z + X), [0.3 * k * LOWER, 0.2 * k * Z]) for k in range(4)]


def test_the_modes_of_a_large_block_serve_every_wait():
    times = np.array([1e-4, 0.01, 0.3, 40])
    generator, errors = played(TILTED, times)
    assert generator._modes[0]
    assert (errors < 1e-15 * 1e6 * times).all()


def test_a_critically_damped_spin_has_too_few_modes_and_is_still_right():
    generator, errors = played([*TILTED[:3], (X, [2 * Z])], [0.5])
    assert generator._modes == {0: None}
    assert errors < 1e-10


@pytest.mark.parametrize(("time", "dropped"), [(0.02, False), (0.2, True)])
def test_coherence_is_dropped_only_once_it_is_dead(time, dropped):
    generator, errors = played([(1e3 * Z, [np.sqrt(2e3) * Z]), (50 * X, [LOWER])], [time])
    assert (None in generator._exponentials.values()) == dropped
    assert errors < 1e-12


def test_a_coherence_that_outlasts_its_entries_decay_is_kept():
    # Two coherences that trade places quickly each decay quickly, but their sum does not.
    hop = np.sqrt(1e3) * np.kron(np.eye(2), 2 * X)
    generator = Generator(sparse.csr_array(liouvillian(np.zeros((4, 4)), [hop])))
    state = np.kron(X, np.eye(2)).astype(complex)
    assert Evolution(generator, 1.0, np.zeros(4))(state) == pytest.approx(state)
