"""Dense algebra that seldom waits for BLAS's threads.

On a busy machine, BLAS loses some milliseconds each time that it hands work to its threads, until
all of them have had a turn on a core. OpenBLAS does that dozens of times for one Cholesky factor of
order 200, which alone takes a fraction of a millisecond. The number of threads belongs to the whole
process, so it is left alone. These functions use routines that hand work over rarely or never.
"""

import os

import numpy as np
from scipy.linalg.blas import dgemm, dsyrk, dtrsm
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpptrf, dtpttr, dtrttp

from .arrays import Matrix, Vector

# OpenBLAS reads these when it is loaded, and obeys the first that is set.
HAS_ONE_THREAD = (os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS")) == "1"
# Below this order, OpenBLAS factorises without threads.
LEAST_THREADED = 64
# The routine for packed triangles never uses threads. Beyond this order it loses more than a wait.
LARGEST_PACKED = 512


def cholesky(matrix: Matrix) -> Matrix | None:
    """R with  R'R = matrix,  or None if there is none. Only the upper triangles have a meaning."""
    n = len(matrix)
    if n < LEAST_THREADED or HAS_ONE_THREAD:
        root, failed = dpotrf(matrix, clean=0)
    elif n <= LARGEST_PACKED:
        packed, failed = dpptrf(n, dtrttp(matrix)[0], overwrite_ap=True)
        root = dtpttr(n, packed)[0]
    else:
        return _cholesky_by_halves(matrix, n // 2)
    return None if failed else root


def _cholesky_by_halves(matrix: Matrix, half: int) -> Matrix | None:
    if (first := cholesky(matrix[:half, :half])) is None:
        return None
    border = dtrsm(1.0, first, matrix[:half, half:], trans_a=1)
    if (last := cholesky(dsyrk(-1.0, border, 1.0, matrix[half:, half:], trans=1))) is None:
        return None
    root = np.zeros(matrix.shape, order="F")
    root[:half, :half], root[:half, half:], root[half:, half:] = first, border, last
    return root


def inverse(matrix: Matrix) -> Matrix:
    """Solving for the identity hands work over once, and LAPACK's inversion for every block."""
    factors, pivots, _ = dgetrf(matrix)
    return dgetrs(factors, pivots, np.eye(len(matrix), order="F"), overwrite_b=True)[0]  # type: ignore[no-any-return]


def add_outer(matrix: Matrix, left: Vector, right: Vector) -> None:
    """Add  left right'  to a matrix that is stored by columns.

    As a matrix product this takes no threads up to the order 500, and as an update only up to 90.
    """
    dgemm(1.0, left, right, 1.0, matrix, 0, 1, True)
