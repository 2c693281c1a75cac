"""Triangular roots R of matrices A'A. Forming the product would lose half the digits."""

import numpy as np
from scipy.linalg.lapack import dtpqrt, dtrtri

from ..._base.arrays import LAPACK_BLOCK, Matrix, Vector


def triangle(rows: Matrix) -> Matrix:
    """R, with as many rows as A has columns, or as A has if those are fewer."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def with_diagonal(root: Matrix, diagonal: Vector) -> Matrix:
    """The square root of  R'R + diagonal.  LAPACK skips the zeros of the two triangles."""
    n = diagonal.size
    square = np.zeros((n, n), order="F")
    square[: len(root)] = root
    found = dtpqrt(n, min(n, LAPACK_BLOCK), square, np.diag(np.sqrt(diagonal)), overwrite_a=True)
    return np.asarray(found[0])


def inverse(root: Matrix) -> Matrix:
    """The factor of the inverse of R'R that a program takes."""
    return np.ascontiguousarray(dtrtri(root)[0])
