"""Tests the whole Jacobian against the values, along one direction that moves every variable.

Let r(t) be what the linearisation misses of a row at t times a short move. Then  4 r(1/2) - r(1)
is free of the curvature, and is the error of the slope along that move.
"""

import numpy as np

from .._base.arrays import EPSILON, Vector, all_finite, inner
from .._base.requests import Asking
from .._base.tall import row_scales, times
from .._derivatives.stencils import oblique_point
from .neighbourhood import Neighbourhood

# The scaled length of the move suits the errors of the values, within this range.
TEST_LENGTHS = 1e-5, 0.03
# An error shows if it is so many errors of the values, plus this share of the curvature's term,
# which stands for the terms of third order.
SHOWN_ERRORS, THIRD_ORDER = 20.0, 1e-3
# A wrong slope keeps the second share of its error over a move that is cut to the first. Terms of
# third order do not. Beside a pole, that move is the last share of the variable at most.
SECOND_LOOK, PERSISTENT, BESIDE_POLE = 0.1, 0.3, 1e-4
# Differences may be off by this share of the terms, as long as values alone give the gain.
ROUGH_DIFFERENCES = 0.01


class SlopeCheck:
    """``error`` is that of the Lagrangian's slope over a scaled length of 1, as far as it shows."""

    def __init__(self, near: Neighbourhood) -> None:
        self._near, iterate, box = near, near.iterate, near.problem.definition
        share = near.problem.noise_level(iterate) ** (1 / 3)
        self._length = min(max(share, TEST_LENGTHS[0]), TEST_LENGTHS[1])
        lengths = np.maximum(self._length * iterate.x_scale, EPSILON**0.5 * abs(iterate.point.x))
        self._move = oblique_point(iterate.point.x, lengths, box.lower, box.upper) - iterate.point.x
        self.error = 0.0

    def expect(self) -> None:
        self._near.expect(np.array((self._move, 0.5 * self._move)))

    def run(self, is_by_values: bool, harmless: float) -> Asking[None]:
        """An error of up to ``harmless`` is not worth a second look."""
        first = yield from self._measure(self._move, is_by_values)
        if first > harmless * self._length:
            shares = self._second_shares()
            again = yield from self._measure(shares * self._move, is_by_values)
            if again < PERSISTENT * shares.min() * first:
                first = again / SECOND_LOOK
        self.error = first / self._length

    def _second_shares(self) -> Vector:
        """A bound just above 0 often keeps a variable from a pole, beside which slopes change fast."""
        x, box = self._near.centre.x, self._near.problem.definition
        is_beside = (x != 0) & (np.minimum(x - box.lower, box.upper - x) <= abs(x))
        shares = np.where(is_beside, BESIDE_POLE * abs(x / self._move), SECOND_LOOK)
        return np.fmin(shares, SECOND_LOOK)

    def _measure(self, move: Vector, is_by_values: bool) -> Asking[float]:
        near = self._near
        samples = yield from near.samples(np.array((move, 0.5 * move)))
        changes, jacobian = near.row_changes(samples), near.centre.jacobian
        if not all_finite(changes):
            return 0.0
        whole, half = (
            own - times(jacobian, sample.x - near.centre.x) for own, sample in zip(changes, samples)
        )
        missed = abs(4.0 * half - whole)
        hidden: Vector = SHOWN_ERRORS * near.iterate.errors + THIRD_ORDER * abs(whole - 2.0 * half)
        if is_by_values and not near.problem.definition.calls_derivatives:
            hidden += ROUGH_DIFFERENCES * row_scales(jacobian, abs(move))
        missed *= missed > hidden
        return float(missed[0]) + inner(abs(near.face.multipliers), missed[1:])
