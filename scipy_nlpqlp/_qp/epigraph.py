"""Quadratic programs with one more variable, a level z that is minimised too.

    minimise  d'B d / 2 + gradient'd + z   subject to  rows d + values + lifts z >= 0

is not strictly convex, as the QP solver needs. So z^2 / 2c is added, with c far above |z|. That
only multiplies the cost of z by  s = 1 + z / c,  which tends to 1 as a run converges.

The largest of several linear terms is minimised in this way, with  z >= r_i - max r + J_i d  for
each of them. Their multipliers are the *weights*, and add up to s. Divided by s, all multipliers
are exact for the matrix B / s.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.arrays import EPSILON, TINY, Matrix, Vector, largest
from .program import Program, QPError, Solution, with_variables
from .solve import solve_qp

# c is this many times the |z| that is expected.
EPIGRAPH_FLATNESS = 1e3
# If it proves to be less than this many times the |z| that is found, it is raised and the program
# is solved again, up to EPIGRAPH_TRIES times in all.
LEAST_FLATNESS = 20.0
EPIGRAPH_TRIES = 3
# A step is spoilt if it leaves a term above z by this share of |z|.
SPOILT_SHARE = 0.1


def with_rows(
    program: Program, rows: Matrix, values: Vector, row_scale: Vector, tolerance: float
) -> Program:
    """The program with further inequalities after its own."""
    return replace(
        program,
        rows=np.vstack((program.rows, rows)),
        values=np.concatenate((program.values, values)),
        row_scale=np.concatenate((program.row_scale, row_scale)),
        tolerance=np.concatenate((program.tolerance, np.full(values.size, tolerance))),
    )


def solve_epigraph(
    program: Program, lifts: Vector, expected: float, guess: Sequence[int]
) -> tuple[Solution, float]:
    """The solution in d alone, and z. ``expected`` is about the largest that |z| can be."""
    m, n = program.rows.shape
    rows = np.column_stack((program.rows, lifts))
    # In the wider program, the upper bounds of d come after the lower bound of z.
    guess = [j + (j >= m + n) for j in guess]
    for _ in range(EPIGRAPH_TRIES):
        wide = with_variables(
            program, rows, math.sqrt(EPIGRAPH_FLATNESS * expected + TINY), cost=1.0
        )
        solution = solve_qp(wide, guess)
        level, guess = float(solution.step[n]), solution.active
        if solution.error or not LEAST_FLATNESS * abs(level) > EPIGRAPH_FLATNESS * expected:
            break
        expected = abs(level)
    multipliers = np.delete(solution.multipliers, [m + n, m + 2 * n + 1])
    active = [j - (j > m + n) for j in solution.active]
    narrow = Solution(solution.step[:n], solution.whitened[:n], multipliers, active, solution.error)
    return narrow, level


class MinimaxSolver:
    """Solves programs with  max(terms + slopes d)  in place of  gradient'd.

    Each starts from the terms that were active in the last.
    """

    def __init__(self) -> None:
        self._active_terms: list[int] = []

    def __call__(
        self,
        program: Program,
        terms: Vector,
        slopes: Matrix,
        guess: Sequence[int],
        tolerance: float = 0.0,
    ) -> Solution:
        """The solution and its weights. ``tolerance`` is that of the terms, as in a `Program`."""
        m, count, top = program.values.size, terms.size, int(terms.argmax())
        scales = np.abs(slopes).dot(program.x_scale)
        rounding = EPSILON * (largest(scales) or abs(float(terms[top])) or 1.0)
        program = replace(program, gradient=np.zeros(program.gradient.size))
        row_scale = scales + scales[top] + rounding
        extended = with_rows(program, -slopes, terms[top] - terms, row_scale, tolerance)
        # From a feasible point, no step gains more on the top term than its Newton step promises.
        expected = float(np.sum(slopes[top].dot(program.factor) ** 2)) + rounding
        start = [j + count * (j >= m) for j in guess] + [m + i for i in self._active_terms or [top]]
        found = _solve_closely(extended, m, expected, start)
        of_rows, weights, of_bounds = np.split(found.multipliers, [m, m + count])
        total = float(weights.sum())
        if found.error or not total > 0:
            return replace(found, error=found.error or QPError.INACCURATE)
        self._active_terms = np.flatnonzero(weights).tolist()
        return replace(
            found,
            multipliers=np.concatenate((of_rows, of_bounds)) / total,
            active=[j - count * (j >= m) for j in found.active if not m <= j < m + count],
            weights=weights / total,
        )


def _solve_closely(extended: Program, first: int, expected: float, guess: list[int]) -> Solution:
    """Solve a program whose rows from ``first`` on are terms.

    The QP solver excuses violations in proportion to the rows' scales, and in a close fit the terms
    are far below those. So if the violations spoil a short step, the scales shrink to its length.
    """
    lifts = np.append(np.zeros(first), np.ones(extended.values.size - first))
    found, level = solve_epigraph(extended, lifts, expected, guess)
    excess = -(extended.rows[first:].dot(found.step) + extended.values[first:] + level)
    length = max(largest(np.abs(found.step / extended.x_scale)), EPSILON)
    if found.error or length >= 1.0 or largest(excess) <= SPOILT_SHARE * abs(level):
        return found
    row_scale = extended.row_scale * np.where(lifts, length, 1.0)
    closer, _ = solve_epigraph(
        replace(extended, row_scale=row_scale), lifts, expected, found.active
    )
    return found if closer.error else closer
