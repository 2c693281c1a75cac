"""Measures the noise around an iterate, and decides how much of it is relative."""

import math
from itertools import pairwise

import numpy as np

from ..._base.arrays import EPSILON, TINY, Matrix, Vector, all_finite, largest
from ..._base.requests import Asking, Request
from ..._base.tall import row_scales
from ..._scaling.noise_levels import ABOVE_ROUNDING
from ..._sqp.auxiliary import AuxiliaryPoints
from ..._sqp.iterate import Iterate
from ..._sqp.problem import ScaledProblem
from .table import are_cornered, are_stepped, standard_deviations

# The scaled spacing of the table. It is wide enough to show values that are rounded to six digits.
TABLE_SPACING = 1e-4
# A second table is finer for steep or narrow models, and coarser for values that hardly changed.
FINER_SPACING, COARSER_SPACING = 1e-7, 1e-2
# The bound on an error, in standard deviations. Uniform noise reaches 1.7.
BOUND_DEVIATIONS = 2.0
# Near 0, relative and absolute noise look alike, and absolute is the safer guess. So noise is taken
# for relative only in a value that is this many times its noise plus its variation over the table.
CLEAR_OF_ZERO = 10.0
# Eight values fix a level only to within this factor.
LEVEL_UNCERTAINTY = 3.0
# A level that is this many times what was assumed is worth adapting to.
MUCH_MORE = 30.0
# Given derivatives are noisy if their error is this share of their change from point to point.
ROUGH_DERIVATIVE_SHARE = 1e-2
# Beside a pole a smooth derivative changes fast too, but its third difference stays below this
# share of its second.
SMOOTH_FALL = 0.7
# An error below this share of their scale does no harm. Differences of the caller's have it.
HARMLESS_DERIVATIVE_ERROR = 1e-7
NOISE_TABLE_SEED = 1


class NoiseEstimator:
    """Writes what it finds into the problem's noise levels.

    ``relative_errors`` has the last measured error of each unfolded row, over the row's magnitude.
    """

    relative_errors: Vector

    def __init__(self, problem: ScaledProblem, points: AuxiliaryPoints) -> None:
        self._problem, self._noise, self._points = problem, problem.noise, points
        self._measurements = 0

    def measure(self, iterate: Iterate) -> Asking[bool]:
        """True if there is far more noise than was assumed."""
        noise, point, x_scale = self._noise, iterate.point.unfolded, iterate.x_scale
        row_scale = row_scales(point.jacobian, x_scale) + TINY
        assumed, magnitude = noise.errors(point.values, row_scale), np.abs(point.values) + row_scale
        noise.note_measurement()
        points, values, spacings = yield from self._tabulate(iterate)
        if not all_finite(values):
            return False
        # Derivatives that were mere noise overstate the row scales, but the table does not.
        row_scale = np.minimum(row_scale, x_scale.size * np.ptp(values, axis=0) / spacings)
        bounds = (
            BOUND_DEVIATIONS * np.nan_to_num(standard_deviations(values)) * noise.may_be_noisy()
        )
        # The rounding of the table's own values and points says nothing about the model at x.
        rounding = np.abs(values).max(axis=0)
        rounding += largest(np.abs(point.x) / x_scale) * np.ptp(values, axis=0) / spacings
        bounds[bounds < LEVEL_UNCERTAINTY * EPSILON * rounding] = 0.0
        self._attribute(bounds, values, row_scale)
        if (count := self._problem.rows.n_obj) > 1:
            # A term that is nearly flat and nearly 0 has a huge relative error, but hardly matters.
            of_terms = self.relative_errors[:count]
            of_terms[:] = np.average(of_terms, weights=magnitude[:count])
        is_more = bool((noise.errors(point.values, row_scale) > MUCH_MORE * assumed).any())
        if self._problem.definition.calls_derivatives:
            # The table may well reach across the length over which a slope beside a pole changes.
            lengths = self._problem.scales.clear_of_poles(point.x)
            is_more |= yield from self._measure_derivatives(points, lengths)
        return is_more

    def _tabulate(self, iterate: Iterate) -> Asking[tuple[Matrix, Matrix, Vector]]:
        """The points of the first table, and for each row its best table and that one's spacing."""
        x, x_scale = iterate.point.x, iterate.x_scale
        generator = np.random.default_rng([NOISE_TABLE_SEED, self._measurements])
        self._measurements += 1
        # Away from 0, where poles and roots often sit and would look like noise.
        direction = np.copysign(x_scale, x) * generator.uniform(0.5, 1.0, x.size)
        points, values = yield from self._points.tabulate(iterate, TABLE_SPACING * direction)
        spacings = np.full(values.shape[1], TABLE_SPACING)
        # What looks like a corner may be the only step that rounded values take in this table.
        too_flat = are_stepped(values) | are_cornered(values)
        too_smooth = np.isnan(standard_deviations(values)) & ~too_flat
        for rows, spacing in ((too_smooth, FINER_SPACING), (too_flat, COARSER_SPACING)):
            if rows.any():
                _, again = yield from self._points.tabulate(iterate, spacing * direction)
                values, spacings[rows] = np.where(rows, again, values), spacing
        return points, values, spacings

    def _attribute(self, bounds: Vector, values: Matrix, row_scale: Vector) -> None:
        """Take the measured errors for relative noise as far as that is plausible."""
        noise, relative = self._noise, self._noise.relative
        magnitude, spread = np.sqrt((values**2).mean(axis=0)) + TINY, np.ptp(values, axis=0)
        rounding = ABOVE_ROUNDING * self._problem.rows.precision * (row_scale + magnitude)
        self.relative_errors = bounds / (magnitude + row_scale)
        if not noise.is_declared:
            ratio = bounds / magnitude
            is_clear = (bounds > rounding) & (magnitude > CLEAR_OF_ZERO * (bounds + spread))
            is_first = is_clear & (relative == 0) & (noise.absolute <= rounding)
            agrees = is_clear & (ratio < LEVEL_UNCERTAINTY * relative)
            refined = np.where(agrees, np.sqrt(ratio * relative), relative)
            relative = np.where(is_first, ratio, refined)
        unexplained = np.where(bounds <= LEVEL_UNCERTAINTY * relative * magnitude, 0.0, bounds)
        # A row that did not change at all has shown nothing.
        absolute = np.where(spread == 0, noise.absolute, unexplained)
        noise.set_for_values(relative, absolute, bool((bounds > rounding).any()))

    def _measure_derivatives(self, points: Matrix, x_scale: Vector) -> Asking[bool]:
        """Judge given derivatives by their third difference along the table."""
        jacobians = []
        for x in points[-4:]:
            answer = yield Request(derive_at=x)
            self._problem.sampler.njev += 1
            assert answer.jacobian is not None
            jacobians.append(answer.jacobian)
        firsts = _differences(jacobians)
        early, late = _differences(firsts)
        third, *seconds = (np.abs(own).dot(x_scale) for own in (late - early, early, late))
        third *= third > SMOOTH_FALL * np.mean(seconds, axis=0)
        errors = BOUND_DEVIATIONS * np.nan_to_num(third, posinf=0.0) / math.sqrt(math.comb(6, 3))
        # Smooth derivatives have a first difference far above their third.
        changes = np.array([np.abs(difference).dot(x_scale) for difference in firsts])
        scale = np.abs(jacobians[0]).dot(x_scale)
        is_noisy = errors > ROUGH_DERIVATIVE_SHARE * changes.mean(axis=0)
        is_noisy &= errors > HARMLESS_DERIVATIVE_ERROR * scale
        # At a kink they jump once, and noise makes them jump every time.
        is_noisy &= changes.min(axis=0) > ROUGH_DERIVATIVE_SHARE * errors
        is_more = bool((is_noisy & (errors > MUCH_MORE * self._noise.of_derivatives)).any())
        self._noise.set_for_derivatives(np.where(is_noisy, errors, 0.0))
        return is_more


def _differences(matrices: list[Matrix]) -> list[Matrix]:
    return [later - earlier for earlier, later in pairwise(matrices)]
