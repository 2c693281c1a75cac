"""Lowers the violation from one start, in stages, until the goal is met or it can fall no more."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..._base.arrays import TINY, Indices, Mask, Matrix, Vector, inner, largest, total
from ..._base.codes import IFail
from ..._base.feasibility import violations
from ..._base.requests import Answer, Request
from ..._base.settings import Settings
from ..._base.tall import row_scales
from ..._sqp.elastic import most_slacks
from ..._sqp.history import Record
from ..._sqp.iterate import Iterate
from .elastic_problem import ElasticProblem
from .model import ConstraintModel, Visit
from .slacks import Slacks, paid_slacks, sides_worth_breaking, with_free_slacks
from .stage import Stage

# The weights are renewed once the scale of a row with a slack has changed by this factor.
# Otherwise a row that was steep at the start would hardly count in the end.
STALE_WEIGHTS = 100.0
# A stage that fails is followed by a fresh one, if it has cut the violation to this share.
STAGE_PROGRESS = 0.99
# A row that is broken by less than this share of its scale needs no slack, unless it is the worst.
MET_SHARE = 1e-12
# A stage that cuts it to this share may take the rest for 0, so another one looks at that.
VANISHED_VIOLATION = 1e-3
# Within this scaled distance of a minimum, a descent would only find it again.
SAME_BASIN = 0.1
# An optional descent is given up if so many iterations have only raised the violation.
PATIENT_ITERATIONS = 6
# Of what constr_tol allows, this share is aimed at, so that the rest is left for errors.
AIMED_ALLOWANCE = 0.99

_Result = TypeVar("_Result")
# Like `Asking`, but it also yields the record of each iteration.
Restoring: TypeAlias = Generator[Request | Record, Answer, _Result]


@dataclass
class Goal:
    """What a restoration is after. The arrays have an entry for each of the ``chosen`` rows.

    A row is met if it is broken by no more than the ``relative`` share of its scale, and the
    ``absolute`` amount; or by what is ``allowed``, if the user has said so. ``is_reached`` takes
    the place of that test. A row that is met and ``is_held`` is never traded for others.

    Each row is aimed at with its entry of ``margins`` to spare, and one that ``is_deep`` with more
    for as long as there is room.
    """

    chosen: Indices
    is_held: Mask
    relative: float
    absolute: float
    allowed: Vector | None = None
    is_reached: Callable[[Visit], bool] | None = None
    margins: Vector | float = 0.0
    is_deep: Mask | None = None
    is_optional: bool = False  # whether the run could go on without it


class Position(NamedTuple):
    """A visit, and the gradients of the chosen rows there."""

    visit: Visit
    normals: Matrix


class Descent:
    """``margins`` says how far inside its boundary each row is to come.

    In the end the goal is ``reached`` at a visit, or else ``position`` is that of the last
    ``stage``. Its minimum is certified only if the descent ``is_final``.
    """

    def __init__(
        self,
        model: ConstraintModel,
        goal: Goal,
        start: Position,
        settings: Settings,
        margins: Vector,
        is_final: bool,
    ) -> None:
        self._model, self._goal, self._settings = model, goal, settings
        self.position, self._margins, self._is_final = start, margins, is_final
        self._n_eq = int(np.count_nonzero(goal.chosen < model.rows.n_eq))
        self._opened = np.zeros((2, goal.chosen.size), bool)
        self._ranges, self._uses_allowances = np.zeros(goal.chosen.size), False
        self.scales = self._weights = self._row_scales(start)
        self._start = start.visit
        self.reached: Visit | None = None
        self.known_minimum: Vector | None = None  # near which it need not go on
        self.stage: Stage | None = None
        self.nit = self._earlier_nqp = 0

    @property
    def nqp(self) -> int:
        return self._earlier_nqp + (0 if self.stage is None else self.stage.run.nqp)

    def values(self, visit: Visit) -> Vector:
        """Those of the chosen rows, counted from where each would be met."""
        values: Vector = visit.constraints[self._goal.chosen] - self._margins
        values -= np.clip(values, -self._ranges, self._ranges)
        return values

    def violation(self, visit: Visit) -> float:
        return total(violations(self.values(visit), self._n_eq) / self._weights)

    def broken(self, visit: Visit) -> Mask:
        goal = self._goal
        allowed = np.minimum(goal.relative * self.scales, goal.absolute)
        if goal.allowed is not None:
            allowed = goal.allowed + self._margins - self._ranges  # What those have not used up.
        is_met: Mask = violations(self.values(visit), self._n_eq) <= allowed
        return ~is_met

    def run(self, report: Callable[[Visit, Record], Record | None]) -> Restoring[IFail | None]:
        """None if the goal is reached or a stage has converged, and else why none has."""
        while True:
            before = self.position.visit
            ifail = yield from self._run_stage(stage := self._next_stage(), report)
            if ifail is None:
                return None if self.reached else IFail.LINE_SEARCH
            if stage.iterate is None:
                return IFail.UNDEFINED
            if self.nit >= self._settings.maxiter and not stage.has_converged:
                return IFail.ITERATION_LIMIT
            if self._calls_for_other_slacks(stage, stage.iterate, apply=True):
                continue
            is_left = self.broken(self.position.visit).any()
            if stage.has_converged and not (
                is_left and stage.iterate.objective < VANISHED_VIOLATION
            ):
                return None
            if not self.violation(self.position.visit) < STAGE_PROGRESS * self.violation(before):
                is_own = ifail in (IFail.INFEASIBLE, IFail.SUCCESS)  # It would mean something else.
                return IFail.LINE_SEARCH if is_own else ifail

    def _next_stage(self) -> Stage:
        if self._are_weights_stale():
            self._weights = self.scales
        model, visit = self._model, self.position.visit
        elastic = ElasticProblem(model, self._goal.chosen, self._slacks(), self._margins, visit)
        left, multipliers = (
            self._settings.maxiter - self.nit,
            elastic.slacks.multipliers(self._margins.size),
        )
        settings = replace(self._settings, maxiter=left, multipliers0=multipliers)
        self._earlier_nqp = self.nqp
        self.stage = Stage(
            model,
            elastic,
            settings,
            self._needs_proof if self._is_final else None,
        )
        return self.stage

    def _slacks(self) -> Slacks:
        visit, rows = self.position.visit, self._model.rows
        values = visit.constraints[self._goal.chosen] - self._margins
        shares = violations(values, self._n_eq) / self._weights
        is_broken = shares > min(MET_SHARE, 0.5 * largest(shares))
        sides = self._opened | np.array((is_broken & (values < 0), is_broken & (values > 0)))
        most = values.size if rows.is_sparse else most_slacks(values.size, visit.x.size)
        slacks = paid_slacks(values, self._weights, sides, most)
        # The sum starts at 1, or a violation that is small beside the scales would count as 0.
        self._unit = inner(slacks.costs, slacks.start) or 1.0
        slacks = slacks._replace(costs=slacks.costs / self._unit)
        return with_free_slacks(slacks, self._ranges, self._weights)

    def _run_stage(
        self, stage: Stage, report: Callable[[Visit, Record], Record | None]
    ) -> Restoring[IFail | None]:
        """None if it is cut short: at the goal, near the known minimum, or in vain."""
        events, answer = stage.events(), None
        while True:
            try:
                event = events.send(answer)  # type: ignore[arg-type]
            except StopIteration as end:
                self._follow(stage)
                return IFail(end.value)
            if isinstance(event, Request):
                answer = yield from stage.elastic.answer(event)
                if event.points is not None:
                    self.reached = next(filter(self._is_at_goal, stage.elastic.latest), None)
                if self.reached is not None:
                    return None
            elif event.iteration:
                self.nit += 1
                self._follow(stage)
                if (record := report(self.position.visit, event)) is not None:
                    yield record
                if self._is_in_known_basin() or self._is_in_vain():
                    return None

    def _is_in_known_basin(self) -> bool:
        if (known := self.known_minimum) is None:
            return False
        return (
            largest(abs(self.position.visit.x - known) / self._model.scales.at(known)) < SAME_BASIN
        )

    def _is_in_vain(self) -> bool:
        is_due = self._goal.is_optional and self.nit >= PATIENT_ITERATIONS
        return is_due and self.violation(self.position.visit) > self.violation(self._start)

    def _follow(self, stage: Stage) -> None:
        if stage.iterate is not None:
            self.position = Position(stage.visit(), stage.normals())
            self.scales = self._row_scales(self.position)

    def _is_at_goal(self, visit: Visit) -> bool:
        is_reached = self._goal.is_reached
        return not self.broken(visit).any() if is_reached is None else is_reached(visit)

    def _row_scales(self, position: Position) -> Vector:
        """The value counts too, since at a minimum of its violation a row may have no slope."""
        visit = position.visit
        changes = row_scales(position.normals, self._model.scales.at(visit.x))
        values = visit.constraints[self._goal.chosen]
        scales = np.maximum(changes, violations(values, self._n_eq))
        return np.where(scales > TINY, scales, 1.0)

    def _are_weights_stale(self) -> bool:
        is_broken = violations(self.values(self.position.visit), self._n_eq) > 0
        changes = np.log(self.scales[is_broken] / self._weights[is_broken])
        return largest(abs(changes)) > math.log(STALE_WEIGHTS)

    def _needs_proof(self, iterate: Iterate) -> bool:
        assert self.stage is not None
        self._follow(self.stage)
        return not self._calls_for_other_slacks(self.stage, iterate, apply=False)

    def _calls_for_other_slacks(self, stage: Stage, iterate: Iterate, apply: bool) -> bool:
        """Whether the minimum with this stage's slacks is not that of the whole violation."""
        if iterate.step is None or iterate.step.is_relaxed:
            return False
        goal, slacks, multipliers = self._goal, stage.elastic.slacks, iterate.step.multipliers
        is_broken, is_linear = self.broken(self.position.visit), stage.elastic.rows.linear
        # Linear rows often keep a model defined, so one that is met gives way only to its like.
        may_break = ~goal.is_held & (~is_linear | is_linear[is_broken].all())
        wanted = sides_worth_breaking(multipliers, self._unit * self._weights) & may_break
        wanted &= ~slacks.sides(multipliers.size) & ~self._opened
        # Rows that are met need not share a slack any more. A stage that has not moved would only
        # be followed by the same one.
        has_moved = bool(stage.run.history.nit)
        is_unfair = slacks.are_shared and has_moved and not is_broken[slacks.rows].all()
        may_fit = goal.allowed is not None and not self._uses_allowances
        if apply:
            self._opened |= wanted
            if may_fit:
                self._use_allowances()
        return bool(wanted.any() or is_unfair or may_fit or self._are_weights_stale())

    def _use_allowances(self) -> None:
        """Violations that constr_tol allows may be spread over several rows."""
        assert self._goal.allowed is not None
        aimed = AIMED_ALLOWANCE * self._goal.allowed
        self._ranges = aimed * (np.arange(aimed.size) < self._n_eq)
        self._margins = np.where(self._goal.is_held, self._margins, self._ranges - aimed)
        self._uses_allowances = True
