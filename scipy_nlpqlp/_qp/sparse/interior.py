"""Solves a convex sparse program by PIQP's interior-point method, and reads off its active set."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_matrix

from ..._base.arrays import Indices, Mask, Vector, all_finite, largest
from ..program import QPError
from .kkt import Convexification, Estimate
from .piqp_call import ConvexProgram, PrimalDual, solve_by_piqp
from .scaled import ScaledProgram, WorkingSet


class InteriorSolution(NamedTuple):
    members: WorkingSet
    estimate: Estimate
    error: QPError


class _Slacks(NamedTuple):
    """Further variables. Each enters one row with its coefficient, and has a cost and a bound."""

    rows: Indices
    coefficients: Vector
    curvatures: Vector
    lower: Vector


def solve_interior(program: ScaledProgram, added: Convexification) -> InteriorSolution:
    """The program must be convex, with what is ``added``, wherever its equalities hold."""
    n, is_inequality = program.n, program.is_inequality
    if added.held is not None:
        is_inequality = is_inequality & ~added.held.rows  # They become equalities with a slack.
    diagonal, linear = added.applied_to(program)
    slacks = _slacks(program, added, is_inequality)
    convex = ConvexProgram(
        _hessian(program, np.append(diagonal[:n], slacks.curvatures)),
        np.append(linear[:n], np.zeros(slacks.rows.size)),
        _rows(program, slacks, ~is_inequality),
        -linear[n:][~is_inequality],
        _rows(program, slacks, is_inequality),
        -linear[n:][is_inequality],
        np.append(program.lower, slacks.lower),
        np.append(program.upper, np.full(slacks.rows.size, np.inf)),
    )
    found, error = solve_by_piqp(convex, largest(program.tolerance))
    y = np.empty(is_inequality.size)
    y[~is_inequality], y[is_inequality] = found.of_equalities, found.of_inequalities
    v = np.concatenate((found.x[:n], -y))
    estimate = Estimate(v, program.off_diagonal @ v + diagonal * v + linear, 0.0)
    error = error if all_finite(estimate.w) else QPError.INACCURATE
    return InteriorSolution(_active_set(program, estimate, found), estimate, error)


def _active_set(program: ScaledProgram, estimate: Estimate, found: PrimalDual) -> WorkingSet:
    """A constraint counts as active if its multiplier exceeds its slack."""
    n = program.n
    z, of_lower, of_upper = estimate.v[:n], found.of_lower[:n], found.of_upper[:n]
    return WorkingSet(
        ~program.is_inequality | (-estimate.v[n:] > np.abs(estimate.w[n:])),
        (of_lower > z - program.lower) & (of_lower >= of_upper),
        (of_upper > program.upper - z) & (of_upper > of_lower),
    )


def _slacks(program: ScaledProgram, added: Convexification, is_inequality: Mask) -> _Slacks:
    """One for each compliant row, and one for each inequality that is held."""
    compliance = -program.diagonal[program.n :]
    soft, held = np.flatnonzero(compliance), np.flatnonzero(program.is_inequality & ~is_inequality)
    return _Slacks(
        np.append(soft, held),
        np.append(np.sqrt(np.abs(compliance[soft])), np.full(held.size, -1.0)),
        np.append(np.sign(compliance[soft]), np.full(held.size, added.stiffness)),
        np.append(np.full(soft.size, -np.inf), np.zeros(held.size)),
    )


def _hessian(program: ScaledProgram, diagonal: Vector) -> Any:
    """The upper triangle."""
    structure, places = program.structure, np.arange(diagonal.size)
    own = structure.of_hessian
    at = np.append(structure.column[own], places), np.append(structure.row[own], places)
    return csc_matrix((np.append(program.entries[own], diagonal), at), (places.size, places.size))


def _rows(program: ScaledProgram, slacks: _Slacks, is_chosen: Mask) -> Any:
    structure, n = program.structure, program.n
    own = structure.of_rows
    rows = np.append(structure.row[own] - n, slacks.rows)
    columns = np.append(structure.column[own], n + np.arange(slacks.rows.size))
    entries, kept = np.append(program.entries[own], slacks.coefficients), is_chosen[rows]
    at = (np.cumsum(is_chosen) - 1)[rows[kept]], columns[kept]
    return csc_matrix((entries[kept], at), (np.count_nonzero(is_chosen), n + slacks.rows.size))
