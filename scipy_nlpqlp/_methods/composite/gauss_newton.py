"""The Hessian of a least-squares Lagrangian,  B = 2 J'J + S.

Eliminating z from Schittkowski's  min z'z  subject to  r(x) - z = 0  leaves the Gauss-Newton matrix
2 J'J, and only S, the curvature of w'r - u'g, to be learnt. It is of no account if the residuals
are small, and may be indefinite if not. So it follows Dennis, Gay and Welsch, "An adaptive
nonlinear least-squares algorithm": for a step p over which the gradient of w'r - u'g changes by q,

    S + (e v' + v e') / p'v - p'e v v' / (p'v)^2,    e = q - S p,    v = q + 2 J'J p,

after S has been shrunk to the curvature p'q. It is left out of B while it does not help.
B is held as a triangular root, since forming J'J would lose half the digits.
"""

import math

import numpy as np

from ..._base.arrays import TINY, Matrix, Vector, all_finite, largest
from ..._base.codes import IFail, IterationFailed
from ..._derivatives.points import Point
from .roots import inverse, triangle, with_diagonal

# Each column of J counts as independent of the others by this share, so that B has an inverse.
COLUMN_INDEPENDENCE = 1e-12
# An indefinite B is first raised along the normals of the active constraints, where they fix the
# step anyway, by this multiple of its most negative eigenvalue. Eigenvalues that are still negative
# then change their sign.
NORMAL_CONVEXITY = 10.0
# A change of the gradient below this many of its errors teaches nothing.
SECANT_ERRORS = 3.0
# S is put aside if the Gauss-Newton matrix alone has the curvature of a step right to this share,
# and either does better than S or the sum of squares falls by the second share. It then seems to
# head for small residuals (Fletcher and Xu, "Hybrid methods for nonlinear least squares").
GAUSS_NEWTON_ADEQUACY = 0.2
FAST_FALL = 0.2


class GaussNewton:
    """B is set up anew at each point. Only S, the ``_second`` term, outlives a step."""

    def __init__(self, n: int) -> None:
        self._second, self._is_used = np.zeros((n, n)), False
        self._root = np.eye(n)
        self._given: Matrix | None = None

    def reset(self) -> None:
        """Forget S."""
        self._second, self._is_used = np.zeros(self._second.shape), False

    def adopt(self, matrix: Matrix) -> None:
        """Choose S at the next point so that B is this matrix."""
        self._given = matrix

    def matrix(self) -> Matrix:
        return self._root.T @ self._root

    def linearise(self, point: Point, x_scale: Vector, least: Vector, normals: Matrix) -> None:
        """Set B up at a point, with ``least`` added to its diagonal."""
        root = math.sqrt(2.0) * triangle(point.term_jacobian)
        columns = np.linalg.norm(root, axis=0)
        # A variable that no term depends on is measured like the one that matters most.
        columns = np.where(columns > TINY, columns, (largest(columns * x_scale) or 1.0) / x_scale)
        if self._given is not None:
            self._second, self._is_used = self._given - root.T.dot(root), True
            self._given = None
        if self._is_used:
            root = triangle(_convex_root(root.T.dot(root) + self._second, columns, normals))
        self._root = with_diagonal(root, least + (COLUMN_INDEPENDENCE * columns) ** 2)
        if not all_finite(self._root):
            raise IterationFailed(IFail.HESSIAN_UNDERFLOW)

    def factor(self, diagonal: Vector) -> Matrix:
        """The factor of the inverse of B + diagonal."""
        root = with_diagonal(self._root, diagonal) if diagonal.any() else self._root
        return inverse(root)

    def update(self, old: Point, new: Point, multipliers: Vector, errors: Vector) -> None:
        """``errors`` are those of the entries of the Lagrangian's gradient."""
        move, of_constraints = new.x - old.x, multipliers.dot(new.jacobian[1:] - old.jacobian[1:])
        change = new.jacobian[0] - new.weights.dot(old.term_jacobian) - of_constraints
        if not np.count_nonzero(np.abs(change - self._second.dot(move)) > SECANT_ERRORS * errors):
            return
        of_squares = 2.0 * new.term_jacobian.dot(move).dot(new.term_jacobian)
        found, expected = float(move.dot(change)), float(move.dot(self._second).dot(move))
        is_fast = new.values[0] < (1.0 - FAST_FALL) * old.values[0]
        helps = abs(found - expected) < abs(found) and not is_fast
        is_needed = self._is_used and abs(found) >= GAUSS_NEWTON_ADEQUACY * move.dot(of_squares)
        # The constraints' curvature does not fade with the residuals.
        self._is_used = bool(helps or is_needed or of_constraints.any())
        if abs(expected) > abs(found):
            self._second *= abs(found / expected)
        self._update_second(move, change, change + of_squares)

    def _update_second(self, move: Vector, change: Vector, total: Vector) -> None:
        """``total`` is v. Where that has no positive curvature, B p stands in for it."""
        if total.dot(move) <= 0:
            total = self.matrix().dot(move)
        total, missed = total / total.dot(move), change - self._second.dot(move)
        update = np.outer(missed - 0.5 * missed.dot(move) * total, total)
        if all_finite(update):
            self._second += update + update.T


def _convex_root(matrix: Matrix, columns: Vector, normals: Matrix) -> Matrix:
    """A root of ``matrix`` made definite, in units that give it a diagonal of about 1."""
    units = np.maximum(columns, np.sqrt(np.abs(matrix.diagonal())))
    matrix = matrix / np.outer(units, units)
    if not all_finite(matrix):
        raise IterationFailed(IFail.HESSIAN_UNDERFLOW)
    curvatures, axes = np.linalg.eigh(matrix)
    if curvatures[0] < 0 and normals.size:
        span = np.linalg.qr((normals / units).T)[0]
        curvatures, axes = np.linalg.eigh(
            matrix - NORMAL_CONVEXITY * curvatures[0] * span.dot(span.T)
        )
    root: Matrix = np.sqrt(np.abs(curvatures))[:, None] * axes.T * units
    return root
