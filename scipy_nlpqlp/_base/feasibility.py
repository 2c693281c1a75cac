"""By how much constraints are broken, and at which points a feasible method may call f.

The constraints are rows: first ``n_eq`` equalities g = 0, and then inequalities g >= 0.
"""

import numpy as np

from .arrays import ZERO, Mask, Matrix, Vector

# A step meets a linear equality only up to the errors of the QP solver. So a point counts as
# feasible if it misses the equality by no more than this share of the row's scale.
LINEAR_EQUALITY_TOLERANCE = 2e-12


def violations(constraints: Vector, n_eq: int) -> Vector:
    """By how much each constraint is broken."""
    if n_eq == constraints.size:
        return abs(constraints)
    broken: Vector = -constraints
    np.maximum(broken, ZERO, out=broken)
    if n_eq:
        np.abs(constraints[:n_eq], broken[:n_eq])
    return broken


def strict_tolerances(linear: Mask, n_eq: int, row_scale: Vector | float) -> Vector:
    """By how much each constraint may be broken at a point where a feasible method calls f.

    Inequalities must hold exactly, and linear equalities up to rounding. Nonlinear equalities are
    met only in the limit, so they may be broken by any amount.
    """
    tolerances = LINEAR_EQUALITY_TOLERANCE * (np.arange(linear.size) < n_eq) * row_scale
    tolerances[:n_eq][~linear[:n_eq]] = np.inf
    return tolerances


def is_feasible(constraints: Matrix, n_eq: int, tolerances: Vector) -> Mask:
    """For each line of values, whether all are defined and within their tolerances."""
    holds = np.isfinite(constraints) & (constraints >= -tolerances)
    holds[..., :n_eq] &= constraints[..., :n_eq] <= tolerances[:n_eq]
    return np.asarray(holds.all(axis=-1))
