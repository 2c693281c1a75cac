"""Hands a proposal to the certifier, and puts a refutation to use."""

import math

import numpy as np

from .._base.arrays import TINY, inner
from .._base.codes import Certificate, IFail
from .._base.feasibility import violations
from .._base.requests import Asking
from .._certify.certifier import Certifier
from .._certify.findings import Doubt, Refutation
from .._certify.thresholds import thresholds
from .._derivatives.points import Sample
from .._sqp.history import History
from .._sqp.problem import ScaledProblem
from .._sqp.safeguard import Change, Proposal, Situation
from .._sqp.termination import TerminationCriteria
from .differences import CentralDifferences
from .progress import ProgressMonitor
from .restarts import RETURN_CAUTION, go_on_from
from .scales import go_on_in_cut_scales

# A point that breaks a constraint a little is charged this multiple of the multiplier for it.
BOUGHT_GAIN = 10.0
# A scale is cut to no less than this share. A parabola would make far less of an exponential.
DEEPEST_SCALE_CUT = 1e-9


class Review:
    """The judge of the loop."""

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        history: History,
        monitor: ProgressMonitor,
        certifier: Certifier,
    ) -> None:
        self._problem, self._termination, self._history = problem, termination, history
        self._monitor, self._certifier = monitor, certifier
        self._refuted_at, self._has_asked_again = math.inf, False

    def examine(self, situation: Situation, proposal: Proposal) -> Asking[Change | None]:
        finding = yield from self._certifier.examine(situation.iterate, proposal)
        if isinstance(finding, Refutation):
            return (yield from self._go_on(situation, finding))
        accuracy = finding.accuracy if isinstance(finding, Certificate) else 0.0
        if (better := self._better_point_seen(situation, accuracy)) is not None:
            return (yield from self._go_on(situation, Refutation(better, None), RETURN_CAUTION))
        # Across a kink, the probes find a length that is the shorter the shorter they are.
        is_limited = (
            finding is not Doubt.ROUGH
            if isinstance(finding, Doubt)
            else finding.cause == "rounding"
        )
        if (
            is_limited
            and proposal.has_stalled
            and (change := (yield from self._rescale(situation)))
        ):
            return change
        if finding is Doubt.WRONG_SLOPES:
            return (yield from self._with_new_slopes(situation))
        return Change(certificate=finding) if isinstance(finding, Certificate) else None

    def _rescale(self, situation: Situation) -> Asking[Change | None]:
        """Scales that are far too large overstate the rounding, and the probes have shown them."""
        iterate, response = situation.iterate, self._certifier.response
        size = self._termination.objective.magnitude(iterate)
        if response is None or not (size and self._problem.settings.scale) or iterate.is_noisy:
            return None
        lengths = iterate.x_scale * np.maximum(np.sqrt(size / (response + TINY)), DEEPEST_SCALE_CUT)
        parts = self._problem, self._termination, self._monitor
        return (yield from go_on_in_cut_scales(lengths, situation, *parts))

    def _with_new_slopes(self, situation: Situation) -> Asking[Change | None]:
        """Forward differences can be bettered, and a given derivative may have failed just once."""
        problem, point = self._problem, situation.iterate.point
        if (central := CentralDifferences(problem, self._monitor)).is_triggered(situation):
            return (yield from central.respond(situation))
        if problem.sampler.groups or self._has_asked_again:
            return None
        self._has_asked_again = True
        iterate = problem.measure((yield from problem.sampler.differentiate_again(point)))
        if np.array_equal(iterate.row_scale, situation.iterate.row_scale):
            return None
        self._monitor.note_new_derivatives()
        return Change(iterate=iterate, resumes=True)

    def _better_point_seen(self, situation: Situation, accuracy: float) -> Sample | None:
        """A local minimum is no answer if the run has passed a clearly lower feasible point."""
        iterate, step, best = situation.iterate, situation.step, self._monitor.best_trial
        if best is None or step is None:
            return None
        if (gain := iterate.objective - best.values.item(0)) <= accuracy:
            return None
        # Even a tolerable violation buys some of the objective.
        broken = violations(best.values[1:], self._problem.rows.n_eq)
        gain -= BOUGHT_GAIN * inner(abs(step.multipliers), broken)
        margin = max(thresholds(self._termination, iterate, step).clear, accuracy)
        return best if gain > margin else None

    def _go_on(
        self, situation: Situation, refutation: Refutation, caution: float = 1.0
    ) -> Asking[Change | None]:
        problem, old, better = self._problem, situation.iterate, refutation.better
        if better is not None:
            self._history.set_pending(better)
            if not better.values[0] < self._refuted_at:
                return None  # The run has come back from there before.
            self._refuted_at = better.values.item(0)
        if self._termination.is_unbounded(old):
            return Change(stop=IFail.UNBOUNDED)
        if self._history.nit >= problem.settings.maxiter:
            return Change(stop=IFail.ITERATION_LIMIT)
        if refutation.min_scale is not None:
            problem.set_min_scale(refutation.min_scale)
        point = yield from problem.sampler.differentiate(better or old.point.sample())
        if point is None:
            return None
        iterate = problem.move_to(point, situation.multipliers)
        self._monitor.note_jump(iterate)
        self._monitor.note_gain()
        return go_on_from(iterate, self._termination, caution)
