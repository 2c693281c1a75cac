"""When a fit or a minimax problem has converged."""

import math
from collections.abc import Callable

import numpy as np

from ..._base.arrays import TINY, Vector, largest
from ..._sqp.iterate import Iterate
from ..._sqp.objective_scale import ObjectiveScale
from ..._sqp.problem import ScaledProblem
from ..._sqp.step import Step
from ..._sqp.termination import (
    HIDDEN_GAIN_ERRORS,
    STATIONARITY_FACTOR,
    VANISHING_SHARE,
    TerminationCriteria,
)

# A least-squares fit is made for its parameters, which have only half the digits of the sum. The
# last steps are cheap, so the sum is taken to this power of the tolerance where the errors allow.
FIT_TOLERANCE_EXPONENT = 1.5
# Convergence has slowed down if the KKT measure keeps this share of its value at the last iterate.
SLOW_KKT_SHARE = 0.1
# It is quadratic if the measure keeps less than this share.
QUADRATIC_KKT_SHARE = 1e-3


class CompositeTermination(TerminationCriteria):
    """A step that the trust region ``holds_back`` promises little, and proves nothing."""

    def __init__(
        self,
        problem: ScaledProblem,
        objective: ObjectiveScale,
        start: Iterate,
        holds_back: Callable[[Step], bool],
    ) -> None:
        super().__init__(problem, objective, start)
        self._holds_back = holds_back

    def _begin(self, start: Iterate) -> None:
        super()._begin(start)
        self._last_x: Vector = start.point.x
        self._last_kkt = self._earlier_kkt = math.inf

    def is_optimal(self, iterate: Iterate, step: Step) -> bool:
        self._note_kkt(iterate, step)
        return super().is_optimal(iterate, step) and not self._could_gain_more(iterate, step)

    def objective_vanishes(self, iterate: Iterate, step: Step) -> bool:
        """While the digits still double, a fit that is nearly exact is worth another step."""
        is_cheap = self._is_quadratic(step) and step.length > self._tol
        return not is_cheap and super().objective_vanishes(iterate, step)

    def _note_kkt(self, iterate: Iterate, step: Step) -> None:
        """Remember the KKT measure of the iterate before this one."""
        if not iterate.point.is_at(self._last_x):
            self._last_x, self._earlier_kkt = iterate.point.x, self._last_kkt
        self._last_kkt = step.kkt

    def _is_quadratic(self, step: Step) -> bool:
        return step.kkt <= QUADRATIC_KKT_SHARE * self._earlier_kkt

    def _could_gain_more(self, iterate: Iterate, step: Step) -> bool:
        """Whether a step of scaled length 1 might gain more than the tolerance.

        The gain is concave in the radius, so it grows no faster than the length of the step.
        """
        tolerated = self.tolerated_gain(iterate) * min(step.length, 1.0)
        return self._holds_back(step) and step.kkt > tolerated


class LeastSquaresTermination(CompositeTermination):
    """Goes on beyond the tolerance, for as long as the errors of the gradient allow."""

    def is_optimal(self, iterate: Iterate, step: Step) -> bool:
        self._note_kkt(iterate, step)
        if not self.meets_constraints(iterate):
            return False
        return self.objective_vanishes(iterate, step) or self._has_converged(iterate, step)

    def _has_converged(self, iterate: Iterate, step: Step) -> bool:
        if iterate.row_scale[0] <= TINY:
            return True
        if not self._has_small_gradient(iterate, step):
            return False
        if self._holds_back(step):
            return not self._could_gain_more(iterate, step)
        tolerated = self.tolerated_gain(iterate)
        if step.kkt <= tolerated * self._tol ** (FIT_TOLERANCE_EXPONENT - 1) + self._hidden_gain(
            iterate, step
        ):
            return True
        if iterate.is_noisy or step.kkt < SLOW_KKT_SHARE * self._earlier_kkt:
            return False
        errors = self._problem.gradient_errors(iterate, step.multipliers)
        return bool(step.kkt <= errors.dot(np.abs(step.direction)))

    def _has_small_gradient(self, iterate: Iterate, step: Step) -> bool:
        """Here the curvature is known, and may be far above what the usual test assumes."""
        allowed = self.allowed_gradient(iterate)
        if not iterate.is_noisy:
            columns = np.linalg.norm(iterate.point.term_jacobian, axis=0)
            gain = self.tolerated_gain(iterate) + HIDDEN_GAIN_ERRORS * iterate.errors[0]
            allowed += STATIONARITY_FACTOR * largest(columns * iterate.x_scale) * math.sqrt(gain)
        return not self._is_relative or iterate.stationarity(step) <= allowed

    def objective_vanishes(self, iterate: Iterate, step: Step) -> bool:
        """Whether the residuals go to 0, and the step that removes them would hardly move x."""
        if iterate.objective <= iterate.errors[0] and not iterate.is_noisy:
            return True
        if step.kkt < VANISHING_SHARE * iterate.objective:
            return False
        # A variable that tends to 0 is given digits of its own only while they come cheaply.
        magnitude = np.abs(iterate.point.x) if self._is_quadratic(step) else iterate.x_scale
        return bool((np.abs(step.direction) <= self._tol * magnitude).all())
