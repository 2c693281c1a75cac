"""With keep_feasible on equalities alone, a large run stays sparse and keeps the linear ones."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import diags_array, eye_array, vstack

from scipy_nlpqlp import IFail, nlpqlp, solve_system


def pair_sums(n):
    return (eye_array(n - 1, n) + eye_array(n - 1, n, k=1)).tocsr()


class Quartic:
    """Notes how far from the equalities it is called."""

    def __init__(self, n):
        self.rows, self.wish, self.misses = pair_sums(n), np.cos(np.arange(n)), []

    def fun(self, x):
        self.misses.append(abs(self.rows @ x - 1).max())
        return np.sum((x - self.wish) ** 4)

    def jac(self, x):
        return 4 * (x - self.wish) ** 3

    def hess(self, x):
        return diags_array(12 * (x - self.wish) ** 2)

    def solve(self, keep=True, start=0.0, more=(), **options):
        sums = LinearConstraint(self.rows, 1, 1, keep_feasible=keep)
        x0 = np.full(self.wish.size, start)
        return nlpqlp(self.fun, x0, jac=self.jac, constraints=[sums, *more], **options)


@pytest.mark.parametrize("start", [0.0, 1e-3, 500.0])
@pytest.mark.parametrize(
    ("n", "options"), [(30, {"sparse": True}), (30, {"hess_method": "lbfgs"}), (1000, {})]
)
def test_the_run_is_sparse_and_calls_the_objective_on_the_equalities(n, options, start):
    model = Quartic(n)
    result = model.solve(start=start, **options)
    assert result.success
    assert "method" not in result
    assert max(model.misses) < 1e-11 * max(start, 1)
    assert result.fun == pytest.approx(Quartic(n).solve(keep=False, sparse=True).fun, rel=1e-6)


def test_sparse_hessians_choose_the_sparse_path():
    model = Quartic(80)
    result = model.solve(hess=model.hess)
    assert result.success
    assert result.nhev
    assert "method" not in result


def test_dense_hessians_hand_the_run_over_before_the_objective_is_called():
    model, seen = Quartic(60), []
    floor = NonlinearConstraint(lambda x: x[0], 0.8, np.inf, jac=lambda x: np.eye(1, 60))
    model.fun = lambda x, fun=model.fun: seen.append(x[0]) or fun(x)
    result = model.solve(hess=lambda x: model.hess(x).toarray() + 1e-9, more=[floor])
    assert result.success
    assert result.method == "fsqp"
    assert min(seen) >= 0.8


def test_a_small_problem_is_handed_over():
    assert Quartic(10).solve().method == "fsqp"


def test_only_the_flagged_rows_count():
    n = 20
    rows, lower = vstack((pair_sums(n), eye_array(1, n))), np.ones(n)
    upper, is_equality = np.append(lower[1:], 9), np.arange(n) < n - 1
    call = {"fun": lambda x: x @ x, "x0": np.zeros(n), "jac": lambda x: 2 * x, "sparse": True}
    result = nlpqlp(**call, constraints=LinearConstraint(rows, lower, upper, is_equality))
    np.testing.assert_allclose(result.x, np.arange(n) % 2 == 0, atol=1e-7)
    with pytest.raises(ValueError, match="fsqp has only dense"):
        nlpqlp(**call, constraints=LinearConstraint(rows, lower, upper, True))


def test_the_projection_keeps_to_bounds_and_fixed_variables():
    model, upper = Quartic(12), np.full(12, 0.9)
    upper[0] = 0.2
    result = model.solve(bounds=Bounds(0.2, upper), sparse=True)
    np.testing.assert_allclose(result.x, np.tile([0.2, 0.8], 6))
    assert max(model.misses) < 1e-11


def test_equalities_that_the_bounds_forbid_are_infeasible():
    assert Quartic(12).solve(bounds=Bounds(0, 0.4), sparse=True).ifail is IFail.INFEASIBLE


@pytest.mark.parametrize("limit", [{"maxtime": 1e-9}, {"maxfev": 1}, {"maxiter": 0}])
def test_an_early_end_is_on_the_equalities(limit):
    result = Quartic(12).solve(sparse=True, **limit)
    assert not result.success
    assert result.maxcv < 1e-11


def test_a_system_with_a_flagged_nonlinear_equality():
    cubes = NonlinearConstraint(
        lambda x: x**3, 8, 8, jac=lambda x: diags_array(3 * x**2), keep_feasible=True
    )
    result = solve_system(cubes, np.ones(900))
    assert "method" not in result
    np.testing.assert_allclose(result.x, 2)


def test_a_checkpoint_resumes(tmp_path):
    options = {"sparse": True, "checkpoint": tmp_path / "run"}
    Quartic(20).solve(maxiter=2, **options)
    model = Quartic(20)
    result = model.solve(**options)
    assert result.success
    assert result.nreused
    assert max(model.misses) < 1e-11
