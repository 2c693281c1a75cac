"""Tries a move that the measurements favour. Only a feasible point that is lower refutes."""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import TINY, Vector, all_finite, inner, largest
from .._base.feasibility import violations
from .._base.requests import Asking
from .._base.tall import row_scales
from .._derivatives.points import Sample
from .estimate import Candidate
from .neighbourhood import Neighbourhood

# A trial is no further away than this multiple of the scales, or of the longest probe.
FURTHEST_TRIAL = 10.0
# A trial that fails is cut by this factor, and one that gains is stretched by it, so many times.
TRIAL_FACTOR, MOST_TRIAL_CUTS, MOST_STRETCHES = 4.0, 8, 8
# A trial refutes the point if it delivers this share of a clear gain.
DELIVERED_SHARE = 0.5
# It is moved back onto the constraints up to so many times, until each violation has fallen to this
# share of what the move could change. What is left is charged at this multiple of its multiplier.
MOST_PULLS, PULLED_BACK, VIOLATION_PRICE = 4, 1e-5, 10.0
# No such pull is longer than this multiple of the move, or of the scales.
LONGEST_PULL = 10.0
# A violation within so many errors of its row is none.
VIOLATION_ERRORS = 2.0


class Outcome(NamedTuple):
    """A move ``is_blocked`` if the Lagrangian falls as promised, but no feasible point does."""

    better: Sample | None
    is_blocked: bool = False


class _Trial(NamedTuple):
    sample: Sample | None
    gain: float  # -inf unless the sample is feasible
    is_blocked: bool


def needed_gain(near: Neighbourhood, move: Vector) -> float:
    """The least gain that is clear at the end of this move."""
    is_close = near.face.scaled_length(move) <= near.limits.close_by
    return near.limits.clear if is_close else near.limits.clear_if_far


def follow(near: Neighbourhood, candidate: Candidate) -> Asking[Outcome]:
    move, is_blocked = candidate.move, False
    share = min(
        FURTHEST_TRIAL * max(near.furthest, 1.0) / (near.face.scaled_length(move) + TINY), 1.0
    )
    for cuts in range(MOST_TRIAL_CUTS):
        needed = needed_gain(near, share * move)
        if cuts and candidate.gain * share * (2.0 - share) < DELIVERED_SHARE * needed:
            break
        if not near.iterate.is_noisy:
            needed *= DELIVERED_SHARE
        trial = yield from _try(near, share * move, candidate.multipliers, needed)
        if trial.gain > needed:
            if not cuts:
                trial = yield from _stretch(near, share * move, candidate.multipliers, trial)
            return Outcome(trial.sample)
        is_blocked |= trial.is_blocked
        share /= TRIAL_FACTOR
    return Outcome(None, is_blocked)


def _stretch(
    near: Neighbourhood, move: Vector, multipliers: Vector, best: _Trial
) -> Asking[_Trial]:
    """Beside a saddle or on a plateau, the run would hardly find the way on by itself."""
    for _ in range(MOST_STRETCHES):
        move = TRIAL_FACTOR * move
        trial = yield from _try(near, move, multipliers, best.gain)
        if not trial.gain > best.gain + near.limits.error:
            break
        best = trial
    return best


def _try(near: Neighbourhood, move: Vector, multipliers: Vector, needed: float) -> Asking[_Trial]:
    face, start = near.face, near.iterate.point.sample()
    if (x := face.project(start, move)) is None:
        return _Trial(None, -math.inf, False)
    length = face.scaled_length(move)
    is_blocked = face.scaled_length(x - start.x - move) > DELIVERED_SHARE * length
    if is_blocked and (trial := (yield from _try_as_it_is(near, move, needed))):
        return trial
    is_blocked &= face.slack_cost < needed
    for _ in range(MOST_PULLS + 1):
        sample = yield from near.sample_at(x)
        if not all_finite(sample.values):
            break
        [changes] = near.row_changes([sample])
        fall = inner(multipliers, changes[1:] + start.values[1:] - face.forgiven) - changes.item(0)
        is_blocked |= fall > needed
        gain = _net_gain(near, sample)
        if gain > needed and _is_feasible(near, sample):
            return _Trial(sample, gain, is_blocked)
        if not fall > needed or (x := face.project(sample, 0.0 * move)) is None:
            break
        # A pull that is far longer than the move shows gradients that no longer hold out there.
        if not 0 < face.scaled_length(x - sample.x) <= LONGEST_PULL * max(length, 1.0):
            break
    return _Trial(None, -math.inf, is_blocked)


def _try_as_it_is(near: Neighbourhood, move: Vector, needed: float) -> Asking[_Trial | None]:
    """The errors of dependent gradients can block a move that the constraints themselves allow."""
    sample = yield from near.sample_at(near.point_at(move))
    gain = near.iterate.objective - sample.values.item(0)
    is_better = all_finite(sample.values) and gain > needed and _is_feasible(near, sample)
    return _Trial(sample, gain, True) if is_better else None


def _net_gain(near: Neighbourhood, sample: Sample) -> float:
    """The fall of the objective, less what further violations may have bought of it."""
    iterate = near.iterate
    more = violations(sample.values[1:], near.problem.rows.n_eq) - iterate.violations
    price = inner(abs(near.face.multipliers), np.where(more > 0, VIOLATION_PRICE * more, more))
    return iterate.objective - float(sample.values[0]) - price


def _is_feasible(near: Neighbourhood, sample: Sample) -> bool:
    iterate = near.iterate
    changes = row_scales(iterate.point.jacobian, abs(sample.x - iterate.point.x))[1:]
    # The errors do not add to a violation, or one trial after another could creep out by them.
    allowed = np.maximum(iterate.violations, VIOLATION_ERRORS * iterate.errors[1:])
    allowed += PULLED_BACK * changes
    return largest(violations(sample.values[1:], near.problem.rows.n_eq) - allowed) <= 0
