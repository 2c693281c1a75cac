"""Safeguards that measure the scales anew, where a run that is stuck casts doubt on them."""

import numpy as np

from .._base.arrays import TINY, Indices, Matrix, Vector
from .._base.requests import Asking
from .._sqp.auxiliary import AuxiliaryPoints
from .._certify.lengths import RESPONSE_SHARE, LengthSearch
from .._sqp.history import History
from .._sqp.iterate import Iterate
from .._sqp.problem import ScaledProblem
from .._sqp.safeguard import Change, Situation
from .._sqp.termination import TerminationCriteria
from .progress import ProgressMonitor
from .restarts import go_on_from

# A variable is looked at below this share of its scale, and again whenever it has fallen as far.
SHRUNK = 0.05
# It is multiplied by these factors. The second differences change as fast as the curvature does.
STRETCHES = np.array([1.1, 1.2, 1.3, 1.4])
# They count if they are so many errors of the values, and lie on a line to within this share.
BEND_ERRORS, BEND_SCATTER = 100.0, 0.15
# The length is that of the variable if they change by this share from the first to the last.
BEND_CHANGE = 0.05
# With given derivatives, the variables go in so many groups at most.
SHRUNK_GROUPS = 16
# A run looks for frozen variables after so many iterations, and again after this multiple of them.
FIRST_LOOK, LOOK_FACTOR = 15, 2


class OversizedScales:
    """After a failed iteration: a variable may have come close to a pole or a logarithm at 0.

    A scale does not follow its variable down, since most functions are as smooth at 0 as elsewhere.
    One that is not bends over the length |x|. Probes that suit the old scale then reach across that
    bend, and take it for a kink, for noise or for a wrong derivative.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        points: AuxiliaryPoints,
    ) -> None:
        self._problem, self._points = problem, points
        self._parts = problem, termination, monitor
        self._tried_at: Vector = np.full(problem.definition.start.size, np.inf)

    def is_triggered(self, situation: Situation) -> bool:
        return self._problem.scales.automatic and bool(self._shrunk(situation.iterate).size)

    def _shrunk(self, iterate: Iterate) -> Indices:
        x, box = iterate.point.x, self._problem.definition
        furthest = STRETCHES[-1] * x
        is_small = (abs(x) < SHRUNK * np.minimum(iterate.x_scale, self._tried_at)) & (x != 0)
        variables = np.flatnonzero(is_small & (box.lower <= furthest) & (furthest <= box.upper))
        return variables[abs(x[variables] / iterate.x_scale[variables]).argsort(kind="stable")]

    def respond(self, situation: Situation) -> Asking[Change | None]:
        problem, old = self._problem, situation.iterate
        variables, x = self._shrunk(old), old.point.x
        self._tried_at[variables] = abs(x[variables])
        is_cheap = problem.sampler.only_differences and not problem.rows.is_sparse
        lengths = problem.scales.min_scale.copy()
        groups = np.array_split(
            variables, min(x.size if is_cheap else SHRUNK_GROUPS, variables.size)
        )
        for group in groups:
            points = np.tile(x, (STRETCHES.size, 1))
            points[:, group] *= STRETCHES[:, None]
            samples = yield from self._points.samples(points, old)
            values = np.array([old.point.values, *(sample.values for sample in samples)])
            if _bends_within(values, old.errors):
                lengths[group] = abs(x[group])
        if np.array_equal(lengths, problem.scales.min_scale):
            return None
        return (yield from go_on_in_scales(lengths, situation, *self._parts))


class UndersizedScales:
    """After a failed iteration, and now and then in a long run: a variable may be all but frozen."""

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        points: AuxiliaryPoints,
        history: History,
    ) -> None:
        self._problem, self._termination, self._points = problem, termination, points
        self._parts, self._history = (problem, termination, monitor), history
        self._next_look, self._was_tried = FIRST_LOOK, np.zeros(problem.definition.start.size, bool)

    def is_triggered(self, situation: Situation) -> bool:
        return situation.ifail is not None or self._history.nit >= self._next_look

    def respond(self, situation: Situation) -> Asking[Change | None]:
        problem, iterate = self._problem, situation.iterate
        if situation.ifail is None:
            self._next_look *= LOOK_FACTOR
        counts = (situation.multipliers != 0) | (iterate.violations > 0)
        counts[: problem.rows.n_eq] = True
        sizes = np.where(
            np.append(True, counts), abs(iterate.point.values) + iterate.row_scale, np.inf
        )
        sizes[0] = self._termination.objective.unit(iterate)
        search = LengthSearch(problem, self._points, iterate, sizes)
        response = problem.scales.steepest * iterate.x_scale
        is_faint = response < RESPONSE_SHARE * sizes[0] / response.size
        suspects = np.flatnonzero(is_faint & search.faint_in_constraints() & ~self._was_tried)
        if not suspects.size:
            return None
        self._was_tried[suspects] = True
        if (
            lengths := (yield from search.run(suspects[response[suspects].argsort(kind="stable")]))
        ) is None:
            return None
        return (yield from go_on_in_scales(lengths, situation, *self._parts))


def go_on_in_scales(
    min_scale: Vector,
    situation: Situation,
    problem: ScaledProblem,
    termination: TerminationCriteria,
    monitor: ProgressMonitor,
) -> Asking[Change]:
    problem.set_min_scale(min_scale)
    point = yield from problem.sampler.differentiate_again(situation.iterate.point)
    new = problem.move_to(point, situation.multipliers)
    monitor.note_jump(new)
    monitor.note_gain()
    return go_on_from(new, termination)


def _bends_within(values: Matrix, errors: Vector) -> bool:
    """Whether the curvature of any row changes smoothly and clearly along these values."""
    first, middle, last = np.diff(values, 2, axis=0)
    size = abs(middle) + TINY
    is_smooth = (size > BEND_ERRORS * errors) & (
        abs(first - 2.0 * middle + last) < BEND_SCATTER * size
    )
    return bool(np.any(is_smooth & (abs(last - first) > BEND_CHANGE * size)))
