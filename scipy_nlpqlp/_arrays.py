"""Names, constants and reductions for the arrays that pass between the layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[Any]
Matrix: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

EPSILON = float(np.finfo(float).eps)
# Small enough to vanish beside any real quantity, large enough to square and divide by.
TINY = 1e-150
# Workspace per column, which lets LAPACK use its blocked algorithms.
BLOCK = 64


def largest(values: Vector) -> float:
    """The largest entry, NaN if there is one, 0 if empty. Thrice as fast as ``max`` when short."""
    return float(values[values.argmax()]) if values.size else 0.0


def all_finite(values: NDArray[Any]) -> bool:
    """Whether no entry is NaN or infinite."""
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)
