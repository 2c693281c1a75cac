"""The methods whose objective is made of several functions: those of ``fit`` and ``minimax``."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._base.arrays import Vector
from ..._base.objective_forms import Largest, ObjectiveForm, SumOfMagnitudes, SumOfSquares
from ..._base.requests import Problem
from ..._base.settings import Settings
from ..._evaluation.model.functions import Function
from ..._evaluation.model.layout import Layout
from ..._methods.composite.run import minimise_composite
from ..._methods.feasible_norms import FeasibleMagnitudes, FeasibleSquares
from ..._methods.fsqp.objective import Norm
from ..._sqp.conclusion import Algorithm, Conclusion
from ..inputs import checks
from .method import FeasibleMethod, Method

NORMS: Mapping[float, ObjectiveForm] = {
    1: SumOfMagnitudes(),
    2: SumOfSquares(),
    math.inf: Largest(),
}


class _Composite(Method):
    """What does not depend on the iteration: the form of the function, and the result."""

    caller: str
    _form: Function
    uses_hessians = is_plain = False

    def objective(self) -> Function:
        return replace(self._form)

    def amend(self, result: OptimizeResult, conclusion: Conclusion, layout: Layout) -> None:
        super().amend(result, conclusion, layout)
        result.residuals = conclusion.outputs[layout.spans[0]].copy()
        if np.isnan(conclusion.weights).all():  # The function was not called at x.
            result.residuals[:] = np.nan
        if self.caller == "minimax":
            result.weights = conclusion.weights.reshape(1 + self._form.absolute, -1).sum(axis=0)


class CompositeMethod(_Composite):
    """NLPQLP on a norm of the functions, or on the largest of them."""

    def __init__(self, caller: str, form: Function, norm: ObjectiveForm) -> None:
        self.caller, self._form, self._norm = caller, form, norm

    def keeping_feasible(self, constraint: str) -> Method:
        return FeasibleComposite(self.caller, self._form, constraint)

    def begin(self, problem: Problem, settings: Settings, given: Mapping[str, Any]) -> Algorithm:
        return minimise_composite(problem, settings, self._norm)


class FeasibleComposite(_Composite, FeasibleMethod):
    """FSQP on a norm of the functions, or on the largest of them."""

    def __init__(self, caller: str, form: Function, asked_by: str | None = None) -> None:
        super().__init__(caller, asked_by)
        self._form = form

    def _objective_norm(self) -> Norm | None:
        if self._form.norm == 2:
            return FeasibleSquares()
        return FeasibleMagnitudes() if self._form.norm == 1 else None


def fit_method(norm: Any, weights: Any) -> Method:
    if isinstance(norm, bool) or not isinstance(norm, Real) or float(norm) not in NORMS:
        error = ValueError if isinstance(norm, Real | str) else TypeError
        raise error(f"norm must be 1, 2 or numpy.inf, not {norm!r}")
    form = Function("residuals", None, absolute=float(norm) == math.inf, norm=float(norm))
    if weights is not None:
        form.weights = _read_weights(weights)
        # The shape of the limits is taken for that of a function that is undefined at the start.
        form.lower = form.upper = np.zeros(form.weights.size)
    return CompositeMethod("fit", form, NORMS[float(norm)])


def minimax_method(absolute: Any, feasible: bool) -> Method:
    form = Function("fun", None, absolute=checks.flag("absolute", absolute))
    if feasible:
        return FeasibleComposite("minimax", form)
    return CompositeMethod("minimax", form, Largest())


def _read_weights(given: Any) -> Vector:
    weights = checks.array("weights", given)
    if weights.ndim > 1:
        raise ValueError(f"weights must be a number or a 1-D array, not shape {weights.shape}")
    if (weights < 0).any() or not weights.any():
        raise ValueError("weights must not be negative, and at least one must be positive")
    return np.atleast_1d(weights)
