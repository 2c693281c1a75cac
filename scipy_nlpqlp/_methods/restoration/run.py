"""A run that turns to the restoration phase where its own loop cannot go on."""

import math
from dataclasses import replace

import numpy as np

from ..._base.arrays import all_finite, total
from ..._base.codes import IFail
from ..._base.requests import Asking, Subset
from ..._derivatives.points import Point
from ..._safeguards.restarts import RETURN_CAUTION, go_on_from
from ..._sqp.history import Record
from ..._sqp.iterate import Iterate
from ..._sqp.loop import Loop
from ..._sqp.safeguard import Change, Need
from .descent import Restoring
from .model import Visit
from .phase import Outcome, Restoration
from .start import RunFromAnyStart

# While the loop could go on by itself, a restoration may take only so many iterations, and only
# half of those that are left.
DETOUR_ITERATIONS = {Need.SUSPICION: 25, Need.STAGNATION: 100, Need.RUNAWAY: 100}


class RestoringRun(RunFromAnyStart):
    """The loop asks for a restoration by ending with code 7, which only that phase can confirm."""

    _has_restored = False
    _restored_objective = math.inf  # at the last point that the loop has gone on from

    def iterations(self) -> Restoring[IFail]:
        ifail = yield from super().iterations()
        while ifail is IFail.INFEASIBLE and (loop := self.loop) is not None:
            change = yield from self._recover(loop)
            if isinstance(change, IFail):
                return change
            ifail = yield from loop.iterations(change)
        return ifail

    def _recover(self, loop: Loop) -> Restoring[Change | IFail]:
        """How the loop is to go on, or the code to end with."""
        need, best = loop.parts.safeguards.handover.need, self.history.best
        is_lost = need in (Need.RUNAWAY, Need.FAILURE)
        # On the sparse path, a second try without the Hessians would be the last resort.
        may_retry = is_lost and self._has_restored and not self._sampler.rows.is_sparse
        if may_retry and (yield from loop.retry()):
            return Change()
        self._has_restored = True
        was_feasible = best is not None and loop.parts.termination.is_acceptably_feasible(best)
        start = best if best and is_lost and not was_feasible else loop.iterate
        outcome = yield from self._restore(start, was_feasible, need)
        is_final = outcome.is_convex or need is not Need.SUSPICION
        if outcome.conflict and is_final and not was_feasible:
            return (yield from self._end_with(loop, outcome))
        if outcome.ifail and self.history.nit + 1 >= self._settings.maxiter:
            return IFail.ITERATION_LIMIT
        if need is Need.FAILURE:
            return (yield from self._after_failure(loop, outcome, was_feasible))
        return (yield from self._after_trouble(loop, outcome, need))

    def _after_trouble(self, loop: Loop, outcome: Outcome, need: Need) -> Asking[Change]:
        """The loop goes on where it was, unless the restoration has found a better place."""
        old, point = loop.iterate, None
        is_better = self._dominates(outcome.visit, old)
        if is_better or outcome.ifail is None:
            point = yield from self._arrive(outcome.visit)
        self._leave_restoration()
        if point is not None and (is_better or need is not Need.SUSPICION):
            return self._go_on_from(loop, point, 1.0)
        if point is not None:
            self.history.consider(loop.problem.measure(point))
        return Change(iterate=old)

    def _after_failure(self, loop: Loop, outcome: Outcome, was_feasible: bool) -> Asking[Change]:
        old, best, point = loop.iterate, self.history.best, None
        if outcome.ifail is None and not old.point.is_at(outcome.visit.x):
            point = yield from self._arrive(outcome.visit)
        self._leave_restoration()
        if point is None or not point.values[0] < self._restored_objective:
            # The loop's own remedies are left, and they end with another code.
            loop.parts.safeguards.handover.close()
        point = point or (best if best and was_feasible else old).point
        self._restored_objective = point.values.item(0)
        return self._go_on_from(loop, point, RETURN_CAUTION if was_feasible else 1.0)

    def _go_on_from(self, loop: Loop, point: Point, caution: float) -> Change:
        iterate = loop.problem.move_to(point, np.zeros(point.values.size - 1))
        return go_on_from(iterate, loop.parts.termination, caution)

    def _dominates(self, visit: Visit, old: Iterate) -> bool:
        scales = np.maximum(old.row_scale[1:], old.violations)
        is_closer = total((visit.violations(self._sampler.rows.n_eq) - old.violations) / scales) < 0
        return is_closer and self._sample(visit).values.item(0) < old.objective

    def _end_with(self, loop: Loop, outcome: Outcome) -> Asking[IFail]:
        self._conflict = outcome.conflict
        if (point := (yield from self._arrive(outcome.visit))) is not None:
            self._leave_restoration()
            loop.stay_at(loop.problem.measure(point))
        return IFail.INFEASIBLE

    def _restore(self, iterate: Iterate, was_feasible: bool, need: Need) -> Restoring[Outcome]:
        point = iterate.point
        visit = Visit.of(point)
        others = None if was_feasible else [self.records[0].x]
        goal = replace(self._goal(), is_optional=need is not Need.FAILURE)
        for subset in Subset.ALL, Subset.CONSTRAINTS:
            self._leave_restoration()
            model, left = self._model(subset), self._iterations_left(need)
            self._restoration = Restoration(model, goal, visit, left, self._note)
            outcome = yield from self._restoration.run(
                point.jacobian[1:], others, need is not Need.SUSPICION
            )
            # An EvaluationError from the objective makes the constraints look undefined too.
            if outcome.ifail is not IFail.UNDEFINED:
                break
        return outcome

    def _iterations_left(self, need: Need) -> int:
        left = self._settings.maxiter - self.history.nit - 1  # The move to its end is one too.
        return left if need is Need.FAILURE else min(left // 2, DETOUR_ITERATIONS[need])

    def _note(self, visit: Visit, own: Record) -> Record:
        scv = total(visit.violations(self._sampler.rows.n_eq))
        fun = self._sample(visit).values.item(0)
        return self.history.append_aside(visit.x, fun, scv, own)

    def _arrive(self, visit: Visit) -> Asking[Point | None]:
        """The point at the end of a restoration, unless the objective is undefined there."""
        sample = self._sample(visit)
        if self._constraints.subset is not Subset.ALL:
            [sample] = yield from self._sampler.evaluate(visit.x[None])
        if not all_finite(sample.values):
            return None
        self.history.set_pending(sample)
        return (yield from self._sampler.differentiate(sample))
