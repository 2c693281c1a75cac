"""Runs the batches of a request on an engine as one round, and reads what comes back."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.arrays import Matrix, Vector
from .._base.codes import LimitReached
from .batches import Batch, Block, Bundle, Part, bundle_up, point_tasks
from .budget import Budget
from .engines.engine import Engine, Task
from .engines.remote import run_tasks
from .model.functions import Function, Outcome
from .model.reading import Reader

Keep = Callable[[Vector, dict[int, Any]], None]
# What a task counts as if its round was cut off.
UNFINISHED = Outcome(None, {})


class Dispatcher:
    """``capacity`` is how many points may be in one round."""

    def __init__(
        self, functions: Sequence[Function], engine: Engine, budget: Budget, capacity: float
    ) -> None:
        self._engine, self._budget, self._capacity = engine, budget, capacity
        self._vectorized = [i for i, function in enumerate(functions) if function.vectorized]
        self.is_local = engine.is_local
        self.readers = [Reader(f, _known_size(f), budget.complex_sources) for f in functions]

    def run(self, batches: list[Batch], keep: Keep) -> None:
        """Fill in the batches' blocks, and pass the derivatives that come up to ``keep``."""
        if not any(batch.functions or batch.derivatives or batch.hessians for batch in batches):
            return
        budget = self._budget
        if budget.cutoff is not None:
            raise budget.cutoff
        budget.reserve(sum(len(b.points) for b in batches if b.functions[:1] == (0,)))
        budget.check_time()
        count = sum(len(batch.points) for batch in batches if batch.functions or batch.is_extra)
        budget.nrounds += max(math.ceil(count / self._capacity), 1)
        tasks, parts = point_tasks(batches, self._vectorized)
        if self._vectorized:
            outcomes = self._run_with_blocks(batches, tasks, keep)
        else:
            outcomes = self._execute(tasks)
        self._read_parts(parts, outcomes, keep)
        # fsqp asks for the objective in a round of its own, if the constraints are met.
        budget.has_start = budget.nfev > 0 or budget.nrounds > 1

    def _execute(self, tasks: list[Task]) -> list[Outcome]:
        budget = self._budget
        outcomes = [UNFINISHED] * len(tasks)

        def finish(position: int, outcome: Outcome) -> None:
            outcomes[position] = outcome
            job, x = tasks[position]
            if job.values[:1] == (0,):
                budget.nfev += 1 if x.ndim == 1 else x.shape[1]
            if outcome.failure is not None and tasks[position].size == 1:
                budget.failures[x.tobytes()] = outcome.failure.reason

        try:
            if tasks:
                run_tasks(self._engine, tasks, finish, budget)
        except LimitReached as limit:
            budget.cutoff = limit
            # A run needs one answer to have a result. So it gets what there is of its first
            # round, and is ended at its next request.
            if budget.has_start:
                raise
        return outcomes

    def _read_parts(self, parts: list[Part], outcomes: list[Outcome], keep: Keep) -> None:
        gaps = []
        for batch, functions, start in parts:
            own = outcomes[start : start + len(batch.points)]
            batch.hessian_outcomes = own[0].hessians
            is_complex = batch.points.dtype.kind == "c"
            defined = [outcome.values for outcome in own if outcome.values is not None]
            for index, returned in zip(functions, zip(*defined)):
                batch.blocks[index] = self.readers[index].of_points(returned, is_complex)
            if len(defined) < len(own):
                gaps.append((batch, functions, [outcome.values is not None for outcome in own]))
            for point, outcome in zip(batch.points, own) if batch.keeps_derivatives else ():
                if outcome.derivatives:
                    keep(point, outcome.derivatives)
        # Last, since in the first round only the defined points tell how many rows there are.
        for batch, functions, lines in gaps:
            for index in functions:
                block = self._undefined(index, batch.points)
                block[lines] = batch.blocks.get(index, np.nan)
                batch.blocks[index] = block

    def read_point(self, batch: Batch, outcome: Outcome) -> None:
        """Fill in the blocks of a batch of one real point, which the caller has run itself."""
        for place, index in enumerate(batch.functions):
            if outcome.values is None:
                batch.blocks[index] = self._undefined(index, batch.points)
            else:
                batch.blocks[index] = self.readers[index].of_points([outcome.values[place]], False)

    def _undefined(self, index: int, points: Matrix) -> Matrix:
        reader = self.readers[index]
        if reader.size is None:
            # Undefined at the start, so this guess lasts for one answer.
            reader.size = np.broadcast(reader.function.lower, reader.function.upper).size
            reader.size_is_guessed = True
        nan = complex(np.nan, np.nan) if points.dtype.kind == "c" else np.nan
        return np.full((len(points), reader.size), nan)

    def _run_with_blocks(
        self, batches: list[Batch], tasks: list[Task], keep: Keep
    ) -> list[Outcome]:
        """Run and read the vectorized functions. ``tasks`` share their round."""
        bundles = bundle_up(batches, self._vectorized)
        # A map that does not tell its size most likely has a worker for each core.
        workers = self._engine.width or os.cpu_count() or 1
        blocks = [block for bundle in bundles for block in bundle.cut(self._capacity, workers)]
        outcomes = self._execute(tasks + [block.task() for block in blocks])
        defined = self._isolate(blocks, outcomes[len(tasks) :])
        for bundle in bundles:
            self._read_bundle(bundle, [pair for pair in defined if pair[0].bundle is bundle], keep)
        return outcomes

    def _isolate(self, blocks: list[Block], outcomes: list[Outcome]) -> list[tuple[Block, Outcome]]:
        """The defined blocks. An exception names no column, so a failed block is split."""
        pairs = list(zip(blocks, outcomes))
        defined = [pair for pair in pairs if pair[1].values is not None]
        pieces = [piece for block, outcome in pairs for piece in _to_retry(block, outcome)]
        budget = self._budget
        if not pieces or budget.cutoff is not None:
            return defined
        cost = sum(len(piece.points) for piece in pieces if piece.bundle.functions[0] == 0)
        if budget.has_start:
            budget.reserve(cost)
            budget.check_time()
        elif not budget.affords(cost + 1):
            return defined + self._rescue_start(pieces)
        budget.nrounds += 1
        return defined + self._isolate(pieces, self._execute([piece.task() for piece in pieces]))

    def _rescue_start(self, blocks: list[Block]) -> list[tuple[Block, Outcome]]:
        """Spend the last of ``maxfev`` on the start alone. The other points count as undefined."""
        starts = [
            block._replace(end=1)
            for block in blocks
            if block.start == 0 and block.bundle.batches[0].keeps_derivatives
        ]
        self._budget.nrounds += bool(starts)
        return self._isolate(starts, self._execute([block.task() for block in starts]))

    def _read_bundle(
        self, bundle: Bundle, defined: list[tuple[Block, Outcome]], keep: Keep
    ) -> None:
        count, n = bundle.points.shape
        is_complex = bundle.points.dtype.kind == "c"
        for position, index in enumerate(bundle.functions):
            pieces = [
                self.readers[index].of_block(outcome.values[position], n, end - start, is_complex)
                for (_, start, end), outcome in defined
                if outcome.values is not None
            ]
            if len(pieces) == 1 and len(pieces[0]) == count:
                # In one memory order, or later sums would round by how the points were cut.
                values = np.ascontiguousarray(pieces[0])
            else:
                values = self._undefined(index, bundle.points)
                for (block, _), piece in zip(defined, pieces):
                    values[block.start : block.end] = piece
            start = 0
            for batch in bundle.batches:
                batch.blocks[index] = values[start : start + len(batch.points)]
                start += len(batch.points)
        for block, outcome in defined:
            if outcome.derivatives:
                _keep_from_block(block, outcome.derivatives, keep)


def _to_retry(block: Block, outcome: Outcome) -> list[Block]:
    if outcome.values is not None or len(block.points) == 1:
        return []
    # Halving would wait for a point that hangs, and tie up another worker, at every level.
    has_timed_out = outcome.failure is not None and outcome.failure.is_timeout
    return block.singles() if has_timed_out else block.halves()


def _keep_from_block(block: Block, derivatives: dict[int, Any], keep: Keep) -> None:
    """Given derivatives are of the first point; the gradients of ``jac=True`` are of them all."""
    points, first = block.points, block.bundle.batches[0]
    batches = block.bundle.batches
    is_kept = np.repeat([b.keeps_derivatives for b in batches], [len(b.points) for b in batches])
    for index, returned in derivatives.items():
        if index in first.derivatives:
            keep(points[0], {index: returned})
            continue
        if returned.shape[-2:] != points.T.shape:
            raise ValueError(
                "with jac=True and vectorized=True, the gradients from fun must have shape "
                f"(n, S) = {points.T.shape} for each value, not {returned.shape}"
            )
        for line in np.flatnonzero(is_kept[block.start : block.end]):
            keep(points[line], {index: returned[..., line]})


def _known_size(function: Function) -> int | None:
    if function.is_scalar:
        return 1
    return None if function.matrix is None else int(function.matrix.shape[0])
