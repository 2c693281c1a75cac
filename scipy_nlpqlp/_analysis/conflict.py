"""Finds a smallest set of conditions that conflict, at a minimum of the violation.

There the gradients of the rows and bounds, times their multipliers, add up to 0. So their
linearisations cannot all hold. Each smallest such set is a vertex of the polyhedron of these
combinations (Gleeson and Ryan, "Identifying minimally infeasible subsystems of inequalities"), and
one linear program finds a vertex. The model is not called.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array, diags_array, vstack

from .._base.arrays import TINY, Indices, Mask, Matrix, Vector, largest
from .._base.conflict import Conflict
from .._base.tall import as_sparse

# A condition that is met takes no part if its force is within this multiple of the error of all.
NEGLIGIBLE_FORCE = 10.0
# A conflict of linear rows holds everywhere, so a curved row costs this much more in the choice.
CURVED_COST = 100.0
# Below this share of the largest, a weight of the linear program is its rounding.
LEAST_WEIGHT = 1e-9
# Linear rows conflict everywhere if their forces cancel up to this share.
BALANCED_SHARE = 1e-9


class Balance(NamedTuple):
    """The constraints at a minimum of the violation, in the free variables."""

    jacobian: Matrix
    values: Vector
    multipliers: Vector
    bound_multipliers: Vector  # of the lower bounds, then of the upper
    x_scale: Vector
    tolerances: Vector  # the relative error of each gradient
    is_linear: Mask
    is_broken: Mask
    fixed_columns: Matrix | None  # NaN where they are unknown


def find_conflict(balance: Balance) -> Conflict:
    m = balance.values.size
    multipliers = np.append(balance.multipliers, balance.bound_multipliers)
    members = _taking_part(balance, np.flatnonzero(multipliers))
    forces, is_row = _forces(balance, members), members < m
    gaps = np.zeros(members.size)
    gaps[is_row] = -(balance.multipliers * balance.values * balance.is_broken)[members[is_row]]
    is_linear = ~is_row
    is_linear[is_row] = balance.is_linear[members[is_row]]
    weights = _vertex(_cancelling(forces), gaps, np.where(is_linear, 1.0, CURVED_COST))
    is_member, factors = weights > 0, weights * multipliers[members]
    gap, rows = float(weights.dot(gaps)), members[is_member & is_row]
    is_cancelled = largest(abs(weights @ forces)) <= BALANCED_SHARE * largest(weights @ abs(forces))
    fixed = balance.fixed_columns
    return Conflict(
        rows,
        gap / abs(factors[is_member & is_row]),
        members[is_member & ~is_row] - m,
        gap / factors[is_member & ~is_row],
        None if fixed is None else _fixed_moves(fixed[rows], factors[is_member & is_row], gap),
        is_global=bool(is_linear[is_member].all() and is_cancelled),
        # At the minimum, each row that is broken belongs to some conflict.
        has_more=bool(np.count_nonzero(balance.is_broken) > balance.is_broken[rows].sum()),
    )


def _forces(balance: Balance, members: Indices) -> Any:
    """A line for each member: its gradient in the scaled variables, times its multiplier."""
    m, n = balance.values.size, balance.x_scale.size
    rows, bounds = members[members < m], members[members >= m] - m
    of_rows = diags_array(balance.multipliers[rows]) @ as_sparse(balance.jacobian[rows])
    signed = np.where(bounds < n, 1.0, -1.0) * balance.bound_multipliers[bounds]
    of_bounds = csr_array((signed, (np.arange(bounds.size), bounds % n)), (bounds.size, n))
    return csr_array(vstack((of_rows, of_bounds)) @ diags_array(balance.x_scale))


def _taking_part(balance: Balance, members: Indices) -> Indices:
    """Errors in the gradients give small multipliers to conditions that only happen to bind."""
    forces, rows = _forces(balance, members), members[members < balance.values.size]
    sizes = abs(forces).max(axis=1).toarray().ravel()
    error = largest(abs(forces.sum(axis=0))) + largest(
        sizes[: rows.size] * balance.tolerances[rows]
    )
    is_kept = sizes > NEGLIGIBLE_FORCE * min(error, largest(sizes) / NEGLIGIBLE_FORCE**3)
    is_kept[: rows.size] |= balance.is_broken[rows]
    kept: Indices = members[is_kept]
    return kept


def _cancelling(forces: Any) -> Any:
    """A line for each variable, whose entries are changed in proportion until they add up to 0."""
    by_variable = forces.T.tocsr()
    sizes = abs(by_variable).sum(axis=1)
    shares = diags_array(1.0 / sizes[sizes > TINY]) @ by_variable[sizes > TINY]
    return shares - diags_array(shares.sum(axis=1)) @ abs(shares)


def _vertex(equations: Any, gaps: Vector, costs: Vector) -> Vector:
    """Weights that solve the equations as weights of 1 do, and of which the most are 0."""
    rows = vstack((equations, csr_array(gaps[None] / gaps.sum())))
    right = np.append(np.zeros(equations.shape[0]), 1.0)
    found = linprog(costs, A_eq=rows, b_eq=right, method="highs-ds")
    if not found.success:
        return np.ones(gaps.size)  # Together they conflict in any case.
    return np.where(found.x > LEAST_WEIGHT * largest(found.x), found.x, 0.0)


def _fixed_moves(columns: Matrix, factors: Vector, gap: float) -> Vector:
    pulls = factors.dot(columns)
    pulls[abs(pulls) <= BALANCED_SHARE * abs(factors).dot(abs(columns))] = 0.0
    moves: Vector = gap / pulls
    return moves
