import pickle

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from nmr_hbac.control import lbfgs
from nmr_hbac.control.lbfgs import Minimizer


def rosenbrock(point):
    return rosen(point), rosen_der(point)


@pytest.mark.parametrize(("count", "unit"), [(1, 1.0), (4, 1e-60), (13, 1e60)])
def test_the_direction_is_that_of_the_dense_updates_by_the_latest_pairs(count, unit):
    random, size, memory, scale = np.random.default_rng(count), 37, 5, 0.3 / unit
    hessian, inverse = unit * np.diag(np.geomspace(0.1, 10, size)), scale * np.eye(size)
    pairs, products = lbfgs._aligned_rows(2 * memory + 1, size), np.ones((memory, 3))
    for k, way in enumerate(random.normal(size=(count, size))):
        move, old = 0.7 * way, unit * random.normal(size=size)
        change = hessian @ move
        assert lbfgs._remember(way, 0.7, old, old + change, pairs, products, k % memory) > 0
        if k >= count - memory:
            across = np.eye(size) - np.outer(move, change) / (move @ change)
            inverse = across @ inverse @ across.T + np.outer(move, move) / (move @ change)
    assert lbfgs._remember(way, 1.0, old, old - change, pairs, products, 0) == 0

    (point, direction, trial), gradient = random.normal(size=(3, size)), unit * random.normal(size=size)
    slope = lbfgs._direction(point, gradient, pairs, products, count, scale, direction, trial)
    assert direction == pytest.approx(-inverse @ gradient, abs=1e-5)
    assert trial == pytest.approx(point + direction)
    assert slope / unit == pytest.approx(gradient @ direction / unit)


def test_the_minimum_is_found_to_double_precision():
    run = Minimizer(np.linspace(-0.5, 0.5, 30))
    assert not run.run(rosenbrock, 2000)
    assert run.point == pytest.approx(1, abs=1e-11)


def test_a_pickled_descent_goes_on_as_the_unbroken_one():
    whole, first = (Minimizer(np.linspace(-0.5, 0.5, 30)) for _ in range(2))
    whole.run(rosenbrock, 60)
    first.run(rosenbrock, 25)
    second = pickle.loads(pickle.dumps(first))
    second.run(rosenbrock, 35)
    assert (second.point == whole.point).all()


@pytest.mark.parametrize("outside", [np.nan, np.inf])
def test_it_steps_back_from_where_the_function_fails(outside):
    def barrier(point):
        if (point <= 0).any():
            return outside, np.full_like(point, outside)
        return float(np.sum(100 * point - np.log(point))), 100 - 1 / point

    run = Minimizer(np.linspace(0.1, 3, 5))
    run.run(barrier, 300)
    assert run.point == pytest.approx(0.01, rel=1e-5)


def test_it_stays_where_there_is_no_slope():
    run = Minimizer(np.ones(4))
    assert not run.run(rosenbrock, 10)
    assert (run.iterations, run.value) == (0, 0)
