"""The whole restoration phase: the descents that it takes to reach a goal or a verdict."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..._analysis.conflict import Balance, find_conflict
from ..._base.arrays import Indices, Matrix, Vector, inner, largest
from ..._base.codes import IFail
from ..._base.conflict import Conflict
from ..._base.requests import Asking, relay
from ..._base.tall import row_scales
from ..._certify.infeasibility import certify_infeasibility
from ..._derivatives.points import Point
from ..._derivatives.sampler import Sampler
from ..._sqp.history import Record
from ..._sqp.termination import ABSOLUTE_TOLERANCES
from .descent import Descent, Goal, Position, Restoring
from .elastic_problem import ElasticProblem
from .model import ConstraintModel, Visit
from .scatter import Scatter
from .slacks import no_slacks

# The tolerance on the least violation, and the looser one of a descent that gives no verdict.
VERDICT_TOLERANCE, SEARCH_TOLERANCE = 1e-5, 1e-3
# Steps aim inside by this share of the first violation. If they aimed at the boundary itself, they
# would converge to it from outside. If they aimed at the middle, they would go far from the start.
AIMED_DEPTH = 0.1
# The scaled depth is this at least, and is reduced so many times where there is no room for it.
LEAST_DEPTH, MOST_DEPTHS = 1e-14, 4
# Descents start from so many of the near points of a `Scatter`, and from the far ones.
NEAR_ESCAPES = 3
# A descent that gives no verdict may take so many iterations.
SEARCH_ITERATIONS = 50
# Another basin takes the place of the first if its violation is below this share.
LOWER_BASIN = 0.5


class Outcome(NamedTuple):
    """``ifail`` is None if the visit meets the goal, or if only errors keep it from that."""

    visit: Visit
    ifail: IFail | None = None
    conflict: Conflict | None = None
    is_convex: bool = False  # whether nothing suggests that another start would end elsewhere


class Restoration:
    """``report`` is told of each iteration, and may give a record that is then yielded.

    ``last`` is where it is at present, and ``best`` the point with the least violation so far.
    """

    def __init__(
        self,
        model: ConstraintModel,
        goal: Goal,
        start: Visit,
        maxiter: int,
        report: Callable[[Visit, Record], Record | None] | None = None,
    ) -> None:
        self._model, self._goal, self._maxiter, self._report = model, goal, maxiter, report
        self.last = self.best = start
        self._descents: list[Descent] = []
        self._known_minimum: Vector | None = None

    @property
    def nit(self) -> int:
        return sum(descent.nit for descent in self._descents)

    @property
    def nqp(self) -> int:
        return sum(descent.nqp for descent in self._descents)

    @property
    def scales(self) -> Vector:
        """Those of the chosen rows, where the descent from the start has ended."""
        return self._scales_at_end

    def run_quietly(
        self, normals: Matrix, others: list[Vector] | None, escapes: bool
    ) -> Asking[Outcome]:
        """`run`, for one that has no ``report`` and so yields no records."""
        assert self._report is None
        return cast(Asking[Outcome], self.run(normals, others, escapes))

    def run(
        self, normals: Matrix, others: list[Vector] | None, escapes: bool
    ) -> Restoring[Outcome]:
        """From the start, where the chosen rows have these gradients.

        Unless ``others`` is None, a local minimum of the violation is followed by a look at
        those points and at random ones. With ``escapes``, further descents start from them.
        """
        outcome = yield from self._descend(Position(self.last, normals), is_final=True)
        first = self._descents[-1]
        self._scales_at_end = first.scales
        is_unresolved = outcome.conflict or (outcome.ifail and not self._goal.is_optional)
        if is_unresolved and others is not None:
            visits = yield from self._other_starts(first, outcome, others)
            outcome = outcome._replace(is_convex=not visits)
            outcome = (yield from self._escape(first, outcome, visits)) if escapes else outcome
        if outcome.conflict is not None:
            self.best = outcome.visit
        return outcome

    def _escape(self, first: Descent, outcome: Outcome, visits: list[Visit]) -> Restoring[Outcome]:
        """A verdict stands unless another start leads to the goal, or to far less violation."""
        self._known_minimum = outcome.visit.x if outcome.conflict else None
        lowest, least = None, LOWER_BASIN * first.violation(outcome.visit)
        for visit in visits:
            if self.nit >= self._maxiter:
                break
            if point := (yield from differentiate(self._model, self._goal.chosen, visit)):
                other = yield from self._descend(Position(visit, point.jacobian[1:]), False)
                if other.ifail is None:
                    return other
                if (violation := first.violation(other.visit)) < least:
                    lowest, least = self._descents[-1].position, violation
        return outcome if lowest is None else (yield from self._descend(lowest, is_final=True))

    def _descend(self, start: Position, is_final: bool) -> Restoring[Outcome]:
        """Aim inside for as long as there seems to be room, and then at the boundary itself."""
        depths = self._first_depths(start)
        for left in range(MOST_DEPTHS, -1, -1):
            is_deep = bool(left and depths.any())
            descent = self._begin(start, depths * is_deep, is_final and not is_deep)
            ifail = yield from descent.run(self._note)
            start = descent.position
            if descent.reached is not None:
                return Outcome(descent.reached)
            if not is_deep or (ifail and self.nit >= self._maxiter):
                break
            depths *= 0.0 if ifail else _share_that_fits(descent, depths)
        if ifail is not None:
            return Outcome(start.visit, ifail)
        return self._verdict(descent, is_final)

    def _begin(self, start: Position, depths: Vector, is_final: bool) -> Descent:
        model, margins = self._model, depths + self._goal.margins
        left = self._maxiter - self.nit
        settings = replace(
            model.settings,
            maxiter=left if is_final else min(left, SEARCH_ITERATIONS),
            tol=VERDICT_TOLERANCE if is_final else SEARCH_TOLERANCE,
            violation_tol=self._goal.absolute / ABSOLUTE_TOLERANCES**2,
            scale=True,
            x_scale=None,
            hess0=None,
            hess_scaling="auto",
            hess_method="lbfgs" if model.settings.hess_method in ("bfgs", "lbfgs") else "auto",
            has_spare_workers=False,
            as_slsqp=False,
            constr_tol=None,
            ftarget=-math.inf,
            reports_iterations=True,
        )
        self._descents.append(Descent(model, self._goal, start, settings, margins, is_final))
        self._descents[-1].known_minimum = None if is_final else self._known_minimum
        return self._descents[-1]

    def _first_depths(self, start: Position) -> Vector:
        """Each is a share of its row's value at most, since the scales may be far too large."""
        values = start.visit.constraints[self._goal.chosen]
        if self._goal.is_deep is None:
            return np.zeros(values.size)
        scales = row_scales(start.normals, self._model.scales.at(start.visit.x))
        worst = largest(np.nan_to_num(-values / np.maximum(scales, -values))[self._goal.is_deep])
        depths = AIMED_DEPTH * np.minimum(
            max(worst, 0.0) * np.maximum(scales, -values), abs(values)
        )
        deep: Vector = (depths + LEAST_DEPTH * scales) * self._goal.is_deep
        return deep

    def _note(self, visit: Visit, record: Record) -> Record | None:
        violation = self._descents[-1].violation
        self.last, self.best = visit, min(visit, self.best, key=violation)
        return None if self._report is None else self._report(visit, record)

    def _verdict(self, descent: Descent, is_final: bool) -> Outcome:
        stage, visit = descent.stage, descent.position.visit
        assert stage is not None
        assert stage.iterate is not None
        if not is_final or stage.certificate is None:
            return Outcome(visit, IFail.LINE_SEARCH if descent.broken(visit).any() else None)
        is_broken = descent.broken(visit)
        certificate = certify_infeasibility(stage.certificate, stage.iterate.objective)
        if certificate is None or not is_broken.any():
            return Outcome(visit)
        self._balance: Balance = stage.balance(descent.values(visit), is_broken)
        conflict = find_conflict(self._balance)
        conflict = conflict._replace(rows=self._goal.chosen[conflict.rows])
        return Outcome(visit, certificate.ifail, conflict)

    def _other_starts(
        self, descent: Descent, outcome: Outcome, others: list[Vector]
    ) -> Asking[list[Visit]]:
        """None are worth a descent if the rows that conflict look concave, as in a convex set."""
        conflict, position = outcome.conflict, descent.position
        if outcome.ifail is IFail.ITERATION_LIMIT or (conflict and conflict.is_global):
            return []
        scatter = Scatter(self._model, self._goal, position)
        visits = yield from scatter.visit([*others, *scatter.near()])
        if conflict is not None:
            signs = np.zeros(self._goal.chosen.size)
            places = self._goal.chosen.searchsorted(conflict.rows)
            signs[places] = np.sign(self._balance.multipliers[places])
            rises = [scatter.rise(visit, signs, descent.scales) for visit in visits]
            if not any(rises):
                visits = yield from scatter.visit(scatter.outward())
                rises = [scatter.rise(visit, signs, descent.scales) for visit in visits]
            if not any(rises):
                return []
            visits = [visits[place] for place in np.argsort(np.negative(rises), kind="stable")]
        return visits[:NEAR_ESCAPES] + (yield from scatter.visit(scatter.far()))


def _share_that_fits(descent: Descent, depths: Vector) -> float:
    """Half of what the multipliers say that there is room for."""
    iterate = None if descent.stage is None else descent.stage.iterate
    if iterate is None or iterate.step is None:
        return 0.0
    price = inner(iterate.step.multipliers, depths)
    return 0.5 * max(1.0 - iterate.objective / price, 0.0) if price > 0 else 0.0


def differentiate(model: ConstraintModel, chosen: Indices, visit: Visit) -> Asking[Point | None]:
    """The chosen rows with their gradients, and 0 for the objective. None if any is undefined."""
    elastic = ElasticProblem(model, chosen, no_slacks(), np.zeros(chosen.size), visit)
    sampler = Sampler(elastic.problem, model.settings, model.scales.min_scale)

    def asking() -> Asking[Point | None]:
        [sample] = yield from sampler.evaluate(visit.x[None])
        return (yield from sampler.differentiate(sample))

    return relay(asking(), elastic.answer)
