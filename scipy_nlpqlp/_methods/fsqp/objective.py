"""The parts of FSQP that depend on the form of the objective."""

from typing import NamedTuple, Protocol

from ..._base.objective_forms import ObjectiveForm
from ..._sqp.hessian.quasi_newton import QuasiNewton
from ..._sqp.objective_scale import ObjectiveScale
from ..._sqp.parts import HessianModel
from ..._sqp.run import Start
from ..._sqp.termination import TerminationCriteria
from .subproblem import FeasibleSubproblem


class ObjectiveParts(NamedTuple):
    subproblem: FeasibleSubproblem
    hessian: HessianModel
    termination: TerminationCriteria


class Norm(Protocol):
    """An objective of several terms that is not their largest."""

    @property
    def form(self) -> ObjectiveForm:
        """The function of the terms."""

    def parts(self, start: Start, is_monotone: bool) -> ObjectiveParts:
        """Called once the start has been evaluated."""


def quasi_newton_parts(start: Start, subproblem: FeasibleSubproblem) -> ObjectiveParts:
    """The parts that suit any objective."""
    problem, objective = start.problem, ObjectiveScale(start.iterate, start.problem)
    termination = TerminationCriteria(problem, objective, start.iterate)
    return ObjectiveParts(subproblem, QuasiNewton(problem, objective), termination)
