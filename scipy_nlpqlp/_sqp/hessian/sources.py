"""Where the Hessian of the Lagrangian comes from: the user, differences, or secants.

The rows whose Hessians the user gives are asked for. The rest is measured by differences, if the
user wants that or spare workers have done it. Otherwise it is estimated from the changes of the
rest's gradient, by the symmetric rank-one update, which unlike BFGS may become indefinite.
"""

from typing import Any

import numpy as np

from ..._base.arrays import Mask, Matrix, Vector, all_finite, inner
from ..._base.requests import Asking, Request, WeightedRows, lagrangian_weights
from ..._derivatives.curvature import CurvatureProbes
from ..iterate import Iterate
from ..line import Move
from ..problem import ScaledProblem
from .quasi_newton import gradient_change

# The rank-one update divides by a product, and is left out if that is below this share of the
# lengths of its two factors (Nocedal and Wright, "Numerical Optimization", (6.26)).
LEAST_COSINE = 1e-4


class DenseSource:
    """With ``always_measures``, differences are taken even if they cost rounds of their own."""

    def __init__(
        self, problem: ScaledProblem, probes: CurvatureProbes | None, always_measures: bool
    ) -> None:
        self._problem, self._probes, self._always_measures = problem, probes, always_measures
        rows, n = problem.rows, problem.definition.start.size
        is_given = rows.has_hessian if problem.settings.hess_method != "differences" else None
        self._is_missing: Mask = np.append(True, ~rows.linear)
        self._calls_user = is_given is not None and bool(is_given.any())
        if is_given is not None:
            self._is_missing &= ~is_given
        self.is_free = False
        self.has_rest = bool(self._is_missing.any())
        # Alone, secants from nothing would only be a poor quasi-Newton method.
        self._rest: Matrix | None = np.zeros((n, n)) if self._calls_user else None

    def hessian(self, iterate: Iterate, multipliers: Vector) -> Asking[Any]:
        weights, self.is_free = lagrangian_weights(multipliers), False
        if self.has_rest and self._probes is not None:
            yield from self._measure_rest(self._probes, iterate, weights * self._is_missing)
        if not self._calls_user:
            return self._rest
        answer = yield Request(hessian_of=WeightedRows(iterate.point.x, weights))
        if answer.hessian is None or not self.has_rest:
            return answer.hessian
        return answer.hessian + self._rest

    def _measure_rest(
        self, probes: CurvatureProbes, iterate: Iterate, weights: Vector
    ) -> Asking[None]:
        if iterate.is_noisy or self._problem.sampler.corrections is not None:
            # Second differences magnify the errors far more than first ones do.
            probes.switch_off()
            self._rest = self._rest if self._calls_user else None
            return
        if self._always_measures and probes.at(iterate.point.x) is None:
            yield from probes.measure(iterate.point.x)
        hessian = probes.hessian(iterate.point, weights)
        if hessian is not None and all_finite(hessian):
            self._rest, self.is_free = hessian, not self._calls_user

    def note_move(self, move: Move, new: Iterate) -> None:
        if self._rest is None or not self.has_rest:
            return
        old, x_scale = move.line.iterate.point, new.x_scale
        multipliers = move.line.step.multipliers * self._is_missing[1:]
        p, q = new.point.x - old.x, gradient_change(old, new.point, multipliers)
        if not self._is_missing[0]:
            q = q - (new.point.jacobian[0] - old.jacobian[0])
        missed = q - self._rest.dot(p)
        along = inner(missed, p)
        if abs(along) > LEAST_COSINE * np.linalg.norm(missed * x_scale) * np.linalg.norm(
            p / x_scale
        ):
            self._rest = self._rest + np.outer(missed, missed / along)

    def close(self) -> None:
        if self._probes is not None:
            self._probes.switch_off()
