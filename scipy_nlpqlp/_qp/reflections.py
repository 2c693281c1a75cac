"""Orthogonal factors of the active normals, N = Q [R; 0], that change by many normals at once.

Q is never formed. It is a product with one link of Householder reflections for each change, and
LAPACK makes and applies a link by matrix products, which are many times faster than the products
with vectors that one change after another would take.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgemqrt, dgeqrt, dtpmqrt, dtpqrt, dtrtrs

from .._base.arrays import Indices, Mask, Matrix, Vector
from .._base.dense import panel
from .factors import Factors


class _Addition(NamedTuple):
    """Triangularises new normals in the coordinates from ``first`` on."""

    first: int
    mirrors: Matrix
    weights: Matrix

    def apply(self, columns: Matrix, transposed: bool) -> None:
        free = columns[self.first :]
        free[:] = dgemqrt(self.mirrors, self.weights, free, "L", "T" if transposed else "N")[0]


class _Removal(NamedTuple):
    """Moves the ``dropped`` coordinates behind the ``kept``, and folds their rows of R in."""

    kept: Indices
    dropped: Indices
    mirrors: Matrix
    weights: Matrix

    def apply(self, columns: Matrix, transposed: bool) -> None:
        first = self.dropped[0]
        middle = first + self.kept.size
        before = self.kept, self.dropped
        after = slice(first, middle), slice(middle, middle + self.dropped.size)
        source, target = (before, after) if transposed else (after, before)
        parts = columns[source[0]], columns[source[1]]
        columns[target[0]], columns[target[1]], _ = dtpmqrt(
            0, self.mirrors, self.weights, *parts, "L", "T" if transposed else "N"
        )


class Reflections:
    """R is the leading ``count`` rows and columns of ``triangle``, with zeros below."""

    def __init__(self, n: int) -> None:
        self.count, self._panel = 0, panel(n)
        self.triangle = np.zeros((n, n), order="F")
        self._links: list[_Addition | _Removal] = []

    def extend(self, normals: Matrix) -> Vector:
        """Add the rows of ``normals``. Returns their distances from the span of those before."""
        first, added = self.count, len(normals)
        last = self.count = first + added
        rotated = self.rotate(normals.T)
        mirrors, weights, _ = dgeqrt(min(self._panel, added), rotated[first:], overwrite_a=True)
        self.triangle[:first, first:last] = rotated[:first]
        self.triangle[first:last, first:last] = np.tril(mirrors[:added].T).T
        self._links.append(_Addition(first, mirrors, weights))
        distances: Vector = np.abs(mirrors.diagonal())
        return distances

    def retain(self, keep: Mask) -> None:
        """Remove at least one normal. The rows and columns of R that stay are still a triangle."""
        dropped = np.flatnonzero(~keep)
        first = dropped[0]
        kept = first + np.flatnonzero(keep[first:])
        last = self.count = self.count - dropped.size
        if not kept.size:
            return
        # Gathering from the transpose leaves the columns contiguous, as LAPACK wants them.
        columns = self.triangle.T[kept, : keep.size]
        parts = columns.take(kept, 1).T, columns.take(dropped, 1).T
        corner, mirrors, weights, _ = dtpqrt(0, min(self._panel, kept.size), *parts, True, True)
        self.triangle[:first, first:last] = columns.T[:first]
        self.triangle[first:last, first:last] = corner
        self._links.append(_Removal(kept, dropped, mirrors, weights))

    def rotate(self, array: Matrix) -> Matrix:
        """Q' array, for a vector or a matrix."""
        rotated = np.array(array, order="F")
        for link in self._links:
            link.apply(rotated.reshape(len(array), -1, order="F"), transposed=True)
        return rotated

    def rotate_back(self, array: Matrix) -> Matrix:
        """Q array, for a vector or a matrix."""
        restored = np.array(array, order="F")
        for link in reversed(self._links):
            link.apply(restored.reshape(len(array), -1, order="F"), transposed=False)
        return restored

    def solve(self, vector: Vector, transposed: bool = False) -> Vector:
        """Solve R y = vector, or R' y = vector."""
        solution: Vector = dtrtrs(self.triangle[:, : self.count], vector, 0, transposed)[0]
        return solution

    def explicit(self) -> Factors:
        """The factors with Q as a matrix, for changes one by one. They take over the triangle."""
        return Factors(self.rotate_back(np.eye(len(self.triangle))), self.triangle, self.count)
