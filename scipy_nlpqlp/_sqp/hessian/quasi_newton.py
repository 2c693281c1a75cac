"""The dense quasi-Newton model: which steps and gradient changes the BFGS matrix learns from.

    q = grad L(x + p, u) - grad L(x, u)

gives the mean curvature p'q along the step. The next step needs the curvature at its end, which
the cubic through both values and both slopes of L puts at

    4 p'q - 6 (L(x + p) - L(x) - grad L(x)'p)

(Biggs, "Minimization algorithms making use of non-quadratic properties of the objective
function"). That saves many iterations on the way down a quartic or exponential wall.

The scaled restarts B = gamma I with gamma = p'q / p'p are (13) of Schittkowski, "A robust
implementation of a sequential quadratic programming algorithm with successive error restoration".
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dscal
from scipy.linalg.lapack import dgesv

from ..._base.arrays import Matrix, Vector, inner
from ..._base.codes import IFail, IterationFailed
from ..._base.requests import lagrangian_weights
from ..._base.tall import SparseRows, times
from ..._derivatives.points import Point
from ..iterate import MANY_ROWS, Iterate
from ..line import Move
from ..objective_scale import ObjectiveScale
from ..problem import ScaledProblem
from .bfgs import FactoredBFGS

# The cubic may change the curvature by these factors at most.
LOWEST_FACTOR = 0.1
HIGHEST_FACTOR = 3.0
# The cubic is used only for a step of this scaled length, whose mean curvature is this many errors
# of the merit function. On a shorter one it would mostly fit the errors.
CUBIC_STEP = 1e-4
CUBIC_ERRORS = 100.0
# In a relaxed step, B acts as the damping of a Gauss-Newton method on the violations. If such a
# step had to be cut below this share, B is divided by the step length, to damp the next one more.
OVERSHOT_SHARE = 0.2
# That divisor is no less than this.
LEAST_DIVISOR = 0.1
# Sizing may have shrunk B too far, and finding that out would cost a cut step in each direction.
# So if a step is cut below CUT_STEP_SHARE while B has had fewer than UNEXPLORED_SHARE * n updates,
# all of B grows to the curvature of that step, by REGROWTH_FACTOR at most.
UNEXPLORED_SHARE = 0.5
CUT_STEP_SHARE = 0.5
REGROWTH_FACTOR = 2.0


class _Postponed(NamedTuple):
    """Steps that were too short to show a curvature above the noise: their start, and their sum."""

    start: Point
    whitened: Vector


class QuasiNewton:
    """Updates B after each step. Under noise it waits until the steps show a curvature."""

    def __init__(self, problem: ScaledProblem, objective: ObjectiveScale) -> None:
        self._problem, self._settings, self._objective = problem, problem.settings, objective
        self._sizing = self._settings.sizing
        self._bfgs = FactoredBFGS(self._sizing)
        self._postponed: _Postponed | None = None
        self._steps = 0

    @property
    def factor(self) -> Matrix:
        return self._bfgs.factor

    @property
    def age(self) -> int:
        """The number of updates since B was last diagonal."""
        return self._bfgs.age

    def matrix(self) -> Matrix:
        return self._bfgs.matrix()

    def start(self, roots: Vector, given: Matrix | None) -> None:
        self.reset(roots)
        if given is not None:
            self._bfgs.adopt(given)

    def reset(self, roots: Vector) -> None:
        self._bfgs.reset(roots)
        self._postponed = None

    def evaluate(self, iterate: Iterate, multipliers: Vector) -> None:
        """B depends on the steps so far, and not on the iterate."""

    def skip_update(self) -> None:
        self._postponed = None

    def update(self, move: Move, new: Iterate, shrink: float = 1.0) -> None:
        """All of B is first multiplied by ``shrink``, if this is an update that may size it."""
        step, whitened = move.line.step, self._whitened(move)
        if shrink != 1.0 and self._sizing and self._postponed is None and not step.is_relaxed:
            self._bfgs.multiply(math.sqrt(shrink))
            whitened = whitened * math.sqrt(shrink)
        start = move.line.iterate.point
        if self._postponed is not None:
            start, whitened = self._postponed.start, self._postponed.whitened + whitened
            self._postponed = None
        self._learn(move, start, new, whitened)
        if self._settings.hess_scaling not in ("auto", "none"):
            self._restart_if_due(move, new)

    def _whitened(self, move: Move) -> Vector:
        """The s for which  factor s  is the move."""
        line, alpha = move.line, move.trial.alpha
        if line.arc is None:
            return line.step.whitened if alpha == 1.0 else alpha * line.step.whitened
        *_, chord, is_singular = dgesv(self.factor, (move.point.x - line.arc.x) / alpha)
        if is_singular:
            raise IterationFailed(IFail.HESSIAN_UNDERFLOW)
        whitened: Vector = alpha * chord
        return whitened

    def _learn(self, move: Move, start: Point, new: Iterate, whitened: Vector) -> None:
        line, step, alpha = move.line, move.line.step, move.trial.alpha
        old, end = start, new.point
        if step.weights is not None:
            old, end = old.weighted(step.weights), end.weighted(step.weights)
        p, q = end.x - old.x, gradient_change(old, end, step.multipliers)
        mean = inner(q, p)
        if self._problem.noise.is_significant:
            errors = self._problem.gradient_errors(new, step.multipliers)
            if max(abs(mean), whitened.dot(whitened)) < math.sqrt((errors**2).dot(p**2)):
                self._postponed = _Postponed(start, whitened)
                return
        if not self._sizing:
            return self._bfgs.update(whitened, q)
        is_telling = alpha * step.length > CUBIC_STEP and mean > CUBIC_ERRORS * line.error
        if is_telling and step.penalties is None:
            q = dscal(_end_over_mean(old, end, step.multipliers, p, mean), q)
        if alpha < CUT_STEP_SHARE and self.age < UNEXPLORED_SHARE * p.size:
            whitened = self._grow(whitened, min(mean / whitened.dot(whitened), REGROWTH_FACTOR))
        self._bfgs.update(whitened, q, new.row_scale.item(0))
        if step.penalties is not None and alpha < OVERSHOT_SHARE:
            self._bfgs.divide(math.sqrt(max(alpha, LEAST_DIVISOR)))

    def _grow(self, whitened: Vector, growth: float) -> Vector:
        """Multiply B by ``growth`` if that is above 1, and give the same step in the new factor."""
        if not growth > 1:
            return whitened
        self._bfgs.multiply(math.sqrt(growth))
        return whitened * math.sqrt(growth)

    def _restart_if_due(self, move: Move, new: Iterate) -> None:
        """Make the scaled restart that the option ``hess_scaling`` asks for."""
        self._steps += 1
        settings, step = self._settings, move.line.step
        x_scale, unit = new.x_scale, self._objective.first_unit
        if not settings.scale:
            x_scale, unit = np.ones(x_scale.size), 1.0
        old, end = (point.weighted(step.weights) for point in (move.line.iterate.point, new.point))
        p = end.x - old.x
        curvature = inner(gradient_change(old, end, step.multipliers), p)
        gamma = float(curvature / np.sum((p / x_scale) ** 2))
        if isinstance(settings.hess_scaling, int):
            is_due = self._steps % settings.hess_scaling == 0
        elif settings.hess_scaling == "adaptive":
            is_due = gamma <= math.sqrt(settings.tol) * unit
        else:
            is_due = self._steps == 1
        if is_due and 0 < gamma < math.inf:
            self._bfgs.reset(x_scale / math.sqrt(gamma))
            self._postponed = None


def gradient_change(old: Point, new: Point, multipliers: Vector) -> Vector:
    """q. The gradients are subtracted row by row, so that those of linear rows cancel exactly."""
    if isinstance(new.jacobian, SparseRows):
        return lagrangian_weights(multipliers) @ (new.jacobian - old.jacobian)
    if not multipliers.size:
        return new.jacobian[0] - old.jacobian[0]  # type: ignore[no-any-return]
    if multipliers.size > MANY_ROWS:
        binding = np.flatnonzero(multipliers != 0)
        rows, multipliers = np.append(0, binding + 1), multipliers[binding]
        change = new.jacobian[rows] - old.jacobian[rows]
    else:
        change = new.jacobian - old.jacobian
    return change[0] - multipliers.dot(change[1:])  # type: ignore[no-any-return]


def _end_over_mean(old: Point, new: Point, multipliers: Vector, p: Vector, mean: float) -> float:
    """The curvature at the end of the step, by the cubic, over the ``mean`` curvature."""
    remainders = new.values - old.values - times(old.jacobian, p)
    remainder = remainders.item(0)
    if multipliers.size:
        remainder -= inner(multipliers, remainders[1:])
    return min(max(4.0 - 6.0 * remainder / mean, LOWEST_FACTOR), HIGHEST_FACTOR)
