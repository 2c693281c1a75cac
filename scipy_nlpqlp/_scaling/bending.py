"""The lengths over which the rows bend, from one probe for each group of variables.

A probe moves a group by a share t of its guessed scales. What the linearisation then misses of a
row is  h t^2.  The *bending shares* s are the largest, up to 1, with which no such second-order
term outweighs the rest of its row:

    h_jk s_k^2  <=  |value_j| + sum_k |slope_jk| s_k      for each row j and group k.

That depends neither on the units nor on the origin. For one variable and a parabola with the
minimum 0, s is about the distance to that minimum.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import TINY, Matrix, Vector, largest
from .._base.tall import row_scales
from .._derivatives.calibration import DEFAULT_SCALE
from .._derivatives.points import Point

# A length below this share of |x|, and below DEFAULT_SCALE, says only that the start is a double
# root of the row, such as the minimum of a sum of squares. A parabola has no scale there.
DOUBLE_ROOT = 1e-5
# Variables without a curvature may change a row by this multiple of the rest of it.
LINEAR_CHANGE_MULTIPLE = 3.0
# The shares fall from 1 until none changes by this much of itself, which takes a few passes.
SETTLED_CHANGE, MOST_PASSES = 0.1, 50


class Groups(NamedTuple):
    """Each line of ``members`` is 1 for the variables that are probed together, and else 0."""

    members: Matrix
    guess: Vector  # the scale of each variable, as guessed

    def lengths(self, shares: Vector) -> Vector:
        """The scale of each variable. Those outside the groups keep their guess."""
        return np.where(self.members.any(axis=0), shares.dot(self.members), 1.0) * self.guess

    def shares(self, lengths: Vector | float) -> Vector:
        """For each group, the largest share of its guess that one of these lengths makes up."""
        shares: Vector = (self.members * (lengths / self.guess)).max(axis=1)
        return shares

    def default_shares(self) -> Vector:
        """What to assume where nothing can be measured."""
        return np.minimum(self.shares(DEFAULT_SCALE), 1.0)


def bending_shares(groups: Groups, point: Point, curvatures: Matrix, steps: Vector) -> Vector:
    """``curvatures`` has the h of the unfolded rows, and ``steps`` are those of the differences."""
    count, unfolded, (members, guess) = point.weights.size, point.unfolded, groups
    h = _magnitudes(curvatures, count)
    slopes = _magnitudes(
        np.array([row_scales(unfolded.jacobian, guess * m) for m in members]), count
    )
    # A forward difference gives a slope of h times its step even where the true one is 0.
    slopes[slopes <= 2.0 * h * groups.shares(steps)[:, None]] = 0.0
    others = row_scales(unfolded.jacobian, guess * ~members.any(axis=0))
    fixed = _magnitudes(unfolded.values, count) + _magnitudes(others, count)
    default, is_curved = groups.default_shares(), h.any(axis=1)
    least = groups.shares(np.minimum(DOUBLE_ROOT * np.abs(point.x), DEFAULT_SCALE))
    at_root, at_default = ((h * own[:, None] ** 2).max(axis=0) for own in (least, default))
    shares, is_root = np.where(is_curved, 1.0, default), np.zeros(fixed.size, bool)
    for _ in range(MOST_PASSES):
        reach = fixed + shares.dot(slopes)
        is_root |= reach <= at_root
        reach = np.where(is_root, np.maximum(reach, at_default), reach)
        old, shares = shares, np.where(is_curved, np.sqrt(_least_ratio(reach, h)), default)
        if largest(np.abs(shares - old) - SETTLED_CHANGE * shares) <= 0:
            break
    linear = np.maximum(
        _least_ratio(LINEAR_CHANGE_MULTIPLE * (fixed + shares.dot(slopes)), slopes), default
    )
    return np.where(is_curved, shares, linear)


def _magnitudes(of_rows: Matrix, count: int) -> Matrix:
    """The objective's ``count`` terms act as one row, since a single one may well vanish."""
    if count == 1:
        return abs(of_rows)
    terms = np.linalg.norm(of_rows[..., :count], axis=-1, keepdims=True)
    return np.concatenate((terms, np.abs(of_rows[..., count:])), axis=-1)


def _least_ratio(reach: Vector, terms: Matrix) -> Vector:
    """For each group, the least of reach / term over the rows in which it has a term, up to 1."""
    ratios: Vector = np.where(terms > 0, reach / (terms + TINY**2), 1.0).min(axis=1, initial=1.0)
    return ratios
