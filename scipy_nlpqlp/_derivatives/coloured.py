"""Differences of a function with a known pattern, whose points move all variables of one colour.

On the dense path their values are spread out as if each variable had moved alone. On the sparse
path only the entries of the pattern are ever held. Source: Curtis, Powell and Reid, "On the
estimation of sparse Jacobian matrices".
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Indices, Matrix, Vector, all_finite
from .._base.requests import Asking, Rows
from .._base.tall import stand_in
from .differences import UNDEFINED_RETRIES, Differences
from .stencils import Stencil


class ColouredDifferences(Differences):
    """While it ``is_sparse``, the ``changes`` have the shape (K, entries of the pattern, 1)."""

    _pattern: Any = None  # by the rows of the group, as coordinates

    def jacobian(
        self, x: Vector, centre: Vector, stencil: Stencil, known: Matrix, rows: Rows
    ) -> Asking[Matrix]:
        if self._pattern is None:
            assert self.sparsity is not None
            assert rows.components is not None
            self._pattern = self.sparsity.pattern[rows.components[rows.groups[self._group]]].tocoo()
            self.is_sparse = rows.is_sparse
        pattern = self._pattern
        values = yield from self._at_entries(stencil, known)
        if not self.is_sparse:
            spread = np.tile(centre.astype(values.dtype), (len(values), x.size, 1))
            spread[:, pattern.col, pattern.row] = values
            spread = spread.reshape(len(values) * x.size, centre.size)
            return (yield from self.slopes(x, centre, stencil, spread)).T
        self.stencil, self.changes = stencil, self._changes(stencil, values, centre)
        slopes = self._by_entry(stencil).slopes(self.changes)[:, 0]
        if not all_finite(slopes):
            yield from self._retry(x, centre, slopes)
        return stand_in(self._matrix(slopes))

    def _at_entries(self, stencil: Stencil, known: Matrix | None) -> Asking[Matrix]:
        """For each offset and each entry, the value of its row where its variable has moved."""
        assert self.sparsity is not None
        first_lines = self.sparsity.count * np.arange(len(stencil.offsets))[:, None]
        lines: Indices = first_lines + self.sparsity.colours[self._pattern.col]
        rows = np.broadcast_to(self._pattern.row, lines.shape)
        values, done = np.empty(lines.shape, complex if stencil.method == "cs" else float), 0
        while done < len(stencil.points):
            if done or known is None:
                known = yield from self._ask(stencil, done, self._pattern.shape[0])
            is_here = (done <= lines) & (lines < done + len(known))
            values[is_here] = known[lines[is_here] - done, rows[is_here]]
            done += len(known)
        return values

    def _retry(self, x: Vector, centre: Vector, slopes: Vector) -> Asking[None]:
        """Fill the gaps in ``slopes``: from the other side of x, or else by shorter steps."""
        stencil, changes = self.stencil, self.changes
        steps, box = self.steps.at(x, stencil.method), np.array(self._limits)
        for _ in range(UNDEFINED_RETRIES):
            is_open = ~np.isfinite(slopes)
            if not is_open.any():
                return
            undefined = ~np.isfinite(changes[:, :, 0]) & is_open
            self._turn_away(x, self._by_entry(stencil), undefined, steps, box)
            stencil = self._whole_stencil(stencil.method, x, steps, (box[0], box[1]))
            changes = self._changes(stencil, (yield from self._at_entries(stencil, None)), centre)
            slopes[is_open] = self._by_entry(stencil).slopes(changes)[is_open, 0]

    def _weighted_curvatures(self, weights: Vector) -> Vector:
        if not self.is_sparse:
            return super()._weighted_curvatures(weights)
        curvatures = np.abs(self._by_entry(self.stencil).curvatures(self.changes))[:, 0]
        weighted: Vector = weights @ self._matrix(np.nan_to_num(curvatures, posinf=0.0))
        return weighted

    def _by_entry(self, stencil: Stencil) -> Stencil:
        """The stencil as if each entry had a variable of its own."""
        columns = self._pattern.col
        return replace(stencil, variables=columns, offsets=stencil.offsets[:, columns])

    def _changes(self, stencil: Stencil, values: Matrix, centre: Vector) -> Matrix:
        changes: Matrix = (
            values.imag if stencil.method == "cs" else values - centre[self._pattern.row]
        )
        return changes[:, :, None]

    def _matrix(self, entries: Vector) -> Any:
        return csr_array((entries, (self._pattern.row, self._pattern.col)), self._pattern.shape)
