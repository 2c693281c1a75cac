"""Whole runs on the sparse path, against known optima, the dense path and SciPy's solvers."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import benchmarks_by_path  # noqa: F401
import numpy as np
import pytest
from problems import PUBLISHED, assert_solved, planted
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from benchmarks.oscillator import Oscillator
from scipy_nlpqlp import IFail, nlpqlp, solve_system
from scipy_nlpqlp._derivatives import differences, stencils


def control(n=150, order=2, changes=(), **options):
    call = Oscillator(n).call(order) | dict(changes)
    return minimize(**call, method=nlpqlp, options={"sparse": True, **options})


@pytest.fixture(scope="module")
def reference():
    call = Oscillator(150).call(2)
    return minimize(**call, method="trust-constr", options={"gtol": 1e-10, "barrier_tol": 1e-10})


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_problems(name, exact):
    assert_solved(PUBLISHED[name], PUBLISHED[name].solve(exact, sparse=True))


@pytest.mark.parametrize("seed", range(6))
def test_planted_problems(seed):
    problem = planted(seed)[0]
    assert_solved(problem, problem.solve(True, sparse=True))


@pytest.mark.parametrize(
    ("order", "hess_method", "most_iterations"),
    [(2, "auto", 8), (1, "auto", 8), (2, "differences", 8), (2, "lbfgs", 20), (0, "auto", 20)],
)
def test_a_control_problem(reference, order, hess_method, most_iterations):
    result = control(order=order, hess_method=hess_method)
    assert (result.verdict, result.nhev > 0) == ("optimal", (order, hess_method) == (2, "auto"))
    assert result.fun == pytest.approx(reference.fun, rel=1e-5)
    assert result.nit <= most_iterations


def test_given_and_differenced_hessians_add_up():
    mixed, given = control(changes={"hess": None}), control()
    assert (mixed.nit, mixed.nhev > 0) == (given.nit, True)
    assert mixed.hess.toarray() == pytest.approx(given.hess.toarray(), abs=1e-5)


def test_the_multipliers_are_those_of_the_dense_path():
    own, dense = control(), control(sparse=False)
    for name in ("multipliers", "lower_multipliers", "upper_multipliers"):
        assert own[name] == pytest.approx(dense[name], abs=1e-3)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_nothing_large_is_dense(order):
    n = 6000
    tracemalloc.start()
    result = control(n, order, maxiter=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.nit == 2
    assert peak < 8 * n * n / 10


def test_a_finer_mesh_takes_hardly_more_iterations():
    assert control(6000).nit <= control(300).nit + 2


@pytest.mark.parametrize("order", [0, 1])
def test_workers_find_the_same(reference, order):
    with ThreadPoolExecutor(4) as pool:
        result = control(order=order, workers=pool, batch_size=4)
    assert result.fun == pytest.approx(reference.fun, rel=1e-5)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_resumed_run_ends_as_an_unbroken_one(order, tmp_path):
    control(order=order, checkpoint=tmp_path / "run", maxiter=2)
    resumed = control(order=order, checkpoint=tmp_path / "run")
    assert resumed.nreused > 0
    assert np.array_equal(resumed.x, control(order=order).x)


@pytest.mark.parametrize("hess_method", ["auto", "lbfgs"])
def test_a_warm_start_ends_at_once(hess_method):
    first = control(hess_method=hess_method)
    again = control(changes={"x0": first.x}, hess_method=hess_method, warm_start=first)
    assert (again.success, again.nit <= 1) == (True, True)


def test_a_wrong_hessian_costs_only_iterations(reference):
    result = control(changes={"hess": lambda x: 50 * sparse.eye_array(x.size)})
    assert result.fun == pytest.approx(reference.fun, rel=1e-5)


def test_a_wrong_gradient_is_named():
    weights = Oscillator(150).weights
    result = control(changes={"jac": lambda x: -2 * weights * x}, maxiter=30)
    assert not result.success
    assert "jac" in result.message


def test_constraints_that_cannot_be_met():
    squares = NonlinearConstraint(np.square, -np.inf, 1, lambda x: sparse.diags_array(2 * x))
    limits = [squares, LinearConstraint(np.ones(30), 60)]
    result = nlpqlp(np.sum, np.zeros(30), jac=np.ones_like, constraints=limits, sparse=True)
    assert (result.ifail, result.verdict) == (IFail.INFEASIBLE, "infeasible")


def test_an_unbounded_objective():
    level = LinearConstraint(sparse.eye_array(29, 30) - sparse.eye_array(29, 30, k=1), 0, 0)
    result = nlpqlp(np.sum, np.zeros(30), jac=np.ones_like, constraints=level, sparse=True)
    assert result.ifail is IFail.UNBOUNDED


def test_a_noisy_model(reference):
    weights, generator = Oscillator(150).weights, np.random.default_rng(0)
    noisy = {"fun": lambda x: weights @ (x * x) * (1 + 1e-6 * generator.uniform(-1, 1))}
    result = control(order=0, changes=noisy, noise=1e-6)
    assert result.success
    assert result.fun == pytest.approx(reference.fun, rel=1e-4)


def test_a_system_of_equations():
    n = 2000
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    bratu = NonlinearConstraint(
        lambda x: second @ x + np.exp(x), 0, 0, lambda x: second + sparse.diags_array(np.exp(x))
    )
    result = solve_system(bratu, np.zeros(n), sparse=True)
    assert result.success
    assert result.x.max() == pytest.approx(0.1405392, abs=1e-6)  # from the solution in closed form


def test_many_small_slopes_add_up_to_no_success():
    """With this matrix the step promises nothing, and each variable alone could gain little."""
    n = 20_000
    call = {"jac": lambda x: 2 * (x - 2), "hess0": 1e8 * sparse.eye_array(n), "tol": 1e-6}
    result = nlpqlp(lambda x: np.sum((x - 2) ** 2), np.full(n, 1.95), hess_method="lbfgs", **call)
    assert result.x == pytest.approx(2, abs=1e-4)


def test_a_hessian_is_not_taken_for_wrong_where_its_curvature_has_peaks():
    """A minimal curve, whose steep pieces have far less curvature than the level ones between."""
    n = 200
    slopes = (sparse.eye_array(n + 1, n) - sparse.eye_array(n + 1, n, k=-1)) * n

    def lengths(x):
        return np.hypot(1, slopes @ x)

    result = nlpqlp(
        lambda x: lengths(x).mean(),
        np.random.default_rng(0).normal(size=n),
        jac=lambda x: (slopes @ x / lengths(x)) @ slopes / (n + 1),
        hess=lambda x: slopes.T @ (slopes * lengths(x)[:, None] ** -3) / (n + 1),
        sparse=True,
    )
    assert result.fun == pytest.approx(1)
    assert result.nhev > result.nit


def test_a_shift_does_not_enter_the_multipliers():
    """The objective is concave along the constraint, which is far from the start."""
    call = {"jac": np.negative, "hess": lambda x: -sparse.eye_array(2), "sparse": True}
    far = LinearConstraint([1, 0], 3, 3)
    result = nlpqlp(lambda x: -x @ x / 2, [1.0, 1.0], constraints=far, maxiter=0, **call)
    assert result.multipliers == pytest.approx([-3])


CHAIN = sparse.eye_array(29, 30) + sparse.eye_array(29, 30, k=1)


def along_a_chain(neighbours, jac="2-point", **arguments):
    wish = np.linspace(0.2, 2, 30)
    constraint = NonlinearConstraint(neighbours, 0.4, 2, jac, finite_diff_jac_sparsity=CHAIN)
    call = {"jac": lambda x: 2 * (x - wish), "constraints": constraint, "sparse": True, **arguments}
    return nlpqlp(lambda x: np.sum((x - wish) ** 2), np.full(30, 0.5), **call)


def squares(x):
    return x[:-1] ** 2 + x[1:] ** 2


@pytest.mark.parametrize("jac", ["2-point", "3-point", "5-point", "cs", "richardson"])
def test_each_formula_serves_with_a_pattern_two_sides_and_a_fixed_variable(jac):
    bounds = Bounds([0.5] + [0.3] * 29, [0.5] + [1.1] * 29)
    own, dense = (along_a_chain(squares, jac, bounds=bounds, sparse=s) for s in (True, False))
    assert own.x == pytest.approx(dense.x, abs=1e-4)
    assert own.multipliers == pytest.approx(dense.multipliers, abs=1e-3)


def test_a_pattern_beside_an_undefined_region():
    def broken(x):
        return np.where(x[:-1] > np.r_[0.5, np.full(28, np.inf)], np.nan, squares(x))

    assert along_a_chain(broken).x == pytest.approx(along_a_chain(squares).x, abs=1e-3)


@pytest.mark.parametrize("jac", [None, "3-point"])
def test_points_that_are_asked_for_in_pieces_give_the_same_run(jac, monkeypatch):
    def run():
        squared = NonlinearConstraint(squares, 0.4, 2, finite_diff_jac_sparsity=CHAIN)
        call = {"jac": jac, "constraints": squared, "sparse": True}
        return nlpqlp(lambda x: np.sum(np.cosh(x - 1.2)), np.full(30, 0.5), **call)

    whole = run()
    for module in (differences, stencils):
        monkeypatch.setattr(module, "PIECE_ENTRIES", 40)
    pieces = run()
    assert whole.success
    assert np.array_equal(pieces.x, whole.x)
