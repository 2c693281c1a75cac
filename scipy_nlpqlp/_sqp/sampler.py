"""Turns an algorithm's need for values and derivatives into requests."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Mask, Matrix, Vector, all_finite
from .differences import SPAN_SHARE, Differences
from .requests import Asking, Point, Probes, Problem, Request, Rows


@dataclass(slots=True)
class Sample:
    """The values at a point, before it has derivatives."""

    x: Vector
    values: Vector
    outputs: Vector


class Sampler:
    """Joins the user's derivatives and the differenced ones into one Jacobian."""

    rows: Rows

    def __init__(self, problem: Problem, size: Vector) -> None:
        self._has_derivatives = problem.calls_derivatives or problem.has_linear
        self.groups = [
            Differences(problem, group, SPAN_SHARE * size) for group in range(len(problem.schemes))
        ]
        self.njev = 0
        # Then a gradient costs n points, and no user's function depends on the last call.
        self.only_differences = bool(problem.schemes) and not problem.calls_derivatives

    def evaluate(self, points: Matrix) -> Asking[list[Sample]]:
        answer = yield Request(points)
        self.rows = answer.rows
        return list(map(Sample, points, answer.values, answer.outputs))

    def differentiate(
        self, sample: Sample | Point, earlier: Point | None = None, active: Mask | None = None
    ) -> Asking[Point | None]:
        """The point with its Jacobian, or None if that is undefined.

        The gradients of constraints that are not ``active`` may be those of ``earlier``.
        """
        x = sample.x
        self.njev += 1
        stencils = [group.plan(x) for group in self.groups]
        probes = [Probes(index, stencil.points) for index, stencil in enumerate(stencils)]
        answer = yield Request(None, probes, x if self._has_derivatives else None, active)
        jacobian = answer.jacobian
        if jacobian is None:
            jacobian = np.empty((sample.values.size, x.size))
        for group, stencil, values in zip(self.groups, stencils, answer.probe_values):
            members = self.rows.groups[group.group]
            slopes = yield from group.slopes(x, sample.values[members], stencil, values)
            jacobian[members] = slopes.T
        if answer.skipped is not None and earlier is not None:
            jacobian[1:][answer.skipped] = earlier.jacobian[1:][answer.skipped]
        if not all_finite(jacobian):
            return None
        return Point(x, sample.values, sample.outputs, jacobian, answer.held, answer.skipped)

    def visit(self, x: Vector) -> Asking[Point | None]:
        """Values and derivatives at x, or None if any is undefined."""
        [sample] = yield from self.evaluate(x[None])
        return (yield from self.differentiate(sample)) if all_finite(sample.values) else None

    def refresh(self, point: Point) -> Asking[None]:
        """Replace the stale gradients of ``point``, where they are defined."""
        stale, point.stale = point.stale, None
        answer = yield Request(derive_at=point.x, active=stale)
        assert answer.jacobian is not None
        fresh = answer.jacobian[1:][stale]
        if all_finite(fresh):
            point.jacobian[1:][stale] = fresh

    @property
    def can_skip(self) -> bool:
        """Whether leaving out the gradients of inactive constraints saves anything."""
        return self.rows.skippable

    def widen(self, floor: Vector) -> None:
        for group in self.groups:
            group.span = np.maximum(group.span, SPAN_SHARE * floor)

    def rescale(self, factors: Vector) -> None:
        for group in self.groups:
            group.span = group.span * factors

    def fit_to_number_types(self) -> None:
        for group, members in zip(self.groups, self.rows.groups):
            group.coarsen(float(self.rows.precision[members].max(initial=0.0)))

    def amplify(self, point: Point) -> Asking[None]:
        """Measure again, with longer steps, the derivatives that drowned in rounding."""
        vital = point.values < 0
        vital[: 1 + self.rows.n_eq] = True
        for group, members in zip(self.groups, self.rows.groups):
            slopes = point.jacobian[members].T
            if (yield from group.amplify(point.x, point.values[members], slopes, vital[members])):
                point.jacobian[members] = slopes.T

    def can_sharpen(self) -> bool:
        return any(group.can_sharpen() for group in self.groups)

    def sharpen(self) -> bool:
        """Raise the order of the differences. False if it is as high as it gets."""
        return sum(group.sharpen() for group in self.groups) > 0

    def precision(self) -> Vector:
        """The relative error of each row's values."""
        precision = self.rows.precision.copy()
        for group, members in zip(self.groups, self.rows.groups):
            precision[members] = np.maximum(precision[members], group.precision)
        return precision

    def accuracy(self) -> Vector:
        """The relative error of each row's derivatives."""
        accuracy = self.rows.precision.copy()
        for group, members in zip(self.groups, self.rows.groups):
            accuracy[members] = group.accuracy
        return accuracy
