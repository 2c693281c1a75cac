"""The largest term and the sum of magnitudes: objectives that are linear between their kinks.

B is the loop's own quasi-Newton matrix, learnt from the Lagrangian with the subproblem's weights.
The KKT measure gains  h(r) - w'r,  which is  sum |u_j g_j|  over the auxiliary constraints.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import TINY, Matrix, Vector
from .._qp import Program, Solution
from .._sqp.direction import Director
from .._sqp.hessian import Hessian
from .._sqp.line import Line
from .._sqp.requests import Point, Problem, Rows
from .._sqp.secant import Learner
from .._sqp.subproblem import Step, Subproblem
from .arc import Arc, promise
from .folding import Folded, FoldedNoise, folded
from .kinks import KinkSolver
from .largest import LargestSolver
from .magnitudes import MagnitudesSolver
from .norms import Largest, Magnitudes, Norm
from .state import FoldedState

# If the terms bend by less than this share of what B expects, all of B shrinks to match, but by no
# more than the second share in one step, and not once d'B d is the third of the KKT measure.
STRAIGHT = 0.1
DEEPEST_SHRINK = 1e-2
NEGLIGIBLE = 1e-3
# If a step is cut to the first share and the Lagrangian's curvature explains less than the second
# share of that, all of B grows to match, by this factor at most.
OVERSHOT = 0.2
EXPLAINED = 0.1
MOST_GROWTH = 10.0


class PiecewiseSubproblem(Subproblem):
    """Leaves the weights of each solution with the point."""

    _point: Folded

    def __init__(self, problem: Problem, rows: Rows, norm: Norm, solver: KinkSolver) -> None:
        super().__init__(problem, rows)
        self._norm, self._solver = norm, solver

    def pose(self, point: Point, factor: Matrix, size: Vector, row_scale: Vector) -> Program:
        self._point = folded(point)
        return super().pose(point, factor, size, row_scale)

    def _minimise(self, program: Program, guess: Sequence[int] = ()) -> Solution:
        point = self._point
        # The slacks of a relaxed program are further variables, on which no term depends.
        slacks = program.size.size - point.x.size
        slopes = np.pad(point.slopes, ((0, 0), (0, slacks))) if slacks else point.slopes
        solution, weights = self._solver.solve(program, point.terms, slopes, guess)
        if not solution.error:
            point.weigh(weights)
        return solution

    def _describe(self, solution: Solution, program: Program, point: Point) -> Step:
        step, point = super()._describe(solution, program, point), folded(point)
        value = float(point.values[0])
        step.kkt += abs(value - float(point.weights.dot(point.terms)))
        # As h is convex, this secant bounds the slope from above.
        step.rates[0] = self._norm.value(point.terms + point.slopes.dot(step.direction)) - value
        return step


class PiecewiseLearner(Learner):
    """Where the kinks decide the step, B mostly limits its length, and is sized for that job."""

    def learn(self, line: Line, alpha: float, new: Point, errors: Vector | None) -> None:
        old, new, step = folded(line.point), folded(new), line.step
        new.weigh(old.weights)
        whitened = line.whitened(alpha) if isinstance(line, Arc) else step.whitened
        if self._settings.sizing and self._anchor is None and step.penalties is None:
            root = math.sqrt(_resizing(line, alpha, new))
            self._hessian.factor /= root
            whitened = whitened * root
        line = replace(line, point=_lagrangian(old), step=replace(step, whitened=whitened))
        super().learn(line, alpha, _lagrangian(new), errors)


def _resizing(line: Line, alpha: float, new: Folded) -> float:
    """The factor on B."""
    old, step = folded(line.point), line.step
    move, expected = new.x - old.x, alpha**2 * step.curvature + TINY
    of_terms = old.weights * (new.slopes.dot(move) - old.slopes.dot(move))
    of_constraints = -step.multipliers * (new.jacobian - old.jacobian)[1:].dot(move)
    bends = np.concatenate((of_terms, of_constraints))
    if alpha >= line.first and step.curvature >= NEGLIGIBLE * step.kkt:
        # Their sum may be small by cancellation.
        return min(max(float(np.abs(bends).sum()) / (STRAIGHT * expected), DEEPEST_SHRINK), 1.0)
    is_cut = alpha < OVERSHOT * line.first and promise(line, alpha) > line.slack
    if is_cut and alpha * bends.sum() < EXPLAINED * expected:
        # A term with little weight is in the way, and the update would not hear of it.
        return min(line.first / alpha, MOST_GROWTH)
    return 1.0


def _lagrangian(point: Folded) -> Point:
    """The point with the smooth w'r for its objective."""
    return replace(point, values=np.append(point.weights.dot(point.terms), point.values[1:]))


class PiecewiseState(FoldedState):
    solver_type: type[KinkSolver]

    def _assemble(self) -> None:
        problem, rows, settings = self.problem, self.sampler.rows, self.settings
        self.noise = FoldedNoise(problem, rows, settings.noise)
        self.director = Director(PiecewiseSubproblem(problem, rows, self.norm, self.solver_type()))
        self.hessian = Hessian(settings.sizing)
        self.learner = PiecewiseLearner(self.hessian, settings)


class LargestState(PiecewiseState):
    norm, solver_type = Largest(), LargestSolver


class MagnitudesState(PiecewiseState):
    norm, solver_type = Magnitudes(), MagnitudesSolver
