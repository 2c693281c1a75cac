"""replace_slsqp: the patch, and what a call of SLSQP means inside it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import PUBLISHED, assert_solved, derivative
from recording import (
    ON_BUDGET,
    VALLEY_START,
    Recorded,
    budget,
    distance,
    distance_gradient,
    eq,
    ineq,
    valley,
)
from scipy import optimize
from scipy.optimize import OptimizeWarning, _minimize, _slsqp_py, fmin_slsqp, minimize

from scipy_nlpqlp import IFail, replace_slsqp

ORIGINAL = _slsqp_py._minimize_slsqp


def slsqp(fun=valley, x0=VALLEY_START, **arguments):
    return minimize(fun, x0, method="SLSQP", **arguments)


@pytest.fixture(autouse=True)
def scipy_is_restored():
    yield
    assert _minimize._minimize_slsqp is _slsqp_py._minimize_slsqp is ORIGINAL


def test_only_slsqp_is_replaced_and_only_inside_the_block():
    block = replace_slsqp()
    assert "ifail" not in slsqp()
    with block:
        assert slsqp().ifail is IFail.SUCCESS
        assert "ifail" in minimize(distance, [0, 0, 0], constraints=ineq(budget))
        assert "ifail" not in minimize(valley, VALLEY_START, method="BFGS")
    assert "ifail" not in slsqp()


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, SystemExit])
def test_an_exception_gets_through(error):
    def fail(x):
        raise error

    with pytest.raises(error), replace_slsqp():
        slsqp(fail)


def test_the_innermost_block_alone_gives_the_options():
    with replace_slsqp(maxiter=2):
        with replace_slsqp(maxiter=3):
            assert slsqp().nit == 3
            with replace_slsqp():
                assert slsqp().success
        assert slsqp().nit == 2


def test_threads_keep_their_own_options_and_leave_in_any_order():
    entered, left = threading.Event(), threading.Event()

    def other():
        with replace_slsqp(maxiter=3):
            entered.set()
            assert left.wait(60)
            return slsqp().nit

    with ThreadPoolExecutor(1) as pool:
        try:
            with replace_slsqp(maxiter=2):
                assert pool.submit(slsqp).result().nit == 2
                later = pool.submit(other)
                assert entered.wait(60)
                assert slsqp().nit == 2
        finally:
            left.set()
        assert later.result() == 3


@pytest.mark.parametrize("module", [_minimize, _slsqp_py])
@pytest.mark.parametrize("change", ["renamed", "bypassed"])
def test_a_scipy_that_has_moved_slsqp_is_refused(module, change):
    with pytest.MonkeyPatch.context() as patch:
        if change == "renamed":
            patch.delattr(module, "_minimize_slsqp")
        else:
            patch.setattr(module, "minimize" if module is _minimize else "fmin_slsqp", valley)
        with pytest.raises(RuntimeError, match=r"SciPy 1\..*method=nlpqlp"), replace_slsqp():
            pytest.fail("the block has begun")


@pytest.mark.parametrize(
    ("name", "value"),
    [("maxiter", -1), ("tol", "tight"), ("diff_method", "4-point"), ("workers", 0), ("scale", [0])],
)
def test_a_wrong_option_is_refused_before_the_block(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        replace_slsqp(**{name: value})


def test_a_misspelt_option_warns_once():
    with pytest.warns(OptimizeWarning, match="maxitr.*'maxiter'") as caught:
        block = replace_slsqp(maxitr=1)
    assert caught[0].filename == __file__
    with block:
        assert slsqp().success


def test_the_blocks_options_win_under_any_of_their_names(capsys):
    with replace_slsqp(maxiter=1, tol=1e-3, disp=True, iprint=2):
        result = slsqp(tol=1e-12, options={"maxiter": 50, "disp": False})
    printed = capsys.readouterr().out
    assert result.nit == 1 and "ACC = 0.001," in printed and "(Exit mode 9)" in printed


def test_a_looser_ftol_ends_sooner():
    with replace_slsqp():
        loose, tight = (slsqp(lambda x: valley(x) + 1, tol=tol) for tol in (1e-1, None))
    assert loose.success and loose.nit < tight.nit
    assert_allclose(tight.x, 1, atol=1e-5)


def test_a_warm_start_of_any_size_passes_the_early_check():
    with replace_slsqp(maxiter=20):
        first = slsqp()
    with replace_slsqp(warm_start=first):
        assert slsqp(x0=first.x).success


def stop(x):
    raise StopIteration


@pytest.mark.parametrize(
    ("arguments", "ifail", "status"),
    [
        ({}, IFail.SUCCESS, 0),
        ({"options": {"maxiter": 1}}, IFail.ITERATION_LIMIT, 9),
        ({"options": {"maxfev": 9}}, IFail.EVALUATION_LIMIT, 9),
        ({"jac": lambda x: -optimize.rosen_der(x)}, IFail.LINE_SEARCH, 8),
        ({"constraints": [eq(lambda x: x[0]), eq(lambda x: x[0] - 1)]}, IFail.INFEASIBLE, 4),
        ({"fun": lambda x: x[0]}, IFail.UNBOUNDED, 8),
        ({"fun": lambda x: np.nan, "jac": lambda x: x}, IFail.UNDEFINED, 8),
        ({"callback": stop}, IFail.CALLBACK, 99),
    ],
)
def test_status_has_slsqps_numbers(arguments, ifail, status):
    with replace_slsqp():
        result = slsqp(**arguments)
    assert (result.ifail, result.status, result.success) == (ifail, status, not status)


@pytest.mark.parametrize(
    ("jac", "step", "points"), [(None, 1e-3, 3), ("2-point", 2e-2, 3), ("3-point", 2e-2, 6)]
)
def test_difference_steps_mean_what_they_do_to_slsqp(jac, step, points):
    fun, constraint = Recorded(distance), Recorded(budget)
    options = {"eps": 1e-3, "finite_diff_rel_step": 1e-2, "maxiter": 0}
    with replace_slsqp():
        slsqp(fun, [2, 2, 2], jac=jac, constraints=ineq(constraint), options=options)
    assert_allclose(np.abs(np.array(fun.points[1:]) - 2).max(axis=1), [step] * points)
    assert_array_equal(constraint.points, fun.points)


def test_fmin_slsqps_default_step_is_no_wish_and_its_loose_input_is_taken():
    with replace_slsqp():
        x = fmin_slsqp(lambda x, a: (x[0] / a - 2) ** 2, [[1e10]], args=[1e10], iprint=0)
    assert_allclose(x, [2e10], rtol=1e-6)


@pytest.mark.parametrize("jac", [None, distance_gradient, True])
@pytest.mark.parametrize("takes_result", [False, True])
def test_fixed_variables_stay_in_options_callbacks_and_result(jac, takes_result):
    seen = []
    callbacks = (
        lambda x: seen.append(x),
        lambda intermediate_result: seen.append(intermediate_result.x),
    )
    fun = (lambda x: (distance(x), distance_gradient(x))) if jac is True else distance
    problem = {"bounds": [(None, None), (1, 1), (0, 9)], "constraints": ineq(budget)}
    with replace_slsqp(scale=[1, 2, 3]):
        result = slsqp(fun, [5, 5, 5], jac=jac, callback=callbacks[takes_result], **problem)
    assert_allclose(result.x, ON_BUDGET, atol=1e-6)
    assert_allclose(result.jac, [-2, np.nan, -2], atol=1e-5)
    assert result.hess.shape == (3, 3) and result.lower_multipliers.shape == (3,)
    assert_array_equal(seen, [entry["x"] for entry in result.history])


@pytest.mark.parametrize("options", [{"vectorized": True}, {"workers": 2}])
def test_batches_serve_constraint_objects_too(options):
    constraints = (
        optimize.LinearConstraint([1, 1, 1], ub=3),
        optimize.NonlinearConstraint(budget, -1, 9),
    )
    with replace_slsqp(**options):
        result = slsqp(distance, [0, 0, 0], constraints=constraints)
    assert_allclose(result.x, ON_BUDGET, atol=1e-5)
    assert result.nrounds < result.nfev


class OnePointModel:
    """Like OpenMDAO's: only the objective looks at x. It asserts that the others need not."""

    def __init__(self, problem, noise):
        self.problem, self.noise, self.rng = problem, noise, np.random.default_rng(0)
        self.x, self.derived, self.runs = None, None, 0

    def fun(self, x):
        self.x, self.runs = x.copy(), self.runs + 1
        return self.problem.fun(x) * (1 + self.noise * self.rng.uniform(-1, 1))

    def jac(self, x):
        assert_array_equal(x, self.x)
        self.derived = self.x
        return derivative(self.problem.fun)(x)

    def rows(self, x, function):
        assert_array_equal(x, self.x)
        return function(x)

    def rows_jac(self, x, function):
        assert_array_equal([x, x], [self.x, self.derived])
        return derivative(function)(x)

    def solve(self):
        problem = self.problem
        constraints = [
            {"type": kind, "fun": self.rows, "jac": self.rows_jac, "args": [function]}
            for kind, function in (("eq", problem.eq), ("ineq", problem.ineq))
            if function
        ]
        bounds = optimize.Bounds(*problem.box)
        return slsqp(self.fun, problem.start, jac=self.jac, bounds=bounds, constraints=constraints)


@pytest.mark.parametrize("name", ["hs1", "hs7", "hs43", "hs71", "hs100"])
@pytest.mark.parametrize(("noise", "options"), [(0, {}), (0, {"batch_size": 5}), (1e-5, {})])
def test_a_model_that_holds_one_point_is_called_in_slsqps_order(name, noise, options):
    model = OnePointModel(PUBLISHED[name], noise)
    with replace_slsqp(**options):
        result = model.solve()
    assert_solved(PUBLISHED[name], result, tol=1e-4)
    assert_array_equal(model.x, result.x)
    assert result.nfev == model.runs


@pytest.mark.parametrize("maxfev", range(1, 30, 2))
def test_the_points_that_the_order_takes_count_towards_maxfev(maxfev):
    model = OnePointModel(PUBLISHED["hs1"], 0)
    with replace_slsqp(maxfev=maxfev, batch_size=3):
        result = model.solve()
    assert result.ifail is IFail.EVALUATION_LIMIT and result.nfev == model.runs <= maxfev
    assert_array_equal(model.x, result.x)


def test_a_callback_that_needs_a_state_fails_as_with_slsqp():
    """Older versions of SciPy hand the callback over as it is, and newer ones wrap it."""
    with replace_slsqp(), pytest.raises(TypeError, match="missing 1 required"):
        minimize(lambda x: x @ x, [1.0, 2.0], method="SLSQP", callback=lambda x, state: None)
