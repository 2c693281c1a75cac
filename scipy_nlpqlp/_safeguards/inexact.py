"""Corrects given derivatives that are a little off, as those from the caller's own differences are.

Near a solution such a gradient points uphill, and the run stalls. Its error changes little over the
distance that is left. So it is measured once by central differences, and taken off from then on.
"""

import numpy as np

from .._base.arrays import EPSILON, TINY, Matrix, Vector, largest
from .._base.codes import IFail
from .._base.requests import Asking
from .._base.tall import row_scales
from .._certify.examination import WRONG_SLOPE_SHARE
from .._derivatives.stencils import build_stencil
from .._sqp.history import History
from .._sqp.iterate import Iterate
from .._sqp.problem import ScaledProblem
from .._sqp.safeguard import Change, Situation
from .._sqp.termination import TerminationCriteria
from .progress import ProgressMonitor

# The scaled length of the central differences suits the noise, but is this at most.
LONGEST_CORRECTION_STEP = 0.03
# An error counts if it is this many times what the errors of the values do to those differences.
CORRECTION_ERRORS = 10.0
# Their truncation error is taken to be this share of that of forward differences.
CENTRAL_TRUNCATION = 1e-4
# A run may measure the error so many times, since it is not quite the same everywhere.
MOST_CORRECTIONS = 8
# A gross error holds only within this scaled length of where it was measured. A run that goes
# further is ended, and its message names the derivative.
GROSS_REACH = 0.01
# The differences may cost so many points, and so many more for each iteration so far.
AFFORDABLE_POINTS = 400, 20


class DerivativeCorrection:
    """After a failed iteration, and after each move once it has met a gross error."""

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        history: History,
    ) -> None:
        self._problem, self._objective = problem, termination.objective
        self._monitor, self._history = monitor, history
        self._used, self._measured_at = 0, np.zeros(0)
        self._gross_at: Iterate | None = None

    def is_triggered(self, situation: Situation) -> bool:
        iterate = situation.iterate
        if (origin := self._gross_at) is not None:
            # The step that has led out of reach may have been the last that the run needs.
            x = self._history.records[-2 if situation.ifail is None else -1].x
            return largest(abs(x - origin.point.x) / origin.x_scale) > GROSS_REACH
        if situation.ifail is None:
            return False
        if not (self._problem.definition.calls_derivatives and self._is_affordable(iterate)):
            return False
        return self._used < MOST_CORRECTIONS and not iterate.point.is_at(self._measured_at)

    def _is_affordable(self, iterate: Iterate) -> bool:
        """The errors of a tall sparse Jacobian would be dense."""
        points = AFFORDABLE_POINTS[0] + AFFORDABLE_POINTS[1] * self._history.nit
        return isinstance(iterate.point.jacobian, np.ndarray) and 2 * iterate.x_scale.size <= points

    def respond(self, situation: Situation) -> Asking[Change | None]:
        if self._gross_at is not None:
            return Change(stop=IFail.LINE_SEARCH)
        old, sampler = situation.iterate, self._problem.sampler
        self._used, self._measured_at = self._used + 1, old.point.x
        # Some gradients may be stale, and a fault that does not come again is not to be corrected.
        old = self._problem.measure((yield from sampler.differentiate_again(old.point)))
        errors = yield from self._measure(old)
        sizes = row_scales(errors, old.x_scale)
        if np.any(sizes > WRONG_SLOPE_SHARE * self._steepest(old)):
            # A wrong derivative is corrected once, since x may be the answer all the same.
            self._used, self._gross_at = MOST_CORRECTIONS, old
        elif not sizes.any():
            self._used = MOST_CORRECTIONS
            return None
        sampler.correct_derivatives(errors)
        point = yield from sampler.differentiate_again(old.point)
        self._monitor.note_new_derivatives()
        return Change(iterate=self._problem.measure(point), resumes=True)

    def _measure(self, iterate: Iterate) -> Asking[Matrix]:
        """The errors of the unfolded rows' given derivatives, where they show."""
        problem, point = self._problem, iterate.point.unfolded
        x, box = point.x, (problem.definition.lower, problem.definition.upper)
        share = min(max(problem.noise_level(iterate), EPSILON) ** (1 / 3), LONGEST_CORRECTION_STEP)
        lengths = problem.scales.clear_of_poles(x)
        steps = np.maximum(share * lengths, np.sqrt(EPSILON) * np.abs(x))
        stencil = build_stencil("3-point", x, np.arange(x.size), steps, box)
        samples = yield from problem.sampler.evaluate(stencil.points[:])
        unknown = np.full(point.values.size, np.nan)
        values = [s.unfolded_values if np.isfinite(s.values[0]) else unknown for s in samples]
        changes = stencil.changes(np.array(values), point.values)
        errors: Matrix = point.jacobian - stencil.slopes(changes).T
        of_values = problem.errors.of_unfolded_values(iterate.point, iterate.x_scale)
        hidden = np.outer(of_values, stencil.error_gains())
        hidden += np.outer(problem.noise.of_derivatives, 1.0 / iterate.x_scale)
        hidden += CENTRAL_TRUNCATION * steps * np.abs(stencil.curvatures(changes)).T
        shows = (np.abs(errors) > CORRECTION_ERRORS * hidden) & problem.sampler.given_rows()[
            :, None
        ]
        return np.where(shows, errors, 0.0)

    def _steepest(self, iterate: Iterate) -> Vector:
        """For each unfolded row, the change over a scaled length of 1 that errors are set against.

        The objective's own slope vanishes at a solution, so it takes the steepest of the run.
        """
        point, count = iterate.point.unfolded, iterate.weights.size
        scales = row_scales(point.jacobian, iterate.x_scale) + TINY
        scales[count:] += np.abs(point.values[count:])
        if count > 1:
            scales[:count] = largest(scales[:count])
        else:
            steepest = self._problem.scales.steepest.dot(iterate.x_scale)
            scales[0] = max(scales[0], steepest, self._objective.spread)
        return scales
