"""Phase 1: the way from any start to a feasible point, on which the objective is never called.

As in Zhou and Tits, "User's Guide for FSQP Version 3.0c", the start is first projected onto the
linear constraints. The restoration phase then leads into the other inequalities.
"""

import numpy as np

from ..._base.arrays import TINY, Matrix, Vector, all_finite, largest
from ..._base.codes import IFail
from ..._base.conflict import Conflict
from ..._base.requests import Asking, Problem, Subset
from ..._base.settings import Settings
from ..._derivatives.points import Point, Sample
from ..._scaling.variables import VariableScales
from ..._sqp.projection import Projection
from ..restoration.descent import Goal
from ..restoration.model import ConstraintModel, Visit
from ..restoration.phase import Restoration, differentiate
from .feasible_set import FeasibleSet

# The projection aims inside by the first share of a row's scale, which the QP solver's errors do
# not reach. If that fails, the linear inequalities leave no room, and it aims at their boundary.
LINEAR_MARGINS = 1e-12, 0.0
# Constraints that leave no room between them count as met within this share of their scales, and
# this amount in the user's units.
NO_ROOM_BETWEEN_ROWS, MOST_FORGIVEN = 1e-9, 1e-7


class PhaseOne:
    """``best`` is the feasible point, or else the one with the least violation so far.

    With ``escapes``, a local minimum of the violation is not the end. ``forgives`` accepts a tiny
    violation at the end, where the constraints leave no room between them.
    """

    _visit: Visit

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        feasible_set: FeasibleSet,
        *,
        escapes: bool,
        forgives: bool,
    ) -> None:
        self._problem, self._settings, self._set = problem, settings, feasible_set
        self._escapes, self._forgives = escapes, forgives
        self._scaling = VariableScales(problem, settings)
        self._restoration: Restoration | None = None
        self._is_restoring = False
        self.conflict: Conflict | None = None

    @property
    def best(self) -> Sample:
        visit = self._restoration.best if self._restoration and self._is_restoring else self._visit
        outputs = self._set.outputs_of_constraints(visit.outputs)
        return Sample(visit.x, np.append(np.nan, visit.constraints), outputs)

    @property
    def nit(self) -> int:
        return 0 if self._restoration is None else self._restoration.nit

    @property
    def nqp(self) -> int:
        return 0 if self._restoration is None else self._restoration.nqp

    def find(self) -> Asking[IFail | None]:
        """None once ``best`` is feasible, or else the code to end on."""
        x = self._problem.start
        for margin in (*LINEAR_MARGINS, None):
            yield from self._evaluate(x)
            if self._is_inside(self._visit):
                return None
            if not all_finite(self._visit.constraints):
                return IFail.UNDEFINED
            if not x.size:
                return self._give_up(np.ones(self._set.tolerances.size), IFail.INFEASIBLE)
            if (point := (yield from self._differentiate())) is None:
                return IFail.UNDEFINED
            if margin == 0 and self._breaks_linear():
                self._set.update(point.jacobian[1:], self._model.scales.at(x), has_no_interior=True)
            if margin is None or not self._breaks_linear():
                break
            if (nearest := self._project(point, margin)) is not None:
                x = nearest
            elif not margin:
                break
        assert point is not None
        return None if self._is_inside(self._visit) else (yield from self._restore(point))

    def _restore(self, point: Point) -> Asking[IFail | None]:
        """Nonlinear equalities are left to the descent."""
        rows, normals = self._set.rows, point.jacobian[1:]
        is_inequality = np.arange(rows.linear.size) >= rows.n_eq
        chosen = np.flatnonzero(rows.linear | is_inequality)
        tolerances = NO_ROOM_BETWEEN_ROWS, MOST_FORGIVEN
        goal = Goal(chosen, np.zeros(chosen.size, bool), *tolerances, is_reached=self._is_inside)
        goal.is_deep = (is_inequality & ~rows.linear)[chosen]
        if not self._set.has_no_interior:
            goal.margins = (
                LINEAR_MARGINS[0] * (is_inequality & rows.linear) * self._row_scales(normals)
            )[chosen]
        restoration = Restoration(self._model, goal, self._visit, self._settings.maxiter)
        self._restoration, self._is_restoring = restoration, True
        outcome = yield from restoration.run_quietly(
            normals[chosen], [] if self._escapes else None, True
        )
        self._visit, self.conflict, self._is_restoring = outcome.visit, outcome.conflict, False
        if self._is_inside(self._visit) or outcome.ifail is IFail.ITERATION_LIMIT:
            return outcome.ifail
        scales = self._row_scales(normals)
        scales[chosen] = restoration.scales
        return self._give_up(scales, outcome.ifail or IFail.LINE_SEARCH)

    def _is_inside(self, visit: Visit) -> bool:
        if self._set.normals is not None:
            self._set.update(self._set.normals, self._model.scales.at(visit.x))
        return bool(self._set.contains(visit.constraints))

    def _give_up(self, scales: Vector, ifail: IFail) -> IFail | None:
        """The code, unless the violation is so tiny that it shows a set without an interior."""
        allowed = np.minimum(NO_ROOM_BETWEEN_ROWS * scales, MOST_FORGIVEN)
        broken = self._visit.violations(self._set.rows.n_eq)
        if self._forgives and largest(broken - np.maximum(self._set.tolerances, allowed)) <= 0:
            self._set.grant(np.where(abs(self._visit.constraints) <= allowed, allowed, 0.0))
        return None if self._is_inside(self._visit) else ifail

    def _row_scales(self, normals: Matrix) -> Vector:
        changes = np.abs(normals).dot(self._model.scales.at(self._visit.x))
        scales = np.maximum(changes, np.abs(self._visit.constraints))
        return np.where(scales > TINY, scales, 1.0)

    def _evaluate(self, x: Vector) -> Asking[None]:
        [values], [outputs] = yield from self._set.constraints(x[None])
        rows = self._set.rows
        self._visit = Visit(x, np.full(rows.n_obj, np.nan), values, outputs)
        parts = self._problem, self._settings, self._scaling, rows
        self._model = ConstraintModel(*parts, Subset.CONSTRAINTS)

    def _differentiate(self) -> Asking[Point | None]:
        """The point with the constraints' gradients, and 0 for the objective."""
        chosen = np.arange(self._visit.constraints.size)
        if (point := (yield from differentiate(self._model, chosen, self._visit))) is not None:
            point.jacobian = np.asarray(point.jacobian)
            self._set.update(point.jacobian[1:], self._model.scales.at(point.x))
            self._scaling.review_small_start(point, self._set.rows.n_eq)
        return point

    def _breaks_linear(self) -> bool:
        rows = self._set.rows
        return bool(
            np.any((self._visit.violations(rows.n_eq) > self._set.tolerances) & rows.linear)
        )

    def _project(self, point: Point, margin: float) -> Vector | None:
        """The nearest point that is inside the linear constraints by ``margin``."""
        rows = self._set.rows
        project = Projection(self._problem, rows.n_eq, rows.linear, np.zeros(rows.linear.size))
        margins = margin * self._row_scales(point.jacobian[1:])
        margins[: rows.n_eq] = 0.0
        return project(point, np.zeros(point.x.size), self._model.scales.at(point.x), margins)
