"""Programs with far more rows than variables, solved on a working set of rows.

A solution on some of the rows that meets all the others is the solution. Until it does, violated
rows join the working set. None ever leaves it, so this ends, and all m rows are read just once for
each program that is solved on the working set.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._base.arrays import Indices, Vector, largest
from .._base.tall import SPARE_ROWS, SparseRows, stays_sparse, times
from .active import LONGEST_TOLERATED, VALUE_ROUNDING
from .dual import INHERITED_ROUNDING
from .program import Program, Solution

# With fewer dense inequalities than this many intakes, reading them all at each change is cheaper.
TALL_INTAKES = 25


def is_tall(program: Program) -> bool:
    """Whether a working set pays."""
    m, n = program.rows.shape
    if isinstance(program.rows, SparseRows):
        return stays_sparse(m - program.n_eq, n)
    return bool(m - program.n_eq > TALL_INTAKES * (SPARE_ROWS + n))


def solve_screened(
    program: Program, guess: Sequence[int], solve: Callable[[Program, Sequence[int]], Solution]
) -> Solution:
    """Solve a tall program by calling ``solve`` on ever more of its rows."""
    m, n = program.rows.shape
    active = np.array([j for j in guess if 0 <= j < m + 2 * n], np.intp)
    sample = np.arange(program.n_eq, m, (m - program.n_eq) // (SPARE_ROWS + n))
    working = np.unique(np.concatenate((np.arange(program.n_eq), sample, active[active < m])))
    while True:
        numbers = np.concatenate((working, np.arange(m, m + 2 * n)))
        solution = solve(_restrict(program, working), numbers.searchsorted(active).tolist())
        active = numbers[solution.active]
        if solution.error or not (joining := _joining(program, solution.step, working)).size:
            multipliers = np.zeros(m + 2 * n)
            multipliers[numbers] = solution.multipliers
            return replace(solution, multipliers=multipliers, active=active.tolist())
        working = np.sort(np.concatenate((working, joining)))


def _restrict(program: Program, working: Indices) -> Program:
    return replace(
        program,
        rows=np.asarray(program.rows[working]),
        values=program.values[working],
        row_scale=program.row_scale[working],
        tolerance=program.tolerance[working],
    )


def _joining(program: Program, step: Vector, working: Indices) -> Indices:
    """Some of the rows outside the working set that ``step`` violates, or that are NaN."""
    slack = times(program.rows, step)
    slack += program.values
    length = largest(np.abs(step / program.x_scale))

    def margins(rows: Indices) -> Vector:
        leeway = min(length, LONGEST_TOLERATED) * program.tolerance[rows]
        margin: Vector = slack[rows] / program.row_scale[rows] + leeway
        return margin

    # What has passed for rounding in the working set does so outside it, or a point that thousands
    # of rows pass through would draw them all in.
    excused = min(largest(-margins(working)), INHERITED_ROUNDING)
    allowed = max(VALUE_ROUNDING * (1.0 + length), excused)
    slack[working] = 0.0
    suspects = np.flatnonzero(~(slack >= 0))
    margin = margins(suspects)
    worst = _worst_of_each_run(margin, SPARE_ROWS + step.size)
    joining: Indices = suspects[worst[~(margin[worst] >= -allowed)]]
    return joining


def _worst_of_each_run(margin: Vector, runs: int) -> Indices:
    """Where ``margin`` is least in each of about so many equal runs.

    Rows that discretise a continuum resemble their neighbours, so the worst of all would be
    nearly one and the same constraint.
    """
    width = margin.size // runs + 1
    table = np.concatenate((margin, np.full(-margin.size % width, np.inf))).reshape(-1, width)
    worst: Indices = table.argmin(axis=1) + np.arange(0, margin.size, width)
    return worst
