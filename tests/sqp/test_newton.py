"""Runs with given Hessians: right ones, wrong ones, and any mix of given and missing."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from certifying import unchecked
from problems import PUBLISHED, Problem, assert_kkt, assert_solved
from scipy.optimize import SR1, Bounds, LinearConstraint, NonlinearConstraint, minimize
from second_order import call_of, hessian, solve, weighted_hessian

from scipy_nlpqlp import IFail, nlpqlp
from scipy_nlpqlp._safeguards.misleading_hessians import QuasiNewtonRetry
from scipy_nlpqlp._sqp import subproblem
from scipy_nlpqlp._sqp.hessian import agreement

SOME = dict(list(PUBLISHED.items())[::3])
MIXES = {
    "all": (hessian, weighted_hessian),
    "only the objective's": (hessian, lambda rows: None),
    "only the constraints'": (lambda fun: None, weighted_hessian),
    "strategies": (hessian, lambda rows: SR1()),
    "differences": (lambda fun: "2-point", lambda rows: "3-point"),
    "given and differences": (hessian, lambda rows: "2-point"),
}
SPOILT = {
    "too large": lambda matrix: 1e6 * matrix,
    "too small": lambda matrix: 0.05 * matrix,
    "negated": lambda matrix: -matrix,
    "zero": lambda matrix: 0 * matrix,
    "diagonal": lambda matrix: np.diag(matrix.diagonal()),
    "undefined": lambda matrix: np.nan * matrix,
}
# Powell's example of the Maratos effect: the full step raises both f and the violation.
CIRCLE = Problem(lambda x: 2 * (x @ x - 1) - x[0], [0.8, 0.6], -1, eq=lambda x: [x @ x - 1])


def spoilt(spoil):
    return lambda fun: lambda x: spoil(hessian(fun)(x))


def iterations(results):
    return np.exp(np.mean([np.log(max(result.nit, 1)) for result in results]))


@cache
def without_hessians():
    return iterations(problem.solve(exact=True) for problem in SOME.values())


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_problems(name):
    assert_solved(PUBLISHED[name], solve(PUBLISHED[name]))


@pytest.mark.parametrize(
    ("mix", "share"),
    [
        (mix, 0.8 if mix in ("all", "differences", "given and differences") else 1.1)
        for mix in MIXES
    ],
)
def test_any_mix_solves_them_and_whole_hessians_save_iterations(mix, share):
    results = [solve(problem, *MIXES[mix]) for problem in SOME.values()]
    for problem, result in zip(SOME.values(), results):
        assert_solved(problem, result)
    assert iterations(results) < share * without_hessians()


@pytest.mark.parametrize("kind", SPOILT)
def test_a_wrong_hessian_costs_only_iterations(kind):
    for problem in SOME.values():
        result = solve(problem, spoilt(SPOILT[kind]))
        assert result.success
        assert_kkt(problem, result)


def test_a_wrong_hessian_is_soon_dropped(monkeypatch):
    bowl = Problem(lambda x: np.cosh(x - 1).sum() + x[0] * x[1], [3, -2, 2])
    tenfold = spoilt(lambda matrix: 10 * matrix)
    result = solve(bowl, tenfold)
    assert result.success
    assert result.nhev <= 5
    monkeypatch.setattr(agreement, "SUSPECT_MISSES", np.inf)
    assert solve(bowl, tenfold).nit > 3 * result.nit


def test_a_huge_hessian_does_not_make_the_start_look_optimal():
    bowl = Problem(lambda x: (x - 1) @ (x - 1), [3, -2], 0)
    huge = spoilt(lambda matrix: 1e12 * matrix)
    assert_solved(bowl, solve(bowl, huge, scale=False))
    with unchecked():
        assert solve(bowl, huge, scale=False).fun > 1


@pytest.mark.parametrize(
    "problem",
    [
        CIRCLE,
        # The Lagrangian curves upwards only along the constraint.
        Problem(lambda x: -x[0] * x[1] + 0.1 * x[0] ** 4, [1.5, 0.2], eq=lambda x: [x.sum() - 2]),
        Problem(lambda x: -x.prod(), [0.9, 0.3, 0.5], ineq=lambda x: [1 - x @ x], lower=0),
    ],
)
def test_the_rate_is_quadratic(problem):
    result = solve(problem, tol=1e-14)
    assert_kkt(problem, result)
    errors = [np.abs(entry["x"] - result.x).max() for entry in result.history]
    close = [(old, new) for old, new in pairwise(errors) if 1e-7 < old < 0.1]
    assert close
    assert all(new < 10 * old**2 for old, new in close)


@pytest.mark.parametrize("seed", range(10))
def test_quadratic_programs_of_any_inertia_end_at_a_local_minimum(seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    matrix = basis * rng.choice([-1.0, 0.0, 1.0, 30.0], 6) @ basis.T
    cost, rows = rng.normal(size=6), rng.normal(size=(3, 6))
    call = {
        "fun": lambda x: x @ (0.5 * matrix @ x + cost),
        "jac": lambda x: matrix @ x + cost,
        "bounds": Bounds(-1, 1),
        "constraints": [LinearConstraint(rows[:1], 0, 0), LinearConstraint(rows[1:], -0.5)],
    }
    result = minimize(x0=np.zeros(6), hess=lambda x: matrix, method=nlpqlp, **call)
    assert result.success
    assert result.nit <= 8
    nearby = np.clip(result.x + 1e-3 * rng.normal(size=6), -1, 1)
    assert minimize(x0=nearby, method="SLSQP", tol=1e-12, **call).fun > result.fun - 1e-7


def test_a_run_that_newton_leads_to_a_local_minimum_of_the_violation_succeeds():
    """Hock and Schittkowski's problem 20, where the violation has a local minimum."""
    problem = Problem(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        [0, 0],
        ineq=lambda x: [x[0] + x[1] ** 2, x[0] ** 2 + x[1], x @ x - 1],
        lower=[-0.5, -np.inf],
        upper=[0.5, np.inf],
    )
    result = solve(problem)
    assert result.success
    assert_kkt(problem, result)


def test_so_does_one_that_crawls_along_a_valley_to_infinity(monkeypatch):
    """Biggs's sum of three exponentials."""
    t = 0.1 * np.arange(1, 14)
    data = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    problem = Problem(
        lambda x: np.sum((np.exp(-np.outer(t, x[:3])) @ (x[3:] * [1, -1, 1]) - data) ** 2),
        [1, 2, 1, 1, 1, 1],
    )
    assert solve(problem, maxiter=300).fun < 1e-2
    monkeypatch.setattr(QuasiNewtonRetry, "is_triggered", lambda self, situation: False)
    assert solve(problem, maxiter=300).fun > 0.2


@pytest.mark.parametrize("seed", range(3))
def test_an_unbounded_problem_is_not_started_again(seed):
    start = np.random.default_rng(seed).normal(size=2)
    trough = Problem(lambda x: (x[0] - x[1]) ** 2 - x.sum(), start)
    assert solve(trough).ifail is trough.solve(batch_size=8).ifail is IFail.UNBOUNDED


def test_a_relaxed_step_is_damped_where_the_hessian_does_not_hold_it(monkeypatch):
    """Nearly parallel constraints and no objective, so the Lagrangian is 0 at the start."""
    problem = Problem(
        lambda x: 0 * x[0], [5, 1e-4, 1e-4], eq=lambda x: [x @ x - 9, x @ x - 2 * x[0] - 8]
    )
    result = solve(problem)
    assert result.success
    monkeypatch.setattr(subproblem.Subproblem, "_dampings", 1)
    assert solve(problem).nfev > result.nfev


def test_the_matrix_of_the_result_is_definite_and_can_start_a_run():
    problem = Problem(lambda x: -x.prod(), [0.9, 0.3, 0.5], eq=lambda x: [x.sum() - 3], lower=0)
    result = solve(problem)
    assert np.linalg.eigvalsh(hessian(problem.fun)(result.x)).min() < -1
    assert np.linalg.eigvalsh(result.hess).min() > 0
    assert problem.solve(hess0=result.hess).success


def test_it_is_the_hessian_itself_if_that_is_definite():
    result = solve(CIRCLE)
    np.testing.assert_allclose(result.hess, np.eye(2), atol=1e-4)


def test_hess_method_chooses_by_hand():
    problem = PUBLISHED["hs71"]
    ignored, differenced = (solve(problem, hess_method=name) for name in ("bfgs", "differences"))
    assert ignored.nhev == differenced.nhev == 0 < solve(problem, hess_method="exact").nhev
    np.testing.assert_array_equal(ignored.x, problem.solve(exact=True).x)
    assert differenced.njev > differenced.nit + 1
    assert_solved(problem, problem.solve(hess_method="differences"))


def test_given_hessians_go_with_differenced_gradients():
    problem = PUBLISHED["hs71"]
    assert_solved(problem, minimize(**call_of(problem) | {"jac": None}, method=nlpqlp))


def test_automatic_derivatives_beside_ipopt():
    """A hanging chain, with every derivative from CasADi."""
    ca = pytest.importorskip("casadi")
    links, x, v = 12, ca.SX.sym("x", 22), ca.SX.sym("v", 12)
    across, height = ca.vertcat(0, x[:11], 1), ca.vertcat(0, x[11:], 0)
    energy, lengths = (
        ca.sum1(height),
        ca.diff(across) ** 2 + ca.diff(height) ** 2 - (1.6 / links) ** 2,
    )
    start = np.append(np.arange(1, links) / links, -0.1 * np.ones(11))

    def compiled(formula, *more):
        function = ca.Function("f", [x, *more], [formula])
        return lambda *arguments: function(*arguments).full().squeeze()

    chain = NonlinearConstraint(
        compiled(lengths),
        0,
        0,
        jac=compiled(ca.jacobian(lengths, x)),
        hess=compiled(ca.hessian(ca.dot(v, lengths), x)[0], v),
    )
    call = {"jac": compiled(ca.gradient(energy, x)), "constraints": chain, "method": nlpqlp}
    result = minimize(compiled(energy), start, hess=compiled(ca.hessian(energy, x)[0]), **call)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    peer = ca.nlpsol("peer", "ipopt", {"x": x, "f": energy, "g": lengths}, quiet)
    expected = peer(x0=start, lbg=0, ubg=0)
    assert result.success
    np.testing.assert_allclose(result.x, expected["x"].full().ravel(), atol=1e-6)
    np.testing.assert_allclose(result.multipliers, -expected["lam_g"].full().ravel(), rtol=1e-5)
    assert (
        result.nit < minimize(compiled(energy), start, options={"hess_method": "bfgs"}, **call).nit
    )


def hanging_chain(links):
    """Links of at most 2 / links between (0, 0) and (1, 0). All are slack at the start."""
    gaps = np.eye(links, links - 1) - np.eye(links, links - 1, k=-1)
    across, down = np.kron([1, 0], gaps), np.kron([0, 1], gaps)
    end, weights = np.eye(links)[-1], np.repeat([0.0, 1.0], links - 1)
    lengths = NonlinearConstraint(
        lambda x: (across @ x + end) ** 2 + (down @ x) ** 2,
        -np.inf,
        (2 / links) ** 2,
        jac=lambda x: 2 * ((across @ x + end) * across.T + (down @ x) * down.T).T,
        hess=lambda x, v: 2 * ((across.T * v) @ across + (down.T * v) @ down),
    )
    return {
        "fun": lambda x: weights @ x,
        "x0": np.r_[np.arange(1, links) / links, np.zeros(links - 1)],
        "jac": lambda x: weights,
        "hess": lambda x: np.zeros((x.size, x.size)),
        "constraints": lengths,
    }


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_violation_of_inequalities_without_multipliers_does_not_run_away(is_sparse):
    links = 60
    result = nlpqlp(**hanging_chain(links), sparse=is_sparse)
    assert result.success
    # The centre of a catenary of length 2 over a span of 1 lies this deep.
    assert result.fun / links == pytest.approx(-0.4556, abs=1e-3)
    assert max(record["scv"] for record in result.history) < 1e4
