"""The safeguards that only FSQP has."""

from ..._base.requests import Asking
from ..._derivatives.steps import IMPRECISE_ERROR
from ..._safeguards.differences import differentiate_again
from ..._safeguards.progress import ProgressMonitor
from ..._sqp.hessian.quasi_newton import QuasiNewton
from ..._sqp.history import History
from ..._sqp.objective_scale import ObjectiveScale
from ..._sqp.problem import ScaledProblem
from ..._sqp.safeguard import Change, Diagonal, Situation
from .differences import FeasibleDifferences

# The guide resets B after this many updates for each variable, at a step that is cut to this share.
RESET_AGE, RESET_LENGTH = 5, 0.1


class DeepDifferences:
    """After a failed iteration: an objective that ends at the boundary may not be smooth there.

    Its differences are then taken further inside.
    """

    def __init__(
        self, problem: ScaledProblem, monitor: ProgressMonitor, differences: FeasibleDifferences
    ) -> None:
        self._problem, self._monitor, self._differences = problem, monitor, differences

    def is_triggered(self, situation: Situation) -> bool:
        differences = self._differences
        if differences.goes_deep:
            return False
        group = self._problem.sampler.groups[differences.group]
        # Imprecise values are no case for it, because the extrapolation would magnify their errors.
        if group.method == "cs" or group.steps.precision > IMPRECISE_ERROR:
            return False
        return differences.is_beside_the_boundary(group.steps.at(differences.x, group.method))

    def respond(self, situation: Situation) -> Asking[Change]:
        self._differences.go_deep()
        return differentiate_again(self._problem, self._monitor, situation)


class OldHessianReset:
    """After a step: if an old B gave a direction that had to be cut short, B is made diagonal."""

    def __init__(
        self, hessian: QuasiNewton, objective: ObjectiveScale, history: History, multiple: float
    ) -> None:
        self._hessian, self._objective = hessian, objective
        self._history, self._multiple = history, multiple

    def is_triggered(self, situation: Situation) -> bool:
        is_old = self._hessian.age > RESET_AGE * situation.iterate.x_scale.size
        return is_old and self._history.records[-1].alpha < RESET_LENGTH and bool(self._multiple)

    def respond(self, situation: Situation) -> Change:
        return Change(hessian=Diagonal(self._objective.unit(situation.iterate), self._multiple))
