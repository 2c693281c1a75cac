"""Turns an algorithm's need for values and derivatives into requests."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from .._base.arrays import Mask, Matrix, Vector, all_finite
from .._base.objective_forms import ObjectiveForm
from .._base.requests import Asking, Probes, Problem, Request, Rows
from .._base.settings import Settings
from .._base.tall import is_defined, sparse_zeros
from .coloured import ColouredDifferences
from .curvature import HESSIAN_STEP_FACTOR, CurvatureProbes
from .differences import Differences
from .points import Point, Sample, fold, fold_values
from .rounds import Round, highest_order, plan_round, plan_with_curvature, whole_rounds
from .stencils import Stencil

_Result = TypeVar("_Result")


class Sampler:
    """Asks for values, and joins given and differenced derivatives into one Jacobian.

    ``groups`` has the differences of each group of rows that share their difference points.
    ``rows`` is known from the first answer on. With a ``form``, samples and points come folded.
    ``corrections`` are the errors that the user's derivatives have proved to have.
    """

    rows: Rows

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        min_scale: Vector,
        form: ObjectiveForm | None = None,
    ) -> None:
        self.form, self._admissible = form, problem.admissible
        self._has_derivatives = problem.calls_derivatives or problem.has_linear
        # The classic search sends trials and difference points in separate rounds.
        self._width = settings.batch_size if settings.line_search == "auto" else 1
        self.groups = [
            (ColouredDifferences if scheme.sparsity else Differences)(
                problem, index, min_scale, settings.batch_size
            )
            for index, scheme in enumerate(problem.schemes)
        ]
        for group in self.groups:
            group.adapt_to_precision(settings.noise or 0.0)
        self._is_plain = len(self.groups) == self._width == 1 and not self._has_derivatives
        self.njev = 0
        self.curvature: CurvatureProbes | None = None
        self.corrections: Matrix | None = None
        # If so, a gradient costs n points, and no jac relies on what the last call has cached.
        self.only_differences = bool(problem.schemes) and not problem.calls_derivatives

    def cost(self, order: int = 1) -> int:
        """The points that a gradient takes, by formulas of at least ``order`` where we choose."""
        return sum(group.cost(order) for group in self.groups)

    def count_gradients(self, count: int) -> None:
        """Take note of gradients that were asked for beside an iterate."""
        self.njev += count

    def plan_round(self, width: int) -> Round:
        """How a round of a line search is to be spent."""
        if self.curvature and (points := self.curvature.points_within(width - self.cost())):
            return plan_with_curvature(width, self.cost(), points)
        return plan_round(width, self.cost)

    def evaluate_round(self, points: Matrix, plan: Round) -> Asking[list[Sample]]:
        """The values at the points, with all else that the plan sends out in the same round."""
        if not (self.curvature and plan.probed):
            return self.evaluate(points, plan.room, plan.order)
        probed, room = points[: plan.probed], plan.room
        shares = self.curvature.is_whole(plan.curvature) and self._has_central_stencil(probed[0])
        if shares:
            room += len(probed) * (self.cost(2) - self.cost())
        asking = self._evaluate(points, room, plan.order, len(probed) * shares)
        return self.curvature.along_with(asking, probed, plan.curvature, shares)

    def _has_central_stencil(self, x: Vector) -> bool:
        """Whether central differences would give all rows on both sides of x along each axis."""
        if not self.only_differences or len(self.groups) > 1:
            return False
        return not self.groups[0].sparsity and self.cost(2) == 2 * x.size

    def evaluate(self, points: Matrix, room: int = 0, order: int = 1) -> Asking[list[Sample]]:
        """The values at the points. Up to ``room`` difference points go out in the same round.

        Those belong to the first of the points, and then to the next ones while there is room.
        """
        if self._admissible is not None:
            points = self._admissible(points)
        if len(points) == 1 and not room:
            return self._evaluate_one(points)
        return self._evaluate(points, room, order, 0)

    def _evaluate_one(self, points: Matrix) -> Asking[list[Sample]]:
        answer = yield Request(points, likely=True) if self._width > 1 else Request(points)
        self.rows = answer.rows
        return [self.sample(points[0], answer.values[0], answer.outputs[0])]

    def _evaluate(self, points: Matrix, room: int, order: int, shared: int) -> Asking[list[Sample]]:
        """The first ``shared`` points get central stencils that serve the Hessian as well."""
        plans: list[list[Stencil]] = []
        probes: list[Probes] = []
        while room and self.groups and points.size and len(plans) < len(points):
            formula = (2, HESSIAN_STEP_FACTOR) if len(plans) < shared else (order, 1.0)
            plans.append([group.plan(points[len(plans)], *formula) for group in self.groups])
            for index, stencil in enumerate(plans[-1]):
                if room:
                    probes.append(Probes(index, stencil.points[:room]))
                    room -= len(probes[-1].points)
        answer = yield Request(points, probes, likely=self._width > 1)
        self.rows = answer.rows
        samples = list(map(self.sample, points, answer.values, answer.outputs))
        for index, (sample, stencils) in enumerate(zip(samples, plans)):
            first = index * len(stencils)
            sample.stencils = stencils
            sample.stencil_values = answer.probe_values[first : first + len(stencils)]
        return samples

    def sample(self, x: Vector, values: Vector, outputs: Vector) -> Sample:
        """From the unfolded values."""
        if self.form is None:
            return Sample(x, values, outputs)
        count = self.rows.n_obj
        return Sample(x, fold_values(values, count, self.form), outputs, terms=values[:count])

    def evaluate_start(self, x: Vector) -> Asking[Sample]:
        """The first sample of a run, whose answer reveals the rows."""
        return self.evaluate_with_stencil(x)

    def evaluate_with_stencil(self, x: Vector) -> Asking[Sample]:
        """The values at a point whose derivatives will be needed, which spare workers begin on."""
        spare = self._width - 1
        plan = Round(1, spare, highest_order(self.cost, spare) if spare else 1)
        if self.curvature and (points := self.curvature.whole_within(self._width - self.cost())):
            plan = Round(1, self.cost(), probed=1, curvature=points)
        [sample] = yield from self.evaluate_round(x[None], plan)
        return sample

    def differentiate(
        self, sample: Sample, earlier: Point | None = None, active: Mask | None = None
    ) -> Asking[Point | None]:
        """The sample with its Jacobian, or None if that is undefined.

        The gradients of constraints that are not ``active`` may be copied from ``earlier``.
        """
        self.njev += 1
        x, centre = sample.x, sample.unfolded_values
        if self._is_plain and not (sample.stencils or self.rows.is_sparse):
            # The usual run without derivatives: one stencil gives all rows in one request.
            group = self.groups[0]
            stencil = group.plan(x, 1)
            answer = yield Request(None, [group.next_piece(stencil, 0, 0)])
            block = yield from group.jacobian(x, centre, stencil, answer.probe_values[0], self.rows)
            jacobian, fixed_columns, skipped = np.ascontiguousarray(block), None, None
        elif not self.groups:
            answer = yield Request(None, (), x, active)
            assert answer.jacobian is not None
            jacobian, fixed_columns, skipped = answer.jacobian, answer.fixed_columns, answer.skipped
        else:
            jacobian, fixed_columns, skipped = yield from self._join_groups(sample, active)
        if self.corrections is not None:
            jacobian = jacobian - self.corrections
        if skipped is not None and earlier is not None:
            stale = skipped.nonzero()[0] + self.rows.n_obj
            jacobian[stale] = earlier.unfolded.jacobian[stale]
        if not is_defined(jacobian):
            return None
        point = Point(x, centre, sample.outputs, jacobian, fixed_columns, skipped)
        if self.form is None:
            return point
        point = fold(point, self.rows.n_obj, self.form)
        return point if all_finite(point.jacobian[0]) else None

    def _join_groups(
        self, sample: Sample, active: Mask | None
    ) -> Asking[tuple[Matrix, Matrix | None, Mask | None]]:
        """The Jacobian of given and differenced rows, its fixed columns, and the rows left out."""
        x, centre = sample.x, sample.unfolded_values
        stencils, values = sample.stencils or self._plan(x), sample.stencil_values
        probes = self._missing(stencils, values)
        jacobian = fixed_columns = skipped = None
        if probes or self._has_derivatives:
            answer = yield Request(None, probes, x if self._has_derivatives else None, active)
            jacobian, fixed_columns, skipped = answer.jacobian, answer.fixed_columns, answer.skipped
            values = _joined(values, probes, answer.probe_values) if values else answer.probe_values
        if jacobian is None:
            jacobian = (sparse_zeros if self.rows.is_sparse else np.empty)((centre.size, x.size))
        for group, members, stencil, own in zip(self.groups, self.rows.groups, stencils, values):
            block = yield from group.jacobian(x, centre[members], stencil, own, self.rows)
            jacobian[members] = block
        return jacobian, fixed_columns, skipped

    def _missing(self, stencils: Sequence[Stencil], known: Sequence[Matrix]) -> list[Probes]:
        """The difference points that did not go out with the trials, or the first piece of them."""
        probes, n_rows = [], self.rows.precision.size if self.rows.is_sparse else 0
        for index, stencil in enumerate(stencils):
            done = len(known[index]) if index < len(known) else 0
            if not done or done < len(stencil.points):
                probes.append(self.groups[index].next_piece(stencil, done, n_rows))
        return probes

    def _plan(self, x: Vector) -> list[Stencil]:
        """The stencils of the highest order that take no more rounds than the cheapest."""
        order = 1
        if self._width > 1:
            order = highest_order(self.cost, self._width * whole_rounds(self.cost(), self._width))
        return [group.plan(x, order) for group in self.groups]

    def differentiate_again(self, point: Point) -> Asking[Point]:
        """The point with derivatives by the present formulas and steps, if those are defined."""
        return (yield from self.differentiate(point.sample())) or point

    def refresh(self, point: Point) -> Asking[None]:
        """Replace the stale gradients in ``point`` by its own, if those are defined."""
        stale = point.stale
        point.stale = point.unfolded.stale = None
        answer = yield Request(derive_at=point.x, active=stale)
        assert answer.jacobian is not None
        assert stale is not None
        constraints = np.flatnonzero(stale)
        fresh = answer.jacobian[self.rows.n_obj + constraints]
        if self.corrections is not None:
            fresh = fresh - self.corrections[self.rows.n_obj + constraints]
        if is_defined(fresh):
            point.jacobian[1 + constraints] = fresh
            if point.source is not None:
                point.source.jacobian[self.rows.n_obj + constraints] = fresh

    def given_rows(self) -> Mask:
        """The unfolded rows whose derivatives come from a function of the user's."""
        is_given = np.append(np.ones(self.rows.n_obj, bool), ~self.rows.linear)
        for members in self.rows.groups:
            is_given[members] = False
        return is_given

    def correct_derivatives(self, errors: Matrix) -> None:
        """Take these further errors off the given derivatives from now on."""
        self.corrections = errors if self.corrections is None else self.corrections + errors

    def take_differences(self, asking: Asking[_Result], sample: Sample) -> Asking[_Result]:
        """Run a computation that asks for further difference points around a sample.

        A sampler that may not call the objective everywhere intercepts them here.
        """
        return asking

    def by_fixed_variables(
        self, point: Point, weights: Vector, multipliers: Vector
    ) -> Matrix | None:
        """The folded rows' derivatives by the fixed variables, NaN where they are not given.

        On the sparse path, only the objective and the first rows that bind are marked so.
        """
        if point.fixed_columns is None:
            return None
        fixed_columns = point.fixed_columns.copy()
        for members in self.rows.groups:
            if self.rows.is_sparse:
                rows = np.arange(len(fixed_columns))[members]
                members = rows[np.append(1.0, multipliers)[rows] != 0][:2]
            fixed_columns[members] = np.nan
        if point.source is None:
            return fixed_columns
        return np.vstack(
            (weights.dot(fixed_columns[: weights.size]), fixed_columns[weights.size :])
        )


def _joined(known: Sequence[Matrix], probes: list[Probes], rests: Sequence[Matrix]) -> list[Matrix]:
    """For each group, the values at the points of its stencil so far."""
    values = list(known)
    for (group, _), rest in zip(probes, rests):
        if group < len(values):
            values[group] = np.concatenate((values[group], rest))
        else:
            values.append(rest)
    return values
