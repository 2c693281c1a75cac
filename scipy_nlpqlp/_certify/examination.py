"""One round of all the measurements at a feasible point.

1. How much can the Lagrangian fall on the face of the constraints that bind?
   (`on_face`, `onwards`)
2. How much on leaving those whose multipliers are not clear? (`off_face`, `poles`)
3. Do the derivatives on which all this rests agree with the values? (`slopes`)
4. Is there a variable that only looks settled because its scale is too small? (`lengths`)
5. If a clear gain is promised, is there a feasible point that delivers it? (`descent`)
"""

import math

import numpy as np

from .._base.arrays import TINY, Vector, has_any
from .._base.codes import Cause
from .._base.requests import Asking
from .._derivatives.points import Sample
from .._sqp.safeguard import Proposal
from .descent import follow, needed_gain
from .estimate import Candidate, Estimate
from .findings import Doubt, Proof, Refutation
from .kinks import KINK_MISFIT_SHARE
from .lengths import LengthSearch
from .neighbourhood import Neighbourhood
from .off_face import ConeSurvey
from .on_face import FaceSurvey, Hints
from .onwards import fall_onwards
from .poles import gain_beside_poles
from .slopes import SlopeCheck
from .thresholds import CLEAR_TOLERANCES, PROBE_GAINS

# A variable may be frozen if the Lagrangian changes by less than this share of its size over the
# variable's scale. Among more variables than the second number, each has a smaller share in it.
FROZEN_SHARE, FEW_SHARING = 1e-4, 10
# So many of the moves that promise most are tried.
MOST_TRIED_MOVES = 3
# The accuracy is this multiple of the measured gain. A parabola falls short at a flatter minimum.
GAIN_FACTOR = 2.0
# A firm multiplier can be trusted while the slopes are off by less than this share of it.
MULTIPLIER_MARGIN = 0.1
# Derivatives that cannot be corrected may leave this share of the objective's size to gain.
UNCORRECTED_SHARE = 1e-5
# One direction shows only a part of their error, so the accuracy allows for this much more.
UNSEEN_BIAS = 10.0
# A promise that no trial has kept may leave this share of that size in question.
OPEN_SHARE = 5e-3
# A derivative that is off by this share of the steepest slopes of the run is not inexact but wrong.
WRONG_SLOPE_SHARE = 0.05


class Examination:
    """``misfit`` is what the objective could gain if the pieces of a kink were tied exactly."""

    def __init__(
        self, near: Neighbourhood, hints: Hints, proposal: Proposal, misfit: float
    ) -> None:
        self._near, self._hints, self._proposal = near, hints, proposal
        self._is_smooth = proposal.cuts is None
        self._estimate = Estimate(np.zeros(near.centre.x.size))
        self._survey, self._slopes = FaceSurvey(near, hints, proposal), SlopeCheck(near)
        self._slack_cost = near.face.slack_cost + misfit

    @property
    def response(self) -> Vector:
        """How much the Lagrangian was seen to bend over each variable's scale. 0 is unknown."""
        return np.nan_to_num(self._estimate.response, posinf=0.0)

    def run(self) -> Asking[Proof | Refutation | Doubt]:
        near, estimate = self._near, self._estimate
        has_given = self._is_smooth and near.problem.definition.calls_derivatives
        if has_given or (self._is_smooth and near.face.holds_anything):
            self._slopes.expect()
        yield from self._survey_all()
        if has_given and estimate.gain > near.limits.clear:
            self._slopes.include_weak_rows()
        error = (yield from self._slope_error()) if has_given else 0.0
        if error and error > self._gross_error() and not self._is_harmless(error):
            # Values alone could lead on, but at great cost, and the user would never hear of it.
            return Doubt.WRONG_SLOPES
        min_scale = yield from self._find_lengths()
        better, is_explained = yield from self._try_candidates()
        if better is not None or min_scale is not None:
            return Refutation(better, min_scale)
        if estimate.doubt is not None:
            return estimate.doubt
        if self._is_drowned():
            return Doubt.DROWNED
        if near.limits.most_curvature < estimate.least_curvature < math.inf:
            return Doubt.TOO_FAR_OUT
        if self._is_smooth and not has_given and self._relies_on_differences():
            error = yield from self._slope_error()
        return self._conclude(self._bias(error), is_explained)

    def _is_drowned(self) -> bool:
        """Whether the errors of the values leave nothing to be seen of the objective."""
        near, limits = self._near, self._near.limits
        if not near.iterate.is_noisy:
            return limits.error > limits.most_error
        return near.furthest > 0 and near.nearest == math.inf and limits.error > limits.size

    def _survey_all(self) -> Asking[None]:
        near, cone = self._near, ConeSurvey(self._near)
        yield from self._survey.run(self._estimate)
        yield from cone.run(self._estimate, self._survey)
        if (ways := self._hints.ways) is not None and len(ways):
            self._estimate.candidates.append((yield from fall_onwards(near, ways)))
        if has_any(near.face.is_at_pole):
            self._estimate.candidates.append((yield from gain_beside_poles(near)))
        if self._is_smooth and self._slack_cost > 0.5 * near.limits.clear:
            # The run's own step goes onto the constraints.
            closing = Candidate(self._slack_cost, self._hints.step, near.face.multipliers)
            self._estimate.candidates.append(closing)
            self._slack_cost = 0.0

    def _relies_on_differences(self) -> bool:
        """A run that has stalled has looked for noise already, which could fake its multipliers."""
        if self._survey.rests_on_measured_hessian:
            return False
        may_be_noise = self._near.face.holds_anything and not self._proposal.has_stalled
        return may_be_noise or not self._survey.is_by_values

    def _slope_error(self) -> Asking[float]:
        near, is_by_values = self._near, self._survey.is_by_values
        harmless = MULTIPLIER_MARGIN * near.face.least_firm_slope
        if not is_by_values:
            curvature = self._estimate.least_curvature
            harmless = min(harmless, math.sqrt(2.0 * curvature * near.limits.clear))
        if near.problem.definition.calls_derivatives:
            harmless = min(harmless, self._gross_error())
        if harmless == math.inf:
            return 0.0
        if near.slope_miss is not None and self._survey.spans_all and near.slope_miss <= harmless:
            return near.slope_miss
        may_be_kink = not (self._proposal.has_stalled or near.problem.sampler.groups)
        return (yield from self._slopes.measure(is_by_values, harmless, may_be_kink))

    def _gross_error(self) -> float:
        """The error of a given slope that makes it wrong, and not only inexact."""
        near, gross = self._near, WRONG_SLOPE_SHARE * self._hints.steepest
        if near.problem.sampler.corrections is None:
            return gross
        # One that a correction has not removed is wrong if it would cost a share of the objective.
        size = near.limits.size_beside(0.0, near.iterate.objective)
        return min(gross, math.sqrt(WRONG_SLOPE_SHARE * size * self._estimate.least_curvature))

    def _bias(self, error: float) -> float:
        """The gain that such an error of the slopes could hide."""
        if error > MULTIPLIER_MARGIN * self._near.face.least_firm_slope:
            return error
        if self._survey.is_by_values or not error:
            return 0.0
        return 0.5 * error * error / self._estimate.least_curvature

    def _is_harmless(self, error: float) -> bool:
        clear = self._near.limits.clear
        return self._bias(error) <= clear and self._estimate.gain <= clear

    def _find_lengths(self) -> Asking[Vector | None]:
        """Larger scales for the variables that nothing has been seen to respond to."""
        near, iterate, rows = self._near, self._near.iterate, self._near.face.firm_rows + 1
        response = self._estimate.response + abs(near.centre.jacobian[0]) * iterate.x_scale
        share = FROZEN_SHARE * min(FEW_SHARING / response.size, 1.0)
        is_silent = response < max(share * near.limits.size, near.limits.error, TINY)
        is_silent &= ~near.face.is_at_pole
        if not has_any(is_silent):
            return None
        sizes = np.full(iterate.row_scale.size, np.inf)
        sizes[0], sizes[rows] = near.limits.size, iterate.row_scale[rows]
        search = LengthSearch(near.problem, near.points, iterate, sizes)
        min_scale = yield from search.run(is_silent, response)
        if (lowest := search.lowest) is not None:
            gain, move = iterate.objective - lowest.values.item(0), lowest.x - iterate.point.x
            near.note_probe(near.face.scaled_length(move))
            self._estimate.candidates.append(Candidate(gain, move, near.face.firm))
        return min_scale

    def _try_candidates(self) -> Asking[tuple[Sample | None, bool]]:
        """A better point, or else whether the constraints explain why there is none."""
        near, is_explained = self._near, True
        candidates = sorted(self._estimate.candidates, key=lambda own: -own.gain)
        for candidate in candidates[:MOST_TRIED_MOVES]:
            if not candidate.gain <= needed_gain(near, candidate.move):
                better, is_blocked = yield from follow(near, candidate)
                if better is not None:
                    return better, True
                # The step onto the constraints cannot be blocked by them.
                is_blocked &= candidate.move is not self._hints.step
                is_explained &= is_blocked or candidate.gain <= near.limits.clear
        return None, is_explained

    def _conclude(self, bias: float, is_explained: bool) -> Proof | Doubt:
        near, limits, gain = self._near, self._near.limits, self._estimate.gain
        # By the time that a run has stalled, it has corrected what it could.
        size = limits.size_beside(bias, near.iterate.objective)
        excused = UNCORRECTED_SHARE * size * self._proposal.has_stalled
        if bias > max(limits.clear, excused):
            return Doubt.WRONG_SLOPES
        # What a candidate promised beyond a clear gain, no trial has delivered.
        left = sum(min(own.gain, needed_gain(near, own.move)) for own in self._estimate.candidates)
        left = min(left, limits.clear)
        if not is_explained and gain > CLEAR_TOLERANCES * bias:
            if self._is_smooth and not self._may_stay_open(gain):
                return Doubt.UNDELIVERED
            # A kink that the cuts have not met may have stopped the trials, and not the way down.
            left = (
                gain if self._is_smooth else min(gain, max(KINK_MISFIT_SHARE * limits.size, left))
            )
        gain = (
            left + self._slack_cost + near.face.bought + bias * (1.0 + UNSEEN_BIAS * bool(excused))
        )
        accuracy = max(GAIN_FACTOR * gain, limits.tolerated) + limits.error
        return Proof(accuracy, self._cause(gain, bias))

    def _may_stay_open(self, gain: float) -> bool:
        """A small promise that no shorter probes can settle only widens the accuracy."""
        limits = self._near.limits
        is_small = gain <= min(PROBE_GAINS * limits.clear, OPEN_SHARE * limits.size)
        return is_small and limits.shorter() is None

    def _cause(self, gain: float, bias: float) -> Cause | None:
        """What keeps the run from its tolerance, if anything does."""
        near, limits = self._near, self._near.limits
        if not self._is_smooth:
            return "kink"
        if near.problem.sampler.corrections is not None:
            return "corrected derivatives"
        if near.iterate.is_noisy:
            return "noise"
        if bias > limits.clear:
            return "derivatives"
        asked = max(limits.tolerated, near.problem.settings.tol * limits.size)
        is_short = max(gain, limits.error) > CLEAR_TOLERANCES * asked
        return "rounding" if is_short and self._proposal.has_stalled else None
