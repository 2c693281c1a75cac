"""Recovers the user's problem from what SciPy hands to its SLSQP.

``minimize`` wraps the functions in several ways first. A wrapper that is not recognised, as after
a change in SciPy, is simply called like any function, which gives the same solution.
"""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Mask
from ..inputs.callback import without_state


@dataclass(slots=True)
class Call:
    """``free`` marks the variables that SciPy expects back, if it had taken out the others."""

    fun: Any
    x0: Any
    args: tuple[Any, ...]
    jac: Any
    bounds: Any
    constraints: list[Any]
    callback: Any
    free: Mask | None = None


def read_call(
    fun: Any, x0: Any, args: Any, jac: Any, bounds: Any, constraints: Any, callback: Any
) -> Call:
    # fmin_slsqp takes a start of any shape, any sequence for args, and () for no bounds.
    bounds = bounds if bounds is not None and len(bounds) else None
    call = Call(fun, np.ravel(x0), tuple(args), jac, bounds, list(constraints), callback)
    _restore_fixed(call)
    if hasattr(callback, "stop_iteration"):
        call.callback = _for_wrapped_callback(callback, call.free)
    else:
        call.callback = without_state(call.callback)
    if type(call.fun).__name__ == "MemoizeJac" and hasattr(call.fun, "fun"):
        call.fun, call.jac = call.fun.fun, True
    call.constraints = [_mark_converted(constraint) for constraint in call.constraints]
    return call


def _restore_fixed(call: Call) -> None:
    """Put back the variables that ``minimize`` took out for their equal bounds.

    Otherwise options such as ``scale``, and fields such as ``history``, would not match x0.
    """
    removal = _removal(call.fun)
    if not removal:
        return
    free = call.free = ~removal["i_fixed"]
    start = np.empty(free.size)
    start[free], start[~free] = call.x0, removal["x_fixed"]
    pairs = iter(call.bounds)
    call.bounds = [next(pairs) if moves else (x, x) for x, moves in zip(start, free)]
    call.x0 = start
    call.fun, call.jac, call.callback = map(_unwrap, (call.fun, call.jac, call.callback))
    call.constraints = [
        {key: _unwrap(value) for key, value in constraint.items()}
        for constraint in call.constraints
    ]


def _removal(function: Any) -> Mapping[str, Any]:
    """What SciPy's wrapper that hides fixed variables holds; empty for anything else.

    It is a closure in older versions, and an object in newer ones.
    """
    if getattr(function, "__module__", None) != "scipy.optimize._minimize":
        return {}
    is_closure = inspect.isfunction(function)
    held = inspect.getclosurevars(function).nonlocals if is_closure else vars(function)
    return held if held.keys() >= {"fun_in", "i_fixed", "x_fixed"} else {}


def _unwrap(function: Any) -> Any:
    return _removal(function).get("fun_in", function)


def _for_wrapped_callback(wrapped: Any, free: Mask | None) -> Any:
    """Newer versions of SciPy wrap either form of callback into a function of a result."""

    def callback(intermediate_result: Any) -> None:
        if free is not None:
            intermediate_result.x = intermediate_result.x[free]
        wrapped(intermediate_result)

    return callback


def _mark_converted(constraint: Any) -> Any:
    """A dict that SciPy has made of a constraint object takes only one point at a time."""
    return {**constraint, "vectorized": False} if _is_converted(constraint) else constraint


def _is_converted(constraint: Any) -> bool:
    function = constraint.get("fun") if isinstance(constraint, Mapping) else None
    return getattr(function, "__module__", None) == "scipy.optimize._constraints"


def constraint_origins(constraints: list[Any]) -> list[int]:
    """For each constraint, the place of the one that the user has passed for it.

    SciPy makes two dicts of an object that holds equalities and inequalities, and puts the second
    at the end. The functions of both close over the same array of limits.
    """
    first_with: dict[int, int] = {}
    origins = list(range(len(constraints)))
    for place, constraint in enumerate(constraints):
        if _is_converted(constraint) and inspect.isfunction(constraint["fun"]):
            limits = inspect.getclosurevars(constraint["fun"]).nonlocals.get("lb")
            if limits is not None:
                origins[place] = first_with.setdefault(id(limits), place)
    return origins
