"""Large Jacobians: a sparse stand-in, and passes over either kind.

The stand-in serves on the sparse path, and on the dense path for very many rows. It offers, at a
cost linear in its entries, what the algorithms do with all rows: products with a vector,
magnitudes, differences, and the reading and writing of rows. All else makes it dense, which is
meant for a few chosen rows, such as the working set of a subproblem.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse import csr_array, hstack, vstack

from .arrays import Indices, Matrix, Vector, all_finite
from .csr import have_same_pattern, rows_of_entries, with_data

# A working set starts with about SPARE_ROWS + n rows, and grows by as many at a time. With fewer
# inequalities than this many such intakes, it would soon hold most of them.
SPARE_ROWS = 200
LEAST_INTAKES = 5
# So many short dense rows stay in the processor's cache, and BLAS wakes no threads for them.
CACHED_ROWS = 8192


def stays_sparse(inequalities: int, n: int) -> bool:
    """Whether a sparse Jacobian is so tall that it pays to keep it sparse."""
    return inequalities > LEAST_INTAKES * (SPARE_ROWS + n)


class SparseRows(NDArrayOperatorsMixin):
    """``entries`` holds no place twice. It is never changed in place, so it may be shared."""

    def __init__(self, entries: Any) -> None:
        self.entries, self.shape = entries, entries.shape

    def __len__(self) -> int:
        return int(self.shape[0])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Matrix:
        return np.asarray(self.entries.toarray(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **keywords: Any) -> Any:
        if method == "__call__" and not keywords:
            bare = [own.entries if isinstance(own, SparseRows) else own for own in inputs]
            if ufunc is np.absolute:
                return SparseRows(with_data(self.entries, np.abs(self.entries.data)))
            if ufunc is np.matmul and isinstance(bare[0], np.ndarray) and bare[0].ndim == 1:
                return self._weighted_sum(bare[0])
            if ufunc is np.matmul:
                return bare[0] @ bare[1]
            if ufunc is np.subtract and all(isinstance(own, SparseRows) for own in inputs):
                return inputs[0]._minus(bare[1])
        return getattr(ufunc, method)(*map(np.asarray, inputs), **keywords)

    def _minus(self, other: Any) -> "SparseRows":
        own = self.entries
        if have_same_pattern(own, other):
            return SparseRows(with_data(own, own.data - other.data))
        return SparseRows(own - other)

    def _weighted_sum(self, weights: Vector) -> Vector:
        entries = self.entries
        if not 0 < entries.data.size < CACHED_ROWS:
            return weights @ entries  # type: ignore[no-any-return]
        terms = entries.data * weights.repeat(entries.indptr[1:] - entries.indptr[:-1])
        return np.bincount(entries.indices, terms, self.shape[1])

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, int | np.integer):
            return self._row(int(rows) % len(self))
        if isinstance(rows, slice) and rows.step is None:
            return self._between(*rows.indices(len(self))[:2])
        return SparseRows(self.entries[rows])

    def _between(self, start: int, stop: int) -> "SparseRows":
        """A run of rows, for a third of the time that SciPy's slices take."""
        entries, starts = self.entries, self.entries.indptr[start : max(start, stop) + 1]
        own = slice(starts[0], starts[-1])
        parts = entries.data[own], entries.indices[own], starts - starts[0]
        return SparseRows(csr_array(parts, (starts.size - 1, self.shape[1])))

    def _row(self, index: int) -> Vector:
        entries = self.entries
        own = slice(*entries.indptr[index : index + 2])
        return np.bincount(entries.indices[own], entries.data[own], self.shape[1]).astype(float)

    def __setitem__(self, rows: Any, block: Any) -> None:
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        if not isinstance(block, SparseRows):
            block = SparseRows(csr_array(np.broadcast_to(block, (chosen.size, self.shape[1]))))
        is_kept = np.ones(len(self), bool)
        is_kept[chosen] = False
        old, new = self.entries.tocoo(), block.entries.tocoo()
        kept = is_kept[old.row]
        places = np.append(old.row[kept], chosen[new.row]), np.append(old.col[kept], new.col)
        self.entries = csr_array((np.append(old.data[kept], new.data), places), self.shape)

    def dot(self, vector: Vector) -> Any:
        return self.entries @ vector

    def copy(self) -> "SparseRows":
        return SparseRows(self.entries)


def stand_in(entries: Any) -> Matrix:
    """The stand-in for a matrix of SciPy's, under the type that the algorithms are written for."""
    return cast(Matrix, SparseRows(entries if type(entries) is csr_array else csr_array(entries)))


def sparse_zeros(shape: tuple[int, int]) -> Matrix:
    return stand_in(csr_array(shape))


def as_sparse(matrix: Matrix | SparseRows) -> Any:
    """The matrix as a sparse array of SciPy's, by rows."""
    return matrix.entries if isinstance(matrix, SparseRows) else csr_array(matrix)


def is_defined(matrix: Matrix | SparseRows) -> bool:
    """Whether no entry is NaN or infinite."""
    return all_finite(matrix.entries.data if isinstance(matrix, SparseRows) else matrix)


def times(matrix: Matrix, vector: Vector) -> Vector:
    """The product with a vector."""
    if len(matrix) <= CACHED_ROWS or isinstance(matrix, SparseRows):
        return matrix.dot(vector)  # type: ignore[no-any-return]
    return _in_pieces(matrix, vector, np.asarray)


def row_scales(matrix: Matrix, x_scale: Vector) -> Vector:
    """|matrix| x_scale: by how much each row can change if x moves by up to ``x_scale``."""
    if len(matrix) <= CACHED_ROWS or isinstance(matrix, SparseRows):
        return np.abs(matrix).dot(x_scale)  # type: ignore[no-any-return]
    return _in_pieces(matrix, x_scale, np.abs)


def _in_pieces(matrix: Matrix, vector: Vector, prepare: Callable[[Matrix], Matrix]) -> Vector:
    found = np.empty(len(matrix))
    for start in range(0, len(matrix), CACHED_ROWS):
        piece = slice(start, start + CACHED_ROWS)
        prepare(matrix[piece]).dot(vector, found[piece])
    return found


def peaks(matrix: Matrix | SparseRows, factors: Vector, axis: int) -> Vector:
    """The largest magnitudes along an axis, after its entries are multiplied by ``factors``."""
    if isinstance(matrix, SparseRows):
        entries, found = matrix.entries, np.zeros(matrix.shape[1 - axis])
        places = rows_of_entries(entries), entries.indices
        np.maximum.at(found, places[1 - axis], np.abs(entries.data) * factors[places[axis]])
        return found
    if len(matrix) > CACHED_ROWS:
        pieces = [slice(start, start + CACHED_ROWS) for start in range(0, len(matrix), CACHED_ROWS)]
        if axis:
            return np.concatenate([peaks(matrix[own], factors, 1) for own in pieces])
        return np.asarray(np.max([peaks(matrix[own], factors[own], 0) for own in pieces], axis=0))
    # Column by column: NumPy is slow to reduce very many short rows.
    scaled = np.abs(matrix, order="F")
    scaled *= factors if axis else factors[:, None]
    return np.asarray(np.maximum.reduce(scaled, axis))


def stacked(upper: Matrix, lower: Matrix) -> Matrix:
    """The rows of both, which stay sparse if either is."""
    if isinstance(upper, SparseRows) or isinstance(lower, SparseRows):
        return stand_in(vstack((as_sparse(upper), as_sparse(lower))))
    return np.vstack((upper, lower))


def widened(matrix: Matrix | SparseRows, rows: Indices, columns: Indices, values: Vector) -> Matrix:
    """The matrix with further columns, which hold ``values`` at these places and else 0."""
    shape = len(matrix), int(columns.max(initial=0)) + 1
    if isinstance(matrix, SparseRows):
        return stand_in(hstack((matrix.entries, csr_array((values, (rows, columns)), shape))))
    wide: Matrix = np.hstack((matrix, np.zeros(shape)))
    wide[rows, matrix.shape[1] + columns] = values
    return wide
