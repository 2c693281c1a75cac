"""What kind of point a result holds, apart from why its run stopped."""

import numpy as np
import pytest
from problems import PUBLISHED, Problem
from recording import Recorded, ineq

from scipy_nlpqlp import Solver, fit, fsqp, minimax, nlpqlp, solve_system
from scipy_nlpqlp._safeguards.review import Review


def pair(x):
    return np.array([x[0] - 1, x[1] ** 2 - 4, x[0] + x[1]])


def test_every_entry_point_has_a_verdict():
    solver = Solver([3.0])
    while not solver.done:
        solver.tell((solver.ask().x[0] - 1) ** 2 + 1)
    results = [method(lambda x: pair(x) @ pair(x), [3, 3]) for method in (nlpqlp, fsqp)]
    results += fit(pair, [3, 3]), minimax(pair, [3, 3], absolute=True), solver.result
    results.append(solve_system(lambda x: pair(x)[:2], [3, 3]))
    assert [(result.verdict, result.success) for result in results] == [("optimal", True)] * 6


def test_a_limit_leaves_a_feasible_or_an_infeasible_point():
    assert PUBLISHED["hs43"].solve(maxiter=1).verdict == "feasible"
    assert PUBLISHED["hs71"].solve(maxiter=1).verdict == "infeasible"
    assert PUBLISHED["hs71"].solve(maxfev=1).verdict == "infeasible"
    assert PUBLISHED["hs43"].solve(maxfev=1).verdict == "feasible"


@pytest.mark.parametrize("method", [nlpqlp, fsqp])
def test_problems_without_a_solution(method):
    assert method(np.sum, [1.0]).verdict == "feasible"
    assert method(np.sum, [1.0], constraints=ineq(lambda x: -1 - x @ x)).verdict == "infeasible"
    assert method(lambda x: np.nan, [1.0]).verdict == "infeasible"


def test_noise_makes_a_point_acceptable():
    rng = np.random.default_rng(0)
    result = nlpqlp(lambda x: (1 + (x[0] - 2) ** 2) * (1 + 1e-5 * rng.normal()), [0.5])
    assert (result.success, result.verdict) == (True, "acceptable")
    assert "noise of about" in result.message and "fun is within about" in result.message


def test_a_tolerance_below_rounding_makes_a_point_acceptable():
    result = PUBLISHED["hs100"].solve(tol=1e-30)
    assert (result.success, result.verdict) == (True, "acceptable")
    assert "as closely as rounding allows" in result.message


def test_no_success_is_claimed_where_rounding_would_have_to_excuse_everything():
    def likelihood(p):
        return 100 * (np.log(p[1]) + (p[0] - 1) ** 2 / p[1]) + (p[2] - 0.3) ** 2

    fun = Recorded(likelihood)
    result = nlpqlp(fun, [1.0, 1e-20, 0.5], bounds=[(None, None), (1e-32, 1), (0, 1)])
    assert not result.success or result.fun <= min(map(likelihood, fun.points)) + 1e-2


def waves(seed):
    """Many local minima in a disc with a wavy edge, from a start near its middle."""
    rng = np.random.default_rng(seed)
    pulls = 4 * rng.normal(size=(4, 2))
    return Problem(
        lambda x: np.sin(pulls @ x).sum(),
        rng.uniform(-0.5, 0.5, 2),
        ineq=lambda x: [1 - x @ x, np.cos(5 * x[0]) + 0.9 - x[1]],
    )


def ends_above_its_start(problem, result):
    return result.success and result.fun > problem.fun(np.array(problem.start)) + 1e-5


def test_no_success_at_a_point_that_is_worse_than_a_feasible_one_seen(monkeypatch):
    problems = [p for p in map(waves, range(80, 250)) if not p.violation(p.start)]
    with monkeypatch.context() as patch:
        patch.setattr(Review, "_better_point_seen", lambda *arguments: None)
        careless = [p for p in problems if ends_above_its_start(p, p.solve())]
    assert careless
    for problem in careless:
        result = problem.solve()
        assert result.success
        assert not ends_above_its_start(problem, result)
