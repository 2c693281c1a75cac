"""The subproblem of a proximal bundle method (Kiwiel, "Proximity control in bundle methods").

Each gradient g_k, taken at a point x_k near the centre x, gives a *cut*: a linearisation that
misses f(x) by the *error* e_k. The subproblem is

    minimise  max_k (g_k'd - e_k) + weight |d / x_scale|^2 / 2

subject to the bounds and to the cuts of the constraints. Its multipliers combine the g_k into one
short vector. If that and the combined error are both small, no nearby point is much better than x.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._base.arrays import TINY, Indices, Mask, Matrix, Vector, has_any, largest
from ..._base.tall import row_scales
from ..._derivatives.points import Point, Sample
from ..._qp import Program
from ..._qp.epigraph import MinimaxSolver
from ..._sqp.problem import ScaledProblem

# A row has a kink if two gradients differ by the first share of its scale, and by the second share
# for each scaled length between their points.
GRADIENT_JUMP, SMOOTH_TURN_RATE = 1e-3, 100.0
# On a smooth function, opposite cuts miss the centre by 1/8 of the change of their slopes.
STRADDLING_MISS = 0.05
# The bundle keeps twice as many cuts as there are variables, and this many more.
SPARE_CUTS = 10


class BundleStep(NamedTuple):
    direction: Vector
    change: float  # of the objective, by the cuts
    stationarity: float  # the scaled length of the combined gradient of the Lagrangian
    multipliers: Vector
    bound_multipliers: Vector
    shares: Matrix  # of the cuts in the combined gradients; see `Cuts`


class Bundle:
    """``points`` are those of the cuts. A smooth constraint takes only the nearest of them.

    A kinked equality acts as the inequality that its first multiplier calls for.
    """

    def __init__(
        self, problem: ScaledProblem, x_scale: Vector, kinked: Mask, multipliers: Vector
    ) -> None:
        self._problem, self._x_scale, self._kinked = problem, x_scale, kinked.copy()
        is_equality = np.arange(kinked.size) < problem.rows.n_eq
        self._is_equality, self._sides = (
            is_equality,
            np.where(is_equality & (multipliers < 0), -1, 1),
        )
        self.points: list[Point] = []
        self._is_used: Mask = np.zeros(0, bool)

    def add(self, point: Point) -> None:
        if self.points:
            nearest = self.nearest(point.x)
            jumps = row_scales(point.jacobian - nearest.jacobian, self._x_scale)
            smooth = GRADIENT_JUMP + SMOOTH_TURN_RATE * self._distance(nearest, point.x)
            has_jumped = jumps > smooth * row_scales(point.jacobian, self._x_scale)
            self._kinked |= has_jumped[1:]
        if len(self.points) >= 2 * point.x.size + SPARE_CUTS:
            del self.points[int(self._is_used.argmin())]  # the oldest of those that are not in use
        self.points.append(point)

    def straddles_kink(self, centre: Sample, hidden: Vector) -> bool:
        """Whether a row has a kink between the first two cuts, which lie opposite each other.

        The cut on the centre's own piece then passes through the centre. ``hidden`` has the errors
        of the rows, and is infinite for those that do not matter.
        """
        first, second = self.points[:2]
        turn = abs((first.jacobian - second.jacobian).dot(first.x - second.x))
        misses = np.minimum(self.errors(first, centre), self.errors(second, centre))
        return has_any(misses + hidden < STRADDLING_MISS * turn)

    def drop_beyond(self, x: Vector, radius: float) -> bool:
        """Drop the cuts that are further from x, but for the nearest. True if one was in use."""
        distances = np.array([self._distance(point, x) for point in self.points])
        is_kept = distances <= max(radius, distances.min())
        was_used, self._is_used = self._is_used[~is_kept].any(), self._is_used[is_kept]
        self.points = list(compress(self.points, is_kept))
        return bool(was_used)

    def errors(self, point: Point, centre: Sample) -> Vector:
        """By how much each cut of a point misses its row at the centre."""
        linear = point.values + point.jacobian.dot(centre.x - point.x)
        errors: Vector = np.abs(centre.values - linear)
        return errors

    def solve(self, centre: Sample, weight: float) -> BundleStep | None:
        """None if the cuts of the constraints contradict each other."""
        errors = np.array([self.errors(point, centre) for point in self.points])
        slopes = np.array([point.jacobian[0] for point in self.points])
        owners, program = self._program(centre, errors[:, 1:], weight)
        tolerance = self._problem.differences.objective_tolerance
        solution = MinimaxSolver()(program, -errors[:, 0], slopes, (), tolerance)
        if solution.error or solution.weights is None:
            return None
        of_cuts, of_bounds = np.split(solution.multipliers, [owners.size])
        of_kinked = of_cuts[np.count_nonzero(~self._kinked) :].reshape(len(self.points), -1)
        self._is_used = (solution.weights > 0) | of_kinked.any(axis=1)
        sides = np.where(self._kinked, self._sides, 1)
        multipliers = sides * np.bincount(owners, of_cuts, self._kinked.size)
        direction = solution.step
        change = float((slopes.dot(direction) - errors[:, 0]).max())
        stationarity = weight * largest(np.abs(direction) / self._x_scale)
        shares = np.zeros((len(self.points), centre.values.size))
        shares[:, 0] = solution.weights
        shares[:, 1:][:, self._kinked] = of_kinked / (of_kinked.sum(axis=0) + TINY)
        return BundleStep(direction, change, stationarity, multipliers, of_bounds, shares)

    def _program(self, centre: Sample, errors: Matrix, weight: float) -> tuple[Indices, Program]:
        """The constraint that each row of the program belongs to, and the program."""
        smooth, kinked = np.flatnonzero(~self._kinked), np.flatnonzero(self._kinked)
        sides, values = self._sides[kinked], centre.values[1:]
        rows = [np.asarray(self.nearest(centre.x).jacobian[1 + smooth])]
        rows += [sides[:, None] * np.asarray(point.jacobian[1 + kinked]) for point in self.points]
        owners = np.concatenate((smooth, np.tile(kinked, len(self.points))))
        matrix, bounds, x_scale = np.vstack(rows), self._problem.definition, self._x_scale
        return owners, Program(
            np.diag(x_scale / np.sqrt(weight)),
            np.zeros(x_scale.size),
            matrix,
            np.concatenate((values[smooth], (sides * values[kinked] + errors[:, kinked]).ravel())),
            int(np.count_nonzero(self._is_equality[smooth])),
            bounds.lower - centre.x,
            bounds.upper - centre.x,
            x_scale,
            row_scales(matrix, x_scale) + TINY,
            self._problem.differences.constraint_tolerances[owners],
        )

    def nearest(self, x: Vector) -> Point:
        return min(self.points, key=lambda point: self._distance(point, x))

    def _distance(self, point: Point, x: Vector) -> float:
        return largest(np.abs(point.x - x) / self._x_scale)
