"""The second derivatives that the user gives: which to ask for, and the sum that they make up."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Mask, Vector, all_finite
from .batches import Batch
from .budget import Budget
from .hessian_sum import SparseSum, dense_sum
from .model.functions import Function
from .model.layout import Layout
from .model.products import Colouring, widened
from .model.second_derivatives import TOO_DENSE, HessianCall, HessianOutcome
from .model.variables import Variables


class Hessians:
    """``complain`` is told of a Hessian of the wrong shape or kind, and may raise.

    None is called after that: the algorithm counts on a sum over all rows that it was promised.
    """

    def __init__(
        self,
        functions: Sequence[Function],
        variables: Variables,
        budget: Budget,
        complain: Callable[[str], None],
    ) -> None:
        self._variables, self._budget, self._complain = variables, budget, complain
        self._given = {i: f.hess for i, f in enumerate(functions) if f.hess is not None}
        self._colourings: dict[int, Colouring] = {}
        self._sparse_sum = SparseSum(variables)
        # The objective's Hessian does not depend on the multipliers, so one call serves a point.
        self._kept_at = b""
        self._of_objective: Any = None

    def rows(self, layout: Layout) -> Mask | None:
        """Those whose second derivatives are given."""
        is_given = np.zeros(len(layout.spans), bool)
        is_given[list(self._given)] = True
        return is_given[layout.owner] if self._given else None

    def missing(self, x: Vector, weights: Sequence[Vector], as_sparse: bool | None) -> Batch:
        """The work for the Hessian at x. ``weights`` has an array for each function."""
        calls = [
            HessianCall(i, weights[i] if i else None, as_sparse, self._colourings.get(i))
            for i in self._given
            if weights[i].any() and (i or self._kept_at != x.tobytes())
        ]
        return Batch((), x[None], hessians=tuple(calls))

    def read(self, batch: Batch) -> dict[int, Any]:
        """The matrix of each function that was called, or None if it has given none."""
        outcomes = batch.hessian_outcomes
        self._budget.nhev += max((outcome.calls for outcome in outcomes), default=0)
        matrices = dict.fromkeys(call.index for call in batch.hessians)
        for call, outcome in zip(batch.hessians, outcomes):
            if outcome.fault is not None:
                self._give_up(call.index, outcome.fault)
                break
            matrices[call.index] = outcome.matrix
            self._remember(call, outcome, batch.points[0])
        return matrices

    def gather(self, batch: Batch, weights: Sequence[Vector], as_sparse: bool) -> Any:
        """The symmetric sum in the free variables, or None if any part of it is undefined."""
        matrices = self.read(batch)
        if not self._given or any(matrix is None for matrix in matrices.values()):
            return None
        factor = weights[0].item() if 0 in self._given else 0.0
        terms = [matrix for index, matrix in matrices.items() if index]
        with np.errstate(all="ignore"):
            if factor:
                terms.append(self._of_objective if factor == 1 else factor * self._of_objective)
            total: Any = self._sparse_sum(terms) if as_sparse else dense_sum(terms, self._variables)
        return total if all_finite(total.data if as_sparse else total) else None

    def _remember(self, call: HessianCall, outcome: HessianOutcome, x: Vector) -> None:
        if outcome.matrix is None:
            return
        if call.index == 0:
            self._kept_at, self._of_objective = x.tobytes(), outcome.matrix
        if outcome.is_operator and call.as_sparse:
            self._colourings[call.index] = widened(call.colouring, csr_array(outcome.matrix))

    def _give_up(self, index: int, fault: str) -> None:
        name, self._given = self._given[index].name, {}
        if fault != TOO_DENSE:  # That is no mistake of the user's.
            self._complain(f"{name} {fault}")
