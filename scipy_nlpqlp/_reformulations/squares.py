"""Least squares: the parts of its run, and when it has converged.

A fit is made for its parameters, which have only half the digits of the sum of squares. The last
Gauss-Newton steps are cheap, so the sum is taken to  tol^1.5  where the errors allow it.
"""

import math

import numpy as np

from .._arrays import TINY, Vector, largest
from .._sqp.iterate import Iterate
from .._sqp.line import Line
from .._sqp.stopping import ERRORS, GRADIENT, VANISHING, Judge
from .._sqp.subproblem import Step, Subproblem
from .folding import FoldedNoise, folded
from .gauss_newton import GaussNewton
from .norms import Squares
from .state import FoldedState
from .trust import FIRST_RADIUS, TrustLearner, TrustRegion

EXPONENT = 1.5
# Convergence has stalled when the KKT measure keeps this share of the last one, and is quadratic
# when it keeps less than the second.
STALLED = 0.1
QUADRATIC = 1e-3


class SquaresJudge(Judge):
    """``is_excused`` says that the last verdict needed the gradient's errors as an excuse."""

    region: TrustRegion
    is_excused = False
    _x: Vector | None = None
    _kkt = _kkt_before = math.inf

    def is_optimal(self, iterate: Iterate, step: Step) -> bool:
        if iterate.point.x is not self._x:
            self._x, self._kkt_before = iterate.point.x, self._kkt
        self._kkt, self.is_excused = step.kkt, False
        if not self._is_met(iterate):
            return False
        return self.vanishes(iterate, step) or self._is_stationary(iterate, step)

    def _is_stationary(self, iterate: Iterate, step: Step) -> bool:
        if iterate.row_scale[0] <= TINY:
            return True
        if not self._is_level(iterate, step):
            return False
        tolerated = self._tol * self.scale(iterate)
        if self.region.damping:
            # The gain is concave in the radius, so this bounds it within one size.
            return step.kkt <= tolerated * min(step.length, 1.0)
        if step.kkt <= tolerated * self._tol ** (EXPONENT - 1) + self._hidden(iterate, step):
            return True
        if iterate.is_noisy or step.kkt < STALLED * self._kkt_before:
            return False
        self.is_excused = step.kkt > tolerated
        return bool(step.kkt <= self.region.errors().dot(np.abs(step.direction)))

    def _is_level(self, iterate: Iterate, step: Step) -> bool:
        """The gradient test. Here the curvature is known, and may be far above that assumed."""
        allowed = self.allowed_gradient(iterate)
        if not iterate.is_noisy:
            steepest = largest(np.linalg.norm(folded(iterate.point).slopes, axis=0) * iterate.size)
            gain = self._tol * self.scale(iterate) + ERRORS * iterate.errors[0]
            allowed += GRADIENT * steepest * math.sqrt(gain)
        return not self._relative or iterate.residual(step) <= allowed

    def is_exhausted(self, iterate: Iterate, step: Step, line: Line | None) -> bool:
        """A stalled run need not reach more than the tolerance itself.

        ``line`` is the first after a restart, whose promise no shrunken radius holds down.
        """
        is_spent = line is not None and line.step.kkt <= self._tol * self.scale(iterate)
        if is_spent and self._is_level(iterate, step):
            return True
        return super().is_exhausted(iterate, step, line)

    def vanishes(self, iterate: Iterate, step: Step) -> bool:
        """Whether the residuals go to 0, and the step that removes them would hardly move x."""
        if iterate.objective <= iterate.errors[0] and not iterate.is_noisy:
            return True
        if step.kkt < VANISHING * iterate.objective:
            return False
        # A variable that tends to 0 gets no digits of its own, unless they come cheaply.
        is_quadratic = step.kkt <= QUADRATIC * self._kkt_before
        magnitude = np.abs(iterate.point.x) if is_quadratic else iterate.size
        return bool((np.abs(step.direction) <= self._tol * magnitude).all())


class SquaresState(FoldedState):
    norm = Squares()
    judge_type = SquaresJudge
    judge: SquaresJudge
    hessian: GaussNewton
    director: TrustRegion

    def _assemble(self) -> None:
        problem, rows = self.problem, self.sampler.rows
        self.noise = FoldedNoise(problem, rows, self.settings.noise)
        self.hessian = GaussNewton(problem.start.size)
        self.director = TrustRegion(Subproblem(problem, rows), self.hessian, self.gradient_errors)
        self.learner = TrustLearner(self.director, self.settings)

    def take_bearings(self) -> None:
        super().take_bearings()
        self.judge.region = self.director
        self.director.radius, self.hessian.restart = FIRST_RADIUS, None

    def may_be_bias(self, step: Step) -> bool:
        return self.accuracy.can_sharpen() and self.judge.is_excused
