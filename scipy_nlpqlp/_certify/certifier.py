"""Decides whether a proposed point is a local minimum, and how closely.

1. Is it feasible?
2. How much can the Lagrangian fall on the face of the constraints that bind? (`on_face`)
3. How much on leaving those whose multipliers are not clear? (`off_face`)
4. Is there a variable that only looks settled because its scale is too small? (`lengths`)
5. If a clear gain is promised, is there a feasible point that delivers it? (`descent`)
6. Do the derivatives on which all this rests agree with the values? (`slopes`)
"""

import math

import numpy as np

from .._base.arrays import TINY, Vector, has_any, largest
from .._base.codes import Cause, Certificate, IFail
from .._base.feasibility import violations
from .._base.requests import Asking, Rows
from .._base.settings import Settings
from .._derivatives.points import Sample
from .._sqp.auxiliary import AuxiliaryPoints
from .._sqp.hessian.newton import Newton
from .._sqp.history import TOLERABLE, History
from .._sqp.iterate import Iterate
from .._sqp.parts import HessianModel
from .._sqp.problem import ScaledProblem
from .._sqp.safeguard import Proposal
from .._sqp.step import Step
from .._sqp.termination import TerminationCriteria
from .descent import follow, needed_gain
from .estimate import Candidate, Estimate
from .face import Face
from .findings import Doubt, Refutation
from .kinks import ties_of_cuts, ties_of_terms, with_combined_gradients
from .lengths import LengthSearch
from .neighbourhood import Neighbourhood
from .off_face import ConeSurvey
from .on_face import FaceSurvey, Hints
from .slopes import SlopeCheck
from .thresholds import CLEAR_TOLERANCES, Thresholds, thresholds

# A multiplier is clear if it costs a clear gain to leave its constraint by this scaled length.
CLEAR_DISTANCE, NOISY_CLEAR_DISTANCE = 0.02, 0.2
# A variable is faint if the Lagrangian changes by less than this share of its size over the
# variable's scale. Among more variables than the second number, each has a smaller share in it.
FAINT_SHARE, FEW_SHARING = 1e-4, 10
# So many of the moves that promise most are tried.
MOST_CANDIDATES = 3
# The accuracy is this multiple of the measured gain. A parabola falls short at a flatter minimum.
GAIN_FACTOR = 2.0
# Derivatives that cannot be corrected may leave this share of the objective's size to gain.
UNCORRECTED_SHARE = 1e-5
# The cuts must place a kink to within this share of it.
KINK_SHARE = 1e-4
# A promise that no trial keeps is measured again, with probes that bend by this share of the last.
SHORTER_PROBES, MOST_SURVEYS = 1e-2, 3

Finding = Certificate | Refutation | Doubt


class Certifier:
    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        history: History,
        hessian: HessianModel,
        points: AuxiliaryPoints,
    ) -> None:
        self._problem, self._termination, self._history = problem, termination, history
        self._hessian, self._points = hessian, points

    def examine(self, iterate: Iterate, proposal: Proposal) -> Asking[Finding]:
        termination, step = self._termination, iterate.step
        meets = (
            termination.is_acceptably_feasible
            if proposal.has_stalled
            else termination.meets_constraints
        )
        if step is None or not meets(iterate) or self._hides_violation(iterate):
            return Doubt("infeasible")
        if self._problem.has_constant_objective:
            return _certificate(0.0, "noise" if iterate.is_noisy else None)
        if proposal.cuts is not None:
            combined = with_combined_gradients(iterate.point, proposal.cuts)
            iterate = self._problem.measure(combined).with_step(step)
        limits = thresholds(termination, iterate, step)
        for left in range(MOST_SURVEYS, 0, -1):
            examination = _Examination(self._problem, self._points, iterate, step, proposal, limits)
            finding = yield from examination.run(self._hints(iterate, step))
            aim = SHORTER_PROBES * limits.aim
            if finding != Doubt("undelivered") or left == 1 or aim < 1e3 * limits.error:
                break
            limits = limits._replace(aim=aim, low=SHORTER_PROBES * limits.low, high=10 * aim)
        return finding

    def _hides_violation(self, iterate: Iterate) -> bool:
        """Far enough out, the rounding of a curved constraint would excuse any violation."""
        if not iterate.infeasibility or self._problem.settings.constr_tol is not None:
            return False
        curved = iterate.violations[~self._problem.rows.linear]
        return largest(curved) > TOLERABLE and self._termination.has_drifted(iterate)

    def _hints(self, iterate: Iterate, step: Step) -> Hints:
        model = self._hessian
        hessian = model.hessian if isinstance(model, Newton) else None
        return Hints(
            model.matrix, model.factor, hessian, step.is_concave, step.direction, self._history.nit
        )


class _Examination:
    """One round of all the measurements at a point."""

    def __init__(
        self,
        problem: ScaledProblem,
        points: AuxiliaryPoints,
        iterate: Iterate,
        step: Step,
        proposal: Proposal,
        limits: Thresholds,
    ) -> None:
        self._problem, self._points, self._proposal = problem, points, proposal
        ties, self._misfit, weights, form = None, 0.0, step.weights, problem.sampler.form
        if proposal.cuts is not None:
            ties, self._misfit = ties_of_cuts(iterate, proposal.cuts, step.multipliers)
            limits = limits._replace(
                clear=limits.clear + CLEAR_TOLERANCES * self._misfit,
                clear_if_far=limits.clear_if_far + CLEAR_TOLERANCES * self._misfit,
            )
            if (factor := limits.clear / limits.low) > 1:
                limits = limits._replace(
                    aim=factor * limits.aim, low=factor * limits.low, high=factor * limits.high
                )
            weights = None
        elif weights is not None and form is not None:
            ties, self._misfit = ties_of_terms(form, iterate.point, weights)
        else:
            weights = None
        self._clear_slope = limits.clear / (
            NOISY_CLEAR_DISTANCE if iterate.is_noisy else CLEAR_DISTANCE
        )
        face = Face(problem, iterate, step, ties, self._clear_slope)
        self._near = Neighbourhood(problem, points, iterate, weights, face, limits)

    def run(self, hints: Hints) -> Asking[Finding]:
        near, is_smooth = self._near, self._proposal.cuts is None
        if not (is_smooth or self._is_kink_resolved()):
            return Doubt("kink")
        estimate, slopes = Estimate(np.zeros(near.centre.x.size)), SlopeCheck(near)
        survey, cone = FaceSurvey(near, hints, is_smooth), ConeSurvey(near)
        calls_derivatives = self._problem.definition.calls_derivatives
        if is_smooth and (calls_derivatives or near.face.holds_anything):
            slopes.expect()
        yield from survey.run(estimate)
        yield from cone.run(estimate)
        slack_cost = near.face.slack_cost + self._misfit
        if is_smooth and slack_cost > 0.5 * near.limits.clear:
            estimate.candidates.append(Candidate(slack_cost, hints.step, near.face.multipliers))
            slack_cost = 0.0
        min_scale = yield from self._find_lengths(estimate)
        better, is_kept = yield from self._try_candidates(estimate)
        if better is not None or min_scale is not None:
            return Refutation(better, min_scale)
        if estimate.doubt is not None:
            return Doubt(estimate.doubt)
        bias = 0.0
        may_be_noise = near.face.holds_anything and not self._proposal.has_stalled
        if is_smooth and (calls_derivatives or may_be_noise or not survey.is_by_values):
            bias = yield from self._bias(slopes, estimate, survey.is_by_values)
            if bias > near.limits.clear and not self._may_excuse(bias):
                return Doubt("slopes")
        if not is_kept and is_smooth and estimate.gain > CLEAR_TOLERANCES * bias:
            return Doubt("undelivered")
        gain = min(estimate.gain, near.limits.clear) + slack_cost + bias
        return self._certify(gain, bias)

    def _find_lengths(self, estimate: Estimate) -> Asking[Vector | None]:
        """Larger scales for the variables that nothing has been seen to respond to."""
        near, iterate, rows = self._near, self._near.iterate, self._near.face.firm_rows + 1
        response = estimate.response + abs(near.centre.jacobian[0]) * iterate.x_scale
        share = FAINT_SHARE * min(FEW_SHARING / response.size, 1.0)
        is_faint = response < max(share * near.limits.size, near.limits.error, TINY)
        if not has_any(is_faint):
            return None
        sizes = np.full(iterate.row_scale.size, np.inf)
        sizes[0], sizes[rows] = near.limits.size, iterate.row_scale[rows]
        search = LengthSearch(self._problem, self._points, iterate, sizes)
        suspects = np.flatnonzero(is_faint & search.faint_in_constraints())
        if not suspects.size:
            return None
        min_scale = yield from search.run(suspects[response[suspects].argsort(kind="stable")])
        if (lowest := search.lowest) is not None:
            gain, move = iterate.objective - lowest.values.item(0), lowest.x - iterate.point.x
            near.note_probe(near.face.scaled_length(move))
            estimate.candidates.append(Candidate(gain, move, near.face.firm))
        return min_scale

    def _is_kink_resolved(self) -> bool:
        """A distance that falls to 0 has no size of its own there, and goes by its fall."""
        near = self._near
        size = near.limits.size
        if abs(near.iterate.objective) <= CLEAR_TOLERANCES * self._misfit:
            size = near.limits.size_at_zero
        return self._misfit <= KINK_SHARE * size

    def _try_candidates(self, estimate: Estimate) -> Asking[tuple[Sample | None, bool]]:
        """A better point, or else whether the promises were only blocked by the constraints."""
        near, is_kept = self._near, True
        for candidate in sorted(estimate.candidates, key=lambda own: -own.gain)[:MOST_CANDIDATES]:
            if not candidate.gain <= needed_gain(near, candidate.move):
                better, is_blocked = yield from follow(near, candidate)
                if better is not None:
                    return better, True
                is_kept &= is_blocked or candidate.gain <= near.limits.clear
        return None, is_kept

    def _bias(self, slopes: SlopeCheck, estimate: Estimate, is_by_values: bool) -> Asking[float]:
        """The gain that errors in the derivatives could hide."""
        near, curvature = self._near, estimate.least_curvature
        harmless = math.inf if is_by_values else math.sqrt(2.0 * curvature * near.limits.clear)
        least_multiplier = near.face.least_firm_slope
        harmless = min(harmless, 0.1 * least_multiplier)
        if harmless == math.inf:
            return 0.0
        yield from slopes.run(is_by_values, harmless)
        if slopes.error > 0.1 * least_multiplier:
            return slopes.error
        return 0.0 if is_by_values else 0.5 * slopes.error * slopes.error / curvature

    def _may_excuse(self, bias: float) -> bool:
        """By the time that a run has stalled, it has corrected what it could."""
        return self._proposal.has_stalled and bias <= UNCORRECTED_SHARE * self._near.limits.size

    def _certify(self, gain: float, bias: float) -> Certificate:
        near, limits = self._near, self._near.limits
        cause: Cause | None = None
        if self._proposal.cuts is not None:
            cause = "kink"
        elif self._problem.sampler.corrections is not None:
            cause = "corrected derivatives"
        elif near.iterate.is_noisy:
            cause = "noise"
        elif bias > limits.clear:
            cause = "derivatives"
        elif (
            self._proposal.has_stalled
            and max(gain, limits.error) > CLEAR_TOLERANCES * limits.tolerated
        ):
            cause = "rounding"
        return _certificate(max(GAIN_FACTOR * gain, limits.tolerated) + limits.error, cause)


def certify_fixed_point(sample: Sample, rows: Rows, settings: Settings) -> Certificate | None:
    """Where the bounds fix every variable, only the constraints are left to ask about."""
    allowed = settings.allowed_violations(rows)
    broken = violations(sample.values[1:], rows.n_eq)
    is_feasible = largest(broken - (TOLERABLE if allowed is None else allowed)) <= 0
    return _certificate(0.0, None) if is_feasible else None


def _certificate(accuracy: float, cause: Cause | None) -> Certificate:
    return Certificate(IFail.SUCCESS, accuracy, cause)
