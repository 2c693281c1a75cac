"""Reads the arguments of a call, and poses its problem. Nothing of the user's is called yet."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from .._base.arrays import OUT_OF_REACH
from .._base.requests import Problem, Scheme
from .._evaluation.memory import require_memory, require_sparse_memory
from .._evaluation.model.functions import Function
from .._evaluation.model.variables import Variables
from .entry_points.kept_equalities import KeptEqualitiesMethod
from .entry_points.method import Method
from .inputs import checks
from .inputs.bounds import read_variables
from .inputs.functions import FunctionReader
from .inputs.hessians import Passed, ignore_hessians, make_portable, read_hessians
from .inputs.linear_algebra import choose_path, misses_extra, refuse_sparse
from .inputs.options import Options, gather_options, read_known, warn_of_unknown


class Arguments(NamedTuple):
    """The problem as the user has passed it."""

    fun: Any
    x0: Any
    args: Any
    jac: Any
    hess: Any
    hessp: Any
    bounds: Any
    constraints: Any


class Posed(NamedTuple):
    """``is_sparse`` is None if the derivatives at the start are to decide it."""

    method: Method
    variables: Variables
    options: Options
    functions: list[Function]
    problem: Problem
    is_sparse: bool | None


def pose(method: Method, arguments: Arguments, keywords: Mapping[str, Any]) -> Posed:
    fun, x0, args, jac, hess, hessp, bounds, constraints = arguments
    variables, given = read_variables(x0, bounds), gather_options(keywords)
    options = read_known(given, variables, method.defaults)
    reader = FunctionReader(variables, options.scheme, options.vectorized)
    functions = reader.read(method.objective(), fun, args, jac, constraints)
    passed = Passed(hess, hessp, reader.hessians)
    if (suited := method.suited_to(functions)) is not method:
        if _may_stay_sparse(method, options, functions, passed, variables.n_free):
            suited = KeptEqualitiesMethod(method, suited, functions, variables)
        method, options.given = suited, {**suited.defaults, **options.given}
    warn_of_unknown(given, variables, method.defaults)
    wants_differences = _read_curvature(method, options, functions, passed)
    make_portable(functions, options.given["workers"])
    is_sparse = _choose_path(method, options, functions, variables.n_free)
    reader.exploit_sparsity(functions, may_be_sparse=is_sparse is not False)
    problem = _describe(variables, functions, reader.schemes, wants_differences)
    return Posed(method, variables, options, functions, problem, is_sparse)


def _may_stay_sparse(
    method: Method, options: Options, functions: list[Function], passed: Passed, n: int
) -> bool:
    """In SciPy ``keep_feasible`` has no effect on an equality, so it must not cost that path."""
    if not method.is_plain or any(function.keeps_inequality for function in functions):
        return False
    has_hessians = any(map(callable, (*passed[:2], *passed.of_constraints)))
    return choose_path(options.given, n, has_hessians) is not False


def _read_curvature(
    method: Method, options: Options, functions: list[Function], passed: Passed
) -> bool:
    """Hand the functions their Hessians. Returns whether any is to be found by differences."""
    hess_method = options.given["hess_method"]
    if method.uses_hessians:
        if hess_method == "exact" or any(map(callable, passed.of_constraints)):
            functions[0].hess = method.own_hessian
        return read_hessians(functions, passed, hess_method)
    ignore_hessians(method.name, functions, passed)
    if hess_method == "exact" or (hess_method not in ("auto", "bfgs") and not method.is_plain):
        message = f"{method.label} ignores the option hess_method={hess_method!r}."
        checks.warn(message, OptimizeWarning)
        options.given = {**options.given, "hess_method": "auto"}
    return False


def _choose_path(
    method: Method, options: Options, functions: list[Function], n: int
) -> bool | None:
    """Whether the run is sparse, or None if its start is to show. Refuses what cannot fit."""
    if method.is_plain:
        is_sparse = choose_path(options.given, n, any(f.hess is not None for f in functions))
        options.misses_sparse = misses_extra(options.given, n)
    else:
        refuse_sparse(options.given, method.label)
        is_sparse = False
    if is_sparse is False:
        require_memory(n, 0)
    else:
        is_full = any(f.group is not None and f.pattern is None for f in functions)
        require_sparse_memory(n, has_full_stencil=is_full)
    return is_sparse


def _describe(
    variables: Variables,
    functions: list[Function],
    schemes: Sequence[Scheme],
    wants_differences: bool,
) -> Problem:
    free = variables.free
    start, lower, upper = variables.start[free], variables.lower[free], variables.upper[free]
    # A run is called unbounded long before it gets from here to a bound such as the largest float.
    is_ordinary = abs(start) < math.sqrt(OUT_OF_REACH)
    return Problem(
        start,
        np.where(is_ordinary & (lower <= -OUT_OF_REACH), -np.inf, lower),
        np.where(is_ordinary & (upper >= OUT_OF_REACH), np.inf, upper),
        schemes,
        calls_derivatives=any(f.jac is not None or f.paired for f in functions),
        has_linear=any(function.matrix is not None for function in functions),
        calls_hessians=any(function.hess is not None for function in functions),
        wants_differenced_hessian=wants_differences,
    )
