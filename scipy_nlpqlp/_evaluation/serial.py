"""A short cut for the plainest run: real points, one after the other, in this process.

With a cheap model, cutting a request into tasks and piecing their outcomes together costs more
than the model does. Here each value goes straight into its place. The answers are those of the
evaluator that this one derives from, which still serves the first request.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Matrix
from .._codes import EvaluationError
from .._sqp.requests import Answer, Request, Subset
from .budget import Budget
from .dispatcher import Dispatcher
from .evaluator import NOTHING, Evaluator
from .model import Function, Model, snapshot
from .variables import Variables

_FLOAT = np.dtype(float)


class SerialEvaluator(Evaluator):
    """For functions that are neither vectorized nor paired with their gradient."""

    def __init__(
        self,
        functions: Sequence[Function],
        variables: Variables,
        dispatcher: Dispatcher,
        budget: Budget,
    ) -> None:
        super().__init__(functions, variables, dispatcher)
        self._budget, self._model = budget, Model(functions)
        self._plans: dict[tuple[int, ...], list[tuple[Any, ...]]] = {}

    def answer(self, request: Request) -> Answer:
        rows, expand = self._rows, self._variables.expand
        is_mixed = request.probes and request.points is not None
        if rows is None or is_mixed or request.subset is not Subset.ALL or not rows.n_obj:
            return super().answer(request)
        values = outputs = NOTHING
        jacobian = held = skipped = None
        if request.points is not None:
            points = expand(request.points)
            outputs = self._call(self._called, points)
            self._add_linear(outputs, points)
            values = self.layout.values(outputs)
        if request.derive_at is not None:
            x = expand(request.derive_at)
            if wanted := self._derivatives.unknown(x, request.active, Subset.ALL):
                self._budget.check_time()
                self._budget.nrounds += not request.probes
                self._derivatives.keep(x, {i: self._model.derivative(i, x) for i in wanted})
            jacobian, held, skipped = self._derivatives.gather(x)
        probe_values = [
            self.layout.values(self._call(self._groups[group], expand(points)), rows.groups[group])
            for group, points in request.probes
        ]
        return Answer(rows, values, outputs, probe_values, jacobian, held, skipped)

    def _call(self, indices: tuple[int, ...], points: Matrix) -> Matrix:
        budget, counts = self._budget, indices[0] == 0
        plan = self._plans.get(indices) or self._plan(indices)
        budget.reserve(counts * len(points))
        outputs = np.zeros((len(points), self.layout.outputs))
        for line in range(len(points)):
            budget.check_time()
            budget.nfev += counts
            budget.nrounds += 1
            x = points[line]
            try:
                for fun, args, place, shape, reader in plan:
                    value = fun(x.copy(), *args)
                    if type(value) is np.ndarray:
                        is_ready = value.shape == shape and value.dtype is _FLOAT
                    else:
                        is_ready = isinstance(value, float) and shape == (1,)
                    if not is_ready:
                        value = reader.of_points([snapshot(value, reader.function.name)], False)
                    outputs[line, place] = value
            except EvaluationError:
                outputs[line] = np.nan
        return outputs

    def _plan(self, indices: tuple[int, ...]) -> list[tuple[Any, ...]]:
        readers = [self._readers[index] for index in indices]
        plan = self._plans[indices] = [
            (
                reader.function.fun,
                reader.function.args,
                self.layout.spans[i],
                (reader.size,),
                reader,
            )
            for i, reader in zip(indices, readers)
        ]
        return plan
