"""Compares each entry of a given Jacobian with the values of its function.

Two points for each variable confirm the entries that are plainly right. If others remain, slopes
are fitted along that variable over intervals from long to short, since neither its scale nor the
noise is known.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import EPSILON, Mask, Matrix, Vector
from .._base.requests import Asking, Problem, Request
from .regression import REGRESSION_NODES, Slopes, fit_slopes

# The first two points span this share of |x|, which suits a formula of the second order.
FIRST_SPAN = 2 * EPSILON ** (1 / 3)
# The intervals shrink by this factor, from a share of max(|x|, 1) to one of |x|.
LONGEST_INTERVAL, SHORTEST_INTERVAL, INTERVAL_SHRINK = 0.1, 1e-6, 30.0
# A start nearer to 0 than this says nothing of the scale, which may be anything from here to 1.
SMALLEST_START = 1e-8
# An entry below this share of its row counts as 0, since rounding leaves as much.
NEGLIGIBLE_ENTRY = 1e-10
# No entry is called wrong if another interval comes this many times nearer to it: a rounded term
# shows its slope only over a long interval, and a sharp bend only over a short one.
NEARER_FACTOR = 3.0
# But an interval whose error is this many times the gap in question can come near only by luck.
TOO_VAGUE = 10.0
# An entry is undecided if no estimate is good to this share of it, or, if it is 0, of its row.
UNDECIDED_SHARE = 0.1
# A row that the first points do not change may have been rounded to this share of max(|value|, 1).
COARSEST_ROUNDING = 1e-3


class Comparison(NamedTuple):
    """One entry for each row and free variable."""

    estimate: Matrix
    wrong: Mask
    undecided: Mask


class JacobianCheck:
    """``values`` and ``given`` are those at the start. ``rows`` picks them out of an answer."""

    def __init__(
        self, problem: Problem, rows: Mask, values: Vector, given: Matrix, tol: float
    ) -> None:
        x = self._x = problem.start
        self._rows, self._values, self._given = rows, values, given
        self._lower, self._upper = _room(problem)
        self._x_scale = np.where(np.abs(x) >= SMALLEST_START, np.abs(x), 1.0)
        magnitudes = np.nan_to_num(np.abs(given), posinf=0.0)
        self._row_share = np.outer(magnitudes @ self._x_scale, 1 / np.maximum(self._x_scale, 1.0))
        self._allowed = tol * magnitudes + NEGLIGIBLE_ENTRY * self._row_share
        self._resolution = COARSEST_ROUNDING * np.maximum(np.abs(values), 1.0)

    def compare(self) -> Asking[Comparison]:
        estimate = yield from self._first_estimate()
        # A row that did not change at all may be too coarse to show any slope yet.
        cleared = (np.abs(estimate - self._given) <= self._allowed) & estimate.any(
            axis=1, keepdims=True
        )
        wrong, undecided = np.zeros((2, *estimate.shape), bool)
        for variable in np.flatnonzero(~cleared.all(axis=0)).tolist():
            doubted = ~cleared[:, variable]
            column = yield from self._examine(variable, doubted)
            for whole, part in zip((estimate, wrong, undecided), column):
                whole[doubted, variable] = part[doubted]
        return Comparison(estimate, wrong, undecided)

    def _interval(self, variable: int, length: float) -> tuple[float, float]:
        """An interval that holds x, in its middle where there is room."""
        lower, upper = self._lower[variable], self._upper[variable]
        start = max(min(self._x[variable] - 0.5 * length, upper - length), lower)
        return start, min(start + length, upper)

    def _moved(self, variable: int, places: Vector) -> Matrix:
        points = np.tile(self._x, (len(places), 1))
        points[:, variable] = places
        return points

    def _first_estimate(self) -> Asking[Matrix]:
        """The slopes of the parabolas through the start and two more points."""
        x = self._x[:, None]
        places = np.array([self._interval(*pair) for pair in enumerate(FIRST_SPAN * self._x_scale)])
        # Beside a bound, the middle of the interval takes the place of the end that is too near.
        is_near = np.abs(places - x) < 0.25 * np.ptp(places, axis=1, keepdims=True)
        places = np.where(is_near, places.mean(axis=1, keepdims=True), places)
        answer = yield Request(np.vstack([self._moved(*pair) for pair in enumerate(places)]))
        changes = (answer.values[:, self._rows] - self._values).T
        visible = np.where(np.abs(changes) > 0, np.abs(changes), np.inf)
        self._resolution = np.minimum(self._resolution, visible.min(axis=1))
        a, b = (places - x).T
        estimate: Matrix = (changes[:, ::2] * (b / a) - changes[:, 1::2] * (a / b)) / (b - a)
        return estimate

    def _examine(self, variable: int, doubted: Mask) -> Asking[tuple[Vector, Mask, Mask]]:
        """One column's estimates, and which of its entries are wrong and undecided."""
        given, allowed = self._given[:, variable], self._allowed[:, variable]
        best = np.full(given.size, np.nan)
        least_error, least_gap = np.full((2, given.size), np.inf)
        for length in self._lengths(variable):
            slope, error, spread = yield from self._fit(variable, length)
            # Equal values hide any change that is less than their rounding.
            error = np.where(spread == 0, np.maximum(error, 2 * self._resolution / length), error)
            best, least_error = np.where(error < least_error, (slope, error), (best, least_error))
            is_telling = (error == least_error) | (error < TOO_VAGUE * np.abs(best - given))
            gap = np.where(is_telling & (error < np.inf), np.abs(slope - given), np.inf)
            least_gap = np.fmin(least_gap, gap)
            if not (doubted := doubted & (least_gap > allowed)).any():
                break
        gap = np.abs(best - given)
        is_off = (gap > least_error + allowed) & (gap <= NEARER_FACTOR * least_gap)
        wrong = doubted & (is_off | ~np.isfinite(given))
        of_row = np.maximum(self._row_share[:, variable], np.abs(self._values))
        scale = np.where(np.abs(given) > allowed, np.abs(given), of_row)
        is_sharp = np.maximum(gap, least_error) <= UNDECIDED_SHARE * scale + np.sqrt(EPSILON)
        return best, wrong, doubted & ~wrong & ~is_sharp

    def _lengths(self, variable: int) -> list[float]:
        x, room = abs(self._x[variable]), self._upper[variable] - self._lower[variable]
        lengths = [min(LONGEST_INTERVAL * max(x, 1.0), room)]
        # Nine points must differ, even between bounds that are very close.
        shortest = max(
            SHORTEST_INTERVAL * min(max(x, SMALLEST_START), room),
            REGRESSION_NODES.size**3 * EPSILON * x,
        )
        while lengths[-1] > INTERVAL_SHRINK * shortest:
            lengths.append(lengths[-1] / INTERVAL_SHRINK)
        return lengths

    def _fit(self, variable: int, length: float) -> Asking[Slopes]:
        start, end = self._interval(variable, length)
        places, x = np.minimum(start + REGRESSION_NODES * (end - start), end), self._x[variable]
        answer = yield Request(self._moved(variable, places))
        # With the start among them, the values also show a feature narrower than their gaps.
        values = np.vstack([answer.values[:, self._rows], self._values])
        precision = answer.rows.precision[self._rows]
        return fit_slopes(np.append(places - x, 0.0), values, precision, abs(x))


def _room(problem: Problem) -> tuple[Vector, Vector]:
    """The bounds, drawn in so that x keeps its sign if it can: models often break at 0."""
    x, lower, upper = problem.start, problem.lower, problem.upper
    low = np.maximum(lower, np.where(x >= 0, 0.5 * x, -np.inf))
    high = np.minimum(upper, np.where(x < 0, 0.5 * x, np.inf))
    is_cornered = high - low < SMALLEST_START
    return np.where(is_cornered, lower, low), np.where(is_cornered, upper, high)
