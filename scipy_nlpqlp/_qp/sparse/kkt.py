"""The KKT system of one working set: its inertia, its solution, and the set that this suggests.

qdldl does not pivot, so it factorises the matrix with a small regularisation, which makes it
quasi-definite (Vanderbei, "Symmetric quasidefinite matrices"). Iterative refinement then removes
the effect of that. Where the solution is not unique, as with dependent rows, the refinement finds
one near its start.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.arrays import TINY, Vector, inner, largest
from .scaled import INEXACT_ROW_TOLERANCE, ScaledProgram, WorkingSet

# What is added to the diagonal for the variables, and taken off it for the rows. The first suits an
# ill-conditioned matrix, but rounding may then give a pivot the wrong sign. The second, about the
# root of the rounding error, is stable in any order of elimination.
FINE_REGULARISATION, COARSE_REGULARISATION = 1e-12, 1e-8
# The refinement aims at this relative residual.
AIMED_RESIDUAL = 1e-12
# It makes up to so many steps, as long as each cuts the residual to this share.
KKT_REFINEMENTS, REFINEMENT_CONTRACTION = 6, 0.3
# Where it is too slow, a few small eigenvalues are to blame, and a Krylov method removes one a
# step. It is given up if so many steps have not halved the residual, as then there is no solution.
KRYLOV_STEPS, KRYLOV_PATIENCE = 30, 6
# Fewer active rows make no chain that is beyond that. A large residual then shows a contradiction.
SHORTEST_CHAIN = 500
# A solution must be within this relative residual.
ACCEPTED_RESIDUAL = 1e-9
# Residuals and margins are relative to the length of the step, plus this scaled length. Otherwise
# the rounding of their own values would decide whether dependent constraints are consistent.
LEAST_REFERENCE_LENGTH = 1e-4
# The refinement goes by this length instead, since a row may have to be met far below its scale.
SHORTEST_AIMED_AT = 1e-7
# A constraint enters or leaves the working set if it is off by this share of the step.
WORKING_SET_MARGIN = 1e-9
# A sign means nothing below this share of the largest multiplier, or of a row's scale.
SIGN_ROUNDING = 1e-13


class Convexification(NamedTuple):
    """What is added to the objective to make it convex.

    That is  shift |d / x_scale|^2 / 2,  and  stiffness t^2 / 2  for the slack t of each constraint
    in ``held``. The latter changes nothing as long as those constraints stay active.
    """

    shift: float
    stiffness: float = 0.0
    held: WorkingSet | None = None

    def applied_to(self, program: ScaledProgram) -> tuple[Vector, Vector]:
        """The diagonal and the linear term of the program, with what the variables add to them."""
        diagonal, linear, n = program.diagonal.copy(), program.linear, program.n
        diagonal[:n] += self.shift * program.lengths**2
        if self.held is not None:
            diagonal[:n] += self.stiffness * (self.held.at_lower | self.held.at_upper)
            linear = linear.copy()
            linear[:n] -= self.stiffness * program.active_bounds(self.held)
        return diagonal, linear


class Estimate(NamedTuple):
    """The vectors v and w, and the largest of the relative residuals that should be 0."""

    v: Vector
    w: Vector
    error: float


class KKTSystem:
    """It is factorised when it is made, and can be used until the next one is made."""

    def __init__(
        self,
        program: ScaledProgram,
        members: WorkingSet,
        added: Convexification,
        regularisation: float,
    ) -> None:
        self.program, self.members, self.added = program, members, added
        n, structure = program.n, program.structure
        self._diagonal, self._linear = added.applied_to(program)
        is_free = np.concatenate((~(members.at_lower | members.at_upper), members.rows))
        if added.held is not None:
            released = n + np.flatnonzero(added.held.rows & ~members.rows)
            self._diagonal[released], is_free[released] = -1.0 / added.stiffness, True
        self._is_free = is_free
        diagonal = np.where(is_free, self._diagonal, -1.0)
        self._positive = n + int(np.count_nonzero(diagonal[n:] > 0))
        diagonal[:n] = np.where(is_free[:n], diagonal[:n] + regularisation, 1.0)
        diagonal[n:] -= regularisation
        entries = program.entries
        if np.count_nonzero(is_free) < is_free.size:
            entries = entries * (is_free[structure.row] & is_free[structure.column])
        structure.factorise(entries, diagonal)

    def is_convex(self) -> bool:
        """Whether the objective curves upwards along all moves that keep to the set."""
        return self.program.structure.count_positive() == self._positive

    def solve(self, start: Vector) -> Estimate:
        """The solution by iterative refinement from ``start``, with pivoting if need be."""
        estimate = self._refined(start)
        return estimate if self.is_solved_by(estimate) else self._pivoted(start) or estimate

    def _refined(self, start: Vector) -> Estimate:
        v = start * self._is_free
        v[: self.program.n] += self.program.active_bounds(self.members)
        residuals = self._times(v) + self._linear if np.count_nonzero(v) else self._linear
        best = self._corrected(v, residuals)
        for _ in range(KKT_REFINEMENTS):
            if not best.error > AIMED_RESIDUAL:
                break
            before, refined = best, self._corrected(best.v, best.w)
            if refined.error < best.error:
                best = refined
            if not refined.error < REFINEMENT_CONTRACTION * before.error:
                break
        return best

    def _pivoted(self, start: Vector) -> Estimate | None:
        """Factors without pivoting square the condition of the rows.

        That is too much for second differences on a mesh of some ten thousand points.
        """
        structure, n = self.program.structure, self.program.n
        rows = np.count_nonzero(self._is_free[n:])
        if not SHORTEST_CHAIN <= rows <= np.count_nonzero(self._is_free[:n]):
            return None
        if structure.factorise_with_pivoting(np.where(self._is_free, self._diagonal, 1.0)):
            if self.is_solved_by(estimate := self._refined(start)):
                return estimate
            structure.drop_pivoting()
        return None

    def improve(self, estimate: Estimate) -> Estimate:
        """Go on by the generalised conjugate residual method, which takes GMRES's steps."""
        sizes = self._sizes(estimate.v)
        weights, sizes = self._is_free / sizes, self._is_free * sizes
        moves, effects = np.empty((2, KRYLOV_STEPS, sizes.size))
        v, residuals, norms = estimate.v.copy(), weights * estimate.w, []
        for k in range(KRYLOV_STEPS):
            move = self.program.structure.solve(residuals * sizes)
            effect = weights * self._times(move)
            shares = effects[:k].dot(effect)
            move, effect = move - shares.dot(moves[:k]), effect - shares.dot(effects[:k])
            if not (length := math.sqrt(inner(effect, effect))) > 0:
                break
            moves[k], effects[k] = move / length, effect / length
            share = inner(effects[k], residuals)
            v -= share * moves[k]
            residuals -= share * effects[k]
            norms.append(largest(np.abs(residuals)))
            if norms[k] < AIMED_RESIDUAL or (
                k >= KRYLOV_PATIENCE and norms[k] > 0.5 * norms[k - KRYLOV_PATIENCE]
            ):
                break
        improved = self._estimate(v)
        return improved if improved.error < estimate.error else estimate

    def is_worth_improving(self, estimate: Estimate) -> bool:
        return estimate.error > (INEXACT_ROW_TOLERANCE if self.program.is_rough else AIMED_RESIDUAL)

    def is_solved_by(self, estimate: Estimate) -> bool:
        if estimate.error <= ACCEPTED_RESIDUAL:
            return True
        allowed = ACCEPTED_RESIDUAL * self._sizes(estimate.v, LEAST_REFERENCE_LENGTH)
        return bool(np.all(np.abs(estimate.w) * self._is_free <= allowed))

    def response(self, force: Vector) -> Vector:
        """The move within the working set that a force on the variables causes, unrefined."""
        right = np.zeros(self._is_free.size)
        right[: force.size] = force
        return self.program.structure.solve(right * self._is_free)[: force.size]

    def suggested(self, estimate: Estimate) -> WorkingSet:
        """The set without the members whose multipliers are negative, and with what is violated."""
        program, members, n = self.program, self.members, self.program.n
        z, y, of_bounds = estimate.v[:n], -estimate.v[n:], estimate.w[:n]
        length, is_free = largest(np.abs(z)), self._is_free[:n]
        near = WORKING_SET_MARGIN * (length + LEAST_REFERENCE_LENGTH / program.lengths)
        faint = WORKING_SET_MARGIN * length + SIGN_ROUNDING * largest(np.abs(y))
        allowed = (
            WORKING_SET_MARGIN + program.tolerance
        ) * length + SIGN_ROUNDING * program.row_sizes
        is_broken = estimate.w[n:] + self._diagonal[n:] * y < -allowed
        return WorkingSet(
            np.where(members.rows, y >= -faint, is_broken) | ~program.is_inequality,
            np.where(is_free, z < program.lower - near, members.at_lower & (of_bounds >= -faint)),
            np.where(is_free, z > program.upper + near, members.at_upper & (of_bounds <= faint)),
        )

    def _corrected(self, v: Vector, residuals: Vector) -> Estimate:
        return self._estimate(v - self.program.structure.solve(residuals * self._is_free))

    def _estimate(self, v: Vector) -> Estimate:
        w = self._times(v) + self._linear
        return Estimate(v, w, largest(np.abs(w) * self._is_free / self._sizes(v)))

    def _times(self, v: Vector) -> Vector:
        product: Vector = self.program.off_diagonal @ v + self._diagonal * v
        return product

    def _sizes(self, v: Vector, shortest: float = SHORTEST_AIMED_AT) -> Vector:
        """What each residual is compared with. Off the diagonal, no entry is far above 1."""
        n, sizes = self.program.n, np.abs(v)
        length, force = largest(sizes[:n]), largest(sizes[n:])
        sizes *= np.abs(self._diagonal)
        sizes[:n] += length + force + TINY
        sizes[n:] += length * self.program.leeway + shortest * self.program.row_sizes
        return sizes
