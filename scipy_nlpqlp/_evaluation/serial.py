"""A short cut for the plainest requests: real points, one after the other, in this process.

With a cheap model, cutting a request into tasks and piecing their outcomes together takes longer
than all the rest of the solver. Here each value goes straight into its place. The answers are those
of the evaluator that this one derives from, which serves all unusual requests.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from .._base.arrays import Matrix
from .._base.codes import EvaluationError
from .._base.requests import ALL_FUNCTIONS, NO_ANSWERS, Answer, Request, Rows
from .batches import Batch
from .budget import Budget
from .dispatcher import Dispatcher
from .evaluator import Evaluator
from .hessians import Hessians
from .model.functions import Function, Job, Model, snapshot
from .model.layout import Layout
from .model.reading import FLOAT, Reader
from .model.variables import Variables

# A function, its arguments, the columns and the shape of its values, and their reader. A plain
# tuple is unpacked sooner than a named one.
_Call = tuple[Callable[..., Any], tuple[Any, ...], slice, tuple[int | None], Reader]


class SerialEvaluator(Evaluator):
    """For functions that are neither vectorized nor paired with their gradient."""

    def __init__(
        self,
        functions: Sequence[Function],
        variables: Variables,
        dispatcher: Dispatcher,
        budget: Budget,
        hessians: Hessians | None = None,
        is_sparse: bool | None = False,
    ) -> None:
        super().__init__(functions, variables, dispatcher, hessians, is_sparse)
        self._budget, self._model = budget, Model(functions)
        self._plans: dict[Layout, list[_Call]] = {}

    def answer(self, request: Request) -> Answer:
        rows, points = self._rows, request.points
        if (
            request.subset is not ALL_FUNCTIONS
            or request.hessian_of is not None
            or request.jacobians_at is not None
            or (points is not None and (request.probes or request.derive_at is not None))
            or self._budget.is_timed
        ):
            return super().answer(request)
        if rows is None and points is not None and len(points) == 1:
            return self._begin(self._variables.expand(points))
        if rows is None or not rows.n_obj:
            return super().answer(request)
        if points is None:
            return self._differentiate(request, rows)
        points = self._variables.expand(points)
        outputs = self._call(self._called, self.layout, points)
        if self._linear:
            self._add_linear(outputs, points)
        return Answer(rows, self.layout.values(outputs), outputs, (), None, None, None)

    def _begin(self, points: Matrix) -> Answer:
        """The first point, whose values reveal the rows."""
        self._forget_guessed_sizes()
        budget, batch = self._budget, Batch(self._called, points)
        budget.reserve(1)
        budget.nrounds += 1
        outcome = self._model.run(Job(self._called), points[0])
        budget.nfev, budget.has_start = budget.nfev + 1, True
        self._dispatcher.read_point(batch, outcome)
        rows = self._describe_rows(batch)
        outputs = self._outputs(batch)
        return Answer(rows, self.layout.values(outputs), outputs, (), None, None, None)

    def _differentiate(self, request: Request, rows: Rows) -> Answer:
        expand, derivatives = self._variables.expand, self._derivatives
        jacobian = fixed_columns = skipped = None
        if request.derive_at is not None:
            x = expand(request.derive_at)
            if wanted := derivatives.unknown(x, request.active, ALL_FUNCTIONS):
                self._budget.nrounds += not request.probes
            for index in wanted:
                derivatives.known[index] = self._model.derivative(index, x)
            jacobian, fixed_columns, skipped = derivatives.gather()
        values = []
        for group, points in request.probes:
            section = self._sections[group]
            values.append(section.values(self._call(self._groups[group], section, expand(points))))
        return Answer(rows, NO_ANSWERS, NO_ANSWERS, values, jacobian, fixed_columns, skipped)

    def _call(self, indices: tuple[int, ...], layout: Layout, points: Matrix) -> Matrix:
        count, budget = len(points), self._budget
        if indices[0] == 0:
            budget.reserve(count)
            budget.nfev += count
        budget.nrounds += count
        plan = self._plans.get(layout) or self._plan(indices, layout)
        outputs = np.zeros((count, layout.outputs))
        for line in range(count):
            x, row = points[line], outputs[line]
            try:
                for fun, args, place, shape, reader in plan:
                    # Python is much quicker to call a function without unpacking arguments.
                    value = fun(x.copy(), *args) if args else fun(x.copy())
                    if type(value) is ndarray and value.shape == shape and value.dtype is FLOAT:
                        row[place] = value
                    elif isinstance(value, float) and shape == (1,):
                        row[place.start] = value
                    else:
                        copied = snapshot(value, reader.function.name)
                        outputs[line, place] = reader.of_points([copied], False)
            except EvaluationError:
                outputs[line] = np.nan
            except BaseException:
                # The result so far counts only the points that have finished.
                budget.nfev -= (count - line) * (indices[0] == 0)
                budget.nrounds -= count - line
                raise
        return outputs

    def _plan(self, indices: tuple[int, ...], layout: Layout) -> list[_Call]:
        plan = self._plans[layout] = []
        for index in indices:
            function, reader = self._functions[index], self._readers[index]
            assert function.fun is not None
            place = layout.spans[index]
            plan.append((function.fun, function.args, place, (reader.size,), reader))
        return plan
