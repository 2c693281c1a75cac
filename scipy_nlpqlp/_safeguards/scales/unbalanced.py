"""Finds variables whose scale is too small by a slope that has never been balanced.

A variable that starts at 0 and is measured in millions changes nothing over the scale that was
guessed for it, and so passes the stopping test. But its entry in the Lagrangian's gradient is still
about as large as it has ever been. Such a variable is moved alone, further and further downhill,
to see whether the Lagrangian falls.
"""

import numpy as np

from ..._base.arrays import TINY, TINY_OPERAND, Indices, Vector, largest
from ..._base.codes import IFail
from ..._base.requests import Asking
from ..._sqp.iterate import Iterate
from ..._sqp.problem import ScaledProblem
from ..._sqp.safeguard import Change, Diagonal, Situation
from ..._sqp.step import Step
from ..._sqp.termination import TerminationCriteria
from ..auxiliary import AuxiliaryPoints
from ..progress import ProgressMonitor

# A variable is suspect if its entry in the Lagrangian's gradient is this share of the largest that
# the objective and the constraints have contributed to it.
UNBALANCED = 0.05
# Each suspect costs a point or more, so only this many are tried at a time.
MOST_SUSPECTS = 4
# The scaled distances at which they are tried. At a true solution the first settles the matter, so
# it is short, and the second does not yet reach 0.
DISTANCES = 0.5 * 10.0 ** np.arange(-2, 15, 2)
# A change counts if it exceeds this many errors, and this many tolerances.
ERRORS = 10.0
# A distance that changes some row by this share of its scale is far enough to be a scale itself.
FAR_ENOUGH = 1e-2


class UnbalancedVariables:
    """Before success: gives such variables a larger scale, and resumes."""

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        points: AuxiliaryPoints,
    ) -> None:
        self._problem, self._objective = problem, termination.objective
        self._monitor, self._points = monitor, points

    def is_triggered(self, situation: Situation) -> bool:
        may_change = self._problem.scales.automatic and not situation.iterate.is_noisy
        return may_change and situation.ifail is IFail.SUCCESS

    def respond(self, situation: Situation) -> Asking[Change | None]:
        old, step, before = situation.iterate, situation.step, self._problem.scales.min_scale
        assert step is not None
        gradient = old.lagrangian_gradient(step)
        variables = self._suspects(old, step, gradient)
        if not variables.size:
            return None
        min_scale = before.copy()
        for distance in DISTANCES:
            variables = yield from self._try(old, step, gradient, variables, distance, min_scale)
            if not variables.size:
                break
        if not np.count_nonzero(raised := min_scale > before):
            return None
        new = yield from self._problem.raise_min_scale(min_scale, old, situation.multipliers)
        self._monitor.note_gain()
        # The objective's unit may come from other variables, and would hide the gain once more.
        gain = largest(np.abs(gradient * new.x_scale)[raised])
        diagonal = Diagonal(min(self._objective.unit(new), gain))
        return Change(iterate=new, hessian=diagonal, resumes=True)

    def _suspects(self, iterate: Iterate, step: Step, gradient: Vector) -> Indices:
        scales = self._problem.scales
        contributed = scales.steepest
        # What the constraints contribute can only lower the shares, and mostly need not.
        if largest(abs(gradient) / (contributed + TINY_OPERAND)) <= UNBALANCED:
            return np.zeros(0, np.intp)
        if (binding := (step.multipliers != 0).nonzero()[0]).size:
            rows = iterate.point.jacobian[binding + 1]
            contributed = contributed + np.abs(step.multipliers[binding]) @ np.abs(rows)
        shares = np.abs(gradient) / (contributed + TINY)
        if largest(shares) <= UNBALANCED:
            return np.zeros(0, np.intp)
        variables = np.flatnonzero((shares > UNBALANCED) & (contributed > 0) & ~scales.proven)
        return variables[np.argsort(-shares[variables], kind="stable")[:MOST_SUSPECTS]]

    def _try(
        self,
        iterate: Iterate,
        step: Step,
        gradient: Vector,
        variables: Indices,
        distance: float,
        min_scale: Vector,
    ) -> Asking[Indices]:
        """Raise ``min_scale`` where the Lagrangian falls. Returns the variables to try further."""
        x, bounds = iterate.point.x, self._problem.definition
        wanted = (x - distance * iterate.x_scale * np.sign(gradient))[variables]
        moved = np.clip(wanted, bounds.lower[variables], bounds.upper[variables])
        points = np.tile(x, (variables.size, 1))
        points[np.arange(variables.size), variables] = moved
        changes = (yield from self._points.values(points, iterate, step)) - iterate.point.values
        rises = changes[:, 0] - changes[:, 1:].dot(step.multipliers)
        error = ERRORS * iterate.lagrangian_error(step)
        falls = rises < -error - ERRORS * self._problem.settings.tol * self._objective.at(iterate)
        # A gain within the present scale was left by the tolerance, and not by a wrong scale.
        if distance > 1:
            min_scale[variables[falls]] = np.abs(moved - x[variables])[falls]
        scales = iterate.row_scale + np.abs(iterate.point.values)
        scales[0] = self._objective.unit(iterate)
        is_far_enough = ((np.abs(changes) > FAR_ENOUGH * scales) & (scales > TINY)).any(axis=1)
        remaining: Indices = variables[(rises <= error) & (moved == wanted) & ~is_far_enough]
        return remaining
