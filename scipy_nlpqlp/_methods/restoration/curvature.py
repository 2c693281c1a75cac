"""Gives B the curvature of the constraints along each variable, once a restoration needs it.

The violation's own objective is linear, so nothing says how large B should be, and BFGS would take
an iteration or more for each variable to find out. Measuring it costs as much as one iteration.
"""

import numpy as np

from ..._base.arrays import largest
from ..._base.requests import Asking, lagrangian_weights
from ..._derivatives.stencils import oblique_point
from ..._sqp.history import History
from ..._sqp.problem import ScaledProblem
from ..._sqp.safeguard import Change, Diagonal, Situation

# While each step cuts the violation to this share, Newton's method on the constraints is at work,
# and that needs no curvature.
NEWTON_PROGRESS = 0.5
# The scaled length of the probes. The errors of differenced slopes are far below their bends.
BEND_PROBE = 0.3
# Along a variable without curvature, a step is to have about this scaled length at most.
STRAIGHT_STEP = 10.0
# No entry of the diagonal is below this share of the largest.
FLATTEST_SHARE = 1e-8


class DiagonalCurvature:
    """After a move. ``n`` counts the variables before the slacks, which bend nothing."""

    def __init__(self, problem: ScaledProblem, history: History, n: int) -> None:
        self._problem, self._history, self._n = problem, history, n
        is_coloured = any(group.sparsity for group in problem.sampler.groups)
        self._is_due = bool(problem.sampler.groups) and not (is_coloured or problem.rows.is_sparse)

    def is_triggered(self, situation: Situation) -> bool:
        if not self._is_due or situation.iterate.is_noisy:
            return False
        old, new = self._history.records[-2:]
        is_bent = situation.multipliers[~self._problem.rows.linear].any()
        return bool(is_bent and new.fun > NEWTON_PROGRESS * old.fun > 0)

    def respond(self, situation: Situation) -> Asking[Change | None]:
        self._is_due, n, box = False, self._n, self._problem.definition
        iterate, weights = situation.iterate, lagrangian_weights(situation.multipliers)
        point, x_scale = iterate.point, iterate.x_scale
        moved = oblique_point(point.x, BEND_PROBE * x_scale, box.lower, box.upper)
        points = np.where(np.eye(n, point.x.size, dtype=bool), moved, point.x)
        samples = yield from self._problem.sampler.evaluate(points)
        moves, slopes = (moved - point.x)[:n], weights @ point.jacobian
        changes = np.array([weights.dot(sample.values - point.values) for sample in samples])
        bends = 2.0 * abs(changes - slopes[:n] * moves) * (x_scale[:n] / moves) ** 2
        bends = np.pad(np.nan_to_num(bends, posinf=0.0), (0, point.x.size - n))
        if not bends.any() or situation.step is None:
            return None
        slopes = abs(iterate.lagrangian_gradient(situation.step)) * x_scale
        least = np.maximum(slopes / STRAIGHT_STEP, FLATTEST_SHARE * largest(bends))
        return Change(hessian=Diagonal(1.0, np.maximum(bends, least)))
