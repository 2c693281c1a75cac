"""A Hessian that spare workers have measured certifies a smooth minimum, and nothing else."""

import numpy as np
import pytest
from certifying import watched

from scipy_nlpqlp import nlpqlp


@pytest.mark.parametrize("n", [2, 4])
def test_a_smooth_minimum_needs_no_round_of_its_own(n):
    rounds = []

    def workers(function, tasks):
        rounds.append(tasks := list(tasks))
        return list(map(function, tasks))

    with watched(lambda: len(rounds)) as spans:
        result = nlpqlp(
            lambda x: np.sum(np.cosh(x - 1)), np.linspace(2, 3, n), batch_size=60, workers=workers
        )
    assert result.success, result.message
    assert result.fun - n <= 10 * result.accuracy
    [(before, after)] = spans
    assert after == before


@pytest.mark.parametrize("seed", range(4))
def test_a_cusp_is_not_taken_for_a_smooth_minimum(seed):
    [tip] = np.random.default_rng(seed).normal(size=1)
    result = nlpqlp(
        lambda x: 1 + np.sqrt(abs(x[0] - tip)) + (x[0] - tip) ** 2,
        [0.0],
        batch_size=60,
        workers=map,
    )
    assert not result.success or result.fun - 1 <= 10 * result.accuracy
