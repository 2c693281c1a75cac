"""Errors in the Jacobian make dependent equalities look independent, and block a free move."""

import numpy as np
import pytest
from recording import eq

from scipy_nlpqlp import nlpqlp


def nearest_point(error, seed):
    """The result and its gap. The third equality is the sum of the other two."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(2, 4))
    rows, wish = np.vstack([rows, rows.sum(axis=0)]), rng.uniform(1, 2, 4)
    jacobian, start = rows + error * rng.normal(size=rows.shape), rng.uniform(1, 2, 4)
    result = nlpqlp(
        lambda x: 1 + np.sum((x - wish) ** 2),
        start,
        jac=lambda x: 2 * (x - wish),
        constraints=eq(lambda x: rows @ x - rows @ start, jac=lambda x: jacobian),
    )
    shortest = np.linalg.lstsq(rows[:2], rows[:2] @ (wish - start), rcond=None)[0]
    return result, result.fun - 1 - shortest @ shortest


@pytest.mark.parametrize("seed", [4, 5, 6])
def test_a_move_that_only_the_errors_block_is_made(seed):
    result, gap = nearest_point(1e-6, seed)
    assert result.success, result.message
    assert gap <= 10 * result.accuracy


def test_errors_too_small_to_be_corrected_make_no_false_minimum():
    result, gap = nearest_point(1e-8, 1)
    assert not result.success or gap <= 10 * result.accuracy
