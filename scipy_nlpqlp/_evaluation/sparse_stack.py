"""Stacks the Jacobians of the user's functions into one sparse matrix of the problem's rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Indices, Mask, Matrix, Vector
from .._base.csr import Patterns, copied, with_data
from .._base.tall import stand_in
from .model.layout import Layout
from .model.variables import Variables


class _Block(NamedTuple):
    """The arrays of a matrix by rows. SciPy takes longer to make one than a short row is worth."""

    data: Vector
    indices: Indices
    indptr: Indices


class SparseStack:
    """Works out where each entry goes only when the pattern of a block has changed."""

    def __init__(self, layout: Layout, variables: Variables) -> None:
        self._layout, self._variables, self._patterns = layout, variables, Patterns()

    def __call__(self, known: dict[int, Any]) -> tuple[Matrix, Matrix | None]:
        """The columns of the free variables, and those of the fixed ones if there are any."""
        spans = enumerate(self._layout.spans)
        blocks = [_by_rows(known.get(i), span.stop - span.start, i == 0) for i, span in spans]
        if self._patterns.have_changed(blocks):
            self._arrange(blocks)
        data = np.concatenate([block.data for block in blocks])
        free, *fixed = (self._filled(*part, data) for part in self._parts)
        return free, fixed[0] if fixed else None

    def _arrange(self, blocks: list[Any]) -> None:
        """Stack the numbers of the entries, from 1 on, to see where they go and with which sign."""
        layout, variables = self._layout, self._variables
        columns = np.concatenate([block.indices for block in blocks])
        lengths = np.concatenate([[0], *(block.indptr[1:] - block.indptr[:-1] for block in blocks)])
        # SciPy's solvers, and PIQP, want short indices where they suffice.
        kind = np.int32 if max(columns.size, variables.n) <= np.iinfo(np.int32).max else np.int64
        arrays = np.arange(1.0, columns.size + 1), columns.astype(kind), lengths.cumsum(dtype=kind)
        stacked = csr_array(arrays, (layout.outputs, variables.n))
        stacked.sort_indices()
        self._has_duplicates = not stacked.has_canonical_format
        parts = [layout.sparse_jacobian(stacked)]
        if not variables.all_free:
            parts = [_chosen_columns(parts[0], own) for own in (variables.free, ~variables.free)]
        self._parts = [
            (with_data(part, np.sign(part.data).astype(np.int8)), abs(part.data).astype(kind) - 1)
            for part in parts
        ]

    def _filled(self, signs: Any, sources: Indices, data: Vector) -> Matrix:
        matrix = with_data(signs, data.take(sources) * signs.data)
        if self._has_duplicates:
            matrix = copied(matrix)
            matrix.sum_duplicates()
        return stand_in(matrix)


def _by_rows(block: Any, height: int, is_gradient: bool) -> Any:
    """None stands for zeros. A gradient keeps its zeros, which come and go as x moves."""
    if block is None:
        return _Block(np.zeros(0), np.zeros(0, np.intp), np.zeros(height + 1, np.intp))
    if not isinstance(block, np.ndarray):
        return block
    if is_gradient and height == 1:
        return _Block(block[0], np.arange(block.size), np.array([0, block.size]))
    rows, columns = np.nonzero(block)
    return _Block(block[rows, columns], columns, rows.searchsorted(np.arange(height + 1)))


def _chosen_columns(matrix: Any, is_chosen: Mask) -> Any:
    """It takes a third of the time of SciPy's indexing."""
    kept, kind = is_chosen[matrix.indices], matrix.indices.dtype
    places = np.cumsum(is_chosen, dtype=kind) - 1
    starts = np.zeros(kept.size + 1, kind)
    np.cumsum(kept, out=starts[1:])
    arrays = matrix.data[kept], places[matrix.indices[kept]], starts[matrix.indptr]
    return csr_array(arrays, (matrix.shape[0], int(np.count_nonzero(is_chosen))))
