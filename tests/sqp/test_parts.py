"""The loop works with whatever parts it is handed, and with no safeguard at all."""

import numpy as np
import pytest
from assembled import MOMENTS, solve_with, without
from problems import PUBLISHED, Problem, assert_solved, derivative
from scipy.linalg import cholesky

from scipy_nlpqlp import IFail
from scipy_nlpqlp._methods import smooth as assembly
from scipy_nlpqlp._qp import Solution
from scipy_nlpqlp._sqp.line_search import LineSearch
from scipy_nlpqlp._sqp.relaxation import ConstraintRelaxation
from scipy_nlpqlp._sqp.safeguard import Change, Safeguards
from scipy_nlpqlp._sqp.subproblem import Subproblem


def textbook(start, parts):
    parts.safeguards = Safeguards()
    parts.search = LineSearch(start.problem, parts.merit, start.history)


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_textbook_method_solves_the_published_problems(name):
    assert_solved(PUBLISHED[name], solve_with(textbook, PUBLISHED[name], exact=True))


def test_any_one_safeguard_can_be_left_out():
    kinds = set()

    def collect(start, parts):
        kinds.update(type(one) for moment in MOMENTS for one in getattr(parts.safeguards, moment))

    problem = PUBLISHED["hs71"]
    solve_with(collect, problem)
    assert len(kinds) > 5
    for kind in kinds:
        assert_solved(problem, solve_with(without(kind), problem))


def test_a_new_safeguard_needs_no_change_to_the_loop():
    class GoodEnough:
        def is_triggered(self, situation):
            return situation.iterate.objective < 1.0

        def respond(self, situation):
            return Change(stop=IFail.CALLBACK)

    def modify(start, parts):
        parts.safeguards.before_proposal.append(GoodEnough())

    assert solve_with(modify, PUBLISHED["hs1"]).ifail is IFail.CALLBACK
    assert solve_with(modify, PUBLISHED["hs71"]).success


class ConstantHessian:
    def __init__(self, matrix):
        self._matrix, self.factor = matrix, np.linalg.inv(cholesky(matrix))

    def matrix(self):
        return self._matrix

    def _ignore(self, *arguments):
        """The matrix never changes."""

    start = reset = evaluate = update = skip_update = _ignore


def test_the_true_hessian_solves_a_quadratic_program_in_one_step(monkeypatch):
    """The judge takes its hints from the loop's model, so that is replaced before both are made."""
    model = ConstantHessian(2.0 * np.array([[2, 1, 1], [1, 2, 0], [1, 0, 1]]))
    monkeypatch.setattr(assembly, "choose_hessian", lambda *arguments: model)
    result = PUBLISHED["hs35"].solve(exact=True)
    assert_solved(PUBLISHED["hs35"], result, tol=1e-12)
    assert result.nit == 1


def test_a_subproblem_solver_for_equalities_alone():
    calls = []

    def by_kkt_system(program, point, guess):
        calls.append(point.x)
        (m, n), rows = program.rows.shape, program.rows @ program.factor
        system = np.block([[np.eye(n), -rows.T], [rows, np.zeros((m, m))]])
        both = np.linalg.solve(system, -np.r_[program.gradient @ program.factor, program.values])
        multipliers = np.r_[both[n:], np.zeros(2 * n)]
        return Solution(program.factor @ both[:n], both[:n], multipliers, list(range(m)))

    def modify(start, parts):
        parts.direction = ConstraintRelaxation(Subproblem(start.problem, by_kkt_system))

    problem = Problem(lambda x: x[0] + x[1], [0.3, -1.5], -2.0, eq=lambda x: x @ x - 2)
    result = solve_with(modify, problem, exact=True)
    assert_solved(problem, result)
    assert len(calls) == result.nqp
    gradient = result.multipliers * derivative(problem.eq)(result.x)
    assert gradient == pytest.approx([1, 1], abs=1e-3)
