"""With a certifier that doubts everything, no run succeeds. Each does with the real one."""

import sys
from functools import partial

import numpy as np
import pytest
import second_order
from certifying import examining_by
from entry_points import ENTRY_POINTS, TAKE_FIXED_POINTS
from problems import PUBLISHED
from recording import VALLEY_START, eq, ineq, valley
from scipy.optimize import NonlinearConstraint, minimize

from scipy_nlpqlp import IFail, Solver, fit, fsqp, nlpqlp, replace_slsqp, solve_system
from scipy_nlpqlp._certify.certifier import certify_fixed_point
from scipy_nlpqlp._certify.findings import Doubt

DISC = ineq(lambda x: 2 - x @ x)


def misfits(x):
    return np.array([x[0] - 2, x[1] - 1, x[0] * x[1] - 3])


def noisy(fun, level):
    rng = np.random.default_rng(0)
    return lambda x: fun(x) * (1 + level * rng.uniform(-1, 1))


def bowl(x):
    return 1 + (x[0] - 1) ** 2 + 3 * (x[1] + x[0]) ** 2


def told_gradients():
    solver = Solver([3.0, 1.0], gradients=True)
    while not solver.done:
        request = solver.ask()
        x = request.x[:, 0]
        solver.tell(np.cosh(x).sum() if request.ifail == -1 else np.sinh(x))
    return solver.result


HS71 = PUBLISHED["hs71"]
KEPT = NonlinearConstraint(lambda x: x @ x, 0, 2, keep_feasible=True)
RUNS = {
    **{
        name: partial(entry, misfits, [0.5, 0.2], constraints=[DISC])
        for name, entry in ENTRY_POINTS.items()
    },
    "given gradients": lambda: HS71.solve(exact=True),
    "told gradients": told_gradients,
    "workers": lambda: HS71.solve(batch_size=16),
    "Hessians": lambda: second_order.solve(HS71),
    "sparse": lambda: second_order.solve(HS71, sparse=True),
    "limited memory": lambda: HS71.solve(exact=True, hess_method="lbfgs"),
    "the papers' settings": lambda: HS71.solve(scale=False, line_search="classic"),
    "a start at the solution": lambda: nlpqlp(bowl, [1.0, -1.0]),
    "a constant objective": lambda: nlpqlp(lambda x: 1.0, [0.5, 0.5]),
    "a vertex": lambda: nlpqlp(np.sum, [0.5, 0.5], bounds=[(0, 1)] * 2),
    "a vanishing objective": lambda: nlpqlp(valley, VALLEY_START),
    "a stall": lambda: nlpqlp(bowl, [3.0, 1.0], tol=0),
    "a kink": lambda: nlpqlp(lambda x: 1 + abs(x[0] - 1) + (x[1] - x[0]) ** 2, [3.0, 1.0]),
    "declared noise": lambda: nlpqlp(noisy(bowl, 1e-4), [3.0, 1.0], noise=1e-4),
    "undeclared noise": lambda: nlpqlp(noisy(bowl, 1e-4), [3.0, 1.0]),
    "fsqp under noise": lambda: fsqp(noisy(bowl, 1e-4), [0.5, 0.2], constraints=DISC),
    "fsqp from outside": lambda: fsqp(bowl, [3.0, 1.0], constraints=DISC),
    "fsqp with an equality": lambda: fsqp(bowl, [3.0, 1.0], constraints=eq(lambda x: x @ x - 1)),
    "a feasible fit": lambda: fit(misfits, [0.5, 0.2], constraints=KEPT),
    "a feasible fit in the 1-norm": lambda: fit(misfits, [0.5, 0.2], norm=1, constraints=KEPT),
    "an exact fit": lambda: fit(lambda x: misfits(x)[:2], [0.5, 0.2]),
    "a root": lambda: solve_system(lambda x: x**3 - [1, 8], [3.0, 1.0]),
    "a start at a root": lambda: solve_system(lambda x: x**3 - [1, 8], [1.0, 2.0]),
}


def doubting(doubt=Doubt.UNDELIVERED):
    def examine(*arguments):
        yield from ()
        return doubt

    return examining_by(examine)


def assert_no_claim(result):
    assert not result.success
    assert result.status != 0
    assert result.ifail is not IFail.SUCCESS
    assert result.verdict in ("feasible", "infeasible")
    assert result.accuracy == np.inf
    assert "success" not in result.message


@pytest.mark.parametrize("name", RUNS)
def test_no_run_succeeds_on_its_own(name):
    assert RUNS[name]().success
    with doubting():
        assert_no_claim(RUNS[name]())


@pytest.mark.parametrize("doubt", Doubt)
def test_whatever_the_doubt(doubt):
    with doubting(doubt):
        assert_no_claim(RUNS["nlpqlp"]())


@pytest.mark.parametrize("change", [{}, {"diff_method": "3-point"}], ids=["replayed", "continued"])
def test_the_success_of_an_earlier_run_is_not_taken_over(change, tmp_path):
    first = nlpqlp(valley, VALLEY_START, checkpoint=tmp_path / "run")
    assert first.success
    with doubting():
        resumed = nlpqlp(valley, VALLEY_START, checkpoint=tmp_path / "run", **change)
        assert_no_claim(nlpqlp(valley, first.x, warm_start=first))
    assert resumed.nreused
    assert_no_claim(resumed)


@pytest.mark.parametrize("entry", TAKE_FIXED_POINTS)
def test_nor_does_one_with_all_variables_fixed(entry, monkeypatch):
    run = partial(ENTRY_POINTS[entry], misfits, [1, 0], bounds=[(1, 1), (0, 0)], constraints=[DISC])
    assert run().success
    # Each module that has imported the function holds it under its own name.
    for name, module in list(sys.modules.items()):
        if name.startswith("scipy_nlpqlp.") and hasattr(module, certify_fixed_point.__name__):
            monkeypatch.setattr(module, certify_fixed_point.__name__, lambda *arguments: None)
    assert_no_claim(run())


def flat_minimum(ftol, offset=0.0):
    call = {"jac": lambda x: 4 * (x - 1) ** 3, "method": "SLSQP", "options": {"ftol": ftol}}
    with replace_slsqp():
        return minimize(lambda x: offset + np.sum((x - 1) ** 4), [3.0, -0.5], **call)


@pytest.mark.parametrize("offset", [0.0, 1e3])
def test_in_the_place_of_slsqp_the_callers_ftol_is_the_measure(offset):
    """That tolerance is absolute. A flat minimum makes each further digit cost iterations."""
    results = {ftol: flat_minimum(ftol, offset) for ftol in (1e-2, 1e-6, 1e-10)}
    for ftol, result in results.items():
        assert result.success
        assert result.fun - offset <= 10 * min(ftol, result.accuracy)
    assert results[1e-2].nit < results[1e-10].nit


@pytest.mark.xfail(strict=True, reason="The certificate for the looser ftol takes 300 points.")
def test_a_looser_ftol_costs_no_more():
    assert flat_minimum(1e-2).nfev <= flat_minimum(1e-10).nfev


def test_the_accuracy_is_that_of_the_callers_ftol():
    """The run's own tolerance would be relative, and allow a million times as much here."""
    with replace_slsqp():
        result = minimize(lambda x: 1e6 + bowl(x), [3.0, 1.0], method="SLSQP", tol=1e-4)
    assert result.success
    assert result.fun - 1e6 - 1 <= 1e-4
    assert result.accuracy <= 1e-2
