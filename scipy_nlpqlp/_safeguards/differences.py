"""Safeguards that change the difference formula. Central ones cost twice the points of forward."""

from collections.abc import Callable

from .._base.arrays import TINY, has_any, largest
from .._base.codes import IFail
from .._base.requests import Asking
from .._sqp.iterate import Iterate
from .._sqp.parts import HessianModel
from .._sqp.problem import ScaledProblem
from .._sqp.safeguard import Change, Situation
from .._sqp.step import Step
from .._sqp.termination import TerminationCriteria
from .progress import ProgressMonitor

# An active constraint with a smaller row scale may have no gradient at all, and may bind only
# through the truncation error of forward differences.
FAINT_SCALE = 1e-5

# Says whether the errors of forward differences may be all that makes an iterate look optimal.
BiasTest = Callable[[Iterate, Step], bool]


class CentralDifferences:
    """After a failed iteration: near a solution, forward differences may point uphill."""

    def __init__(self, problem: ScaledProblem, monitor: ProgressMonitor) -> None:
        self._problem, self._monitor = problem, monitor

    def is_triggered(self, situation: Situation) -> bool:
        can_improve = self._problem.differences.can_use_central()
        return can_improve and situation.ifail is not IFail.INFEASIBLE

    def respond(self, situation: Situation) -> Asking[Change]:
        self._problem.differences.use_central()
        return differentiate_again(self._problem, self._monitor, situation)


class NarrowDifferences:
    """After a failed iteration: the long steps of a high order may reach across a kink."""

    def __init__(self, problem: ScaledProblem, monitor: ProgressMonitor) -> None:
        self._problem, self._monitor = problem, monitor

    def is_triggered(self, situation: Situation) -> bool:
        return self._problem.differences.were_widened() and situation.ifail is not IFail.INFEASIBLE

    def respond(self, situation: Situation) -> Asking[Change]:
        self._problem.differences.forbid_widening()
        return differentiate_again(self._problem, self._monitor, situation)


class BiasCheck:
    """Before success: the error of forward differences can cancel a true slope."""

    def __init__(self, problem: ScaledProblem, monitor: ProgressMonitor, test: BiasTest) -> None:
        self._problem, self._monitor, self._test = problem, monitor, test

    def is_triggered(self, situation: Situation) -> bool:
        assert situation.step is not None
        can_improve = self._problem.differences.were_forward()
        return can_improve and self._test(situation.iterate, situation.step)

    def respond(self, situation: Situation) -> Asking[Change]:
        self._problem.differences.use_central()
        return differentiate_again(self._problem, self._monitor, situation)


def differentiate_again(
    problem: ScaledProblem, monitor: ProgressMonitor, situation: Situation
) -> Asking[Change]:
    """Go on from the same point, with derivatives by the differences that are now in force."""
    iterate = yield from problem.differentiate_again(situation.iterate, situation.multipliers)
    monitor.note_new_derivatives()
    return Change(iterate=iterate, resumes=True)


def may_be_biased(
    problem: ScaledProblem,
    hessian: HessianModel,
    termination: TerminationCriteria,
    iterate: Iterate,
    step: Step,
) -> bool:
    """Whether forward differences could be wrong by more than the stationarity may be.

    Their error is  h B_ii / 2  from truncation, and the error of the values over h.
    """
    if step.multipliers.size and has_any(step.multipliers[iterate.row_scale[1:] < FAINT_SCALE]):
        return True
    is_zero = (
        iterate.row_scale[0] <= TINY
        or not iterate.objective
        or termination.objective_vanishes(iterate, step)
    )
    if is_zero or not problem.settings.scale:
        return False
    steps = problem.differences.forward_steps(iterate.point.x)
    bias = 0.5 * steps * hessian.matrix().diagonal() + iterate.lagrangian_error(step) / steps
    bias *= iterate.x_scale
    if has_any(step.bound_multipliers):
        bias = bias[step.bound_multipliers[: bias.size] + step.bound_multipliers[bias.size :] == 0]
    return largest(bias) > termination.allowed_gradient(iterate)
