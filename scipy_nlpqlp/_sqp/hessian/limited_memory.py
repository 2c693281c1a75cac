"""The limited-memory BFGS matrix, which is a sparse matrix B0 updated by the last few steps.

With a step p and the change q of the Lagrangian's gradient, each update adds  b b' - a a',  where
b = q / sqrt(p'q)  and  a = B p / sqrt(p'B p).  This is the unrolled form, Procedure 7.6 of Nocedal
and Wright, "Numerical Optimization". B0 is diagonal or the user's, and is sized for each step.
"""

import math
from collections import deque
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..._base.arrays import TINY, Matrix, Vector, inner
from ..._base.low_rank import LowRankUpdate, diagonal_matrix
from ..._base.requests import Asking
from ..iterate import Iterate
from ..line import Move
from ..subproblem import SecondOrder
from .bfgs import POWELL_DAMPING
from .quasi_newton import gradient_change

# So many steps are remembered, and the second number with more variables than the third. Each adds
# two dense rows to the subproblem's KKT matrix, and the time goes by their square.
REMEMBERED_STEPS, SHORT_MEMORY, SHORT_MEMORY_VARIABLES = 15, 6, 3000
NO_FACTOR = np.empty((0, 0))


class LimitedMemoryBFGS:
    """It has no ``factor``: the subproblem takes the matrix itself."""

    _first: Any  # B0 before it is sized
    _matrix: LowRankUpdate

    def __init__(self) -> None:
        self._pairs: deque[tuple[Vector, Vector]] = deque()
        self._roots: Vector | None = None  # of the inverse of B0, if that is diagonal

    @property
    def factor(self) -> Matrix:
        return NO_FACTOR

    def matrix(self) -> Any:
        return self._matrix

    def start(self, roots: Vector, given: Any) -> None:
        self.reset(roots)
        if isinstance(given, LowRankUpdate):
            self._first, self._roots, self._matrix = given.base, None, given
        elif given is not None:
            self._first, self._roots = csr_array(given), None
            self._unroll(self._first)

    def reset(self, roots: Vector) -> None:
        self._roots, self._first = roots, diagonal_matrix(roots**-2.0)
        self._pairs = deque(
            maxlen=SHORT_MEMORY if roots.size > SHORT_MEMORY_VARIABLES else REMEMBERED_STEPS
        )
        self._unroll(self._first)

    def evaluate(self, iterate: Iterate, multipliers: Vector) -> Asking[SecondOrder | None]:
        yield from ()
        matrix = self._matrix
        return SecondOrder(matrix if matrix.signs.size else matrix.base, 0.0, math.inf)

    def skip_update(self) -> None:
        """No pair spans more than one move."""

    def update(self, move: Move, new: Iterate) -> None:
        old, multipliers = move.line.iterate.point, move.line.step.multipliers
        p, q = new.point.x - old.x, gradient_change(old, new.point, multipliers)
        self.learn(p, q, is_constrained=bool(multipliers.any()))

    def learn(self, p: Vector, q: Vector, is_constrained: bool = False) -> None:
        """Take in a step and the change of the gradient over it, with Powell's damping."""
        response = self._matrix @ p
        expected, found = inner(p, response), inner(p, q)
        if not (expected > TINY and math.isfinite(expected * found)):
            return
        if found < POWELL_DAMPING * expected:
            weight = (1.0 - POWELL_DAMPING) * expected / (expected - found)
            q = weight * q + (1.0 - weight) * response
        self._pairs.append((p, q))
        self._unroll(self._size(p, q, is_constrained) * self._first)

    def _size(self, p: Vector, q: Vector, is_constrained: bool) -> float:
        """The factor on B0, which gives the curvature in the directions that no pair has explored.

        The higher estimate q'q / p'q lets most full steps pass; variables that stay at a bound do
        not count in it. But active constraints take up a part of q too, so with them the mean
        curvature along p serves.
        """
        if is_constrained or self._roots is None:
            return inner(p, q) / inner(p, self._first @ p)
        scaled = q * self._roots * (p != 0)
        return inner(scaled, scaled) / inner(p, q)

    def _unroll(self, base: Any) -> None:
        vectors = np.zeros((2 * len(self._pairs), base.shape[0]))
        self._matrix = LowRankUpdate(base, vectors, np.tile([1.0, -1.0], len(self._pairs)))
        for index, (p, q) in enumerate(self._pairs):
            response = self._matrix @ p
            if (expected := inner(p, response)) > TINY:
                vectors[2 * index] = q / math.sqrt(inner(p, q))
                vectors[2 * index + 1] = response / math.sqrt(expected)
