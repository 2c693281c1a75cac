"""Orthogonal factors of the active normals, N = Q [R; 0], kept current in O(n^2) a change."""

import math

import numpy as np
from scipy.linalg import qr_delete
from scipy.linalg.blas import dgemv, dger
from scipy.linalg.lapack import dgeqrf, dorgqr, dtrtrs

from .._arrays import BLOCK, Matrix, Vector


class Factors:
    """Q is square; R is the upper triangle of the first ``count`` columns of ``triangle``."""

    __slots__ = ("basis", "count", "triangle")

    def __init__(self, normals: Matrix) -> None:
        """Factorise the rows of ``normals``, of which there are at most n."""
        self.count, n = normals.shape
        self.triangle = np.zeros((n, n), order="F")
        if not self.count:
            self.basis = np.eye(n, order="F")
            return
        packed, reflectors, _, _ = dgeqrf(normals.T, BLOCK * n)
        self.triangle[:, : self.count] = packed
        self.basis = dorgqr(self.triangle, reflectors, BLOCK * n)[0]

    def pivots(self) -> Vector:
        """The distance of each normal from the span of those before it."""
        return np.abs(self.triangle.diagonal()[: self.count])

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
        dger(1.0 / (pivot * mirror[0]), dgemv(1.0, free, mirror), mirror, a=free, overwrite_a=True)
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
