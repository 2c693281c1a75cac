"""The test of the user's derivatives after a failed run."""

import numpy as np
import pytest
from problems import PUBLISHED, derivative
from recording import VALLEY_START, Recorded, eq, ineq, valley, valley_gradient
from scipy.optimize import Bounds, LinearConstraint

from scipy_nlpqlp import IFail, Solver, fsqp, nlpqlp
from scipy_nlpqlp._interface import driver


def uphill(x):
    return -valley_gradient(x)


def disc(x):
    return 4 - x @ x


@pytest.mark.parametrize("method", [nlpqlp, fsqp])
@pytest.mark.parametrize("noise", [0, 1e-7])
def test_a_wrong_gradient_is_named_and_its_points_are_counted(method, noise):
    rng = np.random.default_rng(0)
    fun = Recorded(lambda x: valley(x) * (1 + noise * rng.normal()))
    box = Bounds([-1.2, 0], [2, 1.001])
    result = method(fun, VALLEY_START, jac=uphill, bounds=box)
    assert result.ifail in (IFail.UPHILL, IFail.LINE_SEARCH)
    assert "given for fun is wrong" in result.message and "check_derivatives" in result.message
    assert result.nfev == len(fun.points)
    assert ((box.lb <= fun.points) & (fun.points <= box.ub)).all()


@pytest.mark.parametrize("method", [nlpqlp, fsqp])
def test_the_constraint_at_fault_is_named(method):
    constraints = [ineq(lambda x: x[0] + 9), ineq(disc, jac=lambda x: 2 * x)]
    result = method(lambda x: x.sum(), [3, 3], jac=np.ones_like, constraints=constraints)
    assert "given for constraints[1] is wrong" in result.message


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_gradient_that_comes_with_the_value(vectorized):
    result = nlpqlp(lambda x: (valley(x), uphill(x)), VALLEY_START, jac=True, vectorized=vectorized)
    assert "given for fun is wrong" in result.message


def test_a_solver_asks_for_the_test_like_for_any_point():
    solver = Solver(VALLEY_START, gradients=True)
    while not solver.done:
        request = solver.ask()
        solver.tell(valley(request.x) if request.ifail == -1 else uphill(request.x[:, 0]))
    assert "given for f is wrong" in solver.result.message


def test_maxfev_cuts_the_test_short_but_keeps_the_code():
    whole = nlpqlp(valley, VALLEY_START, jac=uphill)
    cut = nlpqlp(valley, VALLEY_START, jac=uphill, maxfev=whole.nfev - 1)
    assert cut.ifail is whole.ifail and cut.nfev < whole.nfev and "wrong" not in cut.message


@pytest.mark.parametrize("start", [[-1.2, 1], [-1.2, 1.6], [0.0, -2.0]])
@pytest.mark.parametrize("plane", [False, True])
def test_fsqp_calls_the_objective_at_no_infeasible_point(start, plane):
    fun, level = Recorded(valley), np.dot([1, -2], start)
    constraints = [ineq(disc, jac=lambda x: -2 * x)] + [
        LinearConstraint([1, -2], level, level)
    ] * plane
    result = fsqp(fun, start, jac=uphill, constraints=constraints)
    assert min(map(disc, fun.points)) >= 0
    if plane:
        assert np.dot(fun.points, [1, -2]) == pytest.approx(level, abs=1e-12)
    else:
        assert result.success or "given for fun is wrong" in result.message


def test_contradictory_constraints_are_not_blamed_on_their_derivatives():
    constraints = [eq(disc, jac=lambda x: -2 * x), ineq(lambda x: x[0] - 3, jac=lambda x: [1, 0])]
    result = nlpqlp(valley, VALLEY_START, jac=valley_gradient, constraints=constraints)
    assert result.ifail is IFail.INFEASIBLE and "wrong" not in result.message


@pytest.mark.parametrize("name", ["hs1", "hs7", "hs21", "hs38", "hs43", "hs71"])
@pytest.mark.parametrize("flaw", ["noise", "rounding", "ripple", "kink"])
def test_right_derivatives_of_a_rough_model_are_not_accused(name, flaw, monkeypatch):
    monkeypatch.setattr(driver, "SUSPICIOUS_CODES", tuple(IFail))
    problem, rng = PUBLISHED[name], np.random.default_rng(0)
    fun = {
        "noise": lambda x: problem.fun(x) * (1 + 1e-3 * rng.normal()),
        "rounding": lambda x: round(problem.fun(x), 3),
        "ripple": lambda x: problem.fun(x) + 1e-5 * np.sin(1e6 * x.sum()),
        "kink": lambda x: problem.fun(x) + 9 * np.abs(x - 1.1).sum(),
    }[flaw]

    def jac(x):
        return derivative(problem.fun)(x) + 9 * np.sign(x - 1.1) * (flaw == "kink")

    parts = (eq, problem.eq), (ineq, problem.ineq)
    constraints = [kind(part, jac=derivative(part)) for kind, part in parts if part]
    result = nlpqlp(
        fun, problem.start, jac=jac, bounds=Bounds(*problem.box), constraints=constraints
    )
    assert "is wrong" not in result.message
