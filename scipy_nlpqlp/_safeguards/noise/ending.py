"""Safeguards for the end of a noisy run.

Once the noise hides any further gain, the iterates wander around the solution. The lowest value
among them is only the luckiest draw. Their mean is likely to be closer to the solution than any.
"""

import numpy as np

from ..._base.arrays import all_finite
from ..._base.requests import Asking
from ..._sqp.auxiliary import AuxiliaryPoints
from ..._sqp.history import History
from ..._sqp.iterate import Iterate
from ..._sqp.problem import ScaledProblem
from ..._sqp.projection import onto_constraints
from ..._sqp.safeguard import Change, Situation
from ..._sqp.step import Step
from ..._sqp.termination import TerminationCriteria
from ..progress import ProgressMonitor
from .window import penalised_objective

# The most steps onto the constraints. Each gains about as many digits as the gradients have.
MOST_PROJECTIONS = 12
# The mean is taken unless it is worse than the iterates by this many errors, as in a bent valley.
MEAN_ERRORS = 1.5


class NoisyAnswer:
    """Finds the point that a noisy run should return."""

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        points: AuxiliaryPoints,
    ) -> None:
        self._problem, self._termination = problem, termination
        self._monitor, self._points = monitor, points

    def _settled(self, situation: Situation) -> list[tuple[Iterate, Step]]:
        assert situation.step is not None
        return self._monitor.window.settled(situation.step) or [(situation.iterate, situation.step)]

    def find(self, situation: Situation) -> Asking[Iterate]:
        """The mean of the last iterates, or else the most stationary of them, made feasible."""
        settled, step, bounds = self._settled(situation), situation.step, self._problem.definition
        assert step is not None
        chosen, its_step = min(settled, key=lambda pair: pair[0].stationarity(pair[1]))
        if len(settled) > 2:
            x = np.mean([iterate.point.x for iterate, _ in settled], axis=0)
            x = np.clip(x, bounds.lower, bounds.upper)
            if point := (yield from self._points.visit(x, situation.iterate)):
                mean = yield from self.project(self._problem.measure(point), its_step)
                typical = np.mean([penalised_objective(iterate, step) for iterate, _ in settled])
                highest = typical + MEAN_ERRORS * chosen.lagrangian_error(step)
                if penalised_objective(mean, step) <= highest:
                    return mean
        return (yield from self.project(chosen, its_step))

    def project(self, iterate: Iterate, step: Step) -> Asking[Iterate]:
        """Move onto the constraints by the shortest steps, which need no new derivatives.

        A violation within the errors of the constraints is lowered too, as those are estimates.
        """
        problem, project = self._problem, onto_constraints(self._problem, only_linear=False)
        for _ in range(MOST_PROJECTIONS):
            if self._termination.is_strictly_feasible(iterate):
                break
            if (x := project(iterate.point, 0.0 * iterate.point.x, iterate.x_scale)) is None:
                break
            [sample] = yield from problem.sampler.evaluate(x[None])
            if not all_finite(sample.values):
                break
            moved = problem.measure(iterate.point.moved_to(sample))
            if moved.infeasibility >= iterate.infeasibility:
                break
            iterate = moved
        return iterate.with_step(step)


class StalledAtNoiseLevel:
    """After a failed iteration: go to the best point that can be trusted."""

    def __init__(self, answer: NoisyAnswer) -> None:
        self._answer = answer

    def is_triggered(self, situation: Situation) -> bool:
        return situation.iterate.is_noisy and situation.step is not None

    def respond(self, situation: Situation) -> Asking[Change]:
        iterate = yield from self._answer.find(situation)
        return Change(iterate=iterate, best=iterate)


class AverageAtLimit:
    """At the iteration limit: return a point that can be trusted, and not the luckiest."""

    def __init__(self, answer: NoisyAnswer, history: History) -> None:
        self._answer, self._history = answer, history

    def is_triggered(self, situation: Situation) -> bool:
        return situation.iterate.is_noisy and self._history.nit > 0

    def respond(self, situation: Situation) -> Asking[Change]:
        return Change(best=(yield from self._answer.find(situation)))


class FinalProjection:
    """Before a proposal: violations that the noise has excused can still be cut."""

    def __init__(self, answer: NoisyAnswer, history: History, maxiter: int) -> None:
        self._answer, self._history, self._maxiter = answer, history, maxiter

    def is_triggered(self, situation: Situation) -> bool:
        # The move counts as an iteration.
        return situation.iterate.is_noisy and self._history.nit < self._maxiter

    def respond(self, situation: Situation) -> Asking[Change]:
        assert situation.step is not None
        return Change(iterate=(yield from self._answer.project(situation.iterate, situation.step)))
