"""A run that drifts away without end has no minimum. One that stalls at its minimum has."""

import numpy as np
import pytest
from problems import PUBLISHED, Problem, assert_solved

both_ways = pytest.mark.parametrize("exact", [False, True], ids=["differences", "derivatives"])

# Each falls below any level, ever more slowly.
DRIFTS = {
    "a logarithm": Problem(lambda x: -np.log(x[0]), [2], lower=1),
    "a root": Problem(lambda x: (x[1] - 1) ** 2 - np.sqrt(x[0]), [2, 0], lower=[1, -5]),
    "a logarithm on a large constant": Problem(lambda x: 1e4 - np.log(x[0]), [2], lower=1),
    "a slanted valley": Problem(lambda x: (x[0] - 2 * x[1]) ** 2 - np.log(1 + x @ x), [3, 1]),
    "a faint slope": Problem(lambda x: 1 + (x[0] - 1) ** 2 - 1e-9 * x[1], [3, 1]),
    "along a parabola": Problem(lambda x: -x[0], [1, 1], eq=lambda x: [x[1] - x[0] ** 2]),
    "along a hyperbola": Problem(
        lambda x: -np.log(x[1]), [1, 2], ineq=lambda x: [1 - x[0] * x[1]], lower=[0, 1]
    ),
}


@both_ways
@pytest.mark.parametrize("name", DRIFTS)
def test_a_drift_is_no_success(name, exact):
    result = DRIFTS[name].solve(exact, maxiter=200)
    assert not result.success, (result.x, result.message)
    assert result.accuracy == np.inf


@both_ways
@pytest.mark.parametrize("fall", [lambda x: 1 / x, lambda x: np.exp(-x), lambda x: x**-0.25])
def test_on_the_way_to_an_asymptote_the_accuracy_covers_what_is_left(fall, exact):
    result = Problem(lambda x: 1 + fall(x[0]), [2], lower=1).solve(exact)
    assert not result.success or result.fun - 1 <= 10 * result.accuracy


@both_ways
@pytest.mark.parametrize("prefactor", [2e5, 5e7, 1e10])
def test_a_prefactor_that_must_grow_by_many_powers_of_ten_is_not_unbounded(prefactor, exact):
    t = np.linspace(0, 2, 9)
    data = prefactor * np.exp(-0.8 * t)
    problem = Problem(lambda p: np.sum((p[0] * np.exp(-p[1] * t) / data - 1) ** 2), [1, 1], 0)
    result = problem.solve(exact)
    assert_solved(problem, result)
    assert result.x == pytest.approx([prefactor, 0.8], rel=1e-2)


@both_ways
@pytest.mark.parametrize("name", ["hs1", "hs6", "hs35", "hs71", "hs100"])
def test_a_tolerance_beyond_rounding_ends_in_success(name, exact):
    assert_solved(PUBLISHED[name], PUBLISHED[name].solve(exact, tol=1e-20))


@both_ways
@pytest.mark.parametrize("spread", [3, 12, 30])
def test_a_distribution_whose_least_shares_all_but_vanish(spread, exact):
    """The least free energy is that of Boltzmann's shares, where the slopes are steepest."""
    energies = np.linspace(0, spread, 6)
    problem = Problem(
        lambda p: p @ (np.log(p) + energies),
        np.full(6, 1 / 6),
        -np.log(np.exp(-energies).sum()),
        eq=lambda p: [p.sum() - 1],
        lower=1e-300,
    )
    assert_solved(problem, problem.solve(exact))


@both_ways
def test_a_large_constant_that_hides_the_last_gains(exact):
    problem = Problem(lambda x: 1e10 + np.sum(np.cosh(x - 1)), [3, -2], 1e10 + 2)
    result = problem.solve(exact, tol=1e-18)
    assert result.success, result.message
    assert result.x == pytest.approx([1, 1], abs=0.05)


def test_a_model_in_single_precision():
    problem = Problem(lambda x: np.float32(1 + np.sum((x - [1, 2]) ** 2)), [3, -2], 1)
    assert_solved(problem, problem.solve(), tol=1e-5)


@both_ways
def test_a_minimum_at_a_cusp_of_the_constraints(exact):
    """No multipliers exist there."""
    problem = Problem(lambda x: x[0], [1, 0.2], 0, ineq=lambda x: [x[0] ** 3 - x[1], x[1]])
    assert_solved(problem, problem.solve(exact), tol=1e-2)
