"""Values and derivatives for a method that calls the objective only at feasible points."""

import math
from functools import partial
from typing import TypeVar

import numpy as np

from ..._base.arrays import Mask, Matrix, Vector
from ..._base.objective_forms import Largest, ObjectiveForm
from ..._base.requests import Asking, Problem, relay
from ..._base.settings import Settings
from ..._derivatives.control import holds_objective
from ..._derivatives.points import Point, Sample, fold_values
from ..._derivatives.sampler import Sampler
from .differences import FeasibleDifferences
from .feasible_set import FeasibleSet, Part

_Result = TypeVar("_Result")


class FeasibleSampler(Sampler):
    """At an infeasible point the objective is NaN.

    Terms are folded by ``form``, or into their largest.
    ``start`` is the first point, with the values of its constraints.
    ``feasible_differences`` is None unless the objective is differenced beside inequalities.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        min_scale: Vector,
        feasible_set: FeasibleSet,
        start: Sample,
        form: ObjectiveForm | None = None,
    ) -> None:
        super().__init__(problem, settings, min_scale, form)
        self._problem, self._min_scale, self._start = problem, min_scale, start
        self._is_serial = settings.batch_size == 1
        self.feasible_set = feasible_set
        self.feasible_differences: FeasibleDifferences | None = None
        self._screens = feasible_set.has_inequalities or problem.has_linear

    def screen(self, points: Matrix) -> Asking[list[Sample]]:
        """Samples with the values of the constraints. `finish` adds those of the objective."""
        if self._screens:
            return without_objective(points, (yield from self.feasible_set.constraints(points)))
        objective, constraints = yield from self.feasible_set.both(points)
        samples = without_objective(points, constraints)
        _add_objective(samples, objective, self.form)
        return samples

    def is_feasible(self, sample: Sample) -> bool:
        return bool(self.feasible_set.contains(sample.values[1:]))

    def finish(self, samples: list[Sample]) -> Asking[None]:
        """Add the objective to those of the screened samples that are feasible."""
        if self._screens and (chosen := list(filter(self.is_feasible, samples))):
            points = np.array([sample.x for sample in chosen])
            _add_objective(chosen, (yield from self.feasible_set.objective(points)), self.form)

    def evaluate(self, points: Matrix, room: int = 0, order: int = 1) -> Asking[list[Sample]]:
        """No difference points go along, as nothing tells yet which of them would be feasible."""
        samples = []
        # Point by point, so that one cached simulation can serve the constraints and the objective.
        for block in points[:, None] if self._is_serial else [points]:
            screened = yield from self.screen(block)
            yield from self.finish(screened)
            samples += screened
        for sample in samples:
            if not self.is_feasible(sample):
                sample.values[0] = math.nan
        return samples

    def evaluate_start(self, x: Vector) -> Asking[Sample]:
        sample = self._start
        _add_objective([sample], (yield from self.feasible_set.objective(x[None])), self.form)
        self.rows = self.feasible_set.rows
        if self.form is None and self.rows.n_obj > 1:
            self.form = Largest()
        if self._screens and self.feasible_set.has_inequalities:
            for index, members in enumerate(self.rows.groups):
                if holds_objective(members):
                    self.feasible_differences = FeasibleDifferences(
                        self._problem, self.feasible_set, index, self._min_scale
                    )
                    self.groups[index].restrict(self.feasible_differences.free_sides)
        return sample

    def differentiate(
        self, sample: Sample, earlier: Point | None = None, active: Mask | None = None
    ) -> Asking[Point | None]:
        """All gradients are taken at every point, since the tilt of a step goes by all of them."""
        point = yield from self.take_differences(super().differentiate(sample), sample)
        if point is None and self.feasible_differences and self.feasible_differences.has_refused:
            # The feasible set has no interior here, and the run has no other way to a gradient.
            self.njev -= 1
            point = yield from super().differentiate(sample)
        if point is not None:
            point.jacobian = np.asarray(point.jacobian)  # FSQP works on dense matrices.
            x_scale = np.maximum(np.abs(sample.x), self._min_scale)
            self.feasible_set.update(point.jacobian[1:], x_scale)
        return point

    def take_differences(self, asking: Asking[_Result], sample: Sample) -> Asking[_Result]:
        if (differences := self.feasible_differences) is None:
            return asking
        differences.centre_on(sample.x, sample.unfolded_values)
        return relay(asking, partial(differences.answer, one_by_one=self._is_serial))


def without_objective(points: Matrix, constraints: Part) -> list[Sample]:
    """Samples whose objective is still to come."""
    values = np.hstack((np.full((len(points), 1), np.nan), constraints.values))
    return list(map(Sample, points, values, constraints.outputs))


def _add_objective(samples: list[Sample], objective: Part, form: ObjectiveForm | None) -> None:
    for sample, terms, outputs in zip(samples, *objective):
        sample.values[0] = fold_values(terms, terms.size, form or Largest())[0]
        sample.terms = terms if form or terms.size > 1 else None
        sample.outputs = np.concatenate((outputs, sample.outputs))
