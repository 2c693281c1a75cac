"""The elastic subproblem, which has a solution even if the linearised constraints have none.

    minimise  d'B d / 2 + grad f'd + sum penalty_j t_j^2 / 2
    subject to  grad g_j'd + g_j + t_j  = or >=  0

In (6) of Schittkowski, "Implementation of a sequential quadratic programming code for parallel
computing", one variable delta relaxes all constraints in the same ratio. One constraint that cannot
be improved then stops progress on all. So here each has a slack t_j of its own.
"""

import math
from dataclasses import replace

import numpy as np

from .._base.arrays import TINY, Indices, Mask, Matrix, Vector
from .._base.feasibility import violations
from .._base.tall import widened
from .._qp import Program, Solution, with_variables

# Up to 2 n rows and this many more get a slack of their own. The less violated ones share one, as
# in the paper, so that the subproblem does not grow with the number of constraints.
EXTRA_SLACKS = 50
# Each slack is a dense column. With very many rows, the extra ones must fit into so many entries.
EXTRA_ENTRIES = 1_000_000
# A linear constraint that is violated by less than this share of its scale counts as met.
MET_VIOLATION = 1e-10


class ElasticProgram:
    """``program`` is the given one with slacks as further variables."""

    def __init__(self, plain: Program, penalties: Vector, linear: Mask) -> None:
        self._plain, self._penalties = plain, penalties
        self._condensed = _too_many_equalities(plain, linear)
        posed, own_penalties = _condense(plain, penalties, self._condensed)
        wide = with_variables(posed, _with_slacks(posed, own_penalties, linear), root=1.0, cost=0.0)
        self.program = replace(wide, row_scale=np.maximum(posed.row_scale, np.abs(posed.values)))

    def renumbered(self, constraints: list[int]) -> list[int]:
        """The numbers in this program of constraints of the plain one."""
        m, n = self._plain.rows.shape
        slacks = self.program.gradient.size - n
        return [j + slacks * (j >= m + n) for j in constraints]

    def without_slacks(self, solution: Solution) -> Solution:
        """The solution in the variables and the rows of the plain program."""
        plain, condensed = self._plain, self._condensed
        m, n = plain.rows.shape
        lower, upper = solution.multipliers[m:].reshape(2, -1)[:, :n]
        multipliers = np.concatenate((solution.multipliers[:m], lower, upper))
        if condensed.size:
            left = plain.values + plain.rows.dot(solution.step[:n])
            multipliers[condensed] = -self._penalties[condensed] * left[condensed]
        return replace(
            solution,
            step=solution.step[:n],
            whitened=solution.whitened[:n],
            multipliers=multipliers,
            active=np.flatnonzero(multipliers).tolist(),
        )


def elastic_rows(program: Program, linear: Mask) -> Mask:
    """Those that may be missed: the equalities and the violated inequalities."""
    broken = violations(program.values, program.n_eq)
    is_elastic = broken > 0
    is_elastic[: program.n_eq] = True
    # A linear constraint that is met stays met.
    is_elastic &= ~linear | (broken > MET_VIOLATION * program.row_scale)
    return is_elastic


def most_slacks(m: int, n: int) -> int:
    """For m dense rows in n variables."""
    return int(2 * n + min(EXTRA_SLACKS, EXTRA_ENTRIES // (m + 1)))


def _too_many_equalities(program: Program, linear: Mask) -> Indices:
    """The nonlinear equalities if they cannot each have a slack, and otherwise none."""
    equalities = np.flatnonzero(~linear[: program.n_eq])
    return equalities if equalities.size > most_slacks(*program.rows.shape) else equalities[:0]


def _condense(program: Program, penalties: Vector, equalities: Indices) -> tuple[Program, Vector]:
    """The program and its penalties, with n + 1 rows that stand for all these equalities.

    Equalities that shared a slack would all have to shrink in one ratio, which no step can do. But
    only the sum of their weighted squares matters, and the triangle of their QR factors has the
    same sum.
    """
    if not equalities.size:
        return program, penalties
    table, n = np.column_stack((np.asarray(program.rows), program.values)), program.x_scale.size
    root = np.linalg.qr(np.sqrt(penalties[equalities, None]) * table[equalities], mode="r")
    table[equalities], penalties, row_scale = 0.0, penalties.copy(), program.row_scale.copy()
    table[equalities[: n + 1]], penalties[equalities] = root, 1.0
    row_scale[equalities] = np.abs(table[equalities, :n]).dot(program.x_scale) + TINY
    return replace(program, rows=table[:, :n], values=table[:, n], row_scale=row_scale), penalties


def _with_slacks(program: Program, penalties: Vector, linear: Mask) -> Matrix:
    """The rows with further columns, for slacks that are scaled to cost half their square."""
    broken = violations(program.values, program.n_eq)
    cost = penalties * broken**2
    candidates = np.flatnonzero(elastic_rows(program, linear))
    candidates = candidates[np.argsort(-cost[candidates], kind="stable")]
    own, sharing = np.split(candidates, [most_slacks(*program.rows.shape)])
    shared = -program.values[sharing] / math.sqrt(cost[sharing].sum() + TINY)
    coefficients = np.append(1.0 / np.sqrt(penalties[own]), shared)
    columns = np.minimum(np.arange(candidates.size), own.size)
    return widened(program.rows, candidates, columns, coefficients)
