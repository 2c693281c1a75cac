"""Goes on from the iterates of an earlier run, whose arithmetic this run cannot repeat.

The new run starts at the furthest of them. Its matrix B is what the BFGS update learns from their
steps, with the multipliers of that furthest iterate in the Lagrangian throughout.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._base.arrays import TINY, Matrix, Vector, all_finite
from .._base.codes import IFail, IterationFailed
from .._base.requests import Answer, Problem, Request
from .._derivatives.points import Point
from .._qp import Program, solve_qp
from .._sqp.conclusion import Algorithm, Conclusion
from .._sqp.hessian.bfgs import FactoredBFGS
from .._sqp.history import Record

# The multipliers depend on B, and B on them. The first pass has only the objective's curvature.
MULTIPLIER_PASSES = 2
# The subproblem may miss a row by this share. It suits gradients from forward differences.
QP_TOLERANCE = 1e-7


class ContinuedRun:
    """A run whose records follow ``earlier`` ones, the last of which is at its start."""

    def __init__(self, run: Algorithm, earlier: list[Record]) -> None:
        self._run, self._earlier = run, earlier

    @property
    def records(self) -> list[Record]:
        done = self._earlier[-1].iteration
        own = [replace(r, iteration=r.iteration + done) for r in self._run.records[1:]]
        return self._earlier + own

    def iterations(self) -> Generator[Request | Record, Answer, IFail]:
        return self._run.iterations()

    def conclude(self, ifail: IFail) -> Conclusion:
        end = self._run.conclude(ifail)
        end.njev += len(self._earlier) - 1
        return end


def rebuild_hessian(path: Sequence[Point], problem: Problem, n_eq: int) -> Matrix | None:
    """B at the last of the points, or None if they tell too little. Unknown gradients are NaN."""
    if len(path) < 2 or not all_finite(path[-1].jacobian[: 1 + n_eq]):
        return None
    x_scale = np.abs([point.x for point in path]).max(axis=0)
    x_scale[x_scale == 0] = 1.0
    try:
        bfgs = _learn(path, np.zeros(path[-1].values.size - 1), x_scale)
        for _ in range(MULTIPLIER_PASSES if path[-1].values.size > 1 else 0):
            bfgs = _learn(
                path, _multipliers(path[-1], bfgs.factor, problem, n_eq, x_scale), x_scale
            )
        matrix = bfgs.matrix()
        np.linalg.cholesky(matrix)
    except (IterationFailed, np.linalg.LinAlgError):
        return None
    return matrix if bfgs.age and all_finite(matrix) else None


def _learn(path: Sequence[Point], multipliers: Vector, x_scale: Vector) -> FactoredBFGS:
    binding = np.flatnonzero(multipliers)
    gradients = [
        (point.x, point.jacobian[0] - multipliers[binding] @ point.jacobian[1 + binding])
        for point in path
    ]
    slopes = [np.linalg.norm(point.jacobian[0] * x_scale) for point in path]
    bfgs = FactoredBFGS(sizing=True)
    bfgs.reset(x_scale / math.sqrt(next((slope for slope in slopes if slope > 0), 1.0)))
    for (old_x, old), (new_x, new) in pairwise(pair for pair in gradients if all_finite(pair[1])):
        if np.any(new_x != old_x):
            bfgs.update(np.linalg.solve(bfgs.factor, new_x - old_x), new - old)
    return bfgs


def _multipliers(point: Point, factor: Matrix, box: Problem, n_eq: int, x_scale: Vector) -> Vector:
    """Those of the subproblem. An inequality whose gradient was not asked for was inactive."""
    known = np.isfinite(point.jacobian[1:]).all(axis=1)
    rows, values = point.jacobian[1:][known], point.values[1:][known]
    program = Program(
        factor,
        point.jacobian[0],
        rows,
        values,
        n_eq,
        box.lower - point.x,
        box.upper - point.x,
        x_scale,
        np.abs(rows).dot(x_scale) + TINY,
        np.full(values.size, QP_TOLERANCE),
    )
    solution, multipliers = solve_qp(program), np.zeros(known.size)
    if not solution.error:
        multipliers[known] = solution.multipliers[: values.size]
    return multipliers
