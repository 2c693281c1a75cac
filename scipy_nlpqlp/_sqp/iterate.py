"""A point of the iteration, measured in the problem's own scales."""

from copy import copy

import numpy as np

from .._base.arrays import TINY_OPERAND, Vector, inner, largest
from .._base.feasibility import violations
from .._base.tall import SparseRows, row_scales
from .._derivatives.points import Point
from .._scaling.errors import ErrorModel
from .step import Step

# A violation of up to this many errors of its row cannot be told from none. The factor is lower for
# noise, which is measured, than for rounding, which is only estimated from the row's scale.
ROUNDING_ERRORS = 10.0
NOISE_ERRORS = 1.5
# Rounding alone never explains a violation above this share of the row's scale.
MOST_ROUNDING = 1e-12
# With more constraints than this, it pays to pick out those that have a multiplier.
MANY_ROWS = 1000

_NO_ROWS = np.zeros(0)


class Iterate:
    """A point, and what the scales and the errors say about it.

    Attributes
    ----------
    row_scale
        The change of each row over a step of scaled length 1.
    errors
        The absolute error of each row's value.
    violations
        By how much each constraint is broken.
    infeasibility
        The largest violation over its row's scale. It is about the scaled distance to feasibility.
    step
        The search direction from here. The loop sets it when it has solved the subproblem.
    """

    __slots__ = (
        "_lagrangian_error",
        "_noise",
        "errors",
        "infeasibility",
        "objective",
        "point",
        "row_scale",
        "step",
        "violations",
        "x_scale",
    )

    def __init__(self, point: Point, x_scale: Vector, n_eq: int, errors: ErrorModel) -> None:
        self.point, self.x_scale = point, x_scale
        values = point.values
        self.objective: float = values.item(0)
        row_scale = self.row_scale = row_scales(point.jacobian, x_scale) + TINY_OPERAND
        self.errors = errors.of_values(point, x_scale, row_scale)
        self.violations: Vector = _NO_ROWS
        self.infeasibility = 0.0
        if values.size > 1:
            self.violations = violations(values[1:], n_eq)
            self.infeasibility = largest(self.violations / row_scale[1:])
        self._noise = errors.noise
        self.step: Step | None = None
        self._lagrangian_error: tuple[Step | None, float] = None, 0.0

    def with_step(self, step: Step | None) -> "Iterate":
        twin = copy(self)
        twin.step = step
        return twin

    @property
    def is_noisy(self) -> bool:
        """Whether the run knows by now that the model is noisy."""
        return self._noise.is_significant

    @property
    def weights(self) -> Vector:
        """Those of the objective's terms. At a kink, the subproblem chooses them."""
        step = self.step
        return self.point.weights if step is None or step.weights is None else step.weights

    def is_feasible(self, relative: float, absolute: float) -> bool:
        """Whether each violation is within both tolerances, allowing for the error of its row."""
        if not self.infeasibility:
            return True
        factor = NOISE_ERRORS if self._noise.is_significant else ROUNDING_ERRORS
        if not self.infeasibility <= relative:
            if self.infeasibility > MOST_ROUNDING and self._noise.is_only_rounding:
                return False
            rows = (self.violations > 0).nonzero()[0] + 1
            allowed = relative * self.row_scale[rows] + factor * self.errors[rows]
            if largest(self.violations[rows - 1] - allowed) > 0:
                return False
        if largest(self.violations) <= absolute:
            return True
        # The scales can be far above x, and so can errors that are estimated from them. Those must
        # not excuse a violation that the user can see, so here the errors are estimated from x.
        point = self.point.unfolded
        errors = self._noise.errors(point.values, row_scales(point.jacobian, np.abs(point.x)))
        return largest(self.violations - factor * errors[self.point.weights.size :]) <= absolute

    def lagrangian_error(self, step: Step) -> float:
        """The absolute error of the Lagrangian's value, with the multipliers of the step."""
        # The tests and the search all ask for it, mostly with the same step.
        known, error = self._lagrangian_error
        if step is not known:
            error = self.errors.item(0)
            if step.multipliers.size > MANY_ROWS:
                binding = np.flatnonzero(step.multipliers != 0)
                error += inner(abs(step.multipliers[binding]), self.errors[binding + 1])
            elif step.multipliers.size:
                error += inner(abs(step.multipliers), self.errors[1:])
            self._lagrangian_error = step, error
        return error

    def objective_gradient(self, step: Step | None) -> Vector:
        """At a kink, the subgradient that the subproblem has chosen."""
        point, weights = self.point, None if step is None else step.weights
        gradient: Vector = (
            point.jacobian[0] if weights is None else weights.dot(point.term_jacobian)
        )
        return gradient

    def lagrangian_gradient(self, step: Step) -> Vector:
        multipliers, n = step.multipliers, self.x_scale.size
        rows = self.point.jacobian
        if isinstance(rows, SparseRows):
            multipliers = np.append(0.0, multipliers)
        elif multipliers.size > MANY_ROWS:
            binding = np.flatnonzero(multipliers != 0)
            rows, multipliers = rows[binding + 1], multipliers[binding]
        else:
            rows = rows[1:]
        gradient = self.objective_gradient(step)
        if multipliers.size:
            gradient = gradient - multipliers @ rows
        of_bounds: Vector = step.bound_multipliers[n:] - step.bound_multipliers[:n]
        return gradient + of_bounds

    def stationarity(self, step: Step) -> float:
        """The largest change of the Lagrangian if one variable moves by its scale."""
        return largest(abs(self.lagrangian_gradient(step) * self.x_scale))
