"""The certifier's probes go out together where the model takes several points at once."""

import numpy as np
import pytest
from certifying import watched
from recording import ineq

from scipy_nlpqlp import Solver, nlpqlp

START = np.linspace(-1, 2, 6)
CONSTRAINTS = {"free": (), "on a ball": ineq(lambda x: 4 - np.sum(x * x, axis=0))}
# The directions, their pairs, a check of smoothness, and one to spare.
MOST_ROUNDS = 4


def chain(x):
    return np.sum(np.cosh(x - 1), axis=0) + np.sum(np.diff(x, axis=0) ** 2, axis=0) * x[0] ** 2


def assert_batched(run, sizes):
    """``run`` adds the size of each of its rounds to ``sizes``.

    It must not measure Hessians, which would leave the certifier nothing to ask.
    """
    with watched(lambda: len(sizes)) as spans:
        result = run()
    assert result.success, result.message
    first, last = spans[-1]
    assert 0 < last - first <= MOST_ROUNDS
    assert sum(sizes[first:last]) >= START.size - 1
    assert result.nfev == sum(sizes)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_with_a_vectorized_model(name):
    sizes = []

    def fun(x):
        sizes.append(x.shape[1])
        return chain(x)

    assert_batched(
        lambda: nlpqlp(fun, START, constraints=CONSTRAINTS[name], vectorized=True), sizes
    )


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_with_workers(name):
    sizes = []

    def workers(function, tasks):
        sizes.append(len(tasks := list(tasks)))
        return list(map(function, tasks))

    options = {"constraints": CONSTRAINTS[name], "workers": workers, "batch_size": 64}
    assert_batched(lambda: nlpqlp(chain, START, hess_method="bfgs", **options), sizes)


def test_given_gradients_go_to_the_workers_together():
    sizes = []

    def workers(function, tasks):
        sizes.append(len(tasks := list(tasks)))
        return list(map(function, tasks))

    options = {"jac": lambda x: np.sinh(x - 1), "workers": workers, "batch_size": 64}
    with watched(lambda: len(sizes)) as spans:
        assert nlpqlp(lambda x: np.cosh(x - 1).sum(), START, **options).success
    first, last = spans[-1]
    assert 0 < last - first <= MOST_ROUNDS


def converse(batch_size, sizes):
    solver = Solver(START, batch_size=batch_size, hess_method="bfgs")
    while not solver.done:
        points = solver.ask().x
        sizes.append(points.shape[1])
        solver.tell(chain(points))
    return solver.result


def test_with_a_solver():
    sizes = []
    assert_batched(lambda: converse(64, sizes), sizes)


def test_no_batch_is_larger_than_batch_size():
    sizes = []
    assert converse(5, sizes).success
    assert max(sizes) == 5
