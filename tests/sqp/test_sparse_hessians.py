"""The Hessian models of the sparse path, against known matrices."""

import pickle

import numpy as np
import pytest
from recording import Recorded
from scipy import sparse
from scipy.optimize import BFGS, rosen, rosen_der, rosen_hess

from scipy_nlpqlp import nlpqlp
from scipy_nlpqlp._sqp.hessian import coloured
from scipy_nlpqlp._sqp.hessian.limited_memory import REMEMBERED_STEPS, LimitedMemoryBFGS

N = 400


def banded(*entries):
    offsets = np.arange(len(entries)) - len(entries) // 2
    return sparse.diags_array(entries, offsets=offsets, shape=(N, N), dtype=float)


def arrow():
    edge = sparse.csr_array(np.outer(np.arange(N) == 7, np.ones(N)))
    return banded(N) + edge + edge.T


def scattered():
    half = sparse.csr_array(np.random.default_rng(0).random((N, N)) < 2 / N, dtype=float)
    return banded(20) + half + half.T


MATRICES = {
    "diagonal": banded(2),
    # Moves that vary evenly from one variable to the next change nothing in most of its rows.
    "fourth differences": banded(1, -4, 6, -4, 1),
    "grid": sparse.kronsum(*[banded(-1, 2, -1).tocsr()[:20, :20]] * 2),
    "arrow": arrow(),
    "scattered": scattered(),
    "partly linear": sparse.diags_array(1.0 * (np.arange(N) % 3 == 0)),
}


def minimise_quadratic(matrix, **options):
    gradient = Recorded(lambda x: matrix @ x - 1)
    call = {"jac": gradient, "bounds": [(0, 1)] * N, "sparse": True, **options}
    return nlpqlp(lambda x: x @ (matrix @ x) / 2 - x.sum(), np.zeros(N), **call), gradient


@pytest.mark.parametrize("name", MATRICES)
def test_differences_give_the_hessian_for_fewer_than_n_gradients(name):
    result, gradient = minimise_quadratic(MATRICES[name], maxiter=0)
    assert np.abs(result.hess.toarray() - MATRICES[name].toarray()).max() < 1e-5
    assert result.njev == len(gradient.points) < 0.7 * N
    assert 0 <= np.min(gradient.points) <= np.max(gradient.points) <= 1


def test_a_full_hessian_is_left_to_the_limited_memory_matrix():
    result, _ = minimise_quadratic(np.eye(N) + 1 / N)
    assert result.x == pytest.approx(0.5, abs=1e-4)
    assert result.njev < 150


def test_entries_that_vanish_at_the_start_are_found():
    def gradient(x):
        return 2 * (x - 1) + 2 * x * (np.roll(x, 1) ** 2 + np.roll(x, -1) ** 2)

    def fun(x):
        return np.sum((x - 1) ** 2 + (x * np.roll(x, 1)) ** 2)

    result = nlpqlp(fun, np.zeros(50), jac=gradient, sparse=True)
    assert result.hess[0][1] == pytest.approx(4 * result.x[0] * result.x[1], rel=1e-4)


def test_a_slow_run_goes_on_with_central_differences(monkeypatch):
    def error():
        result = nlpqlp(rosen, np.full(30, -1.2), jac=rosen_der, sparse=True)
        assert result.nit > 20
        return np.abs(result.hess.toarray() - rosen_hess(result.x)).max()

    central = error()
    monkeypatch.setattr(coloured, "FORWARD_HESSIANS", np.inf)
    assert central < 1e-6 < error()


def test_the_limited_memory_matrix_is_that_of_scipys_bfgs_from_the_last_pairs():
    generator, n = np.random.default_rng(0), 20
    curvatures = generator.uniform(1, 3, n)
    steps = generator.normal(size=(REMEMBERED_STEPS + 3, n))
    size = np.average(curvatures, weights=steps[-1] ** 2)
    model, dense = LimitedMemoryBFGS(), BFGS(init_scale=size)
    model.start(np.ones(n), sparse.eye_array(n))
    dense.initialize(n, "hess")
    for step in steps:
        model.learn(step, curvatures * step)
    for step in steps[-REMEMBERED_STEPS:]:
        dense.update(step, curvatures * step)
    matrix = pickle.loads(pickle.dumps(model.matrix()))
    assert matrix @ np.eye(n) == pytest.approx(dense.get_matrix())
    assert matrix.diagonal() == pytest.approx(dense.get_matrix().diagonal())


def test_the_limited_memory_matrix_stays_positive_definite():
    generator, model = np.random.default_rng(1), LimitedMemoryBFGS()
    model.start(np.ones(8), None)
    for step, change in generator.normal(size=(12, 2, 8)):
        model.learn(step, change)
        assert np.linalg.eigvalsh(model.matrix() @ np.eye(8)).min() > 0
