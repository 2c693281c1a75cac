"""The scale of each variable, which frees the iteration from the user's units and origin.

``x_scale`` is the distance of x_i from its ``origin``, but no less than ``min_scale``. At first the
origin is 0 and the least scale is guessed from the start; `measurement` corrects both where that
guess is far too large. The *scaled length* of a step d is the largest |d_i| / x_scale_i. A row is
judged against its *row scale* |gradient| . x_scale, which is the most that its linearisation can
change over a step of scaled length 1.
"""

from dataclasses import replace

import numpy as np

from .._base.arrays import TINY, TINY_OPERAND, ZERO, Mask, Vector, clipped, has_any, largest
from .._base.feasibility import violations
from .._base.requests import Problem
from .._base.settings import Settings
from .._base.tall import peaks, row_scales, times
from .._derivatives.calibration import DEFAULT_SCALE
from .._derivatives.points import Point
from .._derivatives.stencils import is_beside_pole

# A start that is this many widths of its bounds away from 0 is counted from a far origin.
NARROW_BOUNDS = 2.0
# A start below DEFAULT_SCALE is taken for a sign of small units only if some row changes by its
# whole magnitude over a length this many times shorter. Ordinary curvature stays within the factor.
SMALL_UNITS = 100.0
# A row is proportional to x if its linearisation misses 0 at the origin by less than this share.
PROPORTIONAL_MISS = 0.01
# Variables that start at 0 get larger scales if the constraints are further away than this.
FAR_FROM_FEASIBLE = 3.0
# A least scale is reviewed when its variable has fallen to this share of it.
FALLEN_SHARE = 0.01
# In a composite objective, a start that makes up more than this share of the terms is in its
# natural units, however small it is.
SHARE_OF_TERMS = 1e-4
# A variable near its origin is taken to bend over this share of its least scale.
NEAR_ORIGIN = 0.3


class VariableScales:
    """Guesses the scales from the start, and keeps them in step with the iterates.

    Attributes
    ----------
    automatic
        False if the user has given the scales or switched scaling off.
    are_rough
        The variables with a small start, whose scale the first slopes have given only roughly.
    before_pole
        The scale that a variable had before it was cut to |x| near a pole, and otherwise 0.
    proven
        The variables whose least scale was found by trying values.
    steepest
        The largest magnitude that each entry of the objective's gradient has had.
    """

    def __init__(self, problem: Problem, settings: Settings, reads_terms: bool = False) -> None:
        """``reads_terms`` lets the terms of a composite objective confirm a small start."""
        start, self._width = problem.start, problem.upper - problem.lower
        self._box = problem.lower, problem.upper
        self.automatic = settings.scale and settings.x_scale is None
        self._reads_terms, self._default = reads_terms, np.minimum(self._width, DEFAULT_SCALE)
        self.origin: Vector | None = None
        if self.automatic:
            min_scale = magnitude = abs(start)
            if np.count_nonzero(start) < start.size:
                min_scale = np.where(start != 0, magnitude, self._default)
            if problem.is_bounded and has_any(is_far := NARROW_BOUNDS * self._width < magnitude):
                self.origin = start * is_far
                min_scale = np.where(is_far, self._width, min_scale)
        else:
            min_scale = np.ones(start.size) if settings.x_scale is None else settings.x_scale
        self.proven: Mask = np.zeros(start.size, bool)
        self.are_rough = self.proven
        self.before_pole: Vector = np.zeros(start.size)
        self.steepest: Vector = np.zeros(start.size)
        self._started_large = self.automatic and largest(min_scale) > DEFAULT_SCALE
        self._set_min_scale(min_scale)
        self.x_scale: Vector = self.at(start)

    def extended(self, problem: Problem, settings: Settings) -> "VariableScales":
        """The present scales for a problem whose further variables have the scale 1."""
        padding = 0, problem.start.size - self.min_scale.size
        min_scale = np.pad(self.min_scale, padding, constant_values=1.0)
        scales = VariableScales(problem, replace(settings, x_scale=min_scale))
        scales.origin = None if self.origin is None else np.pad(self.origin, padding)
        scales.x_scale = scales.at(problem.start)
        return scales

    def _set_min_scale(self, min_scale: Vector) -> None:
        self.min_scale = min_scale
        self._may_fall = self._started_large and FALLEN_SHARE * largest(min_scale) > DEFAULT_SCALE

    def distance(self, x: Vector) -> Vector:
        """How far each variable is from its origin."""
        return abs(x if self.origin is None else x - self.origin)

    def at(self, x: Vector) -> Vector:
        """The scales that the variables would have at x."""
        x_scale: Vector = np.maximum(self.min_scale, self.distance(x))
        return x_scale

    def lengths(self, x: Vector) -> Vector:
        """The lengths of which second differences at x take a small share."""
        lengths: Vector = np.maximum(self.distance(x), NEAR_ORIGIN * self.min_scale)
        return lengths

    def clear_of_poles(self, x: Vector) -> Vector:
        """The scales, but no more than |x| for the variables that may be beside a pole."""
        is_beside = is_beside_pole(x, *self._box)
        return np.where(is_beside, np.minimum(abs(x), self.x_scale), self.x_scale)

    def at_pole(self, x: Vector) -> Mask:
        """The variables that are still close to a pole at 0, from which a bound keeps them."""
        is_close: Mask = abs(x) < FALLEN_SHARE * self.before_pole
        return is_close & is_beside_pole(x, *self._box) if has_any(is_close) else is_close

    def review_small_start(self, point: Point, n_eq: int) -> Vector | None:
        """Tell a start that is small by chance from one in small units, by its derivatives.

        Returns the factors by which the least scales have changed, or None if no start is small.
        """
        magnitude, before = abs(point.x), self.min_scale
        is_small = magnitude < self._default
        if not (self.automatic and has_any(is_small)):
            return None
        reach = np.maximum(abs(point.values), peaks(point.jacobian, magnitude, axis=1))
        # A row like x >= 0 is the same in all units, and so says nothing of them.
        has_units = abs(point.values - times(point.jacobian, point.x)) > PROPORTIONAL_MISS * reach
        has_units &= point.values != ZERO
        weights = np.divide(1.0, reach, out=np.zeros(reach.size), where=has_units)
        lengths = SMALL_UNITS / (peaks(point.jacobian, weights, axis=0) + TINY_OPERAND)
        if self._reads_terms:
            is_small &= ~_shows_in_terms(point) | (magnitude == 0)
        found = np.where(is_small, clipped(lengths, magnitude, self._default), before)
        if has_any(is_zero := magnitude == ZERO):
            # A row may be near 0 by chance, so only the measurement gives these a tiny scale.
            found = np.where(is_zero, self._default, found)
            if (distance := distance_to_feasibility(point, found, n_eq)) > FAR_FROM_FEASIBLE:
                found = np.where(is_zero, np.minimum(distance * found, self._width), found)
        self.are_rough = is_small & (magnitude < lengths) & (lengths < self._default)
        self.x_scale = found
        self._set_min_scale(found)
        factors: Vector = found / before
        return factors

    def set_measured(self, x: Vector, lengths: Vector) -> None:
        """Take over measured scales. One that is below |x| is counted from x."""
        is_far = lengths < np.abs(x)
        self.origin = x * is_far if has_any(is_far) else None
        self.x_scale = lengths
        self._set_min_scale(lengths)

    def set_proven(self, min_scale: Vector) -> None:
        """Take over least scales that values have proven."""
        self.proven = self.proven | (min_scale != self.min_scale)
        self._set_min_scale(min_scale)

    def update(self, point: Point, multipliers: Vector) -> Vector | None:
        """Follow a new iterate. Returns the factors on the least scales, if those were reviewed."""
        distance, factors = self.distance(point.x), None
        self.steepest = np.maximum(self.steepest, abs(point.jacobian[0]))
        if self._may_fall and np.count_nonzero(
            np.maximum(np.abs(point.x), DEFAULT_SCALE) < FALLEN_SHARE * self.min_scale
        ):
            factors = self._lower_min_scale(point, multipliers, distance)
        self.x_scale = np.maximum(self.min_scale, distance)
        return factors

    def _lower_min_scale(self, point: Point, multipliers: Vector, distance: Vector) -> Vector:
        """Forget a start that was far away, where the Lagrangian changes over shorter lengths."""
        slopes = np.abs(point.jacobian[0]) + np.abs(multipliers) @ np.abs(point.jacobian[1:])
        lengths = (abs(point.values[0]) + slopes.dot(distance) + TINY) / (slopes + TINY**2)
        before = self.min_scale
        lowered = np.minimum(before, np.maximum(lengths, DEFAULT_SCALE))
        self._set_min_scale(np.where(self.proven, before, lowered))
        factors: Vector = self.min_scale / before
        return factors


def distance_to_feasibility(point: Point, x_scale: Vector, n_eq: int) -> float:
    """The least scaled length of a step that meets the worst of the linearised constraints."""
    if point.values.size == 1:
        return 0.0
    scales = row_scales(point.jacobian, x_scale)[1:]
    return largest((violations(point.values[1:], n_eq) / (scales + TINY))[scales > 0])


def _shows_in_terms(point: Point) -> Mask:
    """The variables that make up a fair share of the terms.

    The folded gradient cannot tell, because the slopes of the terms may cancel in it.
    """
    parts = np.abs(point.term_jacobian * point.x)
    whole = np.linalg.norm(np.abs(point.terms) + parts.sum(axis=1))
    shows: Mask = np.linalg.norm(parts, axis=0) > SHARE_OF_TERMS * whole
    return shows
