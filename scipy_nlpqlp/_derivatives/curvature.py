"""Measures the Hessian by differences, in the round of a trial point if workers are spare.

Let v_1 .. v_r be short moves from x. If the user gives all first derivatives, H v_j is the change
of the gradient over v_j. Otherwise the values give

    v_i'H v_i = 2 (L(x + v_i) - L(x) - grad L(x)'v_i),
    v_i'H v_j = L(x + v_i + v_j) - L(x + v_i) - L(x + v_j) + L(x).

The whole Hessian takes n gradients, or n (n + 1) / 2 values. With less room, only the diagonal
and a few columns j are measured, along moves that the Hessian model suggests (Byrd, Schnabel and
Shultz, "Parallel quasi-Newton methods for unconstrained optimization").

What is measured is kept row by row, because the multipliers are known only later.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TypeVar

import numpy as np

from .._base.arrays import Indices, Matrix, Vector
from .._base.requests import Answer, Asking, Problem, Request, relay
from .points import Point
from .rounds import NEWTON_HESSIANS, NEWTON_TRIALS

# The scaled length of a move between values, which balances their rounding against the third
# derivatives. Gradients lose fewer digits, so their moves are shorter.
VALUE_MOVE, GRADIENT_MOVE = 1e-4, 1e-6
# If all derivatives are differenced, the moves along the axes are those of central differences,
# with steps this many times longer than a gradient alone would take.
HESSIAN_STEP_FACTOR = 10.0
# Further columns would cost more points than the iterations that they save.
MOST_MEASURED_COLUMNS = 4
# The line search keeps so many points of a round that measures the whole Hessian, and so many of
# one that measures a part.
TRIALS_BESIDE_WHOLE, TRIALS_BESIDE_PART = 1, 3

_Result = TypeVar("_Result")


@dataclass(slots=True)
class Measurement:
    """The first ``columns`` columns of the Hessian, in the basis of the lines of ``moves``.

    ``found`` has the values or the Jacobians at the `points`, once they are known.
    """

    x: Vector
    moves: Matrix
    columns: int
    by_gradients: bool
    is_whole: bool  # if so, the moves go along the axes
    found: Matrix | Sequence[Matrix] = ()

    def points(self) -> Matrix:
        if self.by_gradients:
            return np.asarray(self.x + self.moves)
        first, second = self._pairs()
        moves = np.concatenate((self.moves, self.moves[first] + self.moves[second]))
        return np.asarray(self.x + moves)

    def _pairs(self) -> tuple[Indices, Indices]:
        first, second = np.less.outer(np.arange(self.columns), np.arange(len(self.moves))).nonzero()
        return first, second

    def gradient_changes(self, point: Point, weights: Vector) -> Matrix:
        """The lines H v_j for the sum of the weighted rows, if it was measured by gradients."""
        rows = np.flatnonzero(weights)
        centre = point.jacobian[rows]
        return np.array([weights[rows] @ (near[rows] - centre) for near in self.found])

    def products(self, point: Point, weights: Vector) -> Matrix:
        """v_i'H v_j for the sum of the weighted rows, and 0 where that was not measured."""
        if self.by_gradients:
            return np.asarray(self.gradient_changes(point, weights).dot(self.moves.T))
        rows, count = np.flatnonzero(weights), len(self.moves)
        changes = (np.asarray(self.found)[:, rows] - point.values[rows]).dot(weights[rows])
        slopes = self.moves.dot(weights[rows] @ point.jacobian[rows])
        products = np.diag(2.0 * (changes[:count] - slopes))
        first, second = self._pairs()
        products[first, second] = changes[count:] - changes[first] - changes[second]
        products[second, first] = products[first, second]
        return np.asarray(products)

    def hessian(self, point: Point, weights: Vector) -> Matrix:
        """The Hessian of the sum of the weighted rows, if the measurement is whole."""
        steps: Vector = self.moves.diagonal()
        hessian = self.products(point, weights) / np.outer(steps, steps)
        return np.asarray(0.5 * (hessian + hessian.T))


class CurvatureProbes:
    """Plans measurements, and keeps those of the last round.

    ``lengths`` gives the scale of each variable at a point, and ``count`` is told how many
    gradients have been asked for.
    """

    def __init__(
        self, problem: Problem, lengths: Callable[[Vector], Vector], count: Callable[[int], None]
    ) -> None:
        self._count = count
        self._lower, self._upper, self._lengths = problem.lower, problem.upper, lengths
        self._by_gradients = problem.batches_gradients and not problem.schemes
        self._move = GRADIENT_MOVE if self._by_gradients else VALUE_MOVE
        n = problem.start.size
        self._whole = self._cost(n, n)
        self._directions: Matrix = np.empty((0, n))
        self._latest: list[Measurement] = []
        self.is_on = True

    def switch_off(self) -> None:
        self.is_on, self._latest = False, []

    def suggest(self, directions: Matrix) -> None:
        """The lines along which to measure a part of the Hessian, the most useful first."""
        self._directions = directions

    def fits_whole(self, room: int) -> bool:
        return self._whole + TRIALS_BESIDE_WHOLE <= room

    def is_whole(self, points: int) -> bool:
        return points >= self._whole

    def _cost(self, columns: int, moves: int) -> int:
        if self._by_gradients:
            return columns
        return moves + columns * moves - columns * (columns + 1) // 2

    def _columns_within(self, points: int) -> int:
        count = len(self._directions)
        choices = range(min(count, MOST_MEASURED_COLUMNS), 0, -1)
        return next((k for k in choices if self._cost(k, count) <= points), 0)

    def points_within(self, room: int) -> int:
        """How many points to spend on one measurement, if it shares this room with the trials."""
        if not self.is_on:
            return 0
        if whole := self.whole_within(room):
            return whole
        # A step from a partly measured matrix is often cut, and would then cost a second round
        # unless another trial has its gradient too.
        second_gradient = 0 if self._by_gradients else self._lower.size
        columns = self._columns_within(room - TRIALS_BESIDE_PART - second_gradient)
        return columns and self._cost(columns, len(self._directions))

    def whole_within(self, room: int) -> int:
        """The same for the whole Hessian alone. 0 if it does not fit."""
        if not (self.is_on and self.fits_whole(room)):
            return 0
        n = self._lower.size
        # Measured on both sides of x, the third derivatives cancel. That is worth less than
        # anything that a round measures at further trials.
        on_both_sides = self._whole + n * (n - 1) // 2
        has_room = NEWTON_HESSIANS * (on_both_sides + n) + NEWTON_TRIALS <= room
        return on_both_sides if has_room and not self._by_gradients else self._whole

    def at(self, x: Vector) -> Measurement | None:
        return next((own for own in self._latest if np.array_equal(own.x, x)), None)

    def hessian(self, point: Point, weights: Vector) -> Matrix | None:
        """That of the sum of the weighted rows, if it has been measured whole at the point."""
        there = [own for own in self._latest if own.is_whole and point.is_at(own.x)]
        if not there:
            return None
        return np.asarray(sum(own.hessian(point, weights) for own in there) / len(there))

    def measure(self, x: Vector) -> Asking[None]:
        """The whole Hessian, in a request of its own."""
        self._latest = [self._plan(x, self._whole)]
        yield from self._ask(Request())

    def along_with(
        self, asking: Asking[_Result], centres: Matrix, points: int, shares_stencils: bool
    ) -> Asking[_Result]:
        """Run ``asking``, which makes one request, and add a measurement at each centre to it.

        With ``shares_stencils``, the request has a stencil for each, which gives the moves.
        """
        self._latest = [self._plan(x, points) for x in centres]
        if not shares_stencils:
            return relay(asking, self._ask)
        return relay(asking, partial(self._ask_beyond_stencils, 2 if points > self._whole else 1))

    def _ask_beyond_stencils(self, sides: int, request: Request) -> Asking[Answer]:
        """With ``sides`` 2, the moves to the other side of x give a second measurement."""
        n = self._lower.size
        parts = list(product(range(len(self._latest)), (slice(n), slice(n, None))[:sides]))
        self._latest = [
            replace(self._latest[k], moves=request.probes[k].points[part] - self._latest[k].x)
            for k, part in parts
        ]
        answer = yield from self._ask(request, known=n)
        for own, (k, part) in zip(self._latest, parts):
            # The rows that the stencil leaves out are linear, and have no part in the Hessian.
            along_axes = np.zeros((n, answer.values.shape[1]))
            along_axes[:, answer.rows.groups[0]] = answer.probe_values[k][part]
            own.found = np.vstack((along_axes, own.found))
        return answer

    def _ask(self, request: Request, known: int = 0) -> Asking[Answer]:
        # The sum of two moves may pass a bound by its rounding.
        blocks = [np.clip(own.points()[known:], self._lower, self._upper) for own in self._latest]
        found: Matrix | Sequence[Matrix]
        if self._by_gradients:
            answer = yield replace(request, jacobians_at=np.vstack(blocks))
            found = answer.jacobians
            self._count(len(found))
        else:
            own = [] if request.points is None else [request.points]
            answer = yield replace(request, points=np.vstack(own + blocks))
            count = sum(map(len, own))
            found = answer.values[count:]
            answer = replace(answer, values=answer.values[:count], outputs=answer.outputs[:count])
        for measurement, block in zip(self._latest, blocks):
            measurement.found, found = found[: len(block)], found[len(block) :]
        return answer

    def _plan(self, x: Vector, points: int) -> Measurement:
        steps, above, below = self._move * self._lengths(x), self._upper - x, x - self._lower
        if self.is_whole(points):
            steps = np.minimum(steps, np.maximum(above, below))
            moved = x + np.where(steps <= above, steps, -steps)
            return Measurement(x, np.diag(moved - x), x.size, self._by_gradients, True)
        columns = self._columns_within(points)
        directions = self._directions[:columns] if self._by_gradients else self._directions
        moves = directions / np.abs(directions / steps).max(axis=1, keepdims=True)
        moves[:, np.minimum(above, below) < 2.0 * steps] = 0.0
        return Measurement(x, moves, columns, self._by_gradients, False)
