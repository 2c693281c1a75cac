"""Turns a request into tasks for an engine, and their outcomes into an answer."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Matrix
from .._base.requests import NO_ANSWERS, Answer, Request, Rows
from .batches import Batch, among
from .derivatives import Derivatives
from .dispatcher import Dispatcher
from .hessians import Hessians
from .memory import require_memory, require_sparse_memory
from .model.functions import Function
from .model.layout import Layout
from .model.variables import Variables
from .sparse_rule import suits_sparse
from .survey import survey


class Evaluator:
    """``layout`` is known from the first answer on, and so is ``is_sparse`` if it was None."""

    layout: Layout

    def __init__(
        self,
        functions: Sequence[Function],
        variables: Variables,
        dispatcher: Dispatcher,
        hessians: Hessians | None = None,
        is_sparse: bool | None = False,
    ) -> None:
        self._hessians, self.is_sparse = hessians, is_sparse
        self._functions, self._variables, self._dispatcher = functions, variables, dispatcher
        self._readers = dispatcher.readers
        self._called = tuple(i for i, function in enumerate(functions) if function.fun is not None)
        self._linear = [i for i, function in enumerate(functions) if function.fun is None]
        groups = {function.group for function in functions} - {None}
        self._groups = [
            tuple(i for i in self._called if functions[i].group == group)
            for group in range(len(groups))
        ]
        self._derivatives = Derivatives(functions, self._readers, variables)
        self._rows: Rows | None = None

    def answer(self, request: Request) -> Answer:
        expand, derivatives, subset = self._variables.expand, self._derivatives, request.subset
        if self._rows is None:
            self._forget_guessed_sizes()
        batches = [
            Batch(among(self._groups[group], subset), expand(points))
            for group, points in request.probes
        ]
        if request.points is not None:
            # In this process, derivatives cost the same later and may turn out not to be needed.
            ahead = derivatives.given if request.likely and not self._dispatcher.is_local else ()
            called, ahead = among(self._called, subset), among(ahead, subset)
            batches.insert(0, Batch(called, expand(request.points), ahead, keeps_derivatives=True))
        x = None if request.derive_at is None else expand(request.derive_at)
        if x is not None:
            batches += derivatives.missing(x, request.active, subset)
        beside = None if request.jacobians_at is None else expand(request.jacobians_at)
        if beside is not None:
            trials = NO_ANSWERS if request.points is None else batches[0].points
            batches += derivatives.missing_beside(beside, trials, subset)
        hessians = None if request.hessian_of is None else self._hessians
        if hessians is not None and request.hessian_of is not None:
            weights = self.layout.function_weights(request.hessian_of.weights)
            batches.append(hessians.missing(expand(request.hessian_of.x), weights, self.is_sparse))
        self._dispatcher.run(batches, derivatives.keep)
        rows = self._rows
        if rows is None or (not rows.n_obj and self._readers[0].size):
            # Sizes show only in values, which a request for derivatives alone does not bring.
            rows = self._latest_rows if request.points is None else self._describe_rows(batches[0])
        values = outputs = NO_ANSWERS
        if request.points is not None:
            outputs = self._outputs(batches[0])
            values = self.layout.values(outputs)
        probe_values = [
            self._sections[group].values(_side_by_side(batch, self._sections[group]))
            for (group, _), batch in zip(request.probes, batches[request.points is not None :])
        ]
        jacobian, fixed_columns, skipped = (None, None, None) if x is None else derivatives.gather()
        answer = Answer(rows, values, outputs, probe_values, jacobian, fixed_columns, skipped)
        if beside is not None:
            answer.jacobians = derivatives.gather_beside(beside, subset)
        if hessians is not None:
            answer.hessian = hessians.gather(batches[-1], weights, rows.is_sparse)
        return answer

    def _forget_guessed_sizes(self) -> None:
        """A function that was undefined at the start may show its size at another point."""
        for reader in self._readers:
            if reader.size_is_guessed:
                reader.size, reader.size_is_guessed = None, False

    def _outputs(self, batch: Batch) -> Matrix:
        outputs = _side_by_side(batch, self.layout)
        self._add_linear(outputs, batch.points)
        return outputs

    def _add_linear(self, outputs: Matrix, points: Matrix) -> None:
        for index in self._linear:
            # Point by point, or the rounding would depend on the size of the batch.
            matrix = self._functions[index].matrix
            outputs[:, self.layout.spans[index]] = [matrix @ point for point in points]

    def _describe_rows(self, first: Batch) -> Rows:
        functions = self._functions
        layout = self.layout = Layout(functions, [reader.size or 0 for reader in self._readers])
        self._sections = [layout.section(group) for group in self._groups]
        has_patterns, skippable = self._check_patterns(), self._derivatives.attach(layout)
        self._settle_path(first)
        linear = np.array([function.matrix is not None for function in functions])
        precision = np.array([reader.precision for reader in self._readers])
        rows = Rows(
            layout.n_eq,
            linear[layout.owner[layout.n_obj :]],
            skippable,
            [layout.rows_of(group) for group in self._groups],
            precision[layout.owner],
            layout.components() if has_patterns else None,
            layout.n_obj,
            None if self._hessians is None else self._hessians.rows(layout),
            bool(self.is_sparse),
            layout.owner,
        )
        is_guessed = any(reader.size_is_guessed for reader in self._readers)
        self._rows = None if is_guessed else rows
        self._latest_rows: Rows = rows
        return rows

    def _settle_path(self, first: Batch) -> None:
        """Choose between dense and sparse, if that is still open, and refuse what cannot fit."""
        n = self._variables.n_free
        if self.is_sparse is None:
            sources = self._dispatcher, self._derivatives, self._hessians
            self.is_sparse = suits_sparse(survey(first, n, self.layout, *sources))
        readers = [self._readers[i] for group in self._groups for i in group if i]
        if self.is_sparse:
            self._derivatives.keep_sparse()
            full = sum(reader.size or 0 for reader in readers if reader.function.pattern is None)
            require_sparse_memory(n, full)
        else:
            # Differences are dense. Whether the other rows are shows with their first derivatives.
            require_memory(n, sum(reader.size or 0 for reader in readers), has_begun=True)

    def _check_patterns(self) -> bool:
        """Whether any function has a sparsity pattern, which must have a row for each value."""
        readers = [reader for reader in self._readers if reader.function.pattern is not None]
        for reader in readers:
            function, height = reader.function, reader.function.pattern.shape[0]
            if height != reader.size and not reader.size_is_guessed:
                raise ValueError(
                    f"{function.name}.finite_diff_jac_sparsity has {height} rows, "
                    f"but the constraint has {reader.size} values"
                )
        return bool(readers)


def _side_by_side(batch: Batch, layout: Layout) -> Matrix:
    """The batch's values, with zeros for the functions that it left out."""
    if len(batch.blocks) == len(layout.spans) == 1:
        return batch.blocks[0]
    outputs = np.zeros((len(batch.points), layout.outputs), batch.points.dtype)
    for index, block in batch.blocks.items():
        outputs[:, layout.spans[index]] = block
    return outputs
