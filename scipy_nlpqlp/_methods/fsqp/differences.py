"""Differences of the objective from feasible points alone.

Along each axis the points go to the side that the constraints leave free. At a vertex, or along a
curved boundary, neither side may be. The change of f from x to such a point p is then taken
further inside, along a direction w that enters the feasible set:

    c(k) = f(p + k w) - f(x + k w),    c(0) ~ sum_{k=1..K} (-1)^(k+1) binomial(K, k) c(k).

With w about a step long and K the formula's order, that order is kept.
"""

import math
from dataclasses import replace

import numpy as np

from ..._base.arrays import TINY, Mask, Matrix, Vector, all_finite, largest
from ..._base.requests import NO_ANSWERS, Answer, Asking, Problem, Request
from .feasible_set import FeasibleSet
from .inward import inward

HIGHEST_ORDER = 4
# The move clears a constraint by this share of its change over a step, for the sake of curvature.
STEP_CLEARANCE = 0.1
# An objective that ends at the boundary is often not smooth there, as a power of the slack is not.
# It is smooth enough this many steps inside. The error that remains is normal to the boundary, and
# so only changes a multiplier.
BOUNDARY_DEPTH = 15.0
# In a narrow wedge w is more than this many steps long. The order is then raised until the
# extrapolation is this accurate. If none will do, the differences are tried with shorter steps.
LONG_MOVE, EXTRAPOLATION_ACCURACY = 30.0, 1e-8
# The move makes up for this multiple of a violation, and uses up the inverse share of a slack.
INWARD_SAFETY = 1.25


class FeasibleDifferences:
    """Answers the requests for difference points of the objective's ``group`` around ``x``.

    ``has_refused`` says that the last one held a point for which nothing feasible could stand in.
    ``goes_deep`` moves all points well inside, and not only those that are infeasible.
    """

    x: Vector
    _objectives: Vector
    _constraints: Vector

    def __init__(
        self, problem: Problem, feasible_set: FeasibleSet, group: int, min_scale: Vector
    ) -> None:
        self._problem, self._set = problem, feasible_set
        self.group, self._min_scale = group, min_scale
        self.has_refused = self.goes_deep = False

    def go_deep(self) -> None:
        self.goes_deep = True

    def centre_on(self, x: Vector, values: Vector) -> None:
        self.x, (self._objectives, self._constraints) = x, np.split(values, [self._set.rows.n_obj])

    def free_sides(self, reach: Vector) -> tuple[Vector, Vector]:
        """The bounds, narrowed to one side of x where only that one seems to be feasible."""
        x, lower, upper = self.x, self._problem.lower, self._problem.upper
        if self._set.normals is None or self.goes_deep:
            return lower, upper
        n_eq = self._set.rows.n_eq
        slack = (self._constraints + self._set.tolerances)[n_eq:, None]
        changes = self._set.normals[n_eq:] * reach
        above = (changes < -slack).any(axis=0) | (x + reach > upper)
        below = (changes > slack).any(axis=0) | (x - reach < lower)
        return np.where(below & ~above, x, lower), np.where(above & ~below, x, upper)

    def answer(self, request: Request, one_by_one: bool) -> Asking[Answer]:
        """``one_by_one`` lets one cached simulation serve the constraints and the objective."""
        places = [i for i, probes in enumerate(request.probes) if probes.group == self.group]
        if not places or request.probes[places[0]].points.dtype.kind == "c":
            return (yield request)
        [place], others = places, list(request.probes)
        points = others.pop(place).points
        answer = Answer(self._set.rows, NO_ANSWERS, NO_ANSWERS, [], None, None, None)
        if others or request.derive_at is not None:
            answer = yield replace(request, probes=others)
        self.has_refused = False
        objectives, constraints = yield from self._measure(points, one_by_one)
        values = list(answer.probe_values)
        members = self._set.rows.groups[self.group]
        values.insert(place, np.hstack((objectives, constraints))[:, members])
        return replace(answer, probe_values=values)

    def is_beside_the_boundary(self, steps: Vector) -> bool:
        """Whether an inequality is nearer than the depth of deep differences."""
        if self._set.normals is None:
            return False
        reach = BOUNDARY_DEPTH * np.abs(self._set.normals * steps).max(axis=1)
        return bool(np.any((self._constraints < reach)[self._set.rows.n_eq :]))

    def _measure(self, points: Matrix, one_by_one: bool) -> Asking[tuple[Matrix, Matrix]]:
        """The objective and the constraints at difference points."""
        if self.goes_deep and self.is_beside_the_boundary(np.abs(points - self.x).max(axis=0)):
            constraints = (yield from self._set.constraints(points)).values
            if all_finite(constraints):
                every = np.ones(len(points), bool)
                deep = yield from self._extrapolate(
                    points, constraints, every, BOUNDARY_DEPTH, one_by_one
                )
                if all_finite(deep):
                    return deep, constraints
        objectives, constraints, feasible = yield from self._evaluate(points, one_by_one)
        if (blocked := ~feasible & np.isfinite(constraints).all(axis=1)).any():
            objectives[blocked] = yield from self._extrapolate(
                points, constraints, blocked, STEP_CLEARANCE, one_by_one
            )
        return objectives, constraints

    def _evaluate(self, points: Matrix, one_by_one: bool) -> Asking[tuple[Matrix, Matrix, Mask]]:
        """The objective, which is NaN unless the point is feasible; the constraints; and that."""
        feasible_set, count = self._set, len(points)
        objectives = np.full((count, self._objectives.size), np.nan)
        constraints, feasible = np.empty((count, self._constraints.size)), np.empty(count, bool)
        for lines in np.arange(count).reshape((count, 1) if one_by_one else (1, count)):
            constraints[lines] = (yield from feasible_set.constraints(points[lines])).values
            feasible[lines] = feasible_set.contains(constraints[lines], inequalities_only=True)
            if (chosen := lines[feasible[lines]]).size:
                objectives[chosen] = (yield from feasible_set.objective(points[chosen])).values
        return objectives, constraints, feasible

    def _extrapolate(
        self, points: Matrix, constraints: Matrix, blocked: Mask, depth: float, one_by_one: bool
    ) -> Asking[Matrix]:
        """The objective at the blocked points, extrapolated from inside. NaN if there is none."""
        normals, steps, order = self._estimate_normals(points, constraints)
        cloud = np.vstack((self.x, points[blocked]))
        worst = np.minimum(constraints[blocked].min(axis=0), self._constraints)
        worst -= depth * np.abs(normals * steps).max(axis=1)
        move = self._move_inside(normals, worst, cloud, steps, order)
        if move is not None and largest(np.abs(move) / steps) > LONG_MOVE:
            share = largest(np.abs(move) / np.maximum(np.abs(self.x), self._min_scale))
            orders = (
                k for k in range(order, HIGHEST_ORDER + 1) if share**k <= EXTRAPOLATION_ACCURACY
            )
            order = next(orders, 0)
            move = self._move_inside(normals, worst, cloud, steps, order) if order else None
        if move is None:
            self.has_refused = True
            return np.full((len(cloud) - 1, self._objectives.size), np.nan)
        multiples = np.arange(1, order + 1)
        moved = (cloud + multiples[:, None, None] * move).reshape(-1, move.size)
        moved = np.clip(moved, self._problem.lower, self._problem.upper)
        values, _, feasible = yield from self._evaluate(moved, one_by_one)
        self.has_refused = not feasible.all()
        values = values.reshape(multiples.size, len(cloud), -1)
        weights = [(-1) ** (k + 1) * math.comb(multiples.size, k) for k in multiples.tolist()]
        extrapolated: Matrix = np.tensordot(weights, values[:, 1:] - values[:, :1], 1)
        return self._objectives + extrapolated

    def _estimate_normals(self, points: Matrix, constraints: Matrix) -> tuple[Matrix, Vector, int]:
        """What points on the axes show: the constraints' gradients, the steps, and the order."""
        x, known = self.x, self._set.normals
        normals = np.zeros((constraints.shape[1], x.size)) if known is None else known.copy()
        axes = np.abs(points - x).argmax(axis=1)
        offsets = points[np.arange(axes.size), axes] - x[axes]
        slopes = (constraints - self._constraints) / offsets[:, None]
        defined = np.isfinite(slopes).all(axis=1)
        normals[:, axes[defined]] = slopes[defined].T
        steps = np.zeros(x.size)
        np.maximum.at(steps, axes, np.abs(offsets))
        # The variables that are not being probed may move by a like share of themselves.
        span = np.abs(x) + steps
        steps = np.where(steps > 0, steps, np.min(steps[axes] / span[axes]) * np.abs(x) + TINY)
        return normals, steps, min(int(np.bincount(axes).max()), HIGHEST_ORDER)

    def _move_inside(
        self, normals: Matrix, worst: Vector, cloud: Matrix, steps: Vector, multiples: int
    ) -> Vector | None:
        """A move whose first multiples all take the cloud inside."""
        slack = np.where(worst < 0, INWARD_SAFETY * multiples * worst, worst / INWARD_SAFETY)
        furthest = inward(self._problem, self._set.rows, normals, slack, cloud, steps)
        return None if furthest is None else furthest / multiples
