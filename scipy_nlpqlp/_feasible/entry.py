"""Phase 1: the way from any start to a feasible point, on which the objective is never called.

As in Zhou and Tits, "User's Guide for FSQP Version 3.0c", the start is first projected onto the
linear constraints. FSQP-AL then lowers the largest violation of the others until there is none.
"""

from dataclasses import replace

import numpy as np

from .._arrays import TINY, Matrix, Vector, all_finite, largest
from .._codes import IFail
from .._sqp.recovery import PERTURBATIONS, SEED
from .._sqp.requests import Answer, Asking, Point, Problem, Request, Subset
from .._sqp.sampler import Sample, Sampler
from .._sqp.scaling import Scaling
from .._sqp.settings import Settings
from .._sqp.stopping import STALL_ABSOLUTE_VIOLATION
from .._sqp.subproblem import Subproblem, violations
from .descent import Descent
from .gate import Gate, Part, relay
from .sampler import unfinished
from .tilting import ROUNDING
from .violation import Violation

# Steps aim inside by this share of the first violation: at the boundary itself they would converge
# from outside, and for the middle of the set they would leave the start far behind.
DEPTH = 0.1
# Constraints that leave no room between them count as met within this share of their scales.
NO_ROOM = 1e-9
# A descent that stalls is followed by one with fresh scales, if it cut the violation to this share.
PROGRESS = 0.5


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

    def find(self) -> Asking[IFail | None]:
        """None once ``best`` is feasible, or else the code to end on."""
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
        perturbations = list(PERTURBATIONS)
        while True:
            before = self._violation(self.best)
            ifail = yield from self._descend(point)
            if self._is_inside():
                return None
            point = (yield from self._differentiate(self.best)) or point
            if self._forgive(self._scales(point)):
                return None
            if self.nit >= self._settings.maxiter:
                return IFail.ITERATION_LIMIT
            if self._violation(self.best) < PROGRESS * before:
                continue
            moved = None
            while perturbations and moved is None:
                moved = yield from self._perturb(point, perturbations.pop(0), len(perturbations))
                if self._is_inside():
                    return None
            if moved is None:
                return IFail.UNDEFINED if ifail == IFail.UNDEFINED else IFail.INFEASIBLE
            point = moved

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

    def _forgive(self, scales: Vector) -> bool:
        """Take a tiny violation that cannot be lowered for a set without an inside."""
        allowance = np.minimum(NO_ROOM * scales, STALL_ABSOLUTE_VIOLATION)
        values = self.best.values[1:]
        if largest(violations(values, self._gate.rows.n_eq) - self._gate.allowance - allowance) > 0:
            return False
        self._gate.grant(np.where(np.abs(values) <= allowance, allowance, 0.0))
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

    def _perturb(self, point: Point, length: float, draw: int) -> Asking[Point | None]:
        """Leave a point where the largest violation is stationary."""
        size = np.maximum(np.abs(point.x), self._scaling.floor)
        move = length * size * np.random.default_rng([SEED, draw]).normal(size=size.size)
        if (x := self._project(point, move)) is None:
            return None
        sample = yield from self._evaluate(x)
        self._keep_if_better(sample)
        if self._is_inside() or not all_finite(sample.values[1:]):
            return None
        return (yield from self._differentiate(sample))


def _of_constraints(request: Request) -> Asking[Answer]:
    return (yield replace(request, subset=Subset.CONSTRAINTS))
