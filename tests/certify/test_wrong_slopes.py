"""A given derivative that is wrong never leads to a success away from the minimum."""

import numpy as np
import pytest
from problems import Problem, derivative
from recording import eq, ineq

from scipy_nlpqlp import fit, fsqp, nlpqlp

WISH = np.array([2.0, -1.0, 3.0])
START = [0.5, 0.4, 0.3]
FAULTS = {
    "all zeros": lambda slopes: 0 * slopes,
    "one entry zero": lambda slopes: slopes * [1, 0, 1],
    "one entry negated": lambda slopes: slopes * [1, 1, -1],
    "one entry shifted": lambda slopes: slopes + np.array([0.7, 0, 0]),
    "two entries swapped": lambda slopes: slopes[..., [1, 0, 2]],
}
# If an entry is scaled, a gradient keeps its zeros, but a constraint's normal turns.
FAULTS_OF_ROWS = FAULTS | {"one entry doubled": lambda slopes: slopes * [2, 1, 1]}


def cost(x):
    return (x - WISH) @ (x - WISH)


def faulty(function, fault):
    return lambda x: fault(derivative(function)(x))


def assert_right_or_blames(result, best, name):
    if result.success:
        assert result.maxcv <= 1e-6
        assert result.fun - best <= min(10 * result.accuracy, 1e-3)
    else:
        assert f"The derivative given for {name} is wrong" in result.message


@pytest.mark.parametrize("method", [nlpqlp, fsqp])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_gradient(fault, method):
    assert_right_or_blames(method(cost, START, jac=faulty(cost, FAULTS[fault])), 0, "fun")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_jacobian_of_a_fit(fault):
    def residuals(x):
        return np.append(x - WISH, 1 + 0 * x[0])

    result = fit(residuals, START, jac=faulty(residuals, FAULTS[fault]))
    assert_right_or_blames(result, 1, "residuals")


@pytest.mark.parametrize("kind", [eq, ineq])
@pytest.mark.parametrize("fault", FAULTS_OF_ROWS)
def test_a_wrong_jacobian_of_a_constraint(fault, kind):
    def ball(x):
        return 1 - x @ x

    constraint = kind(ball, jac=faulty(ball, FAULTS_OF_ROWS[fault]))
    result = nlpqlp(cost, START, jac=derivative(cost), constraints=constraint)
    assert_right_or_blames(result, (np.linalg.norm(WISH) - 1) ** 2, "constraints[0]")


def test_a_wrong_sign_that_holds_a_variable_on_its_bound():
    result = nlpqlp(
        cost, [0, 0, 0], jac=faulty(cost, FAULTS["one entry negated"]), bounds=[(0, 5)] * 3
    )
    assert_right_or_blames(result, 1, "fun")


@pytest.mark.parametrize("n", [12, 60])
def test_one_missing_entry_among_many(n):
    wish, kept = np.linspace(1, 2, n), np.arange(n) != n // 3
    result = nlpqlp(
        lambda x: np.sum((x - wish) ** 2), np.zeros(n), jac=lambda x: 2 * (x - wish) * kept
    )
    assert_right_or_blames(result, 0, "fun")


def test_a_wrong_jacobian_of_a_constraint_that_never_binds_does_no_harm():
    far = ineq(lambda x: 100 - x @ x, jac=lambda x: np.zeros(3))
    result = nlpqlp(cost, START, jac=derivative(cost), constraints=far)
    assert result.success, result.message
    assert result.x == pytest.approx(WISH, abs=1e-4)


def test_a_gradient_that_is_wrong_only_far_away_excuses_nothing_here():
    """The complex step is far longer than x[0] on its bound, where the minimum is."""
    problem = Problem(
        lambda x: np.log(x[0]), [1, 2], ineq=lambda x: [x[0] * x[1] - 1], lower=[1e-300, 0]
    )
    result = problem.solve(exact=True, maxiter=200)
    assert not result.success or result.accuracy < abs(result.fun)
