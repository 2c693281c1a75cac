"""Hands a convex program to PIQP, and checks its answer against the program's KKT conditions.

    minimise  x'H x / 2 + cost'x   subject to  E x = e,  G x >= g,  lower <= x <= upper

PIQP's residuals are relative to the largest limit that it is given. So one limit of 1e20, which
stands for none, would let any point pass. Such limits are left out until an answer breaks them.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Vector, all_finite, inner, largest
from ..program import QPError
from .kkt import COARSE_REGULARISATION

# A program that has a solution seldom takes half as many iterations.
MOST_ITERATIONS = 100
# The residuals and the duality gap must be small enough to tell active constraints from inactive
# ones, even for the short steps near a solution.
INTERIOR_TOLERANCE, LEAST_GAP = 1e-10, 1e-12
# An answer that has missed them still gives a direction if its relative residuals are below the
# first of these, and its relative gap below the second.
USABLE_RESIDUAL, USABLE_GAP = 1e-6, 1e-2
# PIQP's absolute tolerance is on other norms, so its residuals may be this multiple of it here.
ABSOLUTE_LEEWAY = 100.0
# The tolerance on a proof that the constraints contradict each other. At PIQP's default, a feasible
# program whose variables must move far beyond their scales can pass for infeasible.
INFEASIBILITY_TOLERANCE = 1e-8
# A limit is far if x = 0 meets it with this multiple of the expected length of x to spare.
FAR_LIMIT = 1e4
# From this magnitude on, PIQP takes a limit for infinite, and prints a warning about its row.
PIQP_INFINITY = 1e30


class PrimalDual(NamedTuple):
    """A point, and the multipliers of the equalities, the inequalities and the bounds."""

    x: Vector
    of_equalities: Vector
    of_inequalities: Vector
    of_lower: Vector
    of_upper: Vector


class ConvexProgram(NamedTuple):
    """The matrices are sparse, by columns, and no entry is far above 1. H is an upper triangle."""

    hessian: Any
    cost: Vector
    equalities: Any
    targets: Vector
    inequalities: Any
    floors: Vector
    lower: Vector
    upper: Vector

    def slacks(self, x: Vector) -> Vector:
        """Those of the inequalities, the lower and the upper bounds."""
        return np.concatenate((self.inequalities @ x - self.floors, x - self.lower, self.upper - x))

    def violation(self, x: Vector) -> float:
        return max(largest(np.abs(self.equalities @ x - self.targets)), largest(-self.slacks(x)), 0)


def solve_by_piqp(program: ConvexProgram, tolerance: float) -> tuple[PrimalDual, QPError]:
    """Rows that are known only to the ``tolerance`` must not be met more closely than that."""
    tolerance, origin = max(tolerance, INTERIOR_TOLERANCE), np.zeros(program.cost.size)
    room, reach = program.slacks(origin), FAR_LIMIT * max(program.violation(origin), 1.0)
    while True:
        found, is_infeasible = _solve_within(program, min(reach, PIQP_INFINITY), tolerance)
        if is_infeasible:
            return found, QPError.INCONSISTENT
        if not all(map(all_finite, found)):
            return found, QPError.INACCURATE
        missed = room[(room >= reach) & (program.slacks(found.x) < 0)]
        if not missed.size or missed.min() >= PIQP_INFINITY:
            is_solved = meets_kkt_conditions(program, found, tolerance)
            return found, QPError.NONE if is_solved else QPError.ITERATION_LIMIT
        reach = FAR_LIMIT * missed.min()


def meets_kkt_conditions(program: ConvexProgram, found: PrimalDual, tolerance: float) -> bool:
    """Each residual is relative to the terms at the answer, and never to a limit far from it."""
    x, triangle, absolute = found.x, program.hessian, ABSOLUTE_LEEWAY * tolerance
    forces = np.array(
        [
            program.cost,
            triangle @ x + x @ triangle - triangle.diagonal() * x,
            -(found.of_equalities @ program.equalities),
            -(found.of_inequalities @ program.inequalities),
            found.of_upper - found.of_lower,
        ]
    )
    signed, force = np.concatenate(found[2:]), largest(np.abs(forces).ravel())
    binds = signed != 0
    gap = inner(signed[binds], np.abs(program.slacks(x)[binds]))
    work = float(np.abs(forces).dot(np.abs(x)).sum())
    imbalance = max(largest(np.abs(forces.sum(axis=0))), largest(-signed))
    return (
        program.violation(x) <= USABLE_RESIDUAL * largest(np.abs(x)) + absolute
        and imbalance <= USABLE_RESIDUAL * force + absolute
        and gap <= USABLE_GAP * work + absolute
    )


def _solve_within(
    program: ConvexProgram, reach: float, tolerance: float
) -> tuple[PrimalDual, bool]:
    """The answer without the limits beyond ``reach``, and whether the others prove infeasible."""
    is_near, solver = program.floors > -reach, _new_solver(tolerance)
    solver.setup(
        *program[:4],
        program.inequalities if is_near.all() else program.inequalities[is_near],
        program.floors[is_near],
        np.full(np.count_nonzero(is_near), np.inf),
        np.where(program.lower > -reach, program.lower, -np.inf),
        np.where(program.upper < reach, program.upper, np.inf),
    )
    solver.solve()
    result, of_rows = solver.result, np.zeros(is_near.size)
    of_rows[is_near] = result.z_l
    found = PrimalDual(result.x.copy(), -result.y, of_rows, result.z_bl.copy(), result.z_bu.copy())
    return found, result.info.status.name == "PIQP_PRIMAL_INFEASIBLE"


def _new_solver(tolerance: float) -> Any:
    import piqp

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.max_iter = MOST_ITERATIONS
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_rel = tolerance
    settings.eps_duality_gap_abs = LEAST_GAP
    settings.eps_primal_inf = INFEASIBILITY_TOLERANCE
    settings.delta_init = settings.rho_init = COARSE_REGULARISATION
    settings.preconditioner_iter = 0  # The program is equilibrated already.
    return solver
