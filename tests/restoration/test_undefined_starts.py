"""A start at which the objective or a derivative is undefined is left, if anything leads out."""

import numpy as np
import pytest
from conflicting import assert_conflict, rows
from entry_points import MINIMISERS
from recording import Recorded, assert_solved, eq, ineq
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_nlpqlp import EvaluationError, fit, fsqp, nlpqlp

OUTSIDE, BEST = (-3.0, -2.0), (2.0, 3.0)
INSIDE = {
    "scalars": [ineq(lambda x: x[0] - 1), ineq(lambda x: x[1] - 1)],
    "vector": ineq(lambda x: x - 1),
    "two-sided": NonlinearConstraint(lambda x: x**3, 1, 1000),
    "linear": LinearConstraint(np.eye(2), 1, np.inf),
    "equality": [eq(lambda x: x[1] - x[0] - 1), ineq(lambda x: x[0] - 1)],
}
both_failures = pytest.mark.parametrize("raises", [False, True], ids=["NaN", "EvaluationError"])


def logarithms(raises):
    def residuals(x):
        if min(x) > 0:
            return np.log(x / BEST)
        if raises:
            raise EvaluationError("no logarithm")
        return np.full(2, np.nan)

    return residuals


@both_failures
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("form", INSIDE)
def test_the_constraints_lead_into_the_domain(form, sparse, raises):
    residuals = logarithms(raises)
    result = nlpqlp(
        lambda x: np.sum(residuals(x) ** 2), OUTSIDE, constraints=INSIDE[form], sparse=sparse
    )
    assert_solved(result, BEST, atol=1e-2)


@pytest.mark.parametrize("name", MINIMISERS)
def test_every_entry_point_leaves_the_start(name):
    result = MINIMISERS[name](logarithms(False), OUTSIDE, constraints=INSIDE["scalars"])
    assert_solved(result, BEST, atol=1e-2)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("form", ["vector", "linear"])
def test_residuals_need_not_show_their_number_at_the_start(form, norm):
    result = fit(logarithms(True), OUTSIDE, norm=norm, constraints=INSIDE[form])
    assert_solved(result, BEST, atol=1e-2)


@both_failures
def test_a_conflict_is_found_without_any_value_of_the_objective(raises):
    constraints = [ineq(lambda x: -1 - x[0]), ineq(lambda x: x[0] + 0.5)]
    result = nlpqlp(lambda x: logarithms(raises)(x).sum(), OUTSIDE, constraints=constraints)
    assert_conflict(result, rows(0, 1))
    assert np.isnan(result.fun)


@pytest.mark.parametrize("method", [nlpqlp, fsqp])
@pytest.mark.parametrize("sign", [1, -1], ids=["lower", "upper"])
def test_an_infinite_derivative_on_a_bound(method, sign):
    with np.errstate(divide="ignore"):
        result = method(
            lambda x: np.sum(sign * x - 2 * np.sqrt(abs(x))),
            [0.0, 0.0],
            jac=lambda x: sign * (1 - 1 / np.sqrt(abs(x))),
            bounds=[sorted((0, 5 * sign))] * 2,
        )
    assert_solved(result, [sign, sign], atol=1e-2)


@pytest.mark.parametrize("method", [nlpqlp, fsqp])
@pytest.mark.parametrize("bounds", [None, [(0, None)] * 2])
def test_a_logarithm_at_zero(method, bounds):
    with np.errstate(divide="ignore", invalid="ignore"):
        result = method(lambda x: np.sum(x - np.log(x)), [0.0, 0.0], bounds=bounds)
    assert_solved(result, [1, 1], atol=1e-2)


@both_failures
@pytest.mark.parametrize("method", [nlpqlp, fsqp])
@pytest.mark.parametrize("form", [None, "vector", "linear"])
def test_an_objective_that_is_undefined_everywhere(method, form, raises):
    fun = Recorded(lambda x: logarithms(raises)(-abs(x)).sum())
    result = method(fun, OUTSIDE, constraints=INSIDE.get(form, ()))
    assert (result.status, result.conflict) == (97, [])
    assert len(fun.points) <= 4
    # After an EvaluationError, nlpqlp has no values of the constraints either.
    culprit = "fun" if raises and method is nlpqlp else "fun gave"
    assert f"undefined at the start: {culprit}" in result.message
    assert all(own.size == 2 for own in result.constr)


@pytest.mark.parametrize("method", [nlpqlp, fsqp])
def test_a_constraint_that_is_undefined_everywhere(method):
    row = Recorded(lambda x: np.nan)
    result = method(lambda x: x @ x, OUTSIDE, constraints=[INSIDE["vector"], ineq(row)])
    assert (result.status, result.conflict) == (97, [])
    assert len(row.points) <= 4
    assert "constraints[1]" in result.message
