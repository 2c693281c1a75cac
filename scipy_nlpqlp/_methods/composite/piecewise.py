"""The parts for objectives that are linear between their kinks: the largest term, and the 1-norm.

B is the usual quasi-Newton matrix, learnt from the Lagrangian with the subproblem's weights. The
trust region is a box, which the subproblem takes as further bounds.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..._base.arrays import TINY, Matrix, Vector
from ..._base.feasibility import violations
from ..._derivatives.points import Point
from ..._qp import Program, Solution, solve_qp
from ..._sqp.hessian.quasi_newton import QuasiNewton
from ..._sqp.iterate import Iterate
from ..._sqp.line import Move
from ..._sqp.objective_scale import ObjectiveScale
from ..._sqp.problem import ScaledProblem
from ..._sqp.step import Step
from .trust_region import TrustRegion

# If the terms curve by less than this share of what B expects, all of B shrinks to match.
STRAIGHT_SHARE = 0.1
# In one step it shrinks to no less than this share.
DEEPEST_MATRIX_SHRINK = 1e-2
# It stops shrinking once d'B d is below this share of the KKT measure.
NEGLIGIBLE_CURVATURE = 1e-3


class KinkSolver(Protocol):
    def __call__(
        self, program: Program, terms: Vector, slopes: Matrix, guess: Sequence[int]
    ) -> Solution:
        """The solution and its weights, with  h(terms + slopes d)  in place of  gradient'd."""


class BoxedSolver:
    """The subproblem solver that keeps a `KinkSolver` within the trust region."""

    def __init__(self, solver: KinkSolver, region: TrustRegion) -> None:
        self._solver, self._region = solver, region

    def __call__(self, program: Program, point: Point, guess: Sequence[int]) -> Solution:
        # The slacks of an elastic program are further variables, on which no term depends.
        slacks, slopes = program.x_scale.size - point.x.size, point.term_jacobian
        if slacks:
            slopes = np.pad(slopes, ((0, 0), (0, slacks)))
        boxed = self._box(program, guess)
        solution = self._solver(boxed, point.terms, slopes, guess)
        return solution if solution.error else _without_box(solution, boxed, program)

    def _box(self, program: Program, guess: Sequence[int]) -> Program:
        """The program within the region, which is widened by the step onto the constraints."""
        region, count = self._region, program.x_scale.size
        reach, to_feasible = np.full(count, np.inf), np.zeros(count)
        reach[: region.lengths.size] = region.radius * region.lengths
        if violations(program.values, program.n_eq).any():
            shortest = solve_qp(replace(program, gradient=np.zeros(count)), guess)
            to_feasible = np.nan_to_num(shortest.step)
        reach += np.abs(to_feasible)
        lower, upper = np.maximum(program.lower, -reach), np.minimum(program.upper, reach)
        return replace(program, lower=lower, upper=upper)


def _without_box(solution: Solution, boxed: Program, program: Program) -> Solution:
    """The sides of the box are no bounds of the problem, and so have no multipliers."""
    is_side = np.concatenate((boxed.lower > program.lower, boxed.upper < program.upper))
    sides = program.values.size + np.flatnonzero(is_side)
    multipliers = solution.multipliers.copy()
    multipliers[sides] = 0.0
    return replace(
        solution,
        multipliers=multipliers,
        active=np.setdiff1d(solution.active, sides).astype(int).tolist(),
        is_held_back=bool(solution.multipliers[sides].any()),
    )


class PiecewiseQuasiNewton:
    """The quasi-Newton model with a trust region, and with a faster way to shrink.

    Where the kinks decide the step, B only holds it back, and BFGS is slow to see that.
    """

    def __init__(
        self, problem: ScaledProblem, objective: ObjectiveScale, region: TrustRegion
    ) -> None:
        self._quasi_newton, self._region = QuasiNewton(problem, objective), region

    @property
    def factor(self) -> Matrix:
        return self._quasi_newton.factor

    def matrix(self) -> Matrix:
        return self._quasi_newton.matrix()

    def holds_back(self, step: Step) -> bool:
        """Whether the trust region has shortened the step."""
        return step.is_held_back

    def start(self, roots: Vector, given: Matrix | None) -> None:
        self._quasi_newton.start(roots, given)
        self._region.start()

    def reset(self, roots: Vector) -> None:
        self._quasi_newton.reset(roots)
        self._region.open()

    def evaluate(self, iterate: Iterate, multipliers: Vector) -> None:
        self._region.centre_on(iterate)

    def update(self, move: Move, new: Iterate) -> None:
        self._region.update(move, move.line.step.is_held_back)
        self._quasi_newton.update(move, new, _shrinkage(move))

    def skip_update(self) -> None:
        self._quasi_newton.skip_update()


def _shrinkage(move: Move) -> float:
    """The factor on B. It goes by the curvature of each row, since their sum may cancel."""
    line, step, alpha = move.line, move.line.step, move.trial.alpha
    if alpha < line.first or step.curvature < NEGLIGIBLE_CURVATURE * step.kkt:
        return 1.0
    assert step.weights is not None
    old, new = line.iterate.point, move.point
    p = new.x - old.x
    found = np.abs(step.weights).dot(np.abs(new.term_jacobian.dot(p) - old.term_jacobian.dot(p)))
    found += np.abs(step.multipliers).dot(np.abs((new.jacobian - old.jacobian)[1:].dot(p)))
    share = float(found) / (alpha**2 * step.curvature + TINY)
    return min(max(share / STRAIGHT_SHARE, DEEPEST_MATRIX_SHRINK), 1.0)
