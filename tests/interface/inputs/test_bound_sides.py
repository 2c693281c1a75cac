"""Bounds that are written as for least_squares: all lower ones, and then all upper ones."""

import re

import numpy as np
import pytest
from entry_points import ENTRY_POINTS
from scipy.optimize import Bounds, OptimizeWarning

from scipy_nlpqlp import fit


def residuals(x):
    return x - 3


@pytest.mark.parametrize("name", sorted(ENTRY_POINTS.keys() - {"replace_slsqp"}))
def test_two_sides_of_two_variables_are_read_as_pairs_with_a_warning(name):
    constraints = [{"type": "ineq", "fun": lambda x: x[1]}]
    with pytest.warns(OptimizeWarning, match=re.escape("Bounds([0, 0], [10, 10])")):
        result = ENTRY_POINTS[name](
            residuals, [1, 1], bounds=([0, 0], [10, 10]), constraints=constraints
        )
    assert result.x.tolist() == [0, 10]


@pytest.mark.parametrize(
    ("bounds", "x0", "spelling"),
    [
        (([0, 1], [10, 20]), [1, 2], "[0, 1], [10, 20]"),
        (([0, 1], [10, 20]), [0.5, 15], "[0, 1], [10, 20]"),
        (([-np.inf, 0], [5, np.inf]), [1, 1], "[-np.inf, 0], [5, np.inf]"),
        ((np.zeros(2), np.full(2, 2.5)), [1, 1], "[0, 0], [2.5, 2.5]"),
        (((0, 0), (10, 20)), [1, 1], "[0, 0], [10, 20]"),
        ([[0, 0], [10, 20]], [1, 1], "[0, 0], [10, 20]"),
        (np.array([[0, 0], [10, 10]]), [1, 1], "[0, 0], [10, 10]"),
        ([(0, 0), (10, 10)], [1, 1], "[0, 0], [10, 10]"),
    ],
)
def test_the_warning_shows_the_other_spelling_at_the_users_line(bounds, x0, spelling):
    with pytest.warns(OptimizeWarning, match=re.escape(f"optimize.Bounds({spelling})")) as caught:
        fit(residuals, x0, bounds=bounds)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("x0", [[1, 1], [0, 0], [1, 2], [0.5, 2.5]])
@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 10), (0, 10)],
        ([0, 10], [0, 10]),
        ((0, 1), (2, 3)),
        [[0, 1], [2, 3]],
        [(0, None), (0, None)],
        ([0, None], [1, None]),
        [(1, 1), (0, 5)],
        [(1, 1), (2, 5)],
        Bounds([0, 10], [0, 10]),
    ],
    ids=str,
)
def test_ordinary_bounds_give_no_warning(bounds, x0):
    assert fit(residuals, x0, bounds=bounds).success


def test_variables_that_are_fixed_at_their_start_give_no_warning():
    assert fit(residuals, [0, 10], bounds=[(0, 0), (10, 10)]).success


@pytest.mark.parametrize(
    ("bounds", "n", "kind", "spelling"),
    [
        (([1, 0], [10, 10]), 2, ValueError, "[1, 0], [10, 10]"),
        (([0, 0], [np.inf, np.inf]), 2, ValueError, "[0, 0], [np.inf, np.inf]"),
        ((0, np.inf), 2, TypeError, "0, np.inf"),
        ((0, [1, 2]), 2, TypeError, "0, [1, 2]"),
        (([0], [1]), 1, ValueError, "[0], [1]"),
        (([0, 0, 0], [1, 2, 3]), 3, ValueError, "[0, 0, 0], [1, 2, 3]"),
        ((np.zeros(50), np.ones(50)), 50, ValueError, "*bounds"),
    ],
)
def test_an_error_shows_the_other_spelling(bounds, n, kind, spelling):
    with pytest.raises(kind, match=re.escape(f"optimize.Bounds({spelling})")):
        fit(residuals, np.ones(n), bounds=bounds)


def test_an_error_shows_no_spelling_that_would_fail_too():
    with pytest.raises(ValueError, match=r"the upper bound is 1\.0$"):
        fit(residuals, [1, 1], bounds=[(5, 1), (0, 3)])
