"""Steers the radius of Newton's steps like a trust region, by how the last step has gone."""

from ..._base.arrays import inner
from ..iterate import Iterate
from ..line import Move

# After a full step the radius grows by this factor, up to this scaled length.
RADIUS_GROWTH, LONGEST_NEWTON_RADIUS = 2.5, 10.0
# After a step that had to be cut, it is this many times the length that was taken. But a step may
# fail through its constraints alone, so the radius shrinks to no less than the second share.
AFTER_CUT, DEEPEST_RADIUS_CUT = 2.0, 0.1
# A step has gone beyond the linearised constraints if the violation has grown by this share of the
# most that they could change. The radius then shrinks to the same share of the step.
BEYOND_LINEARISATION = 0.3
# That test is left out below this scaled violation, where rounding or a flat row would pass it.
CLEARLY_INFEASIBLE = 1e-3


def next_radius(radius: float, move: Move, new: Iterate) -> float:
    full = move.line.step.length
    taken = move.trial.alpha * full
    if _is_beyond_linearisation(move.line.iterate, new, taken):
        return BEYOND_LINEARISATION * min(radius, taken)
    if move.trial.alpha < 1.0:
        return max(AFTER_CUT * taken, DEEPEST_RADIUS_CUT * min(radius, full))
    return min(RADIUS_GROWTH * max(radius, taken), LONGEST_NEWTON_RADIUS)


def _is_beyond_linearisation(old: Iterate, new: Iterate, length: float) -> bool:
    """The merit function does not weigh an inequality that has had no multiplier yet.

    So it may accept one full step after another while the violation grows without limit.
    """
    if new.infeasibility <= CLEARLY_INFEASIBLE:
        return False
    reach = length * inner(old.row_scale[1:], (new.violations > 0).astype(float))
    return float(new.violations.sum() - old.violations.sum()) > BEYOND_LINEARISATION * reach
