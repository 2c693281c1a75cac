"""Recovers a symmetric matrix from its products with vectors.

Columns that share no row of the known pattern share a product (Curtis, Powell and Reid, "On the
estimation of sparse Jacobian matrices"). One more product, with a random vector, shows whether the
pattern still holds. If not, or if none is known yet, it is guessed from about 2 sqrt(n) products.
The last resort is one product for each column.
"""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csc_array, csr_array

from ..._base.arrays import Matrix, Vector
from ..._base.colouring import colour_columns
from ..._base.csr import rows_of_entries

Product: TypeAlias = Callable[[Vector], Vector]

# The search for a pattern is given up once the columns so far have more entries than this on
# average. A few full columns are allowed for, and a small matrix may be full.
MOST_PER_COLUMN = 200
FULL_COLUMNS = 20
# A row with more entries than this many times the root of n counts as full. It would force as many
# colours, so it is read from its column instead, which gets a product to itself.
FULL_ROW = 2.0
# The share of its terms by which a row may miss the random product. It leaves room for single
# precision, and an entry that is smaller than this hardly changes a step.
PRODUCT_MISMATCH = 1e-5
# Below this many variables, guessing the pattern saves too few products.
LEAST_GUESSED = 400
PRODUCT_SEED = 0


class TooDenseError(Exception):
    """The matrix has too many entries to be kept as a sparse one."""


class Colouring:
    """Which columns of a symmetric ``pattern`` share a product, and where each entry shows."""

    def __init__(self, pattern: Any) -> None:
        self.pattern = pattern = csr_array(pattern)
        n, lengths = pattern.shape[0], np.diff(pattern.indptr)
        is_full = lengths > FULL_ROW * math.sqrt(n)
        self._colours = np.empty(n, np.intp)
        self._colours[~is_full] = colour_columns(pattern[~is_full][:, ~is_full])
        shared = int(self._colours[~is_full].max(initial=-1)) + 1
        self.count = shared + int(np.count_nonzero(is_full))
        self._colours[is_full] = np.arange(shared, self.count)
        rows, columns = rows_of_entries(pattern), pattern.indices
        self._rows = np.where(is_full[rows], columns, rows)
        products = self._colours[np.where(is_full[rows], rows, columns)]
        self._order = np.argsort(products, kind="stable")
        self._starts = np.searchsorted(products[self._order], np.arange(self.count + 1))

    def matrix(self, product: Product) -> Any:
        """The matrix, provided that it has no entry outside the pattern."""
        data = np.empty(self.pattern.nnz)
        for colour, (start, end) in enumerate(pairwise(self._starts)):
            entries = self._order[start:end]
            data[entries] = product((self._colours == colour).astype(float))[self._rows[entries]]
        structure = self.pattern.indices.copy(), self.pattern.indptr.copy()
        return csr_array((data, *structure), self.pattern.shape)


def widened(colouring: Colouring | None, matrix: Any) -> Colouring:
    """A colouring whose pattern holds the entries of this matrix too."""
    pattern = matrix != 0
    if colouring is not None:
        if not (pattern > colouring.pattern).nnz:
            return colouring
        pattern = pattern + colouring.pattern
    return Colouring(pattern + pattern.T)


def dense_matrix(product: Product, n: int) -> Matrix:
    matrix = np.empty((n, n))
    for index in range(n):
        matrix[index] = product(_axis(index, n))
    return matrix.T


def sparse_matrix(product: Product, n: int, colouring: Colouring | None) -> Any:
    """Raises TooDenseError."""
    matrix = _coloured(product, colouring)
    if matrix is None and n >= LEAST_GUESSED:
        matrix = _coloured(product, _guess(product, n))
    return _column_by_column(product, n) if matrix is None else matrix


def _coloured(product: Product, colouring: Colouring | None) -> Any:
    """None if the colouring saves nothing, or its pattern lacks an entry."""
    if colouring is None or colouring.count + 1 >= (n := colouring.pattern.shape[0]):
        return None
    matrix, direction = colouring.matrix(product), _random(n)
    matrix.eliminate_zeros()
    error = np.abs(product(direction) - matrix @ direction)
    return matrix if (error <= PRODUCT_MISMATCH * (abs(matrix) @ direction)).all() else None


def _guess(product: Product, n: int) -> Colouring | None:
    """The colouring of a pattern that holds the true one, or None if that would be too full.

    The products show the remainders of each row's columns on division by p and by p + 1. As
    p (p + 1) >= n, each pair of remainders stands for at most one column.
    """
    p = math.isqrt(n) + 1
    first, second = _remainders(product, n, p), _remainders(product, n, p + 1)
    if first is None or second is None:
        return None
    counts = np.diff(first.indptr).astype(np.intp) * np.diff(second.indptr)
    full = np.flatnonzero(counts >= min(n, MOST_PER_COLUMN * FULL_COLUMNS))
    counts[full] = 0
    if full.size > FULL_COLUMNS or counts.sum() > MOST_PER_COLUMN * n:
        return None
    rows = np.arange(n).repeat(counts)
    pairs = np.arange(rows.size) - (counts.cumsum() - counts)[rows]
    of_first, of_second = np.divmod(pairs, np.diff(second.indptr)[rows])
    a = first.indices[first.indptr[rows] + of_first].astype(np.intp)
    columns = a + p * ((a - second.indices[second.indptr[rows] + of_second]) % (p + 1))
    rows = np.append(rows[columns < n], full.repeat(n))
    columns = np.append(columns[columns < n], np.tile(np.arange(n), full.size))
    candidates = csr_array((np.ones(rows.size, bool), (rows, columns)), (n, n))
    return Colouring(candidates.multiply(candidates.T))


def _remainders(product: Product, n: int, divisor: int) -> Any:
    """The pattern (n, divisor) that results if columns with the same remainder are merged."""
    weights, remainders = _random(n), np.arange(n) % divisor
    directions = (weights * (remainders == remainder) for remainder in range(divisor))
    try:
        return _from_columns(map(product, directions), n, MOST_PER_COLUMN * n / divisor)
    except TooDenseError:
        return None


def _random(n: int) -> Vector:
    """Positive and unequal, so that entries do not cancel."""
    return np.random.default_rng(PRODUCT_SEED).uniform(1.0, 2.0, n)


def _column_by_column(product: Product, n: int) -> Any:
    return _from_columns((product(_axis(index, n)) for index in range(n)), n, MOST_PER_COLUMN)


def _from_columns(columns: Iterable[Vector], n: int, most_per_column: float) -> Any:
    rows, data, starts = [], [], [0]
    for column in columns:
        rows.append(np.flatnonzero(column != 0))
        data.append(column[rows[-1]])
        starts.append(starts[-1] + rows[-1].size)
        if starts[-1] > most_per_column * len(rows) + FULL_COLUMNS * n:
            raise TooDenseError
    return csc_array((np.concatenate(data), np.concatenate(rows), starts), (n, len(rows))).tocsr()


def _axis(index: int, n: int) -> Vector:
    direction = np.zeros(n)
    direction[index] = 1.0
    return direction
