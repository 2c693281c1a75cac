"""A run that can leave a start at which a value or a derivative is undefined."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.arrays import Vector, all_finite
from ..._base.codes import ENDS_AT_LAST_ITERATE, IFail
from ..._base.conflict import Conflict
from ..._base.requests import Subset
from ..._derivatives.points import Sample
from ..._derivatives.stencils import oblique_point
from ..._sqp.conclusion import Conclusion
from ..._sqp.run import Run, Start
from ..._sqp.termination import STALL_ABSOLUTE_VIOLATION, STALL_RELATIVE_VIOLATION
from .descent import Goal, Restoring
from .model import ConstraintModel, Visit
from .phase import Outcome, Restoration, differentiate

# An undefined start is moved by this scaled length, first one way and then the other.
NUDGE_LENGTH = 1e-2


class RunFromAnyStart(Run):
    """It follows the constraints from such a start, or else tries points close by.

    While a restoration is under way, the run's answer may be one of its points.
    """

    _restoration: Restoration | None = None
    _conflict: Conflict | None = None
    _other_nqp = 0

    @property
    def nqp(self) -> int:
        return super().nqp + self._other_nqp + (self._restoration.nqp if self._restoration else 0)

    def _start(self) -> Restoring[Start | IFail]:
        start = yield from super()._start()
        first = self.history.pending
        if start is not IFail.UNDEFINED or first is None or not first.x.size:
            return start
        outcome = yield from self._lead_inside(first)
        if outcome is not None and outcome.conflict is not None:
            self._conflict = outcome.conflict
            return IFail.INFEASIBLE
        if outcome is not None and outcome.ifail is IFail.ITERATION_LIMIT:
            return outcome.ifail  # More iterations would help, and code 97 would not say so.
        for x in self._nudged(first.x) if outcome is None else self._nudged(outcome.visit.x, 0.0):
            [sample] = yield from self._sampler.evaluate(x[None])
            self._leave_restoration()
            if sample.outputs.size > first.outputs.size:
                # The functions have only now shown how many values they have. Fewer values mean
                # that a feasible method has not called the objective.
                unknown = np.nan * sample.unfolded_values, np.nan * sample.outputs
                first = self._sampler.sample(first.x, *unknown)
            if (start := (yield from self._start_at(sample))) is not IFail.UNDEFINED:
                return start
            self.history.set_pending(first)
        return IFail.UNDEFINED

    def _nudged(self, x: Vector, *shares: float) -> Iterator[Vector]:
        """These ``shares`` of a small move, and then all of it in either direction."""
        box = self._problem.lower, self._problem.upper
        move = oblique_point(x, NUDGE_LENGTH * self._scales.at(x), *box) - x
        points = (np.clip(x + share * move, *box) for share in (*shares, 1.0, -1.0))
        return (own for place, own in enumerate(points) if place < len(shares) or (own != x).any())

    def _lead_inside(self, first: Sample) -> Restoring[Outcome | None]:
        """None if the constraints are met or undefined, and so lead nowhere."""
        if first.values.size == 1:
            return None
        model = self._model(Subset.CONSTRAINTS)
        visit = Visit(
            first.x, first.unfolded_values[: model.rows.n_obj], first.values[1:], first.outputs
        )
        if not all_finite(visit.constraints):
            [visit] = yield from model.visit(first.x[None])
            self._sampler.rows = model.rows
        n_eq, goal = model.rows.n_eq, self._goal()
        self._restoration = restoration = Restoration(model, goal, visit, self._settings.maxiter)
        if not (all_finite(visit.constraints) and visit.violations(n_eq).any()):
            return None
        if (point := (yield from differentiate(model, goal.chosen, visit))) is None:
            return None
        self._scales.review_small_start(point, n_eq)
        goal.allowed, goal.is_deep = None, goal.chosen >= n_eq
        return (yield from restoration.run(point.jacobian[1:], [], escapes=True))

    def _model(self, subset: Subset) -> ConstraintModel:
        settings, loop = self._settings, self.loop
        if loop is not None and (noise := loop.problem.noise_level(loop.iterate)):
            settings = replace(settings, noise=max(noise, settings.noise or 0.0))
        parts = self._problem, settings, self._scales, self._sampler.rows
        self._constraints = ConstraintModel(*parts, subset)
        return self._constraints

    def _goal(self) -> Goal:
        rows = self._sampler.rows
        chosen, allowed = np.arange(rows.linear.size), self._settings.allowed_violations(rows)
        allowed = None if allowed is None else np.broadcast_to(allowed, chosen.size)
        tolerances = STALL_RELATIVE_VIOLATION, STALL_ABSOLUTE_VIOLATION
        return Goal(chosen, np.zeros(chosen.size, bool), *tolerances, allowed)

    def _sample(self, visit: Visit) -> Sample:
        values = np.concatenate((visit.terms, visit.constraints))
        return self._sampler.sample(visit.x, values, visit.outputs)

    def _leave_restoration(self) -> None:
        if self._restoration is not None:
            self._other_nqp += self._restoration.nqp
            self._sampler.count_gradients(self._constraints.njev)
        self._restoration = None

    def conclude(self, ifail: IFail) -> Conclusion:
        end = super().conclude(ifail)
        if (restoration := self._restoration) is not None:
            visit = restoration.last if ifail in ENDS_AT_LAST_ITERATE else restoration.best
            if ifail in ENDS_AT_LAST_ITERATE or not end.is_feasible:
                end = self._at_visit(visit, end)
        if ifail is IFail.INFEASIBLE:
            end.conflict = self._conflict
        return end

    def _at_visit(self, visit: Visit, other: Conclusion) -> Conclusion:
        is_called = bool(visit.terms.size) and all_finite(visit.terms)
        outputs = visit.outputs.copy()
        if is_called:
            end = self._at_sample(self._sample(visit))
        else:
            unknown = np.full(visit.terms.size, np.nan)
            end = Conclusion(visit.x, np.nan, visit.constraints, outputs, unknown, other.njev)
        end.nqp, end.hessian, end.noise = self.nqp, other.hessian, other.noise
        return end
