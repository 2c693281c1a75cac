"""A sparse Hessian of the Lagrangian: given for some rows, and differenced for the others.

The differences are those of the given Jacobians, one for each colour of the Hessian's pattern
(Powell and Toint, "On the estimation of sparse Hessian matrices"). That pattern is found once, at a
point near the start, since at the start itself many second derivatives may be 0 by chance.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from ..._base.arrays import EPSILON, Indices, Mask, Matrix, Vector, all_finite
from ..._base.requests import Asking, Request, WeightedRows, lagrangian_weights
from ..._base.tall import as_sparse, is_defined
from ..._derivatives.hessian_pattern import HessianPattern, find_pattern
from ..._derivatives.stencils import oblique_point
from ..iterate import Iterate
from ..line import Move
from ..problem import ScaledProblem

# The scaled lengths of forward and of central differences.
HESSIAN_DIFFERENCE_STEPS = 1e-7, 1e-6
# After so many Hessians the differences become central. Newton's method is that slow mostly where
# the Hessian is nearly singular, and there the error of forward ones makes it indefinite.
FORWARD_HESSIANS = 20
# That of the moves which show the pattern. They must not be lost in rounding even where a second
# derivative is tiny.
PATTERN_PROBE = 1e-3
# A Hessian may take so many Jacobians: the second number if the user has asked for differences.
MOST_COLOURS = 60, 1000
# So many Jacobians are held in memory at a time, unless there are more workers.
AT_ONCE = 8
PATTERN_SEED = 3

_Found = TypeVar("_Found")


class ColouredHessian:
    """``given`` marks the rows whose Hessians are asked for, and ``differenced`` the others."""

    is_free = False

    def __init__(self, problem: ScaledProblem, given: Mask, differenced: Mask) -> None:
        self._problem, self._given, self._differenced = problem, given, differenced
        self._box = problem.definition.lower, problem.definition.upper
        self._pattern: HessianPattern | None = None
        self._has_searched, self._taken = False, 0

    def note_move(self, move: Move, new: Iterate) -> None:
        """Each Hessian is taken afresh."""

    def close(self) -> None:
        """No work is under way between two Hessians."""

    def hessian(self, iterate: Iterate, multipliers: Vector) -> Asking[Any]:
        weights, parts = lagrangian_weights(multipliers), []
        if self._differenced.any():
            parts.append((yield from self._by_differences(iterate, weights * self._differenced)))
            if parts[0] is None:
                return None
        if self._given.any():
            answer = yield Request(hessian_of=WeightedRows(iterate.point.x, weights))
            if answer.hessian is None:
                return None
            parts.append(answer.hessian)
        return sum(parts[1:], parts[0])

    def _by_differences(self, iterate: Iterate, weights: Vector) -> Asking[Any]:
        if not self._has_searched:
            self._has_searched, self._pattern = True, (yield from self._find_pattern(iterate))
        # Differences would magnify noise a millionfold.
        if (pattern := self._pattern) is None or iterate.is_noisy:
            return None
        point = iterate.point
        if point.stale is not None:
            weights[1:][point.stale] = 0.0
        self._taken += 1
        x, is_central = point.x, self._taken > FORWARD_HESSIANS
        lengths = np.maximum(
            HESSIAN_DIFFERENCE_STEPS[is_central] * iterate.x_scale, EPSILON**0.5 * np.abs(x)
        )
        ahead = oblique_point(x, lengths, *self._box)
        behind = np.clip(2 * x - ahead, *self._box) if is_central else x
        first = weights @ point.jacobian
        if is_central:
            first = yield from self._gradients(pattern, x, behind, weights)
        last = yield from self._gradients(pattern, x, ahead, weights)
        hessian = _assemble(pattern, last - first, ahead - behind)
        return hessian if all_finite(hessian.data) else None

    def _gradients(
        self, pattern: HessianPattern, x: Vector, moved: Vector, weights: Vector
    ) -> Asking[Matrix]:
        """Those of the weighted rows, with a line for each colour. NaN if any is undefined."""
        count = pattern.n_colours
        found = yield from self._along_groups(
            x, moved, lambda own: weights @ own, pattern.colours, count
        )
        return (
            np.full((count, x.size), np.nan) if found is None else np.reshape(found, (-1, x.size))
        )

    def _find_pattern(self, iterate: Iterate) -> Asking[HessianPattern | None]:
        # Evenly spread moves would cancel in the second differences that many models hold.
        shares = np.random.default_rng(PATTERN_SEED).uniform(0.5, 1.0, iterate.x_scale.size)
        problem, lengths = self._problem, PATTERN_PROBE * shares * iterate.x_scale
        x = oblique_point(iterate.point.x, lengths, *self._box)
        [base] = yield from self._jacobians(x[None])
        if not is_defined(base):
            return None
        rows = np.flatnonzero(self._differenced)
        entries = as_sparse(base)[rows]

        def changed_columns(jacobian: Matrix) -> Indices:
            return np.unique((as_sparse(jacobian)[rows] != entries).indices)

        probe = partial(
            self._along_groups, x, oblique_point(x, lengths, *self._box), changed_columns
        )
        insists = problem.settings.hess_method == "differences"
        return (yield from find_pattern(probe, x.size, MOST_COLOURS[insists]))

    def _along_groups(
        self,
        x: Vector,
        moved: Vector,
        read: Callable[[Matrix], _Found],
        groups: Indices,
        count: int,
    ) -> Asking[list[_Found] | None]:
        """What ``read`` makes of the Jacobians where one group after another has moved."""
        found: list[_Found] = []
        at_once = max(AT_ONCE, self._problem.settings.batch_size)
        for first in range(0, count, at_once):
            chosen = np.arange(first, min(first + at_once, count))
            jacobians = yield from self._jacobians(np.where(groups == chosen[:, None], moved, x))
            if not all(map(is_defined, jacobians)):
                return None
            found += map(read, jacobians)
        return found

    def _jacobians(self, points: Matrix) -> Asking[list[Matrix]]:
        answer = yield Request(jacobians_at=points)
        self._problem.sampler.count_gradients(len(points))
        return list(answer.jacobians)


def _assemble(pattern: HessianPattern, changes: Matrix, steps: Vector) -> Any:
    """``changes`` has that of the gradient for each colour."""
    entries, dense = pattern.entries.tocoo(), np.flatnonzero(pattern.is_dense)
    rows = np.append(entries.row, np.repeat(dense, dense.size))
    columns = np.append(entries.col, np.tile(dense, dense.size))
    values = changes[pattern.colours[columns], rows] / steps[columns]
    # An entry is measured on both sides of the diagonal, unless one of them is in a dense row.
    values[pattern.is_dense[rows] == pattern.is_dense[columns]] *= 0.5
    places = np.append(rows, columns), np.append(columns, rows)
    return csr_array((np.tile(values, 2), places), entries.shape)
