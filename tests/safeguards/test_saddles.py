"""Symmetric starts, from which the gradients lead only to a saddle or a maximum."""

import numpy as np
import pytest
import second_order
from assembled import Modified
from certifying import unchecked
from problems import Problem, assert_solved
from recording import Recorded
from scipy.optimize import LinearConstraint

from scipy_nlpqlp import IFail, nlpqlp
from scipy_nlpqlp._interface.solve import solve
from scipy_nlpqlp._qp.null_space import NullSpace

SYMMETRIC = {
    "a saddle on the way": Problem(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [3, 0], 0),
    "started on a saddle of value 0": Problem(
        lambda x: 5 * x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [0, 0], -0.25
    ),
    "equal weights": Problem(
        lambda x: -(x @ x), [0.25] * 4, -1, eq=lambda x: [x.sum() - 1], lower=0
    ),
    "the top of a circle": Problem(lambda x: x[1], [0, 2], -1, eq=lambda x: [x @ x - 1]),
    "on a bound that does not bind": Problem(
        lambda x: (x[0] - 1) ** 2 + np.cos(x[1]), [0, 0], -1, lower=[-5, 0], upper=5
    ),
}
WAYS = {
    "values": lambda problem: problem.solve(),
    "gradients": lambda problem: problem.solve(exact=True),
    "workers": lambda problem: problem.solve(batch_size=50),
    "Hessians": second_order.solve,
    "sparse Hessians": lambda problem: second_order.solve(problem, sparse=True),
    "limited memory": lambda problem: problem.solve(exact=True, hess_method="lbfgs"),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", SYMMETRIC)
def test_the_run_goes_on_to_a_minimum(name, way):
    assert_solved(SYMMETRIC[name], WAYS[way](SYMMETRIC[name]))


@pytest.mark.parametrize("name", SYMMETRIC)
def test_without_the_check_it_would_claim_success_there(name):
    with unchecked():
        result = SYMMETRIC[name].solve(exact=True)
    assert result.success
    assert result.fun > SYMMETRIC[name].best + 0.1


@pytest.mark.parametrize(("f", "x"), [(1e-8, 1.0), (1e8, 1.0), (1.0, [1e3, 1e3, 1e-3, 1e-3])])
def test_in_any_units(f, x):
    problem = SYMMETRIC["equal weights"].in_units(f, x)
    assert problem.solve().fun == pytest.approx(problem.best, rel=1e-6)


def test_a_hessian_finds_one_unstable_mode_among_many():
    """A chain of 20 hinges under a load just above the first at which it buckles."""
    load = 1.5 * (2 - 2 * np.cos(np.pi / 21))
    problem = Problem(
        lambda x: 0.5 * np.sum(np.diff(x, prepend=0, append=0) ** 2) + load * np.cos(x).sum(),
        np.zeros(20),
    )
    result = second_order.solve(problem)
    assert result.success
    assert np.linalg.eigvalsh(second_order.hessian(problem.fun)(result.x)).min() > 0


def test_values_alone_find_it_too():
    stiffness = np.append(-1.0, np.ones(19))
    assert nlpqlp(lambda x: stiffness @ x**2 + np.sum(x**4), np.zeros(20)).fun < -0.2


def test_the_check_does_not_move_a_true_minimum():
    problem = Problem(lambda x: np.cosh(x - 1).sum() + x[0] * x[1], [3, -2, 2])
    with unchecked():
        plain = problem.solve()
    result = problem.solve()
    assert result.success
    assert (result.nit, *result.x) == (plain.nit, *plain.x)


def test_a_true_minimum_costs_only_nearby_points():
    problem = Problem(Recorded(lambda x: np.sum(x - np.log(x))), np.full(8, 2.0))
    with unchecked():
        plain = problem.solve()
    result = problem.solve()
    assert result.success
    assert result.nfev > plain.nfev
    np.testing.assert_allclose(problem.fun.points[plain.nfev - result.nfev :], 1, atol=0.02)


def test_the_iterates_keep_to_linear_constraints():
    rows = LinearConstraint([[1, 1, 1], [1, -1, 0]], [1, 0], [1, np.inf])
    result = nlpqlp(lambda x: -(x @ x), [1 / 3] * 3, bounds=[(0, 1)] * 3, constraints=rows)
    assert result.fun == pytest.approx(-1)
    assert max(entry["scv"] for entry in result.history) < 1e-12


def test_a_saddle_at_the_iteration_limit_is_no_success():
    assert SYMMETRIC["equal weights"].solve(maxiter=0).ifail is IFail.ITERATION_LIMIT


def _with_corrected_error(error):
    """A modification after which the run knows this error of the given gradient."""

    def modify(start, parts):
        start.problem.sampler.correct_derivatives(np.array([error]))
        start.iterate.point.jacobian[0] -= error

    return modify


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("bend", "least"), [(1.0, 0.0), (-1.0, -0.25)])
def test_a_corrected_error_of_the_gradient_is_no_curvature(bend, least, sign):
    """At x[1] = 0 there is a minimum or a saddle, and the error would fake the other."""
    error = np.array([0.0, 0.01 * sign])

    def fun(x):
        return (x[0] - 1) ** 2 + bend * x[1] ** 2 + x[1] ** 4

    def jac(x):
        return np.array([2 * (x[0] - 1), 2 * bend * x[1] + 4 * x[1] ** 3]) + error

    method = Modified(_with_corrected_error(error))
    result = solve(method, fun, [3.0, 0.0], (), jac, None, (), None, {})
    assert result.fun == pytest.approx(least, abs=1e-6)
    assert (result.x[1] != 0) == (bend < 0)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_many_directions_stay_among_the_free_moves(is_sparse):
    n, rng = 200, np.random.default_rng(1)
    rows = rng.normal(size=(70, n))
    free = NullSpace(rows, np.abs(rows).sum(axis=1), np.ones(n), np.ones(n, bool), is_sparse)
    moves = np.array([free.project(move) for move in rng.normal(size=(40, n))])
    assert np.linalg.matrix_rank(moves) == 40
    assert np.abs(rows @ moves.T).max() < 1e-6


def test_the_free_moves_of_many_rows_that_depend_on_each_other():
    n, rows = 100, np.random.default_rng(0).normal(size=(70, 100))
    rows[-1] = rows[0] + rows[1]
    free = NullSpace(rows, np.abs(rows).sum(axis=1), np.ones(n), np.ones(n, bool), False)
    assert free.dimension == 31
    np.testing.assert_allclose(rows @ free.project(np.ones(n)), 0, atol=1e-10)
