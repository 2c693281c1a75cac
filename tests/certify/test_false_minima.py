"""Points that look optimal on the run's own scales. The run must go on to the true minimum."""

import numpy as np
import pytest
from problems import PUBLISHED, Problem, assert_solved
from scipy.optimize import Bounds

from scipy_nlpqlp import fit, fsqp, nlpqlp

both_ways = pytest.mark.parametrize("exact", [False, True], ids=["differences", "derivatives"])


def with_bounds_as_rows(problem, start):
    """The bounds become a constraint, and so say nothing of the variables' sizes."""

    def rows(x):
        return np.hstack([x - problem.lower, problem.ineq(x) if problem.ineq else []])

    return Problem(problem.fun, start, problem.best, problem.eq, rows)


@both_ways
@pytest.mark.parametrize("tiny", [1e-7, 1e-13, 1e-30])
def test_a_variable_that_starts_tiny_can_grow(tiny, exact):
    wish = np.array([3.0, 0.5, 2.0])
    problem = Problem(lambda x: np.sum((x - wish) ** 2), [1, tiny, 4], 0, ineq=lambda x: x)
    assert_solved(problem, problem.solve(exact))


@both_ways
@pytest.mark.parametrize("start", [[1e-11, 0.5, 0.5], [0.5, 1e-14, 1e-10], [1e-12] * 3], ids=str)
def test_a_published_problem_from_a_tiny_start(start, exact):
    problem = with_bounds_as_rows(PUBLISHED["hs35"], start)
    assert_solved(problem, problem.solve(exact))


@pytest.mark.parametrize("method", [nlpqlp, fsqp])
def test_a_controller_that_starts_from_its_last_answer(method):
    """A valve that was shut is left at the rounding of 0, and must open again."""
    x, shut = np.ones(3), {"type": "ineq", "fun": lambda x: x}
    for demand in np.array([[2, -1, 1], [2, 1, -1], [-1, 3, 2], [1, 1, 1]]):
        result = method(lambda x, d=demand: np.sum((x - d) ** 2), x, constraints=shut)
        assert result.success, result.message
        x = result.x
        assert x == pytest.approx(np.maximum(demand, 0), abs=1e-3)


HILLTOPS = {
    "reached on a bound": Problem(lambda x: (x[0] ** 2 - 4) ** 2, [30], 0, lower=0),
    "reached on an upper bound": Problem(lambda x: (x[0] ** 2 - 1) ** 2 + 5, [-12], 5, upper=0),
    "reached on a constraint": Problem(lambda x: (x[0] ** 2 - 4) ** 2, [30], 0, ineq=lambda x: x),
    "in a corner": Problem(lambda x: np.sum((x**2 - 1) ** 2), [0, 0, 0], 0, lower=0),
    "falling only between two bounds": Problem(
        lambda x: x @ x - 3 * x[0] * x[1], [0, 0], -1, lower=0, upper=1
    ),
    "on a slanted constraint": Problem(
        lambda x: (x[0] - x[1]) ** 2 + np.cos(x[0] + x[1]),
        [1, -1],
        -1,
        ineq=lambda x: [x[0] + x[1], 5 - x[0] - x[1]],
    ),
    "on a constraint that curves away": Problem(
        lambda x: x[1], [0, 2], -2, ineq=lambda x: [x @ x - 1], lower=-2, upper=2
    ),
    "with a third-order fall": Problem(
        lambda x: 1 + x[0] ** 2 - x[1] ** 3, [1, 0], 0, lower=[-2, 0], upper=[2, 1]
    ),
}


@both_ways
@pytest.mark.parametrize("name", HILLTOPS)
def test_a_hilltop_is_left(name, exact):
    assert_solved(HILLTOPS[name], HILLTOPS[name].solve(exact))


@both_ways
def test_a_fall_that_the_bounds_forbid_is_no_hilltop(exact):
    problem = Problem(lambda x: 1 + x @ x + 3 * x[0] * x[1], [0, 0], 1, lower=0, upper=1)
    assert_solved(problem, problem.solve(exact))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize("noise", [1e-8, 1e-4])
def test_a_saddle_under_noise_is_left(noise, is_told, seed):
    rng = np.random.default_rng(seed)

    def fun(x):
        return (1 + (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2) * (1 + noise * rng.uniform(-1, 1))

    result = nlpqlp(fun, [3.0, 0.0], noise=noise if is_told else None)
    assert result.success, result.message
    assert result.fun - 1 <= min(10 * result.accuracy, 0.01)


@pytest.mark.parametrize("start", [[3.0, 0.0], [-0.7, 0.0], [1.0, 0.0]], ids=str)
@pytest.mark.parametrize("slope", [1.0, 20.0])
def test_a_saddle_beside_a_kink_is_left(slope, start):
    result = nlpqlp(lambda x: 1 + slope * abs(x[0] - 1) + (x[1] ** 2 - 1) ** 2, start)
    assert result.success, result.message
    assert result.fun - 1 <= min(10 * result.accuracy, 1e-3)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_a_saddle_of_a_fit_is_left(norm):
    result = fit(lambda x: np.array([x[0] - 1, x[1] ** 2 - 4]), [3.0, 0.0], norm=norm)
    assert result.success, result.message
    assert abs(result.x) == pytest.approx([1, 2], abs=1e-3)


def trend(first_year):
    """The design and the data of a parabola over 25 years, and its least sum of squares."""
    t = np.arange(25.0)
    data = 40 + 1.5 * t - 0.08 * t**2 + 0.5 * np.sin(2 * t)
    least = np.sum((np.polyval(np.polyfit(t, data, 2), t) - data) ** 2)
    return np.vander(first_year + t, 3), data, least


@both_ways
@pytest.mark.parametrize("first_year", [300, 1975])
def test_a_parabola_over_calendar_years(first_year, exact):
    design, data, least = trend(first_year)
    problem = Problem(lambda p: np.sum((design @ p - data) ** 2), [0, 0, 0], least)
    assert_solved(problem, problem.solve(exact), tol=1e-4)


def test_the_same_by_fit():
    design, data, least = trend(1975)
    result = fit(lambda p: design @ p - data, np.zeros(3))
    assert result.success, result.message
    assert result.fun == pytest.approx(least, rel=1e-6)


@both_ways
@pytest.mark.parametrize("flatness", [1e-6, 1e-10])
def test_a_straight_valley_with_an_almost_level_floor(flatness, exact):
    def fun(x):
        return (x[0] - x[1]) ** 2 + flatness * (x[0] + x[1] - 2e3) ** 2

    result = Problem(fun, [3, 1]).solve(exact)
    assert result.success, result.message
    assert result.fun <= min(10 * result.accuracy, 1e-3 * fun([2, 2]))


@both_ways
@pytest.mark.parametrize("steepness", [1e8, 1e11, 1e13])
def test_a_curved_valley_with_steep_walls_is_followed_or_given_up(steepness, exact):
    problem = Problem(lambda x: steepness * (x[1] - x[0] ** 2) ** 2 + (2 - x[0]) ** 2, [-1, 2])
    result = problem.solve(exact, maxiter=100)
    assert not result.success or result.fun <= min(10 * result.accuracy, 1e-2)


@both_ways
def test_the_foot_of_a_steep_wall_is_not_the_bottom(exact):
    """The objective has fallen by a factor of 1e17 when the second variable begins to count."""
    problem = Problem(lambda x: np.cosh(x[0]) - 1 + (x[1] - 3) ** 2, [42, 0], 0)
    assert_solved(problem, problem.solve(exact))


def test_a_plateau_is_crossed_or_given_up():
    result = nlpqlp(lambda x: 1 - np.exp(-((x[0] - 6) ** 2)), [1.0], bounds=Bounds(0, 10))
    assert not result.success or result.fun <= 1e-6
