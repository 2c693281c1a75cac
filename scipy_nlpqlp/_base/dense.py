"""Dense algebra that seldom waits for BLAS's threads.

On a busy machine, BLAS loses some milliseconds each time that it hands work to its threads, until
all of them have had a turn on a core. OpenBLAS does that dozens of times for one Cholesky factor of
order 200, which alone takes a fraction of a millisecond. The number of threads belongs to the whole
process, so it is left alone. These functions use routines that hand work over rarely or never, and
cut a small job into pieces that BLAS does not think worth handing over.
"""

import math
import os

import numpy as np
from scipy.linalg.blas import dgemm, dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dgetrf, dgetri, dgetrs, dpotrf, dpptrf, dtpttr, dtrttp

from .arrays import Matrix, Vector

# OpenBLAS reads these when it is loaded, and obeys the first that is set.
HAS_ONE_THREAD = (os.getenv("OPENBLAS_NUM_THREADS") or os.getenv("OMP_NUM_THREADS")) == "1"
# OpenBLAS takes no threads for a product of so many multiplications, or a factor below this order.
UNTHREADED_PRODUCT, LEAST_THREADED = 2**18, 64
# Without threads, a job takes two or three times as long. That is less than one wait up to so many
# multiplications, and up to this order of a factor.
LARGEST_IN_PIECES, LARGEST_PACKED = 2**27, 512
# LAPACK applies so many reflections together. With the second number it takes no threads below the
# order that follows.
REFLECTION_PANEL, NARROW_PANEL, LEAST_WIDE = 32, 4, 256


def _is_cut(multiplications: int, most_whole: int = UNTHREADED_PRODUCT) -> bool:
    return most_whole < multiplications <= LARGEST_IN_PIECES and not HAS_ONE_THREAD


def times(rows: Matrix, vector: Vector, transposed: bool = False) -> Vector:
    """The product of a matrix that is stored by rows, or of its transpose, with a vector."""
    if not rows.size:
        return np.zeros(rows.shape[transposed])  # BLAS takes no empty arrays.
    if rows.size <= UNTHREADED_PRODUCT or len(rows) == 1 or not _is_cut(rows.size):
        # Keywords would double the cost of a call.
        return dgemv(1.0, rows.T, vector, 0.0, None, 0, 1, 0, 1, not transposed)  # type: ignore[no-any-return]
    half = len(rows) // 2
    if transposed:
        return times(rows[:half], vector[:half], True) + times(rows[half:], vector[half:], True)
    return np.concatenate((times(rows[:half], vector), times(rows[half:], vector)))


def add_outer(matrix: Matrix, left: Vector, right: Vector) -> None:
    """Add  left right'  to a matrix that is stored by columns.

    BLAS's own update of rank one would take threads for far smaller matrices than its product does.
    """
    if matrix.size <= UNTHREADED_PRODUCT or right.size == 1 or not _is_cut(matrix.size):
        dgemm(1.0, left, right, 1.0, matrix, 0, 1, True)
        return
    half = right.size // 2
    add_outer(matrix[:, :half], left, right[:half])
    add_outer(matrix[:, half:], left, right[half:])


def times_matrix(left: Matrix, right: Matrix) -> Matrix:
    """left right,  with all three stored by rows."""
    if _is_cut(left.size * right.shape[1]):
        return _in_tiles(right.T, left, only_upper=False).T
    return dgemm(1.0, right.T, left.T).T  # type: ignore[no-any-return]


def inner_products(left: Matrix, right: Matrix) -> Matrix:
    """left right',  stored by columns."""
    if _is_cut(left.size * len(right)):
        return _in_tiles(left, right, only_upper=False)
    return dgemm(1.0, left.T, right.T, trans_a=1)  # type: ignore[no-any-return]


def upper_products(rows: Matrix) -> Matrix:
    """The upper triangle of  rows rows',  with zeros below it, stored by columns."""
    if _is_cut(rows.size * len(rows) // 2, UNTHREADED_PRODUCT // 2):
        return np.tril(_in_tiles(rows, rows, only_upper=True).T).T
    return dsyrk(1.0, rows.T, trans=1)  # type: ignore[no-any-return]


def _in_tiles(left: Matrix, right: Matrix, only_upper: bool) -> Matrix:
    """NumPy makes one small product for each tile of a stack, without a call from Python."""
    (count, length), side = left.shape, max(math.isqrt(UNTHREADED_PRODUCT // left.shape[1]), 1)
    height = min(side, count)
    width, stack = max(UNTHREADED_PRODUCT // (length * height), 1), -(-count // height)
    padded = np.zeros((stack * height, length))
    padded[:count] = left
    tiles = padded.reshape(stack, height, length).swapaxes(1, 2)
    columns = np.zeros((len(right), stack, height))
    for start in range(0, len(right), width):
        own, needed = slice(start, start + width), (start + width) // height + 1
        chosen = slice(needed if only_upper else None)
        np.matmul(right[own], tiles[chosen], out=columns[own, chosen].swapaxes(0, 1))
    return np.asfortranarray(columns.reshape(len(right), -1)[:, :count].T)


def solve_transposed(root: Matrix, columns: Matrix) -> Matrix:
    """inverse(R') columns,  for the upper triangle R."""
    # A column at a time is several times slower again, and BLAS shares out even the smallest job.
    if _is_cut(root.size * columns.shape[1], 0):
        return np.array([dtrsv(root, column, 1, 0, 0, 1) for column in columns.T]).T
    return dtrsm(1.0, root, columns, trans_a=1)  # type: ignore[no-any-return]


def cholesky(matrix: Matrix) -> Matrix | None:
    """R with  R'R = matrix,  or None if there is none. Only the upper triangles have a meaning."""
    n = len(matrix)
    if n < LEAST_THREADED or HAS_ONE_THREAD:
        root, failed = dpotrf(matrix, clean=0)
    elif n <= LARGEST_PACKED:
        # The routine for packed triangles never takes threads.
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


def panel(order: int) -> int:
    """The block size for orthogonal factors of this order."""
    return REFLECTION_PANEL if HAS_ONE_THREAD or order >= LEAST_WIDE else NARROW_PANEL


def inverse(matrix: Matrix) -> Matrix:
    """Solving for the identity always hands work over once, and inverting once for every block."""
    factors, pivots, _ = dgetrf(matrix)
    if len(matrix) < LEAST_THREADED:
        return dgetri(factors, pivots, overwrite_lu=True)[0]  # type: ignore[no-any-return]
    return dgetrs(factors, pivots, np.eye(len(matrix), order="F"), overwrite_b=True)[0]  # type: ignore[no-any-return]
