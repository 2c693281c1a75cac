"""A scale that is far too large is cut. One that only looks so is left alone."""

from dataclasses import replace

import numpy as np
import pytest
from problems import PUBLISHED, Problem, assert_solved

both_ways = pytest.mark.parametrize("exact", [False, True], ids=["differences", "derivatives"])


def bowl(x):
    return 1 + np.sum((x - [1, 2]) ** 2) + (x[0] - 1) ** 4


PROBLEMS = {
    "a curved valley": Problem(
        lambda x: 1 + 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], 1
    ),
    "a bowl with bounds close by": Problem(bowl, [3, 4], 1, lower=[0.5, 1.9]),
}


@both_ways
@pytest.mark.parametrize("scale", [1e6, 1e9])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_given_scale_that_is_far_too_large(name, scale, exact):
    result = PROBLEMS[name].solve(exact, scale=[scale, scale])
    assert_solved(PROBLEMS[name], result)
    assert result.nfev <= 300


@pytest.mark.xfail(strict=True, reason="the run succeeds on bounds that do not bind")
def test_a_bound_that_the_scale_dwarfs_does_not_hold_the_run():
    problem = Problem(bowl, [0.99, 1.99], 1, lower=[0.99, 1.99])
    result = problem.solve(scale=[1e8, 1e8])
    assert not result.success or result.fun - 1 <= 10 * result.accuracy


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_huge_difference_step_does_not_make_the_start_a_minimum():
    result = Problem(lambda x: np.sum(np.cosh(x - [1, 2])), [3, -1]).solve(scale=[1e9, 1e9])
    assert not result.success or result.fun == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(("noise", "seed"), [(1e-6, 2), (1e-6, 6), (1e-4, 3), (1e-3, 1)])
def test_untold_noise_is_not_taken_for_a_steep_bend(noise, seed):
    rng, clean = np.random.default_rng(seed), PUBLISHED["hs71"]

    def noisy(function):
        def model(x):
            values = np.array(function(x))
            return values * (1 + noise * rng.uniform(-1, 1, values.shape))

        return model

    result = replace(
        clean, fun=noisy(clean.fun), eq=noisy(clean.eq), ineq=noisy(clean.ineq)
    ).solve()
    assert result.success, result.message
    assert clean.fun(result.x) - clean.best <= 10 * result.accuracy


@both_ways
@pytest.mark.parametrize("size", [1e4, 1e8])
def test_a_scale_that_a_constraint_has_called_for_is_kept(size, exact):
    problem = Problem(
        lambda x: x[0] ** 2 + (x[1] - 1.5) ** 2,
        [1e-3, 1.5],
        size**2,
        eq=lambda x: [(x[0] / size) ** 2 - 1],
    )
    assert_solved(problem, problem.solve(exact))
