"""Sparse Jacobians and Hessians are put together by plans that are kept. Dense sums judge them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

from scipy_nlpqlp import nlpqlp
from scipy_nlpqlp._base.csr import copied
from scipy_nlpqlp._evaluation.hessian_sum import SparseSum, dense_sum
from scipy_nlpqlp._evaluation.model.functions import Function
from scipy_nlpqlp._evaluation.model.layout import Layout
from scipy_nlpqlp._evaluation.sparse_stack import SparseStack
from scipy_nlpqlp._qp.sparse import scaled

N = 7


def variables_with(fixed):
    free = ~np.isin(np.arange(N), fixed)
    return SimpleNamespace(n=N, free=free, n_free=free.sum(), all_free=free.all())


def untidy(pattern, seed, height=N):
    """Its columns are out of order, and some come twice."""
    places = np.random.default_rng(pattern)
    starts = np.r_[0, places.integers(0, 4, height).cumsum()]
    data = np.random.default_rng(seed).normal(size=starts[-1])
    return sparse.csr_array((data, places.integers(0, N, starts[-1]), starts), (height, N))


@pytest.mark.parametrize("fixed", [[], [0, 4]])
def test_hessians_add_up_whether_their_patterns_stay_or_change(fixed):
    variables = variables_with(fixed)
    add, free = SparseSum(variables), np.ix_(variables.free, variables.free)
    for seed, patterns in enumerate([(0, 1), (0, 1), (0, 2), (0,), (), (), (3, 4, 5), (3, 4, 5)]):
        terms = [untidy(pattern, [seed, pattern]) for pattern in patterns]
        whole = sum((term.toarray() for term in terms), np.zeros((N, N)))
        expected, total = (whole + whole.T)[free] / 2, add(terms)
        np.testing.assert_allclose(total.toarray(), expected, atol=1e-14)
        np.testing.assert_allclose(dense_sum(terms, variables), expected, atol=1e-14)
        assert total.has_canonical_format
        assert total.dtype == float


@pytest.mark.parametrize("fixed", [[], [0, 4]])
def test_jacobians_stack_whether_their_patterns_stay_or_change(fixed):
    functions = [
        Function("fun", np.sum, is_scalar=True),
        Function("constraints[0]", np.sin, lower=np.r_[-np.inf, 0, 0, 1], upper=np.ones(4)),
        Function("constraints[1]", np.sin, lower=0.0, upper=0.0),
    ]
    layout, variables = Layout(functions, [1, 4, 2]), variables_with(fixed)
    stack = SparseStack(layout, variables)
    for seed, pattern in enumerate([0, 0, 1, 2, 2]):
        blocks = {0: untidy(seed, seed, 1).toarray(), 1: untidy(pattern, seed, 4)}
        last = untidy(pattern, seed, 2).toarray() * (pattern > 0)
        blocks |= {2: last} if pattern else {}
        expected = layout.jacobian(np.vstack((blocks[0], blocks[1].toarray(), last)))
        free, others = stack(blocks)
        np.testing.assert_allclose(free, expected[:, variables.free], atol=1e-14)
        assert free.entries.has_canonical_format
        assert others is None if not fixed else np.allclose(others, expected[:, fixed])


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_matrix, sparse.coo_array])
def test_a_copy_shares_nothing_with_the_users_matrix(form):
    given = form(np.arange(9.0).reshape(3, 3))
    own = copied(given)
    own.data[:], own.indices[:], own.indptr[:] = 0, 0, 0
    np.testing.assert_array_equal(given.toarray(), np.arange(9.0).reshape(3, 3))


def test_entries_that_are_0_at_times_cost_no_new_ordering(monkeypatch):
    made, structure, n = [], scaled.Structure, 60
    monkeypatch.setattr(scaled, "Structure", lambda *m: made.append(m) or structure(*m))

    def diagonal(entries):
        return sparse.csr_array((entries, np.arange(n), np.arange(n + 1)))

    cubic = NonlinearConstraint(
        lambda x: x + x**3,
        2,
        2,
        jac=lambda x: diagonal(1 + 3 * x**2),
        hess=lambda x, v: diagonal(6 * x * v),
    )
    result = nlpqlp(
        lambda x: np.sum(x**4),
        np.arange(n) % 2.0,
        jac=lambda x: 4 * x**3,
        hess=lambda x: diagonal(12 * x**2),
        bounds=Bounds(-5, 5),
        constraints=cubic,
    )
    np.testing.assert_allclose(result.x, 1)
    assert len(made) == 1
