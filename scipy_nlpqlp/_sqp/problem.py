"""The problem as the loop sees it: a source of iterates, with their scales and errors."""

import numpy as np

from .._base.arrays import EPSILON, TINY, Mask, Vector, largest
from .._base.requests import Asking, Problem
from .._base.settings import Settings
from .._base.tall import row_scales
from .._derivatives.calibration import DEFAULT_SCALE
from .._derivatives.control import DifferenceControl
from .._derivatives.points import Point, Sample, fold
from .._derivatives.sampler import Sampler
from .._scaling.errors import CompositeErrors, ErrorModel, SmoothErrors
from .._scaling.measurement import ScaleMeasurement
from .._scaling.noise_levels import NoiseLevels
from .._scaling.variables import VariableScales
from .iterate import Iterate

# When the differences have changed, up to this many gradients are spent on fitting their steps.
MOST_STEP_FITTINGS = 3
# The fitting ends once no step changes by this factor. Without noise there are digits to spare, so
# a rough fit will do.
SETTLED_UNDER_NOISE = 3.0
SETTLED_WITHOUT_NOISE = 30.0


class ScaledProblem:
    """Makes iterates of points, and keeps the scales and the difference steps in step with them.

    It is made once the first answer has revealed the rows. ``has_few_digits`` says that the first
    differences showed a model that rounds its values. ``curvature`` and ``spread`` are those of the
    objective at the start if they were measured, and else 0.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        sampler: Sampler,
        scales: VariableScales,
        has_constant_objective: bool = False,
    ) -> None:
        self.has_constant_objective = has_constant_objective
        self.definition, self.settings = problem, settings
        self.sampler, self.scales, self.rows = sampler, scales, sampler.rows
        self.differences = DifferenceControl(sampler.groups, self.rows, settings.qp_tol)
        self.noise = NoiseLevels(self.rows, settings.noise)
        self.errors: ErrorModel
        if sampler.form is None:
            self.errors = SmoothErrors(self.noise, self.differences, scales)
        else:
            self.errors = CompositeErrors(self.noise, self.differences, sampler.form)
        self.has_few_digits = False
        self._fits_steps = False
        self.differences.set_origin(scales.origin)
        if scales.origin is not None and not self.noise.is_significant:
            # Narrow bounds limit how far a variable moves, but steps that short would lose digits.
            self.differences.raise_min_scale(np.minimum(np.abs(scales.origin), DEFAULT_SCALE))
        self.curvature = self.spread = 0.0

    def differentiate_start(self, start: Sample) -> Asking[Point | None]:
        """The first point, from whose derivatives the steps and scales are calibrated."""
        sampler, differences = self.sampler, self.differences
        if largest(self.rows.precision) > EPSILON:
            # The model works in a shorter number type, for which the planned steps are too short.
            differences.adapt_to_precision(self.rows.precision)
            start.stencils = start.stencil_values = ()
        point = yield from sampler.differentiate(start)
        if point is None:
            return None
        if not self.settings.noise:
            calibration = differences.calibrate(point.unfolded, self.has_constant_objective)
            self.has_few_digits = yield from sampler.take_differences(calibration, start)
            point = fold(point.unfolded, self.rows.n_obj, sampler.form)
        if (factors := self.scales.review_small_start(point, self.rows.n_eq)) is not None:
            differences.multiply_min_scale(np.minimum(factors, 1.0))
            differences.raise_min_scale(self.scales.min_scale)
        if self.scales.automatic and not (self.has_few_digits or self.noise.is_significant):
            parts = self.definition, sampler, self.scales, differences, self.noise, self.settings
            measured = yield from ScaleMeasurement(*parts).run(point, self.has_constant_objective)
            point, self.curvature, self.spread = measured
        return point

    def measure(self, point: Point) -> Iterate:
        """The point in the present scales, which it does not change."""
        return Iterate(point, self.scales.x_scale, self.rows.n_eq, self.errors)

    def move_to(self, point: Point, multipliers: Vector) -> Iterate:
        """Let the scales follow a point that the run goes to, and measure it."""
        if (factors := self.scales.update(point, multipliers)) is not None:
            self.differences.multiply_min_scale(factors)
        return self.measure(point)

    def advance_to(self, point: Point, multipliers: Vector) -> Iterate:
        """Like `move_to`. Where the accuracy of the differences matters, their steps follow too."""
        iterate = self.move_to(point, multipliers)
        if self._fits_steps or self.noise.is_significant:
            self._fit_steps(iterate, multipliers)
        return iterate

    def differentiate_again(self, iterate: Iterate, multipliers: Vector) -> Asking[Iterate]:
        """The iterate with new differences, whose steps are fitted from now on."""
        self._fits_steps = True
        settled = SETTLED_UNDER_NOISE if self.noise.is_significant else SETTLED_WITHOUT_NOISE
        for _ in range(MOST_STEP_FITTINGS):
            point = yield from self.sampler.differentiate_again(iterate.point)
            iterate = self.move_to(point, multipliers)
            if self._fit_steps(iterate, multipliers) < settled:
                break
        return iterate

    def _fit_steps(self, iterate: Iterate, multipliers: Vector) -> float:
        errors = self.errors.of_unfolded_values(iterate.point, iterate.x_scale)
        weights = _row_weights(iterate, multipliers)
        return self.differences.fit_steps(iterate.point.unfolded, weights, errors)

    def set_min_scale(self, min_scale: Vector) -> None:
        """Take over scales that have been measured, with difference steps that suit them."""
        self.differences.multiply_min_scale(np.minimum(min_scale / self.scales.min_scale, 1.0))
        self.differences.raise_min_scale(min_scale * (min_scale > self.scales.min_scale))
        self.scales.set_proven(min_scale)

    def count_from_start(self, chosen: Mask) -> None:
        """Make the start the origin of these variables, whose scales are far below their values."""
        origin, start = self.scales.origin, self.definition.start
        self.scales.origin = np.where(chosen, start, 0.0 if origin is None else origin)
        self.differences.set_origin(self.scales.origin)

    def forget_curvature(self) -> None:
        """It was measured against first derivatives that have proved to be only noise."""
        self.curvature = self.spread = 0.0

    def gradient_errors(self, iterate: Iterate, multipliers: Vector) -> Vector:
        """The error of each entry of the Lagrangian's gradient."""
        weights = _row_weights(iterate, multipliers)
        return self.errors.of_gradient(iterate.point, iterate.x_scale, weights)

    def noise_level(self, iterate: Iterate) -> float:
        """The figure for the result, which is 0 unless the model is noisy."""
        if not self.noise.is_significant:
            return 0.0
        point = iterate.point.unfolded
        return self.noise.summary(point.values, row_scales(point.jacobian, iterate.x_scale) + TINY)


def _row_weights(iterate: Iterate, multipliers: Vector) -> Vector:
    weights: Vector = np.abs(np.concatenate((iterate.weights, multipliers)))
    return weights
