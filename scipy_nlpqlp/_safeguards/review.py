"""Hands a proposal to the certifier, and puts a refutation to use."""

import math

from .._base.codes import Certificate, IFail
from .._base.requests import Asking
from .._certify.certifier import Certifier
from .._certify.findings import Doubt, Refutation
from .._sqp.history import History
from .._sqp.problem import ScaledProblem
from .._sqp.safeguard import Change, Proposal, Situation
from .._sqp.termination import TerminationCriteria
from .progress import ProgressMonitor
from .restarts import go_on_from


class Review:
    """The judge of the loop."""

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        history: History,
        monitor: ProgressMonitor,
        certifier: Certifier,
    ) -> None:
        self._problem, self._termination, self._history = problem, termination, history
        self._monitor, self._certifier = monitor, certifier
        self._refuted_at = math.inf

    def examine(self, situation: Situation, proposal: Proposal) -> Asking[Change | None]:
        finding = yield from self._certifier.examine(situation.iterate, proposal)
        if isinstance(finding, Certificate):
            return Change(certificate=finding)
        if isinstance(finding, Doubt):
            return None
        return (yield from self._go_on(situation, finding))

    def _go_on(self, situation: Situation, refutation: Refutation) -> Asking[Change | None]:
        problem, old, better = self._problem, situation.iterate, refutation.better
        if better is not None:
            self._history.set_pending(better)
            if not better.values[0] < self._refuted_at:
                return None  # The run has come back from there before.
            self._refuted_at = better.values.item(0)
        if self._history.nit >= problem.settings.maxiter:
            return Change(stop=IFail.ITERATION_LIMIT)
        if refutation.min_scale is not None:
            problem.set_min_scale(refutation.min_scale)
        point = yield from problem.sampler.differentiate(better or old.point.sample())
        if point is None:
            return None
        iterate = problem.move_to(point, situation.multipliers)
        self._monitor.note_jump(iterate)
        self._monitor.note_gain()
        return go_on_from(iterate, self._termination)
