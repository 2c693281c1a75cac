"""Neither the origin of the variables nor the choice of start matters."""

import math
from dataclasses import replace

import numpy as np
import pytest
from certifying import unchecked
from problems import PUBLISHED, Problem, assert_solved, derivative
from recording import Recorded, eq
from scipy.optimize import least_squares

from scipy_nlpqlp import fit, fsqp, minimax, nlpqlp, solve_system

RESTARTED = "hs1", "hs5", "hs21", "hs35", "hs38", "hs43", "hs71", "hs100"
both_ways = pytest.mark.parametrize("exact", [False, True], ids=["differences", "derivatives"])


def shifted(problem, origin):
    origin = np.resize(origin, len(problem.start))

    def moved(function):
        return function and (lambda x: function(x - origin))

    parts = {name: moved(getattr(problem, name)) for name in ("fun", "eq", "ineq")}
    places = {name: origin + getattr(problem, name) for name in ("start", "lower", "upper")}
    return replace(problem, **parts, **places)


@both_ways
@pytest.mark.parametrize("origin", [[3e3, -2e5], [4e6]], ids=str)
@pytest.mark.parametrize("name", ["hs1", "hs6", "hs14", "hs35", "hs43", "hs65", "hs71", "hs100"])
def test_a_far_origin_costs_little(name, origin, exact):
    problem = shifted(PUBLISHED[name], origin)
    result = problem.solve(exact)
    assert_solved(problem, result)
    assert result.nit <= 1.5 * PUBLISHED[name].solve(exact).nit + 8


@pytest.mark.parametrize("method", [nlpqlp, fsqp])
def test_a_place_in_degrees_of_latitude_and_longitude(method):
    posts = [48.137, 11.575] + 1e-4 * np.array([[0, 0], [9, 1], [7, 8], [-1, 6]])
    place = posts[0] + [5e-4, 2e-4]

    def metres(x):
        return np.linalg.norm((posts - x) * [111e3, 74e3], axis=1)

    result = method(lambda x: np.sum((metres(x) - metres(place)) ** 2), posts.mean(axis=0))
    assert result.success, result.message
    assert result.x == pytest.approx(place, abs=1e-7, rel=0)
    assert result.nfev < 100


@pytest.mark.parametrize("entry", [nlpqlp, fit, minimax])
def test_the_time_of_a_peak_in_seconds_since_1970(entry):
    times = 1.7e9 + np.linspace(0, 600, 31)

    def peak(p):
        return p[0] * np.exp(-(((times - p[1]) / p[2]) ** 2))

    def residuals(p):
        return peak(p) - peak([3, 1.7e9 + 320, 80])

    fun = (lambda p: residuals(p) @ residuals(p)) if entry is nlpqlp else residuals
    result = entry(fun, [2, 1.7e9 + 280, 100], **({"absolute": True} if entry is minimax else {}))
    assert result.success, result.message
    assert result.x == pytest.approx([3, 1.7e9 + 320, 80], abs=0.05, rel=0)


def test_a_system_in_map_coordinates():
    masts = np.add([5e5, 6e6], [[0, 0], [300, 40]])
    ranges = np.linalg.norm(masts - np.add(masts[0], [100, 200]), axis=1)
    result = solve_system(lambda x: np.linalg.norm(masts - x, axis=1) - ranges, masts[0] + 150)
    assert result.success
    assert result.x - masts[0] == pytest.approx([100, 200], abs=1e-4)


@both_ways
@pytest.mark.parametrize("sizes", [[1e-15] * 3, [1e-4, 1e-11, 1e-17], [1e-12, 1, 1e6]], ids=str)
def test_a_start_at_zero_with_tiny_or_unequal_sizes(sizes, exact):
    problem = replace(PUBLISHED["hs35"], start=[0, 0, 0]).in_units(x=sizes)
    assert_solved(problem, problem.solve(exact))


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_five_parameters_of_a_fit_in_small_units(unit):
    times = np.linspace(0, 320, 33)

    def model(p):
        return p[0] + p[1] * np.exp(-p[3] * times) + p[2] * np.exp(-p[4] * times)

    data = model([0.37, 1.9, -1.5, 0.013, 0.022]) + 1e-3 * np.sin(times)
    start = np.array([0.5, 1.5, -1, 0.01, 0.02])
    best = 2 * least_squares(lambda p: model(p) - data, start, xtol=1e-15, ftol=1e-15).cost
    by_fit = fit(lambda p: model(p / unit) - data, start * unit)
    by_sum = nlpqlp(lambda p: np.sum((model(p / unit) - data) ** 2), start * unit)
    for result in by_fit, by_sum:
        assert result.success, result.message
        assert result.fun == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("distance", [40, 3000])
def test_a_free_final_time_from_a_zero_guess(distance):
    steps, gravity = 8, 10.0

    def defects(z):
        (height, speed), thrust = np.split(z[1:-steps], 2), z[-steps:]
        rise = np.diff(height) - z[0] / steps * (speed[1:] + speed[:-1]) / 2
        gain = np.diff(speed) - z[0] / steps * (thrust - gravity)
        return np.r_[rise, gain, height[0], speed[0], height[-1] - distance, speed[-1]]

    bounds = [(1e-3, None)] + [(None, None)] * (2 * steps + 2) + [(0, 2 * gravity)] * steps
    start = np.r_[1.0, np.zeros(3 * steps + 2)]
    result = nlpqlp(lambda z: z[0], start, bounds=bounds, constraints=eq(defects))
    assert result.success, result.message
    assert result.fun == pytest.approx(2 * math.sqrt(distance / gravity), rel=1e-5)


@both_ways
@pytest.mark.parametrize("origin", [0, 1e4])
def test_a_start_at_the_objectives_own_minimum(origin, exact):
    wish = np.array([1.5, -0.7, 2.0, 0.0, 1.1])
    best = (np.linalg.norm(wish) - 1) ** 2
    problem = Problem(lambda x: np.sum((x - wish) ** 2), wish, best, ineq=lambda x: 1 - x @ x)
    result = (problem := shifted(problem, origin)).solve(exact)
    assert_solved(problem, result)
    assert result.nit <= 10


def restart(name):
    """The result of a run from the solution, and that of one which nothing checks."""
    problem = PUBLISHED[name]
    again = replace(problem, start=problem.solve(True, tol=1e-14).x)
    with unchecked():
        plain = again.solve()
    return again.solve(), plain


@pytest.mark.parametrize("name", RESTARTED)
def test_a_restart_at_the_solution_is_cheap(name):
    result, plain = restart(name)
    assert_solved(PUBLISHED[name], result)
    assert plain.nfev <= 4 * (result.x.size + 1) + 2


@pytest.mark.xfail(strict=True, reason="The certifier probes every free direction, and every pair.")
@pytest.mark.parametrize("name", RESTARTED)
def test_so_is_its_certificate(name):
    result, plain = restart(name)
    assert result.nfev <= plain.nfev + 3


@pytest.mark.parametrize("miss", [0, 1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize("is_warm", [False, True])
def test_the_probes_of_a_restart_stay_near(miss, is_warm):
    cost = Recorded(lambda x: sum(value - 2 * math.log(value) for value in x))
    first = nlpqlp(cost.function, [1.0, 3.0])
    result = nlpqlp(cost, [2 + miss, 2 - miss], warm_start=first if is_warm else None)
    assert result.success
    assert np.abs(np.array(cost.points) - 2).max() < 0.1


@both_ways
@pytest.mark.parametrize("multiple", [1e6, 1e12])
def test_a_first_matrix_that_is_far_too_large(multiple, exact):
    problem = Problem(lambda x: 1e6 + np.sum((x - 3) ** 2), [1, 2], 1e6)
    result = problem.solve(exact, hess0=multiple * np.eye(2))
    assert result.success
    assert result.x == pytest.approx([3, 3], abs=1e-2)


@both_ways
@pytest.mark.parametrize("by_bounds", [False, True])
def test_a_huge_objective_in_a_finite_region_is_not_unbounded(by_bounds, exact):
    limits = {"upper": 500} if by_bounds else {"ineq": lambda x: 500 - x}
    problem = Problem(lambda x: -np.prod(x), np.full(12, 2.0), -(500.0**12), lower=1, **limits)
    assert_solved(problem, problem.solve(exact))


def test_given_derivatives_keep_the_probes_few():
    centres = 1e6 + 100 * np.arange(300.0)
    cost = Recorded(lambda x: np.sum(np.sqrt(1 + (x - centres) ** 2)))
    result = nlpqlp(cost, centres + np.cos(centres), jac=derivative(cost.function))
    assert result.success
    assert result.fun == pytest.approx(300)
    assert result.nfev < 70
