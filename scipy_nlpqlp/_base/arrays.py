"""Names, constants and reductions for the arrays that pass between the layers."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dasum, ddot, dgemm

Vector: TypeAlias = NDArray[Any]
Matrix: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

EPSILON = float(np.finfo(float).eps)
# Small enough to vanish beside any real quantity, large enough to square and divide by.
TINY = 1e-150
# No run moves this far, so a limit beyond it stands for none. Its square is still a float.
OUT_OF_REACH = 1e100
# Workspace per column, which lets LAPACK use its blocked algorithms.
LAPACK_BLOCK = 64


# On short arrays the time goes into the call. BLAS's own routines are called thrice as fast as
# NumPy's, but on long arrays either would wait for threads that have too little to do.
SHORT_ARRAY = 4000
# With fewer entries than this, Python goes through a list sooner than NumPy is called.
FEW_ENTRIES = 16
# NumPy takes these in half the time that it needs to convert a float.
ZERO, TINY_OPERAND = np.array(0.0), np.array(TINY)


def largest(values: Vector) -> float:
    """The largest entry, NaN if there is one, 0 if empty. Thrice as fast as ``max`` when short."""
    return values.item(values.argmax()) if values.size else 0.0


def inner(left: Vector, right: Vector) -> float:
    """The inner product of two real vectors."""
    if 0 < left.size < SHORT_ARRAY:
        return ddot(left, right)  # type: ignore[no-any-return]
    return float(np.einsum("i,i", left, right)) if left.size else 0.0


def total(magnitudes: Vector) -> float:
    """The sum of entries that are not negative."""
    return dasum(magnitudes) if 0 < magnitudes.size < SHORT_ARRAY else float(magnitudes.sum())


def has_any(values: NDArray[Any]) -> bool:
    """Whether an entry of the vector is not 0. Many times as fast as ``any`` when short."""
    return any(values.tolist()) if values.size < FEW_ENTRIES else bool(np.count_nonzero(values))


def clipped(values: Matrix, lower: Vector, upper: Vector) -> Matrix:
    """Like NumPy's ``clip``, without the layers of Python that it goes through."""
    return np.minimum(np.maximum(values, lower), upper)


def product(left: Matrix, right: Matrix) -> Matrix:
    """The product of two matrices by SciPy's BLAS, whose threads the factorisations use too."""
    if not (left.size and right.size):
        return np.zeros((left.shape[0], right.shape[1]))
    return dgemm(1.0, left, right)  # type: ignore[no-any-return]


def all_finite(values: NDArray[Any]) -> bool:
    """Whether no entry is NaN or infinite."""
    if 0 < values.size < SHORT_ARRAY and math.isfinite(dasum(values.ravel())):
        return True
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)
