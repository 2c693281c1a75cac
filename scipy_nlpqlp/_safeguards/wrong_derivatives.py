"""After a failed run: do the user's derivatives agree with the values of the user's functions?

They are compared in the middle of a short interval from the last point, and not at that point: a
run that fails often stands on a kink, where the right derivative disagrees with one side.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Mask, Matrix, Vector, largest
from .._base.codes import IFail
from .._base.feasibility import is_feasible, strict_tolerances
from .._base.requests import Asking, Problem, Request, Rows, Subset
from .._derivatives.regression import MIDDLE_NODE, REGRESSION_NODES, fit_slopes
from .._sqp.conclusion import Algorithm

# The length of the interval, scaled by x. The first is long enough to rise above noise, and short
# enough for a cubic. The second is for a run that must stay within curved constraints.
TEST_INTERVALS = 0.03, 1e-3
# On an interval that the bounds cut to less, a ripple of noise would pass for a smooth slope.
SHORTEST_TEST_INTERVAL = 5e-4
# If the error of their slope is this many times their spread, values only scatter and say nothing.
SCATTER_FACTOR = 5.0
# A slope is wrong only if it is off by this share of its terms, as an approximate derivative may
# be, and by this multiple of the noise that the run has found.
TOLERATED_SLOPE_SHARE = 0.02
SLOPE_NOISE_LEVELS = 10.0


class WrongSlope(NamedTuple):
    """The row whose derivative is most clearly wrong, and its two slopes along the line."""

    row: int
    given: float
    measured: float


class SlopeTest:
    """Examines a run that has ended with ``ifail``. ``njev`` counts the gradients that it takes.

    If the run ``keeps_feasible``, the objective is called only where the constraints hold.
    """

    def __init__(
        self, ifail: IFail, problem: Problem, rows: Rows, run: Algorithm, keeps_feasible: bool
    ) -> None:
        self.ifail, end = ifail, run.conclude(ifail)
        self._is_guarded = keeps_feasible and bool(end.constraints.size)
        self._problem, self._rows, self._end = problem, rows, end
        # A variable that has come to rest near 0 keeps the scale of its earlier values.
        unknown = np.minimum(problem.upper - problem.lower, 1.0) * (problem.start == 0)
        seen = [problem.start, end.x, unknown, *(record.x for record in run.records)]
        self._x_scale: Vector = np.abs(seen).max(axis=0)
        self.njev = 0
        self.wrong_slope: WrongSlope | None = None

    def run(self) -> Asking[None]:
        """Test along the last direction, and then along one that moves every variable."""
        if not (self._x_scale.size and self._is_given(Subset.ALL).any()):
            return
        last, broad = self._end.direction, self._broad_direction()
        directions = [broad] if last is None or last.shape != broad.shape else [last, broad]
        # Where one way leads out of the feasible set, the opposite may lead into it.
        for direction in directions + [-broad] * self._is_guarded:
            length = largest(np.abs(direction) / self._x_scale)
            if 0 < length < np.inf and self.wrong_slope is None:
                self.wrong_slope = yield from self._test(direction / length)

    def _broad_direction(self) -> Vector:
        """A wrong entry that says 0 keeps its variable out of every search direction."""
        x, lower, upper = self._end.x, self._problem.lower, self._problem.upper
        # Uneven, so that errors in several entries do not cancel.
        shares = np.random.default_rng(0).uniform(0.5, 1.0, x.size)
        outward = np.where(x < 0, -1.0, 1.0) * shares * self._x_scale
        target = x + TEST_INTERVALS[0] * outward
        direction: Vector = np.where((lower <= target) & (target <= upper), outward, -outward)
        return direction

    def _test(self, direction: Vector) -> Asking[WrongSlope | None]:
        if not self._is_guarded:
            return (yield from self._compare(self._line(direction, TEST_INTERVALS[0]), Subset.ALL))[
                0
            ]
        for interval in TEST_INTERVALS:
            line = self._line(direction, interval)
            wrong_slope, stays_feasible = yield from self._compare(line, Subset.CONSTRAINTS)
            if wrong_slope or not np.isfinite(self._end.fun):
                return wrong_slope
            if stays_feasible:
                return (yield from self._compare(line, Subset.OBJECTIVE))[0]
        return None

    def _line(self, direction: Vector, interval: float) -> Matrix:
        """Points that keep to the bounds, and to the sign of x: models often break at 0."""
        x, lower, upper = self._end.x, self._problem.lower, self._problem.upper
        target = (x + interval * direction).clip(lower, upper)
        crosses = (target * x <= 0) & (x != 0)
        target[crosses] = 0.5 * x[crosses]
        points: Matrix = (x + REGRESSION_NODES[:, None] * (target - x)).clip(lower, upper)
        return points

    def _compare(self, line: Matrix, subset: Subset) -> Asking[tuple[WrongSlope | None, bool]]:
        """The wrong slope on a line, if there is one, and whether all its points are feasible."""
        step = line[-1] - self._end.x
        length = largest(np.abs(step) / self._x_scale)
        if length < SHORTEST_TEST_INTERVAL:
            return None, False
        # The middle comes last, so that a cached simulation also serves its derivatives.
        order = np.roll(np.arange(REGRESSION_NODES.size), -MIDDLE_NODE - 1)
        values = (yield Request(line[order], subset=subset)).values
        jacobian = (yield Request(derive_at=line[MIDDLE_NODE], subset=subset)).jacobian
        assert jacobian is not None
        self.njev += subset is not Subset.CONSTRAINTS
        offsets = (REGRESSION_NODES[order] - REGRESSION_NODES[MIDDLE_NODE]) * length
        slope, error, spread = fit_slopes(offsets, values, self._rows.precision, 1.0)
        given, terms = jacobian.dot(step / length), np.abs(jacobian).dot(np.abs(step) / length)
        noise = (
            SLOPE_NOISE_LEVELS
            * self._end.noise
            * (terms + np.maximum(np.abs(values[-1]), 1.0) / length)
        )
        allowed = error + TOLERATED_SLOPE_SHARE * terms + noise
        is_judged = self._is_given(subset) & (error * length < SCATTER_FACTOR * spread)
        excess = np.where(is_judged, np.nan_to_num(np.abs(given - slope) / allowed), 0.0)
        row = int(np.argmax(excess))
        wrong_slope = (
            WrongSlope(row, float(given[row]), float(slope[row])) if excess[row] > 1 else None
        )
        return wrong_slope, subset is Subset.CONSTRAINTS and self._is_feasible(values, jacobian)

    def _is_given(self, subset: Subset) -> Mask:
        """The rows of a subset whose derivatives are the user's."""
        rows = self._rows
        objective = np.full(rows.n_obj, subset is not Subset.CONSTRAINTS)
        is_given = np.append(objective, ~rows.linear & (subset is not Subset.OBJECTIVE))
        for group in rows.groups:
            is_given[group] = False
        return is_given

    def _is_feasible(self, values: Matrix, jacobian: Matrix) -> bool:
        """Whether the inequalities and the linear equalities hold at all points."""
        rows = self._rows
        row_scale = np.abs(jacobian[rows.n_obj :]).dot(np.abs(self._end.x))
        tolerances = strict_tolerances(rows.linear, rows.n_eq, row_scale)
        return bool(is_feasible(values[:, rows.n_obj :], rows.n_eq, tolerances).all())
