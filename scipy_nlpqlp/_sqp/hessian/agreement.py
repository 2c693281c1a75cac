"""Tells a wrong Hessian from a right one, by the changes of the gradient that it should predict."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Vector, inner, largest
from ..._base.requests import Asking, Request
from ..iterate import Iterate
from ..line import Move
from ..problem import ScaledProblem
from .quasi_newton import gradient_change

# A Hessian has missed a change of the gradient if it is off by this share of it, beyond what its
# own change along the step explains.
MISSED_SHARE = 0.25
# A miss counts only if it exceeds this many errors of the gradient.
AGREEMENT_ERRORS = 4.0
# A right Hessian may miss a long step, if the curvature has a peak between its two ends. So after
# this many misses in a row it is tried over a step of this scaled length.
SUSPECT_MISSES, NEARBY_TEST_LENGTH = 3, 1e-6
# Differenced gradients are too rough for that. Then so many misses in a row prove it wrong.
MOST_MISSES = 6


class Evaluated(NamedTuple):
    x: Vector
    multipliers: Vector
    hessian: Any


class Agreement:
    """A Hessian ``is_wrong`` once it has missed several changes in a row."""

    def __init__(self, problem: ScaledProblem) -> None:
        self._problem, self._misses = problem, 0
        self.is_wrong = False

    def check(self, old: Evaluated, new: Evaluated, move: Move, end: Iterate) -> Asking[None]:
        """Compare the Hessians at both ends of a move with the gradients there."""
        self._misses = self._misses + 1 if self._has_missed(old, new, move, end) else 0
        sampler = self._problem.sampler
        if sampler.groups or sampler.corrections is not None:
            self.is_wrong = self._misses >= MOST_MISSES
        elif self._misses >= SUSPECT_MISSES:
            self._misses, self.is_wrong = 0, (yield from self._misses_nearby(old.x, new, end))

    def _has_missed(self, old: Evaluated, new: Evaluated, move: Move, end: Iterate) -> bool:
        """Whether the change of the gradient lies outside what the two Hessians predict."""
        p, x_scale = new.x - old.x, end.x_scale
        mean = 0.5 * (old.multipliers + new.multipliers)
        found = gradient_change(move.line.iterate.point, end.point, mean)
        first, last = old.hessian @ p, new.hessian @ p
        missed, drift = found - 0.5 * (first + last), last - first
        allowed = largest(np.abs(drift) * x_scale) + MISSED_SHARE * largest(np.abs(found) * x_scale)
        # In a valley the small curvature along the step matters, and the large entries hide it.
        excess = (
            abs(inner(missed, p)) - 0.5 * abs(inner(drift, p)) - MISSED_SHARE * abs(inner(found, p))
        )
        if largest(np.abs(missed) * x_scale) <= allowed and excess <= 0:
            return False
        errors = AGREEMENT_ERRORS * self._problem.gradient_errors(end, mean)
        is_off = largest((np.abs(missed) - errors) * x_scale) > allowed
        return is_off or excess > inner(errors, np.abs(p))

    def _misses_nearby(self, origin: Vector, new: Evaluated, end: Iterate) -> Asking[bool]:
        """Whether the Hessian is also wrong over a very short step back towards ``origin``."""
        p = origin - new.x
        x = new.x + p * min(NEARBY_TEST_LENGTH / largest(np.abs(p) / end.x_scale), 1.0)
        [jacobian] = (yield Request(jacobians_at=x[None])).jacobians
        self._problem.sampler.count_gradients(1)
        beside = replace(end.point, jacobian=jacobian)
        change = gradient_change(end.point, beside, new.multipliers) * end.x_scale
        missed = np.abs(change - (new.hessian @ (x - new.x)) * end.x_scale)
        return not largest(missed) <= MISSED_SHARE * largest(np.abs(change))
