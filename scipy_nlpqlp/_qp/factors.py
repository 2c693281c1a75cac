"""Orthogonal factors of the active normals, N = Q [R; 0], kept current in O(n^2) a change."""

import math

import numpy as np
from scipy.linalg import qr_delete
from scipy.linalg.blas import dgemv
from scipy.linalg.lapack import dgeqrf, dorgqr, dtrtrs

from .._base.arrays import LAPACK_BLOCK, Matrix, Vector
from .._base.dense import add_outer


class Factors:
    """Q is square; R is the upper triangle of the first ``count`` columns of ``triangle``."""

    __slots__ = ("basis", "count", "triangle")

    def __init__(self, basis: Matrix, triangle: Matrix, count: int) -> None:
        self.basis, self.triangle, self.count = basis, triangle, count

    @classmethod
    def of(cls, normals: Matrix) -> "Factors":
        """Factorise the rows of ``normals``, of which there are at most n."""
        count, n = normals.shape
        triangle = np.zeros((n, n), order="F")
        if not count:
            return cls(np.eye(n, order="F"), triangle, 0)
        triangle[:, :count], reflectors, _, _ = dgeqrf(normals.T, LAPACK_BLOCK * n)
        return cls(dorgqr(triangle, reflectors, LAPACK_BLOCK * n)[0], triangle, count)

    def explicit(self) -> "Factors":
        """The factors with Q as a matrix, which it is already."""
        return self

    def independent(self, normals: Matrix, share: float) -> list[bool]:
        """Whether ``share`` of each normal's length is outside the span of those before it."""
        pivots, squares = self.triangle.diagonal().tolist(), np.vecdot(normals, normals).tolist()
        return [abs(pivot) > share * math.sqrt(square) for pivot, square in zip(pivots, squares)]

    def rotate(self, vector: Vector) -> Vector:
        """Q' vector."""
        rotated: Vector = dgemv(1.0, self.basis, vector, trans=1)
        return rotated

    def rotate_back(self, vector: Vector) -> Vector:
        """Q vector."""
        restored: Vector = dgemv(1.0, self.basis, vector)
        return restored

    def solve(self, vector: Vector, transposed: bool = False) -> Vector:
        """Solve R y = vector, or R' y = vector."""
        if not self.count:
            return vector
        solution: Vector = dtrtrs(self.triangle[:, : self.count], vector, 0, transposed)[0]
        return solution

    def append(self, rotated: Vector) -> None:
        """Add a normal, given as Q' normal, by one Householder reflection of Q's free columns."""
        count = self.count
        mirror = rotated[count:].copy()
        pivot = -math.copysign(math.sqrt(mirror.dot(mirror)), mirror[0])
        mirror[0] -= pivot
        free = self.basis[:, count:]
        add_outer(free, dgemv(1.0 / (pivot * mirror[0]), free, mirror), mirror)
        self.triangle[:count, count] = rotated[:count]
        self.triangle[count, count] = pivot
        self.count += 1

    def delete(self, position: int) -> None:
        """Remove a normal by Givens rotations."""
        count = self.count
        self.count -= 1
        if position < self.count:
            self.basis, self.triangle[:, : self.count] = qr_delete(
                self.basis,
                self.triangle[:, :count],
                position,
                which="col",
                overwrite_qr=True,
                check_finite=False,
            )
