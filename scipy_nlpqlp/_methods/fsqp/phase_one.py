"""Phase 1: the way from any start to a feasible point, on which the objective is never called.

As in Zhou and Tits, "User's Guide for FSQP Version 3.0c", the start is first projected onto the
linear constraints. FSQP-AL then lowers the largest violation of the others until there is none.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._base.arrays import TINY, Matrix, Vector, all_finite, largest
from ..._base.codes import IFail
from ..._base.feasibility import violations
from ..._base.requests import Answer, Asking, Problem, Request, Subset, relay
from ..._base.settings import Settings
from ..._derivatives.points import Point, Sample
from ..._derivatives.sampler import Sampler
from ..._safeguards.restarts import PERTURBATION_SEED
from ..._scaling.variables import VariableScales
from ..._sqp.projection import Projection
from ..._sqp.run import Run
from .descent import descend
from .feasible_set import FeasibleSet
from .sampler import without_objective
from .tilting import MARGIN_ROUNDING
from .violation import UNUSED, Violation

# The projection aims inside by the first share of a row's scale, which the QP solver's errors do
# not reach. If that fails, the linear inequalities leave no room, and it aims at their boundary.
LINEAR_MARGINS = 1e-12, 0.0
# Steps aim inside by this share of the first violation. If they aimed at the boundary itself, they
# would converge to it from outside. If they aimed at the middle, they would go far from the start.
AIMED_DEPTH = 0.1
# Constraints that leave no room between them count as met within this share of their scales, and
# this amount in the user's units.
NO_ROOM_BETWEEN_ROWS, MOST_FORGIVEN = 1e-9, 1e-7
# A descent that stalls is followed by one with fresh scales, if it cut the violation to this share.
RESTART_PROGRESS = 0.5
# Else it is followed by others, from random moves of these scaled lengths, each in both senses.
# A saddle gives way to the first; the last may reach another basin.
ESCAPE_LENGTHS = 0.03, 1.0, 3.0


class PhaseOne:
    """``best`` is the feasible point, or else the one with the least violation so far.

    ``escapes`` allows fresh starts from random points. ``forgives`` accepts a tiny violation at the
    end, where the constraints leave no room between them.
    """

    best: Sample

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        feasible_set: FeasibleSet,
        *,
        escapes: bool,
        forgives: bool,
    ) -> None:
        self._problem, self._set, self._forgives = problem, feasible_set, forgives
        self._settings = replace(
            settings, hess0=None, tol=NO_ROOM_BETWEEN_ROWS, constr_tol=None, ftarget=-math.inf
        )
        self._moves = _random_moves(problem.start.size, ESCAPE_LENGTHS if escapes else ())
        self._descents: list[Run] = []
        self._scaling = VariableScales(problem, settings)

    @property
    def nit(self) -> int:
        return sum(descent.history.nit for descent in self._descents)

    @property
    def nqp(self) -> int:
        return sum(descent.nqp for descent in self._descents)

    def find(self) -> Asking[IFail | None]:
        """None once ``best`` is feasible, or else the code to end on."""
        x = self._problem.start
        for margin in (*LINEAR_MARGINS, None):
            self.best = yield from self._evaluate(x)
            if self._is_inside():
                return None
            if not all_finite(self.best.values[1:]):
                return IFail.UNDEFINED
            if not x.size:
                return self._give_up(np.ones(self._set.tolerances.size), IFail.INFEASIBLE)
            if (point := (yield from self._differentiate(self.best))) is None:
                return IFail.UNDEFINED
            self._scaling.review_small_start(point, self._set.rows.n_eq)
            if margin == 0 and self._breaks_linear(point.values[1:]):
                self._set.update(point.jacobian[1:], self._x_scale(x), has_no_interior=True)
            if margin is None or not self._breaks_linear(point.values[1:]):
                break
            if (nearest := self._project(point, np.zeros(x.size), margin)) is None:
                return IFail.INFEASIBLE
            x = nearest
        assert point is not None
        return None if self._is_inside() else (yield from self._lower_violation(point))

    def _lower_violation(self, point: Point) -> Asking[IFail | None]:
        origin: Point | None = point
        ifail: IFail | None = None
        while origin is not None and self.nit < self._settings.maxiter:
            earlier = self.best
            ifail = yield from self._descend(origin)
            if self._is_inside():
                return None
            if self._violation(self.best) < self._violation(earlier):
                point = (yield from self._differentiate(self.best)) or point
            is_closer = self._violation(self.best) < RESTART_PROGRESS * self._violation(earlier)
            is_tiny = self._forgivable(self._row_scales(point)) is not None
            if is_tiny or not is_closer:
                origin = yield from self._escape(point, is_tiny)
            else:
                origin = point
        if origin is not None:
            return IFail.ITERATION_LIMIT
        ifail = IFail.UNDEFINED if ifail == IFail.UNDEFINED else IFail.INFEASIBLE
        return self._give_up(self._row_scales(point), ifail)

    def _descend(self, point: Point) -> Asking[IFail | None]:
        """Minimise the largest violation from this point, until a trial is feasible."""
        scales = self._row_scales(point)
        # A constant 0 would keep the largest violation from ever getting below 0.
        idle = (point.values[1:] == 0) & ~point.jacobian[1:].any(axis=1)
        violation = Violation(self._set.rows, scales, idle)
        if not violation.lowered.size:
            return IFail.INFEASIBLE
        worst = largest(-(point.values[1:] / scales)[violation.lowered])
        descent = descend(
            violation.problem(self._problem, point.x),
            replace(self._settings, maxiter=self._settings.maxiter - self.nit),
            FeasibleSet(),
            lowest=-AIMED_DEPTH * worst - MARGIN_ROUNDING,
        )
        self._descents.append(descent)
        events, answer = descent.iterations(), None
        while not self._is_inside():
            try:
                event = events.send(answer)  # type: ignore[arg-type]
            except StopIteration as end:
                return IFail(end.value)
            if isinstance(event, Request):
                answer = yield violation.ask(event)
                self._consider(event.points, answer)
                answer = violation.translate(event, answer)
        return None

    def _consider(self, points: Matrix | None, answer: Answer) -> None:
        if points is not None:
            for sample in without_objective(points, self._set.split(answer)[1]):
                self._keep_if_better(sample)

    def _keep_if_better(self, sample: Sample) -> None:
        if self._is_inside():
            return
        assert self._set.normals is not None
        self._set.update(self._set.normals, self._x_scale(sample.x))
        is_closer = self._violation(sample) < self._violation(self.best)
        if is_closer and not self._breaks_linear(sample.values[1:]):
            self.best = sample

    def _violation(self, sample: Sample) -> float:
        """Beyond what is allowed; NaN if a constraint is undefined."""
        broken = violations(sample.values[1:], self._set.rows.n_eq)
        return largest(np.maximum(broken - self._set.tolerances, 0.0))

    def _is_inside(self) -> bool:
        return bool(self._set.contains(self.best.values[1:]))

    def _forgivable(self, scales: Vector) -> Vector | None:
        """What would make ``best`` feasible, if that is little enough to be forgiven."""
        values, allowed = (
            self.best.values[1:],
            np.minimum(NO_ROOM_BETWEEN_ROWS * scales, MOST_FORGIVEN),
        )
        broken = violations(values, self._set.rows.n_eq)
        if largest(broken - np.maximum(self._set.tolerances, allowed)) > 0:
            return None
        return np.where(np.abs(values) <= allowed, allowed, 0.0)

    def _give_up(self, scales: Vector, ifail: IFail) -> IFail | None:
        """The code, unless the violation is so tiny that it shows a set without an interior."""
        more = self._forgivable(scales) if self._forgives and not self._is_inside() else None
        if more is not None:
            self._set.grant(more)
        return None if self._is_inside() else ifail

    def _x_scale(self, x: Vector) -> Vector:
        x_scale: Vector = np.maximum(np.abs(x), self._scaling.min_scale)
        return x_scale

    def _row_scales(self, point: Point) -> Vector:
        changes = np.abs(point.jacobian[1:]).dot(self._x_scale(point.x))
        scales = np.maximum(changes, np.abs(point.values[1:]))
        return np.where(scales > TINY, scales, 1.0)

    def _evaluate(self, x: Vector) -> Asking[Sample]:
        return without_objective(x[None], (yield from self._set.constraints(x[None])))[0]

    def _differentiate(self, sample: Sample) -> Asking[Point | None]:
        """The point with the constraints' gradients, and 0 for the objective."""
        rows = self._set.rows
        # Several objective functions have no rows as yet, and may have a group to themselves.
        sizes = [rows.precision[members].size for members in rows.groups]
        schemes = [own if size else UNUSED for own, size in zip(self._problem.schemes, sizes)]
        sampler = Sampler(
            replace(self._problem, schemes=schemes), self._settings, self._scaling.min_scale
        )
        sampler.rows = rows
        whole = Sample(sample.x, np.append(np.zeros(rows.n_obj), sample.values[1:]), sample.outputs)
        point = yield from relay(sampler.differentiate(whole), _of_constraints)
        if point is None:
            return None
        normals = np.asarray(point.jacobian)[rows.n_obj :]
        self._set.update(normals, self._x_scale(sample.x))
        values = np.append(0.0, sample.values[1:])
        jacobian = np.vstack((np.zeros(sample.x.size), normals))
        return Point(sample.x, values, sample.outputs, jacobian)

    def _breaks_linear(self, constraints: Vector) -> bool:
        rows = self._set.rows
        broken = violations(constraints, rows.n_eq) > self._set.tolerances
        return bool(np.any(broken & rows.linear))

    def _project(self, point: Point, move: Vector, margin: float) -> Vector | None:
        """The point nearest to x + move that is inside the linear constraints by ``margin``."""
        rows = self._set.rows
        project = Projection(self._problem, rows.n_eq, rows.linear, np.zeros(rows.linear.size))
        margins = margin * self._row_scales(point)
        margins[: rows.n_eq] = 0.0
        inside = replace(point, values=point.values - np.append(0.0, margins))
        return project(inside, move, self._x_scale(point.x))

    def _escape(self, point: Point, stays_near: bool) -> Asking[Point | None]:
        """Leave a point where the largest violation is stationary. None if that is all to do."""
        for length, move in self._moves:
            if stays_near and length > ESCAPE_LENGTHS[0]:
                break
            x = self._project(point, move * self._x_scale(point.x), LINEAR_MARGINS[0])
            if x is None or not np.any(x != point.x):
                continue
            sample = yield from self._evaluate(x)
            self._keep_if_better(sample)
            if self._is_inside():
                break
            is_defined = all_finite(sample.values[1:])
            if is_defined and (moved := (yield from self._differentiate(sample))):
                return moved
        return None


def _random_moves(n: int, lengths: Sequence[float]) -> Iterator[tuple[float, Vector]]:
    generator = np.random.default_rng(PERTURBATION_SEED)
    for length in lengths:
        move = length * generator.normal(size=n)
        yield from ((length, move), (length, -move))


def _of_constraints(request: Request) -> Asking[Answer]:
    return (yield replace(request, subset=Subset.CONSTRAINTS))
