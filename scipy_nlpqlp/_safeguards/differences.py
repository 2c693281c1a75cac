"""Safeguards that change the difference formula. Central ones cost twice the points of forward."""

from .._base.requests import Asking
from .._sqp.problem import ScaledProblem
from .._sqp.safeguard import Change, Situation
from .progress import ProgressMonitor


class CentralDifferences:
    """After a failed iteration: near a solution, forward differences may point uphill."""

    def __init__(self, problem: ScaledProblem, monitor: ProgressMonitor) -> None:
        self._problem, self._monitor = problem, monitor

    def is_triggered(self, situation: Situation) -> bool:
        return self._problem.differences.can_use_central()

    def respond(self, situation: Situation) -> Asking[Change]:
        self._problem.differences.use_central()
        return differentiate_again(self._problem, self._monitor, situation)


class NarrowDifferences:
    """After a failed iteration: the long steps of a high order may reach across a kink."""

    def __init__(self, problem: ScaledProblem, monitor: ProgressMonitor) -> None:
        self._problem, self._monitor = problem, monitor

    def is_triggered(self, situation: Situation) -> bool:
        return self._problem.differences.were_widened()

    def respond(self, situation: Situation) -> Asking[Change]:
        self._problem.differences.forbid_widening()
        return differentiate_again(self._problem, self._monitor, situation)


def differentiate_again(
    problem: ScaledProblem, monitor: ProgressMonitor, situation: Situation
) -> Asking[Change]:
    """Go on from the same point, with derivatives by the differences that are now in force."""
    iterate = yield from problem.differentiate_again(situation.iterate, situation.multipliers)
    monitor.note_new_derivatives()
    return Change(iterate=iterate, resumes=True)
