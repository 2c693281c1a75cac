"""Answers a run's requests by passing them on to the user of a `Solver`."""

from collections.abc import Generator
from itertools import accumulate, pairwise
from typing import TypeAlias, TypeVar

import numpy as np

from ..._base.arrays import Mask, Matrix, Vector
from ..._base.codes import PathLeft
from ..._base.requests import Answer, Request, Rows
from ..._evaluation.budget import Budget
from ..._evaluation.checkpoint.journal import Journal
from ..._evaluation.checkpoint.model_check import Comparison
from ..._evaluation.checkpoint.records import ROWS, VALUES, Arrays, Record
from ..._evaluation.checkpoint.replay import Lookup
from ..._evaluation.derivatives import split_columns
from ..._evaluation.model.functions import Function
from ..._evaluation.model.layout import Layout
from ..._evaluation.model.reading import Reader
from ..._evaluation.model.variables import Variables
from .requests import WANTS_GRADIENTS, WANTS_VALUES, UserRequest

_Result = TypeVar("_Result")
AskTell: TypeAlias = Generator[UserRequest, list[Matrix], _Result]


def told_functions(n_eq: int, n_ineq: int) -> list[Function]:
    """f, and g as one constraint, so that results and messages number its rows as the user does."""
    upper = np.repeat([0.0, np.inf], [n_eq, n_ineq])
    constraint = Function("g", None, lower=np.zeros(upper.size), upper=upper)
    return [Function("f", None), constraint] if upper.size else [Function("f", None)]


class AskTellEvaluator:
    def __init__(
        self,
        functions: list[Function],
        variables: Variables,
        gradients: bool,
        batch_size: int,
        budget: Budget,
        journal: Journal | None,
    ) -> None:
        self._variables, self._gradients, self._batch_size = variables, gradients, batch_size
        self._budget, self._journal = budget, journal
        sizes = [np.size(function.lower) for function in functions]
        self._readers = [Reader(*own, budget.complex_sources) for own in zip(functions, sizes)]
        self.layout = Layout(functions, sizes)
        self._m = self.layout.outputs - 1
        self._jacobian_reader = Reader(Function("df and dg", None), 1 + self._m)
        self._rows: Rows | None = None

    def verify(self, comparison: Comparison) -> AskTell[None]:
        """Ask for points of the checkpoint again. Raises ValueError if the model has changed."""
        while not comparison.passed:
            fresh: list[Arrays] = []
            for record in comparison.records:
                is_usable = record.kind == VALUES or self._gradients
                fresh.append((yield self._request_for(record)) if is_usable else record.arrays)
            comparison.submit(fresh)

    def answer(self, request: Request) -> AskTell[Answer]:
        trials = np.empty((0, self._variables.n))
        if request.points is not None:
            trials = self._variables.expand(request.points)
        probes = [self._variables.expand(points) for _, points in request.probes]
        self._budget.reserve(len(trials) + sum(map(len, probes)))
        values, *probe_values = yield from self._values([trials, *probes])
        self._budget.has_start = True
        rows = self._rows = self._rows or self._describe_rows()
        answer = Answer(rows, values, values, probe_values, None, None, None)
        if request.derive_at is not None:
            active = np.ones(self._m, bool) if request.active is None else request.active.copy()
            active[: rows.n_eq] = True
            whole = yield from self._jacobian(self._variables.expand(request.derive_at), active)
            answer.jacobian, answer.fixed_columns = split_columns(whole, self._variables)
            answer.skipped = None if active.all() else ~active
        if request.jacobians_at is not None:
            answer.jacobians = yield from self._jacobians(request.jacobians_at)
        return answer

    def _jacobians(self, points: Matrix) -> AskTell[list[Matrix]]:
        """One request for each point, since the user expects a single one for gradients."""
        jacobians = []
        for x in self._variables.expand(points):
            whole = yield from self._jacobian(x, np.ones(self._m, bool))
            jacobians.append(split_columns(whole, self._variables)[0])
        return jacobians

    def _describe_rows(self) -> Rows:
        layout = self.layout
        return Rows(
            layout.n_eq,
            np.zeros(self._m, bool),
            self._gradients and self._m > layout.n_eq,
            [] if self._gradients else [slice(None)],
            np.array([reader.precision for reader in self._readers])[layout.owner],
            owners=np.arange(1 + self._m),  # Each row of g has its own entry in constr_tol.
        )

    def _values(self, batches: list[Matrix]) -> AskTell[list[Matrix]]:
        """The values for each batch. Real points share their requests, and complex ones theirs."""
        values = [np.empty((0, 1 + self._m))] * len(batches)
        for kind in "fc":
            alike = [
                i for i, batch in enumerate(batches) if batch.dtype.kind == kind and len(batch)
            ]
            if not alike:
                continue
            points, pieces = np.concatenate([batches[i] for i in alike]), []
            for start in range(0, len(points), self._batch_size):
                pieces.append((yield from self._round(points[start : start + self._batch_size])))
            joined = np.concatenate(pieces)
            ends = accumulate((len(batches[i]) for i in alike), initial=0)
            for index, (start, end) in zip(alike, pairwise(ends)):
                values[index] = joined[start:end]
        return values

    def _round(self, points: Matrix) -> AskTell[Matrix]:
        self._budget.check_time()
        count, n = points.shape
        if self._journal is None:
            blocks = yield self._values_request(points)
        else:
            lookup = Lookup(self._journal.earlier, tuple(range(len(self._readers))), points)
            if lookup.missing:
                try:
                    self._journal.earlier.before_paying(points[lookup.missing])
                except PathLeft:
                    lookup.release()
                    raise
                told = yield self._values_request(points[lookup.missing])
                self._journal.append(lookup.complete(told))
            blocks = lookup.blocks()
        self._budget.nfev += count
        self._budget.nrounds += 1
        is_complex = points.dtype.kind == "c"
        read = [r.of_block(block, n, count, is_complex) for r, block in zip(self._readers, blocks)]
        return np.ascontiguousarray(np.concatenate(read, axis=1))

    def _jacobian(self, x: Vector, active: Mask) -> AskTell[Matrix]:
        """Its inactive rows are zero."""
        self._budget.check_time()
        wanted = Record(ROWS, (0, *(1 + np.flatnonzero(active)).tolist()), x)
        record = None if self._journal is None else self._journal.earlier.take(wanted)
        if record is None:
            if self._journal is not None:
                self._journal.earlier.before_paying([x])
            record = wanted._replace(arrays=(yield self._request_for(wanted)))
            if self._journal is not None:
                self._journal.append([record])
        self._budget.nrounds += 1
        assert record.arrays is not None
        jacobian = np.zeros((1 + self._m, x.size), record.arrays[0].dtype)
        jacobian[list(record.functions)] = record.arrays[0]
        return self._jacobian_reader.jacobian(jacobian, x.size)

    def _values_request(self, points: Matrix) -> UserRequest:
        return UserRequest(WANTS_VALUES, points.T, np.ones(self._m, bool))

    def _request_for(self, record: Record) -> UserRequest:
        if record.kind == VALUES:
            return self._values_request(record.point[None])
        active = np.zeros(1 + self._m, bool)
        active[list(record.functions)] = True
        return UserRequest(WANTS_GRADIENTS, record.point[:, None], active[1:])
