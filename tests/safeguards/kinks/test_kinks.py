"""Functions with kinks: the run reaches the minimum and says so, and claims no other point."""

import numpy as np
import pytest
from assembled import solve_with, without
from problems import Problem, rosenbrock
from scipy.optimize import LinearConstraint, linprog

from scipy_nlpqlp import IFail, Solver, fsqp, nlpqlp
from scipy_nlpqlp._safeguards.kinks import descent

KNOTS, PRICES = np.arange(6.0), np.array([9.0, 5.0, 3.0, 2.5, 4.0, 8.0])
TOWNS = np.array([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0], [5.0, 5.0]])
WISH = np.array([1.2, -0.8, 0.15, 0.05])


def to_towns(x):
    """The first town outweighs the rest, so the best depot is there."""
    return np.linalg.norm(TOWNS - x, axis=1) @ [4, 1, 1, 1]


def cb3(x):
    """From Charalambous and Bandler, "Non-linear minimax optimization ..." """
    return max(x[0] ** 4 + x[1] ** 2, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0]))


def from_wish(x):
    return np.sum((x - WISH) ** 2)


KINKED = {
    "distance": Problem(lambda x: np.linalg.norm(x - [1, 2, 3]), [0, 0, 0], 0.0),
    "distance plus a constant": Problem(lambda x: 7 + np.linalg.norm(x - [1, 2]), [5, -3], 7.0),
    "root of a valley": Problem(lambda x: np.sqrt(rosenbrock(x)), [-1.2, 1], 0.0),
    "curved ridge": Problem(
        lambda x: 1 + (x[0] - 1) ** 2 + 9 * abs(x[1] - x[0] ** 2), [-1, 2], 1.0
    ),
    "depot": Problem(to_towns, [3, 3], to_towns(TOWNS[0])),
    "lasso": Problem(lambda x: from_wish(x) + 0.4 * np.abs(x).sum(), np.ones(4), 0.745),
    "largest of three": Problem(cb3, [2, 2], 2.0),
    "table": Problem(
        lambda x: np.interp(x, KNOTS, PRICES).sum() + 0.1 * (x[0] - x[1]) ** 2,
        [0.5, 4.7],
        5.0,
        lower=0,
        upper=5,
    ),
    "start on the ridge": Problem(lambda x: 9 * abs(x[0] - x[1]) + (x.sum() - 8) ** 2, [1, 1], 0.0),
    "start at the kink": Problem(lambda x: 2 + np.abs(x - [1, 2]).sum(), [1, 2], 2.0),
    "in an inequality": Problem(
        from_wish, np.full(4, 0.2), 0.105, ineq=lambda x: 1.6 - abs(x).sum()
    ),
    "in an equality": Problem(from_wish, np.full(4, 0.4), 0.105, eq=lambda x: abs(x).sum() - 1.6),
    "corner of a square": Problem(
        lambda x: -x.sum(), [0.3, -0.1], -2.0, ineq=lambda x: 1 - max(abs(x))
    ),
    "on a circle": Problem(lambda x: max(x), [2, 0.5], -(0.5**0.5), ineq=lambda x: 1 - x @ x),
}


def assert_minimum(problem, result, tol=1e-4):
    assert result.success, result.message
    assert result.verdict in ("optimal", "acceptable")
    assert problem.violation(result.x) <= 1e-6
    assert result.fun == problem.fun(result.x) == pytest.approx(problem.best, abs=tol)


@pytest.mark.parametrize("options", [{}, {"batch_size": 4}, {"batch_size": 60}], ids=str)
@pytest.mark.parametrize("name", KINKED)
def test_the_minimum_is_reached_and_claimed(name, options):
    assert_minimum(KINKED[name], KINKED[name].solve(**options))


@pytest.mark.parametrize("units", [{"f": 1e-6}, {"f": 1e6, "x": 1e4}, {"x": [1e-3, 1e3]}], ids=str)
@pytest.mark.parametrize("name", ["depot", "lasso", "largest of three", "in an inequality"])
def test_units_do_not_matter(name, units):
    problem = KINKED[name].in_units(**units)
    assert_minimum(problem, problem.solve(), tol=1e-4 * units.get("f", 1.0))


@pytest.mark.parametrize("name", ["depot", "lasso", "on a circle", "in an inequality"])
def test_fsqp(name):
    problem = KINKED[name]
    constraints = [{"type": "ineq", "fun": problem.ineq}] if problem.ineq else []
    assert_minimum(problem, fsqp(problem.fun, problem.start, constraints=constraints))


def test_a_solver_gets_the_same_verdict_and_message():
    solver = Solver([3.0, 3.0])
    while not solver.done:
        solver.tell(to_towns(solver.ask().x[:, 0]))
    assert solver.result.verdict == "acceptable"
    assert "as closely as a kink at x allows: fun is within about" in solver.result.message


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_mean_of_the_worst_losses_agrees_with_linprog(seed, has_gradient):
    count, n, worst = 60, 3 + seed % 3, 6
    losses = np.random.default_rng(seed).normal(-0.3, 2, size=(count, n))
    exact = linprog(
        np.r_[np.zeros(n), 1, np.full(count, 1 / worst)],
        A_ub=np.c_[losses, -np.ones(count), -np.eye(count)],
        b_ub=np.zeros(count),
        A_eq=[np.r_[np.ones(n), np.zeros(count + 1)]],
        b_eq=[1],
        bounds=[(0, 1)] * n + [(None, None)] + [(0, None)] * count,
    )
    result = nlpqlp(
        lambda w: np.sort(losses @ w)[-worst:].mean(),
        np.full(n, 1 / n),
        jac=(lambda w: losses[np.argsort(losses @ w)[-worst:]].mean(axis=0))
        if has_gradient
        else None,
        bounds=[(0, 1)] * n,
        constraints=LinearConstraint(np.ones(n), 1, 1),
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(exact.fun, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_least_absolute_deviations_agree_with_linprog(seed):
    rng, n, count = np.random.default_rng(seed), 2 + seed, 25
    design, data = rng.normal(size=(count, n)), rng.standard_t(2, size=count)
    exact = linprog(
        np.r_[np.zeros(n), np.ones(2 * count)],
        A_eq=np.c_[design, np.eye(count), -np.eye(count)],
        b_eq=data,
        bounds=[(None, None)] * n + [(0, None)] * (2 * count),
    )
    result = nlpqlp(lambda x: np.abs(design @ x - data).sum(), np.zeros(n))
    assert result.success, result.message
    assert result.fun == pytest.approx(exact.fun, rel=1e-5)


def test_without_the_bundle_the_run_only_stalls():
    assert not solve_with(without(descent.KinkDescent), KINKED["start at the kink"]).success


def test_a_stall_on_a_kink_away_from_the_minimum_is_a_failure(monkeypatch):
    monkeypatch.setattr(descent, "MOST_BUNDLE_CUTS", (1, 0))
    problem = Problem(lambda x: 1 + 1e4 * abs(x[1] - x[0] ** 2) + (x[0] - 9) ** 2, [1, 1], 1.0)
    result = problem.solve(maxiter=20)
    assert result.fun > 2
    assert (result.success, result.verdict) == (False, "feasible")


def test_a_limit_within_the_descent_returns_its_best_point():
    problem = KINKED["start on the ridge"]
    values = [problem.solve(maxfev=most) for most in range(10, problem.solve().nfev, 7)]
    assert all(result.ifail is IFail.EVALUATION_LIMIT for result in values)
    assert [result.fun for result in values] == sorted((r.fun for r in values), reverse=True)
