"""Minima that lie just beside a logarithm or a pole at 0, from which a bound keeps the run."""

import numpy as np
import pytest
from problems import Problem

both_ways = pytest.mark.parametrize("exact", [False, True], ids=["differences", "derivatives"])


def entropy(least, n, lower=1e-20):
    """The shares fall geometrically to about ``least``, since their sum and mean are fixed."""
    levels = np.linspace(0, 1, n)
    shares = least**levels / np.sum(least**levels)
    moments = np.array([np.ones(n), levels])
    return Problem(
        lambda p: p @ np.log(p),
        np.full(n, 1 / n),
        shares @ np.log(shares),
        eq=lambda p: moments @ (p - shares),
        lower=lower,
    )


def barrier(weights, lower):
    """Each variable belongs at its weight."""

    def fun(x):
        return 1 + np.sum(x - weights * np.log(x))

    return Problem(fun, np.ones(weights.size), fun(weights), lower=lower)


def assert_as_accurate_as_stated(problem, result):
    assert result.success, result.message
    assert result.fun - problem.best <= 10 * result.accuracy <= 1e-4


@both_ways
@pytest.mark.parametrize("n", [5, 8])
@pytest.mark.parametrize("least", [1e-4, 1e-8, 1e-12, 1e-16])
def test_shares_that_span_many_powers_of_ten(least, n, exact):
    problem = entropy(least, n)
    assert_as_accurate_as_stated(problem, problem.solve(exact))


def test_a_share_that_has_fallen_far_too_low_comes_back():
    problem = entropy(1e-10, 10, lower=1e-17)
    assert_as_accurate_as_stated(problem, problem.solve(exact=True))


def test_an_exact_slope_beside_a_pole_is_neither_noisy_nor_corrected():
    problem = barrier(np.array([1e-4, 2e-4, 3e-4]), lower=1e-12)
    result = problem.solve(exact=True)
    assert_as_accurate_as_stated(problem, result)
    assert result.noise == 0
    assert "correct" not in result.message


@pytest.mark.parametrize("lower", [1e-14, 1e-30])
def test_a_variable_does_not_stay_at_the_foot_of_a_logarithm(lower):
    problem = barrier(np.array([1e-4]), lower)
    assert_as_accurate_as_stated(problem, problem.solve(exact=True))
