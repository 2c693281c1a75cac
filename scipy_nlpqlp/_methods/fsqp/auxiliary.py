"""Evaluates the points that the certifier and the safeguards choose, or feasible ones near them."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..._base.arrays import Matrix, Vector, all_finite, largest
from ..._base.requests import Asking
from ..._derivatives.points import Point, Sample
from ..._sqp.auxiliary import TABLE_POINTS
from ..._sqp.iterate import Iterate
from ..._sqp.problem import ScaledProblem
from ..._sqp.projection import Projection
from .inward import inward
from .sampler import FeasibleSampler
from .tilting import MARGIN_ROUNDING

# The table of the noise keeps this many of its lengths away from each constraint, which may
# be curved.
TABLE_CLEARANCE = 1.5
# A table that does not fit into the feasible set is made this much shorter, up to this many times.
TABLE_SHORTENING, TABLE_TRIES = 0.1, 3
# A point that is outside is pushed in along the iterate's gradients so many times, before phase 1
# is asked. Each push goes beyond the boundary by this share of the violation.
MOST_PUSHES, PUSH_MARGIN = 3, 0.1
# Phase 1 may fail so many times around one iterate.
FAILED_RESTORES = 6
# No push is longer than this multiple of the point's distance from the iterate.
LONGEST_PUSH = 3.0

# Finds a feasible point near x, in the scales of an iterate. Its objective is still to come.
Restoration = Callable[[Vector, Iterate], Asking[Sample | None]]


class FeasiblePoints:
    def __init__(
        self, problem: ScaledProblem, sampler: FeasibleSampler, restore: Restoration
    ) -> None:
        self._problem, self._sampler, self._restore = problem, sampler, restore
        self._failed_near: deque[Iterate] = deque(maxlen=FAILED_RESTORES)

    def visit(self, x: Vector, near: Iterate) -> Asking[Point | None]:
        [sample] = yield from self.samples(x[None], near)
        if not all_finite(sample.values):
            return None
        return (yield from self._sampler.differentiate(sample))

    def gradients(self, points: Matrix, near: Iterate) -> Asking[list[Point | None]]:
        found = []
        for x in points:
            found.append((yield from self.visit(x, near)))
        return found

    def samples(self, points: Matrix, near: Iterate) -> Asking[list[Sample]]:
        """At a stationary point, the way back into the set hardly changes the Lagrangian."""
        samples = yield from self._sampler.evaluate(points)
        for _ in range(MOST_PUSHES):
            pushed = {
                index: x
                for index, sample in enumerate(samples)
                if self._is_outside(sample) and (x := self._pushed_inside(sample, near)) is not None
            }
            if not pushed:
                break
            again = yield from self._sampler.evaluate(np.array([*pushed.values()]))
            for index, sample in zip(pushed, again):
                samples[index] = sample
        for index, sample in enumerate(samples):
            # Phase 1 is dear. Where it keeps failing, it is not asked for further probes.
            if not self._is_outside(sample) or self._failed_near.count(near) == FAILED_RESTORES:
                continue
            if inside := (yield from self._restore(sample.x, near)):
                yield from self._sampler.finish([inside])
                samples[index] = inside
            else:
                self._failed_near.append(near)
        return samples

    def _is_outside(self, sample: Sample) -> bool:
        return all_finite(sample.values[1:]) and not self._sampler.is_feasible(sample)

    def _pushed_inside(self, sample: Sample, near: Iterate) -> Vector | None:
        """The nearest point that the gradients at the iterate put inside by a margin."""
        problem, rows = self._problem, self._problem.rows
        margins = PUSH_MARGIN * np.maximum(-sample.values, 0.0) + near.errors
        margins += MARGIN_ROUNDING * near.row_scale
        margins[: 1 + rows.n_eq] = 0.0
        chosen = rows.linear | (np.arange(rows.linear.size) >= rows.n_eq)
        project = Projection(problem.definition, rows.n_eq, chosen, np.zeros(chosen.size))
        shifted = Point(sample.x, sample.values - margins, sample.outputs, near.point.jacobian)
        if (x := project(shifted, np.zeros(sample.x.size), near.x_scale)) is None:
            return None
        # The iterate is feasible, so a longer push shows that its gradients do not hold here.
        push, probe = (largest(abs(sample.x - own) / near.x_scale) for own in (x, near.point.x))
        return x if push <= LONGEST_PUSH * probe + MARGIN_ROUNDING else None

    def tabulate(self, around: Iterate, spacing: Vector) -> Asking[tuple[Matrix, Matrix]]:
        """The values are NaN if no table fits into the feasible set."""
        x, places = around.point.x, np.arange(TABLE_POINTS) + 1.0
        offsets = np.outer(places, self._along_equalities(around, spacing))
        for _ in range(TABLE_TRIES):
            if (points := self._moved_inside(around, x + offsets)) is not None:
                samples = yield from self._sampler.evaluate(points)
                if all(all_finite(sample.values) for sample in samples):
                    return points, np.array([sample.unfolded_values for sample in samples])
            offsets *= TABLE_SHORTENING
        rows = around.point.unfolded.values.size
        return np.tile(x, (TABLE_POINTS, 1)), np.full((TABLE_POINTS, rows), np.nan)

    def _along_equalities(self, around: Iterate, spacing: Vector) -> Vector:
        """The part of the spacing that keeps the linear equalities."""
        n_eq, x_scale = self._problem.rows.n_eq, around.x_scale
        normals = around.point.jacobian[1 : 1 + n_eq][self._problem.rows.linear[:n_eq]] * x_scale
        if not normals.size:
            return spacing
        across = np.linalg.lstsq(normals, normals.dot(spacing / x_scale))[0]
        along: Vector = spacing - across * x_scale
        return along

    def _moved_inside(self, around: Iterate, points: Matrix) -> Matrix | None:
        """The points, all moved alike to where they should be feasible."""
        bounds, point, normals = self._problem.definition, around.point, around.point.jacobian[1:]
        slack = point.values[1:] - np.abs(normals.dot(points[-1] - point.x)) * TABLE_CLEARANCE
        # A constraint may also curve away from a table that runs along it.
        slack -= np.abs(normals).dot(np.abs(points[1] - points[0]))
        move = inward(bounds, self._problem.rows, normals, slack, points, around.x_scale)
        return None if move is None else np.clip(points + move, bounds.lower, bounds.upper)
