"""The quasi-Newton matrix B, kept as a factor J of its inverse:  inverse(B) = J J'.

For a step p = J s and a change q of the Lagrangian's gradient, let y = J'q. Then p'Bp = s's,
p'q = s'y, and the BFGS update

    B + q q' / p'q - B p p'B / p'Bp

(Schittkowski, "Implementation of a sequential quadratic programming code for parallel computing",
(15)) is a change of rank one in the factor:

    J + p (s / sqrt(s's s'y) - y / s'y)'.

B stays positive definite by Powell's damping: y moves towards s until s'y = 0.2 s's.
"""

import math

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import ddot, dsyrk

from ..._base.arrays import TINY, Matrix, Vector, product
from ..._base.codes import IFail, IterationFailed
from ..._base.dense import add_outer, inverse, times

POWELL_DAMPING = 0.2
# BFGS is slow to lower a B that is too large, so all of B is first multiplied by p'q / p'Bp (the
# sizing of Oren and Luenberger). One direction is weak evidence for all the others, so the factor
# is no less than this.
SIZING_SHRINK = 0.3
# A diagonal B is a mere guess, and may shrink further.
FIRST_SHRINK = 1e-2
# Negative curvature says that B is too large, but not by how much.
SHRINK_IF_CONCAVE = 0.5
# No step ever corrects B across the active constraints, so there the factors pile up until the
# subproblem is singular. Their product stays above this, times the fall of the objective's slope.
ALL_SHRINKS = 1e-7
# With fewer variables than this, B is mature before they have piled up far.
FEW_VARIABLES = 12
# B is mature after this many updates, and this many more for each variable: it has seen all
# directions. In a long valley, shrinking it would spoil what it knows of the walls, and the bottom
# may truly be far flatter than B has it. So a mature B is not shrunk, and is damped less.
MATURE_UPDATES = 15, 3
# That is the damping of a mature B. A curvature below this share of B's still shrinks all of B.
MATURE_DAMPING = 0.01


class FactoredBFGS:
    """``age`` counts the updates since B was last diagonal.

    With ``sizing``, all of B is scaled to the curvature of a step before it is updated.
    """

    factor: Matrix
    age: int
    _matrix: Matrix | None = None

    def __init__(self, sizing: bool) -> None:
        self._sizing = sizing

    def reset(self, roots: Vector) -> None:
        """Start from the diagonal matrix 1 / roots^2."""
        self.factor = np.diag(roots)
        self._shrunk, self._first_slope = 1.0, 0.0
        self.age, self._matrix = 0, None

    def adopt(self, matrix: Matrix) -> None:
        """Start from a positive definite matrix."""
        self.factor = np.ascontiguousarray(solve_triangular(cholesky(matrix), np.eye(len(matrix))))
        self._shrunk, self._first_slope = 1.0, 0.0
        self.age, self._matrix = 1, None

    def multiply(self, root: float) -> None:
        """Multiply B by root^2."""
        self.factor /= root
        self._matrix = None

    def divide(self, root: float) -> None:
        """Divide B by root^2."""
        self.factor *= root
        self._matrix = None

    def transform(self, left: Matrix, right: Matrix) -> None:
        """Multiply the factor from the right by  I + left right'."""
        self.factor += product(product(self.factor, left), right.T)
        self._matrix = None

    def update(self, whitened: Vector, change: Vector, slope: float = 0.0) -> None:
        """Learn that the gradient changed by ``change`` over the step ``factor @ whitened``.

        ``slope`` is the objective's at the end of the step, if known.
        """
        self._first_slope = self._first_slope or slope
        step, response = times(self.factor, whitened), times(self.factor, change, True)
        expected, found = ddot(whitened, whitened), ddot(whitened, response)
        if not (expected > TINY and math.isfinite(expected * found)):
            raise IterationFailed(IFail.HESSIAN_UNDERFLOW)
        is_mature = self.age > MATURE_UPDATES[0] + MATURE_UPDATES[1] * whitened.size
        is_mature &= abs(found) > MATURE_DAMPING * expected
        shrink = self._shrink(found / expected, slope) if self._sizing and not is_mature else 1.0
        damping = MATURE_DAMPING if self._sizing and is_mature else POWELL_DAMPING
        if shrink != 1.0:
            root = math.sqrt(shrink)
            self.factor /= root
            whitened, response, expected = whitened * root, response / root, expected * shrink
        if found < damping * expected:
            weight = (1.0 - damping) * expected / (expected - found)
            response = weight * response + (1.0 - weight) * whitened
            found = damping * expected
        direction = whitened / (math.sqrt(expected) * math.sqrt(found)) - response / found
        add_outer(self.factor.T, direction, step)
        self.age, self._matrix = self.age + 1, None

    def _shrink(self, ratio: float, slope: float) -> float:
        wanted = (
            max(ratio, SIZING_SHRINK if self.age else FIRST_SHRINK)
            if ratio > 0
            else SHRINK_IF_CONCAVE
        )
        if len(self.factor) < FEW_VARIABLES:
            return min(wanted, 1.0)
        fall = slope / self._first_slope if slope < self._first_slope else float(slope > 0)
        shrink = min(max(wanted, ALL_SHRINKS * fall / self._shrunk), 1.0)
        self._shrunk = max(self._shrunk * shrink, TINY)
        return shrink

    def matrix(self) -> Matrix:
        """B itself, as inverse(J)' inverse(J); inverting J J' would square the condition."""
        if self._matrix is None:
            upper = dsyrk(1.0, inverse(self.factor.T))
            self._matrix = np.add(upper.T, upper, order="C")
            self._matrix.ravel()[:: len(upper) + 1] = upper.diagonal()
        assert self._matrix is not None
        return self._matrix
