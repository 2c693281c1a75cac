"""Tells whether a run has stalled on a kink, from six values around its point.

The second difference over a length r falls with r^2 on a smooth function, with r across a kink,
and not at all under noise.
"""

import numpy as np

from ..._base.arrays import Mask, all_finite
from ..._base.requests import Asking
from ..._base.tall import row_scales
from ..._derivatives.stencils import oblique_point
from ..._sqp.iterate import Iterate
from ..._sqp.problem import ScaledProblem

# The scaled lengths.
DETECTION_LENGTHS = np.array([9e-5, 3e-5, 1e-5])
# A run stalls within a difference step of the kink, so the shortest is at least so many steps.
DETECTION_STEPS = 10.0
# The ratio of one second difference to the next is 3 at a kink, and 9 on a smooth function.
KINK_RATIOS, SMOOTH_RATIO = (2.3, 5.0), 9.0
# A kink nearby must change the slope by this share.
SHARP_TURN_SHARE = 1e-2
# A second difference counts if it is this many errors of its row.
DETECTION_ERRORS = 100.0


def kinked_rows(problem: ScaledProblem, iterate: Iterate, matters: Mask) -> Asking[Mask | None]:
    """The unfolded rows with a kink, if one that ``matters`` has any. None if that is unclear."""
    point, bounds = iterate.point.unfolded, problem.definition
    room = np.minimum(bounds.upper - point.x, point.x - bounds.lower)
    shortest = np.maximum(
        DETECTION_LENGTHS[-1] * iterate.x_scale,
        DETECTION_STEPS * problem.differences.steps(point.x),
    )
    lengths = shortest * (DETECTION_LENGTHS[0] / DETECTION_LENGTHS[-1])
    move = oblique_point(point.x, lengths * (room > lengths), bounds.lower, bounds.upper) - point.x
    kinked = np.zeros(point.values.size, bool)
    if not move.any():
        return kinked
    shares = np.concatenate((DETECTION_LENGTHS, -DETECTION_LENGTHS)) / DETECTION_LENGTHS[0]
    samples = yield from problem.sampler.evaluate(point.x + np.outer(shares, move))
    # A feasible method has no objective outside the constraints, but it has their own values.
    if any(sample.unfolded_values.size != point.values.size for sample in samples):
        return None
    changes = np.array([sample.unfolded_values for sample in samples]) - point.values
    seconds = np.add(*np.split(changes, 2))
    errors = problem.errors.of_unfolded_values(iterate.point, iterate.x_scale)
    shows, ratios = np.abs(seconds) > DETECTION_ERRORS * errors, seconds[:-1] / seconds[1:]
    kinked |= shows[-1] & ((KINK_RATIOS[0] < ratios) & (ratios < KINK_RATIOS[1])).all(axis=0)
    if np.any(kinked & matters):
        return kinked
    if not all_finite(changes):
        return None
    # A kink that lies a little way off shows mostly in the longest difference. So may noise, but
    # noise makes the slopes far steeper than that.
    is_sharp = np.abs(seconds[0]) > SHARP_TURN_SHARE * row_scales(point.jacobian, np.abs(move))
    is_smooth = np.abs(ratios[0] - SMOOTH_RATIO) < 1.0
    is_nearby = shows[0] & is_sharp & ~is_smooth & (np.abs(ratios[0]) > KINK_RATIOS[0])
    return None if np.any(is_nearby & matters) else np.zeros(kinked.size, bool)
