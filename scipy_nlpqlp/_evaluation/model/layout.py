"""Maps what the user's functions return to the rows of the problem, and multipliers back.

The *outputs* are the objective's value and each constraint's values, in the user's order. A row is
sign * (output - limit). The rows are in the order of SLSQP's multipliers: the equalities; then for
each constraint its lower and its upper sides; those of constraints that also hold equalities last.
"""

from collections.abc import Sequence
from copy import copy
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..._base.arrays import Indices, Matrix, Vector
from .functions import Function

# Outputs, their limits, and the sign or weight that turns the difference into a row.
_Side = tuple[Indices, Vector, Vector | float]


class Layout:
    def __init__(self, functions: Sequence[Function], sizes: Sequence[int]) -> None:
        self.spans, self.outputs = _spans(sizes), sum(sizes)
        self.objective_name: str = functions[0].name
        self.n_obj = sizes[0] * (2 if functions[0].absolute else 1)
        self.source: Indices = np.arange(self.outputs)
        # For each constraint, whether it reads fun(x) >= 0, as a dict of the type "ineq" does.
        self.is_nonnegative = [_is_nonnegative(function) for function in functions[1:]]
        self._is_plain = _keeps_order(functions)
        if self._is_plain:
            self.n_eq = sum(size for f, size in zip(functions[1:], sizes[1:]) if f.upper == 0)
        else:
            self._arrange(functions)
        self.owner: Indices = np.arange(len(sizes)).repeat(sizes)[self.source]

    def _arrange(self, functions: Sequence[Function]) -> None:
        equalities: list[_Side] = []
        inequalities: list[_Side] = []
        last: list[_Side] = []
        for function, span in zip(functions[1:], self.spans[1:]):
            equal, *unequal = _sides(function, span)
            equalities.append(equal)
            (last if equal[0].size else inequalities).extend(unequal)
        objective = _objective_sides(functions[0], self.spans[0].stop)
        sides = [*objective, *equalities, *inequalities, *last]
        self.n_eq = sum(side[0].size for side in equalities)
        self.source = np.concatenate([side[0] for side in sides])
        self._limit: Vector = np.concatenate([side[1] for side in sides])
        self._sign: Vector = np.concatenate([np.full(side[0].size, side[2]) for side in sides])
        self._drops_rows = not self._sign.all()
        self._has_factors = bool(np.count_nonzero(self._sign != 1))

    def rows_of(self, indices: Sequence[int]) -> Indices | slice:
        """The rows that come from the given functions."""
        if len(indices) == len(self.spans):
            return slice(None)
        chosen = np.zeros(len(self.spans), bool)
        chosen[list(indices)] = True
        return np.flatnonzero(chosen[self.owner])

    def values(self, outputs: Matrix) -> Matrix:
        if self._is_plain:
            return outputs
        return self._weighted((outputs[:, self.source] - self._limit).T).T

    def _weighted(self, rows: Matrix) -> Matrix:
        """Overwrites ``rows``. A weight of 0 drops a row even if it is NaN or infinite."""
        if self._drops_rows:
            rows[self._sign == 0] = 0.0
        if self._has_factors:
            rows *= self._sign[:, None]
        return rows

    def section(self, indices: Sequence[int]) -> "Layout":
        """The same map for some functions alone, whose outputs then need no room for the others."""
        if len(indices) == len(self.spans):
            return self
        part, rows, chosen = copy(self), self.rows_of(indices), set(indices)
        sizes = [(span.stop - span.start) * (i in chosen) for i, span in enumerate(self.spans)]
        part.spans, part.outputs = _spans(sizes), sum(sizes)
        if not self._is_plain:
            shifts = np.array([old.start - new.start for old, new in zip(self.spans, part.spans)])
            part.source = self.source[rows] - shifts[self.owner[rows]]
            part._limit, part._sign = self._limit[rows], self._sign[rows]
        return part

    def jacobian(self, of_outputs: Matrix) -> Matrix:
        return of_outputs if self._is_plain else self._weighted(of_outputs[self.source])

    def sparse_jacobian(self, of_outputs: Any) -> Any:
        if self._is_plain:
            return of_outputs
        rows = of_outputs[self.source]
        rows.data = rows.data * self._sign.repeat(np.diff(rows.indptr))
        return rows

    def split(self, outputs: Vector) -> list[Vector]:
        """One array for each of the user's constraints."""
        return [outputs[span].copy() for span in self.spans[1:]]

    def user_multipliers(self, multipliers: Vector) -> list[Vector]:
        """Positive at a lower side, negative at an upper."""
        if self._is_plain:
            first = self.n_obj
            return [multipliers[s.start - first : s.stop - first].copy() for s in self.spans[1:]]
        signed = multipliers * self._sign[self.n_obj :]
        return self.split(
            np.bincount(self.source[self.n_obj :], signed, self.outputs).astype(float)
        )

    def function_weights(self, of_rows: Vector) -> list[Vector]:
        """For each function, the weights on its values that make the same sum, up to a constant."""
        if not self._is_plain:
            of_rows = np.bincount(self.source, of_rows * self._sign, self.outputs)
        return [of_rows[span] for span in self.spans]

    def components(self) -> Indices:
        """The place of each row's output in its function."""
        starts: Indices = np.array([span.start for span in self.spans])
        return self.source - starts[self.owner]

    def locate(self, constraint: int) -> tuple[int, int]:
        """The user's constraint and its component, for a row of g."""
        function = int(self.owner[self.n_obj + constraint])
        return function - 1, int(self.source[self.n_obj + constraint]) - self.spans[function].start


def declared_rows(functions: Sequence[Function]) -> int | None:
    """The number of constraint rows, or None if only a call can tell."""
    sizes = [0]
    for function in functions[1:]:
        if function.matrix is not None:
            sizes.append(function.matrix.shape[0])
        elif np.size(function.lower) > 1:  # A single limit stands for any number of values.
            sizes.append(np.size(function.lower))
        else:
            return None
    return Layout(functions, sizes).source.size


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _is_nonnegative(function: Function) -> bool:
    return type(function.lower) is float and function.lower == 0 and function.upper != 0


def _keeps_order(functions: Sequence[Function]) -> bool:
    """Whether the outputs are the rows, as with dicts whose equalities come first."""
    if functions[0].absolute or functions[0].weights is not None:
        return False
    if not all(type(f.lower) is float and f.lower == 0 for f in functions):
        return False
    return all(earlier.upper <= later.upper for earlier, later in pairwise(functions))


def _objective_sides(function: Function, size: int) -> list[_Side]:
    weights = 1.0 if function.weights is None or not size else function.weights
    if np.size(weights) not in (1, size):
        raise ValueError(
            f"weights has {np.size(weights)} entries, but {function.name} gives {size} values"
        )
    outputs, limits = np.arange(size), np.zeros(size)
    return [(outputs, limits, weights), *[(outputs, limits, -weights)] * function.absolute]


def _sides(function: Function, span: slice) -> list[_Side]:
    """The equalities, then the lower and the upper sides."""
    outputs = np.arange(span.start, span.stop)
    lower, upper = function.lower, function.upper
    try:
        lower, upper = np.broadcast_to(lower, outputs.shape), np.broadcast_to(upper, outputs.shape)
    except ValueError:
        raise ValueError(
            f"{function.name} gives shape {outputs.shape}, "
            f"but its lb and ub have shape {np.shape(lower)}"
        ) from None
    equal = lower == upper
    kinds = (equal, lower, 1.0), (~equal, lower, 1.0), (~equal, upper, -1.0)
    masks = [chosen & np.isfinite(limit) for chosen, limit, _ in kinds]
    return [(outputs[mask], limit[mask], sign) for mask, (_, limit, sign) in zip(masks, kinds)]
