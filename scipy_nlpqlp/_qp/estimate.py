"""The minimiser on the set that a `Gram` has factorised, and the tests that it must pass."""

import math

import numpy as np
from numpy.linalg import LinAlgError

from .._base.arrays import Indices, Vector, inner, largest
from .._base.dense import times
from .active import ACTIVE_MISS_SHARE, LONGEST_TOLERATED, VALUE_ROUNDING, ActiveSet, assemble
from .dual import INHERITED_ROUNDING
from .gram import Gram
from .program import QPError, Solution

# Smaller violations, in scales, may come from the regularisation, and wait for the refinement.
CLEAR_ESTIMATE_VIOLATION = 1e-9
# Members that are missed by less than this share of their scale need no refinement at all.
EXACTLY_MET = 1e-14
# Each refinement gains only the digits that the squared condition leaves.
MOST_REFINEMENTS = 5
# The refinement may take a multiplier below 0 by this share of the largest.
SIGN_ERROR = 1e-10
# Constraints contradict each other if their rows cancel to this share, and if what is left of them
# could be met only by a step of this scaled length.
CANCELLED_SHARE, UNREACHABLE_LENGTH = 1e-10, 1e4


class Estimate:
    """Raises LinAlgError where the normals are too ill-conditioned for their inner products."""

    def __init__(self, active: ActiveSet, gram: Gram, of_known: Vector) -> None:
        """``of_known`` are the multipliers of the known inequalities."""
        self._active, self._gram, self._of_known = active, gram, of_known
        self.members: Indices = np.concatenate((gram.equalities, gram.known.take(gram.chosen)))
        self._whitened, self._of_equalities = gram.minimiser(of_known)
        self._step = active.unwhitened(self._whitened)
        self._length = largest(np.abs(self._step / active.program.x_scale))
        if not math.isfinite(self._length):
            raise LinAlgError
        self._measure()

    def _measure(self) -> None:
        self._slack = self._active.slacks(self._step)
        self._margin = self._active.margins(self._slack, self._length, self.members)
        self._worst = largest(-self._margin) / (1.0 + self._length)

    def violated(self, least: float = CLEAR_ESTIMATE_VIOLATION) -> Indices:
        """At most n, the worst first."""
        if self._worst <= least:
            return self.members[:0]
        violated = (~(self._margin >= -least * (1.0 + self._length))).nonzero()[0]
        return violated[self._margin[violated].argsort(kind="stable")[: self._active.n]]

    def not_implied(self) -> Indices:
        """All violated constraints, except those that only inherit the rounding of the members."""
        if not (violated := self.violated(VALUE_ROUNDING)).size:
            return violated
        if (clear := self.violated(INHERITED_ROUNDING)).size:
            return clear
        places = self._gram.places(violated[violated >= self._active.program.n_eq])
        return self._gram.known[places[self._gram.would_be_independent(places)]]

    def refine(self) -> None:
        """Win back the digits that the regularisation and the squared condition have cost."""
        scales = (1.0 + self._length) * self._active.scale.take(self.members)
        for done in range(MOST_REFINEMENTS + 1):
            missed = largest(np.abs(self._slack.take(self.members)) / scales)
            if missed <= (ACTIVE_MISS_SHARE if done else EXACTLY_MET):
                return
            move, of_equalities, of_known = self._gram.correction(self._slack)
            self._whitened += move
            self._of_equalities = self._of_equalities + of_equalities
            self._of_known = self._of_known + of_known
            self._step += self._active.unwhitened(move)
            self._measure()
        raise LinAlgError

    def is_inconsistent(self) -> bool:
        """Whether a sum of the members, with no inequality reversed, reads  0 >= a positive value.

        A correction for dependent members changes their multipliers in just the ratios of that sum.
        """
        active, gram = self._active, self._gram
        _, of_equalities, of_known = gram.correction(self._slack)
        weights = np.zeros(active.values.size)
        weights[gram.equalities], weights[gram.known] = of_equalities, np.maximum(of_known, 0.0)
        size, m, n = inner(np.abs(weights), active.scale), active.m, active.n
        gap = -inner(weights.take(self.members), active.values.take(self.members))
        excused = CLEAR_ESTIMATE_VIOLATION + LONGEST_TOLERATED * largest(active.program.tolerance)
        if not gap > excused * size:
            return False
        normal = times(active.program.rows, weights[:m], True) + weights[m:-n] - weights[-n:]
        left = inner(np.abs(normal), active.program.x_scale)
        return left < CANCELLED_SHARE * size and UNREACHABLE_LENGTH * left < gap

    def solution(self, error: QPError = QPError.NONE) -> Solution:
        dual = self._of_known.take(self._gram.chosen)
        if not error and largest(-dual) > SIGN_ERROR * largest(dual):
            raise LinAlgError
        dual, members = np.concatenate((self._of_equalities, dual)), self.members.tolist()
        solution = assemble(self._active.program, self._step, self._whitened, members, dual)
        solution.error = error
        return solution
