"""The relaxed subproblem with far more equations than unknowns.

The plain one lets all but the worst rows share one slack. Equalities must then all shrink in the
same ratio, which no step can do. But only the sum of their weighted squares matters, and

    |sqrt(P) (A d + g)|^2 = |R d + c|^2    with the triangular  (R c)  of  sqrt(P) (A g),

so n + 1 rows can stand for them all.
"""

from dataclasses import replace

import numpy as np

from .._arrays import TINY, Vector
from .._qp import Program
from .._sqp.requests import Point
from .._sqp.subproblem import Step, Subproblem
from .roots import triangle


class SurplusSubproblem(Subproblem):
    def relax(self, program: Program, point: Point, penalties: Vector) -> Step:
        soft, n = np.flatnonzero(~self._rows.linear[: program.n_eq]), point.x.size
        if soft.size <= 2 * n:
            return super().relax(program, point, penalties)
        table = np.column_stack((np.asarray(point.jacobian), point.values))
        root = triangle(np.sqrt(penalties[soft, None]) * table[1 + soft])
        table[1 + soft] = 0.0
        table[1 + soft[: n + 1]] = root
        few = replace(point, jacobian=np.ascontiguousarray(table[:, :n]), values=table[:, n])
        scales, ones = np.abs(few.jacobian).dot(program.size) + TINY, penalties.copy()
        ones[soft] = 1.0
        step = super().relax(self.pose(few, program.factor, program.size, scales), few, ones)
        step.rates, step.penalties = point.jacobian.dot(step.direction), penalties
        step.multipliers[soft] = -penalties[soft] * (point.values + step.rates)[1 + soft]
        return step
