"""An engine that answers from a checkpoint where it can, and records what another one computes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from ..._base.arrays import Matrix, Vector
from ..budget import Budget
from ..engines.engine import Engine, Finish, Task
from ..engines.remote import run_tasks
from ..model.functions import Function, Job, Outcome
from .earlier_runs import EarlierRuns
from .hessian_records import hessian_records, replayed_hessians
from .journal import Journal
from .model_check import Comparison
from .records import DERIVATIVE, VALUES, Arrays, Record, as_dense, as_numbers, as_real


class Lookup:
    """What earlier runs know of the values at some points, one to a line. The rest is ``missing``.

    Records are of single points, so it does not matter how earlier runs cut their blocks.
    """

    def __init__(self, earlier: EarlierRuns, functions: tuple[int, ...], points: Matrix) -> None:
        self._earlier, self._functions, self._points = earlier, functions, points
        self.found = [earlier.take(Record(VALUES, functions, point)) for point in points]
        self.missing = [line for line, record in enumerate(self.found) if record is None]

    def has_undefined(self) -> bool:
        return any(record is not None and record.arrays is None for record in self.found)

    def release(self) -> None:
        """Leave the records to a later request."""
        for record in filter(None, reversed(self.found)):
            self._earlier.put_back(record)

    def complete(self, blocks: Sequence[Matrix]) -> list[Record]:
        """The new records, from arrays with a last axis over the missing points."""
        records = [
            Record(VALUES, self._functions, self._points[line], [b[..., j] for b in blocks])
            for j, line in enumerate(self.missing)
        ]
        for line, record in zip(self.missing, records):
            self.found[line] = record
        return records

    def blocks(self) -> list[Matrix]:
        """Each array for all the points, with shape (rows, points).

        The Jacobians that jac=True gives for several values have shape (values, n, points).
        """
        by_point = [record.arrays or () for record in self.found if record is not None]
        blocks = [np.stack([as_dense(a).ravel() for a in own], axis=1) for own in zip(*by_point)]
        count, n = self._points.shape
        if len(blocks) > len(self._functions) and len(blocks[-1]) > n:
            blocks[-1] = blocks[-1].reshape(-1, n, count)
        return blocks


class ReplayEngine(Engine):
    def __init__(self, engine: Engine, journal: Journal, functions: Sequence[Function]) -> None:
        self._engine, self._journal, self._functions = engine, journal, functions
        self._earlier = journal.earlier
        self.width, self.is_local = engine.width, engine.is_local

    def run(self, tasks: Sequence[Task], finish: Finish, budget: Budget) -> None:
        fresh: list[Task] = []
        origins: list[tuple[int, Lookup | None]] = []
        for position, task in enumerate(tasks):
            rest, lookup = self._replay_block(task) if task.x.ndim > 1 else self._replay(task)
            if isinstance(rest, Outcome):
                finish(position, rest)
            else:
                fresh.append(rest)
                origins.append((position, lookup))

        def record(index: int, outcome: Outcome) -> None:
            position, lookup = origins[index]
            if lookup is None:
                outcome = _as_recorded(outcome)
                self._record(fresh[index], outcome)
            else:
                outcome = self._record_block(fresh[index], outcome, lookup)
            finish(position, outcome)

        if fresh:
            # A Hessian that is not on file may be a faulty one. The next point shows the path.
            if paid := [task.x for task in fresh if not task.job.hessians]:
                self._earlier.before_paying(x for block in paid for x in np.atleast_2d(block.T))
            self._engine.run(fresh, record, budget)

    def _replay(self, task: Task) -> tuple[Outcome | Task, None]:
        """The task's outcome, or else the task."""
        job, x = task
        if job.hessians:
            hessians = replayed_hessians(self._earlier, job.hessians, x)
            return task if hessians is None else Outcome([], {}, hessians=hessians), None
        if job.values:
            record = self._earlier.take(Record(VALUES, job.values, x))
            return task if record is None else self._outcome(job, x, record.arrays), None
        found = [self._earlier.take(Record(DERIVATIVE, (i,), x)) for i in job.derivatives]
        if all(found):
            return Outcome([], dict(map(_derivative, filter(None, found)))), None
        for record in filter(None, found):
            self._earlier.put_back(record)
        return task, None

    def _replay_block(self, task: Task) -> tuple[Outcome | Task, Lookup]:
        """The task's outcome, or else the task for the columns that are missing."""
        job, x = task
        lookup = Lookup(self._earlier, job.values, x.T)
        if lookup.has_undefined():
            if x.shape[1] > 1:
                lookup.release()  # The block is halved now, as it was when it failed.
            return Outcome(None, {}), lookup
        if not lookup.missing:
            return self._outcome(job, x[:, 0], lookup.blocks()), lookup
        return Task(Job(job.values) if lookup.missing[0] else job, x[:, lookup.missing]), lookup

    def _outcome(self, job: Job, x: Vector, arrays: Arrays) -> Outcome:
        """The recorded values, and those of the derivatives at x that are recorded too."""
        if arrays is None:
            return Outcome(None, {})
        found = [self._earlier.take(Record(DERIVATIVE, (i,), x)) for i in job.derivatives]
        derivatives = dict(map(_derivative, filter(None, found)))
        return _unpack(job, arrays, derivatives)

    def _record(self, task: Task, outcome: Outcome) -> None:
        job, x = task
        if _is_mistake(x, outcome):
            return
        values = [Record(VALUES, job.values, x, _pack(job, outcome))] if job.values else []
        hessians = hessian_records(job.hessians, x, outcome.hessians)
        self._journal.append(values + _derivative_records(job, x, outcome) + hessians)

    def _record_block(self, task: Task, outcome: Outcome, lookup: Lookup) -> Outcome:
        """Record the missing columns, and return the outcome for all columns."""
        job, x = task
        arrays = _pack(job, outcome)
        if arrays is None:
            lookup.release()
            if len(lookup.found) == 1:
                self._journal.append([Record(VALUES, job.values, x[:, 0])])
            return outcome
        if _is_mistake(x, outcome) or not _has_columns(arrays, len(job.values), x):
            return outcome  # Whoever reads it will say what is wrong with it.
        self._journal.append(lookup.complete(arrays) + _derivative_records(job, x[:, 0], outcome))
        if len(lookup.missing) == len(lookup.found):
            return outcome
        return _unpack(job, lookup.blocks(), outcome.derivatives)

    def verify(self, comparison: Comparison, budget: Budget) -> None:
        """Raises ValueError if the model has changed, and `LimitReached` if it does not answer.

        The run is not charged for the check.
        """
        uncharged = budget.for_check()
        while not comparison.passed:
            comparison.submit(self._evaluate_again(comparison.records, uncharged))

    def _evaluate_again(self, records: list[Record], budget: Budget) -> list[Arrays]:
        """What can no longer be asked for in the same form, and so is never replayed, stands."""
        results = [record.arrays for record in records]
        tasks = [(i, task) for i, task in enumerate(map(self._task_of, records)) if task]

        def note(index: int, outcome: Outcome) -> None:
            position, (job, _) = tasks[index]
            outcome = _as_recorded(outcome)
            if job.values:
                results[position] = _pack(job, outcome)
            else:
                found = outcome.derivatives.get(job.derivatives[0])
                results[position] = None if found is None else [found]

        if tasks:
            run_tasks(self._engine, [task for _, task in tasks], note, budget)
        return results

    def _task_of(self, record: Record) -> Task | None:
        functions = [self._functions[index] for index in record.functions]
        if record.kind == DERIVATIVE:
            return Task(Job((), record.functions), record.point) if functions[0].jac else None
        forms = {function.vectorized for function in functions}
        x = record.point[:, None] if True in forms else record.point
        return Task(Job(record.functions), x) if len(forms) == 1 else None


def _pack(job: Job, outcome: Outcome) -> Arrays:
    """The arrays of a record of values. A derivative that nobody asked for is from jac=True."""
    if outcome.values is None:
        return None
    is_paired = 0 in outcome.derivatives and 0 not in job.derivatives
    return [*outcome.values, outcome.derivatives[0]] if is_paired else outcome.values


def _unpack(job: Job, arrays: Sequence[Matrix], derivatives: dict[int, Any]) -> Outcome:
    paired = {0: arrays[-1]} if len(arrays) > len(job.values) else {}
    return Outcome(list(arrays[: len(job.values)]), derivatives | paired)


def _as_recorded(outcome: Outcome) -> Outcome:
    """The gradient of jac=True in a form that can be stored, so that a replay gives the same."""
    gradient = outcome.derivatives.get(0)
    if not (outcome.values and isinstance(gradient, np.ndarray) and gradient.dtype.kind == "O"):
        return outcome
    # NumPy wraps a sparse matrix, like any object that it does not know, in an array without axes.
    if not gradient.ndim and issparse(rows := gradient.item()):
        is_plain = rows.ndim == 2 and rows.dtype.kind in "fiub"
        gradient = csr_array(rows, dtype=float, copy=True) if is_plain else rows.toarray()
    elif not np.isfinite(as_real(outcome.values[0])).all():
        gradient = np.array(np.nan)  # As in ``return np.nan, None``. Nothing will read it.
    return outcome._replace(derivatives=outcome.derivatives | {0: gradient})


def _is_mistake(x: Matrix, outcome: Outcome) -> bool:
    """Whether a value is no number. The run then ends with an error, so no warning is needed."""
    return x.dtype.kind == "f" and any(as_numbers(value) is None for value in outcome.values or ())


def _has_columns(arrays: Sequence[Matrix], values: int, x: Matrix) -> bool:
    """Whether the values, and the gradients that follow them, have a column for each point."""
    fitting = all(a.ndim in (1, 2) and a.shape[-1] == x.shape[1] for a in arrays[:values])
    return fitting and all(a.shape[-2:] == x.shape for a in arrays[values:])


def _derivative(record: Record) -> tuple[int, Any]:
    return record.functions[0], record.arrays[0] if record.arrays else None


def _derivative_records(job: Job, x: Vector, outcome: Outcome) -> list[Record]:
    """Derivatives that went with values may have been left out. Others are then undefined."""
    found = outcome.derivatives
    return [
        Record(DERIVATIVE, (index,), x, None if found.get(index) is None else [found[index]])
        for index in job.derivatives
        if index in found or not job.values
    ]
