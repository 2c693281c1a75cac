"""Answers a call that was meant for SciPy's SLSQP, in SLSQP's terms."""

import math
from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse import issparse

from ..._base.arrays import EPSILON, Vector
from ..._base.codes import IFail
from ..._base.requests import Problem
from ..._base.settings import Settings
from ..._evaluation.engines.choice import choose_engine
from ..._evaluation.model.functions import Model
from ..._evaluation.model.layout import Layout
from ..._sqp.conclusion import Algorithm, Conclusion
from ..entry_points.method import Method
from ..inputs import checks
from ..inputs.bounds import read_variables
from ..inputs.linear_algebra import choose_path
from ..inputs.options import (
    DEFAULTS,
    check_constraint_count,
    gather_options,
    read_constr_tol,
    read_options,
    read_settings,
)
from ..inputs.warm_start import has_sparse_hessian
from ..output.progress import bar_class
from ..solve import solve
from .call_order import CallOrder
from .scipy_call import Call, constraint_origins, read_call

# The nearest of SLSQP's exit modes. Whatever is not listed is a failure to make progress.
EXIT_MODES = {
    IFail.SUCCESS: 0,
    IFail.QP_ITERATION_LIMIT: 3,
    IFail.INFEASIBLE: 4,
    IFail.QP_INCONSISTENT: 4,
    IFail.HESSIAN_UNDERFLOW: 5,
    IFail.QP_INACCURATE: 6,
    IFail.ITERATION_LIMIT: 9,
    IFail.EVALUATION_LIMIT: 9,
    IFail.TIME_LIMIT: 9,
    # These end a run at the caller's wish. SLSQP's 0 would claim a minimum.
    IFail.TARGET_REACHED: 99,
    IFail.INTERRUPTED: 99,
    IFail.CALLBACK: 99,
}
NO_PROGRESS = 8
# fmin_slsqp passes this step whether or not its caller wished for it.
DEFAULT_STEP = math.sqrt(EPSILON)
DEFAULT_FTOL = 1e-6
# Names for one setting. A block that gives one of them overrules the call on all.
TOLERANCE_NAMES = "tol", "ftol", "acc"
SYNONYMS = TOLERANCE_NAMES, ("eps", "finite_diff_rel_step")
PER_VARIABLE = "eps", "finite_diff_rel_step", "scale", "hess0"


def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are known and set, checked as far as can be without a problem.

    A library may swallow an error that comes from inside its call of SLSQP, or run for long first.
    """
    given = {name: value for name, value in gather_options(options).items() if value is not None}
    for name, value in given.items():
        variables = read_variables(np.zeros(_implied_size(name, value)), None)
        alone = read_options({name: value}, variables, {}).given
        read_settings(alone, variables, 1, is_sparse=bool(has_sparse_hessian(alone)))
    # Whether timeout has the workers that it needs shows later, since a call may bring its own.
    choose_engine(given.get("workers"), Model([])).close()
    choose_path({**DEFAULTS, **given}, 1, has_hessians=False)
    if given.get("progress"):
        bar_class()
    return {name: value for name, value in given.items() if name in DEFAULTS}


def _implied_size(name: str, value: Any) -> int:
    """The number of variables with which an option would agree."""
    if name == "warm_start" and isinstance(value, Mapping):
        name, value = "hess0", value.get("hess")
    if issparse(value):
        return int(value.shape[0])
    is_array = name in PER_VARIABLE and isinstance(value, Sized) and np.iterable(value)
    return max(len(value), 1) if is_array else 1


def run_as_slsqp(
    block: Mapping[str, Any],
    /,
    func: Any,
    x0: Any,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    **own: Any,
) -> OptimizeResult:
    """After the options of the ``with`` block come the parameters of SciPy's function."""
    call = read_call(func, x0, args, jac, bounds, constraints, callback)
    options = _merge(own, block, call)
    if options.get("constr_tol") is not None:
        options["constr_tol"] = _for_split_constraints(options["constr_tol"], call)
    order = None
    # A model that runs on workers or in blocks cannot depend on the order of its calls.
    if options.get("workers") in (None, 1) and not options.get("vectorized"):
        order = CallOrder(call, options)
    arguments = call.fun, call.x0, call.args, call.jac, call.bounds, call.constraints
    method = _AsSlsqp(order, has_ftol=block.keys().isdisjoint(TOLERANCE_NAMES))
    result = solve(method, *arguments, call.callback, options)
    if call.free is not None:  # minimize puts the fixed variables back into these two.
        result.x, result.jac = result.x[call.free], result.jac[call.free]
    return result


def _merge(own: Mapping[str, Any], block: Mapping[str, Any], call: Call) -> dict[str, Any]:
    """The call's options as SLSQP would read them, overruled by the block's."""
    options = {name: value for name, value in own.items() if value is not None}
    if "ftol" in options or options.keys().isdisjoint(TOLERANCE_NAMES):
        options["ftol"] = checks.number("ftol", options.get("ftol", DEFAULT_FTOL))
    if isinstance(call.jac, str):
        options["diff_method"], call.jac = options.get("diff_method", call.jac), None
        options.pop("eps", None)
    else:
        options.pop("finite_diff_rel_step", None)
    if np.array_equal(options.get("eps", 0.0), DEFAULT_STEP):
        del options["eps"]
    overruled = {name for names in SYNONYMS if block.keys() & names for name in names}
    return {name: value for name, value in options.items() if name not in overruled} | dict(block)


def _for_split_constraints(constr_tol: Any, call: Call) -> Vector:
    """The caller counts the constraints as they were passed, before SciPy has split any."""
    entries, origins = read_constr_tol(constr_tol), constraint_origins(call.constraints)
    check_constraint_count(entries, len(set(origins)))
    return entries[origins] if entries.ndim else entries


class _AsSlsqp(Method):
    uses_hessians = False

    def __init__(self, order: CallOrder | None, has_ftol: bool) -> None:
        self._order, self._has_ftol = order, has_ftol

    def begin(self, problem: Problem, settings: Settings, given: Mapping[str, Any]) -> Algorithm:
        return super().begin(problem, replace(settings, as_slsqp=self._has_ftol), given)

    def amend(self, result: OptimizeResult, conclusion: Conclusion, layout: Layout) -> None:
        result.status = EXIT_MODES.get(result.ifail, NO_PROGRESS)
        # After an exception or Ctrl-C, the model must not be called again.
        if self._order is not None and result.ifail is not IFail.INTERRUPTED:
            added = self._order.finish(result.x)
            result.nfev += added
            result.nrounds += added
