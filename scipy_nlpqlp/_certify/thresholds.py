"""Which changes of the objective matter at a proposed point."""

import math
from typing import NamedTuple

from .._base.arrays import EPSILON, TINY
from .._sqp.iterate import Iterate
from .._sqp.step import Step
from .._sqp.termination import TerminationCriteria

# A gain refutes a point if it is this many times the tolerance. Going on for less would cost
# another certificate, and change no digit that was asked for.
CLEAR_TOLERANCES = 10.0
# It must also be so many errors of the Lagrangian. Rounding is only estimated from the size of the
# terms, while noise is measured.
CLEAR_ROUNDINGS, CLEAR_NOISES = 30.0, 2.0
# Rounding never excuses more than this share of the objective's present or first value. It is
# estimated from the slopes, which beside a pole are out of all proportion to f.
MOST_EXCUSED = 1e-3
# A run that has drifted far is allowed no more noise than this share of the objective.
DRIFTED_NOISE = 1e-4
# Nor may its scaled curvature be this multiple of the objective's spread. The floor of a valley
# that narrow passes between the numbers that x can take.
DRIFTED_CURVATURE = 1e14
# A probe aims to bend the Lagrangian by this many clear gains, so that it would show one.
PROBE_GAINS = 10.0
# However loose the tolerance, it aims at no more than this share of the objective's size.
WIDEST_AIM = 1e-5
# It will do if it bends by the first of these multiples of its aim, and by no more than the second.
# Further out, terms of higher order could hide a gain. Under noise the aim itself is far out.
PROBE_RANGE, NOISY_PROBE_RANGE = (0.1, 1e3), (0.3, 10.0)
# An objective that vanishes may gain all that is left within the first scaled length, if the run
# has seen it fall to the share that follows. Otherwise its size is a guess, and the last one holds.
CLOSE_BY, VANISHED_SHARE, SAME_POINT = 0.03, 1e-6, 1e-6
# A constraint or a bound binds if it is within this scaled length, whatever its multiplier. It
# would leave no room for a probe.
TOUCHING_LENGTH = 1e-5
# Shorter probes bend by this share of the last, but by no less than so many errors, and than the
# last share of a clear gain.
SHORTER_PROBES, SHORTEST_PROBE_ERRORS, LEAST_AIM = 1e-2, 1e3, 5e-5


class Thresholds(NamedTuple):
    """All but the last three are amounts of the objective."""

    size: float  # what the tolerance is relative to
    size_at_zero: float  # the same, should the objective vanish
    tolerated: float  # the gain that the tolerance leaves
    error: float  # of one value of the Lagrangian
    most_error: float  # that rounding may have, if the point is to be certified
    clear: float  # the least gain that refutes the point
    clear_if_far: float  # the same for a point that is not close by
    aim: float  # of a probe's bend, which may be from ``low`` to ``high``
    low: float
    high: float
    close_by: float  # the scaled length up to which a point is close by
    most_curvature: float  # of the flattest direction that bends, if x is to resolve it
    touching: float = TOUCHING_LENGTH  # the scaled length within which a constraint binds

    def size_beside(self, unresolved: float, objective: float) -> float:
        """The size for an objective that is known only to within this amount."""
        # A distance that falls to 0 has no size of its own there, and goes by its fall.
        is_zero = abs(objective) <= CLEAR_TOLERANCES * unresolved or self.close_by > SAME_POINT
        return max(self.size, self.size_at_zero) if is_zero else self.size

    def allowing(self, misfit: float) -> "Thresholds":
        """Those at a kink, where no gain within the misfit of the cuts can be told."""
        clear = self.clear + CLEAR_TOLERANCES * misfit
        factor = max(clear / self.low, 1.0)
        return self._replace(
            clear=clear,
            clear_if_far=self.clear_if_far + CLEAR_TOLERANCES * misfit,
            aim=factor * self.aim,
            low=factor * self.low,
            high=factor * self.high,
        )

    def shorter(self) -> "Thresholds | None":
        """Those for shorter probes, unless the errors would drown these."""
        aim = SHORTER_PROBES * self.aim
        if aim < max(SHORTEST_PROBE_ERRORS * self.error, LEAST_AIM * self.clear):
            return None
        return self._replace(aim=aim, low=SHORTER_PROBES * self.low, high=PROBE_GAINS * aim)


def thresholds(termination: TerminationCriteria, iterate: Iterate, step: Step) -> Thresholds:
    size, left = termination.objective.at(iterate), abs(iterate.objective)
    error, most_curvature = iterate.lagrangian_error(step), math.inf
    if termination.is_far_out(iterate) or termination.has_drifted(iterate):
        # As x runs away, its rounding would in the end excuse any slope, or pass for noise.
        error = min(error, (DRIFTED_NOISE if iterate.is_noisy else EPSILON) * left)
        most_curvature = DRIFTED_CURVATURE * termination.objective.spread
    hidden = _hidden_gain(termination, iterate, error)
    tolerated = termination.tolerated_at_stall(iterate)
    clear = clear_if_far = CLEAR_TOLERANCES * tolerated + hidden
    aim = PROBE_GAINS * clear
    if left <= (zero := termination.zero(iterate, step)):
        # An objective that tends to 0 never reaches a relative accuracy. It has only if it gets
        # there close by, for the foot of a steep wall is also tiny beside the fall from the start.
        tolerated = max(tolerated, left)
        clear += CLEAR_TOLERANCES * zero
        clear_if_far += 0.5 * left
        aim = clear
        size = max(size, termination.size_at_zero())
    aim = min(aim, WIDEST_AIM * size + PROBE_GAINS * hidden)
    aim = max(aim, PROBE_GAINS * CLEAR_NOISES * error, TINY)
    low, high = NOISY_PROBE_RANGE if iterate.is_noisy else PROBE_RANGE
    return Thresholds(
        size,
        termination.size_at_zero(),
        tolerated,
        error,
        max(MOST_EXCUSED * termination.objective.magnitude(iterate), zero, tolerated),
        clear,
        clear_if_far,
        aim,
        low * aim,
        high * aim,
        CLOSE_BY if left <= VANISHED_SHARE * abs(termination.objective.first_value) else SAME_POINT,
        most_curvature,
    )


def _hidden_gain(termination: TerminationCriteria, iterate: Iterate, error: float) -> float:
    if iterate.is_noisy:
        return CLEAR_NOISES * error
    magnitude = termination.objective.magnitude(iterate)
    hidden = CLEAR_ROUNDINGS * error
    return min(hidden, MOST_EXCUSED * magnitude) if magnitude else hidden
