"""The routines that spare BLAS's threads, against NumPy."""

import numpy as np
import pytest
from scipy.optimize import brentq

from scipy_nlpqlp import nlpqlp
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


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 1), (5, 3), (701, 603)])
def test_an_outer_product_is_added_in_place(shape):
    matrix = np.ones((shape[0], shape[1] + 2), order="F")
    left, right = np.arange(1.0, shape[0] + 1), np.arange(2.0, shape[1] + 2)
    dense.add_outer(matrix[:, 2:], left, right)
    np.testing.assert_array_equal(matrix, 1 + np.outer(left, np.r_[0, 0, right]))


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (70, 90, 110), (1, 600, 700), (301, 2, 700), (333, 300, 1)]
)
def test_products_of_any_shape(shape):
    count, other, length = shape
    rng = np.random.default_rng(count)
    left, right = rng.normal(size=(count, length)), rng.normal(size=(other, length))
    np.testing.assert_allclose(dense.inner_products(left, right), left @ right.T, atol=1e-11)
    np.testing.assert_allclose(dense.times_matrix(left, right.T), left @ right.T, atol=1e-11)
    np.testing.assert_allclose(dense.upper_products(left), np.triu(left @ left.T), atol=1e-11)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (4, 5), (801, 700), (1, 300_000)])
def test_products_with_a_vector(shape):
    rng = np.random.default_rng(0)
    rows, left, right = (rng.normal(size=size) for size in (shape, *shape))
    np.testing.assert_allclose(dense.times(rows, right), rows @ right, atol=1e-9)
    np.testing.assert_allclose(dense.times(rows, left, True), left @ rows, atol=1e-9)


def test_a_triangle_is_solved_for_many_columns():
    root, columns = dense.cholesky(definite(70)), np.random.default_rng(0).normal(size=(70, 9))
    found = np.triu(root).T @ dense.solve_transposed(root, columns)
    np.testing.assert_allclose(found, columns, atol=1e-10)


def test_a_run_of_middling_size_hands_nothing_to_the_threads(monkeypatch):
    sizes, n, dsyrk = [], 150, dense.dsyrk

    def watched(alpha, columns, **keywords):
        sizes.append(columns.size * columns.shape[1])
        return dsyrk(alpha, columns, **keywords)

    monkeypatch.setattr(dense, "HAS_ONE_THREAD", False)
    monkeypatch.setattr(dense, "dtrsm", None)
    monkeypatch.setattr(dense, "dsyrk", watched)
    target = np.linspace(-3, 1, n)
    result = nlpqlp(
        lambda x: np.sum((x - target) ** 2),
        np.full(n, 1 / n),
        jac=lambda x: 2 * (x - target),
        bounds=[(0, None)] * n,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
    )
    level = brentq(lambda level: np.maximum(target - level, 0).sum() - 1, -3, 1)
    np.testing.assert_allclose(result.x, np.maximum(target - level, 0), atol=1e-7)
    assert max(sizes) <= dense.UNTHREADED_PRODUCT
