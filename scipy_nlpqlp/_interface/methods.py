"""What tells one entry point from another. All the rest of a call is shared."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from scipy.optimize import OptimizeResult

from .._evaluation.layout import Layout
from .._evaluation.model import Function
from .._sqp.conclusion import Conclusion, Iteration
from .._sqp.loop import Run
from .._sqp.requests import Problem
from .._sqp.settings import Settings


class Method:
    """NLPQLP on a scalar objective. The other methods derive from it.

    ``caller`` goes into checkpoints, so it must never change.
    ``defaults`` holds the method's own options, and those whose default it changes.
    """

    name = "nlpqlp"
    caller = "minimize"
    defaults: Mapping[str, Any] = MappingProxyType({})

    def objective(self) -> Function:
        """The form of the objective, with the user's function still to be filled in."""
        return Function("fun", None, is_scalar=True)

    def suited_to(self, functions: Sequence[Function]) -> "Method":
        """The method that is to do the work, once the constraints are known."""
        return self

    def begin(self, problem: Problem, settings: Settings, given: Mapping[str, Any]) -> Iteration:
        """``given`` holds all options, those of ``defaults`` unchecked."""
        return Run(problem, settings)

    def amend(self, result: OptimizeResult, conclusion: Conclusion, layout: Layout) -> None:
        """Add what is the method's own to the result."""
