"""Solves a convex sparse program by PIQP's interior-point method, and reads off its active set."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_matrix

from ..._base.arrays import Indices, Mask, Vector, all_finite, largest
from ..program import QPError
from .kkt import COARSE_REGULARISATION, Convexification, Estimate
from .scaled import ScaledProgram, WorkingSet

# A program that has a solution seldom takes half as many iterations.
MOST_ITERATIONS = 100
# The residuals and the duality gap must be small enough to tell active constraints from inactive
# ones, even for the short steps near a solution.
INTERIOR_TOLERANCE, LEAST_GAP = 1e-10, 1e-12
# An answer that has missed them still gives a direction if its relative residuals are below this.
USABLE_RESIDUAL = 1e-6
# The tolerance on a proof that the constraints contradict each other. At PIQP's default, a feasible
# program whose variables must move far beyond their scales can pass for infeasible.
INFEASIBILITY_TOLERANCE = 1e-8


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
    slacks, solver = _slacks(program, added, is_inequality), _new_solver(largest(program.tolerance))
    solver.setup(
        _hessian(program, np.append(diagonal[:n], slacks.curvatures)),
        np.append(linear[:n], np.zeros(slacks.rows.size)),
        _rows(program, slacks, ~is_inequality),
        -linear[n:][~is_inequality],
        _rows(program, slacks, is_inequality),
        -linear[n:][is_inequality],
        np.full(np.count_nonzero(is_inequality), np.inf),
        np.append(program.lower, slacks.lower),
        np.append(program.upper, np.full(slacks.rows.size, np.inf)),
    )
    solver.solve()
    result, y = solver.result, np.empty(is_inequality.size)
    y[~is_inequality], y[is_inequality] = -result.y, result.z_l
    v = np.concatenate((result.x[:n], -y))
    estimate = Estimate(v, program.off_diagonal @ v + diagonal * v + linear, 0.0)
    error = _error(result.info) if all_finite(estimate.w) else QPError.INACCURATE
    return InteriorSolution(_active_set(program, estimate, result), estimate, error)


def _new_solver(tolerance: float) -> Any:
    """Rows that are known only to the ``tolerance`` must not be met more closely than that."""
    import piqp

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.max_iter = MOST_ITERATIONS
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_rel = max(
        tolerance, INTERIOR_TOLERANCE
    )
    settings.eps_duality_gap_abs = LEAST_GAP
    settings.eps_primal_inf = INFEASIBILITY_TOLERANCE
    settings.delta_init = settings.rho_init = COARSE_REGULARISATION
    settings.preconditioner_iter = 0  # The program is equilibrated already.
    return solver


def _error(info: Any) -> QPError:
    if info.status.name == "PIQP_PRIMAL_INFEASIBLE":
        return QPError.INCONSISTENT
    is_near = max(info.primal_res_rel, info.dual_res_rel) < USABLE_RESIDUAL
    return QPError.NONE if is_near or info.status.name == "PIQP_SOLVED" else QPError.ITERATION_LIMIT


def _active_set(program: ScaledProgram, estimate: Estimate, result: Any) -> WorkingSet:
    """A constraint counts as active if its multiplier exceeds its slack."""
    n = program.n
    z, of_lower, of_upper = estimate.v[:n], result.z_bl[:n], result.z_bu[:n]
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
