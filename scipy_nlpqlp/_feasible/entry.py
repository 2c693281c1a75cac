"""Phase 1: the way from any start to a feasible point, on which the objective is never called.

As in Zhou and Tits, "User's Guide for FSQP Version 3.0c", the start is first projected onto the
linear constraints. FSQP-AL then lowers the largest violation of the others until there is none.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._arrays import TINY, Matrix, Vector, all_finite, largest
from .._codes import IFail
from .._sqp.recovery import SEED
from .._sqp.requests import Answer, Asking, Point, Problem, Request, Subset
from .._sqp.sampler import Sample, Sampler
from .._sqp.scaling import Scaling
from .._sqp.settings import Settings
from .._sqp.subproblem import Subproblem, violations
from .descent import Descent
from .gate import Gate, Part, relay
from .sampler import unfinished
from .tilting import ROUNDING
from .violation import Violation

# Steps aim inside by this share of the first violation: at the boundary itself they would converge
# from outside, and for the middle of the set they would leave the start far behind.
DEPTH = 0.1
# Constraints that leave no room between them count as met within this share of their scales, and
# this amount in the user's units.
NO_ROOM, MOST_FORGIVEN = 1e-9, 1e-7
# A descent that stalls is followed by one with fresh scales, if it cut the violation to this share.
PROGRESS = 0.5
# Else it is followed by others, from random moves of these lengths in sizes, each in both senses.
# A saddle gives way to the first; the last may reach another basin.
ESCAPES = 0.03, 1.0, 3.0


class Entry:
    """``best`` is the feasible point, or else the one with the least violation so far."""

    best: Sample

    def __init__(self, problem: Problem, settings: Settings, gate: Gate) -> None:
        self._problem, self._gate = problem, gate
        self._settings = replace(settings, hess0=None, tol=NO_ROOM)
        self._descents: list[Descent] = []
        self._scaling = Scaling(problem, settings)
        self._sampler = Sampler(problem, settings, self._scaling.floor)

    @property
    def nit(self) -> int:
        return sum(descent.history.nit for descent in self._descents)

    @property
    def nqp(self) -> int:
        states = [descent.state for descent in self._descents]
        return sum(state.director.subproblem.count for state in states if state is not None)

    def find(self, escapes: bool = True, forgives: bool = True) -> Asking[IFail | None]:
        """None once ``best`` is feasible, or else the code to end on."""
        self._escapes, self._forgives = escapes, forgives
        sample = self.best = yield from self._evaluate(self._problem.start)
        if self._is_inside():
            return None
        if not all_finite(sample.values[1:]):
            return IFail.UNDEFINED
        if not sample.x.size:
            return None if self._forgive(np.ones(sample.values.size - 1)) else IFail.INFEASIBLE
        point = yield from self._differentiate(sample)
        if point is None:
            return IFail.UNDEFINED
        self._scaling.refine(point)
        if self._breaks_linear(point):
            if (x := self._project(point, np.zeros(point.x.size))) is None:
                return IFail.INFEASIBLE
            sample = self.best = yield from self._evaluate(x)
            self._gate.calibrate(point.jacobian[1:], np.maximum(np.abs(x), self._scaling.floor))
            if self._is_inside():
                return None
            if not all_finite(sample.values[1:]):
                return IFail.UNDEFINED
            point = (yield from self._differentiate(sample)) or point
        return (yield from self._lower_violation(point))

    def _lower_violation(self, point: Point) -> Asking[IFail | None]:
        escapes, ifail = _escapes(point.x.size) if self._escapes else iter(()), None
        origin: Point | None = point
        while origin is not None and self.nit < self._settings.maxiter:
            before, earlier = self._violation(self.best), self.best
            ifail = yield from self._descend(origin)
            if self._is_inside():
                return None
            if self.best is not earlier:
                point = (yield from self._differentiate(self.best)) or point
            is_closer = self._violation(self.best) < PROGRESS * before
            if is_closer and self._allowance(self._scales(point)) is None:
                origin = point
            else:
                origin = yield from self._escape(point, escapes)
        if self._is_inside() or self._forgive(self._scales(point)):
            return None
        if origin is not None:
            return IFail.ITERATION_LIMIT
        return IFail.UNDEFINED if ifail == IFail.UNDEFINED else IFail.INFEASIBLE

    def _descend(self, point: Point) -> Asking[IFail | None]:
        """Minimise the largest violation from this point, until a trial is feasible."""
        scales = self._scales(point)
        violation = Violation(self._gate.rows, scales)
        if not violation.broken.size:
            return IFail.INFEASIBLE
        worst = largest(-(point.values[1:] / scales)[violation.broken])
        descent = Descent(
            replace(self._problem, start=point.x),
            replace(self._settings, maxiter=self._settings.maxiter - self.nit),
            True,
            Gate(),
            lowest=-DEPTH * worst - ROUNDING,
        )
        self._descents.append(descent)
        events, answer = descent.iterations(), None
        while not self._is_inside():
            try:
                event = events.send(answer)  # type: ignore[arg-type]
            except StopIteration as end:
                return IFail(end.value)
            if isinstance(event, Request):
                answer = yield from violation.ask(event)
                self._consider(event.points, answer)
                answer = violation.translate(event, answer)
        return None

    def _consider(self, points: Matrix | None, answer: Answer) -> None:
        if points is None:
            return
        n_obj = answer.rows.n_obj
        found = Part(answer.values[:, n_obj:], answer.outputs[:, n_obj:])
        for sample in unfinished(points, found):
            self._keep_if_better(sample)

    def _keep_if_better(self, sample: Sample) -> None:
        if not self._is_inside() and self._violation(sample) < self._violation(self.best):
            self.best = sample

    def _violation(self, sample: Sample) -> float:
        """Beyond what is allowed; NaN if a constraint is undefined."""
        broken = violations(sample.values[1:], self._gate.rows.n_eq)
        return largest(np.maximum(broken - self._gate.allowance, 0.0))

    def _is_inside(self) -> bool:
        return bool(self._gate.admits(self.best.values[1:]))

    def _allowance(self, scales: Vector) -> Vector | None:
        """What would make ``best`` feasible, if that is little enough to be forgiven."""
        values, allowed = self.best.values[1:], np.minimum(NO_ROOM * scales, MOST_FORGIVEN)
        broken = violations(values, self._gate.rows.n_eq)
        if largest(broken - np.maximum(self._gate.allowance, allowed)) > 0:
            return None
        return np.where(np.abs(values) <= allowed, allowed, 0.0)

    def _forgive(self, scales: Vector) -> bool:
        """Take a tiny violation that cannot be lowered for a set without an inside."""
        if self._forgives and (allowance := self._allowance(scales)) is not None:
            self._gate.grant(allowance)
        return self._is_inside()

    def _scales(self, point: Point) -> Vector:
        size = np.maximum(np.abs(point.x), self._scaling.floor)
        scales = np.maximum(np.abs(point.jacobian[1:]).dot(size), np.abs(point.values[1:]))
        return np.where(scales > TINY, scales, 1.0)

    def _evaluate(self, x: Vector) -> Asking[Sample]:
        return unfinished(x[None], (yield from self._gate.constraints(x[None])))[0]

    def _differentiate(self, sample: Sample) -> Asking[Point | None]:
        """The point with the constraints' gradients, and 0 for the objective."""
        rows = self._sampler.rows = self._gate.rows
        whole = Sample(sample.x, np.append(np.zeros(rows.n_obj), sample.values[1:]), sample.outputs)
        point = yield from relay(self._sampler.differentiate(whole), _of_constraints)
        if point is None:
            return None
        normals = np.asarray(point.jacobian)[rows.n_obj :]
        self._gate.calibrate(normals, np.maximum(np.abs(sample.x), self._scaling.floor))
        values = np.append(0.0, sample.values[1:])
        jacobian = np.vstack((np.zeros(sample.x.size), normals))
        return Point(sample.x, values, sample.outputs, jacobian, None, None)

    def _breaks_linear(self, point: Point) -> bool:
        rows = self._gate.rows
        return bool(np.any(violations(point.values[1:], rows.n_eq)[rows.linear] > 0))

    def _project(self, point: Point, move: Vector) -> Vector | None:
        """The point nearest to x + move that is just inside the linear constraints."""
        rows, size = self._gate.rows, np.maximum(np.abs(point.x), self._scaling.floor)
        subproblem = Subproblem(self._problem, rows)
        subproblem.tolerance = np.zeros(rows.linear.size)
        margins = ROUNDING * self._scales(point)
        margins[: rows.n_eq] = 0.0
        inside = replace(point, values=point.values - np.append(0.0, margins))
        return subproblem.project(inside, move, size)

    def _escape(self, point: Point, moves: Iterator[Vector]) -> Asking[Point | None]:
        """Leave a point where the largest violation is stationary. None if that is all to do."""
        for move in moves:
            x = self._project(point, move * np.maximum(np.abs(point.x), self._scaling.floor))
            if x is None or not np.any(x != point.x):
                continue
            sample = yield from self._evaluate(x)
            self._keep_if_better(sample)
            if self._is_inside():
                break
            if all_finite(sample.values[1:]) and (
                moved := (yield from self._differentiate(sample))
            ):
                return moved
        return None


def _escapes(n: int) -> Iterator[Vector]:
    generator = np.random.default_rng(SEED)
    for length in ESCAPES:
        move = length * generator.normal(size=n)
        yield from (move, -move)


def _of_constraints(request: Request) -> Asking[Answer]:
    return (yield replace(request, subset=Subset.CONSTRAINTS))
