"""What the QP solver takes and returns.

    minimise    d'B d / 2 + gradient'd                     with  inverse(B) = factor factor'
    subject to  rows d + values  = 0   in the first n_eq rows
                rows d + values >= 0   in the others
                lower <= d <= upper

Constraints are numbered in one sequence: the m rows, the n lower bounds, the n upper bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from .._base.arrays import TINY, Matrix, Vector
from .._base.codes import no_time_limit


class QPError(IntEnum):
    """Why the solver gave up."""

    NONE = 0
    ITERATION_LIMIT = 1
    INACCURATE = 2
    INCONSISTENT = 3


@dataclass(slots=True)
class Program:
    """A quadratic program, and how closely it must be solved.

    ``x_scale`` holds the typical magnitude of each variable, and ``row_scale`` the change of each
    row over a step of that size. For steps of moderate length, row j counts as met when its
    violation is below ``tolerance[j] * row_scale[j] * max|d / x_scale|``. A row that is known to
    few digits needs a tolerance to match. Otherwise its error would make it look independent of
    the rows that imply it.

    If there is a ``hessian``, it takes the place of B. It may be indefinite, and then the solver
    makes it convex. Along a direction that the active constraints leave free, it raises the
    curvature over a scaled length of 1 to ``least_curvature``, which only keeps B from being
    singular, and further until the step along it has about the scaled length ``radius`` at most.

    The solvers call ``check_time`` before each long piece of work. It may raise to end the run.
    """

    factor: Matrix
    gradient: Vector
    rows: Matrix
    values: Vector
    n_eq: int
    lower: Vector
    upper: Vector
    x_scale: Vector
    row_scale: Vector
    tolerance: Vector
    hessian: Any = None
    least_curvature: float = 0.0
    radius: float = math.inf
    check_time: Callable[[], object] = no_time_limit


def with_variables(program: Program, rows: Matrix, root: float, cost: float) -> Program:
    """The program with the further columns of ``rows`` as unbounded variables.

    Each such variable t adds  cost t + (t / root)^2 / 2  to the objective.
    """
    n = program.gradient.size
    extra = rows.shape[1] - n
    factor = np.diag(np.full(n + extra, root))
    factor[:n, :n] = program.factor
    free = np.full(extra, np.inf)
    # Their scales must not make the step look long, which would loosen the tolerances.
    return replace(
        program,
        factor=factor,
        gradient=np.append(program.gradient, np.full(extra, cost)),
        rows=rows,
        lower=np.append(program.lower, -free),
        upper=np.append(program.upper, free),
        x_scale=np.append(program.x_scale, np.full(extra, 1.0 / TINY)),
    )


@dataclass(slots=True)
class Solution:
    """The minimiser ``step = factor @ whitened``, so that ``step'B step = |whitened|^2``.

    With ``multipliers`` for all m + 2n constraints, split into u, lower and upper:
    ``B step + gradient = rows'u + lower - upper``.

    A solver for an objective with kinks also gives the ``weights`` of its terms, and says whether a
    trust region has held the step back.

    For a program with a ``hessian``, ``whitened`` is empty, and the solver gives the ``curvature``
    step'B step of the convex matrix that it has used. It also says whether the Hessian
    ``is_concave`` along some direction that the active constraints leave free.
    """

    step: Vector
    whitened: Vector
    multipliers: Vector
    active: list[int]
    error: QPError = QPError.NONE
    weights: Vector | None = None
    is_held_back: bool = False
    curvature: float | None = None
    is_concave: bool = False
