"""What each option does, and what it refuses."""

from dataclasses import asdict

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recording import (
    ON_BUDGET,
    TARGET,
    VALLEY_START,
    Recorded,
    assert_solved,
    budget,
    distance,
    ineq,
    run,
    valley,
    valley_gradient,
)
from scipy.optimize import OptimizeWarning, minimize

from scipy_nlpqlp import nlpqlp
from scipy_nlpqlp._interface.inputs.bounds import read_variables
from scipy_nlpqlp._interface.inputs.options import DEFAULTS, read_known

ACCEPTED = {
    "maxiter": [1e3, np.int32(50), np.array(50), np.inf, 10**400],
    "maxfev": [1e4, np.inf],
    "maxtime": [1e6, np.inf],
    "tol": [1e-10, np.float32(1e-9)],
    "ftol": [1e-12, 0],
    "acc": [1e-9],
    "disp": [False, 0],
    "iprint": [-1, 0, 99],
    "diff_method": ["auto", "2-point", "3-point", "5-point", "cs", "richardson"],
    "eps": [0, 1e-7, -1e-7, [1e-7, 0, 1e-8]],
    "finite_diff_rel_step": [0, 1e-7, np.full(3, 1e-7)],
    "vectorized": [True, np.True_, 0],
    "batch_size": [1, 2, 3.0, 40],
    "line_search": ["auto", "classic"],
    "stpmin": [0, 1e-4],
    "maxls": [5],
    "merit": ["augmented", "l1"],
    "nonmonotone": [0, 3],
    "restart_scale": [0, 100],
    "scale": [True, False, np.False_, 2.0, [1, 10, 0.1]],
    "hess_method": ["auto", "bfgs", "differences"],
    "sparse": ["auto", False, np.False_],
    "qp_tol": [0, 1e-10],
    "multipliers0": [2, [-1.0]],
    "hess0": [2 * np.eye(3), [[2, 1, 0], [1, 2, 0], [0, 0, 1]]],
}
WRONG_VALUES = {
    "maxiter": [-1, np.nan],
    "maxfev": [0],
    "maxtime": [-1, np.nan],
    "tol": [-1e-6, np.inf, np.nan],
    "ftol": [-1, 10**400],
    "acc": [-1],
    "iprint": [np.nan],
    "diff_method": ["forward", 2],
    "eps": [np.nan, [], [0, 0], [1e-8, 1e-8]],
    "finite_diff_rel_step": [np.inf, np.ones(4)],
    "batch_size": [0, 2.5, np.inf],
    "line_search": ["wolfe"],
    "stpmin": [-1, 2],
    "maxls": [0, 1.5],
    "merit": ["l2", ["l1"]],
    "nonmonotone": [-1],
    "restart_scale": [-1, np.inf],
    "scale": [[1, 0, 1], -1, [1, 1]],
    "hess_method": ["newton", 1, "exact"],
    "sparse": ["yes"],
    "qp_tol": [-1, 2],
    "multipliers0": [[1, 2], np.nan],
    "hess0": [np.eye(2), -np.eye(3), np.zeros((3, 3)), np.full((3, 3), np.nan)],
    "warm_start": [{"hess": np.eye(2)}, {"multipliers": [1, 2]}],
}
WRONG_TYPES = {
    "maxiter": ["many", [1, 2]],
    "maxfev": ["many"],
    "maxtime": ["1h"],
    "tol": ["tight", 1j],
    "iprint": ["all"],
    "eps": ["small", np.full(3, 1j)],
    "vectorized": ["yes"],
    "batch_size": ["wide"],
    "scale": ["auto"],
    "sparse": [1, [True]],
    "warm_start": [np.zeros(3), True],
    "hess0": ["identity"],
}


def each(table):
    return [
        pytest.param(name, value, id=f"{name}-{index}")
        for name, values in table.items()
        for index, value in enumerate(values)
    ]


@pytest.mark.parametrize(("name", "value"), each(ACCEPTED))
def test_accepted(name, value):
    assert_solved(run(constraints=ineq(budget), options={name: value}), ON_BUDGET)


@pytest.mark.parametrize(("name", "value"), each(WRONG_VALUES))
def test_wrong_value(name, value):
    with pytest.raises(ValueError, match=name):
        run(constraints=ineq(budget), options={name: value})


@pytest.mark.parametrize(("name", "value"), each(WRONG_TYPES))
def test_wrong_type(name, value):
    with pytest.raises(TypeError, match=name):
        run(constraints=ineq(budget), options={name: value})


def test_none_selects_the_default():
    assert_array_equal(run(options=dict.fromkeys(DEFAULTS)).x, run().x)


def test_direct_call_takes_keywords_over_gathered_options():
    assert nlpqlp(valley, VALLEY_START, options={"maxiter": 2}).nit == 2
    assert nlpqlp(valley, VALLEY_START, options={"maxiter": 2}, maxiter=3).nit == 3


@pytest.mark.parametrize(
    ("name", "nearest"),
    [("max_iter", "maxiter"), ("MAXFEV", "maxfev"), ("vectorised", "vectorized")],
)
def test_unknown_option_warns_with_the_nearest_name(name, nearest):
    with pytest.warns(OptimizeWarning, match=f"Unknown solver options: {name}.*'{nearest}'"):
        assert_solved(run(options={name: 1}), TARGET)


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize(
    ("given", "category", "text"),
    [
        ({"options": {"colour": 1}}, OptimizeWarning, "colour"),
        ({"hess": np.eye(3)}, OptimizeWarning, "hess must be a function"),
        ({"hessp": "2-point"}, OptimizeWarning, "hessp must be a function"),
    ],
    ids=["unknown", "hess", "hessp"],
)
def test_warning_points_at_the_callers_line(given, category, text, direct):
    solve, method = (nlpqlp, {}) if direct else (minimize, {"method": nlpqlp})
    with pytest.warns(category, match=text) as caught:
        solve(distance, np.zeros(3), **given, **method)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "loose",
    [
        {"tol": 1e-2},
        {"options": {"ftol": 1e-2}, "tol": 1e-12},
        {"options": {"acc": 1e-2, "ftol": 1e-12}, "tol": 1e-12},
    ],
)
def test_tolerance_under_three_names(loose):
    def solve(**given):
        return run(lambda x: 1 + np.sum((x - TARGET) ** 4), **given)

    result = solve(**loose)
    assert_array_equal(result.x, solve(options={"tol": 1e-2}).x)
    assert result.nit < solve(tol=1e-12).nit


def first_steps(x0, bounds=None, **options):
    fun = Recorded(distance)
    run(fun, x0, bounds=bounds, options={"maxiter": 0, **options})
    return np.array(fun.points[1:]) - x0


@pytest.mark.parametrize("eps", [1e-3, [1e-3, 1e-4, 1e-5]])
def test_eps_is_absolute(eps):
    assert_allclose(first_steps([10.0, 20.0, 0.0], eps=eps), np.eye(3) * eps, rtol=1e-6)


def test_eps_is_reversed_at_an_upper_bound():
    assert_allclose(first_steps([9.0, 0, 0], [(0, 9)], eps=1e-3), np.diag([-1e-3, 1e-3, 1e-3]))


def test_steps_of_fixed_variables_are_passed_over():
    steps = first_steps([5.0, 5, 5], [(0, 9), (5, 5), (0, 9)], eps=[1e-3, 1e-4, 1e-5])
    assert_allclose(steps, [[1e-3, 0, 0], [0, 0, 1e-5]])


def test_relative_step_wins_over_eps():
    steps = first_steps([10.0, 20.0, 40.0], eps=1e-6, finite_diff_rel_step=1e-3)
    assert_allclose(steps, np.diag([0.01, 0.02, 0.04]))


@pytest.mark.parametrize(
    ("method", "points"), [("2-point", 3), ("3-point", 6), ("5-point", 12), ("cs", 3)]
)
def test_points_of_a_gradient(method, points):
    assert len(first_steps([5.0, 5.0, 5.0], diff_method=method)) == points


def test_exact_hess0_solves_a_quadratic_in_one_step():
    weights = np.array([1.0, 30.0, 900.0])
    result = run(
        lambda x: weights @ (x - TARGET) ** 2 / 2,
        [2.0, 3.0, 2.0],
        jac=lambda x: weights * (x - TARGET),
        options={"hess0": np.diag(weights)},
    )
    assert_allclose(result.history[0]["x"], TARGET, atol=1e-8)


def in_disc(x0, radius=1.0, **options):
    disc = ineq(lambda x: radius**2 - x @ x, jac=lambda x: -2 * x)
    return run(valley, x0, jac=valley_gradient, constraints=disc, options=options)


def test_warm_start_saves_iterations_on_a_nearby_problem():
    first = in_disc(VALLEY_START)
    cold, warm = in_disc(first.x, 1.02), in_disc(first.x, 1.02, warm_start=first)
    assert_solved(warm, cold.x)
    assert warm.nfev <= cold.nfev
    assert warm.nit < first.nit


def test_warm_start_equals_its_parts_and_is_left_unchanged():
    first = in_disc(VALLEY_START, maxiter=5)
    hess, multipliers = first.hess.copy(), first.multipliers.copy()
    warm = in_disc(first.x, warm_start=first)
    assert warm.success
    assert_array_equal(warm.x, in_disc(first.x, hess0=hess, multipliers0=multipliers).x)
    assert_array_equal(first.hess, hess)
    assert_array_equal(first.multipliers, multipliers)


@pytest.mark.parametrize("method", ["SLSQP", nlpqlp])
@pytest.mark.parametrize("bounds", [None, [(0, 0), (-9, 9), (-9, 9)]])
def test_warm_start_from_other_runs(method, bounds):
    problem = {"bounds": bounds, "constraints": ineq(budget)}
    earlier = minimize(distance, np.zeros(3), method=method, **problem)
    assert_solved(run(x0=earlier.x, options={"warm_start": earlier}, **problem), ON_BUDGET)


def test_options_that_need_no_checks_are_those_that_the_checks_would_give():
    variables = read_variables([1.0], None)
    unchecked, checked = (read_known(given, variables, {}) for given in ({}, {"disp": False}))
    assert asdict(unchecked) == asdict(checked)
