"""Where the measurements show nothing, they prove nothing."""

import numpy as np
import pytest
from problems import Problem

from scipy_nlpqlp import nlpqlp


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_noise_that_drowns_the_objective_is_no_success(seed):
    rng = np.random.default_rng(seed)
    result = nlpqlp(lambda x: 10 * rng.uniform(-1, 1) - np.exp(-np.sum((x - 3) ** 2)), [1.0, 1.0])
    assert not result.success, result.message


def endless_valley(start):
    return Problem(lambda x: 100 * (x[0] - 1.3 * x[1]) ** 2 - np.log(1 + x @ x), [start, 1])


def test_a_valley_that_outruns_the_digits_of_x_is_no_success():
    for start in np.linspace(2, 4, 15):
        result = endless_valley(start).solve(exact=True, maxiter=300)
        assert not result.success, (result.x, result.message)


def test_the_same_by_differences():
    for start in np.linspace(2, 4, 100):
        result = endless_valley(start).solve(maxiter=300)
        assert not result.success, (result.x, result.message)
