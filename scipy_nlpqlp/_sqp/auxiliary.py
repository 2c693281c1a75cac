"""Evaluates the points that the certifier and the safeguards choose, away from any search line."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from .._base.arrays import Matrix, Vector, all_finite
from .._base.requests import Asking, Request
from .._base.tall import is_defined
from .._derivatives.points import Point, Sample
from .iterate import Iterate
from .problem import ScaledProblem

TABLE_POINTS = 8


class AuxiliaryPoints(Protocol):
    """A method that may not call the objective everywhere can evaluate other points nearby."""

    def visit(self, x: Vector, near: Iterate) -> Asking[Point | None]:
        """The values and derivatives at x, or None if any is undefined."""

    def samples(self, points: Matrix, near: Iterate) -> Asking[list[Sample]]:
        """The values at the points."""

    def gradients(self, points: Matrix, near: Iterate) -> Asking[list[Point | None]]:
        """The derivatives at the points. The values with them may be those of ``near``."""

    def tabulate(self, around: Iterate, spacing: Vector) -> Asking[tuple[Matrix, Matrix]]:
        """TABLE_POINTS equally spaced points on a line, and the unfolded values there.

        The line leads away from the iterate, since a run that has stalled may stand on a kink.
        """


class PointsWithinBounds:
    """For a method that may call the model anywhere within the bounds."""

    def __init__(self, problem: ScaledProblem) -> None:
        self._sampler, self._bounds = problem.sampler, problem.definition
        self._is_serial = problem.settings.batch_size == 1

    def visit(self, x: Vector, near: Iterate) -> Asking[Point | None]:
        sample = yield from self._sampler.evaluate_with_stencil(x)
        if not all_finite(sample.values):
            return None
        return (yield from self._sampler.differentiate(sample))

    def samples(self, points: Matrix, near: Iterate) -> Asking[list[Sample]]:
        return self._sampler.evaluate(points)

    def gradients(self, points: Matrix, near: Iterate) -> Asking[list[Point | None]]:
        sampler, found = self._sampler, []
        if sampler.groups or sampler.form is not None or sampler.corrections is not None:
            for x in points:
                found.append((yield from self.visit(x, near)))
            return found
        if self._is_serial:
            # A given gradient may rely on what the last call of the objective has cached.
            for x in points:
                found.append((yield from self._value_and_gradient(x, near)))
            return found
        jacobians = (yield Request(jacobians_at=points)).jacobians
        sampler.count_gradients(len(points))
        return [
            replace(near.point, x=x, jacobian=jacobian) if is_defined(jacobian) else None
            for x, jacobian in zip(points, jacobians)
        ]

    def _value_and_gradient(self, x: Vector, near: Iterate) -> Asking[Point | None]:
        """Only the constraints with a multiplier are differentiated."""
        [sample] = yield from self._sampler.evaluate(x[None])
        if not all_finite(sample.values):
            return None
        assert near.step is not None
        active = near.step.multipliers != 0
        active[: self._sampler.rows.n_eq] = True
        return (yield from self._sampler.differentiate(sample, near.point, active))

    def tabulate(self, around: Iterate, spacing: Vector) -> Asking[tuple[Matrix, Matrix]]:
        """A variable that has no room in its direction goes the other way."""
        x, lower, upper = around.point.x, self._bounds.lower, self._bounds.upper
        end = x + TABLE_POINTS * spacing
        inward = np.clip(x + np.copysign(end - x, (upper - x) - (x - lower)), lower, upper)
        end = np.where((lower <= end) & (end <= upper), end, inward)
        points = np.clip(np.linspace(x, end, TABLE_POINTS + 1)[1:], lower, upper)
        answer = yield Request(points)
        return points, answer.values
