"""Huge bounds and limits stand for none, and no answer of PIQP's is taken on trust."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, rosen
from scipy.sparse import csc_matrix, csr_array

from scipy_nlpqlp import IFail, Solver, fit, fsqp, nlpqlp
from scipy_nlpqlp._qp import QPError
from scipy_nlpqlp._qp.sparse import piqp_call
from scipy_nlpqlp._qp.sparse.piqp_call import ConvexProgram, PrimalDual, solve_by_piqp

LARGEST = np.finfo(float).max
HUGE = [1e8, 1e15, 1e20, 1e30, 1e100, LARGEST]
pytestmark = pytest.mark.filterwarnings("error")


def diet(seed):
    """Prices, and what each food gives of each nutrient."""
    random = np.random.default_rng(seed)
    contents = np.where(random.random((25, 35)) < 0.2, random.uniform(0.2, 2, (25, 35)), 0.0)
    return random.uniform(1, 3, 35), contents + 0.5 * np.eye(25, 35)


@pytest.mark.parametrize("huge", HUGE)
@pytest.mark.parametrize("place", ["bounds", "limits", "function"])
@pytest.mark.parametrize("sparse", [True, False])
def test_a_linear_program_has_the_answer_of_linprog(huge, place, sparse, capfd):
    prices, contents = diet(seed=len(place))
    rows = csr_array(contents)
    constraints = [LinearConstraint(rows, 2, huge if place == "limits" else np.inf)]
    if place == "function":
        cap = {"type": "ineq", "fun": lambda x: huge - rows @ x, "jac": lambda x: -rows}
        constraints.append(cap)
    result = nlpqlp(
        lambda x: prices @ x,
        np.full(35, 3.0),
        jac=lambda x: prices,
        bounds=Bounds(0, huge if place == "bounds" else np.inf),
        constraints=constraints,
        sparse=sparse,
        maxiter=40,
    )
    assert result.success
    assert result.fun == pytest.approx(linprog(prices, -contents, np.full(25, -2)).fun, rel=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("sparse", [True, False])
def test_the_largest_limit_does_not_spoil_a_relaxed_step(sparse):
    """At the start the ring's gradient is nearly 0, so its linearisation cannot be met."""
    ring = NonlinearConstraint(lambda x: x @ x, 4, LARGEST, jac=lambda x: 2 * x)
    call = {"constraints": ring, "bounds": [(0, 3)] * 2, "sparse": sparse}
    result = nlpqlp(lambda x: x[0] + 2 * x[1], [0.1, 0.05], jac=lambda x: np.array([1, 2]), **call)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-6)


@pytest.mark.parametrize("entry", [nlpqlp, fsqp, lambda f, x0, **k: fit(lambda x: x - 1, x0, **k)])
def test_the_largest_bounds_change_nothing(entry):
    bounded = entry(rosen, [-1.2, 1.0], bounds=Bounds(-LARGEST, LARGEST))
    np.testing.assert_array_equal(bounded.x, entry(rosen, [-1.2, 1.0]).x)


def test_the_largest_bounds_are_silent_beside_a_huge_start():
    bounds = Bounds(-LARGEST, LARGEST)
    assert nlpqlp(lambda x: (x[0] / 1e60 - 2) ** 2, [1e60], bounds=bounds).success
    assert Solver([1.0], bounds=bounds).ask() is not None


def test_a_bound_out_of_reach_leaves_a_problem_unbounded():
    result = nlpqlp(lambda x: -x[0], [1.0], bounds=[(0, LARGEST)])
    assert result.ifail is IFail.UNBOUNDED
    assert result.nfev == nlpqlp(lambda x: -x[0], [1.0], bounds=[(0, None)]).nfev


def test_a_huge_bound_holds_for_a_variable_of_its_size():
    result = nlpqlp(lambda x: -x[0] / 1e100, [1e100], bounds=[(0, 3e100)])
    assert result.success
    assert result.x[0] == 3e100


def nearest_to(wish, floor, upper):
    """The point nearest to ``wish`` whose entries add up to ``floor`` at least."""
    matrices = csc_matrix(np.eye(2)), csc_matrix((0, 2)), csc_matrix(np.ones((1, 2)))
    hessian, equalities, inequalities = matrices
    box = np.full(2, -1e20), np.full(2, upper)
    cost, floors = -np.array(wish, float), np.array([floor], float)
    return ConvexProgram(hessian, cost, equalities, np.zeros(0), inequalities, floors, *box)


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        (nearest_to([0, 0], 2, 1e20), [1, 1]),
        (nearest_to([3e5, 1], -1e20, 1e5), [1e5, 1]),
        (nearest_to([-3e5, -3e5], -2e5, 1e20), [-1e5, -1e5]),
    ],
)
def test_a_far_limit_counts_once_the_answer_reaches_it(program, expected):
    found, error = solve_by_piqp(program, 0.0)
    assert error is QPError.NONE
    np.testing.assert_allclose(found.x, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("x", "multiplier"),
    [([0.5, 0.5], 0.5), ([2, 0], 1), ([2, 2], 2), ([3, 3], -1)],
    ids=["infeasible", "not stationary", "not complementary", "wrong sign"],
)
def test_a_wrong_answer_of_piqp_is_refused(x, multiplier, monkeypatch):
    none = np.zeros(2)
    wrong = PrimalDual(np.array(x, float), np.zeros(0), np.array([multiplier], float), none, none)
    monkeypatch.setattr(piqp_call, "_solve_within", lambda *arguments: (wrong, False))
    program = nearest_to([4, 4], 6, 1e20) if multiplier < 0 else nearest_to([0, 0], 2, 1e20)
    assert solve_by_piqp(program, 0.0)[1] is not QPError.NONE
