"""Runs batches of points on an engine: point by point, or in blocks for vectorized functions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Matrix, Vector
from .budget import Budget
from .engines import Engine, Task
from .model import Function, Job, Outcome
from .reading import Reader

Keep = Callable[[Vector, dict[int, Any]], None]


@dataclass(slots=True)
class Batch:
    """Points at which the same functions are wanted. ``blocks`` receives their values."""

    functions: tuple[int, ...]
    points: Matrix
    derivatives: tuple[int, ...] = ()  # wanted at the first point
    keeps_derivatives: bool = False
    blocks: dict[int, Matrix] = field(default_factory=dict)


class Dispatcher:
    """``capacity`` is how many points may be in one round."""

    def __init__(
        self, functions: Sequence[Function], engine: Engine, budget: Budget, capacity: float
    ) -> None:
        self._engine, self._budget, self._capacity = engine, budget, capacity
        self._vectorized = {i for i, function in enumerate(functions) if function.vectorized}
        self.readers = [
            Reader(function, 1 if index == 0 else _known_size(function))
            for index, function in enumerate(functions)
        ]

    def run(self, batches: list[Batch], keep: Keep) -> None:
        """Fill in the batches' blocks, and pass the derivatives that come up to ``keep``."""
        if not batches:
            return
        self._budget.reserve(sum(len(b.points) for b in batches if b.functions[:1] == (0,)))
        count = sum(len(batch.points) for batch in batches)
        self._budget.nrounds += max(math.ceil(count / self._capacity), 1)
        if not self._vectorized:
            self._run_points(batches, keep)
        elif 0 in self._vectorized:
            self._run_blocks(batches, keep)
            self._run_points(batches, keep)
        else:
            self._run_points(batches, keep)
            self._run_blocks(batches, keep)

    def _execute(self, tasks: list[Task]) -> list[Outcome]:
        budget = self._budget
        outcomes: list[Any] = [None] * len(tasks)

        def finish(position: int, outcome: Outcome) -> None:
            outcomes[position] = outcome
            job, x = tasks[position]
            if job.values[:1] == (0,):
                budget.nfev += 1 if x.ndim == 1 else x.shape[1]
            if position + 1 < len(tasks):
                budget.check_time()

        budget.check_time()
        self._engine.run(tasks, finish)
        return outcomes

    def _run_points(self, batches: list[Batch], keep: Keep) -> None:
        tasks: list[Task] = []
        parts = []
        # Derivatives go first, while a cached simulation still holds the point that they are for.
        for batch in sorted(batches, key=lambda batch: bool(batch.functions)):
            functions = batch.functions
            if self._vectorized:
                functions = tuple(i for i in functions if i not in self._vectorized)
            if functions or batch.derivatives:
                parts.append((batch, functions, len(tasks)))
                tasks.append(Task(Job(functions, batch.derivatives), batch.points[0]))
                job = Job(functions)
                tasks += [Task(job, point) for point in batch.points[1:]]
        outcomes = self._execute(tasks) if tasks else []
        for batch, functions, start in parts:
            own = outcomes[start : start + len(batch.points)]
            self._read_points(batch, functions, own)
            for point, outcome in zip(batch.points, own) if batch.keeps_derivatives else ():
                if outcome.derivatives:
                    keep(point, outcome.derivatives)

    def _read_points(self, batch: Batch, functions: tuple[int, ...], own: list[Outcome]) -> None:
        is_complex = batch.points.dtype.kind == "c"
        defined = [outcome.values for outcome in own if outcome.values is not None]
        for index, returned in zip(functions, zip(*defined)):
            batch.blocks[index] = self.readers[index].of_points(returned, is_complex)
        if len(defined) < len(own):
            lines = [outcome.values is not None for outcome in own]
            for index in functions:
                block = self._undefined(index, batch.points)
                block[lines] = batch.blocks.get(index, np.nan)
                batch.blocks[index] = block

    def _undefined(self, index: int, points: Matrix) -> Matrix:
        reader = self.readers[index]
        if reader.size is None:
            # Undefined at the start, so the run ends before it could matter.
            reader.size = np.broadcast(reader.function.lower, reader.function.upper).size
        nan = complex(np.nan, np.nan) if points.dtype.kind == "c" else np.nan
        return np.full((len(points), reader.size), nan)

    def _run_blocks(self, batches: list[Batch], keep: Keep) -> None:
        """One call of each function for all batches that want the same functions."""
        alike: dict[tuple[tuple[int, ...], str], list[Batch]] = {}
        for batch in batches:
            functions = tuple(i for i in batch.functions if i in self._vectorized)
            if functions:
                alike.setdefault((functions, batch.points.dtype.kind), []).append(batch)
        for (functions, _), group in alike.items():
            points = np.concatenate([batch.points for batch in group])
            kept = len(group[0].points) if group[0].keeps_derivatives else 0
            blocks = self._blocks(Job(functions), points, self._cuts(len(points)), kept, keep)
            start = 0
            for batch in group:
                end = start + len(batch.points)
                batch.blocks.update((i, block[start:end]) for i, block in zip(functions, blocks))
                start = end

    def _cuts(self, count: int) -> list[int]:
        """Where blocks end: each round is shared out among the workers."""
        per_round = int(min(self._capacity, count))
        length = math.ceil(per_round / (self._engine.width or 1))
        return [*range(length, count, length), count]

    def _blocks(
        self, job: Job, points: Matrix, cuts: list[int], kept: int, keep: Keep
    ) -> list[Matrix]:
        """Each function's values at the points. Gradients are kept for the first ``kept``."""
        starts = [0, *cuts[:-1]]
        outcomes = self._execute([Task(job, points[a:b].T) for a, b in zip(starts, cuts)])
        pieces = [
            self._read_block(job, points[a:b], outcome, kept - a, keep)
            for a, b, outcome in zip(starts, cuts, outcomes)
        ]
        return pieces[0] if len(pieces) == 1 else [np.vstack(piece) for piece in zip(*pieces)]

    def _read_block(
        self, job: Job, points: Matrix, outcome: Outcome, kept: int, keep: Keep
    ) -> list[Matrix]:
        count, n = points.shape
        if outcome.values is None:
            if count == 1:
                return [self._undefined(index, points) for index in job.values]
            # An exception does not say which column is at fault, so the block is halved.
            self._budget.reserve(count * (job.values[0] == 0))
            self._budget.nrounds += 1
            return self._blocks(job, points, [count // 2, count], kept, keep)
        for index, gradients in outcome.derivatives.items():
            if gradients.shape != (n, count):
                raise ValueError(
                    "with jac=True and vectorized=True, the gradients from fun must have shape "
                    f"(n, S) = ({n}, {count}), not {gradients.shape}"
                )
            for point, gradient in zip(points[: max(kept, 0)], gradients.T):
                keep(point, {index: gradient})
        is_complex = points.dtype.kind == "c"
        return [
            self.readers[index].of_block(returned, n, count, is_complex)
            for index, returned in zip(job.values, outcome.values)
        ]


def _known_size(function: Function) -> int | None:
    return None if function.matrix is None else int(function.matrix.shape[0])
