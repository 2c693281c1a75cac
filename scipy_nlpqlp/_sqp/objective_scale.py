"""The scale of the objective, against which the tolerance is taken.

It is  F = min(|f|, spread),  where the spread is how much f has been seen to vary. With |f| alone,
a large constant in f would pass for convergence. With 1, a small unit of f would.
"""

import math

from .._base.arrays import TINY
from .iterate import Iterate
from .problem import ScaledProblem

# The first B gives a step of about this scaled length. One that is too long costs a trial, and one
# that is too short costs iterations.
FIRST_STEP = 2.0


class ObjectiveScale:
    """Learns the ``spread`` from every iterate that it is asked about.

    ``first_value`` and ``first_unit`` are the objective and its `unit` at the start.
    """

    def __init__(self, start: Iterate, problem: ScaledProblem) -> None:
        self._problem, self._is_relative = problem, problem.settings.scale
        self.restart(start)

    def restart(self, start: Iterate) -> None:
        """Forget all that was learnt, and go by this iterate alone."""
        self.first_value = start.objective
        self.spread = math.hypot(*(start.point.jacobian[0] * start.x_scale).tolist())
        self.first_slope = self.spread
        # Near its minimum the objective is level, and only its curvature tells how it varies.
        bend = FIRST_STEP * self._problem.curvature
        self.first_unit = max(self.spread, bend) or abs(self.first_value) or 1.0
        self.widen(self._problem.spread)

    def widen(self, spread: float) -> None:
        """Take note that f varies by at least this much."""
        self.spread = max(self.spread, spread)

    def at(self, iterate: Iterate) -> float:
        """F, or 1 if the user has asked for absolute tests."""
        if not self._is_relative:
            return 1.0
        if (change := abs(self.first_value - iterate.objective)) > self.spread:
            self.spread = change
        magnitude = abs(iterate.objective)
        return self.spread if self.spread < magnitude else magnitude

    def magnitude(self, iterate: Iterate) -> float:
        """The larger of |f| here and at the start. Unlike the spread, it rests on no scale."""
        return max(abs(iterate.objective), abs(self.first_value))

    def unit(self, iterate: Iterate) -> float:
        """A positive amount by which the objective may change over a step of scaled length 1."""
        slope: float = iterate.row_scale.item(0)
        return max(slope if slope > TINY else self.first_unit, self.at(iterate))
