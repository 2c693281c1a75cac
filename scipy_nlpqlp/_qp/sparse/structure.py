"""The pattern of the KKT matrix  [H A'; A -E],  and its LDL' factors by qdldl.

The pattern holds all variables and all rows, whichever of them are active. So it stays the same
from one working set to the next, and mostly from one program to the next, and is ordered only once.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csc_matrix, csr_array

from ..._base.arrays import Indices, Vector, all_finite
from ..._base.csr import have_same_pattern, rows_of_entries, with_data
from .band import Band


class Structure:
    """Holds the entries off the diagonal once: H's strict lower triangle, and then A.

    Entry k lies at ``row[k]`` and ``column[k]`` of the whole matrix, whose order is ``size``.
    """

    def __init__(self, hessian: Any, rows: Any) -> None:
        (m, n), self._matrices = rows.shape, (hessian, rows)
        self.size = n + m
        own = rows_of_entries(hessian)
        self._below = np.flatnonzero(hessian.indices < own)
        self._on_diagonal = np.flatnonzero(hessian.indices == own)
        self._diagonal_at = own[self._on_diagonal]
        self.row: Indices = np.concatenate((own[self._below], n + rows_of_entries(rows)))
        self.column: Indices = np.append(hessian.indices[self._below], rows.indices).astype(np.intp)
        self.of_hessian, self.of_rows = slice(self._below.size), slice(self._below.size, None)
        starts = np.searchsorted(self.row, np.arange(self.size + 1))
        shape = self.size, self.size
        lower = csr_array((np.arange(1, self.row.size + 1), self.column, starts), shape)
        self._sources = lower + lower.T  # the number of the entry at each place
        self._sources.data -= 1
        # qdldl takes the upper triangle by columns. Each ends with its entry on the diagonal.
        ends = starts + np.arange(self.size + 1)
        self._places, self._diagonal_places = np.arange(self.row.size) + self.row, ends[1:] - 1
        indices = np.empty(ends[-1], np.intp)
        indices[self._places], indices[self._diagonal_places] = self.column, np.arange(self.size)
        self._triangle = csc_matrix((np.zeros(indices.size), indices, ends), shape)
        self._factors: Any = None
        self._band: Any = None
        self._latest: Any = None  # those factors or the band's, whichever are to solve

    def fits(self, hessian: Any, rows: Any) -> bool:
        return all(map(have_same_pattern, self._matrices, (hessian, rows)))

    def entries(self, hessian: Any, rows: Any) -> tuple[Vector, Vector]:
        """Those off the diagonal, and the diagonal with 0 for the rows."""
        diagonal = np.zeros(self.size)
        diagonal[self._diagonal_at] = hessian.data[self._on_diagonal]
        return np.concatenate((hessian.data[self._below], rows.data)), diagonal

    def symmetric(self, entries: Vector) -> Any:
        """The matrix that has these entries on both sides of the diagonal, and 0 on it."""
        return with_data(self._sources, entries.take(self._sources.data))

    def factorise(self, entries: Vector, diagonal: Vector) -> None:
        data = self._triangle.data
        data[self._places], data[self._diagonal_places] = entries, diagonal
        if self._factors is not None:
            self._factors.update(self._triangle, upper=True)
        else:
            import qdldl

            with suppress(RuntimeError):  # A pivot is 0.
                self._factors = qdldl.Solver(self._triangle, upper=True)
        self._latest = self._factors

    def count_positive(self) -> int:
        """Of the eigenvalues of the latest matrix; -1 if a pivot is 0 or has overflowed."""
        if self._factors is None:
            return -1
        pivots = self._factors.factors()[1]
        is_regular = np.count_nonzero(pivots) == pivots.size and all_finite(pivots)
        return int(np.count_nonzero(pivots > 0)) if is_regular else -1

    def factorise_with_pivoting(self, diagonal: Vector) -> bool:
        """The latest matrix with this diagonal. False if it is singular or has no narrow band."""
        if self._band is None:
            self._band = Band(self.row, self.column, self.size)
        factors = self._band.factorise(self._triangle.data[self._places], diagonal)
        self._latest = factors or self._factors
        return factors is not None

    def drop_pivoting(self) -> None:
        self._latest = self._factors

    def solve(self, right: Vector) -> Vector:
        """By the latest factors."""
        solution: Vector = self._latest.solve(right)
        return solution
