"""LU factors with pivoting, by LAPACK, for a symmetric matrix that can be ordered into a band.

Only long chains make a KKT matrix so ill-conditioned that it needs pivoting, and those have a
narrow band. It bounds the fill. SuperLU has no such bound if the matrix is singular, as it may be.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse import csr_array

from ..._base.arrays import Indices, Matrix, Vector, largest

# The most diagonals on each side. The factors take three times as many vectors.
WIDEST_BAND = 30


class Band:
    """``row`` and ``column`` are the places of the entries on one side of the diagonal."""

    def __init__(self, row: Indices, column: Indices, size: int) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee  # Few runs come here.

        graph = csr_array((np.ones(row.size, bool), (row, column)), (size, size))
        self._order = reverse_cuthill_mckee(graph)
        self._places = np.argsort(self._order)
        self._row, self._column = self._places[row], self._places[column]
        self._width = int(largest(np.abs(self._row - self._column)))

    def factorise(self, entries: Vector, diagonal: Vector) -> "BandFactors | None":
        """None if the matrix is singular, or the band too wide."""
        width, row, column = self._width, self._row, self._column
        if width > WIDEST_BAND:
            return None
        packed = np.zeros((3 * width + 1, diagonal.size), order="F")
        packed[2 * width] = diagonal[self._order]
        packed[2 * width + row - column, column] = packed[2 * width + column - row, row] = entries
        packed, pivots, is_singular = dgbtrf(packed, width, width, overwrite_ab=True)
        return None if is_singular else BandFactors(packed, pivots, self._order, self._places)


class BandFactors(NamedTuple):
    packed: Matrix
    pivots: Indices
    order: Indices
    places: Indices

    def solve(self, right: Vector) -> Vector:
        width = len(self.packed) // 3
        solution: Vector = dgbtrs(self.packed, width, width, right[self.order], self.pivots)[0]
        return solution[self.places]
