"""What the QP solver takes and returns.

    minimise    d'B d / 2 + gradient'd                     with  inverse(B) = factor factor'
    subject to  rows d + values  = 0   in the first n_eq rows
                rows d + values >= 0   in the others
                lower <= d <= upper

Constraints are numbered in one sequence: the m rows, the n lower bounds, the n upper bounds.
"""

from dataclasses import dataclass
from enum import IntEnum

from .._arrays import Matrix, Vector


class QPError(IntEnum):
    """Why the solver gave up."""

    NONE = 0
    ITERATION_LIMIT = 1
    INACCURATE = 2
    INCONSISTENT = 3


@dataclass(slots=True)
class Program:
    """A quadratic program, and how closely it must be solved.

    ``size`` holds the typical magnitude of each variable and ``row_scale`` the change of each
    row over one size. Row j counts as met when its violation is below
    ``tolerance[j] * row_scale[j] * max|d / size|``, for steps of moderate length.
    A row that is known to few digits needs a
    tolerance to match, or its error would make it look independent of the rows that imply it.
    """

    factor: Matrix
    gradient: Vector
    rows: Matrix
    values: Vector
    n_eq: int
    lower: Vector
    upper: Vector
    size: Vector
    row_scale: Vector
    tolerance: Vector


@dataclass(slots=True)
class Solution:
    """The minimiser ``step = factor @ whitened``, so that ``step'B step = |whitened|^2``.

    With ``multipliers`` for all m + 2n constraints, split into u, lower and upper:
    ``B step + gradient = rows'u + lower - upper``.
    """

    step: Vector
    whitened: Vector
    multipliers: Vector
    active: list[int]
    error: QPError = QPError.NONE
