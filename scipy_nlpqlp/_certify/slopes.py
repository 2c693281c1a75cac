"""Tests the whole Jacobian against the values, along one direction that moves every variable.

Let r(t) be what the linearisation misses of a row at t times a short move. Mostly r(1) is harmless,
and one point is enough. Otherwise  4 r(1/2) - r(1)  is free of the curvature, and is the error of
the slope along that move.
"""

import numpy as np

from .._base.arrays import EPSILON, Vector, all_finite, has_any, inner
from .._base.requests import Asking
from .._base.tall import row_scales, times
from .._derivatives.stencils import is_beside_pole, oblique_point
from .._sqp.projection import onto_constraints
from .neighbourhood import Neighbourhood

# The scaled length of the move suits the errors of the values, within this range.
SLOPE_TEST_LENGTHS = 1e-6, 0.03
# It is at least this share of x, so that half of it is still half after rounding.
LEAST_SLOPE_MOVE = 1e6 * EPSILON
# An error shows if it is so many errors of the values, plus this share of the curvature's term,
# which stands for the terms of third order.
SLOPE_ERRORS, THIRD_ORDER_SHARE = 20.0, 1e-5
# One point will do if its miss, with the curvature in it, is this share of what is harmless.
NEGLIGIBLE_MISS = 0.25
# A wrong slope keeps the second share of its error over a move that is cut to the first. Terms of
# third order do not. Beside a pole, that move is the last share of the variable at most.
SECOND_LOOK, PERSISTENT_SHARE, BESIDE_POLE = 0.1, 0.3, 1e-4
# Halving the move halves the miss of a wrong slope. If it cuts a miss to this share even at the
# second look, terms of higher order make it.
HIGHER_ORDER_FALL = 0.15
# At a kink, the slope is too low on each side by this share of the error at least.
KINK_TURN_SHARE = 0.02
# Differences may be off by this share of the terms, as long as values alone give the gain.
DIFFERENCE_ERROR_SHARE = 0.01
# The move leaves a binding linear inequality by this share of its length, to test its multiplier.
INWARD_SHARE = 0.1


class SlopeCheck:
    def __init__(self, near: Neighbourhood) -> None:
        self._near, self._weights = near, abs(near.face.multipliers)
        shortest, longest = SLOPE_TEST_LENGTHS
        self._length = min(
            max(near.problem.noise_level(near.iterate) ** (1 / 3), shortest), longest
        )

    def _move(self) -> Vector:
        iterate, box = self._near.iterate, self._near.problem.definition
        x = iterate.point.x
        lengths = np.maximum(self._length * iterate.x_scale, LEAST_SLOPE_MOVE * abs(x))
        move = oblique_point(x, lengths, box.lower, box.upper) - x
        return self._keeping_linear(move, iterate.x_scale, self._length)

    def _keeping_linear(self, move: Vector, x_scale: Vector, length: float) -> Vector:
        """A model with given derivatives is never called beyond its linear constraints."""
        problem, iterate = self._near.problem, self._near.iterate
        if not (problem.definition.has_linear and problem.definition.calls_derivatives):
            return move
        project = onto_constraints(problem, only_linear=True)
        margins = INWARD_SHARE * length * iterate.row_scale[1:]
        margins[: problem.rows.n_eq] = 0.0
        for own in (margins, 0.0)[not has_any(margins * problem.rows.linear) :]:
            if (x := project(iterate.point, move, x_scale, own)) is not None:
                return x - iterate.point.x
        return 0.0 * move

    def include_weak_rows(self) -> None:
        """A row without a multiplier matters too if it may be what blocks a promised gain."""
        rows, scales = self._near.face.weak_rows, self._near.iterate.row_scale
        is_steep = scales[1 + rows] > self._near.iterate.errors[1 + rows]
        balancing = is_steep * scales[0] / scales[1 + rows]
        self._weights[rows] = np.maximum(self._weights[rows], balancing)

    def expect(self) -> None:
        """Differences seldom need the second point."""
        if self._near.has_workers:
            shares = (1.0, 0.5) if self._near.problem.definition.calls_derivatives else (1.0,)
            self._near.expect(np.outer(shares, self._move()))

    def measure(self, is_by_values: bool, harmless: float, may_be_kink: bool) -> Asking[float]:
        """The error of the Lagrangian's slope over a scaled length of 1, as far as it shows.

        One that is ``harmless`` may be overstated. A point ``may_be_kink`` if its slopes
        meet the conditions of optimality.
        """
        if self._near.nearest < self._length and not self._near.iterate.is_noisy:
            # The scales are too large, and the move would reach beyond what the rays have measured.
            self._length = self._near.nearest
        move = self._move()
        length = max(self._length, self._near.face.scaled_length(move))
        harmless *= length
        error = yield from self._miss(move, is_by_values, NEGLIGIBLE_MISS * harmless)
        if error > harmless:
            shares = self._second_shares(move)
            shorter = self._keeping_linear(shares * move, shares * self._near.iterate.x_scale, 0.0)
            again = yield from self._miss(shorter, is_by_values, 0.0)
            if again < PERSISTENT_SHARE * SECOND_LOOK * error:
                error = again / SECOND_LOOK
        if error > harmless and may_be_kink and (yield from self._turns_upwards(move, error)):
            return 0.0
        return error / length

    def _turns_upwards(self, move: Vector, error: float) -> Asking[bool]:
        """Whether the Lagrangian lies above its tangent on both sides, as it does at a kink.

        The slope is then a subgradient. A wrong one is too high on one side.
        """
        if self._near.face.room(move[None]).behind[0] < 1.0:
            return False
        weights = np.append(1.0, -self._near.face.multipliers)
        for own in move, -move:
            whole, made = yield from self._remainders(own)
            half, _ = yield from self._remainders(0.5 * made)
            if not inner(weights, 4.0 * half - whole) > KINK_TURN_SHARE * error:
                return False
        return True

    def _second_shares(self, move: Vector) -> Vector:
        x, box = self._near.centre.x, self._near.problem.definition
        is_beside = is_beside_pole(x, box.lower, box.upper)
        shares: Vector = np.where(is_beside, BESIDE_POLE * abs(x / move), SECOND_LOOK)
        return np.fmin(shares, SECOND_LOOK)

    def _miss(self, move: Vector, is_by_values: bool, negligible: float) -> Asking[float]:
        """At the second look, nothing is ``negligible``."""
        near = self._near
        hidden: Vector = SLOPE_ERRORS * near.iterate.errors
        if is_by_values and not near.problem.definition.calls_derivatives:
            hidden += DIFFERENCE_ERROR_SHARE * row_scales(near.centre.jacobian, abs(move))
        # A feasible method may have taken another point, and the half is to be on the way to that.
        whole, move = yield from self._remainders(move)
        if (bound := self._weighted(whole, hidden)) <= negligible:
            return bound
        half, _ = yield from self._remainders(0.5 * move)
        if not negligible:
            hidden[abs(half) < HIGHER_ORDER_FALL * abs(whole)] = np.inf
        return self._weighted(
            4.0 * half - whole, hidden + THIRD_ORDER_SHARE * abs(whole - 2 * half)
        )

    def _remainders(self, move: Vector) -> Asking[tuple[Vector, Vector]]:
        """What the linearisation misses of each row, and the move as it was made."""
        near = self._near
        [sample] = yield from near.samples(move[None])
        [changes], made = near.row_changes([sample]), sample.x - near.centre.x
        is_moved = not np.array_equal(sample.x, near.point_at(move))
        return changes - times(near.centre.jacobian, made), made if is_moved else move

    def _weighted(self, misses: Vector, hidden: Vector) -> float:
        """What the misses that show add up to in the Lagrangian. An undefined point shows none."""
        if not all_finite(misses):
            return 0.0
        shown = abs(misses) * (abs(misses) > hidden)
        return float(shown[0]) + inner(self._weights, shown[1:])
