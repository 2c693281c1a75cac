"""The routines that spare BLAS's threads, against NumPy."""


import numpy as np
import pytest

from scipy_nlpqlp._base import dense

ORDERS = [1, 63, 64, 512, 513]


@pytest.fixture(params=[True, False], ids=["one thread", "several"], autouse=True)
def threads(request, monkeypatch):
    monkeypatch.setattr(dense, "HAS_ONE_THREAD", request.param)


def definite(n):
    root = np.random.default_rng(n).normal(size=(n, n + 3))
    return root @ root.T


@pytest.mark.parametrize("n", ORDERS)
def test_the_factor_comes_from_the_upper_triangle_which_stays_as_it_is(n):
    upper = np.asfortranarray(np.triu(definite(n)))
    root = np.triu(dense.cholesky(upper))
    np.testing.assert_allclose(root.T, np.linalg.cholesky(definite(n)), atol=1e-8)
    np.testing.assert_array_equal(upper, np.triu(definite(n)))


@pytest.mark.parametrize("place", [0, -1])
@pytest.mark.parametrize("n", ORDERS)
def test_an_indefinite_matrix_has_no_factor(n, place):
    matrix = definite(n)
    matrix[place, place] = -1
    assert dense.cholesky(matrix) is None


def test_no_large_matrix_goes_to_the_routine_that_waits_for_threads(monkeypatch):
    monkeypatch.setattr(dense, "HAS_ONE_THREAD", False)
    monkeypatch.setattr(dense, "dpotrf", None)
    assert dense.cholesky(definite(600)) is not None


def test_the_inverse():
    matrix = np.random.default_rng(0).normal(size=(70, 70))
    np.testing.assert_allclose(dense.inverse(matrix) @ matrix, np.eye(70), atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 1), (5, 3)])
def test_an_outer_product_is_added_in_place(shape):
    matrix = np.ones((shape[0], shape[1] + 2), order="F")
    left, right = np.arange(1.0, shape[0] + 1), np.arange(2.0, shape[1] + 2)
    dense.add_outer(matrix[:, 2:], left, right)
    np.testing.assert_array_equal(matrix, 1 + np.outer(left, np.r_[0, 0, right]))
