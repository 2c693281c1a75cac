"""Points around a local minimum of the violation, from which a descent may find another basin."""

import numpy as np

from ..._base.arrays import TINY, Vector, all_finite, largest
from ..._base.requests import Asking
from ..._base.tall import peaks, row_scales
from ..._derivatives.calibration import DEFAULT_SCALE
from ..._sqp.projection import Projection
from .descent import Goal, Position
from .model import ConstraintModel, Visit

# The scaled distances. The first is below 1, so that a variable that is as large as its scale keeps
# its sign: models often break at 0.
NEAR_SCATTER, FAR_SCATTER = 0.9, 5.0
# Along one direction, a product of two variables looks concave every other time. So there are this
# many random ones.
NEAR_DIRECTIONS = 5
SCATTER_SEED = 0
# A row does not respond to a variable that changes it by less than this share of its scale.
SILENT_SHARE = 1e-8
# A row is above its tangent if by this share of the change that it could have.
ABOVE_TANGENT = 1e-4


class Scatter:
    """Its points keep to the bounds, and to the linear rows. There are none if no point does."""

    def __init__(self, model: ConstraintModel, goal: Goal, centre: Position) -> None:
        self._model, self._goal, self._centre = model, goal, centre
        self._generator = np.random.default_rng(SCATTER_SEED)
        rows, chosen = model.rows, goal.chosen
        n_eq, exact = int(np.count_nonzero(chosen < rows.n_eq)), np.zeros(chosen.size)
        self._project = Projection(model.problem, n_eq, rows.linear[chosen], exact, rows.is_sparse)

    def near(self) -> list[Vector]:
        """The first raises every variable, which is the way out of a product that is 0."""
        shares = [abs(self._shares()), *(self._shares() for _ in range(NEAR_DIRECTIONS))]
        return self._points([NEAR_SCATTER * own for own in shares])

    def outward(self) -> list[Vector]:
        """A far one at which every variable keeps its sign. A row may be concave only nearby."""
        signs = np.where(self._centre.visit.x < 0, -1.0, 1.0)
        return self._points([FAR_SCATTER * signs * abs(self._shares())])

    def far(self) -> list[Vector]:
        shares = FAR_SCATTER * self._shares()
        return self._points([shares, -shares])

    def visit(self, points: list[Vector]) -> Asking[list[Visit]]:
        """Those that are new, and at which the constraints are defined."""
        points = [x for x in points if not np.array_equal(x, self._centre.visit.x)]
        visits = (yield from self._model.visit(np.array(points))) if points else []
        return [visit for visit in visits if all_finite(visit.constraints)]

    def rise(self, other: Visit, signs: Vector, scales: Vector) -> float:
        """How far some row, times its sign, is above its tangent. Concave rows give 0."""
        (centre, normals), move = self._centre, other.x - self._centre.visit.x
        remainders = (other.constraints - centre.constraints)[self._goal.chosen] - normals.dot(move)
        rise = largest(signs * remainders / (row_scales(normals, abs(move)) + scales))
        return rise if rise > ABOVE_TANGENT else 0.0

    def _shares(self) -> Vector:
        """Every variable moves by a fair share of the length."""
        n = self._centre.visit.x.size
        sizes: Vector = self._generator.uniform(0.5, 1.0, n)
        sizes *= self._generator.choice((-1.0, 1.0), n)
        return sizes

    def _lengths(self) -> Vector:
        """The scales, but more for a variable that is too tiny for any broken row to respond."""
        (visit, normals), box = self._centre, self._model.problem
        broken = visit.violations(self._model.rows.n_eq)[self._goal.chosen]
        x_scale = self._model.scales.at(visit.x)
        scales = np.maximum(row_scales(normals, x_scale), broken) + TINY
        effects = peaks(normals, (broken > SILENT_SHARE * scales) / scales, axis=0) * x_scale
        usual = np.minimum(box.upper - box.lower, DEFAULT_SCALE)
        return np.where(effects < SILENT_SHARE, np.maximum(x_scale, usual), x_scale)

    def _points(self, shares: list[Vector]) -> list[Vector]:
        (visit, normals), box, points = self._centre, self._model.problem, []
        x, x_scale = visit.x, self._lengths()
        values = visit.constraints[self._goal.chosen] - self._goal.margins
        for move in (own * x_scale for own in shares):
            fits = (box.lower <= x + move) & (x + move <= box.upper)
            found = self._project.of(x, normals, values, np.where(fits, move, -move), x_scale)
            if found is None:
                break
            points.append(found)
        return points
