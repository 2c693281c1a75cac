"""Connects a run to its checkpoint: records its iterations, and lets it go on from earlier ones."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from .._base.arrays import Matrix, Vector
from .._base.codes import IFail, LimitReached
from .._base.requests import Problem
from .._base.settings import Settings
from .._derivatives.points import Point
from .._evaluation.budget import Budget
from .._evaluation.checkpoint.description import describe
from .._evaluation.checkpoint.journal import Journal
from .._evaluation.checkpoint.model_check import ModelCheck
from .._evaluation.checkpoint.path import Iteration, furthest
from .._evaluation.checkpoint.records import SPARSE
from .._evaluation.checkpoint.records import Record as FileRecord
from .._evaluation.checkpoint.replay import ReplayEngine
from .._evaluation.engines.engine import Engine
from .._evaluation.model.functions import Function
from .._evaluation.model.layout import Layout
from .._evaluation.model.variables import Variables
from .._methods.continuation import rebuild_hessian
from .._sqp.history import Record
from .inputs import checks
from .inputs.options import read_noise

# B is rebuilt from this many iterates at most, whose Jacobians must fit into so many entries.
MOST_ITERATES = 200
MOST_RESUMED_ENTRIES = 50_000_000


class Continuation(NamedTuple):
    """A run that starts where the ``earlier`` records end."""

    problem: Problem
    settings: Settings
    earlier: list[Record]


class Checkpoint:
    """With ``hold``, the file stays locked until the ``journal`` is closed.

    ``continued_from`` is the iteration from which the run went on after it had left the recorded
    path, if it did.
    """

    def __init__(
        self,
        caller: str,
        given: Mapping[str, Any],
        variables: Variables,
        functions: list[Function],
        budget: Budget,
        hold: bool = True,
    ) -> None:
        self._variables, self._functions, self._budget = variables, functions, budget
        noise, warn = read_noise(given), partial(checks.warn, category=OptimizeWarning)
        description = describe(caller, variables, functions)
        self.journal = Journal(given["checkpoint"], description, hold, warn)
        self._earlier = self.journal.earlier
        self.model_check = ModelCheck(self.journal, variables.start, noise, functions)
        self.continued_from: int | None = None
        self.was_sparse = any(record.kind == SPARSE for record in self.journal.records)
        self._noted = 0
        self._replay: ReplayEngine | None = None

    @property
    def reused(self) -> int:
        return min(self._earlier.reused, self._budget.nfev)

    def in_front_of(self, engine: Engine) -> ReplayEngine:
        """The engine with the file before it, once the model has proved to be that of the file."""
        replay = self._replay = ReplayEngine(engine, self.journal, self._functions)
        replay.verify(self.model_check.before_run(), self._budget)
        self.journal.accept()
        return replay

    def confirm(self, answer: Vector, ifail: IFail) -> IFail:
        """Check the model at the answer. Returns the run's code, or that of a limit to the wait."""
        assert self._replay is not None
        try:
            self._replay.verify(self.model_check.at(answer), self._budget)
        except LimitReached as limit:
            self._budget.cutoff = limit
            return limit.ifail
        return ifail

    def note_iterations(self, records: Sequence[Record]) -> None:
        """Write those that are new. While the file is ahead, its own path counts."""
        if self._earlier.are_ahead:
            return
        new = [r for r in records[self._noted :] if r.iteration not in self._earlier.numbers]
        self._noted = len(records)
        self.journal.append([self._as_iteration(record).as_record() for record in new])

    def note_sparse(self) -> None:
        """A later run may leave the recorded path before it has seen enough to choose."""
        if not self.was_sparse:
            self.journal.append([FileRecord(SPARSE, (), self._variables.start)])

    def continuation(self, problem: Problem, settings: Settings, is_sparse: bool) -> Continuation:
        """The run that goes on from the recorded progress. The budget is charged for that."""
        path, start = list(self._earlier.path), furthest(self._earlier.path)
        self.continued_from = int(start.number)
        # B is dense. The sparse path has the Hessians, or a matrix that only a few steps make.
        iterates = [iteration.x for iteration in path[: self.continued_from + 1]]
        hessian = None if is_sparse else self._hessian(problem, iterates)
        if start.number < len(path) - 1:  # Going back to it counts as an iteration.
            path.append(Iteration(start.x, len(path), start.fun, start.scv))
        self._budget.carry_over(self._earlier.skip_to(start.x), settings.batch_size)
        settings = replace(
            settings,
            maxiter=max(settings.maxiter - len(path) + 1, 0),
            hess0=settings.hess0 if hessian is None else hessian,
        )
        problem = replace(problem, start=start.x[self._variables.free])
        return Continuation(problem, settings, list(map(self._as_record, path)))

    def _hessian(self, problem: Problem, iterates: list[Vector]) -> Matrix | None:
        table, functions = self._earlier.table, self._functions
        values = table.values(iterates[-1])
        if len(values) < len(functions) or functions[0].norm is not None:
            return None
        layout = Layout(functions, [values[index].size for index in range(len(functions))])
        if layout.n_obj > 1:
            return None
        count = min(MOST_ITERATES, MOST_RESUMED_ENTRIES // (layout.outputs * self._variables.n) + 1)
        points = [point for x in iterates[-count:] if (point := self._point(x, layout))]
        return rebuild_hessian(points, problem, layout.n_eq)

    def _point(self, x: Vector, layout: Layout) -> Point | None:
        """In the rows and the free variables. None if damage has taken its values."""
        table, free = self._earlier.table, self._variables.free
        values = table.values(x)
        if len(values) < len(self._functions):
            return None
        outputs = np.concatenate([values[index] for index in range(len(values))])
        jacobian = layout.jacobian(table.jacobian(x, layout.spans))[:, free]
        return Point(x[free], layout.values(outputs[None])[0], outputs, jacobian)

    def _as_iteration(self, r: Record) -> Iteration:
        x = self._variables.expand(r.x)
        return Iteration(x, r.iteration, r.fun, r.scv, r.trials, r.alpha, r.delta, r.active, r.kkt)

    def _as_record(self, i: Iteration) -> Record:
        x, trials, active = i.x[self._variables.free], int(i.trials), int(i.active)
        return Record(int(i.number), x, i.fun, i.scv, trials, i.alpha, i.delta, active, i.kkt)
