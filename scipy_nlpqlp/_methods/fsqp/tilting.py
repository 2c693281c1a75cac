"""Tilts the SQP direction d0, which is at worst tangent to the feasible set, into that set.

    d = (1 - rho) d0 + rho d1

From Zhou and Tits, "User's Guide for FSQP Version 3.0c", steps 1 ii to iv of both algorithms, with
their names and constants. To free those from the user's units, lengths are scaled, and each row
is divided by the norm of its gradient. In the metric of B, so that the tilt goes where it is
cheap, d1 solves

    minimise  eta |d1 - a|^2 / 2 + gamma   subject to  -(g_j + grad g_j'd1) <= gamma

in the curved inequalities; the other constraints just hold. FSQP-AL takes a = d0 and also asks
that the merit function change by gamma at most. FSQP-NL takes a = 0.
"""

from dataclasses import replace

import numpy as np

from ..._base.arrays import EPSILON, TINY, Mask, Matrix, Vector, largest
from ..._base.codes import IterationFailed
from ..._qp.active import LONGEST_TOLERATED
from ..._qp.dual import INHERITED_ROUNDING
from ..._qp.epigraph import with_rows
from ..._sqp.iterate import Iterate
from ..._sqp.line import Move
from ..._sqp.problem import ScaledProblem
from ..._sqp.step import Step
from .penalty import EqualityPenalty, PenalisedDirection

# FSQP-AL: eta, kappa, tau_1, and the least v.
ETA_MONOTONE, KAPPA, TILTING_TAU, LEAST_V = 0.1, 2.1, 2.5, 0.5
# FSQP-NL: eta, theta, the largest rho of a local step, and the least C.
ETA_NONMONOTONE, THETA, LARGEST_RHO, LEAST_C = 3.0, 0.2, 0.5, 0.01
# Each row has a C of its own: this multiple of the curvature that it showed in the last step, or
# the guide's share of its last C if that is more.
C_EXCESS, C_FALL = 1.25, 0.5
# A step keeps a margin even from a linear inequality. That is this many times what the subproblem
# may miss it by, plus this share of its scale for rounding.
MARGIN_TOLERANCES, MARGIN_ROUNDING = 3.0, 16 * EPSILON
# Those margins may cost this share of the descent.
DEAREST_STEP_MARGINS = 0.5
# At a degenerate vertex the QP solver takes so small a margin for rounding. It is then asked again
# with one that it heeds, up to this many times in all.
MARGIN_TRIES = 3


class TiltedDirection:
    """``curved`` marks the inequalities that have shown a curvature, or have had no chance to.

    ``margins`` are those by which the last direction clears the inequalities, and
    ``has_no_interior`` says that no direction can clear them all.
    """

    margins: Vector
    has_no_interior = False

    def __init__(
        self, problem: ScaledProblem, sqp_direction: PenalisedDirection, merit: EqualityPenalty
    ) -> None:
        self._problem, self.sqp_direction, self.merit = problem, sqp_direction, merit
        rows, self._subproblem = problem.rows, sqp_direction.subproblem
        self._is_inequality: Mask = np.arange(rows.linear.size) >= rows.n_eq
        self._may_curve = self.curved = self._is_inequality & ~rows.linear
        self._c, self._was_cut = np.full(rows.linear.size, LEAST_C), False

    def note_move(self, move: Move) -> None:
        """Learn which inequalities are curved, from the change of their gradients over a step."""
        old, new, rows = move.line.iterate, move.point, move.line.iterate.point.jacobian[1:]
        change = np.abs(new.jacobian[1:] - rows).dot(old.x_scale)
        tolerances = self._problem.differences.constraint_tolerances
        self.curved = self._may_curve & (
            change > MARGIN_TOLERANCES * tolerances * old.row_scale[1:]
        )
        p = new.x - old.point.x
        shortfall = old.point.values[1:] + rows.dot(p) - new.values[1:]
        norms = np.maximum(row_norms(rows, old), row_norms(new.jacobian[1:], old))
        seen = C_EXCESS * shortfall / (norms * scaled_norm(p, old) ** 2 + TINY)
        self._c = np.maximum(np.maximum(C_FALL * self._c, seen), LEAST_C)
        self._was_cut = move.trial.alpha < move.line.first

    def monotone(self, iterate: Iterate, step: Step) -> Step:
        """The direction of FSQP-AL."""
        step = self._with_margins(iterate, step)
        if self.has_no_interior or not self.curved.any():
            return step
        inner = self._inner_direction(iterate, step, is_monotone=True)
        if inner is None:
            return step
        weight = scaled_norm(step.direction, iterate) ** KAPPA
        rho = weight / (weight + max(LEAST_V, scaled_norm(inner, iterate) ** TILTING_TAU))
        if not self._subproblem.has_all_pieces:  # Then d1 may lead uphill.
            rho = max(self._keeping_descent(iterate, step, inner, rho), 0.0)
        return self._blend(iterate, step, inner, rho)

    def nonmonotone(self, iterate: Iterate, step: Step) -> tuple[Step | None, Step]:
        """The local direction of FSQP-NL if it is another than the global one, and that one."""
        step = self._with_margins(iterate, step)
        length, program = (
            scaled_norm(step.direction, iterate),
            self.sqp_direction.linearisation.program,
        )
        wanted = np.minimum(self._c * length**2, length) * row_norms(program.rows, iterate)
        lack = np.where(self.curved, wanted - (program.values + step.rates[1:]), 0.0)
        if self.has_no_interior or largest(lack) <= 0:
            return None, step
        inner = self._inner_direction(iterate, step, is_monotone=False)
        if inner is None:
            return None, step
        gain = program.rows.dot(inner - step.direction)
        helped = (lack > 0) & (gain > 0)
        local = min(largest(lack[helped] / gain[helped]), 1.0)
        overall = self._keeping_descent(iterate, step, inner, local)
        if self._was_cut or local > LARGEST_RHO or overall == local:
            return None, self._blend(iterate, step, inner, overall)
        return self._blend(iterate, step, inner, local), self._blend(iterate, step, inner, overall)

    def _keeping_descent(self, iterate: Iterate, step: Step, inner: Vector, rho: float) -> float:
        """The largest share of d1, up to ``rho``, that keeps the share theta of the descent."""
        start, end = (self._slope(iterate, d) for d in (step.direction, inner))
        return min(rho, (THETA - 1.0) * start / (end - start)) if end > start else rho

    def _with_margins(self, iterate: Iterate, step: Step) -> Step:
        """The step, moved inside by what the errors of the values and gradients may take away."""
        model, length = self.sqp_direction.linearisation, min(step.length, LONGEST_TOLERATED)
        shares = MARGIN_TOLERANCES * length * model.program.tolerance + MARGIN_ROUNDING * (
            1.0 + length
        )
        errors = iterate.errors[1:] if iterate.is_noisy else 0.0
        # A row without a gradient cannot be moved away from.
        movable = self._is_inequality & (iterate.row_scale[1:] > 2.0 * TINY)
        self.margins = (shares * iterate.row_scale[1:] + errors) * movable
        self.has_no_interior = False
        if not np.any((model.program.values + step.rates[1:] < self.margins) & movable):
            return step
        safe = self._solve_with_margins(iterate, movable)
        if safe is None:
            self.margins, self.has_no_interior = np.zeros(movable.size), True
            return step
        start, end = (self._slope(iterate, own.direction) for own in (step, safe))
        if end <= DEAREST_STEP_MARGINS * start or start >= 0:
            return self._towards(iterate, step, safe.target, safe.direction)
        share = (1.0 - DEAREST_STEP_MARGINS) * start / (start - end)
        self.margins *= share
        return self._blend(iterate, step, safe.direction, share)

    def _solve_with_margins(self, iterate: Iterate, movable: Mask) -> Step | None:
        """The step that keeps the margins, which may have to grow. None if there is no room."""
        model = self.sqp_direction.linearisation
        for _ in range(MARGIN_TRIES):
            try:
                safe = self._subproblem.solve(model.shifted(-self.margins))
            except IterationFailed:
                break
            missed = movable & (
                MARGIN_TOLERANCES * (model.program.values + safe.rates[1:]) < self.margins
            )
            if not missed.any():
                return safe
            heeded = (
                MARGIN_TOLERANCES * INHERITED_ROUNDING * (1.0 + safe.length) * iterate.row_scale[1:]
            )
            self.margins = self.margins + heeded * missed
        return None

    def _inner_direction(self, iterate: Iterate, step: Step, is_monotone: bool) -> Vector | None:
        """d1, which changes the equalities as a does. None if the QP solver fails."""
        model, x_scale = self.sqp_direction.linearisation, iterate.x_scale
        anchor = step.direction if is_monotone else np.zeros(x_scale.size)
        eta = ETA_MONOTONE if is_monotone else ETA_NONMONOTONE
        program = model.program
        slack = np.maximum(program.values + program.rows.dot(anchor), 0.0) * self._is_inequality
        # B as the metric, multiplied so that the length of d0 in it is its scaled length.
        metric = program.factor * (
            np.sqrt(step.curvature) / (scaled_norm(step.direction, iterate) + TINY)
        )
        program = replace(
            program,
            factor=metric / np.sqrt(eta),
            gradient=np.zeros(x_scale.size),
            values=np.where(self.curved, slack, np.maximum(slack - self.margins, 0.0)),
            lower=np.minimum(program.lower - anchor, 0.0),
            upper=np.maximum(program.upper - anchor, 0.0),
        )
        lifts = np.linalg.norm(program.rows.dot(metric), axis=1) * self.curved
        if is_monotone:
            gradients, rises = self._subproblem.pieces(model, step, anchor)
            rises += self.merit.slope(iterate, step.rates) - step.rates[0]
            scales = np.abs(gradients).dot(x_scale) + iterate.row_scale[0]
            tolerance = self._problem.differences.objective_tolerance
            program = with_rows(program, -gradients, -rises, scales, tolerance)
            steepness = float(np.linalg.norm(iterate.point.jacobian[0].dot(metric)))
            lifts = np.append(lifts, np.full(rises.size, steepness))
        expected = 1.0 / eta + scaled_norm(anchor, iterate)
        solution = self._subproblem.solve_tilt(program, lifts, expected)
        return None if solution.error else anchor + solution.step

    def _rates(self, iterate: Iterate, direction: Vector) -> Vector:
        rates: Vector = iterate.point.jacobian.dot(direction)
        rates[0] = self._subproblem.objective_change(self.sqp_direction.linearisation, direction)
        return rates

    def _slope(self, iterate: Iterate, direction: Vector) -> float:
        return self.merit.slope(iterate, self._rates(iterate, direction))

    def _blend(self, iterate: Iterate, step: Step, other: Vector, share: float) -> Step:
        move, bounds = share * (other - step.direction), self._problem.definition
        target = np.clip(step.target + move, bounds.lower, bounds.upper)
        return self._towards(iterate, step, target, step.direction + move)

    def _towards(self, iterate: Iterate, step: Step, target: Vector, direction: Vector) -> Step:
        """Another direction, with the multipliers of d0."""
        rates, length = (
            self._rates(iterate, direction),
            largest(np.abs(direction) / iterate.x_scale),
        )
        return replace(step, direction=direction, target=target, rates=rates, length=length)


def scaled_norm(move: Vector, iterate: Iterate) -> float:
    """The Euclidean norm of the move in scaled variables.

    It stays a NumPy float, whose powers overflow to inf where those of Python's would raise.
    """
    return np.float64(np.linalg.norm(move / iterate.x_scale))


def row_norms(rows: Matrix, iterate: Iterate) -> Vector:
    norms: Vector = np.sqrt(np.square(rows).dot(np.square(iterate.x_scale)))
    return norms
