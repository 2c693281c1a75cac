"""The forms of constraints, and the order and sign of their multipliers."""

from types import MappingProxyType

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recording import (
    ON_BUDGET,
    PRICE,
    TARGET,
    Recorded,
    assert_solved,
    budget,
    budget_gradient,
    distance,
    distance_gradient,
    eq,
    ineq,
    run,
)
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize

from scipy_nlpqlp import IFail, nlpqlp

INF = np.inf
ONES = np.ones((1, 3))
# Each says, in one row, that the sum of x is at most or exactly 3.
BUDGETS = {
    "ineq": ineq(budget),
    "eq": eq(budget),
    "capitals": {"type": "InEq", "fun": budget},
    "mapping": MappingProxyType(ineq(budget)),
    "extra keys": ineq(budget, name="budget", jac=None, vectorized=None),
    "list": ineq(lambda x: [budget(x)]),
    "2-D value": ineq(lambda x: np.array([[budget(x)]])),
    "1-D jac": ineq(budget, jac=budget_gradient),
    "2-D jac": ineq(budget, jac=lambda x: -ONES),
    "integer jac": ineq(budget, jac=lambda x: [-1, -1, -1]),
    "sparse jac": ineq(budget, jac=lambda x: sparse.csr_array(-ONES)),
    "string jac": ineq(budget, jac="3-point"),
    "args": ineq(lambda x, a, b: a - b * x.sum(), args=(3, 1), jac=lambda x, a, b: -b * ONES),
    "args in a list": ineq(lambda x, a: a - x.sum(), args=[3]),
    "linear": LinearConstraint(ONES, ub=3),
    "linear 1-D": LinearConstraint([-1, -1, -1], lb=-3),
    "linear equality": LinearConstraint(-ONES, -3, -3),
    "csr_array": LinearConstraint(sparse.csr_array(ONES), ub=3),
    "coo_matrix": LinearConstraint(sparse.coo_matrix(ONES, dtype=int), ub=3),
    "lil_array": LinearConstraint(sparse.lil_array(ONES), ub=3),
    "nonlinear": NonlinearConstraint(np.sum, -INF, 3),
    "nonlinear equality": NonlinearConstraint(budget, 0, 0),
    "None as limit": NonlinearConstraint(np.sum, None, [3]),
    "nonlinear jac": NonlinearConstraint(budget, 0, INF, jac=budget_gradient),
    "nonlinear sparse": NonlinearConstraint(np.sum, -INF, 3, lambda x: sparse.csc_matrix(ONES)),
    "unbounded row": NonlinearConstraint(lambda x: [x[0], x.sum()], -INF, [INF, 3]),
}


@pytest.mark.parametrize("jac", [None, distance_gradient])
@pytest.mark.parametrize("form", BUDGETS)
def test_constraint_forms(form, jac):
    result = run(jac=jac, constraints=BUDGETS[form])
    assert_solved(result, ON_BUDGET)
    assert_allclose(result.multipliers, [PRICE], rtol=1e-2)


@pytest.mark.parametrize("gather", [list, tuple, iter, np.array, lambda items: (c for c in items)])
def test_iterables_of_mixed_constraints(gather):
    items = [ineq(budget), LinearConstraint([1, 0, 0], 1), NonlinearConstraint(np.max, 0, 9)]
    result = run(constraints=gather(items))
    assert_solved(result, [1, 0.5, 1.5])
    assert len(result.constr) == 3


@pytest.mark.parametrize(
    "constraints",
    [
        None,
        [],
        ineq(lambda x: []),
        eq(lambda x: np.empty(0), jac=lambda x: np.empty((0, 3))),
        LinearConstraint(np.empty((0, 3))),
        LinearConstraint(ONES),
        NonlinearConstraint(np.sum, -INF, INF),
    ],
)
def test_constraints_without_rows(constraints):
    result = run(constraints=constraints)
    assert_solved(result, TARGET)
    assert result.multipliers.shape == (0,)


@pytest.mark.parametrize(
    "constraint",
    [
        ineq(lambda x: 1.5 - x),
        ineq(lambda x: (1.5 - x)[:, None]),
        ineq(lambda x: tuple(1.5 - x), jac=lambda x: np.asfortranarray(-np.eye(3))),
        NonlinearConstraint(lambda x: x, -INF, 1.5),
        LinearConstraint(sparse.identity(3), ub=1.5),
        Bounds(ub=1.5),
    ],
)
def test_vector_constraints(constraint):
    result = run(constraints=[constraint])
    assert_solved(result, [1, 1.5, 1.5])
    assert_allclose(result.multipliers, [0, 1, 3], atol=1e-2)


def test_jacobian_of_one_variable_may_be_flat():
    limits = ineq(lambda x: [2 - x[0], x[0]], jac=lambda x: [-1, 1])
    assert_solved(run(lambda x: -x[0], [1.0], constraints=limits), [2])


def test_repeated_and_surplus_equalities():
    constraints = [eq(lambda x: x - ON_BUDGET), eq(budget), eq(budget)]
    assert_solved(run(constraints=constraints), ON_BUDGET)


def pair(x):
    return x[:2]


@pytest.mark.parametrize(
    ("constraint", "error", "text"),
    [
        (budget, TypeError, "wrap a function"),
        ([ineq(budget)], TypeError, "not list"),
        (None, TypeError, "not NoneType"),
        ({"fun": budget}, ValueError, "'type'"),
        ({"type": ">=", "fun": budget}, ValueError, "'type'"),
        ({"type": 1, "fun": budget}, TypeError, "'type'"),
        ({"type": "eq"}, ValueError, "'fun'"),
        (ineq(3.0), TypeError, "'fun'"),
        (ineq(budget, args=3), TypeError, "'args'"),
        (ineq(budget, args=None), TypeError, "'args'"),
        (ineq(budget, args=np.array(3)), TypeError, "'args'"),
        (ineq(budget, jac=ONES), TypeError, "'jac'"),
        (ineq(budget, jac="exact"), ValueError, "'jac'"),
        (ineq(budget, vectorized="yes"), TypeError, "'vectorized'"),
        (ineq(lambda x: None), TypeError, "real numbers"),
        (ineq(lambda x: x.sum() <= 3), TypeError, "not True or False"),
        (ineq(lambda x: x >= 0), TypeError, "not True or False"),
        (ineq(lambda x: np.outer(x, x)), ValueError, r"1-D array, not shape \(3, 3\)"),
        (ineq(lambda x: [x[0], x]), ValueError, "one array"),
        (ineq(lambda x: x[x <= 0.5]), ValueError, r"shape \(3,\) as before"),
        (ineq(budget, jac=lambda x: np.ones(4)), ValueError, r"\(1, 3\), not \(4,\)"),
        (ineq(pair, jac=lambda x: np.ones(3)), ValueError, r"\(2, 3\), not \(3,\)"),
        (ineq(pair, jac=lambda x: np.ones(6)), ValueError, r"\(2, 3\), not \(6,\)"),
        (ineq(pair, jac=lambda x: np.ones((3, 2))), ValueError, "transposed"),
        (ineq(pair, jac=lambda x: None), TypeError, "real numbers"),
        (LinearConstraint(np.ones((1, 2)), 0), ValueError, "3 columns"),
        (LinearConstraint([1, np.nan, 1], 0), ValueError, "finite"),
        (LinearConstraint(sparse.csr_array(1j * ONES), 0), TypeError, "real"),
        (LinearConstraint(ONES, 2, 1), ValueError, "never be met"),
        (NonlinearConstraint(pair, [0, 2], 1), ValueError, "row 1"),
        (NonlinearConstraint(pair, INF, INF), ValueError, "never be met"),
        (NonlinearConstraint(pair, [None, np.nan], 1), ValueError, "lb must not be NaN"),
        (NonlinearConstraint(pair, 0, "high"), TypeError, "ub must hold real"),
        (NonlinearConstraint(pair, [0, 0], [1, 1, 1]), ValueError, "2 entries in lb, but 3"),
        (NonlinearConstraint(pair, [0, 0, 0], 1), ValueError, r"\(2,\).*\(3,\)"),
        (NonlinearConstraint(pair, 0, 1, jac="exact"), ValueError, "jac"),
        (NonlinearConstraint(np.abs, 0, 1, jac="cs"), ValueError, "complex"),
        (NonlinearConstraint(pair, 0, 1, finite_diff_rel_step=[1, 1]), ValueError, "rel_step"),
    ],
)
def test_bad_constraint_is_named(constraint, error, text):
    with pytest.raises(error, match=rf"constraints\[1\].*{text}"):
        run(constraints=[ineq(budget), constraint])


@pytest.mark.parametrize("constraints", [budget, 3, "ineq", np.array(3)])
def test_bad_constraints_argument(constraints):
    with pytest.raises(TypeError, match="constraints must be a dict"):
        run(constraints=constraints)


@pytest.mark.parametrize("direct", [False, True])
def test_ignored_hess_warns_at_the_callers_line(direct):
    solve, method = (nlpqlp, {}) if direct else (minimize, {"method": nlpqlp})
    constraint = NonlinearConstraint(budget, 0, INF, hess=lambda x, v: 0)
    with pytest.warns(OptimizeWarning, match=r"hess of constraints\[0\]") as seen:
        result = solve(distance, np.zeros(3), constraints=constraint, **method)
    assert_solved(result, ON_BUDGET)
    assert [warning.filename for warning in seen] == [__file__]


def test_own_scheme_applies_to_that_constraint_only():
    fun, stepped, plain = Recorded(distance), Recorded(budget), Recorded(np.sum)
    constraints = [NonlinearConstraint(stepped, 0, INF, "cs"), NonlinearConstraint(plain, 0, 9)]
    assert_solved(run(fun, constraints=constraints), ON_BUDGET)
    assert any(map(np.iscomplexobj, stepped.points))
    assert not any(map(np.iscomplexobj, fun.points + plain.points))


@pytest.mark.parametrize(("jac", "sides"), [("2-point", {1}), ("3-point", {-1, 1})])
def test_own_scheme_and_step(jac, sides):
    x0, limit = np.array([2.0, 4.0, 8.0]), Recorded(budget)
    constraint = NonlinearConstraint(limit, 0, INF, jac, finite_diff_rel_step=1e-3)
    run(x0=x0, jac=distance_gradient, constraints=constraint, options={"maxiter": 0})
    steps = (np.array(limit.points[1:]) / x0 - 1).sum(axis=1) / 1e-3
    assert set(steps.round(6)) == sides


def test_linear_constraint_is_never_differenced():
    result = run(jac=distance_gradient, constraints=LinearConstraint(ONES, ub=3))
    given = run(jac=distance_gradient, constraints=ineq(budget, jac=budget_gradient))
    assert result.nrounds <= given.nrounds + 2
    assert result.maxcv < 1e-14


@pytest.mark.parametrize("batch_size", [1, 5])
def test_linear_constraint_once_met_stays_met(batch_size):
    fun = Recorded(lambda x: np.cosh(x - TARGET).sum())
    result = run(
        fun,
        jac=lambda x: np.sinh(x - TARGET),
        constraints=[LinearConstraint(ONES, ub=3), ineq(lambda x: 4 - x @ x)],
        options={"batch_size": batch_size},
    )
    assert result.success
    assert np.sum(fun.points, axis=1).max() <= 3 + 1e-10


def test_order_of_multipliers():
    # Each variable is held at a distance from its target that tells its multiplier apart.
    unit = np.eye(7)
    constraints = [
        NonlinearConstraint(lambda x: x[:2], [-9, 2], [-1, 2]),
        LinearConstraint(unit[2:4], [-9, 4], [-3, 9]),
        ineq(lambda x: x[4] - 5),
        eq(lambda x: x[5] + 6),
    ]
    bounds = [(None, None)] * 6 + [(-9, -7)]
    result = run(lambda x: x @ x / 2, np.ones(7), bounds=bounds, constraints=constraints)
    assert_solved(result, [-1, 2, -3, 4, 5, -6, -7])
    equalities, lower_sides, upper_sides, of_dict, of_mixed = [2, -6], [0, 4], [3, 0], [5], [0, 1]
    expected = equalities + lower_sides + upper_sides + of_dict + of_mixed
    assert_allclose(result.multipliers, expected, atol=1e-2)
    for found, signed in zip(result.constr_multipliers, [[-1, 2], [-3, 4], [5], [-6]], strict=True):
        assert_allclose(found, signed, atol=1e-2)
    assert_array_equal(result.lower_multipliers, 0)
    assert_allclose(result.upper_multipliers, 7 * unit[6], atol=1e-2)


def random_problem(seed):
    """A projection on rows of every kind, which the origin meets, and each constraint's matrix."""
    rng = np.random.default_rng(seed)
    target, (a, b, c, d) = 3 * rng.normal(size=8), rng.normal(size=(4, 3, 8))
    constraints = [
        NonlinearConstraint(lambda x: a @ x, [-1, 0, -INF], [1, 0, 0.5]),
        ineq(lambda x: b @ x + 1),
        LinearConstraint(c, -0.5, [0.5, INF, 1]),
        eq(lambda x: d[0] @ x, jac=lambda x: d[0]),
    ]
    problem = {
        "fun": lambda x: (x - target) @ (x - target) / 2,
        "x0": rng.normal(size=8),
        "jac": lambda x: x - target,
        "constraints": constraints,
    }
    return problem, [a, b, c, d[:1]]


@pytest.mark.parametrize("seed", range(6))
def test_multipliers_meet_the_kkt_conditions(seed):
    problem, matrices = random_problem(seed)
    result = run(**problem, bounds=[(-1, 1)] * 7 + [(0, 0)] if seed % 2 else [(-1, 1)])
    assert result.success
    lower, upper = result.lower_multipliers, result.upper_multipliers
    pull = sum(u @ matrix for u, matrix in zip(result.constr_multipliers, matrices))
    # A fixed variable has no differences, and so no multiplier.
    free = slice(8 - seed % 2)
    assert_allclose(result.jac[free], (pull + lower - upper)[free], atol=1e-3)
    assert min(lower[free].min(), upper[free].min(), result.multipliers[2:].min()) >= 0
    assert_allclose((lower * (result.x + 1) + upper * (1 - result.x))[free], 0, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Equality and inequality constraints are specified")
@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_slsqp(seed):
    problem, _ = random_problem(seed)
    result, reference = run(**problem), minimize(**problem, method="SLSQP", tol=1e-12)
    assert_solved(result, reference.x)
    # Older versions of SciPy give no multipliers.
    assert_allclose(result.multipliers, reference.get("multipliers", result.multipliers), atol=1e-2)


@pytest.mark.parametrize("undefined", [np.nan, -INF])
@pytest.mark.parametrize("batch_size", [1, 4])
def test_lone_nan_speaks_for_all_rows(undefined, batch_size):
    limit = Recorded(lambda x: [x[0] + 5, 20 - x[0]] if x[0] > 0.95 else undefined)
    options = {"batch_size": batch_size, "hess_method": "bfgs"}  # Newton would not overshoot.
    result = run(lambda x: (x[0] - 1) ** 2, [9.0], constraints=ineq(limit), options=options)
    assert_solved(result, [1])
    assert np.min(limit.points) <= 0.95


@pytest.mark.parametrize(
    "constraint",
    [
        NonlinearConstraint(lambda x: np.nan, [0, 0], 1),
        ineq(lambda x: x if x[0] > 0.6 else np.nan),
        eq(pair, jac=lambda x: np.nan),
        NonlinearConstraint(lambda x: np.nan if np.iscomplexobj(x) else x[0], 0, 1, "cs"),
    ],
)
@pytest.mark.parametrize("batch_size", [1, 8])
def test_lone_nan_at_the_start(constraint, batch_size):
    assert run(constraints=constraint, options={"batch_size": batch_size}).ifail is IFail.UNDEFINED


@pytest.mark.parametrize("batch_size", [1, 8])
def test_a_lone_nan_at_the_start_does_not_fix_the_number_of_rows(batch_size):
    constraint = ineq(lambda x: x if x[0] > 0.5 else np.nan)
    result = run(constraints=constraint, options={"batch_size": batch_size})
    assert result.success
    assert result.constr[0].shape == (3,)
