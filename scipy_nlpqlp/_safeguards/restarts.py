"""Remedies for a failed iteration that throw away what the run has learnt.

The internal and the external restart are from Schittkowski, "A robust implementation of a
sequential quadratic programming algorithm with successive error restoration".
"""

from .._sqp.history import History
from .._sqp.iterate import Iterate
from .._sqp.problem import ScaledProblem
from .._sqp.safeguard import Change, Diagonal, Situation
from .._sqp.termination import TerminationCriteria
from .progress import ProgressMonitor

# A run that goes back to a point makes its first step this many times shorter than usual, so as not
# to leave that point's basin again.
RETURN_CAUTION = 100.0


class HessianRestart:
    """The internal restart: B may have gone bad, so it is made diagonal, once after each gain."""

    def __init__(
        self, problem: ScaledProblem, termination: TerminationCriteria, monitor: ProgressMonitor
    ) -> None:
        self._multiple = problem.settings.restart_scale
        self._termination, self._monitor = termination, monitor

    def is_triggered(self, situation: Situation) -> bool:
        return bool(self._multiple) and not self._monitor.was_restarted

    def respond(self, situation: Situation) -> Change:
        iterate, objective = situation.iterate, self._termination.objective
        if iterate.step is None or not self._termination.is_acceptably_feasible(iterate):
            unit = objective.unit(iterate)
        else:
            # The next step then has a scaled length of 1 at most, and is too short to matter if
            # the point is stationary.
            unit = max(objective.at(iterate), iterate.stationarity(iterate.step))
        self._monitor.note_restart()
        diagonal = Diagonal(unit or objective.first_unit, self._multiple)
        return Change(hessian=diagonal, resets_merit=True, resumes=True)


class RestartFromBest:
    """The external restart: if the run has strayed from its best point, it goes back, once."""

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        history: History,
    ) -> None:
        self._problem, self._termination = problem, termination
        self._monitor, self._history = monitor, history
        self._is_available = bool(problem.settings.restart_scale)

    def is_triggered(self, situation: Situation) -> bool:
        best = self._history.best
        if not self._is_available or best is None or best.point.is_at(situation.iterate.point.x):
            return False
        # An infeasible point may break a linear constraint, and those stay met once they are.
        has_linear = self._problem.definition.has_linear
        return not has_linear or self._termination.is_acceptably_feasible(best)

    def respond(self, situation: Situation) -> Change:
        assert self._history.best is not None
        self._is_available = False
        best = self._problem.measure(self._history.best.point)
        self._monitor.note_jump(best)
        self._monitor.note_gain()
        # From the start, a step of the usual length would only repeat the run.
        is_start = best.point.is_at(self._history.records[0].x)
        return go_on_from(best, self._termination, RETURN_CAUTION if is_start else 1.0)


def go_on_from(iterate: Iterate, termination: TerminationCriteria, caution: float = 1.0) -> Change:
    """Resume at another point, where B and the penalties mean nothing."""
    diagonal = Diagonal(termination.objective.unit(iterate), caution)
    return Change(
        iterate=iterate, hessian=diagonal, resets_relaxation=True, resets_merit=True, resumes=True
    )
