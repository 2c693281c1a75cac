"""Along some directions the objective is level. It may fall between them, or not at all."""

import numpy as np
import pytest
from problems import Problem, assert_solved
from recording import Recorded

from scipy_nlpqlp import nlpqlp

both_ways = pytest.mark.parametrize("exact", [False, True], ids=["differences", "derivatives"])


@both_ways
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("n", [2, 3])
def test_a_product_leaves_the_origin(n, sign, exact):
    problem = Problem(lambda x: sign * np.prod(x), np.zeros(n), -1, lower=-1, upper=1)
    assert_solved(problem, problem.solve(exact))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n", "rank"), [(4, 2), (7, 5)])
def test_least_squares_of_deficient_rank(n, rank, seed):
    rng = np.random.default_rng(seed)
    design, data = rng.normal(size=(12, rank)) @ rng.normal(size=(rank, n)), rng.normal(size=12)

    def fun(x):
        return np.sum((design @ x - data) ** 2)

    problem = Problem(fun, np.zeros(n), fun(np.linalg.lstsq(design, data, rcond=1e-10)[0]))
    assert_solved(problem, problem.solve())


def test_a_model_that_has_levelled_off_is_not_called_far_out():
    fun = Recorded(lambda x: (x[0] - 1) ** 2 + 1 + 1e-3 * np.exp(-(x[1] ** 2)))
    result = nlpqlp(fun, [3.0, 4.0])
    assert result.success, result.message
    assert np.abs(fun.points).max() <= 1e4
