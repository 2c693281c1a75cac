"""What tells one entry point from another. All the rest of a call is shared."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from scipy.optimize import OptimizeResult, OptimizeWarning

from ..._base.requests import Problem
from ..._base.settings import Settings
from ..._evaluation.model.functions import Function
from ..._evaluation.model.layout import Layout, declared_rows
from ..._evaluation.model.second_derivatives import GivenHessian
from ..._methods.nlpqlp import minimise
from ..._sqp.conclusion import Algorithm, Conclusion
from ..inputs import checks
from ..inputs.options import DEFAULTS

if TYPE_CHECKING:
    from ..._methods.fsqp.objective import Norm

# The options that steer parts of NLPQLP which FSQP does not have.
NOT_OF_FSQP = "line_search", "stpmin", "merit", "nonmonotone", "hess_scaling", "multipliers0"


class Method:
    """NLPQLP on a scalar objective. The other methods derive from it.

    ``caller`` goes into checkpoints, so it must never change.
    ``defaults`` holds the method's own options, and those whose default it changes.
    ``uses_hessians`` says whether it calls those that are given, and ``is_plain`` whether it has
    the sparse path and a choice of ``hess_method``. ``own_hessian`` is that of an objective
    which is not the user's.
    """

    name = "nlpqlp"
    caller = "minimize"
    defaults: Mapping[str, Any] = MappingProxyType({})
    uses_hessians = is_plain = True
    keeps_feasible = False  # whether there are points at which it must not call the objective
    own_hessian: GivenHessian | None = None

    @property
    def label(self) -> str:
        """What a message calls it."""
        return self.caller if self.caller in ("fit", "minimax") else self.name

    def objective(self) -> Function:
        """The form of the objective, with the user's function still to be filled in."""
        return Function("fun", None, is_scalar=True)

    def suited_to(self, functions: Sequence[Function]) -> "Method":
        """The method that is to do the work, once the constraints are known."""
        kept = next((function.name for function in functions if function.keep_feasible), None)
        return self if kept is None else self.keeping_feasible(kept)

    def keeping_feasible(self, constraint: str) -> "Method":
        """The method to hand over to, since this constraint has ``keep_feasible`` set."""
        return FeasibleMethod(self.caller, constraint)

    def check_multipliers(self, settings: Settings, functions: Sequence[Function]) -> None:
        """Refuse a wrong number of them before the model runs, if the right one is known."""
        if settings.multipliers0 is not None and (m := declared_rows(functions)) is not None:
            settings.check_multipliers(m)

    def begin(self, problem: Problem, settings: Settings, given: Mapping[str, Any]) -> Algorithm:
        """``given`` holds all options, those of ``defaults`` unchecked."""
        return minimise(problem, settings)

    def amend(self, result: OptimizeResult, conclusion: Conclusion, layout: Layout) -> None:
        """Add what is the method's own to the result."""


class FeasibleMethod(Method):
    """FSQP on the largest of the objective's rows.

    ``asked_by`` names the constraint for whose sake another method has handed the run over.
    The call is then the same as ever, and so is its ``caller``.
    """

    name = "fsqp"
    defaults: Mapping[str, Any] = MappingProxyType({"search": "monotone"})
    uses_hessians = is_plain = False
    keeps_feasible = True

    def __init__(self, caller: str = "fsqp", asked_by: str | None = None) -> None:
        self.caller, self._asked_by = caller, asked_by

    def keeping_feasible(self, constraint: str) -> Method:
        return self

    def check_multipliers(self, settings: Settings, functions: Sequence[Function]) -> None:
        """FSQP does not use them."""

    def begin(self, problem: Problem, settings: Settings, given: Mapping[str, Any]) -> Algorithm:
        from ..._methods.fsqp.run import FeasibleRun

        search = checks.choice("search", given["search"], ("monotone", "nonmonotone"))
        for name in NOT_OF_FSQP:
            if given[name] is not None and (
                DEFAULTS[name] is None or given[name] != DEFAULTS[name]
            ):
                hint = "; see the option search" * (name in ("line_search", "nonmonotone"))
                checks.warn(f"Method fsqp ignores the option {name}{hint}.", OptimizeWarning)
        return FeasibleRun(problem, settings, search == "monotone", self._objective_norm())

    def _objective_norm(self) -> "Norm | None":
        """None for the largest of the objective's rows."""
        return None

    def amend(self, result: OptimizeResult, conclusion: Conclusion, layout: Layout) -> None:
        result.method = "fsqp"
        if self._asked_by is not None:
            stop = "." * (not result.message.endswith("."))
            result.message += (
                f"{stop} The run was made by fsqp, as {self._asked_by} has keep_feasible."
            )
