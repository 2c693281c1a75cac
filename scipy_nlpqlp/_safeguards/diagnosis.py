"""Safeguards that decide why a run can go no further, and so with which code it ends."""

import math
from collections.abc import Callable

from .._base.codes import IFail
from .._sqp.history import History
from .._sqp.iterate import Iterate
from .._sqp.safeguard import Change, Proposal, Situation
from .._sqp.termination import TerminationCriteria
from .progress import ProgressMonitor


class IterationLimit:
    """No remedy is worth its points if no iteration is left to use it."""

    def __init__(self, history: History, maxiter: int) -> None:
        self._history, self._maxiter = history, maxiter

    def is_triggered(self, situation: Situation) -> bool:
        return self._history.nit >= self._maxiter

    def respond(self, situation: Situation) -> Change:
        return Change(stop=IFail.ITERATION_LIMIT)


class ProposeStall:
    """A feasible run that can go no further may have its answer, if the ``condition`` holds."""

    def __init__(
        self, termination: TerminationCriteria, condition: Callable[[Iterate], bool]
    ) -> None:
        self._termination, self._condition = termination, condition

    def is_triggered(self, situation: Situation) -> bool:
        iterate = situation.iterate
        if iterate.step is None or not self._condition(iterate):
            return False
        return self._termination.is_acceptably_feasible(iterate)

    def respond(self, situation: Situation) -> Change:
        return Change(proposal=Proposal(has_stalled=True))


class StalledFarOut:
    """A run that stalls very far from its start, and not at a minimum, is unbounded."""

    def __init__(self, termination: TerminationCriteria) -> None:
        self._termination = termination

    def is_triggered(self, situation: Situation) -> bool:
        return self._termination.has_drifted(situation.iterate)

    def respond(self, situation: Situation) -> Change:
        return Change(stop=IFail.UNBOUNDED)


class StalledAtUndefined:
    """If most trials of the failed search were undefined, that is the reason to give."""

    def __init__(self, monitor: ProgressMonitor) -> None:
        self._monitor = monitor

    def is_triggered(self, situation: Situation) -> bool:
        line = self._monitor.line
        if line is None or situation.ifail is not IFail.LINE_SEARCH:
            return False
        return 2 * sum(trial.merit == math.inf for trial in line.trials) > len(line.trials)

    def respond(self, situation: Situation) -> Change:
        return Change(stop=IFail.UNDEFINED)
