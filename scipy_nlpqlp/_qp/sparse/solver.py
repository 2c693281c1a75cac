"""Solves one sparse program after another, each from the active set of the last.

1. Solve the KKT system of the guessed active set. Add all violated constraints, drop all with
   negative multipliers, and repeat a few times. This primal-dual active-set method takes one
   factorisation once the set has settled, but it need not converge.
2. If it does not, make the program convex, and hand it to the interior-point method.
3. Polish that answer as in step 1, so that inactive constraints have no multiplier at all, and the
   step ends exactly on the active bounds.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Vector, clipped, inner, largest
from ..program import Program, QPError, Solution
from .convexity import Convexifier, along_the_set_only
from .interior import solve_interior
from .kkt import ACCEPTED_RESIDUAL, LEAST_REFERENCE_LENGTH, Convexification, Estimate
from .scaled import ScaledProgram, WorkingSet, scale_program
from .structure import Structure

# The most working sets to try from the guess, and from the answer of the interior-point method.
MOST_WORKING_SETS, POLISHING_ROUNDS = 8, 4
# The rounds are given up if one calls for this many times the changes of an earlier one.
DIVERGING_CHANGES = 2
# A large relative residual shows that the members of the working set contradict each other. Above
# the first the round counts as idle, and above the second the rounds are given up.
SUSPECT_RESIDUAL, CONTRADICTORY_RESIDUAL = 1e-7, 1e-3
# A round is also idle if it does not lower the number of changes. So many of those are allowed.
IDLE_ROUNDS = 2
# A step may raise the objective if some violation is this share of its length.
WORTH_AN_ASCENT = 1e-3
# A violation below this share of its row's scale may be left, if the rows contradict each other.
FAINT_VIOLATION = 1e-9
EMPTY_ARRAY = np.empty(0)


class _Found(NamedTuple):
    members: WorkingSet
    estimate: Estimate
    shift: float
    is_polished: bool = True


class SparseSolver:
    """Keeps the ordering of the KKT matrix for as long as its pattern stays the same."""

    def __init__(self) -> None:
        self._structure: Structure | None = None
        self._convexifier = Convexifier()

    def __call__(
        self, program: Program, guess: Sequence[int] = (), compliance: Vector | None = None
    ) -> Solution:
        """``program.hessian`` is a sparse array by rows, or a `LowRankUpdate` of one.

        A row with a ``compliance`` e above 0 may be missed by t, at the cost t^2 / 2e.
        """
        program.check_time()
        m, n = program.rows.shape
        compliance = np.zeros(m) if compliance is None else compliance
        scaled = scale_program(program, compliance, self._structure)
        self._structure = scaled.structure
        members = _guessed(scaled, guess, m)
        found = self._solve(scaled, members) if scaled.is_defined() else QPError.INACCURATE
        if found is QPError.INCONSISTENT and _drop_faint_violations(scaled):
            found = self._solve(scaled, members)
        if isinstance(found, _Found):
            is_concave = found.shift > scaled.least_shift
            if found.is_polished and not compliance.any():
                found = _Found(found.members, *along_the_set_only(scaled, *found[:3]))
            return replace(_unscaled(program, scaled, found), is_concave=is_concave)
        return Solution(np.zeros(n), EMPTY_ARRAY, np.zeros(m + 2 * n), [], found)

    def _solve(self, program: ScaledProgram, guess: WorkingSet) -> _Found | QPError:
        least, origin = Convexification(program.least_shift), np.zeros(program.linear.size)
        found, shift = self._rounds(program, guess, least, origin, MOST_WORKING_SETS)
        if found and _descends(program, found.estimate):
            return found
        added = self._convexifier.for_all_sets(program, guess, shift)
        members, estimate, error = solve_interior(program, added)
        if error in (QPError.INCONSISTENT, QPError.INACCURATE):
            return error
        # If inexact rows depend on each other, their errors have inflated those multipliers.
        start = origin if program.is_rough else estimate.v
        if added.held is not None or added.shift > least.shift:
            found, _ = self._rounds(program, members, least, start, POLISHING_ROUNDS)
            if found and _descends(program, found.estimate):
                return found
        found, _ = self._rounds(program, members, added, start, POLISHING_ROUNDS)
        return found or error or _Found(members, estimate, added.shift, is_polished=False)

    def _rounds(
        self,
        program: ScaledProgram,
        members: WorkingSet,
        added: Convexification,
        start: Vector,
        most: int,
    ) -> tuple[_Found | None, float]:
        """The solution if they reach it, and the shift that the first working set has needed."""
        fewest, idle, shifts = math.inf, 0, []
        for _ in range(most):
            system, estimate = self._convexifier.solve(program, members, added, start)
            members, added = system.suggested(estimate), system.added
            shifts.append(added.shift)
            if system.is_worth_improving(estimate) and not members.changes_from(system.members):
                estimate = system.improve(estimate)
                members = system.suggested(estimate)
            changes = members.changes_from(system.members)
            if not changes and system.is_solved_by(estimate):
                return _Found(members, estimate, added.shift), shifts[0]
            idle += changes >= fewest or estimate.error > SUSPECT_RESIDUAL
            is_diverging = (
                changes > DIVERGING_CHANGES * fewest or not estimate.error < CONTRADICTORY_RESIDUAL
            )
            if is_diverging or not changes or idle > IDLE_ROUNDS:
                break
            fewest = min(changes, fewest)
        return None, shifts[0]


def _guessed(program: ScaledProgram, guess: Sequence[int], m: int) -> WorkingSet:
    """Without a guess, the bounds that the gradient presses against are taken."""
    n, rows = program.n, ~program.is_inequality
    if not len(guess):
        slopes = program.linear[:n]
        return WorkingSet(
            rows, (program.lower == 0) & (slopes > 0), (program.upper == 0) & (slopes < 0)
        )
    is_active = np.zeros(m + 2 * n, bool)
    is_active[np.asarray(guess)] = True
    rows[:m] |= is_active[:m]
    return WorkingSet(rows, *is_active[m:].reshape(2, n))


def _drop_faint_violations(program: ScaledProgram) -> bool:
    """Make d = 0 meet all constraints if it nearly does, and say so.

    Where the feasible set has no interior, the errors of the last step can leave it empty.
    """
    values = program.linear[program.n :]
    is_broken = ((values < 0) | ~program.is_inequality) & (program.diagonal[program.n :] == 0)
    if not 0 < largest(np.abs(values * is_broken) / program.row_sizes) <= FAINT_VIOLATION:
        return False
    values[is_broken] = 0.0
    return True


def _descends(program: ScaledProgram, estimate: Estimate) -> bool:
    """A local minimum of a program that is not convex may lie behind a hill."""
    slopes, values = program.linear[: program.n], program.linear[program.n :]
    z, broken = estimate.v[: program.n], np.where(program.is_inequality, -values, np.abs(values))
    # A convex program pays no more for the violations than their multipliers say.
    price = 2.0 * inner(np.abs(estimate.v[program.n :]), np.maximum(broken, 0.0))
    return inner(slopes, z) <= price or largest(broken) > WORTH_AN_ASCENT * largest(np.abs(z))


def _unscaled(program: Program, scaled: ScaledProgram, found: _Found) -> Solution:
    (m, n), (members, (v, w, _), shift, is_polished) = program.rows.shape, found
    step = clipped(v[:n] * scaled.scale[:n], program.lower, program.upper)
    of_bounds = w[:n] / scaled.scale[:n]
    is_active = np.concatenate((members.rows[:m], members.at_lower, members.at_upper))
    multipliers = np.concatenate(((-v * scaled.scale)[n : n + m], of_bounds, -of_bounds))
    multipliers *= scaled.unit * is_active
    multipliers[program.n_eq :] = np.maximum(multipliers[program.n_eq :], 0.0)
    if not is_polished:
        # A variable that is only near its bound stays there, or the rows would no longer hold.
        gaps = np.append(v[:n] - scaled.lower, scaled.upper - v[:n])
        is_active[m:] &= gaps <= ACCEPTED_RESIDUAL * (
            largest(np.abs(v[:n])) + LEAST_REFERENCE_LENGTH
        )
    step = np.where(is_active[m : m + n], program.lower, step)
    step = np.where(is_active[m + n :], program.upper, step)
    squared = inner(step / program.x_scale, step / program.x_scale)
    # Across the constraints the curvature may be negative, and the merit function needs its size.
    curvature = abs(inner(step, program.hessian @ step) + shift * scaled.unit * squared)
    curvature = max(curvature, program.least_curvature * squared)
    active = np.flatnonzero(is_active).tolist()
    return Solution(step, EMPTY_ARRAY, multipliers, active, curvature=curvature)
