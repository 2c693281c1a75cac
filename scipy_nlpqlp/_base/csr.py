"""Short cuts for SciPy's sparse arrays by rows.

On a few thousand entries, most of SciPy's time goes into checking the arrays that it makes. These
functions make new ones from those that have passed its checks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .arrays import Indices, Vector


def with_data(matrix: Any, data: Vector) -> Any:
    """A matrix with other entries, which shares the arrays of the pattern."""
    twin = csr_array.__new__(csr_array)
    vars(twin).update(vars(matrix))
    twin.data = data
    return twin


def copied(matrix: Any) -> Any:
    """A copy by rows of a sparse matrix of any format."""
    if type(matrix) is not csr_array or matrix.data.size != matrix.indptr[-1]:
        return csr_array(matrix, copy=True)
    twin = with_data(matrix, matrix.data.copy())
    twin.indices, twin.indptr = matrix.indices.copy(), matrix.indptr.copy()
    return twin


def rows_of_entries(matrix: Any) -> Indices:
    starts = matrix.indptr
    return np.arange(starts.size - 1).repeat(starts[1:] - starts[:-1])


def have_same_pattern(left: Any, right: Any) -> bool:
    return _are_equal(left.indptr, right.indptr) and _are_equal(left.indices, right.indices)


def _are_equal(left: Indices, right: Indices) -> bool:
    return left is right or (left.size == right.size and not np.count_nonzero(left != right))


class Patterns:
    """Remembers those of the matrices that it was last shown, which must not change in place."""

    def __init__(self) -> None:
        self._latest: Sequence[Any] = ()

    def have_changed(self, matrices: Sequence[Any]) -> bool:
        before, self._latest = self._latest, matrices
        return len(before) != len(matrices) or not all(map(have_same_pattern, before, matrices))
