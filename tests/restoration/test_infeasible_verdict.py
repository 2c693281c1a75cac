"""Code 7 is given at a minimum of the violation, and nowhere else."""

import math

import numpy as np
import pytest
from conflicting import (
    APART,
    APART_CONFLICT,
    START,
    assert_conflict,
    beyond,
    bystander,
    disc,
    rows,
    squares,
)
from recording import Recorded, eq, ineq
from scipy.optimize import LinearConstraint

from scipy_nlpqlp import fsqp, nlpqlp

both_methods = pytest.mark.parametrize("method", [nlpqlp, fsqp])


def pooling(x0):
    """Haverly's problem: two flows into the pool, four to the products, and the pool's sulphur."""
    constraints = [
        eq(lambda x: x[0] + x[1] - x[2] - x[3]),
        eq(lambda x: 3 * x[0] + x[1] - x[6] * (x[2] + x[3])),
        ineq(lambda x: 2.5 * (x[2] + x[4]) - x[6] * x[2] - 2 * x[4]),
        ineq(lambda x: 1.5 * (x[3] + x[5]) - x[6] * x[3] - 2 * x[5]),
        ineq(lambda x: [100 - x[2] - x[4], 200 - x[3] - x[5]]),
        ineq(lambda x: [x[2] + x[4] - 20, x[3] + x[5] - 50]),
    ]
    costs, bounds = np.array([6, 16, -9, -15, 1, -5, 0.0]), [(0, 300)] * 6 + [(1, 3)]
    return nlpqlp(costs.dot, x0, bounds=bounds, constraints=constraints)


@pytest.mark.parametrize("seed", range(12))
def test_a_pooling_problem_is_solved_from_any_start(seed):
    generator = np.random.default_rng(seed)
    flows = generator.uniform(0, 300, 6) * (generator.random(6) < seed / 11)
    result = pooling(np.append(flows, 3 if seed % 2 else generator.uniform(1, 3)))
    assert result.success, result.message


@both_methods
@pytest.mark.parametrize("kind", [eq, ineq])
@pytest.mark.parametrize(
    "row",
    [
        lambda x: x @ x - 1,
        lambda x: x[0] ** 2 - x[1] ** 2 - 1,
        lambda x: -x[0] * x[1] - 1,
        lambda x: x[0] * x[1] * x[2] - 1,
        lambda x: x[0] ** 3 - 1,
    ],
    ids=["maximum", "saddle", "oblique saddle", "product", "inflection"],
)
def test_a_stationary_violation_is_left(method, kind, row):
    result = method(lambda x: x @ x, np.zeros(3), constraints=kind(row))
    assert result.success, result.message
    assert row(result.x) == pytest.approx(0, abs=1e-5)


@both_methods
def test_an_infeasible_problem_does_not_end_on_a_saddle(method):
    wells = ineq(lambda x: -1 - (x[0] ** 2 - 1) ** 2 - x[1] ** 2)
    result = method(lambda x: x @ x, [0.0, 0.0], constraints=wells)
    assert_conflict(result, rows(0))
    np.testing.assert_allclose(abs(result.x), [1, 0], atol=1e-2)


@both_methods
@pytest.mark.parametrize("units", [(1e6, 1, 1), (1, 1e-4, 1e6), (1e-3, 1e8, 1e3)])
def test_the_point_does_not_depend_on_units(method, units):
    def end(units):
        funs = zip(units, (disc, bystander, beyond))
        constraints = [ineq(lambda x, unit=unit, fun=fun: unit * fun(x)) for unit, fun in funs]
        result = method(squares, START, constraints=constraints)
        assert_conflict(result, APART_CONFLICT)
        return result.x[:2]

    x = end(units)
    np.testing.assert_allclose(x, end((1, 1, 1)), atol=2e-2)
    # Anywhere else, both violations could be lowered at once.
    assert x[0] == pytest.approx(x[1], abs=2e-2)
    assert 0.5**0.5 - 1e-2 <= x[0] <= 1.5 + 1e-2


@pytest.mark.parametrize(
    ("method", "seed"),
    [
        *((nlpqlp, seed) for seed in range(3)),
        pytest.param(
            fsqp,
            0,
            marks=pytest.mark.xfail(strict=True, reason="Phase 1 ignores nonlinear equalities."),
        ),
    ],
)
def test_no_bystander_is_broken(method, seed):
    """They involve the variables in conflict, and are broken at the start."""
    others = [ineq(lambda x: x[2] - x[0] ** 2 - 5), eq(lambda x: x[3] - x[1] * x[2])]
    x0 = np.random.default_rng(seed).normal(size=4)
    result = method(squares, x0, constraints=[ineq(disc), ineq(beyond), *others])
    assert_conflict(result, rows(0, 1))
    assert others[0]["fun"](result.x) > -1e-5
    assert abs(others[1]["fun"](result.x)) < 1e-5


@both_methods
@pytest.mark.parametrize("factors", [(-1, -1), (0, 0), (1, -1)], ids=str)
def test_a_wrong_jacobian_is_no_conflict(method, factors):
    row = ineq(disc, jac=lambda x: -2 * x * factors)
    result = method(squares, [2.0, 3.0], constraints=row)
    assert result.status != 7, result.message
    assert result.conflict == []


@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize("upper", [np.inf, 0.0], ids=["inequalities", "equalities"])
@pytest.mark.parametrize(("constr_tol", "status"), [(0.012, 0), (0.008, 7)])
def test_constr_tol_is_spread_over_the_rows(is_linear, upper, constr_tol, status):
    """The three rows add up to -0.03."""
    matrix = np.array([[1.0, -1, 0], [0, 1, -1], [-1, 0, 1]])
    constraint = (ineq if upper else eq)(lambda x: matrix @ x - 0.01)
    if is_linear:
        constraint = LinearConstraint(matrix, 0.01, 0.01 + upper)
    result = nlpqlp(squares, START, constraints=constraint, constr_tol=constr_tol)
    assert result.status == status, result.message
    assert len(result.conflict) == (3 if status else 0)
    assert (min(matrix @ result.x - 0.01) >= -constr_tol) == result.success


@both_methods
@pytest.mark.parametrize("place", ["objective", "constraint"])
@pytest.mark.parametrize(
    ("fragile", "lower"),
    [(math.exp, None), (lambda t: math.exp(-t), None), (lambda t: -math.log(t), 1e-9)],
    ids=["exp", "exp of minus", "log"],
)
def test_an_unrelated_variable_is_not_moved_until_the_model_raises(method, place, fragile, lower):
    constraints = [ineq(disc), ineq(beyond)]
    if place == "constraint":
        constraints.append(ineq(lambda x: 50 - fragile(x[2])))
    result = method(
        lambda x: squares(x) + (fragile(x[2]) if place == "objective" else 0),
        START,
        bounds=[(None, None), (None, None), (lower, None)],
        constraints=constraints,
    )
    assert_conflict(result, rows(0, 1))


@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_an_unrelated_logarithm_needs_no_bound(place):
    def fun(x):
        return squares(x[:2]) + (x[2] - 5) ** 2 - (math.log(x[2]) if place == "objective" else 0)

    more = [ineq(lambda x: math.log(x[2]))] * (place == "constraint")
    result = nlpqlp(fun, [0.3, -0.4, 5.0], constraints=[ineq(disc), ineq(beyond), *more])
    assert_conflict(result, rows(0, 1))


def test_constraints_may_read_what_the_objective_has_cached():
    cache = {}

    def simulate(x):
        cache.update(x=x.copy(), rows=[own["fun"](x) for own in APART])
        return squares(x)

    def read(x):
        np.testing.assert_array_equal(x, cache["x"])
        return cache["rows"]

    result = nlpqlp(simulate, START, constraints=ineq(read))
    assert_conflict(result, [("constraints", 0, 0), ("constraints", 0, 2)])


def test_fsqp_never_calls_the_objective_if_no_point_is_feasible():
    fun = Recorded(squares)
    assert_conflict(fsqp(fun, START, constraints=APART), APART_CONFLICT)
    assert fun.points == []


@pytest.mark.parametrize("x0", [START, (3.0, 2.0, -4.0)])
@pytest.mark.parametrize(
    ("equalities", "members"),
    [
        ([lambda x: x[0] ** 3 - 8], rows(0, 2)),
        ([lambda x: x @ x + 1], rows(2)),
        ([lambda x: x[2] ** 2 + x[0] ** 2 - 1, lambda x: x[2] ** 2 + x[0] ** 2 - 2], rows(2, 3)),
    ],
    ids=["with an inequality", "alone", "with each other"],
)
def test_fsqp_keeps_to_its_inequalities_while_equalities_conflict(equalities, members, x0):
    fun = Recorded(squares)
    result = fsqp(fun, x0, constraints=[*APART[:2], *map(eq, equalities)])
    assert_conflict(result, members)
    assert min(min(disc(x), bystander(x)) for x in fun.points) >= 0
