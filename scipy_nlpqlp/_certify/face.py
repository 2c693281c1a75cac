"""The constraints that bind at a point, and the moves that they leave.

The *face* keeps all of them as they are. On it, a minimum of the Lagrangian is a minimum of the
problem. An inequality or a bound is *weak* if its multiplier is not clearly positive. The objective
may then fall on leaving it, so those moves are looked at too; they form a *cone*.

Where the objective has a kink, the pieces that meet there are *tied*, and the face keeps them so.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.arrays import TINY, TINY_OPERAND, Mask, Matrix, Vector, has_any, inner, largest, total
from .._base.tall import row_scales, stacked, times
from .._derivatives.points import Sample
from .._qp.null_space import NullSpace
from .._sqp.iterate import Iterate
from .._sqp.problem import ScaledProblem
from .._sqp.projection import Polyhedron
from .._sqp.step import Step

# Models often break at 0 without a bound to say so. So a probe takes no more than the first share
# off a variable that is above the second share of its scale.
SIGN_GUARD, CLEARLY_POSITIVE = 0.9, 0.1


class Ties(NamedTuple):
    """Functions that are 0 on a kink: their gradients, and how to get their values at a sample."""

    normals: Matrix
    values: Callable[[Sample], Vector]


class Room(NamedTuple):
    """For each of several moves, the multiples of it that keep to what does not bind."""

    ahead: Vector
    behind: Vector


class Face:
    """``multipliers`` are those of the Lagrangian on the face, and ``firm`` leaves out the weak.

    ``slack_cost`` is what the objective could gain if all that binds were met exactly, and
    ``bought`` is what it would lose with the violations.
    ``clear_slope`` is the change of f over a scaled length of 1 that makes a multiplier clear.
    ``firmest`` is the largest such change that a constraint's multiplier stands for.
    ``widest_gap`` is the scaled distance to the furthest constraint that is held as weak.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        iterate: Iterate,
        step: Step,
        ties: Ties | None,
        clear_slope: float,
        touching: float,
    ) -> None:
        self._touching, self.widest_gap = touching, 0.0
        self._problem, self._iterate, self._ties = problem, iterate, ties
        self.slack_cost, self.n_weak, self.least_firm_slope = 0.0, 0, math.inf
        self.bought = self.firmest = 0.0
        self.forgiven: Vector | float = 0.0  # the values of the constraints that may stay broken
        self._sort_rows(step, clear_slope)
        self._sort_bounds(step.bound_multipliers, clear_slope)

    def _sort_rows(self, step: Step, clear_slope: float) -> None:
        self.multipliers = self.firm = multipliers = step.multipliers
        self.firm_rows = self.weak_rows = self.held_rows = np.zeros(0, np.intp)
        if not multipliers.size:
            return
        values, scales = self._iterate.point.values[1:], self._iterate.row_scale[1:]
        if step.keeps_violations:
            self.forgiven = values * (self._iterate.violations > 0)
            values = values - self.forgiven
        slopes = multipliers * scales
        is_firm = slopes > clear_slope
        self._note_firm(slopes[is_firm])
        self.firmest = largest(abs(slopes))
        is_firm[: self._problem.rows.n_eq] = True
        is_held = is_firm | (values <= self._touching * scales)
        self.multipliers, self.firm = multipliers * is_held, multipliers * is_firm
        self.held_rows, self.firm_rows = is_held.nonzero()[0], is_firm.nonzero()[0]
        self.weak_rows = (is_held ^ is_firm).nonzero()[0]
        costs = self.multipliers * values
        self.slack_cost += total(np.maximum(costs, 0.0))
        self.bought = total(np.maximum(-costs, 0.0))
        self._note_weak(values[self.weak_rows] / scales[self.weak_rows])

    def _sort_bounds(self, multipliers: Vector, clear_slope: float) -> None:
        """Each mask has a line for the lower bounds, and one for the upper."""
        x, x_scale, box = self._iterate.point.x, self._iterate.x_scale, self._problem.definition
        if not box.is_bounded:
            self.firm_bounds = self.weak_bounds = np.zeros((2, x.size), bool)
            self.is_free: Mask = np.ones(x.size, bool)
            self.is_at_pole: Mask = ~self.is_free
            return
        multipliers, gaps = multipliers.reshape(2, -1), np.array((x - box.lower, box.upper - x))
        slopes = multipliers * x_scale
        self.is_at_pole = self._problem.scales.at_pole(x)
        firm = self.firm_bounds = (slopes > clear_slope) & ~self.is_at_pole
        self._note_firm(slopes[firm])
        weak = self.weak_bounds = (gaps <= self._touching * x_scale) & ~(firm[0] | firm[1])
        weak &= ~self.is_at_pole
        held = firm | weak
        self.is_free = ~(held[0] | held[1] | self.is_at_pole)
        self.slack_cost += inner(multipliers[held], gaps[held])
        self._note_weak((gaps / x_scale)[weak])

    def _note_weak(self, gaps: Vector) -> None:
        if gaps.size:
            self.n_weak += gaps.size
            self.widest_gap = max(self.widest_gap, largest(gaps))

    def _note_firm(self, slopes: Vector) -> None:
        if slopes.size:
            self.least_firm_slope = min(self.least_firm_slope, -largest(-slopes))

    @cached_property
    def normals(self) -> tuple[Matrix, Vector]:
        """The gradients of the rows and the ties that the face keeps, and their scales."""
        iterate, rows = self._iterate, self.held_rows + 1
        normals, scales = iterate.point.jacobian[rows], iterate.row_scale[rows]
        if self._ties is None:
            return normals, scales
        own = row_scales(self._ties.normals, iterate.x_scale) + TINY
        return stacked(normals, self._ties.normals), np.append(scales, own)

    @cached_property
    def free_space(self) -> NullSpace:
        """The moves on the face, in the scaled variables."""
        is_sparse = self._problem.rows.is_sparse
        return NullSpace(*self.normals, self._iterate.x_scale, self.is_free, is_sparse)

    def room(self, moves: Matrix) -> Room:
        """By the bounds, and by the linearisations of the inequalities that do not bind."""
        point, box = self._iterate.point, self._problem.definition
        ahead = behind = np.full(len(moves), np.inf)
        if box.is_bounded:
            ahead, behind = _within(moves, box.lower - point.x, box.upper - point.x)
        if self.held_rows.size < self.multipliers.size:
            slack = point.values[1:].copy()
            slack[self.held_rows] = np.inf
            rates = np.array([times(point.jacobian, move)[1:] for move in moves]) / slack
            ahead = np.minimum(ahead, 1.0 / np.maximum(-rates.min(axis=1), TINY_OPERAND))
            behind = np.minimum(behind, 1.0 / np.maximum(rates.max(axis=1), TINY_OPERAND))
        return Room(ahead, behind)

    def room_for_signs(self, moves: Matrix) -> Room:
        """The same for the variables that are positive, and that no bound keeps so."""
        x, lower = self._iterate.point.x, self._problem.definition.lower
        is_guarded = (x > CLEARLY_POSITIVE * self._iterate.x_scale) & (lower == -math.inf)
        return _within(moves, np.where(is_guarded, -SIGN_GUARD * x, -np.inf), np.inf)

    def leaving_moves(self) -> Matrix:
        """A move of scaled length 1 away from each weak constraint, which may break the others."""
        x_scale, rows = self._iterate.x_scale, self.weak_rows + 1
        sides, variables = self.weak_bounds.nonzero()
        moves = np.zeros((variables.size, x_scale.size))
        moves[np.arange(variables.size), variables] = (1 - 2 * sides) * x_scale[variables]
        normals = np.asarray(self._iterate.point.jacobian[rows]) * x_scale
        normals /= np.abs(normals).max(axis=1, keepdims=True, initial=TINY)
        return np.vstack((moves, normals * x_scale))

    def leaving_all(self, shares: Vector) -> Vector:
        """The sum of such moves. ``shares`` has a weight for each variable, and then each row."""
        iterate, n = self._iterate, self._iterate.x_scale.size
        sides = self.weak_bounds[0].astype(float) - self.weak_bounds[1]
        rows = self.weak_rows + 1
        of_rows = (shares[n:] / iterate.row_scale[rows]) @ iterate.point.jacobian[rows]
        move: Vector = (shares[:n] * sides + of_rows * iterate.x_scale) * iterate.x_scale
        return move

    def into_cone(self, move: Vector) -> Vector | None:
        """The nearest move that keeps to all that is firm, and breaks nothing that is weak."""
        is_fixed = self.firm_bounds[0] | self.firm_bounds[1] | self.is_at_pole
        lower = np.where(is_fixed | self.weak_bounds[0], 0.0, -np.inf)
        upper = np.where(is_fixed | self.weak_bounds[1], 0.0, np.inf)
        values = np.zeros(self.multipliers.size)
        return self._nearest(move, self.weak_rows, values, None, lower, upper)

    def project(self, sample: Sample, move: Vector) -> Vector | None:
        """The point nearest to the sample plus the move that meets the firm constraints exactly.

        It keeps to all others too. Their values are those of the sample, and their gradients those
        of the proposed point.
        """
        box, (at_lower, at_upper) = self._problem.definition, self.firm_bounds
        lower = np.where(at_upper, box.upper, box.lower)
        upper = np.where(at_lower, box.lower, box.upper)
        others = np.delete(np.arange(self.multipliers.size), self.firm_rows)
        x, values = sample.x, sample.values[1:] - self.forgiven
        found = self._nearest(move, others, values, sample, lower - x, upper - x)
        return None if found is None else np.clip(x + found, lower, upper)

    def _nearest(
        self,
        move: Vector,
        inequalities: Vector,
        values: Vector,
        sample: Sample | None,
        lower: Vector,
        upper: Vector,
    ) -> Vector | None:
        problem, rows = self._problem, np.append(self.firm_rows, inequalities)
        if not rows.size and self._ties is None:
            return np.clip(move, lower, upper)
        normals, values = self._iterate.point.jacobian[rows + 1], values[rows]
        tolerances, n_eq = problem.differences.constraint_tolerances[rows], self.firm_rows.size
        if (ties := self._ties) is not None:
            count = len(ties.normals)
            normals, n_eq = stacked(ties.normals, normals), n_eq + count
            values = np.append(np.zeros(count) if sample is None else ties.values(sample), values)
            tolerances = np.append(
                np.full(count, problem.differences.objective_tolerance), tolerances
            )
        polyhedron = Polyhedron(normals, values, n_eq, lower, upper, tolerances)
        return polyhedron.nearest(move, self._iterate.x_scale, problem.rows.is_sparse)

    def scaled_length(self, move: Vector) -> float:
        return largest(abs(move) / self._iterate.x_scale)

    @property
    def holds_anything(self) -> bool:
        return bool(self.held_rows.size) or has_any(~self.is_free) or self._ties is not None


def _within(moves: Matrix, lower: Vector, upper: Vector | float) -> Room:
    """The limits are those of a move. Entries of a move that are 0 limit nothing."""
    # A variable that a face holds is on its bound and does not move, which gives 0 / 0.
    rising, falling = moves / (upper + TINY_OPERAND), moves / (lower - TINY_OPERAND)
    rates = np.maximum(rising, falling).max(axis=1), -np.minimum(rising, falling).min(axis=1)
    return Room(*(1.0 / np.maximum(own, TINY_OPERAND) for own in rates))
