"""The nearest point that meets the bounds and some linearised constraints."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import TINY, Mask, Matrix, Vector
from .._base.low_rank import diagonal_matrix
from .._base.requests import Problem
from .._base.tall import row_scales
from .._derivatives.points import Point
from .._qp import Program, Solution, solve_qp
from .._qp.sparse import SparseSolver
from .problem import ScaledProblem


class Polyhedron(NamedTuple):
    """The moves d with  normals d + values = or >= 0  and  lower <= d <= upper.

    The first ``n_eq`` rows are the equalities. The QP solver may miss each row by its tolerance.
    """

    normals: Matrix
    values: Vector
    n_eq: int
    lower: Vector
    upper: Vector
    tolerances: Vector

    def nearest(self, move: Vector, x_scale: Vector, is_sparse: bool) -> Vector | None:
        """The one with the least scaled distance from this move, or None if there is none."""
        program = Program(
            np.empty((0, 0)) if is_sparse else np.diag(x_scale),
            -move / x_scale**2,
            self.normals,
            self.values,
            self.n_eq,
            self.lower,
            self.upper,
            x_scale,
            row_scales(self.normals, x_scale) + TINY,
            self.tolerances,
        )
        solution = _solve_sparse(program) if is_sparse else solve_qp(program)
        return None if solution.error else solution.step


class Projection:
    """Onto the ``chosen`` constraints, of which the QP solver may miss each by its tolerance."""

    def __init__(
        self, bounds: Problem, n_eq: int, chosen: Mask, tolerances: Vector, is_sparse: bool = False
    ) -> None:
        self._is_sparse = is_sparse
        self._bounds, self._chosen, self._tolerances = bounds, chosen, tolerances
        self._n_eq = int(np.count_nonzero(chosen[:n_eq]))

    def __call__(
        self, point: Point, move: Vector, x_scale: Vector, margins: Vector | float = 0.0
    ) -> Vector | None:
        """The point with the least scaled distance from x + move, or None if there is none.

        Each constraint is to be met with its margin to spare.
        """
        return self.of(point.x, point.jacobian[1:], point.values[1:] - margins, move, x_scale)

    def of(
        self, x: Vector, normals: Matrix, values: Vector, move: Vector, x_scale: Vector
    ) -> Vector | None:
        """The same from the gradients and the values of the constraints at x."""
        lower, upper, chosen = self._bounds.lower, self._bounds.upper, self._chosen
        rows = normals[chosen], values[chosen], self._n_eq
        polyhedron = Polyhedron(*rows, lower - x, upper - x, self._tolerances[chosen])
        step = polyhedron.nearest(move, x_scale, self._is_sparse)
        return None if step is None else np.clip(x + step, lower, upper)


def _solve_sparse(program: Program) -> Solution:
    return SparseSolver()(replace(program, hessian=diagonal_matrix(program.x_scale**-2.0)))


def onto_constraints(problem: ScaledProblem, only_linear: bool) -> Projection:
    """The projection of a run, with the tolerances that its derivatives have at present."""
    rows, tolerances = problem.rows, problem.differences.constraint_tolerances
    chosen = rows.linear | (not only_linear)
    return Projection(problem.definition, rows.n_eq, chosen, tolerances, rows.is_sparse)
